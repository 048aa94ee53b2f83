"""The result of a sweep as a flat list of runs, whether it was of a grid or of a table.

Inference and the plots of regions both want a row for each run, with its parameters beside its
outputs. A Dataset keeps a parameter once along its own axis, so here it is repeated for every run.
"""

import json
from typing import TYPE_CHECKING

import numpy as np

from plasticity_jax.support.errors import InputError, unknown

if TYPE_CHECKING:
    import xarray as xr


class Runs:
    """The finished runs of a result. `parameters` names what was varied, apart from the seed."""

    def __init__(self, result: "xr.Dataset") -> None:
        if "diverged" not in getattr(result, "data_vars", ()):
            raise InputError("Give the Dataset that sweep or load_sweep returned.")
        self._result, self._sizes = result, dict(result["diverged"].sizes)
        self.outputs = [str(name) for name in result if name not in ("diverged", "finished")]
        listed = json.loads(result.attrs.get("points", "[]"))
        axes = [name for name in self._sizes if name != "point" or "points" not in result.attrs]
        named = [str(name) for name in (*listed, *axes) if name != "seed" and name in result.coords]
        self.parameters = [name for name in named if result[name].size > 1]
        self._finished = slice(None)
        if "finished" in result.data_vars:
            self._finished = self["finished"].astype(bool)
        if not len(self["diverged"]):
            raise InputError("This result holds no finished run.")

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a parameter or an output, with a row for each run."""
        if name not in self._result.variables:
            raise unknown("output or parameter", name, map(str, self._result.variables))
        variable = self._result[name].variable
        own = {dim: size for dim, size in variable.sizes.items() if dim not in self._sizes}
        values = variable.set_dims(self._sizes | own).values
        return values.reshape(-1, *own.values())[self._finished]

    def label(self, name: str) -> str:
        """Return a name with its unit."""
        unit = self._result[name].attrs.get("units")
        return f"{name} ({unit})" if unit else name
