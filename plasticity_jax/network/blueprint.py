"""What a network is made of: named populations and projections on one clock."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import equinox as eqx

from plasticity_jax.core.layout import Per
from plasticity_jax.core.module import Module, option, settle
from plasticity_jax.core.neuron import Neuron
from plasticity_jax.form.stages import rewiring
from plasticity_jax.network.held import Share, named_devices
from plasticity_jax.network.matrices import to_scipy
from plasticity_jax.network.parts import as_written, population_of
from plasticity_jax.network.projection import ENGINES, Projection
from plasticity_jax.network.slots import Slots
from plasticity_jax.network.state import State
from plasticity_jax.network.wire import wired
from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.pool import Device
from plasticity_jax.support.tracing import require
from plasticity_jax.support.types import Number

if TYPE_CHECKING:
    from scipy.sparse import coo_array

_BYTES_PER_NEURON = 32  # The least that a population takes while it runs.
_SCOPES = ("pre", "post", "site", "syn")


class Blueprint(Module):
    """The parts of a `Network`, checked and wired. The engines add the methods that run it."""

    populations: dict[str, Neuron]
    projections: dict[str, Projection] = eqx.field(default_factory=dict)
    dt: float = option(0.1, "ms", above=0)
    engine: str = option("auto", choices=ENGINES)
    wiring_seed: int = option(0, at_least=0)
    devices: Sequence[Device] = eqx.field(default=(), static=True, converter=named_devices)

    def __post_init__(self) -> None:
        settle(self, "dt", "wiring_seed")
        self._check_parts()
        share = Share.of(named_devices(self.devices))
        self.projections = {
            name: wired(name, projection, self.populations, self.dt, self.wiring_seed, share)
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

    def to_scipy(
        self, projection: str, values: Number | Per | None = None, state: State | None = None
    ) -> "coo_array":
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
            values = cast(Number, p.w) if state is None else state.weights(projection)
        if (number := rewiring(p.rule)) is not None:
            if state is None:
                raise InputError(f"Rewire changes the synapses of {projection!r}: give state=.")
            layout = Slots.of(layout, state.projections[projection].rule[number]["source"])
        return to_scipy(layout, *sizes, values)
