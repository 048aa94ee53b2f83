"""What a run keeps: values once per interval, and lists of spikes.

The time loop (`engines/recording.py`) uses both kinds of recorder through the same four methods:
`start` gives an empty running value, `take` reads one step, `add` joins the two, and `finish` turns
the running value into what the user gets.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.module import Module, option
from plasticity_jax.network.state import State
from plasticity_jax.support.arrays import add_small, as_pytree
from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.spikes import ZERO, SpikeList, add_spikes, each_spike, get, put, to_list
from plasticity_jax.support.times import NEVER
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, Indices, Number, PyTree


class View(Mapping[str, Array]):
    """A run as a recording or a stopping condition sees it: `view["cells.v"]`, and `view.state`.

    On offer are each population's signals, each projection's `w`, and the variables that its rule
    keeps. A `Probe` also sees what exists only within a step: a site's `input`, a projection's
    `out`, and its rule's signals. Looking changes nothing in the run.
    """

    def __init__(
        self,
        state: Callable[[], State],
        signals: Mapping[str, Callable[[], Array]],
        spikes: Mapping[str, SpikeList],
    ) -> None:
        self._state, self._signals, self._spikes = state, signals, spikes

    @functools.cached_property
    def state(self) -> State:
        """The whole state."""
        return self._state()

    def __getitem__(self, name: str) -> Array:
        if name not in self._signals:
            raise unknown("signal", name, sorted(self._signals))
        return self._signals[name]()

    def __contains__(self, name: object) -> bool:
        return name in self._signals

    def __iter__(self) -> Iterator[str]:
        return iter(self._signals)

    def __len__(self) -> int:
        return len(self._signals)

    def listed(self, population: str) -> SpikeList | None:
        """Return the population's spikes as a list, if this step has made one that counts them."""
        return self._spikes.get(population)


