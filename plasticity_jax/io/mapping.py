"""Apply what the user says about a table: which column is which, constants, and a choice of rows.

A mapping only renames. The readers then go by the schema, as for a table that needed none.

With `columns={"lag_ms": "delay (s)"}`, that column becomes `lag (s)`: our name, with their unit. A
column that had the role already is renamed `unused ...`, so that the user's choice wins. `load`
takes each file through these steps, and then the rest together:

1. Rename the columns, and split cells such as `145 ± 8`.
2. Add the constants, or fill the blanks with them.
3. Join the files, with a column `file`.
4. Keep the rows that `where` chooses.
"""

import dataclasses
import fnmatch
import itertools
import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from plasticity_jax.io import files, schema
from plasticity_jax.io.conditions import LAYOUTS, ORDER
from plasticity_jax.io.schema import clean, heading, key
from plasticity_jax.io.table import MISSING, Table, frame_of, marks, normalised
from plasticity_jax.support import units
from plasticity_jax.support.errors import InputError, suggest, unknown

Tables: TypeAlias = files.Paths | pd.DataFrame | Mapping[str, Sequence[object] | np.ndarray]
"""A file, a pattern or list of files, a pandas frame, or a dict of columns."""

Value: TypeAlias = str | float
Choice: TypeAlias = Value | Sequence[Value] | Callable[[str], object]
"""What a cell must be: a value, one of several, or whatever a function of its text accepts."""

FILE = "file"
_OURS = schema.CONDITIONS + schema.TRAINS
# `145 ± 8`, `145% +/- 8% (n = 7)`
_WITH_ERROR = r"^(.*?)\s*(%?)\s*(?:±|\+/?-)\s*(.*?)\s*(%?)\s*(?:\((?:[nN] ?= ?)?(\d+)\))?$"


class Except(tuple[Value, ...]):
    """Chooses the rows that have none of these values."""


def is_frame(data: object) -> bool:
    """Whether this is a table in memory: a pandas frame, or a dict of columns."""
    return isinstance(data, Mapping | pd.DataFrame)


def _role(name: str) -> str | None:
    return schema.role(name, _OURS) or schema.setting(name)


def _cell(value: object) -> str:
    """Write a value as a file would hold it. A list ends in `;`, so one number is still a list."""
    if (values := np.asarray(value)).ndim:
        return ";".join(map(_cell, values.ravel())) + ";"
    return "" if np.all(pd.isna(value)) else clean(str(value))


