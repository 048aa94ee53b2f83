"""`scan`: a loop of your own, compiled as the library compiles its time loop."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from plasticity_jax.engines import xla
from plasticity_jax.engines.program import Program
from plasticity_jax.support.types import PyTree

Carry = TypeVar("Carry")


def scan(
    f: Callable[[Carry, PyTree], tuple[Carry, PyTree]],
    init: Carry,
    xs: PyTree = None,
    length: int | None = None,
) -> tuple[Carry, PyTree]:
    """`jax.lax.scan`, made fast for many small steps on every supported version of JAX.

    `vmap` takes a batch of such loops one by one. It is for simulation, and has no gradient.

    Args:
        f: One turn: from the carry and a row of `xs` to the next carry and a result.
        init: The first carry.
        xs: Arrays with a row for each turn. Without them, give the `length`.

    Returns:
        The last carry, and the results of all turns, stacked.

    >>> int(scan(lambda total, k: (total + k, None), 0, jax.numpy.arange(5))[0])
    10
    """
    fuse = xla.available()

    def loop(init: Carry, xs: PyTree) -> tuple[Carry, PyTree]:
        if not fuse:
            return lax.scan(f, init, xs, length)
        # A Python number in `init` takes the type that the loop gives it.
        types = jax.eval_shape(lambda: lax.scan(f, init, xs, length))[0]
        init = jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), init, types)
        row = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), xs)
        return lax.scan(Program(f, init, row).hoisted().on, init, xs, length)

    program = Program(loop, init, xs)
    run = program.fused if fuse and not xla.obstacles(program.jaxpr) else program.plain
    return jax.custom_batching.sequential_vmap(run)(*program.operands)
