"""Plateaus make a place field, and move it: Milstein et al. (2021), eLife 10:e73046."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import plasticity_jax as pj
from plasticity_jax.plot import GREY, zero_lines

DEPARTURES = [
    "The inputs are Poisson trains, where the authors use their rates, and the weights change all "
    "the time, not once a lap. The field is the weighted sum of the inputs' rates, as a share of "
    "its first peak, because the authors' factor to mV was not found.",
    "The published values are the typical field to which the authors' code fits the default "
    "parameters. So this checks the rule against their model, and not against new data.",
]

_TRACK, _SPEED, _LAP = 187.0, 0.025, 7480.0  # cm, cm/ms, ms
_CENTRES = (np.arange(200) + 0.5) * _TRACK / 200
_PLACES = np.arange(0.0, _TRACK, 0.5)
_FIRST, _SECOND = 120.0, 45.0  # cm; where the plateaus begin.
_PLATEAUS = {1: _FIRST, 2: _FIRST, 3: _FIRST, 5: _SECOND, 6: _SECOND, 7: _SECOND}  # By lap.
_W0 = 1 / 4.68


def _offset(place: pj.Number, origin: pj.Number) -> pj.Number:
    """Return the signed distance in cm, the short way round the circular track."""
    return (place - origin + _TRACK / 2) % _TRACK - _TRACK / 2


def _rates(t: pj.Number) -> pj.Array:
    """Fields of 40 Hz, with 99.7% of their area within 90 cm."""
    return 40 * jnp.exp(-((_offset(t * _SPEED, _CENTRES) / 15) ** 2) / 2)


def _fields(rule: pj.BTSP, seeds: np.ndarray) -> np.ndarray:
    """Return the field by seed, induction and place."""
    onsets = np.array([lap * _LAP + place / _SPEED for lap, place in _PLATEAUS.items()])
    cells: dict[str, pj.Neuron] = dict(
        inputs=pj.Poisson(len(_CENTRES), _rates), plateaus=pj.SpikeTimes(1, onsets)
    )
    network = pj.Network(cells, dict(p=pj.Projection("inputs", "plateaus", _W0, rule)), dt=1.0)
    runs = [pj.simulate(network, 9 * _LAP, seed, record="p.w", every=_LAP) for seed in seeds]
    w = np.array([run.records["p.w"] for run in runs])[:, [4, 8], 0]
    return (w - _W0) @ np.asarray(pj.precise(_rates)(_PLACES[:, None] / _SPEED)).T


def _measure(fields: np.ndarray) -> tuple[dict[str, object], np.ndarray | pj.Array]:
    """Return the measures, and whether each seed meets the criterion."""
    first, change = fields[:, 0], fields[:, 1] - fields[:, 0]
    peak, height = first.argmax(1), first.max(1)
    shift = _offset(_PLACES[peak], _FIRST)
    rise = 100 * change[:, abs(_offset(_PLACES, _SECOND)) < 30].max(1) / height
    fall = -100 * change[np.arange(len(peak)), peak] / height
    measures = {"peak (cm)": shift, "new field (%)": rise, "old peak lost (%)": fall}
    met = (abs(shift + 12.5) <= 10) & (abs(rise - 96) <= 25) & (abs(fall - 62.5) <= 25)
    return {name: pj.mean_sd(x) for name, x in measures.items()}, met


def _draw(figure: Figure, data: Any) -> None:
    panels = figure.subplots(1, len(data["field"]), sharey=True)
    for axes, (name, fields) in zip(panels, data["field"].items(), strict=True):
        for k, (place, label) in enumerate([(_FIRST, "After 3 plateaus"), (_SECOND, "And 3 more")]):
            lines = axes.plot(data["place_cm"], np.asarray(fields)[:, k].T, f"C{k}", linewidth=0.7)
            lines[0].set_label(f"{label} at {place:g} cm")
            axes.axvline(place, color=GREY, linestyle=":", linewidth=1)
        zero_lines(axes, x=False)
        axes.set(title=name, xlabel="Place (cm)")
    panels[0].set_ylabel("Field, over its first peak")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)


def study(settings: pj.Settings) -> pj.Findings:
    """Run laps past 200 place inputs, with a plateau at one place and then at another."""
    seeds = settings.seeds(10)
    rules = {
        "BTSP": pj.BTSP(),
        "No depression": pj.BTSP(k_minus=0.0),
        "Traces of 20 ms": pj.BTSP(tau_eligibility=20.0, tau_instructive=20.0, rate_max=40.0),
    }
    fields = {name: _fields(rule, seeds) for name, rule in rules.items()}
    measured, met = _measure(fields["BTSP"])
    claims = [
        claim := pj.Claim(
            id="btsp",
            statement="Three plateaus make a place field that peaks before them, and three "
            "elsewhere move it (Milstein et al. 2021)",
            published={"peak (cm)": -12.5, "new field (%)": 96, "old peak lost (%)": 62.5},
            criterion="in every seed, the peak within 10 cm of the published place, and the other "
            "two within 25 points",
            measured=measured,
            n=len(seeds),
            passed=met.all(),
            note="The authors fitted the parameters to these values.",
        )
    ]
    controls = {
        "no-depression": ("No depression", "Without depression, the old field stays"),
        "brief": ("Traces of 20 ms", "With traces of 20 ms, the field does not lead the plateau"),
    }
    for suffix, (name, statement) in controls.items():
        measured, met = _measure(fields[name])
        control = claim.control(
            id=f"btsp-{suffix}",
            statement=statement,
            criterion="no seed meets the claim's criterion",
            measured=measured,
            passed=not met.any(),
        )
        claims.append(control)
    scaled = {name: x / x[:, :1].max(2, keepdims=True) for name, x in fields.items()}
    caption = "The field of each seed. The animal runs to the right; dots mark the plateaus."
    figure = pj.Figure("btsp", caption, _draw, dict(place_cm=_PLACES, field=scaled), (8.0, 3.2))
    return pj.Findings(claims, [figure])
