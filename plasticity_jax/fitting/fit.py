"""`fit`: the parameters with which a rule best explains measured plasticity."""

import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from plasticity_jax.core.neuron import Neuron
from plasticity_jax.data.datasets import DATASETS, dataset
from plasticity_jax.fitting import checks, doubts, intervals, rows, withholding
from plasticity_jax.fitting.lanes import DELAYS, Fittable, Synapse
from plasticity_jax.fitting.method import Method, Work
from plasticity_jax.fitting.model import stepped
from plasticity_jax.fitting.result import Fit
from plasticity_jax.fitting.scores import chi_square, folds_of, weights_of
from plasticity_jax.fitting.search import Points
from plasticity_jax.fitting.space import (
    Bounds,
    Columns,
    Space,
    free_path,
    free_paths,
    name_of,
    with_starts,
)
from plasticity_jax.fitting.ties import refuse_open_ties
from plasticity_jax.io.mapping import Tables, is_frame
from plasticity_jax.io.measurements import Measurements, read_measurements
from plasticity_jax.support import precision
from plasticity_jax.support.errors import InputError, suggest, warn
from plasticity_jax.support.paths import replace
from plasticity_jax.support.progress import carrying, progress_bar
from plasticity_jax.support.types import Number

if TYPE_CHECKING:
    from optax import GradientTransformation

_QUIET_SECONDS = 5.0
T = TypeVar("T")


