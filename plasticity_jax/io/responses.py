"""Measure evoked responses, and find spikes, in the sweeps of a recording.

The largest deflection of a noisy sweep overstates a small response, and finds one in a failure.
So the mean of the sweeps says *when* to measure, and each sweep is read at that time.

In a fast train, a response rides on the tail of the earlier ones, and the tail goes on falling
after the baseline has been taken. One time constant is fitted to the decays of the mean. In each
sweep, the decay of one response then says how much of the next baseline is tail, and that part
goes on sinking.
"""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import ndimage, optimize, signal

from plasticity_jax.io.recordings import Recording
from plasticity_jax.io.sweeps import Sweeps, read_sweeps
from plasticity_jax.support import units
from plasticity_jax.support.errors import InputError, unknown, warn
from plasticity_jax.support.tracing import require

_GUARD = 0.5  # ms before a stimulus that its artefact may reach.
_LONGEST_TAIL = 500.0  # ms
_MEASURES = ("amplitude", "peak", "slope")


class Evoked(NamedTuple):
    """The responses to one stimulus: `[sweep, time]`, with times in ms from the stimulus."""

    stimulus: float
    times: np.ndarray
    values: np.ndarray
    baseline: np.ndarray

    @property
    def deflection(self) -> np.ndarray:
        """The values, less their baseline."""
        return self.values - self.baseline

    def smoothed(self, width: float) -> np.ndarray:
        """Return the deflection, averaged over `width` ms."""
        count = 2 * round(width / (self.times[1] - self.times[0]) / 2) + 1
        return ndimage.uniform_filter1d(self.deflection, count, mode="nearest")

    def heights(self, sign: int, width: float) -> np.ndarray:
        """How far the mean has *risen* above its baseline. A fading artefact does not rise."""
        mean = sign * self.smoothed(width).mean(axis=0)
        return np.minimum(mean, mean - np.minimum.accumulate(mean))


class Responses(pd.DataFrame):
    """A table that keeps what `plot.responses` draws. Any table made from it is a plain one."""

    _metadata = ["measured"]  # noqa: RUF012
    measured: tuple[Sweeps, list[Evoked], tuple[slice, ...]]


def _as_sweeps(recording: "Sweeps | Recording") -> Sweeps:
    return recording if isinstance(recording, Sweeps) else read_sweeps(recording)


def _is_intracellular(sweeps: Sweeps) -> bool:
    """Whether this is a membrane potential, and not a field potential, which lies near 0 mV."""
    return sweeps.unit == "mV" and bool(np.nanpercentile(sweeps.values, 5) < -30)


def detect_spikes(
    recording: "Sweeps | Recording", threshold: float | None = None, *, width: float = 0.15
) -> list[np.ndarray]:
    """Return the times in ms of the spikes' peaks, in an array for each sweep.

    Args:
        recording: `Sweeps`, or a file that `read_sweeps` reads with no options.
        threshold: The level that a peak must pass: by default -20 mV for a membrane potential.
            Anything else, such as a cell-attached current, needs one in its own unit. If that is
            below the median, spikes point down.
        width: A peak that is narrower at half its height, in ms, is taken for an artefact.

    >>> times = np.arange(0, 50, 0.1)
    >>> detect_spikes(Sweeps(times, -70 + 100 * np.exp(-((times - 20) ** 2)), "mV"))
    [array([20.])]
    """
    sweeps = _as_sweeps(recording)
    if _is_intracellular(sweeps):
        threshold, sign, prominence = -20.0 if threshold is None else threshold, 1.0, 10.0
    elif threshold is None:
        raise InputError(f"This is no membrane potential, so give a threshold in {sweeps.unit}.")
    else:
        distance = threshold - np.nanmedian(sweeps.values)
        sign, prominence = np.sign(distance), abs(distance)
    found, dt = [], sweeps.dt
    for values in sign * sweeps.values:
        peaks, shape = signal.find_peaks(
            np.where(np.isnan(values), np.nanmin(values), values),
            height=sign * threshold,
            distance=max(1.0 / dt, 1),  # Peaks within 1 ms are one spike.
            prominence=prominence,
            wlen=max(round(20 / dt), 3),
            width=0,
        )
        sides = (shape["left_ips"], shape["right_ips"])
        rise, fall = np.interp(sides, np.arange(len(values)), sweeps.times)
        found.append(sweeps.times[peaks[fall - rise >= width]])
    return found


