"""`tune`, on targets whose best values are known."""

import csv
import json
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.cli import main
from plasticity_jax.sweeps.job import Job
from plasticity_jax.sweeps.runner import Runner
from plasticity_jax.tuning.trials import Trials

pytestmark = [
    pytest.mark.usefixtures("unoptimised"),
    pytest.mark.filterwarnings("error::plasticity_jax.PlasticityWarning"),
]


class Gain(pj.Experiment):
    """The rate is gain * drive Hz and some noise, up to a gain of 8, and NaN beyond."""

    gain: float = pj.param(1.0, "Hz/pA", above=0)
    drive: float = pj.param(2.0, "pA")
    n: int = pj.option(1, at_least=1)
    mode: str = pj.option("a", choices=("a", "b"))

    outputs = dict(rate="Hz")

    def __call__(self, seed):
        rate = self.n * self.gain * self.drive + 0.2 * jnp.sin(seed * 1.0)
        return dict(rate=jnp.where(self.gain > 8, jnp.nan, rate), both=jnp.ones(2) * seed)


GAIN = dict(free=dict(gain=(0.1, 10.0)), targets=dict(rate=12.0))


def bowl(x, y=0.0):
    return (x - 1) ** 2 + 100 * (y - x) ** 2


def test_one_parameter_meets_a_target_with_one_compilation(compiled_loops):
    found = pj.tune(
        lambda lag, tau: jnp.exp(-lag / tau),
        lag=10.0,
        free=dict(tau=(1, 500, "log")),
        targets=dict(value=0.5),
    )
    assert found.parameters["tau"] == pytest.approx(10 / math.log(2), rel=0.01)
    assert found.met and found.stopped == "on target" and found.history.sizes["generation"] > 3
    assert len(compiled_loops) == 1


def test_a_narrow_valley_is_followed_to_its_minimum():
    found = pj.tune(bowl, free=dict(x=(-5, 2), y=(-3, 9)), spread=0.02, generations=60)
    assert abs(found.history["x"][0] + 1.5).max() < 4 * 0.02 * 7
    assert found.parameters == pytest.approx(dict(x=1, y=1), abs=1e-3)
    assert found.start_loss == bowl(-1.5, 3.0)
    history = found.history
    np.testing.assert_allclose(history["loss"], bowl(history["x"], history["y"]), atol=1e-12)


def test_the_result_is_measured_on_seeds_that_the_search_never_saw():
    seen = []

    def memorable(x, seed):
        seen.append(int(seed))
        return dict(error=(x - 1) ** 2 + (seed not in (5, 1)) * 7.0)

    with pytest.warns(pj.PlasticityWarning, match="not compiled") as caught:
        found = pj.tune(memorable, free=dict(x=(0, 3)), seeds=[5, 1], held_out=3, generations=8)
    held_out = found.held_out["seed"].values.tolist()
    assert len(caught) == 1 and held_out == [0, 2, 3] and not set(held_out) & set(seen[:-6])
    assert found.history["loss"].min() < 0.01 and found.loss == pytest.approx(7, abs=0.01)


def test_an_experiment_with_diverged_runs_and_its_files(tmp_path):
    found = pj.tune(Gain, gain=7.9, drive=3.0, **GAIN)
    assert found.model == Gain(found.parameters["gain"], 3.0)
    assert found.parameters["gain"] == pytest.approx(4.0, abs=0.05)
    history = found.history
    assert history["diverged"].any() and (history["diverged"] == 4 * (history["gain"] > 8)).all()
    plain = pj.sweep(found.model, seeds=found.held_out["seed"].values)
    np.testing.assert_allclose(found.held_out["rate"].sel(candidate="tuned"), plain["rate"])
    assert found.outputs == pytest.approx(dict(rate=plain["rate"].mean().item()))
    assert "gain (Hz/pA)" in str(found) and "met" in str(found)

    found.save(tmp_path)
    saved = json.loads((tmp_path / "tune.json").read_text())
    assert saved["format"] == 1 and saved["parameters"] == found.parameters
    assert saved["search"]["diverged"] == history["diverged"].sum()
    assert pj.load_sweep(tmp_path / "held_out.nc").equals(found.held_out)
    with (tmp_path / "history.csv").open() as file:
        assert [float(x["gain"]) for x in csv.DictReader(file)] == list(history["gain"].values.flat)
    assert (tmp_path / "tune.png").read_bytes().startswith(b"\x89PNG")


def test_a_missed_target_and_a_bound_are_said():
    with pytest.warns(pj.PlasticityWarning) as caught:
        found = pj.tune(Gain, free=dict(gain=(0.1, 5.0)), targets=dict(rate=(30, math.inf)))
    assert found.parameters == dict(gain=5.0) and found.on_bound == dict(gain="upper")
    assert not found.met and found.missed == ["rate"] and "MISSED" in str(found)
    missed, bound = (str(x.message) for x in caught)
    assert "rate (at least 30) is missed" in missed and "No candidate met it" in missed
    assert "upper bound of 5" in bound


