"""A rule's predictions for a list of protocols, as a function of its free parameters.

Compiling takes longer than most fits, so everything here is cut to a few fixed shapes. Protocols
are sorted by length and put in *chunks* of four lanes. Points go in batches of 16. So 13 protocols
at 40 points are 4 chunks times 3 batches: 12 calls of one compiled function, whose spare places
are filled with copies. The results are then put back in the order of the protocols.
"""

import dataclasses
import operator
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.rule import Rule
from plasticity_jax.core.signal import Filter, is_named
from plasticity_jax.engines import exact
from plasticity_jax.fitting import extrapolation, lanes, shortening
from plasticity_jax.fitting.extrapolation import padded_size
from plasticity_jax.fitting.lanes import DELAYS, LANES, OF_SYNAPSE, Fittable, Lanes, Synapse
from plasticity_jax.form import stages
from plasticity_jax.io.pooling import grouped
from plasticity_jax.protocols import clocked, spikewise
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.protocols.settling import parts_of
from plasticity_jax.protocols.summary import identity
from plasticity_jax.signals.delay import Delay
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.paths import parameters, replace
from plasticity_jax.support.types import Array, Number, PyTree

BATCH = 16  # Parameter sets per call. One size, so that every stage of a fit shares a compilation.
_TOP = len(shortening.LEVELS) - 1


def needs_clock(rule: Fittable, synapse: Synapse) -> bool:
    """Whether a rule is simulated step by step."""
    return isinstance(rule, Rule) and (synapse.neuron is not None or bool(exact.obstacle(rule)))


def spike_delays(rule: Rule) -> list[Delay]:
    """Return the rule's own delays of pre or post spikes."""
    delays = (x for x in parts_of(stages.reads(rule).values()) if isinstance(x, Delay))
    return [x for x in delays if is_named(x.source, "pre.spike", "post.spike")]


def stepped(rule: Fittable, synapse: Synapse, paths: Sequence[str]) -> tuple[str, ...]:
    """Return those of the parameters that are delays which the clock rounds to whole steps.

    A rule's own parameter is one of them if a delay of its spikes has a derivative by it.
    """
    if not (isinstance(rule, Rule) and needs_clock(rule, synapse)):
        return ()
    own = [path for path in paths if not path.startswith(OF_SYNAPSE)]

    def delays(values: list[Array]) -> list[Number]:
        return [x.delay for x in spike_delays(replace(rule, dict(zip(own, values, strict=True))))]

    start = [float(parameters(rule)[path].value) for path in own]
    slopes = jax.jacfwd(delays)(start) if own and spike_delays(rule) else []
    felt = [path for k, path in enumerate(own) if any(np.any(x[k]) for x in slopes)]
    return tuple(path for path in paths if path in (*DELAYS, *felt))


def _has_schedule(rule: Fittable) -> bool:
    sources = stages.reads(rule).values() if isinstance(rule, Rule) else ()
    return any(callable(getattr(x, "waveform", None)) for x in sources)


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
    """Some conditions, and the function that runs them as a batch."""

    conditions: list[int]
    function: Lanes


