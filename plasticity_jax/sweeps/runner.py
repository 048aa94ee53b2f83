"""Compute a batch of runs. The same code serves a local thread and a cluster's worker."""

import functools
import threading
import time
from collections.abc import Sequence

import jax
import numpy as np

from plasticity_jax.support.errors import DivergenceError
from plasticity_jax.support.pool import Device, devices
from plasticity_jax.sweeps.plan import Plan, Trace
from plasticity_jax.sweeps.program import Program
from plasticity_jax.sweeps.results import DIVERGED, Batch, Results, with_diverged

_KEPT_PROGRAMS = 8
_MOST_SECONDS = 2.0


class Runner:
    """Runs batches of a plan from any thread, and keeps the programs of the latest groups."""

    def __init__(self, plan: Plan, traces: Sequence[Trace] = ()) -> None:
        @functools.lru_cache(_KEPT_PROGRAMS * len(devices()))
        def program(group: int, device: Device) -> Program:
            return Program(plan, group, traces[group] if traces else plan.trace(group), device)

        self.plan, self._program, self._lock = plan, program, threading.Lock()

    def run(self, start: int, stop: int, device: Device) -> Batch:
        """Compute the runs from `start` up to `stop`. The time leaves out compilation.

        If the runs prove slower than those before them, the batch ends early, so that what is
        done gets stored.
        """
        if self.plan.eager:
            with self.plan.context(), jax.default_device(device):
                return self._one_by_one(start, stop)
        with self._lock:  # So that two threads do not each make the same program.
            program = self._program(start // self.plan.grid.group_size, device)
        program.compile()
        began = time.perf_counter()
        outputs = with_diverged(program.run(start, stop, _MOST_SECONDS))
        return Batch(start, start + len(outputs[DIVERGED]), outputs, time.perf_counter() - began)

    def _one_by_one(self, start: int, stop: int) -> Batch:
        """Call an eager target for each run. An error ends the batch, and keeps what is done."""
        began, rows, failure = time.perf_counter(), [], None
        for run in range(start, stop):
            try:
                outputs = self.plan.target(self.plan.grid.point(run))
            except DivergenceError:
                outputs = {DIVERGED: True}
            except BaseException as error:
                if not rows:
                    raise
                failure = error
                break
            # A copy, since the target may fill the same array again.
            rows.append({name: np.array(values)[None] for name, values in outputs.items()})
            if time.perf_counter() > began + _MOST_SECONDS:
                break
        results, seconds = Results(len(rows)), time.perf_counter() - began
        for index, row in enumerate(rows):
            # This refuses what is not made of numbers, before `with_diverged` computes with it.
            results.reserve({name: values[0, ...] for name, values in row.items()})
            results.add(Batch(index, index + 1, with_diverged(row)))
        return Batch(start, start + len(rows), results.arrays(), seconds, failure)
