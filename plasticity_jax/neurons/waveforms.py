"""Prescribed signals: functions of time, and `Clamp`, a population that plays them."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.module import Module, option, param, settle
from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.signal import Filter, Signal, Source
from plasticity_jax.core.tick import Tick
from plasticity_jax.support.arrays import as_pytree, broadcasts_to
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.spikes import ZERO, get
from plasticity_jax.support.times import NEVER, Times, to_steps
from plasticity_jax.support.tracing import expect, is_traced, numpy_for, require
from plasticity_jax.support.types import Array, Number, Truth

Varying: TypeAlias = Number | Callable[[Array], Number]
"""A number, one per neuron, or a function of the time in ms that returns either."""

_HAIR = 1e-7  # ms. Far below any step, and above the rounding error of a difference of two times.


class Samples(Module):
    """A recorded waveform at any sampling rate, interpolated linearly and held at both ends.

    Args:
        times: The time of each sample, in ms, in rising order.
        values: One for each time, in the unit of the field that the waveform is given to.
    """

    times: Number = param(unit="ms")
    values: Number = param()

    def __check_init__(self) -> None:
        if np.ndim(self.times) != 1 or np.shape(self.times) != np.shape(self.values):
            shapes = f"{np.shape(self.times)} and {np.shape(self.values)}"
            raise InputError(f"Samples needs one value for each time, got shapes {shapes}.")
        require(np.size(self.times) > 0, "Samples needs at least one sample.")
        if is_traced(times := self.times):  # For values by trial, which are checked as known ones.
            require(jnp.diff(times) > 0, "Samples.times must increase.")

    def requirements(self, dt: float) -> dict[str, Truth]:
        times = self.times  # Traced times may have been rounded, so that two are the same.
        rising = jnp.diff(times) >= 0 if is_traced(times) else np.diff(times) > 0
        return {"Samples.times must increase.": rising}

    def __call__(self, t: Number) -> Array:
        return jnp.interp(t, self.times, self.values)


class Schedule(Module):
    """Values that change in steps: `values[k]` holds from `times[k]` ms until the next time.

    Each entry of `values` is a number, or a row with one number per neuron. The first time is 0.
    The last value holds for ever or, with a `period` in ms, until the schedule repeats.
    In a network, the times are rounded to the nearest step. So is the `period`, with a warning;
    less than a step is refused.

    >>> Schedule([0.0, 100.0], [[5.0, 0.0], [0.0, 5.0]], period=200.0)(350.0).tolist()
    [0.0, 5.0]
    """

    times: Number = param(unit="ms", at_least=0)
    values: Number = param()
    period: Number | None = param(None, "ms", above=0)
    _split: Times = eqx.field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        settle(self, "times", "values", "period")
        xp = numpy_for(self.times, self.period)
        times, values = xp.asarray(self.times, float), np.shape(self.values)
        if times.ndim != 1 or not times.size or len(values) > 2 or values[:1] != times.shape:
            shapes = f"{times.shape} and {values}"
            raise InputError(f"Schedule needs a value, or a row, for each time: got {shapes}.")
        self._split = Times.of(xp.append(times, np.inf if self.period is None else self.period))

    def requirements(self, dt: float) -> dict[str, Truth]:
        split = self._split
        gaps = (split.coarse[1:] - split.coarse[:-1]) + (split.fine[1:] - split.fine[:-1])
        return {
            "Schedule.times must start at 0 ms.": split.total[0] == 0,
            "Schedule.times must increase.": gaps[:-1] > 0,
            "Schedule.times must be finite, and come before the end of the period.": gaps[-1] > 0,
        }

    def __call__(self, t: Number) -> Array:
        # A time such as 103 * 0.1 is on an edge, whichever side of it rounding has left it.
        t = jnp.asarray(t, float)
        t = t + jnp.where(jnp.isfinite(t), 4 * jnp.finfo(t.dtype).eps * jnp.abs(t), 0) + _HAIR
        t = t if self.period is None else jnp.maximum(t, 0) % self.period
        row = jnp.maximum(jnp.searchsorted(self.times, t, side="right") - 1, 0)
        return jnp.asarray(self.values)[row]

    def _row(self, step: Number, dt: float) -> Array:
        """Find a step's row by bisection on step numbers, which unlike float32 times are exact."""

        def first_step(row: Number) -> Array:
            return jax.tree.map(lambda x: get(x, row), self._split).to_steps(dt)

        def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) >> 1
            begun = first_step(middle) <= step
            return jnp.where(begun, middle, ends[0]), jnp.where(begun, ends[1], middle)

        rows = np.size(self.times)
        if self.period is not None:
            step = step % jnp.maximum(first_step(rows), 1)
        return lax.fori_loop(0, rows.bit_length(), bisect, (ZERO, ZERO + rows))[0]


