"""Learning windows at the paper's three levels. `lag` is a number, or an array for a window."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from plasticity_jax import (
    NMDA,
    Clamp,
    Compartment,
    DifferentialHebb,
    Experiment,
    FanIn,
    LowPass,
    Module,
    Network,
    Neuron,
    Number,
    Projection,
    Pulse,
    Resonator,
    Rule,
    Seed,
    SpikeTimes,
    Trace,
    View,
    option,
    param,
    post,
    pre,
    precise,
    replace,
    simulate,
    syn,
)
from plasticity_jax.papers.site_specific.parts.unit import TwoSiteUnit
from plasticity_jax.papers.site_specific.parts.waveforms import DrivingCurrent, Impulse, Shifted
from plasticity_jax.papers.site_specific.theory import closed_form

_MOST_STEPS = 10**8  # A window that has not settled by then is NaN.
_TIME_CONSTANTS = 16.0  # How long a run goes on after the later event: exp(-16) is 1e-7.


def _as_waveform(waveform: Any) -> Any:
    """Wrap a plain function, so that an experiment that holds it can be passed to `jit`."""
    plain = callable(waveform) and jax.tree_util.all_leaves([waveform])
    return jax.tree_util.Partial(waveform) if plain else waveform


def _final_weights(
    populations: dict[str, Neuron], projections: dict[str, Projection], dt: float, end: Any
) -> Any:
    """Run until `end` ms, which may be traced, and return the first weight of each target."""
    network = Network(populations, projections, dt)
    run = simulate(network, _MOST_STEPS * dt, until=_Reached(end / dt))
    return {
        k: jnp.where(run.state.step < _MOST_STEPS, run.weights(k)[:, 0], jnp.nan)
        for k in projections
    }


class _Reached(Module):
    step: Any

    def __call__(self, view: View) -> Any:
        return view.state.step >= self.step


def _impulse_pairs(lag: Any, dt: float) -> tuple[dict[str, Neuron], Any]:
    """One input impulse and one output impulse per lag; also the time of the last of them."""
    lags = jnp.atleast_1d(lag)
    first = (jnp.ceil(jnp.maximum(-lags.min(), 0) / dt) + 2) * dt
    populations: dict[str, Neuron] = dict(
        input=Clamp(1, dict(x=Impulse(first, dt))),
        output=Clamp(len(lags), dict(x=Impulse(first + lags, dt))),
    )
    return populations, first + jnp.maximum(lags.max(), 0)


def _window(rule: Rule, lag: Any, dt: float, tau: Any) -> Any:
    """Return the change at each lag, for a rule whose signals decay with about `tau`."""
    populations, last = _impulse_pairs(lag, dt)
    projections = dict(synapse=Projection("input", "output", 0.0, rule, synapse=pre.x))
    w = _final_weights(populations, projections, dt, last + _TIME_CONSTANTS * tau)
    return w["synapse"].reshape(jnp.shape(lag))


def _slowest_rate(f: Any, q: Any) -> Any:
    """The decay rate of a resonator's slower mode, per ms."""
    return jnp.pi * f * (1 / q - jnp.sqrt(jnp.maximum(1 / q**2 - 4, 0)))


class NMDAWindow(Experiment):
    """The change ∫ ĝ V' dt at an NMDA synapse whose site depolarises `lag` ms after its input.

    The depolarisation is a pulse with the given `peak`, `rise` and `decay`, or your own
    `waveform`: `Samples` of the voltage in mV, with time 0 at its onset. It is prescribed, unless
    `membrane` is set. A current then drives it through the membrane equation, to which the
    synapse adds its own current with the conductance rho * g_max * ĝ.
    """

    lag: Number = param(10.0, "ms")
    peak: Number = param(70.0, "mV")
    rise: Number = param(0.5, "ms", above=0)
    decay: Number = param(3.0, "ms", above=0)
    waveform: Any = eqx.field(default=None, converter=_as_waveform)
    membrane: bool = option(False)
    rho: Number = param(1.0, at_least=0)
    g_max: Number = param(4.0, "nS", at_least=0)
    nmda: NMDA = NMDA()
    cell: Compartment = Compartment()
    dt: float = option(0.01, "ms", above=0)

    outputs: ClassVar[dict[str, str]] = dict(dw="mV")

    @precise
    def __call__(self, seed: Seed = 0) -> dict[str, Number]:
        lags = jnp.atleast_1d(self.lag)
        shape = self.waveform or Pulse(self.peak, self.rise, self.decay, rest=self.cell.v_rest)
        # Nothing is learned before the input, so only a membrane needs the time before it.
        first = jnp.ceil(jnp.maximum(-lags.min(), 0) + 1) if self.membrane else jnp.zeros(())
        voltage = Shifted(shape, first + lags)
        site: Neuron = Clamp(len(lags), dict(v=voltage))
        rate, w = 1.0, 0.0
        if self.membrane:  # Slow learning keeps the conductance at rho * g_max.
            current = DrivingCurrent(voltage, self.cell, self.dt)
            site = replace(self.cell, n=len(lags), current=current)
            rate, w = 1e-4, self.rho * self.g_max
        rule = DifferentialHebb(rate, input=syn.out)
        projections = dict(synapse=Projection("input", "dendrite", w, rule, synapse=self.nmda))
        end = first + jnp.maximum(lags.max(), 0) + _TIME_CONSTANTS * self.nmda.tau_decay
        populations: dict[str, Neuron] = dict(input=SpikeTimes(1, first[None]), dendrite=site)
        dw = (_final_weights(populations, projections, self.dt, end)["synapse"] - w) / rate
        return dict(dw=dw.reshape(jnp.shape(self.lag)))


