"""Which part of a sweep's space meets some criteria.

The figure is a triangle of panels. Those on the diagonal show the share of runs that meet the
criteria along one parameter. Each of the others has a dot for each run, over two parameters.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from plasticity_jax.io.runs import Runs
from plasticity_jax.plot.style import BLUE, INK, ORANGE, PURPLE, house_style
from plasticity_jax.support.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

Range = tuple[float | None, float | None]

_MOST_PARAMETERS = 4
_MOST_BARS = 12
_PALE = "#d0d0d0"
_FAILURES = dict(exploded=ORANGE, silent=INK, diverged=PURPLE)


class _Parameter(NamedTuple):
    """Where each run lies along a parameter. Words and flags are placed at 0, 1, 2, ..."""

    label: str
    places: np.ndarray
    words: list[str]
    log: bool

    @staticmethod
    def of(runs: Runs, name: str) -> "_Parameter":
        values, label = _one_each(runs, name), _literal(runs.label(name))
        distinct, places = np.unique(values, return_inverse=True)
        if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
            return _Parameter(label, places, [_literal(str(x)) for x in distinct], False)
        low, middle, high = np.quantile(distinct, [0, 0.5, 1])
        # The scale is logarithmic if the middle value lies nearer the middle on that scale.
        log = 0 < 5 * low < high and middle < (np.sqrt(low * high) + (low + high) / 2) / 2
        return _Parameter(label, values.astype(float), [], bool(log))

    def mark(self, ax: Axes, side: str, named: bool) -> None:
        """Set up the side `x` or `y` of a panel."""
        ax.set(**{f"{side}scale": "log" if self.log else "linear"})
        axis = getattr(ax, f"{side}axis")
        if self.log:
            narrow = self.places.max() < 100 * self.places.min()
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,), numticks=4))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
        if self.words:
            axis.set_ticks(range(len(self.words)), self.words)
            ax.set(**{f"{side}lim": (-0.5, len(self.words) - 0.5)})
        if named:
            axis.set_label_text(self.label)
        else:
            axis.set_tick_params(which="both", label1On=False)


def region(
    result: "xr.Dataset",
    criteria: Mapping[str, Range] | None = None,
    /,
    *,
    parameters: str | Sequence[str] | None = None,
    **named: Range,
) -> Figure:
    """Show which runs of a sweep meet all criteria, over each parameter and each pair of them.

    Of more than four parameters, it shows the four along which those runs lie most unevenly. That
    ranking looks at one parameter at a time, and can miss two that matter only together.

    Args:
        criteria: Those whose names cannot be keywords.
        parameters: Those to show. By default all, or the four that most set these runs apart.
        **named: The lowest and highest value of an output. None leaves an end open. A run with NaN
            there, or one that exploded, fell silent or diverged, meets no criterion.
    """
    runs, wanted = Runs(result), {**(criteria or {}), **named}
    if not wanted:
        raise InputError("Give a criterion, as in rate=(1, 50).")
    failed = {k: runs[k].astype(bool) for k in _FAILURES if k in result.data_vars}
    meets = np.all([_within(runs, *item) for item in wanted.items()], axis=0)
    meets &= ~np.any(list(failed.values()), axis=0)
    names = [parameters] if isinstance(parameters, str) else parameters or runs.parameters
    shown = [_Parameter.of(runs, name) for name in names]
    if not shown:
        raise InputError("This sweep varied no parameter, so it has no space to show.")
    title = f"{meets.sum():,} of {len(meets):,} runs meet the criteria"
    if not parameters and len(shown) > _MOST_PARAMETERS:
        title += f" ({_MOST_PARAMETERS} of {len(shown)} parameters are shown)"
        ranked = np.argsort([-_separation(x.places, meets) for x in shown], kind="stable")
        shown = [shown[k] for k in sorted(ranked[:_MOST_PARAMETERS])]
    kinds = {"meets": (BLUE, meets)} | {k: (_FAILURES[k], x) for k, x in failed.items() if x.any()}

    with house_style():
        n, side = len(shown), max(2.0 * len(shown), 4.5)
        figure, panels = plt.subplots(n, n, figsize=(side, side), squeeze=False, sharex="col")
        for row, column in itertools.product(range(n), repeat=2):
            ax = panels[row, column]
            if column > row:
                ax.remove()
                continue
            if column == row:
                _shares(ax, shown[row], meets)
            else:
                _pairs(ax, shown[column].places, shown[row].places, kinds)
                shown[row].mark(ax, "y", named=column == 0)
            shown[column].mark(ax, "x", named=row == n - 1)
        top = max(ax.lines[0].get_ydata().max() for ax in panels.diagonal()) or 1
        for ax in panels.diagonal():
            ax.set_ylim(0, min(1.1 * top, 1))
        if n > 1:
            colours = {"meets": BLUE, "does not": _PALE} | {k: x[0] for k, x in kinds.items()}
            keys = [Line2D([], [], color=x, marker="o", ls="", label=k) for k, x in colours.items()]
            figure.legend(handles=keys, loc="upper right", bbox_to_anchor=(0.98, 0.86))
        texts = [_described(runs.label(name), *ends) for name, ends in wanted.items()]
        lines = [",  ".join(texts[k : k + n]) for k in range(0, len(texts), n)]
        figure.suptitle("\n".join([title, *lines]), x=0.02, ha="left", fontsize=10)
    return figure


def _one_each(runs: Runs, name: str) -> np.ndarray:
    if (values := runs[name]).ndim > 1:
        raise InputError(f"{name} is an array in each run. Reduce it to one number first.")
    return values


def _within(runs: Runs, name: str, ends: Range) -> np.ndarray:
    values, number = _one_each(runs, name), int | float | np.number | None
    pair = isinstance(ends, tuple | list) and len(ends) == 2
    if not pair or not all(isinstance(x, number) for x in ends) or values.dtype.kind not in "biuf":
        raise InputError(f"A criterion is (lowest, highest) of a number. {name} has {ends!r}.")
    low, high = -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]
    if not low <= high:
        raise InputError(f"The criterion for {name} needs its lower end first, got {ends!r}.")
    return (low <= values) & (values <= high)


def _described(label: str, low: float | None, high: float | None) -> str:
    before, after = "" if low is None else f"{low:g} ≤ ", "" if high is None else f" ≤ {high:g}"
    return before + _literal(label) + after


def _literal(text: str) -> str:
    return text.replace("$", r"\$")  # Or matplotlib would read it as a formula.


def _separation(places: np.ndarray, meets: np.ndarray) -> float:
    """Measure how unevenly the runs that meet the criteria lie along a parameter.

    It is Kuiper's statistic: the largest excess or lack of such runs in any stretch of its values.
    """
    groups = np.unique(places, return_inverse=True)[1]
    return float(np.ptp(np.cumsum(np.bincount(groups, meets - meets.mean()))))


def _shares(ax: Axes, parameter: _Parameter, meets: np.ndarray) -> None:
    """Draw the share of runs that meet the criteria, at each value or in bins of equally many."""
    distinct, groups = np.unique(parameter.places, return_inverse=True)
    if len(distinct) > _MOST_BARS and not parameter.words:
        bins = int(np.clip(np.sqrt(len(meets)) / 1.5, 2, _MOST_BARS))
        groups = groups * bins // len(distinct)
    counts = np.bincount(groups)
    centres, shares = (np.bincount(groups, x) / counts for x in (parameter.places, meets))
    ax.plot(centres, shares, "o" if parameter.words else "o-", color=BLUE, ms=3, clip_on=False)
    ax.set_ylabel("share that meets")


def _pairs(
    ax: Axes, x: np.ndarray, y: np.ndarray, kinds: Mapping[str, tuple[str, np.ndarray]]
) -> None:
    """Draw a dot for each place. Where several runs share one, as on a grid, their colours mix."""
    places, groups = np.unique(np.column_stack([x, y]), axis=0, return_inverse=True)
    colours = np.tile(to_rgb(_PALE), (len(x), 1))
    for colour, chosen in kinds.values():
        colours[chosen] = to_rgb(colour)
    groups, counts = groups.ravel(), np.bincount(groups.ravel())
    mixed = np.column_stack([np.bincount(groups, part) / counts for part in colours.T])
    order = np.argsort(np.bincount(groups, kinds["meets"][1]) / counts, kind="stable")
    size = np.clip(4000 / len(places), 2, 40)
    x, y = places[order].T
    ax.scatter(x, y, size, mixed[order].clip(0, 1), linewidths=0, rasterized=True)
