"""Intervals for parameters, predictions and differences between groups.

Near its minimum a fit is linear: each parameter is a weighted sum of the rows, so the `Scatter`
gives its standard error and its Student interval exactly (`Linear`). Bootstrap refits show what
that leaves out: curvature, bounds and other minima. But they take the scatter as known, and 200 of
them give a noisy quantile. So the same noise is also passed through the linear fit, and each end of
the refits' interval is stretched by the factor that makes that end right for the linear fit
(`Refits`). Say that the linear fit's upper end should lie 0.22 above its best value, and that this
noise takes it only 0.20 above. The refits' upper end is then moved out by a tenth. For a rule that
is linear in its parameters, the result is the Student interval.

Refits never move along a direction in which the fit is flat, which would pass for a narrow
interval. `Linear.valley` walks such directions, and the intervals take in the points it reaches.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from plasticity_jax.fitting.scatter import LEVEL, Scatter, critical
from plasticity_jax.fitting.scores import chi_square, folds_of, weights_of
from plasticity_jax.fitting.search import Points, Search
from plasticity_jax.fitting.space import Columns, Space
from plasticity_jax.io.measurements import Measurements

_QUANTILES = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
_FLAT = 0.1  # The share of a parameter's linear variance that may come from its range alone.
_JUMP = 7.35  # The rise in chi-square that a 95% interval for the place of a jump allows.
_VAGUE = 1e4  # In ranges: a prior so wide that it holds only what the data do not feel at all.


class Difference(NamedTuple):
    """A parameter in the first of two groups minus that in the second.

    `p` is the two-sided chance of so large a difference if there were none. It is below 0.05 just
    when the interval leaves out 0. `p_adjusted` allows for all of a fit's differences (Holm).
    """

    parameter: str
    groups: tuple[str, str]
    value: float
    interval: tuple[float, float]
    p: float
    p_adjusted: float


def holm(chances: np.ndarray) -> np.ndarray:
    """Adjust p values for making all of these tests: the k-th largest is multiplied by k.

    None is then allowed to be below a smaller one's, so 0.01, 0.04 and 0.03 become 0.03, 0.06 and
    0.06.
    """
    order, adjusted = np.argsort(chances), np.empty(len(chances))
    adjusted[order] = np.maximum.accumulate(chances[order] * np.arange(len(chances), 0, -1))
    return np.minimum(adjusted, 1)


class Linear(NamedTuple):
    """A fit as a linear function of the data, around its `best` point."""

    space: Space
    best: Points
    data: Measurements
    scatter: Scatter

    def _weights(self) -> np.ndarray:
        """Return the fit's weights, scaled so that a typical weighted residual is 1."""
        weights = weights_of(self.data)
        return weights / np.sqrt(np.mean((weights * self.scatter.by_row)[self.data.counted] ** 2))

    def response(
        self, jacobian: np.ndarray, weights: np.ndarray, prior: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return how the coordinates follow each row, and how they follow what the data leave open.

        The first array is by coordinate and condition: how far the fit moves if that measurement
        moves by 1. Least squares alone would give infinity along a flat direction. So each
        coordinate is taken to have the s.d. `prior` before the data, which then narrow it. Each
        column of the second array is one direction, times the s.d. that the prior still leaves
        along it.
        """
        scaled = np.vstack([jacobian * weights[:, None] * prior, np.zeros((len(prior),) * 2)])
        u, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
        open_ = prior[:, None] * directions.T / (1 + sizes**2)
        return open_ * sizes @ u[: len(weights)].T * weights, open_

    def influence(self, ranges: float = _VAGUE) -> tuple[np.ndarray, np.ndarray]:
        """Return the `response` at the best point, for a prior as wide as so many ranges."""
        low, high = self.space.box
        return self.response(self.best.jacobian[0], self._weights(), ranges * (high - low))

    def _variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each coordinate's variance from noise, and from flat directions.

        A flat direction ends where the first parameter meets its bound, so one that moves only a
        little along it gets only a little wider.
        """
        influence, open_ = self.influence(0.55)  # Twice this s.d. is a little more than the range.
        return self.scatter.errors(influence)[0] ** 2, (open_**2).sum(1)

    def intervals(self) -> np.ndarray:
        """Return rough ends for each parameter, for a fit without refits."""
        reach = 2 * np.sqrt(sum(self._variances()))
        return self.space.legal(self.best.x + np.outer([-1, 1], reach)).T

    def valley(self, search: Search) -> np.ndarray:
        """Return the farthest points, for each parameter in doubt, that predict about the same.

        The parameter is pulled towards each of its bounds, while the others adjust to keep the
        predictions. The pull is so weak that all the way is worth only the rise in chi-square that
        a 95% interval allows. So a parameter that the data hold stays, and a flat one arrives.
        """
        noise, flat = self._variances()
        x, count = self.best.x[0], len(self.data)
        if not (loose := np.flatnonzero(flat > _FLAT * (noise + flat))).size:
            return self.best.x
        pulled = np.tile(np.eye(len(x))[loose], (2, 1))
        way = np.repeat(self.space.box, len(loose), axis=0) - x
        # The target is twice as far as the bound, so the cost falls from 4 to 1 on the way.
        pull = pulled * critical(np.inf) / np.sqrt(3) / np.maximum(abs(way), 1e-3)
        targets = np.hstack([self.best.predicted.repeat(len(way), 0), x + 2 * way])
        weights = np.hstack([np.broadcast_to(self._weights(), (len(way), count)), pull])
        search = search._replace(targets=targets, weights=weights, tethered=True)
        start = search.at(self.best.x).take(np.zeros(len(way), int))
        return np.vstack([x, search.polish(start, 60, 1e-4).x])

    def other_delays(self, search: Search) -> tuple[Points, np.ndarray]:
        """Scan each delay. Return all the points, and those that fit almost as well as the best.

        The scan has gaps, so each such point also stands for the delays halfway to its neighbours.
        """
        scans, found, search = [], [self.best.x], search._replace(weights=self._weights())
        for column in np.flatnonzero(self.space.rugged).tolist():
            scans.append(tried := search.scan(self.best.x[0], column))
            good = search.cost(tried) <= search.cost(self.best) + _JUMP
            delays, (low, high) = tried.x[:, column], self.space.box
            edges = np.hstack([low[column], (delays[1:] + delays[:-1]) / 2, high[column]])
            for side in (edges[:-1], edges[1:]):
                found.append(tried.x[good])
                found[-1][:, column] = side[good]
        return Points.joined(scans), np.vstack(found)

    def withheld_errors(self, refits: Points) -> np.ndarray:
        """Return the standard error of each row's prediction by the refit that withheld it.

        It has the noise of the other rows, and a step of 1 along whatever they leave open.
        """
        folds, weights, (low, high) = folds_of(self.data), self._weights(), self.space.box
        sums, open_ = np.zeros((len(folds),) * 2), np.zeros(len(folds))
        for row, (x, jacobian) in enumerate(zip(refits.x, refits.jacobian, strict=True)):
            prior = np.minimum(high - low, 1) * ((low < x) & (x < high))
            influence, left = self.response(jacobian, weights * (folds != folds[row]), prior)
            sums[row], open_[row] = jacobian[row] @ influence, np.linalg.norm(jacobian[row] @ left)
        return np.hypot(self.scatter.errors(sums)[0], open_)


class Refits(NamedTuple):
    """The bootstrap: the fit, made again on many copies of the data with new noise.

    Attributes:
        noise: What was added to the data, by copy and condition.
        points: The refit to each copy.
        valley: Further coordinates that fit about as well as the best, which intervals must take
            in.
    """

    linear: Linear
    noise: np.ndarray
    points: Points
    valley: np.ndarray

    @staticmethod
    def of(
        linear: Linear, search: Search, minima: Points, noise: np.ndarray, plausible: np.ndarray
    ) -> "Refits":
        """Refit to copies of the data, each with a row of `noise` added.

        Each refit begins at the known minimum that suits its copy best; `minima` has the best
        first. Delays stay as they are there, since they were scanned. The `plausible` points of
        that scan join the valley.
        """
        noisy = search._replace(targets=search.targets + noise)
        costs = chi_square(minima.predicted, noisy.targets[:, None], search.weights)
        nearest = (costs <= costs.min(1, keepdims=True) * 1.001).argmax(1)
        points = noisy.polish(minima.take(nearest), 20, 5e-3, held=search.space.rugged)
        return Refits(linear, noise, points, np.vstack([linear.valley(search), plausible]))

    def _ends(self, best: np.ndarray, samples: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return the lower and upper ends of the intervals of some quantities.

        Each has its `best` value, its `samples` from the refits, and its `slopes` by coordinate.
        """
        sums = slopes @ self.linear.influence()[0]
        error, freedom = self.linear.scatter.errors(sums)
        found, linear = (
            np.quantile(x, _QUANTILES, axis=0) for x in (samples - best, self.noise @ sums.T)
        )
        exact = critical(freedom) * error
        stretch = np.divide(exact, abs(linear), np.ones_like(linear), where=linear != 0)
        return best + stretch * [found[0].clip(max=0), found[1].clip(min=0)]

    def intervals(self) -> np.ndarray:
        """Return the ends of each parameter's interval. Positive ones are stretched by ratio."""
        space, x = self.linear.space, self.linear.best.x[0]
        best, samples = (np.where(space.positive, y, np.sinh(y)) for y in (x, self.points.x))
        ends = self._ends(best, samples, np.eye(len(x)))
        reached = np.vstack([np.where(space.positive, ends, np.arcsinh(ends)), self.valley])
        return space.legal(np.clip([reached.min(0), reached.max(0)], *space.box)).T

    def band(self) -> np.ndarray:
        """Return the lower and upper ends of each prediction."""
        best = self.linear.best
        return self._ends(best.predicted[0], self.points.predicted, best.jacobian[0])

    def differences(self, columns: Columns) -> tuple[Difference, ...]:
        """Compare each two groups in each parameter that they have separately.

        A difference is a sum of the parameters with the `signs` 1 and -1. It gets its interval as
        any other quantity does, and its p value from that interval, so that the two always agree.
        """
        space, x, groups = self.linear.space, self.linear.best.x[0], self.linear.data.groups
        rows = {group: groups.index(group) for group in groups}
        names, pairs, signs = [], [], []
        for own in columns.index.T:
            for earlier, later in itertools.combinations(rows, 2):
                first, second = own[rows[later]], own[rows[earlier]]
                if first != second:
                    names.append(columns.names[first].removesuffix(f"[{later}]"))
                    pairs.append((later, earlier))
                    signs.append(np.eye(len(x))[first] - np.eye(len(x))[second])
        if not names:
            return ()
        best, samples, valley = (
            space.legal(y) @ np.transpose(signs) for y in (x, self.points.x, self.valley)
        )
        slopes = np.array(signs) * space.slopes(x)
        reached = np.vstack([self._ends(best, samples, slopes), valley])
        low, high = reached.min(0), reached.max(0)
        # The half of the interval that faces 0 gives the standard error of the test.
        freedom = self.linear.scatter.errors(slopes @ self.linear.influence()[0])[1]
        error = np.where(best > 0, best - low, high - best) / critical(freedom)
        chances = 2 * special.stdtr(np.minimum(freedom, 1e9), -abs(best) / error.clip(min=1e-150))
        ends = zip(low.tolist(), high.tolist(), strict=True)
        tests = chances.tolist(), holm(chances).tolist()
        return tuple(map(Difference, names, pairs, best.tolist(), ends, *tests))
