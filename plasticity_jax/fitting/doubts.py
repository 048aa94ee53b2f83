"""What `fit` warns of. Each function yields the texts, which the result keeps as `warnings`."""

import collections
from collections.abc import Iterator, Sequence

import numpy as np

from plasticity_jax.core.rule import Rule
from plasticity_jax.core.signal import Filter
from plasticity_jax.fitting import rows
from plasticity_jax.fitting.lanes import Fittable, Synapse
from plasticity_jax.fitting.scatter import Scatter
from plasticity_jax.fitting.scores import constant, error_of, unnoticed
from plasticity_jax.io.measurements import Measurements
from plasticity_jax.neurons.waveforms import Samples
from plasticity_jax.protocols.baseline import check_millivolts, looks_subtracted
from plasticity_jax.protocols.clocked import names_read
from plasticity_jax.protocols.irregular import Randomness


def of_voltage(rule: Fittable, data: Measurements) -> Iterator[str]:
    """Yield a warning for each mismatch between the voltage traces and what the rule expects."""
    signals = (x for p in data.protocols for name, x in p.signals.items() if name.endswith(".v"))
    traces = [np.asarray(x.values) for x in signals if isinstance(x, Samples)]
    if isinstance(rule, Filter) or not traces:
        return
    for trace in traces:
        check_millivolts("A trace", trace)
    if not any(name.endswith(".v") for name in names_read(rule)):
        yield "The rule does not read the voltage, so the traces have no effect on it."
    elif any(map(looks_subtracted, traces)):
        yield (
            "A trace starts at about 0 mV, as if its baseline was subtracted, but the rule's "
            "thresholds are membrane potentials. Give voltage_trace baseline='subtracted'."
        )
    else:
        starts = np.array([x[0] for x in traces])
        # `Clopath` uses its resting potential only if its homeostasis is on.
        users = [x for x in rule.stages if getattr(x, "u_ref_squared", 0) is not None]
        for rest in (float(x.v_rest) for x in users if hasattr(x, "v_rest")):  # pyright: ignore
            if abs(np.median(starts) - rest) > 2:
                yield (
                    f"The traces start near {np.median(starts):.1f} mV, but the rule takes "
                    f"{rest:g} mV for rest. Set v_rest, or align them with trace_baseline=first."
                )


def of_settings(rule: Fittable, data: Measurements, synapse: Synapse) -> Iterator[str]:
    """Yield a warning for each thing that the rows vary and the model does not have."""
    for name in (x for x in data.varied if x not in Randomness._fields):
        try:
            rows.path_of(rule, synapse, name)
        except rows.Absent as error:
            yield f"The rows' {name} has no effect on the predictions. {error}"
    held = {k for p in data.protocols for k, x in p.signals.items() if not callable(x)}
    read = {x.replace("site.", "post.") for x in names_read(rule)} if isinstance(rule, Rule) else ()
    for name in sorted(x for x in held if x.replace("site.", "post.") not in read):
        yield f"The rule does not read {name}, so the value at which it is held has no effect."


def of_draws(model: rows.RowModel, values: np.ndarray, data: Measurements) -> Iterator[str]:
    """Yield a warning if the most draws of random spikes still leave a prediction noisy."""
    chance = model.chance(values)
    if (excess := chance / unnoticed(data)).max() > 1:
        row = int(excess.argmax())
        yield (
            f"The prediction for '{data.labels[row]}' is a mean over {model.draws} "
            f"random trains, and may still be off by {chance[row]:.2g}."
        )


def of_result(
    on_bound: dict[str, str],
    undetermined: Sequence[str],
    errors: np.ndarray,
    free: int,
    data: Measurements,
    scatter: Scatter,
) -> Iterator[str]:
    """Yield the warnings about a finished fit.

    `errors` has the final E of each start, lowest first, and `free` counts the fitted numbers.
    """
    if on_bound:
        listed = ", ".join(f"{name} ({side})" for name, side in on_bound.items())
        yield f"On a bound: {listed}. The limit sets such a value, not the data."
    if undetermined:
        yield (
            f"The data do not determine {', '.join(undetermined)}: very different values fit "
            "about as well. Fix some parameters, or add conditions."
        )
    if free >= (count := data.counted.sum()):
        yield f"With {free} free parameters for {count} conditions, a low error means little."
    elif scatter.misfit is not None and scatter.misfit < 0.01:
        unsure = data.sem is not None and np.isnan(data.n).all()
        yield (
            "The rule misses the data by more than their noise explains: by an s.d. of "
            f"{scatter.by_level()['condition']:.2g} (p = {max(scatter.misfit, 1e-99):.1g})."
            + " The intervals allow for that." * bool(free)
            + " If the rows are single cells, that is just their scatter: set n to 1." * int(unsure)
        )
    groups = data.groups or [""] * len(data)
    members = [(x[0], x[2]) for x in data.cells] or list(enumerate(data.animals))
    counts = collections.Counter(group for group, _ in {(groups[k], x) for k, x in members})
    if free and (few := [group or "the data" for group, count in counts.items() if count < 3]):
        yield (
            f"There are fewer than three animals in {', '.join(sorted(few))}. That is too few to "
            "show how animals differ, so the intervals may not hold for others."
        )
    if free and errors[0] >= error_of(data, constant(data)):
        yield "The rule explains the data no better than a constant does."
    if data.sem is None:
        yield (
            "The rows have no s.e.m. They are weighted equally, the error is the mean squared "
            "residual, and any intervals come from the scatter about the fit."
        )
    if free and len(errors) > 1 and errors[1] > errors[0] * 1.05 + 1e-4:
        yield f"Only one of {len(errors)} starts reached this error. More may find a lower one."
