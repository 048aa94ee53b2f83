"""A sweep gives what a plain Python loop over the same values gives."""

import itertools
import json
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.support import jaxprs
from plasticity_jax.sweeps import integers

pytestmark = pytest.mark.filterwarnings("ignore:.*not compiled")


def plain_loop(target, axes, precision="float64"):
    with jax.enable_x64(precision == "float64"):
        points = itertools.product(*axes.values())
        found = [float(target(**dict(zip(axes, point, strict=True)))) for point in points]
    return np.reshape(found, [len(values) for values in axes.values()])


def looped(result):
    return json.loads(result.attrs["looped"])


def long(x):
    """Return `x`, after a loop of unknown length: such a run is never repeated as a check."""
    return jax.lax.while_loop(lambda y: y < y, jnp.negative, jnp.asarray(x, float))


@pytest.mark.usefixtures("unoptimised")
def test_a_negative_power_of_ten():
    def change(k):
        return pj.induce(pj.PairSTDP(a_plus=10**k), pj.pairing(10.0, n=1))

    result = pj.sweep(change, k=range(-4, 0))
    np.testing.assert_allclose(result["value"], np.exp(-0.5) * 10.0 ** np.arange(-4, 0), rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "values", "precision", "traced"),
    [
        (lambda k: 2**k, [3, 70, 5], "float64", False),
        (lambda k: k * k * k, [2, 2000, 3], "float32", False),
        (lambda k: (k * 10**18 * 10) % 7, [0, 3], "float64", False),
        (lambda k: 1 << k, [2, 31], "float32", False),
        (lambda k: 2 ** (2 - abs(k)), [-1, 5, 0], "float64", False),
        (lambda k: k**2 - k // 3 + k % 4 + (k & 1), [0, 7, 20], "float32", True),
        (lambda k: 10.0**k + k / 3, [-2, 1], "float64", True),
        (lambda k: len(str(k)), [5, 500], "float64", False),
        (lambda k: 2 if isinstance(k, int) and k > 3 else 1, [1, 5], "float64", False),
        (lambda k: len(range(k)) if k < 9 else 0, [2, np.inf], "float64", False),
    ],
)
@pytest.mark.usefixtures("unoptimised")
def test_python_arithmetic_before_a_long_run(formula, values, precision, traced):
    def target(k, x):
        return long(formula(k) * 1.0 * x)

    axes = dict(k=values, x=[1.0, 0.5])
    result = pj.sweep(target, axes, precision=precision)
    expected = [[formula(k) / 1, formula(k) / 2] for k in values]
    np.testing.assert_allclose(result["value"], expected, rtol=1e-6)
    assert looped(result) == ([] if traced else ["k"])


@pytest.mark.parametrize(
    "target",
    [
        lambda x: jnp.sin((x > 0) + (x > 1) + x),
        lambda x: jnp.sin(x * (2 if isinstance(x, float) else 1)),
        lambda x: jnp.sin(10 ** round(x)),
        lambda x: jnp.sin(abs(x**0.5)),
    ],
)
@pytest.mark.usefixtures("unoptimised")
def test_a_short_run_is_compared_with_a_direct_call(target):
    axes = dict(x=[-2.0, 0.25, 3.0])
    np.testing.assert_allclose(pj.sweep(target, axes)["value"], plain_loop(target, axes))


def test_rounding_alone_does_not_stop_an_axis_from_being_traced():
    def chaotic(x):
        return jax.lax.scan(lambda w, _: (3.9 * jnp.sin(w), None), x * 0.1 * 3 / 7, length=300)[0]

    assert looped(pj.sweep(chaotic, x=[0.7, 1.1, 2.3], precision="float32")) == []
    assert looped(pj.sweep(lambda x: x * 0.1 - 0.3, x=[3.0], precision="float32")) == []


