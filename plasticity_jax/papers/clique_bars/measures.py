"""What the receptive fields have learned, and which cliques are active.

The poster has two measures. F, the field of a clique, is its neurons' mean weight from each pixel.
R, its response to a pattern, is the sum of F over the lit pixels.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from plasticity_jax import Array

ACTIVE = 0.8
"""A clique is active while its mean rate exceeds this."""

SIMILAR = 0.8
"""The cosine from which a field counts as its pattern. At 4 by 4 pixels, a cross has 0.76."""


class Score(NamedTuple):
    """How well the fields F of the cliques match a set of patterns.

    Attributes:
        responses: The poster's R, `[clique, pattern]`: the mean drive that a pattern gives.
        found: For each pattern, whether it was recovered. It was if a response to it is the
            largest of its row and its column, and that clique's field has a cosine of at least
            0.8 with it.
        mutual: The number of patterns that pass the first of these tests.
        pixel_fields: The number of fields with more than half of their weight on one pixel.
        off_weight: The mean weight outside each clique's preferred pattern.
    """

    responses: np.ndarray | Array
    found: np.ndarray | Array
    mutual: np.integer | Array
    pixel_fields: np.integer | Array
    off_weight: np.ndarray | Array

    @property
    def recovered(self) -> np.ndarray | Array:
        """The number of patterns that were recovered."""
        return self.found.sum()


def score(fields: np.ndarray | Array, patterns: np.ndarray | Array) -> Score:
    """Compare fields, one for each clique, with binary patterns of the same shape.

    >>> bars = np.array([[1, 1, 0, 0], [0, 0, 1, 1]])
    >>> score(np.array([[0.0, 0.1, 0.5, 0.5], [0.9, 0.0, 0.0, 0.0]]), bars).found.tolist()
    [False, True]
    """
    xp = np if isinstance(fields, np.ndarray) else jnp
    fields = fields.reshape(len(fields), -1)
    masks = xp.asarray(patterns, float).reshape(len(patterns), -1)
    responses = fields @ masks.T
    preferred = responses.argmax(1)
    # By argmax and not by value, so that one clique cannot claim two patterns that tie.
    mutual = (preferred[:, None] == xp.arange(len(masks))) & (
        xp.arange(len(fields))[:, None] == responses.argmax(0)
    )
    lengths = xp.linalg.norm(fields, axis=1)[:, None] * xp.linalg.norm(masks, axis=1)
    outside = 1 - masks[preferred]
    return Score(
        responses,
        (mutual & (responses >= SIMILAR * lengths) & (responses > 0)).any(0),
        mutual.sum(),
        (fields.max(1) > fields.sum(1) / 2).sum(),
        (fields * outside).sum() / xp.maximum(outside.sum(), 1),
    )


def separated(fields: np.ndarray, patterns: np.ndarray) -> float:
    """Return the share of pairs of patterns that, shown together, most drive their own cliques.

    Both patterns must have been recovered.
    """
    result = score(fields, patterns)
    owner, (first, second) = result.responses.argmax(0), np.triu_indices(len(patterns), 1)
    drives = (patterns[first] | patterns[second]) @ fields.T
    top_two = np.sort(np.argsort(drives)[:, -2:])
    right = (top_two == np.sort(np.stack([owner[first], owner[second]], 1))).all(1)
    return float(np.mean(right & result.found[first] & result.found[second]))


class Hopping(NamedTuple):
    """The `switches` of winner, the cliques `visited`, and the `share` of time with a winner."""

    switches: np.number | Array
    visited: np.number | Array
    share: np.number | Array


def hopping(activity: np.ndarray | Array) -> Hopping:
    """Summarise mean rates `[time, clique]`. A winner is the only active clique.

    >>> [float(x) for x in hopping(np.array([[1, 0], [1, 1], [0, 1], [0, 1]]))]
    [1.0, 2.0, 0.75]
    """
    xp = np if isinstance(activity, np.ndarray) else jnp
    active = activity > ACTIVE
    alone, times = active.sum(1) == 1, xp.arange(len(activity))
    # Between two winners, the earlier one still counts, so a handover is a single switch.
    latest = xp.maximum.accumulate(xp.where(alone, times, -1))
    winner = active.argmax(1)[latest]
    switches = ((winner[1:] != winner[:-1]) & (latest[:-1] >= 0)).sum()
    return Hopping(switches, (active & alone[:, None]).any(0).sum(), alone.mean())
