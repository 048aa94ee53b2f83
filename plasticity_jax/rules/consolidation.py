"""Plasticity with slow synaptic consolidation."""

from typing import ClassVar

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.module import Ranges, option, param
from plasticity_jax.core.rule import Rule, Signals, Variable
from plasticity_jax.core.signal import Source, post, pre
from plasticity_jax.core.tick import Tick
from plasticity_jax.signals.traces import Trace
from plasticity_jax.support.types import Array, Number, PyTree, Truth


class Consolidation(Rule):
    """Triplet STDP, with bursts that pull the weight back to a slow and bistable anchor z.

        at a pre spike:   dw = delta - a_minus y
        at a post spike:  dw = a_plus x y_slow - beta y^3 (w - z)
        tau_anchor z' = w - z - depth z (w_strong / 2 - z) (w_strong - z)

    x is a trace of the pre spikes, and y and y_slow are traces of the post spikes, read before the
    present one is added. Left alone, z and w settle at 0 or at `w_strong`. z is the variable
    `anchor`, which the paper calls the reference weight. Chain the rule with `Clip(0.0, 5.0)`.

    Args:
        a_plus: Potentiation by a triplet, in the unit of the weight.
        a_minus: Depression by a pair.
        beta: The heterosynaptic pull towards the anchor, which needs no pre spike.
        delta: What each pre spike adds, whatever the target does.
        tau_plus: The time constant of x, in ms.
        tau_minus: The time constant of y, in ms.
        tau_slow: The time constant of y_slow, in ms.
        tau_anchor: The time constant of z, in ms. If infinite, z stays at `anchor0`.
        depth: The strength of the double-well potential of z: the paper's P.
        w_strong: The upper stable state of z.
        anchor0: The initial value of z.
        period: The Euler step of z, in ms, as in the authors' code. It must be a whole
            number of steps, and at most a tenth of `tau_anchor`.

    The defaults are those of the authors' code, for weights in units of the leak conductance.

    >>> import plasticity_jax as pj
    >>> burst = pj.Protocol(post=[0.0, 10.0, 20.0])
    >>> round(float(pj.induce(Consolidation(), burst, w0=0.5)), 4)
    -0.0284

    The authors' class has the depth 20, and their network script sets it to 17.1. Their variant in
    which `a_minus` follows the target's rate is left out.
    """

    a_plus: Number = param(1e-3)
    a_minus: Number = param(1e-3)
    beta: Number = param(0.05, at_least=0)
    delta: Number = param(2e-5)
    tau_plus: Number = param(20.0, "ms", above=0)
    tau_minus: Number = param(20.0, "ms", above=0)
    tau_slow: Number = param(100.0, "ms", above=0)
    tau_anchor: Number = param(1.2e6, "ms", above=0)
    depth: Number = param(20.0, at_least=0)
    w_strong: Number = param(0.5, above=0)
    anchor0: Number = param(0.0)
    period: float = option(1200.0, "ms", above=0)

    reference: ClassVar[str] = "Zenke, Agnes & Gerstner (2015), Nat Commun 6:6922"
    amplitudes: ClassVar[tuple[str, ...]] = ("a_plus", "a_minus", "delta")
    fit_ranges: ClassVar[Ranges] = dict(
        a_plus=(0.0, 1.0),
        a_minus=(0.0, 1.0),
        beta=(0.0, 0.1),
        delta=(0.0, 0.01),
        tau_plus=(2.0, 100.0),
        tau_minus=(2.0, 50.0),
        tau_slow=(10.0, 1000.0),
    )

    def requirements(self, dt: float) -> dict[str, Truth]:
        message = "Consolidation.period must be at most a tenth of tau_anchor. Shorten it."
        return {message: 10 * self.period <= self.tau_anchor}

    def reads(self) -> dict[str, Source]:
        return dict(
            x=Trace(pre.spike, self.tau_plus),
            y=Trace(post.spike, self.tau_minus),
            y_slow=Trace(post.spike, self.tau_slow),
        )

    def keeps(self) -> dict[str, Variable]:
        return dict(anchor=Variable(start=self.anchor0))

    def on_pre(self, w: Array, s: Signals) -> Number:
        return self.delta - self.a_minus * s.y

    def on_post(self, w: Array, s: Signals) -> Number:
        return self.a_plus * s.x * s.y_slow - self.beta * s.y**3 * (w - s.anchor)

    def update_every(self) -> float:
        return self.period

    def update(
        self, state: PyTree, w: Array, s: Signals, synapses: Connectivity, tick: Tick
    ) -> tuple[PyTree, Number]:
        z = s.anchor
        pull = w - z - self.depth * z * (self.w_strong / 2 - z) * (self.w_strong - z)
        return dict(anchor=z + self.period / self.tau_anchor * pull), 0.0
