"""Compile the runs of one group, once, for batches of any length.

A compiled program has fixed shapes, but batches vary in length. So the program takes a table of
`steps` rows of `width` runs each, and the number of rows that are in use. It computes the runs of a
row together, and loops over the rows. A short batch pads the table, and a long one calls it again.

With a width of 4, a batch of the runs 0 to 9 takes three rows, and the last repeats run 9 in its
spare lanes. Their outputs are dropped.

    0 1 2 3
    4 5 6 7
    8 9 9 9
"""

import functools
import math
import threading
import time
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled

from plasticity_jax.engines import batching, xla
from plasticity_jax.form import signatures
from plasticity_jax.support import jaxprs, memory
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.hashing import digest
from plasticity_jax.support.pool import Device
from plasticity_jax.sweeps.plan import Plan, Trace

_MOST_RUNS_A_CALL = 4096
_CALLS_A_BATCH = 8
_BUFFER_BYTES = 2**22
_BYTES_A_LANE = 64
_ADVICE = "Record less, make the model smaller, or give a smaller vmap=."


@functools.lru_cache(32)
def _earlier(*key: object) -> list[tuple[Compiled, jaxprs.Computation]]:
    """Return the place where a recent compilation is kept. It is empty at first.

    A program is kept under its signature, which is quick to find, and under its lowered text,
    which is the same in more cases.
    """
    return []


def nbytes(array: np.ndarray | jax.ShapeDtypeStruct) -> int:
    """Return the size of an array, or of the array that an abstract value stands for."""
    return math.prod(array.shape) * array.dtype.itemsize


def lanes(plan: Plan, group: int, trace: Trace, platform: str) -> int:
    """Return how many runs of a group are computed together."""
    if plan.lockstep:
        return plan.lockstep[group]
    return plan.vmap or batching.lanes(trace.jaxpr, platform)


def fingerprint(plan: Plan, trace: Trace) -> str:
    """Hash the computation of a group, with every constant that it uses."""
    jaxpr = trace.jaxpr
    with plan.context():
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in jaxpr.in_avals]
        text = jax.jit(lambda *values: jaxprs.as_function(jaxpr)(*values)).lower(*shapes).as_text()
    # The text can leave out large constants, and the signature leaves out some settings.
    return digest(str(trace.names), text, signatures.signature(jaxpr).digest)


