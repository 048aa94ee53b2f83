"""Reduce each cell's responses to one ratio, after over before, or to a reason for having none.

`courses` has brought the table to a row for each response. Here a cell is judged in three ways: by
the user's own marks, by whether a ratio exists at all (`_faults`), and by the limits on drift and
on other columns (`_unsteady`). No cell is dropped for being unsteady unless a limit was given.
"""

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from plasticity_jax.io import mapping, schema
from plasticity_jax.io.courses import OWN_ROLES, Courses, read_courses
from plasticity_jax.io.csv_text import as_text, csv_line
from plasticity_jax.io.table import MISSING, marks, normalised
from plasticity_jax.support import atomic
from plasticity_jax.support.errors import InputError, unknown, warn
from plasticity_jax.support.tracing import require

Window = tuple[float, float]

_SUSPECT = 0.2  # A drift or a change of resistance that draws a warning, if no limit is given.
_NO = (*MISSING, "0", "no", "n", "false", "f")


@dataclass(frozen=True, eq=False, repr=False)
class CellOutcomes:
    """What `outcomes` returns.

    Attributes:
        table: A row for each cell, with its `ratio` and the columns that are constant within it.
            `fit` takes it as it is.
        excluded: The other cells, with a `reason` in place of the ratio.
        courses: For each response, its cell's `row` in the index of `table`, its `time_min`, and
            its `ratio` to the baseline. If the table had no times, -1 is before and 1 after.
        baseline: The window in minutes, like `after`, or None if the table had no times.
    """

    table: pd.DataFrame
    excluded: pd.DataFrame
    courses: pd.DataFrame
    baseline: Window | None
    after: Window | None

    def __repr__(self) -> str:
        parts = [self.table] + [self.excluded] * bool(len(self.excluded))
        return "\n\nExcluded:\n".join(x.to_string(index=False) for x in parts)

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write `table` as CSV."""
        return atomic.write(Path(path).expanduser(), as_csv(self.table))


def as_csv(frame: pd.DataFrame) -> str:
    """Return a table as CSV that `fit` reads, and in which a spreadsheet finds no formula."""

    def cell(value: str | float) -> str:
        text = "" if pd.isna(value) else value if isinstance(value, str) else f"{value:.15g}"
        if as_text(text) == text:
            return text
        times = ";" in text and all(marks(x.strip()) for x in text.rstrip(";").split(";"))
        return f"[{text}]" if times else as_text(text)  # Such as -10;0

    rows = [frame.columns, *frame.itertuples(index=False)]
    return "".join(csv_line(map(cell, row)) for row in rows)


def outcomes(
    table: mapping.Tables,
    baseline: Window | None = None,
    after: Window | None = None,
    *,
    max_drift: float | None = None,
    max_change: Mapping[str, float] | None = None,
    min_responses: int = 1,
    exclude: Mapping[str, str] | None = None,
    by: str | Sequence[str] = (),
    columns: Mapping[str, str | int] | None = None,
    constants: Mapping[str, mapping.Value | Sequence[mapping.Value]] | None = None,
    where: Mapping[str, mapping.Choice] | None = None,
    sheet: str | Sequence[str] | None = None,
    decimal: str | None = None,
) -> CellOutcomes:
    """Divide each cell's mean response after an induction by its mean in the baseline.

    docs/recordings.md lists the layouts. A warning names every cell that is excluded, and why.

    Args:
        table: Time courses, long or wide, or responses before and after: a file, a list or pattern
            of files, a pandas frame, or a dict of columns.
        baseline: A window in minutes from the induction, such as `(-10, 0)`. Both ends count, but
            a response at 0 is in no window. A table without times needs none.
        after: The window of the outcome, such as `(20, 30)`.
        max_drift: Excludes a cell if a line through its baseline changes by more than this
            fraction of the mean, from the first response to the last.
        max_change: Excludes a cell if the mean of a column changes by more than a fraction
            between the windows, as in `{"Rs": 0.2}`.
        min_responses: Excludes a cell with fewer in either window.
        exclude: Your own reason for excluding a cell, by its name. Where cells share one, by
            the name that messages use, such as `mouse 2/cell 1`.
        by: Columns that divide a cell into several experiments, if their names do not say so.
        columns: As for `read_measurements`, like `constants`, `where`, `sheet` and `decimal`.

    >>> outcomes(dict(time_min=[-2, -1, 20, 21], a=[4, 6, 7, 8], b=[2, 2, 1, 2]), (-5, 0), (20, 30))
    cell  ratio
       a   1.50
       b   0.75
    """
    columns, max_change = dict(columns or {}), max_change or {}
    limits = [x for x in (max_drift, *max_change.values()) if x is not None]
    require(all(0 <= x <= 1 for x in limits), "Give each limit as a fraction, such as 0.2 for 20%.")
    require(min_responses >= 1, f"min_responses must be at least 1, got {min_responses}.")
    own = {role: columns.pop(role) for role in OWN_ROLES if role in columns}
    how = columns, constants or {}, where or {}, sheet, decimal
    whole = mapping.load(table, *how, schema.COURSES)[0]
    named = {role: mapping.column_of(whole, name) for role, name in own.items()}
    dividers = [mapping.column_of(whole, x, columns) for x in ([by] if isinstance(by, str) else by)]
    found = read_courses(whole, named, dividers)
    rows = _in_windows(found, baseline, after)

    flags = [
        k
        for k in found.others
        if found.table.role(k, schema.COURSES) == "exclude" or k == named.get("exclude")
    ]
    cells = _constants(found, [k for k in found.others if k not in flags])
    watched = {k: None for k in found.others if found.table.role(k, schema.COURSES) == "resistance"}
    watched |= {mapping.column_of(whole, name): limit for name, limit in max_change.items()}
    given, reasons = _by_hand(found, flags, exclude or {}), {}
    for number, course in rows.groupby("course"):
        faults = _faults(course, min_responses) or _unsteady(found, course, max_drift, watched)
        if faults := [*dict.fromkeys(filter(None, given[course.index])), *faults]:
            reasons[number] = "; ".join(faults)

    excluded = cells.loc[list(reasons)].assign(reason=list(reasons.values()))
    names = rows.groupby("course")["name"].first()
    listed = ", ".join(f"{names[number]} ({why})" for number, why in reasons.items())
    if len(excluded) == len(cells):
        span = f" Its times run from {rows['time'].min():g} to {rows['time'].max():g} min."
        raise whole.error(f"every cell is excluded: {listed[:600]}.{span * found.timed}")
    if reasons:
        warn(f"Excluded {len(excluded)} of {len(cells)} cells: {listed}.")
    rows = rows.loc[~rows["course"].isin(list(reasons))]
    baselines = rows["size"].where(rows["before"]).groupby(rows["course"]).transform("mean")
    ratios = rows["size"] / baselines
    cells = cells.drop(index=list(reasons))
    cells["ratio"] = ratios.where(rows["after"]).groupby(rows["course"]).mean()
    courses = pd.DataFrame(dict(row=rows["course"], time_min=rows["time"], ratio=ratios)).dropna()
    windows = (baseline, after) if found.timed else (None, None)
    return CellOutcomes(cells, excluded, courses, *windows)


def _in_windows(found: Courses, baseline: Window | None, after: Window | None) -> pd.DataFrame:
    """Return the responses, with flags `before` and `after` for those in each window."""
    if not found.timed:
        baseline, after = (-1, 0), (0, 1)
    if baseline is None or after is None:
        raise InputError(
            "A time course needs two windows: baseline (--baseline) and after (--after)."
        )
    require(
        np.shape(baseline) == np.shape(after) == (2,)
        and baseline[0] < baseline[1] <= 0 <= after[0] < after[1],
        "Each window runs from a start to a later end, in minutes from the induction: the baseline "
        f"up to 0 at most, and the other from 0 at least. Got {baseline} and {after}.",
    )
    times = found.rows["time"].round(9).where(lambda x: x != 0)
    return found.rows.assign(before=times.between(*baseline), after=times.between(*after))


def _constants(found: Courses, columns: list[int]) -> pd.DataFrame:
    """Return each cell's name, and the columns that have one value in each. Blanks do not count."""
    table, course = found.table, found.rows["course"]
    cells, dropped = pd.DataFrame(found.rows.groupby("course")["cell"].first()), []
    for column in columns:
        name = table.header[column]
        meant = schema.find(name, schema.CONDITIONS)
        label = schema.role(name, schema.OTHERS) in ("origin", "provenance")  # Mouse 007 is not 7.
        texts = table.labels(column) if label else mapping.standard_cells(table, column)
        values = pd.Series(texts).replace("", None)
        kinds = np.array(values.map(normalised, na_action="ignore").groupby(course).nunique())
        # `fit` would take these for the outcome, its error, or the number of cells.
        role = table.role(column, schema.COURSES)
        taken = {role, meant and meant.role} & {"summary", "amplitude", "n", *schema.OUTCOMES}
        if taken or kinds.max() > 1 or name in cells:
            dropped += [column] * (role != "resistance")
        elif kinds.any() or meant:
            cells[name] = values.groupby(course).first()
            with contextlib.suppress(InputError):  # Numbers become numbers, without their unit.
                unit = schema.heading(name).unit or (meant.unit if meant else "")
                if not (label or (meant and (meant.lists or meant.unit == schema.ANY))):
                    cells[name] = pd.Series(table.numbers(column, unit)).groupby(course).first()
    table.warn_of_unused(dropped, ": only what is constant within each cell is passed on.")
    return cells.rename_axis(None)


