"""Find the linear part of some differential equations, and solve it exactly.

Each derivative is multiplied out in the variables (`polynomials.py`). It is linear if no term holds
more than one of them, and their factors are parameters. Of `v' = (i - v) / tau + g * v` and
`i' = -i / 5`, the first is not linear if `g` is a variable.

Linear equations `x' = A x + b` that involve no other variable have the solution

    x(dt) = x + P (A x + b),    where P is the integral of exp(A t) from 0 to dt.

So an exact step is an Euler step with the matrix P in place of dt. P depends on parameters alone,
and the time loop computes it once.
"""

import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from plasticity_jax.form.polynomials import expand
from plasticity_jax.support.spikes import any_of
from plasticity_jax.support.types import Array, Number, PyTree

Matrix: TypeAlias = dict[str, dict[str, Number]]
"""Entries by the names of their row and column. Those left out are 0."""

_REST = ""  # The column that marks a row of A whose b is not 0. Its entry means nothing.
_DOUBLINGS = 32  # Enough for time constants down to a thousandth of the step, to the last digit.
_SMALL = 0.125


def linear_part(
    rates: Callable[[dict[str, Array], PyTree], dict[str, Array]],
    variables: dict[str, Array],
    inputs: PyTree,
) -> Matrix:
    """Return A for the largest set of linear equations that involve no variable outside the set.

    `rates(variables, inputs)` gives the derivatives. The inputs change from step to step.
    """
    traced, shapes = jax.make_jaxpr(rates, return_shape=True)(variables, inputs)
    # The inputs are symbols too, so that no factor depends on them. Their names begin with a space.
    symbols = [*sorted(variables), *(f" {k}" for k in range(len(jax.tree.leaves(inputs))))]
    rows: Matrix = {}
    for name, rate in zip(sorted(shapes), expand(traced, symbols), strict=True):
        terms, rest = rate.whole().terms, rate.rest.symbols if rate.rest else ()
        factors = {k: x for k, x in terms.items() if variables.keys() & set(k)}
        if not variables.keys() & set(rest) and all(len(k) == 1 for k in factors):
            rows[name] = {k[0]: x() for k, x in factors.items()}
            if rate.rest or not factors or len(factors) < len(terms):
                rows[name][_REST] = 1.0
    while outside := [name for name, row in rows.items() if not row.keys() <= {*rows, _REST}]:
        del rows[outside[0]]
    return rows


def mean_decay(x: Number) -> Array:
    """Return (1 - exp(-x)) / x, the mean of a decay over x time constants. At 0 it is 1."""
    small = abs(x) < _SMALL
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, _mean_decay_near_zero(x), (1 - jnp.exp(-safe)) / safe)


def _mean_decay_near_zero(x: Number) -> Array:
    """A series, which is as exact there as `expm1` is, and much faster."""
    series = jnp.ones_like(x, float)
    for k in range(10, 1, -1):
        series = 1 - x * (1 / k) * series
    return jnp.asarray(series)


def mean_slow_decay(x: Number) -> Array:
    """`mean_decay`, which takes no exponential unless some entry needs one."""
    if jnp.size(x) == 1:
        return mean_decay(x)
    return lax.cond(any_of(x, lambda x: abs(x) >= _SMALL), mean_decay, _mean_decay_near_zero, x)


def exact_change(
    a: Matrix,
    rates: Callable[[dict[str, Array]], Mapping[str, Array]],
    x: dict[str, Array],
    dt: float,
) -> dict[str, Array]:
    """Return how far the variables of `a` move in `dt` from `x`, while any others stand still."""
    at_zero = rates(x | {name: jnp.zeros_like(x[name]) for name in a})
    b = {i: at_zero[i] if row.keys() - a.keys() else 0.0 for i, row in a.items()}
    a = {i: {j: z for j, z in row.items() if j in a} for i, row in a.items()}
    mean = _mean_propagator(a, dt)
    # P A is made of parameters too, so multiplying out leaves one product for each term of a step.
    parts = (_product(mean, a), x), (mean, b)
    return {
        i: jnp.asarray(sum(dt * z * y[j] for m, y in parts for j, z in m[i].items())) for i in a
    }


def _mean_propagator(a: Matrix, dt: float) -> Matrix:
    """Return P / dt, the mean of exp(A t) over a step.

    Over a tiny time h the mean is Q = 1 + A h / 2. Over twice any time it is Q + Q A Q h / 2, since
    the second half is the first one times exp(A h) = 1 + Q A h. Doubling reaches dt. Unlike the
    textbook formulas this never divides by a difference of time constants, so they may be equal.
    The factors commute, but in any other order rounding errors grow where a decay is fast.
    """
    if all(row.keys() <= {i} for i, row in a.items()):
        return {i: {i: mean_decay(-row.get(i, 0.0) * dt)} for i, row in a.items()}

    def doubled(number: int | Array, q: Matrix) -> Matrix:
        h = dt * 2.0 ** (number - _DOUBLINGS)
        return _plus(q, _product(_product(q, a), q), h / 2)

    q = _plus({i: {i: 1.0} for i in a}, a, dt * 2.0**-_DOUBLINGS / 2)
    # A loop needs entries of fixed shapes, which they have once each chain of variables is spanned.
    unrolled = math.ceil(math.log2(len(a))) + 1
    for number in range(unrolled):
        q = doubled(number, q)
    q = jax.tree.map(lambda x: jnp.asarray(x, float), q)
    return lax.fori_loop(unrolled, _DOUBLINGS, doubled, q)


def _plus(x: Matrix, y: Matrix, factor: Number) -> Matrix:
    return {i: x[i] | {j: x[i].get(j, 0.0) + factor * z for j, z in y[i].items()} for i in x}


def _product(x: Matrix, y: Matrix) -> Matrix:
    found: Matrix = {i: {} for i in x}
    for i, row in x.items():
        for k, left in row.items():
            found[i] |= {j: found[i].get(j, 0.0) + left * right for j, right in y[k].items()}
    return found
