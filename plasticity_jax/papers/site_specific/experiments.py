"""Learning windows at the paper's three levels. `lag` is a number, or an array for a window.

A window is one run: each lag has a target neuron of its own, and all share one input. The length of
that run depends on the lags and time constants, which a sweep may trace. So each asks for the
longest run that there can be, and stops it by `until`.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial

import plasticity_jax as pj
from plasticity_jax.papers.site_specific.parts.unit import TwoSiteUnit
from plasticity_jax.papers.site_specific.parts.waveforms import (
    DrivingCurrent,
    Impulse,
    Shifted,
    Waveform,
)
from plasticity_jax.papers.site_specific.theory import closed_form

_MOST_STEPS = 10**8  # A window that has not settled by then is NaN.
_TIME_CONSTANTS = 16.0  # How long a run goes on after the later event: exp(-16) is 1e-7.


def _as_waveform(waveform: Waveform | None) -> Waveform | None:
    """Wrap a plain function, so that an experiment that holds it can be passed to `jit`."""
    plain = callable(waveform) and jax.tree_util.all_leaves([waveform])
    return Partial(waveform) if plain else waveform


def _final_weights(
    populations: dict[str, pj.Neuron],
    projections: dict[str, pj.Projection],
    dt: float,
    end: pj.Number,
) -> dict[str, pj.Array]:
    """Run until `end` ms, which may be traced, and return the first weight of each target."""
    network = pj.Network(populations, projections, dt)
    run = pj.simulate(network, _MOST_STEPS * dt, until=Partial(_reached, end / dt))
    return {
        k: jnp.where(run.state.step < _MOST_STEPS, run.weights(k)[:, 0], jnp.nan)
        for k in projections
    }


def _reached(step: pj.Number, view: pj.View) -> pj.Array:
    return view.state.step >= step


def _impulse_pairs(lag: pj.Number, dt: float) -> tuple[dict[str, pj.Neuron], pj.Array]:
    """One input impulse and one output impulse per lag; also the time of the last of them."""
    lags = jnp.atleast_1d(lag)
    first = (jnp.ceil(jnp.maximum(-lags.min(), 0) / dt) + 2) * dt
    populations: dict[str, pj.Neuron] = dict(
        input=pj.Clamp(1, dict(x=Impulse(first, dt))),
        output=pj.Clamp(len(lags), dict(x=Impulse(first + lags, dt))),
    )
    return populations, first + jnp.maximum(lags.max(), 0)


def _window(rule: pj.Rule, lag: pj.Number, dt: float, tau: pj.Number) -> pj.Array:
    """Return the change at each lag, for a rule whose signals decay with about `tau`."""
    populations, last = _impulse_pairs(lag, dt)
    projections = dict(synapse=pj.Projection("input", "output", 0.0, rule, synapse=pj.pre.x))
    w = _final_weights(populations, projections, dt, last + _TIME_CONSTANTS * tau)
    return w["synapse"].reshape(jnp.shape(lag))


def _slowest_rate(f: pj.Number, q: pj.Number) -> pj.Number:
    """The decay rate of a resonator's slower mode, per ms."""
    return jnp.pi * f * (1 / q - jnp.sqrt(jnp.maximum(1 / q**2 - 4, 0)))


class NMDAWindow(pj.Experiment):
    """The change ∫ ĝ V' dt at an NMDA synapse whose site depolarises `lag` ms after its input.

    The depolarisation is a pulse with the given `peak`, `rise` and `decay`, or your own
    `waveform`: `Samples` of the voltage in mV, with time 0 at its onset. It is prescribed, unless
    `membrane` is set. A current then drives it through the membrane equation, to which the
    synapse adds its own current with the conductance rho * g_max * ĝ.
    """

    lag: pj.Number = pj.param(10.0, "ms")
    peak: pj.Number = pj.param(70.0, "mV")
    rise: pj.Number = pj.param(0.5, "ms", above=0)
    decay: pj.Number = pj.param(3.0, "ms", above=0)
    waveform: Waveform | None = eqx.field(default=None, converter=_as_waveform)
    membrane: bool = pj.option(False)
    rho: pj.Number = pj.param(1.0, at_least=0)
    g_max: pj.Number = pj.param(4.0, "nS", at_least=0)
    nmda: pj.NMDA = pj.NMDA()
    cell: pj.Compartment = pj.Compartment()
    dt: float = pj.option(0.01, "ms", above=0)

    outputs: ClassVar[dict[str, str]] = dict(dw="mV")

    @pj.precise
    def __call__(self, seed: pj.Seed = 0) -> dict[str, pj.Number]:
        lags = jnp.atleast_1d(self.lag)
        shape = self.waveform or pj.Pulse(self.peak, self.rise, self.decay, rest=self.cell.v_rest)
        # Nothing is learned before the input, so only a membrane needs the time before it.
        first = jnp.ceil(jnp.maximum(-lags.min(), 0) + 1) if self.membrane else jnp.zeros(())
        voltage = Shifted(shape, first + lags)
        site: pj.Neuron = pj.Clamp(len(lags), dict(v=voltage))
        rate, w = 1.0, 0.0
        if self.membrane:  # Slow learning keeps the conductance at rho * g_max.
            current = DrivingCurrent(voltage, self.cell, self.dt)
            site = pj.replace(self.cell, n=len(lags), current=current)
            rate, w = 1e-4, self.rho * self.g_max
        rule = pj.DifferentialHebb(rate, input=pj.syn.out)
        projections = dict(synapse=pj.Projection("input", "dendrite", w, rule, synapse=self.nmda))
        end = first + jnp.maximum(lags.max(), 0) + _TIME_CONSTANTS * self.nmda.tau_decay
        populations: dict[str, pj.Neuron] = dict(input=pj.SpikeTimes(1, first[None]), dendrite=site)
        dw = (_final_weights(populations, projections, self.dt, end)["synapse"] - w) / rate
        return dict(dw=dw.reshape(jnp.shape(self.lag)))


