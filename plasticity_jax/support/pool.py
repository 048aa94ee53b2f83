"""The threads on which sweeps, studies and the fits of an atlas run."""

import contextlib
import os
import queue
import threading
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

import jax

Device: TypeAlias = Any
"""A `jax.Device`, which type checkers cannot see into."""

Label = TypeVar("Label")
Result = TypeVar("Result")

_POLL_SECONDS = 0.2  # Waits are short, so that Ctrl-C gets through whichever thread receives it.


def devices() -> list[Device]:
    """Return the devices to compute on: the one that `jax.default_device` names, or else all."""
    chosen = getattr(jax.config, "jax_default_device", None)
    if chosen is None or isinstance(chosen, str):
        return list(jax.local_devices(backend=chosen))
    return [chosen]


def default_threads() -> int:
    """Return one for each core or, where the work is done by accelerators, one for each of them."""
    found = devices()
    if found[0].platform != "cpu":
        return len(found)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores or 1, len(found))


class Pool(Generic[Label, Result]):
    """Run labelled jobs on at most `size` threads, and hand back each outcome as it ends.

    XLA compiles and runs without Python's lock, so threads do work in parallel. They are daemons,
    unlike those of `concurrent.futures`: Ctrl-C must not wait for a compiled loop, and no kill
    can leave a worker behind.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._jobs: queue.SimpleQueue[tuple[Label, Callable[[], Result]] | None]
        self._ended: queue.SimpleQueue[tuple[Label, Result | BaseException]]
        self._jobs, self._ended = queue.SimpleQueue(), queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._closed = False

    def submit(self, label: Label, job: Callable[[], Result]) -> None:
        """Queue a job. Jobs start in the order in which they were given."""
        self._jobs.put((label, job))
        if len(self._threads) < self.size:
            self._threads.append(threading.Thread(target=self._work, daemon=True))
            self._threads[-1].start()

    def collect(self) -> tuple[Label, Result | BaseException] | None:
        """Return the label of a job that ended, with its result or error; `None` after a wait."""
        try:
            return self._ended.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return None

    def close(self, patience: float = 0.0) -> None:
        """Start no further job, and wait some seconds for the rest. They cannot be stopped."""
        self._closed, deadline = True, time.monotonic() + patience
        for _ in self._threads:
            self._jobs.put(None)
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0))

    def _work(self) -> None:
        while (queued := self._jobs.get()) is not None and not self._closed:
            label, job = queued
            try:
                self._ended.put((label, job()))
            except BaseException as error:
                self._ended.put((label, error))


def outcomes(
    jobs: Sequence[Callable[[], Result]], threads: int
) -> Generator[tuple[int, Result | BaseException], None, None]:
    """Yield each job's index with its result or error, as it ends. Closing this starts no more."""
    with contextlib.closing(Pool[int, Result](threads)) as pool:
        for index, job in enumerate(jobs):
            pool.submit(index, job)
        for _ in jobs:
            while (ended := pool.collect()) is None:
                continue
            yield ended


def on_new_thread(job: Callable[[], Result]) -> Result | BaseException:
    """Return a job's result or its error. A new thread is outside any trace that is under way."""
    return dict(outcomes([job], 1))[0]
