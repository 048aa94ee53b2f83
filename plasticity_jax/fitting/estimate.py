"""The numbers of a fit and of a comparison, which the figures and the report show."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from plasticity_jax.fitting.intervals import Difference
from plasticity_jax.fitting.lanes import DELAYS, Fittable, Synapse
from plasticity_jax.fitting.leads import Forecast, Standing, standings, with_error
from plasticity_jax.fitting.planning import Plan
from plasticity_jax.fitting.rows import paths_of
from plasticity_jax.fitting.scatter import LEVEL
from plasticity_jax.fitting.scores import constant, error_of, folds_of, weights_of
from plasticity_jax.fitting.space import name_of, short_names
from plasticity_jax.io.measurements import Measurements
from plasticity_jax.plot.page import aligned, show
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.protocols.summary import describe
from plasticity_jax.support.paths import Parameter
from plasticity_jax.support.types import Number

Rows = list[list[object]]
_INTERVAL = f"{LEVEL:.0%} interval"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate:
    """The numbers of a `Fit`, which documents these fields.

    They are a class of their own so that `figures` and `report` can take them, while `Fit` calls
    those.
    """

    name: str
    rule: Fittable
    data: Measurements
    synapse: Synapse
    predicted: np.ndarray
    bounds: dict[str, tuple[float, float]]
    intervals: dict[str, tuple[float, float]]
    samples: dict[str, np.ndarray]
    band: np.ndarray | None
    held_out: np.ndarray | None
    on_bound: dict[str, str]
    undetermined: tuple[str, ...]
    start_errors: np.ndarray
    warnings: tuple[str, ...]
    settings: dict[str, int | bool]
    rules: dict[str, Fittable] = dataclasses.field(default_factory=dict)
    synapses: dict[str, Synapse] = dataclasses.field(default_factory=dict)
    shortcut_error: float | None = None
    scatter: dict[str, float] = dataclasses.field(default_factory=dict)
    differences: tuple[Difference, ...] = ()
    held_out_sd: np.ndarray | None = None

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the fitted parameters."""
        return tuple(self.bounds)

    @property
    def parameters(self) -> dict[str, Number | str | None]:
        """Every parameter and option of the rule, fitted or not; by group as `name[group]`."""
        return {name: entry.value for name, entry in self._entries().items()}

    def _entries(self) -> dict[str, Parameter]:
        entries, groups = {}, {group: self.entries_of(group) for group in self.rules}
        for name, entry in self.entries_of(None).items():
            own = {f"{name}[{group}]": x[name] for group, x in groups.items()}
            entries |= own if own.keys() & self.bounds.keys() else {name: entry}
        return entries

    def model_of(self, group: str | None) -> tuple[Fittable, Synapse]:
        """Return the fitted rule and synapse: those of a group, or else the first."""
        if group is None:
            return self.rule, self.synapse
        return self.rules[group], self.synapses[group]

    def entries_of(self, group: str | None) -> dict[str, Parameter]:
        """Return the rule's parameters and the fitted delays by name."""
        rule, synapse = self.model_of(group)
        fitted, entries = {name.partition("[")[0] for name in self.free}, synapse.entries(rule)
        names = short_names(rule)
        fitted -= set(names.values())
        names |= {path: name for path in DELAYS if (name := name_of(rule, path)) in fitted}
        return {name: entries[path] for path, name in names.items()}

    @property
    def residuals(self) -> np.ndarray:
        """(data - model) / s.e.m. for each condition."""
        return (self.data.dw - self.predicted) * weights_of(self.data)

    @property
    def error(self) -> float:
        """E, the mean of the squared residuals. It is about 1 or less if only noise is left."""
        return error_of(self.data, self.predicted)

    @property
    def loo_error(self) -> float | None:
        """The leave-one-condition-out error: E of the `held_out` predictions."""
        return None if self.held_out is None else error_of(self.data, self.held_out)

    @property
    def null_error(self) -> float:
        """E of the best constant: what a rule must beat to explain anything."""
        return error_of(self.data, constant(self.data))

    @property
    def null_loo_error(self) -> float | None:
        """The leave-one-out E of the best constant."""
        return error_of(self.data, constant(self.data, True)) if folds_of(self.data).max() else None

    @property
    def forecast(self) -> Forecast | None:
        """The predictions that were made without their rows: all, if nothing was fitted."""
        if not self.free:
            return Forecast(self.data, self.predicted)
        if self.held_out is None or self.held_out_sd is None:
            return None
        return Forecast(self.data, self.held_out, self.held_out_sd)

    def table(self) -> Rows:
        """Return a header, and a row for each parameter: its value, unit, interval and notes."""
        rows: Rows = [["Parameter", "Value", "Unit", _INTERVAL, "Note"]]
        paths = paths_of(self.rule, self.synapse, self.data.varied).values()
        stated = {name_of(self.rule, path) for path in paths}
        for name, entry in self._entries().items():
            if name.rpartition(".")[2] == "name":  # A signal's name is no parameter.
                continue
            notes = [] if name in self.bounds else ["fixed"]
            if name.partition("[")[0] in stated:
                notes.append("but for the rows that give it")
            if name in self.on_bound:
                notes.append(f"on its {self.on_bound[name]} bound")
            if name in self.undetermined:
                notes.append("undetermined")
            interval = _span(self.intervals.get(name, ()))
            rows.append([name, entry.value, entry.unit, interval, ", ".join(notes)])
        return rows

    def difference_table(self) -> Rows:
        """Return a header, and a row for each difference between two groups."""
        rows: Rows = [["Parameter", "Groups", "Difference", _INTERVAL, "p", "Holm's p"]]
        for x in self.differences:
            chances = ("< 0.0001" if p < 1e-4 else f"{p:.2g}" for p in (x.p, x.p_adjusted))
            rows.append([x.parameter, " − ".join(x.groups), x.value, _span(x.interval), *chances])
        return rows

    @property
    def scatter_text(self) -> str:
        """The `scatter` in a sentence, or nothing if none was found."""
        parts = [f"{x:.2g} between {level}s" for level, x in self.scatter.items()]
        shown = max(self.scatter.values(), default=0) > 1e-6
        beyond = "" if self.data.sem is None or self.data.cells else " beyond the s.e.m."
        return f"Scatter{beyond} (s.d.): {', '.join(parts)}." * shown

    def __repr__(self) -> str:
        scores = f"E = {show(self.error)} (constant: {show(self.null_error)})"
        if self.loo_error is not None:
            scores += f", leave-one-out E = {show(self.loo_error)}"
            scores += f" (constant: {show(self.null_loo_error)})"
        rows = "responses after a first" if self.data.trains else "conditions"
        heading = f"{self.name} on {self.data.name} ({self.data.counted.sum()} {rows}): {scores}"
        differences = aligned(self.difference_table()) if self.differences else ""
        parts = (heading, aligned(self.table()), differences, self.scatter_text)
        return "\n\n".join(filter(None, parts))


