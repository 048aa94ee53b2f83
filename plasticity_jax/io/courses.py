"""Bring a table of responses before and after an induction, in any layout, into one form.

That form has a row for each response: its cell, time and size, and the table's other columns.

| Layout | Columns |
|---|---|
| Long | `cell`, `time_min` and `amplitude` |
| Long, without times | `cell`, `phase` (before or after) and `amplitude` |
| Wide by cell | `time_min`, and one for each cell |
| Wide by time | `cell`, and one for each time, named `-10`, `-5` and so on |
| Two values | `before` and `after` |

All come down to some columns of responses, each with a time for every row. `_layout` finds those,
and `read_courses` puts them under each other. A *course* is the responses of one experiment.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from plasticity_jax.io import schema
from plasticity_jax.io.schema import COURSES, heading, key
from plasticity_jax.io.table import Table, is_value, marks, overlapping
from plasticity_jax.support import units
from plasticity_jax.support.errors import warn

OWN_ROLES = ("before", "after", "phase", "exclude")
"""What `columns=` can name here, but not in a table of measurements."""

_LAYOUTS = (
    "Give the columns cell, time_min and amplitude; or time_min and a column for each cell; or "
    "cell and a column for each time; or before and after. Name yours with columns= (--column)."
)
_TIME_AS_NAME = re.compile(
    r"(?i)(?:t|time)?[ _=]*([+-]?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)[ _(]*(min|s)?\)?"
)
_LONGEST = 300  # Minutes. Times without a unit that go beyond this may be seconds.


class Courses(NamedTuple):
    """The responses of a table.

    Attributes:
        table: Its rows, each repeated for every response that it holds.
        rows: For each response its `cell`, `time` in minutes and `size`, and in `course` a number
            that tells the experiments apart. `name` does so in words, as in `mouse 2/cell 1`.
        others: The columns that are none of those.
        timed: If not, the times are -1 for before and 1 for after.
    """

    table: Table
    rows: pd.DataFrame
    others: list[int]
    timed: bool


def _roles(table: Table, named: Mapping[str, int]) -> dict[str, list[int]]:
    found: dict[str, list[int]] = {}
    for column, name in enumerate(table.header):
        role = schema.role(name, COURSES)
        if role in ("before", "after") and heading(name).unit in units.like("ms"):
            continue  # Spike times, as in `pre_ms`.
        if role and column not in named.values():
            found.setdefault(role, []).append(column)
    return found | {role: [column] for role, column in named.items()}


def _only(table: Table, found: dict[str, list[int]], role: str) -> int:
    """Return the column of a role. Of several, one that has our own name for it is taken."""
    ours = "time_min" if role == "time" else role
    names = {k: (key(table.header[k]), key(heading(table.header[k]).stem)) for k in found[role]}
    if len(columns := [k for k in names if ours in names[k]] or found[role]) > 1:
        advice = f"Choose one with columns= (--column {ours}=NAME)."
        raise table.error(f"the {table.listed(columns)} could each be the {role}. {advice}")
    return columns[0]


def _sizes(table: Table, column: int) -> np.ndarray:
    return table.numbers(column, table.named_unit(column) or "%")


def _minutes(table: Table, column: int) -> np.ndarray:
    times = table.quantity(column, "min")
    if not table.unit(column, "min") and (abs(times) > _LONGEST).any():
        table.doubt(column, "are these minutes? Call the column time_min or time_s.")
    return times


def _phases(table: Table, column: int) -> np.ndarray:
    """Return -1 where a column says before, 1 where it says after, and NaN elsewhere."""
    sides = {"before": -1, "after": 1}
    roles = (None if marks(x) else schema.role(x, COURSES) for x in table.text(column))
    return np.array([sides.get(x or "", np.nan) for x in roles])


def _could_be_a_cell(table: Table, column: int) -> bool:
    """Whether a column of a wide table holds responses, and not what is common to all cells."""
    name, values = table.header[column], set(table.text(column)) - {""}
    kind = schema.role(name, schema.OTHERS)
    label = len(values) == 1 and (kind or not marks(values.pop()))
    known = kind == "setting" or schema.role(name, schema.CONDITIONS) or key(name) == "file"
    return not (label or known or table.labels_rows(column))


def _layout(
    table: Table, found: dict[str, list[int]]
) -> tuple[dict[int, np.ndarray], list[int], bool]:
    """Return the columns of responses with their times, other columns used, and if it is timed."""
    count = len(table)
    if "time" in found or "phase" in found:
        clock = _only(table, found, "time" if "time" in found else "phase")
        times = _phases(table, clock)
        if timed := "time" in found and bool(np.isnan(times).all()):
            times = _minutes(table, clock)
        if "amplitude" in found:
            return {_only(table, found, "amplitude"): times}, [clock], timed
        if timed and "cell" not in found:  # A column for each cell.
            table.refuse(pd.Series(times).duplicated().to_numpy() & ~np.isnan(times), _LAYOUTS)
            rest = set(range(len(table.header))).difference(*found.values())
            cells = [k for k in sorted(rest) if _could_be_a_cell(table, k)]
            return dict.fromkeys(cells, times), [clock], True
    if "before" in found and "after" in found:
        before, after = _only(table, found, "before"), _only(table, found, "after")
        if len({table.named_unit(k) for k in (before, after)} - {None}) > 1:
            raise table.error(f"the {table.listed([before, after])} must be in one unit.")
        return {before: np.full(count, -1.0), after: np.ones(count)}, [], False
    named = {k: x for k, name in enumerate(table.header) if (x := _TIME_AS_NAME.fullmatch(name))}
    for k, name in enumerate(table.header):
        if named and k not in named and (is_value(name) or marks(name.rpartition(" ")[2] or "0")):
            raise table.error("this name is not a time, as the others are.", column=k)
    scales = {k: 1 / 60 if (x[2] or "").lower() == "s" else 1 for k, x in named.items()}
    times = {k: float(x[1].replace(",", ".")) * scales[k] for k, x in named.items()}
    return {k: np.full(count, x) for k, x in times.items()}, [], True


def read_courses(table: Table, named: Mapping[str, int], by: Sequence[int]) -> Courses:
    """Read the responses. `named` has columns of `OWN_ROLES`, and `by` those that divide a cell."""
    found = _roles(table, named)
    if "pulse" in found:  # Later pulses of a train show short-term plasticity too.
        pulses = table.numbers(found["pulse"][0])
        table = table.take(np.flatnonzero(~(pulses > pd.Series(pulses).min())))
    columns, used, timed = _layout(table, found)
    if not columns:
        seen = f"among ({', '.join(table.header)})" if any(table.header) else "under a header"
        raise table.error(f"no responses were found {seen}. {_LAYOUTS}")
    in_rows = bool(used) and "amplitude" not in found  # Each row has all cells.
    if "cell" in found:
        used.append(column := _only(table, found, "cell"))
        cells = table.labels(column)
        summary = np.array([schema.role(x, COURSES) == "summary" for x in cells])
        table.refuse(summary, "'{}' marks a summary, not a cell. Remove the row.", column)
    elif used:
        cells = [Path(x).stem for x in table.files or [table.source] * len(table)]
    else:
        cells = [str(k + 1) for k in range(len(table))]
    rows = pd.concat(
        pd.DataFrame(
            dict(cell=table.header[k] if in_rows else cells, time=x, size=_sizes(table, k))
        )
        for k, x in columns.items()
    )
    if not in_rows:
        rows = rows.sort_index(kind="stable")
    table, rows = table.take(rows.index.to_numpy()), rows.reset_index(drop=True)
    filled = rows["size"].notna().to_numpy()
    nameless = filled & (rows["cell"] == "").to_numpy()
    advice = "If a name stands for the rows under it, fill it down."
    table.refuse(nameless, f"the cell is missing. {advice}")
    if timed:
        table.refuse(filled & rows["time"].isna().to_numpy(), "this response has no time.")
    # In a wide table, blanks only pad a column. One is kept if the cell has nothing else.
    padding = in_rows & ~filled & rows["cell"].isin(rows.loc[filled, "cell"])
    kept = np.flatnonzero((rows["cell"] != "") & ~padding)
    table, rows = table.take(kept), rows.iloc[kept].reset_index(drop=True)
    if not filled.any():
        raise table.error("there are no responses.")
    used += [*columns, *found.get("pulse", ()), *found.get("sweep", ())]
    others = [k for k in range(len(table.header)) if k not in used and not table.labels_rows(k)]
    labels = [k for k in others if k not in found.get("exclude", ())]
    rows = _told_apart(table, rows, labels, by, in_rows or "cell" in found)
    if timed:
        _check_repeats(table, rows, found.get("sweep", []))
    return Courses(table, rows, others, timed)


def _told_apart(
    table: Table, rows: pd.DataFrame, others: list[int], by: Sequence[int], named: bool
) -> pd.DataFrame:
    """Number the experiments. One name may stand for several, as cell 1 of each animal does.

    A label divides a cell if its values run side by side, as those of two pathways do. A drug that
    is washed in does not, since its values follow each other. `named`: whether cells have names.
    """
    course, names = rows.groupby("cell", sort=False).ngroup(), rows["cell"]
    for column in others:
        name = table.header[column]
        kind = schema.role(name, schema.OTHERS)
        role = schema.role(name, schema.CONDITIONS)
        varied = kind == "treatment" or role not in (None, "n", "sem", "sd", *schema.OUTCOMES)
        # These may be measured for each response.
        varied &= kind != "setting" and role not in ("holding_mV", "duration_s", "jitter_ms")
        text = not any(map(marks, set(table.text(column))))
        text = text and kind != "remark" and not re.search("quality|check", key(name))
        if not (column in by or varied or text or kind == "origin"):
            continue
        # A label that is given once stands for the cell's rows under it.
        labels = pd.Series(table.labels(column)).replace("", None).groupby(course).ffill()
        labels = labels.fillna("")
        shared = overlapping(rows["time"], course, rows["time"] > 0, labels)
        divided = course.isin(shared) | (column in by)
        if not divided.any():
            continue
        if not (named or kind or varied or column in by):
            advice = "If it names the cells, say so with columns= (--column cell=NAME)."
            raise table.error(f"there is no column cell. {advice}", column=column)
        course = rows.groupby([course, labels.where(divided, "")], sort=False).ngroup()
        names = names.mask(divided, labels + "/" + names)
        if kind == "provenance":  # `fit` would take these for one cell.
            rows = rows.assign(cell=rows["cell"].mask(divided, labels + ": " + rows["cell"]))
    return rows.assign(course=course, name=names)


def _check_repeats(table: Table, rows: pd.DataFrame, sweeps: list[int]) -> None:
    """Refuse a cell whose time course comes twice. Times that were only rounded may repeat."""
    keys = rows[["course", "time"]].assign(sweep=table.labels(sweeps[0]) if sweeps else "")
    repeated = keys.duplicated() & rows["size"].notna()
    problem = "this cell has a response at this time already."
    advice = "Tell them apart in a column cell, animal, pathway or sweep, or with by= (--by)."
    adjacent = rows.groupby("course")["time"].diff() == 0
    table.refuse((repeated & ~adjacent).to_numpy(), f"{problem} {advice}")
    if repeated.any():
        warn(f"{table.where(int(repeated.argmax()))}: {problem} Such are averaged. {advice}")
