"""Find and change the parameters of a nested model by name.

A model is a tree of dataclasses, dicts and lists. A *path* joins the names on the way down with
dots: `projections.plastic.rule.rules.0.tau_plus`. A user may leave out any of its words but the
last, as long as one path alone fits, so `plastic.tau_plus` or `tau_plus` will often do. A whole
path wins over the end of one, and that over a name with gaps.

Unlike `jax.tree`, this also sees options, and builds each changed part anew, so that its checks run
again.
"""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from plasticity_jax.support.errors import InputError, unknown

T = TypeVar("T")
_Metadata = Mapping[str, Any]


class Parameter(NamedTuple):
    """One settable value of a model.

    Attributes:
        value: What it is set to.
        unit: Its unit, or "" if it declares none.
        static: Whether it is an `option`, each value of which compiles separately.
        low: Its declared lower limit, if any. `high` is the upper one.
        choices: The values that an option can take, if it lists them.
    """

    value: Any
    unit: str = ""
    static: bool = False
    low: float | None = None
    high: float | None = None
    choices: tuple[object, ...] | None = None


@functools.lru_cache(1024)
def _settable(kind: type) -> list[tuple[str, _Metadata]] | None:
    """Name the public fields of a dataclass, each with its metadata. Other classes give None."""
    if not dataclasses.is_dataclass(kind):
        return None
    return [(x.name, x.metadata) for x in dataclasses.fields(kind) if x.init and x.name[0] != "_"]


def _children(node: Any) -> Iterator[tuple[str, object, _Metadata]]:
    """Yield the name and the value of each part of a node, and what its field declares."""
    if (fields := _settable(type(node))) is not None:
        # A part that was built from a description is shown, and changed, as that description.
        written = node._as_written() if hasattr(type(node), "_as_written") else {}
        for name, meta in fields:
            yield name, written[name] if name in written else getattr(node, name), meta
    elif isinstance(node, dict):
        yield from ((str(key), child, {}) for key, child in node.items())
    elif isinstance(node, tuple | list):
        yield from ((str(index), child, {}) for index, child in enumerate(node))


def parameters(model: object) -> dict[str, Parameter]:
    """List every settable value of a model under its dotted path."""
    found = {}
    for name, child, meta in _children(model):
        nested = dataclasses.is_dataclass(child) or isinstance(child, dict | tuple | list)
        if nested and not meta.get("static"):
            found |= {f"{name}.{path}": entry for path, entry in parameters(child).items()}
            continue
        low = meta.get("at_least") if meta.get("above") is None else meta["above"]
        choices = meta.get("choices") and tuple(meta["choices"])
        static = bool(meta.get("static"))
        found[name] = Parameter(
            child, meta.get("unit", ""), static, low, meta.get("at_most"), choices
        )
    return found


def _paths(node: object, prefix: str = "") -> list[str]:
    paths = []
    for name, child, meta in _children(node):
        paths.append(path := prefix + name)
        if type(child) is not float and child is not None and not meta.get("static"):
            paths += _paths(child, f"{path}.")
    return paths


def _abridges(name: str, path: str) -> bool:
    """Whether a name is a path with some of the words before its last one left out."""
    *words, last = name.split(".")
    *steps, end = path.split(".")
    rest = iter(steps)
    # A number is a place in one list, and would mean something else in any other.
    return last == end and all(not word.isdigit() and word in rest for word in words)


def resolve(model: object, name: str) -> str:
    """Return the full path of a parameter or part, given that path or enough of its words."""
    return _resolved(model, name, _paths(model))


def _resolved(model: object, name: str, paths: list[str]) -> str:
    if name in paths:
        return name
    ending, last = f".{name}", f".{name.rpartition('.')[2]}"
    alike = [path for path in paths if path.endswith(last)]
    matches = [x for x in alike if x.endswith(ending)] or [x for x in alike if _abridges(name, x)]
    if len(matches) > 1:
        raise InputError(f"{name!r} is ambiguous. Write one of: {', '.join(matches)}.")
    if not matches:
        short = dict.fromkeys(path.rpartition(".")[2] for path in parameters(model))
        raise unknown(f"{type(model).__name__} parameter", name, short)
    return matches[0]


def _rebuild(node: Any, changes: Mapping[str, object]) -> Any:
    """Build a node anew, with changes whose full paths begin below it."""
    new = {}
    for name, child, _ in _children(node):
        below = {p.partition(".")[2]: v for p, v in changes.items() if p.startswith(f"{name}.")}
        if name in changes or below:
            child = changes.get(name, child)
            new[name] = _rebuild(child, below) if below else child
    if isinstance(node, dict):
        return {key: new.get(str(key), child) for key, child in node.items()}
    if isinstance(node, tuple | list):
        make = getattr(node, "_make", type(node))  # A named tuple is made from a list by `_make`.
        return make(new.get(str(index), child) for index, child in enumerate(node))
    return dataclasses.replace(node, **new)


def replace(model: T, changes: Mapping[str, object] | None = None, /, **named: object) -> T:
    """Return a copy of a model with some values changed, however deeply they are nested.

    A name is a dotted path, or enough of its words to be unique, such as `plastic.gain`. The new
    values are checked as they are when the model is built.

    Args:
        model: A rule, a neuron, a network, or any nest of `Module`s, dicts and lists.
        changes: New values by name, for names with dots. Others can be given as keywords.

    >>> replace(dict(cells=dict(tau=10.0, n=5)), tau=20.0)
    {'cells': {'tau': 20.0, 'n': 5}}
    """
    given, paths = {**(changes or {}), **named}, _paths(model)
    wanted = {_resolved(model, name, paths): value for name, value in given.items()}
    return _rebuild(model, wanted) if wanted else model
