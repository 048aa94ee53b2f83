"""Find the table in a text file or a sheet: its separator, its header and its rows.

People put titles, comments and units around a table. So the first `SAMPLE` rows are examined
before the rest is read, and the header is the row above the values with most known names.

    Cell 4, 12 March        a title: it has no known name
    # gain 10               a comment
    lag;change              the header
    ms;%                    units, which join it as `lag (ms)` and `change (%)`
    10;25,5                 the first row of values

The separator cannot be told before the header, nor the header before the separator. So `find_head`
is tried with each separator, and the one wins under which the header fits its rows. pandas and
`csv.Sniffer` go by the first lines alone, which is where the titles are.
"""

import csv
import io
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import pandas as pd

from plasticity_jax.io.schema import clean, heading, key
from plasticity_jax.io.table import SAMPLE, Known, Table, is_value, marks
from plasticity_jax.support import units
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.text import ADVICE

Row = tuple[int, list[str]]
"""A line number, and the cells that start on that line."""

INDEX = "Unnamed: 0"
"""The name, as pandas gives it, of a first column of row labels that has none."""

_SEPARATORS = "\t;|, "  # If several would do, the first is taken.
_END = "\ud800"  # Decoded text never holds a lone surrogate, so no cell can be mistaken for it.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A|#+$|\d+$)|//|```")  # Not #DIV/0! or cell #3.
_LONG = 5000  # Rows from which it pays to try pandas' own parser.
_CELL_BYTES = 100  # For a cell that is held as a Python string.


class Head(NamedTuple):
    """The top of a table: its names, if any, and the first rows of its body."""

    names: list[str]
    line: int
    body: list[Row]


def from_text(text: str, source: str, known: Known, decimal: str | None) -> Table:
    """Read the table in a text file."""
    require_room(12 * len(text), f"Reading {source}", ADVICE)
    text = _without_dialect(text, source)
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*\n', text):  # Excel's own hint.
        text, separator = text[declared.end() - 1 :], declared[1]
    else:
        separator = _separator(text, source, known, decimal)
    head = _without_numbered_header(find_head(_split(text, separator, source), known), source)
    if (frame := _all_numbers(text, separator, head, decimal)) is not None:
        return _named(source, head, frame)
    cells = text.count("\n") * max((len(x) for _, x in head.body), default=1)
    require_room(_CELL_BYTES * cells, f"Reading {source}", ADVICE)
    # Where Excel separates by semicolons, it is because the comma marks decimals.
    usual = "," if separator == ";" and any("," in x for _, r in head.body for x in r) else "."
    frame = _frame(_split(text, separator, source), head, source)
    return _named(source, head, frame, decimal, usual)


def from_rows(rows: list[Row], source: str, known: Known) -> Table:
    """Read the table among the rows of a sheet."""
    head = _without_numbered_header(find_head(rows, known), source)
    return _named(source, head, _frame(rows, head, source), row_word="row")


def _without_dialect(text: str, source: str) -> str:
    """Rewrite the top of a particular program's file as a plain header. Lines keep their number."""
    if axon := re.match(r'"?ATF"?([\t, ])\s*[\d.]+[\t, ]*\n\s*(\d{1,4})[\t, ]+\d+', text):
        separator, count = "," if axon[1] == "," else "\t", int(axon[2])
        *top, body = text.split("\n", count + 3)
        if len(top) < count + 3:
            raise InputError(f"{source} ends within its ATF header.")
        *records, names = csv.reader(top, delimiter=separator)
        signals = next((cells for cells in records if cells[:1] == ["Signals="]), [])
        if len(set(names)) < len(names) == len(signals):  # Each channel has a `Trace #1 (mV)`.
            names[1:] = map("{} {}".format, signals[1:], names[1:])
        return "\n" * (count + 2) + separator.join(f'"{x}"' for x in names) + "\n" + body
    # NEURON saves a vector under its label and its length.
    text = re.sub(r"\Alabel:(.*)\n *\d+ *\n", r"\ntime_ms,\1\n", text)
    # R's `write.table` names each row, and gives the names no heading.
    if (r := re.match(r'("[^\n]*")\n("\d+"([ \t,;]).*)', text)) and r[1][:2] != '""':
        names, first = csv.reader(r.groups()[:2], delimiter=r[3])
        text = f'""{r[3]}{text}' if len(first) == len(names) + 1 else text
    return text


