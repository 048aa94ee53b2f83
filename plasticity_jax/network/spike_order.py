"""Check that rounding to the step leaves given spikes in their order at each synapse.

A timing rule changes sign where a pre and a post spike change places. Rounding can make a tie of
two spikes, and rounding a time and a delay separately can even reverse them. Their true order is
known only if both trains are given: a simulated neuron's spike is known to a step, and no better.

At dt = 1 ms, a pre spike at 0.6 ms with a delay of 0.6 ms arrives in step 2. A post spike at 1.4 ms
truly follows it, but falls in step 1.

Two irregular trains also meet within a step now and then, by chance, as simulated ones do. That is
an error of the order of dt, like the others of a clock. So a synapse is refused only if more than
one in five of its spikes is affected, as when a protocol repeats a lag.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.rule import Rule
from plasticity_jax.core.signal import names_in
from plasticity_jax.form import stages
from plasticity_jax.network.projection import Projection
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.times import NEVER, Times, to_steps
from plasticity_jax.support.tracing import is_traced, numpy_for
from plasticity_jax.support.types import Array, Indices, Number, Truth

_BY_CHANCE = 5  # Up to one in this many spikes of a synapse's busier side may be out of order.
_TIED = dict(pre_first=-1, ignore=0, post_first=1)  # The sign of pre - post that a tie stands for.


class End(NamedTuple):
    """The spikes on one side, in the order of time and ending with an infinite one."""

    times: Times
    ids: Indices  # The neuron of each spike.
    neurons: Indices | np.integer  # The neuron of each synapse.


def order_matters(rule: Rule) -> bool:
    """Whether a rule acts at the spikes of one side, and reads those of the other."""
    read = {name for source in stages.reads(rule).values() for name in names_in(source)}
    acts = {f"{x}.spike" for x in ("pre", "post") if stages.having(rule, f"on_{x}")}
    return bool(acts) and {"pre.spike", "post.spike"} <= read | acts


def trains_in_order(
    pre: Number, post: Number, projection: Projection, dt: float
) -> Array | np.bool_:
    """Do what `in_order` does, for one synapse and its spike times in any order."""

    def end(times: Number) -> End:
        xp = numpy_for(times)
        times = xp.append(xp.sort(xp.ravel(times)), np.inf)
        return End(Times.of(times), np.zeros(np.shape(times), np.int32), np.int32(0))

    return in_order(end(pre), end(post), np.True_, projection, dt, "The")


def in_order(
    pre: End, post: End, exists: Truth, projection: Projection, dt: float, the: str
) -> Array | np.bool_:
    """Refuse spikes whose order the step changes. If they are traced, return whether it is kept."""
    delays = [
        0.0 if x is None else x for x in (projection.axonal_delay, projection.dendritic_delay)
    ]
    given = pre, post, delays, exists
    if is_traced(given):
        wrong, spikes, _ = _merge(*lax.stop_gradient(given), dt, projection.ties)
        return jnp.all(wrong * _BY_CHANCE <= spikes)
    if all(_on_grid(np, x, dt) for x in (pre.times.total, post.times.total, *delays)):
        return np.True_
    with jax.ensure_compile_time_eval(), jax.enable_x64():
        wrong, spikes, when = map(np.ravel, jax.device_get(_merge(*given, dt, projection.ties)))
    if wrong.any():
        worst = np.argmax(wrong / np.maximum(spikes, 1))
        message = (
            f"{the} step of {dt:g} ms changes the order of a pre and a post spike that reach a "
            f"synapse near {when[worst]:g} ms, or makes a tie of them ({wrong[worst]} of its "
            f"{spikes[worst]} spikes). That can change the sign of learning. Use a smaller dt, or "
            "times and delays that are whole steps."
        )
        if wrong[worst] * _BY_CHANCE > spikes[worst]:
            raise InputError(message)
        warn(message)
    return np.True_


def _on_grid(xp: ModuleType, times: Number, dt: float) -> Array:
    times = xp.asarray(times, float)
    times = xp.where(xp.isfinite(times), times, 0)
    return xp.all(xp.abs(times - xp.round(times / dt) * dt) < 1e-7)


@functools.partial(jax.jit, static_argnames=("dt", "ties"))
def _merge(
    pre: End, post: End, delays: list, exists: Truth, dt: float, ties: str
) -> tuple[Array, ...]:
    """Walk through the two trains of every synapse at once, in the true order of arrival.

    Each turn compares the next spike of either side, and moves on from the earlier one. Return for
    each synapse how often the steps gave another answer, its spikes, and the time of the last case.
    """
    shape = jnp.broadcast_shapes(*map(jnp.shape, (pre.neurons, post.neurons, exists, *delays)))
    trains, steps, firsts, ends = [], [], [], []
    for side in (pre, post):
        # Each neuron's spikes come to lie together, and those that never happen behind them all.
        own = side.times.to_steps(dt)
        ids = jnp.where(own < NEVER, side.ids, NEVER)
        order = jnp.argsort(ids, stable=True)
        trains.append(jax.tree.map(lambda x, order=order: x[order], side.times))
        steps.append(own[order])
        neurons = jnp.broadcast_to(side.neurons, shape)
        firsts.append(jnp.searchsorted(ids[order], neurons, "left"))
        ends.append(jnp.searchsorted(ids[order], neurons, "right"))
    shift = to_steps(delays[0], dt) - to_steps(delays[1], dt)
    simultaneous = 1e-6 if trains[0].fine.dtype == np.float64 else 1e-3
    rounded = ~jnp.array(
        [_on_grid(jnp, x, dt) for x in (*(x.total for x in trains), *delays)]
    ).all()

    def left(carry: tuple) -> Array:
        return rounded & exists & (carry[0] < ends[0]) & (carry[1] < ends[1])

    def turn(carry: tuple) -> tuple:
        i, j, wrong, when = carry
        a, b = jax.tree.map(lambda x: x[i], trains[0]), jax.tree.map(lambda x: x[j], trains[1])
        lead, apart = a.since(b) + delays[0] - delays[1], steps[0][i] - steps[1][j] + shift
        true = jnp.where(jnp.abs(lead) <= simultaneous, _TIED[ties], jnp.sign(lead))
        differs = left(carry) & (true != jnp.where(apart == 0, _TIED[ties], jnp.sign(apart)))
        when = jnp.where(differs, b.total + delays[1], when).astype(when.dtype)
        i, j = i + (left(carry) & (true <= 0)), j + (left(carry) & ~(true <= 0))
        return i, j, wrong + differs, when

    first = *firsts, jnp.zeros(shape, np.int32), jnp.zeros(shape)
    _, _, wrong, when = lax.while_loop(lambda carry: left(carry).any(), turn, first)
    return wrong, jnp.maximum(ends[0] - firsts[0], ends[1] - firsts[1]), when
