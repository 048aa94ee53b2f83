"""Translate a saved state of format 1, which mixed the event engine's arrays with the model's.

The engine's `scratch` is dropped, since it is rebuilt. Its traces were kept as a value times a
scale that all shared, and are multiplied out. A delay is a ring buffer, in which step `k` has the
place `k % length`, so a buffer of another length or meaning is copied entry by entry.
"""

from collections.abc import Iterator

import numpy as np

from plasticity_jax.core.signal import Filter, Source
from plasticity_jax.form.stages import reads
from plasticity_jax.network.blueprint import Blueprint
from plasticity_jax.network.connectivity import Sparse
from plasticity_jax.network.projection import DELIVERY
from plasticity_jax.network.state import State
from plasticity_jax.signals.delay import Delay
from plasticity_jax.support.arrays import named_leaves
from plasticity_jax.support.hashing import fingerprint
from plasticity_jax.support.times import to_steps
from plasticity_jax.support.types import PyTree


def arrays(
    old: dict[str, np.ndarray], template: State, network: Blueprint
) -> dict[str, np.ndarray]:
    """Return the arrays as format 2 has them."""
    new = {name: x for name, x in old.items() if not name.startswith("scratch.")}
    step = int(old.get("step", 0))
    for name, p in network.projections.items():
        prefix, state = f"projections.{name}", template.projections[name]
        for key in [key for key in new if key.startswith(f"{prefix}.scales.")]:
            scale, signal = new.pop(key), key.removeprefix(f"{prefix}.scales.")
            trace = f"{prefix}.filters.{signal}.1"
            if trace in new:
                new[trace] = new[trace] * scale
        nodes = [
            node
            for key, source in reads(p.rule).items()
            for node in _filters(source, state.filters[key], f"{prefix}.filters.{key}")
        ]
        nodes += _filters(p.synapse, state.synapse, f"{prefix}.synapse")
        # Format 1 had no compensation for rounding, so those terms start at 0.
        remainders = {f"{path}.2": own[2] for _, own, path in nodes if len(own) > 2}
        for key, x in named_leaves(remainders | {f"{prefix}.remainder": state.remainder}).items():
            new.setdefault(key, np.zeros(x.shape, x.dtype))
        rings = {f"{path}.1": own[1] for node, own, path in nodes if isinstance(node, Delay)}
        rings |= {f"{prefix}.lines.{key}": x for key, x in state.lines.items()}
        for key, x in rings.items():
            # Format 1 rounded a delay of half a step differently, so a buffer may be one off.
            if key in new and abs(len(new[key]) - len(x)) == 1:
                new[key] = _resized(new[key], len(x), step)
        key = f"{prefix}.lines.{DELIVERY}"
        if key in new and np.asarray(p.dendritic_delay).ndim == 0:
            # Format 1 indexed input in transit by its step of sending; format 2, of arrival.
            sent, lag = new[key], int(to_steps(np.asarray(p.dendritic_delay or 0.0), network.dt))
            times = np.arange(step - lag - 1, step)
            new[key] = np.zeros_like(sent)
            new[key][(times + lag) % len(sent)] = sent[times % len(sent)]
    return new


def _filters(
    source: Source | None, state: PyTree, path: str
) -> Iterator[tuple[Filter, tuple, str]]:
    """Yield each filter within a source, with its state and the path of that in a file."""
    if isinstance(source, Filter) and state:
        yield source, state, path
        for k, inner in enumerate(source.sources):
            yield from _filters(inner, state[0][k], f"{path}.0.{k}")


def _resized(ring: np.ndarray, depth: int, step: int) -> np.ndarray:
    """Copy a ring buffer to one of another depth, repeating its oldest entry if need be."""
    ages = np.arange(1, depth + 1)
    new = np.empty((depth, *ring.shape[1:]), ring.dtype)
    new[(step - ages) % depth] = ring[(step - np.minimum(ages, len(ring))) % len(ring)]
    return new


def settings(
    saved: dict[str, object], present: dict[str, object], network: Blueprint
) -> dict[str, object]:
    """Return the saved settings as format 2 has them."""
    saved = dict(saved)
    for name, p in network.projections.items():
        # Format 1 hashed the indices of small populations as uint16.
        ends = map(network.populations.get, (p.source, p.target))
        small = all(x.n < 2**16 for x in ends if x)
        for side in ("pre", "post") if isinstance(p.connectivity, Sparse) else ():
            key = f"projections.{name}.connectivity.{side}"
            narrow = np.asarray(getattr(p.connectivity, side)).astype(np.uint16)
            if small and saved.get(key) == fingerprint(narrow):
                saved[key] = present[key]
    # Class names were not saved, but field names tell classes apart. The one exception is
    # Clip, whose fields SoftBounds has too.
    for key in present:
        owner = key.removesuffix(".mu_plus")
        if owner != key and f"{owner}.w_min" in saved and key not in saved:
            saved[f"the kind of {owner}"] = "Clip"
    return saved
