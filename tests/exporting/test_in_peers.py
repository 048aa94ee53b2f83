"""Against exports that ran in Brian2 and NEST: see experiments/regenerate_peer_exports.py."""

import functools
import hashlib
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exporting.export_cases import CASES, SCENES, sources

import plasticity_jax as pj

pytestmark = pytest.mark.usefixtures("unoptimised")

STORED = json.loads(Path(__file__).with_name("peer_exports.json").read_text())


class Given(pj.Neuron):
    """The neurons of the simulators' scripts: given spikes, voltage and rate."""

    raster: np.ndarray = pj.param(())
    sites = tuple(dict.fromkeys(name for cases in CASES.values() for name in cases))

    def _at(self, time):
        k = jnp.arange(self.n)
        v = -55 + 25 * jnp.sin(time / 7 + k)
        return {f"{site}.v": v for site in self.sites} | dict(
            v=v, rate=10 + 8 * jnp.cos(time / 11 + k)
        )

    def init(self, tick):
        return self._at(0.0) | dict(spike=jnp.zeros(self.n, bool))

    def step(self, state, inputs, tick):
        return self._at(tick.time) | dict(spike=jnp.asarray(self.raster)[tick.step] > 0)


def given(trains):
    raster = np.zeros((round(STORED["duration"] / STORED["dt"]), len(trains)))
    for k, train in enumerate(trains):
        raster[np.rint(np.array(train) / STORED["dt"]).astype(int), k] = 1
    return Given(len(trains), raster)


@functools.cache
def ours(peer):
    cells = dict(inputs=given(STORED["pre"]), cells=given(STORED["post"]))
    cells["reward"] = pj.SpikeTimes(1, STORED["rewards"])
    links = {
        name: pj.Projection("inputs", "cells", 0.5, rule, site=name, **options)
        for name, (rule, options) in CASES[peer].items()
    }
    with jax.enable_x64(True):
        network = pj.Network(cells, links, STORED["dt"], "clock")
        run = pj.simulate(network, STORED["duration"], record=[f"cells.{x}.input" for x in links])
        return {
            name: (np.array(run.weights(name)), np.array(run.records[f"cells.{name}.input"]).sum(0))
            for name in links
        }


@pytest.mark.parametrize("peer", CASES)
def test_the_exported_text_is_what_the_simulator_ran(peer):
    digests = {k: hashlib.sha256(text.encode()).hexdigest() for k, text in sources(peer).items()}
    assert digests == STORED["peers"][peer]["sha256"], "Run regenerate_peer_exports.py again."


@pytest.mark.parametrize(("peer", "name"), [(peer, x) for peer in CASES for x in CASES[peer]])
def test_the_simulator_found_our_weights(peer, name):
    expected = np.array(STORED["peers"][peer]["weights"][name])
    assert len(np.unique(expected)) > 6
    assert np.ptp(expected) > 1e-5
    np.testing.assert_allclose(ours(peer)[name][0], expected, rtol=0, atol=1e-9)


# Pre spikes come as little as 0.5 ms apart, and `w_sent` holds only one weight on its way.
@pytest.mark.parametrize(
    "name", [k for k, (_, x) in CASES["brian2"].items() if x.get("dendritic_delay", 0) <= 0.5]
)
def test_brian2_transmitted_the_weights_that_we_do(name):
    expected = STORED["peers"]["brian2"]["received"][name]
    np.testing.assert_allclose(ours("brian2")[name][1], expected, rtol=0, atol=1e-9)


REFUSED = {
    "another step": "exported for a step of 0.1 ms",
    "steps that do not meet": "must be a multiple",
    "a delay between steps": "rounds the delay of 1.5 ms",
    "two values of tau_minus": "one tau_minus in a neuron. This rule needs 20 ms",
    "two values, the other way round": "one tau_minus in a neuron. This rule needs 33.7 ms",
    "an inhibitory power law": "sign must be in (1,)",
}


@pytest.mark.parametrize("scene", REFUSED)
def test_what_a_simulator_would_get_wrong_is_refused(scene):
    found = STORED["peers"]["brian2"]["scenes"] | STORED["peers"]["nest"]["scenes"]
    assert REFUSED[scene] in found[scene]


@pytest.mark.parametrize("scene", [x for x in SCENES["brian2"] if x not in REFUSED])
def test_in_brian2_the_neurons_names_and_clocks_change_nothing(scene):
    found = STORED["peers"]["brian2"]["scenes"][scene]
    assert found["neurons_untouched"]
    for name in SCENES["brian2"][scene]["cases"]:
        weights, received = ours("brian2")[name]
        np.testing.assert_allclose(found["weights"][name], weights, rtol=0, atol=1e-9)
        if name != "triplet":  # See above.
            np.testing.assert_allclose(found["received"][name], received, rtol=0, atol=1e-9)


@pytest.mark.parametrize("scene", [x for x in SCENES["nest"] if x not in REFUSED])
def test_in_nest_exports_share_a_cell_with_the_right_signs(scene):
    found, calls = STORED["peers"]["nest"]["scenes"][scene], SCENES["nest"][scene]
    signs = [x.get("sign", -1 if name == "inhibitory" else 1) for name, x in calls]
    for (name, _), sign, weights in zip(calls, signs, found["weights"], strict=True):
        np.testing.assert_allclose(weights, sign * ours("nest")[name][0], rtol=0, atol=1e-9)
    assert signs[-1] * found["v"] > 0.01
