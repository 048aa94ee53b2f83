"""CMA-ES in the unit cube. The same seed and the same rankings give the same proposals.

CMA-ES draws each generation from a normal distribution. It then moves the mean towards the better
candidates, and stretches the covariance along the way that they went. So it learns the direction of
a narrow valley, and needs only ranks. The `cmaes` package does that; this file adds the bounds.
"""

import cmaes
import numpy as np

_MARGIN = 0.02
_RESOLUTION = 2.0**-32  # Points are rounded to this, since processors differ in the last digits.


class Strategy:
    """Proposes points, and updates its distribution from their ranks.

    CMA-ES itself is unbounded, and its points are reflected into the cube. So every proposal
    is in range, and a best value on a bound is approached as fast as any other.

    The mirrors stand a margin outside the cube, and a point in that margin is moved onto the
    bound, so that the bound itself gets tried. But all such points tie, which would hide a best
    value just inside. So once half of a generation is on a parameter's bounds, its range is
    stretched from mirror to mirror, with no margins left, unless `mirrors` is false.
    """

    def __init__(
        self, start: np.ndarray, spread: float, population: int, seed: int, mirrors: bool
    ) -> None:
        self._spread, self._mirrors = spread, mirrors
        self._mirrored = np.zeros(len(start), bool)
        self._population, self._random = population, np.random.RandomState(seed)
        self._begin(start)

    @property
    def centre(self) -> np.ndarray:
        """The mean of the present distribution."""
        return self._in_cube(_rounded(self._cma.mean))

    @property
    def width(self) -> float:
        """How far apart the points of the latest generation lie, with margins as they now are."""
        return np.ptp(self._in_cube(self._asked), axis=0).max()

    def ask(self) -> np.ndarray:
        """Return a generation, one point a row."""
        self._asked = _rounded(np.array([self._cma.ask() for _ in range(self._population)]))
        return self._in_cube(self._asked)

    def tell(self, ranks: np.ndarray) -> None:
        """Move towards the points of lowest rank.

        While all points tie, as they do if all diverge or all are silent, there is nothing to
        move towards. The search then begins again somewhere else.
        """
        if self._mirrors:
            self._mirrored |= (self._in_cube(self._asked) % 1 == 0).mean(0) >= 0.5
        if ranks.any() or self._cma.generation:
            self._cma.tell(list(zip(self._asked, map(float, ranks), strict=True)))
        else:
            self._begin(self._random.uniform(size=self._cma.dim))

    def _in_cube(self, points: np.ndarray) -> np.ndarray:
        """Fold points back and forth between the mirrors, and then deal with the margins."""
        width = 1 + 2 * _MARGIN
        between = width - np.abs((points + _MARGIN) % (2 * width) - width)
        return np.where(self._mirrored, between / width, np.clip(between - _MARGIN, 0, 1))

    def _begin(self, start: np.ndarray) -> None:
        seed = int(self._random.randint(2**31 - 1))
        self._cma = cmaes.CMA(
            np.array(start, float), self._spread, seed=seed, population_size=self._population
        )


def _rounded(points: np.ndarray) -> np.ndarray:
    return np.round(points / _RESOLUTION) * _RESOLUTION
