"""Whatever ends a direct call, what it has computed is kept: in a checkpoint, or on the error."""

import os
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.engines import direct, partial_run

PROGRAM = """
import os, sys
import jax, numpy as np
import plasticity_jax as pj
from plasticity_jax.engines import checkpoint, direct, partial_run

def call(**options):
    rule = pj.chain(pj.PairSTDP(), pj.Modulate(gain=0.01), pj.Clip(0.0, 8.0))
    cells = dict(x=pj.Poisson(20, 40.0), y=pj.Izhikevich(3), reward=pj.Clamp(1, dict(rate=1.0)))
    network = pj.Network(cells, dict(p=pj.Projection("x", "y", 5.0, rule, axonal_delay=3.0)), 1.0)
    record = dict(
        v=pj.Probe("y.v", reduce="mean"),
        w=pj.Probe(lambda view: view["p.w"].mean(), every=70.0),
        spikes=pj.SpikeLog("y"),
    )
    return pj.simulate(network, 700.0, 3, record=record, every=10.0, **options)

if __name__ == "__main__":
    checkpoint._LEAST_SECONDS = checkpoint._WRITES = 0
    direct._next_pace = lambda pace, *_: pace._replace(steps=33)
    keep = partial_run.PartialRun.keep

    def keep_and_die(run, result):
        if run.reached.position > int(sys.argv[3]):
            os.kill(os.getpid(), int(sys.argv[2]))
        keep(run, result)

    partial_run.PartialRun.keep = keep_and_die
    call(checkpoint=sys.argv[1])
"""
exec(PROGRAM, program := dict(__name__="program"))
call = program["call"]


def assert_same(run, other):
    for x, y in zip(*map(jax.tree.leaves, (run, other)), strict=True):
        np.testing.assert_array_equal(x, y)


@pytest.fixture
def stretches(monkeypatch):
    """Take 33 steps at a time, and list the positions at which the stretches begin."""
    monkeypatch.setattr(direct, "_paces", {})
    monkeypatch.setattr(direct, "_FIRST_STEPS", 33)
    monkeypatch.setattr(direct, "_next_pace", lambda pace, *_: pace)
    begun, keep = [], partial_run.PartialRun.keep

    def note(run, result):
        begun.append(run.reached.position)
        keep(run, result)

    monkeypatch.setattr(partial_run.PartialRun, "keep", note)
    return begun


def fail_after(monkeypatch, position, error):
    keep = partial_run.PartialRun.keep

    def failing(run, result):
        if position <= run.reached.position and not failed:
            failed.append(True)
            raise error
        keep(run, result)

    failed = []
    monkeypatch.setattr(partial_run.PartialRun, "keep", failing)


def test_the_same_call_resumes_after_kill_and_after_sigterm(tmp_path, stretches):
    file = tmp_path / "run.npz"
    for seed, (how, position) in enumerate([(signal.SIGKILL, 200), (signal.SIGTERM, 400)]):
        command = [sys.executable, "-c", PROGRAM, file, str(int(how)), str(position)]
        ended = subprocess.run(command, env=os.environ | dict(PYTHONHASHSEED=str(seed)))
        assert ended.returncode == -how
    resumed = call(checkpoint=file)
    assert 433 < stretches[0] < 500  # SIGTERM waited for the stretch under way.
    assert_same(resumed, call())
    assert resumed.records["spikes"].count > 10
    stretches.clear()
    assert_same(call(checkpoint=file), resumed)
    assert not stretches and os.listdir(tmp_path) == ["run.npz"]


