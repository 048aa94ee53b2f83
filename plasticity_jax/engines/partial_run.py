"""A direct call under way: the state that it has reached, and its records so far.

The compiled loop has room of a fixed size: a *page* of rows for each probe, and a buffer for each
log of spikes. A stretch ends when one of them is full. `compute` runs a stretch, and `keep` copies
its pages and logs to arrays on the host, which can grow. Nothing changes between the two, so a
stretch can be thrown away and run again: with a larger buffer, or to find where it diverged.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from plasticity_jax.engines import loop, stretch
from plasticity_jax.engines.closed_loop import History
from plasticity_jax.engines.loop import Job, Outcome, RunPlan
from plasticity_jax.engines.recording import check_size, size_of
from plasticity_jax.engines.trials import Trials
from plasticity_jax.network.held import team_of
from plasticity_jax.network.record import SpikeLog, Spikes
from plasticity_jax.network.state import State
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.jaxprs import Computation
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.times import NEVER
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import PyTree, Truth

_PAGE_BYTES = 2**24
_LOG_ROOM, _MOST_LOG_ROOM = 2**17, 2**23
_BYTES_TO_SORT = 48  # For each spike of a log, when the run ends.

Stretch = tuple[State, stretch.Bookmark, stretch.Notes]


class Reached(NamedTuple):
    """Where a run is. Each log is a list of pieces, which hold positions in place of times."""

    state: State
    mark: stretch.Bookmark
    position: int
    spikes: dict[str, tuple[Spikes, ...]]


class PartialRun:
    """A run under way. `reached` is replaced in one assignment, so Ctrl-C leaves it consistent."""

    def __init__(self, job: Job, trials: Trials | None, plan: RunPlan) -> None:
        self.total = plan.length * (trials.count if trials else 1)
        self.lengths = dict(plan.intervals)
        self.logs = {k: x for k, x in job.recorders.items() if isinstance(x, SpikeLog)}
        self.team, self.recorders = team_of(job.network.devices), job.recorders
        self.size = self.team.most(size_of(job.state))
        if not (plan.intervals or trials):  # One compilation then serves every duration.
            plan = plan._replace(length=NEVER)
        self.job, self.trials, self.plan = job, trials, plan
        room = int(np.clip(self.size // 16, _LOG_ROOM, _MOST_LOG_ROOM))
        for label, log in self.logs.items():
            cells = job.network.populations.get(log.population)
            self._make_room(label, max(room, 4 * (cells.n if cells else 0)))
        self.shapes = stretch.shapes_of(self.job, plan)
        self.rows = {k: self.total // length for k, length in self.lengths.items()}
        check_size(self.shapes.rows, self.rows)
        most = max(_PAGE_BYTES, 2 * self.size)
        self.page_rows = {
            k: min(self.rows[k], max(most // max(self.team.most(size_of(x)), 1), 1))
            for k, x in self.shapes.rows.items()
        }
        self.records: dict[str, PyTree] = {}
        gathered = zeros(self.shapes.gathered)
        steps = np.zeros(trials.count if trials else 0, np.int32)
        first = np.int32(0), job.state.step, gathered, np.True_, steps
        mark = stretch.Bookmark._make((*first, *self._room_for_environment()))
        self.reached = Reached(job.state, mark, 0, dict.fromkeys(self.logs, ()))

    def _room_for_environment(self) -> tuple[History | None, dict[str, PyTree] | None]:
        """Return the blank `history` and `seen` of a `Bookmark`."""
        if not (self.trials and (closed := self.trials.closed)):
            return None, None
        row, count = (
            jax.eval_shape(closed.history, self.job.state, self.job.state),
            self.trials.count,
        )
        advice = "Start the names of its large entries with an underscore."
        require_room(2 * count * size_of(row), "The history of the environment", advice)
        seen = {
            k: zeros(self.shapes.rows[k], self.plan.length // x) for k, x in self.lengths.items()
        }
        for label, capacity in closed.logs:
            seen[label] = Spikes(*np.zeros((2, capacity + 1), np.int32), np.int32(0))  # pyright: ignore
        return zeros(row, count), seen

    def _make_room(self, label: str, room: int) -> None:
        log = dataclasses.replace(self.logs[label], capacity=min(room, NEVER - 1))
        self.job = self.job._replace(recorders=self.job.recorders | {label: log})

    def keep_on_device(self) -> None:
        """Spare the stretches to come from each copying the model's NumPy arrays."""

        def on_device(x: object) -> object:
            return jax.device_put(x) if isinstance(x, np.ndarray) else x

        self.job, self.trials = jax.tree.map(on_device, (self.job, self.trials))

    def advance(self, stop: int) -> Stretch:
        """Call the compiled loop, from where the run is up to the position `stop`."""
        job, mark = self.job._replace(state=self.reached.state), self.reached.mark
        static = self.plan, self.shapes, tuple(self.page_rows.items())
        return stretch.advance(job, self.trials, mark, np.int32(stop), *static)

    def traced(self) -> Computation:
        """Return the loop as one device would run it, for a checkpoint to know it by."""
        return jax.make_jaxpr(lambda: PartialRun.advance(self, 0))()

    def compute(self, steps: int) -> Stretch:
        """Run on for some steps, or as far as the pages and logs reach. Nothing is kept yet."""
        position, steps = self.reached.position, self.team.most(steps)
        ends = [(position // x + self.page_rows[k]) * x for k, x in self.lengths.items()]
        while True:
            if is_traced(result := self.advance(min(position + steps, self.total, *ends))):
                return result
            state, mark, notes = result
            jax.block_until_ready(mark.position)
            burst = {k: n for k, x in notes.logs.items() if (n := int(x.count)) >= len(x.indices)}
            if not burst:
                sound = self.trials or loop.healthy_on_host(self.job.network, state)
                failed = self.team.most(not sound)
                return state, mark._replace(finite=np.False_) if failed else mark, notes
            for label, count in burst.items():  # One step had more spikes than half a log holds.
                self._make_room(label, 8 * count)

    def keep(self, result: Stretch) -> None:
        """Take over a stretch. If it has diverged, take it only up to the step at which it did.

        That step is found by halving: a first half that is finite is kept, and one that is not
        becomes the stretch to search. This costs about as much as the stretch did.
        """
        while (
            not result[1].finite and (left := int(result[1].position) - self.reached.position) > 1
        ):
            if (half := self.compute(left // 2))[1].finite:
                self._append(*half)
                half = self.compute(int(result[1].position) - self.reached.position)
            result = half
        self._append(*result)
        self._check_logs()

    def _append(self, state: State, mark: stretch.Bookmark, notes: stretch.Notes) -> None:
        start, position = self.reached.position, int(mark.position)
        for label, page in notes.pages.items():
            if start == 0 and position == self.total and not self.trials:
                self.records[label] = page
            else:
                length = self.lengths[label]
                self.write_rows(label, page, start // length, -(-position // length))
        spikes = dict(self.reached.spikes)
        for label, log in notes.logs.items():
            ids, steps = (np.asarray(x)[: int(log.count)].copy() for x in log[:2])
            spikes[label] += (Spikes(ids, steps, len(ids)),)
        self.reached = Reached(state, mark, position, spikes)

    def write_rows(self, label: str, page: PyTree, first: int, end: int) -> None:
        """Copy a page to the rows of a record from `first` to just before `end`."""
        if label not in self.records:
            self.records[label] = jax.tree.map(lambda x: _missing(x, self.rows[label]), page)
        for whole, part in zip(*map(jax.tree.leaves, (self.records[label], page)), strict=True):
            whole[first:end] = np.asarray(part)[: end - first]

    def _check_logs(self) -> None:
        """Stop a run whose spikes exceed a log's capacity, or will soon exceed the memory."""
        for label, pieces in self.reached.spikes.items():
            log, count = self.logs[label], sum(int(x.count) for x in pieces)
            if count > _LOG_ROOM:
                what = f"The SpikeLog of {log.population!r}, with {count:,} spikes so far,"
                require_room(2 * _BYTES_TO_SORT * count, what, "Count the spikes with a Probe.")
            if log.capacity is None or count <= log.capacity:
                continue
            if self.trials:
                count = np.bincount(self.logged(label)[1] // self.plan.length).max()
            if count > log.capacity:
                raise InputError(
                    f"{log.population!r} fired {count} spikes, but its SpikeLog has capacity "
                    f"{log.capacity}. Raise the capacity, or leave it out."
                )

    def logged(self, label: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the neurons and the positions of all spikes in a log."""
        pieces = self.reached.spikes[label]
        return np.concatenate([x[0] for x in pieces]), np.concatenate([x[1] for x in pieces])

    @property
    def over(self) -> bool:
        """Whether the run has ended, or diverged."""
        return self.reached.position == self.total or not self.reached.mark.finite

    def outcome(self) -> Outcome:
        """Return all that has been computed."""
        state, mark, position, _ = self.reached
        records, dt, length = {}, self.job.network.dt, self.plan.length
        begun = -(-position // length)

        def cut(x: np.ndarray, interval: int) -> jax.Array:
            if not self.trials:
                return _on_device(x if position == self.total else x[: -(-position // interval)])
            if position % interval:  # Trials share their times, so none can have a shorter row.
                x[position // interval] = _missing(x, 1)[0]
            rows = length // interval
            return jax.device_put(x[: begun * rows].reshape(begun, rows, *x.shape[1:]))

        for label, rows in self.records.items():
            records[label] = jax.tree.map(lambda x, k=label: cut(x, self.lengths[k]), rows)
        for label in self.logs:
            ids, steps = self.logged(label)
            order = np.lexsort((ids, steps))
            ids, steps = ids[order], steps[order]
            if self.trials:
                records[label] = _by_trial(ids, steps, begun, length, dt)
            else:
                records[label] = Spikes(ids, (steps + int(self.job.state.step)) * dt, len(ids))
        steps = np.asarray(mark.trial_steps)[:begun] if self.trials else None
        finite = _on_device(mark.finite)
        history = jax.tree.map(lambda x: jax.device_put(np.asarray(x)[:begun]), mark.history)
        return Outcome(state, dict(sorted(records.items())), finite, position, steps, history)


def _on_device(x: Truth) -> jax.Array:
    return x if isinstance(x, jax.Array) else jax.device_put(x)


def zeros(shapes: PyTree, *rows: int) -> PyTree:
    """Return NumPy's zeros in some shapes, with more axes in front."""
    return jax.tree.map(lambda x: np.zeros((*rows, *x.shape), x.dtype), shapes)


def _missing(page: np.ndarray, rows: int) -> np.ndarray:
    blank = np.nan if page.dtype.kind in "fc" else 0
    return np.full((rows, *page.shape[1:]), blank, page.dtype)


def _by_trial(ids: np.ndarray, steps: np.ndarray, trials: int, length: int, dt: float) -> Spikes:
    """Give sorted spikes a row for each trial, padded as under `jit`."""
    trial, steps = np.divmod(steps, length)
    counts = np.bincount(trial, minlength=trials)
    filled = np.arange(counts.max()) < counts[:, None]
    indices, times = np.zeros(filled.shape, ids.dtype), np.full(filled.shape, np.inf)
    indices[filled], times[filled] = ids, steps * dt
    return Spikes(indices, times, counts)  # pyright: ignore[reportArgumentType]
