"""A small batch of conditions, as a function from parameter values to predicted changes.

Each condition is one lane of a `vmap`. Inputs are padded to standard sizes and the length of the
loop is traced, so one compilation serves all conditions of a data set, and most other data sets.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.neuron import Neuron
from plasticity_jax.core.rule import Rule
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines import exact
from plasticity_jax.fitting import extrapolation
from plasticity_jax.network.projection import Projection
from plasticity_jax.protocols import clocked
from plasticity_jax.protocols.induce import check_numbers
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support.paths import replace
from plasticity_jax.support.tracing import require
from plasticity_jax.support.types import Array, PyTree

LANES = 4
_INSTANT = 1e-3  # ms: the length of the step in which a pulse falls.


@dataclasses.dataclass(frozen=True)
class Synapse:
    """The arguments of `induce` that a fit holds fixed, under the names that they have there."""

    w0: float
    ties: str
    axonal_delay: float | None
    dendritic_delay: float | None
    dt: float
    neuron: Neuron | None = None
    site: str | None = None

    def __post_init__(self) -> None:
        require(0 < self.w0 < np.inf, f"w0 must be greater than 0, got {self.w0}.")
        check_numbers(self.w0, self.delays, self.dt, every=1.0)

    @property
    def delays(self) -> dict[str, Any]:
        """The time from a spike of each side to the synapse."""
        return dict(pre=self.axonal_delay, post=self.dendritic_delay)

    def projection(self, rule: Rule) -> Projection:
        """Return the synapse as the clock runs it."""
        return clocked.projection(rule, float(self.w0), self.site, self.delays, self.ties)


class Lanes(eqx.Module):
    """`inputs` has a row for each lane, and `length` is how far the loop must go."""

    rule: Any
    neuron: Neuron | None
    inputs: PyTree
    length: PyTree
    names: tuple[str, ...] = eqx.field(static=True)
    synapse: Synapse = eqx.field(static=True)

    def change(self, rule: Any, inputs: PyTree) -> Array:
        """Return the fractional change in one lane."""
        raise NotImplementedError

    def __call__(self, values: Array) -> Array:
        """Take values of shape (rows, lanes, parameters), and return (rows, lanes)."""

        def one(row: Array, inputs: PyTree) -> Array:
            return self.change(replace(self.rule, dict(zip(self.names, row, strict=True))), inputs)

        # With the rows innermost, XLA vectorises over them.
        return jax.vmap(jax.vmap(one, (0, None)), (1, 0))(values, self.inputs).swapaxes(0, 1)


class Exact(Lanes):
    """Spike times, on the exact engine."""

    def change(self, rule: Any, inputs: PyTree) -> Array:
        w0, ties, delays = self.synapse.w0, self.synapse.ties, self.synapse.delays
        return exact.run(rule, w0, *inputs, ties, False, delays, self.length)[0] / w0 - 1


class Clocked(Lanes):
    """Shortened protocols, on the clock."""

    spikes_per_step: int = eqx.field(static=True)

    def change(self, rule: Any, inputs: PyTree) -> Array:
        fixed = self.synapse
        w = extrapolation.run(
            fixed.projection(rule), self.neuron, inputs, self.length, fixed.dt, self.spikes_per_step
        )
        return w / fixed.w0 - 1


class Responses(Lanes):
    """Trains of pre spikes through short-term dynamics: the last response relative to the first."""

    def change(self, rule: Any, inputs: PyTree) -> Array:
        gaps, count = inputs
        one, tick = jnp.ones(()), Tick(np.int32(0), _INSTANT, np.zeros(2, np.uint32))
        state, first = rule.step(rule.init(0 * one, tick), one, tick)

        def pulse(number: Array, carry: PyTree) -> PyTree:
            state, response = rule.step(rule.decay(carry[0], gaps[number] - _INSTANT), one, tick)
            return state, jnp.where(number < count, response, carry[1])

        return lax.fori_loop(0, self.length, pulse, (state, first))[1] / first - 1


def gaps_of(protocols: Sequence[Protocol], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the intervals between the pre spikes of each protocol, and their numbers."""
    gaps = [np.diff(np.asarray(p.train("pre").total)) for p in protocols]
    distinct = all((x >= _INSTANT).all() for x in gaps)
    valid = distinct and all(np.asarray(p.pre).size for p in protocols)
    require(valid, "A train of responses needs pre spikes, each at a time of its own.")
    padded = [np.pad(x, (0, size - len(x)), constant_values=1.0) for x in gaps]
    return np.stack(padded), np.array([len(x) for x in gaps])