class Probe(Module):
    """Record a signal once per interval.

    `run.to_xarray()` labels records as follows, for a population `cells` and a projection
    `plastic`. Units are those that a neuron lists in `signal_units`. Under `Rewire` the sources
    change, so they are no coordinate: record `"plastic.source"`.

    | Record | Axes and coordinates |
    |---|---|
    | Any probe | `time`, or `time_100ms` for its own interval; before it `trial`, and `batch` |
    | One value per neuron | `cells_neuron` |
    | `Dense` synapses | `plastic_post`, `plastic_pre` |
    | `Sparse` synapses | `plastic_synapse`, with the coordinates `plastic_pre` and `plastic_post` |
    | Chosen `indices` | `LABEL_index`, and for synapses `LABEL_pre` and `LABEL_post` |
    | `SpikeLog` | The times along `LABEL_event`, with `LABEL_neuron` and `LABEL_trial` |

    Args:
        signal: A name such as `"cells.v"` or `"plastic.w"`, or a function of a `View`.
        indices: Which entries of the flattened signal to keep. By default, all, in their shape.
        reduce: `last` samples at the end of the interval; `sum`, `mean` and `max` cover all its
            steps. Spikes are summed by default, and anything else is sampled. An interval that
            `until` leaves without a step has the mean NaN.
        every: The interval in ms, in place of the run's. `run.times_of(label)` gives the times.
    """

    signal: PyTree  # Once built, the function as a pytree, or None if there is a `name`.
    indices: Any = None
    reduce: str | None = option(None, choices=("last", "sum", "mean", "max"))
    every: float | None = option(None, "ms", above=0)
    name: str = eqx.field(static=True, init=False, default="")
    span: tuple[int, int] = eqx.field(static=True, init=False, default=(0, 0), repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.signal, str):
            self.name, self.signal = self.signal, None
        elif not callable(self.signal):
            raise InputError(f"Cannot record {self.signal!r}: give a signal's name or a function.")
        else:
            self.signal = as_pytree(self.signal)
        self.reduce = self.reduce or ("sum" if self.name.endswith(".spike") else "last")
        if self.indices is not None:
            if is_traced(self.indices) or np.asarray(self.indices).dtype.kind not in "iu":
                raise InputError("Probe.indices must be concrete whole numbers.")
            if not np.size(self.indices):
                raise InputError("Probe.indices is empty, so there is nothing to record.")
            self.span = (int(np.min(self.indices)), int(np.max(self.indices)))
            self.indices = np.asarray(self.indices).astype(np.int32)

    def read(self, view: View) -> PyTree:
        """Return the signal's present value."""
        x = view[self.name] if self.name else self.signal(view)
        if self.indices is None:
            return x
        for index in self.span:
            if not 0 <= index < jnp.size(x):
                what = self.name or "the function's value"
                raise InputError(f"Cannot record index {index}: {what} has {jnp.size(x)} entries.")
        return jnp.ravel(x)[self.indices]

    def start(self, shape: PyTree) -> PyTree:
        """Return the running value before an interval, given the `shape` of a record."""

        def first(x: jax.ShapeDtypeStruct) -> Array | _Sum:
            if self.reduce == "last":
                return jnp.zeros(x.shape, x.dtype)
            if self.reduce == "max":
                return jnp.full(x.shape, -jnp.inf, float)
            if x.dtype.kind == "b":
                return jnp.zeros(x.shape, np.int32)
            return _Sum(jnp.zeros(x.shape), jnp.zeros(x.shape))

        return jax.tree.map(first, shape)

    def add(self, running: PyTree, taken: PyTree) -> PyTree:
        """Add what `take` returned in one step."""
        if isinstance(taken, _Listed):
            return add_spikes(running, taken.spikes)

        def combine(old: Array | _Sum, x: Array) -> Array | _Sum:
            if isinstance(old, _Sum):
                return _Sum(*add_small(*old, jnp.asarray(x, old.total.dtype)))
            x = jnp.asarray(x, old.dtype)
            if self.reduce == "last":
                return x
            return jnp.maximum(old, x) if self.reduce == "max" else old + x

        return jax.tree.map(combine, running, taken, is_leaf=_is_sum)

    def take(self, view: View) -> PyTree:
        """Return what one step adds: the signal's value, or a list of spikes if there is one."""
        population, _, signal = self.name.partition(".")
        whole = signal == "spike" and self.indices is None and self.reduce in ("sum", "mean")
        spikes = view.listed(population) if whole else None
        x = self.read(view)
        return x if spikes is None else _Listed(spikes, jnp.zeros(x.shape, bool))

    def shape(self, taken: PyTree) -> PyTree:
        """Return the shape of one record, given that of what `take` returns."""
        return taken.like if isinstance(taken, _Listed) else taken

    def finish(self, running: PyTree, steps: Array) -> PyTree:
        """Return the record of an interval in which `steps` steps ran."""
        if self.reduce == "last":
            return running

        def total(x: Array | _Sum) -> Array:
            x = x.total if isinstance(x, _Sum) else x.astype(float)
            if self.reduce != "mean":
                return x
            return jnp.where(steps > 0, x / jnp.maximum(steps, 1), jnp.nan)

        return jax.tree.map(total, running, is_leaf=_is_sum)


class _Listed(NamedTuple):
    """The spikes of a step, to be counted one by one, and an array `like` their signal."""

    spikes: SpikeList
    like: Array


class _Sum(NamedTuple):
    """A sum, and what rounding has dropped from it so far."""

    total: Array
    rest: Array


def _is_sum(x: object) -> bool:
    return isinstance(x, _Sum)


class Spikes(NamedTuple):
    """Neuron `indices[k]` spiked at `times[k]` ms.

    Under `jit` or `vmap` the arrays keep their full capacity, with infinite times as padding.
    Trials have a row each, padded in the same way.
    """

    indices: Indices
    times: Number
    count: int | Array  # pyright: ignore[reportIncompatibleMethodOverride]