class Pulse(Module):
    """A difference of two exponentials that starts at `onset` and rises `peak` above `rest`.

    It is symmetric in `rise` and `decay`, and becomes an alpha function where they are equal.

    Args:
        peak: Its height above `rest`, in the unit of the field that it is given to.
        rise: The time constant of its rise, in ms, and `decay` that of its fall.
        onset: The time at which it leaves `rest`, in ms.

    >>> round(float(Pulse(peak=70.0, rise=2.0, decay=2.0, rest=-70.0)(2.0)), 3)
    0.0
    """

    peak: Number = param(1.0)
    rise: Number = param(0.5, "ms", above=0)
    decay: Number = param(3.0, "ms", above=0)
    onset: Number = param(0.0, "ms")
    rest: Number = param(0.0)

    def __call__(self, t: Number) -> Number:
        slow = jnp.where(self.rise > self.decay, self.rise, self.decay)
        fast = jnp.where(self.rise > self.decay, self.decay, self.rise)
        gap = 1 / fast - 1 / slow

        def shape(t: Number) -> Array:
            return jnp.exp(-t / slow) * t * _ratio(jnp.expm1, -gap * t, 0.5)

        time_of_peak = slow * _ratio(jnp.log1p, gap * slow, -0.5)
        return self.rest + self.peak * shape(jnp.maximum(t - self.onset, 0)) / shape(time_of_peak)


def _ratio(function: Callable[[Array], Array], x: Array, slope: float) -> Array:
    """function(x) / x for a function that starts as x + slope * x^2."""
    tiny = jnp.abs(x) < 1e-7
    safe = jnp.where(tiny, 1.0, x)
    return jnp.where(tiny, 1 + slope * x, function(safe) / safe)


class Following(Module):
    """What a signal becomes when it is given as a current, a rate or a waveform.

    To its neuron it is a function of time. The network puts in the value for each step.
    """

    source: Source
    _now: Number | None = eqx.field(default=None, kw_only=True, repr=False)

    def __call__(self, t: Number) -> Number:
        if self._now is None:
            raise InputError("Only a population of a Network can follow a signal.")
        return self._now


def _following(x: Varying | Source) -> Varying:
    return Following(x) if isinstance(x, Signal | Filter) else x


def varying(default: float, unit: str, at_least: float | None = None) -> Any:
    """Declare a `param` that may also be a function of time, or a signal."""
    field = param(default, unit, at_least=at_least)
    as_number = field.metadata["converter"]

    def convert(x: Varying) -> Varying:
        return as_pytree(x) if callable(x := _following(x)) else as_number(x)

    metadata = {name: x for name, x in field.metadata.items() if name != "converter"}
    return eqx.field(default=default, converter=convert, metadata=metadata | dict(varying=True))


def value_at(waveform: Varying, step: Number, dt: float) -> Number:
    """Return the value of a number or a function of time in one step."""
    if isinstance(waveform, Schedule):
        return get(waveform.values, waveform._row(step, dt))
    return waveform(jnp.asarray(step, float) * dt) if callable(waveform) else waveform


