"""Detect a surrogate gradient that runs away.

An extra spike can cause others, through recurrent synapses or a reset above the threshold. Where
each causes more than one, the gradient grows exponentially, while real spikes, which saturate, do
not. Its sign and size then mean nothing.

To see that, the run is repeated with the thresholds moved a little, and the derivative of that move
is followed forwards. All the extra spikes, of either sign, are counted, and divided by those that
the move caused directly. This *amplification* is below 1 for an integrate-and-fire cell by itself,
whose reset takes extra spikes back.

What grows may be the rate of all cells, or a difference between them, so there are two moves: all
thresholds down, and each one up or down at random.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from plasticity_jax.engines.stepper import Running, Stepper
from plasticity_jax.engines.thresholds import Followed
from plasticity_jax.network.record import View
from plasticity_jax.support.errors import DivergenceError
from plasticity_jax.support.refusal import is_float
from plasticity_jax.support.types import Array

# The most amplification for each of the two moves. They were chosen on the cases of
# `experiments/benchmarks/gradient_accuracy.py`, as about where a gradient is off by a factor of 3.
_LIMITS = 3.0, 2.5


def runs_away(
    stepper: Stepper,
    first: Running,
    cells: Sequence[Followed],
    steps: int,
    until: Callable[[View], Array] | None,
) -> Array:
    """Whether a run amplifies the extra spikes of any of these populations too much."""
    rng = np.random.default_rng(0)
    signs = [rng.permutation(x.n) % 2 * 2.0 - 1 for x in cells]
    moves = [jnp.asarray(np.stack([np.ones_like(x), x - x.mean()])) for x in signs]

    def turn(carry: tuple, _: None) -> tuple[tuple, None]:
        """Take a step, with the state's derivative by each move. Add up the extra spikes."""
        now, slopes, counts, ended = carry
        floats, rest = eqx.partition(now, is_float)
        if until is not None:
            ended |= jnp.all(jnp.asarray(until(stepper.view(now)), bool))

        def step(floats: Running, lowered: list[Array]) -> tuple[tuple, Running]:
            for cell, amount in zip(cells, lowered, strict=True):
                cell.lowered = amount
            after = stepper.step(eqx.combine(floats, rest))[0]
            return (eqx.filter(after, is_float), [cell.extras for cell in cells]), after

        def follow(slopes: Running, move: list[Array]) -> tuple[Running, Running, Array]:
            point = floats, [jnp.zeros_like(x) for x in move]
            _, (slopes, extras), after = jax.jvp(step, point, (slopes, move), has_aux=True)
            sums = [jnp.abs(jnp.array(x)).sum((0, 2)) for x in extras]
            return after, slopes, jnp.stack(sums).astype(counts.dtype)

        now, slopes, added = jax.vmap(follow, out_axes=(None, 0, 0))(slopes, moves)
        return (now, slopes, counts + jnp.where(ended, 0, added), ended), None

    slopes = jax.tree.map(lambda x: jnp.zeros((2, *x.shape), x.dtype), eqx.filter(first, is_float))
    # The counts are by move, by population, and by kind: all extra spikes, and the direct ones.
    carry = first, slopes, jnp.zeros((2, len(cells), 2)), jnp.zeros((), bool)
    every, direct = lax.scan(turn, carry, length=steps)[0][2].T
    # A population that stays far from its threshold has next to no extra spikes of its own.
    return ~jnp.all(every <= jnp.array(_LIMITS) * jnp.maximum(direct, 1.0))


def unless_runaway(step: Array, runaway: Array) -> Array:
    """Return a run's last step, or raise if the flag is set and this is outside `jit` and `vmap`.

    It is an operation of its own, because a direct `grad` may first trace it and then evaluate it.
    """
    return _check.bind(step, runaway)


def _directly(step: Array, runaway: Array) -> Array:
    if runaway:
        raise DivergenceError(
            "The surrogate gradient runs away: each extra spike breeds more of them, through "
            "recurrent synapses or a reset above the threshold. Try a narrower surrogate in a "
            "recurrent network (0.7 mV), a wider one for a bursting cell (20 mV), or a shorter "
            "run. Or search with tune, which needs no gradient."
        )
    return step


_check = Primitive("unless_runaway")
_check.def_impl(_directly)
_check.def_abstract_eval(lambda step, _: step)
mlir.register_lowering(_check, lambda _, step, runaway: [step])
batching.primitive_batchers[_check] = lambda operands, axes: (operands[0], axes[0])