def _usable(sweeps: Sweeps, spans: list[np.ndarray]) -> np.ndarray:
    """Return the sweeps that have every sample of these stretches, and no spike within them."""
    short = np.isnan(sweeps.at(np.concatenate(spans))).any(axis=1)
    spiking = np.zeros(len(sweeps), bool)
    if _is_intracellular(sweeps):
        for k, times in enumerate(detect_spikes(sweeps)):
            spiking[k] = any(((x[0] <= times) & (times <= x[-1])).any() for x in spans)
    faults = {"samples are missing": short, "a spike hides a response": spiking}
    said = [
        f"{k} in sweep {str(np.flatnonzero(x) + 1)[1:-1]}" for k, x in faults.items() if x.any()
    ]
    require(not (short | spiking).all(), f"No sweep can be measured: {'; '.join(said)}.")
    if said:
        warn(f"Some sweeps are left out: {'; '.join(said)}.")
    return np.flatnonzero(~(short | spiking))


def responses(
    recording: "Sweeps | Recording",
    stimuli: ArrayLike,
    *,
    window: tuple[float, float] = (2.0, 50.0),
    baseline: tuple[float, float] = (-2.5, -0.5),
    measure: Literal["amplitude", "peak", "slope"] = "amplitude",
    sign: Literal[-1, 1] | None = None,
    smooth: float = 0.5,
    summation: bool = True,
    induction: float | None = None,
) -> pd.DataFrame:
    """Measure the response to each stimulus in each sweep, as a table that `fit` takes.

    The columns are `sweep`, `pulse`, `t_ms` and `amplitude`, in pA or mV (per ms for a slope).
    Responses count as positive whichever way they point. `plot.responses` shows what was measured.

    Args:
        recording: `Sweeps`, or a file that `read_sweeps` reads with no options.
        stimuli: The times of the stimuli within a sweep, in ms.
        window: Where to seek a response, in ms after its stimulus. The next stimulus ends it.
        baseline: Where to take its baseline, on the same clock.
        measure: `amplitude` reads each sweep where the mean peaks, and `peak` at its own peak.
            `slope` fits a line where the mean rises from 20 to 80% of its peak.
        sign: -1 if responses point down, or 1. By default, as the largest mean response does.
        smooth: A peak is the mean over this many ms.
        summation: Whether to take off the tail of earlier responses. If not, baselines are flat.
        induction: When plasticity was induced, in minutes after the first sweep began. The table
            then has `time_min` in place of `t_ms`, for `outcomes`.

    >>> times = np.arange(0, 100, 0.1)
    >>> epsc = -80 * np.exp(-((times - 30) ** 2) / 4)
    >>> responses(Sweeps(times, np.array([epsc, epsc / 2]) - 20, "pA"), [20], smooth=0)
       sweep  pulse  t_ms  amplitude
    0      1      1  20.0       80.0
    1      2      1  20.0       40.0
    """
    whole = _as_sweeps(recording)
    stimuli = np.ravel(units.plain(stimuli, "ms", "stimuli")).astype(float)
    if measure not in _MEASURES:
        raise unknown("measure", measure, _MEASURES)
    require(sign in (None, -1, 1), f"sign must be -1 or 1, got {sign!r}.")
    require(0 <= window[0] < window[1], f"window must run forwards from 0 or later, got {window}.")
    require(baseline[0] < baseline[1] <= window[0], "baseline must run forwards, before window.")
    require(smooth >= 0, f"smooth must be at least 0 ms, got {smooth}.")
    before, clocks = np.arange(*baseline, whole.dt), _windows(whole, stimuli, window, baseline[0])
    spans = [t + x for t, clock in zip(stimuli, clocks, strict=True) for x in (before, clock)]
    kept = _usable(whole, spans)
    sweeps = Sweeps(whole.times, whole.values[kept], whole.unit)
    levels = [sweeps.at(x).mean(axis=1, keepdims=True) for x in spans[::2]]
    found = list(map(Evoked, stimuli, clocks, map(sweeps.at, spans[1::2]), levels))

    # A later response could be mistaken for the fall of the one before, so the first counts most.
    heights = {own: [x.heights(own, smooth).max() for x in found] for own in (1, -1)}
    direction = sign or max(heights, key=lambda own: heights[own][0] + np.mean(heights[own]))
    if abs(found[0].deflection[:, 0].mean()) > max(heights[direction]):
        warn(
            f"The trace is further from its baseline at the window's start, {window[0]:g} ms, than "
            "at any peak within it. Move the window, and look at plot.responses."
        )
    if summation and (np.diff(stimuli) < _LONGEST_TAIL).any():
        peaks = [x.times[x.heights(direction, smooth).argmax()] for x in found]
        found = _on_tails(sweeps, found, peaks, before.mean())
    sizes, marks = zip(*(_measure(x, direction, measure, smooth) for x in found), strict=True)

    table = Responses(dict(sweep=np.repeat(kept + 1, len(stimuli))))
    table["pulse"] = np.tile(np.arange(len(stimuli)) + 1, len(kept))
    if induction is None:
        table["t_ms"] = np.tile(stimuli, len(kept))
    elif whole.starts is None:
        raise InputError("The file does not say when its sweeps began. Give read_sweeps interval=.")
    else:
        table["time_min"] = np.repeat(whole.starts[kept] / 6e4 - induction, len(stimuli))
    table["amplitude"] = np.transpose(sizes).ravel()
    table.measured = sweeps, found, marks
    return table


