"""Measured weight changes with their protocols, and the reader of such tables.

A *condition* is one protocol under one treatment, and is one row of `Measurements`. A table has a
row for each condition, or for each cell, and `_conditions` reads it in this order:

1. `varied` reads the settings that differ from row to row, `conditions` the spikes, `traces` any
   recorded voltage, and `outcomes` the change and its error.
2. `pooling` decides which rows are one condition, and averages them if they are cells.

A table of responses to the pulses of a train goes to `trains` instead. If a table is not
understood, `proposal` adds a likely mapping to the error.
"""

import collections
import functools
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax.io import mapping, pooling, proposal, schema
from plasticity_jax.io.conditions import read_protocols
from plasticity_jax.io.outcomes import read_outcomes
from plasticity_jax.io.schema import key
from plasticity_jax.io.table import Table
from plasticity_jax.io.traces import Traces, with_traces
from plasticity_jax.io.trains import holds_trains, read_trains
from plasticity_jax.io.varied import describe_row, into_protocols, of_row, read_varied, words
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.protocols.summary import identity
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.tracing import require

_SUMMARIES = ("total", "totals", "grand_total", "sum", "mean", "average", "sem", "sd")


@dataclass(frozen=True, eq=False, repr=False)
class Measurements:
    """What `fit` explains: a fractional weight change for each of several protocols.

    Attributes:
        protocols: One `Protocol` per condition.
        dw: The mean change, as a fraction: 0.25 is a rise by a quarter.
        sem: Its standard error, or one value for all. None means single cells of unknown scatter.
        n: The number of cells behind each mean, NaN where unknown.
        labels: A name for each condition. By default, a description of its protocol.
        assumptions: Details of the protocols that the source does not confirm.
        groups: The group of each condition, such as its drug, if parameters may differ by group.
        trains: For short-term plasticity, the train that each row belongs to. A row's protocol
            then holds the pre spikes up to one response, and `dw` is the change of that response
            from the train's first. The first itself has no `sem`, which is stored as 0.
        animals: The animal of each row, where a row comes from only one.
        cells: Where rows are means over several animals, `(row, offset, animal)` for each cell.
            The offset is the cell's change minus its row's `dw`.
        varied: What else differs between the rows, with a number for each, or NaN to leave it as it
            is. The names are `w0`, `axonal_delay`, `dendritic_delay`, any parameter of the rule or
            neuron, such as `distance` or `rule.a_plus`, and those of random spikes: `jitter`,
            `jitter_range`, `pre_poisson`, `post_poisson` and `duration`. See docs/tables.md.
    """

    protocols: Sequence[Protocol]
    dw: np.ndarray
    sem: np.ndarray | None
    n: np.ndarray = np.nan  # pyright: ignore[reportAssignmentType]
    labels: Sequence[str] = ()
    name: str = "data"
    citation: str = ""
    assumptions: Sequence[str] = ()
    groups: Sequence[str] = ()
    trains: Sequence[str] = ()
    animals: Sequence[str] = ()
    cells: Sequence[tuple[int, float, str]] = ()
    varied: Mapping[str, np.ndarray] = field(default_factory=dict)

    if TYPE_CHECKING:  # Lists and numbers are taken, and stored as arrays.

        def __init__(
            self,
            protocols: Sequence[Protocol],
            dw: ArrayLike,
            sem: ArrayLike | None,
            n: ArrayLike = np.nan,
            labels: Sequence[str] = (),
            name: str = "data",
            citation: str = "",
            assumptions: Sequence[str] = (),
            groups: Sequence[str] = (),
            trains: Sequence[str] = (),
            animals: Sequence[str] = (),
            cells: Sequence[tuple[int, float, str]] = (),
            varied: Mapping[str, ArrayLike] = {},
        ) -> None: ...

    def __post_init__(self) -> None:
        protocols = tuple(self.protocols)
        valid = bool(protocols) and all(isinstance(p, Protocol) for p in protocols)
        require(valid, "Measurements.protocols must be a list of at least one Protocol.")
        object.__setattr__(self, "protocols", protocols)
        varied = {str(k): self._column(f"varied[{k!r}]", x) for k, x in self.varied.items()}
        finite = not any(np.isinf(x).any() for x in varied.values())
        require(finite, "Measurements.varied cannot be infinite.")
        object.__setattr__(self, "varied", varied)
        described = map(describe_row, protocols, self.settings)
        fields = dict(labels=_distinct(list(map(str, self.labels)) or list(described)))
        for name in ("groups", "trains", "animals"):
            if len(names := getattr(self, name)):
                fields[name] = tuple(map(str, names))
        for name in ("dw", "n") if self.sem is None else ("dw", "n", "sem"):
            object.__setattr__(self, name, self._column(name, getattr(self, name)))
        for name, values in fields.items():
            if len(values) != len(protocols):
                raise InputError(f"Measurements.{name} needs one entry for each protocol.")
            object.__setattr__(self, name, values)
        require(np.isfinite(self.dw), "Measurements.dw must be finite.")
        require(self.counted.any(), "Trains need a response after their first.")
        if self.sem is not None:
            self.sem[~self.counted] = 0
            usable = np.isfinite(self.sem) & (self.sem > 0) | ~self.counted
            require(usable, f"Measurements.sem[{usable.argmin()}] must be greater than 0.")
        cells = tuple(pooling.Cell(int(k), float(x), str(name)) for k, x, name in self.cells)
        object.__setattr__(self, "cells", cells)
        if cells:
            whole = {cell.row for cell in cells} == set(range(len(protocols)))
            require(whole, "Measurements.cells needs one or more for each row, and no others.")
            require(np.isfinite([x.offset for x in cells]), "Measurements.cells must be finite.")
            require(not len(self.animals), "Give Measurements animals or cells, not both.")

    def _column(self, name: str, given: ArrayLike) -> np.ndarray:
        try:
            values = np.array(given, float)
        except (TypeError, ValueError):
            raise InputError(f"Measurements.{name} must be numbers.") from None
        if values.ndim and values.shape != (len(self),):
            raise InputError(f"Measurements.{name} needs one entry for each protocol.")
        return np.full(len(self), values)

    @property
    def settings(self) -> list[dict[str, float]]:
        """What each row gives of `varied`."""
        return [of_row(self.varied, row) for row in range(len(self))]

    @functools.cached_property
    def counted(self) -> np.ndarray:
        """Whether each row tests a rule. A train's first does not: its change is always 0."""
        if not len(self.trains):
            return np.ones(len(self), bool)
        return np.array([np.size(p.pre) * p.repeats > 1 for p in self.protocols])

    @functools.cached_property
    def identities(self) -> list[Hashable]:
        """For each row, a key that it shares only with rows that treat a synapse alike."""
        return list(map(_identity, self.protocols, self.settings))

    def __len__(self) -> int:
        return len(self.protocols)

    def __repr__(self) -> str:
        return f"<Measurements {self.name!r}: {len(self)} conditions>"


