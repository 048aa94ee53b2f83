"""Neurons under `grad`: spikes with a surrogate derivative, and a label on those without.

`support/surrogate.py` gives a neuron near its threshold a share of an *extra spike*, whose size is
0 but has a derivative. For that derivative to act, the library must know what a spike does, and a
user's `step` may do anything with one. So it is found by experiment. `Tick.fires` reports each
comparison with a threshold to this file, which can also force the answer:

    plain   = step(state)                  v = -52, spike = 0
    spiking = step(state, forced spike)    v = -60, spike = 1
    new     = plain + share * (spiking - plain)

The share is 0, so `new` equals `plain`, but it has the derivative of the reset and of the spike.

A threshold is *soft* if it has a surrogate of some width. With the width 0 its spikes are *held*: a
gradient treats them as fixed, on purpose. With None it *asks* the user to choose.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.neuron import Inputs, Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines import jumps
from plasticity_jax.support import surrogate
from plasticity_jax.support.arrays import like
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.tracing import is_traced, require
from plasticity_jax.support.types import Array, Number

Changes = dict[int, set[str]]
"""Under the number of each soft threshold, the entries of the state that its spike changes."""


class _Threshold(NamedTuple):
    """One call of `Tick.fires`."""

    spike: Array
    distance: Array
    width: Number | None
    free: Array | bool

    @property
    def soft(self) -> bool:
        return self.width is not None and (is_traced(self.width) or bool(np.any(self.width)))


def _watched(
    neuron: Neuron,
    state: NeuronState,
    inputs: dict,
    tick: Tick,
    forced: int = -1,
    on: Array | bool = True,
) -> tuple[NeuronState, list[_Threshold]]:
    """Take a step and list its thresholds. If `on`, threshold number `forced` counts as crossed."""
    met: list[_Threshold] = []

    def fires(spike: Array, distance: Array, width: Number | None, free: Array | bool) -> Array:
        met.append(_Threshold(spike, distance, width, free))
        if width is not None:
            kind = type(neuron).__name__
            require(width >= 0, f"The surrogate of {kind} is a width, and cannot be negative.")
            if not met[-1].soft:
                return jumps.marked(spike, jumps.HELD)
        return spike | on if len(met) - 1 == forced else spike

    return neuron.step(dict(state), inputs, dataclasses.replace(tick, _fires=fires)), met


class Survey(NamedTuple):
    """What a neuron's thresholds are."""

    asks: bool  # It has a threshold without a surrogate.
    changes: Changes


def survey(neuron: Neuron, state: NeuronState, tick: Tick) -> Survey:
    """Trace a step to find a neuron's thresholds."""
    inputs = Inputs(neuron, {})
    met: list[_Threshold] = []
    jax.eval_shape(lambda: met.extend(_watched(neuron, state, inputs, tick)[1]))
    changes = {}
    for number in (k for k, x in enumerate(met) if x.soft):
        if (shape := jnp.shape(met[number].spike)) != (neuron.n,):
            name = type(neuron).__name__
            raise InputError(f"{name}: a surrogate needs one voltage for each neuron, got {shape}.")
        # What a spike changes is whatever depends on the flag that forces it.
        traced, new = jax.make_jaxpr(
            lambda on, k=number: _watched(neuron, state, inputs, tick, k, on)[0], return_shape=True
        )(True)
        graph = jumps.Graph(traced.jaxpr)
        reached = graph.downstream(graph.inputs)
        changed = jax.tree.structure(new).unflatten([reached[k] for k in graph.outputs])
        changes[number] = {name for name, x in changed.items() if any(jax.tree.leaves(x))}
    return Survey(any(x.width is None for x in met), changes)


def is_spike(name: str) -> bool:
    """Whether a signal is a spike, of the soma or of a site."""
    return name.rpartition(".")[2] == "spike"


class Followed:
    """Stands for a neuron under `grad`. It labels the spikes, and gives some a derivative.

    For each threshold in `changes`, it steps the neuron once more, as if all had crossed it. The
    difference is what an extra spike does: its reset, its adaptation, and the spike itself.

    `lowered` moves those thresholds by that many widths, as far as extra spikes go. `extras` then
    lists for each threshold the extra spikes of the last step, and those due to the move alone.
    """

    def __init__(self, name: str, neuron: Neuron, changes: Changes) -> None:
        self._label = jumps.HELD if neuron._prescribed else name
        self._neuron, self._changes = neuron, changes
        self.lowered: Array | None = None
        self.extras: list[tuple[Array, Array]] = []

    def __getattr__(self, name: str) -> Any:
        return getattr(self._neuron, name)

    def standing_for(self, neuron: Neuron) -> Any:
        """Return itself, from now on with another form of its neuron."""
        self._neuron = neuron
        return self

    def signals(self, state: NeuronState) -> dict[str, Array]:
        """Return the neuron's signals."""
        found = self._neuron.signals(state)
        return found | {k: jumps.marked(x, self._label) for k, x in found.items() if is_spike(k)}

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        """Return the next state."""
        neuron, owner = self._neuron, f"{type(self._neuron).__name__}.step"
        plain, met = _watched(neuron, state, inputs, tick)
        new, self.extras = like(state, plain, owner), []
        for number, names in self._changes.items():
            spike, distance, width, free = met[number]
            assert width is not None  # It is soft.
            extra = jnp.where(free & ~spike, surrogate.share(distance, width, tick.dt), 0)
            if self.lowered is not None:
                nearer = lax.stop_gradient(distance) + self.lowered * width
                direct = jnp.where(free & ~spike, surrogate.share(nearer, width, tick.dt), 0)
                extra = extra + direct
                self.extras.append((extra, direct))
            spiking = like(state, _watched(neuron, state, inputs, tick, number)[0], owner)

            def moved(x: Array, y: Array, extra: Array = extra) -> Array:
                if x.shape[:1] != extra.shape:
                    return x
                return surrogate.with_extra(x, y, extra.reshape(-1, *[1] * (x.ndim - 1)))

            new |= {name: jax.tree.map(moved, new[name], spiking[name]) for name in sorted(names)}
        return new


def _takes_widths(neuron: Neuron) -> bool:
    fields = dataclasses.fields(neuron)
    return not any(x.name == "surrogate" and x.metadata.get("at_most") == 0 for x in fields)


def refusal(population: str, neuron: Neuron, found: Survey) -> str:
    """Say that a gradient would leave out the spikes of a population, and what to do."""
    kind = type(neuron).__name__
    if found.asks and not _takes_widths(neuron):
        advice = f"Give {kind} surrogate=0 to hold its spikes fixed, or search with tune."
    elif found.asks:
        advice = (
            f"Give {kind} a surrogate, such as surrogate=2.0 (a width in the unit of its voltage), "
            "or surrogate=0 to hold its spikes fixed."
        )
    elif found.changes:
        advice = "Its surrogate follows the voltage alone: leave that parameter out, or use tune."
    else:
        advice = (
            f"{kind} has no surrogate: search with tune. In a neuron of your own, compare with the "
            "threshold by tick.fires(v, threshold, surrogate), where 0 holds the spikes fixed."
        )
    return (
        f"The spikes of {population!r} depend on what is differentiated, and a gradient cannot "
        f"follow them: that of a rate would be 0, and others can have the wrong sign. {advice}"
    )
