"""The errors of published and refitted rules on the bundled data, with default settings."""

import jax
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.data.datasets import dataset
from plasticity_jax.fitting.fit import fit
from plasticity_jax.fitting.model import Model
from plasticity_jax.rules.calcium import GraupnerBrunel
from plasticity_jax.rules.stdp import TripletSTDP

pytestmark = pytest.mark.filterwarnings("ignore::plasticity_jax.PlasticityWarning")

QUICK = dict(bootstrap=0, leave_one_out=False)
FAST = dict(tau_plus=16.8, tau_minus=33.7)


@pytest.mark.parametrize(
    ("name", "preset", "published", "refitted"),
    [
        ("sjostrom2001_pairs", "visual_full", 0.3416, (0.30, 0.32)),
        ("wang2005", "hippocampal_full", 2.8274, (2.40, 2.79)),
        ("sjostrom2001_bursts", "visual_full", 6.21, (0.51, 0.525)),
    ],
)
def test_triplet_rule(name, preset, published, refitted):
    scored = fit(TripletSTDP.preset(preset), name, free=[])
    assert round(scored.error, len(str(published)) - 2) == published
    found = fit(TripletSTDP(), name, fixed=FAST, **QUICK)
    assert refitted[0] < found.error <= refitted[1]
    assert "tau_x" in found.undetermined


@pytest.mark.parametrize(("name", "error"), [("sjostrom2001_pairs", 7.58), ("wang2005", 8.90)])
def test_no_pair_rule_explains_the_data(name, error):
    found = fit(pj.PairSTDP(), name, fixed=FAST, **QUICK)
    assert round(found.error, 2) == error
    assert any("misses the data" in warning for warning in found.warnings)


def test_calcium_rule_on_the_real_bursts(request):
    data = dataset("sjostrom2001_bursts")
    found = fit(GraupnerBrunel(), data, **QUICK)
    assert found.free == tuple(GraupnerBrunel.fit_ranges)
    assert found.error < 0.52  # The best triplet rule.
    request.getfixturevalue("unoptimised")  # From here on, each program runs only once.
    direct = [found.predict(protocol) for protocol in data.protocols]
    np.testing.assert_allclose(found.predicted, direct, atol=1e-9)

    rule = GraupnerBrunel.preset("cortical_slices")
    values = np.array([[getattr(rule, name) for name in found.free]])
    steps = np.diag(values[0] * 1e-6)
    with jax.enable_x64(True):
        model = Model(rule, found.free, data.protocols, found.synapse)
        differences = model.predictions(values + steps) - model.predictions(values - steps)
        slopes = model.linearised(values)[1][0].T
    assert (abs(slopes).max(1) > 0).all()
    np.testing.assert_allclose(slopes * values.T * 2e-6, differences, rtol=1e-4, atol=1e-11)
