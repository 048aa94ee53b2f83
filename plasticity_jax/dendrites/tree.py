"""The shape of a cell: its groups, its path distances, and places for synapses on it."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csgraph

from plasticity_jax.support.errors import InputError, unknown

if TYPE_CHECKING:
    import jaxley

Groups = str | tuple[str, ...] | list[str]


class Tree:
    """The compartments of a Jaxley cell, in Jaxley's order. Lengths are in µm.

    The `soma` is the largest compartment of the group of that name, or else compartment 0.
    Distances run along the branches, from its centre to the centre of each compartment.
    """

    def __init__(self, cell: "jaxley.Module") -> None:
        from jaxley.modules.base import to_graph

        nodes, graph = pd.DataFrame(cell.nodes), to_graph(cell)
        self.lengths = nodes["length"].to_numpy(float)
        self.branches = nodes["global_branch_index"].to_numpy(int)
        self.groups = {name: nodes[name].to_numpy(bool) for name in cell.group_names}
        self.groups.setdefault("all", np.ones(len(nodes), bool))
        self.soma = int(np.argmax(self.groups.get("soma", 0) * nodes["area"].to_numpy(float)))
        self.traces = [np.array(points, float) for points in cell.xyzr]

        halves = np.zeros(max(graph.nodes) + 1)  # Branch points follow, and have no length.
        halves[: len(nodes)] = self.lengths / 2
        a, b = np.array(list(graph.edges), np.int32).reshape(-1, 2).T
        self._graph = coo_array((halves[a] + halves[b], (a, b)), (len(halves),) * 2).tocsr()
        distances, self._parents = csgraph.dijkstra(self._graph, False, self.soma, True)
        self.distances = distances[: len(nodes)]
        ends = np.setdiff1d(np.arange(len(nodes)), self._parents)
        self.tips = ends[self.overlap(None, None)[ends] > 0]

    def members(self, groups: Groups) -> np.ndarray:
        """Say for each compartment whether it is in a group, or in any of several."""
        names = [groups] if isinstance(groups, str) else list(groups)
        for name in names:
            if name not in self.groups:
                raise unknown("group of compartments", name, self.groups)
        return np.logical_or.reduce([self.groups[name] for name in names])

    def path(self, along: str | int | None) -> np.ndarray:
        """List the compartments from the soma to a given one, or to the farthest of a group."""
        if along is None:
            along = "apical" if "apical" in self.groups else "all"
        if isinstance(along, str):
            along = int(np.argmax(np.where(self.members(along), self.distances, -1)))
        if not isinstance(along, int) or not 0 <= along < len(self.lengths):
            last = len(self.lengths) - 1
            raise InputError(f"along must be a group, or a compartment from 0 to {last}: {along}.")
        path = [along]
        while path[-1] != self.soma:
            path.append(self._parents[path[-1]])
        return np.array([k for k in reversed(path) if k < len(self.lengths)])

    def overlap(self, groups: Groups | None, distance: tuple[float, float] | None) -> np.ndarray:
        """Return the length that each compartment has within groups and a range of distances."""
        if groups is None:
            members = ~np.any([self.groups.get(k, self.lengths < 0) for k in ("soma", "axon")], 0)
            members = members if members.any() else ~members
        else:
            members = self.members(groups)
        if distance is None:
            return members * self.lengths
        if np.shape(distance) != (2,) or not 0 <= distance[0] < distance[1]:
            raise InputError(f"distance must be a range in µm, such as (100, 300): {distance!r}.")
        near, far = self.distances - self.lengths / 2, self.distances + self.lengths / 2
        inside = members * (np.clip(far, *distance) - np.clip(near, *distance))
        if not inside.any():
            raise InputError(
                f"No part of {groups or 'the dendrites'} lies {distance[0]:g} to {distance[1]:g} "
                f"µm from the soma: the range there is {max(near[members].min(), 0):.0f} to "
                f"{far[members].max():.0f} µm."
            )
        return inside

    def draw(
        self, count: int, weights: np.ndarray, clusters: int | None, spread: float, seed: int
    ) -> np.ndarray:
        """Draw compartments in proportion to weights: independently, or around a few centres."""
        rng = np.random.default_rng(seed)

        def among(weights: np.ndarray, size: int) -> np.ndarray:
            return rng.choice(len(weights), size, p=weights / weights.sum())

        if clusters is None:
            return among(weights, count)
        centres, parts = among(weights, clusters), np.array_split(np.arange(count), clusters)
        apart = csgraph.dijkstra(self._graph, False, centres)[:, : len(weights)]
        near = (apart <= spread) & (self.branches == self.branches[centres, None])
        return np.concatenate(
            [among(weights * x, len(k)) for x, k in zip(near, parts, strict=True)]
        )
