"""What happens on a GPU back end, as far as that can be seen without a device."""

import jax
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.engines import choice, loop, simulate


def _rate(t):
    return 200.0


def network(n=3, rule=None, **options):
    cells = dict(a=pj.Poisson(n, _rate), b=pj.ConductanceLIF(n, current=900.0))
    return pj.Network(cells, dict(p=pj.Projection("a", "b", 0.5, rule or pj.PairSTDP(), **options)))


def large():
    return network(400, pj.chain(pj.PairSTDP(), pj.Normalise()))


@pytest.fixture
def gpu(monkeypatch):
    monkeypatch.setattr(choice, "accelerator", lambda: "gpu")


def test_the_back_end_is_seen_unless_the_user_names_a_device(monkeypatch):
    cpu = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert choice.accelerator() == "gpu"
    with jax.default_device(cpu):
        assert choice.accelerator() == ""


def test_engines_says_where_a_run_goes_and_why(gpu):
    name, reason = network().engines()["p"]
    assert name == "event" and "runs on the CPU, since the gpu would wait" in reason
    name, reason = large().engines()["p"]
    assert name == "clock" and "Normalise" in reason and "CPU" not in reason
    traced = []
    jax.eval_shape(lambda x: traced.append(x.engines()["p"]), network())
    assert traced[0].name == "clock" and "on the gpu, a loop over spikes" in traced[0].reason


def test_a_run_goes_where_engines_says(gpu, monkeypatch):
    calls = []

    def run(job, trials, plan, progress):
        calls.append((plan.plain, getattr(jax.config.jax_default_device, "platform", None)))
        return loop.Outcome(job.state, {}, np.True_, plan.length, None)

    monkeypatch.setattr(simulate, "_run", run)
    pj.simulate(network(), 1.0)
    pj.simulate(large(), 1.0)
    jax.eval_shape(lambda x: pj.simulate(x, 1.0).finite, network())
    assert calls == [(False, "cpu"), (True, None), (True, None)]


def test_a_run_goes_on_from_one_device_to_the_other(gpu):
    def go_on(state):
        return pj.simulate(model, 10.0, state=state).state

    model = network()
    first = go_on(model.init())
    on_cpu, on_gpu = go_on(go_on(first)), go_on(jax.jit(go_on)(first))
    np.testing.assert_allclose(on_gpu.weights("p"), on_cpu.weights("p"), atol=1e-6)
    assert abs(on_cpu.weights("p") - first.weights("p")).max() > 1e-3


def test_the_clock_lowers_for_cuda_with_exact_matrix_products_and_no_loop_over_spikes(gpu):
    model = network(rule=pj.chain(pj.PairSTDP(), pj.Clopath(), pj.Clip()), dendritic_delay=1.0)

    def total(w):
        return pj.simulate(pj.replace(model, w=w, surrogate=0), 1.0).weights("p").sum()

    forward, backward = (
        jax.export.export(jax.jit(f), platforms=["cuda"])(0.5).mlir_module()
        for f in (total, jax.grad(total))
    )
    for text in (forward, backward):
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products and all("[HIGHEST, HIGHEST]" in line for line in products)
        assert "xla_cpu" not in text and "callback" not in text
    assert forward.count("stablehlo.while") <= 2  # Over the intervals, and over their steps.
