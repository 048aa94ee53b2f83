"""The drawings. Each takes an empty matplotlib figure and the data that is saved beside it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from plasticity_jax.plot import BLUE, GREEN, GREY, INK, ORANGE, zero_lines

EFFICACIES = (0.75, 1.0, 1.25)
MEMORIES = ("electrical", "local", "global")
_TRIALS_SHOWN = 300


def branch_curves(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """Figs 5 and 6."""
    branch, soma, memory = figure.subplots(1, 3)
    for k, (efficacy, color) in enumerate(zip(EFFICACIES, (GREEN, BLUE, ORANGE), strict=True)):
        branch.plot(data["n"], data["s"][k], color=color, label=f"efficacy {efficacy:g}")
        memory.plot(data["n"], data["memory"][k], color=color)
    branch.plot(data["n"], data["linear"], "--", color=GREY, label="linear part")
    branch.set(title="Branch", xlabel="Active synapses, n", ylabel="s(n)")
    branch.legend()
    soma.plot(data["x_mV"], data["rate_Hz"])
    soma.set(title="Soma", xlabel="Summed input, x (mV)", ylabel="g(x) (Hz)")
    memory.plot(data["n"], data["n"] >= 4, "--", color=INK, label="H(n − 4)")
    memory.set(title="Combinatorial memory", xlabel="Active synapses, n", ylabel="C(n)")
    memory.legend()


def memories(figure: Figure, data: Mapping[str, Any]) -> None:
    """Fig. 9."""
    output, accuracy = figure.subplots(1, 2)
    rate, percent = data["rate_Hz"], data["percent"]
    spread = [rate["mean"] - rate["min"], rate["max"] - rate["mean"]]
    output.errorbar(data["alpha"], rate["mean"], spread, fmt="o-", elinewidth=1)
    output.axhline(40, color=GREY, linestyle="--", linewidth=1)
    output.axvline(1.7, color=GREY, linestyle="--", linewidth=1)
    output.set(title="Electrical neuron", xlabel="Branch weight, α", ylabel="Rate (Hz)")
    accuracy.plot(data["gamma_mV"], percent["local"], color=GREEN, label="local, γ′")
    accuracy.plot(data["gamma_mV"], percent["global"], color=BLUE, label="global, γ″")
    accuracy.plot(data["x0_mV"], percent["electrical"], color=ORANGE, label="electrical, x₀")
    accuracy.axhline(64, color=INK, linestyle=":", linewidth=1, label="published best, x₀")
    accuracy.plot([6, 11], [90, 90], "x", color=INK, label="published: above 90% from here")
    accuracy.set(title="Coincidence detection", xlabel="γ′, γ″ or x₀ (mV)", ylabel="Correct (%)")
    accuracy.legend(loc="center right", bbox_to_anchor=(1.03, 0.52), labelspacing=0.2)


def scatter(figure: Figure, data: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """Published against measured cells, and the gaps between them."""
    both, gaps = figure.subplots(1, 2)
    both.plot([0, 100], [0, 100], color=GREY, linewidth=0.8)
    style = dict(markersize=3, elinewidth=0.6, capsize=0, alpha=0.8)
    for (name, cells), marker in zip(data.items(), "os", strict=True):
        paper, mean, sd = cells["published"], cells["mean"], cells["sd"]
        both.errorbar(paper, mean, sd, fmt=marker, label=f"{name}, {len(paper)} cells", **style)
        gaps.errorbar(paper, mean - paper, sd, fmt=marker, **style)
    both.set(xlabel="Published (%)", ylabel="Measured (%)")
    both.legend()
    zero_lines(gaps, x=False)
    gaps.set(xlabel="Published (%)", ylabel="Measured − published (points)")


def learning_curves(figure: Figure, data: Mapping[str, Any]) -> None:
    """Fig. 15."""
    guessing, sizes = figure.subplots(1, 2, sharey=True)
    for label, curve in data["guessing"].items():
        (line,) = guessing.plot(data["trials"], curve, label=label)
        final = data["published"][label]
        guessing.plot(_TRIALS_SHOWN, final, "<", color=line.get_color(), clip_on=False)
    for label, curve in data["sizes"].items():
        sizes.plot(data["trials"], curve, label=label)
    guessing.set(title="10,000 clusters of 4, M = 70", ylabel="Subjects who pass (%)")
    sizes.set(title="4 × 12^n_c clusters, round robin")
    for axes in (guessing, sizes):
        axes.set(xlabel="Trials", xlim=(0, _TRIALS_SHOWN), ylim=(0, 102))
        axes.legend(loc="center right", bbox_to_anchor=(1, 0.62))


def long_training(figure: Figure, data: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """The pass rate of each group against the trials, with its published value."""
    axes = figure.subplots()
    for label, group in data.items():
        (line,) = axes.plot(group["trials"], group["percent"], label=label)
        axes.axhline(float(group["published"]), color=line.get_color(), ls="--", linewidth=0.9)
    axes.set(xlabel="Trials", xscale="log", ylabel="Subjects who pass (%)", ylim=(0, 102))
    figure.legend(loc="outside right upper")


def thresholds(figure: Figure, data: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """The pass rate against M, for each cluster size."""
    panels = figure.subplots(1, len(data), sharey=True)
    for axes, (title, found) in zip(panels, data.items(), strict=True):
        level, first, last = found["published"]
        axes.plot(found["m"], found["percent"], ".-")
        axes.plot([first, last], [level, level], "x-", color=INK, markersize=5)
        axes.locator_params(axis="x", integer=True, nbins=5)
        axes.set(title=title, xlabel="M", ylim=(-2, 103))
    panels[0].set(ylabel="Subjects who pass (%)")


def strips(figure: Figure, data: Mapping[str, Any]) -> None:
    """One row for each condition, with a point for each seed and a bar at the mean."""
    axes = figure.subplots()
    for row, (name, values) in enumerate(data["values"].items()):
        heights = row + np.linspace(-0.2, 0.2, len(values))
        axes.plot(values, heights, "o", color=BLUE, alpha=0.5, markersize=3)
        axes.vlines(np.mean(values), row - 0.35, row + 0.35, color=ORANGE, zorder=3)
        if "expected" in data:
            axes.plot(data["expected"][name], row, "x", color=INK, markersize=8, zorder=4)
    axes.set_yticks(range(len(data["values"])), list(data["values"]))
    axes.set(xlabel=data["label"], xscale=data.get("scale", "linear"))
    axes.invert_yaxis()
