"""How well predictions meet the data, and the constant that any rule must beat.

A *residual* is a measurement less its prediction, times the condition's weight of 1 / s.e.m.
*Chi-square* is the sum of their squares, and the *error* E is their mean. So predictions that each
miss by one s.e.m. have an E of 1, however many conditions there are.

Every rule gets the first response of a train right, since all are divided by it. Such a row is not
`counted`: it has a weight of 0, and no share in any mean or degree of freedom.
"""

import numpy as np

from plasticity_jax.io.measurements import Measurements


def weights_of(data: Measurements) -> np.ndarray:
    """Return 1 / s.e.m., or equal weights for single cells of unknown scatter."""
    return 1 / np.where(data.counted, 1.0 if data.sem is None else data.sem, np.inf)


def unnoticed(data: Measurements) -> np.ndarray:
    """Return the error of each prediction that adds little to the noise of its row."""
    error = max(data.dw.std() / 8, 0.005) if data.sem is None else data.sem / 4
    return np.where(data.counted, error, np.inf)


def squares_of(data: Measurements, predicted: np.ndarray) -> np.ndarray:
    """Return the squared weighted residual of each row that is counted."""
    return ((data.dw - predicted) * weights_of(data))[data.counted] ** 2


def chi_square(predicted: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Sum ((target - prediction) * weight)^2 over the conditions. A diverged run gives infinity."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = (((targets - predicted) * weights) ** 2).sum(-1)
    return np.where(np.isnan(total), np.inf, total)


def error_of(data: Measurements, predicted: np.ndarray) -> float:
    """Return E, the mean of the squared weighted residuals."""
    return float(squares_of(data, predicted).mean())


def folds_of(data: Measurements) -> np.ndarray:
    """Number the sets of conditions that are withheld together.

    Each condition is a fold of its own, but a train of responses is one fold: its earlier pulses
    would give the later ones away. Rows that are not counted make no fold of their own.
    """
    if not data.trains:
        return np.arange(len(data))
    names = np.array(data.trains)
    return np.unique(np.where(data.counted, names, names[data.counted][0]), return_inverse=True)[1]


def constant(data: Measurements, withheld: bool = False) -> np.ndarray:
    """Return the best constant for each condition: that of all data, or of the other folds."""
    folds, squares = folds_of(data), weights_of(data) ** 2
    sums = [x.sum() - withheld * np.bincount(folds, x)[folds] for x in (squares * data.dw, squares)]
    return sums[0] / sums[1]
