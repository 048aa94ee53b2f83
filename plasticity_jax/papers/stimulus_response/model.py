"""The network: sheets of spiking neurons that link a stimulus to a response in one presentation.

Only the push is simulated with spikes. The pull and the pruning are passes over arrays, in
`sheets.py`. `_run_presentation` puts the three together, and is the place to start reading.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

import plasticity_jax as pj
from plasticity_jax.papers.stimulus_response.bitmaps import as_bitmap
from plasticity_jax.papers.stimulus_response.cell import Physiology
from plasticity_jax.papers.stimulus_response.checks import FIRST_TRIAL, Check, report
from plasticity_jax.papers.stimulus_response.episodes import (
    LONGEST,
    by_sheet,
    carry_over,
    episode_key,
    loop,
    run_episode,
    under_trace,
)
from plasticity_jax.papers.stimulus_response.parts.receptive_fields import Stack, receptive_fields
from plasticity_jax.papers.stimulus_response.records import Lesson, Memory, Recall, Round, Values
from plasticity_jax.papers.stimulus_response.sheets import (
    Procedure,
    by_slot,
    prune,
    pull,
    upstream,
    with_end_sheets,
)

_MOST_TESTS = 10_000

Tree = TypeVar("Tree")


class Trained(pj.Module):
    """A network and what it has learned, as `StimulusResponse.train` returns them.

    `recalled` holds the share of its tests that each pair passed, or NaN if there were none.
    """

    model: "StimulusResponse"
    memory: Memory
    recalled: tuple[pj.Number, ...] = ()

    def respond(self, stimulus: ArrayLike, *, seed: pj.Seed = 0) -> np.ndarray:
        """Return the bitmap of the response neurons that fire. `recall` gives their times too."""
        return jax.device_get(self.model.recall(self.memory, stimulus, seed=seed).response)


class StimulusResponse(Physiology):
    """A stimulus sheet, `depth` hidden sheets and a response sheet, after Bugmann (2011).

    A hidden neuron is free until it is consolidated. In a round, one free neuron of the top hidden
    sheet (the head) enables learning in a cone of free neurons below it (the pull).
    The stimulus drives them to learn and fire, sheet after sheet (the push), until the response
    fires. Pruning leaves a thin tree, whose neurons are consolidated: their weights are frozen. A
    presentation takes as many rounds as the response needs trees. The object holds the
    parameters, and a `Memory` the weights.

    Args:
        opponent: The weight from each dark pixel to a consolidated neuron of the first sheet.
        patch: The side of a receptive field.
        timeout: The longest that a round may last.
        max_rounds: The most rounds in a presentation.
        procedure: Switches for the controls and variants.

    `train` learns a list of pairs. To go pair by pair, use `teach`, or `present` under `jit` and
    `vmap`, and test with `recall`. The defaults are the paper's, and confuse similar stimuli; for
    bitmaps of your own, start from `REPAIRED`.
    """

    opponent: pj.Number = pj.param(-1.0, "mV/ms", at_most=0)
    rows: int = pj.option(10, at_least=1)
    columns: int = pj.option(10, at_least=1)
    depth: int = pj.option(5, at_least=1)
    patch: int = pj.option(5, at_least=1)
    timeout: pj.Number = pj.param(1000.0, "ms", above=0, at_most=LONGEST)
    max_rounds: pj.Number = pj.param(8, at_least=1)
    procedure: Procedure = Procedure()

    def __check_init__(self) -> None:
        receptive_fields(self.shape, self.patch)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of every sheet and bitmap."""
        return self.rows, self.columns

    @property
    def fields(self) -> pj.FanIn:
        """The connections from one sheet to the next."""
        return receptive_fields(self.shape, self.patch)

    def blank(self) -> Memory:
        """Return the memory of a network that has learned nothing."""
        tree = np.zeros((self.depth + 2, self.rows * self.columns), np.int32)
        w = np.zeros((*tree.shape, self.patch**2))
        return Memory(w, tree, np.zeros((), np.int32))

    def train(
        self,
        pairs: Iterable[tuple[ArrayLike, ArrayLike]],
        *,
        seed: pj.Seed = 0,
        tests: int = 20,
        strict: bool = False,
    ) -> Trained:
        """`teach` a blank network each (stimulus, response) pair in turn.

        All pairs are tested at the end, so a pair that a later one has spoiled is reported too.
        Under `jit` or `vmap` there can be no warning and no error: a pair that was not learned
        shows in `recalled` alone.
        """
        checked = [self._pair(pair) for pair in pairs]
        taught = pj.numpy_for(checked).asarray(checked, bool).reshape(-1, 2, *self.shape)
        memory = self.blank()
        if under_trace(self, taught, seed):
            pj.require(not strict, "Under jit or vmap, strict cannot raise: read recalled instead.")
            memory = present_all(self, taught[:, 0], taught[:, 1], seed)[0]
        else:
            for stimulus, response in taught:
                memory = self.teach(stimulus, response, memory, seed=seed, tests=0)
        return Trained(self, memory, self._test(memory, taught, seed, tests, strict))

    def teach(
        self,
        stimulus: ArrayLike,
        response: ArrayLike,
        memory: Memory | None = None,
        *,
        seed: pj.Seed = 0,
        tests: int = 20,
        strict: bool = False,
    ) -> Memory:
        """Present a pair once, test that it is recalled, and return a new memory that holds it too.

        A bitmap is an array of 0 and 1, or rows of `.` and `#`. Recall is random, so there are
        several `tests`; 0 skips them. Each asks for the whole response, and nothing else, within
        300 ms. If one fails there is a `PlasticityWarning` that says how. A memory does not hold
        its stimuli, so only `train` can test the earlier pairs again.

        Raises:
            InputError: A bitmap does not fit, the pair could not be linked, or a test failed
                and `strict` is set. The old memory stays valid.
        """
        if under_trace(self, stimulus, response, memory, seed):
            raise pj.InputError(
                "teach checks its outcome: under jit or vmap, use train or present."
            )
        lesson = self.present(stimulus, response, memory, seed=seed)
        if np.any(lesson.missing):
            raise pj.InputError(
                f"{_why_unlinked(self, lesson)} What was learned before is unchanged."
            )
        learned, bright = lesson.memory, self._flat(stimulus, "stimulus")
        used = upstream(self.fields, learned.w, self._flat(response, "response"))[0]
        if 2 * (bright & used).sum() < bright.sum():
            pj.warn(
                f"The response depends on only {(bright & used).sum()} of the {bright.sum()} "
                "bright pixels of the stimulus. More depth or a larger patch widens its view."
            )
        self._test(learned, self._pair((stimulus, response))[None], seed, tests, strict)
        return learned

    def present(
        self,
        stimulus: ArrayLike,
        response: ArrayLike,
        memory: Memory | None = None,
        *,
        seed: pj.Seed = 0,
    ) -> Lesson:
        """As `teach`, with no test, and a failure in the `Lesson`. Works under `jit` and `vmap`."""
        shown, wanted = (x.ravel() for x in self._pair((stimulus, response)))
        memory = self.blank() if memory is None else self._checked(memory)
        return _run_presentation(self, memory, shown, wanted, pj.random_key(seed))

    def recall(
        self,
        memory: Memory,
        stimulus: ArrayLike,
        *,
        seed: pj.Seed = 0,
        trial: pj.Number = 0,
        window: pj.Number = 300.0,
        until: ArrayLike | None = None,
    ) -> Recall:
        """Show a stimulus for `window` ms, from rest and without learning.

        Each `trial` of a seed has noise of its own. With a bitmap as `until`, the test ends as
        soon as those response neurons have all fired. Works under `jit` and `vmap`.
        """
        pj.require((window > 0) & (window <= LONGEST), f"window must be from 0 to {LONGEST:g} ms.")
        awaited = self._flat(np.zeros(self.shape) if until is None else until, "awaited response")
        bright, memory = self._flat(stimulus, "stimulus"), self._checked(memory)
        trial = trial if pj.is_traced(trial) else np.asarray(trial, np.int32)
        return _run_test(self, memory, bright, awaited, pj.random_key(seed), trial, window * 1.0)

    def network(
        self,
        w: Values,
        stimulus: Values,
        enabled: Values | None = None,
        barred: Values | None = None,
    ) -> pj.Network:
        """Return the sheets as one population, `cells`, with one projection, `synapses`.

        The `enabled` neurons learn, from any source but the `barred` ones.

        Args:
            w: The weights, as in `Memory.w`.
            stimulus: The bright pixels of the first sheet.
            enabled: Booleans, as `[sheet, neuron]`. Without it, nothing learns.
            barred: Booleans of that shape.
        """
        sheets, n, slots = w.shape
        layout = Stack(sheets, self.rows, self.columns, self.patch)
        start = jnp.where(jnp.pad(stimulus.ravel(), (0, (sheets - 1) * n)), 0.0, jnp.inf)
        rate = jnp.where(np.arange(sheets * n) < n, self.input_rate, self.sustained_rate)
        populations: dict[str, pj.Neuron] = dict(cells=self.neurons(sheets * n, rate, start))
        learning = {}
        if enabled is not None:
            populations["pull"] = pj.Clamp(sheets * n, dict(enabled=enabled.ravel().astype(float)))
            learning["rule"] = self.rule()
            if barred is not None:
                cut = layout.from_pre(jnp.ravel(barred)) & enabled.ravel()
                layout = dataclasses.replace(layout, mask=~cut)
        synapses = self.synapses("cells", "cells", w.reshape(-1, slots).T, layout, **learning)
        return pj.Network(populations, dict(synapses=synapses), self.dt)

    def accepting(self, memory: Memory) -> Values:
        """Mark the response neurons that can take one more head: as OR gates, all of them."""
        return np.ones(memory.tree.shape[1], bool)

    def consolidate(
        self, memory: Memory, stimulus: Values, pulled: Values, fired: Values, number: Values
    ) -> Memory:
        """Prune the `pulled` neurons, freeze the survivors as tree `number`, and free the rest.

        A survivor's inputs share `w0` equally. In the first hidden sheet it also gets the
        `opponent` weight from each dark pixel in its patch, which works against a stimulus with
        more pixels. Response neurons lose their inputs from heads that did not survive.

        Args:
            pulled: The pull on each hidden neuron, as `[hidden sheet, neuron]`.
            fired: Which neurons fired in the round, as `[sheet, neuron]`.
        """
        fields, (w, tree, rounds), enabled = self.fields, memory, pulled > 0
        old = (tree[1:-1] > 0) & ~enabled
        kept = prune(fields, w[1:-1], pulled, fired[1:-1], old, fired[0], self.procedure)
        share = self.w0 / jnp.maximum(kept.sum(-1, keepdims=True), 1)
        share = jnp.where(self.procedure.reshare > 0, share, w[1:-1])
        first = (np.arange(self.depth) == 0)[:, None, None]
        opposed = first & kept.any(-1, keepdims=True) & by_slot(fields, ~stimulus)
        new = jnp.where(kept, share, jnp.where(opposed, self.opponent, 0))
        hidden = jnp.where(enabled[..., None], new, w[1:-1])
        trees = jnp.where(enabled, kept.any(-1) * number, tree[1:-1])
        wired = jnp.where(by_slot(fields, trees[-1] > 0), w[-1], 0)
        return Memory(jnp.concatenate([w[:1], hidden, wired[None]]), with_end_sheets(trees), rounds)

    def _flat(self, image: ArrayLike, role: str) -> Values:
        return as_bitmap(image, self.shape, role).ravel()

    def _pair(self, pair: Sequence[ArrayLike]) -> np.ndarray:
        """Check a stimulus and its response, and return them as one array."""
        whole = isinstance(pair, tuple | list | np.ndarray | jax.Array) and len(pair) == 2
        pj.require(whole, "train takes a list of pairs, as in [(stimulus, response)].")
        bitmaps = []
        for image, role in zip(pair, ("stimulus", "response"), strict=True):
            bitmaps.append(bitmap := as_bitmap(image, self.shape, role))
            pj.require(
                bitmap.any(), f"The {role} has no bright pixel, so there is nothing to learn."
            )
        return pj.numpy_for(bitmaps).stack(bitmaps)

    def _checked(self, memory: Memory) -> Memory:
        if not isinstance(memory, Memory):
            raise pj.InputError(
                f"Expected a Memory, as teach returns, not a {type(memory).__name__}."
            )
        if memory.w.shape != (needed := (self.depth + 2, self.rows * self.columns, self.patch**2)):
            raise pj.InputError(
                f"This memory is of another network: its (sheets, neurons, slots) are "
                f"{memory.w.shape}, not {needed}."
            )
        return memory

    def _test(
        self, memory: Memory, pairs: Values, seed: pj.Seed, tests: int, strict: bool
    ) -> tuple[pj.Number, ...]:
        """Report the pairs that are not recalled; return the share of tests that each passed."""
        whole = isinstance(tests, int | np.integer) and 0 <= tests <= _MOST_TESTS
        pj.require(whole, f"tests must be a whole number from 0 to {_MOST_TESTS}, got {tests!r}.")
        pj.require(tests > 0 or not strict, "strict needs at least one test, and tests is 0.")
        if tests * len(pairs) == 0:
            return (np.nan,) * len(pairs)

        def answer(_: None, test: tuple[pj.Array, pj.Array]) -> tuple[None, Values]:
            return None, self.recall(memory, test[0], seed=seed, trial=test[1]).response

        trials = np.tile(FIRST_TRIAL + np.arange(tests, dtype=np.int32), len(pairs))
        traced = under_trace(self, memory, pairs, seed)
        answers = loop(answer, None, (pairs[:, 0].repeat(tests, 0), trials), traced)[1]
        answers = answers.reshape(len(pairs), tests, -1)
        checks = [Check.of(x, pair[1].ravel()) for x, pair in zip(answers, pairs, strict=True)]
        if traced:
            return tuple(1 - x.failed / tests for x in checks)
        repaired = self.opponent <= REPAIRED.opponent and self.procedure.reuse == 0
        report(checks, bool(repaired), strict)
        return tuple(1 - int(x.failed) / tests for x in checks)