def _split(text: str, separator: str, source: str) -> Iterator[Row]:
    """Split text into rows. A space as separator stands for any run of white space."""
    lines: Iterable[str] = (x[0] for x in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if separator == " ":  # A unit in brackets stays with its name.
        lines = (re.sub(r" (?=[(\[])", "", " ".join(line.split())) + "\n" for line in lines)
    # An open quotation mark swallows the rest of the file, and so also the `_END` that follows it.
    reader = csv.reader(itertools.chain(lines, [_END]), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                break
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, line {line}: a cell is too long. Is a quotation mark left open?"
        ) from None
    raise InputError(f"{source}, line {line}: a quotation mark is never closed.")


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    """Clean each cell, and drop blank rows and the blanks at the end of a row."""
    for line, cells in rows:
        cells = list(map(clean, cells))
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells


def find_head(rows: Iterable[Row], known: Known) -> Head:
    """Choose the header among the rows above the values.

    The values begin at the first row that starts with a number, or that has several and no known
    name. Of the rows above it, the header is the one with most known names. A row of units never
    beats one of names, and in a tie a row as wide as the values wins, and then the lower one.
    """
    sample = list(itertools.islice(_filled(rows), SAMPLE))
    plain = [row for row in sample if not _COMMENT.match(row[1][0])]
    width = statistics.mode([len(x) for _, x in plain if any(map(marks, x))] or [1])
    candidates = []
    for line, cells in sample:
        numbers = [bool(marks(cell)) for cell in cells if cell]
        # A label followed by a single number is metadata, such as `Rows,3`.
        values = (numbers[0] or sum(numbers) > 1) and not _COMMENT.match(cells[0])
        if values and (numbers[0] or not any(map(known, cells))):
            break
        if names := _names(cells, width, known):
            score = not _are_units(names), sum(bool(known(x)) for x in names), len(names) >= width
            candidates.append((score, line, names))
    if not candidates:
        # A malformed first value must be refused with its line, not skipped as a title.
        def is_title(row: Row) -> bool:
            values = [is_value(cell) for cell in row[1] if cell]
            return not (any(values) and len(row[1]) >= width) and not marks(row[1][0])

        return Head([], 0, list(itertools.dropwhile(is_title, plain)))
    names = max(candidates)[2]
    line = min(line for _, line, own in candidates if own == names)  # It may be repeated.
    body = [row for row in plain if row[0] > line]
    below = body[0][1] if body else ["0"]
    if _are_units(below) or (any(map(units.symbol, below)) and not any(map(is_value, below))):
        pairs = itertools.zip_longest(names, body.pop(0)[1], fillvalue="")
        bare = ((name, unit.strip("()[]-=: ")) for name, unit in pairs)
        names = [f"{x} ({unit})" if unit and not heading(x).unit else x for x, unit in bare]
    return Head(names, line, body)


def _names(cells: list[str], width: int, known: Known) -> list[str] | None:
    """Return the column names that a row holds, or None if it cannot be the header."""
    if comment := _COMMENT.match(cells[0]):  # `numpy.savetxt` comments the header out.
        cells = [cells[0].lstrip("#/ "), *cells[1:]]
        cells = cells[1:] if not cells[0] and len(cells) > width else cells
    if len(cells) == 1 and width > 1:  # A title, or a header with another separator.
        ways = (re.split(by, cells[0]) for by in (r"\s*[,;\t]\s*", r"\s+(?![\s(\[])"))
        ways = (way for way in ways if len(way) == width and not marks(way[-1]))  # `Cell 4`
        return next((way for way in ways if any(map(known, way))), None)
    if any(map(known, cells)) and not (comment and len(cells) < width):
        return cells
    filled = [name for name in cells if name]
    return None if comment or any(map(marks, filled)) or all(map(is_value, filled)) else cells


def _are_units(cells: list[str]) -> bool:
    """Whether a row holds only units, or only rules such as `---`."""
    bare = [cell.strip("-=: ") for cell in cells]
    return all(not x or units.symbol(x) or re.fullmatch(r"[(\[]\D*[)\]]|percent", x) for x in bare)


def _separator(text: str, source: str, known: Known, decimal: str | None) -> str:
    """Return a separator under which a header fits its rows, or else that gives most numbers."""
    heads = {}
    for separator in _SEPARATORS:
        try:
            heads[separator] = find_head(_split(text, separator, source), known)
        except InputError:
            heads[separator] = Head([], 0, [])  # If it is chosen, reading will report the fault.

    def score(separator: str) -> tuple[int, int, int]:
        """Rank first by how well a header fits. With none that does, rank by the numbers found."""
        names, line, body = heads[separator]
        numbers = [sum(bool(marks(cell)) for cell in cells) for _, cells in body]
        expected = min(2, sum(bool(known(name)) for name in names))
        width = statistics.median_high([len(cells) for _, cells in body] or [0])
        # Two known names may head rows that are short or absent. Others must be borne out.
        valued = not body or any(marks(x.split(";")[0]) for _, cells in body for x in cells)
        if len(names) >= width and valued and (expected == 2 or width > 1):
            return 1 + expected, separator in text.split("\n", line)[line - 1], 0
        # A lone number beside a space shows nothing, as in `25 ms`.
        return 0, sum(x for x in numbers if x > 1), sum(numbers) * (separator != " ")

    best = max(heads, key=score)
    # `10,5` is one number with a decimal comma, or two. So is `1 200.5`, with a grouping space.
    names, line, body = heads["\t"]  # As one column.
    one_name = line >= heads[best].line and any(known(x) and "," not in x for x in names)
    if best not in ", " or (score(best)[0] and not one_name):
        return best
    divided = [(line, cells[0]) for line, cells in body if best in cells[0]]
    if divided and all(cell.endswith(";") for _, cell in divided):
        return ";"  # One column with decimal commas, and an empty one beside it.
    if not (divided or one_name) or not all(marks(cell) for _, cell in divided):
        return best
    if len(divided) < len(body) or one_name or (decimal == best == ","):
        return "\t"
    if best == " " or decimal or any("." in cell for _, cell in divided):
        return best
    raise InputError(
        f"{source}, line {divided[0][0]}: {divided[0][1]!r} is either two values or one with a "
        "decimal comma. Name the columns in a header row, or state the decimal mark with decimal=."
    )


def _without_numbered_header(head: Head, source: str) -> Head:
    """Recognise the 0, 1, ... that pandas writes above unnamed columns.

    It looks like a spike at 0. But pandas writes each float with a point, as in `11.0`, so a
    bare whole number further down shows that the file is not from pandas.
    """
    if head.names or len(head.body) < 2:
        return head
    (line, first), *body = head.body
    numbers = first[1:] if not first[0] else first
    if numbers != [str(k) for k in range(len(numbers))] or not numbers:
        return head
    if not first[0]:
        indexed = all(x[0] for _, x in body)
        return Head([INDEX, *[""] * len(numbers)], line, body) if indexed else head
    columns = zip(*(cells for _, cells in body), strict=False)
    floats = [x for own in columns if not any(y.lstrip("-").isdigit() for y in own) for x in own]
    if len(numbers) > 2 or any(re.fullmatch(r"-?\d+[.,]0", x) for x in floats):
        return Head([""] * len(first), line, body)
    if floats and all(map(marks, floats)):
        raise InputError(
            f"{source}, line {line}: {', '.join(numbers)} is either data or the header that pandas "
            "writes. If it is the header, replace it with names; if not, put names above it."
        )
    return head


def _all_numbers(text: str, separator: str, head: Head, decimal: str | None) -> pd.DataFrame | None:
    """Read a long recording of plain numbers with pandas' fast parser, or else return None.

    Anything unusual in the body makes that parser fail, and the general way then reads the file.
    """
    if text.count("\n") < _LONG or not head.body:
        return None
    start = head.body[0][0]
    body = text.split("\n", start - 1)[-1]
    shown = any(marks(cell) == "," for _, cells in head.body for cell in cells)
    if decimal == "," or (shown and not decimal):
        if "." in body or separator == ",":
            return None
        body = body.replace(",", ".")
    # Before 3.1, pandas' default parser may miss the last digit.
    exact: dict = dict(float_precision="round_trip") if pd.__version__ < "3.1" else {}
    try:
        frame = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype=float,
            quoting=csv.QUOTE_NONE,
            skip_blank_lines=False,
            **exact,
        )
    except ValueError:
        return None
    frame.index += start
    return frame.dropna(how="all")


