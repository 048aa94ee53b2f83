"""The `fit` command.

With several rules, each is fitted and saved in turn, and they are compared at the end. A rule that
fails does not stop the others: its error is raised once their reports are written.
"""

import importlib
import re
import sys
from pathlib import Path
from typing import Annotated, Any

import plasticity_jax as pj
from plasticity_jax.cli import tables
from plasticity_jax.cli.experiments import saving
from plasticity_jax.cli.options import Words, argument, option, repeated
from plasticity_jax.cli.rules import (
    DELAYS,
    LIMITS,
    SHAPING,
    configured,
    is_parameter,
    load,
    sort_words,
)
from plasticity_jax.support.errors import DivergenceError, InputError, unknown

_SYNAPSE = ("w0", *DELAYS, "dt", "ties", "neuron", "site")
_SETTINGS = (*_SYNAPSE, *SHAPING)
_IMPORT_SECONDS = 60.0


def command(
    rule: Annotated[str, argument("RULE", "One that `list` shows, or several to compare: a,b.")],
    data: Annotated[
        str, argument("DATA", "A bundled data set, a table, or a pattern for several.")
    ],
    values: Annotated[
        Words,
        argument(
            "name=value",
            "A fixed value or, for a parameter named in --free, its start. Also: "
            f"{', '.join(_SETTINGS)}. Write RULE.name for just one of several rules. "
            "Further tables may stand here too.",
        ),
    ] = None,
    free: Annotated[
        str | None,
        option("name,...", "The parameters to fit, or none. By default, those not given a value."),
    ] = None,
    limit: Annotated[Words, repeated("name=low:high", "Bound a free parameter.")] = None,
    column: tables.Columns = None,
    constant: tables.Constants = None,
    where: tables.Where = None,
    by: tables.By = None,
    separate: Annotated[
        str | None, option("name,...", "Parameters fitted per group. By default, all.")
    ] = None,
    shared: Annotated[str | None, option("name,...", "Parameters common to all groups.")] = None,
    out: Annotated[Path, option("DIR", "For index.html and fit.json.")] = Path("fit_report"),
    starts: Annotated[int, option("N", "Starting points to try.")] = 16,
    bootstrap: Annotated[int, option("N", "Refits for confidence intervals; 0 for none.")] = 200,
    seed: Annotated[int, option("N", "Seeds the starts and bootstrap.")] = 0,
    power: Annotated[float, option("SHARE", "How often the next experiment should decide.")] = 0.8,
    cells_per_animal: Annotated[
        int, option("N", "The cells that each animal will give to it.")
    ] = 1,
    cell_sd: Annotated[
        float | None, option("FRACTION", "Their s.d., if not as in the data.")
    ] = None,
    animal_sd: Annotated[float | None, option("FRACTION", "The same between animals.")] = None,
    sem: tables.Sem = None,
    sheet: tables.Sheet = None,
    decimal: tables.Decimal = None,
) -> None:
    """Fit a rule to measured plasticity, or compare several."""
    from plasticity_jax.fitting.planning import Design
    from plasticity_jax.fitting.rows import names_of
    from plasticity_jax.plot.page import output_folder
    from plasticity_jax.support.pool import Pool

    files = [data, *(word for word in values or [] if "=" not in word and Path(word).is_file())]
    words = [word for word in values or [] if word not in files]
    names = [name.strip() for name in rule.split(",")]
    jobs = _jobs(names, words, free, limit or [], dict(separate=separate, shared=shared))
    design = Design(power, cells_per_animal, cell_sd, animal_sd).checked()
    if design != Design() and len(jobs) < 2:
        raise InputError("An experiment is planned to tell rules apart. Name two, as in a,b.")
    parameters = names_of(*(job.get(part) for job in jobs for part in ("rule", "neuron")))
    table = tables.read(files, column, constant, where, by, sem, sheet, decimal, parameters)
    output_folder(out)
    for assumption in table.assumptions:
        print(f"Assumption: {assumption}", file=sys.stderr)
    # Matplotlib loads while XLA compiles, which takes a second off the wait for the report.
    background = Pool[None, object](1)
    background.submit(None, lambda: importlib.import_module("matplotlib.figure"))

    def keep(error: BaseException) -> None:
        """Save an unfinished fit in a folder of its own, so that it replaces no finished one."""
        background.close(_IMPORT_SECONDS)
        if (unfinished := getattr(error, "fit", None)) is not None:
            _deliver(unfinished, out / "partial" / _folder(unfinished.name))

    fits, failures = [], []
    for job in jobs:
        print(f"Fitting {job['name']} to {table.name} ...", file=sys.stderr)
        try:
            with saving(save=keep):
                fits.append(
                    pj.fit(data=table, starts=starts, bootstrap=bootstrap, seed=seed, **job)
                )
        except (InputError, DivergenceError) as error:
            failures.append(type(error)(f"{job['name']}: {error}" if len(jobs) > 1 else str(error)))
            continue
        background.close(_IMPORT_SECONDS)
        # Whatever happens to the later rules, this one is kept.
        _deliver(fits[-1], out / _folder(job["name"]) if len(jobs) > 1 else out)
    if len(fits) > 1:
        _deliver(pj.compare(*fits, **design._asdict()), out)
    elif fits and len(jobs) > 1:
        fits[0].save(out)
    if failures:
        raise type(failures[0])("\n".join(map(str, failures)))


