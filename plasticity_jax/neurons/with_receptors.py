"""Receptors for a neuron that is known only by its step.

Its equations are hidden, so the receptors' cannot be joined to them. They are solved apart, and
their current goes in at a site. A conductance g at the voltage of the start of the step could
overshoot. So the current is taken at the voltage v that it leads to, which two lines settle:

    v = free + gain * i        where a trial step gives `free` and `gain`
    i = g * (reversal - v)
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.limits import flagged, legal
from plasticity_jax.core.module import option
from plasticity_jax.core.neuron import Inputs, Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.form.linear import exact_change, linear_part
from plasticity_jax.neurons.integration import add_fairly
from plasticity_jax.neurons.methods import Values
from plasticity_jax.neurons.receptors import Receptor, check_receptors, conductance_sites
from plasticity_jax.support.errors import InputError, suggest
from plasticity_jax.support.spikes import SpikeList
from plasticity_jax.support.types import Array


class WithReceptors(Neuron):
    """Any `neuron`, with `receptors` whose current flows in at its site `into`.

    The receptors' sites come first, and the neuron keeps its own sites and signals. A receptor
    that names one of those as its `site` shares the spikes that arrive there.

    A conductance feels the voltage at `into`: the signal `<into>.v`, or else `v`. It acts by a
    backward Euler step, so however large it is, it cannot take v past its reversal potential.
    Halving dt halves the error of that step.

    >>> from plasticity_jax import DendriticCell
    >>> nmda = dict(nmda=Receptor.nmda(site="dend"))
    >>> WithReceptors(DendriticCell(distance=300.0), nmda, into="dend_current").sites[:2]
    ('dend', 'dend1')
    """

    neuron: Neuron  # pyright: ignore[reportGeneralTypeIssues]
    receptors: dict[str, Receptor]  # pyright: ignore[reportGeneralTypeIssues]
    into: str = option("current")
    n: int = eqx.field(default=1, static=True, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.neuron, Neuron):
            raise InputError(f"WithReceptors takes a neuron first, got {self.neuron!r}.")
        self.n = self.neuron.n

    def __check_init__(self) -> None:
        check_receptors("WithReceptors", self.receptors)
        cell = self.neuron
        closed = *cell.accumulates, *cell.conductances, "force"
        if self.into not in (open_ := [x for x in cell.sites if x not in closed]):
            raise InputError(
                f"WithReceptors.into must be a site of {type(cell).__name__} that takes a current "
                f"in each step, not {self.into!r}. {suggest(self.into, open_) if open_ else ''}"
            )
        for name, x in self.receptors.items():
            if x.tau is None:
                raise InputError(f"WithReceptors gives currents, so {name!r} needs a tau.")
            if x.site is None and name in cell.sites:
                raise InputError(
                    f"{type(cell).__name__} has a site {name!r} of its own. Give the receptor "
                    f"another name, and site={name!r} to share those spikes."
                )

    def _fed(self) -> dict[str, list[str]]:
        """List, for each site with receptors, the state entries that its input adds to."""
        found: dict[str, list[str]] = {}
        for name, x in self.receptors.items():
            own = self.neuron.accumulates.get(site := x.site or name)
            found.setdefault(site, [own] if own else []).append(x.variables(name)[0])
        return found

    def _variables(self) -> list[str]:
        return [y for name, x in self.receptors.items() for y in x.variables(name)]

    def _own(self, state: NeuronState) -> NeuronState:
        """Return the neuron's part of the state."""
        ours = self._variables()
        return {name: x for name, x in state.items() if name not in ours}

    @property
    def sites(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Those of the receptors, and then the neuron's."""
        return tuple(dict.fromkeys((*self._fed(), *self.neuron.sites)))

    @property
    def accumulates(self) -> dict[str, str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The sites whose input goes to one state entry, and nowhere else."""
        fed, cell = self._fed(), self.neuron
        single = {site: x[0] for site, x in fed.items() if len(x) == 1 and site not in cell.sites}
        return single | {site: x for site, x in cell.accumulates.items() if site not in fed}

    @property
    def conductances(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The neuron's, and the sites of the receptors that have a reversal potential."""
        return *self.neuron.conductances, *conductance_sites(self.receptors)

    @property
    def signal_units(self) -> dict[str, str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Those of the neuron."""
        return self.neuron.signal_units

    def init(self, tick: Tick) -> NeuronState:
        state, kind = self.neuron.init(tick), type(self.neuron).__name__
        for name in state.keys() & self._variables():
            raise InputError(f"{kind} has its own {name!r}. Give the receptor another name.")
        for site in self._fed().keys() & self.neuron.accumulates.keys():
            if np.ndim(state[self.neuron.accumulates[site]]) > 1:
                raise InputError(f"A receptor cannot share {site!r}, which spans compartments.")
        zero = flagged(np.zeros(self.n), legal(self.receptors, tick.dt))
        return state | dict.fromkeys(self._variables(), zero)

    def _voltage(self, state: NeuronState) -> Array | None:
        offered = self.neuron.signals(state)
        return offered.get(f"{self.into}.v", offered.get("v"))

    def _solved(self, x: Values, tick: Tick) -> tuple[Values, Values]:
        """Return the receptors' variables at the end of the step, and their means over it."""

        # A mean is the integral of a variable over dt, and so one more linear equation.
        def rates(y: Values, _: None = None) -> Values:
            found = {f"mean {name}": y[name] * (1 / tick.dt) for name in x}
            for name, receptor in self.receptors.items():
                found |= receptor.rates(name, y)
            return found

        start = x | {f"mean {name}": jnp.zeros(self.n) for name in x}
        change = exact_change(linear_part(rates, start, None), rates, start, tick.dt)
        end = {name: add_fairly(x[name], change[name], tick) for name in x}
        return end, {name: change[f"mean {name}"] for name in x}

    def _step(self, state: NeuronState, inputs: Values, current: Array, tick: Tick) -> NeuronState:
        """Step the neuron, with an extra current."""
        cell = self.neuron
        given = {site: inputs[site] for site in cell.sites if site not in cell.accumulates}
        given[self.into] += current
        return cell.step(dict(state), Inputs(cell, given), tick)

    def _current(self, state: NeuronState, inputs: Values, mean: Values, tick: Tick) -> Array:
        """Return the receptors' current at the voltage which it leads to.

        A trial step with no spike shows where v would go without it, and the `gain`: how much
        further each unit of current takes it. That needs no knowledge of the neuron.
        """
        receptors, zero = self.receptors.items(), jnp.zeros(self.n)
        if all(x.reversal is None for _, x in receptors):
            return zero + sum(x.current(name, mean) for name, x in receptors)
        if (v := self._voltage(state)) is None:
            kind = type(self.neuron).__name__
            raise InputError(f"A conductance needs a voltage: {kind} has no v or {self.into}.v.")
        quiet = dataclasses.replace(tick, _fires=lambda spike, *_: jnp.zeros_like(spike))
        free, gain = jax.jvp(
            lambda i: self._voltage(self._step(state, inputs, i, quiet)), (zero,), (zero + 1,)
        )
        mean = mean | dict(v=v)
        g = sum(x.conductance(name, mean) for name, x in receptors)
        now = sum(x.current(name, mean) for name, x in receptors)
        # Without a gain, v is being held or reset.
        return jnp.where(gain > 0, (now - g * (free - v)) / (1 + g * gain), now)

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        state = dict(state)
        for site, names in self._fed().items():
            for name in () if site in self.accumulates else names:
                state[name] += inputs[site]
        end, mean = self._solved({name: state[name] for name in self._variables()}, tick)
        own = self._own(state)
        return self._step(own, inputs, self._current(own, inputs, mean, tick), tick) | end

    def signals(self, state: NeuronState) -> dict[str, Array]:
        own = self._own(state)
        v, ours = self._voltage(own), {name: state[name] for name in self._variables()}
        local = {} if v is None else {f"{site}.v": v for site in self._fed()}
        return local | self.neuron.signals(own) | ours

    def listed(self, state: NeuronState) -> SpikeList | None:
        return self.neuron.listed(self._own(state))

    def most_spikes(self) -> int | None:
        return self.neuron.most_spikes()
