"""The files of a network that is split over processes. They are the same as one process writes.

Synapses pass through the first process a chunk at a time. To read, each picks its own.

A process *holds* only some synapses of a projection, and knows the `numbers` that they have among
all. An array with a value for each held synapse is written as a `Scattered`, which puts every
process's values at their numbers. Every other array is the same in all processes.
"""

from collections import deque
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np

from plasticity_jax.network.by_synapse import synaptic_paths
from plasticity_jax.network.held import Held, picked
from plasticity_jax.network.origin import Origin
from plasticity_jax.network.state import State
from plasticity_jax.storage.archive import write_arrays
from plasticity_jax.support.arrays import broadcasts_to, named_leaves, on_host
from plasticity_jax.support.hashing import fingerprint
from plasticity_jax.support.processes import Scattered, Team

Arrays = dict[str, np.ndarray | Scattered]


class Shares:
    """What this process `held` of each projection. With one process, that is empty."""

    def __init__(self, origin: Origin) -> None:
        self.origin, layouts = origin, {k: x.wiring.known for k, x in origin.projections.items()}
        self.held = {name: x for name, x in layouts.items() if isinstance(x, Held)}
        self.team = Team(bool(self.held))

    def whole(
        self, x: np.ndarray, projection: str | None, blank: int = 0
    ) -> np.ndarray | Scattered:
        """Return what stands for all synapses, if an array is of those of a held projection."""
        held = self.held.get(projection or "")
        return x if held is None else Scattered(x, held.numbers, held.whole, blank)

    def own(self, x: np.ndarray, projection: str | None, like: tuple[int, ...]) -> np.ndarray:
        """Return a file's array for a place of the shape `like`, which is of a projection."""
        if (held := self.held.get(projection or "")) is not None:
            fits = broadcasts_to(x.shape[max(x.ndim - len(held.whole), 0) :], held.whole)
            x = picked(x, held.numbers, held.whole) if fits else x
        elif projection and x.shape != like and broadcasts_to(like, x.shape):
            # Processes write an entry for each synapse where one process keeps a row or a column.
            part = x[tuple(map(slice, (1,) * (x.ndim - len(like)) + like))]
            x = part.reshape(like) if (x == part).all() else x
        return np.array(x) if isinstance(x, np.memmap) else x

    def arrays(self, state: State) -> Arrays:
        """Return the arrays of a state for a file."""
        if self.held:
            links = dict(state.projections)
            for name in (name for name, held in self.held.items() if len(held.whole) > 1):
                w = np.broadcast_to(links[name].w, self.held[name].numbers.shape)
                links[name] = links[name]._replace(w=w)  # A matrix is never one number.
            state = state._replace(projections=links, engine={})
        paths = synaptic_paths(state) if self.held else {}
        return {k: self.whole(on_host(x), paths.get(k)) for k, x in named_leaves(state).items()}

    def fitted(self, arrays: Mapping[str, np.ndarray], template: State) -> dict[str, np.ndarray]:
        """Return the arrays of a file's state as this process keeps them."""
        paths, leaves = synaptic_paths(template), named_leaves(template)
        weights = {f"projections.{name}.w": name for name in self.held}
        paths |= {k: name for k, name in weights.items() if np.ndim(arrays.get(k, 0))}
        used = {k: x for k, x in arrays.items() if not (self.held and k.startswith("engine."))}
        return {k: self.own(x, paths.get(k), np.shape(leaves.get(k, 0))) for k, x in used.items()}

    def wiring(self) -> dict[str, str]:
        """Return a hash of the synapses of each projection whose wiring is known."""
        pairs = ((name, x.wiring.pairs()) for name, x in self.origin.projections.items())
        return {
            f"the wiring of {name}": fingerprint(self.whole(x.astype(np.int64), name, -1))
            for name, x in pairs
            if x is not None
        }

    def comparable(self, described: Mapping[str, object]) -> dict[str, object]:
        """Leave out of a network's description what differs from process to process."""
        fields = ("connectivity", "w", "axonal_delay", "dendritic_delay")
        own = tuple(f"projections.{name}.{field}." for name in self.held for field in fields)
        paths = {k: k.removeprefix("the kind of ") + "." for k in described}
        return {k: x for k, x in described.items() if not paths[k].startswith(own)}

    def write(
        self, file: Path, kind: str, version: int, header: Mapping[str, object], arrays: Arrays
    ) -> None:
        """Write a file from the first process. All return once it is complete."""
        if not self.held or jax.process_index() == 0:
            write_arrays(file, kind, version, header, arrays)
        else:
            for x in (x for x in arrays.values() if isinstance(x, Scattered)):
                deque(x.chunks(), maxlen=0)  # Going through the chunks sends this process's part.
        self.team.most(0)  # Wait for the first process.
