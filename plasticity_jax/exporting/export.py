"""`export`: a rule as source for another simulator."""

import math
from numbers import Real
from typing import Literal

import jax

from plasticity_jax.core.rule import Rule, check_rule
from plasticity_jax.core.signal import Scheduled
from plasticity_jax.exporting import brian2, nest
from plasticity_jax.exporting.synapse import Settings
from plasticity_jax.exporting.terms import identifier
from plasticity_jax.form import stages
from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.tracing import is_traced, require

_TARGETS = dict(brian2=("Brian2", brian2.source), nest=("NEST", nest.source))


def export(
    rule: Rule,
    to: Literal["brian2", "nest"],
    *,
    w0: float = 0.5,
    ties: str | None = None,
    axonal_delay: float | None = None,
    dendritic_delay: float | None = None,
    learn_first: bool | None = None,
    dt: float = 0.1,
) -> str:
    """Return a Python module whose function `connect` makes this rule's synapses in a simulator.

    For Brian2 the rule's hooks and filters are translated, so a rule of your own works too. For
    NEST the rule must equal one of its synapses. Any other is refused, with the reason.

    Args:
        rule: Any rule or chain, such as the `rule` of a `Fit`.
        to: `brian2` or `nest`.
        w0: The initial weight.
        ties: As in `Projection`. By default `pre_first` for Brian2, and `ignore` for NEST.
        axonal_delay: As in `Projection`, in ms.
        dendritic_delay: As in `Projection`, in ms. NEST needs at least one step.
        learn_first: As in `Projection`. By default false for Brian2, and true for NEST.
        dt: The step in ms. A rule that acts between spikes is exported for this step only.

    >>> import plasticity_jax as pj
    >>> "'p_a_plus': 0.02" in export(pj.PairSTDP(a_plus=0.02), "brian2")
    True
    """
    if to not in _TARGETS:
        raise unknown("simulator", to, _TARGETS)
    check_rule(rule)
    require(bool(rule.stages), "An empty chain has nothing to export.")
    require(
        not any(isinstance(x, Scheduled) for x in stages.reads(rule).values()),
        "A Gate with a schedule or a number of its own cannot be exported. Give it a signal, as in "
        "Gate(Signal('phase.on')), and supply that in the other simulator.",
    )
    require(stages.rewiring(rule) is None, "Rewire cannot be exported: export the other stages.")
    require(not is_traced(rule), "export needs the values of a rule, so it cannot be traced.")
    ties = ("ignore" if to == "nest" else "pre_first") if ties is None else ties
    if ties not in stages.TIES:
        raise unknown("tie convention", ties, stages.TIES)
    dt = _number("dt", dt)
    require(dt > 0, f"dt must be greater than 0, got {dt:g}.")
    settings = Settings(
        _number("w0", w0),
        ties,
        _delay("axonal_delay", axonal_delay, dt),
        _delay("dendritic_delay", dendritic_delay, dt),
        to == "nest" if learn_first is None else bool(learn_first),
        dt,
    )
    simulator, write = _TARGETS[to]
    title = " + ".join(identifier(type(stage).__name__) for stage in rule.stages)
    with jax.enable_x64(True):
        try:
            source = write(rule, settings, title)
        except InputError as error:
            reason = str(error).removesuffix(".")
            raise InputError(f"{title} cannot be exported to {simulator}: {reason}.") from error
        require(stages.bound(rule, settings.w0) == settings.w0, f"w0={w0:g} is out of bounds.")
    return source


def _number(name: str, value: object) -> float:
    value = value.item() if getattr(value, "shape", None) == () else value  # pyright: ignore
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be one finite number, got {value!r}.")
    return float(value)


def _delay(name: str, value: float | None, dt: float) -> float:
    delay = 0.0 if value is None else _number(name, value)
    require(delay >= 0, f"{name} cannot be negative.")
    whole = abs(delay / dt - round(delay / dt)) < 1e-6
    require(whole, f"{name}={delay:g} is not a whole number of steps of dt={dt:g} ms.")
    return delay