@pytest.mark.parametrize("search_seed", [0, 3])
def test_a_target_just_inside_a_bound_is_found(search_seed):
    call = dict(free=dict(x=(0, 10_000)), targets=dict(r=5.0), search_seed=search_seed)
    for line in (lambda x: dict(r=x), lambda x: dict(r=10_000 - x)):
        assert pj.tune(line, **call).outputs["r"] == pytest.approx(5, rel=0.05)


@pytest.mark.parametrize("limit", [1.0, 0.8], ids=["none diverge", "a fifth diverge"])
def test_the_default_budget_grows_while_the_search_closes_in(limit):
    def outputs(x, y):
        return dict(x_=jnp.where(jnp.sin(1e9 * y) > limit, jnp.nan, x), y_=y)

    found = pj.tune(outputs, free=dict(x=(0, 10**6), y=(0, 1)), targets=dict(x_=5.0, y_=0.3))
    assert found.met and found.history.sizes["generation"] > 40


def test_a_parameter_without_effect_is_said():
    with pytest.warns(pj.PlasticityWarning) as caught:
        pj.tune(lambda x, y: 2 * y, y=1.0, free=dict(x=(0, 1)), generations=2)
    assert any("same loss" in str(x.message) for x in caught)


def test_divergence_never_pays():
    def risky(x, seed):
        """Beyond x = 2 the even seeds diverge, and the odd ones do better than ever."""
        return jnp.where((x > 2) & (seed % 2 == 0), jnp.nan, x)

    free = dict(x=(0, 5))
    found = pj.tune(risky, free=free, loss="-value", seeds=2)
    assert 1.99 < found.parameters["x"] <= 2
    with pytest.warns(pj.PlasticityWarning, match="1 of 2 runs on the held-out seeds diverged"):
        odd = dict(seeds=[1], held_out=[0, 3])
        found = pj.tune(risky, free=dict(x=(2.5, 5)), targets=dict(value=4.0), **odd)
    assert not found.met and not found.missed
    with pytest.raises(pj.DivergenceError, match="Every run"):
        pj.tune(risky, free=dict(x=(3, 5)), seeds=[0], loss=lambda run: math.nan, generations=2)


def test_a_search_leaves_a_start_where_everything_diverges():
    def island(x, y):
        return jnp.where((x > 0.8) & (y > 0.8), (x - 0.9) ** 2 + (y - 0.85) ** 2, jnp.inf)

    found = pj.tune(island, free=dict(x=(0, 1), y=(0, 1)), x=0.0, y=0.0)
    assert (found.history["diverged"][0] == 1).all() and math.isnan(found.start_loss)
    assert found.parameters == pytest.approx(dict(x=0.9, y=0.85), abs=0.01)


def test_a_loss_function_with_a_fixed_array_and_a_whole_number():
    def line(slope, offset, x):
        return slope * x + offset

    def loss(run):
        return ((run["value"] - np.array([3.0, 5.5, 8.0])) ** 2).sum()

    free = dict(slope=(0, 5), offset=(-9, 9, "whole"))
    found = pj.tune(line, free=free, loss=loss, x=np.arange(3.0))
    assert found.parameters == dict(slope=pytest.approx(2.5, abs=0.01), offset=3)


def test_a_size_is_searched_point_by_point():
    with pytest.warns(pj.PlasticityWarning, match="n is an option"):
        found = pj.tune(Gain, free=dict(n=(1, 9)), targets=dict(rate=12), seeds=1)
    assert found.model.n == 6


def test_candidates_in_lockstep_equal_plain_runs():
    rule = pj.PolynomialSTDP({"y": -0.01}, {"x": 0.01})
    cells = dict(inputs=pj.Poisson(20, 40.0), cell=pj.ConductanceLIF())
    network = pj.Network(cells, dict(p=pj.Projection("inputs", "cell", 2.0, rule, site="exc")), 1.0)

    def weight(network, seed):
        return pj.simulate(network, 1000.0, seed).weights("p").mean()

    across = {"at_pre.y": np.linspace(-0.1, 0, 4), "at_post.x": np.array([0.1, 0, 0.05, 0.02])}
    trials = Trials(Job(weight, network, workers=1), across, {}, np.arange(2))
    assert trials.plan.lockstep == (4,)
    three = {name: x[:0:-1] for name, x in across.items()}
    found = trials.run("", three, np.array([7, 3]), lambda count: None)["value"]
    with jax.enable_x64(True):
        plain = jax.jit(lambda values, seed: weight(pj.replace(network, values), seed))
        for (k, seed), value in np.ndenumerate(found):
            wanted = plain({name: x[k] for name, x in three.items()}, [7, 3][seed])
            assert value == pytest.approx(float(wanted), abs=1e-12)


