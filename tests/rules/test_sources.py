"""The catalogue and the bundled data say what their sources say."""

import jax
import numpy as np
import pytest

import plasticity_jax as pj
from plasticity_jax.data.datasets import DATASETS

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize("start", [-70.6, -75.0])
def test_clopaths_homeostasis_is_the_low_passed_square_from_rest(start):
    times = np.arange(1000.0)
    v = np.where(times % 100 > 97, 30.0, -70.6) + np.where(times > 900, 25.0, 0.0)
    v[0] = start
    protocol = pj.Protocol([950.0], duration=1000.0, signals={"post.v": pj.Samples(times, v)})
    plain = pj.Clopath(a_ltp=0.0, theta_minus=-60.0, tau_slow=300.0)
    on, off = (pj.induce(pj.replace(plain, u_ref_squared=x), protocol, dt=1.0) for x in (60, None))
    mean = (start + 70.6) ** 2
    for x in v[:951]:
        mean += ((x + 70.6) ** 2 - mean) * -np.expm1(-1 / 300)
    assert on / off == pytest.approx(mean / 60, rel=1e-9) and mean / 60 > 4


def test_clopaths_homeostasis_has_a_slope_from_rest(x64):
    def change(peak):
        signals = {"post.v": pj.Pulse(peak, onset=5.0, rest=-70.6)}
        protocol = pj.Protocol([15.0], duration=20.0, signals=signals)
        return pj.induce(pj.Clopath(a_ltp=0.0, u_ref_squared=1.0), protocol, dt=1.0)

    # One factor of the peak comes from v_minus, and two from the homeostasis.
    value, slope = jax.jit(jax.value_and_grad(change))(50.0)
    assert slope == pytest.approx(3 * float(value) / 50, rel=1e-6) and value < 0


def test_the_burst_rule_starts_from_the_probability_of_each_protocol():
    rules = pj.BurstDependent(), pj.BurstDependent.preset("burst_poisson")
    changes = [pj.induce(rule, pj.Protocol([0.0], [10.0])) for rule in rules]
    assert changes == pytest.approx(-0.1 * np.array([0.15, 0.2]) * np.exp(-0.2))


@pytest.mark.parametrize("name", DATASETS)
def test_no_bundled_protocol_rests_on_the_order_of_a_tie(name):
    for protocol in pj.dataset(name).protocols:
        pre, post = (protocol.train(side).total for side in ("pre", "post"))
        assert abs(pre[:, None] - post).min(initial=1) > 1e-3


def test_a_schedule_with_silent_rows_draws_the_spikes_of_a_function():
    schedule = pj.Schedule([0.0, 2.0, 4.0], np.outer([1, 0, 1], [0, 900, 2000]))

    def spikes(rate):
        network = pj.Network(dict(a=pj.Poisson(3, rate)), {})
        return np.asarray(pj.simulate(network, 6.0, record="a.spike").records["a.spike"])

    found = spikes(schedule)
    np.testing.assert_array_equal(found, spikes(lambda t: schedule(t + 0.01)))
    assert found[:20].any() and not found[20:40].any() and found[40:].any()
