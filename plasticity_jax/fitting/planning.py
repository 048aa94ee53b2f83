"""How many cells an experiment needs to tell two fitted rules apart.

The experiment gives one protocol to new cells. A rule is *rejected* if their mean is farther from
its prediction than a two-sided t test at 5% allows. That test has two sources of doubt: the scatter
of the cells, which shrinks with their number, and the standard error of the prediction, which does
not. Cells of one animal are averaged first, so the test counts animals.

A plan is the least number with which the wrong rule is rejected often enough, whichever of the two
is right. It is first calculated, taking each prediction's doubt as normal. Experiments of that size
are then simulated, with the truth drawn from the right rule's bootstrap refits. If those are
skewed, the simulation may fall short, and the number is raised until it does not.
"""

import bisect
import dataclasses
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from plasticity_jax.fitting.scatter import critical
from plasticity_jax.io.measurements import Measurements
from plasticity_jax.support.tracing import require

MOST_CELLS = 500
_LEAST = 3  # Animals, or cells that each have their own.
_TRIALS = 4000
_QUANTILES = (np.arange(200) + 0.5) / 200


@dataclasses.dataclass(frozen=True)
class Plan:
    """How many cells tell two rules apart on one protocol. Print it for a summary.

    Attributes:
        cells: Their number, or None if 500 are too few.
        animals: How many animals they come from.
        rules: The names of the two rules.
        predicted: The change that each predicts.
        spread: The s.d. of each prediction over the bootstrap refits; 0 without any.
        power: The share of simulated experiments, of that size or of 500 cells, that rejected the
            wrong rule. It is the lower of the two cases.
        calculated_power: The same from the formula.
        false_rejections: The share that rejected the right rule, the higher of the two cases.
        cell_sd: The s.d. between cells that was assumed if each rule is right.
        animal_sd: The s.d. between animals that was assumed.
    """

    cells: int | None
    animals: int | None
    rules: tuple[str, str]
    predicted: tuple[float, float]
    spread: tuple[float, float]
    power: float
    calculated_power: float
    false_rejections: float
    cell_sd: tuple[float, float]
    animal_sd: float

    def __str__(self) -> str:
        sds = " to ".join(dict.fromkeys(f"{x:.2g}" for x in sorted(self.cell_sd)))
        assumed = f"an s.d. of {sds} between cells"
        assumed += f" and {self.animal_sd:.2g} between animals" * bool(self.animal_sd)
        apart = f"{self.rules[0]} from {self.rules[1]}"
        if self.cells is None:
            return (
                f"Even {MOST_CELLS} cells would tell {apart} in only {self.power:.0%} of simulated "
                f"experiments, given the doubt in the predictions and {assumed}. Narrow the "
                "predictions with more data first, or ask for less power."
            )
        nested = self.animals != self.cells or self.animal_sd > 0
        source = f" from {self.animals} animals" if nested else ""
        return (
            f"{self.cells} cells{source} would tell {apart}, given {assumed}. Simulated "
            f"experiments rejected the wrong rule in {self.power:.0%}, and the right one in "
            f"{self.false_rejections:.0%}."
        )


class Design(NamedTuple):
    """What the user asks of the experiment, and knows of it. `compare` describes the fields."""

    power: float = 0.8
    cells_per_animal: int = 1
    cell_sd: float | None = None
    animal_sd: float | None = None

    def checked(self) -> "Design":
        """Return it, or refuse a value that makes no sense."""
        require(0.5 <= self.power <= 0.99, f"power must be from 0.5 to 0.99, got {self.power}.")
        count = self.cells_per_animal
        whole = isinstance(count, int | np.integer) and 1 <= count <= 100
        require(whole, f"cells_per_animal must be a whole number from 1 to 100, got {count}.")
        fraction = "must be a fraction of the baseline, such as 0.2"
        require(self.cell_sd is None or 0 < self.cell_sd < 5, f"cell_sd {fraction}.")
        require(self.animal_sd is None or 0 <= self.animal_sd < 5, f"animal_sd {fraction}.")
        return self


