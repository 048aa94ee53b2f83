"""Counterparts of the paper's figures. Each function draws the data that is saved beside it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from plasticity_jax.papers.stimulus_response.model import Memory, StimulusResponse
from plasticity_jax.papers.stimulus_response.records import Values
from plasticity_jax.papers.stimulus_response.sheets import upstream
from plasticity_jax.plot import BLUE, GREY, INK, ORANGE

_GAP = 2  # Pixels between two sheets.
_KINDS = {
    "free": "#f0f0f0",
    "enabled": "#c6e2f3",
    "other trees and orphans": "#b0b0b0",
    "recruited": ORANGE,
    "stimulus and response": INK,
}
_FREE, _ENABLED, _OTHER, _RECRUITED, _ENDS = range(len(_KINDS))


def neuron(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """Fig. 1: current and potential."""
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(1, 2))
    time = np.asarray(data["time_ms"])
    top.plot(time, data["current_mV_per_ms"], color=ORANGE, linewidth=1)
    top.set(ylabel="Current\n(mV/ms)")
    bottom.plot(time, data["v_mV"], linewidth=1.2)
    bottom.vlines(time[np.asarray(data["spike"]) > 0], 15, 19, color=INK, linewidth=1.2)
    bottom.axhline(15, color=GREY, linewidth=0.8, linestyle="--")
    bottom.text(0, 15.4, "threshold", color=GREY)
    bottom.set(xlabel="Time (ms)", ylabel="Potential (mV)")


def weights(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    """Fig. 2: the weights and the pool."""
    axes = figure.subplots()
    axes.step(data["time_ms"], data["pool"], color=INK, linewidth=2.6, label="pool", where="post")
    for k, w in enumerate(data["w"]):
        axes.step(data["time_ms"], w, where="post", linewidth=1.2, label=f"input {k + 1}")
    axes.set(xlabel="Time (ms)", ylabel="Weight (mV/ms)")
    axes.legend(ncols=2)


def latency(figure: Figure, data: Mapping[str, Any]) -> None:
    """Fig. 3: time to the first spike against the number of inputs."""
    axes = figure.subplots()
    for name, ms in data["latency_ms"].items():
        style, color = ("o--", INK) if name == "preset" else ("o-", None)
        axes.plot(data["inputs"], ms, style, color=color, label=name)
    axes.set(xlabel="Active inputs", ylabel="First spike (ms)", yscale="log")
    axes.set_yticks([3, 10, 30, 100], ["3", "10", "30", "100"])
    figure.legend(loc="outside right center")


def snapshot(
    model: StimulusResponse, enabled: Values, onset: Values, time: float
) -> dict[str, np.ndarray]:
    """Describe the sheets at a time within a round, as a row for `sheets`."""
    fired = (np.asarray(onset) >= 0) & (np.asarray(onset) <= time)
    kinds = np.where(fired, _RECRUITED, np.where(enabled, _ENABLED, _FREE))
    kinds[[0, -1]] = _ENDS * fired[[0, -1]]
    return dict(kinds=kinds.reshape(-1, *model.shape), links=np.zeros((0, 3), int))


def tree(
    model: StimulusResponse, memory: Memory, stimulus: Values, after: int = 0
) -> dict[str, np.ndarray]:
    """Describe the trees whose heads were recruited after a round, as a row for `sheets`."""
    w, rounds, fields = np.asarray(memory.w), np.asarray(memory.tree), model.fields
    inside = upstream(fields, w[:-1], rounds[-2] > after)
    links = w > 0
    links[:-1] &= inside[..., None]
    links[-1] &= inside[-1][fields.sources]
    kinds = np.where(rounds > 0, _OTHER, _FREE)
    kinds[1:-1][inside[1:]] = _RECRUITED
    kinds[0], kinds[-1] = _ENDS * np.ravel(stimulus), _ENDS * links[-1].any(-1)
    sheet, target, slot = np.nonzero(links)
    listed = np.stack([sheet, fields.sources[target, slot], target], 1)
    return dict(kinds=kinds.reshape(-1, *model.shape), links=listed)


def forest(model: StimulusResponse, memories: Memory, stimulus: Values) -> dict[str, np.ndarray]:
    """Describe the memories after each of many runs, as a row for `forests`.

    Every neuron has the run that recruited it, or 0, and only the first run has its links.
    """
    first, last = (Memory(*(np.asarray(x)[k] for x in memories)) for k in (0, -1))
    runs = np.where(last.tree > 0, np.searchsorted(memories.rounds, last.tree) + 1, 0)
    row = tree(model, first, stimulus)
    kinds = np.where(row["kinds"] == _ENDS, _ENDS, _FREE)
    return row | dict(kinds=kinds, runs=runs.reshape(kinds.shape))


def _tiled(data: Mapping[str, Mapping[str, np.ndarray]], key: str) -> np.ndarray:
    """Lay one entry of every row out as a single image, with gaps between the sheets."""
    tiles = np.array([row[key] for row in data.values()], float)
    tiles = np.pad(tiles, [(0, 0), (0, 0), (0, _GAP), (0, _GAP)], constant_values=np.nan)
    return np.block([list(row) for row in tiles])[:-_GAP, :-_GAP]


def _draw_sheets(axes: Axes, data: Mapping[str, Mapping[str, np.ndarray]], link_color: str) -> None:
    count, rows, columns = np.shape(next(iter(data.values()))["kinds"])
    across, down = columns + _GAP, rows + _GAP
    for k, row in enumerate(data.values()):
        sheet, source, target = np.reshape(row["links"], (-1, 3)).T
        ends = [
            np.stack([s * across + neuron % columns, k * down + neuron // columns], 1)
            for s, neuron in ((sheet - 1, source), (sheet, target))
        ]
        lines, alpha = list(np.stack(ends, 1)), 0.8 if len(sheet) < 200 else 0.25
        axes.add_collection(LineCollection(lines, colors=link_color, linewidths=0.5, alpha=alpha))
    colors = ListedColormap(list(_KINDS.values()))
    axes.imshow(_tiled(data, "kinds"), cmap=colors, vmin=0, vmax=len(_KINDS) - 1)
    names = ["Stimulus", *(f"L{k}" for k in range(1, count - 1)), "Response"]
    axes.set_xticks(np.arange(count) * across + (columns - 1) / 2, names)
    axes.set_yticks(np.arange(len(data)) * down + (rows - 1) / 2, list(data))
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)


def sheets(figure: Figure, data: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """Figs. 7 and 8: a row of sheets for each entry, with links as (sheet, source, target)."""
    _draw_sheets(figure.subplots(), data, BLUE)
    present = np.unique([row["kinds"] for row in data.values()])
    keys = [
        Patch(color=x, label=name) for k, (name, x) in enumerate(_KINDS.items()) if k in present
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))


def forests(figure: Figure, data: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """Fig. 10: the first tree with its links, and later neurons by the run that recruited them."""
    axes, runs = figure.subplots(), _tiled(data, "runs")
    _draw_sheets(axes, data, INK)
    last = max(int(np.nanmax(runs)), 2)
    later = colormaps["Blues"](np.linspace(0.75, 0.22, last - 1))
    colors, shown = ListedColormap([to_rgba(ORANGE), *later]), np.where(runs > 0, runs, np.nan)
    image = axes.imshow(shown, cmap=colors, vmin=0.5, vmax=last + 0.5)
    label, ticks = "Run that recruited the neuron", range(1, last + 1)
    figure.colorbar(
        image, ticks=ticks, label=label, location="bottom", shrink=0.6, aspect=35, pad=0.03
    )


def courses(figure: Figure, data: Mapping[str, Mapping[str, np.ndarray]]) -> None:
    """A panel for each measure, with a curve over the runs for each condition."""
    panels = figure.subplots(1, len(data), squeeze=False)[0]
    for axes, (label, conditions) in zip(panels, data.items(), strict=True):
        for (name, values), marker in zip(conditions.items(), "os^", strict=False):
            values = np.asarray(values, float)
            error = values.std(0, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else None
            runs = np.arange(values.shape[1]) + 1
            axes.errorbar(runs, values.mean(0), error, marker=marker, fillstyle="none", label=name)
        axes.set(xlabel="Run", ylabel=label)
        axes.locator_params(axis="x", integer=True)
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1))


def practice(figure: Figure, data: Mapping[str, Any]) -> None:
    """Fig. 9: recruitment and reaction time against practice."""
    grid = figure.subplots(2, 2, sharex=True, sharey="row")
    for (top, bottom), (title, delays) in zip(grid.T, data["conditions"].items(), strict=True):
        for name, x in delays.items():
            top.errorbar(data["run"], x["n1"], x["n1_sem"], marker="o", label=name)
            bottom.errorbar(data["tested_run"], x["rt_ms"], x["rt_sem_ms"], marker="o")
        top.axhline(data["n1_possible"], color=GREY, linewidth=0.8, linestyle="--")
        top.set(title=title)
        bottom.set(xlabel="Run", xticks=data["tested_run"])
    grid[0, 0].set(ylabel="Neurons in L1")
    grid[1, 0].set(ylabel="Reaction time (ms)", ylim=(0, None))
    grid[0, 1].legend(title="Update", loc="center right")


def bars(figure: Figure, data: Mapping[str, Any]) -> None:
    """A panel for each measure, with a bar for each condition: mean and standard error."""
    panels = figure.subplots(1, len(data["measures"]), sharey=True, squeeze=False)[0]
    for axes, (name, values) in zip(panels, data["measures"].items(), strict=True):
        values = np.asarray(values, float)
        error = values.std(1, ddof=1) / np.sqrt(values.shape[1])
        colors = [GREY] + [BLUE] * (len(values) - 1)
        axes.barh(data["conditions"], values.mean(1), xerr=error, color=colors, ecolor=INK)
        axes.set(xlabel=name)
    panels[0].invert_yaxis()
