"""What the studies share."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

NO_DEPRESSION = 1e-3  # ms. A recovery time so short that every spike has its full size.

# The departures from the paper, as the claims name them.
FROM_ARRIVAL = "update 2 ms after arrival, as the caption of Fig. 8 has it (update_delay = 3)"
RESHARE = "after pruning, a neuron's m inputs are reset to W0/m; the paper does not say (reshare)"
MUST_FIRE = "only a neuron that has fired survives pruning; the paper does not say (must_fire)"
RESTART = "each round starts from rest, and not within one trial (restart)"


Found = dict[str, np.ndarray]
"""Measures by name, each with one row for each network."""


def stacked(rows: Sequence[Mapping[str, ArrayLike]]) -> Found:
    """Turn one dict for each network into one array for each name."""
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def sem(x: np.ndarray) -> np.ndarray:
    """Return the standard error of the mean over networks."""
    return x.std(0, ddof=1) / np.sqrt(len(x))
