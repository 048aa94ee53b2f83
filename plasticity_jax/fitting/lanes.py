"""A small batch of conditions, as a function from parameter values to predicted changes.

Each condition is one *lane* of a `vmap`. All lanes take as long as the longest, so `model.py` puts
conditions of about equal length together. Inputs are padded to standard sizes and the length of the
loop is traced, so one compilation serves all conditions of a data set, and most other data sets.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Generic, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.neuron import Neuron
from plasticity_jax.core.rule import Rule
from plasticity_jax.core.signal import Filter
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines import exact
from plasticity_jax.fitting import extrapolation
from plasticity_jax.network.projection import Projection
from plasticity_jax.protocols import clocked
from plasticity_jax.protocols.induce import check_numbers
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support.paths import Parameter, parameters, replace
from plasticity_jax.support.tracing import is_traced, require
from plasticity_jax.support.types import Array, Number, PyTree

LANES = 4
_INSTANT = 1e-3  # ms: the length of the step in which a pulse falls.

OF_SYNAPSE = "@"
"""Begins the path of a field of the `Synapse`, as in `@neuron.distance`. Others are the rule's."""
DELAYS = ("@axonal_delay", "@dendritic_delay")

Fittable: TypeAlias = Rule | Filter
"""A rule of long-term plasticity, or short-term dynamics such as `TsodyksMarkram`."""
_F = TypeVar("_F", bound=Fittable)


@dataclasses.dataclass(frozen=True)
class Synapse:
    """The arguments of `induce` that go with a rule, under the names that they have there."""

    w0: float
    ties: str
    axonal_delay: float | None
    dendritic_delay: float | None
    dt: float
    neuron: Neuron | None = None
    site: str | None = None

    def __post_init__(self) -> None:
        check_numbers(self.w0, self.delays, self.dt, every=1.0)
        require(self.w0 > 0, f"w0 must be greater than 0, got {self.w0}.")

    @property
    def delays(self) -> dict[str, Number | None]:
        """The time from a spike of each side to the synapse."""
        return dict(pre=self.axonal_delay, post=self.dendritic_delay)

    def changed(self, rule: _F, values: Mapping[str, Number]) -> "tuple[_F, Synapse]":
        """Return the rule and this synapse, with some values replaced by their paths."""
        own = {k.removeprefix(OF_SYNAPSE): x for k, x in values.items() if k.startswith(OF_SYNAPSE)}
        others = {k: x for k, x in values.items() if not k.startswith(OF_SYNAPSE)}
        return replace(rule, others), replace(self, own) if own else self

    def entries(self, rule: Fittable) -> dict[str, Parameter]:
        """Return all that `changed` can replace, by path. A delay that is not set is 0."""
        own = {OF_SYNAPSE + path: entry for path, entry in parameters(self).items()}
        delays = {path: Parameter(own[path].value or 0.0, "ms", low=0.0) for path in DELAYS}
        return parameters(rule) | own | delays

    def projection(self, rule: Rule, max_delay: float | None = None) -> Projection:
        """Return the synapse as the clock runs it."""
        w0 = self.w0 if is_traced(self.w0) else float(self.w0)
        return clocked.projection(rule, w0, self.site, self.delays, self.ties, max_delay=max_delay)


class Lanes(eqx.Module, Generic[_F]):
    """A rule under a few conditions. Each subclass is one way to run them.

    Attributes:
        inputs: The spikes and signals, with a row for each lane.
        length: How far the loop must go for the longest lane.
        stated: Each lane's own value of some parameters, by path. Where a free one is NaN, the
            lane takes the value that is tried.
        names: The paths of the free parameters.
        stepped: Those of them that act in whole steps, and so have no derivative.
        synapse: Without its `neuron`, whose numbers are traced.
    """

    rule: _F
    neuron: Neuron | None
    inputs: PyTree
    length: PyTree
    stated: dict[str, Array]
    names: tuple[str, ...] = eqx.field(static=True)
    stepped: tuple[str, ...] = eqx.field(static=True)
    synapse: Synapse = eqx.field(static=True)

    def change(self, rule: _F, synapse: Synapse, inputs: PyTree) -> Array:
        """Return the fractional change in one lane."""
        raise NotImplementedError

    def __call__(self, values: Array) -> Array:
        """Take values of shape (points, lanes, parameters), and return (points, lanes)."""
        synapse = dataclasses.replace(self.synapse, neuron=self.neuron)

        def one(row: Array, inputs: PyTree, stated: dict[str, Array]) -> Array:
            own = dict(zip(self.names, row, strict=True))
            own |= {name: lax.stop_gradient(own[name]) for name in self.stepped}
            for name, x in stated.items():
                own[name] = jnp.where(jnp.isnan(x), own[name], x) if name in own else x
            return self.change(*synapse.changed(self.rule, own), inputs)

        # With the points innermost, XLA vectorises over them.
        over_both = jax.vmap(jax.vmap(one, (0, None, None)), (1, 0, 0))
        return over_both(values, self.inputs, self.stated).swapaxes(0, 1)


class Exact(Lanes[Rule]):
    """Spike times, on the exact engine."""

    def change(self, rule: Rule, synapse: Synapse, inputs: PyTree) -> Array:
        w0, ties, delays = synapse.w0, synapse.ties, synapse.delays
        return exact.run(rule, w0, *inputs, ties, False, delays, self.length)[0] / w0 - 1


class Clocked(Lanes[Rule]):
    """Shortened protocols, on the clock."""

    spikes_per_step: int = eqx.field(static=True)
    max_delay: float | None = eqx.field(static=True)

    def change(self, rule: Rule, synapse: Synapse, inputs: PyTree) -> Array:
        link = synapse.projection(rule, self.max_delay)
        w = extrapolation.run(
            link, synapse.neuron, inputs, self.length, synapse.dt, self.spikes_per_step
        )
        return w / synapse.w0 - 1


class Responses(Lanes[Filter]):
    """Trains of pre spikes through short-term dynamics: the last response relative to the first."""

    def change(self, rule: Filter, synapse: Synapse, inputs: PyTree) -> Array:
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
