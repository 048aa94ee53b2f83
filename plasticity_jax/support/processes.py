"""Let the processes of `jax.distributed` tell each other what they hold.

Every process must make the same calls here, in the same order. A single process answers itself.
"""

import atexit
import contextlib
import dataclasses
import functools
import io
import math
import os
import sys
import threading
from collections.abc import Iterator, Sequence

import jax
import numpy as np

CHUNK = 2**21  # The entries of a scattered array that are put together at a time.


_lost = threading.Event()


@functools.cache
def _leave_at_once_after_a_failure() -> None:
    """At its end JAX waits minutes for the other processes, which have gone or wait for this."""

    @atexit.register
    def leave() -> None:
        if _lost.is_set() or hasattr(sys, "last_value"):  # Python sets that for an uncaught error.
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(1)


@contextlib.contextmanager
def in_contact() -> Iterator[None]:
    """Explain the error that JAX gives when a process that it waits for has gone."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "gloo" not in str(error).lower():
            raise
        _lost.set()
        raise ConnectionError(
            f"Process {jax.process_index()} has lost contact with another process of this run, "
            "which has probably ended. If the run has a checkpoint, that is intact: start all "
            "processes again, and they resume from it."
        ) from error


def from_all(arrays: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
    """Return the arrays that each process gives. They may differ in number and in shape."""
    from jax.experimental.multihost_utils import process_allgather

    _leave_at_once_after_a_failure()
    # JAX gathers only arrays of one shape. So they travel as bytes, padded to the longest.
    np.savez(stream := io.BytesIO(), *arrays)
    message = np.frombuffer(stream.getbuffer(), np.uint8)
    with in_contact():
        lengths = np.ravel(process_allgather(np.uint32(len(message))))
        room = 1 << int(lengths.max()).bit_length()  # Each size compiles, so use few.
        messages = process_allgather(np.pad(message, (0, room - len(message))))
    pairs = zip(messages, lengths, strict=True)
    return [list(np.load(io.BytesIO(x[:length].tobytes())).values()) for x, length in pairs]


@dataclasses.dataclass(frozen=True)
class Team:
    """The processes of one run: all of them if there are `several`, or this one alone."""

    several: bool

    def gather(self, arrays: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
        """Return the arrays of each process, in the order of the processes."""
        return from_all(arrays) if self.several else [list(arrays)]

    def most(self, number: int) -> int:
        """Return the greatest of the numbers that the processes give, so that all act alike."""
        return max(int(x) for (x,) in self.gather([np.asarray(number)]))


@dataclasses.dataclass(frozen=True)
class Scattered:
    """An array whose last axes, of the shape `whole`, are divided among the processes.

    This process has the `values` at the flat positions `numbers`, which rise. An entry that no
    process has is `blank`.
    """

    values: np.ndarray
    numbers: np.ndarray
    whole: tuple[int, ...]
    blank: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array, if it were in one place."""
        return *self.values.shape[:-1], *self.whole

    def chunks(self) -> Iterator[np.ndarray]:
        """Yield the flattened array piece by piece, so that nobody needs room for all of it."""
        size = math.prod(self.whole)
        for row in np.ndindex(self.values.shape[:-1]):
            for start in range(0, size, CHUNK):
                own = slice(*np.searchsorted(self.numbers, [start, start + CHUNK]))
                chunk = np.full(min(CHUNK, size - start), self.blank, self.values.dtype)
                places = (self.numbers[own] - start).astype(np.int32)
                for where, values in from_all([places, self.values[row][own]]):
                    chunk[where] = values
                yield chunk


def chunks_of(x: np.ndarray | Scattered) -> Iterator[np.ndarray]:
    """Yield an array, flattened, in one piece or in several."""
    return x.chunks() if isinstance(x, Scattered) else iter([x.ravel()])