REPAIRED = StimulusResponse(opponent=-4.0, procedure=Procedure(reuse=0))
"""Fitted, to tell similar stimuli apart: a stronger opponent, and no old neuron in a new tree."""


@pj.precise
def present_all(
    model: StimulusResponse, stimuli: Values, responses: Values, seed: pj.Seed
) -> tuple[Memory, Lesson]:
    """Present the pairs in turn to a blank network; return its memory, and all the lessons."""

    def step(memory: Memory, pair: tuple[pj.Array, pj.Array]) -> tuple[Memory, Lesson]:
        lesson = model.present(pair[0], pair[1], memory, seed=seed)
        return lesson.memory, lesson

    pairs = stimuli, responses
    return loop(step, model.blank(), pairs, under_trace(model, pairs, seed))


def _where(condition: Values, this: Tree, that: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)


@pj.precise
@pj.jit
def _run_presentation(
    model: StimulusResponse, memory: Memory, stimulus: pj.Array, response: pj.Array, seed: pj.Array
) -> Lesson:
    """Grow and prune one tree in each round, until every response pixel is linked.

    A round has four stages. The pull picks a head that reaches the pixels still missing, and the
    cone of free neurons below it. The network runs, with learning on in that cone, until those
    pixels fire. `consolidate` prunes the cone to a tree. Last, the pixels that a surviving head
    fired are struck off. The loop carries the network's state too, since without `restart` the
    next round goes on from it.
    """
    fields, procedure = model.fields, model.procedure

    def free(memory: Memory) -> Values:
        return (memory.tree[1:-1] == 0) | (procedure.freezing == 0)

    def unfinished(carry: tuple[Lesson, pj.State]) -> Values:
        lesson = carry[0]
        heads = by_slot(fields, lesson.missing).any(-1) & free(lesson.memory)[-1]
        return heads.any() & ~lesson.stalled & (lesson.rounds < model.max_rounds)

    def one_round(carry: tuple[Lesson, pj.State]) -> tuple[Lesson, pj.State]:
        lesson, last = carry
        before, pending, number = lesson.memory, lesson.missing, lesson.memory.rounds + 1
        pulled = pull(fields, free(before), pending, procedure)
        enabled, outputs = with_end_sheets(pulled > 0), by_slot(fields, pulled[-1] > 0)
        # A head is silent until it is recruited, so its outputs can be wired in advance.
        targets = response & model.accepting(before)
        wired = jnp.where(outputs & targets[:, None], model.w0, before.w[-1])
        w = jnp.concatenate([before.w[:-1], wired[None]])
        w = jnp.where(enabled[..., None], jnp.maximum(w, 0), w)
        network = model.network(w, stimulus, enabled, (before.tree > 0) & (procedure.reuse == 0))
        rest = network.init(episode_key(seed, number))
        staying = ~with_end_sheets(free(before)).at[-1].set(pending).ravel()
        from_rest = (procedure.restart > 0) | (lesson.rounds == 0)
        start = _where(from_rest, rest, carry_over(last, rest, staying))
        end, time = run_episode(network, start, pending & outputs.any(-1), model.timeout)
        w, onset = by_sheet(end, len(w))
        fired, grown = onset >= 0, Memory(w.at[-1].set(wired), before.tree, number)
        after = model.consolidate(grown, stimulus, pulled, fired, number)
        linked = fired[-1] & ((after.w[-1] > 0) & by_slot(fields, fired[-2])).any(-1)
        first = _where(lesson.rounds == 0, Round(enabled, onset, time), lesson.first)
        stalled = (time >= model.timeout) & ~(pending & linked).any()
        rounds, time = lesson.rounds + 1, lesson.time + time
        return Lesson(after, pending & ~linked, rounds, time, stalled, first), end

    zero, none_enabled = jnp.zeros(()), jnp.zeros(memory.tree.shape, bool)
    nothing = Round(none_enabled, none_enabled - 1.0, zero)
    start = Lesson(memory, response, np.zeros((), np.int32), zero, np.zeros((), bool), nothing)
    idle = model.network(memory.w, stimulus, none_enabled, none_enabled).init()
    lesson = lax.while_loop(unfinished, one_round, (start, idle))[0]
    return lesson._replace(missing=lesson.missing.reshape(model.shape))


