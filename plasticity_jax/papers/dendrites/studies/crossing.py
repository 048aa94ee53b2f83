"""Does a real dendrite move the window's crossing to the -20 ms of the site-specific paper?

The crossing is the lag at which the learning window turns from depression to potentiation. The
paper gets it from a prescribed spike. Here the cell makes the voltage at the synapse.
"""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

import plasticity_jax as pj
from plasticity_jax.papers.dendrites.studies.variation import CHOSEN, varied

_LAGS = np.arange(-20.0, 20.1, 0.5)
_NO_CALCIUM, _NO_NMDA = {"CaL_gCaL": 0.0}, {"nmda_ratio": 0.0}


def _runs(seeds: np.ndarray, cases: list[dict[str, float]]) -> dict[str, np.ndarray]:
    """Return each output by seed and case."""
    windows = [pj.dendrites.DendriticWindow(lag=_LAGS, channels=varied(seed)) for seed in seeds]
    found = [[pj.replace(window, case)() for case in cases] for window in windows]
    return {
        k: np.array([[x[k] for x in row] for row in found])
        for k in pj.dendrites.DendriticWindow.outputs
    }


def _draw_passive(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    pj.dendrites.plot_window(data["lag_ms"], data["distance_um"], data["dw_mV"], ax=left)
    right.plot(np.transpose(data["crossing_ms"]), data["distance_um"], "C0.-", linewidth=0.8)
    right.set(xlabel="Crossing (ms)", ylim=left.get_ylim())


def passive(settings: pj.Settings) -> pj.Findings:
    """A somatic spike, spreading into passive dendrites."""
    seeds, distances = settings.seeds(5), np.linspace(100, 900, settings.pick(9, 3))
    found = _runs(seeds, [dict(distance=x) for x in distances])
    ends = [dict(distance=x, axial_resistivity=0.1) for x in distances[[0, -1]]]
    crossing, shift = found["crossing"], np.diff(_runs(seeds, ends)["crossing"])[:, 0]
    falls = (np.diff(crossing) < 0).all() and (crossing[:, 0] - crossing[:, -1] > 1).all()
    claims = [
        trend := pj.Claim(
            id="dendritic-trend",
            statement="Farther out, potentiation begins at earlier lags",
            published="a shallow rise moves the crossing below 0",
            criterion="in every seed the crossing falls with distance, and by over 1 ms in all",
            measured={
                "at 100 µm (ms)": pj.mean_sd(crossing[:, 0]),
                "at 900 µm (ms)": pj.mean_sd(crossing[:, -1]),
            },
            n=len(seeds),
            passed=falls,
        ),
        trend.control(
            id="dendritic-trend-compact",
            statement="With a thousandth of the axial resistance, distance does not matter",
            criterion="the crossing moves by less than 1 ms in every seed",
            measured={"shift (ms)": pj.mean_sd(shift)},
            passed=(abs(shift) < 1).all(),
        ),
    ]
    data = dict(lag_ms=_LAGS, distance_um=distances, dw_mV=found["dw"][0], crossing_ms=crossing)
    caption = "Passive dendrites: the first seed's window, and the crossing of each seed."
    return pj.Findings(claims, [pj.Figure("window_map", caption, _draw_passive, data, (8.0, 3.6))])


def _spiked(found: dict[str, np.ndarray]) -> np.ndarray:
    """A dendritic spike is large, and peaks well after the input that sets it off."""
    return (found["amplitude"] > 50) & (found["time_to_peak"] > 4)


def _draw_spikes(figure: Figure, data: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    axes = figure.subplots()
    axes.axhspan(-25, -15, color="0.9", label="The paper's range")
    for name, x in data.items():
        axes.plot(x["time_to_peak_ms"], x["crossing_ms"], "o", alpha=0.6, label=name)
    axes.set(xlabel="Time from the trigger to the spike's peak (ms)", ylabel="Crossing (ms)")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def spikes(settings: pj.Settings) -> pj.Findings:
    """Calcium and NMDA spikes in the tuft, over a range of triggers."""
    seeds, places = settings.seeds(5), settings.pick((600.0, 800.0), (700.0,))
    strengths = np.geomspace(1, 8, settings.pick(7, 3))
    calcium = [dict(active=1, spikes=0, nmda_ratio=0, drive=12 * x) for x in strengths]
    burst = [dict(active=1, spikes=3, interval=x) for x in settings.pick((4, 5, 6, 7), (5,))]
    nmda = [dict(spikes=0, nmda_ratio=4, drive=3 * x) for x in strengths]
    kinds = {
        "calcium": ("A calcium spike set off by local input", calcium, _NO_CALCIUM, None),
        "calcium-burst": ("A calcium spike set off by a burst", burst, _NO_CALCIUM, "calcium"),
        "nmda": ("An NMDA spike", nmda, _NO_NMDA, None),
    }
    claims, data = [], {}
    for name, (words, triggers, block, parent) in kinds.items():
        cases = [x | dict(distance=place) for x in triggers for place in places]
        found, blocked = _runs(seeds, cases), _runs(seeds, [x | block for x in cases])
        spiked, left = _spiked(found), int(_spiked(blocked).sum())
        crossing = found["crossing"][spiked]
        median, earliest = (f(crossing) if crossing.size else np.nan for f in (np.median, np.min))
        data[words] = dict(time_to_peak_ms=found["time_to_peak"][spiked], crossing_ms=crossing)
        claim = pj.Claim(
            id=f"dendritic-{name}",
            variant_of=parent and f"dendritic-{parent}",
            statement=f"{words} potentiates from about −20 ms",
            published="−20 ms",
            criterion="over the runs with a spike (above 50 mV, peak later than 4 ms), the median "
            "crossing lies in [−25, −15]; qualitative if any crossing is −15 ms or earlier",
            measured={"median (ms)": median, "earliest (ms)": earliest},
            n=crossing.size,
            passed=-25 <= median <= -15,
            qualitative=earliest <= -15,
            fitted=[CHOSEN] if block is _NO_CALCIUM else ["NMDA conductance 4 times AMPA's"],
            note="The lag counts from the trigger, so the crossing includes the spike's latency.",
        )
        control = claim.control(
            id=f"dendritic-{name}-blocked",
            statement="With its channel blocked, the same triggers give no such spike",
            criterion="some runs have a spike, and none does with the channel blocked",
            measured={"spikes": crossing.size, "blocked": left},
            n=spiked.size,
            passed=crossing.size > 0 and left == 0,
        )
        claims += [claim, control]
    caption = "The crossing in each run with a dendritic spike."
    return pj.Findings(
        claims, [pj.Figure("dendritic_spikes", caption, _draw_spikes, data, (8.0, 3.4))]
    )
