"""`plasticity-jax reproduce`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from plasticity_jax.cli.experiments import saving
from plasticity_jax.cli.options import Words, argument, flag, option
from plasticity_jax.registry import PAPERS, REPORTS

_CHOICES = (
    f"Any of {', '.join(PAPERS)}; by default all of them. "
    f"These run only when named: {', '.join(name for name in REPORTS if name not in PAPERS)}."
)


def command(
    papers: Annotated[Words, argument("PAPER", _CHOICES)] = None,
    quick: Annotated[
        bool, flag("--quick", "Use fewer seeds. The verdicts are provisional.")
    ] = False,
    extensions: Annotated[
        bool, flag("--extensions", "Add long studies and those beyond the papers.")
    ] = False,
    seed: Annotated[int, option("N", "The first seed.")] = 0,
    out: Annotated[Path, option("DIR", "The report's folder.")] = Path("report"),
    workers: Annotated[
        int | None, option("N", "Studies run at once. Default: one per core, up to 4.")
    ] = None,
) -> None:
    """Check published models claim by claim, and write a report."""
    from plasticity_jax.claims.reproduce import StudyError, reproduce

    try:
        with saving():
            reproduce(
                papers or (),
                quick=quick,
                extensions=extensions,
                seed=seed,
                out=out,
                workers=workers,
            )
    except StudyError as error:
        for failure in error.report.failures:
            print(failure.traceback, end="", file=sys.stderr)
        print(f"Error: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
