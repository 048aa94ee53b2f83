"""Random versions of a protocol: jittered lags, and Poisson trains.

An experiment with random spikes gives each cell other times, so a rule's prediction for it is a
mean over many draws. The draws are *stratified*: each random number, such as the jitter of the
seventh spike, falls once in every equally likely slice of its distribution. Each draw alone is as
random as an independent one, but their mean is more accurate.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from plasticity_jax.protocols.protocol import Protocol, room_for_spikes
from plasticity_jax.protocols.summary import describe
from plasticity_jax.support.tracing import require


class Randomness(NamedTuple):
    """What is random in a protocol. Times are in ms, and rates in Hz.

    Attributes:
        jitter: The s.d. by which each post spike is moved, at random.
        jitter_range: The same for a uniform jitter: the farthest that a spike is moved either way.
        pre_poisson: The protocol's pattern, such as a pre spike or a pair, comes at this mean rate.
        post_poisson: The mean rate of further, independent post spikes.
        duration: How long those Poisson trains last.
    """

    jitter: float = 0.0
    jitter_range: float = 0.0
    pre_poisson: float | None = None
    post_poisson: float | None = None
    duration: float | None = None

    @staticmethod
    def of(settings: Mapping[str, float]) -> "Randomness":
        """Take its fields from the settings of a row, and check them."""
        own = {name: x for name, x in settings.items() if name in Randomness._fields}
        for name, value in own.items():
            require(0 <= value < np.inf, f"{name} must be finite and at least 0, got {value:g}.")
        found = Randomness(**own)
        message = "Poisson trains need a rate, pre_poisson or post_poisson, and a duration above 0."
        require(found.poisson == bool(found.duration), message)
        return found

    @property
    def poisson(self) -> bool:
        """Whether there are Poisson trains."""
        return self.pre_poisson is not None or self.post_poisson is not None

    @property
    def matters(self) -> bool:
        """Whether anything is random."""
        return bool(self.poisson or self.jitter or self.jitter_range)

    def describe(self, protocol: Protocol) -> str:
        """Put a protocol with this randomness in a few words."""
        text = describe(protocol)
        if self.poisson:
            pattern = "pre" if text == "pre 0 | post none" else text
            rates = ((pattern, self.pre_poisson), ("post", self.post_poisson))
            text = "Poisson " + ", ".join(f"{k} at {x:g} Hz" for k, x in rates if x is not None)
            text += f" for {(self.duration or 0) / 1e3:g} s"
        text += f", jitter {self.jitter:g} ms" * bool(self.jitter)
        return text + f", jitter ±{self.jitter_range:g} ms" * bool(self.jitter_range)

    def draws(self, protocol: Protocol, count: int) -> list[Protocol]:
        """Return so many versions of a protocol. They are the same in every call."""
        fixed = protocol.duration is None and not any(map(callable, protocol.signals.values()))
        require(fixed, "Random spikes cannot go with a trace, or a protocol's own duration.")
        once = protocol.repeats == 1 or not self.poisson
        require(once, "With Poisson trains, give the pattern once: their rate repeats it.")
        streams = np.random.default_rng(0).spawn(4)
        pattern = [np.asarray(protocol.train(side).total) for side in ("pre", "post")]
        onsets, extra = np.zeros((count, 1)), np.zeros((count, 0))
        if self.poisson:
            onsets = self._poisson(self.pre_poisson or 0.0, count, streams[0])
            extra = self._poisson(self.post_poisson or 0.0, count, streams[1])
        _check_room(onsets.size * sum(x.size for x in pattern))
        pre, post = ((onsets[..., None] + x).reshape(count, -1) for x in pattern)
        post = post + self.jitter * special.ndtri(_stratified(post.shape, streams[2]))
        post = post + self.jitter_range * (2 * _stratified(post.shape, streams[3]) - 1)
        found = []
        for trains in zip(pre, np.hstack([post, extra]), strict=True):
            first = min(x.min(initial=0.0) for x in trains)  # The clock begins at 0.
            own_pre, own_post = (np.sort(x[np.isfinite(x)]) - first for x in trains)
            found.append(Protocol(own_pre, own_post, 1, self.duration, None, protocol.signals))
        return found

    def _poisson(self, rate: float, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return a row of spike times for each draw, padded with infinity.

        The intervals are exponential. There is room for eight standard deviations beyond the mean
        count.
        """
        expected = rate * (self.duration or 0) / 1e3
        _check_room(count * expected)
        room = math.ceil(expected + 8 * math.sqrt(expected) + 16) if rate else 0
        times = -np.log(_stratified((count, room), rng)).cumsum(1) * 1e3 / (rate or 1)
        return np.where(times < self.duration, times, np.inf)


def _check_room(spikes: float) -> None:
    room_for_spikes(spikes, "The draws of the random trains", "Check their rates and duration.")


def _stratified(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Return uniform numbers, of which each column has one in every slice of (0, 1)."""
    slices = rng.permuted(np.broadcast_to(np.arange(shape[0])[:, None], shape), axis=0)
    return ((slices + rng.random(shape)) / shape[0]).clip(1e-16, 1 - 1e-16)
