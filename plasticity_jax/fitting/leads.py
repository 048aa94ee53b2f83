"""Whether one rule predicts unseen rows better than another, or than a constant, beyond chance.

A *lead* is the other's error E minus one's own. It would come out differently in a new experiment
for two reasons, and its standard error has both. The rows would move, by the scatter about the
better of the two predictions. And each prediction would move, since it was fitted to noisy rows
that may have left it open. The second part is what keeps a lucky guess from counting as a win.

The responses of one train are not independent: they come from the same cells, and a rule that
misses one misses its neighbours. So each train gives one lead, and the standard error is at least
what the spread of those implies. Four trains have three degrees of freedom, however long they are.

Of twenty rules that know nothing, one would still lead the constant at the 5% level. So a lead is
*beyond chance* only if it passes a t test at 5% divided by the number of rules that were tried.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from plasticity_jax.fitting.scatter import LEVEL, Scatter
from plasticity_jax.fitting.scores import constant, error_of, folds_of, squares_of, weights_of
from plasticity_jax.io.measurements import Measurements


@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """A prediction for each row of `data` that was made without it, and its standard error."""

    data: Measurements
    values: np.ndarray
    sd: np.ndarray | float = 0.0

    @functools.cached_property
    def error(self) -> float:
        """E of the predictions."""
        return error_of(self.data, self.values)

    @functools.cached_property
    def scatter(self) -> Scatter:
        """The scatter of the rows about the predictions."""
        return Scatter.of(self.data, self.values, None)

    @property
    def usable(self) -> bool:
        """Whether no prediction diverged."""
        return self.error < 1e100

    @functools.cached_property
    def lead(self) -> "Lead":
        """Its lead over the constant."""
        return Lead.of(self, Constant(self.data))

    def wins(self, tests: int) -> bool:
        """Whether it beats the constant beyond chance, as one of so many rules."""
        return self.usable and self.lead.beyond_chance(tests)

    def doubt(self, scatter: Scatter) -> np.ndarray | float:
        """Return the standard error of each prediction, if the rows scatter so."""
        return self.sd


class Constant(Forecast):
    """Each row as predicted by the weighted mean of the others: the forecast of no rule at all."""

    def __init__(self, data: Measurements) -> None:
        super().__init__(data, constant(data, withheld=True))

    def doubt(self, scatter: Scatter) -> np.ndarray:
        folds = folds_of(self.data)
        shares = weights_of(self.data) ** 2 * (folds != folds[:, None])
        return scatter.errors(shares / shares.sum(1, keepdims=True))[0]


class Lead(NamedTuple):
    """By how much one error is below another, with its standard error and degrees of freedom."""

    value: float
    se: float
    freedom: float

    @staticmethod
    def of(own: Forecast, other: Forecast) -> "Lead":
        """Compare two forecasts of the same data.

        A lead is linear in the data, so its noise is that of a weighted sum. A prediction that
        moves a little changes it in proportion to that prediction's residual.
        """
        data, scatter = own.data, min(own, other, key=lambda x: x.error).scatter
        slope = 2 * weights_of(data) ** 2 / data.counted.sum()
        noise, freedom = scatter.errors((slope * (own.values - other.values))[None])
        fitted = [slope * (data.dw - x.values) * x.doubt(scatter) for x in (own, other)]
        se = float(np.hypot(noise[0], np.linalg.norm(fitted)))
        if data.trains:
            folds = folds_of(data)[data.counted]
            gains = squares_of(data, other.values) - squares_of(data, own.values)
            sizes = np.bincount(folds)
            # The lead is the mean of the trains' leads, each weighted by its share of the rows.
            spread = np.std(np.bincount(folds, gains) / sizes, ddof=1)
            se = max(se, float(spread * np.linalg.norm(sizes) / sizes.sum()))
            freedom = freedom.clip(max=len(sizes) - 1)
        return Lead(other.error - own.error, se, float(min(freedom[0], 1e9)))

    def beyond_chance(self, tests: int) -> bool:
        """Whether it is so large that noise gives one in under 5% of tables, in so many tests."""
        chance = (1 - LEVEL) / max(tests, 2)  # Bonferroni's share, and at most that of one tail.
        return bool(self.value > special.stdtrit(self.freedom, 1 - chance) * self.se + 1e-12)


class Standing(NamedTuple):
    """A rule's lead over the constant, and how far it is behind the rule with the lowest error.

    Of the rules that beat the constant, `tied_for_best` is true of each that no other of them leads
    beyond chance. The defaults are those of a rule that made no usable prediction.
    """

    lead: float | None = None
    lead_se: float | None = None
    beats_constant: bool = False
    behind_best: float | None = None
    behind_best_se: float | None = None
    tied_for_best: bool = False


def standings(
    forecasts: Mapping[str, Forecast | None],
    tests: int,
    searches: Mapping[str, Sequence[Forecast]] | None = None,
) -> dict[str, Standing]:
    """Judge forecasts of one data set, of which there are `tests` once all are made.

    With `searches`, the verdicts rest on those forecasts instead, and must hold in each of them.
    """
    found = dict.fromkeys(forecasts, Standing())
    usable = {name: x for name, x in forecasts.items() if x is not None and x.usable}
    if searches is None:
        searches = {name: [x] for name, x in usable.items()}
    winners = {k: x for k, x in searches.items() if x and all(y.wins(tests) for y in x)}

    def trails(own: Sequence[Forecast], other: Sequence[Forecast]) -> bool:
        return all(Lead.of(*pair).beyond_chance(tests) for pair in zip(other, own, strict=True))

    for name, wins in winners.items():
        tied = not any(trails(wins, other) for other in winners.values())
        found[name] = Standing(beats_constant=True, tied_for_best=tied)
    for name, own in usable.items():
        best = min(usable.values(), key=lambda x: x.error)
        gap = Lead(0.0, 0.0, 1) if own is best else Lead.of(best, own)
        found[name] = found[name]._replace(
            lead=own.lead.value, lead_se=own.lead.se, behind_best=gap.value, behind_best_se=gap.se
        )
    return found


def with_error(value: float | None, se: float | None) -> str | None:
    """Write a number with its standard error, to the second digit of that error."""
    if value is None or se is None:
        return None
    if not 1e-6 < se < 1e4:
        return f"{value:.2g} ± {se:.1g}"
    digits = max(1 - math.floor(math.log10(se)), 0)
    return f"{value:.{digits}f} ± {se:.{digits}f}"


def conclusion(judged: Mapping[str, Standing]) -> str:
    """Say in a sentence or two what the standings on one data set show."""
    winners = sorted(name for name, x in judged.items() if x.beats_constant)
    tied = sorted(name for name, x in judged.items() if x.tied_for_best)
    if not winners:
        return "We cannot tell: no rule beats the constant beyond chance."
    if len(winners) == 1:
        return "Only " * (len(judged) > 1) + f"{winners[0]} beats the constant beyond chance."
    text = f"{', '.join(winners)} beat the constant beyond chance."
    if len(tied) == 1:
        return f"{text} Of these, {tied[0]} is best."
    among = "" if tied == winners else f" of {', '.join(tied)}"
    return f"{text} We cannot tell which is best{among}."
