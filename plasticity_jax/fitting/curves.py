"""Find the variable that a data set's conditions vary, so that a figure can draw curves.

Each protocol is reduced to a few *features*, such as its lag and its frequency. Each feature is
then tried as the horizontal axis, and conditions that agree in the others make a curve. Pairs at
±10 ms and five frequencies are either five curves of two points, or two curves of five. The axis
with the longer curves wins, if they take in most of the conditions.
"""

from typing import NamedTuple

import numpy as np

from plasticity_jax.io.measurements import Measurements
from plasticity_jax.io.pooling import grouped
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.protocols.summary import spike_times

# The label of an axis, and how a fixed value is put in a curve's name.
_FEATURES = {
    "lag": ("Lag, post − pre (ms)", "lag {:+g} ms"),
    "frequency": ("Pairing frequency (Hz)", "{:.4g} Hz"),
    "signal": ("Held signal", "held at {:g}"),
    "pairs": ("Pairs in a burst", "{:g} in a burst"),
    "n_post": ("Post spikes in a burst", "{:g} post"),
    "n_pre": ("Pre spikes in a burst", "{:g} pre"),
    "repeats": ("Repeats", "×{:g}"),
    "rate": ("Rate of the repeats (Hz)", "at {:.3g} Hz"),
}
_VARIED = "varied "  # Keeps the names of the rows' settings apart from those.
_SETTINGS = dict(
    w0="Initial weight",
    distance="Distance (µm)",
    axonal_delay="Axonal delay (ms)",
    dendritic_delay="Dendritic delay (ms)",
    jitter="Jitter, s.d. (ms)",
    jitter_range="Jitter, either way (ms)",
    pre_poisson="Poisson rate (Hz)",
    post_poisson="Poisson rate of post spikes (Hz)",
    duration="Duration (ms)",
)
Features = dict[str, tuple[str, str]]
_MOST_CURVES = 12


class Curves(NamedTuple):
    """The rows of each curve in the order of `x`, and the rows that lie on none."""

    label: str
    x: np.ndarray
    rows: dict[str, np.ndarray]
    rest: np.ndarray


def _features(protocol: Protocol) -> dict[str, float] | None:
    """Return the `_FEATURES` of regular bursts, or None for any other protocol."""
    pre, post = spike_times(protocol)
    gaps, held = np.append(np.diff(pre), np.diff(post)), list(protocol.signals.values())
    if gaps.size and not (np.ptp(gaps) < 1e-6 < gaps[0] < np.inf):
        return None
    if len(held) > 1 or any(callable(x) or np.ndim(x) for x in held):
        return None
    rate = 1e3 / float(protocol.period or np.inf) * (protocol.repeats > 1)
    frequency, n_pre, n_post = 1e3 / gaps[0] if gaps.size else rate, len(pre), len(post)
    found = dict(frequency=frequency, repeats=protocol.repeats, rate=rate)
    found |= dict(pairs=n_pre) if n_pre == n_post else dict(n_pre=n_pre, n_post=n_post)
    found |= dict(lag=post[0] - pre[0]) if pre.size and post.size else {}
    found |= dict(signal=held[0]) if held else {}
    return {name: round(float(x), 6) for name, x in found.items()}  # pyright: ignore


def _curves_over(
    name: str, rows: list[dict[str, float]], groups: list[str], features: Features
) -> dict[str, list[int]]:
    """Sort the rows that have a feature into curves over it, named by what tells them apart."""
    own = [k for k, row in enumerate(rows) if name in row]

    def n_distinct(*names: str) -> int:
        """Count the different combinations of group and these features."""
        return len({(groups[k], *(rows[k].get(x) for x in names)) for k in own})

    # Slow pairs are given singly and fast ones in bursts, yet they make one curve.
    others = [x for x in features if x != name]
    if name == "frequency" and (
        n_distinct(name) < len(own) or n_distinct("lag", "signal") == n_distinct()
    ):
        for other in ("pairs", "repeats", "rate"):
            if n_distinct("lag", name, other) == n_distinct("lag", name):
                others.remove(other)
    distinguishing: list[str] = []  # A feature that follows from the earlier ones is not named.
    for other in others:
        if n_distinct(*distinguishing, other) > n_distinct(*distinguishing):
            distinguishing.append(other)
    if {"n_post", "n_pre"} & set(distinguishing) or (
        "pairs" in distinguishing and any("n_pre" in x for x in rows)
    ):
        distinguishing = [*dict.fromkeys([*distinguishing, "pairs", "n_pre", "n_post"])]

    def title(k: int) -> str:
        words = (features[x][1].format(rows[k][x]) for x in distinguishing if x in rows[k])
        return ", ".join(filter(None, (groups[k], *words))).replace("1 in a burst", "single pairs")

    parts = ([own[k] for k in part] for part in grouped(map(title, own)))
    return {title(part[0]): part for part in parts if len({rows[k][name] for k in part}) > 1}


def curves(data: Measurements) -> Curves | None:
    """Choose the variable over which most conditions form the fewest curves, if they form any."""
    if data.trains:
        x = np.array([np.asarray(p.pre).size for p in data.protocols], float)
        trains = {data.trains[own[0]]: np.array(own) for own in grouped(data.trains)}
        return Curves("Pulse", x, trains, np.arange(0)) if len(trains) <= 2 * _MOST_CURVES else None
    rows = [_features(protocol) or {} for protocol in data.protocols]
    groups, features, seen = list(data.groups or [""] * len(data)), dict(_FEATURES), []
    for name, values in data.varied.items():
        # Settings that move together, as two equal rates do, are one variable.
        if not any(np.array_equal(values, x, equal_nan=True) for x in seen):
            text = name.removeprefix("rule.")
            features[_VARIED + name] = _SETTINGS.get(name, text), text + " {:g}"
            for row in np.flatnonzero(~np.isnan(values)):
                rows[row] = rows[row] and rows[row] | {_VARIED + name: values[row]}
        seen.append(values)
    ways = {name: _curves_over(name, rows, groups, features) for name in features}
    ways = {name: way for name, way in ways.items() if len(way) <= _MOST_CURVES}
    # Each condition on a curve counts for 1, and each curve costs 1.5.
    name = max(ways, key=lambda k: sum(len(own) - 1.5 for own in ways[k].values()), default="")
    covered = [k for own in ways.get(name, {}).values() for k in own]
    if len(covered) < 0.6 * len(data):
        return None
    x = np.array([row.get(name, np.nan) for row in rows])
    first = {title: own[0] for title, own in ways[name].items()}
    order = sorted(
        first, key=lambda k: (groups[first[k]], *_sort_key(rows[first[k]], name, features))
    )
    found = {k: np.array(sorted(ways[name][k], key=x.__getitem__)) for k in order}
    label = features[name][0]
    if name == "signal":
        label = f"Held {next(iter(data.protocols[covered[0]].signals))}"
    return Curves(label, x, found, np.setdiff1d(np.arange(len(data)), covered))


def _sort_key(row: dict[str, float], varied: str, features: Features) -> list[float]:
    return [row.get(x, 0) * (-1 if x == "lag" else 1) for x in features if x != varied]
