"""Hand the result of a sweep to the package `sbi`, for simulation-based inference."""

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from plasticity_jax.io.runs import Runs
from plasticity_jax.support.errors import InputError, warn


def to_sbi(result: xr.Dataset, outputs: str | Sequence[str] | None = None) -> tuple[Any, ...]:
    """Return `theta` and `x` as `append_simulations` takes them: float32 tensors of PyTorch.

    Each has a row for each finished run. `theta` has the parameters that were varied: a table's in
    the order of its columns, and then the other axes. `x` has the `outputs`, by default all, in
    that order, with arrays laid flat. NaN stays, and a run that diverged has nothing else.
    """
    runs = Runs(result)
    outputs = runs.outputs if outputs is None else outputs
    outputs = [outputs] if isinstance(outputs, str) else outputs
    if not runs.parameters or not len(outputs):
        raise InputError("Inference needs a parameter that was varied, and an output.")

    def table(names: Sequence[str]) -> np.ndarray:
        for name in names:
            if runs[name].dtype.kind not in "biuf":
                raise InputError(f"{name} is no real number. Choose one value of it, with `sel`.")
        return np.hstack([runs[x].reshape(len(runs[x]), -1) for x in names], dtype=np.float32)

    theta, x = table(runs.parameters), table(outputs)
    x[runs["diverged"].astype(bool)] = np.nan
    if "seed" in result.coords and result["seed"].size == 1:
        warn(
            "All runs have one seed, and so the same noise, which makes a posterior too narrow. "
            "Sweep points.assign(seed=points.index) to give each its own."
        )
    try:
        torch = importlib.import_module("torch")
    except ImportError:
        raise InputError("to_sbi needs PyTorch, which `pip install sbi` brings along.") from None
    return torch.from_numpy(theta), torch.from_numpy(x)
