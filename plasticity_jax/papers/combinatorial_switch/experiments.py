"""The experiments that `sweep` runs: `sparse_classifier` and `apple_stone`."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

import plasticity_jax as pj
from plasticity_jax.papers.combinatorial_switch import bitwise
from plasticity_jax.papers.combinatorial_switch.checks import require_whole
from plasticity_jax.papers.combinatorial_switch.classifier import (
    Classifier,
    answer,
    by_class,
    train,
)
from plasticity_jax.papers.combinatorial_switch.learner import Learner
from plasticity_jax.papers.combinatorial_switch.parts.clusters import Clusters
from plasticity_jax.papers.combinatorial_switch.patterns import sparse_patterns
from plasticity_jax.papers.combinatorial_switch.pools import Pools
from plasticity_jax.papers.combinatorial_switch.task import Task


class SparseClassifier(Classifier, pj.Experiment):
    """Memorise random sparse patterns with clusters of synapses (Tables 2 and 4).

    There are `n_p` distinct patterns, or as many as exist, with `n_e` of `n_i` inputs on. They are
    assigned in turn to `n_o` classes. The test shows the same patterns, with fresh noise. The other
    parameters are those of `Classifier`. The result is NaN if the sums could exceed 32 bits.
    """

    n_e: pj.Number = pj.param(6, at_least=1)
    n_i: int = pj.option(30, at_least=1)
    n_o: int = pj.option(10, at_least=1)
    n_p: int = pj.option(1000, at_least=1)

    outputs: ClassVar[dict[str, str]] = dict(percent_correct="%")

    def __check_init__(self) -> None:
        require_whole(self, "n_e")
        if not pj.is_traced(on := self.n_e + self.n_noise):
            pj.require(on <= self.n_i, f"n_e + n_noise ({on:g}) cannot exceed n_i ({self.n_i}).")
        pj.require(
            self.n_dupl or self.n_c <= self.n_i,
            f"With n_dupl = 0, n_c ({self.n_c}) cannot exceed n_i ({self.n_i}).",
        )

    def patterns(self, seed: pj.Seed) -> pj.Array:
        """Return the patterns of a seed. Row p has the label p mod `n_o`, unless it is empty."""
        return sparse_patterns(seed, self.n_i, self.n_p, self.n_e)

    def percent_correct(
        self,
        wiring: Clusters,
        taught: np.ndarray | pj.Array,
        tested: np.ndarray | pj.Array,
        seed: pj.Seed,
    ) -> pj.Array:
        """Train on one list of patterns and test on another, both labelled by their order."""
        labels, (n_learn, n_recall) = np.arange(self.n_p) % self.n_o, self.thresholds
        grouped, present = by_class(taught, labels, self.n_o)
        w = train(wiring, grouped, present & grouped.any(-1), self.t, self.n_noise, n_learn, seed)
        chosen = answer(wiring, w, tested, self.n_noise, n_recall, seed)[1]
        return _percent(chosen, labels, tested, wiring, w)

    @pj.precise
    def __call__(self, seed: pj.Seed) -> dict[str, pj.Number]:
        wiring, patterns = self.wire(self.n_i, self.n_o, seed), self.patterns(seed)
        return dict(percent_correct=self.percent_correct(wiring, patterns, patterns, seed))


@pj.precise
@pj.jit
def _percent(
    chosen: pj.Array,
    labels: np.ndarray,
    patterns: np.ndarray | pj.Array,
    wiring: Clusters,
    w: pj.Array,
) -> pj.Array:
    """Score the rows that hold a pattern. The others pad the list to a fixed length."""
    real = patterns.any(1)
    percent = 100 * ((chosen == labels) & real).sum(dtype=float) / real.sum()
    return jnp.where(bitwise.fits(wiring, w), percent, jnp.nan)


class AppleStone(Learner, pj.Experiment):
    """Learn by trial and error to eat apples and to push stones away (Section 6, Fig. 15).

    A seed is one subject. `passed` is 1 if it answers all four test objects with the correct
    action alone, and `correct` counts such answers. The parameters are those of `Learner`.
    """

    outputs: ClassVar[dict[str, str]] = dict(passed="", correct="")

    @pj.precise
    def __call__(self, seed: pj.Seed) -> dict[str, pj.Number]:
        task = Task.apples_and_stones()
        pools = Pools.of(task.features)
        assert pools is not None
        wiring = pools.wire(pools.draw(len(task.actions), self.clusters, self.n_c, seed))
        passed, fired = self.subject(task).run(wiring, seed, self.trials, self.trials)
        right = (fired == task.correct).all(1)[task.test]
        return dict(passed=passed[-1].astype(np.int32), correct=right.sum())
