"""Spike sources: Poisson trains and given spike times. Neither stores a time-by-neuron array."""

import functools
from collections.abc import Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.limits import flagged, legal
from plasticity_jax.core.module import option, param, settle
from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.tick import Tick
from plasticity_jax.neurons.inputs import require_state_room
from plasticity_jax.neurons.waveforms import (
    Samples,
    Schedule,
    Varying,
    check_waveform,
    value_at,
    varying,
)
from plasticity_jax.signals import noise
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.spikes import ZERO, SpikeList, any_of, get, put, repeat
from plasticity_jax.support.times import NEVER, Times
from plasticity_jax.support.tracing import is_traced, numpy_for, require
from plasticity_jax.support.types import Array, Number, Truth

_NO_SPIKE = 2**30  # A longer gap is cut to this length, and ends without a spike.
_MAX_MEAN_COUNT = 1000  # The largest mean count in a step. The cost of a draw grows with it.


class Poisson(Neuron):
    """Neurons that each spike in a step with probability `rate` (Hz) times dt.

    With one rate for all, the cost is per spike: the source draws the gaps between spikes along
    the sequence of (step, neuron) pairs, which is the same process. With one rate per neuron it
    draws a number for each neuron in each step. Draws are in float32 at either precision.

    A neuron has at most one spike a step, or a mean of 1,000 with `repeats`. With one constant rate
    per neuron, the chance in a step is rounded up to a multiple of 1.2e-7. A function or signal
    that gives an impossible rate makes the run fail.

    Args:
        rate: A number, one per neuron, a function of time such as a `Schedule`, or a signal.
        repeats: Count the spikes of each step, so that `spike` is a Poisson number with the mean
            `rate` times dt. One neuron can then stand for thousands of inputs to a cell.
    """

    rate: Varying = varying(10.0, "Hz", at_least=0)
    repeats: bool = option(False)

    def _in_range(self, rate: Number, dt: float) -> Truth:
        most = _MAX_MEAN_COUNT if self.repeats else 1
        return (rate >= 0) & (rate * dt / 1e3 <= most * (1 + 2e-7))

    def _known_rates(self) -> Number | None:
        """Return all the rates that there will be, if they are known before the run."""
        rates = self.rate.values if isinstance(self.rate, Schedule | Samples) else self.rate
        return None if callable(rates) else rates

    def requirements(self, dt: float) -> dict[str, Truth]:
        if (rates := self._known_rates()) is None or not dt:
            return {}
        most = f"{_MAX_MEAN_COUNT} spikes" if self.repeats else "one spike"
        limit = (_MAX_MEAN_COUNT if self.repeats else 1) * 1e3 / dt
        hint = "" if self.repeats else " For more, set repeats=True."
        too_high = f"Poisson.rate cannot exceed {most} a step, which is {limit:g} Hz.{hint}"
        return {
            "Poisson.rate must be at least 0 Hz.": rates >= 0,
            too_high: self._in_range(rates, dt),
        }

    def init(self, tick: Tick) -> NeuronState:
        check_waveform(self.rate, self.n, tick.dt, "Poisson.rate")
        rates, valid = self._known_rates(), legal(self, tick.dt)
        in_each_step = self.repeats or callable(self.rate)
        by_neuron = rates is not None and np.ndim(rates) > 0
        require_state_room(self, 2 if (in_each_step or by_neuron) and not self.repeats else 10)
        if in_each_step:
            spike = np.zeros(self.n, float if self.repeats else bool)
            state = dict(spike=spike, _rate_out_of_range=flagged(0.0, valid))
            if not self.repeats:
                return state
            shape = jax.eval_shape(lambda step: value_at(self.rate, step, tick.dt), ZERO).shape
            table = np.zeros((noise.COMMON, *shape), np.float32)
            return state | dict(_table=table, _rate=np.zeros(shape))
        if by_neuron:
            return dict(spike=np.zeros(self.n, bool))
        gaps = np.zeros(8 * self.n + 1024, np.int32)
        return dict(
            _ids=np.zeros(self.n, np.int32),
            _count=ZERO,
            _gaps=gaps,
            _used=np.int32(len(gaps)),  # The gap that leads to the next spike.
            _next=ZERO,  # The position of that spike, counted from the start of this step.
            _chance=np.float32(0),
        )

    def _chance(self, rate: Number, dt: float, otherwise: float = 0.0) -> Array:
        """Return the mean count in a step, or `otherwise` for a rate that is out of range."""
        rate = lax.stop_gradient(jnp.asarray(rate))
        chance = rate.astype(np.float32) * np.float32(dt / 1e3)
        return jnp.where(self._in_range(rate, dt), chance, otherwise)

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        rate = lax.stop_gradient(jnp.asarray(value_at(self.rate, tick.step, tick.dt)))
        chance = self._chance(rate, tick.dt)
        if self.repeats or callable(self.rate):
            flag = state["_rate_out_of_range"]
            if self._known_rates() is None:
                flag = jnp.where(jnp.all(self._in_range(rate, tick.dt)), flag, jnp.nan)
            if self.repeats:
                return self._counted(state, tick) | dict(_rate_out_of_range=flag)
            return dict(spike=self._drawn(chance, tick), _rate_out_of_range=flag)
        if chance.ndim:
            return dict(spike=jax.random.uniform(tick.key, (self.n,), np.float32) < chance)
        return self._by_gaps(state, self._chance(rate, tick.dt, np.nan), tick)

    def _drawn(self, chance: Array, tick: Tick) -> Array:
        """Draw spikes at a rate that varies. A silent row of a `Schedule` needs no draws."""
        if not isinstance(self.rate, Schedule):
            return noise.bernoulli(tick, chance, self.n)
        chances = self._chance(self.rate.values, tick.dt)  # The time loop converts the table once.
        row, none = self.rate._row(tick.step, tick.dt), jnp.zeros(self.n, bool)
        silent = get(jnp.all(chances.reshape(len(chances), -1) == 0, axis=1), row)
        return tick.unless(silent, lambda _: noise.bernoulli(tick, get(chances, row), self.n), none)

    def _counted(self, state: NeuronState, tick: Tick) -> NeuronState:
        """Draw Poisson counts from a table, which is rebuilt only when the rate changes."""

        mean = functools.partial(self._chance, dt=tick.dt)

        def rate_at(step: Array) -> Array:
            return lax.stop_gradient(jnp.asarray(value_at(self.rate, step, tick.dt), float))

        def tabulate(turn: Array, _: object) -> tuple[Array, Array]:
            return (rate := rate_at(tick.step + turn)), noise.poisson_table(mean(rate))

        changed = any_of(rate_at(tick.step) != state["_rate"])
        rate, table = repeat(changed, tabulate, (state["_rate"], state["_table"]))[0]
        spike, complete = noise.tabulated_poisson(tick, table, self.n)
        spike = tick.unless(complete, lambda _: noise.poisson(tick, mean(rate), self.n), spike)
        return dict(spike=spike, _rate=rate, _table=table)

    def _by_gaps(self, state: NeuronState, chance: Array, tick: Tick) -> NeuronState:
        """List this step's spikes, from a buffer of geometrically distributed gaps.

        Lay the neurons of all steps end to end. With 100 neurons, a spike at position 40 and then
        a gap of 75 give neuron 40 in this step, and neuron 15 in the next.
        """
        size, scale = len(state["_gaps"]), 1 / jnp.log1p(-jnp.minimum(chance, 1))

        def draw(_: object) -> tuple:
            gaps = jnp.abs(jnp.log(1 - jax.random.uniform(tick.key, (size,), np.float32)) * scale)
            gaps = 1 + jnp.where(gaps < _NO_SPIKE, gaps, _NO_SPIKE).astype(np.int32)
            return gaps, ZERO, gaps[0] - 1

        # The process has no memory, so it can start afresh whenever the gaps might not last for
        # one more step, or the rate has changed between runs.
        used = jnp.where(chance == state["_chance"], state["_used"], size)
        gaps, used, position = lax.while_loop(
            lambda loop: loop[1] + self.n >= size, draw, (state["_gaps"], used, state["_next"])
        )

        def spike(loop: tuple) -> tuple:
            ids, count, used, position = loop
            real = get(gaps, used) <= _NO_SPIKE
            return put(ids, count, position), count + real, used + 1, position + get(gaps, used + 1)

        ids, count, used, position = lax.while_loop(
            lambda loop: loop[3] < self.n, spike, (state["_ids"], ZERO, used, position)
        )
        return dict(
            _ids=ids, _count=count, _gaps=gaps, _used=used, _next=position - self.n, _chance=chance
        )

    def listed(self, state: NeuronState) -> SpikeList | None:
        return SpikeList(state["_ids"], ZERO, state["_count"]) if "_ids" in state else None

    def most_spikes(self) -> int | None:
        return None if self.repeats else 1