@pj.precise
@pj.jit
def _run_test(
    model: StimulusResponse,
    memory: Memory,
    stimulus: Values,
    awaited: Values,
    seed: pj.Array,
    trial: pj.Number,
    window: pj.Number,
) -> Recall:
    """Show the stimulus from rest, with learning off."""
    network = model.network(memory.w, stimulus)
    rest = network.init(episode_key(seed, memory.rounds, trial))
    onset = by_sheet(run_episode(network, rest, awaited, window)[0], len(memory.w))[1]
    last = onset[-1].reshape(model.shape)
    return Recall(last >= 0, jnp.where(last >= 0, last, jnp.inf), onset)


def _why_unlinked(model: StimulusResponse, lesson: Lesson) -> str:
    """Say why a presentation left some response pixels out."""
    missing, free = np.ravel(lesson.missing), np.asarray(lesson.memory.tree)[1:-1] == 0
    cone = np.asarray(pull(model.fields, free, missing, model.procedure)).any(1)
    start = f"{missing.sum()} response pixels could not be linked to the stimulus"
    if not cone.all():
        return (
            f"{start}: hidden sheet {np.flatnonzero(~cone).max() + 1} has no free neurons left "
            "within their reach. Use larger sheets or a larger patch."
        )
    if not lesson.stalled:
        return f"{start} in {lesson.rounds} rounds. Raise max_rounds, or use larger sheets."
    return (
        f"{start}: activity did not reach them in {model.timeout:g} ms. Either no free neurons "
        "lie between the two (try more depth or a larger patch), or w0, eta or p is too small."
    )
