"""The `atlas` command."""

import sys
from pathlib import Path
from typing import Annotated

import plasticity_jax as pj
from plasticity_jax.cli import tables
from plasticity_jax.cli.experiments import saving
from plasticity_jax.cli.options import Words, argument, flag, option, repeated
from plasticity_jax.cli.rules import learning_rule, load
from plasticity_jax.support.errors import InputError


def command(
    data: Annotated[
        Words, argument("DATA", "Bundled data sets, or your tables. By default, all bundled ones.")
    ] = None,
    bundled: Annotated[
        bool, flag("--bundled", "Show all bundled data sets beside those named.")
    ] = False,
    rule: Annotated[Words, repeated("FILE.py:NAME", "Add a rule of your own.")] = None,
    only: Annotated[str | None, option("RULE,...", "Take only these from the catalogue.")] = None,
    out: Annotated[Path, option("DIR", "The folder. Fits that it holds are not repeated.")] = Path(
        "atlas"
    ),
    seed: Annotated[int, option("N", "Seeds the starting points.")] = 0,
    ties: Annotated[str | None, option("ORDER", "Of simultaneous spikes, as for fit.")] = None,
    column: tables.Columns = None,
    constant: tables.Constants = None,
    where: tables.Where = None,
    by: tables.By = None,
    sem: tables.Sem = None,
    sheet: tables.Sheet = None,
    decimal: tables.Decimal = None,
) -> None:
    """Fit every rule to every data set, and compare the predictions."""
    from plasticity_jax.data.datasets import DATASETS

    names = list(dict.fromkeys([*(DATASETS if bundled or not data else ()), *(data or ())]))
    own = [name for name in names if name not in DATASETS or Path(name).is_file()]
    options = (column, constant, where, by, sem, sheet, decimal)
    if any(options) and not own:
        raise InputError("The options for reading a table apply to your own, and none is named.")
    sets = [tables.read([name], *options) if name in own else name for name in names]
    rules = {
        name.rpartition(":")[2]: learning_rule(load(name), "it has no place in the atlas")
        for name in rule or ()
    }
    chosen = None if only is None else [x.strip() for x in only.split(",") if x.strip() != "none"]
    with saving("Run the same command to resume."):
        print(pj.atlas(sets, rules=rules, only=chosen, out=out, seed=seed, ties=ties))
    print(f"Wrote {out / 'index.html'} and atlas.json", file=sys.stderr)