def cell_sd(data: Measurements, scatter: Mapping[str, float], change: float) -> float | None:
    """Return how far cells scatter about a mean `change`, or None if the data do not show it.

    Single cells show it directly. A mean of n cells shows it too, as its s.e.m. times the root of
    n.
    """
    if data.cells or data.sem is None:
        return scatter.get("cell") or None
    if (data.n == 1).all():
        return float(np.sqrt(np.mean(data.sem**2) + scatter.get("cell", 0.0) ** 2))
    if not (known := data.n > 1).any():
        return None
    variances, freedom = (data.n * data.sem**2)[known], data.n[known] - 1
    # Cells that change more also differ more. A small change is still given the pooled variance.
    terms = np.column_stack([np.ones(len(freedom)), data.dw[known] ** 2])
    line = optimize.nnls(terms * np.sqrt(freedom)[:, None], variances * np.sqrt(freedom))[0]
    along = line @ [1, change**2] if len(freedom) > 3 else 0.0
    return float(np.sqrt(max(along, np.average(variances, weights=freedom))))


def _margin(variance: np.ndarray, animals: int, doubt: float) -> np.ndarray:
    """Return how far a mean must lie from a prediction, given the variance seen between animals.

    `doubt` is the s.d. of the prediction. It is taken as known, which adds degrees of freedom.
    """
    own = variance / animals
    return critical((animals - 1) * (1 + doubt**2 / own) ** 2) * np.sqrt(own + doubt**2)


class _Case(NamedTuple):
    """One rule is `right`. Each rule has its prediction, followed by those of its refits."""

    right: np.ndarray
    wrong: np.ndarray
    sd: float  # Of an animal's mean.

    def calculated(self, animals: int) -> float:
        """Return the chance of rejecting the wrong rule, averaged over the variance to be seen."""
        seen = self.sd**2 * special.chdtri(animals - 1, _QUANTILES) / (animals - 1)
        margin, gap = _margin(seen, animals, self.wrong.std()), self.right[0] - self.wrong[0]
        spread = np.sqrt(self.sd**2 / animals + self.right.var())
        above, below = (special.ndtr((x - margin) / spread) for x in (gap, -gap))
        return float((above + below).mean())

    def simulated(self, animals: int) -> list[float]:
        """Return how often simulated experiments reject the wrong rule, and the right one."""
        rng = np.random.default_rng(0)
        means = rng.normal(rng.choice(self.right, (_TRIALS, 1)), self.sd, (_TRIALS, animals))
        mean, seen = means.mean(1), means.var(1, ddof=1)
        return [
            float(np.mean(abs(mean - x[0]) > _margin(seen, animals, x.std())))
            for x in (self.wrong, self.right)
        ]


def plan(
    predictions: Mapping[str, np.ndarray],
    data: Measurements,
    scatter: Mapping[str, float],
    design: Design,
) -> Plan | None:
    """Plan for two rules, or return None if the scatter of cells is not known.

    `predictions` has, under each rule's name, its own prediction and then those of its refits.
    `scatter` is that of a `Fit`.
    """
    (first, one), (second, other) = ((k, x[np.isfinite(x)]) for k, x in predictions.items())
    sds = [design.cell_sd or cell_sd(data, scatter, x[0]) or 0.0 for x in (one, other)]
    if not all(sds):
        return None
    between = scatter.get("animal", 0.0) if design.animal_sd is None else design.animal_sd
    each = design.cells_per_animal
    cases = [
        _Case(*pair, math.sqrt(between**2 + sd**2 / each))
        for pair, sd in zip(((one, other), (other, one)), sds, strict=True)
    ]

    def calculated(animals: int) -> float:
        return min(case.calculated(animals) for case in cases)

    most = MOST_CELLS // each
    animals = bisect.bisect_left(range(most), design.power, _LEAST, key=calculated)
    slack = 2 * math.sqrt(design.power * (1 - design.power) / _TRIALS)  # The simulation's noise.
    while True:
        wrong, right = np.transpose([case.simulated(animals) for case in cases])
        if (enough := wrong.min() >= design.power - slack) or animals == most:
            break
        animals = min(math.ceil(1.1 * animals), most)
    enough = enough and calculated(animals) >= design.power
    return Plan(
        cells=animals * each if enough else None,
        animals=animals if enough else None,
        rules=(first, second),
        predicted=(float(one[0]), float(other[0])),
        spread=(float(one.std()), float(other.std())),
        power=float(wrong.min()),
        calculated_power=calculated(animals),
        false_rejections=float(right.max()),
        cell_sd=(sds[0], sds[1]),
        animal_sd=between,
    )
