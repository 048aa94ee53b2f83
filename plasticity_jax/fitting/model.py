"""A rule's predictions for a list of protocols, as a function of its free parameters."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.rule import Rule
from plasticity_jax.core.signal import Filter
from plasticity_jax.core.types import Array, PyTree
from plasticity_jax.engines import exact
from plasticity_jax.fitting import extrapolation, lanes, shortening
from plasticity_jax.fitting.extrapolation import padded_size
from plasticity_jax.fitting.lanes import LANES, Lanes, Synapse
from plasticity_jax.io.pooling import grouped
from plasticity_jax.protocols import spikewise
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.protocols.summary import identity

BATCH = 16  # Parameter sets per call. One size, so that every stage of a fit shares a compilation.

Fittable: TypeAlias = Rule | Filter
"""A rule of long-term plasticity, or short-term dynamics such as `TsodyksMarkram`."""


def needs_clock(rule: Fittable, synapse: Synapse) -> bool:
    """Whether a rule is simulated step by step."""
    return isinstance(rule, Rule) and (synapse.neuron is not None or bool(exact.obstacle(rule)))


@jax.jit
def _predictions(function: Lanes, values: Array) -> Array:
    return function(values)


@jax.jit
def _linearised(function: Lanes, values: Array) -> tuple[Array, Array]:
    # Forward mode: there are few parameters, and it keeps no history of the spikes.
    def along(direction: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (values,), (jnp.broadcast_to(direction, values.shape),))

    return jax.vmap(along, out_axes=(None, 2))(jnp.eye(values.shape[2]))


class _Chunk(NamedTuple):
    """`LANES` conditions, and the function that runs them as a batch."""

    conditions: list[int]
    function: Lanes


class Model:
    """The fractional change under each protocol, for rows of parameter values.

    Use it with float64 enabled. `index[c, p]` is the column of a row that gives the parameter
    `names[p]` in condition `c`; by default, column `p`. On the clock, the protocols are shortened,
    each to its own level: `plain` runs them in full, and `lengthen` raises their levels.
    """

    def __init__(
        self,
        rule: Fittable,
        names: Sequence[str],
        protocols: Sequence[Protocol],
        synapse: Synapse,
        index: np.ndarray | None = None,
    ) -> None:
        self.rule, self.names, self.protocols, self.synapse = rule, tuple(names), protocols, synapse
        self.index = np.tile(np.arange(len(names)), (len(protocols), 1)) if index is None else index
        alike = grouped((identity(p), *x) for p, x in zip(protocols, self.index, strict=True))
        self._first = np.zeros(len(protocols), int)  # Of equal conditions, only the first is run.
        for conditions in alike:
            self._first[conditions] = conditions[0]
        self.shortened = needs_clock(rule, synapse)
        distinct = np.unique(self._first).tolist()
        self._levels = dict.fromkeys(distinct, 0)
        self._lines = {
            k: shortening.timeline(protocols[k], synapse.dt) for k in distinct if self.shortened
        }
        self._build_chunks()

    def _build_chunks(self) -> None:
        if self.shortened:
            self._chunks = self._clocked_chunks(
                {k: shortening.LEVELS[x] for k, x in self._levels.items()}
            )
        else:
            self._chunks = self._exact_chunks(list(self._levels))
        lane = {k: place for place, k in enumerate(k for x in self._chunks for k in x.conditions)}
        self._places = np.array([lane[k] for k in self._first])

    def _chunk(
        self,
        kind: Callable[..., Lanes],
        conditions: list[int],
        inputs: PyTree,
        length: PyTree,
        *options: int,
    ) -> _Chunk:
        fixed = dataclasses.replace(self.synapse, neuron=None)
        function = kind(self.rule, self.synapse.neuron, inputs, length, self.names, fixed, *options)
        arrays = jax.tree.map(np.asarray, function)
        return _Chunk(conditions, jax.device_put(arrays))

    def _exact_chunks(self, conditions: list[int]) -> list[_Chunk]:
        counts = {
            k: {side: np.size(getattr(p, side)) * p.repeats for side in ("pre", "post")}
            for k, p in ((k, self.protocols[k]) for k in conditions)
        }
        size = padded_size(max(max(x.values()) for x in counts.values()), 512)
        chunks = []
        for own in _in_lanes(sorted(conditions, key=lambda k: sum(counts[k].values()))):
            protocols = [self.protocols[k] for k in own]
            longest = {side: max(counts[k][side] for k in own) for side in ("pre", "post")}
            if isinstance(self.rule, Filter):
                parts = lanes.gaps_of(protocols, size), longest["pre"] - 1
                chunks.append(self._chunk(lanes.Responses, own, *parts))
            else:
                stimuli = spikewise.side_by_side(self.rule, protocols, self.synapse.delays, size)
                chunks.append(self._chunk(lanes.Exact, own, stimuli, longest))
        return chunks

    def _clocked_chunks(self, levels: dict[int, shortening.Level]) -> list[_Chunk]:
        lines, dt = {k: self._lines[self._first[k]] for k in levels}, self.synapse.dt
        plans = {k: shortening.plan(lines[k], level, dt) for k, level in levels.items()}
        least = 2**15 if shortening.PLAIN in levels.values() else 2**11
        blocks = padded_size(max(len(x.starts) for x in plans.values()), least)
        lengths = (len(x) for line in lines.values() for x in line.signals.values())
        samples = padded_size(max(lengths, default=1), 4096)
        spikes_per_step, chunks = max(line.spikes_per_step for line in lines.values()), []
        ordered = sorted(levels, key=lambda k: len(plans[k].starts))
        for kind in grouped(tuple(sorted(lines[k].signals)) for k in ordered):
            for own in _in_lanes([ordered[k] for k in kind]):
                stimuli = extrapolation.side_by_side(
                    [lines[k] for k in own], [plans[k] for k in own], dt, blocks, samples
                )
                length = len(plans[own[-1]].starts)
                chunks.append(self._chunk(lanes.Clocked, own, stimuli, length, spikes_per_step))
        return chunks

    def predictions(self, values: np.ndarray) -> np.ndarray:
        """Return an array of shape (rows, protocols)."""
        return self._in_batches(_predictions, values)

    def linearised(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictions, and their derivatives, of shape (rows, protocols, columns)."""
        jacobian = np.zeros((len(values), len(self.protocols), values.shape[1]))
        if not values.shape[1]:
            return self.predictions(values), jacobian
        predicted, slopes = self._in_batches(_linearised, values)
        np.put_along_axis(jacobian, self.index[None], slopes, axis=2)
        return predicted, jacobian

    def _in_batches(self, compiled: Callable[..., PyTree], values: np.ndarray) -> PyTree:
        padded = np.concatenate([values, values[[-1] * (-len(values) % BATCH)]])
        parts = [
            self._over_chunks(compiled, padded[first : first + BATCH], np)
            for first in range(0, len(padded), BATCH)
        ]
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(values)], *parts)

    def _over_chunks(self, compiled: Callable[..., PyTree], values: PyTree, xp: PyTree) -> PyTree:
        parts = [compiled(x.function, values[:, self.index[x.conditions]]) for x in self._chunks]
        return jax.tree.map(lambda *x: xp.concatenate(x, axis=1)[:, self._places], *parts)

    def function(self, values: Array) -> Array:
        """The traceable form of `predictions`, with derivatives in either mode."""

        @jax.custom_jvp
        def predicted(values: Array) -> Array:
            return self._over_chunks(_predictions, values, jnp)

        @predicted.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            result, slopes = self._over_chunks(_linearised, primals[0], jnp)
            return result, (slopes * tangents[0][:, self.index]).sum(2)

        return predicted(values)

    def plain(self, values: np.ndarray) -> np.ndarray:
        """Run each protocol on the clock in full, with one row of values or a row for each."""
        each, conditions = values.ndim == 2, np.arange(len(self.protocols))
        own = np.take_along_axis(
            np.broadcast_to(values, (len(conditions), values.shape[-1])), self.index, 1
        )
        wanted = conditions.tolist() if each else list(self._levels)
        result = np.zeros(len(conditions))
        for chunk in self._clocked_chunks(dict.fromkeys(wanted, shortening.PLAIN)):
            result[chunk.conditions] = _predictions(chunk.function, own[None, chunk.conditions])[0]
        return result if each else result[self._first]

    def lengthen(self, values: np.ndarray, plain: np.ndarray, tolerance: float) -> bool:
        """Raise levels until each prediction is within `tolerance` of `plain`, or at the top.

        Return whether any level rose.
        """
        before = dict(self._levels)
        for _ in shortening.LEVELS:
            near = abs(self.predictions(values[None])[0] - plain) <= tolerance
            top = len(shortening.LEVELS) - 1
            levels = {k: min(x + (not near[k]), top) for k, x in self._levels.items()}
            if levels == self._levels:
                break
            self._levels = levels
            self._build_chunks()
        return before != self._levels


def _in_lanes(conditions: list[int]) -> list[list[int]]:
    """Divide conditions, sorted by length, among chunks. The first is padded with copies."""
    padded = conditions[:1] * (-len(conditions) % LANES) + conditions
    return [padded[first : first + LANES] for first in range(0, len(padded), LANES)]