class Model:
    """The fractional change under each protocol, at many points. Use it with float64 enabled.

    On the clock, the protocols are `shortened`, each to its own level: `plain` runs them in full,
    and `lengthen` raises their levels, up to that in which nothing is skipped.

    Args:
        names: The paths of the free parameters.
        index: `index[c, p]` is the column of a point that gives `names[p]` under protocol `c`. By
            default it is column `p`.
        stated: For each protocol, the values that hold under it alone, by path.
        max_delay: The longest that a free delay will be, in ms.
    """

    def __init__(
        self,
        rule: Fittable,
        names: Sequence[str],
        protocols: Sequence[Protocol],
        synapse: Synapse,
        index: np.ndarray | None = None,
        stated: Sequence[Mapping[str, float]] = (),
        max_delay: float = 0.0,
    ) -> None:
        self.rule, self.names, self.synapse = rule, tuple(names), synapse
        self.index = np.tile(np.arange(len(names)), (len(protocols), 1)) if index is None else index
        self.stated = stated or [{}] * len(protocols)
        self.stepped = stepped(rule, synapse, names)
        self._columns = self._by_path()
        delays = [x for own in self.stated for k, x in own.items() if k in DELAYS]
        delays += [x or 0.0 for x in synapse.delays.values()]
        self.max_delay = float(max(max_delay, *delays))
        own = (frozenset(x.items()) for x in self.stated)
        # Of equal conditions, only the first is run. Those are the `distinct` ones.
        alike = grouped(zip(map(identity, protocols), map(tuple, self.index), own, strict=True))
        self._first = np.zeros(len(protocols), int)
        for conditions in alike:
            self._first[conditions] = conditions[0]
        self.shortened = needs_clock(rule, synapse)
        self.distinct = distinct = np.unique(self._first).tolist()
        if self.shortened and isinstance(rule, Rule):
            for k in distinct:
                own_rule, own_synapse = synapse.changed(rule, self.stated[k])
                clocked.keeps_order(own_synapse.projection(own_rule), protocols[k], synapse.dt)
        # After a skip, a rule's own schedule would be read at the wrong times.
        self._levels = dict.fromkeys(distinct, _TOP if _has_schedule(rule) else 0)
        self.use(protocols)

    def _by_path(self) -> dict[str, np.ndarray]:
        """Return what is `stated` as columns. A blank is NaN if it is fitted, or else as it was."""
        columns = {}
        for path in dict.fromkeys(path for own in self.stated for path in own):
            blank = np.nan if path in self.names else self.synapse.entries(self.rule)[path].value
            values = [own.get(path, blank) for own in self.stated]
            if any(x is None for x in values):
                raise InputError(f"{path} is not set in the model, so every row must give it.")
            columns[path] = np.array(values, float)
        return columns

    def at(self, values: np.ndarray, condition: int) -> tuple[Fittable, Synapse]:
        """Return the rule and the synapse of one condition, at one point."""
        free = dict(zip(self.names, values[self.index[condition]].tolist(), strict=True))
        return self.synapse.changed(self.rule, {**free, **self.stated[condition]})

    @property
    def _delays_vary(self) -> bool:
        return not {*self.names, *self._columns}.isdisjoint(DELAYS)

    def use(self, protocols: Sequence[Protocol]) -> None:
        """Lay out the protocols. They may differ from the first ones in their durations alone."""
        self.protocols, dt = protocols, self.synapse.dt
        self._lines = {
            k: shortening.timeline(protocols[k], dt) for k in self._levels if self.shortened
        }
        self._build_chunks()

    def _build_chunks(self) -> None:
        if self.shortened:
            routes = {
                k: shortening.route(line, shortening.LEVELS[self._levels[k]], self.synapse.dt)
                for k, line in self._lines.items()
            }
            # Each runs alone, since one that was lengthened would hold up the other lanes.
            self._chunks = self._clocked_chunks(self._lines, routes, 2**11, 1)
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
        *options: float | None,
    ) -> _Chunk:
        """Make the `Lanes` of some conditions, and put their arrays on the device once."""
        fixed = dataclasses.replace(self.synapse, neuron=None)
        stated = {path: x[conditions] for path, x in self._columns.items()}
        traced = self.rule, self.synapse.neuron, inputs, length, stated
        function = kind(*traced, self.names, self.stepped, fixed, *options)
        arrays = jax.tree.map(np.asarray, function)
        return _Chunk(conditions, jax.device_put(arrays))

    def _exact_chunks(self, conditions: list[int]) -> list[_Chunk]:
        """Batch conditions that need no clock. All trains are padded to one size."""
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
                delays = self.synapse.delays
                delays = dict.fromkeys(delays, self.max_delay) if self._delays_vary else delays
                stimuli = spikewise.side_by_side(self.rule, protocols, delays, size)
                chunks.append(self._chunk(lanes.Exact, own, stimuli, longest))
        return chunks

    def _clocked_chunks(
        self,
        lines: dict[int, shortening.Timeline],
        routes: dict[int, shortening.Route],
        least: int,
        width: int,
    ) -> list[_Chunk]:
        """Batch the routes in `width` lanes, padded to `least` blocks or more.

        Only protocols that prescribe the same signals can share a chunk.
        """
        dt = self.synapse.dt
        blocks = padded_size(max(len(x.starts) for x in routes.values()), least)
        lengths = (len(x) for line in lines.values() for x in line.signals.values())
        samples = padded_size(max(lengths, default=1), 4096)
        spikes_per_step, chunks = max(line.spikes_per_step for line in lines.values()), []
        ordered = sorted(routes, key=lambda k: len(routes[k].starts))
        for kind in grouped(tuple(sorted(lines[k].signals)) for k in ordered):
            for own in _in_lanes([ordered[k] for k in kind], width):
                stimuli = extrapolation.side_by_side(
                    [lines[k] for k in own], [routes[k] for k in own], dt, blocks, samples
                )
                length = len(routes[own[-1]].starts)
                sizes = spikes_per_step, self.max_delay + dt if self._delays_vary else None
                chunks.append(self._chunk(lanes.Clocked, own, stimuli, length, *sizes))
        return chunks

    def predictions(self, values: np.ndarray) -> np.ndarray:
        """Return an array of shape (points, protocols)."""
        return self._in_batches(_predictions, values, BATCH * (LANES if self.shortened else 1))

    def linearised(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictions, and their derivatives, of shape (points, protocols, columns)."""
        jacobian = np.zeros((len(values), len(self.protocols), values.shape[1]))
        if not values.shape[1]:
            return self.predictions(values), jacobian
        predicted, slopes = self._in_batches(_linearised, values, BATCH)
        np.put_along_axis(jacobian, self.index[None], slopes, axis=2)
        for column in np.unique(self.index[:, np.isin(self.names, self.stepped)]):
            # A delay has no derivative on the clock, so it takes the slope over a step either way.
            step = self.synapse.dt * (np.arange(values.shape[1]) == column)
            ends = np.vstack([values + step, values - step * (values >= step)])
            later, earlier = np.split(self.predictions(ends), 2)
            jacobian[..., column] = (later - earlier) / np.subtract(*np.split(ends[:, [column]], 2))
        return predicted, jacobian

    def _in_batches(self, compiled: Callable[..., PyTree], values: np.ndarray, size: int) -> PyTree:
        """Call a compiled function on `size` points at a time. The last batch is filled up."""
        padded = np.concatenate([values, values[[-1] * (-len(values) % size)]])
        parts = [
            self._over_chunks(compiled, padded[first : first + size], np)
            for first in range(0, len(padded), size)
        ]
        return jax.tree.map(lambda *x: np.concatenate(x)[: len(values)], *parts)

    def _over_chunks(
        self, compiled: Callable, values: np.ndarray | Array, xp: ModuleType
    ) -> PyTree:
        """Run one batch of points through all chunks, and sort the results by protocol."""
        parts = [compiled(x.function, values[:, self.index[x.conditions]]) for x in self._chunks]
        return jax.tree.map(lambda *x: xp.concatenate(x, axis=1)[:, self._places], *parts)

    def function(self, values: Array) -> Array:
        """The traceable form of `predictions`, for optimisers that evaluate the error themselves.

        A loop of traced length has no reverse derivative, so both modes are given the forward
        Jacobian.
        """

        @jax.custom_jvp
        def predicted(values: Array) -> Array:
            return self._over_chunks(_predictions, values, jnp)

        @predicted.defjvp
        def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
            result, slopes = self._over_chunks(_linearised, primals[0], jnp)
            return result, (slopes * tangents[0][:, self.index]).sum(2)

        return predicted(values)

    def plain(self, values: np.ndarray, longer: Sequence[Protocol] | None = None) -> np.ndarray:
        """Like `predictions`, but with nothing skipped, and with a first axis of two readings.

        The second reading is at the ends of `longer`: the same protocols with later durations. If
        the two differ, the weight was read too early. On the clock, one run gives both.
        """
        if self.shortened:
            own = values[:, self.index]
            return self._plain(own, list(self._levels), longer or self.protocols)[..., self._first]
        now = self.predictions(values)
        if longer is None or all(map(operator.is_, longer, self.protocols)):
            return np.stack([now, now])
        same = self.synapse, self.index, self.stated, self.max_delay
        later = Model(self.rule, self.names, longer, *same)
        return np.stack([now, later.predictions(values)])

    def plain_each(self, values: np.ndarray) -> np.ndarray:
        """Run each protocol on the clock in full, at its own point."""
        own = np.take_along_axis(values, self.index, 1)
        return self._plain(own[None], list(range(len(own))), self.protocols)[0, 0]

    def _plain(
        self, values: np.ndarray, conditions: list[int], longer: Sequence[Protocol]
    ) -> np.ndarray:
        """Take values of shape (points, protocols, parameters), and run some of the protocols."""
        dt, routes = self.synapse.dt, {}
        lines = {k: shortening.timeline(longer[k], dt) for k in conditions}
        for k, line in lines.items():
            read = np.array([self._lines[self._first[k]].steps, line.steps])
            routes[k] = shortening.route(line, shortening.PLAIN, dt)._replace(read=read)
        result = np.zeros((*values.shape[:2], 2))
        for chunk in self._clocked_chunks(lines, routes, 2**15, LANES):
            result[:, chunk.conditions] = _predictions(chunk.function, values[:, chunk.conditions])
        return np.moveaxis(result, 2, 0)

    def lengthen(self, values: np.ndarray, off: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Raise the level of each protocol until it passes a test. Return whether any level rose.

        `off(predictions)` says of each protocol whether its predictions for `values` fail.
        """
        before = dict(self._levels)
        while True:
            fails = off(self.predictions(values))
            levels = {k: min(x + int(fails[k]), _TOP) for k, x in self._levels.items()}
            if levels == self._levels:
                return before != levels
            self._levels = levels
            self._build_chunks()


def _in_lanes(conditions: list[int], width: int = LANES) -> list[list[int]]:
    """Divide conditions, sorted by length, among chunks. The first is padded with copies."""
    padded = conditions[:1] * (-len(conditions) % width) + conditions
    return [padded[first : first + width] for first in range(0, len(padded), width)]
