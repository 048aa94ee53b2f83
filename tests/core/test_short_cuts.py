"""The small tools that make a step fast give what NumPy and the C library give."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from plasticity_jax.support import spikes
from plasticity_jax.support.jaxprs import as_function, operations
from plasticity_jax.support.vector_math import with_vectors

pytestmark = pytest.mark.usefixtures("x64", "unoptimised")
ODD = [0.0, 1.0, -1.0, 2.0, -3.0, 0.5, -2.5, 1e-9, 1e20, np.inf, np.nan]


@pytest.mark.parametrize("n", [2, 33, 511, 512, 513, 1055])
def test_each_flag_is_listed_once(n):
    both = jax.jit(lambda x: (spikes.to_list(x, jnp.zeros(n, np.int32)), spikes.any_of(x)))
    numbers, rng = np.arange(n), np.random.default_rng(n)
    for flags in (numbers < 0, numbers >= 0, numbers == 0, numbers == n - 1, rng.random(n) < 0.3):
        listed, some = both(flags)
        assert np.sort(listed.ids[: listed.count]).tolist() == np.flatnonzero(flags).tolist()
        assert some == flags.any()


def in_a_loop(function, *args):
    """Apply a function within a branch within a loop, once its operations have been replaced."""

    def turn(k, y):
        return jax.lax.cond(k == 0, lambda: function(*args), lambda: y)

    traced = with_vectors(jax.make_jaxpr(lambda y: jax.lax.fori_loop(0, 2, turn, y))(args[0]))
    assert not {"erf", "pow"} & {x.name for x in operations(traced.eqns)}
    return as_function(traced)(args[0])[0]


def test_erf_is_the_c_librarys():
    x = np.r_[np.linspace(-7, 7, 2001), np.geomspace(1e-20, 1, 500), ODD, -np.inf]
    np.testing.assert_allclose(in_a_loop(jax.lax.erf, x), list(map(math.erf, x)), 2e-13)


def test_so_is_a_power():
    drawn = np.random.default_rng(0).lognormal(0, (3, 1), (500, 2)).T
    x, y = np.c_[np.reshape(np.meshgrid(ODD, ODD), (2, -1)), drawn]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(in_a_loop(jnp.power, x, y), x**y, 2e-13)
