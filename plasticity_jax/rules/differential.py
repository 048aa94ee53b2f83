"""Differential Hebbian learning."""

from typing import ClassVar

from plasticity_jax.core.module import Ranges, param
from plasticity_jax.core.rule import Rule, Signals
from plasticity_jax.core.signal import Source, pre, site
from plasticity_jax.signals.linear import Derivative, MidStep
from plasticity_jax.signals.traces import Trace
from plasticity_jax.support.types import Array, Number


class DifferentialHebb(Rule):
    """The weight follows the input times the rate of change of the output at the synapse.

        w' = rate * input(t) * d output(t) / dt

    Args:
        rate: The learning rate, per unit of the output.
        input: The presynaptic factor: by default a 40 ms trace of the spikes, like an NMDA
            conductance. It is taken at mid-step, so a signal does not learn from itself.
        output: The postsynaptic signal: by default the voltage at the synapse's own site (mV).

    >>> import plasticity_jax as pj
    >>> spike = pj.Pulse(peak=70.0, onset=20.0, rest=-70.0)
    >>> protocol = pj.Protocol(pre=[10.0], duration=200.0, signals={"post.v": spike})
    >>> bool(pj.induce(pj.DifferentialHebb(), protocol) > 0)
    True
    """

    rate: Number = param(1e-3)
    input: Source = Trace(pre.spike, 40.0)
    output: Source = site.v

    reference: ClassVar[str] = "Porr & Wörgötter (2003), Neural Comput 15:831"
    amplitudes: ClassVar[tuple[str, ...]] = ("rate",)
    fit_ranges: ClassVar[Ranges] = {
        "rate": (-0.1, 0.1),
        "input.tau": (2.0, 300.0),
    }

    def reads(self) -> dict[str, Source]:
        return dict(input=MidStep(self.input), slope=Derivative(self.output))

    def continuous(self, w: Array, s: Signals) -> Number:
        return self.rate * s.slope * s.input
