"""Neurons that are written as their equations, a threshold and a reset."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.module import option, owner_of, param
from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.form.linear import linear_part
from plasticity_jax.neurons.inputs import (
    DISTRIBUTIONS,
    init_current,
    initial_zeros,
    injected_current,
)
from plasticity_jax.neurons.integration import add_fairly
from plasticity_jax.neurons.methods import METHODS, System, Values
from plasticity_jax.neurons.receptors import Receptor
from plasticity_jax.neurons.waveforms import Varying, varying
from plasticity_jax.support.arrays import broadcasts_to
from plasticity_jax.support.errors import InputError, suggest
from plasticity_jax.support.types import Array, Number

_OURS = ("t", "current", "force", "spike", "noise")  # Names that a variable or site cannot have.


class Variables:
    """The `s` of a neuron's hook: its variables as `s.v` or `s["exc.g"]`, `s.t` and `s.current`."""

    def __init__(self, hook: str, values: Mapping[str, Any]) -> None:
        self._hook, self._values = hook, values

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            hint = suggest(name, self._values)
            raise InputError(f"{self._hook} uses s.{name}, which start() lacks. {hint}")
        return self._values[name]

    def __getattr__(self, name: str) -> Array:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


class Equations(Neuron):
    """A `PointNeuron` whose subclass declares `refractory`, `current` and `noise` for itself.

    That lets it give them its own units and defaults, and its own order of arguments.
    """

    _: dataclasses.KW_ONLY
    receptors: dict[str, Receptor] = eqx.field(default_factory=dict)
    surrogate: float | None = option(None, "mV", at_least=0)

    held: ClassVar[tuple[str, ...]] = ("v",)

    @abc.abstractmethod
    def start(self) -> Mapping[str, Number]:
        """Return the first value of each variable. One of them is the voltage, `v`."""

    @abc.abstractmethod
    def continuous(self, s: Variables) -> Mapping[str, Number]:
        """Return derivatives, per ms. A variable that is left out changes only at spikes."""

    def threshold(self, s: Variables) -> Number:
        """Return the voltage above which the neuron spikes. By default it never does."""
        return np.inf

    def reset(self, s: Variables) -> Mapping[str, Number]:
        """Return the values that a spike gives to some variables."""
        return {}

    def synapses(self) -> Mapping[str, Mapping[str, Number]]:
        """Return sites of your own: for each, the variables that a weight adds to, with factors."""
        return {}

    def _integration(self) -> tuple[str, bool]:
        """Return the method, and whether linear equations are solved exactly instead."""
        return "exponential_midpoint", True

    @property
    def _resets(self) -> bool:
        return owner_of(type(self), "reset") is not Equations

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
        """Those of `synapses` and of the receptors, `current`, and with a reset `force`."""
        return *self._driven(), "current", *["force"] * self._resets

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
        """The sites of the receptors that have a reversal potential."""
        return tuple(x.site or k for k, x in self.receptors.items() if x.reversal is not None)

    def __check_init__(self) -> None:
        kind = type(self).__name__
        if not isinstance(self.receptors, dict):
            raise InputError(f"{kind}.receptors is a dict, as in dict(exc=Receptor(5.0)).")
        for name, x in self.receptors.items():
            if not isinstance(x, Receptor):
                raise InputError(f"{kind}.receptors[{name!r}] must be a Receptor, got {x!r}.")
            if name in self.synapses():
                raise InputError(
                    f"{kind} has a synapse {name!r} of its own. Give the receptor another name, "
                    f"and site={name!r} to share those spikes."
                )
        for site in (x for x in self._driven() if x in _OURS or "." in str(x)):
            raise InputError(f"{kind}: a site cannot have a dot, nor be one of {_OURS}: {site!r}.")
        if not self._resets and self.surrogate:
            raise InputError(f"{kind} has no reset that a surrogate could follow. It takes only 0.")

    def _checked(self, hook: str, found: Any, names: Any) -> Values:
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
        state: NeuronState = {name: zero + x for name, x in first.items()}
        if not self._resets:
            state["_above"] = np.zeros(self.n, bool)
        state |= dict(spike=np.zeros(self.n, bool), _free_at=np.zeros(self.n, np.int32))
        return state | init_current(self._settings, tick)

    @property
    def _settings(self) -> Any:
        """The neuron itself, for the fields that its subclass declares."""
        return self

    def _shown(self, hook: str, x: Values, injected: Number) -> Variables:
        current = sum((r.current(name, x) for name, r in self.receptors.items()), injected)
        return Variables(f"{type(self).__name__}.{hook}", x | dict(current=current))

    def _rates(self, x: Values, injected: Number) -> Values:
        own = self.start()
        rates = self._checked(
            "continuous", self.continuous(self._shown("continuous", x, injected)), own
        )
        for name, receptor in self.receptors.items():
            rates |= receptor.rates(name, x)
        # Time is a variable too, so that a method of high order sees it pass within the step.
        return dict.fromkeys(x, jnp.zeros(())) | rates | dict(t=jnp.ones(()))

    def _threshold(self, x: Values, injected: Number) -> Array:
        found = self.threshold(self._shown("threshold", x, injected))
        if found is None or jnp.result_type(found) == np.bool_:
            raise InputError(
                f"{type(self).__name__}.threshold returns the voltage to compare v with, such as "
                "-50.0 or s.theta. The library makes the comparison."
            )
        return self._checked("threshold", dict(v=found), x)["v"]

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        injected, noise = injected_current(self._settings, state, inputs, tick)
        free = tick.step >= state["_free_at"]
        names = [*self.start(), *(x for k, r in self.receptors.items() for x in r.variables(k))]
        old, jump = {name: state[name] for name in names} | dict(t=tick.time), []
        for site, row in self._driven().items():
            for name, factor in () if site in self.accumulates else row:
                arrived = factor * inputs[site]
                if name == "v":  # It jumps after the step, so that the threshold sees all of it.
                    jump.append(arrived)
                else:
                    old[name] += jnp.where(free, arrived, 0) if name in self.held else arrived

        method, exactly = self._integration()
        system = System(
            rates=lambda x: self._rates(x, injected),
            start=old,
            linear=linear_part(self._rates, old, injected) if exactly else {},
            held=self.held,
            free=free,
            spiking=(lambda x: x["v"] > self._threshold(x, injected)) if self._resets else None,
        )
        changes = system.changes(method, tick.dt)
        changes["v"] = sum(jump, changes["v"])
        new = {name: add_fairly(old[name], changes[name], tick) for name in old}
        new |= {name: jnp.where(free, new[name], old[name]) for name in self.held}

        threshold = self._threshold(new, injected)
        above, others = new["v"] > threshold, noise
        if self._resets:
            crossed = (free & above) | (inputs.get("force", 0) > 0)
        else:  # v comes down by itself, and must have done so before it can spike again.
            crossed, others = free & above & ~state["_above"], noise | dict(_above=above)
        spike = tick.fires(new["v"], threshold, self.surrogate, when=crossed, free=free)
        after = self._checked("reset", self.reset(self._shown("reset", new, injected)), names)
        new |= {name: jnp.where(spike, x, new[name]) for name, x in after.items()}
        free_at = tick.step + tick.steps(self._settings.refractory)
        others |= dict(spike=spike, _free_at=jnp.maximum(state["_free_at"], spike * free_at))
        return {name: new[name] for name in names} | others

    def signals(self, state: NeuronState) -> dict[str, Array]:
        return super().signals(state) | {f"{site}.v": state["v"] for site in self.sites}