def _frame(rows: Iterable[Row], head: Head, source: str) -> pd.DataFrame:
    """Gather the rows of the body as text, without comments and repeats of the header."""
    kept, skipped, header = {}, [], None
    start = head.body[0][0] if head.body else float("inf")
    for line, cells in _filled(rows):
        header = cells if head.names and line == head.line else header
        if line <= head.line or cells == header:
            continue
        if _COMMENT.match(cells[0]):
            if head.names and len(cells) >= max(len(head.names), 2) and marks(cells[1]):
                skipped.append(line)
        elif line >= start:
            kept[line] = cells
    if skipped:
        warn(
            f"{source}, line {skipped[0]}: this row of values begins like a comment, so it was "
            f"left out ({len(skipped)} such in all)."
        )
    width = max(map(len, kept.values()), default=0)
    require_room(16 * width * len(kept), f"{source}, with rows of up to {width} cells,", ADVICE)
    padded = [cells + [""] * (width - len(cells)) for cells in kept.values()]
    return pd.DataFrame(padded, index=pd.Index(list(kept), dtype=int), dtype=object)


def _named(
    source: str,
    head: Head,
    frame: pd.DataFrame,
    decimal: str | None = None,
    usual_mark: str = ".",
    row_word: str = "line",
) -> Table:
    """Put the names above the cells, and drop the columns that have neither."""
    frame = frame.reindex(columns=range(max(len(head.names), frame.shape[1])), fill_value="")
    filled = pd.DataFrame(frame.notna() & (frame != ""))
    if head.names and (beyond := filled.iloc[:, len(head.names) :].any(axis=1)).any():
        raise InputError(
            f"{source}, line {beyond.idxmax()}: this row has more values than the header on line "
            f"{head.line} has names. Name every column, and put quotes around a cell that holds "
            "the separator (a list, or a decimal comma)."
        )
    names = [*head.names, *[""] * frame.shape[1]]
    used = [k for k in frame if names[k] or filled.loc[:, k].any()]
    header = [names[k] for k in used]
    if any(header) and not header[0]:
        header[0] = INDEX
    frame = frame.loc[:, used].set_axis(range(len(used)), axis=1)
    if len(frame) and key(last := str(frame.iloc[-1, 0])) in ("total", "totals", "grand_total"):
        place = f"{source}, {row_word} {frame.index[-1]}"
        raise InputError(f"{place}: {last!r} marks a summary, not a measurement. Remove the row.")
    return Table(source, tuple(header), frame, row_word, decimal, usual_mark)
