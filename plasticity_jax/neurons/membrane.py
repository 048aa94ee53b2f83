"""Differential equations with their synapses: all of a neuron but its spikes.

A neuron's `continuous` is a plain function from its variables to their derivatives. `_system` adds
the equations of the receptors, traces the whole, and has `form/linear.py` find those that are
linear with constant factors, such as the decay of a conductance. They are solved exactly, and a
method of `methods.py` moves the rest.
"""

import abc
import dataclasses
from collections.abc import Collection, Mapping
from typing import ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.form.linear import linear_part
from plasticity_jax.neurons.inputs import initial_zeros
from plasticity_jax.neurons.methods import System, Values
from plasticity_jax.neurons.receptors import Receptor, check_receptors, conductance_sites
from plasticity_jax.support.arrays import broadcasts_to
from plasticity_jax.support.errors import InputError, suggest
from plasticity_jax.support.types import Array, Number

_OURS = ("t", "dt", "current", "force", "spike", "noise")  # No variable or site has these names.

Given = dict[str, Number]
"""What the hooks see beside the variables, and is held over a step: `current`, `dt` and inputs."""


class Variables:
    """The `s` of a neuron's hook: its variables, as `s.v` or `s["exc.g"]`, and its input."""

    def __init__(self, hook: str, values: Mapping[str, Number]) -> None:
        self._hook, self._values = hook, values

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            hint = suggest(name, self._values)
            raise InputError(f"{self._hook} uses s.{name}, which start() lacks. {hint}")
        return cast(Array, self._values[name])

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


