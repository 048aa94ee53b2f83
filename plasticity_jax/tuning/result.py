"""What `tune` returns."""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from plasticity_jax.plot import page
from plasticity_jax.support.atomic import atomic
from plasticity_jax.sweeps.axes import SEED
from plasticity_jax.sweeps.files import save_sweep
from plasticity_jax.sweeps.results import DIVERGED
from plasticity_jax.tuning import figure as drawing
from plasticity_jax.tuning.objective import Goal, Scores
from plasticity_jax.tuning.search import GENERATION, Search
from plasticity_jax.tuning.space import NEAR, Range
from plasticity_jax.tuning.trials import CANDIDATE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
FILES = ("tune.json", "history.csv", "held_out.nc", "tune.png")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuning:
    """The parameters that a search found, and how they do on held-out seeds. Print it.

    Attributes:
        parameters: The value of each free parameter.
        model: The experiment or `model=` with these and the fixed values, if there is one.
        loss: The loss on the held-out seeds.
        start_loss: The loss of the starting values, on the same seeds.
        held_out: Every output of these runs, by `candidate` (`start`, `tuned`) and `seed`.
        history: Each candidate's values, targeted outputs, `loss` and count of `diverged` runs,
            by `generation`, on the seeds of the search.
        free: The `low`, `high` and `scale` of each free parameter.
        targets: The `low` and `high` between which each target is met.
        seeds: The seeds of the search.
        runs: The number of runs in all.
        stopped: Why the search ended: `on target`, `converged` or `out of generations`.
        minimised: Whether there was a loss to minimise, and not only targets.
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

    @classmethod
    def of(
        cls,
        search: Search,
        stopped: str,
        winner: dict[str, float],
        scores: Scores,
        runs: xr.Dataset,
    ) -> Self:
        """Gather the result of a finished search."""
        plan, history, seeds = search.trials.plan, search.history(), search.seeds
        with plan.context():
            model = plan.target.build(plan.grid.first(0) | winner)
        return cls(
            parameters=winner,
            model=model,
            loss=float(scores.loss[1]),
            start_loss=float(scores.loss[0]),
            held_out=runs,
            history=history,
            free=search.ranges,
            targets=search.objective.goals,
            seeds=[] if seeds.search is None else seeds.search.tolist(),
            runs=seeds.runs(history["loss"].size),
            stopped=stopped,
            minimised=search.objective.loss is not None,
        )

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
        found, measured, where = [], self._measured("tuned"), self._where()
        if count := int((flags := self._diverged("tuned")).sum()):
            found.append(
                f"With the tuned values, {count} of {flags.size} runs{where} diverged. The loss "
                "and the means leave them out."
            )
        for name in self.missed:
            goal = self.targets[name]
            if (goal.miss(self.history[name]) <= 1).any():
                many = "more seeds or generations" if self.seeds else "more generations"
                advice = f"Some candidates met it in the search: try {many}, or fewer targets."
            else:
                advice = "No candidate met it: try wider ranges, or more generations."
            value = _with_error(*measured.get(name, (math.nan, math.nan)))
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

    def summary(self) -> dict[str, Any]:
        """Return the result as JSON data, in which NaN and infinity are `None`."""
        before, after = self._measured("start"), self._measured("tuned")
        tested = self.held_out[SEED].values.tolist() if self.seeds else []
        found = dict(
            format=FORMAT,
            target=self.held_out.attrs["target"],
            parameters=self.parameters,
            met=self.met,
            missed=self.missed,
            on_bound=self.on_bound,
            loss=self.loss,
            outputs={name: dict(mean=x, sem=error) for name, (x, error) in after.items()},
            diverged=int(self._diverged("tuned").sum()),
            start=dict(
                parameters={name: self.held_out[name][0].item() for name in self.free},
                loss=self.start_loss,
                outputs={name: dict(mean=x, sem=error) for name, (x, error) in before.items()},
                diverged=int(self._diverged("start").sum()),
            ),
            free={name: x._asdict() for name, x in self.free.items()},
            targets={name: dict(low=x.low, high=x.high) for name, x in self.targets.items()},
            seeds=self.seeds,
            held_out=tested,
            search=dict(
                generations=self.history.sizes[GENERATION],
                population=self.history.sizes[CANDIDATE],
                runs=self.runs,
                diverged=int(self.history[DIVERGED].sum()),
                stopped=self.stopped,
            ),
            warnings=self.warnings,
        )
        return json.loads(json.dumps(found), parse_constant=lambda _: None)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw the loss and each parameter by generation, and the held-out runs."""
        return drawing.plot(self, figure)

    def save(self, out: str | os.PathLike[str]) -> Path:
        """Write `tune.json`, `tune.png`, `history.csv` and `held_out.nc`; return the folder."""
        folder = page.output_folder(os.fspath(out))
        summary, history, held_out, picture = (folder / name for name in FILES)
        with atomic(summary) as file:
            file.write_text(json.dumps(self.summary(), indent=2) + "\n", "utf-8")
        save_sweep(history, self.history)
        save_sweep(held_out, self.held_out)
        with atomic(picture) as file:
            file.write_bytes(page.png(self.plot, drawing.size(self)))
        return folder

    def __repr__(self) -> str:
        generations, population = self.history["loss"].shape
        each = f" on {len(self.seeds)} seed{'s' * (len(self.seeds) > 1)}" * bool(self.seeds)
        head = (
            f"{self.held_out.attrs['target']}: {generations} generations of {population}{each}, "
            f"{self.stopped}. {self.runs:,} runs; {int(self.history[DIVERGED].sum()):,} of the "
            "search's diverged."
        )
        rows = [["parameter", "start", "tuned", "range", ""]]
        for name, (low, high, scale) in self.free.items():
            values = (f"{x:.6g}" for x in self.held_out[name].values)
            span = f"{low:g} to {high:g}" + f", {scale}" * (scale != "linear")
            note = f"on the {self.on_bound[name]} bound" if name in self.on_bound else ""
            rows.append([drawing.label(self.held_out[name]), *values, span, note])
        title = f"{self.held_out.sizes[SEED]} held-out seeds" if self.seeds else "output"
        rows += [[""] * 5, [title, "start", "tuned", "target" * bool(self.targets), ""]]
        before, missed = self._measured("start"), self.missed
        for name, after in self._measured("tuned").items():
            verdict = "" if name not in self.targets else "MISSED" if name in missed else "met"
            values = _with_error(*before[name]), _with_error(*after)
            goal = str(self.targets.get(name, ""))
            rows.append([drawing.label(self.held_out[name]), *values, goal, verdict])
        if "loss" not in before or not math.isclose(self.outputs["loss"], self.loss):
            total = "total loss" if "loss" in before else "loss"
            rows.append([total, f"{self.start_loss:.4g}", f"{self.loss:.4g}", "", ""])
        if self.held_out[DIVERGED].any():
            counts = (str(self._diverged(x).sum()) for x in ("start", "tuned"))
            rows.append(["diverged runs", *counts, "", ""])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([head, "", *lines])

    def _where(self) -> str:
        return " on the held-out seeds" * bool(self.seeds)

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


def _with_error(mean: float, error: float) -> str:
    return f"{mean:.4g}" if math.isnan(error) else f"{mean:.4g} ± {error:.2g}"