def fit(
    rule: Fittable,
    data: "Measurements | Tables",
    *,
    free: Sequence[str] | None = None,
    fixed: Mapping[str, Number | str] | Sequence[str] = (),
    bounds: Bounds | None = None,
    starts: int = 16,
    optimizer: "GradientTransformation | None" = None,
    steps: int = 30,
    polish: bool = True,
    bootstrap: int = 200,
    leave_one_out: bool = True,
    seed: int = 0,
    w0: float | None = None,
    ties: str | None = None,
    axonal_delay: float | None = None,
    dendritic_delay: float | None = None,
    dt: float = 0.1,
    name: str | None = None,
    neuron: Neuron | None = None,
    site: str | None = None,
    separate: Sequence[str] | None = None,
    shared: Sequence[str] | None = None,
    tolerance: float | None = None,
    thorough: bool = True,
    progress: bool = True,
) -> Fit:
    """Fit a rule to measurements by minimising E, the mean of ((data - model) / s.e.m.)^2.

    The model's fractional change is `induce(rule, protocol, w0) / w0`. With the default `w0` of 1,
    an additive rule's amplitudes are fractions of the initial weight, as papers give them. All of
    it is computed in float64. The intervals allow for the s.e.m., and for any further scatter
    between cells, animals and conditions that the data show.

    Args:
        rule: Any rule or, for trains of responses, short-term dynamics such as `TsodyksMarkram`.
            Its values are the first start, and hold for whatever is not free.
        data: The name of a bundled data set, `Measurements`, or what `read_measurements` takes.
        free: The parameters to fit; with `[]` the rule is only scored. By default, those in the
            rule's `fit_ranges`, or else all its numbers but `w_min`, `w_max` and `w_ref`.
            `axonal_delay` and `dendritic_delay` are fitted if they are named here or in `bounds`.
        fixed: Parameters to hold: their names, or a dict of their values.
        bounds: `(low, high)` by name; None leaves a side as it is. The defaults are the rule's
            `fit_ranges`. Bounds beyond what the rule allows are refused.
        starts: How many starting points to try. They run as a batch.
        optimizer: Any optax optimiser; by default `optax.adam(0.1)`. It works on rescaled
            parameters, for which a step of 1 is roughly a factor of e.
        steps: The number of its steps.
        polish: Finish with Gauss-Newton steps, which converge where gradient steps are slow.
        bootstrap: The number of refits behind the intervals; 0 for none.
        leave_one_out: Predict each condition from a fit to the others.
        seed: For the starts and the bootstrap.
        w0: The initial weight: by default 1, or the rule's `fit_w0` if it has one. It, the delays,
            `dt`, `neuron` and `site` are passed to `induce`. A row's own value comes before these.
        ties: The order of simultaneous spikes: `pre_first`, `post_first` or `ignore`. It must be
            given if the result depends on it.
        axonal_delay: The time from a pre spike to the synapse, in ms. If it is free, its start.
        dendritic_delay: The same from a post spike.
        dt: The step, in ms, for a rule that runs on the clock.
        name: What reports call the rule.
        separate: Where the data have groups, the parameters that differ between them. By default
            all free ones do.
        shared: The parameters that are the same for all groups. Give this or `separate`.
        tolerance: For a rule that runs on the clock, the search skips silent stretches and some
            repeats. This is how far its predictions may differ from those of a plain run, which
            skips nothing. The default is a tenth of the smallest s.e.m.
        thorough: Check those shortcuts along each parameter and at many random points. If not,
            at four points in all, which is faster for long protocols, but may fit worse.
        progress: Show how far a fit has got, once it has taken 5 s.

    Returns:
        A `Fit`, with the fitted `rule`, its `error`, and the `intervals` of its parameters.

    Raises:
        KeyboardInterrupt: After Ctrl-C. On it, and on any error once the search has begun, `fit` is
            a `Fit` of the best values so far and the stages that were finished, or None.

    >>> import plasticity_jax as pj
    >>> published = pj.TripletSTDP.preset("visual_full")
    >>> round(fit(published, "sjostrom2001_pairs", free=[]).error, 4)
    0.3416
    """
    data, bounds = as_measurements(data, rows.names_of(rule, neuron)), bounds or {}
    checks.check_kind(rule, data)
    counts = dict(starts=starts, steps=steps, bootstrap=bootstrap, seed=seed)
    checks.check_settings(counts, optimizer)
    free, separate, shared = ([x] if isinstance(x, str) else x for x in (free, separate, shared))
    fixed = [fixed] if isinstance(fixed, str) else fixed

    # What is fitted, on what synapse, and within what bounds.
    rule = with_starts(replace(rule, fixed) if isinstance(fixed, Mapping) else rule, free, [*fixed])
    paths, groups = free_paths(rule, free, list(fixed), bounds), data.groups or [""] * len(data)
    parts = getattr(rule, "stages", [rule])
    if w0 is None:
        each = data.varied.get("w0", [np.nan])  # If all rows give one, others get the median.
        w0 = float(getattr(parts[0], "fit_w0", 1.0) if np.isnan(each).any() else np.median(each))
    order = "pre_first" if ties is None else ties  # Until it turns out to matter.
    synapse = Synapse(w0, order, axonal_delay, dendritic_delay, dt, neuron, site)
    synapse = rows.suited(rule, synapse, data)
    paths = _fitted_paths(rule, paths, [*(free or ()), *bounds], data, synapse)
    columns = Columns.of(rule, paths, groups, separate, shared)
    space = Space.of(rule, columns.paths, bounds, synapse)
    if tolerance is None:
        tolerance = 0.005 if data.sem is None else float(data.sem[data.counted].min() / 10)
    elif not tolerance > 0:
        raise InputError(f"tolerance must be greater than 0, got {tolerance!r}.")
    checks.check_protocols(data.protocols)
    screened, free_count = bool(space.stated.all()), len(space.paths)
    checks.check_search(len(data), free_count, int(starts), screened, int(bootstrap), leave_one_out)
    name = name or " + ".join(type(stage).__name__ for stage in parts)
    notes = [*doubts.of_voltage(rule, data), *doubts.of_settings(rule, data, synapse)]
    if bootstrap and data.sem is None and free_count >= data.counted.sum():
        notes.append("There are no intervals: without an s.e.m., no row is left to show the noise.")
        bootstrap = counts["bootstrap"] = 0
    rng = np.random.default_rng(seed)
    settings = {key: int(count) for key, count in counts.items()} | dict(polish=polish)
    settings |= dict(ties_chosen=ties is not None)

    def result(*unfinished: str) -> Fit:
        return _result(name, rule, synapse, columns, work, [*unfinished, *notes], settings)

    def so_far() -> Fit | None:  # What an error or a Ctrl-C carries.
        note = f"The fit was stopped at the stage: {work.stage}."
        if work.plain is None:
            note += " These values are the best so far, and their predictions are not checked."
        with precision.using_precision("float64"):
            return None if work.minima is None else result(note)

    bar = progress_bar(name, None, 0, progress, after=_QUIET_SECONDS, every=_QUIET_SECONDS)
    with bar as advance, carrying(fit=so_far), precision.using_precision("float64"):
        work = Work(data, space, advance)
        checks.check_synapse(rule, data, synapse)
        longest = space.high[np.isin(space.paths, DELAYS)].max(initial=0.0)
        conditions = data.protocols, data.settings
        model = rows.RowModel(rule, paths, *conditions, synapse, columns.index, longest)

        # The best point.
        spaces = [x for x in (space, space.mirrored(rule, bounds)) if x is not None]
        method = Method(work, model, spaces, starts, rng, optimizer, steps, polish)
        search, minima, pool = method.run(tolerance, thorough)
        best = search.space.legal(minima.x[0])
        if ties is None:
            _check_ties(model, best, data, work)
        if model.random.any():
            settings["draws"] = model.draws
            notes += doubts.of_draws(model, best, data)

        # How far the best point can be trusted.
        linear = work.linear = work.linearised()
        origins, plausible = minima, minima.x[:0]
        if space.rugged.any():
            work.enter("scanning the delays")
            scanned, plausible = linear.other_delays(search)
            origins, work.plausible = Points.joined([minima, scanned]), plausible
        if bootstrap and space.paths:
            work.enter("bootstrap")
            noise = linear.scatter.draw(data, bootstrap, rng)
            work.refits = intervals.Refits.of(linear, search, origins, noise, plausible)
        if leave_one_out and space.paths and folds_of(data).max() > 0:
            work.enter("leave-one-out")
            left, rivalry = withholding.leave_one_out(search, minima, pool, data)
            values, shortened = search.space.values(left.x), model.runs.shortened
            work.held_out_sd = np.hypot(linear.withheld_errors(left), rivalry)
            work.held_out = model.plain_each(values) if shortened else left.predicted.diagonal()
        work.stage = "summing up"
        found = result()
        for doubt in found.warnings:
            warn(f"{name}: {doubt}")
    return found


