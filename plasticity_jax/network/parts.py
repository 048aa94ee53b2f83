"""A part of a population, such as `"cells[:800]"`, as one end of a projection.

Engines know no parts. `wire.py` turns such a projection into a list of synapses between the whole
populations, whose indices count from the start of each population.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.tracing import require

_FORMS = "Write a slice such as [:800] or [10:20:2], or indices such as [3] or [0, 5, 9]."


class PartName(str):
    """The name of a population, which remembers the part of it that was asked for."""

    written: str


class Part(NamedTuple):
    """The `members`, in rising order, of a population of `n` neurons."""

    name: str
    n: int
    members: np.ndarray

    @property
    def size(self) -> int:
        """The number of members."""
        return len(self.members)

    @property
    def whole(self) -> bool:
        """Whether every neuron is a member."""
        return self.size == self.n

    def places(self, neurons: np.ndarray) -> np.ndarray:
        """Return the position of each neuron among the members, or -1."""
        table = np.full(self.n, -1, np.int32)
        table[self.members] = np.arange(self.size)
        return table[neurons]


def as_written(name: str) -> str:
    """Return the name with its brackets, if it had any."""
    return name.written if isinstance(name, PartName) else name


def population_of(text: str, sizes: Mapping[str, int], kind: str = "population") -> str:
    """Return the name of the population that a name, with or without brackets, refers to."""
    name = text if text in sizes else str(text).rpartition("[")[0] or text
    if name not in sizes:
        raise unknown(kind, name, sizes)
    return name


def part_of(text: str, sizes: Mapping[str, int]) -> Part:
    """Read a name such as `"cells"`, `"cells[:800]"` or `"cells[0, 5, 9]"`."""
    name = population_of(text := as_written(text), sizes)
    if name == text:
        return Part(name, sizes[name], np.arange(sizes[name], dtype=np.int32))
    members = _members(text, text[len(name) :], sizes[name])
    require(len(members) > 0, f"{text!r} holds none of the {sizes[name]} neurons.")
    require(np.diff(members) > 0, f"{text!r} must list its neurons in rising order, once each.")
    remembered = PartName(name)
    remembered.written = text
    return Part(remembered, sizes[name], members)


def _members(text: str, brackets: str, n: int) -> np.ndarray:
    number, everyone = r"\s*-?\d+\s*", np.arange(n, dtype=np.int32)
    optional, beyond = rf"({number}|\s*)", f"{text!r} reaches beyond the {n} neurons."
    if re.fullmatch(rf"\[{number}(,{number})*\]", brackets):
        indices = [int(x) for x in brackets[1:-1].split(",")]
        require(all(-n <= x < n for x in indices), beyond)
        return everyone[indices]
    if re.fullmatch(rf"\[{optional}(:{optional}){{1,2}}\]", brackets):
        cut = slice(*(int(x) if x.strip() else None for x in brackets[1:-1].split(":")))
        require(all(abs(x or 0) <= n for x in (cut.start, cut.stop)), beyond)
        require(cut.step is None or cut.step > 0, f"{text!r} needs a step of at least 1.")
        return everyone[cut]
    raise InputError(f"{text!r} is no part of a population. {_FORMS}")
