"""Refuse a fit that cannot be held in memory, before any of it is allocated."""

from collections.abc import Sequence

import numpy as np

from plasticity_jax.fitting.search import SCREENED
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support.memory import require_room

_COPIES = 4  # Arrays of one size that a stage holds at a time.


def check_protocols(protocols: Sequence[Protocol]) -> None:
    """Check the memory for the spikes of all protocols, each padded to the longest."""
    longest = max(
        int(p.repeats) * (np.asarray(p.pre).size + np.asarray(p.post).size) for p in protocols
    )
    require_room(
        16 * _COPIES * longest * len(protocols),
        f"{len(protocols)} protocols of up to {longest:,} spikes",
        "Check their numbers of repeats.",
    )


def check_search(
    conditions: int, free: int, starts: int, screened: bool, bootstrap: int, leave_one_out: bool
) -> None:
    """Check the memory for the predictions and derivatives of all starts and refits."""
    if not free:
        return
    point = 8 * _COPIES * (conditions + 1) * (free + 1)
    trials = 8 * _COPIES * (conditions + free) * SCREENED * screened
    costs = 8 * _COPIES * conditions * starts  # Each refit chooses among the starts' minima.
    require_room(starts * max(point, trials), f"starts={starts}", "Use fewer starts.")
    require_room(bootstrap * max(point, costs), f"bootstrap={bootstrap}", "Use fewer refits.")
    require_room(
        leave_one_out * conditions * max(3 * point, costs),
        f"Leaving out each of {conditions} conditions",
        "Average the cells of each condition, or set leave_one_out=False.",
    )
