"""The claims about one neuron: its selectivity (section 3) and its learning (section 4.1)."""

import bisect
import itertools
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import Claim, Figure, Findings, Settings, mean_sd
from plasticity_jax.papers.stimulus_response import figures
from plasticity_jax.papers.stimulus_response.cell import DURATION, Physiology, stimulate
from plasticity_jax.papers.stimulus_response.studies.runs import NO_DEPRESSION

_UNREACHABLE = 1e9


def _latencies(seeds: np.ndarray, m: int, w: float, **changes: float) -> np.ndarray:
    """Return the first spike times with `m` inputs of weight `w`. Weights of 0 learn."""
    cell, start = Physiology(**changes), np.zeros(m)
    runs = (stimulate(cell, start, w, learn=w == 0, to_first_spike=True, seed=k) for k in seeds)
    return np.concatenate([run["latency"] for run in runs])


def _least(values: np.ndarray | range, fires: Callable[..., np.ndarray]) -> float:
    """Return the least of the values at which half of the trials have a spike."""
    index = bisect.bisect(values, 0.5, key=lambda x: np.isfinite(fires(x)).mean() >= 0.5)
    return float(values[index]) if index < len(values) else np.nan


def least_w0(settings: Settings, dt: float = 1.0) -> Claim:
    """Check N2 at a time step."""
    seeds, grid = settings.seeds(2, quick=1), np.arange(110, 150) / 20
    least = {
        m: _least(grid, lambda w0, m=m: _latencies(seeds[:1], m, w0 / m, dt=dt))
        for m in settings.pick((1, 3, 10, 20, 25), (3, 20))
    }
    slow = {m: np.minimum(_latencies(seeds, m, 6.5 / m, dt=dt), DURATION) for m in (3, 20)}
    return Claim(
        id="N2",
        statement="Firing starts at W0 = 6.5, and then takes over 500 ms",
        published="6.5 and > 500 ms (3.6)",
        criterion="with 20 inputs, the least W0 that fires half of the trials in 1 s is "
        "6.5 ± 0.2, and the mean latency at 6.5, capped at 1 s, is above 500 ms",
        measured={
            "least W0": {f"m = {m}": w0 for m, w0 in least.items()},
            "latency (ms)": {f"m = {m}": mean_sd(x) for m, x in slow.items()},
        },
        n=len(slow[20]),
        passed=abs(least[20] - 6.5) <= 0.2 and slow[20].mean() > 500,
        qualitative=abs(least[20] - 6.5) <= 0.2,
        fitted=["m = 20 inputs; the paper gives no number", f"a time step of {dt:g} ms"],
        note="With few inputs, firing starts earlier and is fast.",
    )


def _threshold(settings: Settings) -> list[Claim]:
    # No leak, no recovery and a slow current: the final potential is the current's integral.
    ideal = Physiology(tau_m=1e12, tau_rec=1e12, tau_alpha=20.0, v_threshold=_UNREACHABLE)
    integral = stimulate(ideal, [0.0], 1.0, seed=settings.seed)["v"][-1].mean() / ideal.tau_alpha
    optimum = Physiology().v_threshold / integral
    seeds = settings.seeds(2, quick=1)
    trade = {}
    for w0 in settings.pick((8, 9, 10, 11), (8, 11)):
        fewest = _least(range(1, 21), lambda k, w0=w0: _latencies(seeds[:1], k, w0 / 20))
        trade[w0] = float(_latencies(seeds, 20, w0 / 20).mean()), fewest / 20
    return [
        Claim(
            id="N1",
            statement="Without a leak, the least W0 that reaches threshold is 5.55",
            published="5.55 (footnote 4)",
            criterion="threshold over the simulated integral of the current is within 1%",
            measured=optimum,
            n=1,
            passed=abs(optimum / 5.55 - 1) < 0.01,
        ),
        least_w0(settings),
        Claim(
            id="N6",
            statement="A latency near 10 ms costs a selectivity of 0.6 to 0.8",
            published="about 10 ms at S = 0.6 to 0.8 (3.6)",
            criterion="some W0 gives 8 to 12 ms and S in that range, where S is the least share "
            "of 20 inputs that fires half of the trials in 1 s",
            measured={f"W0 = {w0}": {"ms": t, "S": s} for w0, (t, s) in trade.items()},
            n=50 * len(seeds),
            passed=any(8 <= t <= 12 and 0.6 <= s <= 0.8 for t, s in trade.values()),
            fitted=["W0 is free; the network's 8 is slower and more selective"],
        ),
    ]


