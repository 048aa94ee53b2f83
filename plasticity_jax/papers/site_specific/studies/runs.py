"""What the studies of windows share. Nothing is random, so their `n` counts lags or cases."""

from typing import Any

import numpy as np

from plasticity_jax import jit, precise


@precise
@jit
def _run(experiment: Any) -> dict[str, Any]:
    return experiment(0)


def windows(experiments: list[Any], output: str = "dw") -> np.ndarray:
    """Run experiments that differ in their numbers only, with one compilation."""
    return np.array([_run(experiment)[output] for experiment in experiments])


def falls(values: Any) -> bool:
    """Say whether each value is below the one before."""
    return bool(np.all(np.diff(values) < 0))
