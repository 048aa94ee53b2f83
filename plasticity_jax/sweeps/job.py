"""What `sweep` and `tune` share: plan a grid, then compute it on some workers and into a store.

The steps are apart because a search plans once, and then computes each generation with the same
traces and so with the same compilation.
"""

import contextlib
import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np

from plasticity_jax.core.experiment import Experiment
from plasticity_jax.engines import placement
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.pool import default_threads, devices
from plasticity_jax.support.precision import chosen
from plasticity_jax.support.progress import Advance, carrying
from plasticity_jax.sweeps import provenance
from plasticity_jax.sweeps.cluster import Cluster
from plasticity_jax.sweeps.grid import Grid
from plasticity_jax.sweeps.plan import Plan, Trace, runs_python
from plasticity_jax.sweeps.planner import Planned, make_plan
from plasticity_jax.sweeps.program import lanes
from plasticity_jax.sweeps.results import DIVERGED, Batch, Layout, Results
from plasticity_jax.sweeps.resume import resume
from plasticity_jax.sweeps.runner import Runner
from plasticity_jax.sweeps.schedule import Threads, Workers, run_batches
from plasticity_jax.sweeps.store import Store
from plasticity_jax.sweeps.target import bind

if TYPE_CHECKING:
    from distributed import Client

_MOST_WORKERS = 1024


@dataclasses.dataclass
class Job:
    """A target, and how to run it. The fields are the arguments of `sweep`."""

    target: Callable[..., object]
    model: object = None
    client: "Client | str | None" = None
    precision: str | None = None
    units: Mapping[str, str] | None = None
    dims: Mapping[str, str | Sequence[str]] | None = None
    workers: int | None = None
    vmap: int | None = None
    _warned: bool = dataclasses.field(default=False, init=False)
    _on_cpu: bool = dataclasses.field(default=False, init=False)

    def __post_init__(self) -> None:
        if isinstance(self.target, Experiment):
            self.precision = self.precision or self.target.precision
            self.units = {**self.target.outputs, **(self.units or {})}
            self.dims = {**getattr(self.target, "dims", {}), **(self.dims or {})}
        self.precision = chosen(self.precision or None)
        for name, count in dict(workers=self.workers, vmap=self.vmap).items():
            if count is not None and (type(count) is not int or count < 1):
                raise InputError(f"{name} must be a whole number, at least 1, got {count!r}.")
        if self.workers is not None and self.workers > _MOST_WORKERS:
            raise InputError(f"workers can be at most {_MOST_WORKERS}, got {self.workers}.")

    def plan(self, grid: Grid) -> Planned:
        """Check the grid against the target, and trace what can be traced."""
        if self.precision == "float32":
            _check_integers(grid)
        with self._placed():
            bound, platform = bind(self.target, self.model, list(grid.axes)), devices()[0].platform
            threads = 1 if self.client is not None else self.workers or default_threads()
            found = make_plan(bound, grid, chosen(self.precision), self.vmap, platform, threads)
        local = self.client is None and platform != "cpu"
        if local and any(placement.hands_over(x.jaxpr) for x in found[1]):
            self._on_cpu = True  # All its cores are then of use, and not just one.
            return self.plan(grid)
        return found

    def layout(self, plan: Plan) -> Layout:
        """Return the labels and attributes of a plan's result."""
        with self._placed():
            return provenance.make_layout(plan, self.units or {}, self.dims or {})

    def compute(
        self,
        plan: Plan,
        traces: Sequence[Trace],
        layout: Layout,
        store: tuple[str | os.PathLike[str], str] | None,
        display: Callable[[int], contextlib.AbstractContextManager[Advance]],
    ) -> Results:
        """Compute all runs of a plan.

        `store` is a folder and the hash of the computation. `display` is opened with the number
        of runs that the store held. An exception carries the runs so far, as its `result`.
        """
        size, block = plan.grid.size, plan.grid.block
        results = Results(size)
        for trace in traces:
            results.reserve(trace.outputs)
        layout.output_dims(results.shapes() | {DIVERGED: ()})
        with self._placed(), contextlib.closing(self._workers(plan, traces)) as pool:
            platform = devices()[0].platform
            widths = [lanes(plan, group, x, platform) for group, x in enumerate(traces)] or [1]
            folder = None
            if store is not None:
                folder = Store.open(store[0], layout, store[1])
                with carrying(result=lambda: None):  # Stored runs may yet prove stale.
                    resume(folder, results, pool, widths, block, runs_python(traces))
            finished = sum(map(len, results.done))
            if folder is not None and finished < size:
                folder.prepare()
                folder.mark_verified()
            elif folder is not None:
                with contextlib.suppress(InputError):  # A finished store may be read-only.
                    folder.mark_verified()
            with display(finished) as advance:

                def receive(batch: Batch) -> None:
                    results.add(batch)
                    if plan.eager:  # Only now are its outputs known.
                        layout.output_dims(results.shapes())
                        if batch.start == 0:
                            self._warn_uncompiled(plan)
                    if folder is not None:
                        folder.write(batch)
                    advance(batch.stop - batch.start)

                with carrying(result=lambda: layout.so_far(results) if results.done else None):
                    run_batches(pool, size, block, widths, results.done, receive)
        return results

    def _placed(self) -> contextlib.AbstractContextManager[object]:
        """Move the work to the CPU, once the target has proved faster there than on a GPU."""
        return jax.default_device("cpu") if self._on_cpu else contextlib.nullcontext()

    def _workers(self, plan: Plan, traces: Sequence[Trace]) -> Workers:
        if self.client is None:
            return Threads(Runner(plan, traces), self.workers)
        return Cluster(plan, self.client)

    def _warn_uncompiled(self, plan: Plan) -> None:
        if not self._warned:
            self._warned = True
            warn(f"{plan.target.name} is not compiled, and runs a point at a time. {plan.eager}")


def check_store(store: object) -> None:
    """Refuse an empty name, which would stand for the current folder."""
    if store == "":
        raise InputError("The name of the store is empty.")


def _check_integers(grid: Grid) -> None:
    for name, axis in grid.axes.items():
        x = axis.values
        if isinstance(x, np.ndarray) and x.dtype.kind != "f" and abs(x).max() >= 2**31:
            raise InputError(f"{name} has a whole number beyond 32 bits. Use float64, or floats.")
