"""The `drift` command."""

import json
from typing import Annotated

import plasticity_jax as pj
from plasticity_jax.cli import synapse
from plasticity_jax.cli.options import Json, flag


def command(
    rule: synapse.Rule,
    pre_rate: synapse.PreRate,
    post_rate: synapse.PostRate,
    values: synapse.Values = None,
    correlation: synapse.Correlation = 0.0,
    lag: synapse.Lag = None,
    simulate: Annotated[bool, flag("--simulate", "Simulate an exact rule too.")] = False,
    trials: synapse.Trials = None,
    seed: synapse.Seed = 0,
    as_json: Json = False,
) -> None:
    """Print a rule's drift and diffusion under Poisson trains."""
    from plasticity_jax.plot.page import strict

    given = synapse.arguments(rule, values, correlation, lag, "none")
    given |= dict(exact=False if simulate else None, trials=trials, seed=seed)
    found = pj.drift(pre_rate=pre_rate, post_rate=post_rate, **given)
    print(json.dumps(strict(dict(format=1, rule=rule, **vars(found)))) if as_json else found)