class Program:
    """A compiled loop over runs. Its length is an argument, so no batch compiles again."""

    def __init__(self, plan: Plan, group: int, trace: Trace, device: Device) -> None:
        self.plan, self.trace, self.device = plan, trace, device
        self.width = lanes(plan, group, trace, device.platform)
        run_bytes = max(sum(map(nbytes, trace.outputs.values())), 1)
        what = f"Vectorising {self.width:,} runs"
        memory.require_room(self.width * (run_bytes + _BYTES_A_LANE), what, _ADVICE)
        self.steps = max(min(_MOST_RUNS_A_CALL, _BUFFER_BYTES // run_bytes) // self.width, 1)
        self._lockstep = plan.grid.fastest if self.width > 1 else ()
        self._lock = threading.Lock()
        self._executable: Compiled | None = None
        self._room = threading.Semaphore()

    def compile(self) -> Compiled:
        """Compile, unless another thread has. A run that cannot fit in memory is refused."""
        with self._lock, self.plan.context():
            if self._executable is None:
                jaxpr, names = self.trace.jaxpr, self.plan.grid.traced
                shape = self.steps, self.width, tuple(x in self._lockstep for x in names)
                signature = signatures.signature(jaxpr)
                if not (place := _earlier(signature, shape, self.device, self.plan.settings)):
                    place.append((self._compile(), jaxpr))
                executable, source = place[0]
                # A cached program may share memory with the user's arrays, which can change.
                same = source is jaxpr or signatures.signature(source, True)[0] == signature.digest
                executable = executable if same else self._compile()
                use = executable.memory_analysis()
                need = use.temp_size_in_bytes + 2 * use.output_size_in_bytes if use else 0
                free = require_room(self.device, need, f"One run of {self.plan.target.name}")
                # Fewer threads run at once if there is no room for them all.
                self._room = threading.Semaphore(max(int(0.8 * free / (need + 1)), 1))
                self._executable = executable
            return self._executable

    def run(self, start: int, stop: int, seconds: float) -> dict[str, np.ndarray]:
        """Compute runs of this group from `start`, up to `stop` or until `seconds` have passed."""
        executable, (firsts, counts) = self.compile(), self._turns(start, stop)
        # A compiled call cannot be stopped, so a batch is several, with a look at the time between.
        steps = min(math.ceil(len(firsts) / _CALLS_A_BATCH), self.steps)
        parts: dict[str, list[np.ndarray]] = {name: [] for name in self.trace.names}
        with self._room, self.plan.context():
            deadline = time.perf_counter() + seconds
            for call in (slice(k, k + steps) for k in range(0, len(firsts), steps)):
                buffers = executable(*self._arguments(firsts[call], counts[call]))
                real = np.arange(self.width) < counts[call, None]
                for part, buffer in zip(parts.values(), map(np.asarray, buffers), strict=True):
                    part.append(buffer[: len(real)][real])
                if time.perf_counter() > deadline:
                    break
        return {name: np.concatenate(part) for name, part in parts.items()}

    def _turns(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the first run and the number of runs of each turn. No turn spans two blocks."""
        block, size = self.plan.grid.block, self.plan.grid.group_size
        runs = np.arange(start, stop)
        firsts = runs[(runs % block % self.width == 0) | (runs == start)]
        return firsts % size, np.diff(firsts, append=stop)

    def _arguments(
        self, firsts: np.ndarray, counts: np.ndarray
    ) -> tuple[jax.Array, list[np.ndarray]]:
        """Return the number of rows in use, the table of each traced axis, and the defaults."""
        # Spare lanes repeat the last run, and spare steps are never taken.
        runs = firsts[:, None] + np.minimum(np.arange(self.width), counts[:, None] - 1)
        runs = runs[np.minimum(np.arange(self.steps), len(runs) - 1)]
        values = [*self.plan.grid.columns(runs), *self.plan.defaults]
        avals = self.trace.jaxpr.in_avals
        arrays = [np.asarray(x, aval.dtype) for x, aval in zip(values, avals, strict=True)]
        return jax.device_put(np.int32(len(firsts)), self.device), arrays

    def _compile(self) -> Compiled:
        """Compile, or reuse what an earlier sweep compiled from the very same text."""
        arguments = self._arguments(*self._turns(0, 1))
        jitted = jax.jit(self._loop, keep_unused=True, compiler_options=xla.options())
        lowered = jitted.lower(*arguments)
        text = lowered.as_text()
        if "callback" in text or "jax.const" in text:  # The text omits what these refer to.
            return lowered.compile()
        if not (place := _earlier(digest(text), self.device, self.plan.settings)):
            place.append((lowered.compile(), None))
        return place[0][0]

    def _loop(self, steps: jax.Array, arrays: list[jax.Array]) -> list[jax.Array]:
        """The compiled function: fill a `[steps, width, ...]` buffer for each output, by rows."""
        jaxpr, names = self.trace.jaxpr, self.plan.grid.traced
        columns, defaults = arrays[: len(names)], arrays[len(names) :]
        varying = [self.width > 1 and name in (self._lockstep or names) for name in names]

        def turn(*values: jax.Array) -> Sequence[jax.Array]:
            if self._lockstep:
                together = batching.in_lockstep(jaxpr, varying + [False] * len(defaults))
                return together(*values, *defaults)
            run = jaxprs.as_function(jaxpr)
            if self.width == 1:
                return [jnp.expand_dims(output, 0) for output in run(*values, *defaults)]
            return jax.vmap(lambda own: run(*own, *defaults), axis_size=self.width)(values)

        def step(index: jax.Array, buffers: list[jax.Array]) -> list[jax.Array]:
            pairs = zip(columns, varying, strict=True)
            outputs = turn(*(column[index] if own else column[index, 0] for column, own in pairs))
            return [
                jax.lax.dynamic_update_index_in_dim(buffer, output, index, 0)
                for buffer, output in zip(buffers, outputs, strict=True)
            ]

        shape = (self.steps, self.width)
        empty = [jnp.zeros(shape + aval.shape, aval.dtype) for aval in jaxpr.out_avals]
        return jax.lax.fori_loop(jnp.int32(0), steps, step, empty)


def require_room(device: Device, need: int, what: str) -> float:
    """Return the bytes that a device has free, or raise if `need` is more.

    A device that reports no statistics counts as unlimited.
    """
    if device.platform == "cpu":
        memory.require_room(need, what, _ADVICE)
        return memory.available()
    use = device.memory_stats() or {}
    free = use.get("bytes_limit", 2**62) - use.get("bytes_in_use", 0)
    if need > free:
        raise InputError(
            f"{what} would take {memory.size(need)} of memory, and {memory.size(free)} is free on "
            f"{device}. {_ADVICE}"
        )
    return free
