"""The standard induction protocols.

A lag is the post time minus the pre time, in ms. Each pattern starts at 0 ms and is given `n`
times, at `frequency` Hz. Lags and intervals may be traced, so a sweep over them compiles once.
"""

import functools
import math
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax.core.limits import checked
from plasticity_jax.core.tick import seed_bits
from plasticity_jax.neurons.waveforms import Samples, Varying
from plasticity_jax.protocols.baseline import REST, absolute
from plasticity_jax.protocols.protocol import Protocol, room_for_spikes
from plasticity_jax.support import precision, units
from plasticity_jax.support.errors import InputError, StructureError, unknown
from plasticity_jax.support.tracing import is_traced, numpy_for, require
from plasticity_jax.support.types import Array, Number, Seed

_ORDERS = ("pre-post-pre", "post-pre-post")

_RETURN = 0.01  # ms in which a trace with a known baseline falls back to it, once it has ended.


def _count(value: int, name: str, least: int = 0) -> int:
    if is_traced(value):
        raise StructureError(f"{name} is traced, but it sets a number of spikes. Loop over it.")
    if np.ndim(value) or not value >= least or value == math.inf or value % 1:
        raise InputError(f"{name} must be a whole number, at least {least}, got {value}.")
    return int(value)


def _scalar(value: Number, name: str) -> Number:
    if np.ndim(value):
        raise InputError(f"{name} must be one number. For several, use sweep or jax.vmap.")
    return value


def _spaced(count: int, name: str, interval: Number) -> np.ndarray | Array:
    """Return `count` evenly spaced times from 0."""
    count = _count(count, name)
    room_for_spikes(count, f"The spikes of {name}={count}", "Use fewer.")
    return np.arange(count) * interval


def _interval(frequency: Number, name: str = "frequency") -> Number:
    valid = (_scalar(frequency, name) > 0) & (frequency < np.inf)
    return 1e3 / checked(frequency, valid, f"{name} must be greater than 0 Hz.")


def _pre_onset(lag: Number, name: str = "lag") -> Number:
    """Return when the pre side starts, if the earlier side starts at 0."""
    finite = abs(_scalar(lag, name)) < np.inf
    start = numpy_for(lag).where(lag < 0, -lag, 0.0)
    return checked(start, finite, f"{name} must be finite.")


def _repeated(
    pre: Number | Sequence[Number],
    post: Number | Sequence[Number],
    n: int,
    frequency: Number,
    duration: Number | None = None,
    signals: dict[str, Varying] | None = None,
) -> Protocol:
    repeats, period = _count(n, "n", least=1), _interval(frequency)
    trains = cast(tuple[ArrayLike, ArrayLike], (pre, post))
    return Protocol(*trains, repeats, period, duration, signals or {})


def pairing(lag: Number, n: int = 60, frequency: Number = 1.0) -> Protocol:
    """`n` evenly spaced pairs of one pre and one post spike.

    Args:
        lag: The post time minus the pre time, in ms. It is positive if the pre spike comes first.
        frequency: The pairs per second.

    >>> before = pairing(-10.0, n=60, frequency=20.0)
    >>> float(before.pre), float(before.post), float(before.period)
    (10.0, 0.0, 50.0)
    """
    start = _pre_onset(lag)
    return _repeated(start, start + lag, n, frequency)


def bursts(
    lag: Number,
    n_pre: int = 5,
    n_post: int = 5,
    burst_frequency: Number = 50.0,
    n: int = 15,
    frequency: Number = 0.1,
) -> Protocol:
    """A burst on each side, at `burst_frequency` Hz, with `lag` between their first spikes.

    The defaults are the bursts of pairs of Sjöström, Turrigiano & Nelson (2001).

    Args:
        lag: The first post spike's time minus the first pre spike's, in ms.
        n_pre: The spikes in the pre burst, which may be 0. The same goes for `n_post`.
        n: How often the two bursts are given, at `frequency` Hz.

    >>> one_to_three = bursts(-10.0, n_pre=1, n_post=3, burst_frequency=200.0)
    >>> one_to_three.pre.tolist(), one_to_three.post.tolist()
    ([10.0], [0.0, 5.0, 10.0])
    """
    start, gap = _pre_onset(lag), _interval(burst_frequency, "burst_frequency")
    pre, post = _spaced(n_pre, "n_pre", gap), _spaced(n_post, "n_post", gap)
    return _repeated(start + pre, start + lag + post, n, frequency)


