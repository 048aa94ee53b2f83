"""Izhikevich (2006): STDP selects the synapses whose delays match a pattern of spikes.

Suppose that cell B is always kicked 12 ms after cell A. A synapse from A to B with a delay of 10 ms
delivers its spike just before B fires, and should grow. One with 14 ms comes just after, and should
shrink. The lag minus the delay is the synapse's margin.
"""

import dataclasses
from collections.abc import Mapping
from typing import cast

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

import plasticity_jax as pj
from plasticity_jax.plot import BLUE, GREY

_IMPOSED = "the pattern of spikes is imposed, and no polychronous groups are searched for"
DEPARTURES = [
    "A weight changes at each spike. The author's program filters the changes over 10 s, applies "
    "them once a second, and adds 0.01 mV to every weight each time.",
    f"The test is this report's own: {_IMPOSED}. The seeds share one graph.",
    "The published rate of 2 to 7 Hz could not be confirmed.",
]

_PERIOD, _SPREAD, _NEAR = 500.0, 40, 5  # ms
_MARGINS = np.arange(-15, 16)


def _experiment(
    network: pj.Network, seed: int, duration: float, kick: float, shuffle: bool = False
) -> dict[str, ArrayLike]:
    """Kick a quarter of the excitatory cells twice a second, each at a fixed offset of its own."""
    plastic, n = network.projections["plastic"], network.populations["cells"].n
    graph = cast(pj.Sparse, plastic.connectivity)
    rng, starts = np.random.default_rng(seed), np.arange(0, duration, _PERIOD)
    members = rng.choice(n * 4 // 5, n // 5, replace=False)
    offsets = np.full(n, np.nan)
    offsets[members] = rng.integers(_SPREAD, size=len(members))
    times = starts[:, None] + offsets[members]
    pattern = pj.SpikeTimes(n, times, np.broadcast_to(members, times.shape))
    delays = np.asarray(plastic.axonal_delay)
    projections = dict(
        plastic=pj.replace(plastic, axonal_delay=rng.permutation(delays) if shuffle else delays),
        imposed=pj.replace(network.projections["thalamic"], source="pattern", w=kick),
    )
    network = dataclasses.replace(
        network,
        populations=network.populations | dict(pattern=pattern),
        projections=network.projections | projections,
    )
    every = duration / 5
    run = pj.simulate(network, duration, seed, record="cells.spike", every=every, progress=False)
    w, lags = np.asarray(run.weights("plastic")), offsets[graph.post] - offsets[graph.pre]
    margins = lags - delays  # By how much the spike comes before its target's kick.
    early, late = (margins >= 0) & (margins < _NEAR), (margins < 0) & (margins >= -_NEAR)
    alike = [lags == lag for lag in np.intersect1d(lags[early], lags[late])]
    return dict(
        early=np.mean([w[x & early].mean() for x in alike]),
        late=np.mean([w[x & late].mean() for x in alike]),
        curve=[w[margins == x].mean() for x in _MARGINS],
        rate=np.mean(run.records["cells.spike"][-1, : n * 4 // 5]) * 1e3 / every,
    )


def _draw(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    axes = figure.subplots()
    lines = [
        axes.plot(data["margin_ms"], np.transpose(data[name]), color=color, lw=1.0)[0]
        for name, color in (("w_mV", BLUE), ("control_w_mV", GREY))
    ]
    axes.set(
        xlabel="Lag between the two cells' kicks, minus the delay (ms)",
        ylabel="Mean weight (mV)",
        ylim=(0, 10.3),
    )
    figure.legend(
        lines, ["With these delays", "With shuffled ones"], loc="outside lower center", ncols=2
    )


def study(settings: pj.Settings) -> pj.Findings:
    """Repeat a pattern in the noisy network, and compare synapses that differ only in delay."""
    model = pj.Polychronous(wiring=settings.seed)
    network, kick, duration = model.network(), float(model.kick), settings.pick(3e5, quick=5e4)
    seeds = settings.seeds(4, quick=1)

    def each(kick: float, shuffle: bool = False) -> dict[str, np.ndarray]:
        runs = [_experiment(network, int(seed), duration, kick, shuffle) for seed in seeds]
        return {name: np.array([x[name] for x in runs]) for name in runs[0]}

    found, control, spontaneous = each(kick), each(kick, shuffle=True), each(0.0)
    gain, control_gain = (x["early"] - x["late"] for x in (found, control))
    claim = pj.Claim(
        id="polychronous",
        statement="STDP selects the synapses whose delays match the timing of spikes "
        "(Izhikevich 2006)",
        published="synapses with matching delays are potentiated, and the others depressed",
        criterion="among pairs of cells with the same lag, synapses whose spike comes up to 5 ms "
        "before the target's kick end at least 5 mV, half the range, above those whose spike comes "
        "up to 5 ms after it, in every run (partly: 1 mV)",
        measured={
            "in time (mV)": pj.mean_sd(found["early"]),
            "too late (mV)": pj.mean_sd(found["late"]),
        },
        n=len(seeds),
        passed=np.all(gain >= 5),
        qualitative=np.all(gain >= 1),
        fitted=[f"Polychronous: {_IMPOSED}"],
    )
    rate = pj.Claim(
        id="polychronous-rate",
        variant_of=claim.id,
        statement="Without the pattern, excitatory cells settle at a low rate",
        published="2 to 7 Hz",
        criterion="the mean rate in the last fifth of the run is from 2 to 7 Hz, in every run",
        measured={"rate (Hz)": pj.mean_sd(spontaneous["rate"])},
        n=len(seeds),
        passed=np.all((spontaneous["rate"] >= 2) & (spontaneous["rate"] <= 7)),
    )
    control_claim = claim.control(
        id="polychronous-shuffled",
        statement="With the delays shuffled, the same synapses are not selected",
        criterion="the two groups differ by less than 1 mV in every run",
        measured={"difference (mV)": pj.mean_sd(control_gain)},
        passed=np.all(abs(control_gain) < 1),
    )
    data = dict(margin_ms=_MARGINS, w_mV=found["curve"], control_w_mV=control["curve"])
    caption = (
        "Final weights between the cells of the pattern, with a line for each seed. The control "
        "slopes because all lags are pooled here; the criterion compares synapses of one lag."
    )
    return pj.Findings(
        [claim, rate, control_claim], [pj.Figure("polychronous", caption, _draw, data)]
    )
