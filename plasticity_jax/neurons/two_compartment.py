"""A soma that fires at random, and a dendrite that the soma does not act back on."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.module import option, param
from plasticity_jax.core.neuron import NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.form.linear import mean_decay
from plasticity_jax.neurons.membrane import Membrane, Variables
from plasticity_jax.neurons.methods import System, Values, relaxed
from plasticity_jax.neurons.waveforms import Varying, check_waveform, value_at, varying
from plasticity_jax.signals import noise
from plasticity_jax.support.types import Array, Number, Truth

_SYNAPTIC = dict(dend="dend.i", exc="exc.g", inh="inh.g")  # What the input at each site adds to.


class TwoCompartment(Membrane):
    """The neuron of Urbanczik & Senn (2014), with the dendritic voltage u and the somatic one v.

        capacitance u' = g_leak (v_rest - u) + i
        capacitance v' = g_leak (v_rest - v) + g_couple (u - v)
                         + g_exc (e_exc - v) + g_inh (e_inh - v) + current
        rate = rate_max sigmoid((v - v_half) / width)

    A spike at the site `dend` adds its weight (pA, of either sign) to i, and one at `exc` or `inh`
    adds its weight (nS) to that conductance of the soma. All three decay with `tau_syn`. Each step
    is exact for inputs that hold their mean over the step. Further `receptors` act on the soma.
    The site `dend_current` adds to i for one step, and so takes those of `WithReceptors`.

    In a step the neuron fires with the probability `rate` times dt, or when any input arrives at
    the site `force`. It is then silent for `refractory` ms. A spike resets nothing.
    A gradient cannot follow its spikes: `surrogate=0` holds them fixed.

    The defaults are those of NEST's `pp_cond_exp_mc_urbanczik`.

    Signals: `spike`, `v`, `rate` in Hz, `v` at each site, `dend.i`, `exc.g` and `inh.g`.
    """

    capacitance: Number = param(300.0, "pF", above=0)
    g_leak: Number = param(30.0, "nS", above=0)
    g_couple: Number = param(600.0, "nS", at_least=0)
    v_rest: Number = param(-70.0, "mV")
    e_exc: Number = param(0.0, "mV")
    e_inh: Number = param(-75.0, "mV")
    tau_syn: Number = param(3.0, "ms", above=0)
    rate_max: Number = param(150.0, "Hz", at_least=0)
    v_half: Number = param(-57.0794, "mV")
    width: Number = param(3.0, "mV", above=0)
    refractory: Number = param(3.0, "ms", at_least=0)
    current: Varying = varying(0.0, "pA")
    _: dataclasses.KW_ONLY
    surrogate: float | None = option(None, at_least=0, at_most=0)

    _own_conductances: ClassVar[tuple[str, ...]] = ("exc", "inh")
    signal_units: ClassVar[dict[str, str]] = dict(
        v="mV", rate="Hz", i="pA", g="nS", dend="pA", dend_current="pA", exc="nS", inh="nS"
    )

    def requirements(self, dt: float) -> dict[str, Truth]:
        message = "TwoCompartment.rate_max is over one spike a step. Use a smaller dt."
        return {message: self.rate_max * dt <= 1e3}

    @property
    def sites(self) -> tuple[str, ...]:
        """`dend`, `exc`, `inh`, `dend_current`, those of the receptors, and `force`."""
        return *super().sites, "force"

    def start(self) -> dict[str, Number]:
        return {"v": self.v_rest, "dend.v": self.v_rest} | dict.fromkeys(_SYNAPTIC.values(), 0.0)

    def synapses(self) -> Mapping[str, Mapping[str, Number]]:
        return {site: {name: 1} for site, name in _SYNAPTIC.items()} | dict(dend_current={})

    def continuous(self, s: Variables) -> Mapping[str, Number]:
        u, v, i = s["dend.v"], s.v, s["dend.i"] + s["dend_current.input"]
        synaptic = s["exc.g"] * (self.e_exc - v) + s["inh.g"] * (self.e_inh - v)
        soma = self.g_leak * (self.v_rest - v) + self.g_couple * (u - v) + synaptic + s.current
        return {
            "v": soma * (1 / self.capacitance),
            "dend.v": (self.g_leak * (self.v_rest - u) + i) * (1 / self.capacitance),
        } | {name: s[name] * (-1 / self.tau_syn) for name in _SYNAPTIC.values()}

    def _moved(self, system: System, tick: Tick) -> Values:
        """Move the dendrite and then the soma, each under the means of its inputs."""
        x, dt = system.start, tick.dt
        changes = system.exactly(dt)
        mean = {name: x[name] + changes.get(name, 0) / 2 for name in x}
        mean |= {name: x[name] * mean_decay(dt / self.tau_syn) for name in _SYNAPTIC.values()}
        rate = system.rates(mean | {"dend.v": x["dend.v"]})["dend.v"]
        changes["dend.v"] = rate * (dt * mean_decay(dt * self.g_leak / self.capacitance))
        mean["dend.v"] = x["dend.v"] + changes["dend.v"] / 2
        return system.moved(changes | relaxed(system, mean, dt), tick)

    def _rate(self, v: Array) -> Array:
        return jax.nn.sigmoid((v - self.v_half) / self.width) * self.rate_max

    def init(self, tick: Tick) -> NeuronState:
        check_waveform(self.current, self.n, tick.dt, "TwoCompartment.current")
        state = super().init(tick)
        return state | dict(spike=np.zeros(self.n, bool), _silent_to=np.full(self.n, -1, np.int32))

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        given = self._given(value_at(self.current, tick.step, tick.dt), inputs, tick)
        x = self._moved(self._system(state, inputs, given, tick), tick)
        chance = lax.stop_gradient(self._rate(x["v"]) * (tick.dt / 1e3)).astype(np.float32)
        spike = noise.bernoulli(tick, chance) & (tick.step > state["_silent_to"])
        spike = tick.fires(x["v"], self.v_half, self.surrogate, when=spike | (inputs["force"] > 0))
        until = jnp.where(spike, tick.step + tick.steps(self.refractory), state["_silent_to"])
        return {name: x[name] for name in state if name in x} | dict(spike=spike, _silent_to=until)

    def signals(self, state: NeuronState) -> dict[str, Array]:
        own = {"rate": self._rate(state["v"]), "dend_current.v": state["dend.v"]}
        return super().signals(state) | own
