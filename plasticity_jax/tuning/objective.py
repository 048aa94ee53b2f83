"""What the search minimises: the misses of the targets, plus a loss.

Targets have different units, so each *miss* is measured in that target's own margin. With a target
of 10 Hz and a tolerance of 5%, the margin is 0.5 Hz. A mean of 11 Hz then misses by 2, and adds
the square of that, 4, to the loss. The search aims at the middle of a range, and one margin inside
a one-sided limit, so that the result still meets the target on new seeds.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.sweeps.results import DIVERGED
from plasticity_jax.tuning.space import is_number

Loss = str | Callable[[Mapping[str, np.ndarray]], ArrayLike]


class Goal(NamedTuple):
    """A target: it is met from `low` to `high`. The search aims `margin` inside of both ends."""

    low: float
    high: float
    margin: float

    def miss(self, value: np.ndarray) -> np.ndarray:
        """Return the distance from the aim, in margins. The target is met up to 1."""
        below, above = self.low + self.margin - value, value - (self.high - self.margin)
        return np.maximum(np.maximum(below, above), 0) / self.margin

    def met(self, value: float) -> bool:
        """Whether a value meets the target."""
        return bool(self.low <= value <= self.high)

    def __str__(self) -> str:
        if math.isinf(self.high):
            return f"at least {self.low:g}"
        if math.isinf(self.low):
            return f"at most {self.high:g}"
        return f"{self.low:g} to {self.high:g}"


def read_goal(name: str, given: object, tolerance: float) -> Goal:
    """Read a value, or `(low, high)` with at most one end open."""
    if is_number(given) and math.isfinite(given):
        margin = tolerance * (abs(float(given)) or 1)
        return Goal(float(given) - margin, float(given) + margin, margin)
    if isinstance(given, tuple) and len(given) == 2 and all(map(is_number, given)):
        low, high = map(float, given)
        ends = [x for x in (low, high) if math.isfinite(x)]
        if low < high and ends:
            margin = (high - low) / 2 if len(ends) == 2 else tolerance * (abs(ends[0]) or 1)
            return Goal(low, high, margin)
    raise InputError(
        f"The target of {name} must be a finite number, or a tuple (low, high) with low < high and "
        f"at most one infinite end, got {given!r}. To match an array, give a loss."
    )


class Scores(NamedTuple):
    """For each candidate: its loss, its number of diverged runs, and its targeted outputs.

    The loss and the outputs are means over the runs that did not diverge, and NaN if all did.
    """

    loss: np.ndarray
    diverged: np.ndarray
    means: dict[str, np.ndarray]

    def ranks(self) -> np.ndarray:
        """Count the candidates that beat each one: by fewer diverged runs, and then by loss.

        Equal candidates get equal ranks, so all ranks are 0 if a generation shows no way to go.
        """
        pairs = np.stack([self.diverged, np.nan_to_num(self.loss, nan=np.inf)], 1)
        _, index, counts = np.unique(pairs, axis=0, return_inverse=True, return_counts=True)
        return (np.cumsum(counts) - counts)[index.ravel()]


class _Run(dict[str, np.ndarray]):
    """The outputs of one run, as a loss function gets them."""

    def __missing__(self, name: str) -> NoReturn:
        raise unknown("output", name, self)


class Objective:
    """Scores candidates. With neither targets nor a loss, the only output is the loss."""

    def __init__(self, targets: object, loss: Loss | None, tolerance: float) -> None:
        if not is_number(tolerance) or not 0 < tolerance < math.inf:
            raise InputError(f"tolerance must be a share above 0, such as 0.05, got {tolerance!r}.")
        if not isinstance(targets, Mapping | None):
            raise InputError(f"targets must be a dict from outputs to values, got {targets!r}.")
        if not (loss is None or isinstance(loss, str) or callable(loss)):
            raise InputError(f"loss must be the name of an output, or a function, got {loss!r}.")
        if taken := [name for name in targets or () if name in ("loss", "generation")]:
            raise InputError(f"An output with a target cannot be called {taken[0]!r}. Rename it.")
        self.goals = {name: read_goal(name, x, tolerance) for name, x in (targets or {}).items()}
        self.loss = loss

    def check(self, shapes: Mapping[str, tuple[int, ...]]) -> None:
        """Refuse outputs, given by their shapes, that this objective cannot be computed from.

        With neither targets nor a loss, this is also where the only output becomes the loss.
        """
        names = [name for name in shapes if name != DIVERGED]
        if self.loss is None and not self.goals:
            if len(names) > 1:
                raise InputError(
                    f"There are several outputs ({', '.join(names)}). Give targets, or a loss."
                )
            self.loss = names[0]
        minimised = [self.loss.removeprefix("-")] if isinstance(self.loss, str) else []
        for name in [*self.goals, *minimised]:
            if name not in names:
                raise unknown("output", name, names)
            if math.prod(shapes[name]) != 1:
                raise InputError(
                    f"The output {name} has the shape {shapes[name]}. Give a loss function that "
                    "turns it into one number."
                )

    def score(self, outputs: Mapping[str, np.ndarray]) -> tuple[Scores, np.ndarray]:
        """Score outputs of shape `[candidate, seed, ...]`; also return which runs diverged."""
        diverged = outputs[DIVERGED].copy()
        losses, values = np.zeros(diverged.shape), {}
        if not diverged.all():
            self.check({name: x.shape[2:] for name, x in outputs.items()})
            values = {name: _real(name, outputs[name]).reshape(losses.shape) for name in self.goals}
            for index in zip(*np.nonzero(~diverged), strict=True):
                losses[index] = self._loss(_Run({name: x[index] for name, x in outputs.items()}))
            diverged |= ~np.isfinite(np.stack([losses, *values.values()])).all(0)

        def mean(runs: ArrayLike) -> np.ndarray:
            return np.where(diverged, 0, runs).sum(1) / (~diverged).sum(1)

        with np.errstate(invalid="ignore", over="ignore"):
            means = {name: mean(values.get(name, 0.0)) for name in self.goals}
            misses = sum(goal.miss(means[name]) ** 2 for name, goal in self.goals.items())
            return Scores(mean(losses) + misses, diverged.sum(1), means), diverged

    def _loss(self, run: _Run) -> float:
        if self.loss is None:
            return 0.0
        if isinstance(self.loss, str):
            name = self.loss.removeprefix("-")
            return _real(name, run[name]).item() * (1 if name == self.loss else -1)
        value = self.loss(run)
        if np.size(value) != 1 or np.asarray(value).dtype.kind not in "biuf":
            raise InputError(f"The loss must return one real number, got {value!r}.")
        return float(np.asarray(value).item())


def _real(name: str, values: ArrayLike) -> np.ndarray:
    if np.iscomplexobj(values):
        raise InputError(f"The output {name} is complex. Give a loss function that makes it real.")
    return np.asarray(values, float)