class CircuitWindow(pj.Experiment):
    """The window of the equivalent circuit, a chain of first-order stages.

    R1 C1 shapes the input. The output pulse passes through R3 onto R2 and C2. A high-pass stage
    with the time constant `tau_high_pass`, scaled by its inverse, stands in for the derivative:
    its output is the derivative of the voltage on its capacitor. A multiplier and an integrator
    then give the weight. The paper gives no component values; these are chosen.

    The output `dw` is the change of the weight at each `lag`, in arbitrary units.
    """

    lag: pj.Number = pj.param(10.0, "ms")
    r1: pj.Number = pj.param(400.0, "MΩ", above=0)
    c1: pj.Number = pj.param(100.0, "pF", above=0)
    r2: pj.Number = pj.param(100.0, "MΩ", above=0)
    r3: pj.Number = pj.param(100.0, "MΩ", above=0)
    c2: pj.Number = pj.param(50.0, "pF", above=0)
    tau_pulse: pj.Number = pj.param(10.0, "ms", above=0)
    tau_high_pass: pj.Number = pj.param(0.1, "ms", above=0)
    dt: float = pj.option(0.02, "ms", above=0)

    outputs: ClassVar[dict[str, str]] = dict(dw="")

    @pj.precise
    def __call__(self, seed: pj.Seed = 0) -> dict[str, pj.Number]:
        divider = self.r2 / (self.r2 + self.r3)
        tau_in, tau_out = self.r1 * self.c1 / 1e3, divider * self.r3 * self.c2 / 1e3
        output = pj.LowPass(
            pj.LowPass(pj.Trace(pj.post.x, self.tau_pulse), tau_out), self.tau_high_pass
        )
        rule = pj.DifferentialHebb(divider, pj.Trace(pj.pre.x, tau_in), output)
        return dict(dw=_window(rule, self.lag, self.dt, tau_in))


class IsoWindow(pj.Experiment):
    """ISO learning with no site filter and ρ_i kept out of the output: Δρ/μ, in two ways.

    ISO stands for isotropic sequence order. The input and the output are impulses, each through a
    `Resonator`: `f_i` and `q_i` are the frequency and quality of the input's, and `f_0` and `q_0`
    of the output's. The lower `f_0`, the shallower the output. ρ is the weight and μ the learning
    rate.
    """

    lag: pj.Number = pj.param(20.0, "ms")
    f_i: pj.Number = pj.param(0.01, "1/ms", above=0)
    q_i: pj.Number = pj.param(0.6, above=0)
    f_0: pj.Number = pj.param(0.01, "1/ms", above=0)
    q_0: pj.Number = pj.param(0.6, above=0)
    dt: float = pj.option(0.1, "ms", above=0)

    outputs: ClassVar[dict[str, str]] = dict(simulated="ms²", closed_form="ms²")

    @pj.precise
    def __call__(self, seed: pj.Seed = 0) -> dict[str, pj.Number]:
        u_i = pj.Resonator(pj.pre.x, self.f_i, self.q_i)
        u_0 = pj.Resonator(pj.post.x, self.f_0, self.q_0)
        tau = 1.5 / (_slowest_rate(self.f_i, self.q_i) + _slowest_rate(self.f_0, self.q_0))
        return dict(
            simulated=_window(pj.DifferentialHebb(1.0, u_i, u_0), self.lag, self.dt, tau),
            closed_form=closed_form(self.lag, self.f_i, self.q_i, self.f_0, self.q_0),
        )


class TwoSites(pj.Experiment):
    """The whole network: one rule on a fast and a slow site of one unit, in one run.

    Both plastic weights start at 0 and are part of the output. Outputs are Δρ/μ at each site.

    `f` and `q` describe the `Resonator` of every input. The slow site sees the output through a
    further one, with the frequency `f_site`. `mu` is the learning rate.
    """

    lag: pj.Number = pj.param(-20.0, "ms")
    f: pj.Number = pj.param(0.01, "1/ms", above=0)
    q: pj.Number = pj.param(0.6, above=0)
    f_site: pj.Number = pj.param(0.002, "1/ms", above=0)
    mu: pj.Number = pj.param(1e-6, "1/ms²", above=0)
    dt: float = pj.option(0.1, "ms", above=0)

    outputs: ClassVar[dict[str, str]] = dict(fast="ms²", slow="ms²")

    @pj.precise
    def __call__(self, seed: pj.Seed = 0) -> dict[str, pj.Number]:
        populations, last = _impulse_pairs(self.lag, self.dt)
        n, u = populations["output"].n, pj.Resonator(pj.pre.x, self.f, self.q)
        populations["unit"] = TwoSiteUnit(n, self.f_site, self.q)
        rule = pj.DifferentialHebb(self.mu, input=pj.syn.out)
        projections = {
            site: pj.Projection("input", "unit", 0.0, rule, site=site, synapse=u, instant=True)
            for site in TwoSiteUnit.sites
        }
        one_to_one = pj.FanIn(jnp.arange(n)[:, None])
        projections["fixed"] = pj.Projection(
            "output", "unit", 1.0, connectivity=one_to_one, synapse=u, instant=True
        )
        end = last + 1.5 * _TIME_CONSTANTS / _slowest_rate(self.f, self.q)
        w = _final_weights(populations, projections, self.dt, end)
        return {site: w[site].reshape(jnp.shape(self.lag)) / self.mu for site in TwoSiteUnit.sites}
