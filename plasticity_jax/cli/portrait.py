"""The `portrait` command."""

import sys
from pathlib import Path
from typing import Annotated

import plasticity_jax as pj
from plasticity_jax.cli import synapse
from plasticity_jax.cli.options import option
from plasticity_jax.cli.values import ranges


def command(
    rule: synapse.Rule,
    values: synapse.Values = None,
    pre_rate: synapse.PreRate = 10.0,
    post_rate: synapse.PostRate = 10.0,
    correlation: synapse.Correlation = 0.0,
    lag: synapse.Lag = None,
    between: Annotated[str | None, option("LOW:HIGH", "The weights, if not the bounds.")] = None,
    trials: synapse.Trials = None,
    seed: synapse.Seed = 0,
    out: Annotated[Path, option("DIR", "The folder for index.html and portrait.json.")] = Path(
        "portrait"
    ),
) -> None:
    """Write one page on a rule, with theory drawn over simulation."""
    from plasticity_jax.plot.page import output_folder

    given = synapse.arguments(rule, values, correlation, lag, "hard")
    given |= ranges([] if between is None else [f"between={between}"], "LOW:HIGH")
    output_folder(out)
    found = pj.theory.portrait(
        pre_rate=pre_rate, post_rate=post_rate, trials=trials, seed=seed, **given
    )
    print(found, flush=True)
    print(f"Wrote {found.save(out)} and portrait.json", file=sys.stderr)