def _from_frame(frame: pd.DataFrame | Mapping) -> Table:
    """Make a table of columns in memory, as text, so that they are read just as a file's are."""
    if isinstance(frame, pd.DataFrame) and any(frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    header, columns = [], []
    for name, values in frame.items():
        if isinstance(values, str) or not hasattr(values, "__len__"):
            raise InputError(f"The column {name!r} must be a list. Give one value in constants=.")
        name, values = clean(str(name)), list(values)
        if units.has_unit(values):
            own = next(x for x in values if units.has_unit(x))  # Such as Neo's spike trains.
            fitting = (x for x in ("Hz", "mV", "pA") if not units.has_unit(units.in_unit(own, x)))
            name = f"{heading(name).stem} ({(unit := next(fitting, 'ms'))})"
            values = [units.plain(x, unit, name) for x in values]
        header.append(name)
        columns.append(list(map(_cell, values)))
    if len(lengths := set(map(len, columns))) != 1:
        raise InputError(f"The table needs columns of one length, got {sorted(lengths)}.")
    return Table("the table", tuple(header), frame_of(columns, range(*lengths)), "index", ".")


def column_of(table: Table, name: str | int, columns: Mapping[str, str | int] = {}) -> int:
    """Return the column that a user means by a name, or by a number from 1.

    After `columns` has renamed a column, its old name finds it too, as does our name for it.
    """
    text = clean(str(name))
    ours = next((k for k, theirs in columns.items() if key(str(theirs)) == key(text)), None)
    if not ours and text and table.header.count(text) == 1:
        return table.header.index(text)
    if not ours and key(text) and (found := table.find(text)) is not None:
        return found
    if (ours := ours or (text if text in columns else None)) is not None:
        return list(map(_role, table.header)).index(_role(ours) or _role(schema.EITHER + ours))
    if text.isdecimal() and 1 <= int(text) <= len(table.header):
        return int(text) - 1
    if text.isdecimal() or not any(table.header):
        raise table.error(f"there is no column {text!r}. They count from 1 to {len(table.header)}.")
    raise table.error(f"there is no column {text!r}. {suggest(text, filter(None, table.header))}")


def _new_name(table: Table, ours: str, theirs: str) -> str:
    """Return our name for a column, with the unit, sign and kind of error that theirs states."""
    mine, own = heading(ours), heading(theirs)
    if not schema.role(ours, _OURS):  # A parameter or a signal.
        return f"{schema.without_brackets(ours)} ({own.unit})" if own.unit else ours
    # `sem` is a pure number in a table of outcomes, and may be in pA in a table of trains.
    meanings = [x for x in schema.spelt_as(ours, _OURS) if x.role == _role(ours)]
    if not (meant := next((x for x in meanings if schema.fits(own.unit, x)), None)):
        raise table.error(schema.misfit(theirs, meanings[0]))
    measured = meant.unit != schema.ANY or meant.role in ("amplitude", "sem", "sd")
    name = f"{mine.stem} ({own.unit})" if measured and own.unit not in (None, mine.unit) else ours
    if meant.role == "lag_ms" and not ORDER.search(ours) and (order := ORDER.search(theirs)):
        name = f"lag ({order[0]}) ({own.unit or mine.unit or 'ms'})"
    return f"{name} ± {own.spread}" if own.spread else name


def _renamed(table: Table, columns: Mapping[str, str | int]) -> Table:
    chosen = {ours: column_of(table, theirs) for ours, theirs in columns.items()}
    taken = {role for ours in chosen for role in schema.alternatives(_role(ours))}
    header = (f"unused {x}" if _role(x) in taken else x for x in table.header)
    result, done = dataclasses.replace(table, header=tuple(header)), set()
    for ours, column in chosen.items():  # A column that is named twice is copied.
        name = _new_name(table, ours, table.header[column])
        result = result.with_column(None if column in done else column, name, table.cells(column))
        done.add(column)
    return result


def _with_errors_apart(table: Table) -> Table:
    """Turn cells such as `145 ± 8 (7)` into an outcome, a column `sem` or `sd`, and one `n`."""
    for column, name in enumerate(table.header):
        if _role(name) not in (*schema.OUTCOMES, "amplitude"):
            continue
        cells = pd.Series(table.text(column), dtype=object)
        parts = cells.str.extract(_WITH_ERROR)
        if (plain := parts[0].isna()).all():
            continue
        parts = parts.mask(parts.isna(), "")
        percent = (parts[1] + parts[3]).str[:1]
        if (kind := _role(heading(name).spread or "sem")) not in ("sem", "sd"):
            raise table.error("the number after ± must be an s.e.m. or an s.d.", column=column)
        table = table.with_column(column, name, list(cells.where(plain, parts[0] + percent)))
        table = table.with_column(None, f"{kind} (after ±)", list(parts[2] + percent))
        if any(parts[4]) and "n" not in map(_role, table.header):
            table = table.with_column(None, "n", list(parts[4]))
    return table


def standard_cells(table: Table, column: int) -> list[str]:
    """Return a column as text in which numbers have a decimal point and no grouping."""
    cells = table.text(column)
    if (values := table.numbers_if_any(column)) is not None:
        pairs = zip(cells, values.tolist(), strict=True)
        return [cell if np.isnan(x) else repr(x).removesuffix(".0") for cell, x in pairs]
    if table.mark(column) == ",":  # Lists, and numbers with a unit.
        return [re.sub(r"(?<=\d),(?=\d)", ".", cell) for cell in cells]
    return cells


def _with_constant(table: Table, name: str, value: object) -> Table:
    """Add a column with one value or, if the table has that column, fill its blanks."""
    text = _cell(value)
    if "," in text and marks(text):
        raise InputError(f"{name}={text}: write a decimal point, and one value for each file.")
    same = [k for k, own in enumerate(table.header) if _role(own) == _role(name)]
    if not same:
        cells = np.full(len(table), float(text)) if marks(text) else [text] * len(table)
        return table.with_column(None, name, cells)
    own = table.header[column := same[0]]
    blank = np.array([cell.lower() in MISSING for cell in table.text(column)])
    if not blank.any():
        advice = "To choose rows, use where= (--where)."
        raise table.error(f"{name} cannot be set, since the column {own!r} gives it. {advice}")
    usual = {"ms": "ms", "Hz": "Hz"}.get(getattr(schema.find(name, _OURS), "unit", ""))
    if (heading(name).unit or usual) != (heading(own).unit or usual):
        raise table.error(f"{name} and the column {own!r} differ in unit. Set it under that name.")
    if marks(text) and (numbers := table.numbers_if_any(column)) is not None:
        return table.with_column(column, own, np.where(blank, float(text), numbers))
    return table.with_column(column, own, np.where(blank, text, table.text(column)).tolist())


def matches(cell: str, wanted: Value) -> bool:
    """Whether a cell is a value, in any case or spelling of a number. `*` stands for any text.

    >>> matches("10,0", 10), matches("Egger et al. 1999", "egger*"), matches("APV.", "apv")
    (True, True, True)
    """
    pattern = re.sub(r"[\[?]", r"[\g<0>]", normalised(clean(str(wanted))))
    return fnmatch.fnmatchcase(normalised(cell), pattern)


def _select_rows(
    table: Table, where: Mapping[str, Choice], columns: Mapping[str, str | int]
) -> Table:
    keep = np.ones(len(table), bool)
    for name, wanted in where.items():
        cells = pd.Series(table.text(column_of(table, name, columns)), dtype=object)
        if callable(wanted):
            keep &= [bool(wanted(cell)) for cell in cells]
            continue
        found = np.zeros(len(table), bool)
        for value in np.ravel(np.array(wanted, object)).tolist() or [""]:
            own = np.array([matches(cell, value) for cell in cells])
            if not (own & keep).any():
                among = "" if keep.all() else " among those chosen so far"
                hint = suggest(value, [cell[:60] for cell in pd.unique(cells[keep])[:30]])
                raise table.error(f"no row{among} has {name}={value}. {hint}")
            found |= own
        keep &= found != isinstance(wanted, Except)
    if not keep.any():
        raise table.error("every row has been dropped.")
    return table.take(np.flatnonzero(keep))


def _joined(tables: list[Table]) -> Table:
    """Put tables under each other, matching columns by name, and add each row's file."""
    frames, titles = [], {}
    for table in tables:
        names = [key(name) or str(k) for k, name in enumerate(table.header)]
        if len(set(names)) < len(names):
            raise table.error("two columns have the same name. Keep only one.")
        cells = {name: standard_cells(table, k) for k, name in enumerate(names)}
        cells.setdefault(FILE, [Path(table.source).name] * len(table))
        frames.append(pd.DataFrame(cells, table.lines, dtype=object))
        titles = dict(zip(names, table.header, strict=True)) | titles
    frame = pd.concat(frames)
    return Table(
        f"{tables[0].source} and {len(tables) - 1} more",
        tuple(titles.get(name, name) for name in frame),
        frame.where(frame.notna(), "").set_axis(range(frame.shape[1]), axis=1),
        decimal=".",
        files=tuple(table.source for table in tables for _ in range(len(table))),
    )


def load(
    data: Tables,
    columns: Mapping[str, str | int],
    constants: Mapping[str, Value | Sequence[Value]],
    where: Mapping[str, Choice],
    sheet: str | Sequence[str] | None,
    decimal: str | None,
    also: schema.Schema = (),
    parameters: Collection[str] = (),
) -> tuple[Table, str, list[str]]:
    """Return the table under our names, a name for it, and notes on what was done.

    `also` has further names by which to find the header, if this is no table of protocols.
    `parameters` are those of the model, which a column may be named after.
    """

    def marked(name: str) -> str:
        """Give a bare parameter, such as `tau_plus`, the prefix by which the schema knows it."""
        is_parameter = not _role(name) and schema.without_brackets(name) in parameters
        return schema.EITHER * is_parameter + name

    for name in (*columns, *constants):
        if not _role(marked(name)):
            others = ("change_percent", "percent_of_baseline", "pre_minus_post_ms", "rule.NAME")
            raise unknown("column of ours", name, [*dict.fromkeys(x.role for x in _OURS), *others])
    theirs = {key(str(name)) for name in (*columns.values(), *where)}

    def known(name: str) -> object:
        ours = next((k for k, own in columns.items() if own == name), name)
        found = schema.find(ours, _OURS + also) or schema.setting(marked(ours))
        return found or (key(name) in theirs and not marks(name))

    in_memory = isinstance(data, Mapping | pd.DataFrame)
    paths = [] if in_memory else files.as_paths(data)
    sheets = [sheet] if sheet is None or isinstance(sheet, str) else list(sheet) or [None]
    if len(set(sheets)) < len(sheets):
        raise InputError("A sheet is named twice.")
    parts = list(itertools.product(paths, sheets))
    tables = [files.read_table(x, known=known, sheet=own, decimal=decimal) for x, own in parts]
    if len({table.source for table in tables}) < len(tables):
        raise InputError(f"{paths[0]} has no sheets or structs to choose among.")
    tables = [_from_frame(data)] if in_memory else tables
    # With several files or sheets, a list has one entry for each.
    each = {k: np.array(x, object) for k, x in constants.items()}
    each = {k: x for k, x in each.items() if x.ndim and len(tables) > 1}
    for name, values in each.items():
        if len(values) != len(tables):
            raise InputError(f"{name} has {len(values)} values for {len(tables)} files.")
    for number, table in enumerate(tables):
        if not len(table):
            raise table.error(f"there are no rows of measurements. {'' if also else LAYOUTS}")
        if paths and FILE in (key(str(x)) for x in columns.values()) and table.find(FILE) is None:
            table = table.with_column(None, FILE, [Path(table.source).name] * len(table))
        table = _with_errors_apart(_renamed(table, {marked(k): x for k, x in columns.items()}))
        for name, value in constants.items():
            value = each[name][number] if name in each else value
            table = _with_constant(table, marked(name), value)
        tables[number] = table
    whole = tables[0] if len(tables) == 1 else _joined(tables)
    table = _select_rows(whole, where, columns)

    said = [f"{ours} is the column {name!r}" for ours, name in columns.items()]
    for name, value in constants.items():
        if name in each:
            places = (own if len(paths) == 1 else path.name for path, own in parts)
            texts = [f"{_cell(x)} in {place}" for x, place in zip(each[name], places, strict=True)]
        else:
            texts = [_cell(value).rstrip(";")]
        said.append(f"{name} is {', '.join(texts)}")
    choices = [
        k if callable(x) else k + "=≠"[isinstance(x, Except)] + _cell(x).rstrip(";")
        for k, x in where.items()
    ]
    if choices:
        said.append(f"{len(table)} of {len(whole)} rows are chosen by {', '.join(choices)}")
    notes = [f"As stated by the user: {'; '.join(said)}."] if said else []
    if "sem (after ±)" in table.header:
        notes.append("The number after ± is a standard error, and not a standard deviation.")
    stem = os.path.commonprefix([path.name for path in paths])  # noqa: RUF071
    return table, f"{stem}* ({len(paths)} files)" if len(paths) > 1 else stem or "data", notes
