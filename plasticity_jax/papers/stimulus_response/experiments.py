"""The paper's two experiments: four associations, and fifteen runs of one."""

from typing import ClassVar

import jax
import numpy as np

from plasticity_jax import Array, Experiment, Number, Seed, numpy_for, option, param, precise
from plasticity_jax.papers.stimulus_response.bitmaps import PAIRS, glyph
from plasticity_jax.papers.stimulus_response.episodes import loop, under_trace
from plasticity_jax.papers.stimulus_response.model import (
    Lesson,
    Memory,
    StimulusResponse,
    present_all,
)
from plasticity_jax.papers.stimulus_response.records import Values


def four_pairs(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the stimuli A to D and their responses: right, right, left, left."""
    bitmaps = np.array([[glyph(name, shape) for name in pair] for pair in PAIRS])
    return bitmaps[:, 0], bitmaps[:, 1]


class Letters(Experiment):
    """Experiment 1: A and B to the right hand, C and D to the left, one presentation each.

    Each letter is then tested `tests` times. `strict` is the share of tests in which the whole
    hand and no other response neuron fires within `window`, and `race` the share in which the hand
    is complete before any other fires. `missed` and `intruded` are the two kinds of error. `rt` is
    the mean time to complete the hand, where it is completed, or `window` if it never is.
    `kept` counts the consolidated neurons.
    """

    model: StimulusResponse = StimulusResponse()
    tests: int = option(3, at_least=1)
    window: Number = param(300.0, "ms", above=0)

    outputs: ClassVar[dict[str, str]] = dict(
        strict="", race="", missed="", intruded="", rt="ms", kept=""
    )

    def train(self, seed: Seed) -> tuple[Memory, Lesson]:
        """Return the memory after the four presentations, and the lesson of each."""
        stimuli, hands = four_pairs(self.model.shape)
        return present_all(self.model, stimuli, hands, seed)

    @precise
    def test(self, memory: Memory, seed: Seed) -> dict[str, Values]:
        """Return the outcome of each test, by letter and repeat."""
        stimuli, hands = (x.repeat(self.tests, 0) for x in four_pairs(self.model.shape))

        def one(_: None, x: tuple[Array, Array]) -> tuple[None, Values]:
            found = self.model.recall(memory, x[0], seed=seed, trial=x[1], window=self.window)
            return None, found.latency

        traced, trials = under_trace(self, memory, seed), np.arange(len(stimuli), dtype=np.int32)
        latency = loop(one, None, (stimuli, trials), traced)[1]
        xp = numpy_for(latency)
        rt = xp.where(hands, latency, 0).max((1, 2)).reshape(-1, self.tests)
        wrong = xp.where(hands, np.inf, latency).min((1, 2)).reshape(-1, self.tests)
        missed, intruded = xp.isinf(rt), xp.isfinite(wrong)
        return dict(
            strict=~missed & ~intruded, race=rt < wrong, missed=missed, intruded=intruded, rt=rt
        )

    @precise
    def __call__(self, seed: Seed) -> dict[str, Values]:
        memory = self.train(seed)[0]
        tests = self.test(memory, seed)
        xp, done = numpy_for(tests), ~tests["missed"]
        rt = xp.where(done, tests.pop("rt"), 0).sum() / xp.maximum(done.sum(), 1)
        return {name: xp.asarray(x.mean()) for name, x in tests.items()} | dict(
            rt=xp.where(done.any(), rt, self.window), kept=(xp.asarray(memory.tree) > 0).sum()
        )


class Practice(Experiment):
    """Experiment 2: A to the right hand, `runs` times over.

    `n1` counts the consolidated neurons of the first hidden sheet after each run, and `heads` those
    of the last at the end. `rt` is the mean time to complete the hand in `tests` tests, after the
    first run, every `test_every`th from there, and the last. A test without a complete response
    counts as the model's `timeout`, and `missed` is the share of those.
    """

    model: StimulusResponse = StimulusResponse()
    runs: int = option(15, at_least=1)
    tests: int = option(8, at_least=1)
    test_every: int = option(2, at_least=1)

    outputs: ClassVar[dict[str, str]] = dict(
        n1_final="", rt_first="ms", rt_last="ms", heads="", missed="", n1="", rt="ms"
    )
    dims: ClassVar[dict[str, str]] = dict(n1="run", rt="test")

    @property
    def tested(self) -> np.ndarray:
        """The runs after which there are tests, counted from 1."""
        return np.union1d(np.arange(1, self.runs, self.test_every), [self.runs])

    def train(self, seed: Seed) -> tuple[Memory, Lesson]:
        """Return the memory after the last run, and the lesson of each."""
        letters, hands = (x[:1].repeat(self.runs, 0) for x in four_pairs(self.model.shape))
        return present_all(self.model, letters, hands, seed)

    @precise
    def measure(self, lessons: Lesson, seed: Seed) -> dict[str, Values]:
        """Test the memories that `train` went through, and return the outputs."""
        model, traced = self.model, under_trace(self, lessons, seed)
        letter, hand = glyph("A", model.shape), glyph("right", model.shape)

        def one(_: None, x: tuple[Array, Array]) -> tuple[None, Values]:
            memory = jax.tree.map(lambda each: each[x[0]], lessons.memory)
            found = model.recall(
                memory, letter, seed=seed, trial=x[1], window=model.timeout, until=hand
            )
            return None, found.latency

        runs, trials = np.meshgrid(self.tested - 1, np.arange(self.tests), indexing="ij")
        latency = loop(one, None, (runs.ravel(), trials.ravel()), traced)[1]
        xp, each = numpy_for(latency), latency[:, hand].max(1).reshape(runs.shape)
        rt, counts = xp.minimum(each, model.timeout).mean(1), (lessons.memory.tree > 0).sum(-1)
        return dict(
            n1_final=counts[-1, 1],
            rt_first=rt[0],
            rt_last=rt[-1],
            heads=counts[-1, -2],
            missed=xp.isinf(each).mean(),
            n1=counts[:, 1],
            rt=rt,
        )

    @precise
    def __call__(self, seed: Seed) -> dict[str, Values]:
        return self.measure(self.train(seed)[1], seed)