def _folder(name: str) -> str:
    return re.sub(r"\W+", "_", name).strip("_")


def _deliver(result: "pj.Fit | pj.Comparison", folder: Path) -> None:
    print(result, end="\n\n", flush=True)
    print(f"Wrote {result.save(folder)} and fit.json", file=sys.stderr)


def _jobs(
    names: list[str],
    values: list[str],
    free: str | None,
    limits: list[str],
    grouping: dict[str, str | None],
) -> list[dict[str, Any]]:
    """Return the arguments of `fit` for each rule. A word applies to every rule that knows it."""
    if len(set(names)) < len(names):
        raise InputError("A rule is named twice. To compare its variants, use compare in Python.")
    rules = {name: load(name) for name in names}

    def share(words: list[str]) -> dict[str, list[str]]:
        """Return the words of each rule. `RULE.name=value` is for that rule alone."""
        shared: dict[str, list[str]] = {name: [] for name in names}
        for word in words:
            owner, _, rest = word.partition(".")
            among, word = ([owner], rest) if owner in names else (names, word)
            key = word.partition("=")[0].strip()
            users = [name for name in among if key in _SETTINGS or is_parameter(rules[name], key)]
            if not users:
                offer = dict.fromkeys(path for name in among for path in pj.parameters(rules[name]))
                raise unknown(f"{' or '.join(among)} parameter", key, [*offer, *_SETTINGS])
            for name in users:
                shared[name].append(word)
        return shared

    def listed(text: str | None) -> list[str]:
        return [x for x in map(str.strip, (text or "").split(",")) if x not in ("", "none")]

    given, freed, limited = share(values), share(listed(free)), share(limits)
    apart = {key: share(listed(text)) for key, text in grouping.items() if text is not None}
    nothing = free is not None and not listed(free)
    return [
        _job(name, rule, given[name])
        | dict(name=name, bounds=dict(map(_limit, limited[name])))
        | {key: words[name] for key, words in apart.items()}
        | (dict(free=freed[name], fixed=()) if freed[name] or nothing else {})
        for name, rule in rules.items()
    ]


def _job(name: str, rule: object, words: list[str]) -> dict[str, object]:
    """Return the arguments that `name=value` words give. A parameter with a value is fixed."""
    changes, job, _ = sort_words(name, rule, words, _SYNAPSE)
    if "neuron" in job:
        job["neuron"] = _neuron(job["neuron"])
    if changes.get("bounds", "none") != "none" or changes.keys() & LIMITS:
        # The usual weight of 1 would start at the upper bound, and could not grow.
        job.setdefault("w0", 1.0 if changes.get("w_max", 1.0) > 1 else 0.5)
    rule = configured(rule, changes)
    return job | dict(rule=rule, fixed=list(changes))


def _neuron(name: str) -> object:
    neurons = dict(adex=lambda: pj.AdEx.preset("clopath"), dendritic_cell=pj.DendriticCell)
    if name not in neurons:
        raise unknown("neuron", name, neurons)
    return neurons[name]()


def _limit(word: str) -> tuple[str, tuple[float | None, float | None]]:
    """Read `name=low:high`. An end that is left out is None."""
    name, _, text = word.replace("−", "-").partition("=")
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise InputError(
            f"--limit takes name=low:high, as in tau_y=10:500, got {word!r}."
        ) from None
    return name.strip(), (low, high)