def triplets(
    order: str, first: Number, second: Number, n: int = 60, frequency: Number = 1.0
) -> Protocol:
    """Three spikes, `pre-post-pre` or `post-pre-post`, `first` and then `second` ms apart.

    The triplet is given `n` times, at `frequency` Hz.

    >>> triplets("post-pre-post", 5.0, 15.0).post.tolist()
    [0.0, 20.0]
    """
    if order not in _ORDERS:
        raise unknown("order of a triplet", order, _ORDERS)
    first, second = _scalar(first, "first"), _scalar(second, "second")
    valid = (first >= 0) & (second >= 0) & (first + second < np.inf)
    first = checked(first, valid, "The intervals of a triplet cannot be negative, or infinite.")
    outer, middle = [0.0, first + second], [first]
    return _repeated(*((outer, middle) if order == _ORDERS[0] else (middle, outer)), n, frequency)


def quadruplets(
    interval: Number, lag: Number = 5.0, n: int = 60, frequency: Number = 1.0
) -> Protocol:
    """A post-pre pair and, `interval` ms later, a pre-post pair, as in Wang et al. (2005).

    The spikes of each pair are `lag` ms apart. The interval runs from the middle of one pair to
    the middle of the other; if it is negative, the pre-post pair comes first.

    >>> four = quadruplets(20.0)
    >>> four.pre.tolist(), four.post.tolist()
    ([5.0, 20.0], [0.0, 25.0])
    """
    valid = (_scalar(lag, "lag") >= 0) & (lag < np.inf)
    lag = checked(lag, valid, "The lag of a quadruplet cannot be negative, or infinite.")
    start = _pre_onset(interval, "interval")
    later = start + interval
    return _repeated([start + lag, later], [start, later + lag], n, frequency)


def theta_burst(
    lag: Number | None = None,
    n_spikes: int = 4,
    burst_frequency: Number = 100.0,
    n_bursts: int = 10,
    theta_frequency: Number = 5.0,
    n: int = 1,
    frequency: Number = 0.1,
) -> Protocol:
    """Trains of `n_bursts` bursts at `theta_frequency` Hz, each of `n_spikes` pre spikes.

    Args:
        lag: A post spike comes so many ms after each pre spike. With None, none is forced.
        burst_frequency: The rate within a burst, in Hz.
        n: How many such trains are given, at `frequency` Hz.
    """
    total = _count(n_spikes, "n_spikes") * _count(n_bursts, "n_bursts")
    room_for_spikes(total, f"The spikes of n_bursts={n_bursts}, n_spikes={n_spikes}", "Use fewer.")
    within = _spaced(n_spikes, "n_spikes", _interval(burst_frequency, "burst_frequency"))
    onsets = _spaced(n_bursts, "n_bursts", _interval(theta_frequency, "theta_frequency"))
    train = (onsets[:, None] + within).ravel()
    if lag is None:
        return _repeated(train, (), n, frequency)
    pre = train + _pre_onset(lag)
    return _repeated(pre, pre + lag, n, frequency)


def poisson_trains(
    pre_rate: Number,
    post_rate: Number,
    duration: float = 10_000.0,
    seed: Seed = 0,
    max_rate: float | None = None,
) -> Protocol:
    """Independent Poisson trains at the given rates (Hz), for `duration` ms.

    A seed gives the same trains alone and in any batch. A traced rate needs `max_rate`, which
    sizes the list of spikes; a train that overflows the list makes `induce` return NaN.
    """
    if is_traced((duration, max_rate)) or (max_rate is None and is_traced((pre_rate, post_rate))):
        raise StructureError("poisson_trains needs a fixed duration, and max_rate to trace a rate.")
    require(0 < duration < math.inf, "duration must be greater than 0 ms.")
    keys = jax.random.split(jax.random.wrap_key_data(seed_bits(seed), impl="threefry2x32"))
    trains = []
    for key, rate in zip(keys, (pre_rate, post_rate), strict=True):
        valid = (_scalar(rate, "A Poisson rate") >= 0) & (rate < np.inf)
        require(valid, "A Poisson rate must be at least 0 Hz, and finite.")
        most = rate if max_rate is None else max_rate
        require(rate <= most, "A Poisson rate exceeds max_rate.")
        expected = float(most) * duration / 1e3
        what = f"The spikes of poisson_trains, at {float(most):g} Hz for {duration:g} ms,"
        room_for_spikes(2 * expected, what, "Use a lower rate or a shorter duration.")
        room = math.ceil(expected + 8 * math.sqrt(expected) + 16)
        gaps = jax.random.exponential(key, (room,), np.float32)
        train = functools.partial(_train, duration)
        trains.append(precision.call(precision.chosen(None), train, gaps, rate, valid))
    return Protocol(*precision.readable(trains), period=duration)


