"""Find by name what a projection keeps beside its weights: variables of stages, and traces."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from plasticity_jax.form import stages
from plasticity_jax.network.origin import Parts, Remembering
from plasticity_jax.support.types import Array, PyTree

T = TypeVar("T")


def by_name(keyed: Iterable[tuple[str, T]]) -> dict[str, T]:
    """Name things that have keys such as `2.x`, which is the `x` of stage 2.

    The bare name is that of the first stage to use it. If several do, their keys are names too.

    >>> by_name([("0.x", "a"), ("0.y", "b"), ("2.x", "c")]) == {
    ...     "x": "a", "y": "b", "0.x": "a", "2.x": "c"
    ... }
    True
    """
    found = sorted(keyed, key=lambda pair: stages.split_key(pair[0])[0])
    uses = Counter(stages.split_key(key)[1] for key, _ in found)
    named = {stages.split_key(key)[1]: x for key, x in reversed(found)}
    return named | {key: x for key, x in found if uses[stages.split_key(key)[1]] > 1}


class Kept(NamedTuple):
    """A variable of a stage. The state of a stage with a single one may be a bare array."""

    number: int
    name: str

    def get(self, link: Remembering) -> Array:
        """Return its value in a `ProjectionState`."""
        own = link.rule[self.number]
        return own[self.name] if isinstance(own, dict) else own

    whole = get

    def put(self, link: T, x: Array) -> T:
        """Return a `ProjectionState` with a new value for it."""
        old: Any = link
        rule = list(old.rule)
        rule[self.number] = stages.with_variables(rule[self.number], {self.name: x})
        return old._replace(rule=tuple(rule))


class Read(NamedTuple):
    """A signal that a stage reads. It is `plain` if its filter's state is its value."""

    key: str
    plain: bool

    def get(self, link: Remembering) -> Array:
        """Return the value of a plain one in a `ProjectionState`."""
        return link.filters[self.key][1]

    def whole(self, link: Remembering) -> PyTree:
        """Return all that a `ProjectionState` keeps for it, the filters inside it included."""
        return link.filters[self.key]

    def put(self, link: T, x: Array) -> T:
        """Return a `ProjectionState` with a new value for it, and nothing left from rounding."""
        old: Any = link
        inner, _, *rest = old.filters[self.key]
        new = inner, x, *jax.tree.map(jnp.zeros_like, rest)
        return old._replace(filters=old.filters | {self.key: new})


Place = Kept | Read
"""Where a name points in a projection's state."""


def kept(declared: Iterable[Iterable[str]], states: tuple) -> list[tuple[str, Kept]]:
    """List by key the variables that each stage declares, and the arrays of a state in a dict."""
    found = []
    for number, (names, own) in enumerate(zip(declared, states, strict=True)):
        entries = own.items() if isinstance(own, dict) else ()
        arrays = [k for k, x in entries if isinstance(k, str) and hasattr(x, "shape")]
        for name in dict.fromkeys([*names, *(k for k in arrays if k != "w" and k[:1] != "_")]):
            found.append((stages.key_of(number, name), Kept(number, name)))
    return found


def places(parts: Parts, link: Remembering) -> dict[str, Place]:
    """Return all that can be named in a `ProjectionState`, other than `w`."""
    read = [(key, Read(key, key in parts.plain)) for key, _ in parts.reads]
    return by_name([*kept(parts.keeps, link.rule), *read])
