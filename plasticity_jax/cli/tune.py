"""The `tune` command."""

import json
import sys
from pathlib import Path
from typing import Annotated

import plasticity_jax as pj
from plasticity_jax.cli import experiments
from plasticity_jax.cli.options import Json, Words, argument, option, repeated
from plasticity_jax.cli.sweep import deliver_partial
from plasticity_jax.cli.values import assignments, ranges
from plasticity_jax.support.atomic import refuse_input
from plasticity_jax.support.errors import InputError


def command(
    experiment: experiments.Experiment,
    values: Annotated[
        Words,
        argument("name=value", "Fixed values or, for a free parameter, where the search starts."),
    ] = None,
    free: Annotated[
        Words,
        repeated("name=LOW:HIGH", "A parameter to search, and its range. Add :log or :whole."),
    ] = None,
    target: Annotated[
        Words, repeated("output=VALUE", "The mean that an output should have, or LOW:HIGH.")
    ] = None,
    minimise: Annotated[str | None, option("OUTPUT", "An output to make small.")] = None,
    maximise: Annotated[str | None, option("OUTPUT", "An output to make large.")] = None,
    tolerance: Annotated[
        float, option("SHARE", "The relative error allowed for a target VALUE.")
    ] = 0.05,
    seeds: Annotated[int | None, option("N", "Seeds for each candidate. By default 4.")] = None,
    held_out: Annotated[int | None, option("N", "Fresh seeds to test the result.")] = None,
    generations: Annotated[
        int | None, option("N", "The most to run. By default 20, plus 10 per free parameter.")
    ] = None,
    population: Annotated[
        int | None, option("N", "Candidates in a generation. By default 8 or more.")
    ] = None,
    spread: Annotated[float, option("SHARE", "Initial standard deviation, per unit range.")] = 0.25,
    search_seed: Annotated[int, option("N", "The seed of the optimiser.")] = 0,
    as_json: Json = False,
    out: Annotated[Path | None, option("DIR", "Write the result, its figure and its data.")] = None,
    store: experiments.Store = None,
    scheduler: experiments.Scheduler = None,
    precision: experiments.Precision = None,
    workers: experiments.Workers = None,
) -> None:
    """Search for parameters that make an experiment meet targets."""

    def save(error: BaseException) -> None:
        work = vars(error)
        if work.get("history") is not None:
            best = " ".join(f"{name}={x:.10g}" for name, x in work["parameters"].items())
            print(f"The best candidate so far: {best}", file=sys.stderr)
            deliver_partial(work["history"], out and out / "history.csv")
        if out is not None and work.get("result") is not None:
            deliver_partial(work["result"], out / "round.nc")

    with experiments.saving(experiments.resuming(store), save):
        from plasticity_jax.plot.page import output_folder
        from plasticity_jax.tuning.result import FILES

        chosen = experiments.load(experiment)
        if not free:
            raise InputError("Say what to search, with --free name=LOW:HIGH.")
        if minimise and maximise:
            raise InputError("Give --minimise or --maximise, not both.")
        if not (target or minimise or maximise):
            raise InputError("Say what is wanted: --target output=VALUE, --minimise or --maximise.")
        given, goals = assignments(values, chosen), ranges(target, "output=VALUE", single=True)
        spans = ranges(free, "name=LOW:HIGH")
        if out is not None:
            for name in FILES:
                refuse_input(output_folder(out) / name)
        found = pj.tune(
            chosen,
            given,
            free=spans,
            targets=goals,
            loss=f"-{maximise}" if maximise else minimise,
            tolerance=tolerance,
            seeds=seeds,
            held_out=held_out,
            generations=generations,
            population=population,
            spread=spread,
            search_seed=search_seed,
            store=store,
            client=scheduler,
            precision=precision,
            workers=workers,
            progress=True,
        )
    print(json.dumps(found.summary(), indent=2) if as_json else found)
    if out is not None:
        print(f"Wrote {found.save(out)}", file=sys.stderr)
