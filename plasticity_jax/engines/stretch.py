"""The compiled loop of a direct call, which can stop after any step and go on from there.

A *position* counts the steps since the call of `simulate`, through all its trials. It includes
those that `until` has left out.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from plasticity_jax.engines import loop, xla
from plasticity_jax.engines.loop import Job, RunPlan
from plasticity_jax.engines.recording import Paged, Recorded, Recording, blank_pages, fill_pages
from plasticity_jax.engines.stepper import Running, Stepper
from plasticity_jax.engines.trials import Trials
from plasticity_jax.network.record import SpikeLog, Spikes
from plasticity_jax.network.state import State
from plasticity_jax.support.spikes import put
from plasticity_jax.support.types import Array, PyTree


class Bookmark(NamedTuple):
    """What one stretch hands to the next, beside the state."""

    position: Array
    begin: Array  # The clock at the start of the trial.
    gathered: dict[str, PyTree]
    finite: Array  # Whether the trials so far can be trusted.
    trial_steps: Array  # The steps that each trial has taken.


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
def _shapes(job: Job, plan: RunPlan) -> Shapes:
    stepper, state, _ = loop.stepper_for(job, plan)
    recording = Recording(stepper, job.recorders, stepper.start(state))
    return Shapes(recording.row_shapes(), jax.eval_shape(recording.nothing_gathered))


def shapes_of(job: Job, plan: RunPlan) -> Shapes:
    """Find the shapes of the records, without compiling."""
    return _shapes.eval_shape(job, plan) if plan.intervals else Shapes({}, {})


@functools.partial(xla.jit, static_argnames=("plan", "shapes", "rows"))
def advance(
    job: Job,
    trials: Trials | None,
    mark: Bookmark,
    stop: Array,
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
        return within_trial(job, mark, notes, stop)

    def trial(carry: tuple) -> tuple:
        state, mark, notes = carry
        number, elapsed = jnp.divmod(mark.position, plan.length)
        mark = mark._replace(begin=jnp.where(elapsed == 0, state.step, mark.begin))
        own = trials.job(job._replace(state=state), number, mark.begin, elapsed == 0)
        end = jnp.minimum(stop, (number + 1) * plan.length)
        state, mark, notes = within_trial(own, mark, notes, end)
        steps = put(mark.trial_steps, number, state.step - mark.begin)
        return state, mark._replace(finite=loop.healthy(own, state), trial_steps=steps), notes

    def more(carry: tuple) -> Array:
        _, mark, notes = carry
        return (mark.position < stop) & mark.finite & _has_room(notes.logs)

    return lax.while_loop(more, trial, (job.state, mark, notes))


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
    span, intervals = (start, stop), dict(plan.intervals)
    now, pages, position = fill_pages(recording, intervals, paged, span, shift, going, _has_room)
    mark = mark._replace(position=position, gathered=now.gathered)
    return now.run, (mark, Notes(pages, now.logs))
