"""What the studies of windows share. Nothing is random, so their `n` counts lags or cases."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import Array, Experiment, jit, precise


@precise
@jit
def _run(experiment: Experiment) -> dict[str, Array]:
    return experiment(0)


def windows(experiments: Sequence[Experiment], output: str = "dw") -> np.ndarray:
    """Run experiments that differ in their numbers only, with one compilation."""
    return np.array([_run(experiment)[output] for experiment in experiments])


def falls(values: ArrayLike) -> bool:
    """Say whether each value is below the one before."""
    return bool(np.all(np.diff(values) < 0))
