"""A soma with a chain of passive dendritic compartments.

The cable equation is stiff: with compartments of 50 µm, current evens out between neighbours in
about one step, and Euler's method would be unstable. But the axial flow is linear, and the same in
every step. So the voltages are split into *modes*, patterns along the cable that keep their shape
and only fade, each at its own rate. Fading each one and adding them up is exact for any step.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.module import option, param
from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.neurons.adex import AdEx
from plasticity_jax.neurons.inputs import initial_zeros
from plasticity_jax.neurons.integration import decay_factor
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.types import Array, Number, Truth


class DendriticCell(Neuron):
    """An `AdEx` soma with one passive dendrite, along which its spike weakens and widens.

        tau v' = v_rest - v + space_constant^2 d2v/dx2 + (synaptic current) / (local leak)

    The dendrite has the soma's membrane (its tau, v_rest, `tau_exc` and `e_exc`) and a sealed end.
    Current flows both ways, so a distal input is large where it lands and small at the soma. The
    flow along the cable is solved exactly in each step. The geometry is illustrative, and is not
    fitted to any cell: there are no dendritic spikes.

    The default site, `dend`, lies at `distance`, between two compartments if need be, so distance
    can be swept as a number. The sites `dend1`, `dend2`, ... are the compartments themselves, and
    the others are the soma's, its `receptors` included. Each dendritic site offers `v`; `post.v` is
    the soma's. `dend_current`, `dend1_current`, ... take a current in pA at the same places, such
    as that of `WithReceptors`. For a gradient through spikes, give the soma a `surrogate`.

    Args:
        distance: From the soma to the site `dend`: one number, or one per neuron.
        space_constant: The distance over which a steady voltage falls by e in a long cable.
            A smaller one weakens back-propagation.
        area: The dendrite's membrane area, as a multiple of the soma's. The soma's includes the
            first half compartment.

    >>> import plasticity_jax as pj
    >>> def change(distance):
    ...     cell = DendriticCell(distance=distance)
    ...     return pj.induce(pj.Clopath(), pj.pairing(10.0, n=5, frequency=40.0), neuron=cell)
    >>> bool(change(50.0) > 0 > change(600.0))
    True
    """

    distance: Number = param(100.0, "µm", at_least=0)
    length: Number = param(600.0, "µm", above=0)
    space_constant: Number = param(400.0, "µm", above=0)
    compartments: int = option(12, at_least=1)
    area: float = option(0.5, above=0)
    soma: AdEx = AdEx.preset("clopath")

    def __check_init__(self) -> None:
        if not isinstance(self.soma, AdEx):
            raise InputError(f"DendriticCell.soma must be an AdEx, got {self.soma!r}.")
        what = f"DendriticCell with compartments={self.compartments}"
        require_room(24 * (self.compartments + 1) ** 3, what, "Use fewer compartments.")
        for site in {*self._places(), *self._currents()} & set(self.soma.sites):
            raise InputError(f"{site!r} is a site of the dendrite. Rename that of the receptor.")

    def requirements(self, dt: float) -> dict[str, Truth]:
        within = self.distance <= self.length * (1 + 1e-7)  # Either may be rounded to float32.
        return {"DendriticCell.distance must not exceed its length.": within}

    @property
    def sites(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """`dend`, each compartment, the soma's sites, and the dendrite's currents."""
        return (*self._places(), *self.soma.sites, *self._currents())

    @property
    def accumulates(self) -> dict[str, str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Those of the soma."""
        return self.soma.accumulates

    @property
    def conductances(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Every site of the dendrite, and those of the soma."""
        return (*self._places(), *self.soma.conductances)

    @property
    def signal_units(self) -> dict[str, str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The soma's units, and those of the input at each site of the dendrite."""
        currents = dict.fromkeys(self._currents(), "pA")
        return AdEx.signal_units | dict.fromkeys(self.conductances, "nS") | currents

    def _somata(self) -> AdEx:
        return dataclasses.replace(self.soma, n=self.n)

    def _places(self) -> list[str]:
        return ["dend", *(f"dend{k}" for k in range(1, self.compartments + 1))]

    def _currents(self) -> list[str]:
        return [f"{place}_current" for place in self._places()]

    def _by_node(self, inputs: dict[str, Array], sites: list[str]) -> tuple[Array, Array]:
        """Spread the input at `dend` and the compartments over the soma and the compartments."""
        arrived = inputs[sites[0]][:, None] * self._shares()
        return arrived[:, 0], arrived[:, 1:] + jnp.stack([inputs[x] for x in sites[1:]], axis=1)

    def _shares(self) -> Array:
        """Return how much of the site `dend` belongs to the soma and to each compartment."""
        place = _column(self.distance / self.length) * self.compartments
        left = jnp.clip(jnp.floor(place), 0, self.compartments - 1)
        nodes, beyond = np.arange(self.compartments + 1), place - left
        shares = (nodes == left) * (1 - beyond) + (nodes == left + 1) * beyond
        return jnp.where((beyond >= 0) & (beyond <= 1 + 1e-6), shares, jnp.nan)

    def _voltages(self, state: NeuronState) -> Array:
        """Return v by neuron and node. Node 0 is the soma."""
        return jnp.concatenate([state["v"][:, None], state["_v"]], axis=1)

    def init(self, tick: Tick) -> NeuronState:
        nodes = self.compartments + 1
        zero = initial_zeros(self, tick, arrays=8 + nodes * (2 + nodes))
        zero = zero[:, None] + np.zeros(self.compartments)
        soma = self._somata().init(tick)
        return soma | {"_v": zero + _column(self.soma.v_rest), "_g": zero}

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        # First the axial current, solved exactly in the eigenmodes of the cable.
        soma, (areas, rates, modes) = self._somata(), _cable(self.compartments, self.area)
        spacing, tau = self.length / self.compartments, soma.capacitance / soma.g_leak
        decay = jnp.exp(-rates * _column(tick.dt / tau * (self.space_constant / spacing) ** 2))
        propagator = (decay[..., None, None] * modes).sum(-3)
        v = (propagator * self._voltages(state)[:, None, :]).sum(-1)

        # Then the leak and synaptic currents of each compartment, and last the soma's own step.
        g_soma, g = self._by_node(inputs, self._places())
        i_soma, i = self._by_node(inputs, self._currents())
        g, leak = state["_g"] + g, _column(soma.g_leak) * areas[1:]
        goal = (leak * _column(soma.v_rest) + g * _column(soma.e_exc) + i) / (leak + g)
        dendrite = goal + (v[:, 1:] - goal) * jnp.exp(-tick.dt / _column(tau) * (1 + g / leak))

        at_soma = state | {"v": v[:, 0], "exc.g": state["exc.g"] + g_soma}
        inputs = inputs | dict(current=inputs["current"] + i_soma)
        g = g * decay_factor(_column(soma.tau_exc), tick)
        return soma.step(at_soma, inputs, tick) | {"_v": dendrite, "_g": g}

    def signals(self, state: NeuronState) -> dict[str, Array]:
        own = {f"{name}.v": state["_v"][:, k] for k, name in enumerate(self._places()[1:])}
        own["dend.v"] = (self._voltages(state) * self._shares()).sum(-1)
        own |= {f"{place}_current.v": own[f"{place}.v"] for place in self._places()}
        return self.soma.signals(state) | own


def _column(x: Number) -> Array:
    """Let one number, or one per neuron, broadcast over the compartments."""
    return jnp.asarray(x, float)[..., None]


@functools.cache
def _cable(compartments: int, area: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each node's area (the soma's is 1), and the axial flow's decay rates and modes.

    Rates are in units of (space_constant / spacing)^2 / tau. Mode k is a matrix that picks, from
    the voltages of all nodes, the part that decays at rate k.
    """
    each = area / compartments
    areas = np.r_[1.0, np.full(compartments - 1, each), each / 2]
    differences = np.diff(np.eye(compartments + 1), axis=0)
    root = np.sqrt(areas)
    rates, vectors = np.linalg.eigh(each * differences.T @ differences / np.outer(root, root))
    rates[0] = 0.0  # A uniform voltage drives no current.
    return areas, rates, np.einsum("ik,jk->kij", vectors / root[:, None], vectors * root[:, None])
