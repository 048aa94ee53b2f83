"""What all plots do to their axes."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.ticker import MaxNLocator

from plasticity_jax.plot.style import house_style


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or new axes in the house style."""
    if ax is not None:
        return ax
    with house_style():
        return plt.subplots(figsize=(5.0, 3.2))[1]


def finish(ax: Axes, xlabel: str, ylabel: str, crowded: bool = False) -> Axes:
    """Label the axes, and add a legend if anything has a label: an opaque one if `crowded`."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if ax.get_legend_handles_labels()[1]:
        place = "upper right" if crowded else None
        ax.legend(frameon=crowded, loc=place, framealpha=0.9, edgecolor="none")
    return ax


def time_unit(latest: float) -> tuple[str, float]:
    """Return the label of a time axis, and its unit in ms."""
    return ("time (s)", 1e3) if latest > 5e3 else ("time (ms)", 1.0)


def whole_ticks(*sides: Axis) -> None:
    """Put the ticks of `ax.xaxis` or `ax.yaxis` on whole numbers."""
    for side in sides:
        ticks = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
        side.set_major_locator(ticks)


def colour_bar(ax: Axes, picture: ScalarMappable, label: str) -> None:
    """Add a scale beside the axes. It takes no width from them, so stacked panels stay aligned."""
    ax.figure.colorbar(picture, cax=ax.inset_axes((1.02, 0, 0.03, 1)), label=label)
