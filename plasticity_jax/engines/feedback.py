"""Currents, rates and waveforms that follow a signal of the network.

Such a field holds a `Following`. Before its population steps, the signal is computed from what was
on offer after the step before, and the neuron is rebuilt with that value in the field. The states
of the signal's filters lie in the population's, under `KEY`, which the neuron never sees.

So `ConductanceLIF(current=100 * LowPass(Signal("other.spike").mean(), 20.0))` needs nothing from
the neuron: in each step it finds a plain current in its field.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.signal import Pooled, Signal, Source, signals_in
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines.bus import Bus, Value
from plasticity_jax.engines.link import Offer
from plasticity_jax.network.connectivity import Dense
from plasticity_jax.neurons.waveforms import Following
from plasticity_jax.support.errors import InputError, suggest
from plasticity_jax.support.types import Array, Number

KEY = "_following"


def _follows(node: object) -> bool:
    return isinstance(node, Following)


def sources(neuron: Neuron) -> list[Source]:
    """List the signals that a neuron's fields follow."""
    return [x.source for x in jax.tree.leaves(neuron, is_leaf=_follows) if _follows(x)]


def own(cell: NeuronState) -> NeuronState:
    """Return the part of a population's state that is its neuron's."""
    return {k: x for k, x in cell.items() if k != KEY} if KEY in cell else cell


def fed(neuron: Neuron, values: list[Number] | None = None) -> Neuron:
    """Return a neuron with these values for its `sources`, or with zeros."""
    if not (count := len(sources(neuron))):
        return neuron
    rest = iter(values or [np.zeros(neuron.n)] * count)

    def feed(node: Following) -> Following:
        return eqx.tree_at(lambda x: x._now, node, next(rest), is_leaf=lambda x: x is None)

    return jax.tree.map(lambda x: feed(x) if _follows(x) else x, neuron, is_leaf=_follows)


class Listener(Bus):
    """Computes the signals that one population follows. It stands where synapses would."""

    whose = "population"

    def __init__(self, name: str, neuron: Neuron, offer: Offer, soft: bool = False) -> None:
        self.name, self.neuron, self.followed = name, neuron, sources(neuron)
        used = [x for source in self.followed for x in signals_in(source)]
        values = {x.name: self._found(x, offer) for x in used}
        super().__init__(values, Dense(), (neuron.n,), soft=soft)

    def _found(self, signal: Signal, offer: Offer) -> Value:
        path = signal.of if isinstance(signal, Pooled) else signal.name
        population, _, entry = path.partition(".")
        reader = f"Population {self.name!r} follows {path!r}"
        if (x := offer.get(population, {}).get(entry)) is None:
            names = [f"{k}.{entry}" for k, signals in offer.items() for entry in signals]
            raise InputError(f"{reader}, which is no population's signal. {suggest(path, names)}")
        if isinstance(signal, Pooled):
            return Value("global", signal.over(x))
        if jnp.shape(x) not in ((1,), (n := self.neuron.n,)):
            raise InputError(
                f"{reader}, which has the shape {jnp.shape(x)}. It needs one value, or {n}: take "
                "the signal's mean() or sum(), or use a projection."
            )
        return Value("global", x[0]) if len(x) == 1 else Value("post", x)

    def spread(self, level: str, x: Array) -> Array:
        return x

    def first(self, tick: Tick) -> NeuronState:
        """Return the entry that the population's first state needs for its filters."""
        ticks = self._ticks(tick)
        return {KEY: tuple(self.init(x, own, False)[0] for x, own in ticks)} if ticks else {}

    def advance(self, cell: NeuronState, tick: Tick) -> tuple[Neuron, NeuronState]:
        """Return the neuron as it is in this step, and the next entry of its state."""
        pairs = zip(self._ticks(tick), cell[KEY], strict=True)
        states, values = zip(*(self.step(x, old, own) for (x, own), old in pairs), strict=True)
        now = [jnp.broadcast_to(jnp.asarray(x.now, float), self.shape) for x in values]
        return fed(self.neuron, list(now)), {KEY: states}

    def _ticks(self, tick: Tick) -> list[tuple[Source, Tick]]:
        return [(x, tick.child(f"{KEY}.{k}")) for k, x in enumerate(self.followed)]
