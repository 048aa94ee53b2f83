"""Run candidates over seeds, round after round, with one plan and one compilation."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from plasticity_jax.support.atomic import write
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.progress import Advance
from plasticity_jax.sweeps import provenance
from plasticity_jax.sweeps.axes import SEED, Axis
from plasticity_jax.sweeps.grid import Grid
from plasticity_jax.sweeps.job import Job
from plasticity_jax.sweeps.plan import Plan
from plasticity_jax.sweeps.results import DIVERGED, Layout
from plasticity_jax.sweeps.store import ADVICE, FORMAT, Store, is_begun, read_manifest

CANDIDATE = "candidate"
_KIND = "tuning store"
_MANIFEST = "search.json"

Candidates = dict[str, np.ndarray]
"""For each free parameter, its value in each candidate."""


class Trials:
    """The runs of one search. They are planned once, from candidates `across` the ranges.

    A *round* is a generation, the choice or the test. Each is a sweep along two axes, the
    candidates and the seeds, in which the plan stays the same and only the values on those axes
    change.
    """

    def __init__(
        self, job: Job, across: Candidates, fixed: dict[str, Axis], seeds: np.ndarray | None
    ) -> None:
        self.job, self._fixed, self._store = job, fixed, None
        grid = Grid(self._axes(across, seeds), together=tuple(across))
        self.plan, self.traces = job.plan(grid)
        self.layout, self._computation = job.layout(self.plan), ""

    def use_store(self, path: str | os.PathLike[str], search: Mapping[str, object]) -> bool:
        """Store each round in a folder of its own, under one that belongs to this search.

        Return `mirrors` for the `Strategy`. A search that was stored without must go on so.
        """
        self._store, self._search = Path(path).expanduser(), json.loads(json.dumps(search))
        self._computation = provenance.computation(self.plan, self.traces, self.layout)
        if not is_begun(self._store / _MANIFEST, _KIND):
            return True
        manifest = read_manifest(self._store / _MANIFEST, _KIND, "search")
        for name, here in self._search.items():
            if (there := manifest["search"].get(name)) != here:
                raise InputError(
                    f"The store {self._store} holds a different search: {name} is {there} there, "
                    f"and {here} here. {ADVICE}"
                )
        return manifest.get("mirrors", False)

    def run(
        self, name: str, candidates: Candidates, seeds: np.ndarray | None, advance: Advance
    ) -> xr.Dataset:
        """Return the outputs of a round, by candidate and seed. Its name is that of its folder."""
        grid = dataclasses.replace(self.plan.grid, axes=self._axes(candidates, seeds))
        plan = dataclasses.replace(self.plan, grid=grid)
        layout = self._by_candidate(plan)
        if plan.target.paths:  # Validate each candidate now: traced values are not checked.
            with plan.context():
                for values in zip(*(x.tolist() for x in candidates.values()), strict=True):
                    plan.target.build(grid.first(0) | dict(zip(candidates, values, strict=True)))

        def display(stored: int) -> contextlib.AbstractContextManager[Advance]:
            if stored:
                advance(stored)
            return contextlib.nullcontext(advance)

        store = None
        if self._store is not None:
            store = self._store / name, self._computation
            self._claim(self._store, name, layout)
        try:
            results = self.job.compute(plan, self.traces, layout, store, display)
        except BaseException as error:
            if (runs := getattr(error, "result", None)) is not None:  # Say what each candidate was.
                values = {name: (CANDIDATE, x) for name, x in candidates.items()}
                vars(error)["result"] = runs.assign_coords(values)
            raise
        self.layout.output_dims(results.shapes())  # No output may share a parameter's name.
        return layout.dataset(results)

    def _claim(self, store: Path, name: str, layout: Layout) -> None:
        """Mark a new store as this search's. Refuse an old one that tried other candidates."""
        if not (store / _MANIFEST).exists():
            manifest = dict(kind=_KIND, format=FORMAT, search=self._search, mirrors=True)
            write(store / _MANIFEST, json.dumps(manifest))
        if not Store.begun(store / name):
            return
        there, here = (
            json.loads(x.attrs["settings"]) for x in (Store.read(store / name).layout, layout)
        )
        paths = [self.plan.target.paths.get(x, x) for x in self.plan.grid.together]
        if any(there.get(path) != here[path] for path in paths):
            raise InputError(
                f"The store {store} holds a different search: its {name} has other candidates. "
                f"Either the loss has changed, or the version of cmaes. {ADVICE}"
            )

    def _axes(self, candidates: Candidates, seeds: np.ndarray | None) -> dict[str, Axis]:
        axes = {name: Axis(x, x) for name, x in candidates.items()} | self._fixed
        return axes if seeds is None else axes | {SEED: Axis(seeds, seeds)}

    def _by_candidate(self, plan: Plan) -> Layout:
        """Label a round by candidate and seed, where a sweep would use the first free parameter."""
        layout, first = self.job.layout(plan), plan.grid.together[0]
        coords = {CANDIDATE: list(range(plan.grid.axes[first].size))}
        coords |= {SEED: layout.coords[SEED]} if SEED in layout.coords else {}
        order = [CANDIDATE if x == first else x for x in layout.order if x in (first, SEED)]
        return dataclasses.replace(layout, coords=coords, order=order)


def by_run(runs: xr.Dataset) -> dict[str, np.ndarray]:
    """Return each output in the shape `[candidate, seed, ...]`, with or without seeds."""
    seeded = SEED in runs[DIVERGED].dims
    return {str(name): x.values if seeded else x.values[:, None] for name, x in runs.items()}