class SpikeLog(Module):
    """Record every spike of a population as `Spikes`.

    In a direct call the log grows as needed. Under `jit`, `vmap`, `grad` or `sweep` it cannot, so
    give it a `capacity`; without one it warns, and holds a million spikes. More spikes than the
    capacity stop a direct call with an error whose `run` holds them all, and make `run.finite`
    false elsewhere.

    With `trials`, it has a row for each, padded with infinite times, and `capacity` is for one
    trial.

    Args:
        population: Its name. The record's label is `NAME.spike`, unless `record` is a dict.
        capacity: The most spikes, of all its neurons together.
    """

    population: str = option()
    capacity: int | None = option(None, at_least=1, at_most=NEVER - 1)

    def __check_init__(self) -> None:
        if not isinstance(self.capacity, int | None):
            raise InputError(f"SpikeLog.capacity must be a whole number, got {self.capacity!r}.")
        what = f"A SpikeLog with capacity {self.capacity}"
        require_room(16 * (self.capacity or 0), what, "Lower it, or count the spikes with a Probe.")

    def start(self) -> Spikes:
        """Return the empty log. Until `finish`, it holds steps in place of times."""
        empty = jnp.zeros((self.capacity or 0) + 1, np.int32)
        return Spikes(empty, empty, jnp.asarray(ZERO))

    def take(self, view: View) -> tuple[SpikeList, Array | None]:
        """Return the neurons that spiked in a step and, unless it is 1 for all, how often."""
        if (spikes := view.listed(self.population)) is not None:
            return spikes, None
        flags = view[f"{self.population}.spike"]
        counts = None if flags.dtype == bool else jnp.ceil(jnp.abs(flags)).astype(np.int32)
        return to_list(flags != 0, jnp.zeros(len(flags), np.int32)), counts

    def add(self, log: Spikes, taken: tuple[SpikeList, Array | None], step: Array) -> Spikes:
        """Append the spikes of one step."""
        spikes, counts = taken

        def append(neuron: Array, log: Spikes) -> Spikes:
            # Beyond the capacity, `put` writes to the spare last entry.
            ids = put(log.indices, log.count, neuron)
            steps = put(log.times, log.count, step)
            return Spikes(ids, steps, jnp.minimum(log.count, NEVER - 1) + 1)

        def append_each(neuron: Array, log: Spikes) -> Spikes:
            times = jnp.minimum(get(cast(Array, counts), neuron), len(log.indices))
            return lax.fori_loop(ZERO, times, lambda _, log: append(neuron, log), log)

        return each_spike(spikes, append if counts is None else append_each, log)[0]

    def finish(self, log: Spikes, dt: float) -> Spikes:
        """Turn steps into times, and drop the padding if the count is known."""
        times = cast(Array, log.times)
        ids, steps, count = log.indices[..., :-1], times[..., :-1], jnp.asarray(log.count)
        if is_traced(log) or count.ndim:
            filled = jnp.arange(ids.shape[-1]) < count[..., None]
            return Spikes(ids, jnp.where(filled, steps * dt, jnp.inf), count)
        ids, steps = (np.asarray(x)[: int(count)] for x in (ids, steps))
        order = np.lexsort((ids, steps))
        return Spikes(ids[order], steps[order] * dt, int(count))


Recorded: TypeAlias = str | Probe | SpikeLog | Callable[[View], PyTree]
Record: TypeAlias = Recorded | Sequence[Recorded] | Mapping[str, Recorded] | None


def as_recorders(record: Record) -> dict[str, Probe | SpikeLog]:
    """Accept a name, a list of names or recorders, or a dict of labels; return the last form."""
    if record is None:
        return {}
    if not isinstance(record, Mapping):
        items: Sequence = record if isinstance(record, list | tuple) else [record]
        if len(labelled := {_label(x): x for x in items}) < len(items):
            raise InputError("Two recordings have the same name. Give record a dict of labels.")
        return as_recorders(cast(dict, labelled))
    return {k: x if isinstance(x, Probe | SpikeLog) else _probe(x) for k, x in record.items()}


_named_probe = functools.lru_cache(256)(Probe)  # A loop of short runs asks for the same ones.


def _probe(what: str | Callable[[View], PyTree]) -> Probe:
    return _named_probe(what) if type(what) is str else Probe(what)


def _label(item: object) -> str:
    if isinstance(item, SpikeLog):
        return f"{item.population}.spike"
    label = item.name if isinstance(item, Probe) else item
    if not label or not isinstance(label, str):
        raise InputError("To record a function, give record a dict of labels: {'name': function}.")
    return label