def _identity(protocol: Protocol, settings: Mapping[str, float]) -> Hashable:
    return identity(protocol), *sorted(settings.items())


def _distinct(labels: list[str]) -> tuple[str, ...]:
    """Number the labels that occur more than once."""
    uses, taken, result = collections.Counter(labels), set(labels), []
    counts = collections.Counter[str]()
    for label in labels:
        own = label
        while uses[label] > 1 and own in taken:
            counts[label] += 1
            own = f"#{counts[label]} {label}"
        taken.add(own)
        result.append(own)
    return tuple(result)


def read_measurements(
    path: mapping.Tables,
    *,
    columns: Mapping[str, str | int] | None = None,
    constants: Mapping[str, mapping.Value | Sequence[mapping.Value]] | None = None,
    where: Mapping[str, mapping.Choice] | None = None,
    by: str | Sequence[str] = (),
    traces: Traces | None = None,
    sem: float | None = None,
    sheet: str | Sequence[str] | None = None,
    decimal: str | None = None,
    parameters: Collection[str] = (),
) -> Measurements:
    """Read a table of plasticity experiments: one row per condition, per cell, or per response.

    docs/tables.md lists the layouts and column names. Cells with the same protocol and the same
    `condition` label are averaged, unless a column such as `drug` tells them apart. A warning
    names the columns that were not used. If a table is not understood, the error proposes a
    mapping.

    Args:
        path: A CSV, TSV, xlsx or MATLAB file, a list or pattern of them, a pandas frame, or a
            dict of columns. With several files, the column `file` holds their names.
        columns: Your column, by name or by number from 1, for each of ours: `{"lag_ms": "dt"}`.
        constants: A value for each column that is missing or has blanks: `{"n_pairs": 60}`. With
            several files, a list has one value for each.
        where: The rows to keep: a value, a list of values or a function of the cell's text, by
            column. `*` in a value stands for any text.
        by: The columns that sort rows into groups, between which parameters may differ.
        traces: The voltage traces that the column `trace` names, as `read_voltage` gives them.
        sem: The standard error to assume, as a fraction, where a row has none.
        sheet: The sheet of a workbook, or the struct of a MATLAB file. Several are read as
            several files are.
        decimal: The decimal mark, for a file that leaves it in doubt.
        parameters: Names of the model's parameters. A column of such a name gives its value in
            each row, as one called `rule.NAME` or `neuron.NAME` always does.

    Returns:
        One row for each condition, with times in ms and changes as fractions. What the arguments
        stated is noted in its `assumptions`.

    >>> cells = dict(delay=[10, -10, 10], gain=[1.3, 0.8, 1.0], drug=["none", "none", "APV"])
    >>> read_measurements(
    ...     cells,
    ...     columns=dict(lag_ms="delay", ratio="gain"),
    ...     constants=dict(freq_hz=1, n_pairs=60, sem=0.1),
    ...     where=dict(drug="none"),
    ... ).labels
    ('pair at +10 ms; ×60 at 1 Hz', 'pair at -10 ms; ×60 at 1 Hz')
    """
    require(sem is None or 0 < sem <= 2, f"sem must be a fraction above 0, such as 0.1: got {sem}.")
    columns, where = columns or {}, where or {}
    how = columns, constants or {}, where, sheet, decimal
    table, name, notes = mapping.load(path, *how, parameters=parameters)
    first = int(len(table.header) > 1 and table.labels_rows(0))
    summaries = np.isin(list(map(key, table.text(first))), _SUMMARIES)
    table.refuse(summaries, "'{}' marks a summary, not a measurement. Remove the row.", first)

    dividers = [mapping.column_of(table, x, columns) for x in ([by] if isinstance(by, str) else by)]
    cells = [[x or "(blank)" for x in table.labels(column)] for column in dividers]
    groups = [", ".join(own) for own in zip(*cells, strict=True)] or [""] * len(table)
    used = [*dividers, *(mapping.column_of(table, x, columns) for x in where)]
    used += [k for k, own in enumerate(table.header) if table.files and own == mapping.FILE]
    if holds_trains(table):
        roles = _columns(table, schema.TRAINS)
        varied, own = read_varied(table, roles, parameters)
        names = [
            ", ".join(filter(None, [group, *words(of_row(varied, row))]))
            for row, group in enumerate(groups)
        ]
        found = read_trains(table, roles, names, [*used, *own.values()], sem)
        pulses = zip(found.trains, found.protocols, strict=True)
        labels = [f"{train}, pulse {np.size(protocol.pre)}" for train, protocol in pulses]
        values = (found.protocols, found.sizes - 1, found.sem, found.n, labels)
        rows, varied = found.rows, {name: x[found.rows] for name, x in varied.items()}
        data = Measurements(*values, trains=found.trains, varied=varied)
        notes.append("Each train was divided by its first response.")
    else:
        data, rows = _conditions(table, groups, used, traces, sem, decimal, parameters)
    if data.varied:
        notes.append(f"The table gives each row's {', '.join(data.varied)}.")
    groups = [groups[row] for row in rows] if dividers else ()
    return replace(data, name=name, assumptions=tuple(notes), groups=groups)


