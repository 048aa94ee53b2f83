"""The contract of a population of neurons. Stimuli, clamps and rewards keep it too."""

import abc
from typing import ClassVar, NoReturn

import jax.numpy as jnp

from plasticity_jax.core.module import Module, option
from plasticity_jax.core.tick import Tick
from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.spikes import SpikeList, add_spikes
from plasticity_jax.support.types import Array, PyTree

NeuronState = dict[str, PyTree]


class Neuron(Module):
    """`n` neurons as a pure step function. The object holds parameters only.

    The state is a dict of arrays. Each entry whose name does not start with `_` is a signal that
    rules and recordings can read, with one value per neuron. A signal of one site is named after
    it, as in `dend.v`, and a rule on that site reads it as `site.v`.

    `sites` names the places where projections can land; the first is the default. `accumulates`
    maps a site to a state entry that its input is added to at once, such as a conductance. Such a
    site is left out of `inputs`, which saves a pass over the population in every step.
    `conductances` names the sites whose input is a conductance, where a negative weight is refused.
    `signal_units` labels records: it gives the unit of a signal under the last part of its name,
    and that of a site's weights under the site's name.

    A site spans `k` compartments if the entry that it accumulates in has the shape `(n, k)`. Its
    signals may then have that shape too, and a projection onto it names each synapse's compartment.

    Compare with a threshold by `tick.fires`, and spikes can have a surrogate gradient.
    Without that, a gradient on which the spikes bear is refused.
    """

    n: int = option(1, at_least=1)

    sites: ClassVar[tuple[str, ...]] = ()
    accumulates: ClassVar[dict[str, str]] = {}
    conductances: ClassVar[tuple[str, ...]] = ()
    signal_units: ClassVar[dict[str, str]] = {}
    _prescribed: ClassVar[bool] = False  # Its spikes are meant to be given, so `grad` holds them.

    @abc.abstractmethod
    def init(self, tick: Tick) -> NeuronState:
        """Return the state before step 0."""

    @abc.abstractmethod
    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        """Return the next state. `inputs[site]` is the weighted sum that arrived at a site."""

    def signals(self, state: NeuronState) -> dict[str, Array]:
        """Return the signals on offer. Override it to add some that follow from the state."""
        offered = {name: x for name, x in state.items() if not name.startswith("_")}
        if (spikes := self.listed(state)) is not None:
            offered["spike"] = add_spikes(jnp.zeros(self.n), spikes)
        return offered

    def listed(self, state: NeuronState) -> SpikeList | None:
        """Return this step's spikes, if the population finds them without visiting each neuron."""
        return None

    def most_spikes(self) -> int | None:
        """Return how many spikes one neuron can have in one step, or None for any number."""
        return 1


class Inputs(dict[str, Array]):
    """The `inputs` of one step of a neuron. It explains a site that is not among them."""

    def __init__(self, neuron: Neuron, received: dict[str, Array]) -> None:
        sites = (site for site in neuron.sites if site not in neuron.accumulates)
        super().__init__({site: jnp.zeros(neuron.n) for site in sites} | received)
        self._neuron = neuron

    def __missing__(self, site: str) -> NoReturn:
        kind = type(self._neuron).__name__
        if (entry := self._neuron.accumulates.get(site)) is None:
            raise unknown(f"site, in {kind}.step:", site, self._neuron.sites)
        raise InputError(
            f"{kind}.step reads inputs[{site!r}], but that site accumulates: its input has already "
            f"been added to state[{entry!r}]. Read that, or take the site out of accumulates."
        )
