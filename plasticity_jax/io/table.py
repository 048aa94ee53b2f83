"""A table as it was read: names, and cells that know their place in the file.

A reader takes a whole column at a time, with `numbers`, `quantity` or `labels`, and checks it with
`refuse`. That raises at the first wrong row, and puts the file, line and column before the message:

    lags = table.quantity(column, "ms")
    table.refuse(np.isnan(lags), "the lag is missing.", column)
"""

import dataclasses
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from plasticity_jax.io import schema
from plasticity_jax.io.schema import Schema, key
from plasticity_jax.support import units
from plasticity_jax.support.errors import InputError, warn

Known = Callable[[str], object]
"""Says whether a cell is a column name that a reader expects."""

MISSING = ("", "nan", "na", "n/a", "#n/a", "n.a.", "null", "none", "-", "--", "—")
SAMPLE = 300
"""How many rows are looked at to find the separator, the header and the decimal mark."""


def _spelling(decimal: str, groups: str) -> re.Pattern[str]:
    """Match a number with this decimal mark, whose thousands may be set off by one of `groups`."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{groups}])\d{{3}}(?:\1\d{{3}})*)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_NUMBERS = {".": _spelling(".", ", '"), ",": _spelling(",", ". '")}
_VALUE = re.compile(r"[(~<>=+-]*\s?[.,]?\d|(nan|#?n/a|[+-]?inf(inity)?|#[a-z/0]+[!?])$", re.I)


def marks(cell: str) -> str:
    """Return the decimal marks under which a cell is a number.

    >>> marks("1,5"), marks("1,500"), marks("1,500.5"), marks("many")
    (',', '.,', '.', '')
    """
    return "".join([mark for mark, spelling in _NUMBERS.items() if spelling.fullmatch(cell)])


def is_value(cell: str) -> bool:
    """Whether a cell is meant as a value, not a name: `10 ms`, `NaN` and `#REF!` are."""
    return bool(_VALUE.match(cell))


def normalised(text: str) -> str:
    """Return what is left of a label when case, spaces and the spelling of a number are ignored.

    >>> normalised("Low Mg."), normalised("10,0"), normalised("1e1")
    ('lowmg', '10', '10')
    """
    if re.fullmatch(r"[+-]?\d+([.,]\d*)?([eE][+-]?\d+)?", text):
        return _written(float(text.replace(",", ".")))
    return "".join(text.lower().split()).rstrip(".")


def _written(cell: str | float) -> str:
    if isinstance(cell, str):
        return cell
    return "" if np.isnan(cell) else repr(float(cell)).removesuffix(".0")


def are_ids(values: np.ndarray) -> np.ndarray:
    """Which values are whole numbers from 0."""
    return (values == np.round(values)) & (values >= 0) & (values < 2**53)


def overlapping(times: ArrayLike, *keys: ArrayLike) -> pd.Index:
    """Return the values of the first key for which two parts cover the same stretch of time.

    The last key names the parts. Only those are compared that agree in all other keys.

    >>> overlapping([0, 5, 3, 0, 5], list("aaabb"), [1, 1, 2, 1, 2]).tolist()
    ['a']
    """
    parts = pd.Series(np.asarray(times)).groupby(list(map(np.asarray, keys)))
    spans = pd.DataFrame(parts.agg(["min", "max"])).sort_values("min")
    end_of_last = spans["max"].groupby(level=list(range(len(keys) - 1))).shift()
    return spans.loc[spans["min"] <= end_of_last].index.get_level_values(0)


def frame_of(columns: Iterable[Sequence[str] | np.ndarray], lines: Iterable[int]) -> pd.DataFrame:
    """Build the frame of a `Table`. Each column is float64, or else text."""
    series = (pd.Series(x, dtype=getattr(x, "dtype", object)) for x in columns)
    return pd.DataFrame(dict(enumerate(series))).set_axis(pd.Index(lines))


@dataclass(frozen=True, eq=False)
class Table:
    """A header and the rows under it. Columns are given by index, rows are counted from 0.

    A cell becomes a number only when it is asked for, so an unused column can hold anything.

    Attributes:
        source: The file, and the sheet if any, as messages name it.
        header: The name of each column as written; empty where a column has none.
        frame: The cells, as text or float64. Its index is the line on which each row starts.
        row_word: What messages call a row.
        decimal: The decimal mark, if the user stated it.
        usual_mark: The decimal mark to assume if no cell shows it.
        files: The file of each row, if the table was joined from several.
    """

    source: str
    header: tuple[str, ...]
    frame: pd.DataFrame
    row_word: str = "line"
    decimal: str | None = None
    usual_mark: str = "."
    files: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def lines(self) -> np.ndarray:
        """The line of the file on which each row starts."""
        return self.frame.index.to_numpy()

    def cells(self, column: int) -> np.ndarray:
        """Return a column as it was read: text, or float64."""
        return self.frame.iloc[:, column].to_numpy()

    def with_column(self, column: int | None, name: str, cells: Sequence | np.ndarray) -> "Table":
        """Return the table with one column replaced or, for None, added."""
        at = len(self.header) if column is None else column
        frame = self.frame.copy(deep=False)
        frame[at] = frame_of([cells], self.lines)[0]
        header = (*self.header[:at], name, *self.header[at + 1 :])
        return dataclasses.replace(self, header=header, frame=frame)

    def take(self, rows: np.ndarray) -> "Table":
        """Return some of the rows."""
        files = self.files and tuple(self.files[row] for row in rows)
        return dataclasses.replace(self, frame=self.frame.iloc[rows], files=files)

    def find(self, name: str) -> int | None:
        """Return the column with this name, whatever its case and punctuation."""
        found = [index for index, own in enumerate(self.header) if key(own) == key(name)]
        if len(found) > 1:
            raise self.error(f"more than one column is called {name!r}. Keep only one.")
        return found[0] if found else None

    def role(self, column: int, meanings: Schema) -> str | None:
        """Return what a column's name means in a schema, or None if nothing."""
        return schema.role(self.header[column], meanings)

    def named_unit(self, column: int) -> str | None:
        """Return the unit that a column's name states, if it is one that we know."""
        return schema.heading(self.header[column]).unit

    def roles(self, meanings: Schema) -> dict[str, list[int]]:
        """Return the columns that have each role.

        A name such as `lag (mV)` has a role's spelling but not its unit. It is refused, unless
        another column has the role. `pre` and `post` are exempt: they also name responses.
        """
        found: dict[str, list[int]] = {}
        for column, name in enumerate(self.header):
            found.setdefault(schema.role(name, meanings) or "", []).append(column)
        for column in found.get("", ()):
            for meant in schema.spelt_as(self.header[column], meanings)[:1]:
                lacking = set(schema.alternatives(meant.role)).isdisjoint(found)
                if lacking and meant.unit in ("ms", "Hz", "%") and not meant.lists:
                    raise self.error(schema.misfit(self.header[column], meant))
        return found

    def where(self, row: int | None = None, column: int | None = None) -> str:
        """Name a place, such as `data.csv, line 7, column 'sem'`."""
        parts = [self.files[row] if self.files and row is not None else self.source]
        if row is not None:
            parts.append(f"{self.row_word} {self.lines[row]}")
        if column is not None and len(self.header) > 1:
            parts.append(self.listed([column]))
        return ", ".join(parts)

    def listed(self, columns: Iterable[int]) -> str:
        """Name some columns for a message."""
        names = [repr(self.header[column][:60] or column + 1) for column in columns]
        shown = names if len(names) <= 20 else [*names[:20], f"and {len(names) - 20} more"]
        return f"column{'s' * (len(names) > 1)} {', '.join(shown)}"

    def error(self, message: str, row: int | None = None, column: int | None = None) -> InputError:
        """Build an error that names the place."""
        return InputError(f"{self.where(row, column)}: {message}")

    def refuse(self, wrong: np.ndarray, message: str, column: int | None = None) -> None:
        """Raise an error at the first row that is `wrong`. `{}` stands for its cell."""
        if wrong.any():
            row = int(wrong.argmax())
            cell = "" if column is None else self.text(column)[row][:60]
            raise self.error(message.replace("{}", cell), row, column)

    def text(self, column: int, limit: int | None = None) -> list[str]:
        """Return a column's cells, or the first `limit` of them, as text."""
        return [_written(cell) for cell in self.cells(column)[:limit]]

    def labels(self, column: int) -> list[str]:
        """Return a column as text, with one spelling for cells that are equal if `normalised`."""
        codes, cells = pd.factorize(self.cells(column), use_na_sentinel=False)
        cells, chosen = list(map(_written, cells)), {}
        for cell in sorted(cells, key=lambda x: x.endswith(".")):
            chosen.setdefault(normalised(cell), cell)
        spelt = [chosen[normalised(cell)] for cell in cells]
        return [spelt[code] for code in codes]

    def numbers(self, column: int, unit: str = "") -> np.ndarray:
        """Return a column as float64, with NaN for blanks and `n/a`. Cells may end in `unit`."""
        values = self.cells(column)
        if values.dtype.kind != "f":
            values = self._parse(pd.Series(values, dtype=object), column, unit)
        self.refuse(np.isinf(values), "the value is infinite.", column)
        return values.astype(float)

    def numbers_if_any(self, column: int) -> np.ndarray | None:
        """Return a column as `numbers` does, or None if it holds anything else."""
        try:
            return self.numbers(column)
        except InputError:
            return None

    def has_numbers(self, column: int) -> bool:
        """Whether any cell begins with a number, so that the column is no mere label."""
        return any(is_value(x) and x.lower() not in MISSING for x in self.text(column))

    def unit(self, column: int, to: str, stated: str | None = None) -> str | None:
        """Return a column's unit: the `stated` one, or else its name's. It must be like `to`."""
        name = self.header[column]
        written = schema.heading(name).unit or schema.foreign_unit(name)
        if stated and written in units.UNITS and stated != written:
            warn(f"{self.where(None, column)}: read in {stated}, though the header says {written}.")
        if not stated and written and written not in units.like(to):
            meant = schema.Column(f"a {units.UNITS[to].dimension}", to, "")
            raise self.error(schema.misfit(name, meant, written))
        return stated or written

    def quantity(self, column: int, to: str, stated: str | None = None) -> np.ndarray:
        """Return a column's numbers in the unit `to`, which they are in if nothing says else."""
        unit = self.unit(column, to, stated) or to
        return units.convert(self.numbers(column, unit), unit, to)

    def lists(self, column: int, unit: str = "") -> list[np.ndarray]:
        """Return the list of numbers in each cell, such as `0;20;40`. A blank is an empty list."""
        cells = pd.Series(self.text(column), dtype=object).str.strip("[]")
        if self.mark(column) != ",":
            self.refuse(
                cells.str.fullmatch(r"[^;\s]*,[^;\s]*").to_numpy(bool),
                "'{}' is a list or a number with a decimal comma. Separate values with ';' and "
                "write decimals with a point.",
                column,
            )
        if unit:
            cells = cells.str.replace(rf"(?i)(?<=\d)\s*{unit}\b", "", regex=True)
        items = cells.map(lambda x: re.split(r"\s*;\s*" if ";" in x else r",?\s+", x)).explode()
        values = pd.Series(self._parse(items, column), items.index).dropna()
        infinite = np.isin(range(len(self)), values.index[np.isinf(values)])
        self.refuse(infinite, "{} is infinite.", column)
        return np.split(values.to_numpy(), values.index.searchsorted(np.arange(len(self))))[1:]

    def _parse(self, cells: pd.Series, column: int, unit: str = "") -> np.ndarray:
        """Read text as numbers. The index of `cells` is the row of each.

        A column has one decimal mark. Cells such as `0,5` show it, and `1,250` does not. If no
        cell of the column does, the other columns decide. `1,250` is then read as thousands only
        if another cell groups its digits that way, and is otherwise refused.
        """

        def refuse(wrong: pd.Series, message: str) -> None:
            if wrong.any():
                at = int(wrong.to_numpy().argmax())
                cell = cells.iloc[at][:60]
                raise self.error(f"{cell!r} {message}", int(np.asarray(cells.index)[at]), column)

        if unit:
            cells = cells.str.replace(rf"(?i)(?<=\d)\s*{re.escape(unit)}$", "", regex=True)
        blank, found = cells.str.lower().isin(MISSING), cells.map(marks)
        infinite = cells.str.fullmatch(r"(?i)[+-]?inf(inity)?")  # The callers refuse it.
        refuse(~blank & ~infinite & (found == ""), "is not a number.")
        sure = found.isin([".", ","])
        mark = self.decimal or next(iter(found[sure]), None) or self.mark(column)
        other = "," if mark == "." else "."
        problem = f"is not a number with {mark!r} as the decimal mark. Use one mark throughout."
        refuse(found == other, problem)
        grouped = cells.str.contains(other, regex=False)
        if not self.decimal and not (grouped & sure).any():
            digits = float(re.sub(r"[.,]", "", next(iter(cells[grouped]), "0")))
            refuse(
                grouped,
                f"is either {digits:g} or {digits / 1000:g}. Write it without a thousands "
                "separator, or state the decimal mark with decimal=.",
            )
        plain = cells.str.translate(str.maketrans(mark, ".", f"{other} '"))
        return plain.mask(blank, "nan").to_numpy(object).astype(float)

    def mark(self, column: int) -> str:
        """Return the decimal mark that the user stated, or else that the other columns use."""
        sample = self.frame.iloc[:: 1 + len(self) // SAMPLE, :SAMPLE]
        others = sample.drop(columns=self.frame.columns[column], errors="ignore").to_numpy().flat
        seen = {marks(x.rstrip("% ")) for x in others if isinstance(x, str)} & {".", ","}
        return self.decimal or (seen.pop() if len(seen) == 1 else self.usual_mark)

    def labels_rows(self, column: int) -> bool:
        """Whether a column only numbers the rows, as the index that pandas and R write does."""
        named = self.role(column, (schema.ROW,)) or self.header[column] == "index"
        values = self.numbers_if_any(column) if named else None
        return values is not None and len(np.unique(values[are_ids(values)])) == len(values)

    def unused(self, used: Iterable[int | None]) -> list[int]:
        """Return the other columns, except those that are empty or only number the rows."""
        rest = sorted(set(range(len(self.header))) - set(used))
        filled = (k for k in rest if (pd.notna(self.cells(k)) & (self.frame[k] != "")).any())
        return [k for k in filled if not self.labels_rows(k)]

    def warn_of_unused(self, columns: Iterable[int], why: str = ".") -> None:
        """Name the columns that a reader left out, except remarks. `why` ends the sentence."""
        if named := [k for k in columns if not self.role(k, (schema.REMARK,))]:
            warn(f"{self.source}: ignored {self.listed(named)}{why}")

    def doubt(self, column: int, message: str) -> None:
        """Report values that look as if they were in another unit than they were read in.

        If the column's name states the unit, the name decides, and this is only a warning.
        """
        if not self.named_unit(column):
            raise self.error(message, column=column)
        warn(f"{self.where(None, column)}: {message}")
