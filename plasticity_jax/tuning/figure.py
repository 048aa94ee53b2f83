"""The figure of a search: its course, and the result on held-out seeds."""

import math
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from plasticity_jax.plot.style import BLUE, GREEN, GREY, INK, ORANGE, house_style
from plasticity_jax.sweeps.results import DIVERGED
from plasticity_jax.tuning.verdict import Verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COLUMNS = 4
_MOST_OUTPUTS = 4  # Of those without a target.


def label(values: xr.DataArray) -> str:
    """Return a variable's name, with its unit."""
    unit = values.attrs.get("units")
    return f"{values.name} ({unit})" if unit else str(values.name)


def size(tuning: Verdict) -> tuple[float, float]:
    """Return the inches that the figure needs."""
    rows, columns = _shape(tuning)
    return 3.1 * columns, 2.6 * rows


def plot(tuning: Verdict, figure: "Figure | None") -> "Figure":
    """Draw a panel for the loss, for each output, and for each free parameter."""
    with house_style():
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=size(tuning))
        panels = iter(figure.subplots(*_shape(tuning), squeeze=False).ravel())
        _loss(next(panels), tuning)
        for name in _outputs(tuning):
            _output(next(panels), tuning, name)
        for name in tuning.free:
            _parameter(next(panels), tuning, name)
        for spare in panels:
            spare.remove()
    return figure


def _outputs(tuning: Verdict) -> list[str]:
    found = list(tuning.outputs)
    return [name for name in tuning.targets if name in found] or found[:_MOST_OUTPUTS]


def _shape(tuning: Verdict) -> tuple[int, int]:
    count = 1 + len(_outputs(tuning)) + len(tuning.free)
    rows = math.ceil(count / _MOST_COLUMNS)
    return rows, math.ceil(count / rows)


def _candidates(ax: "Axes", tuning: Verdict, name: str) -> np.ndarray:
    """Draw a variable of each candidate. One that diverged is a cross, and NaN in the result."""
    values, failed = tuning.history[name].values, tuning.history[DIVERGED].values > 0
    generation = np.broadcast_to(tuning.history["generation"].values[:, None], values.shape)
    ax.plot(generation[~failed], values[~failed], ".", color=GREY, alpha=0.6, markersize=3.5)
    if failed.any():
        ax.plot(generation[failed], values[failed], "x", color=ORANGE, ms=3.5, label="diverged")
    ax.set_xlabel("generation")
    ax.locator_params(axis="x", integer=True)
    return np.where(failed, np.nan, values)


def _loss(ax: "Axes", tuning: Verdict) -> None:
    valid = _candidates(ax, tuning, "loss")
    best = np.fmin.accumulate(np.fmin.reduce(valid, axis=1))
    ax.plot(tuning.history["generation"], best, color=INK, label="best so far")
    ax.axhline(tuning.loss, color=BLUE, label="tuned, held out" if tuning.seeds else "tuned")
    shown = np.append(tuning.history["loss"].values, tuning.loss)
    shown = shown[np.isfinite(shown)]
    if (sizes := np.abs(shown[shown != 0])).size and sizes.max() > 10 * np.median(sizes):
        if shown.min() > 0:
            ax.set_yscale("log")
        else:
            ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.median(sizes))))
    ax.set(title="Search", ylabel="loss")
    ax.legend(frameon=True, edgecolor="none")


def _output(ax: "Axes", tuning: Verdict, name: str) -> None:
    runs = tuning.held_out[name].values.reshape(2, -1).astype(float)
    failed = tuning.held_out[DIVERGED].values.reshape(2, -1)
    for x, color in enumerate((GREY, BLUE)):
        if (values := runs[x][~failed[x]]).size:
            spread = np.linspace(-0.2, 0.2, values.size + 2)[1:-1]
            ax.plot(x + spread, values, "o", color=color, alpha=0.7, markeredgewidth=0)
            ax.plot([x - 0.3, x + 0.3], [values.mean()] * 2, color=INK)
    title = "Held-out seeds" if tuning.seeds else "Result"
    if goal := tuning.targets.get(name):
        ends = [x for x in (goal.low, goal.high) if math.isfinite(x)]
        ax.plot([0] * len(ends), ends, alpha=0)  # Brings the target into view.
        bottom, top = ax.get_ylim()
        ax.axhspan(max(goal.low, bottom), min(goal.high, top), color=GREEN, alpha=0.2, linewidth=0)
        ax.set_ylim(bottom, top)
        title += ": missed" if name in tuning.missed else ": met"
    notes = [f"\n{count} diverged" if count else "" for count in failed.sum(1)]
    ax.set_xticks([0, 1], [f"start{notes[0]}", f"tuned{notes[1]}"])
    ax.set(title=title, ylabel=label(tuning.held_out[name]), xlim=(-0.6, 1.6))


def _parameter(ax: "Axes", tuning: Verdict, name: str) -> None:
    _candidates(ax, tuning, name)
    low, high, scale = tuning.free[name]
    for bound in (low, high):
        ax.axhline(bound, color=GREY, linewidth=0.8, linestyle=":")
    ax.axhline(tuning.parameters[name], color=BLUE)
    if scale == "log" and low > 0:
        ax.set_yscale("log")
        ax.yaxis.set_minor_formatter("")
        if high / low < 100:
            ticks = np.geomspace(low, high, 3)
            ax.set_yticks(ticks, [f"{x:.3g}" for x in ticks])
    note = ", on a bound" * (name in tuning.on_bound)
    title = f"{name} = {tuning.parameters[name]:.4g}{note}"
    ax.set(title=title, ylabel=label(tuning.history[name]))
