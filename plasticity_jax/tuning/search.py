"""The three stages of a search: the generations, the choice of a winner, and its test.

The best of hundreds of noisy candidates is partly just the luckiest, and would look better than it
is. So each stage has seeds of its own:

1. All generations run on the same seeds, so that candidates differ only by their values.
2. A few finalists run on new seeds, on which their luck does not carry over. The best one wins.
3. The winner runs on a third set, the *held-out* seeds. Nothing was chosen by these, so what they
   show is a fair measurement.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from plasticity_jax.support.errors import DivergenceError
from plasticity_jax.support.progress import Advance
from plasticity_jax.sweeps.results import DIVERGED
from plasticity_jax.tuning.objective import Objective, Scores
from plasticity_jax.tuning.space import Range
from plasticity_jax.tuning.strategy import Strategy
from plasticity_jax.tuning.trials import CANDIDATE, Candidates, Trials, by_run

GENERATION = "generation"
_FINALISTS = 4
_ON_TARGET = 0.01  # The loss of an output that is a tenth of a margin from its aim.
_WELL_WITHIN = 0.25  # The loss at half a margin.
_CONVERGED = 1e-6  # The spread of a generation, as a share of each range.


class Seeds(NamedTuple):
    """The seeds of the generations, of the choice and of the test. No two stages share one."""

    search: np.ndarray | None = None
    choice: np.ndarray | None = None
    held_out: np.ndarray | None = None

    def runs(self, candidates: int) -> int:
        """Count the runs of a search that tries so many candidates."""
        search, choice, held_out = (1 if x is None else len(x) for x in self)
        return candidates * search + _FINALISTS * choice + 2 * held_out


class Search:
    """The state of one search. Call `evolve`, `choose` and `test` in turn.

    Attributes:
        tried: The candidates of each generation so far.
        scores: How each of those generations did.
    """

    def __init__(
        self,
        trials: Trials,
        objective: Objective,
        ranges: dict[str, Range],
        start: dict[str, float],
        seeds: Seeds,
        strategy: Strategy,
    ) -> None:
        self.trials, self.objective, self.ranges = trials, objective, ranges
        self.start, self.seeds, self._strategy = start, seeds, strategy
        self.tried: list[Candidates] = []
        self.scores: list[Scores] = []

    def evolve(self, generations: int, most: int, advance: Advance) -> str:
        """Run the generations, or up to `most` while closing in, and return why they ended."""
        for generation in range(1, most + 1):
            if generation > generations and not self._closing_in():
                break
            candidates = self._values(self._strategy.ask())
            name = f"{GENERATION}-{generation:04d}"
            shown = advance if generation <= generations else lambda *_: None  # Not planned for.
            scores, _ = self._run(name, candidates, self.seeds.search, shown)
            self.tried.append(candidates)
            self.scores.append(scores)
            self._strategy.tell(scores.ranks())
            close = (scores.loss <= _ON_TARGET) & (scores.diverged == 0)
            if self.objective.loss is None and close.mean() >= 0.5:
                return "on target"
            if self._strategy.width <= _CONVERGED:
                return "converged"
        return "out of generations"

    def _closing_in(self) -> bool:
        """Whether no candidate is well within the targets, but the search has not settled."""
        best = np.fmin.reduce(self._all_scores().loss)
        usual = np.median(np.nan_to_num(self.scores[-1].loss, nan=np.inf))  # Diverged is worst.
        return self.objective.loss is None and bool(_WELL_WITHIN < best < usual / 2)

    def choose(self, advance: Advance) -> dict[str, float]:
        """Return the finalist that does best on fresh seeds, which removes the selection bias.

        The finalists are the two best candidates, the mean of the distribution, and the start.
        """
        scores = self._all_scores()
        best = np.argsort(scores.ranks(), kind="stable")[: _FINALISTS - 2]
        centre = self._values(self._strategy.centre[None])
        finalists = {
            name: np.array([*self._all(name).ravel()[best], *centre[name], self.start[name]])
            for name in self.ranges
        }
        final, _ = self._run(f"choice-{len(self.tried):04d}", finalists, self.seeds.choice, advance)
        if np.isnan(final.loss).all() and np.isnan(scores.loss).all():
            raise DivergenceError(
                f"Every run of all {len(scores.loss):,} candidates diverged. Narrow the ranges, "
                "or start from values that are known to work."
            )
        return {name: x[final.ranks().argmin()].item() for name, x in finalists.items()}

    def test(self, winner: dict[str, float], advance: Advance) -> tuple[Scores, xr.Dataset]:
        """Run the start and the winner on the held-out seeds."""
        both = {name: np.array([self.start[name], winner[name]]) for name in self.ranges}
        name = f"held-out-{len(self.tried):04d}"
        scores, runs = self._run(name, both, self.seeds.held_out, advance)
        values = {name: (CANDIDATE, x, self._units(name)) for name, x in both.items()}
        return scores, runs.assign_coords({CANDIDATE: ["start", "tuned"], **values})

    def best(self) -> dict[str, float]:
        """Return the candidate that has done best so far, on the seeds of the search."""
        index = self._all_scores().ranks().argmin()
        return {name: self._all(name).ravel()[index].item() for name in self.ranges}

    def history(self) -> xr.Dataset:
        """Return every candidate, with its score on the seeds of the search."""
        found = {name: self._all(name) for name in self.ranges}
        found |= {name: [x.means[name] for x in self.scores] for name in self.objective.goals}
        found |= {
            "loss": [x.loss for x in self.scores],
            DIVERGED: [x.diverged for x in self.scores],
        }
        dims = GENERATION, CANDIDATE
        return xr.Dataset(
            {name: (dims, np.array(x), self._units(name)) for name, x in found.items()},
            {GENERATION: np.arange(1, len(self.tried) + 1)},
        )

    def _run(
        self, name: str, candidates: Candidates, seeds: np.ndarray | None, advance: Advance
    ) -> tuple[Scores, xr.Dataset]:
        """Run and score a round. A run whose loss is not finite is marked as diverged too."""
        runs = self.trials.run(name, candidates, seeds, advance)
        with self.trials.plan.context():
            scores, diverged = self.objective.score(by_run(runs))
        flags = runs[DIVERGED]
        return scores, runs.assign({DIVERGED: flags.copy(data=diverged.reshape(flags.shape))})

    def _values(self, points: np.ndarray) -> Candidates:
        return {name: x.at(points[:, k]) for k, (name, x) in enumerate(self.ranges.items())}

    def _all(self, name: str) -> np.ndarray:
        return np.array([candidates[name] for candidates in self.tried])

    def _all_scores(self) -> Scores:
        loss = np.concatenate([x.loss for x in self.scores])
        return Scores(loss, np.concatenate([x.diverged for x in self.scores]), {})

    def _units(self, name: str) -> dict[str, str]:
        unit = self.trials.layout.units.get(name)
        return dict(units=unit) if unit else {}
