"""Pictures of a projection's weights. Each draws on `ax`, or on new axes, and returns them."""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.image import AxesImage
from numpy.typing import ArrayLike

from plasticity_jax.engines.result import Run
from plasticity_jax.plot import reading
from plasticity_jax.plot.axes import axes, colour_bar, finish, time_unit, whole_ticks
from plasticity_jax.plot.reading import Weights
from plasticity_jax.plot.style import ORANGE
from plasticity_jax.support.tracing import require

_MOST_PIXELS, _MOST_FIELDS, _MOST_LINES = 200, 25, 6


def weight_matrix(weights: Weights, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw each weight at its source and target. Where there is no synapse, nothing is drawn.

    Beyond 200 neurons on a side, a pixel is the mean over the synapses of a block of neurons.

    No full matrix is built from a `Sparse`. Several synapses of one pair are averaged. Under
    `Rewire`, a run's present synapses are shown.

    Args:
        weights: A `Run` for its final weights, a `Network` for its first, or a matrix
            `[post, pre]` of NumPy or SciPy.
        name: The projection. Not needed if there is only one.
    """
    found, unit = reading.matrix(weights, name)
    (n_post, n_pre), values = cast(tuple[int, int], found.shape), _finite(found.data)
    height, width = (math.ceil(n / _MOST_PIXELS) for n in (n_post, n_pre))
    shape = math.ceil(n_post / height), math.ceil(n_pre / width)
    pixels = found.row // height * shape[1] + found.col // width
    total, count = (np.bincount(pixels, x, math.prod(shape)) for x in (values, None))
    means = (total / np.where(count > 0, count, np.nan)).reshape(shape)
    ax, extent = axes(ax), (-0.5, shape[1] * width - 0.5, -0.5, shape[0] * height - 0.5)
    picture = _coloured(ax.imshow(means, origin="lower", aspect="auto", extent=extent), means)
    ax.set(xlim=(-0.5, n_pre - 0.5), ylim=(-0.5, n_post - 0.5))
    whole_ticks(ax.xaxis, ax.yaxis)
    colour_bar(ax, picture, _named("mean weight" if count.max() > 1 else "weight", unit))
    return finish(ax, "source neuron", "target neuron")


def weight_distribution(
    weights: Run | ArrayLike,
    name: str | None = None,
    *,
    bins: int = 40,
    times: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the histogram of the weights at each time, and their mean. Trials follow each other.

    Pairs with no synapse are left out, but an empty slot of `Rewire` counts as a weight of 0. To
    keep the record of a large projection small, give its `Probe` some `indices`.

    Args:
        weights: A `Run` that recorded a projection's `w`, or an array with a row for each of
            `times`, in ms.
        name: The projection, or the label of the record. Not needed if there is only one.
        bins: How many there are from the lowest weight to the highest. All times share them.
    """
    w, at, unit = reading.history(weights, name, times)
    require(_finite(w).size > 0, "There are no weights to plot.")
    edges = np.histogram_bin_edges([float(w.min()), float(w.max())], bins)
    shares = np.transpose([np.histogram(row, edges)[0] for row in w]) * 100 / w.shape[1]
    (xlabel, scale), ax = time_unit(at[-1]), axes(ax)
    x = np.append(2 * at[0] - at[1] if len(at) > 1 else at[0] - 1, at) / scale
    # A square-root scale keeps a wide histogram visible beside a start with all weights equal.
    norm = PowerNorm(0.5, vmin=0)
    picture = ax.pcolormesh(x, edges, shares, cmap="Blues", norm=norm, rasterized=True)
    ax.plot(x[1:], w.mean(1, float), color=ORANGE, label="mean")
    colour_bar(ax, picture, "synapses (%)")
    return finish(ax, xlabel, _named("weight", unit), crowded=True)


def receptive_fields(
    weights: Weights,
    name: str | None = None,
    *,
    shape: Sequence[int] | None = None,
    neurons: Sequence[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the incoming weights of some targets, as tiles on one scale or as lines.

    `weights` and `name` are as in `weight_matrix`. Several synapses of one pair are summed.

    Args:
        shape: How the sources are laid out: `(rows, columns)` for tiles, or `(n,)` for lines. The
            default is a square if their number is one, and otherwise lines.
        neurons: The targets. The default is the first 25 (as lines, 6) that have synapses.
    """
    found, unit = reading.matrix(weights, name)
    n_post, n_pre = cast(tuple[int, int], found.shape)
    side = math.isqrt(n_pre)
    shape = ((side, side) if side**2 == n_pre else (n_pre,)) if shape is None else tuple(shape)
    fits = len(shape) in (1, 2) and min(shape) > 0 and math.prod(shape) == n_pre
    require(fits, f"shape must be (rows, columns) or (n,), for {n_pre} sources: {shape}.")
    most = _MOST_FIELDS if len(shape) == 2 else _MOST_LINES
    chosen = np.unique(found.row)[:most] if neurons is None else np.ravel(neurons)
    require(len(chosen) > 0, "There are no targets to plot.")
    valid = chosen.dtype.kind in "iu" and chosen.min() >= 0 and chosen.max() < n_post
    require(valid, f"neurons must be whole numbers from 0 to {n_post - 1}.")
    fields = np.full((len(chosen), n_pre), np.nan)
    for field, neuron in zip(fields, chosen, strict=True):
        own = found.row == neuron
        field[found.col[own]] = 0
        np.add.at(field, found.col[own], _finite(found.data[own]))
    ax = axes(ax)
    if len(shape) == 2:
        colour_bar(ax, _tiles(ax, fields.reshape(-1, *shape), chosen), _named("weight", unit))
        return finish(ax, "source column", "source row")
    for field, neuron in zip(fields, chosen, strict=True):
        (sources,) = np.nonzero(~np.isnan(field))
        ax.plot(sources, field[sources], ".-", lw=0.8, markersize=3, label=f"neuron {neuron}")
    whole_ticks(ax.xaxis)
    return finish(ax, "source neuron", _named("weight", unit), crowded=True)


def _tiles(ax: Axes, fields: np.ndarray, neurons: np.ndarray) -> AxesImage:
    """Lay the fields out on one sheet, so that they are one image with one scale."""
    count, height, width = fields.shape
    across = math.ceil(math.sqrt(count))
    down, gap = math.ceil(count / across), math.ceil(0.08 * max(height, width))
    above = math.ceil(0.07 * down * height)  # Room for the neuron's number.
    sheet = np.full((down * (height + above), across * (width + gap) - gap), np.nan)
    for k, (field, neuron) in enumerate(zip(fields, neurons, strict=True)):
        top, left = k // across * (height + above) + above, k % across * (width + gap)
        sheet[top : top + height, left : left + width] = field
        ax.text(left - 0.5, top - 0.5, str(neuron), fontsize=7, va="bottom")
    picture = _coloured(ax.imshow(sheet), sheet)
    ax.set_xticks([0, width - 1])
    ax.set_yticks(len(sheet) - np.array([height, 1]), ["0", str(height - 1)])
    ax.spines[:].set_visible(False)
    return picture


def _finite(weights: np.ndarray) -> np.ndarray:
    require(np.isfinite(weights), "Some weights are NaN or infinite.")
    return weights


def _named(quantity: str, unit: str) -> str:
    return f"{quantity} ({unit})" if unit else quantity


def _coloured(picture: AxesImage, values: np.ndarray) -> AxesImage:
    """Use a scale that is centred on 0 if there are both signs. White stays free for no synapse."""
    low, high = np.nanmin(values, initial=0), np.nanmax(values, initial=0)
    picture.set(cmap="viridis", interpolation="nearest")
    if low < 0 < high:
        picture.set(cmap="coolwarm", clim=(min(low, -high), max(-low, high)))
    return picture
