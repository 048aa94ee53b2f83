"""The numbers of a finished search, and the verdict on them."""

import dataclasses
import math
from typing import Any

import numpy as np
import xarray as xr

from plasticity_jax.sweeps.results import DIVERGED
from plasticity_jax.tuning.objective import Goal
from plasticity_jax.tuning.space import NEAR, Range
from plasticity_jax.tuning.trials import CANDIDATE


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Verdict:
    """The numbers of a `Tuning`, which documents these fields.

    They are a class of their own so that `figure` can take them, while `Tuning` calls that.
    """

    parameters: dict[str, float]
    model: Any
    loss: float
    start_loss: float
    held_out: xr.Dataset
    history: xr.Dataset
    free: dict[str, Range]
    targets: dict[str, Goal]
    seeds: list[int]
    runs: int
    stopped: str
    minimised: bool = True

    @property
    def outputs(self) -> dict[str, float]:
        """The mean of each scalar output over the held-out runs that did not diverge."""
        return {name: mean for name, (mean, _) in self._measured("tuned").items()}

    @property
    def missed(self) -> list[str]:
        """The targets that the held-out means do not meet."""
        means = self.outputs
        return [name for name, x in self.targets.items() if not x.met(means.get(name, math.nan))]

    @property
    def met(self) -> bool:
        """Whether every target is met, with no held-out run diverged."""
        return not self.missed and not self._diverged("tuned").any()

    @property
    def on_bound(self) -> dict[str, str]:
        """The parameters within 1% of their range from its `lower` or `upper` end."""
        ends = {name: self.free[name].end(value) for name, value in self.parameters.items()}
        return {name: end for name, end in ends.items() if end}

    @property
    def warnings(self) -> list[str]:
        """The warnings that `tune` gave."""
        found, measured = [], self._measured("tuned")
        where = " on the held-out seeds" * bool(self.seeds)
        if count := int((flags := self._diverged("tuned")).sum()):
            found.append(
                f"With the tuned values, {count} of {flags.size} runs{where} diverged. The loss "
                "and the means leave them out."
            )
        for name in self.missed:
            goal = self.targets[name]
            if (goal.miss(self.history[name].values) <= 1).any():
                many = "more seeds or generations" if self.seeds else "more generations"
                advice = f"Some candidates met it in the search: try {many}, or fewer targets."
            else:
                advice = "No candidate met it: try wider ranges, or more generations."
            value = with_error(*measured.get(name, (math.nan, math.nan)))
            found.append(f"The target of {name} ({goal}) is missed: it is {value}{where}. {advice}")
        # If all that was asked for is met, nothing beyond a bound could be better.
        for name, end in self.on_bound.items() if self.minimised or not self.met else ():
            bound = self.free[name].low if end == "lower" else self.free[name].high
            found.append(
                f"{name} = {self.parameters[name]:g} is on its {end} bound of {bound:g} (within "
                f"{NEAR:.0%} of the range). A better value may lie beyond."
            )
        losses = self.history["loss"].values
        if losses.any() and (losses == losses.flat[0]).all():
            found.append(
                "Every candidate had the same loss, so the tuned values are arbitrary. Check that "
                "the free parameters reach the outputs."
            )
        elif self.loss > self.start_loss and not self._diverged("start").any():
            found.append(
                f"The tuned values do worse than the start{where}: the loss is {self.loss:.4g} "
                f"against {self.start_loss:.4g}. Search with more seeds."
            )
        elif all(self.held_out[x][0] == self.held_out[x][1] for x in self.free):
            found.append("The search found nothing better than its starting values.")
        return found

    def _diverged(self, candidate: str) -> np.ndarray:
        return self.held_out[DIVERGED].sel({CANDIDATE: candidate}).values.ravel()

    def _measured(self, candidate: str) -> dict[str, tuple[float, float]]:
        """Return the mean of each scalar output, and its standard error."""
        found, valid = {}, ~self._diverged(candidate)
        for name, x in self.held_out.sel({CANDIDATE: candidate}).items():
            if name != DIVERGED and x.size == valid.size and x.dtype.kind != "c":
                values = x.values.ravel()[valid].astype(float)
                with np.errstate(invalid="ignore", over="ignore"):
                    mean = values.mean() if values.size else math.nan
                    error = values.std(ddof=1) / values.size**0.5 if values.size > 1 else math.nan
                found[str(name)] = float(mean), float(error)
        return found


def with_error(mean: float, error: float) -> str:
    """Write a mean with its standard error, if that is known."""
    return f"{mean:.4g}" if math.isnan(error) else f"{mean:.4g} ± {error:.2g}"
