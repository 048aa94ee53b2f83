"""Decide which rows of a table of measurements belong to one condition, and average them.

Rows are pooled in two steps: the sweeps of a cell, and then the cells of a condition. So `n`
counts cells, and the standard error is that between cells.

A table does not say whether its rows are cells or means, so `rows_are_cells` infers it. Rows with
an error, or with an `n` above 1, are means. The others are cells if they are numbered as such, or
if there are at least one and a half for each condition.
"""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from plasticity_jax.io import schema
from plasticity_jax.io.outcomes import Outcomes
from plasticity_jax.io.table import Table
from plasticity_jax.support import units
from plasticity_jax.support.errors import warn


class Cell(NamedTuple):
    """A cell behind a mean: the row of that mean, its own distance from it, and its animal."""

    row: int
    offset: float
    animal: str


class Means(NamedTuple):
    """A row of the table for each condition, with its mean, standard error and count of cells.

    `cells` are those that were averaged, if their animals are known.
    """

    rows: Sequence[int]
    dw: np.ndarray
    sem: np.ndarray | None
    n: np.ndarray
    cells: tuple[Cell, ...] = ()


def grouped(keys: Iterable[Hashable]) -> list[list[int]]:
    """Return the rows that share each key, in order of first appearance."""
    groups: dict[Hashable, list[int]] = {}
    for row, own in enumerate(keys):
        groups.setdefault(own, []).append(row)
    return list(groups.values())


def _differs(cells: list[str], groups: list[list[int]]) -> bool:
    return any(len({cells[row] for row in rows}) > 1 for rows in groups)


def cell_of(table: Table, found: dict[str, int]) -> list[str]:
    """Return a name for each row's cell, or a blank. Ids may start anew in each animal or file."""
    if "cell" not in found:
        return [""] * len(table)
    origins = [k for k, x in enumerate(table.header) if schema.role(x, schema.OTHERS) == "origin"]
    parts = zip(
        *map(table.labels, [found["cell"], *origins]), *filter(None, [table.files]), strict=True
    )
    return [own[0] and repr(own) for own in parts]


def animals_of(table: Table, found: dict[str, int]) -> list[str]:
    """Return a name for each row's animal, or no names if the table gives none."""
    names = table.labels(found["animal"]) if "animal" in found else []
    if not any(names):
        return []
    if not all(names):
        warn(
            f"{table.where(names.index(''), found['animal'])}: each cell with no animal is taken "
            "to be from one of its own. If a name stands for the rows under it, fill it down."
        )
    cells = cell_of(table, found)
    return [name or f"unnamed {cells[row] or row}" for row, name in enumerate(names)]


def told_apart(
    table: Table,
    found: dict[str, int],
    rest: list[int],
    names: list[str],
    protocols: Sequence[Hashable],
) -> tuple[list[str], list[int]]:
    """Add to each row's name what tells it from other rows with the same name and protocol.

    That is any of the unused columns, `rest`, that is named for a treatment, or that holds a dose,
    a timing or another setting with few values. In a table without labels, it is also any text
    that sorts the cells into groups, unless it only says where a cell came from.

    Return the names, and the columns that are still unused.
    """
    groups, apart = grouped(zip(names, protocols, strict=True)), []
    owners = [cell or row for row, cell in enumerate(cell_of(table, found))]
    for column in rest:
        name, cells = table.header[column], table.labels(column)
        role = schema.role(name, schema.OTHERS)
        # What was set takes few values, unlike what was measured in each cell.
        few = 2 * len(set(cells)) <= len(set(zip(owners, cells, strict=True)))
        of_settings = *units.like("mM"), *units.like("um"), "ms", "Hz"
        setting = role == "setting" or schema.heading(name).unit in of_settings
        text = not role and "condition" not in found and table.numbers_if_any(column) is None
        if (role == "treatment" or (few and (setting or text))) and _differs(cells, groups):
            apart.append(column)
    for column in [*apart, *(found[x] for x in ("condition",) if x in found)]:
        # Under a merged cell, a label is followed by blanks. A blank could as well be a control.
        cells = table.labels(column)
        if cells[0] and not any(a and a == b for a, b in itertools.pairwise(cells)):
            blanks = grouped(zip(cells, protocols, strict=True))
            if pooled := [rows[0] for rows in blanks if len(rows) > 1 and not cells[rows[0]]]:
                advice = "If a label stands for the rows under it, fill it down; if not, give one."
                message = f"rows with no label would be pooled. {advice}"
                raise table.error(message, pooled[0], column)
    for column in apart:
        # With many such columns, labels stay short by leaving out the names of those with text.
        brief = len(apart) > 2 and table.numbers_if_any(column) is None
        words = (("" if brief else f"{table.header[column]}=") + x for x in table.labels(column))
        names = [f"{x}, {word}" if x else word for x, word in zip(names, words, strict=True)]
    if apart:
        warn(
            f"{table.source}: rows with one protocol differ in {table.listed(apart)}, so they are "
            "separate conditions. A rule predicts the same for all of them: keep only the rows "
            "that it should explain (where=, --where), let its parameters differ (by=, --by), map "
            "the column to one of them (rule.NAME), or delete the column to pool them."
        )
    return names, [column for column in rest if column not in apart]