def _balance(settings: Settings) -> list[Claim]:
    def peaks(**changes: float) -> dict[str, float]:
        found = {}
        for rate in (20, 50, 100, 200):
            cell = Physiology(input_rate=rate, v_threshold=_UNREACHABLE, **changes)
            v = stimulate(cell, [0.0], 1.0, seed=settings.seed)["v"]
            found[f"{rate} Hz"] = v.max(0).mean()
        return found

    balanced, plain = peaks(), peaks(tau_rec=NO_DEPRESSION)
    spread, spread_plain = (max(x.values()) / min(x.values()) - 1 for x in (balanced, plain))
    return [
        claim := Claim(
            id="N3",
            statement="The peak potential does not depend on the input rate",
            published="independent of rate (3.3)",
            criterion="under 5% change from 20 to 200 Hz",
            measured={"mV per unit weight": balanced},
            n=50,
            passed=spread < 0.05,
        ),
        claim.control(
            id="N3-no-depression",
            statement="Without depression, the peak potential follows the rate",
            criterion="over 100% change from 20 to 200 Hz",
            measured={"mV per unit weight": plain},
            passed=spread_plain > 1,
        ),
    ]


def _irregularity(settings: Settings) -> Claim:
    def cv(**changes: float) -> float:
        spikes = stimulate(Physiology(**changes), np.zeros(10), 0.8, seed=settings.seed)["spike"]
        intervals = np.concatenate([np.diff(np.flatnonzero(train)) for train in spikes.T])
        return intervals.std() / intervals.mean()

    partial, full = cv(sustained_rate=0), cv(sustained_rate=0, beta=0)
    return Claim(
        id="N5",
        statement="A partial reset with β = 0.91 gives near-Poisson output",
        published="near-Poisson (3.5)",
        criterion="CV of the intervals at least 0.8, with 10 inputs at W0 = 8; qualitatively, "
        "twice that of a full reset",
        measured={"CV": partial, "CV at β = 0": full, "CV with sustained firing": cv()},
        n=50,
        passed=partial >= 0.8,
        qualitative=partial > 2 * full,
    )


def neuron(settings: Settings) -> Findings:
    """Check N1 to N6, and draw Fig. 1."""
    runs = [
        stimulate(Physiology(sustained_rate=0), [0, 100, 200], 7 / 3, duration=400, seed=seed)
        for seed in settings.seeds(4, quick=1)
    ]
    spikes = np.concatenate([run["spike"] for run in runs], 1)
    early, count = spikes[:200].any(0), spikes[200:].sum(0)
    recognition = Claim(
        id="N4",
        statement="The neuron fires only with all three inputs, 4 times in 200 ms",
        published="4 spikes (Fig. 1)",
        criterion="no spike before the third input, and 4 within 2 SD of the mean count",
        measured={"trials with an early spike": early.sum(), "spikes": mean_sd(count)},
        n=len(count),
        passed=not early.any() and abs(count.mean() - 4) <= 2 * count.std(ddof=1),
        fitted=["sustained firing off: at its 100 Hz the count cannot be 4"],
    )
    claims = [*_threshold(settings), *_balance(settings), recognition, _irregularity(settings)]
    data = dict(
        time_ms=np.arange(400),
        current_mV_per_ms=runs[0]["current"][:, 0],
        v_mV=runs[0]["v"][:, 0],
        spike=runs[0]["spike"][:, 0],
    )
    caption = (
        "Counterpart of Fig. 1. Three inputs of weight 7/3 start at 0, 100 and 200 ms. Each lifts "
        "the potential by a fixed step, and only all three reach threshold (sustained firing off)."
    )
    claims.sort(key=lambda claim: claim.id)
    return Findings(claims, [Figure("fig1_neuron", caption, figures.neuron, data, (7.0, 3.8))])


