"""Draw the figures. Each function fills an empty matplotlib figure from its data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from plasticity_jax.plot import BLUE, GREY, INK, ORANGE

_COLORS = dict(off=BLUE, on=ORANGE)


def _mean_and_sd(values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Summarise over networks, the first axis. A single network gets a deviation of 0."""
    values = np.asarray(values)
    return values.mean(0), values.std(0, ddof=min(1, len(values) - 1))


def coincidence(figure: Figure, data: Mapping[str, Any]) -> None:
    """The apical and the somatic potential of one cell, under each stimulus."""
    grid = figure.subplots(2, len(data["cases"]), sharex=True, sharey="row")
    t = np.asarray(data["time_ms"])
    rows = [("apical", "calcium", "theta_ca", ORANGE), ("soma", "spike", "theta", BLUE)]
    for row, (signal, event, threshold, color) in zip(grid, rows, strict=True):
        top = 1.15 * np.max(data[signal])
        for axes, v, events in zip(row, data[signal], data[event], strict=True):
            times = t[np.asarray(events) > 0]
            axes.plot(t, v, color=color)
            axes.plot(times, np.full(len(times), top), "v", color=color, markersize=7)
            axes.axhline(data[threshold], color=GREY, linestyle=":", linewidth=1)
    for axes, case in zip(grid[0], data["cases"], strict=True):
        axes.set_title(case)
    for axes in grid[1]:
        axes.set_xlabel("Time (ms)")
    grid[0, 0].set_ylabel("Apical potential")
    grid[1, 0].set_ylabel("Somatic potential")


def rasters(figure: Figure, data: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """The spikes of the three modules in one presentation."""
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (name, spikes) in zip(panels, data.items(), strict=True):
        cell = np.asarray(spikes["cell"])
        colors = np.where(cell >= 200, _COLORS[name], INK)
        axes.scatter(spikes["time_ms"], cell, s=5, c=colors, marker="_", linewidths=0.7)
        for border in (99.5, 199.5):
            axes.axhline(border, color=GREY, linewidth=0.6)
        axes.set(title=f"Top-down {name}", xlabel="Time (ms)", xlim=(-2, 100), ylim=(-1, 300))
        axes.tick_params(axis="y", length=0)
    panels[0].set_yticks([50, 150, 250], ["Letter", "Digit", "Associative"])


def curves(figure: Figure, data: Mapping[str, Any]) -> None:
    """The learning curves, and the correlations of phase 2."""
    left, right = figure.subplots(1, 2)
    step = np.asarray(data["step"])
    for name, color in _COLORS.items():
        mean, sd = _mean_and_sd(data[name]["curve"])
        left.errorbar(step, mean, sd, marker="o", color=color, label=f"top-down {name}")
        frozen = np.mean(data[f"{name}_no_stdp"]["curve"], 0)
        left.plot(step, frozen, "--", color=color, linewidth=1, label=f"{name}, no STDP")
    starred = step[np.asarray(data["significant"])]
    left.plot(starred, np.full(len(starred), 1.025), "*", color=INK)
    left.set(title="Learning", xlabel="Step", ylabel="Correlation with the template", xticks=step)
    left.legend(loc="lower right", ncols=2)

    groups = ["off", "on", "off_no_stdp", "on_no_stdp"]
    for shift, case, color in ((-0.2, "same", INK), (0.2, "different", "#bbbbbb")):
        mean, sd = zip(*(_mean_and_sd(data[group][case]) for group in groups), strict=True)
        right.bar(np.arange(4) + shift, mean, 0.38, yerr=sd, color=color, ecolor=GREY, label=case)
    right.set_xticks(range(4), [group.replace("_no_stdp", ",\nno STDP") for group in groups])
    right.set(title="Discrimination", xlabel="Top-down", ylabel="Correlation", ylim=(0, 1.13))
    right.set_yticks(np.linspace(0, 1, 6))
    right.legend(loc="upper right", ncols=2, borderaxespad=0)


def recall(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """Rows of bitmaps: a row of cues, then the row of spike counts that they evoke."""
    n = len(next(iter(data.values())))
    grid = figure.subplots(len(data), n, squeeze=False)
    for k, (row, (label, pictures)) in enumerate(zip(grid, data.items(), strict=True)):
        for axes, picture in zip(row, pictures, strict=True):
            top = max(np.max(pictures), 1)
            axes.imshow(picture, cmap="Blues" if k % 2 else "Greys", vmin=0, vmax=top)
            axes.set(xticks=[], yticks=[])
            axes.spines[:].set(visible=True, color=GREY, linewidth=0.5)
        row[0].set_ylabel(label.replace(" ", "\n"))


def recall_scores(figure: Figure, data: Mapping[str, Any]) -> None:
    """Recall against noise, and under each control and ablation."""
    left, right = figure.subplots(1, 2)
    noise = np.asarray(data["flipped_percent"])
    lines = (
        ("forward", "letter to digit", BLUE, -0.15),
        ("backward", "digit to letter", ORANGE, 0.15),
    )
    for name, label, color, shift in lines:
        mean, sd = _mean_and_sd(np.transpose(data[f"{name}_percent"]))
        left.errorbar(noise + shift, mean, sd, marker="o", color=color, label=label)
    left.axhline(10, color=GREY, linestyle=":", linewidth=1)
    left.set(title="Noise", xlabel="Pixels flipped (%)", ylabel="Identified (%)", xticks=noise)
    left.set_ylim(0, 108)
    left.legend(loc="center left")

    variants = data["variants_percent"]
    for y, values in enumerate(variants.values()):
        right.barh(y, np.mean(values), color="#bbbbbb" if y else BLUE)
        right.plot(values, y + np.linspace(-0.25, 0.25, len(values)), ".", color=INK, markersize=3)
    right.axvline(10, color=GREY, linestyle=":", linewidth=1)
    right.set_yticks(range(len(variants)), list(variants))
    right.set(title="Controls", xlabel="Identified (%)", xlim=(-2, 104))
    right.invert_yaxis()
