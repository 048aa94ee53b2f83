"""The experiments that `sweep` can run."""

import dataclasses
import os
from typing import ClassVar

import numpy as np

from plasticity_jax import Experiment, Number, Seed, option, param, precise
from plasticity_jax.papers.bimodal_memory.measures import discrimination, firing
from plasticity_jax.papers.bimodal_memory.memory import Memory
from plasticity_jax.papers.bimodal_memory.model import Model
from plasticity_jax.papers.bimodal_memory.pairs import Pairs
from plasticity_jax.papers.bimodal_memory.schedule import STEPS


class Bimodal(Experiment):
    """Learn pairs of bitmaps in a fixed order, then tell them apart in a random one.

    `same` and `different` are the mean correlations of the associative module's response with the
    template of its own pair and with those of the others. `accuracy` is the share of responses
    that match their own template best, and `firing` the share of the cells that fire in a cycle.
    `curve` is the correlation in each step of learning.

    `pairs` is a file of your own bitmaps, or `Pairs`.
    """

    top_down: bool = option(True, choices=(True, False))
    pairs: Pairs | str | os.PathLike[str] = option("")
    model: Model = Model()

    outputs: ClassVar[dict[str, str]] = dict(
        same="", different="", accuracy="", firing="", curve=""
    )
    dims: ClassVar[dict[str, str]] = dict(curve="step")

    @precise
    def __call__(self, seed: Seed) -> dict[str, Number]:
        model = self.model if self.top_down else dataclasses.replace(self.model, theta_ca=np.inf)
        responses = model.train(self.pairs, seed=seed, check=False).rasters.associative
        scores = discrimination(responses)
        means = {name: scores[name].mean() for name in ("same", "different", "accuracy")}
        return means | dict(firing=firing(responses[STEPS:]), curve=scores["curve"].mean(1))


class Recall(Experiment):
    """Learn pairs of bitmaps with the departures of `Memory`, then recall each from its partner.

    `forward` and `backward` are the shares of pairs identified from the silent module's spikes,
    with the share `noise` of the cue's pixels inverted. `fidelity` is the correlation of its spike
    counts with the right bitmap, and `spikes` their number. `pairs` is a file of your own bitmaps.
    """

    noise: Number = param(0.0, at_least=0, at_most=1)
    steps: int = option(STEPS, at_least=1)
    pairs: Pairs | str | os.PathLike[str] = option("")
    model: Model = Memory()

    outputs: ClassVar[dict[str, str]] = dict(forward="", backward="", fidelity="", spikes="")

    @precise
    def __call__(self, seed: Seed) -> dict[str, Number]:
        trained = self.model.train(self.pairs, seed=seed, fixed=self.steps, shuffled=0, check=False)
        return trained.recall_scores(self.noise, seed)