class CircuitWindow(Experiment):
    """The window of the equivalent circuit, a chain of first-order stages.

    R1 C1 shapes the input. The output pulse passes through R3 onto R2 and C2. A high-pass stage
    with the time constant `tau_high_pass`, scaled by its inverse, stands in for the derivative:
    its output is the derivative of the voltage on its capacitor. A multiplier and an integrator
    then give the weight. The paper gives no component values; these are chosen.
    """

    lag: Number = param(10.0, "ms")
    r1: Number = param(400.0, "MΩ", above=0)
    c1: Number = param(100.0, "pF", above=0)
    r2: Number = param(100.0, "MΩ", above=0)
    r3: Number = param(100.0, "MΩ", above=0)
    c2: Number = param(50.0, "pF", above=0)
    tau_pulse: Number = param(10.0, "ms", above=0)
    tau_high_pass: Number = param(0.1, "ms", above=0)
    dt: float = option(0.02, "ms", above=0)

    outputs: ClassVar[dict[str, str]] = dict(dw="")

    @precise
    def __call__(self, seed: Seed = 0) -> dict[str, Number]:
        divider = self.r2 / (self.r2 + self.r3)
        tau_in, tau_out = self.r1 * self.c1 / 1e3, divider * self.r3 * self.c2 / 1e3
        output = LowPass(LowPass(Trace(post.x, self.tau_pulse), tau_out), self.tau_high_pass)
        rule = DifferentialHebb(divider, Trace(pre.x, tau_in), output)
        return dict(dw=_window(rule, self.lag, self.dt, tau_in))


class IsoWindow(Experiment):
    """ISO learning with no site filter and ρ_i kept out of the output: Δρ/μ, in two ways."""

    lag: Number = param(20.0, "ms")
    f_i: Number = param(0.01, "1/ms", above=0)
    q_i: Number = param(0.6, above=0)
    f_0: Number = param(0.01, "1/ms", above=0)
    q_0: Number = param(0.6, above=0)
    dt: float = option(0.1, "ms", above=0)

    outputs: ClassVar[dict[str, str]] = dict(simulated="ms²", closed_form="ms²")

    @precise
    def __call__(self, seed: Seed = 0) -> dict[str, Number]:
        u_i, u_0 = Resonator(pre.x, self.f_i, self.q_i), Resonator(post.x, self.f_0, self.q_0)
        tau = 1.5 / (_slowest_rate(self.f_i, self.q_i) + _slowest_rate(self.f_0, self.q_0))
        return dict(
            simulated=_window(DifferentialHebb(1.0, u_i, u_0), self.lag, self.dt, tau),
            closed_form=closed_form(self.lag, self.f_i, self.q_i, self.f_0, self.q_0),
        )


class TwoSites(Experiment):
    """The whole network: one rule on a fast and a slow site of one unit, in one run.

    Both plastic weights start at 0 and are part of the output. Outputs are Δρ/μ at each site.
    """

    lag: Number = param(-20.0, "ms")
    f: Number = param(0.01, "1/ms", above=0)
    q: Number = param(0.6, above=0)
    f_site: Number = param(0.002, "1/ms", above=0)
    mu: Number = param(1e-6, "1/ms²", above=0)
    dt: float = option(0.1, "ms", above=0)

    outputs: ClassVar[dict[str, str]] = dict(fast="ms²", slow="ms²")

    @precise
    def __call__(self, seed: Seed = 0) -> dict[str, Number]:
        populations, last = _impulse_pairs(self.lag, self.dt)
        n, u = populations["output"].n, Resonator(pre.x, self.f, self.q)
        populations["unit"] = TwoSiteUnit(n, self.f_site, self.q)
        rule = DifferentialHebb(self.mu, input=syn.out)
        projections = {
            site: Projection("input", "unit", 0.0, rule, site=site, synapse=u, instant=True)
            for site in TwoSiteUnit.sites
        }
        one_to_one = FanIn(jnp.arange(n)[:, None])
        projections["fixed"] = Projection(
            "output", "unit", 1.0, connectivity=one_to_one, synapse=u, instant=True
        )
        w = _final_weights(
            populations,
            projections,
            self.dt,
            last + 1.5 * _TIME_CONSTANTS / _slowest_rate(self.f, self.q),
        )
        return {site: w[site].reshape(jnp.shape(self.lag)) / self.mu for site in TwoSiteUnit.sites}
