"""The figures of the site-specific paper."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from plasticity_jax.plot import BLUE, GREY, INK, ORANGE, zero_lines

_LAG = "T = post − pre (ms)"
_NAMES = ("Steep", "Shallow")


def _shades(count: int) -> np.ndarray:
    return colormaps["viridis"](np.linspace(0, 0.88, count))


def nmda_windows(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """The two spikes and their windows."""
    spikes, *windows = figure.subplots(1, 3)
    for axes, k, name, color in zip(windows, (0, -1), _NAMES, (BLUE, ORANGE), strict=True):
        label = f"{name}, {data['distance_um'][k]:.0f} µm"
        spikes.plot(data["time_ms"], data["v_mV"][k], color=color, label=label)
        axes.plot(data["lag_ms"], data["dw_mV"][k], color=color)
        axes.set(title=f"{name} spike", xlabel=_LAG, ylabel="Δρ (mV)")
        zero_lines(axes)
    windows[1].plot([-20], [0], "o", color=INK, label="Published")
    windows[1].legend(loc="lower right")
    spikes.set(title="Depolarisation", xlabel="Time (ms)", ylabel="V (mV)")
    spikes.legend()


def dendrite(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """The spike and the window along the dendrite."""
    spikes, windows = figure.subplots(1, 2, width_ratios=(1, 1.5))
    distances, dw = data["distance_um"][::2], data["dw_mV"]
    for distance, v, color in zip(
        distances, data["v_mV"][::2], _shades(len(distances)), strict=True
    ):
        spikes.plot(data["time_ms"], v, color=color, label=f"{distance:.0f} µm")
    spikes.set(title="The spike", xlabel="Time (ms)", ylabel="V (mV)", xlim=(-2, 100))
    spikes.legend(ncols=2)
    scaled = dw / dw.max(1, keepdims=True)
    image = windows.pcolormesh(
        data["lag_ms"],
        data["distance_um"],
        scaled,
        cmap="RdBu_r",
        vmin=-1,
        vmax=1,
        shading="gouraud",
    )
    windows.plot(data["crossing_ms"], data["distance_um"], color=INK, label="Zero crossing")
    windows.set(title="The window", xlabel=_LAG, ylabel="Distance from soma (µm)")
    windows.legend(loc="lower left")
    figure.colorbar(image, label="Δρ / largest potentiation", extend="min")


def feedback(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """Prescribed and simulated membrane, and the error against the weight."""
    *windows, errors = figure.subplots(1, 3)
    for k, (axes, color) in enumerate(zip(windows, (BLUE, ORANGE), strict=True)):
        axes.plot(data["lag_ms"], data["prescribed_mV"][k], color=color)
        axes.plot(data["lag_ms"], data["membrane_mV"][k], ".", color=INK, markersize=3)
        axes.set(title=f"{_NAMES[k]} spike", xlabel=_LAG, ylabel="Δρ (mV)")
        zero_lines(axes)
        errors.loglog(data["rho"], data["error_percent"][k], "o-", color=color, label=_NAMES[k])
    errors.axhline(5, color=GREY, linestyle=":", label="Criterion")
    errors.set(title="Error", xlabel="Weight ρ", ylabel="Largest error (% of peak)")
    errors.legend()


def circuit(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """The two properties of the circuit."""
    high_pass, slowed = figure.subplots(1, 2)
    for tau, dw, color in zip(data["tau_ms"], data["windows"], _shades(5), strict=True):
        high_pass.plot(data["lag_ms"], dw, color=color, label=f"{tau:g} ms")
    high_pass.plot(data["lag_ms"], data["ideal"], ":", color=INK, label="Ideal")
    high_pass.set(title="High-pass time constant", xlabel=_LAG, ylabel="Δρ (arbitrary units)")
    for c2, dw, color in zip(data["c2_pF"], data["slowed"], _shades(5), strict=True):
        slowed.plot(data["lag_ms"], dw / abs(dw).max(), color=color, label=f"{c2:g} pF")
    slowed.set(title="Output capacitor C2", xlabel=_LAG, ylabel="Δρ / largest |Δρ|")
    for axes in (high_pass, slowed):
        zero_lines(axes)
        axes.legend(loc="lower right")


def iso(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """Simulation on the closed form, and the printed formula beside them."""
    *windows, size = figure.subplots(1, 3)
    lags = data["lag_ms"]
    for k, (axes, color) in enumerate(zip(windows, (BLUE, ORANGE), strict=True)):
        axes.plot(lags, data["closed_form"][k], color=color, label="Closed form")
        axes.plot(
            lags[::2], data["simulated"][k][::2], ".", color=INK, markersize=3, label="Simulated"
        )
        axes.set(title=f"{_NAMES[k]} output", xlabel=_LAG, ylabel="Δρ/μ (ms²)")
        zero_lines(axes)
    windows[0].legend(loc="upper left", handlelength=1, borderaxespad=0)
    size.semilogy(lags, abs(data["printed"][1]), color=GREY, label="As printed")
    size.semilogy(lags, abs(data["closed_form"][1]), color=ORANGE, label="Corrected")
    size.set(title="Erratum (shallow)", xlabel=_LAG, ylabel="|Δρ/μ| (ms²)")
    size.legend()


def sites(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """The windows of the sites of one unit."""
    axes, lags = figure.subplots(), data["lag_ms"]
    axes.plot(lags, data["fast"] / data["fast"].max(), "--", color=GREY, label="No filter")
    for f, dw, exact, color in zip(
        data["f_site"], data["slow"], data["integral"], _shades(3), strict=True
    ):
        axes.plot(lags, dw / dw.max(), color=color, label=f"f = {f:g} per ms")
        axes.plot(lags[::5], exact[::5] / dw.max(), "o", color=color, markersize=3)
    axes.set(xlabel=_LAG, ylabel="Δρ / largest potentiation")
    zero_lines(axes)
    axes.legend(title="Site filter", loc="lower right")


def conditioning(figure: Figure, data: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """The weights of both stages over trials."""
    share, right, wrong = figure.subplots(1, 3, sharey=True)
    labels = dict(
        full="Full agent",
        rule_alone="No decay",
        unnormalised="Not normalised",
        unpaired="US at random",
        fast_site="No slow site",
    )
    for (name, label), style in zip(labels.items(), ("-", "--", "-", "-.", ":"), strict=True):
        share.plot(data[name]["share"], style, label=label)
        right.plot(data[name]["weights"][:, 0], style)
        wrong.plot(data[name]["weights"][:, 1:].mean(1), style, label=label)
    share.set(title="Share of correlated inputs", xlabel="Trial", ylabel="Weight")
    right.set(title="Right stimulus", xlabel="Trial")
    wrong.set(title="Wrong stimuli", xlabel="Trial")
    wrong.legend(loc="upper left")


def closed_loop(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """Response time, frequency of the US, and the weight."""
    latency, us, weight = figure.subplots(1, 3)
    for k, (label, color) in enumerate((("Closed loop", BLUE), ("Open loop", GREY))):
        latency.plot(data["latency_ms"][k], color=color, linewidth=1)
        us.plot(100 * data["us"][k], color=color, linewidth=1)
        weight.plot(data["weight"][k].T, color=color, linewidth=0.4, alpha=0.5)
        weight.plot(data["weight"][k].mean(0), color=color, label=label)
    zero_lines(latency, x=False)
    latency.set(title="Response (median)", xlabel="Trial", ylabel="Time after the US was due (ms)")
    us.set(title="US delivered", xlabel="Trial", ylabel="Seeds (%)")
    weight.set(title="Right stimulus", xlabel="Trial", ylabel="Weight")
    weight.legend()
