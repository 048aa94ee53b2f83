"""`sweep`: run a function or an experiment at every point of a grid or a table, for every seed."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import pandas as pd
import xarray as xr

from plasticity_jax.core.experiment import Experiment
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.progress import carrying, progress_bar
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.sweeps import provenance
from plasticity_jax.sweeps.axes import SEED, Axis, checked_seeds, read_axis, read_seeds
from plasticity_jax.sweeps.grid import Grid
from plasticity_jax.sweeps.job import Job, check_store
from plasticity_jax.sweeps.points import Points, Source, read_points
from plasticity_jax.sweeps.results import DIVERGED, POINT
from plasticity_jax.sweeps.target import Settable, load

if TYPE_CHECKING:
    from distributed import Client


def sweep(
    target: Experiment | Callable[..., object] | str,
    /,
    *axes: Mapping[str, object] | Source | None,
    seeds: int | Iterable[int] | None = None,
    model: object = None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | str | None" = None,
    precision: str | None = None,
    units: Mapping[str, str] | None = None,
    dims: Mapping[str, str | Sequence[str]] | None = None,
    progress: bool | None = None,
    workers: int | None = None,
    vmap: int | None = None,
    **named: object,
) -> xr.Dataset:
    """Run a target at every combination of the axes' values, and return the labelled results.

    Numeric axes share one compilation. Strings, flags, options and any number that the target
    needs in Python (a size, a duration) are looped over. A run's result depends on its own
    parameters and seed alone. Runs with a non-finite output are flagged in `diverged`.

    Impossible values are refused before anything runs. That check covers the ends of each axis, and
    the extremes of each pair of axes. For an experiment or a `model`, it also covers up to 256
    values of each axis, or up to 4,096 rows of a table.

    A compiled target sees stand-ins for its numbers, which do not always act as Python's do. So an
    axis is looped over if:

    - whole numbers could overflow in its range, or one is an exponent, a divisor or is shifted, as
      in `10**k`;
    - the trace ignores it although it matters as a Python number, as in `len(str(k))`;
    - a direct call at a corner or the middle of the grid differs by more than rounding, as with
      `isinstance(x, float)`. Such calls are made only for runs of up to 1e7 computed elements, with
      no callback and no loop of unknown length.

    The target is called point by point, with a warning, if two traces of one point differ, as with
    `np.random.rand()`; if the seed would have to be looped over; or if numbers alone would need
    over 1,000 compilations. One difference is meant: where Python raises for a float, as in `1 /
    0.0`, a compiled run gives infinity. Every thread and worker computes with the caller's JAX
    settings, whether they were set globally or by a `with` block.

    What cannot fit in memory is refused by name before it is allocated, and limits set by Docker or
    SLURM count. That goes for an axis (64 bytes a value), for one run or batch, and for all
    results, which for a target that is not compiled are checked after its first run. An iterator
    may give 1e7 values. Whole numbers must be below 2^63 in size, 2^53 among floats, and 2^31 in
    float32. Seeds run from 0 to 2^31 - 1, and `workers` up to 1,024.

    Args:
        target: A function that takes the axes as keywords, an `Experiment`, or the name of one.
            It returns a number or an array (called `value` in the result), or a dict of them.
        *axes: A dict of the axes whose names cannot be keywords: dotted paths, or `store`, `model`
            and the like. Also a table, as a DataFrame or a file, with a column for each parameter.
            Its rows are the axis `point`. `draw_points` makes such a table from ranges.
        seeds: A count (seeds 0, 1, ...) or a list. The target gets `seed`, a traced integer.
        model: A model to pass as the function's first argument. An axis that is not an argument
            of the function changes the model's parameter of that name, however deeply nested.
        store: A folder for finished batches. The same call resumes from it.
        client: A Dask client, or the address of a scheduler, to run on a cluster.
        precision: "float64" or "float32". By default the experiment's own, or "float64".
        units: The unit of each axis or output that does not declare one.
        dims: Names for the dimensions of each output that is an array.
        progress: Whether to show progress. By default, only in a terminal or notebook.
        workers: The number of local threads. By default, one for each core or accelerator.
        vmap: How many runs to vectorise; 1 maps them in turn. By default, chosen from the target.
        **named: The axes. Each is a sequence of values, a dict from labels to values, or a
            single value, which fixes the parameter.

    Returns:
        A Dataset with a variable for each output, and `diverged`. Each axis that was given as a
        sequence is a dimension, and each fixed one a scalar coordinate.

    Raises:
        KeyboardInterrupt: After Ctrl-C. Like any error that ends a sweep midway, it has a `result`:
            the runs so far, marked in the variable `finished`, or None if there are none.

    Example:
        >>> import jax.numpy as jnp
        >>> def change(lag, tau):
        ...     return 0.01 * jnp.exp(-lag / tau)
        >>> window = sweep(change, lag=range(1, 51), tau=[10.0, 20.0, 40.0])
        >>> window["value"].dims
        ('lag', 'tau')
        >>> round(window["value"].sel(lag=10, tau=20.0).item(), 8)
        0.00606531
    """
    target = load(target)
    job = Job(target, model, client, precision, units, dims, workers, vmap)
    check_store(store)
    with carrying(result=lambda: None):
        points, given = _sorted(target, model, [*axes, named])
        grid = _read_grid(points, given, seeds, isinstance(target, Experiment))
        plan, traces = job.plan(grid)
        layout, size = job.layout(plan), plan.grid.size
        if points is not None:
            layout = provenance.by_point(layout, points)
        folder = None if store is None else (store, provenance.computation(plan, traces, layout))
    display = functools.partial(progress_bar, plan.target.name, size, show=progress)
    result = layout.dataset(job.compute(plan, traces, layout, folder, display))
    if count := int(result[DIVERGED].sum()):
        warn(f"{count:,} of {size:,} runs diverged. They are flagged in `{DIVERGED}`.")
    return result


def _sorted(
    target: Callable[..., object], model: object, axes: Sequence[object]
) -> tuple[Points | None, dict[str, object]]:
    """Return the table, if there is one, and the other axes."""
    points, given, names = None, {}, []
    for part in axes:
        if isinstance(part, Mapping):
            given, names = given | dict(part), [*names, *part]
        elif isinstance(part, pd.DataFrame | str | os.PathLike) and points is None:
            outputs = target.outputs if isinstance(target, Experiment) else {}
            points = read_points(part, Settable(target, model), outputs)
            names += [POINT, *points.axes]
        elif part is not None:
            raise InputError(f"Give the axes as keywords or in a dict, or one table, got {part!r}.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The axis {twice[0]} is given twice.")
    return points, given


def _read_grid(
    points: Points | None,
    given: dict[str, object],
    seeds: int | Iterable[int] | None,
    needs_seed: bool,
) -> Grid:
    """Put the axes in the order of the result: the table's, the others, and last the seeds."""
    if is_traced([value for value in given.values() if isinstance(value, jax.Array)]):
        raise InputError("sweep cannot be called under jit, vmap or grad. Use jax.vmap there.")
    found: dict[str, Axis] = dict(points.axes) if points else {}
    found |= {name: read_axis(name, values) for name, values in given.items()}
    if seeds is not None:
        if SEED in found:
            raise InputError("Give seeds or seed, not both.")
        found[SEED] = read_seeds(seeds)
    elif needs_seed:
        found[SEED] = checked_seeds(found.pop(SEED, read_axis(SEED, 0)))
    grid = Grid(found, together=points.varying, table=True) if points else Grid(found)
    # The least that a run can return is one number and its flag.
    require_room(5 * grid.size, f"Even one number from each of {grid.size:,} runs", "Sweep fewer.")
    return grid
