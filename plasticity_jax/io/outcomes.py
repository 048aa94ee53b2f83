"""Read the outcome of each row of a table of measurements, as a fractional change.

The name says what an outcome is, and a percent sign in the name or the cell says its scale. Values
that cannot be what their name says are refused, and never read as something else.

A rise by a quarter is 0.25 under `dw`, 1.25 under `ratio`, 25 under `change_percent` and 125 under
`percent_of_baseline`. All four become 0.25. So 25 under `dw` is an error, and not a guess at 25%.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from plasticity_jax.io import schema
from plasticity_jax.io.schema import key
from plasticity_jax.io.table import Table
from plasticity_jax.support.errors import warn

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
    return table.numbers(column, "%"), signed, table.named_unit(column) == "%"


def _change(table: Table, column: int, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """Return one outcome column as fractional changes, and each row's scale: 1, or 100 for %."""
    values, signed, named = _read(table, column)
    if kind == "percent" and not (values < 0).any():  # A ratio is never negative.
        advice = "Call the column change_percent or percent_of_baseline."
        raise table.error(f"is no change 0 or 100 here? {advice}", column=column)
    small = not (abs(values) > (_LARGEST if kind == "ratio" else 2)).any()
    if named and small and not signed.any():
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
        # Labs also write ratios under `dW` or `change`. Only our own names are beyond doubt.
        problem = "the values look like ratios. If they are, map the column to ratio."
        if table.header[column].split()[0] not in ("dw", "change_percent"):
            raise table.error(f"{problem} If they are changes, map it to dw.", column=column)
        warn(f"{table.where(None, column)}: read as changes, but {problem}")
    return dw, np.where(np.isnan(dw), np.nan, np.where(percent, 100, 1))


def _spread(table: Table, column: int, scale: np.ndarray) -> np.ndarray:
    """Read an s.e.m. or s.d., in the unit of its row's outcome unless it states its own.

    A `scale` of 0 marks a row that gives its outcome both as a fraction and in percent.
    """
    values, signed, named = _read(table, column)
    table.refuse(values <= 0, "{} cannot be an s.e.m. or s.d.: it must be greater than 0.", column)
    scale, filled = np.where(signed | named, 100.0, scale), ~np.isnan(values)
    problem = "{} is a fraction or a percentage. Choose one outcome with columns=."
    table.refuse((scale == 0) & filled, problem, column)
    problem = "{} looks like a percentage, but the outcome is a fraction. Call it sem_percent."
    table.refuse((scale == 1) & (values > 2), problem, column)
    bare = (scale == 100) & ~signed & filled
    if not named and (values[bare] < 0.6).all():
        problem = "{} looks like a fraction, but the outcome is in percent. Give both in one unit."
        table.refuse(bare, problem, column)
    return values / np.maximum(scale, 1)


def counts(table: Table, column: int | None) -> np.ndarray:
    """Read the number of cells. It is optional, so a remark such as `3 to 7` counts as blank."""
    cells = pd.Series([""] * len(table) if column is None else table.text(column), dtype=object)
    return cells.str.extract(r"^([1-9]\d*)(?:[.,]0*)?$")[0].to_numpy(float)


def read_outcomes(table: Table, found: dict[str, int]) -> Outcomes:
    """Return each row's change, error and count. `found` has the column of each role.

    Each row may fill any of several outcome columns, as when files are joined. They must agree.
    """
    roles = table.roles(schema.CONDITIONS)
    kinds = {column: role for role in schema.OUTCOMES for column in roles.get(role, ())}
    if not kinds:
        names = ", ".join(table.header)
        raise table.error(f"no outcome was found among ({names}). Call it {schema.OUTCOME_NAMES}.")
    changes, scales = np.stack([_change(table, *x) for x in kinds.items()], axis=1)
    dw, scale = (pd.DataFrame(x).bfill().to_numpy()[0] for x in (changes, scales))
    for column, own in zip(kinds, changes, strict=True):
        problem = f"{{}} contradicts the {table.listed(list(kinds)[:1])}. Choose with columns=."
        table.refuse(abs(own - dw) > _ROUNDING, problem, column)
    if key(table.header[next(iter(kinds))]) != "dw":  # Beside `dw`, an error is a fraction.
        scale = np.where((abs(scales - scale) > 0).any(axis=0), 0, scale)
    n, column = counts(table, found.get("n")), found.get("sem", found.get("sd"))
    sem = np.full(len(table), np.nan) if column is None else _spread(table, column, scale)
    if "sem" not in found:
        problem = "{} is a standard deviation, which needs the number of cells in a column n."
        table.refuse(np.isnan(n) & ~np.isnan(sem), problem, column)
        sem = sem / np.sqrt(n)
    used = [*kinds, *(found[role] for role in ("sem", "sd", "n") if role in found)]
    return Outcomes(dw, sem, n, used[0], column, used)
