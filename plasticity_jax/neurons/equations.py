"""Neurons that are written as their equations, a threshold and a reset."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.module import option, owner_of, param
from plasticity_jax.core.neuron import NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.neurons.inputs import DISTRIBUTIONS, init_current, injected_current
from plasticity_jax.neurons.membrane import Given, Membrane, Variables
from plasticity_jax.neurons.methods import METHODS, System, Values
from plasticity_jax.neurons.waveforms import Varying, varying
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.types import Array, Number


class Equations(Membrane):
    """A `PointNeuron` whose subclass declares `refractory`, `current` and `noise` for itself.

    That lets it give them its own units and defaults, and its own order of arguments.
    """

    _: dataclasses.KW_ONLY
    surrogate: float | None = option(None, "mV", at_least=0)

    held: ClassVar[tuple[str, ...]] = ("v",)

    def threshold(self, s: Variables) -> Number:
        """Return the voltage above which the neuron spikes. By default it never does."""
        return np.inf

    def reset(self, s: Variables) -> Mapping[str, Number]:
        """Return the values that a spike gives to some variables."""
        return {}

    @property
    def _resets(self) -> bool:
        return owner_of(type(self), "reset") is not Equations

    @property
    def _settings(self) -> Any:
        """The neuron itself, for the fields that its subclass declares."""
        return self

    @property
    def sites(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Those of `synapses` and of the receptors, `current`, and with a reset `force`."""
        return *super().sites, "current", *["force"] * self._resets

    def __check_init__(self) -> None:
        if not self._resets and self.surrogate:
            kind = type(self).__name__
            raise InputError(f"{kind} has no reset that a surrogate could follow. It takes only 0.")

    def _timer(self) -> NeuronState:
        """Return the first state of what times the pause after a spike."""
        return dict(_free_at=np.zeros(self.n, np.int32))

    def _free(self, state: NeuronState, tick: Tick) -> Array | bool:
        """Say which neurons are not in that pause."""
        return tick.step >= state["_free_at"]

    def _paused(
        self, old: NeuronState, new: NeuronState, crossed: Array, tick: Tick
    ) -> NeuronState:
        """Return what the pause changes in `new`. `crossed` is the spike without a surrogate."""
        free_at = tick.step + tick.steps(self._settings.refractory)
        return dict(_free_at=jnp.where(new["spike"], free_at, old["_free_at"]))

    def _surrogate_centre(self, state: NeuronState, threshold: Array) -> Number:
        """Return the voltage at which a spike is decided."""
        return threshold

    def init(self, tick: Tick) -> NeuronState:
        state = super().init(tick) | dict(spike=np.zeros(self.n, bool))
        if not self._resets:
            state["_above"] = np.zeros(self.n, bool)
        return state | self._timer() | init_current(self._settings, tick)

    def _threshold(self, x: Values, given: Given) -> Array:
        found = self.threshold(self._shown("threshold", x, given))
        if found is None or jnp.result_type(found) == np.bool_:
            raise InputError(
                f"{type(self).__name__}.threshold returns the voltage to compare v with, such as "
                "-50.0 or s.theta. The library makes the comparison."
            )
        return self._checked("threshold", dict(v=found), x)["v"]

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        current, others = injected_current(self._settings, state, inputs, tick)
        given, free = self._given(current, inputs, tick), self._free(state, tick)
        system = self._system(state, inputs, given, tick, free)
        if self._resets:
            system = system._replace(spiking=lambda x: x["v"] > self._threshold(x, given))
        x = self._moved(system, tick)

        threshold = self._threshold(x, given)
        above = x["v"] > threshold
        if self._resets:
            crossed = (free & above) | (inputs.get("force", 0) > 0)
        else:  # v comes down by itself, and must have done so before it can spike again.
            crossed, others = free & above & ~state["_above"], others | dict(_above=above)
        centre = self._surrogate_centre(state, threshold)
        spike = tick.fires(x["v"], centre, self.surrogate, when=crossed, free=free)
        new = {name: value for name, value in x.items() if name != "t"}
        after = self._checked("reset", self.reset(self._shown("reset", x, given)), new)
        new |= {name: jnp.where(spike, value, new[name]) for name, value in after.items()}
        new |= others | dict(spike=spike)
        return new | self._paused(state, new, crossed, tick)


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
    >>> from plasticity_jax import Receptor
    >>> Quadratic(receptors=dict(exc=Receptor(5.0))).sites
    ('exc', 'current', 'force')

    A hook's `s` has the variables, the time `s.t` and the step `s.dt` in ms, and `s.current`: the
    sum of the field `current`, the site `current`, the noise and the receptors' currents. Each
    variable is a signal.

    While the neuron is refractory it cannot spike, and the variables in the class's `held`, by
    default only v, keep their values and lose their input. Input at the site `force` makes it spike
    even then. Without a `reset`, a spike is the step in which v rises past the threshold.

    Linear equations are solved exactly, at any dt. An equation counts as linear if its factors are
    parameters, and all variables in it have linear equations too. A conductance times v is not
    linear. The others take the `method`:

    | `method` | Halving dt divides the error by | Under a large conductance |
    |---|---|---|
    | `exponential_midpoint`, the default | 4 | Stable |
    | `exponential_euler` | 2 | Stable |
    | `euler` | 2 | Stops where the currents cancel |
    | `rk4` | 16 | Unstable beyond 2.8 capacitance / dt |

    Both of Euler's methods take a conductance as it is at the start of a step. That overstates its
    charge by about dt / (2 tau), which is 5% for a tau of ten steps.

    Spikes fall on whole steps, whatever the method. For a synapse with equations of your own, add
    its variable to `start`, and return `dict(site=dict(variable=1))` from `synapses`. A subclass of
    a catalogued point neuron can extend its hooks with `super()`.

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

    def _moved(self, system: System, tick: Tick) -> Values:
        return system.moved(system.changes(self.method, tick.dt), tick)
