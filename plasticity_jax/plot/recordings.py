"""The pictures of a slice experiment: evoked responses, and the time course of plasticity."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from plasticity_jax.io import schema
from plasticity_jax.io.ratios import CellOutcomes
from plasticity_jax.io.responses import Responses
from plasticity_jax.plot.axes import axes, finish
from plasticity_jax.plot.style import BLUE, COLORS, GREY, INK, ORANGE
from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.tracing import require

_MARKERS = "os^Dv"


def responses(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Plot the sweeps behind a table of `pj.responses`, their mean, and where it was measured."""
    if not isinstance(table, Responses):
        raise InputError("plot.responses needs the table as pj.responses returned it.")
    sweeps, evoked, marks = table.measured
    ax, end = axes(ax), evoked[-1].stimulus + evoked[-1].times[-1]
    shown = slice(*sweeps.times.searchsorted([evoked[0].stimulus - 5, end]))
    times, values = sweeps.times[shown], sweeps.values[:, shown]
    ax.plot(times, values.T, color=GREY, linewidth=0.4, alpha=0.5)
    ax.plot(times, values.mean(axis=0), color=INK, linewidth=1, label="mean")
    for one, mark in zip(evoked, marks, strict=True):
        times, first = one.stimulus + one.times, one is evoked[0]
        level = np.broadcast_to(one.baseline.mean(axis=0), times.shape)
        ax.plot(times, level, color=BLUE, linewidth=1, label="baseline" * first)
        read = times[mark], one.values.mean(axis=0)[mark]
        ax.plot(*read, "o", color=ORANGE, label="measured" * first)
    low, high = min(x.values.min() for x in evoked), max(x.values.max() for x in evoked)
    if high > low:  # The artefacts are cut off.
        ax.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    return finish(ax, "time (ms)", "current (pA)" if sweeps.unit == "pA" else "voltage (mV)")


def _groups(table: pd.DataFrame, by: str | Sequence[str] | None) -> pd.Series:
    """Name each cell's group. By default, by the conditions and protocols that cells share."""
    if by is None:
        by = [
            x
            for x in table.columns
            if schema.role(x, schema.OTHERS) == "treatment"
            or schema.role(x, schema.CONDITIONS) not in (None, "cell", "animal", "ratio")
            if len(table[x].unique()) > 1
        ]
        while by and len(table[by].drop_duplicates()) > 2 * len(COLORS):
            by.remove(max(by, key=lambda x: table[x].nunique()))
    names, labels = [by] if isinstance(by, str) else by, pd.Series("", table.index)
    for name in names:
        if name not in table:
            raise unknown("column", name, table.columns)
        values = table[name].astype(object).where(table[name].notna(), f"no {name}")
        labels += [f"{name} {x:g}, " if isinstance(x, float) else f"{x}, " for x in values]
    return labels.str.replace("$", r"\$")


def time_course(
    result: CellOutcomes,
    by: str | Sequence[str] | None = None,
    *,
    bin: float = 1.0,
    ax: Axes | None = None,
) -> Axes:
    """Plot the responses of `pj.outcomes` in percent of baseline, as mean ± s.e.m. over cells.

    The windows are shaded. Without times, each cell is a line from before to after.

    Args:
        by: The columns that sort cells into groups. By default, the treatments and protocols in
            which they differ.
        bin: Each cell is first averaged in bins of so many minutes.
    """
    require(isinstance(result, CellOutcomes), "time_course needs the result of pj.outcomes.")
    require(bin > 0, f"bin must be greater than 0 minutes, got {bin}.")
    ax, rows, timed = axes(ax), result.courses, result.baseline is not None
    labels = _groups(result.table, by)
    for k, (label, own) in enumerate(rows.groupby(labels.loc[rows["row"]].to_numpy(), sort=False)):
        colour, marker = COLORS[k % len(COLORS)], _MARKERS[k // len(COLORS) % len(_MARKERS)]
        binned = own.assign(bin=np.floor(own["time_min"] / bin + 1e-9))
        cells = pd.DataFrame(binned.groupby(["bin", "row"]).mean())
        percent = (100 * cells["ratio"]).groupby("bin")
        times = np.asarray(cells["time_min"].groupby("bin").mean())
        if not timed:
            lines = 100 * cells["ratio"].unstack()
            ax.plot(times, lines, color=colour, linewidth=0.6, alpha=0.4)
        name = f"{label}n = {own['row'].nunique()}".lstrip("_")
        bars = times, np.asarray(percent.mean()), np.asarray(percent.sem())
        ax.errorbar(*bars, label=name, fmt=marker, color=colour, ms=3.5, elinewidth=0.8, capsize=0)
    ax.axhline(100, color=GREY, linewidth=0.6, zorder=0)
    for window in filter(None, (result.baseline, result.after)):
        ax.axvspan(*window, color=GREY, alpha=0.12, linewidth=0, zorder=0)
    if timed:
        ax.axvline(0, color=INK, linewidth=0.8, linestyle=":")
    else:
        ax.set(xticks=[-1, 1], xticklabels=["before", "after"], xlim=(-1.6, 1.6))
    finish(ax, "time from induction (min)" * timed, "response (% of baseline)")
    if labels.nunique() > 3:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    else:
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False, borderaxespad=0)
    return ax
