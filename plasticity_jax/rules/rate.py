"""Hebbian rules on firing rates."""

from typing import ClassVar

import jax.numpy as jnp

from plasticity_jax.core.module import Ranges, param
from plasticity_jax.core.rule import Rule, Signals
from plasticity_jax.core.signal import Filter, Source, post, pre
from plasticity_jax.core.tick import Tick
from plasticity_jax.support.types import Array, Number


class _SlidingThreshold(Filter):
    """A running mean of the squared source, divided by `target`."""

    tau: Number
    target: Number
    start: Number

    def init(self, x: Array, tick: Tick) -> Array:
        return jnp.zeros_like(x) + self.start

    def step(self, state: Array, x: Array, tick: Tick) -> tuple[Array, Array]:
        theta = state + self.drift(state, x, tick)
        return theta, theta

    def drift(self, state: Array, x: Array, tick: Tick) -> Array:
        return (x**2 / self.target - state) * -jnp.expm1(-tick.dt / self.tau)


class BCM(Rule):
    """The BCM rule: output above a sliding threshold potentiates, and output below it depresses.

        w' = eta x y (y - theta)
        tau_theta theta' = y^2 / target - theta

    This is the quadratic threshold of Intrator & Cooper (1992). It must move faster than the
    weights, or they oscillate. The defaults are round numbers, not a published set.

    Args:
        eta: The learning rate.
        target: The mean output at which learning comes to rest.
        theta0: The threshold at the start.
        input: The signal x.
        output: The signal y.

    >>> import plasticity_jax as pj
    >>> weak = pj.Protocol(duration=100.0, signals={"pre.rate": 20.0, "post.rate": 5.0})
    >>> bool(pj.induce(BCM(), weak) < 0)
    True
    """

    eta: Number = param(1e-9, "1/(ms Hz³)", at_least=0)
    tau_theta: Number = param(10_000.0, "ms", above=0)
    target: Number = param(10.0, "Hz", above=0)
    theta0: Number = param(10.0, "Hz", at_least=0)
    input: Source = pre.rate
    output: Source = post.rate

    reference: ClassVar[str] = "Bienenstock, Cooper & Munro (1982), J Neurosci 2:32"
    amplitudes: ClassVar[tuple[str, ...]] = ("eta",)
    fit_ranges: ClassVar[Ranges] = dict(
        eta=(0.0, 1e-4), tau_theta=(1e3, 1e6), target=(0.1, 100.0), theta0=(0.0, 100.0)
    )

    def reads(self) -> dict[str, Source]:
        theta = _SlidingThreshold(self.output, self.tau_theta, self.target, self.theta0)
        return dict(x=self.input, y=self.output, theta=theta)

    def continuous(self, w: Array, s: Signals) -> Number:
        return self.eta * s.x * s.y * (s.y - s.theta)


class Oja(Rule):
    """Oja's rule: Hebbian growth, with a decay that normalises the weights.

        w' = eta y (x - alpha y w)

    On a linear neuron with inputs of zero mean, the weights approach the first principal
    component, at a length of 1 / sqrt(alpha). The defaults are round numbers.

    Args:
        eta: The learning rate.
        input: The signal x.
        output: The signal y.

    >>> import plasticity_jax as pj
    >>> held = pj.Protocol(duration=100.0, signals={"pre.rate": 20.0, "post.rate": 10.0})
    >>> round(0.5 + float(pj.induce(Oja(eta=0.01), held)), 6)
    2.0
    """

    eta: Number = param(1e-7, "1/(ms Hz²)", at_least=0)
    alpha: Number = param(1.0, at_least=0)
    input: Source = pre.rate
    output: Source = post.rate

    reference: ClassVar[str] = "Oja (1982), J Math Biol 15:267"
    amplitudes: ClassVar[tuple[str, ...]] = ("eta",)
    fit_ranges: ClassVar[Ranges] = dict(eta=(0.0, 1e-3), alpha=(0.0, 10.0))

    def reads(self) -> dict[str, Source]:
        return dict(x=self.input, y=self.output)

    def continuous(self, w: Array, s: Signals) -> Number:
        return self.eta * s.y * (s.x - self.alpha * s.y * w)
