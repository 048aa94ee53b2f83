"""Stages that wrap any rule: three-factor learning, and a gate that switches learning."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.module import param
from plasticity_jax.core.rule import Rule, Signals, Variable
from plasticity_jax.core.signal import Filter, Scheduled, Signal, Source
from plasticity_jax.support.arrays import as_pytree
from plasticity_jax.support.tracing import require
from plasticity_jax.support.types import Array, Number, PyTree


class Modulate(Rule):
    """The changes of earlier stages form an eligibility trace, which a modulator turns into dw.

        c' = -c / tau + (the changes that earlier stages propose)
        w' = gain * c * (modulator - baseline)

    Reward-modulated STDP is `chain(PairSTDP(), Modulate(), Clip())`. The trace c is the stage's
    variable `eligibility`. Each step is exact for a modulator that holds its value over the step.
    Rules with different modulators are added: `chain(a, Modulate(x)) + chain(b, Modulate(y))`.

    Args:
        modulator: Any signal or filter: by default the `rate` of a population called `reward`.
            For dopamine released by spikes, use `Trace(Signal("reward.spike"), 200.0)`.
        tau: The time constant of the eligibility trace, in ms.
        gain: The learning rate, per ms and per unit of the modulator.
        baseline: The level of the modulator at which nothing is learnt.

    >>> import plasticity_jax as pj
    >>> rule = pj.chain(pj.PairSTDP(), Modulate())
    >>> float(pj.induce(rule, pj.Protocol([0.0], [10.0], signals={"reward.rate": 0.0})))
    0.0
    """

    modulator: Source = Signal("reward.rate")
    tau: Number = param(1000.0, "ms", above=0)
    gain: Number = param(1.0, "1/ms")
    baseline: Number = param(0.0)

    reference: ClassVar[str] = "Izhikevich (2007), Cereb Cortex 17:2443"

    def reads(self) -> dict[str, Source]:
        return dict(modulator=self.modulator)

    def keeps(self) -> dict[str, Variable]:
        return dict(eligibility=Variable(self.tau))

    def init(self, w: Array) -> Array:
        return jnp.zeros_like(w)

    def absorb(self, state: Array, dw: Array) -> Array:
        return state + dw

    def continuous(self, w: Array, s: Signals) -> Number:
        return self.gain * (s.modulator - self.baseline) * s.eligibility


def _as_factor(x: PyTree) -> PyTree:
    return float(x) if isinstance(x, int | np.number | np.bool_) else as_pytree(x)


class Gate(Rule):
    """Multiply the weight changes of earlier stages by a factor: 0 is off, and 1 is on.

    It scales every change of the weight. A stage that acts once a period, such as a periodic
    `Normalise` or the pruning and growth of `Rewire`, is scaled by the gate's mean over that
    period. Blocked changes are discarded, not postponed.

    Traces, thresholds and the other state of the stages keep evolving. So a closed gate after
    `Modulate` freezes the weight while eligibility builds up. A closed gate before `Modulate`
    blocks new eligibility, and the existing eligibility can still change the weight.

    Under a gate that is open for 80 ms of each 100, `Rewire` prunes at 0.8 of its rates, and
    `Normalise` goes 0.8 of the way in each period. That mean can be recorded as
    `"plastic.mean_gate"`. The open part of a period takes effect when the period ends, even if the
    gate has shut by then. To hold weights still from a given time, shut the gate at the end of a
    period.

    Args:
        by: A `Schedule` or another function of the time in ms, which gives one value or one for
            each target; any signal or filter; or one number.

    >>> import plasticity_jax as pj
    >>> rule = pj.chain(pj.PairSTDP(), Gate(pj.Schedule([0.0, 500.0], [1.0, 0.0])))
    >>> [round(float(pj.induce(rule, pj.Protocol([t], [t + 10]))), 5) for t in (100.0, 600.0)]
    [0.00607, 0.0]
    """

    by: Source | Number | Callable[[Array], Number] = eqx.field(default=1.0, converter=_as_factor)

    def __check_init__(self) -> None:
        if not callable(self.by) and not isinstance(self.by, Signal | Filter):
            number = isinstance(self.by, float) or getattr(self.by, "shape", None) == ()
            kinds = "a Schedule, a function of time, a signal or one number"
            require(number, f"Gate.by must be {kinds}, got {self.by!r}.")
            require(abs(self.by) < np.inf, "Gate.by must be finite.")

    def reads(self) -> dict[str, Source]:
        by = self.by
        return dict(gate=by if isinstance(by, Signal | Filter) else Scheduled("schedule", by))

    def reshape(self, dw: Array, w: Array, s: Signals) -> Number:
        return dw * s.gate
