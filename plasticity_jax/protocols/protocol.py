"""A protocol: the spikes and signals that one synapse is exposed to."""

from typing import cast

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax.core.module import Module, option, param, settle
from plasticity_jax.neurons.waveforms import Samples, Varying, as_waveforms
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.times import Times
from plasticity_jax.support.tracing import is_traced, numpy_for, require
from plasticity_jax.support.types import Number, Truth

_SETTLE = 1000.0  # ms from the last repeat to the protocol's own end.
_BYTES_PER_SPIKE = 100  # While a train is sorted, padded and copied to the device.


def room_for_spikes(count: float, what: str, advice: str) -> None:
    """Refuse a train that could not be laid out in memory, or counted."""
    require_room(int(min(count, 1e30) * _BYTES_PER_SPIKE), what, advice)
    require(count < 2**31, f"{what} would be more than the 2**31 that a train holds. {advice}")


class Protocol(Module):
    """Spike times of the two neurons in ms, and any prescribed signals, repeated `repeats` times.

    Args:
        pre: Presynaptic spikes of one repeat, in any order. Infinite times are padding.
        post: Postsynaptic spikes of one repeat.
        repeats: How often they are given. Repeats may overlap.
        period: The time from one repeat to the next.
        duration: When to stop and read the weight; spikes from then on do not count. By default
            it is read at `end()` or, if a change is still pending then, once it has settled.
        signals: Waveforms by signal name, such as `{"post.v": Samples(times, values)}`,
            `{"pre.rate": 20.0}` or `{"reward.rate": Pulse(onset=500.0)}`. They start anew with
            each repeat. A rule reads the `post` signals as `site` signals too.

    >>> float(Protocol(pre=[0.0], post=[10.0, 20.0], repeats=60, period=1000.0).end())
    61000.0
    """

    pre: ArrayLike = param((), "ms")
    post: ArrayLike = param((), "ms")
    repeats: int = option(1, at_least=1)
    period: Number | None = param(None, "ms", above=0)
    duration: Number | None = param(None, "ms", at_least=0)
    signals: dict[str, Varying] = eqx.field(default_factory=dict, converter=as_waveforms)

    def __post_init__(self) -> None:
        settle(self, "pre", "post", "period", "duration")

    def __check_init__(self) -> None:
        if self.repeats > 1 and self.period is None:
            raise InputError("Protocol.period is needed when there is more than one repeat.")
        for side in ("pre", "post"):
            flat = np.ndim(getattr(self, side)) <= 1
            require(flat, f"Protocol.{side} must be one list of times.")
        for name in ("period", "duration"):
            require(np.ndim(getattr(self, name)) == 0, f"Protocol.{name} must be one number.")
        require(self.repeats < 2**31, f"A protocol holds under 2**31 repeats, not {self.repeats}.")
        if not is_traced(self):
            self._check_room(sum(self._counts()))
        for name in self.signals:
            advice = f"Protocol.signals: write {name!r} with its owner, as in 'post.v'."
            require("." in name, advice)

    def requirements(self, dt: float) -> dict[str, Truth]:
        period = 0.0 if self.period is None else self.period
        times = cast(tuple[Number, Number], (self.pre, self.post))
        return {
            "Protocol.pre cannot hold minus infinity.": times[0] > -np.inf,
            "Protocol.post cannot hold minus infinity.": times[1] > -np.inf,
            "Protocol.period must be finite.": period < np.inf,
        }

    def _counts(self) -> list[int]:
        """Return the number of `pre` and of `post` spikes in one repeat."""
        return [np.size(getattr(self, side)) for side in ("pre", "post")]

    def _check_room(self, spikes: int) -> None:
        what = f"The spikes of a protocol with {self.repeats} repeats of {spikes}"
        room_for_spikes(self.repeats * max(spikes, 1), what, "Use fewer repeats (n).")

    def train(self, side: str) -> Times:
        """Return all spikes of `pre` or `post` in order, over all repeats.

        Each time comes in two parts, so that a lag of 0.1 ms survives after an hour even in
        float32. Their sum, in ms, is the result's `total`.
        """
        times, period = getattr(self, side), 0.0 if self.period is None else self.period
        self._check_room(np.size(times))
        xp = numpy_for(times, period)
        once = Times.of(xp.ravel(xp.asarray(times, float)))
        starts = xp.arange(self.repeats)[:, None] * period
        train = Times((starts + once.coarse).ravel(), xp.tile(once.fine, self.repeats))
        if once.fine.size <= 1:
            return train
        total = train.coarse + train.fine
        order = xp.lexsort((train.fine, total))
        return Times(train.coarse[order], train.fine[order])

    def end(self) -> Number:
        """Return the duration if there is one, and else the protocol's own end, in ms.

        That is 1 s after the last period or, with no period, after the last spike or sample. A
        pattern that outlasts its period is followed by at least 500 ms.
        """
        earliest, overrun = self._end()
        return earliest + overrun

    def _end(self) -> tuple[Number, Number]:
        """Return the nominal end, and the overrun of a pattern that is longer than its period.

        They are kept apart since a traced lag makes only the overrun traced.
        """
        if self.duration is not None:
            return self.duration, 0.0
        if self.period is None:
            return self._last_event() + _SETTLE, 0.0
        overrun = self._last_event() - _SETTLE / 2 - self.period
        xp = numpy_for(overrun)
        return (self.repeats - 1) * self.period + self.period + _SETTLE, xp.maximum(overrun, 0.0)

    def _last_event(self) -> Number:
        samples = [x.times for x in self.signals.values() if isinstance(x, Samples)]
        events = (self.pre, self.post, *samples)
        xp = numpy_for(events)
        times = xp.concatenate([xp.ravel(xp.asarray(x)) for x in events])
        return xp.max(xp.where(xp.isfinite(times), times, 0), initial=0.0)
