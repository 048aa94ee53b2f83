"""What `tune` returns."""

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from plasticity_jax.plot import page
from plasticity_jax.support.atomic import write
from plasticity_jax.sweeps.axes import SEED
from plasticity_jax.sweeps.files import save_sweep
from plasticity_jax.sweeps.results import DIVERGED
from plasticity_jax.tuning import figure as drawing
from plasticity_jax.tuning.search import GENERATION
from plasticity_jax.tuning.trials import CANDIDATE
from plasticity_jax.tuning.verdict import Verdict, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
FILES = ("tune.json", "history.csv", "held_out.nc", "tune.png")


class Tuning(Verdict):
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

    def summary(self) -> dict[str, Any]:
        """Return the result as JSON data, in which NaN and infinity are `None`."""

        def measured(candidate: str) -> dict[str, object]:
            outputs = {k: dict(mean=x, sem=y) for k, (x, y) in self._measured(candidate).items()}
            return dict(outputs=outputs, diverged=int(self._diverged(candidate).sum()))

        start = {name: self.held_out[name][0].item() for name in self.free}
        found = dict(
            format=FORMAT,
            target=self.held_out.attrs["target"],
            parameters=self.parameters,
            met=self.met,
            missed=self.missed,
            on_bound=self.on_bound,
            loss=self.loss,
            **measured("tuned"),
            start=dict(parameters=start, loss=self.start_loss, **measured("start")),
            free={name: x._asdict() for name, x in self.free.items()},
            targets={name: dict(low=x.low, high=x.high) for name, x in self.targets.items()},
            seeds=self.seeds,
            held_out=self.held_out[SEED].values.tolist() if self.seeds else [],
            search=dict(
                generations=self.history.sizes[GENERATION],
                population=self.history.sizes[CANDIDATE],
                runs=self.runs,
                diverged=int(self.history[DIVERGED].sum()),
                stopped=self.stopped,
            ),
            warnings=self.warnings,
        )
        return page.strict(found)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw the loss and each parameter by generation, and the held-out runs.

        It fills an empty Matplotlib `figure`, or a new one, and returns it.
        """
        return drawing.plot(self, figure)

    def save(self, out: str | os.PathLike[str]) -> Path:
        """Write `tune.json`, `tune.png`, `history.csv` and `held_out.nc`; return the folder."""
        folder = page.output_folder(os.fspath(out))
        summary, history, held_out, picture = (folder / name for name in FILES)
        page.write_json(summary, self.summary())
        save_sweep(history, self.history)
        save_sweep(held_out, self.held_out)
        write(picture, page.png(self.plot, drawing.size(self)))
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
            values = with_error(*before[name]), with_error(*after)
            goal = str(self.targets.get(name, ""))
            rows.append([drawing.label(self.held_out[name]), *values, goal, verdict])
        if "loss" not in before or not math.isclose(self.outputs["loss"], self.loss):
            total = "total loss" if "loss" in before else "loss"
            rows.append([total, f"{self.start_loss:.4g}", f"{self.loss:.4g}", "", ""])
        if self.held_out[DIVERGED].any():
            counts = (str(self._diverged(x).sum()) for x in ("start", "tuned"))
            rows.append(["diverged runs", *counts, "", ""])
        return f"{head}\n\n{page.aligned(rows)}"
