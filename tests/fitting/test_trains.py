"""Trains of responses: their first pulses count for nobody, and each is one observation."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import plasticity_jax as pj
from plasticity_jax.fitting.leads import Constant, Forecast, Lead

pytestmark = pytest.mark.filterwarnings("ignore::plasticity_jax.PlasticityWarning")


def trains(changes, sem=0.05):
    """Make a train of each list of changes, with a first response before them."""
    rows = [(k, n, x) for k, own in enumerate(changes) for n, x in enumerate([0, *own])]
    protocols = [pj.Protocol(np.arange(n + 1) * 10.0 * (k + 1)) for k, n, _ in rows]
    return pj.Measurements(protocols, [x[2] for x in rows], sem, trains=[x[0] for x in rows])


@pytest.mark.usefixtures("unoptimised")
def test_first_responses_count_for_nobody_and_the_model_is_not_hidden():
    later = np.random.default_rng(0).normal(-0.6, 0.05, (3, 20))
    data = trains(later)
    found = pj.fit(pj.TsodyksMarkram(), data, free=[])
    assert found.null_error == pytest.approx(later.var() / 0.05**2)
    assert found.error == pytest.approx(np.sum(found.residuals**2) / later.size)
    flat = Forecast(data, np.where(data.dw == 0, 0, later.mean()))
    assert flat.lead.value < 0.1 and not flat.wins(1)
    ax = found.plot()
    points, model = ax.containers[0].lines[0], ax.lines[len(ax.containers[0].lines[1]) + 1]
    assert np.array_equal(model.get_ydata(), found.predicted[:21]) and points.zorder < model.zorder
    plt.close("all")


def test_a_lead_over_equal_trains_is_a_t_test_of_the_trains():
    later = np.repeat([[-0.2], [-0.5], [-0.6], [-0.9]], 30, axis=1)
    data = trains(later)
    own, other = Forecast(data, data.dw), Constant(data)
    each = ((data.dw - other.values).reshape(4, -1)[:, 1:] ** 2).mean(1) / 0.05**2
    assert Lead.of(own, other) == pytest.approx((each.mean(), stats.sem(each), 3))


def test_chance_rarely_wins_on_trains_of_unequal_length():
    """Two forecasts are equally good, but each misses a whole train by one amount."""
    rng, sizes = np.random.default_rng(0), np.array([2, 4, 10, 20])
    data = trains([np.zeros(n) for n in sizes])
    misses = rng.normal(0, 0.3, (100, 2, 4)).repeat(sizes + 1, axis=2)
    leads = (Lead.of(Forecast(data, a), Forecast(data, b)) for a, b in misses)
    assert sum(x.beyond_chance(1) for x in leads) <= 5


def test_only_a_first_response_may_have_no_error():
    table = dict(t_ms=[0, 20, 40], amplitude=[100, 70, 60], sem=[0, 4, 5])
    assert pj.read_measurements(table).sem == pytest.approx([0, 0.04, 0.05])
    for sem in ([0, 0, 5], [0, 0, 0]):
        with pytest.raises(pj.InputError, match="missing or 0"):
            pj.read_measurements(table | dict(sem=sem))


def test_files_without_a_header_are_offered_as_trains_and_named_by_their_file(tmp_path):
    paths = [tmp_path / name for name in ("slow.dat", "fast.dat")]
    for path, gap in zip(paths, (100, 20), strict=True):
        path.write_text(f"0 100\n{gap} 70\n{2 * gap} 60\n")
    with pytest.raises(pj.InputError, match="--column t_ms=COLUMN --column amplitude=COLUMN"):
        pj.read_measurements(paths)
    data = pj.read_measurements(paths, columns=dict(t_ms=1, amplitude=2, train="file"))
    assert data.trains == ("slow.dat",) * 3 + ("fast.dat",) * 3
