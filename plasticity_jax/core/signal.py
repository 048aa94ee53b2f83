"""Signals: the names of what a synapse can see, and the filters wrapped around them.

A rule does not compute its own traces. It describes what it wants to read, as a small tree:

    LowPass(Delay(post.v, 3.0), 10.0)

The leaves are `Signal`s, which only name a value of the network. The other nodes are `Filter`s,
which have parameters and a state. Either is a *source*. An engine evaluates the tree in each step
(`engines/bus.py`), or reads from it that it need not: a `Trace` of spikes is known at any time from
its value at the last one.

| Scope | Whose signals |
|---|---|
| `pre` | The source neuron's, after the axonal delay |
| `post` | The target neuron's, after the dendritic delay |
| `site` | The target's, at the place where the synapse lands |
| `syn` | The synapse's own, such as `syn.out` |
"""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp

from plasticity_jax.core.module import Module, option, owner_of, param, vouches
from plasticity_jax.core.tick import Tick
from plasticity_jax.support.arrays import select
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.types import Array, Number, PyTree


def _operator(name: str, reflected: bool = False) -> Callable[[object, object], "Computed"]:
    """Build a method such as `__add__`. In a `reflected` one, the signal is the second operand."""

    def apply(self: object, other: object) -> "Computed":
        computed: Any = Computed  # Type checkers miss its fields here, since it inherits this.
        if not isinstance(other, Signal | Filter):
            return computed((self,), name, other, reflected)
        return computed((other, self) if reflected else (self, other), name)

    return apply


class _Arithmetic(Module):
    """Lets signals and filters be combined with each other, and with numbers, by + - * / **."""

    __array_ufunc__ = None  # Makes a NumPy array on the left hand the operation to us.

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("truediv"), _operator("truediv", True)
    __pow__, __rpow__ = _operator("pow"), _operator("pow", True)

    def __neg__(self) -> "Computed":
        return self * -1.0


class Signal(_Arithmetic):
    """A signal by name, such as `Signal("reward.rate")` for the population `reward`.

    Arithmetic on signals and filters gives a filter, as in `LowPass((post.v + 70) ** 2, 50.0)`.
    """

    name: str = option()

    def mean(self) -> "Signal":
        """Return the signal's mean over its whole population, which no synapse's delay affects."""
        return Pooled(f"mean({self.name})", self.name, "mean")

    def sum(self) -> "Signal":
        """Return the signal's sum over its whole population, as with `mean`."""
        return Pooled(f"sum({self.name})", self.name, "sum")


class Pooled(Signal):
    """The mean or the sum `of` the signal with that name, over its population."""

    of: str = option()
    how: str = option(choices=("mean", "sum"))

    def over(self, x: Array) -> Array:
        """Return its value, given that of each neuron."""
        return (jnp.mean if self.how == "mean" else jnp.sum)(jnp.asarray(x, float))


class Scheduled(Signal):
    """A number, or a function of time, that a rule brings with it. A projection offers it."""

    waveform: Number | Callable[[Array], Number] = 0.0


# Rules name their signals in each run, and a Module is slow to build.
_named = functools.cache(Signal)


class Scope:
    """Spells signal names: `post.v` is `Signal("post.v")`, and `post["dend.v"]` works too."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix

    def __getitem__(self, name: str) -> Signal:
        return _named(f"{self._prefix}.{name}")

    def __getattr__(self, name: str) -> Signal:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


pre, post, site, syn = Scope("pre"), Scope("post"), Scope("site"), Scope("syn")


class Filter(_Arithmetic):
    """A signal computed, with memory, from `source`: a signal, a filter, or a tuple of them.

    A filter runs once per neuron and is shared by that neuron's synapses. It runs once per
    synapse if `per_synapse` is set, a parameter is an array, or it mixes the two sides.
    With `pulsed`, the output counts only where the first source is not 0, and is 0 elsewhere. That
    makes the filter short-term dynamics, for a projection's `synapse`. There, a filter with a
    `label` offers its value to the rule as `syn.<label>`, even from inside other filters.

    Three declarations make a filter cheaper or more accurate, and change nothing else:

    - `linear` promises that the state is linear in the first source, and the output linear in the
      state. With fixed weights, one copy for each target then stands for all its synapses.
    - `decay` lets a pulsed filter sleep between the spikes of each synapse.
    - `drift` keeps slow change from being lost to rounding in float32.

    A filter of your own defines `init(x, tick)` and `step(state, x, tick)`. A trace for a rule to
    read is better a `SpikeFilter`, which gives `decay` and `jump`, and needs no clock.
    """

    source: "Source | tuple[Source, ...]"

    per_synapse: ClassVar[bool] = False
    pulsed: ClassVar[bool] = False
    linear: ClassVar[bool] = False
    label: ClassVar[str] = ""
    _compensated: ClassVar[bool] = True  # Whether `decay` also serves to keep float32's rounding.

    def __check_init__(self) -> None:
        for source in self.sources:
            check_source(source, f"The source of {type(self).__name__}")

    @property
    def sources(self) -> tuple["Source", ...]:
        """The source or sources, always as a tuple."""
        return self.source if isinstance(self.source, tuple) else (self.source,)

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        """Return the state before step 0, given the source's initial value. By default, none."""
        return ()

    @abc.abstractmethod
    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        """Take the source's present value; return the next state and the filter's value."""

    def decay(self, state: PyTree, elapsed: Number, /) -> PyTree:
        """Advance the state by `elapsed` ms in which the source is 0, in closed form."""
        raise NotImplementedError

    def drift(self, state: PyTree, x: PyTree, tick: Tick, /) -> PyTree:
        """Return the change of the state in this step, computed without subtracting two states.

        It is used only where it agrees with `step` up to rounding. The default follows `decay`.
        """
        middle, dt = jnp.float32(tick.dt / 2), jnp.float32(tick.dt)
        return jax.jvp(lambda elapsed: self.decay(state, elapsed), (middle,), (dt,))[1]


