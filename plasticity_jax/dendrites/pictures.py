"""The cell coloured by a value of its synapses, and the window as a map."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax.dendrites.branches import along_trace
from plasticity_jax.dendrites.cell import JaxleyCell
from plasticity_jax.plot.style import GREY, INK, house_style
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.tracing import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = "coolwarm"  # Its middle is grey, so a branch that has not changed still shows.
_SAMPLES = 8  # Points drawn for each compartment.


def _axes(axes: "Axes | None", size: tuple[float, float]) -> "Axes":
    if axes is not None:
        return axes
    from matplotlib import pyplot

    return pyplot.subplots(figsize=size)[1]


def plot_cell(
    cell: JaxleyCell,
    compartments: ArrayLike,
    values: ArrayLike,
    *,
    label: str = "Weight change (nS)",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a cell from above, each compartment coloured by the mean value of its synapses.

    `compartments` is the projection's, and `values` has one entry for each synapse. A compartment
    without synapses is a thin grey line.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.colors import CenteredNorm

    tree, size = cell.cell.tree, cell.cell.size
    try:
        places, numbers = map(np.ravel, np.broadcast_arrays(compartments, values))
    except ValueError:
        shapes = f"{np.shape(compartments)} and {np.shape(values)}"
        raise InputError(f"plot_cell needs a value for each synapse: got {shapes}.") from None
    require(np.isin(places, np.arange(size)), f"This cell's compartments are 0 to {size - 1}.")
    counts = np.bincount(places.astype(int), minlength=size)
    means = np.bincount(places.astype(int), numbers, size) / np.maximum(counts, 1)

    lines, radii = [], []
    for branch, trace in enumerate(tree.traces):
        run = along_trace(trace)
        ends = np.linspace(0, run[-1], np.count_nonzero(tree.branches == branch) + 1)
        for samples in np.linspace(ends[:-1], ends[1:], _SAMPLES, axis=1):
            lines.append(np.stack([np.interp(samples, run, x) for x in trace.T[:2]], axis=1))
            radii.append(np.interp(samples, run, trace[:, 3]).mean())
    points, used = np.array(lines), counts > 0
    widths = np.clip(1.2 + 1.5 * np.nan_to_num(radii), 1.2, 5)

    with house_style():
        axes = _axes(ax, (4.5, 5.5))
        axes.add_collection(LineCollection(list(points[~used]), colors=GREY, linewidths=0.6))
        scale = CenteredNorm(halfrange=np.nanmax(np.abs(means)) or 1.0)
        coloured = LineCollection(list(points[used]), linewidths=widths[used], capstyle="round")
        coloured.set(array=means[used], cmap=_COLOURS, norm=scale)
        axes.add_collection(coloured)
        axes.plot(*points[tree.soma].mean(0), "o", color=INK, markersize=7)
        axes.autoscale_view()
        axes.set(aspect="equal", xlabel="x (µm)", ylabel="y (µm)")
        axes.figure.colorbar(coloured, ax=axes, label=label, shrink=0.7)
    return axes


def plot_window(
    lags: ArrayLike, distances: ArrayLike, dw: ArrayLike, *, ax: "Axes | None" = None
) -> "Axes":
    """Draw `dw[distance, lag]` as a map, with a line where it changes sign.

    Each distance is scaled by its own largest change, since a distal window can be a hundred
    times smaller than a proximal one. Above 3% of that, the colour scale is logarithmic.
    """
    from matplotlib.colors import SymLogNorm

    lags, distances, dw = (np.asarray(x, float) for x in (lags, distances, dw))
    if dw.shape != (distances.size, lags.size) or min(dw.shape) < 2:
        raise InputError(
            f"plot_window needs dw[distance, lag], with two or more of each: got shape {dw.shape} "
            f"for {distances.size} distances and {lags.size} lags."
        )
    rows, columns = distances.argsort(), lags.argsort()
    largest = np.abs(np.nan_to_num(dw)).max(1, keepdims=True)
    grid = lags[columns], distances[rows], (dw / np.where(largest, largest, 1))[rows][:, columns]
    with house_style():
        axes = _axes(ax, (5.5, 4.0))
        scale = SymLogNorm(0.03, vmin=-1, vmax=1)
        mesh = axes.pcolormesh(*grid, cmap=_COLOURS, norm=scale, shading="nearest")
        if (dw < 0).any() and (dw > 0).any():
            axes.contour(*grid, levels=[0], colors=INK, linewidths=1)
        axes.set(xlabel="Lag, post − pre (ms)", ylabel="Distance from the soma (µm)")
        label, ticks = "Change / largest at that distance", [-1, -0.1, 0, 0.1, 1]
        axes.figure.colorbar(mesh, ax=axes, label=label, ticks=ticks, format="%g")
    return axes
