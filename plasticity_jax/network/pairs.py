"""Pairs of neurons: their distance, and those that are near each other."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax.typing import ArrayLike

if TYPE_CHECKING:
    from scipy.spatial import KDTree

BLOCK = 2**17  # The pairs that are looked at together.

Pairs = tuple[np.ndarray, np.ndarray]


class Space(NamedTuple):
    """The positions of all sources and targets, one row each. With a `period`, space wraps.

    Positions are rounded: 0.3 - 0.1 is not 0.2, least of all in float32. `slack` is the most that
    this can add to a distance.
    """

    pre: np.ndarray
    post: np.ndarray
    period: np.ndarray | None
    slack: float = 0.0

    def distance(self, pre: np.ndarray, post: np.ndarray) -> np.ndarray:
        """Return the distance between the neurons of each pair."""
        apart = np.abs(self.pre[pre] - self.post[post])
        if self.period is not None:
            apart %= self.period
            apart = np.minimum(apart, self.period - apart)
        distance = np.sqrt(np.einsum("ij,ij->i", apart, apart))
        if not self.slack:
            return distance
        # One that is a round number but for the slack becomes that number, so `d <= 0.2` holds.
        rounded = np.round(distance, math.floor(-math.log10(10 * self.slack)))
        return np.where(np.abs(rounded - distance) <= self.slack, rounded, distance)

    def widened(self, reach: float) -> float:
        """Return a reach that takes in all neighbours on a grid, however their positions round."""
        as_typed = float(str(np.float32(reach))) if float(np.float32(reach)) == reach else reach
        return max(reach, as_typed) * (1 + 1e-9) + self.slack


def slack_of(positions: ArrayLike) -> float:
    """Return how far a point may be from where it was meant, given its precision and its size."""
    points = np.asarray(positions)
    precision, size = np.finfo(points.dtype), float(np.abs(points).max())
    if size <= 2**precision.nmant and not (points % 1).any():  # Whole numbers are exact.
        return 0.0
    return float(precision.eps) * size * math.sqrt(points[0].size)


def all_pairs(rows: np.ndarray, columns: np.ndarray) -> Iterator[Pairs]:
    """Yield every pair in order, a few whole rows at a time."""
    height = max(BLOCK // len(columns), 1)
    for start in range(0, len(rows), height):
        block = rows[start : start + height]
        yield np.repeat(block, len(columns)), np.tile(columns, len(block))


class Neighbours:
    """Finds the `columns` within `reach` of a row, by a tree. The rows are the space's sources."""

    def __init__(self, columns: np.ndarray, space: Space, reach: float) -> None:
        self.columns, self.space, self.reach = columns, space, space.widened(reach)
        self._others = self._tree(space.post[columns])

    def _tree(self, points: np.ndarray) -> "KDTree":
        from scipy.spatial import KDTree

        if (period := self.space.period) is None:
            return KDTree(points)
        # A tiny negative position wraps to the period itself, so it is wrapped twice.
        return KDTree(points % period % period, boxsize=period)

    def counts(self, rows: np.ndarray) -> np.ndarray:
        """Return how many neighbours each row has."""
        return self._others.query_ball_point(self.space.pre[rows], self.reach, return_length=True)

    def pairs(self, rows: np.ndarray) -> Iterator[Pairs]:
        """Like `all_pairs`, for those within reach."""
        ends = np.flatnonzero(np.diff(np.cumsum(self.counts(rows)) // BLOCK)) + 1
        for block in np.split(rows, ends):
            own = self._tree(self.space.pre[block])
            found = own.sparse_distance_matrix(self._others, self.reach, output_type="ndarray")
            order = np.lexsort((found["j"], found["i"]))
            yield block[found["i"][order]], self.columns[found["j"][order]]
