"""Homeostatic stages: weight decay and normalisation."""

import jax.numpy as jnp

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.module import option, param
from plasticity_jax.core.rule import Rule, Signals
from plasticity_jax.core.tick import Tick
from plasticity_jax.support.tracing import require
from plasticity_jax.support.types import Array, Number, PyTree

_ROUNDINGS = 4  # A row counts as 0 within so many rounding errors of its total.


class Decay(Rule):
    """The weight relaxes to `w_rest` with time constant `tau` (ms): tau w' = w_rest - w."""

    tau: Number = param(1e6, "ms", above=0)
    w_rest: Number = param(0.0)

    def continuous(self, w: Array, s: Signals) -> Number:
        return (self.w_rest - w) / self.tau


class Normalise(Rule):
    """Bring the weights of each target to the sum `total`, by scaling or by subtracting.

    Args:
        total: One number, or `per_target` values. None keeps each target's initial sum.
        norm: With `sum`, scaling sets negative weights to 0 first. With `l2`, signs are kept and
            `total` is the length of the weight vector. Weights that are all 0 are left so, and
            so are those whose size is a mere rounding error of `total`.
        period: The interval in ms. By default it acts in every step, which needs the clock.
        subtractive: Take the same amount from each synapse of a target. Bounds act afterwards,
            so the sum then misses `total` by what they clip.
    """

    total: Number | None = param(1.0, above=0)
    norm: str = option("sum", choices=("sum", "l2"))
    period: float | None = option(None, "ms", above=0)
    subtractive: bool = option(False)

    def __check_init__(self) -> None:
        require(self.norm == "sum" or not self.subtractive, "A subtractive norm must be the sum.")

    def init(self, w: Array) -> PyTree:
        return w if self.total is None else ()  # The initial weights then set each total.

    def update_every(self) -> float | None:
        return self.period

    def update(
        self, state: PyTree, w: Array, s: Signals, synapses: Connectivity, tick: Tick
    ) -> tuple[PyTree, Number]:
        def summed(x: Array) -> Array:
            return synapses.to_post(synapses.only_existing(x))

        if self.subtractive:
            count = jnp.maximum(synapses.in_degree(w), 1)
            if self.total is None:
                return state, synapses.from_post(summed(state - w) / count)
            return state, (self.total - synapses.from_post(summed(w))) / synapses.from_post(count)

        # A gradient goes through both sides of a `where`, so a root or a quotient of 0 would give
        # NaN even where it is not chosen. Hence the 1 in its place.
        def norm(x: Array) -> Array:
            size = synapses.from_post(summed(x if self.norm == "sum" else x**2))
            safe = jnp.where(size > 0, size, 1)
            return jnp.where(size > 0, safe if self.norm == "sum" else jnp.sqrt(safe), 0)

        kept = jnp.where(w < 0, 0, w) if self.norm == "sum" else w
        size, total = norm(kept), norm(state) if self.total is None else self.total
        # What is left when a row is brought to 0 has no direction that is worth scaling up.
        real = size > _ROUNDINGS * jnp.finfo(w.dtype).eps * total
        return state, kept * jnp.where(real, total, 1) / jnp.where(real, size, 1) - w
