"""A network: named populations and projections on one clock."""

import importlib
import math
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx

from plasticity_jax.core.errors import InputError, unknown
from plasticity_jax.core.memory import require_room
from plasticity_jax.core.module import Module, option, require, settle
from plasticity_jax.core.neuron import Neuron
from plasticity_jax.core.precision import Precision
from plasticity_jax.core.stages import rewiring
from plasticity_jax.core.types import Seed
from plasticity_jax.network.matrices import to_scipy
from plasticity_jax.network.parts import as_written, population_of
from plasticity_jax.network.projection import ENGINES, Projection
from plasticity_jax.network.slots import Slots
from plasticity_jax.network.state import State
from plasticity_jax.network.wire import wired

_BYTES_PER_NEURON = 32  # The least that a population takes while it runs.
_SCOPES = ("pre", "post", "site", "syn")


class Engine(NamedTuple):
    """The engine that a projection runs on, and why."""

    name: str
    reason: str


class Network(Module):
    """Named populations, the projections between them, and the step `dt` in ms.

    One step does this, in order:

    1. Every population steps, on the input that was sent to it in the step before.
    2. Every projection moves its signals through its delays and filters.
    3. It transmits, and applies `on_pre` and `on_post` in the order of its tie convention.
    4. It applies the rule's `products`, `continuous`, `advance` and `update` hooks.

    `engine="clock"` puts every projection on the reference engine, and `"event"` refuses any that
    would need it.

    The network draws the synapses of each `Connect`, and weights and delays that are given as
    distributions, from `wiring_seed` and the projection's name. `projections` holds the result.
    """

    populations: dict[str, Neuron]
    projections: dict[str, Projection] = eqx.field(default_factory=dict)
    dt: float = option(0.1, "ms", above=0)
    engine: str = option("auto", choices=ENGINES)
    wiring_seed: int = option(0, at_least=0)

    def __post_init__(self) -> None:
        settle(self, "dt", "wiring_seed")
        self._check_parts()
        sizes = {name: neuron.n for name, neuron in self.populations.items()}
        self.projections = {
            name: wired(name, projection, sizes, self.dt, self.wiring_seed)
            for name, projection in self.projections.items()
        }

    def _check_parts(self) -> None:
        require(math.isfinite(self.dt), f"Network.dt must be finite, got {self.dt}.")
        for name in (*self.populations, *self.projections):
            if not isinstance(name, str) or "." in name or name in _SCOPES:
                taken = ", ".join(_SCOPES)
                raise InputError(f"{name!r} cannot be a name: use no dot, and none of {taken}.")
            if name in self.populations and name in self.projections:
                raise InputError(f"{name!r} names both a population and a projection.")
        for name, neuron in self.populations.items():
            if not isinstance(neuron, Neuron):
                raise InputError(f"Population {name!r} must be a Neuron, got {neuron!r}.")
        sizes = {name: neuron.n for name, neuron in self.populations.items()}
        for name, projection in self.projections.items():
            if not isinstance(projection, Projection):
                raise InputError(f"Projection {name!r} must be a Projection, got {projection!r}.")
            _, target = (
                population_of(as_written(end), sizes, f"population, in projection {name!r}:")
                for end in (projection.source, projection.target)
            )
            sites = self.populations[target].sites
            if projection.site is not None and projection.site not in sites:
                raise unknown(f"site of {target!r}:", projection.site, sites)
        for name, neuron in self.populations.items():
            what = f"Population {name!r} with n={neuron.n}"
            require_room(_BYTES_PER_NEURON * neuron.n, what, "Use fewer neurons.")
            require(neuron.n < 2**31, f"{what} exceeds the 2**31 that a population holds.")

    def init(self, seed: Seed = 0, precision: Precision | None = None) -> State:
        """Return the state before step 0, after checking every signal, shape and index.

        It is in float64 unless `precision` is "float32". All that goes on from it follows that.
        """
        return _methods().init(self, seed, precision)

    def step(self, state: State) -> State:
        """Advance one step. `simulate` is the fast loop around this; write your own if you like."""
        return _methods().step(self, state)

    def engines(self) -> dict[str, Engine]:
        """Say which engine each projection gets, and why."""
        return {name: Engine(*choice) for name, choice in _methods().choices(self).items()}

    def to_scipy(self, projection: str, values: Any = None, state: State | None = None) -> Any:
        """Return a projection as a SciPy `coo_array`, `[post, pre]`, with an entry per synapse.

        `values` has the weights' shape, such as `run.weights(projection)`. The default is the
        initial weights. Given as the `w` of a projection, the matrix makes the same synapses.
        With a `state`, the synapses and the default values are those that it holds.
        """
        if projection not in self.projections:
            raise unknown("projection", projection, self.projections)
        p = self.projections[projection]
        sizes = self.populations[p.source].n, self.populations[p.target].n
        layout = p.connectivity
        if values is None:
            values = p.w if state is None else state.weights(projection)
        if (number := rewiring(p.rule)) is not None:
            if state is None:
                raise InputError(f"Rewire changes the synapses of {projection!r}: give state=.")
            layout = Slots.of(layout, state.projections[projection].rule[number]["source"])
        return to_scipy(layout, *sizes, values)

    def adopt(self, state: State, precision: Precision | None = None) -> State:
        """Carry a state over from a network that differs from this one, in its rules or wiring.

        The clock, the seed, what was learnt and what is in transit are kept. Synapses are matched
        by their two neurons. A warning names whatever starts afresh, or is dropped in transit.
        The state keeps its precision, unless another is given.
        """
        return _methods().adopt(self, state, precision)


def _methods() -> ModuleType:
    """The engines build on this package, so they are loaded only once something is to be run."""
    return importlib.import_module("plasticity_jax.engines.network_methods")
