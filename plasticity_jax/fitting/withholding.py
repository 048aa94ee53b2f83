"""Leave-one-out: predict each condition from a fit that has never seen it.

To withhold a condition is to give it a weight of 0, so all these refits run as one batch. Two
things could still make the predictions look better, or worse, than they are.

*A leak.* Say that only one condition has a negative lag. The full fit sets `a_minus` to match it.
A refit that began there would find no reason to move `a_minus`, and would "predict" the condition
perfectly. So refits begin afresh, from starts that are chosen without the withheld condition. A
minimum of the full data is used only if the other conditions outnumber the parameters and fit
clearly better there, or if there are very many conditions.

*Luck.* Several refits may fit about equally well and yet predict differently. Which of these
*rivals* is lowest would be a matter of chance, so the one whose prediction is in their middle is
taken. How far the others lie from it counts towards the prediction's standard error.
"""

import numpy as np

from plasticity_jax.fitting.scores import chi_square, folds_of, weights_of
from plasticity_jax.fitting.search import Candidates, Points, Search
from plasticity_jax.io.measurements import Measurements

_REFITS = 64  # Fresh starts, shared among the withheld conditions.
_MANY = 30  # With more conditions than this, withholding one hardly moves the minimum.


def leave_one_out(
    search: Search, minima: Points, pool: Candidates, data: Measurements
) -> tuple[Points, np.ndarray]:
    """Return, for each condition, a fit to the others, and the s.d. of its rivals' predictions.

    `minima` are those of the full data, and the `pool` has the possible starts.
    """
    folds = folds_of(data)
    withheld = folds == np.arange(folds.max() + 1)[:, None]
    weights, each = weights_of(data) * ~withheld, np.arange(len(withheld))
    spare = (weights > 0).sum(1) - len(search.space.paths)

    def refit(starts: Points) -> tuple[Points, np.ndarray]:
        """Take equally many starts for each fold. Return their ends, and the costs by fold."""
        own = search._replace(weights=np.repeat(weights, len(starts.x) // len(weights), axis=0))
        found = own.polish(starts, 30, 1e-3)
        return found, own.cost(found).reshape(len(weights), -1)

    def from_minima() -> tuple[Points, np.ndarray]:
        return refit(minima.take(chi_square(minima.predicted, data.dw, weights[:, None]).argmin(1)))

    if len(weights) > _MANY and spare.min() > _MANY / 2:
        return from_minima()[0].take(folds), np.zeros(len(data))
    count = int(np.clip(_REFITS // len(weights), 2, 8))
    found, costs = refit(search.at(np.vstack([pool.best(count, data.dw, x) for x in weights])))
    known, least = from_minima() if spare.max() > 0 else (None, costs.min(1, keepdims=True))
    # The difference in chi-square that means nothing. Without an s.e.m., the residuals show it.
    noise = least / np.maximum(spare, 1)[:, None] + data.dw.var() / 100 if data.sem is None else 1.0
    if known is not None:
        better = (spare > 0) & (least < costs - noise).all(1)
        found.put(each[better] * costs.shape[1], known.take(better))
        costs[better, 0] = least[better, 0]
    rivals = costs <= costs.min(1, keepdims=True) + noise
    guesses = np.nan_to_num(found.predicted.reshape(*costs.shape, -1)).clip(-1e50, 1e50)
    guesses *= withheld[:, None]  # By fold, start and condition.
    gaps = abs(guesses[:, :, None] - guesses[:, None]) * rivals[:, None, :, None]
    # The middle rival is nearest to all the others. Of two that are equally so, the lower one wins.
    distance = np.where(rivals, gaps.sum((2, 3)), np.inf)
    central = distance <= distance.min(1, keepdims=True) * (1 + 1e-9) + 1e-3 * data.dw.std()
    chosen = np.where(central, costs, np.inf).argmin(1)
    variance = (gaps[each, chosen] ** 2).sum(1) / np.maximum(rivals.sum(1) - 1, 1)[:, None]
    return found.take(each * costs.shape[1] + chosen).take(folds), np.sqrt(variance.sum(0))
