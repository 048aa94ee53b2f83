"""How a time loop keeps its records.

Storing each step and thinning it out afterwards would need memory for every step. So a probe
*gathers* a running value over its interval, such as a sum, and only at the end of the interval is
that written as a *row*. A probe that merely samples a variable gathers nothing: it reads the state
when its row is due. For weights that matters, since the event engine must first bring them all up
to date.

The rows go into a *page*: an array that is made before the loop, and filled in place. With probes
every 1 ms and every 100 ms, `fill_pages` builds this nest of loops:

    for each 100 ms:
        for each 1 ms:
            for each step: step, and gather
            write a row of the 1 ms probes
        write a row of the 100 ms probes
"""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from plasticity_jax.engines.program import Program
from plasticity_jax.engines.stepper import Running, Stepper
from plasticity_jax.network.record import Probe, SpikeLog, Spikes, View
from plasticity_jax.support.arrays import select
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.spikes import ZERO, put_shared
from plasticity_jax.support.types import Array, PyTree

T = TypeVar("T")

Recorders = Mapping[str, Probe | SpikeLog]


class Recorded(NamedTuple):
    """A run, with what its probes have gathered since their intervals began, and its logs."""

    run: Running
    gathered: dict[str, PyTree]
    logs: dict[str, Spikes]


class Recording:
    """The recorders of a run. A probe is `watched` if it looks at every step."""

    def __init__(self, stepper: Stepper, recorders: Recorders, first: Running) -> None:
        self.stepper, self.first, self._traced = stepper, first, None
        self.probes = {k: x for k, x in recorders.items() if isinstance(x, Probe)}
        self.logs = {k: x for k, x in recorders.items() if isinstance(x, SpikeLog)}
        lasting = stepper.view(first)
        self.watched = {
            k: x
            for k, x in self.probes.items()
            if x.reduce != "last" or (x.name and x.name not in lasting)
        }
        self._taken = self._shapes_taken(lasting)

    def _step(self) -> Program:
        """Return one step with what the recorders take from it, which is traced only once."""

        def take(x: Running) -> tuple[Running, dict[str, PyTree]]:
            view = self.stepper.view(*(after := self.stepper.step(x)))
            return after[0], {k: x.take(view) for k, x in (self.watched | self.logs).items()}

        self._traced = self._traced or Program(take, self.first)
        return self._traced

    def _shapes_taken(self, lasting: View) -> dict[str, PyTree]:
        """Find the shape of what each watched probe gathers, if possible without tracing a step."""

        def without_a_step() -> dict[str, PyTree]:
            cells = self.stepper.circuit.cells.items()
            listed = {k: x.listed(self.first.populations[k]) for k, x in cells}
            fresh = self.stepper.view(self.first)
            signals = {name: lambda name=name: fresh[name] for name in lasting}
            view = View(lambda: fresh.state, signals, {k: x for k, x in listed.items() if x})
            return {k: x.take(view) for k, x in self.watched.items()}

        try:
            taken = jax.eval_shape(without_a_step)
        except InputError:  # A signal exists only within a step, or not at all.
            taken = self._step().shapes[1]
        return {k: x.shape(taken[k]) for k, x in self.watched.items()}

    def prepare(self) -> None:
        """Trace the step, which must happen outside the loops that take it."""
        step = self._step()
        self._traced = step.hoisted() if self.stepper.forward_only else step

    def nothing_gathered(self) -> dict[str, PyTree]:
        """Return what the watched probes hold at the start of an interval."""
        return {k: x.start(self._taken[k]) for k, x in self.watched.items()}

    def row_shapes(self) -> dict[str, PyTree]:
        """Return the shape of one row of each probe's record."""

        def rows(x: Running) -> dict[str, PyTree]:
            now = Recorded(x, self.nothing_gathered(), {})
            return self.rows(list(self.probes), now, jnp.asarray(ZERO))

        return jax.eval_shape(rows, self.first)

    def step(self, old: Recorded, shift: int | Array = 0) -> Recorded:
        """Take a step. Spikes are logged under its number plus `shift`."""
        x, taken = self._step().on(old.run)
        return Recorded(
            x,
            {k: probe.add(old.gathered[k], taken[k]) for k, probe in self.watched.items()},
            {k: log.add(old.logs[k], taken[k], x.step - 1 + shift) for k, log in self.logs.items()},
        )

    def rows(self, labels: list[str], now: Recorded, steps: Array) -> dict[str, PyTree]:
        """Return the rows of some probes, whose interval has had `steps` steps."""
        view = self.stepper.view(now.run)
        return {
            k: self.watched[k].finish(now.gathered[k], steps)
            if k in self.watched
            else self.probes[k].read(view)
            for k in labels
        }

    def emptied(self, labels: list[str], now: Recorded, due: Array) -> Recorded:
        """Begin a new interval for some probes, if that is due."""
        empty = self.nothing_gathered()
        new = {k: select(due, empty[k], now.gathered[k]) for k in labels if k in empty}
        return now._replace(gathered=now.gathered | new)


