"""The neurons that are the source and the target of a synapse under a protocol.

`Driven` wraps a cell, and adds two entries to its state: `_given` counts the spikes that have been
delivered, and so points at the next, and `_rate` is the estimate of their rate.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.module import option
from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.neurons.waveforms import Clamp
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.spikes import ZERO, get
from plasticity_jax.support.times import NEVER
from plasticity_jax.support.types import Array, Number

RATE_WINDOW = 100.0  # ms
_KICK = 100.0  # mV; above the threshold of any integrate-and-fire neuron.


class Driven(Neuron):
    """A `cell` that spikes in given `steps`: a `Clamp` of prescribed signals, or a real neuron.

    The steps are sorted, and end with one that the clock never reaches.
    A real neuron is made to spike through its site `force` or, lacking one, by a jump of its `v`.
    With `estimate_rate`, the spikes are also offered as a `rate` in Hz, through an exponential
    window. `repeats` is the most spikes that one step can hold, if that is more than one.
    """

    steps: Number = NEVER
    cell: Neuron = Clamp()
    estimate_rate: bool = option(False)
    repeats: int = option(0)

    _prescribed = True

    @property
    def sites(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Those of the cell."""
        return self.cell.sites

    @property
    def accumulates(self) -> dict[str, str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Those of the cell."""
        return self.cell.accumulates

    @property
    def conductances(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Those of the cell."""
        return self.cell.conductances

    def most_spikes(self) -> int | None:
        return max(self.repeats, 1)

    def init(self, tick: Tick) -> NeuronState:
        state = self.cell.init(tick)
        if isinstance(self.cell, Clamp):
            state["spike"] = np.zeros(1)
        elif "force" not in self.sites and "v" not in state:
            raise InputError(
                f"A protocol cannot make {type(self.cell).__name__} spike: it needs a site called "
                "'force', or a state entry 'v' in mV."
            )
        return state | dict(_given=ZERO, _rate=np.zeros(1))

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        before = state["_given"]
        given = lax.while_loop(lambda k: get(self.steps, k) <= tick.step, lambda k: k + 1, before)
        new = self.with_spikes(state, inputs, tick, jnp.full(1, given - before, float))
        return new | dict(_given=given)

    def with_spikes(
        self, state: NeuronState, inputs: dict[str, Array], tick: Tick, count: Array
    ) -> NeuronState:
        """Take a step in which the cell is made to spike `count` times."""
        own = _without_extras(state)
        if isinstance(self.cell, Clamp):
            new = self.cell.step(own, inputs, tick) | dict(spike=count)
        elif "force" in self.sites:
            new = self.cell.step(own, inputs | dict(force=count), tick)
        else:
            new = self.cell.step(own | dict(v=jnp.where(count > 0, _KICK, own["v"])), inputs, tick)
        rate = state["_rate"]
        if self.estimate_rate:
            instant = self.cell.signals(new)["spike"] * (1e3 / tick.dt)
            rate += (instant - rate) * -np.expm1(-tick.dt / RATE_WINDOW)
        return new | dict(_given=state["_given"], _rate=rate)

    def signals(self, state: NeuronState) -> dict[str, Array]:
        estimate = dict(rate=state["_rate"]) if self.estimate_rate else {}
        return estimate | self.cell.signals(_without_extras(state))


def _without_extras(state: NeuronState) -> NeuronState:
    return {name: x for name, x in state.items() if name not in ("_given", "_rate")}
