"""A dendrite learns what its soma is taught: Urbanczik & Senn (2014), Neuron 81:521."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import plasticity_jax as pj
from plasticity_jax.plot import GREY, INK

DEPARTURES = [
    "The task and its numbers are those of NEST's example for the paper's Fig. 1B, since the "
    "article could not be opened. Unlike there, weights may turn negative, no spike is predicted "
    "while the neuron is refractory, and the pattern has exactly 400 spikes.",
]

_DT, _PATTERN, _INPUTS = 0.1, 200.0, 200
_BEFORE, _TAUGHT, _AFTER = 2, 100, 2  # Repeats of the pattern.
_REPEATS = _BEFORE + _TAUGHT + _AFTER
_G_INH, _G_EXC, _SWING = 540.0, 162.0, 144.0  # nS
_OMEGA = 4 * np.pi / _PATTERN
_CELL = pj.TwoCompartment()
_MEASURES = ("correlation", "error before (Hz)", "error after (Hz)")


def _teaching(t: pj.Number) -> pj.Array:
    return jnp.where((t >= _BEFORE * _PATTERN) & (t < (_BEFORE + _TAUGHT) * _PATTERN), 1.0, 0.0)


def _taught_exc(t: pj.Number) -> pj.Array:
    return _teaching(t) * (_G_EXC + _SWING * jnp.sin(_OMEGA * t))


def _rates(seed: int, nudging: float) -> np.ndarray:
    """Return the neuron's rate by repeat and millisecond."""
    slots = np.random.default_rng(seed).choice(round(_PATTERN / _DT) * _INPUTS, 400, replace=False)
    times = slots // _INPUTS * _DT + _PATTERN * np.arange(_REPEATS)[:, None]
    cells: dict[str, pj.Neuron] = dict(
        inputs=pj.SpikeTimes(_INPUTS, times.ravel(), np.tile(slots % _INPUTS, _REPEATS)),
        teacher=pj.Clamp(1, dict(exc=_taught_exc, inh=_teaching)),
        cell=_CELL,
    )
    holds = nudging * _DT / _CELL.tau_syn  # Added in each step, this keeps up a conductance of 1.
    links = dict(
        plastic=pj.Projection("inputs", "cell", 90.0, pj.UrbanczikSenn(eta=164.0), site="dend"),
        exc=pj.Projection("teacher", "cell", holds, site="exc", synapse=pj.pre.exc),
        inh=pj.Projection("teacher", "cell", holds * _G_INH, site="inh", synapse=pj.pre.inh),
    )
    network = pj.Network(cells, links, _DT)
    run = pj.simulate(network, _REPEATS * _PATTERN, seed, record="cell.rate", every=1.0)
    return np.reshape(run.records["cell.rate"], (_REPEATS, -1))


def _target(t: np.ndarray) -> np.ndarray:
    """Return the rate at the teacher's reversal potential, with g_exc filtered by the synapse."""
    g_exc = _G_EXC + _SWING * np.imag(np.exp(1j * _OMEGA * t) / (1 + 1j * _OMEGA * _CELL.tau_syn))
    v = (g_exc * _CELL.e_exc + _G_INH * _CELL.e_inh) / (g_exc + _G_INH)
    return np.asarray(_CELL.rate_max / (1 + np.exp((_CELL.v_half - v) / _CELL.width)))


def _close(r: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return (r >= 0.9) & (after <= before / 3)


def _measure(rates: np.ndarray, target: np.ndarray) -> tuple[dict[str, Any], np.ndarray]:
    before, after = np.sqrt(((rates[:, [_BEFORE - 1, -1]] - target) ** 2).mean(2)).T
    r = np.array([np.corrcoef(x, target)[0, 1] for x in rates[:, -1]])
    measures = dict(zip(_MEASURES, map(pj.mean_sd, (r, before, after)), strict=True))
    met = _close(r, before, after)
    return measures | {"seeds that meet it": int(met.sum())}, met


def _draw(figure: Figure, data: Any) -> None:
    panels = figure.subplots(1, len(data["rate_Hz"]), sharey=True)
    for axes, (name, rates) in zip(panels, data["rate_Hz"].items(), strict=True):
        color = "C0" if name == "After teaching" else GREY
        axes.plot(data["time_ms"], np.asarray(rates).T, color=color, linewidth=0.6)
        axes.plot(data["time_ms"], data["target_Hz"], color=INK, linestyle="--")
        axes.set(title=name, xlabel="Time in the pattern (ms)")
    panels[0].set_ylabel("Rate (Hz)")


def study(settings: pj.Settings) -> pj.Findings:
    """Repeat a pattern of spikes for 20 s while conductances nudge the soma, and then without."""
    seeds, times = settings.seeds(10), np.arange(1.0, _PATTERN + 1) - _DT
    taught, untaught = (np.array([_rates(seed, x) for seed in seeds]) for x in (1.0, 0.0))
    target = _target(times)
    measured, met = _measure(taught, target)
    claim = pj.Claim(
        id="dendritic-prediction",
        statement="After 20 s of nudging, the dendrite alone makes the soma follow the teacher "
        "(Urbanczik & Senn 2014)",
        published="Fig. 1B, as traces; no number was found",
        criterion="in every seed, the rate correlates with the target by at least 0.9, and its RMS "
        "error is at most a third of that before; qualitative: the means over seeds do",
        measured=measured,
        n=len(seeds),
        passed=met.all(),
        qualitative=_close(*(measured[name]["mean"] for name in _MEASURES)),
        note="After the first run, the target was corrected for the 3 ms by which a conductance "
        "lags, and the weaker test was added. Some seeds miss the criterion too at "
        "a learning rate 2.4 times lower, or with learning off during the test. NEST 3.10 meets it "
        "in 2 of 10 seeds, with a correlation of 0.93 ± 0.03 and an error of 35 ± 13 Hz.",
    )
    measured, met = _measure(untaught, target)
    control = claim.control(
        id="dendritic-prediction-untaught",
        statement="With the same rule and no nudging, it does not",
        criterion="no seed meets the claim's criterion",
        measured=measured,
        passed=not met.any(),
    )
    rates = {"Before": taught[:, _BEFORE - 1], "After teaching": taught[:, -1]}
    data = dict(time_ms=times, target_Hz=target, rate_Hz=rates | {"Untaught": untaught[:, -1]})
    caption = "The rate of each seed with the teacher off, and the target (dashed)."
    figure = pj.Figure("dendritic-prediction", caption, _draw, data, (8.0, 3.0))
    return pj.Findings([claim, control], [figure])
