"""Binary patterns, shown one after another with pauses. Each is drawn at its onset."""

import abc
from dataclasses import KW_ONLY
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import plasticity_jax as pj


def check_timing(t_on: pj.Number, t_off: pj.Number, dt: float) -> None:
    """Refuse a presentation that does not fall on the grid of steps."""
    for name, time in dict(t_on=t_on, t_off=t_off).items():
        if not pj.is_traced(time):
            steps = float(time) / dt
            whole = np.isfinite(steps) and np.isclose(steps, round(steps), rtol=1e-6, atol=0)
            pj.require(whole, f"{name} ({time:g} ms) must be a whole number of steps of {dt:g} ms.")


class Presenter(pj.Neuron):
    """Pixels whose `rate` is a new pattern for `t_on` ms, and then 0 for `t_off` ms.

    Each pixel of a pattern is flipped with probability `noise`. Pattern number k depends only on
    the seed and on k. A subclass defines `draw` and `density`.
    """

    n: int = eqx.field(static=True, init=False, default=1)
    _: KW_ONLY
    t_on: pj.Number = pj.param(12.0, "ms", above=0)
    t_off: pj.Number = pj.param(38.0, "ms", at_least=0)
    noise: pj.Number = pj.param(0.0, at_least=0, at_most=1)

    @abc.abstractmethod
    def draw(self, key: jax.Array) -> jax.Array:
        """Return one pattern without noise, as `n` booleans."""

    @abc.abstractmethod
    def density(self) -> pj.Number:
        """Return the mean share of pixels that `draw` turns on."""

    def mean_active(self) -> pj.Number:
        """Return the mean number of pixels that a presentation turns on, noise included."""
        return self.n * (self.density() * (1 - 2 * self.noise) + self.noise)

    def init(self, tick: pj.Tick) -> pj.NeuronState:
        check_timing(self.t_on, self.t_off, tick.dt)
        return dict(rate=jnp.zeros(self.n), pattern=jnp.zeros(self.n))

    def step(
        self, state: pj.NeuronState, inputs: dict[str, pj.Array], tick: pj.Tick
    ) -> pj.NeuronState:
        shown = tick.steps(self.t_on)
        period = shown + tick.steps(self.t_off)
        phase = lax.rem(tick.step, period)

        def next_pattern() -> jax.Array:
            key, noise_key = jax.random.split(tick.key_for(lax.div(tick.step, period)))
            flipped = jax.random.uniform(noise_key, (self.n,), np.float32) < self.noise
            return (self.draw(key) ^ flipped).astype(state["pattern"].dtype)

        pattern = lax.cond(phase == 0, next_pattern, lambda: state["pattern"])
        return dict(rate=jnp.where(phase < shown, pattern, 0), pattern=pattern)


class RandomBars(Presenter):
    """The bars problem: each row and column of a square retina lights up independently.

    A pixel is 1 if any bar covers it, so crossing bars do not add. Blank draws are kept.

    Args:
        side: The retina has `side` by `side` pixels, and twice `side` bars.
        mean_bars: The mean number of bars in a pattern.

    >>> RandomBars(2).masks().astype(int).tolist()
    [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]]

    Reference: Földiák (1990), Biol Cybern 64:165.
    """

    side: int = pj.option(4, at_least=1)
    mean_bars: pj.Number = pj.param(1.0, at_least=0)

    def __post_init__(self) -> None:
        self.n = self.side**2

    def __check_init__(self) -> None:
        bars = 2 * self.side
        pj.require(self.mean_bars <= bars, f"RandomBars.mean_bars cannot exceed the {bars} bars.")

    def masks(self) -> np.ndarray:
        """Return the pixels of each bar, one bar a row: the horizontal ones, then the vertical."""
        rows, columns = np.divmod(np.arange(self.n), self.side)
        each = np.arange(self.side)[:, None]
        return np.concatenate([rows == each, columns == each])

    def draw(self, key: jax.Array) -> jax.Array:
        on = jax.random.uniform(key, (2, self.side), np.float32) < self.mean_bars / (2 * self.side)
        return (on[0][:, None] | on[1][None, :]).ravel()

    def density(self) -> pj.Number:
        chance = self.mean_bars / (2 * self.side)
        return chance * (2 - chance)


def as_patterns(patterns: Any) -> np.ndarray | pj.Array:
    """Check a stack of binary vectors or images, and return it as booleans."""
    if not pj.is_traced(patterns):
        try:
            patterns = np.asarray(patterns, float)
        except (TypeError, ValueError):
            raise pj.InputError(
                "The patterns must be arrays of 0 and 1, all of one shape."
            ) from None
    if patterns.ndim < 2 or 0 in patterns.shape:
        raise pj.InputError(
            f"The patterns have shape {patterns.shape}. Give at least one, as an array of shape "
            "(patterns, pixels) or (patterns, height, width)."
        )
    if not pj.is_traced(patterns) and len(wrong := np.argwhere(~np.isin(patterns, (0, 1)))):
        raise pj.InputError(
            f"Pattern {wrong[0, 0]} holds {patterns[tuple(wrong[0])]:g}, but a pixel must be 0 or "
            "1. Apply a threshold first."
        )
    return patterns != 0


class Patterns(Presenter):
    """Your own binary vectors or images, of which each presentation picks one at random.

    With `overlay`, each of the m patterns is instead present with probability 1 / m, as each bar
    is in `RandomBars`, and a presentation shows their union.

    >>> Patterns([[1, 1, 0], [0, 0, 1]]).n
    3
    """

    patterns: np.ndarray | pj.Array = eqx.field(converter=as_patterns)
    overlay: bool = pj.option(False)

    def __post_init__(self) -> None:
        self.n = int(np.prod(as_patterns(self.patterns).shape[1:]))

    def draw(self, key: jax.Array) -> jax.Array:
        if self.overlay:
            count = len(self.patterns)
            present = jax.random.uniform(key, (count, 1), np.float32) < 1 / count
            return (present & self.patterns.reshape(count, -1)).any(0)
        index = jax.random.randint(key, (), 0, len(self.patterns), np.int32)
        return lax.dynamic_index_in_dim(jnp.asarray(self.patterns), index).ravel()

    def density(self) -> pj.Number:
        if self.overlay:
            return (1 - (1 - 1 / len(self.patterns)) ** self.patterns.sum(0)).mean()
        return self.patterns.mean()