class Membrane(Neuron):
    """A neuron that is written as differential equations, and takes receptors.

    Its subclass writes `step`: it gets the equations from `_system`, moves them on by `_moved`,
    and decides about spikes.
    """

    _: dataclasses.KW_ONLY
    receptors: dict[str, Receptor] = eqx.field(default_factory=dict)

    held: ClassVar[tuple[str, ...]] = ()
    _own_conductances: ClassVar[tuple[str, ...]] = ()  # Among the sites of `synapses`.

    @abc.abstractmethod
    def start(self) -> Mapping[str, Number]:
        """Return the first value of each variable. One of them is the voltage, `v`."""

    @abc.abstractmethod
    def continuous(self, s: Variables) -> Mapping[str, Number]:
        """Return derivatives, per ms. A variable that is left out changes only at spikes."""

    def synapses(self) -> Mapping[str, Mapping[str, Number]]:
        """Return sites of your own: for each, the variables that a weight adds to, with factors.

        The hooks can read the input of a site that has no variables, as `s["name.input"]`.
        """
        return {}

    @abc.abstractmethod
    def _moved(self, system: System, tick: Tick) -> Values:
        """Return the variables after a step. A published scheme of integration goes here."""

    @property
    def _solves_linear(self) -> bool:
        """Whether the linear equations are found, to be solved exactly."""
        return True

    def _driven(self) -> dict[str, list[tuple[str, Number]]]:
        """List, for each site, the variables that its input adds to, with their factors."""
        found = {site: list(row.items()) for site, row in self.synapses().items()}
        for name, receptor in self.receptors.items():
            first = receptor.variables(name)[:1]
            entry = (first[0], 1) if first else ("v", receptor.scale)
            found.setdefault(receptor.site or name, []).append(entry)
        return found

    @property
    def sites(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Those of `synapses` and of the receptors."""
        return tuple(self._driven())

    @property
    def accumulates(self) -> dict[str, str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The sites whose input can go straight into one variable."""
        single = {site: row[0] for site, row in self._driven().items() if len(row) == 1}
        return {
            site: name
            for site, (name, factor) in single.items()
            # A parameter is a float, so the answer is the same whether it is traced or not.
            if type(factor) is int and factor == 1 and name not in ("v", *self.held)
        }

    @property
    def conductances(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Its own such sites, and those of the receptors that have a reversal potential."""
        return *self._own_conductances, *conductance_sites(self.receptors)

    def __check_init__(self) -> None:
        kind = type(self).__name__
        check_receptors(kind, self.receptors)
        for name in self.receptors.keys() & self.synapses().keys():
            raise InputError(
                f"{kind} has a synapse {name!r} of its own. Give the receptor another name, "
                f"and site={name!r} to share those spikes."
            )
        for site in (x for x in self._driven() if x in _OURS or "." in str(x)):
            raise InputError(f"{kind}: a site cannot have a dot, nor be one of {_OURS}: {site!r}.")

    def _checked(self, hook: str, found: object, names: Collection[str]) -> Values:
        """Refuse anything from a hook but numbers for the variables in `names`."""
        where = f"{type(self).__name__}.{hook}"
        if not isinstance(found, Mapping):
            raise InputError(f"{where} must return a dict, as in dict(v=...), got {found!r}.")
        for name, x in found.items():
            if name not in names:
                hint = suggest(name, names)
                raise InputError(f"{where} names {name!r}, which start() lacks. {hint}")
            if not broadcasts_to(shape := np.shape(x), (self.n,)):
                raise InputError(f"{where}: {name} has shape {shape}, for {self.n} neurons.")
        return {name: jnp.asarray(x, float) for name, x in found.items()}

    def init(self, tick: Tick) -> NeuronState:
        kind, own = type(self).__name__, self.start()
        first = self._checked("start", own, own)
        if "v" not in first or any(x in _OURS or x.startswith("_") for x in first):
            raise InputError(
                f"{kind}.start needs a v, and no name among {_OURS} or with a _ first."
            )
        self._checked("held", dict.fromkeys(self.held, 0), first)
        for row in self.synapses().values():
            self._checked("synapses", row, first)
        for name, receptor in self.receptors.items():
            first |= dict.fromkeys(receptor.variables(name), jnp.zeros(()))
        zero = initial_zeros(self, tick, arrays=len(first) + 2)
        return {name: zero + x for name, x in first.items()}

    def _shown(self, hook: str, x: Values, given: Given) -> Variables:
        """Return the `s` of a hook. Its `current` includes that of the receptors."""
        current = sum((r.current(name, x) for name, r in self.receptors.items()), given["current"])
        return Variables(f"{type(self).__name__}.{hook}", x | given | dict(current=current))

    def _rates(self, x: Values, given: Given) -> Values:
        """Return the derivative of every variable, those of the receptors included."""
        own = self.start()
        rates = self._checked(
            "continuous", self.continuous(self._shown("continuous", x, given)), own
        )
        for name, receptor in self.receptors.items():
            rates |= receptor.rates(name, x)
        # Time is a variable too, so that a method of high order sees it pass within the step.
        return dict.fromkeys(x, jnp.zeros(())) | rates | dict(t=jnp.ones(()))

    def _conductance(self, x: Values) -> Number:
        """Return the total conductance of the receptors."""
        return sum(r.conductance(name, x) for name, r in self.receptors.items())

    def _given(self, current: Number, inputs: dict[str, Array], tick: Tick) -> Given:
        plain = (site for site, row in self.synapses().items() if not row)
        return dict(current=current, dt=tick.dt) | {f"{x}.input": inputs[x] for x in plain}

    def _system(
        self,
        state: NeuronState,
        inputs: dict[str, Array],
        given: Given,
        tick: Tick,
        free: Array | bool = True,
    ) -> System:
        """Return the equations at the start of a step, with the synapses' input added."""
        names = [*self.start(), *(x for k, r in self.receptors.items() for x in r.variables(k))]
        old, jump = {name: state[name] for name in names} | dict(t=tick.time), []
        for site, row in self._driven().items():
            for name, factor in () if site in self.accumulates else row:
                arrived = factor * inputs[site]
                if name == "v":  # It jumps after the step, so that the threshold sees all of it.
                    jump.append(arrived)
                else:
                    old[name] += jnp.where(free, arrived, 0) if name in self.held else arrived

        def rates(x: Values, inputs: Given = given) -> Values:
            return self._rates(x, inputs | dict(dt=tick.dt))  # dt is no input: it stays a number.

        linear = linear_part(rates, old, given) if self._solves_linear else {}
        return System(rates, old, linear, self.held, free, jump)

    def signals(self, state: NeuronState) -> dict[str, Array]:
        return super().signals(state) | {
            f"{site}.v": state.get(f"{site}.v", state["v"]) for site in self.sites
        }
