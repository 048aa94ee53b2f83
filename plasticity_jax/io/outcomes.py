"""Read the outcome of each row of a table of measurements, as a fractional change.

The name says what an outcome is, and a percent sign in the name or the cell says its scale. Values
that cannot be what their name says are refused, and never read as something else.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from plasticity_jax.io import schema
from plasticity_jax.io.schema import heading, key
from plasticity_jax.io.table import Table
from plasticity_jax.support.errors import InputError, warn

_LARGEST = 6.0  # No protocol makes a synapse more than this many times stronger.
_ROUNDING = 0.011  # By how much two columns may differ and still give the same outcome.


class Outcomes(NamedTuple):
    """Each row's change, s.e.m. and count (NaN if absent), and the columns that they came from."""

    dw: np.ndarray
    sem: np.ndarray
    n: np.ndarray
    dw_column: int
    sem_column: int | None
    used: list[int]


def _read(table: Table, column: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return a column's numbers, which of them end in `%`, and whether its name says percent."""
    signed = np.array([cell.endswith("%") for cell in table.text(column)])
    return table.numbers(column, "%"), signed, heading(table.header[column]).unit == "%"


def _change(table: Table, column: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Return one outcome column as fractional changes, and which rows were in percent."""
    values, signed, named = _read(table, column)
    if kind == "percent" and not (values < 0).any():  # A ratio is never negative.
        advice = "Call the column change_percent or percent_of_baseline."
        raise table.error(f"is no change 0 or 100 here? {advice}", column=column)
    if (
        named
        and not signed.any()
        and not (abs(values) > (_LARGEST if kind == "ratio" else 2)).any()
    ):
        problem = "{} and the other values look like fractions, but the column's name says percent."
        table.refuse(abs(values) > 0, f"{problem} Rename it, or write % signs.", column)
    percent = signed | named
    dw = np.where(percent, values / 100, values) - (kind == "ratio")
    advice = "Call the column change_percent, or percent_of_baseline if no change is 100."
    wrong = ~percent & ((dw < (-_LARGEST if kind == "ratio" else -1)) | (dw > _LARGEST - 1))
    table.refuse(wrong, f"{{}} looks like a percentage, not a fraction. {advice}", column)
    problem = "{} would leave a negative weight. A change is 0 for no change, and a ratio is 1."
    table.refuse(dw < -1, problem, column)
    if kind == "dw" and (dw > 0.4).sum() > 2 and not (dw <= 0.4).any() and (dw > 1).any():
        warn(
            f"{table.where(None, column)}: the values are read as changes, but look like ratios. "
            "If they are, call the column ratio or percent_of_baseline."
        )
    return dw, percent


def _merged(table: Table, kinds: dict[int, str]) -> tuple[np.ndarray, np.ndarray]:
    """Merge the outcome columns: each row may fill any of them, but they must agree.

    Return the changes, and the scale of each row: 1, 100 for percent, or NaN if its columns differ.
    """
    dw, scale = np.full(len(table), np.nan), np.ones(len(table))
    for column, kind in kinds.items():
        own, percent = _change(table, column, kind)
        problem = f"{{}} contradicts the {table.listed(list(kinds)[:1])}. Choose with columns=."
        table.refuse(abs(own - dw) > _ROUNDING, problem, column)
        own_scale, new = np.where(percent, 100.0, 1.0), np.isnan(dw) & ~np.isnan(own)
        if key(table.header[next(iter(kinds))]) != "dw":  # Beside `dw`, an error is a fraction.
            scale[~np.isnan(own) & (own_scale != scale)] = np.nan
        dw, scale = np.where(new, own, dw), np.where(new, own_scale, scale)
    return dw, scale


def _spread(table: Table, column: int, scale: np.ndarray) -> np.ndarray:
    """Read an s.e.m. or s.d., in the unit of its row's outcome unless it states its own."""
    values, signed, named = _read(table, column)
    table.refuse(values <= 0, "{} cannot be an s.e.m. or s.d.: it must be greater than 0.", column)
    scale, filled = np.where(signed | named, 100.0, scale), ~np.isnan(values)
    problem = "{} is a fraction or a percentage. Keep one outcome column."
    table.refuse(np.isnan(scale) & filled, problem, column)
    problem = "{} looks like a percentage, but the outcome is a fraction. Call it sem_percent."
    table.refuse((scale == 1) & (values > 2), problem, column)
    bare = (scale == 100) & ~signed & filled
    if not named and (values[bare] < 0.6).all():
        problem = "{} looks like a fraction, but the outcome is in percent. Give both in one unit."
        table.refuse(bare, problem, column)
    return values / scale


def counts(table: Table, column: int | None) -> np.ndarray:
    """Read the number of cells. It is optional, so a remark such as `3 to 7` counts as blank."""
    cells = pd.Series([""] * len(table) if column is None else table.text(column), dtype=object)
    return cells.str.extract(r"^([1-9]\d*)(?:[.,]0*)?$")[0].to_numpy(float)


def read_outcomes(table: Table, found: dict[str, int]) -> Outcomes:
    """Return each row's change, error and count. `found` has the column of each role."""
    roles = enumerate(schema.role(name, schema.CONDITIONS) for name in table.header)
    ours_first = sorted(roles, key=lambda x: key(table.header[x[0]]) != "dw")
    if not (
        kinds := {column: role for column, role in ours_first if role and role in schema.OUTCOMES}
    ):
        raise table.error(
            f"no outcome was found among the columns ({', '.join(table.header)}). Call it dw (0.25 "
            "for a rise by a quarter), ratio (1.25), change_percent (25) or percent_of_baseline "
            "(125)."
        )
    try:
        dw, scale = _merged(table, kinds)
    except InputError:
        # A full column that is called just `dw` is the outcome, whatever the others may be.
        own = ours_first[0][0]
        if key(table.header[own]) != "dw" or np.isnan(_read(table, own)[0]).any():
            raise
        dw, scale = _merged(table, kinds := {own: "dw"})
    n, column = counts(table, found.get("n")), found.get("sem", found.get("sd"))
    sem = np.full(len(table), np.nan) if column is None else _spread(table, column, scale)
    if "sem" not in found:
        problem = "{} is a standard deviation, which needs the number of cells in a column n."
        table.refuse(np.isnan(n) & ~np.isnan(sem), problem, column)
        sem = sem / np.sqrt(n)
    used = [*kinds, *(found[role] for role in ("sem", "sd", "n") if role in found)]
    return Outcomes(dw, sem, n, used[0], column, used)
