"""How `fit` finds its minimum.

1. Choose starts, take gradient steps from each, and polish where they end (`search.py`).
2. If some spikes are random, draw more trains until their mean is exact enough, and go on.
3. Check the model's shortcuts against plain runs (`verification.py`). Where they fail, skip less.
   After a small error, the search goes on from its minima. If the error may have misled it, it
   begins again. At worst nothing is skipped in the end, so the checks are always passed.
"""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from plasticity_jax.fitting import verification
from plasticity_jax.fitting.intervals import Linear, Refits
from plasticity_jax.fitting.rows import RowModel
from plasticity_jax.fitting.scatter import Scatter
from plasticity_jax.fitting.scores import error_of, unnoticed, weights_of
from plasticity_jax.fitting.search import Candidates, Points, Search
from plasticity_jax.fitting.space import Space
from plasticity_jax.io.measurements import Measurements
from plasticity_jax.support.errors import DivergenceError, InputError
from plasticity_jax.support.progress import Advance

if TYPE_CHECKING:
    from optax import GradientTransformation


@dataclasses.dataclass
class Work:
    """What a fit has found so far. Each stage adds to it, so that none is lost to a later one.

    Attributes:
        space: That in which the `minima` lie.
        advance: The display of the progress.
        stage: What the fit is doing now.
        minima: Where the starts ended, best first. During a search, the best point yet.
        plain: The predictions of `induce` at the best point, once that has passed its checks.
        miss: How far the search's predictions lay from those, on the clock.
        linear: The scatter about the best point, and the fit's response to it.
        plausible: The points at other delays that the data allow, if a delay is fitted.
        refits: The bootstrap.
        held_out: Each condition as predicted without it, with the standard error `held_out_sd`.
    """

    data: Measurements
    space: Space
    advance: Advance
    stage: str = ""
    minima: Points | None = None
    plain: np.ndarray | None = None
    miss: float | None = None
    linear: Linear | None = None
    plausible: np.ndarray | None = None
    refits: Refits | None = None
    held_out: np.ndarray | None = None
    held_out_sd: np.ndarray | None = None

    def enter(self, stage: str) -> None:
        """Begin a stage of the fit."""
        self.stage = stage
        self.advance(0, stage)

    def note(self, detail: str) -> None:
        """Say where the present stage stands."""
        self.advance(0, f"{self.stage}, {detail}")

    def see(self, search: Search, points: Points) -> None:
        """Keep the best point of a search under way, for a Ctrl-C. Refits come after `plain`."""
        if self.plain is None:
            least = np.inf if self.minima is None else search.cost(self.minima)[0]
            if search.cost(points).min() < least:
                self.space, self.minima = search.space, search.best(points)

    def linearised(self) -> Linear:
        """Estimate the scatter about the best point so far."""
        assert self.minima is not None
        best = self.minima.take(0)
        predicted = best.predicted[0] if self.plain is None else self.plain
        scatter = Scatter.of(self.data, predicted, best.jacobian[0])
        return Linear(self.space, best, self.data, scatter)


class Method(NamedTuple):
    """`steps` of an optimiser and then, with `polish`, up to `rounds` of Levenberg and Marquardt.

    It searches each of the `spaces`, from so many `starts`.
    """

    work: Work
    model: RowModel
    spaces: Sequence[Space]
    starts: int
    rng: np.random.Generator
    optimizer: "GradientTransformation | None"
    steps: int
    polish: bool
    rounds: int = 60

    def run(self, tolerance: float, thorough: bool) -> tuple[Search, Points, Candidates]:
        """Search until the best point passes its checks. The arguments are those of `fit`.

        Return the search, its minima with the best first, and the pool of its possible starts.
        """
        work, model = self.work, self.model
        search, minima, pool = self._from_scratch()
        again = self._replace(steps=0 if self.polish else self.steps, rounds=20)
        while model.draw_enough(search.space.values(minima.x[0]), unnoticed(work.data)):
            work.enter(f"searching on {model.draws} draws of the random spikes")
            minima = again._minimise(search, minima.x)
        runs = model.runs
        if not (runs.shortened or verification.has_closed_form(runs)):  # It takes no shortcut.
            work.space, work.minima, work.plain = search.space, minima, minima.predicted[0]
            return search, minima, pool
        reach = max(2 * abs(work.data.dw).max(), 10 * tolerance)
        while True:
            work.enter("checking against the plain run")
            work.space, work.minima = search.space, minima
            probes = verification.Probes.around(search.space, minima.x[0], thorough)
            plain, ends_moved = verification.plain_run(runs, model.protocols, probes)
            if not np.isfinite(plain[0]).all():
                raise DivergenceError(
                    "The weight diverged in the plain run. Try smaller amplitudes."
                )
            lengthened, misled = verification.Check(probes, plain, tolerance, reach).mend(runs)
            if not (ends_moved or lengthened):
                break
            work.enter("searching on longer protocols")
            if ends_moved or misled:
                search, minima, pool = self._from_scratch()
            else:
                minima = again._minimise(search, minima.x)
        if runs.shortened:
            work.miss = float(abs(model.mean(plain)[0] - minima.predicted[0]).max())
        else:
            verification.check_closed_form(runs, probes.values[0], plain[0])
        work.plain = model.mean(plain)[0]
        return search, minima, pool

    def _from_scratch(self) -> tuple[Search, Points, Candidates]:
        """Search each space. The first wins unless the last lowers the error by more than 1%."""
        work, data, results = self.work, self.work.data, []
        work.enter("searching")
        for space in map(self._rescaled, self.spaces):
            search = Search(self.model, space, data.dw, weights_of(data), work.note, work.see)
            pool = search.candidates(self.starts, self.rng)
            x = pool.best(self.starts, search.targets, search.weights)
            results.append((search, self._minimise(search, x), pool))
        errors = [error_of(data, minima.predicted[0]) for _, minima, _ in results]
        return results[-1] if errors[-1] < 0.99 * errors[0] else results[0]

    def _rescaled(self, space: Space) -> Space:
        """Evaluate the start once, to find a scale for the parameters that begin at 0."""
        predicted, jacobian = (x[0] for x in self.model.linearised(space.start[None]))
        if np.isfinite(predicted).all() and not (finite := np.isfinite(jacobian).all(0)).all():
            raise InputError(
                f"The rule's derivative by {space.paths[finite.argmin()]} is not finite at the "
                "start. Look for a root, power or logarithm of 0, or fix that parameter."
            )
        effect = abs(np.nan_to_num(jacobian)).max(0) / max(abs(self.work.data.dw).max(), 0.01)
        return space.rescaled(effect)

    def _minimise(self, search: Search, x: np.ndarray) -> Points:
        """Return where each start ends, best first."""
        if self.steps and x.shape[1]:
            points = search.descend(x, self.optimizer, self.steps)
        else:
            points = search.at(x)
        if self.polish:
            points = search.polish(points, self.rounds, 1e-6)
            for column in np.flatnonzero(search.space.rugged).tolist():
                best = int(search.cost(points).argmin())
                lowest = search.best(search.scan(points.x[best], column))
                points.put(np.array([best]), search.polish(lowest, self.rounds, 1e-6))
        costs = search.cost(points)
        if not np.isfinite(costs.min()):
            raise DivergenceError("The weight diverged from every start. Try smaller amplitudes.")
        return points.take(np.argsort(costs, kind="stable"))
