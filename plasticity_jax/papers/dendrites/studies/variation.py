"""The cells are deterministic, so a seed varies their parameters."""

import numpy as np

import plasticity_jax as pj

CHOSEN = "channel densities chosen so that a burst, and no single spike, gives a calcium spike"


def varied(seed: int) -> dict[str, dict[str, float]]:
    """Return the active cell's values, each times a random factor with a spread of 10%."""
    rng = np.random.default_rng(seed)
    return {
        group: {name: float(x) * rng.lognormal(0, 0.1) for name, x in values.items()}
        for group, values in pj.dendrites.DendriticWindow().channels.items()
    }