def warn_of_pooling(table: Table, rest: list[int], groups: list[list[int]]) -> list[int]:
    """Name the columns of `rest` that differ among rows that are averaged. Return the others."""
    if differing := [column for column in rest if _differs(table.labels(column), groups)]:
        warn(
            f"{table.source}: rows that differ in {table.listed(differing)} were pooled. "
            "To keep them apart, map it to condition. If it says which cell or animal a row is "
            "of, to cell or animal."
        )
    return [column for column in rest if column not in differing]


def rows_are_cells(table: Table, found: dict[str, int], outcomes: Outcomes, sets: int) -> bool:
    """Whether each row is one cell or sweep, and not a mean. `sets` counts the conditions."""
    if not np.isnan(outcomes.sem).all() or (outcomes.n > 1).any():
        return False
    return bool("cell" in found or (outcomes.n == 1).all() or len(table) >= 1.5 * sets)


def standard_errors(table: Table, outcomes: Outcomes, assumed: float | None) -> np.ndarray | None:
    """For rows that are means: check that each has an outcome, and return their s.e.m."""
    table.refuse(np.isnan(outcomes.dw), "the outcome is missing.", outcomes.dw_column)
    blank, column = np.isnan(outcomes.sem), outcomes.sem_column
    if assumed is not None:
        return np.where(blank, assumed, outcomes.sem)
    if column is None and len(table) > 2:
        warn(f"{table.source} has no column sem, so all rows get the same weight.")
        return None
    lack = "there is no column sem" if column is None else "the s.e.m. is missing"
    table.refuse(
        blank,
        f"{lack}. Fill it in, or assume a value with sem= (--sem). If each row is one cell, "
        "number them in a column called cell.",
        column,
    )
    return outcomes.sem


def average(
    table: Table,
    found: dict[str, int],
    outcomes: Outcomes,
    groups: list[list[int]],
    assumed: float | None,
    animals: list[str],
) -> Means:
    """Average the cells of each condition. If most have only one, return each, with no error.

    A condition with one cell has no scatter of its own, and an error of 0 would give it all the
    weight in a fit. It takes the `assumed` error, or else the pooled variance of the others.
    """
    blank, column = np.isnan(outcomes.dw), outcomes.dw_column
    table.refuse(blank & blank.all(), "the outcome is missing.", column)
    if blank.any():
        where = table.where(int(blank.argmax()), column)
        warn(f"{where}: cells with no outcome are left out ({blank.sum()} in all).")
    names = cell_of(table, found)
    rows = pd.DataFrame(
        dict(group=number, cell=names[row] or str(row), row=row, dw=outcomes.dw[row])
        for number, own in enumerate(groups)
        for row in own
        if not blank[row]
    )
    cells: Any = rows.groupby(["group", "cell"]).agg(row=("row", "min"), dw=("dw", "mean"))
    by_group = cells.groupby("group")
    first, n = by_group["row"].min().tolist(), by_group.size().to_numpy()
    if assumed is None and (n == 1).mean() > 0.5:
        cells = cells.sort_values("row")
        return Means(cells["row"].tolist(), cells["dw"].to_numpy(), None, np.ones(len(cells)))
    variance = np.nan_to_num(by_group["dw"].var().to_numpy())
    sem = np.sqrt(variance / n)
    if (flat := sem < 1e-12).any() and assumed is None:
        row = first[flat.argmax()]
        if flat.all():
            raise table.error("the cells do not vary, so the s.e.m. is 0. Give sem=.", row, column)
        warn(
            f"{table.where(row, column)}: this condition has one cell, or cells that do not vary, "
            f"so it takes the pooled scatter of the others ({flat.sum()} such in all)."
        )
    pooled = assumed or np.sqrt(np.average(variance[~flat], weights=n[~flat] - 1) / n)
    means = Means(first, by_group["dw"].mean().to_numpy(), np.where(flat, pooled, sem), n)
    if not animals or (n == 1).all():
        return means
    behind = zip(by_group.ngroup(), cells["dw"], cells["row"], strict=True)
    return means._replace(cells=tuple(Cell(k, x - means.dw[k], animals[r]) for k, x, r in behind))
