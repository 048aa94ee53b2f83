"""The `sweep` command."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import plasticity_jax as pj
from plasticity_jax.cli import experiments
from plasticity_jax.cli.inputs import require_apart
from plasticity_jax.cli.options import Words, argument, option
from plasticity_jax.cli.values import Value, grid, ranges
from plasticity_jax.support.errors import InputError, unknown, warn

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_MOST_TABLE_ROWS = 200


def command(
    experiment: experiments.Experiment,
    values: Annotated[
        Words, argument("name=VALUES", "One value, a comma-separated list, or start:stop:count.")
    ] = None,
    points: Annotated[
        Path | None, option("FILE", "Run the rows of this table, in their order.")
    ] = None,
    draw: Annotated[
        int | None, option("N", "Run N quasi-random points from each name=LOW:HIGH[:log].")
    ] = None,
    seeds: Annotated[int, option("N", "Run the seeds 0 to N - 1.")] = 1,
    out: Annotated[
        Path | None, option("FILE", "A .csv file (a row for each run) or a .nc file (all).")
    ] = None,
    store: experiments.Store = None,
    scheduler: experiments.Scheduler = None,
    precision: experiments.Precision = None,
    workers: experiments.Workers = None,
) -> None:
    """Run an experiment over a grid, a table or drawn points."""

    def save(error: BaseException) -> None:
        if (result := getattr(error, "result", None)) is not None:
            count, size = int(result["finished"].sum()), result["finished"].size
            print(f"{count:,} of {size:,} runs had finished.", file=sys.stderr)
            deliver_partial(result, out)

    with experiments.saving(experiments.resuming(store), save):
        from plasticity_jax.sweeps.files import check_destination
        from plasticity_jax.sweeps.target import takes_seed

        target = experiments.load(experiment)
        table, axes = _space(target, values or [], points, draw)
        seeded = "seed" in axes or (table is not None and "seed" in table)
        if out is not None:
            require_apart(store, out)
            check_destination(out)
        result = pj.sweep(
            target,
            table,
            axes,
            seeds=None if seeds == 1 and (seeded or not takes_seed(target)) else seeds,
            store=store,
            client=scheduler,
            precision=precision,
            workers=workers,
            progress=True,
        )
    _deliver(result, out)


def _space(
    target: Callable[..., object], words: list[str], points: Path | None, draw: int | None
) -> tuple["pd.DataFrame | None", dict[str, list[Value]]]:
    """Return the table of points, if there is one, and the axes.

    With `--draw`, a word with two ends is a range to draw from, and one with a count is an axis.
    """
    from plasticity_jax.sweeps.points import read_frame
    from plasticity_jax.sweeps.target import Settable

    if points is not None and draw is not None:
        raise InputError("Give --points or --draw, not both.")
    if draw is None:
        table = None if points is None else read_frame(points, Settable(target, None))
        return table, grid(words, target)
    drawn = [word for word in words if word.removesuffix(":log").count(":") == 1]
    if not drawn:
        raise InputError("--draw needs a range to draw from, written as name=LOW:HIGH.")
    spans, settable = ranges(drawn, "name=LOW:HIGH[:log]"), Settable(target, None)
    for name in spans:
        if settable.find(name) is None:
            raise unknown("parameter", name, settable.names)
    return pj.draw_points(draw, spans), grid([x for x in words if x not in drawn], target)


def deliver_partial(result: "xr.Dataset", out: Path | None) -> None:
    """Save unfinished work as `NAME.partial.csv`, so that it replaces no finished file."""
    try:
        _deliver(result, out and out.with_suffix(f".partial{out.suffix}"))
    except InputError as error:
        warn(str(error))


def _deliver(result: "xr.Dataset", out: Path | None) -> None:
    """Write a result, or else print it."""
    if out is None:
        _show(result)
        return
    try:
        pj.save_sweep(out, result)
    except InputError as error:
        _show(result)
        raise InputError(f"{error} The table of results was printed instead.") from None
    print(f"Wrote {out}", file=sys.stderr)


def _show(result: "xr.Dataset") -> None:
    """Print a table for a person, and CSV for a pipe."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    from plasticity_jax.sweeps.files import columns, table, write_csv

    names = columns(result)
    if arrays := [str(name) for name in result if name not in names]:
        warn(f"A table leaves out the arrays {', '.join(arrays)}. A .nc file holds them.")
    if not sys.stdout.isatty() or result["diverged"].size > _MOST_TABLE_ROWS:
        write_csv(sys.stdout, result)
        return
    _, *rows = table(result)
    shown = Table(box=box.SIMPLE_HEAD)
    for name in names:
        unit = result[name].attrs.get("units")
        shown.add_column(
            Text(f"{name} ({unit})" if unit else str(name)), justify="right", overflow="fold"
        )
    floats = [result[name].dtype.kind == "f" for name in names]
    for row in rows:
        cells = zip(row, floats, strict=True)
        shown.add_row(*(Text(f"{float(cell):.6g}" if real else cell) for cell, real in cells))
    Console().print(shown)