class SpikeTimes(Neuron):
    """Neuron `indices[k]` spikes at `times[k]` ms, rounded to the nearest step.

    The spikes can come in any order, and infinite times are padding. Two spikes of one neuron in
    one step are refused, unless `repeats` is set: `spike` then counts them. Between two such
    populations, a rule that would see the spikes in another order than the given one is refused.

    Args:
        n: The number of neurons.
        times: The spike times of all neurons together, in ms from the start of the run or trial.
        indices: The neuron of each time. It can be left out if there is only one neuron.
    """

    times: Number = param((), "ms", at_least=0)
    indices: Sequence[int] | np.ndarray | Array | None = None
    repeats: bool = option(False)
    _sorted: Times = eqx.field(default=None, kw_only=True, repr=False)
    _ids: np.ndarray | Array = eqx.field(default=None, kw_only=True, repr=False)
    _unchecked: bool = eqx.field(static=True, default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        settle(self, "times")
        xp = numpy_for(self.times, self.indices)
        times = xp.ravel(xp.asarray(self.times, float))
        given = np.zeros(times.shape, int) if self.indices is None else self.indices
        ids = xp.ravel(xp.asarray(given))
        if self.indices is None and self.n > 1:
            raise InputError("SpikeTimes.indices must say which neuron each time belongs to.")
        if ids.shape != times.shape:
            raise InputError(f"SpikeTimes has {times.size} times but {ids.size} indices.")
        require(
            (ids >= 0) & (ids < self.n) & (ids % 1 == 0),
            f"SpikeTimes.indices must be whole numbers from 0 to n - 1, which is {self.n - 1}.",
        )
        self._unchecked, order = xp is jnp, xp.argsort(times)
        self.indices = None if self.indices is None else ids.astype(np.int32)
        self._sorted = Times.of(xp.append(times[order], np.inf))
        self._ids = xp.pad(ids[order], (0, 1)).astype(np.int32)

    def requirements(self, dt: float) -> dict[str, Truth]:
        if not (self._unchecked and dt):  # Known spikes get the more telling checks of `init`.
            return {}
        found = {"SpikeTimes.indices must name neurons.": (self._ids >= 0) & (self._ids < self.n)}
        if not self.repeats:
            steps, ids = lax.sort((self._sorted.to_steps(dt), jnp.asarray(self._ids)), num_keys=2)
            apart = (jnp.diff(steps) > 0) | (jnp.diff(ids) > 0) | (steps[1:] == NEVER)
            found["SpikeTimes: a neuron spikes twice in one step."] = apart
        return dict(found)

    def init(self, tick: Tick) -> NeuronState:
        require_state_room(self, 1)
        if not self.repeats and not is_traced(self):
            steps = self._sorted.to_steps(tick.dt)
            pairs = np.stack([steps, self._ids])[:, steps < NEVER]
            pairs, counts = np.unique(pairs, axis=1, return_counts=True)
            if (counts > 1).any():
                step, neuron = pairs[:, counts.argmax()]
                raise InputError(
                    f"SpikeTimes: neuron {neuron} spikes {counts.max()} times in the step at "
                    f"{step * tick.dt:g} ms. Use a smaller dt, or set repeats=True to count them."
                )
        return dict(_first=ZERO, _end=ZERO)  # This step's spikes, as a slice of the sorted ones.

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        def step_of(k: Array) -> Array:
            return jax.tree.map(lambda x: get(x, k), self._sorted).to_steps(tick.dt)

        # Search in both directions, since a run may be continued with other spike times.
        first = jnp.minimum(state["_end"], len(self._ids) - 1)
        first = lax.while_loop(lambda k: (k > 0) & (step_of(k - 1) >= tick.step), _back, first)
        first = lax.while_loop(lambda k: step_of(k) < tick.step, _forward, first)
        end = lax.while_loop(lambda k: step_of(k) == tick.step, _forward, first)
        return dict(_first=first, _end=end)

    def listed(self, state: NeuronState) -> SpikeList | None:
        return SpikeList(cast(Array, self._ids), state["_first"], state["_end"] - state["_first"])

    def most_spikes(self) -> int | None:
        return None if self.repeats else 1


def _back(k: Array) -> Array:
    return k - 1


def _forward(k: Array) -> Array:
    return k + 1
