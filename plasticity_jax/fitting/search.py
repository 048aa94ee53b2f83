"""Minimise chi-square from many starts at once.

Every array has a row for each start, or for each refit. All rows are evaluated in one compiled
batch, and the little algebra between two evaluations is done in NumPy. That is why this is not
SciPy's `least_squares`, which follows one start at a time.

`descend` takes plain gradient steps, which are robust far from a minimum. `polish` then uses the
method of Levenberg and Marquardt: it treats the predictions as linear in the parameters, and jumps
to the minimum of that linear model. With one parameter, a residual r and a slope s, the jump is

    r s / (s² + damping)

Without damping that is r / s, which would remove the residual if the slope stayed the same. The
damping grows after a step that made the error worse, which is then taken back. It shrinks after one
that gained about what the linear model promised.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.fitting.rows import RowModel
from plasticity_jax.fitting.scores import chi_square
from plasticity_jax.fitting.space import Space
from plasticity_jax.support.types import Array, Number, PyTree

if TYPE_CHECKING:
    from optax import GradientTransformation

SCREENED = 128  # Random points for each start, where starts are screened.
GRID = 48  # The values of a delay that a scan tries.


class Points(NamedTuple):
    """Some points, with what the model says there.

    Attributes:
        x: Their coordinates in the `Space`, by point and parameter.
        predicted: By point and condition.
        jacobian: The slopes of the predictions, by point, condition and coordinate.
    """

    x: np.ndarray
    predicted: np.ndarray
    jacobian: np.ndarray

    def take(self, rows: int | np.ndarray) -> "Points":
        """Return a copy of some rows."""
        return Points(*(part[np.atleast_1d(rows)] for part in self))

    @staticmethod
    def joined(parts: "Sequence[Points]") -> "Points":
        """Put the rows of several under each other."""
        return Points(*map(np.concatenate, zip(*parts, strict=True)))

    def put(self, rows: int | np.ndarray, new: "Points") -> None:
        """Overwrite some rows."""
        for part, values in zip(self, new, strict=True):
            part[rows] = values


class Candidates(NamedTuple):
    """Possible starts, the user's first, and their predictions. They do not depend on the data."""

    x: np.ndarray
    predicted: np.ndarray

    def best(self, count: int, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the user's start, and the others that come nearest to the targets."""
        costs = chi_square(self.predicted, targets, weights)
        costs[0] = -1
        return self.x[np.argsort(costs, kind="stable")[:count]]


class Search(NamedTuple):
    """A model, its parameter space, and what it should predict.

    Attributes:
        targets: The measurements. For refits, each point may have a row of its own.
        weights: Of the residuals, in the same way.
        note: Is told of the progress.
        seen: Is told of all points that are evaluated.
        tethered: Append the coordinates to the predictions, so that they can be given targets too.
    """

    model: RowModel
    space: Space
    targets: np.ndarray
    weights: np.ndarray
    note: Callable[[str], None]
    seen: Callable[["Search", Points], None]
    tethered: bool = False

    def cost(self, points: Points) -> np.ndarray:
        """Return the chi-square of each point."""
        return chi_square(points.predicted, self.targets, self.weights)

    def best(self, points: Points) -> Points:
        """Return the point of the lowest cost."""
        return points.take(int(self.cost(points).argmin()))

    def at(self, x: np.ndarray) -> Points:
        """Evaluate the model. A derivative that is not finite is replaced by 0."""
        predicted, jacobian = self.model.linearised(self.space.values(x))
        jacobian = np.where(abs(jacobian) < 1e100, jacobian, 0) * self.space.slopes(x)[:, None]
        if self.tethered:
            identity = np.tile(np.eye(x.shape[1]), (len(x), 1, 1))
            predicted, jacobian = np.hstack([predicted, x]), np.hstack([jacobian, identity])
        points = Points(x, predicted, jacobian)
        self.seen(self, points)
        return points

    def candidates(self, starts: int, rng: np.random.Generator) -> Candidates:
        """Return the user's start, then random ones.

        If every parameter has a stated range, there are many more than will be used. The error of a
        rule with thresholds is flat over most of the range, and a start there never moves.
        """
        if not self.space.paths or starts == 1:
            starts = 1
        elif self.space.stated.all():
            x = self.space.sample(starts * SCREENED, rng)
            return Candidates(x, self.model.predictions(self.space.values(x)))
        x = self.space.sample(starts, rng)
        return Candidates(x, self.at(x).predicted)

    def descend(
        self, x: np.ndarray, optimizer: "GradientTransformation | None", steps: int
    ) -> Points:
        """Take steps of an optax optimiser from each row; return the best point on each path."""
        import optax  # It is slow to import, and a fit with steps=0 does not need it.

        optimizer = optax.with_extra_args_support(optimizer or optax.adam(0.1))
        (low, high), count = self.space.box, len(self.targets)

        def error(x: Array) -> Array:  # Traced only by optimisers that search along a line.
            values = jnp.atleast_2d(self.space.values(jnp.clip(x, low, high), jnp))
            return jnp.mean(((self.targets - self.model.function(values)) * self.weights) ** 2)

        @jax.jit
        @jax.vmap
        def step(x: Number, state: PyTree, value: Number, grad: Number) -> tuple[Array, PyTree]:
            change, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=error)
            return jnp.clip(x + jnp.nan_to_num(jnp.asarray(change)), low, high), state

        state, here = jax.jit(jax.vmap(optimizer.init))(x), self.at(x)
        best = here.take(np.arange(len(x)))
        for number in range(steps):
            self.note(f"gradient step {number + 1} of {steps}")
            value = self.cost(here)
            residuals = np.where(np.isfinite(value)[:, None], here.predicted - self.targets, 0)
            grad = 2 * np.einsum("rc,rcp->rp", residuals * self.weights**2, here.jacobian)
            moved, state = step(here.x, state, value / count, grad / count)
            here = self.at(np.array(moved))
            lower = self.cost(here) < self.cost(best)
            best.put(lower, here.take(lower))
        return best

    def scan(self, x: np.ndarray, column: int) -> Points:
        """Hold a delay at values all over its range, and at that of `x`, and refit the others.

        No slope leads from one side of a jump to the other, so a search cannot do without this.
        The values are in order. They avoid round numbers, at which spikes would coincide.
        """
        space, shares = self.space, (np.arange(GRID) + np.sqrt(0.2)) / GRID
        low, high = space.values(np.array(space.box))
        grid = space.coordinates(low + shares[:, None] * (high - low))
        rows = np.tile(x, (GRID + 1, 1))
        rows[:, column] = np.sort(np.append(grid[:, column], x[column]))
        return self.polish(self.at(rows), 30, 1e-5, np.arange(len(x)) == column)

    def polish(
        self, start: Points, steps: int, tolerance: float, held: np.ndarray | np.bool_ = np.False_
    ) -> Points:
        """Take up to `steps` of Levenberg and Marquardt, within the bounds.

        A point has converged once two steps in a row neither gain nor promise more than the share
        `tolerance` of its cost. It then drops out, so a few slow ones do not hold up the batch. The
        `held` coordinates do not move.
        """
        points, (low, high) = start.take(np.arange(len(start.x))), self.space.box
        targets, weights, _ = np.broadcast_arrays(self.targets, self.weights, start.predicted)
        cost = self.cost(points)
        damping, stalls = np.full(len(cost), 0.1), np.where(np.isfinite(cost), 0, 2)
        for number in range(steps if len(low) else 0):
            if not (rows := np.flatnonzero((stalls < 2) & (cost > 1e-20))).size:
                break
            self.note(f"step {number + 1} of at most {steps}, {rows.size} still moving")
            here, y, w = points.take(rows), targets[rows], weights[rows]
            jacobian, residuals = here.jacobian * w[..., None] * ~held, (y - here.predicted) * w
            x = _bounded_step(here.x, jacobian, residuals, damping[rows], low, high)
            trial = self.at(x)
            gain = cost[rows] - chi_square(trial.predicted, y, w)
            linear = residuals - np.einsum("rcp,rp->rc", jacobian, x - here.x)
            expected_gain = cost[rows] - (linear**2).sum(-1)
            stalled = np.maximum(gain, abs(expected_gain)) <= tolerance * cost[rows]
            stalls[rows] = np.where(stalled, stalls[rows] + 1, 0)
            damping[rows] *= np.select([gain <= 0, gain > expected_gain / 2], [8.0, 0.2], 1.5)
            points.put(rows[gain > 0], trial.take(gain > 0))
            cost[rows] = chi_square(points.predicted[rows], y, w)
        return points