class PointNeuron(Equations):
    """A neuron from its equations. Write `start`, `continuous`, `threshold` and `reset`.

    >>> class Quadratic(PointNeuron):
    ...     def start(self):
    ...         return dict(v=-1.0)
    ...
    ...     def continuous(self, s):
    ...         return dict(v=s.v**2 + s.current)
    ...
    ...     def threshold(self, s):
    ...         return 10.0
    ...
    ...     def reset(self, s):
    ...         return dict(v=-10.0)
    >>> Quadratic(receptors=dict(exc=Receptor(5.0))).sites
    ('exc', 'current', 'force')

    A hook's `s` has the variables, the time `s.t` in ms, and `s.current`: the sum of the field
    `current`, the site `current`, the noise and the receptors' currents. Each variable is a signal.

    While the neuron is refractory it cannot spike, and the variables in the class's `held`, by
    default only v, keep their values and lose their input. Input at the site `force` makes it spike
    even then. Without a `reset`, a spike is the step in which v rises past the threshold.

    Args:
        receptors: A `Receptor` under each name. The first one's site is the default.
        current: A number, one per neuron, or a function of time, held over each step.
        noise: White noise in the current, as in `ConductanceLIF`. So is `surrogate`.
        method: How the equations that are not linear are integrated. Linear ones are exact.
    """

    _: dataclasses.KW_ONLY
    refractory: Number = param(0.0, "ms", at_least=0)
    current: Varying = varying(0.0, "pA")
    noise: Number | None = param(None, "pA", at_least=0)
    noise_distribution: str = option("normal", choices=DISTRIBUTIONS)
    method: str = option("exponential_midpoint", choices=tuple(METHODS))

    def _integration(self) -> tuple[str, bool]:
        return self.method, True
