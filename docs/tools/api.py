"""The API reference: which page each public name is on, and what mkdocstrings is told about it.

Nothing here lists names. They come from `__all__`, and their modules decide their pages.
"""

import dataclasses
import functools
import importlib
import inspect
import pkgutil
import re
from collections.abc import Iterator
from typing import Any

import griffe

from plasticity_jax import Signal
from plasticity_jax.registry import PAPERS

PACKAGE = "plasticity_jax"

# The modules of each page, in order. The longest match wins, and a new package gets its own page.
GENERAL = {
    "Writing your own parts": ("core.rule", "core.neuron", "core.module", "core", "support"),
    "Rules": ("core.rule.chain", "rules"),
    "Protocols": ("protocols.induce", "protocols"),
    "Theory": ("theory.changes", "theory"),
    "Networks": ("engines.network", "network.projection", "network", "core.layout"),
    "Neurons and inputs": ("neurons",),
    "Running and recording": (
        "engines.simulate",
        "network.record",
        "network.state",
        "storage",
        "support.paths",
        "engines",
        "support.precision",
    ),
    "Signals and filters": ("core.signal", "signals"),
    "Sweeps": ("sweeps.sweep", "sweeps", "core.experiment"),
    "Standard networks": ("workloads",),
    "Fitting": ("fitting.fit", "fitting", "data"),
    "Tuning": ("tuning",),
    "Files and export": ("io", "exporting", "support.text"),
    "Dendrites": ("dendrites",),
    "Plots": ("plot",),
    "Errors": ("support.errors",),
    "Claims": ("claims",),
}
OF_PAPERS = {name: (f"papers.{name}",) for name in PAPERS}
_LIMITS = dict(above=">", at_least="≥", at_most="≤")


def _public(module: griffe.Module) -> Iterator[griffe.Object | griffe.Alias]:
    imported = importlib.import_module(module.path)
    for name in imported.__all__:
        try:
            _ = module[name].canonical_path
        except griffe.AliasResolutionError:  # Griffe does not see a name that unpacking assigns.
            home = module.modules_collection[module[name].target_path.rpartition(".")[0]]
            value = _shown(getattr(imported, name))
            home.set_member(name, griffe.Attribute(name, value=value))
        if module[name].is_module:
            yield from _public(module[name])
        else:
            yield module[name]


def pages(package: griffe.Module) -> dict[str, list[griffe.Object | griffe.Alias]]:
    """Return the public objects of each page, with the general pages first."""
    found = [*_public(package), *(x for name in PAPERS for x in _public(package["papers"][name]))]
    homes = {f"{x}.": title for title, modules in (GENERAL | OF_PAPERS).items() for x in modules}
    placed: dict[str, list[tuple[int, Any]]] = {title: [] for title in GENERAL}
    for thing in found:
        path = thing.canonical_path.removeprefix(f"{PACKAGE}.") + "."
        home = max(filter(path.startswith, homes), key=len, default=path.partition(".")[0])
        title = homes.setdefault(home, home.capitalize())
        placed.setdefault(title, []).append((list(homes).index(home), thing))
    return {
        title: [x for _, x in sorted(placed[title], key=lambda pair: (pair[0], *_rank(pair[1])))]
        for title in [*(x for x in placed if x not in OF_PAPERS), *OF_PAPERS]
        if placed.get(title)
    }


def inherited(thing: griffe.Object | griffe.Alias) -> list[str]:
    """Name the members that a class gets from bases that have no entry of their own."""
    public = importlib.import_module(PACKAGE).__all__
    members = thing.inherited_members.items() if thing.is_class else ()
    return [k for k, x in members if k[0] != "_" and x.final_target.parent.name not in public]


def _rank(thing: griffe.Object | griffe.Alias) -> tuple[bool, bool, str]:
    return thing.is_attribute, not thing.is_function, thing.name.lower()


def _shown(value: Any) -> str:
    """Write a default briefly, and without anything that differs from run to run."""
    if isinstance(value, int | float | str | tuple | None) and len(repr(value)) < 50:
        return repr(value)
    if type(value) is Signal:
        return f"Signal({value.name!r})"
    return getattr(value, "__name__", None) or f"{type(value).__name__}(...)"


def _fields(kind: type) -> str:
    """Tabulate what `param` and `option` declare."""
    rows = []
    for field in dataclasses.fields(kind):
        about = field.metadata
        allowed = [
            f"{sign} {about[k]:g}" for k, sign in _LIMITS.items() if about.get(k) is not None
        ]
        allowed += [f"`{choice}`" for choice in about.get("choices") or ()]
        if about.get("unit") or allowed:
            rows.append(f"| `{field.name}` | {about['unit']} | {', '.join(allowed)} |")
    return "\n".join(["| Field | Unit | Allowed |", "|---|---|---|", *rows]) if rows else ""


@functools.cache
def _loaded(path: str) -> Any:
    return pkgutil.resolve_name(path)


class Docstrings(griffe.Extension):
    """Add what only the imported class knows: its signature, units, presets and source."""

    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        """Set a docstring's examples as code, wherever they stand."""
        if obj.docstring:
            text = re.sub(r"^Examples?:$", "Examples:", obj.docstring.value, flags=re.M)
            obj.docstring.value = re.sub(
                r"^>>> .*(\n.+)*", "```pycon\n\\g<0>\n```", text, flags=re.M
            )

    def on_class(self, *, cls: griffe.Class, **_: Any) -> None:
        """Complete a dataclass that has a docstring and is not private."""
        if cls.is_private or not cls.docstring or not cls.parent or not cls.parent.is_module:
            return
        kind = _loaded(cls.path)
        if not dataclasses.is_dataclass(kind):
            return
        parameters = [griffe.Parameter("self")]
        for name, x in inspect.signature(kind).parameters.items():
            default = None if x.default is x.empty else _shown(x.default)
            how = griffe.ParameterKind[x.kind.name.lower()]
            parameters += [griffe.Parameter(name, kind=how, default=default)] * (name[0] != "_")
        built = griffe.Function("__init__", parameters=griffe.Parameters(*parameters), parent=cls)
        cls.set_member("__init__", built)
        notes = [cls.docstring.value, _fields(kind)]
        if presets := getattr(kind, "presets", None):
            notes.append("Presets: " + ", ".join(f"`{name}`" for name in presets) + ".")
        if (source := getattr(kind, "reference", "")) and "Reference:" not in notes[0]:
            notes.append(f"Reference: {source}.")
        cls.docstring.value = "\n\n".join(filter(None, notes))
