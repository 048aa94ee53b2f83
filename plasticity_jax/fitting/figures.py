"""Pictures of fits: the data with their error bars against each model.

Conditions that form `curves` are drawn in panels at the top. The rest get a row each below them or,
if they are many, a plot of model against data.
"""

import itertools
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from plasticity_jax.fitting.curves import Curves, curves
from plasticity_jax.fitting.estimate import Estimate
from plasticity_jax.fitting.scores import constant
from plasticity_jax.io.measurements import Measurements
from plasticity_jax.plot.style import COLORS, GREY, INK, house_style, zero_lines

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    Handles = dict[str, Artist | tuple[Artist, ...]]

_ROWS = 24  # The most conditions that get a row each.
_STYLES = (("-", "o", INK), ("--", "o", "white"), (":", "^", GREY))
_MARKERS = "sD^v<>"


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _panels(data: Measurements) -> tuple[Curves | None, list[list[str]]]:
    """Return the curves, and their names by panel. Up to two curves of means share one."""
    found = curves(data)
    names = [] if found is None else list(found.rows)
    shared = 0 < len(names) <= (1 if data.sem is None else 2)
    return found, [names] if shared else [[x] for x in names]


def _heights(data: Measurements) -> tuple[float, float]:
    """Return the heights in inches of the curves, and of the conditions that lie on none."""
    found, panels = _panels(data)
    rest = len(data) if found is None else len(found.rest)
    rows = math.ceil(len(panels) / _n_columns(len(panels)))
    upper = 3.8 if len(panels) == 1 else 2.3 * rows
    lower = 3.8 if rest > _ROWS else 0.9 + 0.3 * rest
    return upper, lower if rest else 0.0


def _n_columns(panels: int) -> int:
    return 2 if panels in (2, 4) else 3


def size(data: Measurements) -> tuple[float, float]:
    """Return the size of the figure in inches."""
    return 6.4 if len(_panels(data)[1]) < 2 else 7.4, sum(_heights(data)) + 0.4