def _sharing(settings: Settings) -> tuple[list[Claim], Figure]:
    def weights(
        m: int, w: ArrayLike = 0.0, seed: int = settings.seed, **changes: float
    ) -> np.ndarray:
        cell = Physiology(**changes)
        return stimulate(cell, np.zeros(m), w, learn=True, duration=500, seed=seed)["w"]

    sizes = settings.pick(range(1, 26), (1, 2, 7, 25))
    exact = max(np.abs(weights(m, eta=1)[-1] - 8 / m).max() for m in sizes)
    runs = [weights(5, seed=seed, w0=5, input_rate=50) for seed in settings.seeds(4, quick=1)]
    errors = {t: max(np.abs(w[t - 1] - 1).max() for w in runs) for t in (200, 500)}
    before = np.random.default_rng(settings.seed).uniform(0.05, 1.6, (50, 5))
    ltp = weights(5, before)[-1] / before
    slope = np.polyfit(np.log(before.ravel()), np.log(ltp.ravel()), 1)[0]
    claims = [
        Claim(
            id="L1",
            statement="With η = 1, the weights of m active inputs are exactly W0/m",
            published="exact (4.1)",
            criterion="error below 1e-12 for m up to 25",
            measured={"largest error": exact},
            n=50 * len(sizes),
            passed=exact < 1e-12,
        ),
        Claim(
            id="L2",
            statement="Five weights settle at W0/5 and stay there",
            published="W0/5 (Fig. 2)",
            criterion="error below 0.01 in every trial, at 200 and at 500 ms",
            measured={f"largest error at {t} ms": error for t, error in errors.items()},
            n=50 * len(runs),
            passed=max(errors.values()) < 0.01,
        ),
        Claim(
            id="L3",
            statement="Potentiation is inverse to the initial weight",
            published="slope −1 (eq. 17)",
            criterion="log-log slope −1 ± 0.02",
            measured={"slope": slope},
            n=before.size,
            passed=abs(slope + 1) <= 0.02,
        ),
    ]
    w = runs[0][:150, 0]
    data = dict(time_ms=np.arange(150), w=w.T, pool=5 - w.sum(1))
    caption = "Counterpart of Fig. 2. Five inputs at 50 Hz share out W0 = 5, with η = 0.8."
    return claims, Figure("fig2_weights", caption, figures.weights, data, (7.0, 3.0))


def _speed(settings: Settings) -> tuple[list[Claim], Figure]:
    seeds, sizes = settings.seeds(6, quick=1), settings.pick((1, 2, 3, 5, 10, 15, 25), (2, 5, 25))
    rules = {"+2": (2, 1), "+3": (3, 1), "+3, η = 0.5": (3, 0.5), "+5": (5, 1)}
    ms = {
        name: np.array([_latencies(seeds, m, 0, update_delay=delay, eta=eta).mean() for m in sizes])
        for name, (delay, eta) in rules.items()
    }
    ms["preset"] = np.array([_latencies(seeds, m, 8 / m).mean() for m in sizes])
    order = [*itertools.pairwise(("+2", "preset", "+5")), ("+3", "+3, η = 0.5")]
    few = sizes.index(2)
    slower = {name: ms[name][few] > ms[name][-1] for name in ("+2", "+3", "+5")}
    claims = [
        Claim(
            id="L4",
            statement="Learning at +2 ms beats preset weights; a late update or a low η is slow",
            published="the order of the curves (Fig. 3)",
            criterion="for every m from 2: +2 < preset < +5, and +3 < +3 at η = 0.5",
            measured={"latency at m = 5 (ms)": {k: x[sizes.index(5)] for k, x in ms.items()}},
            n=50 * len(seeds),
            passed=all((ms[fast] < ms[slow])[few:].all() for fast, slow in order),
        ),
        Claim(
            id="L5",
            statement="A neuron with few inputs learns a little more slowly",
            published="a slight disadvantage (4.1)",
            criterion="latency at m = 2 above that at m = 25 for +2, +3 and +5; qualitatively, "
            "for +2 and +3",
            measured={f"{name} (ms at m = 2, 25)": ms[name][[few, -1]] for name in slower},
            n=50 * len(seeds),
            passed=all(slower.values()),
            qualitative=slower["+2"] and slower["+3"],
        ),
    ]
    caption = (
        "Counterpart of Fig. 3. Mean time to the first spike of a neuron that learns, by the delay "
        "of the update, and of one with preset weights. η = 1 unless marked."
    )
    data = dict(inputs=sizes, latency_ms=ms)
    return claims, Figure("fig3_latency", caption, figures.latency, data)


def rule(settings: Settings) -> Findings:
    """Check L1 to L5, and draw Figs. 2 and 3."""
    (sharing, weights), (speed, latency) = _sharing(settings), _speed(settings)
    return Findings([*sharing, *speed], [weights, latency])
