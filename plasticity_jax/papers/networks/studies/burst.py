"""Bursts set the sign of plasticity: Payeur et al. (2021), Nat Neurosci 24:1010."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import plasticity_jax as pj
from plasticity_jax.plot import INK, zero_lines

DEPARTURES = [
    "This is the authors' burst-Poisson protocol, with prescribed spikes. Their networks, which "
    "learn XOR and images, are not run. They give the result as a curve, so the sizes are compared "
    "with the mean that the rule's equation predicts for their settings.",
]

_DURATION, _RATES = 1e5, np.array([5.0, 10.0])  # ms, and events in Hz
_REFRACTORY = 20.0  # ms from an event's last spike to the next event, at least.
_RULE = pj.BurstDependent.preset("burst_poisson")


def _train(rng: np.random.Generator, rate: float, p: float, gap: float) -> np.ndarray:
    """Draw events, of which the share `p` have a second spike `gap` to `gap` + 10 ms later."""
    size = round(2 * _RATES.max() * _DURATION / 1e3)
    burst = rng.random(size) < p
    lengths = burst * (gap + rng.uniform(0, 10, size))
    waits = _REFRACTORY + rng.exponential(1e3 / rate - _REFRACTORY - p * (gap + 5), size)
    ends = np.cumsum(waits + lengths)
    times = np.append(ends, np.where(burst, ends - lengths, np.inf))
    return np.where(times < _DURATION, times.round(), np.inf)  # Whole steps of 1 ms.


def _changes(seeds: np.ndarray, chances: np.ndarray, gap: float) -> np.ndarray:
    """Return the change by seed, event rate and burst probability, from one pair of cells each."""
    grid = list(enumerate(itertools.product(_RATES, chances)))
    pairs = [(np.random.default_rng([seed, k]), *point) for seed in seeds for k, point in grid]
    n, cells = len(pairs), {}
    for side in ("inputs", "cells"):
        times = np.array([_train(*pair, gap) for pair in pairs])
        cells[side] = pj.SpikeTimes(n, times.ravel(), np.repeat(np.arange(n), times.shape[1]))
    rule = pj.replace(_RULE, rate0=np.array([rate for _, rate, _ in pairs]))
    link = pj.Projection("inputs", "cells", 0.0, rule, pj.Sparse(np.arange(n), np.arange(n), n, n))
    run = pj.simulate(pj.Network(cells, dict(p=link), dt=1.0), _DURATION)
    return np.reshape(run.weights("p"), (len(seeds), len(_RATES), len(chances)))


def _predicted(chances: np.ndarray) -> np.ndarray:
    """Each event adds eta x (p - its average), and that average relaxes from p0 to p."""
    rates, tau = _RATES[:, None] / 1e3, _RULE.tau_average
    events = rates * tau * -np.expm1(-_DURATION / tau)
    return np.asarray(_RULE.eta * rates * _RULE.tau_pre * events * (chances - _RULE.p0))


def _measure(dw: np.ndarray, chances: np.ndarray) -> tuple[Mapping[str, object], bool]:
    mean, sem, predicted = dw.mean(0), dw.std(0, ddof=1) / len(dw) ** 0.5, _predicted(chances)
    signs = (np.sign(mean) == np.sign(predicted))[:, abs(chances - _RULE.p0) > 0.09]
    near = abs(mean - predicted) <= 3 * sem + 0.1 * abs(predicted)
    measures = {f"at {chances[k]:.0%}, 10 Hz": pj.mean_sd(dw[:, -1, k]) for k in (0, -1)}
    return measures, bool(signs.all() and near.all())


def _draw(figure: Figure, data: Any) -> None:
    panels, chances = figure.subplots(1, 2), 100 * np.asarray(data["probability"])
    for axes, (name, dw) in zip(panels, data["change"].items(), strict=True):
        for k, rate in enumerate(data["event_rate_Hz"]):
            own = np.asarray(dw)[:, k]
            axes.errorbar(chances, own.mean(0), own.std(0), fmt=f"oC{k}", label=f"{rate:g} Hz")
            axes.plot(chances, data["predicted"][k], color=INK, linestyle="--", linewidth=0.8)
        zero_lines(axes, x=False)
        axes.set(title=name, xlabel="Events with a second spike (%)", ylabel="Change of the weight")
    panels[0].legend(title="Event rate")


def study(settings: pj.Settings) -> pj.Findings:
    """Vary the burst probability of independent trains, at a fixed rate of events."""
    seeds = settings.seeds(20, quick=10)
    chances = settings.pick(np.linspace(0, 0.45, 10), np.array([0.0, 0.2, 0.45]))
    bursts, spread = (_changes(seeds, chances, gap) for gap in (2.0, 20.0))
    measured, met = _measure(bursts, chances)
    predicted = _predicted(chances)
    claim = pj.Claim(
        id="burst",
        statement="At a fixed event rate, more bursts than usual potentiate and fewer depress "
        "(Payeur et al. 2021)",
        published=f"no number; the equation gives {predicted[-1, 0]:+.2f} "
        f"and {predicted[-1, -1]:+.2f}",
        criterion="the mean has the predicted sign up to 10% and from 30%, and is everywhere "
        "within 3 standard errors and a tenth of the prediction",
        measured=measured,
        n=len(seeds),
        passed=met,
        claimed=False,
        note="The rule is compared with its own equation, so this checks the library.",
    )
    measured, met = _measure(spread, chances)
    control = claim.control(
        id="burst-spread",
        statement="As many spikes, too far apart to be bursts, never potentiate",
        criterion="the claim's criterion is missed, and every mean is negative",
        measured=measured,
        passed=not met and (spread.mean(0) < 0).all(),
    )
    change = {"Second spike after 2 to 12 ms": bursts, "After 20 to 30 ms": spread}
    data = dict(probability=chances, event_rate_Hz=_RATES, change=change, predicted=predicted)
    caption = "The change in 100 s (mean ± SD), and what the equation predicts for bursts (dashed)."
    return pj.Findings([claim, control], [pj.Figure("burst", caption, _draw, data)])