def _windows(
    sweeps: Sweeps, stimuli: np.ndarray, window: tuple[float, float], earliest: float
) -> list[np.ndarray]:
    """Return the times at which each response is sought, from its stimulus."""
    require(stimuli.size and (np.diff(stimuli) > 0).all(), "Give stimuli in rising order, in ms.")
    (first, last), dt = sweeps.times[[0, -1]], sweeps.dt
    ends = np.minimum(np.append(stimuli[1:] - _GUARD, last) - stimuli, window[1])
    cramped = ~((first <= stimuli + earliest) & (stimuli < last) & (ends > window[0] + 2 * dt))
    require(
        ~cramped,
        f"The stimulus at {stimuli[cramped.argmax()]:g} ms has no room for its windows "
        f"before the next one and within a sweep from {first:g} to {last:g} ms. Is it in ms?",
    )
    return [np.arange(window[0], end, dt) for end in ends]


def _decay(tails: list[tuple[np.ndarray, np.ndarray]]) -> float:
    """Fit one time constant to several decays towards 0, each with a size of its own.

    For one time constant, the best size of a decay `x` is its projection on the exponential, which
    leaves a squared error of `x @ x - (shape @ x)**2 / (shape @ shape)`. So only the time constant
    has to be searched for.
    """

    def misfit(log_tau: float) -> float:  # With the best sizes, and up to a constant.
        shapes = ((np.exp((times[0] - times) / np.exp(log_tau)), x) for times, x in tails)
        return -sum((shape @ x) ** 2 / (shape @ shape) for shape, x in shapes)

    return float(np.exp(optimize.fminbound(misfit, 0, np.log(_LONGEST_TAIL))))  # pyright: ignore


def _on_tails(
    sweeps: Sweeps, found: list[Evoked], peaks: list[float], taken: float
) -> list[Evoked]:
    """Let each baseline sink from when it was `taken`. That and `peaks` count from the stimulus.

    A baseline is the resting level plus what is left of earlier responses, the `tail`. The first in
    a train has no tail. Going on from there, each response's late decay is fitted above its resting
    level and carried forward to the next baseline, where it is that one's tail.
    """
    gaps = np.diff([x.stimulus for x in found], append=np.inf)
    decays, means, rest = [], [], found[0].baseline
    for k, (one, peak, gap) in enumerate(zip(found, peaks, gaps, strict=True)):
        # After a train, a sweep may hold anything, such as a test pulse.
        end = gap - _GUARD if gap < _LONGEST_TAIL else one.times[-1] + sweeps.dt / 2
        times = np.arange(peak + min((end - peak) / 2, 10), end, sweeps.dt)  # Past the rise.
        decays.append((times, values := sweeps.at(one.stimulus + times)))
        rest = rest if gaps[k - 1] < _LONGEST_TAIL else one.baseline
        means.append((times, np.nan_to_num(values - rest).mean(axis=0)))
    tau, tail, result = _decay(means), 0.0, []
    for one, (times, values), gap in zip(found, decays, gaps, strict=True):
        rest = one.baseline - tail
        result.append(one._replace(baseline=rest + tail * np.exp((taken - one.times) / tau)))
        shape = np.exp((times[0] - times) / tau)
        size = np.nan_to_num(values - rest) @ shape[:, None] / (shape @ shape)
        tail = size * np.exp((times[0] - gap - taken) / tau) * (gap < _LONGEST_TAIL)
    return result


def _measure(one: Evoked, sign: int, measure: str, smooth: float) -> tuple[np.ndarray, slice]:
    """Return the response in each sweep, and the samples at which the mean was read."""
    smoothed, peak = sign * one.smoothed(smooth), int(one.heights(sign, smooth).argmax())
    mean = smoothed.mean(axis=0)
    if measure == "amplitude":
        return smoothed[:, peak], slice(peak, peak + 1)
    if measure == "peak":
        return smoothed[:, mean[: peak + 1].argmin() :].max(axis=1), slice(peak, peak + 1)
    low, high = (np.flatnonzero(mean[:peak] < x * mean[peak]) for x in (0.2, 0.8))
    require(
        low.size and high.size,
        f"The response to the stimulus at {one.stimulus:g} ms does not rise from 20% of its peak "
        "within the window. Let the window start earlier.",
    )
    rise = slice(low[-1], high[-1] + 2)
    return np.polyfit(one.times[rise], sign * one.deflection[:, rise].T, 1)[0], rise
