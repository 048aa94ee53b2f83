"""Stages that keep weights within limits. Each acts on the stages before it in a chain."""

from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax.core.module import param
from plasticity_jax.core.rule import Rule, Signals
from plasticity_jax.support.types import Array, Number, Truth


class Clip(Rule):
    """Hard bounds: clip the weight to [w_min, w_max] after every change."""

    w_min: Number = param(0.0)
    w_max: Number = param(1.0)

    def requirements(self, dt: float) -> dict[str, Truth]:
        return {"Clip.w_min must not exceed w_max.": self.w_min <= self.w_max}

    def bound(self, w: Array) -> Array:
        w = jnp.where(w < self.w_min, self.w_min, w)  # Half the instructions of `jnp.clip`.
        return jnp.where(w > self.w_max, self.w_max, w)


class SoftBounds(Rule):
    """Soft bounds: a change shrinks as the weight nears the bound that it moves towards.

        potentiation is multiplied by (w_max - w) ** mu_plus
        depression is multiplied by (w - w_min) ** mu_minus

    The distances are not divided by the range. A change that would still overshoot is clipped.
    An exponent of None or 1 gives the multiplicative rule, and 0 gives the additive rule.

    >>> import plasticity_jax as pj
    >>> rule = pj.chain(pj.PairSTDP(), SoftBounds())
    >>> round(0.9 + float(pj.induce(rule, pj.pairing(10.0, n=1), w0=0.9)), 8)
    0.90060653
    """

    w_min: Number = param(0.0)
    w_max: Number = param(1.0)
    mu_plus: Number | None = param(None, at_least=0)
    mu_minus: Number | None = param(None, at_least=0)

    reference: ClassVar[str] = "Gütig, Aharonov, Rotter & Sompolinsky (2003), J Neurosci 23:3697"

    def requirements(self, dt: float) -> dict[str, Truth]:
        ordered = self.w_min <= self.w_max
        finite = (abs(self.w_min) < jnp.inf) & (abs(self.w_max) < jnp.inf)
        return {
            "SoftBounds.w_min must not exceed w_max.": ordered,
            "SoftBounds needs finite bounds.": finite,
        }

    def reshape(self, dw: Array, w: Array, s: Signals) -> Number:
        up, down = _power(self.w_max - w, self.mu_plus), _power(w - self.w_min, self.mu_minus)
        return dw * jnp.where(dw > 0, up, down)

    def bound(self, w: Array) -> Array:
        return jnp.clip(w, self.w_min, self.w_max)


class PowerLaw(Rule):
    """Power-law weight dependence, with no upper bound.

        potentiation is multiplied by w_ref * (w / w_ref) ** mu
        depression is multiplied by w

    The weight stays at 0 or above. After `PairSTDP`, `a_plus` is the paper's lambda and `a_minus`
    its lambda times alpha.
    """

    mu: Number = param(0.4, at_least=0)
    w_ref: Number = param(1.0, above=0)

    reference: ClassVar[str] = "Morrison, Aertsen & Diesmann (2007), Neural Comput 19:1437"

    def reshape(self, dw: Array, w: Array, s: Signals) -> Number:
        return dw * jnp.where(dw > 0, self.w_ref * _power(w / self.w_ref, self.mu), w)

    def bound(self, w: Array) -> Array:
        return jnp.where(w < 0, 0, w)


def _power(x: Number, mu: Number | None) -> Number:
    """x ** mu for x >= 0, with a finite gradient at 0."""
    if mu is None:
        return x
    raised = jnp.exp(mu * jnp.log(jnp.where(x > 0, x, 1)))  # XLA's power takes thrice as long.
    return jnp.where(x > 0, raised, jnp.where(mu == 1, x, mu == 0))
