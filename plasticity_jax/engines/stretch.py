"""The compiled loop of a direct call, which can stop after any step and go on from there.

A *position* counts the steps since the call of `simulate`, through all its trials. It includes
those that `until` has left out.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.engines import loop, xla
from plasticity_jax.engines.closed_loop import History
from plasticity_jax.engines.loop import Job, RunPlan
from plasticity_jax.engines.program import Program
from plasticity_jax.engines.recording import Paged, Recorded, Recording, blank_pages, fill_pages
from plasticity_jax.engines.stepper import Running, Stepper
from plasticity_jax.engines.trials import Trials
from plasticity_jax.network.record import SpikeLog, Spikes
from plasticity_jax.network.state import State
from plasticity_jax.support.remembered import once_per_kind
from plasticity_jax.support.spikes import put
from plasticity_jax.support.types import Array, PyTree


class Bookmark(NamedTuple):
    """What one stretch hands to the next, beside the state."""

    position: Array
    begin: Array  # The clock at the start of the trial.
    gathered: dict[str, PyTree]
    finite: Array  # Whether the trials so far can be trusted.
    trial_steps: Array  # The steps that each trial has taken.
    history: History | None = None  # With an environment, a row for each trial.
    seen: dict[str, PyTree] | None = None  # And the records of the trial under way, for it to read.


class Notes(NamedTuple):
    """What one stretch has recorded. The last row of a page may be of an unfinished interval."""

    pages: dict[str, PyTree]
    logs: dict[str, Spikes]


@jax.tree_util.register_static
class Shapes:
    """The shapes of each probe's row and of what it gathers. They are compared by content."""

    def __init__(self, rows: dict[str, PyTree], gathered: dict[str, PyTree]) -> None:
        self.rows, self.gathered = rows, gathered
        leaves, structure = jax.tree.flatten((rows, gathered))
        self._key = structure, tuple((x.shape, x.dtype) for x in leaves)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shapes) and self._key == other._key


@functools.partial(jax.jit, static_argnames="plan")
def _traced_shapes(job: Job, plan: RunPlan) -> Shapes:
    stepper, state, _ = loop.stepper_for(job, plan)
    recording = Recording(stepper, job.recorders, stepper.start(state))
    return Shapes(recording.row_shapes(), jax.eval_shape(recording.nothing_gathered))


_shapes = once_per_kind(_traced_shapes.eval_shape)


def shapes_of(job: Job, plan: RunPlan) -> Shapes:
    """Find the shapes of the records, without compiling."""
    return _shapes(job, plan=plan) if plan.intervals else Shapes({}, {})


@functools.partial(xla.jit, static_argnames=("plan", "shapes", "rows"))
def advance(
    job: Job,
    trials: Trials | None,
    mark: Bookmark,
    stop: Array | np.int32,
    plan: RunPlan,
    shapes: Shapes,
    rows: tuple[tuple[str, int], ...],
) -> tuple[State, Bookmark, Notes]:
    """Run up to the position `stop`, unless a log fills. The pages' `rows` must reach that far."""
    notes = Notes(
        {k: blank_pages(shapes.rows[k], count) for k, count in rows},
        {k: x.start() for k, x in job.recorders.items() if isinstance(x, SpikeLog)},
    )
    start = mark.position

    def within_trial(job: Job, mark: Bookmark, notes: Notes, stop: Array) -> tuple:
        run = functools.partial(_loop, job, plan, mark, notes, start, stop)
        state, (mark, notes) = loop.on_engines(job, plan, run)
        return state, mark, notes

    if trials is None:
        return within_trial(job, mark, notes, jnp.asarray(stop))

    def trial(carry: tuple) -> tuple:
        state, mark, notes = carry
        number, elapsed = jnp.divmod(mark.position, plan.length)
        mark = mark._replace(begin=jnp.where(elapsed == 0, state.step, mark.begin))
        own = trials.job(job._replace(state=state), number, mark.begin, elapsed == 0)
        end = jnp.minimum(stop, (number + 1) * plan.length)
        before = mark.position, notes
        state, mark, notes = within_trial(own, mark, notes, end)
        steps = state.step - mark.begin
        mark = mark._replace(
            finite=trials.healthy(own, state), trial_steps=put(mark.trial_steps, number, steps)
        )
        if closed := trials.closed:
            seen = _seen(mark.seen or {}, plan, start, before, (mark.position, notes))
            over = (mark.position == (number + 1) * plan.length) & mark.finite
            new = lax.cond(
                over, lambda: closed.stepped(own, seen, steps), lambda: state.environment
            )
            state = state._replace(environment=new)
            row = closed.history(own.state, state)
            history = jax.tree.map(lambda x, y: put(x, number, y), mark.history, row)
            mark = mark._replace(history=history, seen=seen)
        return state, mark, notes

    def more(carry: tuple) -> Array:
        _, mark, notes = carry
        return (mark.position < stop) & mark.finite & _has_room(notes.logs)

    return lax.while_loop(more, trial, (job.state, mark, notes))


