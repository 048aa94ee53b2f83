"""`plasticity-jax list`."""

import difflib
import inspect
import math
import shutil
import textwrap
from collections.abc import Iterable, Sequence
from typing import Annotated

import plasticity_jax as pj
from plasticity_jax import registry
from plasticity_jax.cli.options import argument
from plasticity_jax.cli.rules import SHORT_TERM, load
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.paths import Parameter, parameters


def command(
    name: Annotated[str | None, argument("NAME", "A paper, experiment, rule or data set.")] = None,
) -> None:
    """List papers, experiments, rules and data sets, or describe one."""
    from plasticity_jax.data.datasets import DATASETS

    catalogue: dict[str, Iterable[str]] = {
        "Papers (reproduce)": registry.REPORTS,
        "Experiments (sweep, tune)": registry.EXPERIMENTS,
        "Rules (induce, fit, export)": registry.RULES,
        "Short-term dynamics (fit)": SHORT_TERM,
        "Data sets (fit, atlas)": DATASETS,
    }
    if name in registry.REPORTS:
        _paper(registry.load("paper", name))
    elif name in registry.EXPERIMENTS:
        _model(name, registry.load("experiment", name)())
    elif name in registry.RULES or name in SHORT_TERM:
        _model(name, load(name))
    elif name is None:
        for heading, names in catalogue.items():
            print(heading, *(f"  {entry}" for entry in names), "", sep="\n")
        print("For parameters, units and defaults: plasticity-jax list NAME")
    elif dataset := DATASETS.get(name):
        _paragraphs(f"{name}: {dataset.description}", dataset.citation)
    else:
        everything = [entry for names in catalogue.values() for entry in names]
        nearest = difflib.get_close_matches(name.lower(), everything, n=1, cutoff=0.5)
        hint = f"Did you mean {nearest[0]!r}? " if nearest else ""
        raise InputError(f"Unknown name {name!r}. {hint}`plasticity-jax list` shows all names.")


def _paragraphs(*texts: str) -> None:
    width = min(shutil.get_terminal_size().columns, 100)
    print(*(textwrap.fill(text, width) for text in texts), sep="\n\n")


def _columns(rows: Sequence[Sequence[str]]) -> None:
    from plasticity_jax.plot.page import aligned

    print(f"\n{aligned(rows)}")


def _paper(paper: "pj.Paper") -> None:
    _paragraphs(f"{paper.name}: {paper.title}", paper.citation, paper.model)
    runs = [(s.name, "with --extensions" if s.extension else "always") for s in paper.studies]
    _columns([("Study", "Runs"), *runs])
    own = [n for n, at in registry.EXPERIMENTS.items() if at.startswith(f"papers.{paper.name}.")]
    if own:
        print(f"\nIts parameters are those of its experiments: {', '.join(own)}")


def _model(name: str, model: object) -> None:
    """Print a model's docstring without its examples, then its parameters, presets and outputs."""
    paragraphs = (inspect.getdoc(model) or "").split("\n\n")
    print(f"{name}:", "\n\n".join(text for text in paragraphs if ">>>" not in text))
    found = parameters(model).items()
    rows = [(path, _default(entry.value), entry.unit, _range(entry)) for path, entry in found]
    _columns([("Parameter", "Default", "Unit", "Range"), *rows])
    if any("." in path for path, _ in found):
        print("\nA dotted name can be cut to any ending that is unique.")
    if presets := getattr(model, "presets", None):
        print()
        _paragraphs(f"Presets, for preset=NAME: {', '.join(presets)}")
    if outputs := getattr(model, "outputs", None):
        _columns([("Output", "Unit"), *outputs.items()])


def _default(value: object) -> str:
    if shape := getattr(value, "shape", ()):
        return f"array of {' x '.join(map(str, shape))}"
    if value is None or isinstance(value, bool):
        return str(value).lower()
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    text = f"{value:.10g}" if isinstance(value, float) else str(value)
    return textwrap.shorten(text, 40, placeholder=" ...")


def _range(entry: Parameter) -> str:
    if entry.choices:
        return ", ".join(map(_default, entry.choices))
    if entry.low is None and entry.high is None:
        return ""
    low = -math.inf if entry.low is None else entry.low
    return f"{low:g} to {math.inf if entry.high is None else entry.high:g}"
