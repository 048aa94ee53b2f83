"""What becomes of the signals in transit when a projection's delays change.

A delayed signal waits in a *ring*: the value of step t is in row t modulo the ring's length. Most
rings hold the past, and each synapse reads as far back as its delay. That of weighted input on its
way to the soma is written *ahead*, in the row of the step at which it is due.

Say a spike is 3 steps old, and its delay goes from 5 steps to 2. It has not arrived yet, and now
never will. From 2 to 5, it has arrived already and would do so again. `mistimed` finds both.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.layout import Connectivity, Per
from plasticity_jax.network.projection import Projection
from plasticity_jax.support.arrays import as_state
from plasticity_jax.support.times import to_steps
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, Indices


def resized(old: Array, new: Array, step: Array, ahead: bool) -> Array:
    """Copy the steps that both ring buffers hold: the next ones if `ahead`, or else the latest."""
    shared = np.arange(min(len(old), len(new)) - 1)
    steps = step + shared if ahead else step - 1 - shared
    return new.at[steps % len(new)].set(old[steps % len(old)].astype(new.dtype))


def waiting(ring: Array, step: Array, ahead: bool, beyond: int = 0) -> bool:
    """Whether a ring may hold anything that is still due, apart from its nearest steps."""
    rows = np.arange(beyond, len(ring) - 1)
    if is_traced((ring, step, jnp.zeros(()))):
        return bool(rows.size)
    rows = int(step) + rows if ahead else int(step) - 1 - rows
    return bool(np.asarray(ring)[rows % len(ring)].any())


def lags(
    p: Projection, sizes: dict[str, int], lines: Mapping[str, Array], dt: float
) -> dict[str, Array]:
    """Return the delays of each side whose spikes are delayed, as `Notes.lags` holds them."""
    found = {}
    for side, delay in dict(pre=p.axonal_delay, post=p.dendritic_delay).items():
        if (ring := lines.get(f"{side}.spike")) is not None:
            delay = delay.spread(p.connectivity, sizes) if isinstance(delay, Per) else delay
            delay = lax.stop_gradient(delay) if is_traced(delay) else delay
            steps = to_steps(0.0 if delay is None else delay, dt).clip(0, len(ring) - 1)
            found[side] = as_state((steps + 1).astype(np.min_scalar_type(len(ring))))
    return found


def mistimed(
    ring: Array, step: Array, side: str, before: Indices, after: Indices, synapses: Connectivity
) -> Array | bool:
    """Whether new `lags` would skip a spike of a ring, or bring it twice.

    A synapse still awaits those spikes of its neuron that are no older than its delay. So all is
    well if their number is the same under both delays.
    """

    def differs() -> Array:
        ages = jnp.arange(len(ring))
        # The row of age 0 is about to be overwritten.
        spikes = (jnp.asarray(ring)[(step - ages) % len(ring)] != 0) & (ages > 0)[:, None]
        younger = jnp.cumsum(spikes, 0, dtype=np.int32)
        spread = synapses.from_pre if side == "pre" else synapses.from_post
        neurons = spread(jnp.arange(ring.shape[1]))
        old, new = (
            younger[jnp.clip(jnp.asarray(x, np.int32) - 1, 0, len(ring) - 1), neurons]
            for x in (before, after)
        )
        return jnp.any(synapses.only_existing(jnp.where(before > 0, old - new, 0)) != 0)

    if is_traced((before, after)):
        return lax.cond(jnp.any(before != after), differs, lambda: jnp.asarray(False))
    return not np.array_equal(before, after) and differs()