def check_waveform(waveform: Varying, n: int, dt: float, name: str) -> None:
    """Refuse a function of time that does not suit `n` neurons; warn of what rounding loses."""
    if not callable(waveform):
        return
    try:
        shape = jax.eval_shape(lambda step: jnp.asarray(value_at(waveform, step, dt)), ZERO).shape
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} is a function of time that cannot be compiled. Write it with jax.numpy: "
            "jnp.sin for np.sin or math.sin, and jnp.where(t < 100, a, b) for an if. Or tabulate "
            "it, as Samples(times, values) or Schedule(times, values)."
        ) from error
    if not broadcasts_to(shape, (n,)):
        raise InputError(f"{name} gives values of shape {shape}: it needs one, or {n}.")
    if isinstance(waveform, Schedule):
        steps = waveform._split.to_steps(dt)
        apart = (steps[1:] != steps[:-1]) | (steps[1:] == NEVER)
        require(apart, f"{name}: two times fall in one step. Use a smaller dt.")
        _warn_if_rounded(waveform.period, dt, name)
    elif isinstance(waveform, Pulse | Samples) and jnp.result_type(float) == np.float32:
        times = waveform.onset if isinstance(waveform, Pulse) else waveform.times
        if not is_traced(times):
            known = np.asarray(times)
            last = np.max(known, where=np.isfinite(known), initial=0)
            if (spacing := np.spacing(np.float32(last))) > dt / 2:
                warn(
                    f"{name}: float32 resolves times near {last:g} ms to {spacing:g} ms only. "
                    "Run it in float64."
                )


def _warn_if_rounded(period: Number | None, dt: float, name: str) -> None:
    if period is not None:
        xp = numpy_for(period)
        steps = xp.where(xp.isfinite(period), period, 0) / dt
        whole = xp.isclose(steps, xp.round(steps), rtol=1e-7, atol=1e-6)
        expect(whole, f"{name}: the period is rounded to the step of {dt:g} ms.")


def as_waveforms(waveforms: dict[str, Varying]) -> dict[str, Varying]:
    """Wrap plain functions, so that they can pass through `jit`."""
    return {name: as_pytree(x) for name, x in waveforms.items()}


def _as_clamped(waveforms: dict[str, Varying]) -> dict[str, Varying]:
    return as_waveforms({name: _following(x) for name, x in waveforms.items()})


class Clamp(Neuron):
    """A population whose signals are prescribed, whatever its input.

    `waveforms` maps a signal's name to a number, or to a function of time in ms that returns a
    number or one per neuron: a `Pulse`, `Samples`, a `Schedule`, or your own function or `Module`.
    It can also map it to a signal of the network, which it then follows one step later.
    With `period` (ms) the waveforms repeat, for ever or until they have run `cycles` times.
    Each signal is also offered as that of the one site, `soma`.

    In a network the `period` is rounded to the step, with a warning. Less than a step is refused.
    """

    waveforms: dict[str, Varying] = eqx.field(default_factory=dict, converter=_as_clamped)
    period: Number | None = param(None, "ms", above=0)
    cycles: int | None = option(None, at_least=1)

    sites: ClassVar[tuple[str, ...]] = ("soma",)

    def _at(self, tick: Tick) -> NeuronState:
        step = tick.step
        if self.period is not None:
            length = jnp.maximum(to_steps(self.period, tick.dt), 1)
            last = self.cycles and min(self.cycles - 1, NEVER)
            step -= jnp.clip(step // length, 0, last) * length

        def spread(x: Number) -> Array:
            xp = cast(ModuleType, np if isinstance(x, float | np.ndarray) else jnp)  # For speed.
            return xp.broadcast_to(xp.asarray(x, float), (self.n,))

        return {name: spread(value_at(x, step, tick.dt)) for name, x in self.waveforms.items()}

    def requirements(self, dt: float) -> dict[str, Truth]:
        message = f"Clamp.period must be at least one step, {dt:g} ms."
        return {} if self.period is None else {message: self.period > dt / 2}

    def init(self, tick: Tick) -> NeuronState:
        size = 24 * self.n * max(len(self.waveforms), 1)
        require_room(size, f"Clamp with n={self.n}", "Use fewer neurons.")
        self._require(tick.dt)
        _warn_if_rounded(self.period, tick.dt, "Clamp")
        for name, x in self.waveforms.items():
            check_waveform(x, self.n, tick.dt, f"Clamp's {name!r}")
        return {k: jnp.zeros_like(x) if k == "spike" else x for k, x in self._at(tick).items()}

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        return self._at(tick)

    def signals(self, state: NeuronState) -> dict[str, Array]:
        return state | {f"soma.{name}": x for name, x in state.items()}