def draw(fits: Sequence[Estimate], figure: "Figure") -> "Axes":
    """Fill a figure: panels of curves, then the other conditions. Return the first axes."""
    data, handles, axes = fits[0].data, {}, []
    (found, panels), heights = _panels(data), [x for x in _heights(data) if x]
    parts = figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0]
    if found is not None:
        columns = min(_n_columns(len(panels)), len(panels))
        grid = parts[0].add_gridspec(math.ceil(len(panels) / columns), columns)
        for number, names in enumerate(panels):
            axes.append(parts[0].add_subplot(grid[number], sharey=axes[0] if axes else None))
            handles |= _as_curves(fits, axes[-1], found, names)
            if len(panels) > 1:
                title = textwrap.fill(_printable(names[0]), 84 // columns, max_lines=3)
                axes[-1].set_title(title, parse_math=False, fontsize=9)
                axes[-1].set(ylabel="" if number % columns else _change_label(data))
    if len(rest := np.arange(len(data)) if found is None else found.rest):
        axes.append(parts[-1].add_subplot())
        own = _as_points(fits, axes[-1], rest)
        handles = handles or own
    _legend(figure, handles, loc="outside upper center", ncols=4 if len(handles) == 4 else 3)
    return axes[0]


def plot(fits: Sequence[Estimate], ax: "Axes | None" = None) -> "Axes":
    """Draw a new figure. Given `ax`, draw up to three curves there, or else the conditions."""
    data = fits[0].data
    if ax is None:
        import matplotlib.pyplot as plt

        # A notebook's first figure sets up its display, which the style's context would undo.
        figure = plt.figure(figsize=size(data), layout="constrained")
        with house_style():
            return draw(fits, figure)
    with house_style():
        found = curves(data)
        if found is not None and len(found.rows) <= len(_STYLES) and not len(found.rest):
            handles = _as_curves(fits, ax, found, list(found.rows))
        else:
            handles = _as_points(fits, ax, np.arange(len(data)))
        _legend(ax, handles, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0.2)
    return ax


def _legend(owner: "Axes | Figure", handles: "Handles", **place: Any) -> None:
    names = sorted(handles, key=lambda name: not name.startswith("data"))
    marks = cast("list[Artist]", [handles[x] for x in names])
    legend = owner.legend(marks, list(map(_printable, names)), **place)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _change_label(data: Measurements) -> str:
    return "Change from first response" if data.trains else "Weight change (fraction)"


def _constant(fit: Estimate, line: "Callable[..., Artist]") -> "Handles":
    level = constant(fit.data)[0]
    return {"best constant": line(level, color=GREY, ls=(0, (1, 2)), lw=1.2, zorder=0)}


def _styled(fits: Sequence[Estimate]) -> Iterator[tuple[Estimate, str, str]]:
    """Give each fit its colour and its marker."""
    return zip(fits, itertools.cycle(COLORS), itertools.cycle(_MARKERS))


def _as_curves(fits: Sequence[Estimate], ax: "Axes", found: Curves, names: list[str]) -> "Handles":
    data, x, handles = fits[0].data, found.x, {}
    for number, name in enumerate(names):
        rows, (line, marker, face) = found.rows[name], _STYLES[number]
        span = np.nanmax(x) - np.nanmin(x)
        at = x[rows] + (number - (len(names) - 1) / 2) * span / 80  # Keeps error bars apart.
        sem, dense = None if data.sem is None else data.sem[rows], len(rows) > 15
        label = f"data, {name}" if len(names) > 1 else "data"
        # Crowded points would hide the models, so they go under them, with faint bars.
        look: dict[str, Any] = dict(fmt=marker, color=INK, mfc=face, lw=1, zorder=3)
        look |= dict(zorder=1.5, ms=2, ecolor=GREY, lw=0.6, capsize=0) if dense else {}
        handles[label] = ax.errorbar(at, data.dw[rows], sem, **look)
        # A window jumps at lag 0, so no line is drawn across it.
        jump = np.flatnonzero((x[rows][:-1] < 0) & (x[rows][1:] >= 0) & ("Lag" in found.label)) + 1
        at = np.insert(at, jump, np.nan)
        for fit, color, mark in _styled(fits):
            y, mark = np.insert(fit.predicted[rows], jump, np.nan), "" if dense else mark
            drawn = ax.plot(at, y, line, color=color, marker=mark, mfc="none", ms=6)[0]
            handles.setdefault(fit.name, drawn)
            if fit.band is not None and len(fits) == 1:
                band = np.insert(fit.band[:, rows], jump, np.nan, axis=1)
                ax.fill_between(at, *band, color=color, alpha=0.12, lw=0)
    zero_lines(ax, x="Lag" in found.label)
    ax.set(xlabel=found.label, ylabel=_change_label(data))
    if (x[found.rows[names[0]]] % 1 == 0).all():
        ax.locator_params(axis="x", integer=True)
    return handles | _constant(fits[0], ax.axhline)


def _as_points(fits: Sequence[Estimate], ax: "Axes", rows: np.ndarray) -> "Handles":
    """Give each condition a row or, if there are too many to read, plot model against data."""
    if len(rows) <= _ROWS:
        return _as_rows(fits, ax, rows) | _constant(fits[0], ax.axvline)
    data, handles = fits[0].data, {}
    x, sem = data.dw[rows], None if data.sem is None else data.sem[rows]
    for fit, color, marker in _styled(fits):
        y = fit.predicted[rows]
        handles[fit.name] = ax.errorbar(x, y, xerr=sem, color=color, fmt=marker, ms=3, lw=0.6)
    ax.set(xlabel="Measured change", ylabel="Predicted change")
    handles["equality"] = ax.axline((0, 0), slope=1, color=INK, lw=0.8)
    return handles | _constant(fits[0], ax.axhline)


def _as_rows(fits: Sequence[Estimate], ax: "Axes", rows: np.ndarray) -> "Handles":
    data = fits[0].data
    y, step = np.arange(len(rows)), 0.7 / (len(fits) + 1)
    top, sem = y - step * len(fits) / 2, None if data.sem is None else data.sem[rows]
    handles: Handles = {"data": ax.errorbar(data.dw[rows], top, xerr=sem, fmt="o", color=INK, lw=1)}
    for k, (fit, color, marker) in enumerate(_styled(fits), start=1):
        own = top + step * k
        handles[fit.name] = ax.plot(fit.predicted[rows], own, marker, color=color, ms=3.5)[0]
        if fit.band is not None and len(fits) == 1:
            ax.hlines(own, *fit.band[:, rows], color=color, alpha=0.35, lw=2.5)
    for row in y[::2]:
        ax.axhspan(row - 0.5, row + 0.5, color=GREY, alpha=0.08, lw=0, zorder=0)
    ax.set_yticks(y, _tick_labels([data.labels[row] for row in map(int, rows)]), parse_math=False)
    ax.tick_params(axis="y", length=0, labelsize=8)
    zero_lines(ax, y=False)
    ax.set(xlabel=_change_label(data), ylim=(len(rows) - 0.5, -0.5))
    return handles


def _tick_labels(labels: list[str]) -> list[str]:
    """Shorten labels, but never so that two become the same."""
    if len({label.partition("; ×")[2] for label in labels}) == 1:  # All are repeated alike.
        labels = [label.partition("; ×")[0] for label in labels]
    short = [x if len(x) <= 90 else f"{x[:40]}…{x[-48:]}" for x in map(_printable, labels)]
    if len(set(short)) < len(short):
        short = [f"{number}. {x}" for number, x in enumerate(short, start=1)]
    return [textwrap.fill(label, 52) for label in short]
