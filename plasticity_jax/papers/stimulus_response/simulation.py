"""The compiled loops of a presentation and of a test."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax import State, jit, precise
from plasticity_jax.papers.stimulus_response.episodes import (
    by_sheet,
    carry_over,
    episode_key,
    run_episode,
)
from plasticity_jax.papers.stimulus_response.records import Lesson, Memory, Recall, Round
from plasticity_jax.papers.stimulus_response.sheets import by_slot, pull, with_end_sheets

if TYPE_CHECKING:
    from plasticity_jax.papers.stimulus_response.model import StimulusResponse


def _where(condition: Any, this: Any, that: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)


@precise
@jit
def run_presentation(
    model: "StimulusResponse", memory: Memory, stimulus: Any, response: Any, seed: Any
) -> Lesson:
    """Grow and prune one tree in each round, until every response pixel is linked."""
    fields, procedure = model.fields, model.procedure

    def free(memory: Memory) -> Any:
        return (memory.tree[1:-1] == 0) | (procedure.freezing == 0)

    def unfinished(carry: tuple[Lesson, State]) -> Any:
        lesson = carry[0]
        heads = by_slot(fields, lesson.missing).any(-1) & free(lesson.memory)[-1]
        return heads.any() & ~lesson.stalled & (lesson.rounds < model.max_rounds)

    def one_round(carry: tuple[Lesson, State]) -> tuple[Lesson, State]:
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


@precise
@jit
def run_test(
    model: "StimulusResponse",
    memory: Memory,
    stimulus: Any,
    awaited: Any,
    seed: Any,
    trial: Any,
    window: Any,
) -> Recall:
    """Show the stimulus from rest, with learning off."""
    network = model.network(memory.w, stimulus)
    rest = network.init(episode_key(seed, memory.rounds, trial))
    onset = by_sheet(run_episode(network, rest, awaited, window)[0], len(memory.w))[1]
    last = onset[-1].reshape(model.shape)
    return Recall(last >= 0, jnp.where(last >= 0, last, jnp.inf), onset)
