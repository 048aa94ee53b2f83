"""Summaries of a protocol: a label for people, and a key for finding equal ones."""

from collections.abc import Hashable

import jax
import numpy as np

from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support.hashing import fingerprint


def spike_times(protocol: Protocol) -> tuple[np.ndarray, np.ndarray]:
    """Return the pre and the post spikes of one repeat, each sorted."""
    return np.sort(np.asarray(protocol.pre).ravel()), np.sort(np.asarray(protocol.post).ravel())


def _lag_and_frequency(protocol: Protocol) -> tuple[float, float] | None:
    """Return the lag (ms) and frequency (Hz) if a repeat is one pair or a regular burst of them."""
    pre, post = spike_times(protocol)
    if len(pre) != len(post) or not len(pre) or np.ptp(post - pre) > 1e-6:
        return None
    gaps = np.diff(pre) if len(pre) > 1 else np.array([protocol.period or np.inf])
    if np.ptp(np.minimum(gaps, 1e30)) > 1e-6 or gaps[0] <= 0:
        return None
    return round(float(post[0] - pre[0]), 6), round(float(1e3 / gaps[0]), 6)


def _listed(times: np.ndarray) -> str:
    if len(times) > 3:
        return f"{len(times)} spikes from {times[0]:.5g} to {times[-1]:.5g}"
    return ", ".join(f"{time:.5g}" for time in times) or "none"


def describe(protocol: Protocol) -> str:
    """Put a protocol in a few words.

    >>> describe(Protocol([0.0, 50.0], [10.0, 60.0], 15, 1e4))
    '2 pairs at +10 ms, 20 Hz; ×15 at 0.1 Hz'
    """
    pre, post = spike_times(protocol)
    text = f"pre {_listed(pre)} | post {_listed(post)}"
    if pairs := _lag_and_frequency(protocol):
        lag, frequency = pairs
        text = f"pair at {lag:+g} ms"
        if len(pre) > 1:
            text = f"{len(pre)} pairs at {lag:+g} ms, {frequency:g} Hz"
    for name, signal in protocol.signals.items():
        value = "trace" if callable(signal) or np.ndim(signal) else f"{signal:g}"
        text = f"{text.removesuffix(' | post none')} | {name} {value}"
    if protocol.repeats > 1 and protocol.period:
        text += f"; ×{protocol.repeats} at {1e3 / protocol.period:.3g} Hz"
    return text


def _fingerprint(leaf: object) -> Hashable:
    if callable(leaf):
        return id(leaf)
    values = np.asarray(leaf)
    return values.shape, values.dtype.str, fingerprint(values)


def identity(protocol: Protocol) -> tuple[Hashable, ...]:
    """Return a key that two protocols share only if they treat a synapse alike.

    It holds the pre and post times, the repeats, the period, and one entry for the duration and
    the signals, which is None if the protocol sets neither.
    """
    pre, post = (tuple(times.round(6).tolist()) for times in spike_times(protocol))
    rest = None
    if protocol.signals or protocol.duration is not None:
        duration = None if protocol.duration is None else round(float(protocol.duration), 6)
        leaves, structure = jax.tree.flatten(protocol.signals)
        rest = (duration, structure, *map(_fingerprint, leaves))
    return pre, post, protocol.repeats, round(float(protocol.period or 0), 6), rest
