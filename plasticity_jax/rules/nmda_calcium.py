"""Plasticity that follows the calcium which enters through NMDA receptors."""

from typing import ClassVar

import jax.numpy as jnp
from jax.nn import sigmoid

from plasticity_jax.core.module import Presets, Ranges, param
from plasticity_jax.core.rule import Change, Rule, Signals, Variable
from plasticity_jax.core.signal import Source, post, pre, site
from plasticity_jax.signals.delay import Delay
from plasticity_jax.signals.traces import Trace
from plasticity_jax.support.types import Array, Number

_EPSP_PEAK = 0.6968  # The peak of exp(-t / 50) - exp(-t / 5).
_BPAP_DELAY = 2.0  # ms


class Shouval(Rule):
    """Calcium sets where the weight goes and how fast: down at middle levels, and up at high ones.

        c' = g_nmda (fast + slow) (130 - v) / (1 + magnesium exp(-0.062 v) / 3.57) - c / tau_ca
        omega = 0.25 - 0.25 sigmoid(beta (c - theta_d)) + sigmoid(beta (c - theta_p))
        (tau_w + 1 / (c^3 / 100 + 1 / tau_rest)) w' = omega - w

    `fast` and `slow` are the shares of the receptors that are open, and close with `tau_fast` and
    `tau_slow`. A pre spike opens the share `p_open` of the closed ones. c is the variable
    `calcium`, in uM above rest. Weights lie between 0 and 1, and rest at 0.25: start them there.

    Args:
        g_nmda: The influx of calcium with all receptors open, for each mV of driving force.
        share_fast: The share of the receptors that close fast.
        tau_w: The time constant of the weight at high calcium.
        tau_rest: If given, that of a silent synapse. The paper's is 1e7 ms, about 3 hours. A weight
            then never settles, so `induce` needs a protocol with a `duration`.
        voltage: The signal v, in mV: by default that of the synapse's own site. With None, v is
            the paper's sum of `v_rest`, the synapse's own EPSPs, and the latest post spike.
        epsp: In that sum, the peak of an EPSP, which rises with 5 ms and falls with 50 ms.
        bpap: The peak of a post spike, which arrives 2 ms late. Three quarters of it fall with
            3 ms, and the rest with `tau_bpap`.

    The defaults are the preset `pairing`, for a held or given voltage. Only `spike_timing`, which
    has the paper's own voltage, gives the paper's learning window.

    >>> import plasticity_jax as pj
    >>> held = [pj.voltage_clamp(v, n=100, frequency=1.0) for v in (-55.0, -40.0)]
    >>> [round(float(pj.induce(Shouval(), x, 0.25, dt=1.0)), 2) for x in held]
    [-0.17, 0.45]

    The paper's forgetting in silence is left out unless `tau_rest` is given.
    """

    g_nmda: Number = param(0.002, "uM/(mV ms)", at_least=0)
    p_open: Number = param(0.5, at_least=0, at_most=1)
    share_fast: Number = param(0.5, at_least=0, at_most=1)
    tau_fast: Number = param(50.0, "ms", above=0)
    tau_slow: Number = param(200.0, "ms", above=0)
    magnesium: Number = param(1.0, "mM", at_least=0)
    tau_ca: Number = param(50.0, "ms", above=0)
    theta_d: Number = param(0.35, "uM")
    theta_p: Number = param(0.55, "uM")
    beta: Number = param(80.0, "1/uM", above=0)
    tau_w: Number = param(1000.0, "ms", at_least=0)
    tau_rest: Number | None = param(None, "ms", above=0)
    voltage: Source | None = site.v
    v_rest: Number = param(-65.0, "mV")
    epsp: Number = param(1.0, "mV")
    bpap: Number = param(100.0, "mV")
    tau_bpap: Number = param(25.0, "ms", above=0)

    reference: ClassVar[str] = "Shouval, Bear & Cooper (2002), PNAS 99:10831"
    presets: ClassVar[Presets] = {
        "pairing": {},
        "spike_timing": dict(voltage=None),
    }
    fit_w0: ClassVar[float] = 0.25
    # theta_d sets the unit of calcium.
    fit_ranges: ClassVar[Ranges] = dict(
        g_nmda=(2e-4, 2e-2),
        share_fast=(0.0, 1.0),
        tau_ca=(5.0, 200.0),
        theta_p=(0.35, 2.0),
        tau_w=(100.0, 1e5),
    )

    def reads(self) -> dict[str, Source]:
        if self.voltage is not None:
            return dict(v=self.voltage)
        late = Delay(post.spike, _BPAP_DELAY)
        return dict(
            fall=Trace(pre.spike, 50.0),
            rise=Trace(pre.spike, 5.0),
            spike=Trace(late, 3.0, nearest=True),
            tail=Trace(late, self.tau_bpap, nearest=True),
        )

    def keeps(self) -> dict[str, Variable]:
        return dict(
            fast=Variable(self.tau_fast),
            slow=Variable(self.tau_slow),
            calcium=Variable(self.tau_ca),
        )

    def on_pre(self, w: Array, s: Signals) -> Change:
        opened = self.p_open * (1 - s.fast - s.slow)
        return dict(fast=self.share_fast * opened, slow=(1 - self.share_fast) * opened)

    def _voltage(self, s: Signals) -> Number:
        if self.voltage is not None:
            return s.v
        epsp = self.epsp / _EPSP_PEAK * (s.fall - s.rise)
        return self.v_rest + epsp + self.bpap * (0.75 * s.spike + 0.25 * s.tail)

    def continuous(self, w: Array, s: Signals) -> Change:
        v, c = self._voltage(s), s.calcium
        unblocked = 1 / (1 + self.magnesium / 3.57 * jnp.exp(-0.062 * v))
        up, down = (sigmoid(self.beta * (c - theta)) for theta in (self.theta_p, self.theta_d))
        speed = c**3 / 100 + (0 if self.tau_rest is None else 1 / self.tau_rest)
        return dict(
            calcium=self.g_nmda * (s.fast + s.slow) * unblocked * (130 - v),
            w=(0.25 - 0.25 * down + up - w) * speed / (1 + self.tau_w * speed),
        )