def test_an_error_carries_the_run_and_trials_resume_too(tmp_path, stretches, monkeypatch):
    options = dict(trials={"x.rate": [40.0, 80.0, 20.0]}, until=from_step_1500)
    whole = call(**options)
    fail_after(monkeypatch, 760, MemoryError())
    with pytest.raises(MemoryError) as caught:
        call(**options, checkpoint=tmp_path / "run.npz")
    part = caught.value.run
    done = int(part.trial_durations[1]) // 10
    assert 0 < done < 20 and part.trial_durations[1] % 10
    np.testing.assert_array_equal(part.records["v"][0], whole.records["v"][0])
    np.testing.assert_array_equal(part.records["v"][1, :done], whole.records["v"][1, :done])
    assert np.isnan(part.records["v"][1, done:]).all()  # The interval under way included.
    assert_same(call(**options, checkpoint=tmp_path / "run.npz"), whole)
    assert whole.trial_durations.tolist() == [700, 700, 100]


def from_step_1500(view):
    return view.state.step >= 1500


def small(rate=40.0):
    return pj.Network(dict(x=pj.Poisson(20, rate)), dt=1.0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(network=small(41.0)), "rate is 40.0 there, and 41.0 here"),
        (dict(seed=1), "the seed is"),
        (dict(duration=20.0), "the number of steps is 10 there, and 20 here"),
        (dict(precision="float32"), "the precision is float64 there"),
        (dict(record=dict(n=lambda view: 2 * view["x.spike"].sum())), "a function"),
    ],
)
def test_another_call_does_not_resume_from_a_checkpoint(tmp_path, change, message):
    record = dict(n=lambda view: 3 * view["x.spike"].sum())
    options = dict(network=small(), duration=10.0, record=record, checkpoint=tmp_path / "run")
    pj.simulate(**options)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(pj.InputError, match=f"checkpoint of another run: .*{message}"):
        pj.simulate(**options | change)
    assert (tmp_path / "run").read_bytes() == before


def test_a_checkpoint_overwrites_no_other_file_and_needs_a_direct_call(tmp_path):
    (notes := tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(pj.InputError, match="not a checkpoint"):
        pj.simulate(small(), 10.0, checkpoint=notes)
    assert notes.read_text() == "mine"
    with pytest.raises(pj.InputError, match="cannot write a checkpoint"):
        jax.jit(lambda seed: pj.simulate(small(), 10.0, seed, checkpoint=tmp_path / "run"))(0)


def test_a_log_over_its_capacity_stops_the_run_and_loses_no_spike(stretches):
    whole = pj.simulate(small(), 1000.0, record=pj.SpikeLog("x")).records["x.spike"]
    with pytest.raises(pj.InputError, match="capacity 100") as caught:
        pj.simulate(small(), 1e9, record=pj.SpikeLog("x", 100))
    part = caught.value.run.records["x.spike"]
    assert 100 < part.count < 200
    np.testing.assert_array_equal(part.times, whole.times[: part.count])


class Breaks(pj.Neuron):
    """`root` is NaN from a given step on, and spoils `later` in the next."""

    at: float = pj.param(0.0)

    def init(self, tick):
        return dict(root=jnp.zeros(self.n), later=jnp.zeros(self.n))

    def step(self, state, inputs, tick):
        root = jnp.full(self.n, jnp.sqrt(self.at - 0.5 - tick.step))
        return dict(root=root, later=state["later"] + state["root"])


@pytest.mark.parametrize("step", [0, 99, 100, 7321])
def test_a_diverging_run_stops_there_and_names_the_time_and_the_variable(step):
    network = pj.Network(dict(cell=Breaks(at=step)))
    with pytest.raises(pj.DivergenceError, match=rf"at {step / 10:g} ms: .* in cell.root\.") as bad:
        pj.simulate(network, 2e8)
    assert bad.value.run.state.step == step + 1


def test_so_does_a_trial():
    network = pj.Network(dict(cell=Breaks(at=1e9)))
    with pytest.raises(pj.DivergenceError, match=r"Trial 2 diverged at 4.2 ms: .* in cell.root\."):
        pj.simulate(network, 10.0, trials={"cell.at": [1e9, 1e9, 42.0, 1e9]})
