"""Run shortened protocols on the clock, extrapolating the state over the steps that they skip.

A number that relaxes as one exponential changes by a fixed ratio from each block of steps to the
next. Its last two changes give that ratio, and the sum of a geometric series then says where it
will be after any number of blocks. After 8, 4 and 2, three more blocks bring it to

    2 - 2 * (1/2 + 1/4 + 1/8) = 0.25

A steady drift is the case of a ratio of 1. From one repeat to the next, it is the change itself
that relaxes so, as when a weight grows at a speed that a sliding threshold sets. Every scalar of
the state, whatever it means to the rule, is put in one vector, and a skip moves that vector on from
its last few values.

Nothing here knows whether the state really behaves so. `verification.py` checks that.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines.network import Network
from plasticity_jax.fitting.shortening import Route, Timeline, block_size
from plasticity_jax.form import stages
from plasticity_jax.network.projection import Projection
from plasticity_jax.network.state import State
from plasticity_jax.protocols import clocked
from plasticity_jax.protocols.driven import Driven
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.protocols.settling import SYNAPSE
from plasticity_jax.support.types import Array, Number, PyTree


class Stimulus(NamedTuple):
    """A route and its protocol's inputs, padded so that many protocols share one compilation.

    Attributes:
        spikes: For each side and block, the steps within the block at which spikes come, or -1.
        signals: The value of each in every step of one repeat. The last value is held.
        period: In steps.
    """

    route: Route
    spikes: dict[str, Array]
    signals: dict[str, Array]
    period: Array
    repeats: Array


def padded_size(count: int, least: int) -> int:
    """Round a size up to `least` times a power of 4, so that few sizes need compiling."""
    while least < count:
        least *= 4
    return least


def side_by_side(
    lines: Sequence[Timeline], routes: Sequence[Route], dt: float, blocks: int, samples: int
) -> Stimulus:
    """Stack protocols along a first axis, each padded to so many blocks and samples."""
    size = block_size(dt)
    spans = [
        {k: np.searchsorted(x, [p.starts, p.starts + size]) for k, x in line.spikes.items()}
        for line, p in zip(lines, routes, strict=True)
    ]
    most = padded_size(max(int(np.diff(x, axis=0).max()) for own in spans for x in own.values()), 4)

    def padded(x: np.ndarray, fill: int = 0) -> np.ndarray:
        return np.pad(x, [(0, blocks - len(x))] + [(0, 0)] * (x.ndim - 1), constant_values=fill)

    def one(line: Timeline, route: Route, span: dict[str, np.ndarray]) -> PyTree:
        spikes = {}
        for side, (first, last) in span.items():
            index = first[:, None] + np.arange(most)
            steps = np.append(line.spikes[side], 0).take(index, mode="clip") - route.starts[:, None]
            spikes[side] = padded(np.where(index < last[:, None], steps, -1), -1).astype(np.int32)
        signals = {k: np.pad(x, (0, samples - len(x)), "edge") for k, x in line.signals.items()}
        arrays = Route._make([*map(padded, route[:4]), *route[4:]])
        return arrays, spikes, signals, max(round(line.period), 1), line.repeats

    return Stimulus(*jax.tree.map(lambda *x: np.stack(x), *map(one, lines, routes, spans)))


class _StepDriven(Driven):
    """A driven cell whose spike count for the present step is a parameter."""

    count: Number = 0.0

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        return self.with_spikes(state, inputs, tick, jnp.full(1, self.count, float))


def _extrapolated(state: State) -> PyTree:
    """Return the parts of a state that are extrapolated."""
    link = state.projections[SYNAPSE]
    return link.w, link.rule, link.filters, state.populations


def _is_scalar(x: Array) -> bool:
    """Only scalar floats are extrapolated, which leaves out delay buffers and counters."""
    return x.size == 1 and x.dtype.kind == "f"


def _to_vector(state: State) -> Array:
    return jnp.concatenate(
        [x.ravel() for x in jax.tree.leaves(_extrapolated(state)) if _is_scalar(x)]
    )


def _from_vector(state: State, numbers: Array) -> State:
    rest = iter(numbers)
    w, rule, filters, cells = jax.tree.map(
        lambda x: next(rest).reshape(x.shape).astype(x.dtype) if _is_scalar(x) else x,
        _extrapolated(state),
    )
    link = state.projections[SYNAPSE]._replace(w=w, rule=rule, filters=filters)
    return state._replace(populations=cells, projections={SYNAPSE: link})


def _log_ratio(later: Array, earlier: Array, size: Array) -> Array:
    """Return log(later / earlier) of two changes, or 0 if `earlier` is only rounding error."""
    usable = abs(earlier) > 1e-13 * abs(size) + 1e-100
    ratio = jnp.where(usable, later / jnp.where(usable, earlier, 1), 1)
    return jnp.log(jnp.clip(ratio, 1e-6, 2.0))


def _geometric_sum(rate: Array, count: Array) -> Array:
    """Return the sum of exp(k rate) for k from 1 to `count`, which need not be whole.

    Growth is capped at a factor of e², so that a wrong ratio cannot overflow.
    """
    rate = jnp.minimum(rate, 2 / jnp.maximum(count, 1))
    tiny = abs(rate) < 1e-9
    safe = jnp.where(tiny, 1.0, rate)
    whole = jnp.expm1(count * safe) / -jnp.expm1(-safe)
    return jnp.where(tiny, count * (1 + rate * (count + 1) / 2), whole)


def _over_silence(past: Sequence[Array], now: Array, blocks: Array, otherwise: Array) -> Array:
    """Extrapolate over `blocks` of silence, given the values at the last few blocks.

    Three changes give two ratios. If they disagree, or mean growth, the entry is no single decaying
    exponential and no steady drift, and it becomes `otherwise`.
    """
    changes = past[1] - past[0], past[2] - past[1], now - past[2]
    before, rate = (_log_ratio(changes[k + 1], changes[k], now) for k in (0, 1))
    reach = _geometric_sum(rate, blocks)
    regular = (abs(rate - before) * reach < 0.3) & (rate * blocks < 0.1)
    return jnp.where(regular | (blocks == 0), now + changes[2] * reach, otherwise)


def _over_repeats(past: Sequence[Array], now: Array, repeats: Array) -> Array:
    """Extrapolate over `repeats`, taking the change per repeat to relax to a constant."""
    changes = past[1] - past[0], past[2] - past[1], now - past[2]
    bend = changes[2] - changes[1]
    rate = _log_ratio(bend, changes[1] - changes[0], now)
    rate = jnp.minimum(rate, 2 / jnp.maximum(repeats, 1))
    # The k-th change to come is the last one plus `bend` times a geometric sum of k terms.
    tiny = abs(rate * repeats) < 1e-4
    safe = jnp.where(tiny, -1.0, rate)
    whole = (repeats - _geometric_sum(safe, repeats)) / jnp.expm1(-safe)
    nearly_straight = repeats * (repeats + 1) / 2 * (1 + rate * (repeats + 2) / 3)
    return now + repeats * changes[2] + bend * jnp.where(tiny, nearly_straight, whole)


def run(
    synapse: Projection,
    neuron: Neuron | None,
    stimulus: Stimulus,
    blocks: Number,
    dt: float,
    spikes_per_step: int,
) -> Array:
    """Run the first `blocks` of a route, and return the weight. It has a forward derivative.

    Every block ends with both kinds of skip. Most are of length 0, and so change nothing. That way
    all routes are one compiled loop. The first entry of the state's vector is the weight.
    """
    size, rule, route = block_size(dt), synapse.rule, stimulus.route
    names, repeats = clocked.names_read(rule), spikes_per_step if spikes_per_step > 1 else 0

    def network(counts: Mapping[str, Number], signals: Mapping[str, Number]) -> Network:
        cells = clocked.cells_for(rule, Protocol(signals=dict(signals)), neuron)
        for side, name in (("pre", clocked.SOURCE), ("post", clocked.TARGET)):
            rate = f"{side}.rate" in names
            cells[name] = _StepDriven(1, 0, cells.pop(side), rate, repeats, counts[side])
        return Network(cells, {SYNAPSE: dataclasses.replace(synapse, engine="clock")}, dt)

    def weight(state: State) -> Array:
        return state.projections[SYNAPSE].w.reshape(())

    def block(number: Array, carry: PyTree) -> PyTree:
        # `result` follows the weight until it is read. The last two hold earlier state vectors.
        state, result, past_blocks, past_repeats = carry
        offsets = jnp.arange(size)  # First the block's inputs, by step: spikes, and then signals.
        counts = {
            k: (x[number] == offsets[:, None]).sum(1) * 1.0 for k, x in stimulus.spikes.items()
        }
        steps = route.starts[number] + offsets
        steps -= jnp.minimum(steps // stimulus.period, stimulus.repeats - 1) * stimulus.period
        signals = {k: x.take(steps, mode="clip") for k, x in stimulus.signals.items()}

        def step(carry: PyTree, inputs: PyTree) -> tuple[PyTree, None]:
            count, *given = inputs
            # The clock is the same for all protocols, which keeps buffers cheap under vmap.
            new = network(*given).step(carry[0]._replace(step=count))
            result = jnp.where(count < route.read, weight(new), carry[1])
            return (new._replace(step=None), result), None

        past_blocks = (*past_blocks[1:], _to_vector(state))
        clock = (number * size + offsets).astype(np.int32)
        state, result = lax.scan(step, (state, result), (clock, counts, signals))[0]
        # The two skips. Only the end of a repeat enters the history of the repeats.
        now = _to_vector(state)
        otherwise = jnp.where(route.to_rest & can_reset, numbers, now)
        now = _over_silence(past_blocks, now, route.silence[number], otherwise)
        skipped = _over_repeats(past_repeats, now, route.repeats[number])
        skipped = skipped.at[0].set(stages.bound(rule, skipped[0]).reshape(()))
        past_repeats = jax.tree.map(
            lambda a, b: jnp.where(route.ends_repeat[number], a, b),
            (*past_repeats[1:], skipped),
            past_repeats,
        )
        result = jnp.where((number + 1) * size <= route.read, skipped[0], result)
        return _from_vector(state, skipped), result, past_blocks, past_repeats

    first: dict[str, Number] = {
        name: x.take(route.before, mode="clip") for name, x in stimulus.signals.items()
    }
    state = network(dict(pre=0.0, post=0.0), first).init()._replace(step=None)
    w0, numbers = weight(state), _to_vector(state)
    # The weight and the rule's state come first. Only the entries after them can return to rest.
    n_learnt = sum(map(_is_scalar, jax.tree.leaves(_extrapolated(state)[:2])))
    can_reset = np.arange(len(numbers)) >= n_learnt
    start = state, jnp.full(jnp.shape(route.read), w0), (numbers,) * 3, (numbers,) * 3
    result = lax.fori_loop(0, blocks, block, start)[1]
    return stages.bound(rule, w0 + route.factor * (result - w0)).reshape(result.shape)
