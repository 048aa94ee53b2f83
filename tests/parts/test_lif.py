"""The current-driven neuron with partial reset and sustained firing."""

import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.papers.stimulus_response.parts.lif import BugmannLIF

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_constant_input_gives_the_latency_and_intervals_of_the_closed_form():
    beta, drive = np.array([0.0, 0.5, 0.91, 1.0]), 0.5
    populations = dict(drive=pj.Clamp(1, dict(rate=drive)), cells=BugmannLIF(4, beta=beta))
    projection = pj.Projection("drive", "cells", synapse=pj.pre.rate)
    network = pj.Network(populations, dict(p=projection), dt=0.02)
    run = pj.simulate(network, 150.0, record="cells.spike")
    rise = 50 * np.log((50 * drive - 15 * beta) / (50 * drive - 15))
    np.testing.assert_allclose(run.state.populations["cells"]["onset"], rise[0], atol=0.05)
    for train, interval in zip(run.records["cells.spike"].T, np.maximum(rise, 2), strict=True):
        np.testing.assert_allclose(np.diff(run.times[train > 0]).mean(), interval, atol=0.05)


@pytest.mark.parametrize("dt", [1.0, 0.25])
def test_a_first_spike_or_the_start_time_latches_firing_at_the_sustained_rate(dt):
    cells = BugmannLIF(300, sustained_rate=200.0, start=np.repeat([np.inf, np.inf, 100.0], 100))
    kick = pj.Projection("kick", "cells", np.repeat([0, 20 / dt, 0], 100)[:, None])
    network = pj.Network(dict(kick=pj.SpikeTimes(1, [50.0]), cells=cells), dict(p=kick), dt)
    run = pj.simulate(network, 1100.0, record="cells.spike")
    spikes = np.asarray(run.records["cells.spike"]).reshape(-1, 3, 100)
    assert not spikes[:, 0].any()
    assert run.times[spikes[:, 1:].any(2).argmax(0)].tolist() == [50 + dt, 100]
    np.testing.assert_allclose(spikes[run.times >= 100, 1:].sum(0).mean(1), 200, rtol=0.02)
    assert np.diff(run.times[spikes[:, 1, 0] > 0]).min() == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(sustained_rate=600), "refractory period"),
        (dict(start=0), "needs a sustained_rate"),
        (dict(beta=[0.1, 0.2]), "one for each of 3 neurons"),
    ],
)
def test_impossible_settings_are_refused(options, message):
    with pytest.raises(pj.InputError, match=message):
        BugmannLIF(3, **options)
