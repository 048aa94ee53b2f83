"""The `outcomes` command."""

import io
import sys
from pathlib import Path
from typing import Annotated

import plasticity_jax as pj
from plasticity_jax.cli import tables
from plasticity_jax.cli.options import Words, argument, option, repeated
from plasticity_jax.cli.values import pairs
from plasticity_jax.support import atomic
from plasticity_jax.support.errors import InputError, unknown

_PICTURES = (".png", ".pdf", ".svg")


def _window(text: str | None, flag: str) -> tuple[float, float] | None:
    if not text:
        return None
    try:
        start, end = map(float, text.replace("−", "-").split(":"))
    except ValueError:
        raise InputError(f"{flag} takes START:END, got {text!r}.") from None
    return start, end


def command(
    table: Annotated[list[str], argument("TABLE", "Time courses, or responses before and after.")],
    baseline: Annotated[str | None, option("START:END", "In minutes; 0 is the induction.")] = None,
    after: Annotated[str | None, option("START:END", "The window of the outcome.")] = None,
    out: Annotated[Path | None, option("FILE", "Write the table here, as CSV.")] = None,
    figure: Annotated[Path | None, option("FILE", "Draw the time course: png, pdf, svg.")] = None,
    excluded: Annotated[Path | None, option("FILE", "List the excluded cells, as CSV.")] = None,
    max_drift: Annotated[
        float | None, option("FRACTION", "Exclude a baseline that drifts more.")
    ] = None,
    max_change: Annotated[
        Words, repeated("COLUMN=FRACTION", "Exclude a cell if this changes more.")
    ] = None,
    min_responses: Annotated[int, option("N", "Exclude a cell with fewer in a window.")] = 1,
    exclude: Annotated[Words, repeated("CELL=REASON", "Exclude this cell.")] = None,
    by: Annotated[Words, repeated("COLUMN", "Divide each cell by this column.")] = None,
    column: tables.Columns = None,
    constant: tables.Constants = None,
    where: tables.Where = None,
    sheet: tables.Sheet = None,
    decimal: tables.Decimal = None,
) -> None:
    """Turn responses into one ratio for each cell, ready to fit."""
    from plasticity_jax.io.ratios import as_csv

    if figure and figure.suffix.lower() not in _PICTURES:
        raise unknown("kind of figure", figure.suffix, _PICTURES)
    paths = [x.expanduser().resolve() for x in (out, figure, excluded) if x]
    if len(set(paths)) < len(paths):
        raise InputError("--out, --figure and --excluded each need a file of their own.")
    changes = pairs(max_change, "--max-change")
    try:
        limits = {name: float(x) for name, x in changes}
    except ValueError:
        given = " ".join(max_change or ())
        raise InputError(f"--max-change takes COLUMN=FRACTION, got {given!r}.") from None
    result = pj.outcomes(
        table if len(table) > 1 else table[0],
        _window(baseline, "--baseline"),
        _window(after, "--after"),
        max_drift=max_drift,
        max_change=limits,
        min_responses=min_responses,
        exclude=dict(pairs(exclude, "--exclude")),
        by=by or (),
        decimal=decimal,
        **tables.mapping(table, column, constant, where, sheet),
    )
    contents: dict[Path | None, str | bytes] = {excluded: as_csv(result.excluded)}
    contents[out] = as_csv(result.table)
    if not out:
        print(contents[out], end="")
    if figure:
        from matplotlib.figure import Figure

        with pj.plot.house_style():
            page, picture = Figure(figsize=(7.0, 3.4)), io.BytesIO()
            pj.plot.time_course(result, ax=page.subplots())
            page.savefig(picture, format=figure.suffix[1:].lower(), dpi=200)
        contents[figure] = picture.getvalue()
    for path in filter(None, contents):
        print(f"Wrote {atomic.write(path.expanduser(), contents[path])}", file=sys.stderr)