def _span(ends: Sequence[float]) -> str:
    return " to ".join(show(float(f"{end:.3g}")) for end in ends)


@dataclasses.dataclass(frozen=True)
class Disagreement:
    """An untested protocol, with each rule's predicted change and its bootstrap s.d.

    `score` is the largest difference between two rules, over its standard error: that of both
    predictions and of a typical measurement in the data. `plan` says how many cells would tell
    those two apart, or is None if the data do not show how cells scatter.
    """

    protocol: Protocol
    predicted: dict[str, float]
    spread: dict[str, float]
    score: float
    plan: Plan | None = None

    @property
    def label(self) -> str:
        """The protocol in a few words."""
        return describe(self.protocol)


def judged(fits: Sequence[Estimate]) -> dict[str, Standing]:
    """Return the standing of each fit by name, or nothing if one has no leave-one-out error."""
    forecasts = {one.name: one.forecast for one in fits}
    complete = None not in forecasts.values() and fits[0].null_loo_error is not None
    return standings(forecasts, len(fits)) if complete else {}


def ranking(fits: Sequence[Estimate]) -> Rows:
    """Return a header, and a row for each rule, and one for the best constant."""
    header: list[object] = ["Rule", "Free parameters", "E", "Leave-one-out E"]
    rows: Rows = [[f.name, len(f.free), f.error, f.loo_error] for f in fits]
    last: list[object] = ["A constant", 1, fits[0].null_error, fits[0].null_loo_error]
    if found := judged(fits):
        header, last = [*header, "Lead over the constant", "Behind the lowest"], [*last, "", ""]
        for row, x in zip(rows, found.values(), strict=True):
            behind = with_error(x.behind_best, x.behind_best_se) if x.behind_best_se else ""
            row += [with_error(x.lead, x.lead_se), behind]
    return [header, *rows, last]
