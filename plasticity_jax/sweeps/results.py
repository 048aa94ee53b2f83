"""Collect batches of runs, in any order, into one labelled Dataset.

While a sweep runs, each output is one array with a row for each run, in the order of their numbers.
That is `Results`. It knows nothing of axes: a `Layout` has those, and folds the rows into a
dimension for each at the end.

Runs need not agree. If one returns three values and another five, or an int and a float, the array
grows to hold both, and what a run lacks is NaN.
"""

import dataclasses
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from plasticity_jax.support.errors import InputError
from plasticity_jax.support.memory import require_room

Label = str | float
"""What stands for one value of an axis in a result."""

DIVERGED, FINISHED, POINT = "diverged", "finished", "point"
_ADVICE = "Use a smaller grid, or return less from each run."


class Batch(NamedTuple):
    """The outputs of the runs from `start` up to `stop`, and the time that they took.

    If the run at `stop` raised an error, the batch ended there, and brings that `error` along.
    """

    start: int
    stop: int
    outputs: dict[str, np.ndarray]
    seconds: float = 0.0
    error: BaseException | None = None


def with_diverged(outputs: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Add `diverged`: whether a run has a non-finite output, unless the target says so itself."""
    count = len(next(iter(outputs.values())))
    if DIVERGED in outputs:
        return outputs | {DIVERGED: np.asarray(outputs[DIVERGED].reshape(count, -1).any(axis=1))}
    diverged = np.zeros(count, bool)
    for values in outputs.values():
        diverged |= ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    return outputs | {DIVERGED: diverged}


class Results:
    """One array for each output, a row for each run. What no run filled in is NaN."""

    def __init__(self, size: int) -> None:
        self.size = size
        self.done: list[range] = []
        self._arrays: dict[str, np.ndarray] = {}
        self._filled: dict[str, list[tuple[slice, ...]]] = {}

    def reserve(
        self, outputs: Mapping[str, np.ndarray | np.generic | jax.ShapeDtypeStruct]
    ) -> None:
        """Make room for outputs of these shapes and types, or refuse with the size."""
        wanted = {}
        for name, output in outputs.items():
            shape, dtype = (self.size, *output.shape), np.dtype(output.dtype)
            if dtype.kind not in "biufc":
                raise InputError(f"The output {name} is not made of numbers.")
            if (old := self._arrays.get(name)) is not None:
                if old.ndim != len(shape):
                    raise InputError(f"The output {name} changes its number of dimensions.")
                shape, dtype = tuple(map(max, shape, old.shape)), np.result_type(dtype, old.dtype)
            if old is None or (shape, dtype) != (old.shape, old.dtype):
                wanted[name] = shape, dtype
        need = sum(math.prod(shape) * dtype.itemsize for shape, dtype in wanted.values())
        require_room(need, f"The results of {self.size:,} runs", _ADVICE)
        for name, (shape, dtype) in wanted.items():
            self._reallocate(name, shape, dtype)

    def add(self, batch: Batch) -> None:
        """Take in the outputs of a batch."""
        self.reserve({name: values[0, ...] for name, values in batch.outputs.items()})
        for name, values in batch.outputs.items():
            region = (slice(batch.start, batch.stop), *(slice(0, n) for n in values.shape[1:]))
            self._arrays[name][region] = values
            self._filled[name].append(region)
        self.done.append(range(batch.start, batch.stop))

    def holds(self, batch: Batch) -> bool:
        """Whether the rows of a batch's runs hold exactly its outputs."""
        if not batch.outputs.keys() <= self._arrays.keys():
            return False
        for name, array in self._arrays.items():
            rows = array[batch.start : batch.stop]
            rest = np.ones(rows.shape, bool)
            if (new := batch.outputs.get(name)) is not None:
                region = tuple(map(slice, new.shape))
                if new.ndim != rows.ndim or not np.array_equal(rows[region], new, equal_nan=True):
                    return False
                rest[region] = False
            # What no run filled in is NaN or, in an array of integers, zero.
            if not (np.isnan(rows) if rows.dtype.kind in "fc" else rows == 0)[rest].all():
                return False
        return True

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each output of one run."""
        return {name: array.shape[1:] for name, array in self._arrays.items()}

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the outputs. Integers with gaps become floats, so that the gaps can be NaN."""
        for name, array in self._arrays.items():
            filled = sum(array[region].size for region in self._filled[name])
            if filled < array.size and array.dtype.kind in "biu" and name != DIVERGED:
                self._reallocate(name, array.shape, np.dtype(float))
        return dict(sorted(self._arrays.items(), key=lambda item: item[0] == DIVERGED))

    def _reallocate(self, name: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
        array = np.full(shape, np.nan, dtype) if dtype.kind in "fc" else np.zeros(shape, dtype)
        for region in self._filled.setdefault(name, []):
            array[region] = self._arrays[name][region]
        self._arrays[name] = array


@dataclasses.dataclass(frozen=True)
class Layout:
    """The labels of the rows of `Results`. It is plain data, so that a store can keep it.

    `coords` has a list for each swept axis and a single value for each fixed one, and `order`
    names them from the slowest to the fastest. The rows of a table are the axis `point`, and
    `points` has the table's columns. The attribute `points` names the parameters among them.
    """

    coords: dict[str, Label | list[Label]]
    order: list[str]
    units: dict[str, str]
    dims: dict[str, list[str]]
    attrs: dict[str, Any]
    points: dict[str, Sequence[Label]] = dataclasses.field(default_factory=dict)

    @property
    def listed(self) -> dict[str, Sequence[Label]]:
        """The columns of the table that are parameters."""
        return {name: self.points[name] for name in json.loads(self.attrs.get("points", "[]"))}

    @property
    def size(self) -> int:
        """The number of runs."""
        return math.prod(np.size(labels) for labels in self.coords.values())

    def renumber(self, batch: Batch, other: "Layout") -> Iterator[Batch]:
        """Cut a batch into those of a layout that takes the same axes in another order.

        Which axes are looped decides the order of the runs, and may change with the code or the
        device. Runs that were consecutive are then scattered, so one batch may become many.
        """
        sizes = {name: int(np.size(labels)) for name, labels in self.coords.items()}
        own, wanted = ([name for name in x.order if sizes[name] > 1] for x in (self, other))
        if own == wanted:
            yield batch
            return
        indices = np.unravel_index(range(batch.start, batch.stop), [sizes[name] for name in own])
        moved = [indices[own.index(name)] for name in wanted]
        runs = np.ravel_multi_index(moved, [sizes[name] for name in wanted])
        rows = np.argsort(runs)
        for part in np.split(rows, np.flatnonzero(np.diff(runs[rows]) > 1) + 1):
            outputs = {name: values[part] for name, values in batch.outputs.items()}
            yield Batch(int(runs[part[0]]), int(runs[part[-1]]) + 1, outputs)

    def output_dims(self, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, list[str]]:
        """Name the dimensions of each output, and refuse names that clash."""
        found, lengths, axes = {}, {}, self.coords | self.listed
        for name, shape in shapes.items():
            if name in axes or "/" in name:
                raise InputError(
                    f"{name!r} cannot name an output: it is an axis too, or has a slash. Rename "
                    "the output, or give the axis by a longer path."
                )
            found[name] = self.dims.get(name, [f"{name}_dim_{i}" for i in range(len(shape))])
            if len(found[name]) != len(shape):
                raise InputError(f"{name} has the shape {shape}, but the dims {found[name]}.")
            for dim, length in zip(found[name], shape, strict=True):
                if dim in axes or dim in shapes:
                    raise InputError(f"{name} has a dimension {dim!r}, but that name is taken.")
                if lengths.setdefault(dim, length) != length:
                    raise InputError(f"{dim!r} has two lengths: {lengths[dim]} and {length}.")
        return found

    def so_far(self, results: Results) -> xr.Dataset:
        """Label results that may have gaps. The variable `finished` marks the runs that are in."""
        finished = np.zeros(self.size, bool)
        for runs in results.done:
            finished[runs.start : runs.stop] = True
        results.reserve({DIVERGED: np.False_})
        results.add(Batch(0, self.size, {FINISHED: finished}))
        return self.dataset(results)

    def dataset(self, results: Results) -> xr.Dataset:
        """Label the results, without copying them."""
        coords = {name: np.asarray(labels) for name, labels in self.coords.items()}
        swept = [name for name in self.order if coords[name].ndim]
        dims, variables = self.output_dims(results.shapes()), {}
        for name, rows in results.arrays().items():
            values = rows.reshape([coords[axis].size for axis in swept] + list(rows.shape[1:]))
            variable = xr.Variable([*swept, *dims[name]], values)
            variables[name] = variable.transpose(*(axis for axis in coords if axis in swept), ...)
        taken = {*variables, *coords, FINISHED, *(dim for own in dims.values() for dim in own)}
        columns = {}
        for name, values in self.points.items():
            own = name
            while name in taken or name in self.points.keys() - {own}:
                name = f"given_{name}"  # Such as an outcome that the table came with.
            columns[name] = POINT, values
        dataset = xr.Dataset(variables, coords | columns, self.attrs)
        for name, unit in self.units.items():
            if unit and name in dataset.variables:
                dataset[name].attrs["units"] = unit
        return dataset