def _columns(table: Table, meanings: schema.Schema) -> dict[str, int]:
    """Return the column of each role. Of several, one that has the role's own name is taken."""
    found = {}
    for role, columns in table.roles(meanings).items():
        exact = [column for column in columns if key(table.header[column]) == role]
        # Outcomes are merged, and further labels are found by `pooling`.
        several = role in ("", *schema.OUTCOMES, "condition", "train", "sweep", "cell", "animal")
        settled = role in ("sem", "sd", "n") and len(exact) == 1
        if len(columns) > 1 and not (several or settled):
            raise table.error(f"the {table.listed(columns)} both give {role}. Keep only one.")
        found[role] = (exact or columns)[0]
    return {role: column for role, column in found.items() if role}


def _conditions(
    table: Table,
    groups: list[str],
    used: list[int],
    traces: Traces | None,
    sem: float | None,
    decimal: str | None,
    parameters: Collection[str],
) -> tuple[Measurements, Sequence[int]]:
    """Return the conditions of long-term plasticity, and a row of the table for each.

    Args:
        groups: The group of each row, from `by`.
        used: The columns that chose or grouped the rows, and so need no warning.
    """
    found = _columns(table, schema.CONDITIONS)
    traced = traces is not None or "trace_file" in found
    varied = read_varied(table, found, parameters)
    try:
        protocols, timing = read_protocols(table, found, traced, varied)
        outcomes = read_outcomes(table, found)
    except InputError as error:
        raise InputError(f"{error}{proposal.propose(table)}") from None
    names = [""] * len(table)
    if traced:
        protocols, names = with_traces(table, found, protocols, traces, decimal)
        timing += [k for role, k in found.items() if role.startswith(("trace", "rest"))]
    protocols, varied = into_protocols(table, varied, protocols)
    settings = [of_row(varied.values, row) for row in range(len(table))]
    if "condition" in found:
        names = table.labels(found["condition"])
    names = [", ".join(filter(None, dict.fromkeys(x))) for x in zip(groups, names, strict=True)]
    labelling = map(found.get, ("condition", "cell", "sweep", "animal"))
    rest = table.unused([*used, *timing, *varied.columns.values(), *outcomes.used, *labelling])
    spikes = list(map(_identity, protocols, settings))
    sets = len(set(zip(names, spikes, strict=True)))
    names, rest = pooling.told_apart(table, found, rest, names, spikes)
    animals = pooling.animals_of(table, found)
    if pooling.rows_are_cells(table, found, outcomes, sets):
        alike = pooling.grouped(zip(names, spikes, strict=True))
        rows, dw, errors, n, cells = pooling.average(table, found, outcomes, alike, sem, animals)
        rest = rest if errors is None else pooling.warn_of_pooling(table, rest, alike)
    else:
        rows, dw, cells = range(len(table)), outcomes.dw, ()
        n = np.where(np.isnan(outcomes.n) & ("cell" in found), 1, outcomes.n)
        errors = pooling.standard_errors(table, outcomes, sem)
    rest = [k for k in rest if key(table.header[k]) not in ("pre_cell", "post_cell")]
    table.warn_of_unused(rest, ". If one is part of the protocol, see docs/tables.md.")
    uses = collections.Counter(names[row] for row in rows)
    labels = [
        name if name and uses[name] == 1 else f"{name}: " * bool(name) + describe_row(p, own)
        for name, p, own in ((names[row], protocols[row], settings[row]) for row in rows)
    ]
    animals = [animals[row] for row in rows if animals and not cells]
    protocols = [protocols[row] for row in rows]
    kept = {name: x[list(rows)] for name, x in varied.values.items()}
    data = Measurements(protocols, dw, errors, n, labels, animals=animals, cells=cells, varied=kept)
    return data, rows
