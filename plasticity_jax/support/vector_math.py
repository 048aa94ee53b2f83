"""Forms of `erf` and `pow` in float64 that a CPU computes for several numbers at once.

XLA leaves those two to the C library, one number at a time. All other work in the same loop then
goes one number at a time too, and takes several times as long. The forms here are made of `exp`,
`log` and arithmetic, and agree with the library's to about 1e-13.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Chebyshev, Polynomial

from plasticity_jax.support.jaxprs import Jaxpr, JaxprEqn, Literal, rewritten, type_of
from plasticity_jax.support.types import Array

_FEWEST = 8  # For fewer numbers, the library is as fast.
_NEAR, _FAR = 0.02, 6.0  # Below the first, a short series gives erf. From the second on, it is 1.


@functools.cache
def _tail() -> list[float]:
    """Fit a polynomial in (x - 2) / (x + 2) to erfc(x) exp(x²). Its highest power comes first."""

    def scaled(u: float) -> float:
        x = 2 * (1 + u) / (1 - u)
        return math.erfc(x) * math.exp(x * x)

    fit = Chebyshev.interpolate(np.vectorize(scaled), 18, (-1, (_FAR - 2) / (_FAR + 2)))
    return fit.convert(kind=Polynomial).coef[::-1].tolist()


def erf(x: Array) -> Array:
    """The error function."""
    size = jnp.minimum(abs(x), _FAR)
    u, square = (size - 2) / (size + 2), size * size
    far = 1 - jnp.exp(-square) * functools.reduce(lambda y, c: y * u + c, _tail())
    near = 2 / math.sqrt(math.pi) * size * (1 - square * (1 / 3 - square * (1 / 10 - square / 42)))
    return jnp.sign(x) * jnp.where(size < _NEAR, near, far)


def power(x: Array, y: Array) -> Array:
    """`x ** y`. A negative x needs a whole y."""
    size = jnp.where((y == 0) | (abs(x) == 1), 1.0, jnp.exp(y * jnp.log(abs(x))))
    whole = y == jnp.floor(y)
    odd = whole & (y != 2 * jnp.floor(y / 2))
    return jnp.where(x < 0, jnp.where(whole, jnp.where(odd, -size, size), jnp.nan), size)


_FORMS: dict[str, Callable[..., Array]] = dict(erf=erf, pow=power)


def _replaced(equation: JaxprEqn) -> JaxprEqn:
    form = _FORMS.get(equation.primitive.name)
    if form is None or type_of(equation.outvars[0]).size < _FEWEST:
        return equation
    operands, last = list(map(type_of, equation.invars)), equation.invars[-1]
    simple = isinstance(last, Literal) and np.all(2 * last.val % 1 == 0)  # XLA knows `x ** 2.0`.
    if simple or any(x.dtype != np.float64 for x in operands):
        return equation

    def in_own_pass(*x: Array) -> Array:
        """XLA uses no vectors in a loop with too much in it."""
        return lax.optimization_barrier(form(*lax.optimization_barrier(x)))

    (call,) = jax.make_jaxpr(jax.jit(in_own_pass))(*operands).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def with_vectors(jaxpr: Jaxpr) -> Jaxpr:
    """Use these forms throughout a program that will not be differentiated."""
    return rewritten(jaxpr, _replaced)