class Paged(NamedTuple):
    """A run, the pages of its records, and its position, which counts skipped steps too."""

    now: Recorded
    pages: dict[str, PyTree]
    position: Array


def fill_pages(
    recording: Recording,
    intervals: Mapping[str, int],
    first: Paged,
    span: tuple[int | Array, int | Array],
    shift: int | Array,
    going: Callable[[Running], Array] | None,
    has_room: Callable[[dict[str, Spikes]], Array | bool] | None = None,
) -> Paged:
    """The time loop. Run through a `span` of positions, and write rows to pages that begin with it.

    The position of a step is its number plus `shift`. There is one loop for each interval, inside
    that of the next longer one, and each writes its rows after every turn. A row whose interval
    has not ended is overwritten later. A branch in their place would make XLA copy the weights.

    With `has_room`, the loops end when a log lacks room. Without it, the span is a pair of known
    numbers that begins at 0. If each interval then divides the next, all loops have a fixed
    `count` of steps, which is what lets `vmap` take a batch of runs through them together.
    """
    step = functools.partial(recording.step, shift=shift)
    lengths, room = sorted(set(intervals.values())), has_room or (lambda logs: True)

    def over_steps(x: Paged, goal: Array, count: int | None) -> Paged:
        def more(now: Recorded) -> Array:
            early = (now.run.step + shift < goal) & room(now.logs)
            return early if going is None else early & going(now.run)

        if going is None and 1 in lengths:
            now = step(x.now)
        else:
            now = _repeat(more, step, x.now, count if going is None else None)
        if has_room is not None:
            goal = jnp.where(has_room(now.logs), goal, now.run.step + shift)
        return Paged(now, x.pages, goal)

    def over_intervals(
        length: int, inner: Callable, x: Paged, goal: Array, count: int | None
    ) -> Paged:
        labels = [label for label, own in intervals.items() if own == length]

        def turn(x: Paged) -> Paged:
            row = x.position // length
            now, pages, position = inner(x, jnp.minimum((row + 1) * length, goal), count and length)
            rows = recording.rows(labels, now, now.run.step + shift - row * length)
            write = functools.partial(_write, row - span[0] // length)
            pages = pages | {k: jax.tree.map(write, pages[k], rows[k]) for k in labels}
            return Paged(recording.emptied(labels, now, position % length == 0), pages, position)

        def more(x: Paged) -> Array:
            return (x.position < goal) & room(x.now.logs)

        return _repeat(more, turn, x, count and count // length)

    run = over_steps
    for length in lengths:
        run = functools.partial(over_intervals, length, run)
    nested = all(long % short == 0 for short, long in itertools.pairwise(lengths))
    count = int(span[1]) if has_room is None and nested else None
    return run(first, jnp.int32(span[1]), count)


def _repeat(more: Callable[[T], Array], body: Callable[[T], T], x: T, turns: int | None) -> T:
    """Apply `body` while there is `more` to do, which is so many `turns` if that is known."""
    if turns is None:
        return lax.while_loop(more, body, x)
    return lax.scan(lambda x, _: (body(x), None), x, length=turns)[0]


def _write(row: Array, page: Array, x: Array) -> Array:
    return put_shared(page, row, x)


def blank_pages(shapes: PyTree, rows: int) -> PyTree:
    """Return room for some rows of a record."""
    return jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), shapes)


def size_of(shapes: PyTree) -> int:
    """Return the bytes of some arrays."""
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(shapes))


def check_size(shapes: Mapping[str, PyTree], rows: Mapping[str, int]) -> None:
    """Refuse records that cannot fit in memory, given the shape of a row and their number."""
    size = sum(rows[k] * size_of(x) for k, x in shapes.items())
    advice = "Record less often (every=), fewer entries (Probe), or spikes as a list (SpikeLog)."
    require_room(size, "The recording", advice)
