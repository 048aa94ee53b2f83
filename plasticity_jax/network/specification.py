"""The distributions, functions and `Connect` of a projection, kept after they have been drawn.

`replace(network, wiring_seed=1)` should draw other synapses, but by then the projection holds only
arrays. So it also keeps what it was given, in a `Specification`. Yet `replace(network, w=weights)`
must not be undone by a later draw. So each entry has a checksum of what was drawn, and holds only
while the field still has those values.
"""

import dataclasses
import sys
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from plasticity_jax.core.module import param
from plasticity_jax.network.connectivity import Sparse
from plasticity_jax.support.hashing import fingerprint
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import PyTree

Contents = tuple[tuple[tuple[int, ...], str | None], ...]

_of_layouts: dict[int, Contents] = {}  # The `contents` of each living `Sparse`, by its id.


def is_matrix(value: object) -> bool:
    """Whether a value is a SciPy sparse matrix. Asking does not import SciPy."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def is_distribution(value: object) -> bool:
    """Whether a value is a distribution of `scipy.stats`, of the older kind or the newer."""
    return hasattr(value, "rvs") or (hasattr(value, "sample") and hasattr(value, "icdf"))


class Pending:
    """A distribution, function or sparse matrix that stands for one number per synapse."""

    def __init__(self, given: object) -> None:
        self.given = given

    def __repr__(self) -> str:
        return repr(self.given)


def synaptic(default: float | None, unit: str = "", at_least: float | None = None) -> Any:
    """Declare a `param` that also takes what a `Pending` holds."""
    declared = dict(param(default, unit, at_least=at_least).metadata)
    as_numbers = declared.pop("converter")

    def convert(x: object) -> object:
        return Pending(x) if callable(x) or is_distribution(x) or is_matrix(x) else as_numbers(x)

    return eqx.field(default=default, converter=convert, metadata=declared | dict(also=Pending))


def contents(value: PyTree) -> Contents:
    """Return the shape and a checksum of each array in a value. A traced one has no checksum."""
    if isinstance(value, Pending):
        return ()
    if (found := _of_layouts.get(id(value))) is not None:
        return found
    found = tuple(
        (np.shape(x), None if is_traced(x) else fingerprint(x)) for x in jax.tree.leaves(value)
    )
    if isinstance(value, Sparse):  # It is large, never changes, and is asked for by each `replace`.
        _of_layouts[id(value)] = found
        weakref.finalize(value, _of_layouts.pop, id(value), None)
    return found


class Entry(NamedTuple):
    """What a field was given, the name that it was drawn under, and the result's `contents`."""

    given: Any
    stream: str
    result: Contents


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    """What the fields of a projection were given, and the sizes, seed and step of their draw.

    It lets a changed network draw anew. All instances count as equal, so that they never cause a
    compilation; an entry holds only while its field has the values that were drawn.
    """

    entries: dict[str, Entry] = dataclasses.field(default_factory=dict)
    context: tuple[Hashable, ...] = ()  # The ends, their sizes, the seed and this process's share.
    dt: float = 0.0
    graph: Contents = ()  # Of the layout that the values were drawn for.

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Specification)

    def __hash__(self) -> int:
        return 0

    def entry(self, name: str, value: PyTree) -> Entry | None:
        """Return the entry of a field, unless the field has been set to something else since."""
        entry = self.entries.get(name)
        return entry if entry and not is_traced(value) and entry.result == contents(value) else None

    def hidden(self, name: str, value: PyTree) -> bool:
        """Whether a field may hold what was drawn, but is traced and so cannot be checked."""
        if name not in self.entries or not is_traced(value):
            return False
        return [x[0] for x in self.entries[name].result] == [x[0] for x in contents(value)]
