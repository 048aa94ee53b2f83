"""Pictures of a population's spikes. Each draws on `ax`, or on new axes, and returns them."""

import math
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.typing import ColorType

from plasticity_jax.plot import reading
from plasticity_jax.plot.axes import axes, colour_bar, finish, time_unit, whole_ticks
from plasticity_jax.plot.reading import Activity, Spiking
from plasticity_jax.plot.style import INK
from plasticity_jax.support.errors import warn
from plasticity_jax.support.tracing import require

_MOST_MARKS = 100_000  # More would merge into a black field.
_MOST_ROWS, _MOST_COLUMNS, _USUAL_BINS = 200, 300, 100


def raster(
    spikes: Spiking,
    name: str | None = None,
    *,
    trial: int | None = None,
    ax: Axes | None = None,
    color: ColorType = INK,
    label: str | None = None,
) -> Axes:
    """Mark each spike at its time and neuron.

    Spikes that were counted over intervals, or more than 100,000, are drawn as a map of rates.
    For single spikes among so many, name a part. A `SpikeLog` that overflowed is refused. So is a
    batch of runs from `vmap`: pick one with `jax.tree.map(lambda x: x[0], runs)`.

    Args:
        spikes: A `Run` with a `SpikeLog` or a record of `spike`, or a tuple `(indices, times)`.
        name: A population, a part such as `"cells[:100]"`, or the label of a record. Not needed if
            the run has one record of spikes.
        trial: The trial to show. By default all lie on top of each other.
    """
    found, ax = reading.activity(spikes, name, trial), axes(ax)
    xlabel, scale = time_unit(found.end)
    low, high = found.neurons[0] - 0.5, found.neurons[-1] + 0.5
    if ax.has_data():
        low, high = min(low, ax.get_ylim()[0]), max(high, ax.get_ylim()[1])
    if found.binned or len(found.times) > _MOST_MARKS:
        _rate_map(ax, found, scale)
    else:
        height = 0.8 * ax.bbox.height * 72 / ax.figure.dpi / (high - low)
        x, y, many = found.times / scale, found.indices, len(found.times) > 5000
        size, width = np.clip(height, 0.8, 10), 0.4 if many else 0.7
        ax.plot(x, y, "|", ms=size, mew=width, color=color, label=label, rasterized=many)
    ax.set(xlim=(found.start / scale, found.end / scale), ylim=(low, high))
    whole_ticks(ax.yaxis)
    return finish(ax, xlabel, "neuron", crowded=True)


def rates(
    spikes: Spiking,
    name: str | None = None,
    *,
    bin: float | None = None,
    trial: int | None = None,
    n: int | None = None,
    ax: Axes | None = None,
    color: ColorType | None = None,
    label: str | None = None,
) -> Axes:
    """Plot the mean rate of a population, in Hz.

    `spikes` and `name` are as in `raster`. Of a `Probe` with `indices`, only those neurons count.

    Args:
        bin: Its width in ms. By default there are about 100 bins. A rest of less than half a bin
            joins the last one.
        trial: The trial to show. By default, trials are averaged for as long as each one lasted.
        n: The number of neurons. A tuple `(indices, times)` needs it, because silent ones count
            too.
    """
    found = reading.activity(spikes, name, trial, n)
    counted = n is not None or found.interval > 0
    require(counted, "Give n=, the number of neurons: some may be silent.")
    require(bin is None or 0 < bin < math.inf, f"bin must be a time above 0 ms, got {bin}.")
    width = _width(found, _USUAL_BINS) if bin is None else bin
    if found.interval:
        asked, width = width, max(round(width / found.interval), 1) * found.interval
        if not math.isclose(asked, width):
            warn(f"The spikes are resolved to {found.interval:g} ms, so the bins are {width:g} ms.")
    edges, bins = _bins(found, width)
    counts = np.bincount(bins, found.counts, len(edges) - 1)
    hertz = counts / (found.seconds(edges) * len(found.neurons))
    (xlabel, scale), ax = time_unit(found.end), axes(ax)
    ax.step(edges / scale, [*hertz, hertz[-1]], where="post", color=color, label=label, lw=1.2)
    ax.update_datalim([(edges[0] / scale, 0)])
    ax.margins(x=0)
    return finish(ax, xlabel, "rate (Hz)")


def _width(found: Activity, most: int) -> float:
    """Return the width of `most` bins or fewer, as a whole number of the record's intervals."""
    width = (found.end - found.start) / most
    return math.ceil(width / found.interval - 1e-9) * found.interval if found.interval else width


def _bins(found: Activity, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of the bins, and the bin of each spike.

    A rest of less than half a bin joins the last bin. In a very short bin of its own, a single
    spike would show as a huge rate.
    """
    require(found.end > found.start, "This run has no steps to plot.")
    count = math.floor((found.end - found.start) / width + 0.5 + 1e-6)
    edges = np.append(found.start + width * np.arange(max(count, 1)), found.end)
    middles = found.times + found.interval / 2  # Rounding then moves no spike across an edge.
    return edges, np.clip(np.searchsorted(edges, middles, "right") - 1, 0, len(edges) - 2)


def _rate_map(ax: Axes, found: Activity, scale: float) -> None:
    """Shade the rate of each block of neurons in each bin. Unwatched neurons stay blank."""
    edges, columns = _bins(found, _width(found, _MOST_COLUMNS))
    first, span = found.neurons[0], found.neurons[-1] - found.neurons[0] + 1
    height = math.ceil(span / _MOST_ROWS)
    watched = np.bincount((found.neurons - first) // height)
    counts = np.zeros((len(watched), len(edges) - 1))
    np.add.at(counts, ((found.indices - first) // height, columns), found.counts)
    seconds = np.outer(watched, found.seconds(edges))
    hertz = counts / np.where(seconds > 0, seconds, np.nan)
    rows = first - 0.5 + np.minimum(height * np.arange(len(watched) + 1), span)
    earlier = [x for x in ax.collections if x.get_gid() == "rates"]  # All share one scale.
    norm = cast(Normalize, earlier[0].norm) if earlier else Normalize(0, 1e-3)
    norm.vmax, times = max(norm.vmax or 0, np.nanmax(hertz)), edges / scale
    picture = ax.pcolormesh(times, rows, hertz, cmap="Greys", norm=norm, rasterized=True)
    picture.set_gid("rates")
    if not earlier:
        colour_bar(ax, picture, "rate (Hz)")
