"""Linear filters of signals that change in every step."""

import jax.numpy as jnp

from plasticity_jax.core.module import option, param
from plasticity_jax.core.signal import Filter
from plasticity_jax.core.tick import Tick
from plasticity_jax.support.types import Array, Number, PyTree


class LowPass(Filter):
    """Follows its source with time constant `tau` (ms) and unit gain: tau y' = x - y.

    It starts at the source's initial value. Each step is exact for a source that holds its
    present value over the step.
    """

    tau: Number = param(unit="ms", above=0)

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return x

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        y = state + LowPass.drift(self, state, x, tick)
        return y, y

    def drift(self, state: Array, x: Array, tick: Tick) -> Array:
        return (x - state) * -jnp.expm1(-tick.dt / self.tau)


class Derivative(Filter):
    """The rate of change over the last step, per ms. Multiply it by a `MidStep` value."""

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return x

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        return x, (x - state) / tick.dt


class MidStep(Filter):
    """The mean of the last two values: the value at the time to which a `Derivative` refers.

    Without it a signal correlates with its own derivative, and weights drift in proportion to dt.
    """

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return x

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        return x, (x + state) / 2


class Resonator(Filter):
    """A band-pass filter with the impulse response h(t) = exp(-a t) sin(b t) / b.

    Here a = pi f / q and b = sqrt((2 pi f)^2 - a^2), with `f` in cycles per ms. Each step uses
    the exact propagator, which also covers q <= 0.5, where b is not real. A spike gives h. With
    `smooth`, the source is a continuous signal, and the filter has unit gain at zero frequency.
    """

    f: Number = param(unit="1/ms", above=0)
    q: Number = param(0.6, above=0)
    smooth: bool = option(False)

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return (x if self.smooth else jnp.zeros_like(x)), jnp.zeros_like(x)

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        y, slope = state
        stiffness, damping, cosine, sine = self._propagator(tick.dt)
        y, slope = (
            (cosine + damping * sine) * y + sine * slope,
            (cosine - damping * sine) * slope - stiffness * sine * y,
        )
        # The value at this step is an impulse, which changes the slope and not yet the output.
        return (y, slope + (x * stiffness * tick.dt if self.smooth else x)), y

    def drift(self, state: PyTree, x: PyTree, tick: Tick) -> PyTree:
        (y, slope), dt = state, tick.dt
        stiffness, damping, _, sine = self._propagator(dt)
        # 1 - (cosine + damping * sine), as a Taylor series: `drift` matters only in slow filters.
        series = 1 / 2 - damping * dt / 3 + (4 * damping**2 - stiffness) * dt**2 / 24
        lost = stiffness * dt**2 * series
        kick = x * stiffness * dt if self.smooth else x
        braking = (lost + 2 * damping * sine) * slope
        return sine * slope - lost * y, kick - stiffness * sine * y - braking

    def _propagator(self, dt: float) -> tuple[Number, Number, Array, Array]:
        """Return the terms of one step of y'' = -stiffness y - 2 damping y'.

        The last two are cos(b dt) and sin(b dt) / b, each times the decay over the step.
        """
        stiffness, damping = (2 * jnp.pi * self.f) ** 2, jnp.pi * self.f / self.q
        cosine, sine = _oscillation((stiffness - damping**2) * dt**2)
        fade = jnp.exp(-damping * dt)
        return stiffness, damping, fade * cosine, fade * sine * dt


def _oscillation(square: Number) -> tuple[Array, Array]:
    """Return cos(z) and sin(z)/z from z^2, of either sign, with a finite gradient at 0.

    For a negative square they are cosh and sinh: an overdamped filter, which does not ring.
    """
    tiny = jnp.abs(square) < 1e-3
    z = jnp.sqrt(jnp.where(tiny, 1.0, jnp.abs(square)))
    grow, shrink = jnp.exp(z) / 2, jnp.exp(-z) / 2
    cosine = jnp.where(square > 0, jnp.cos(z), grow + shrink)
    sinc = jnp.where(square > 0, jnp.sin(z), grow - shrink) / z
    return (
        jnp.where(tiny, 1 - square / 2 * (1 - square / 12 * (1 - square / 30)), cosine),
        jnp.where(tiny, 1 - square / 6 * (1 - square / 20 * (1 - square / 42)), sinc),
    )