@pytest.mark.usefixtures("unoptimised")
def test_seeds_that_overflow_and_a_division_by_zero():
    result = pj.sweep(lambda seed: long(seed * 100_003 % 11), seeds=[1, 10**6], precision="float32")
    assert result["value"].values.tolist() == [100_003 % 11, 100_003 * 10**6 % 11]
    for divide in (lambda k: long(7 // k), lambda k: long(7 % k)):
        with pytest.raises(ZeroDivisionError):
            pj.sweep(divide, k=[2, 0])


@pytest.mark.parametrize("draw", [np.random.rand, random.random, np.random.default_rng().random])
def test_unseeded_draws_differ_between_runs_and_are_warned_of(draw):
    with pytest.warns(pj.PlasticityWarning, match="unseeded draws from NumPy"):
        result = pj.sweep(lambda x, seed: jnp.sin(x) + draw(), x=[1.0], seeds=4)
    assert len(np.unique(result["value"])) == 4


def test_a_repeated_sweep_sees_what_has_changed():
    room = np.ones(308)
    table = room[-room.ctypes.data % 64 // 8 :][:300]  # JAX uses an aligned array without a copy.

    class Reader(pj.Experiment):
        x: float = pj.param(1.0)

        def __call__(self, seed):
            return {"w": gain * (self.x * table).sum()}

    for gain, entry in ((1, 1.0), (2, 1.0), (2, 3.0)):
        table[:] = entry
        assert pj.sweep(Reader(), x=[1.0])["w"].item() == 300 * gain * entry
    table = np.ones(300)  # As in an earlier sweep, whose array has been overwritten since.
    assert pj.sweep(Reader(), x=[1.0])["w"].item() == 600


def test_a_target_may_hold_an_object_that_cannot_be_inspected():
    class Locked(dict):
        def items(self):
            raise PermissionError

    gains = Locked(a=2.0)
    assert pj.sweep(lambda x: gains["a"] * x, x=[3.0])["value"].item() == 6


def test_outputs_are_copied_and_masked_entries_are_nan():
    buffer = np.zeros(2)

    def fill(x):
        buffer[:] = float(x)
        return {"a": buffer, "b": np.ma.masked_greater(x, 30).reshape(())}

    result = pj.sweep(lambda x: fill(x) | {"diverged": False}, x=np.arange(40.0))
    np.testing.assert_array_equal(result["a"][:, 1], np.arange(40))
    np.testing.assert_array_equal(result["b"].isnull(), np.arange(40) > 30)


INTEGER_TERMS = [
    "({a} + {b})", "({a} - {b})", "({a} * {b})", "({a} // {b})", "({a} % {b})", "({a} & {b})",
    "({a} ^ {b})", "({a} ** 3)", "(3 ** ({a} % 40 - 2))", "(({a} % 9) << ({b} % 40))",
    "({a} >> ({b} % 5))", "abs({a})", "(-{a})", "(~{a})", "(({a} > {b}) * {b})",
]  # fmt: skip


def integer_formula(rng, depth, leaves):
    if not depth:
        return rng.choice(leaves)
    parts = {name: integer_formula(rng, rng.randrange(depth), leaves) for name in "ab"}
    return rng.choice(INTEGER_TERMS).format(**parts)


@pytest.mark.usefixtures("unoptimised")
def test_integer_arithmetic_that_is_let_through_is_exact():
    rng, verdicts = random.Random(0), []
    while len(verdicts) < 60:
        text = "k + " + integer_formula(rng, 3, ["k", "k", "j", "j", "7", "-2", "1000"])
        formula = eval(f"lambda k, j: {text}")
        axes = [sorted(rng.sample(range(-x // 3, x), 3)) for x in rng.choices([6, 10**5], k=2)]
        with jax.enable_x64(False):
            try:
                jaxpr = jax.make_jaxpr(formula)(1, 1)
            except (TypeError, OverflowError, ZeroDivisionError):
                continue
            verdicts.append(integers.exact(jaxpr, [max(map(abs, x)) for x in axes]))
            run = jax.jit(jaxprs.as_function(jaxpr))
            for point in itertools.product(*axes) if verdicts[-1] else ():
                assert run(*point)[0].item() == formula(*point), (text, point)
    assert 15 < sum(verdicts) < 55


TERMS = [
    "x * {whole}",
    "jnp.tanh(x / 3) * (2 if flag else -1)",
    "x * len(word) + (word == 'pre')",
    "(x if k > 0 else -2 * x)",
    "jnp.sum(jnp.arange(k % 3 + 1) * x)",
    "jnp.where(x > k, x, seed)",
    "jax.random.uniform(jax.random.key(seed + 1))",
    "np.random.default_rng(seed).random()",
    "pj.induce(pj.PairSTDP(), pj.pairing(20 * x, n=abs(k) % 2 + 1, frequency=20.0))",
    "pj.induce(pj.PairSTDP(), pj.Protocol([50.0, 50 + 9 * x], [55.0, 50.0 - k]))",
]


@pytest.mark.parametrize("case", range(len(TERMS)))
def test_drawn_sweeps_equal_a_plain_loop_and_resume(case, tmp_path, request):
    if costly := "induce" in TERMS[case]:
        request.getfixturevalue("unoptimised")
    rng = random.Random(case)
    whole = integer_formula(rng, 2, ["k", "k", "(seed + 1)", "7"])
    text = " + ".join([TERMS[case], *rng.sample(TERMS[:4], 2)]).format(whole=whole)
    target = eval(f"lambda k, x, flag, word, seed: {text}")
    axes = dict(
        k=rng.sample([-4, -1, 1, 2, 45], 2),
        x=rng.sample([-2.5, -0.3, 0.7, 2, 45.0], 3),
        flag=rng.sample([True, False], rng.randint(1, 2)),
        word=rng.sample(["pre", "post"], 1 + case % 2 * (case < 8)),
    )
    axes = dict(rng.sample(list(axes.items()), len(axes)), seed=[rng.randrange(10**6), 0])
    expected = plain_loop(target, axes)
    options = dict(store=tmp_path, workers=rng.randint(1, 3), vmap=rng.choice([None, None, 3]))
    first = pj.sweep(target, axes, **options)
    np.testing.assert_allclose(first["value"], expected, rtol=1e-11, atol=1e-12, err_msg=text)
    if costly:  # The other cases check that a resumed sweep is the same to the bit.
        return
    batches = sorted(tmp_path.glob("runs-*"))
    for file in rng.sample(batches, len(batches) // 2):
        file.unlink()
    assert pj.sweep(target, axes, **options).identical(first)