def _by_hand(found: Courses, flags: list[int], exclude: Mapping[str, str]) -> np.ndarray:
    """Return the user's reason, or a blank, for excluding the cell of each response."""
    names, reasons = found.rows["name"], np.full(len(found.rows), "", object)
    for column in flags:
        cells = np.array(found.table.text(column), object)
        plain = np.array(list(map(normalised, cells)))
        cells[np.isin(plain, ("1", "x", "y", "yes", "true", "t"))] = "marked in the table"
        reasons = np.where(np.isin(plain, _NO), reasons, cells)
    for name, reason in exclude.items():
        if not (own := np.array(names.map(normalised)) == normalised(str(name))).any():
            raise unknown("cell", name, names.unique()[:30])
        reasons[own] = reason or "by hand"
    return reasons


def _faults(course: pd.DataFrame, least: int) -> list[str]:
    """Return why a cell has no ratio."""
    before, after = (course.loc[course[x], "size"].dropna() for x in ("before", "after"))
    counts = {"in the baseline": len(before), "after the induction": len(after)}
    if few := [f"{n or 'no'} response{'s' * (n != 1)} {k}" for k, n in counts.items() if n < least]:
        return few
    if abs(before.mean()) <= (2 * before.sem() if len(before) > 2 else 0):
        return ["the baseline cannot be told from 0"]
    return ["the response changes its sign"] * bool(after.mean() / before.mean() < 0)


