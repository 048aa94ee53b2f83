"""Voltage-based plasticity."""

from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax.core.module import Presets, Ranges, option, param
from plasticity_jax.core.rule import Rule, Signals
from plasticity_jax.core.signal import Filter, Source, pre, site
from plasticity_jax.core.tick import Tick
from plasticity_jax.signals.delay import Delay
from plasticity_jax.signals.linear import LowPass
from plasticity_jax.signals.traces import Trace
from plasticity_jax.support.types import Array, Number, PyTree

_TINY = 1e-18  # mV². It keeps a root, and its derivative, finite at rest.


class _RootMeanSquare(Filter):
    """The steady voltage that has the source's running mean of (v - rest)^2.

    Its state is that voltage. It starts at the source's initial value, and stays on that side of
    `rest`.
    """

    tau: Number = param(unit="ms", above=0)
    rest: Number = param(unit="mV")

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return x

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        v = state + self.drift(state, x, tick)
        return v, v

    def drift(self, state: Array, x: Array, tick: Tick) -> Array:
        root = state - self.rest
        growth = ((x - self.rest) ** 2 - root**2) * -jnp.expm1(-tick.dt / self.tau)
        # The new root keeps the sign of the old one. Their difference is growth over their sum.
        total = jnp.sqrt(root**2 + growth + _TINY) + abs(root)
        return jnp.where(root < 0, -growth, growth) / total


class Clopath(Rule):
    """Voltage-based STDP: input depresses a depolarised site, and potentiates a spiking one.

        at a pre spike:  dw = -a_ltd [v_minus - theta_minus]+
        at all times:    w' = a_ltp (x / tau_x) [v - theta_plus]+ [v_plus - theta_minus]+

    [ ]+ is the positive part, and x is a trace of the pre spikes. v_minus and v_plus are the
    voltage v, low-pass filtered with `tau_minus` and `tau_plus`, and read `read_delay` ms late.

    Args:
        a_ltd: Depression, per mV.
        a_ltp: Potentiation, per mV squared.
        read_delay: Keeps a spike out of its own v_plus, so it should exceed the spike's width.
            The paper's equations omit it; 3 ms is from the authors' code, ModelDB 144566.
        u_ref_squared: If given, homeostasis is on: depression is multiplied by the running mean
            of (v - v_rest)^2 over this, as in that code. Spikes weigh heavily in such a mean. The
            signal `v_slow` is the steady voltage that would give the same one.
        tau_slow: The time constant of that mean. The code has 1200 ms, with `u_ref_squared` 60.
        voltage: The signal v, in mV: by default that of the synapse's own site.
        v_rest: The resting potential. Only the homeostasis uses it.

    The defaults are the preset `visual_cortex`, which was fitted with `AdEx.preset("clopath")` and
    a weight of 0.5. The `hippocampal` set was fitted to voltage clamp, which leaves `tau_minus`
    and `tau_plus` undetermined: they keep their defaults.

    >>> import plasticity_jax as pj
    >>> round(float(pj.induce(Clopath(), pj.voltage_clamp(-30.0, n=25))), 5)
    1.10026
    """

    a_ltd: Number = param(14e-5, "1/mV", at_least=0)
    a_ltp: Number = param(8e-5, "1/mV²", at_least=0)
    theta_minus: Number = param(-70.6, "mV")
    theta_plus: Number = param(-45.3, "mV")
    tau_x: Number = param(15.0, "ms", above=0)
    tau_minus: Number = param(10.0, "ms", above=0)
    tau_plus: Number = param(7.0, "ms", above=0)
    read_delay: float = option(3.0, "ms", at_least=0)
    u_ref_squared: Number | None = param(None, "mV²", above=0)
    tau_slow: Number = param(1000.0, "ms", above=0)
    voltage: Source = site.v
    v_rest: Number = param(-70.6, "mV")

    reference: ClassVar[str] = "Clopath, Büsing, Vasilaki & Gerstner (2010), Nat Neurosci 13:344"
    amplitudes: ClassVar[tuple[str, ...]] = ("a_ltd", "a_ltp")
    fit_ranges: ClassVar[Ranges] = dict(
        a_ltd=(0.0, 1e-2),
        a_ltp=(0.0, 1e-2),
        theta_minus=(-80.0, -40.0),
        theta_plus=(-65.0, -10.0),
        tau_x=(2.0, 100.0),
        tau_minus=(2.0, 100.0),
        tau_plus=(2.0, 100.0),
    )
    presets: ClassVar[Presets] = {
        "visual_cortex": dict(a_ltd=14e-5, a_ltp=8e-5, tau_x=15.0, tau_minus=10.0, tau_plus=7.0),
        "somatosensory_cortex": dict(
            a_ltd=21e-5, a_ltp=30e-5, tau_x=30.0, tau_minus=6.0, tau_plus=5.0
        ),
        "hippocampal": dict(
            a_ltd=38e-5, a_ltp=2e-5, theta_minus=-41.0, theta_plus=-38.0, tau_x=16.0
        ),
    }

    def reads(self) -> dict[str, Source]:
        late = Delay(self.voltage, self.read_delay)
        signals = dict(
            x=Trace(pre.spike, self.tau_x),
            v=self.voltage,
            v_minus=LowPass(late, self.tau_minus),
            v_plus=LowPass(late, self.tau_plus),
        )
        if self.u_ref_squared is not None:
            signals["v_slow"] = _RootMeanSquare(self.voltage, self.tau_slow, self.v_rest)
        return signals

    def on_pre(self, w: Array, s: Signals) -> Number:
        dw = -self.a_ltd * _above(s.v_minus, self.theta_minus)
        if self.u_ref_squared is None:
            return dw
        return dw * (s.v_slow - self.v_rest) ** 2 / self.u_ref_squared

    def continuous(self, w: Array, s: Signals) -> Number:
        gates = _above(s.v, self.theta_plus) * _above(s.v_plus, self.theta_minus)
        return self.a_ltp / self.tau_x * gates * s.x


def _above(v: Array, threshold: Number) -> Array:
    """Return [v - threshold]+."""
    return jnp.where(v <= threshold, 0, v - threshold)
