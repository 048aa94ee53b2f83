"""What the standard neurons share: an injected current with noise, and checks before a run."""

import math
import typing

import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.limits import flagged, legal
from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.neurons.waveforms import Varying, check_waveform, value_at
from plasticity_jax.signals import noise
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.types import Array, Number

DISTRIBUTIONS = ("normal", "uniform")


class Injected(typing.Protocol):
    """A neuron that takes a current and noise."""

    @property
    def n(self) -> int: ...
    @property
    def current(self) -> Varying: ...
    @property
    def noise(self) -> Number | None: ...
    @property
    def noise_distribution(self) -> str: ...


def initial_zeros(neuron: Neuron, tick: Tick, arrays: int) -> np.ndarray | Array:
    """Return a 0 for each neuron, after checking that a state of `arrays` arrays fits in memory.

    A traced parameter cannot raise an error. If one is out of range, the values are NaN instead,
    so that the run is reported as diverged.
    """
    require_state_room(neuron, arrays)
    return flagged(np.zeros(neuron.n), legal(neuron, tick.dt))


def require_state_room(neuron: Neuron, arrays: int) -> None:
    """Refuse a population whose state, of this many numbers per neuron, cannot fit."""
    what = f"{type(neuron).__name__} with n={neuron.n}"
    copies = 3  # The initial state, the one in the loop, and the result.
    size = copies * arrays * neuron.n * jnp.result_type(float).itemsize
    require_room(size, what, "Use fewer neurons.")


def init_current(neuron: Injected, tick: Tick) -> NeuronState:
    """Check the current. Return the signal `noise` for the state, if the neuron has noise."""
    check_waveform(neuron.current, neuron.n, tick.dt, f"{type(neuron).__name__}.current")
    return {} if neuron.noise is None else {"noise": np.zeros(neuron.n)}


def injected_current(
    neuron: Injected, state: NeuronState, inputs: dict[str, Array], tick: Tick
) -> tuple[Number, NeuronState]:
    """Return the total of the field `current`, the site `current` and noise, and the new state."""
    total = value_at(neuron.current, tick.step, tick.dt) + inputs.get("current", 0.0)
    if neuron.noise is None:
        return total, {}
    uniform = neuron.noise_distribution == "uniform"
    draws = (noise.uniform if uniform else noise.normal)(tick.child("noise"), len(state["v"]))
    drawn = neuron.noise * math.sqrt((3 if uniform else 1) / tick.dt) * draws.astype(float)
    drawn = lax.optimization_barrier(drawn)  # Keeps XLA from repeating the draw at each use.
    return total + drawn, {"noise": drawn}