def test_a_resumed_search_equals_an_unbroken_one(tmp_path, monkeypatch):
    call = dict(free=dict(gain=(0.1, 10.0), drive=(1, 3)), loss=lambda run: (run["rate"] - 9) ** 2)
    run, computed, budget = Runner.run, [], 80

    def counted(self, start, stop, device):
        if sum(computed) >= budget:
            raise KeyboardInterrupt
        computed.append(stop - start)
        return run(self, start, stop, device)

    with warnings.catch_warnings(action="ignore"):
        whole = pj.tune(Gain, generations=5, workers=2, **call)
        monkeypatch.setattr(Runner, "run", counted)
        with pytest.raises(KeyboardInterrupt):
            pj.tune(Gain, generations=4, store=tmp_path, workers=1, **call)
        budget = math.inf
        resumed = pj.tune(Gain, generations=5, store=tmp_path, workers=1, **call)
    assert sum(computed) == whole.runs
    assert resumed.history.identical(whole.history) and resumed.held_out.identical(whole.held_out)

    files = sorted(tmp_path.rglob("*"))
    for change, message in [
        (dict(seeds=3), r"seeds is \[0, 1, 2, 3\] there"),
        (dict(n=2), "n is 1 there, and 2 here"),
        (dict(loss=lambda run: -run["rate"]), "the loss has changed"),
    ]:
        with pytest.raises(pj.InputError, match=message):
            pj.tune(Gain, store=tmp_path, **call | change)
    manifest = tmp_path / "search.json"
    manifest.write_text(manifest.read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(pj.InputError, match="of format 2"):
        pj.tune(Gain, store=tmp_path, **call)
    assert sorted(tmp_path.rglob("*")) == files


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(free={}), "free must be a dict"),
        (dict(free=dict(gian=(1, 2))), "Did you mean 'gain'"),
        (dict(free=dict(gain=(2, 1))), "low < high"),
        (dict(free=dict(gain=(1, math.inf))), "finite ends"),
        (dict(free=dict(gain=(0, 1))), "Gain.gain must be greater than 0"),
        (dict(free=dict(drive=(-1, 1, "log"))), "cannot reach or cross 0"),
        (dict(free=dict(gain=(1, 2, "lg"))), "Did you mean 'log'"),
        (dict(free=dict(n=(1, 2.5))), "whole ends"),
        (dict(free=dict(mode=(0, 1))), "is a choice"),
        (dict(gain=11.0), "where the search starts"),
        (dict(targets=dict(rat=1)), "Did you mean 'rate'"),
        (dict(targets=dict(both=1)), "has the shape"),
        (dict(targets=dict(rate=[1, 2])), "a tuple"),
        (dict(targets=None), "several outputs"),
        (dict(loss=lambda run: run["rat"]), "Did you mean 'rate'"),
        (dict(loss=lambda run: run["both"]), "one real number"),
        (dict(tolerance=0), "tolerance must be"),
        (dict(seeds=[1, 2], held_out=[2]), "seed 2 is both"),
        (dict(seed=1), "search_seed"),
        (dict(spread=0), "spread must be"),
        (dict(population=3), "population must be"),
    ],
)
def test_a_mistake_is_named(change, message):
    with pytest.raises(pj.InputError, match=message):
        pj.tune(Gain, **GAIN | change)


@pytest.fixture
def command(capsys):
    def run(words):
        with pytest.raises(SystemExit) as ending:
            main(words.split())
        return ending.value.code, *capsys.readouterr()

    return run


def test_the_command_on_a_function_in_a_file(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("def f(a, b, c):\n    return dict(s=a + b + c, d=a - b)\n")
    words = "tune mine.py:f c=1 --free a=-5:5 --free b=0.1:9:log --target s=6,d=-1.01:-0.99 --json"
    status, out, _ = command(words)
    assert status == 0 and json.loads(out)["met"]
    a, b = json.loads(out)["parameters"].values()
    assert a + b + 1 == pytest.approx(6, rel=0.05) and a - b == pytest.approx(-1, abs=0.01)
    assert command("sweep mine.py:f a=1 b=2 c=3")[1].splitlines()[1] == "1,2,3,6,-1,0"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sogn --free a=1:2 --target rate=5", "Did you mean 'song'"),
        ("song --target rate=5", "--free name=LOW:HIGH"),
        ("song --free input_rate=1:2", "--target output=VALUE"),
        ("song --free input_rate --target rate=5", "Expected name=LOW:HIGH"),
        ("song --free input_rate=1 --target rate=5", "Expected name=LOW:HIGH"),
        ("song --free input_rate=1:2 --target rate=high", "Expected output=VALUE"),
        ("song --free input_rat=1:2 --target rate=5", "Did you mean 'input_rate'"),
    ],
)
def test_a_mistake_in_the_command_exits_with_2(command, words, message):
    status, _, errors = command(f"tune {words}")
    assert status == 2 and message in errors
