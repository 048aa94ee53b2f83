"""The order of the runs: every point of a grid has a number, and no list of points is built.

A run's number is read as the digits of a counter, with one digit for each axis. With the axes
`side` (2 values), `tau` (2) and `seed` (3), from the slowest to the fastest, run 10 is 1·6 + 1·3 +
1: the second side, the second tau and the second seed. So a grid of a billion runs takes no more
memory than its axes.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from plasticity_jax.sweeps.axes import SEED, Axis

Point = dict[str, Any]
"""The value of each axis in one run."""

_MOST_ROWS = 12  # As corners, each of which costs a trace.


@dataclasses.dataclass(frozen=True)
class Grid:
    """Axes, of which the `looped` ones vary slowest.

    The runs that share the values of the looped axes are a group, and share a compilation. Those
    that differ only in the `fastest` axes are a block, and can run in lockstep. The axes that go
    `together` have one length and one index: they list points. In a `table` those are all that
    will run, while a search goes on to others within the same ranges.
    """

    axes: dict[str, Axis]
    looped: tuple[str, ...] = ()
    fastest: tuple[str, ...] = ()
    together: tuple[str, ...] = ()
    table: bool = False

    @property
    def traced(self) -> tuple[str, ...]:
        """The axes that vary within a group."""
        return tuple(name for name in self.axes if name not in self.looped)

    @property
    def order(self) -> tuple[str, ...]:
        """All axes, from the slowest to the fastest."""
        return (*self.looped, *(x for x in self.traced if x not in self.fastest), *self.fastest)

    @property
    def size(self) -> int:
        """The number of runs."""
        return self._count(self.order)

    @property
    def groups(self) -> int:
        """The number of groups."""
        return self._count(self.looped)

    @property
    def group_size(self) -> int:
        """The number of runs in each group."""
        return self._count(self.traced)

    @property
    def block(self) -> int:
        """The number of runs in each block. With no fastest axes, a group is one block."""
        return self._count(self.fastest or self.traced)

    def first(self, group: int) -> Point:
        """Return the first point of a group."""
        return self.point(group * self.group_size)

    def corners(self, point: Point) -> list[Point]:
        """Return corners of a point's group that cover all four extremes of any two axes.

        Of a table, they take the rows with the extremes: a mix of two rows may be illegal.

        All 2ⁿ corners of n axes would be too many, and about 2 log₂ n suffice. Number the axes in
        binary. For each bit, put the axes that have it at their high end and the others at their
        low end, and then the reverse. Any two axes differ in some bit, so they meet as high and low
        both ways round. All low and all high complete the four.
        """
        varying = [name for name in self.traced if name != SEED and self.axes[name].size > 1]
        listed = [name for name in varying if self.table and name in self.together]
        varying = [name for name in varying if name not in listed]
        ends, count = [self.axes[name].span for name in varying], len(varying)
        patterns = {(0,) * count, (1,) * count}
        for bit in range(max(count - 1, 0).bit_length()):
            patterns |= {tuple((i >> bit & 1) ^ flip for i in range(count)) for flip in (0, 1)}
        corners = [
            point | {name: ends[i][pattern[i]] for i, name in enumerate(varying)}
            for pattern in sorted(patterns)
        ]
        numeric = [x for name in listed if isinstance(x := self.axes[name].values, np.ndarray)]
        rows = list(dict.fromkeys(int(f(x)) for x in numeric for f in (np.argmin, np.argmax)))
        if not rows:
            return corners
        count = max(len(corners), min(len(rows), _MOST_ROWS))
        return [corners[k % len(corners)] | self.row(rows[k % len(rows)]) for k in range(count)]

    def row(self, index: int) -> Point:
        """Return one of the points that the axes which go together list."""
        return {name: self.axes[name].at(index) for name in self.together}

    def samples(self, point: Point) -> list[Point]:
        """Return the corners of a point's group and its middle, which has the last seed."""
        axes = {name: self.axes[name] for name in self.traced}
        middle = {n: x.at(x.size - 1 if n == SEED else x.size // 2) for n, x in axes.items()}
        return [*self.corners(point), point | middle]

    def point(self, run: int) -> Point:
        """Return the value of each axis in one run."""
        indices = dict(self._indices(run))
        return {name: axis.at(int(indices[name])) for name, axis in self.axes.items()}

    def columns(self, runs: np.ndarray) -> list[np.ndarray]:
        """Return the values of the traced axes in several runs."""
        indices = dict(self._indices(runs))
        return [np.asarray(self.axes[name].values)[indices[name]] for name in self.traced]

    def _count(self, names: tuple[str, ...]) -> int:
        return math.prod(self.axes[name].size for name in names if name not in self.together[1:])

    def _indices(self, runs: int | np.ndarray) -> Iterator[tuple[str, int | np.ndarray]]:
        """Yield each axis with its index in a run, or with its indices in several."""
        for name in reversed(self.order):
            if name not in self.together[1:]:
                runs, index = divmod(runs, self.axes[name].size)
                for moved in self.together if name in self.together else (name,):
                    yield moved, index
