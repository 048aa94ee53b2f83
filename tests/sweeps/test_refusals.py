"""Bad input is refused by name, before anything is compiled."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sweeps.targets import Decay, Leak

import plasticity_jax as pj
from plasticity_jax.support import memory
from plasticity_jax.sweeps.sweep import sweep


def leak(tau=1.0, low=0.0, high=1.0):
    return Leak(tau, low, high).tau * jnp.ones(2)


def seeded(seed):
    return seed


@pytest.mark.parametrize(
    ("target", "arguments", "message"),
    [
        (Decay(), dict(tau=[5, -1, 10]), "Leak.tau must be greater than 0 ms, got -1"),
        (leak, dict(tau=[5, -1, 10]), "Leak.tau must be greater than 0 ms, got -1"),
        (leak, dict(tau=-1), "Leak.tau must be greater than 0"),
        (leak, dict(tau=[1, 2], low=[0, 2], high=[1, 3]), "low must not exceed"),
        (Decay(), dict(n=[2, 0]), "Decay.n must be at least 1"),
        (Decay(), dict(n=[2, 2.5]), "Decay.n must be a whole number, got 2.5"),
        (Decay(), dict(tua=[1]), "Did you mean 'tau'"),
        (Decay(), {"tau": [1], "leak.tau": [2]}, "both name the parameter leak.tau"),
        (Decay(), dict(model=Leak()), "its own model"),
        (Decay(), dict(seed=1, seeds=2), "seeds or seed"),
        ("sparse_classifier", dict(t=[1, 1.5, 2]), "t must be a whole number, got 1.5"),
        ("sogn", {}, "Did you mean 'song'"),
        (3.0, {}, "needs a function"),
        (leak, dict(tua=[1]), "Did you mean 'tau'"),
        (leak, dict(tau=[]), "tau has no values"),
        (leak, dict(tau=[1, 2, 1]), "value 1 more than once"),
        (leak, dict(tau=[1, np.nan]), "tau holds NaN"),
        (leak, dict(tau={1, 2}), "no order"),
        (leak, dict(low=[-(2**40)], precision="float32"), "low has a whole number"),
        (leak, dict(seeds=2), "needs an argument called seed"),
        (seeded, {}, "Give seeds="),
        (seeded, dict(seeds=0), "seeds must be a count"),
        (seeded, dict(seeds=2.5), "seeds must be a count"),
        (seeded, dict(seeds=[0, -1]), "whole number from 0"),
        (seeded, dict(seeds=[0.5]), "whole number from 0"),
        (leak, dict(precision="double"), "Unknown precision"),
        (leak, dict(workers=0), "workers must be"),
        (leak, dict(client=3), "client must be"),
        (leak, dict(dims={"value": ("a", "b")}), "has the shape"),
        (leak, dict(dims={"value": "tau"}, tau=[1]), "name is taken"),
        (lambda x: {"x": x}, dict(x=[1]), "cannot name an output"),
        (lambda x: None, dict(x=[1]), "returned nothing"),
        (lambda x: "high", dict(x=[1]), "is text"),
        (lambda a, b, c: a, dict.fromkeys("abc", range(10**5)), "runs would take 5 PB"),
        (lambda x: {"a.b": x, "a": {"b": x}}, dict(x=[1]), "both be called a.b"),
        (leak, dict(tau=np.array([2**63], np.uint64)), "integer too large"),
        (leak, dict(tau=[0.5, 2**53 + 1]), "integer too large"),
        (leak, dict(tau=range(10**30)), "more values than can be counted"),
        (leak, dict(tau=itertools.repeat(1)), "may never end"),
        (leak, dict(workers=10**9), "at most 1024"),
        (leak, dict(vmap=10**13), "Vectorising 10,000,000,000,000 runs would take"),
        (lambda x: x, dict(x=range(10**13)), "10,000,000,000,000 values of x"),
        (lambda x: jnp.full(10**11, x), dict(x=[1.0, 2.0]), "2 runs would take 1.6 TB"),
    ],
)
def test_refusal(target, arguments, message, compiled_loops):
    with pytest.raises(pj.InputError, match=message):
        sweep(target, **arguments)
    assert not compiled_loops


def test_a_run_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    def hungry(x):
        return jax.lax.scan(lambda w, _: (jnp.roll(w, 1) * x, None), jnp.arange(1e7), length=9)[0][
            0
        ]

    monkeypatch.setattr(memory, "available", lambda: 10**7)
    with pytest.raises(
        pj.InputError, match=r"One run of hungry would take \d+ MB .* 10 MB is free"
    ):
        sweep(hungry, x=[1.0])


def test_a_mistake_in_the_function_is_raised_as_it_is(tmp_path):
    with pytest.raises(KeyError, match="missing"):
        sweep(lambda x: {}["missing"], x=[1.0, 2.0], store=tmp_path)
    assert not list(tmp_path.iterdir())
