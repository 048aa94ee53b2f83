"""The Spike Response Model, and a pyramidal neuron with a calcium spike built on it.

The model is written as a sum over all past spikes, but no spike needs to be stored. Each kernel is
made of exponentials, and a sum of equal exponentials is one number that jumps at each spike and
decays in between. The state holds those numbers: two for eps at each site, one for the
after-potential, and one for the calcium spikes.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from plasticity_jax import Array, Neuron, NeuronState, Number, Tick, option, param, require

_NEVER = np.int32(-(2**30))  # The step of an event that has not happened.
_Traces = tuple[Array, Array]  # The slow and the fast exponential of eps.


class SpikeResponse(Neuron):
    """A neuron whose potential is a sum of kernels, one for each input spike and each of its own.

        v(t) = sum w eps(t - t_input) - eta0 sum exp(-(t - t_own) / tau_eta)
        eps(s) = K (exp(-s / tau_m) - exp(-s / tau_s))

    K makes the largest value of eps on the time grid 1, so v is in units of the peak response to a
    weight of 1. The kernels are exact at any step. The neuron fires when v reaches `theta`, if its
    last spike is more than `t_abs` ago. Nothing is reset. `surrogate` is as in `ConductanceLIF`,
    in the unit of v.

    Sites: input at `basal` adds to v, and input at `inhibitory` subtracts from it. Positive input
    at `forced` makes a spike on arrival, even in a refractory neuron.

    Signals: `spike`, `v` and `basal.v`.

    The model is that of Gerstner & Kistler (2002), Spiking Neuron Models. The defaults are those
    of `OneDelay`.

    >>> import plasticity_jax as pj
    >>> cells = dict(source=pj.SpikeTimes(1, [0.0]), cell=SpikeResponse())
    >>> network = pj.Network(cells, dict(synapse=pj.Projection("source", "cell", 1.0)), dt=1.0)
    >>> v = pj.simulate(network, 5.0, record="cell.v").records["cell.v"]
    >>> [round(float(x), 3) for x in v[:, 0]]
    [0.0, 1.0, 0.946, 0.752, 0.577]
    """

    theta: Number = param(38.0)
    tau_m: Number = param(3.6, "ms", above=0)
    tau_s: Number = param(0.6, "ms", above=0)
    eta0: Number = param(22.0)
    tau_eta: Number = param(3.0, "ms", above=0)
    t_abs: Number = param(2.0, "ms", at_least=0)
    _: dataclasses.KW_ONLY
    surrogate: float | None = option(None, at_least=0)

    sites: ClassVar[tuple[str, ...]] = ("basal", "inhibitory", "forced")

    def __check_init__(self) -> None:
        require(self.tau_s < self.tau_m, "tau_s, the rise time, must be shorter than tau_m.")

    def init(self, tick: Tick) -> NeuronState:
        zeros = np.zeros(self.n)
        return {
            "v": zeros,
            "spike": zeros.astype(bool),
            "_basal": (zeros, zeros),
            "_after": zeros,
            "_spiked_at": np.full(self.n, _NEVER),
        }

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        return self._soma(state, inputs, 0.0, tick)

    def signals(self, state: NeuronState) -> dict[str, Array]:
        return super().signals(state) | {"basal.v": state["v"]}

    def excited(self, v: Array) -> Array:
        """Say which neurons fire unless they are refractory. Override it to add competition."""
        return v >= self.theta

    def _soma(
        self, state: NeuronState, inputs: dict[str, Array], v_calcium: Number, tick: Tick
    ) -> NeuronState:
        """Advance the soma by one step. `v_calcium` is what calcium spikes add to its potential."""
        basal, v = self._psp(state["_basal"], inputs["basal"] - inputs["inhibitory"], tick.dt)
        after = (state["_after"] + state["spike"]) * jnp.exp(-tick.dt / self.tau_eta)
        v = v - self.eta0 * after + v_calcium
        ready = ~_within(state["_spiked_at"], self.t_abs, tick)
        excited = tick.fires(v, self.theta, self.surrogate, when=self.excited(v))
        spike = (excited & ready) | (inputs["forced"] > 0)
        return {
            "v": v,
            "spike": spike,
            "_basal": basal,
            "_after": after,
            "_spiked_at": jnp.where(spike, tick.step, state["_spiked_at"]),
        }

    def _psp(self, traces: _Traces, arriving: Array, dt: float) -> tuple[_Traces, Array]:
        """Advance the two exponentials of eps; return them and the postsynaptic potential."""
        slow = (traces[0] + arriving) * jnp.exp(-dt / self.tau_m)
        fast = (traces[1] + arriving) * jnp.exp(-dt / self.tau_s)

        def eps(s: Array) -> Array:
            return jnp.exp(-s / self.tau_m) - jnp.exp(-s / self.tau_s)

        t_peak = jnp.log(self.tau_m / self.tau_s) / (1 / self.tau_s - 1 / self.tau_m)
        before = jnp.floor(t_peak / dt) * dt
        gain = 1 / jnp.maximum(eps(before), eps(before + dt))
        return (slow, fast), gain * (slow - fast)


class TwoSitePyramidal(SpikeResponse):
    """A `SpikeResponse` neuron whose apical dendrite reaches the soma only by a calcium spike.

    Input at the site `apical` builds a potential of its own, with the same kernel eps. A calcium
    spike starts when that potential is at least `theta_ca` and the soma has fired within `t_bap`,
    so that a spike has propagated back. It adds `rho0` to v in the next step, which decays with
    `tau_rho`. The next calcium spike comes more than `t_ca` later.

    At `theta_apical` or above, the apical potential needs no somatic spike. By default that
    never happens. With both thresholds infinite, the neuron is a `SpikeResponse`.

    Signals: those of `SpikeResponse`, `apical.v`, and `apical.spike` for the calcium spike.

    After Mouraud & Paugam-Moisy (2006), ESANN, 611-616, which has no `t_ca` or `theta_apical`.
    """

    theta_ca: Number = param(1.0)
    theta_apical: Number = param(np.inf)
    rho0: Number = param(100.0)
    tau_rho: Number = param(4.5, "ms", above=0)
    t_bap: Number = param(5.0, "ms", at_least=0)
    t_ca: Number = param(8.0, "ms", at_least=0)

    sites: ClassVar[tuple[str, ...]] = (*SpikeResponse.sites, "apical")

    def init(self, tick: Tick) -> NeuronState:
        zeros = np.zeros(self.n)
        return super().init(tick) | {
            "apical.v": zeros,
            "apical.spike": zeros.astype(bool),
            "_apical": (zeros, zeros),
            "_calcium": zeros,
            "_calcium_at": np.full(self.n, _NEVER),
        }

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        calcium = state["_calcium"] * jnp.exp(-tick.dt / self.tau_rho) + state["apical.spike"]
        soma = self._soma(state, inputs, self.rho0 * calcium, tick)
        apical, v = self._psp(state["_apical"], inputs["apical"], tick.dt)
        above_ca, above_apical = (
            tick.fires(v, theta, self.surrogate, when=v >= theta)
            for theta in (self.theta_ca, self.theta_apical)
        )
        coincide = above_ca & _within(soma["_spiked_at"], self.t_bap, tick)
        ready = ~_within(state["_calcium_at"], self.t_ca, tick)
        spike = (coincide | above_apical) & ready
        return soma | {
            "apical.v": v,
            "apical.spike": spike,
            "_apical": apical,
            "_calcium": calcium,
            "_calcium_at": jnp.where(spike, tick.step, state["_calcium_at"]),
        }


def _within(event: Array, duration: Number, tick: Tick) -> Array:
    """Whether the event at this step number has happened, and at most `duration` ms ago."""
    return (event != _NEVER) & (tick.step - event <= tick.steps(duration))
