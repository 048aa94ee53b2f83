"""Random wiring for a fixed set of objects, at a cost that does not grow with the clusters.

Clusters that the same objects excite always have the same weight, so one can represent them all.
Such a pool is identified by the features that those objects have in common.

Take two objects, {red, round} and {green, round}. They give three pools: {round} for the clusters
that both excite, and {red, round} and {green, round} for those that only one does. Of all pairs
drawn from the three features, (1/3)² lie within {round}, and (2/3)² - (1/3)² in each of the others.
The rest are never excited. A neuron with any number of random clusters is then three weights, and
three counts drawn with those chances.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax import Array, Number, Seed
from plasticity_jax.papers.combinatorial_switch.keys import stream, version_stable
from plasticity_jax.papers.combinatorial_switch.parts.clusters import Clusters

_MOST_POOLS = 500


class Pools(NamedTuple):
    """One cluster for each pool, and the distribution of random clusters over the pools.

    A cluster of n_c inputs lies within a pool's features with probability `shares ** n_c`.
    The matrix `exclusion` subtracts the smaller pools inside it, by inclusion and exclusion.
    """

    wiring: Clusters
    shares: np.ndarray
    exclusion: np.ndarray

    @staticmethod
    def of(features: np.ndarray) -> "Pools | None":
        """Find the pools for `features[object, feature]`; None if there are none or too many."""
        found: set[frozenset[int]] = set()
        for row in features:
            own = frozenset(np.flatnonzero(row).tolist())
            found |= {own} | {own & other for other in found}
            if len(found) > _MOST_POOLS:
                return None
        pools = sorted(filter(None, found), key=lambda pool: (len(pool), sorted(pool)))
        if not pools:
            return None
        members = np.array([[k in pool for k in range(features.shape[1])] for pool in pools])
        contains = np.array([[inner <= outer for inner in pools] for outer in pools], float)
        return Pools(
            Clusters.from_counts(members), members.mean(1), np.linalg.inv(contains).round()
        )

    def chances(self, n_c: Number) -> Array:
        """Return the chance that `n_c` inputs, drawn with replacement, fall in each pool."""
        return jnp.maximum(self.exclusion @ self.shares**n_c, 0)

    def draw(self, n_post: int, clusters: Number, n_c: Number, seed: Seed) -> Array:
        """Draw the `copies` of each pool among the random clusters of each neuron."""
        chances = self.chances(n_c)
        never_excited = jnp.maximum(1 - chances.sum(), 0)
        chances = jnp.tile(jnp.append(chances, never_excited), (n_post, 1))
        key = version_stable(stream(seed, "pools"))
        return jax.random.multinomial(key, jnp.asarray(clusters, float), chances)[:, :-1]

    def wire(self, copies: Array) -> Clusters:
        """Return the wiring with these numbers of copies."""
        return Clusters(self.wiring.sources, self.wiring.signs, copies)