class SpikeFilter(Filter):
    """A filter that jumps at spikes and has a closed form between them, so needs no clock.

    `on_pre` and `on_post` see its value from before the jump that their own spike causes.
    """

    def __check_init__(self) -> None:
        if self.pulsed and owner_of(type(self), "step") is SpikeFilter:
            raise InputError(
                f"{type(self).__name__} cannot be pulsed, since a SpikeFilter's value lasts "
                "between spikes. For short-term dynamics, subclass Filter, keep init and decay, "
                "and write a step that returns the new state and what the spike releases."
            )

    @abc.abstractmethod
    def decay(self, state: PyTree, elapsed: Number, /) -> PyTree:
        """Advance the state by `elapsed` ms without a spike."""

    @abc.abstractmethod
    def jump(self, state: PyTree, x: Number, /) -> PyTree:
        """Apply a spike of size `x`, which is 1 unless the source scales it."""

    def value(self, state: PyTree, /) -> Array:
        """Return the filter's value. By default that is the state."""
        return state

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return jnp.zeros_like(x)

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        state = self.decay(state, tick.dt)
        state = select(x != 0, self.jump(state, x), state)
        return state, self.value(state)


class Computed(Filter):
    """One operation on two sources, or on one source and a `number`. It has no memory.

    Spike filters in it keep their meaning: a hook sees them from before its own spike's jump.
    """

    operation: str = option()
    number: Number | None = param(None)
    number_first: bool = option(False)

    def __check_init__(self) -> None:
        if len(self.sources) == 1 and self.number is None:
            raise InputError("A signal can be combined with a number or a signal, not with None.")

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        if self.number is not None:
            x = (self.number, *x) if self.number_first else (*x, self.number)
        return (), getattr(operator, self.operation)(*x)


Source: TypeAlias = Signal | Filter


def jumping(source: Source) -> list[SpikeFilter]:
    """List the spike filters whose jumps reach a source at once, through arithmetic alone."""
    if isinstance(source, Computed):
        return [x for inner in source.sources for x in jumping(inner)]
    return [source] if isinstance(source, SpikeFilter) else []


def stepped(node: Filter, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
    """Step a filter. A pulsed one gives 0 without a spike, as it does if an engine skips it."""
    state, y = node.step(state, x, tick)
    spikes = x[0] if isinstance(node.source, tuple) else x
    return state, jnp.where(spikes != 0, y, jnp.zeros_like(y)) if node.pulsed else y


def check_source(source: object, role: str) -> None:
    """Refuse anything but a signal or a filter."""
    if not isinstance(source, Signal | Filter):
        raise InputError(f"{role} must be a signal, such as pre.spike, or a filter: {source!r}.")


def is_named(source: object, *names: str) -> bool:
    """Whether a source is one of the named signals itself, with no filter around it."""
    return isinstance(source, Signal) and source.name in names


def signals_in(source: Source) -> Iterator[Signal]:
    """Yield the signals that a source is built from."""
    if isinstance(source, Signal):
        yield source
    else:
        for inner in source.sources:
            yield from signals_in(inner)


def names_in(source: Source) -> Iterator[str]:
    """Yield the names of the signals that a source is built from."""
    return (signal.name for signal in signals_in(source))


def side_of(source: Source) -> str:
    """Return `pre` or `post` if a source is built from that side's signals alone."""
    sides = {"pre": "pre", "syn": "pre", "post": "post", "site": "post"}
    found = {sides.get(name.partition(".")[0], "") for name in names_in(source)}
    return found.pop() if len(found) == 1 else ""


def sleeps(source: Filter) -> bool:
    """Whether a filter's `decay` gives what its `step` does without input."""
    return owner_of(type(source), "decay") is not Filter and vouches(source, "decay", "step")


def labelled(source: Source) -> dict[str, Filter]:
    """Return the filters of a source that have a label, by signal name. The outermost one wins."""
    if isinstance(source, Signal):
        return {}
    found = {name: node for inner in source.sources for name, node in labelled(inner).items()}
    return found | ({f"syn.{source.label}": source} if source.label else {})


def own_parameters(node: Filter) -> list[Number]:
    """Return the numbers of a filter, without those of its sources."""
    fields = [f for f in dataclasses.fields(node) if not f.metadata.get("static")]
    return jax.tree.leaves([getattr(node, f.name) for f in fields if f.name != "source"])