def _seen(
    held: dict[str, PyTree],
    plan: RunPlan,
    start: Array,
    before: tuple[Array, Notes],
    after: tuple[Array, Notes],
) -> dict[str, PyTree]:
    """Add to the records of a trial what was noted between two positions within it.

    A trial may span several stretches, and a stretch, which began at `start`, several trials.
    """
    (first, earlier), (last, notes) = before, after
    origin, seen = first - first % plan.length, {}

    def merged(old: Array, new: Array, shift: Array, low: Array, high: Array) -> Array:
        """Take the rows from `low` to just before `high` from `new`, where they are shifted."""
        rows = jnp.arange(len(old), dtype=np.int32)
        fresh = ((low <= rows) & (rows < high)).reshape(-1, *[1] * (old.ndim - 1))
        return jnp.where(fresh, jnp.take(new, rows + shift, axis=0, mode="clip"), old)

    for label, length in plan.intervals:
        low, high = (first - origin) // length, -((origin - last) // length)
        rows = functools.partial(
            merged, shift=origin // length - start // length, low=low, high=high
        )
        seen[label] = jax.tree.map(rows, held[label], notes.pages[label])
    for label in held.keys() - seen.keys():
        log, count = notes.logs[label], earlier.logs[label].count
        old = jax.tree.map(lambda x: jnp.where(first == origin, 0, x), held[label])
        where = count - old.count, old.count, old.count + log.count - count
        ids = merged(old.indices, jnp.asarray(log.indices), *where)
        seen[label] = Spikes(
            ids, merged(old.times, jnp.asarray(log.times) - origin, *where), where[2]
        )
    return seen


def _has_room(logs: dict[str, Spikes]) -> Array:
    """Whether each log is at most half full, and so will hold the spikes of another step."""
    room = [x.count < len(x.indices) // 2 for x in logs.values()]
    return functools.reduce(jnp.logical_and, room, jnp.asarray(True))


def _loop(
    job: Job,
    plan: RunPlan,
    mark: Bookmark,
    notes: Notes,
    start: Array,
    stop: Array,
    stepper: Stepper,
    first: Running,
) -> tuple[Running, tuple[Bookmark, Notes]]:
    recording = Recording(stepper, job.recorders, first)
    recording.prepare()
    shift = mark.position - mark.position % plan.length - mark.begin  # From clock to position.
    empty = recording.nothing_gathered()
    gathered = jax.tree.map(functools.partial(jnp.where, mark.position == 0), empty, mark.gathered)
    paged = Paged(Recorded(first, gathered, notes.logs), notes.pages, mark.position)
    going = loop.going(job, stepper)

    def fill(
        paged: Paged, end: Array, has_room: Callable[[dict[str, Spikes]], Array | bool]
    ) -> Paged:
        return fill_pages(
            recording, dict(plan.intervals), paged, (start, end), shift, going, has_room
        )

    if plan.exchange is None:
        now, pages, position = fill(paged, stop, _has_room)
    else:
        block = Program(lambda x, end: fill(x, end, lambda _: True), paged, stop)
        now, pages, position = plan.exchange.in_blocks(block, stepper, paged, stop, _has_room)
    mark = mark._replace(position=position, gathered=now.gathered)
    return now.run, (mark, Notes(pages, now.logs))
