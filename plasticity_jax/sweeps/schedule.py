"""Hand out batches of about a second each, to whichever workers there are.

The cost of a run is not known in advance. So the first batch of a group is a single turn, and each
later one is sized by the time that the last one took. Short batches keep all workers busy to the
end and lose little in a kill; much shorter ones would spend their time in Python.

A run of 1 ms thus gives batches of 1, 16, 256 and then 1,000 runs: a batch is at most 16 times the
last, in case that one was untypically quick. The loop runs on the caller's thread, and it alone
receives batches, so the results and the store need no lock.
"""

import collections
import contextlib
import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

from plasticity_jax.support import pool
from plasticity_jax.sweeps.cluster import Cluster
from plasticity_jax.sweeps.results import Batch
from plasticity_jax.sweeps.runner import Runner

_BATCH_SECONDS = 1.0
_BATCH_BYTES = 2**23
_MOST_RUNS = 2**18
_GROWTH = 16
_GRACE_SECONDS = 2.5  # After a failure, the batches under way get this long to finish.


class Threads:
    """A thread for each core or accelerator, each with a device to compute on."""

    def __init__(self, runner: Runner, count: int | None) -> None:
        if count is None:
            # Plain Python would not gain from threads, and may not be safe in them.
            count = 1 if runner.plan.eager else pool.default_threads()
        self._runner, self._pool = runner, pool.Pool[pool.Device, Batch](count)
        self._load = dict.fromkeys(pool.devices(), 0)

    def slots(self) -> int:
        """Return the number of threads."""
        return self._pool.size

    def submit(self, start: int, stop: int) -> None:
        """Start a batch on the device that has the fewest."""
        device = min(self._load, key=self._load.__getitem__)
        self._load[device] += 1
        self._pool.submit(device, functools.partial(self._runner.run, start, stop, device))

    def collect(self) -> Batch | None:
        """Return a finished batch or raise its error. Return `None` after a short wait."""
        if (ended := self._pool.collect()) is None:
            return None
        device, outcome = ended
        self._load[device] -= 1
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def close(self) -> None:
        """Let the threads end."""
        self._pool.close(0.1)


Workers: TypeAlias = Threads | Cluster
"""Where batches run. Both have `slots`, `submit`, `collect` and `close`."""


@dataclasses.dataclass
class _Group:
    """The runs of one group that have not started, and what its batches have cost so far."""

    gaps: collections.deque[range]
    width: int
    block: int
    length: int = 0  # Of the next batch; 0 until one has been timed.
    started: bool = False

    def take(self, slots: int) -> range:
        """Remove the next batch from the gaps. `slots` is how many batches can run at once."""
        share = sum(map(len, self.gaps)) // slots  # So that the workers finish together.
        length = max(min(self.length, share) // self.width, 1) * self.width
        gap, self.started = self.gaps.popleft(), True
        length -= (gap.start + length) % self.block % self.width  # It ends with a whole turn.
        if len(gap) > length:
            self.gaps.appendleft(gap[length:])
        return gap[:length]

    def timed(self, batch: Batch) -> None:
        """Size the next batch by the time and the bytes that this one took."""
        count = batch.stop - batch.start
        by_time = count * _BATCH_SECONDS / max(batch.seconds, 1e-9)
        by_size = count * _BATCH_BYTES / sum(values.nbytes for values in batch.outputs.values())
        self.length = max(int(min(by_time, by_size, _GROWTH * count, _MOST_RUNS)), 1)


def gaps(done: Iterable[range], size: int) -> Iterator[range]:
    """Yield the stretches of `size` runs that are not `done`."""
    position = 0
    for finished in [*sorted(done, key=lambda runs: runs.start), range(size, size)]:
        if position < finished.start:
            yield range(position, finished.start)
        position = max(position, finished.stop)


def _groups(
    left: Iterable[range], size: int, block: int, widths: Sequence[int]
) -> dict[int, _Group]:
    """Cut the runs that are `left` at the borders of the groups, each of which has `size` runs."""
    groups: dict[int, _Group] = {}
    for gap in left:
        for index in range(gap.start // size, (gap.stop - 1) // size + 1):
            group = groups.setdefault(index, _Group(collections.deque(), widths[index], block))
            first = index * size
            group.gaps.append(range(max(gap.start, first), min(gap.stop, first + size)))
    return groups


def run_batches(
    workers: Workers,
    size: int,
    block: int,
    widths: Sequence[int],
    done: Iterable[range],
    receive: Callable[[Batch], None],
) -> None:
    """Compute every run that is not `done`, and pass each batch to `receive` as it finishes.

    `widths` gives, for each group, the number of runs that are computed together, counted
    from the start of each `block` of runs. After an error or a Ctrl-C no batch starts, and those
    that end within a moment are still received.
    """
    group_size = size // len(widths)
    groups = _groups(gaps(done, size), group_size, block, widths)
    waiting = dict(groups)
    under_way: dict[int, int] = {}  # The stop of each batch, by its start.
    failed = 0  # Batches that raised an error. They stay in `under_way`.

    def hand_out(slots: int) -> None:
        while waiting and len(under_way) < slots:
            # While one group compiles, a free worker is better spent on compiling the next.
            near = list(itertools.islice(waiting, min(slots, 4)))
            ready = [index for index in near if groups[index].length or not groups[index].started]
            index = (ready or near)[0]
            runs = groups[index].take(slots)
            if not groups[index].gaps:
                del waiting[index]
            workers.submit(runs.start, runs.stop)
            under_way[runs.start] = runs.stop

    def take_in() -> None:
        nonlocal waiting, failed
        try:
            if (batch := workers.collect()) is None:
                return
        except Exception:
            failed += 1
            raise
        index = batch.start // group_size
        groups[index].timed(batch)
        if left := range(batch.stop, under_way.pop(batch.start)):
            groups[index].gaps.appendleft(left)  # The batch ended early. Its rest goes next.
            waiting = {index: groups[index]} | waiting
        receive(batch)
        if batch.error is not None:
            raise batch.error

    try:
        while waiting or under_way:
            hand_out(workers.slots())
            take_in()
    finally:
        deadline = time.monotonic() + _GRACE_SECONDS
        while len(under_way) > failed and time.monotonic() < deadline:
            with contextlib.suppress(Exception):
                take_in()