def _train(duration: float, gaps: Array, rate: Number, valid: Number) -> Number:
    """Add up gaps that have a mean of 1 into the spike times at a rate.

    A traced train keeps its length. It is padded with infinity, or is NaN if its gaps ran out too
    soon.
    """
    xp = numpy_for(gaps, rate)
    times = xp.cumsum(xp.asarray(gaps, float)) * 1e3 / xp.where(rate > 0, rate, 1e-20)
    if xp is np:
        return times[times < duration]
    padded = xp.where(times < duration, times, np.inf)
    return xp.where(valid & (times[-1] >= duration), padded, np.nan)


def voltage_clamp(v: Varying, n: int = 25, frequency: Number = 50.0) -> Protocol:
    """`n` pre spikes at `frequency` Hz, at a synapse whose site has settled at `v` mV.

    The voltage stays there, and the post neuron does not spike.
    """
    return _repeated(0.0, (), n, frequency, signals={"post.v": v})


def voltage_trace(
    trace: tuple[Number | Sequence[float], Number | Sequence[float]],
    pre: Number | Sequence[float],
    post: Number | Sequence[float] = (),
    n: int = 1,
    frequency: Number = 1.0,
    *,
    baseline: str | None = None,
    rest: Number = REST,
) -> Protocol:
    """Spikes that go with a recorded voltage: `(times, values)`, as `read_voltage` gives a site.

    The trace is interpolated linearly, so any sampling rate will do. Time is shifted so that it
    starts at 0. Its last value is held between repeats, and the weight is read at its last end.

    Args:
        trace: Times in ms, and values in mV. It may also be a signal of Neo's with one channel,
            and the spikes its trains.
        pre: The pre spikes, in the time of the trace. The same goes for `post`.
        n: How often the trace and its spikes are given, at `frequency` Hz.
        baseline: `absolute` takes the values as they are, `subtracted` adds `rest` (mV) to them,
            and `first` shifts the first sample to `rest`. With these two, the voltage is `rest`
            between repeats. The default is like `absolute`, but refuses a trace whose baseline
            seems to have been subtracted.

    >>> protocol = voltage_trace(([-5.0, 0.0, 20.0], [-70.0, 30.0, -70.0]), pre=[-2.0])
    >>> protocol.pre.tolist(), protocol.end()
    ([3.0], 25.0)
    """
    if hasattr(trace, "times") and np.asarray(trace).shape[1:] == (1,):
        trace = trace.times, np.ravel(trace.magnitude) * trace.units  # pyright: ignore
    if isinstance(trace, dict) or len(trace) != 2:
        raise InputError("voltage_trace needs (times, values): choose one site of the recording.")
    sampled = units.plain(trace[0], "ms", "A time")
    recorded = Samples(sampled, units.plain(trace[1], "mV", "A trace"))
    pre, post = units.plain(pre, "ms", "pre"), units.plain(post, "ms", "post")
    xp = numpy_for(pre, post, recorded, rest)
    times = cast(np.ndarray, recorded.times)
    start, span = times[0], times[-1] - times[0]
    trains = [xp.ravel(xp.asarray(x, float)) - start for x in (pre, post)]
    spikes, period = xp.concatenate(trains), _interval(frequency)
    trains[0] = checked(
        trains[0],
        (_count(n, "n", least=1) == 1) | (span <= period),
        "The trace lasts longer than one period: lower the frequency, or cut the trace.",
    )
    if xp is np:
        require(spikes >= 0, f"A spike precedes the trace, which starts at {start:g} ms.")
        require(
            (spikes < span) | (spikes == np.inf),
            f"Some spikes come after the trace, which ends at {start + span:g} ms. Leave them "
            "out, or give a longer trace.",
        )
    values = absolute(recorded.values, baseline, rest)
    if baseline in ("subtracted", "first"):
        times, values = xp.append(times, times[-1] + _RETURN), xp.append(values, rest)
    signals: dict[str, Varying] = {"post.v": Samples(times - start, values)}
    return _repeated(trains[0], trains[1], n, frequency, (n - 1) * period + span, signals)
