"""Point neurons with conductance synapses."""

from typing import ClassVar

from plasticity_jax.core.module import option, param
from plasticity_jax.core.tick import Tick
from plasticity_jax.neurons.equations import Equations
from plasticity_jax.neurons.inputs import DISTRIBUTIONS
from plasticity_jax.neurons.membrane import Variables
from plasticity_jax.neurons.methods import System, Values
from plasticity_jax.neurons.waveforms import Varying, varying
from plasticity_jax.support.types import Number, Truth


class ConductanceLIF(Equations):
    """A leaky integrate-and-fire neuron with excitatory and inhibitory conductances.

        capacitance v' = g_leak (v_rest - v) + g_exc (e_exc - v) + g_inh (e_inh - v) + current

    A spike at the site `exc` or `inh` adds its weight (nS) to that conductance, which then decays.
    v takes forward Euler steps, and is held at `v_reset` while refractory. Conductances decay
    exactly, or by Euler steps with `decay="euler"`, as in most Brian2 scripts. v starts at
    `v_start`, or at rest. The defaults are those of Vogels et al. (2011).

    Under a conductance so large that Euler's method would overshoot (over capacitance / dt), v
    moves straight to the voltage at which the currents cancel. So no synapse takes v past its
    reversal potential, at any dt.

    In one step the noise has the deviation `noise / sqrt(dt)`. Normal draws are cut at 5.5
    deviations, and uniform ones are cheaper. To switch the noise off between runs, set it to 0:
    with None, the state has no such signal. `decay="euler"` with a time constant below dt is
    refused.

    Args:
        current: A number, one per neuron, or a function of time such as a `Schedule`. What
            arrives at the site `current` is added to it for one step.
        noise: Adds white noise to the current. This is the standard deviation of its mean over
            1 ms, so its effect does not depend on dt.
        noise_distribution: The distribution of each step's noise: `normal` or `uniform`.
        receptors: Further synapses, each a `Receptor`, such as NMDA beside the own one at `exc`.
        surrogate: The width of a surrogate gradient for spikes: the distance from the threshold at
            which it has fallen by a factor of e. Try 2 mV. With 0, `grad` treats spikes as fixed.
            With None, a gradient on which they bear is refused. It never affects the simulation.

    Signals: `spike`, `v`, `v` at each site, `exc.g`, `inh.g`, and `noise` if there is any.
    """

    capacitance: Number = param(200.0, "pF", above=0)
    g_leak: Number = param(10.0, "nS", at_least=0)
    v_rest: Number = param(-60.0, "mV")
    v_threshold: Number = param(-50.0, "mV")
    v_reset: Number = param(-60.0, "mV")
    v_start: Number | None = param(None, "mV")
    refractory: Number = param(5.0, "ms", at_least=0)
    current: Varying = varying(0.0, "pA")
    tau_exc: Number = param(5.0, "ms", above=0)
    tau_inh: Number = param(10.0, "ms", above=0)
    e_exc: Number = param(0.0, "mV")
    e_inh: Number = param(-80.0, "mV")
    decay: str = option("exact", choices=("exact", "euler"))
    noise: Number | None = param(None, "pA", at_least=0)
    noise_distribution: str = option("normal", choices=DISTRIBUTIONS)

    _own_conductances: ClassVar[tuple[str, ...]] = ("exc", "inh")
    signal_units: ClassVar[dict[str, str]] = dict(
        v="mV", g="nS", exc="nS", inh="nS", i="pA", current="pA", noise="pA"
    )

    def requirements(self, dt: float) -> dict[str, Truth]:
        found: dict = {"v_reset must lie below v_threshold.": self.v_reset < self.v_threshold}
        if self.decay == "euler":
            message = (
                "With decay='euler', a tau_exc or tau_inh below dt makes a conductance negative. "
                "Use a smaller dt, or decay='exact'."
            )
            found[message] = (self.tau_exc >= dt) & (self.tau_inh >= dt)
        return found

    @property
    def _solves_linear(self) -> bool:
        return self.decay == "exact"

    def _moved(self, system: System, tick: Tick) -> Values:
        return system.moved(system.changes("euler", tick.dt), tick)

    def start(self) -> dict[str, Number]:
        v = self.v_rest if self.v_start is None else self.v_start
        return {"v": v, "exc.g": 0.0, "inh.g": 0.0}

    def synapses(self) -> dict[str, dict[str, Number]]:
        return dict(exc={"exc.g": 1}, inh={"inh.g": 1})

    def continuous(self, s: Variables) -> dict[str, Number]:
        synaptic = s["exc.g"] * (self.e_exc - s.v) + s["inh.g"] * (self.e_inh - s.v)
        total = self.g_leak * (self.v_rest - s.v) + synaptic + s.current
        return {
            "v": total * (1 / self.capacitance),  # A division for each neuron would cost more.
            "exc.g": s["exc.g"] * (-1 / self.tau_exc),
            "inh.g": s["inh.g"] * (-1 / self.tau_inh),
        }

    def threshold(self, s: Variables) -> Number:
        return self.v_threshold

    def reset(self, s: Variables) -> dict[str, Number]:
        return dict(v=self.v_reset)
