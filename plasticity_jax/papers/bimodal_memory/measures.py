"""How well responses tell the pairs apart.

A response is the raster of the associative module in one presentation. A pair's template is its
response in the last step of phase 1. The paper correlates each later response with every template:
if the pairs are told apart, a response is more like its own template (`same`) than like the others
(`different`).
"""

import numpy as np

from plasticity_jax import Array, Number, numpy_for
from plasticity_jax.papers.bimodal_memory.parts.correlation import template_correlation
from plasticity_jax.papers.bimodal_memory.schedule import PERIOD, STEPS

_TIE = 1e-6  # Correlations that are closer than this count as equal.
_FAITHFUL = 0.8


def discrimination(responses: np.ndarray | Array, fixed: int = STEPS) -> dict[str, np.ndarray]:
    """Compare responses, sorted `by_pair`, with the templates: those of the last fixed step.

    `curve` is the correlation with a pair's own template in each earlier step. `same` and
    `different` are the correlations with its own and with the other templates in the later steps.
    Each has one value per pair. `accuracy` is the share of those later responses whose own
    template beats every other; a tie is an error.
    """
    r = template_correlation(responses, responses[fixed - 1])
    xp, n = numpy_for(r), r.shape[-1]
    own, others = xp.einsum("sii->si", r), xp.where(np.eye(n, dtype=bool), -1, r)[fixed:]
    return dict(
        curve=own[: fixed - 1],
        same=own[fixed:].mean(0),
        different=(r.sum(-1) - own)[fixed:].mean(0) / (n - 1),
        accuracy=(own[fixed:] > others.max(-1) + _TIE).mean(),
    )


def firing(responses: np.ndarray | Array) -> Number:
    """Return the mean share of the cells that fire in a cycle of the input."""
    return responses.reshape(-1, round(PERIOD), responses.shape[-1]).any(1).mean()


def identified(correlations: np.ndarray | Array) -> Number:
    """Return the share of rows k that peak in column k. A tie among m columns counts as 1 / m."""
    best = correlations >= correlations.max(-1, keepdims=True) - _TIE
    return (best.diagonal() / best.sum(-1)).mean()


def recognised(correlations: np.ndarray | Array) -> np.ndarray | Array:
    """Say for each row k whether it peaks in column k, at 0.8 or more.

    Pairs that share a bitmap tie. The level rejects a blend of several bitmaps, which peaks at one.
    """
    own = correlations.diagonal()
    return (own >= correlations.max(-1) - _TIE) & (own >= _FAITHFUL)
