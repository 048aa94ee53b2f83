"""The paper's leaky integrate-and-fire neuron, which is driven by current."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax import Array, Neuron, NeuronState, Number, Tick, option, param, require


class BugmannLIF(Neuron):
    """Bugmann's integrate-and-fire neuron, with partial reset and, if asked, sustained firing.

        v' = -v / tau_m + input

    v is measured from rest, and the input at the site `soma` is in mV/ms. The leak is exact and
    the input is held over a step. A spike resets v to `beta * v_threshold`; a `beta` near 1 makes
    firing irregular. v goes on integrating while the neuron is refractory.

    With a `sustained_rate`, the first spike latches the neuron: it then also fires at random, at
    that mean rate, dead time included. The latch can be set from outside at the time `start`,
    which makes the neuron a Poisson source with dead time. Every parameter may be one per neuron.
    `surrogate` is as in `ConductanceLIF`; keep it below the depth of the reset. It gives the latch
    and `onset` no gradient.

    Signals: `spike`, `v`, `soma.v`, `fired` (it has spiked), and `onset` (the time of its first
    spike in ms, or -1). The defaults are those of Bugmann (2011), without the sustained 100 Hz.

    >>> import plasticity_jax as pj
    >>> source = BugmannLIF(100, sustained_rate=100.0, start=0.0)
    >>> run = pj.simulate(pj.Network(dict(source=source), dt=1.0), 1000.0, record="source.spike")
    >>> round(float(run.records["source.spike"].sum()) / 100, -1)
    100.0
    """

    tau_m: Number = param(50.0, "ms", above=0)
    v_threshold: Number = param(15.0, "mV", above=0)
    beta: Number = param(0.91, at_least=0, at_most=1)
    refractory: Number = param(2.0, "ms", at_least=0)
    sustained_rate: Number = param(None, "Hz", at_least=0)
    start: Number = param(np.inf, "ms", at_least=0)
    _: dataclasses.KW_ONLY
    surrogate: float | None = option(None, "mV", at_least=0)

    sites: ClassVar[tuple[str, ...]] = ("soma",)

    def __check_init__(self) -> None:
        for name in ("tau_m", "v_threshold", "beta", "refractory", "sustained_rate", "start"):
            shape = np.shape(getattr(self, name))
            require(
                shape in ((), (1,), (self.n,)),
                f"BugmannLIF.{name} needs one number, or one for each of {self.n} neurons: {shape}",
            )
        if self.sustained_rate is None:
            require(self.start == np.inf, "BugmannLIF.start, the latch, needs a sustained_rate.")
        else:
            require(
                self.sustained_rate * self.refractory <= 1e3,
                "BugmannLIF.sustained_rate cannot exceed one spike in each refractory period.",
            )

    def init(self, tick: Tick) -> NeuronState:
        if self.sustained_rate is not None:
            require(
                self.sustained_rate * tick.dt <= 1e3,
                f"BugmannLIF.sustained_rate cannot exceed one spike a step, {1e3 / tick.dt:g} Hz.",
            )
        zeros = np.zeros(self.n)
        return dict(
            v=zeros, spike=zeros.astype(bool), onset=zeros - 1, _free_at=zeros.astype(np.int32)
        )

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        v = state["v"] * jnp.exp(-tick.dt / self.tau_m) + tick.dt * inputs["soma"]
        fired, dead_steps = state["onset"] >= 0, jnp.maximum(tick.steps(self.refractory), 1)
        triggered = v >= self.v_threshold
        if self.sustained_rate is not None:
            # An interval is dead_steps - 1 silent steps and then a geometric wait of mean
            # 1 / p_spike. p_spike is chosen so that the mean interval is 1 / rate steps.
            rate = self.sustained_rate * tick.dt / 1e3
            p_spike = rate / jnp.maximum(1 - rate * (dead_steps - 1), rate)
            latched = fired | (tick.time >= self.start - tick.dt / 2)
            draws = jax.random.uniform(tick.key, (self.n,), np.float32)
            triggered |= latched & (draws < p_spike)
        free = tick.step >= state["_free_at"]
        due = triggered & free
        spike = tick.fires(v, self.v_threshold, self.surrogate, when=due, free=free)
        return dict(
            v=jnp.where(spike, self.beta * self.v_threshold, v),
            spike=spike,
            onset=jnp.where(due & ~fired, tick.time, state["onset"]),
            _free_at=jnp.where(spike, tick.step + dead_steps, state["_free_at"]),
        )

    def signals(self, state: NeuronState) -> dict[str, Array]:
        return super().signals(state) | {"soma.v": state["v"], "fired": state["onset"] >= 0}