def _unsteady(
    found: Courses, course: pd.DataFrame, max_drift: float | None, watched: dict[int, float | None]
) -> list[str]:
    """Return the limits that a cell breaks. Where none is given, warn of a large change.

    `watched` has the limit of each column, or None for a resistance that was given none.
    """
    before, changes = course.loc[course["before"]].dropna(), []
    drift, sure = np.nan, False
    if before["time"].nunique() > 1:
        slope, _, _, p, _ = np.array(stats.linregress(before["time"], before["size"]))
        drift = slope * np.ptp(before["time"]) / before["size"].mean()
        sure = len(before) > 2 and p < 0.001  # Noise alone tilts a short baseline.
    if sure or max_drift is not None:
        changes.append(("the baseline drifts", drift, max_drift, "max_drift= (--max-drift)"))
    for column, limit in watched.items():
        own = found.table.take(course.index.to_numpy())
        values = own.numbers_if_any(column) if limit is None else own.numbers(column)
        values = pd.Series(values, course.index, dtype=float)
        first, last = (values[course[x]].mean() for x in ("before", "after"))
        change = last / first - 1 if first else np.nan
        text = f"{own.header[column]} changes"
        changes.append((text, change, limit, "max_change= (--max-change)"))
    faults = []
    for text, change, limit, option in changes:
        text += " by an unknown amount" if np.isnan(change) else f" by {change:+.0%}"
        if limit is None and abs(change) > _SUSPECT:
            warn(f"Cell {course['name'].iloc[0]} is kept, but {text}. See {option}.")
        elif limit is not None and not abs(change) <= limit + 1e-12:
            faults.append(text)
    return faults