def _bounded_step(
    x: np.ndarray,
    jacobian: np.ndarray,
    residuals: np.ndarray,
    damping: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """Return the new coordinates after a damped step that stays within the bounds.

    Merely clipping the step would spoil it, since the other coordinates have counted on the part
    that was cut off. So a coordinate that hits a bound is pinned there, and the others are solved
    for again.
    """
    downhill = np.einsum("rcp,rc->rp", jacobian, residuals)
    pinned = ((x <= low) & (downhill < 0)) | ((x >= high) & (downhill > 0))

    new = x
    for _ in range(3):
        rest = residuals - np.einsum("rcp,rp->rc", jacobian, np.where(pinned, new - x, 0))
        step = _damped_step(jacobian * ~pinned[:, None], rest, damping)
        wanted = np.where(pinned, new, x + step)
        new = wanted.clip(low, high)
        pinned = pinned | (new != wanted)
    return new


def _damped_step(jacobian: np.ndarray, residuals: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Solve the linear model with its damping, and move no coordinate by more than 2.

    The singular vectors are directions that do not interact, so each takes the jump of one
    parameter.
    """
    u, s, vt = np.linalg.svd(jacobian, full_matrices=False)
    along = np.einsum("rck,rc->rk", u, residuals) * s / (s**2 + damping[:, None] + 1e-14)
    step = np.einsum("rkp,rk->rp", vt, along)
    return step / (abs(step).max(-1, keepdims=True) / 2).clip(min=1)
