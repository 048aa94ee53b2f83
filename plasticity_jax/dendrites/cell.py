"""A neuron that wraps any Jaxley cell.

The state has Jaxley's own arrays under `_cable`, and a `[neuron, compartment]` array for each
conductance. Projections add their spikes straight into `_ampa` and `_gaba`. What is meant for `exc`
and `nmda` waits in `_to_exc` and `_to_nmda` until the next step, which shares it out: the NMDA
conductance is the difference of two exponentials, and both must jump.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.module import option, param
from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.dendrites.cable import AXIAL, Cable
from plasticity_jax.dendrites.tree import Groups
from plasticity_jax.signals.nmda import NMDA
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.tracing import is_traced, require
from plasticity_jax.support.types import Array, Number, PyTree, Truth

# The sites that exist in every compartment, and the state that collects the input to each.
_DISTRIBUTED = dict(exc="_to_exc", ampa="_ampa", nmda="_to_nmda", gaba="_gaba")
_CALCIUM = "CaCon_i"  # Jaxley's name for the concentration inside, in mM.
_FORCE_TIME, _FORCE_REVERSAL = 0.3, 20.0  # ms, mV


def _as_cable(cell: object) -> Cable:
    return cell if isinstance(cell, Cable) else Cable(cell)


def as_values(values: PyTree) -> PyTree:
    """Copy nested parameters, as floats: an integer would have no gradient."""
    if isinstance(values, Mapping):
        return {key: as_values(x) for key, x in values.items()}
    if is_traced(values):
        return jnp.asarray(values, float)
    numbers = np.asarray(values)
    if numbers.dtype.kind not in "iuf" or not np.isfinite(numbers).all():
        raise InputError(f"A value in channels must be a finite number, got {values!r}.")
    return numbers.astype(float) if numbers.ndim else float(numbers)


class JaxleyCell(Neuron):
    """Any `jaxley.Cell`, with AMPA, NMDA and GABA conductances in each of its compartments.

    A weight is the conductance that one spike adds, in nS. Jaxley integrates these conductances
    implicitly, together with the channels, so no weight makes a thin branch unstable.

    The sites `ampa`, `nmda`, `gaba` and `exc` (AMPA with NMDA) exist in every compartment, and a
    projection onto one gives its `compartments`: see `place`. The default site, `dend`, is a single
    `exc` site at `distance`, for `induce` and `fit`. Each of these offers `v` and, if the cell has
    Jaxley's `CaCon_i`, `ca` in µM. `post.v` is the soma's. The site `current` takes pA into the
    soma, `dend_current` takes them at `distance`, and `force` makes it spike.

    Args:
        cell: It is copied, with its channels, parameters and initial state as they are.
        channels: Values to set, sweep or fit, by group and by Jaxley's name:
            `{"apical": {"HH_gNa": 0.01}}`. The group `all` is the whole cell, and where groups
            overlap the smaller one wins. A state, such as `v`, sets its initial value. A value
            that could have no effect is refused.
        distance: From the soma to the site `dend`, between two compartments if need be.
        along: The path that `distance` follows: to a compartment, or to the farthest tip of a
            group. By default that is `apical`, if the cell has such a group.
        nmda_ratio: The NMDA conductance at `exc` and `dend`, before its block, per unit of AMPA.
        nmda: The time course and magnesium block of the NMDA conductance.
        threshold: The soma spikes when it rises through this voltage.
        g_force: A forced spike pulls the soma to +20 mV for 0.3 ms, through this conductance.
        max_step: A longer step of the network is divided into equal parts for the cell.
        surrogate: A gradient cannot follow this cell's spikes. 0 holds them fixed.
    """

    cell: Cable = eqx.field(static=True, converter=_as_cable)  # pyright: ignore[reportGeneralTypeIssues]
    channels: dict[str, dict[str, Number]] = eqx.field(default_factory=dict, converter=as_values)
    distance: Number = param(0.0, "µm", at_least=0)
    along: str | int | None = option(None)
    tau_ampa: Number = param(2.0, "ms", above=0)
    tau_gaba: Number = param(8.0, "ms", above=0)
    e_exc: Number = param(0.0, "mV")
    e_gaba: Number = param(-75.0, "mV")
    nmda_ratio: Number = param(1.0, at_least=0)
    nmda: NMDA = NMDA()
    threshold: Number = param(-10.0, "mV")
    g_force: Number = param(2000.0, "nS", at_least=0)
    max_step: float = option(0.025, "ms", above=0)
    n: int = eqx.field(default=1, static=True, kw_only=True)
    _: dataclasses.KW_ONLY
    surrogate: float | None = option(None, at_least=0, at_most=0)

    sites: ClassVar[tuple[str, ...]] = ("dend", *_DISTRIBUTED, "current", "force", "dend_current")
    accumulates: ClassVar[dict[str, str]] = _DISTRIBUTED
    conductances: ClassVar[tuple[str, ...]] = ("dend", *_DISTRIBUTED)

    def __check_init__(self) -> None:
        require(isinstance(self.n, int) and self.n >= 1, f"n must be at least 1, got {self.n!r}.")
        self.cell.check(self.channels)
        if not is_traced(self.distance):
            self._check_reach(self.distance)

    def requirements(self, dt: float) -> dict[str, Truth]:
        inside = self.distance <= self.reach * (1 + 1e-6)
        found: dict[str, Truth] = {"The distance lies beyond the cell.": inside}
        for group, named in self.channels.items():
            for name, x in named.items():
                message = f"{group}.{name} cannot be negative, and a cable's values cannot be 0."
                if name.startswith(AXIAL):
                    found[message] = x > 0
                elif name.rpartition("_")[2].startswith("g"):  # Jaxley's name for a conductance.
                    found[message] = x >= 0
        return found

    def _check_reach(self, distance: Number | list[float]) -> None:
        distance = np.asarray(distance, float)
        if (wrong := distance[~((distance >= 0) & (distance <= self.reach))]).size:
            raise InputError(
                f"A distance of {wrong[0]:g} µm lies beyond the cell: this path runs from 0 to "
                f"{math.floor(self.reach)} µm."
            )

    @property
    def distances(self) -> np.ndarray:
        """The path distance of each compartment's centre from the soma, in µm."""
        return self.cell.tree.distances.copy()

    @property
    def tips(self) -> np.ndarray:
        """The compartments at which the dendrites end. Each can be given as `along`."""
        return self.cell.tree.tips.copy()

    @property
    def reach(self) -> float:
        """The greatest `distance`, in µm."""
        tree = self.cell.tree
        tip = tree.path(self.along)[-1]
        return float(tree.distances[tip] + tree.lengths[tip] / 2)

    def at(self, distance: Number | list[float]) -> np.ndarray:
        """Return the compartment nearest to each distance on the path `along`. 0 is the soma."""
        self._check_reach(distance)
        path = self.cell.tree.path(self.along)
        return path[np.abs(self.distances[path] - np.asarray(distance)[..., None]).argmin(-1)]

    def place(
        self,
        count: int,
        group: Groups | None = None,
        *,
        distance: tuple[float, float] | None = None,
        clusters: int | None = None,
        spread: float = 20.0,
        seed: int = 0,
    ) -> np.ndarray:
        """Draw a compartment for each of `count` synapses, evenly over the length of the branches.

        Args:
            group: A type of branch, such as `apical` or `basal`, or several. By default, all but
                the soma and the axon.
            distance: The nearest and farthest path distance from the soma, in µm.
            clusters: Gather the synapses in this many clusters of consecutive ones. Each keeps to
                one branch, and to the compartments within `spread` µm of its centre.
        """
        whole = int | np.integer
        require(isinstance(count, whole) and count >= 1, f"count must be at least 1: {count!r}.")
        possible = clusters is None or (isinstance(clusters, whole) and 1 <= clusters <= count)
        require(possible, f"clusters must be a whole number from 1 to {count}: {clusters!r}.")
        require(spread >= 0, f"spread cannot be negative: {spread!r}.")
        tree = self.cell.tree
        return tree.draw(count, tree.overlap(group, distance), clusters, spread, seed)

    def _dend_weights(self) -> Array:
        """Return each compartment's weight in the linear interpolation at the site `dend`."""
        path = self.cell.tree.path(self.along)
        nodes = self.distances[path]
        # A hat function between each compartment's neighbours on the path, flat beyond the ends.
        centre, before, after = np.zeros((3, self.cell.size))
        centre[path], before[path[1:]], after[path[:-1]] = nodes, *[1 / np.diff(nodes)] * 2
        offset = jnp.asarray(self.distance, float)[..., None] - centre
        hat = jnp.where(offset < 0, 1 + offset * before, 1 - offset * after)
        inside = jnp.where(offset < 0, hat >= 0, hat > 0)
        return jnp.where(inside & np.isin(np.arange(self.cell.size), path), hat, 0)

    def init(self, tick: Tick) -> NeuronState:
        cable = self.cell.start(self.channels)
        zero = np.zeros((self.n, self.cell.size))
        return dict.fromkeys(_DISTRIBUTED.values(), zero) | {
            "_cable": {k: jnp.broadcast_to(x, (self.n, *x.shape)) for k, x in cable.items()},
            "_nmda": (zero, zero),
            "_forced": np.zeros(self.n),
            "spike": np.zeros(self.n, bool),
        }

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        parts = math.ceil(tick.dt / self.max_step - 1e-6)
        short, params = tick.dt / parts, self.cell.parameters(self.channels)
        exc = state["_to_exc"] + inputs["dend"][:, None] * self._dend_weights()
        nmda = state["_to_nmda"] + _column(self.nmda_ratio) * exc
        state = state | {
            "_ampa": state["_ampa"] + exc,
            "_nmda": tuple(x + nmda for x in state["_nmda"]),
            "_forced": jnp.where(inputs["force"] > 0, _FORCE_TIME, state["_forced"]),
            "_to_exc": jnp.zeros_like(exc),
            "_to_nmda": jnp.zeros_like(exc),
            "spike": jnp.zeros(self.n, bool),
        }

        def advance(state: NeuronState, _: None) -> tuple[NeuronState, None]:
            return self._advance(state, params, inputs, short), None

        new = advance(state, None)[0] if parts == 1 else lax.scan(advance, state, length=parts)[0]
        v = new["_cable"]["v"][:, self.cell.tree.soma]
        return new | dict(spike=tick.fires(v, self.threshold, self.surrogate, when=new["spike"]))

    def _advance(
        self, state: NeuronState, params: PyTree, inputs: dict[str, Array], dt: float
    ) -> NeuronState:
        """Step the cable, with each conductance at its value in the middle of the step."""
        cable, soma, nmda = self.cell, self.cell.tree.soma, self.nmda
        v = state["_cable"]["v"][:, : cable.size]
        half_ampa = jnp.exp(-dt / 2 / _column(self.tau_ampa))
        half_gaba = jnp.exp(-dt / 2 / _column(self.tau_gaba))
        slow, fast = nmda.decay(state["_nmda"], dt / 2)
        # The Mg block uses the old voltage: taken implicitly, it would add a negative conductance.
        block = 1 + nmda.kappa * jnp.exp(-nmda.gamma * v)
        exc = state["_ampa"] * half_ampa + (slow - fast) / block
        gaba = state["_gaba"] * half_gaba
        forced = jnp.minimum(state["_forced"], dt)
        force = _column(self.g_force * forced / dt) * (np.arange(cable.size) == soma)
        g = exc + gaba + force
        g_e = exc * _column(self.e_exc) + gaba * _column(self.e_gaba) + force * _FORCE_REVERSAL
        g_e += inputs["dend_current"][:, None] * self._dend_weights()

        def one(states: dict[str, Array], g: Array, g_e: Array, current: Array) -> dict[str, Array]:
            return cable.step(states, params, g, g_e, current, dt)

        arguments = state["_cable"], g, g_e, inputs["current"]
        if self.n == 1:  # A batch of one would slow the solver's loops.
            new = jax.tree.map(lambda x: x[None], one(*jax.tree.map(lambda x: x[0], arguments)))
        else:
            new = jax.vmap(one)(*arguments)
        rose = (v[:, soma] < self.threshold) & (new["v"][:, soma] >= self.threshold)
        return state | {
            "_cable": new,
            "_ampa": state["_ampa"] * half_ampa**2,
            "_gaba": state["_gaba"] * half_gaba**2,
            "_nmda": nmda.decay(state["_nmda"], dt),
            "_forced": state["_forced"] - forced,
            "spike": state["spike"] | rose,
        }

    def signals(self, state: NeuronState) -> dict[str, Array]:
        cable, weights = state["_cable"], self._dend_weights()
        local = dict(v=cable["v"]) | (dict(ca=1e3 * cable[_CALCIUM]) if _CALCIUM in cable else {})
        offered = dict(spike=state["spike"])
        for name, padded in local.items():
            x = padded[:, : self.cell.size]
            offered |= {name: x[:, self.cell.tree.soma], f"dend.{name}": (x * weights).sum(-1)}
            offered |= {f"{site}.{name}": x for site in _DISTRIBUTED}
        return offered | {"dend_current.v": offered["dend.v"]}


def _column(x: Number) -> Array:
    """Let one number, or one per neuron, broadcast over the compartments."""
    return jnp.asarray(x, float)[..., None]