def _fitted_paths(
    rule: Fittable, paths: list[str], asked: Iterable[str], data: Measurements, synapse: Synapse
) -> list[str]:
    """Leave out what every row states, and the rule's own delays on the clock, unless `asked`."""
    named = {free_path(rule, name) for name in asked}
    given = rows.paths_of(rule, synapse, data.varied)
    stated = {path for name, path in given.items() if not np.isnan(data.varied[name]).any()}
    for path in stated & named:
        raise InputError(f"{name_of(rule, path)} cannot be fitted, since every row gives it.")
    held = stated | set(stepped(rule, synapse, paths)) - named
    return [path for path in paths if path not in held]


def _check_ties(model: rows.RowModel, best: np.ndarray, data: Measurements, work: Work) -> None:
    """Refuse a fit that hangs on the order of simultaneous spikes, trying one run of each row.

    The `work` is blank meanwhile, so that the error does not carry the result that it refuses.
    """
    runs, minima, work.minima = model.runs, work.minima, None
    firsts = np.intersect1d(runs.distinct, np.unique(model.row_of, return_index=True)[1]).tolist()
    labels = [data.labels[row] for row in model.row_of.tolist()]
    refuse_open_ties(((labels[k], model.protocols[k], *runs.at(best, k)) for k in firsts), data)
    work.minima = minima


def _result(
    name: str,
    rule: Fittable,
    synapse: Synapse,
    columns: Columns,
    work: Work,
    notes: list[str],
    settings: dict[str, int | bool],
) -> Fit:
    """Make a `Fit` of the stages that are done."""
    data, space, minima, refits = work.data, work.space, work.minima, work.refits
    assert minima is not None
    best, names = minima.take(0), columns.names

    def named(values: Iterable[T]) -> dict[str, T]:
        return dict(zip(names, values, strict=True))

    linear = work.linear or work.linearised()
    ends = linear.intervals() if refits is None else refits.intervals()
    if refits is None and work.plausible is not None:
        scanned = space.legal(np.array([work.plausible.min(0), work.plausible.max(0)])).T
        ends = np.where(space.rugged[:, None], scanned, ends)
    on_bound = {k: side for k, side in named(space.sides(best.x[0])).items() if side}
    undetermined = tuple(k for k, loose in named(space.undetermined(ends)).items() if loose)
    errors = chi_square(minima.predicted, data.dw, weights_of(data)) / data.counted.sum()
    by_row, groups = space.legal(best.x[0])[columns.index].tolist(), data.groups or [""] * len(data)
    models = {
        group: synapse.changed(rule, dict(zip(columns.free, by_row[row], strict=True)))
        for group, row in {group: row for row, group in enumerate(groups)}.items()
    }
    found = doubts.of_result(on_bound, undetermined, errors, len(names), data, linear.scatter)
    return Fit(
        name=name,
        rule=models[groups[0]][0],
        rules={group: own for group, (own, _) in models.items() if data.groups},
        data=data,
        synapse=models[groups[0]][1],
        synapses={group: own for group, (_, own) in models.items() if data.groups},
        predicted=best.predicted[0] if work.plain is None else work.plain,
        bounds=named(zip(space.low.tolist(), space.high.tolist(), strict=True)),
        intervals={} if refits is None else named(map(tuple, ends.tolist())),
        samples={} if refits is None else named(space.legal(refits.points.x).T),
        band=None if refits is None else refits.band(),
        differences=() if refits is None else refits.differences(columns),
        scatter=linear.scatter.by_level(),
        held_out=work.held_out,
        held_out_sd=work.held_out_sd,
        on_bound=on_bound,
        undetermined=undetermined,
        start_errors=errors,
        shortcut_error=work.miss,
        warnings=(*notes, *found),
        settings=settings,
    )


def as_measurements(
    data: "Measurements | Tables", parameters: Collection[str] = (), **options: Any
) -> Measurements:
    """Take a bundled data set's name, `Measurements` or tables. A file wins over a name.

    The options are those of `read_measurements`. A column that is named as one of the model's
    `parameters` gives each row its own value of that.
    """
    if isinstance(data, Measurements):
        return data
    if isinstance(data, str | os.PathLike):
        path = Path(data).expanduser()
        if str(data) in DATASETS and not path.is_file():
            if any(x for name, x in options.items() if name not in ("where", "by")):
                raise InputError(f"{data} is bundled, so only rows and groups can be chosen of it.")
            return dataset(str(data), where=options.get("where"), by=options.get("by", ()))
        if not (path.suffix or path.exists() or "*" in path.name):
            raise InputError(
                f"There is no file or data set {str(data)!r}. {suggest(data, DATASETS)}"
            )
    elif not (is_frame(data) or isinstance(data, list | tuple)):
        raise InputError(f"Expected a data set's name, a path or Measurements, got {data!r}.")
    return read_measurements(data, parameters=parameters, **options)
