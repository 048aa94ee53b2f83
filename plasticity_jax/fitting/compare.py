"""`compare`: rank fits to one data set, and find the experiment that would tell them apart.

A protocol tells two rules apart if their predictions differ by much more than the doubt in them.
Its *score* is that difference over a standard error with three parts: the spread of each rule's
prediction over its bootstrap refits, and the noise of a typical measurement. All candidates are
first scored with a few refits, and the most promising then with all.
"""

import collections
import dataclasses
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from plasticity_jax.fitting import checks, figures, report, verification
from plasticity_jax.fitting.estimate import Disagreement, Rows, judged, ranking
from plasticity_jax.fitting.leads import Standing, conclusion
from plasticity_jax.fitting.model import BATCH, needs_clock
from plasticity_jax.fitting.planning import Design, Plan, plan
from plasticity_jax.fitting.result import Fit
from plasticity_jax.fitting.rows import USUAL_DRAWS, Settings, path_of, paths_of
from plasticity_jax.fitting.scores import folds_of, weights_of
from plasticity_jax.fitting.ties import has_ties, refuse_open_ties
from plasticity_jax.plot.page import aligned
from plasticity_jax.protocols.irregular import Randomness
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.protocols.summary import describe, identity
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.progress import carrying
from plasticity_jax.support.tracing import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LAGS = (-100, -50, -25, -10, -5, 5, 10, 25, 50)
_FREQUENCIES = (5, 10, 20, 30, 50, 100)
_BURSTS = ((1, 2), (1, 3), (2, 1), (3, 1), (2, 2), (5, 5))
_MIN_SCORE = 2.0  # Standard errors by which two rules must differ for a protocol to be proposed.
_SCREENING = 2 * BATCH - 1  # The refits with which all candidates are tried.
_SHORTLIST = 12  # The candidates that are then tried with all refits.
_NO_SCATTER = (
    "The data do not show how cells scatter, so the number of cells is not planned. Give the rows "
    "their n, or state cell_sd= (--cell-sd)."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """What `compare` returns. Print it for the ranking and the best new experiment.

    Attributes:
        fits: The fits, best first.
        disagreements: Up to five untested protocols on which they differ, the clearest first.
        remark: Why no protocol is proposed, if none is.
        design: The power, and the cells and animals, that each plan assumes.
    """

    fits: tuple[Fit, ...]
    disagreements: tuple[Disagreement, ...]
    remark: str = ""
    design: Design = Design()

    def plan(self, protocol: Protocol | None = None, **settings: float) -> Plan:
        """Return how many cells would tell the two rules apart that differ most on a protocol.

        By default it is the protocol that is proposed first. `settings` are as in `Fit.predict`.
        """
        data = self.fits[0].data
        require(len(set(data.groups)) <= 1, "A plan needs fits to one group. Choose its rows.")
        require(not data.trains, "A plan is for lasting changes, not for trains of responses.")
        if protocol is None:
            require(bool(self.disagreements), f"Name the protocol to plan for. {self.remark}")
            protocol = self.disagreements[0].protocol
        require(isinstance(protocol, Protocol), f"plan takes a Protocol, got {protocol!r}.")
        known = [_known(one, settings) for one in self.fits]
        for name in settings.keys() - {name for own in known for name in own}:
            path_of(self.fits[0].rule, self.fits[0].synapse, name)  # It names the mistake.
        for one, own in zip(self.fits, known, strict=True):
            one.predict(protocol, None, **own)  # It refuses what the protocol leaves open.
        draws = [_predictions(one, [protocol], None, settings)[:, 0] for one in self.fits]
        if (found := _disagreement(self.fits, protocol, draws, self.design).plan) is None:
            raise InputError(_NO_SCATTER)
        return found

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the data with their error bars against each model, and return the axes."""
        return figures.plot(self.fits, ax)

    def save(self, out: str | Path) -> Path:
        """Write `index.html`, `fit.png` and `fit.json` to a folder; return the page's path."""
        return report.write_report(self.fits, self.disagreements, out, self.remark)

    def table(self) -> Rows:
        """Return a header, and a row for each rule."""
        return ranking(self.fits)

    @property
    def standings(self) -> dict[str, Standing]:
        """Each rule's lead over the constant and its gap to the best, with standard errors."""
        return judged(self.fits)

    def __repr__(self) -> str:
        text = aligned(self.table())
        if found := self.standings:
            text += f"\n\n{conclusion(found)}"
            if (data := self.fits[0].data).trains:
                text += f" Each of the {folds_of(data).max() + 1} trains counts as one observation."
        for top in self.disagreements[:1]:
            rows = [[f"  {k}", f"{x:+.2f} ± {top.spread[k]:.2f}"] for k, x in top.predicted.items()]
            text += f"\n\nThe untested protocol on which they disagree most: {top.label}\n"
            text += f"{aligned(rows)}\n{top.plan or _NO_SCATTER}"
        return f"{text}\n\n{self.remark}" if self.remark else text


def compare(
    *fits: Fit,
    candidates: Sequence[Protocol] | None = None,
    power: float = 0.8,
    cells_per_animal: int = 1,
    cell_sd: float | None = None,
    animal_sd: float | None = None,
) -> Comparison:
    """Rank fits to the same data by their leave-one-out error, and propose the next experiment.

    Args:
        fits: Two or more results of `fit`. If one has no leave-one-out error, E ranks them.
        candidates: The protocols to choose from. By default, single pairs and bursts of up to
            five spikes a side, at lags from -100 to 50 ms and 5 to 100 Hz, repeated as the slow
            protocols of the data are. Those in the data are left out, as are those on which the
            rules agree, or on which any predicts a change far beyond those in the data.
        power: How often the proposed experiment should reject the wrong rule. Its `plan` has the
            number of cells for that.
        cells_per_animal: How many of them each animal will give.
        cell_sd: The s.d. between cells, as a fraction. By default, as in the data.
        animal_sd: The further s.d. between animals. By default, as in the data, or 0 if they name
            no animals.

    Returns:
        A `Comparison`, with the `fits` in order, their `standings`, and the `disagreements`.

    Raises:
        KeyboardInterrupt: After Ctrl-C. On it, and on any error while protocols are tried,
            `comparison` has the ranking.
    """
    if len(fits) < 2 or not all(isinstance(one, Fit) for one in fits):
        raise InputError("compare takes two or more results of fit, as in compare(first, second).")
    data, design = fits[0].data, Design(power, cells_per_animal, cell_sd, animal_sd).checked()
    for other in (one.data for one in fits):
        same = data.identities == other.identities and np.array_equal(data.dw, other.dw)
        message = f"Fits to different data cannot be compared: {data.name} and {other.name}."
        require(same and np.array_equal(weights_of(data), weights_of(other)), message)
    names = [one.name for one in fits]
    named = [
        dataclasses.replace(one, name=f"{one.name} ({k})") if names.count(one.name) > 1 else one
        for k, one in enumerate(fits, start=1)
    ]
    # A rule with nothing free has not seen the data, so its error is already a held-out one.
    validated = all(one.loo_error is not None or not one.free for one in fits)
    named.sort(key=lambda x: x.loo_error if validated and x.loo_error is not None else x.error)
    if len(set(data.groups)) > 1:
        return Comparison(tuple(named), (), "No protocol is proposed for data with groups.", design)
    if candidates is None and (data.trains or any(needs_clock(x.rule, x.synapse) for x in fits)):
        cause = "The data are trains of responses" if data.trains else "A rule needs the clock"
        remark = f"{cause}, so no new protocols were tried. Name a few in compare's candidates=."
        return Comparison(tuple(named), (), remark, design)
    tested = {identity(p) for p, own in zip(data.protocols, data.settings, strict=True) if not own}
    pool = _candidates(fits) if candidates is None else list(candidates)
    require(all(isinstance(p, Protocol) for p in pool), "candidates must be a list of Protocols.")
    untested = [p for p in pool if identity(p) not in tested]
    require(bool(untested), "There is no candidate that the data have not already tested.")
    ranked = Comparison(tuple(named), (), "The search for a new protocol was not finished.", design)
    with carrying(comparison=lambda: ranked):
        checks.check_protocols(untested)
        for one in (x for x in named if candidates and not x.settings["ties_chosen"]):
            refuse_open_ties(((describe(p), p, one.rule, one.synapse) for p in untested), data)
        return Comparison(tuple(named), *_disagreements(named, untested, design), design)


def _candidates(fits: Sequence[Fit]) -> list[Protocol]:
    """Return the usual pairs and bursts, but none whose prediction would rest on a convention."""
    protocols = fits[0].data.protocols
    slow = [(p.repeats, float(p.period or 0)) for p in protocols if (p.period or 0) >= 1000]
    repeats, period = collections.Counter(slow or [(60, 1000.0)]).most_common(1)[0][0]
    shapes = [((1, 1), 1), *itertools.product(_BURSTS, _FREQUENCIES)]
    usual = (
        Protocol(
            max(-lag, 0) + np.arange(n_pre) * 1e3 / frequency,
            max(lag, 0) + np.arange(n_post) * 1e3 / frequency,
            repeats,
            period,
        )
        for ((n_pre, n_post), frequency), lag in itertools.product(shapes, _LAGS)
    )
    return [p for p in usual if not any(has_ties(x.rule, p, x.synapse) for x in fits)]


def _known(fit: Fit, settings: Settings) -> dict[str, float]:
    """Return the settings that mean something to a fit's model."""
    names = {*paths_of(fit.rule, fit.synapse, settings), *Randomness._fields}
    return {name: x for name, x in settings.items() if name in names}


def _plausible_values(fit: Fit, name: str, count: int | None) -> np.ndarray:
    """Return a parameter's bootstrap samples, or a grid over its range if it has no effect.

    Refits never move a parameter that the data do not feel. Its samples are then all the same,
    which would pass for certainty under a new protocol that does feel it.
    """
    samples = fit.samples[name][:count]
    if name not in fit.undetermined or not np.allclose(samples, samples[0], 1e-6, 0):
        return samples
    reach = 10 * max(abs(samples[0]), 1)  # Stands in for a limit that is infinite.
    low, high = np.nan_to_num(fit.intervals[name], neginf=-reach, posinf=reach)
    return np.linspace(low, high, len(samples) + 2)[1:-1]


def _predictions(
    fit: Fit, protocols: list[Protocol], refits: int | None, settings: Settings
) -> np.ndarray:
    """Return the fitted rule's predictions, and under them those of some or all of its refits.

    The result is by point and protocol. A `refits` of None means all.
    """
    values = np.array([[fit.parameters[name] for name in fit.free]], float)
    if fit.samples:
        others = np.column_stack([_plausible_values(fit, name, refits) for name in fit.free])
        values = np.vstack([values, others])
    rows = [settings] * len(protocols), fit.settings.get("draws", USUAL_DRAWS)
    return verification.predictions(fit.rule, fit.free, values, protocols, fit.synapse, 1, *rows)


def _scores(fits: Sequence[Fit], draws: Sequence[np.ndarray]) -> np.ndarray:
    """Return the difference between each two rules' predictions, over its standard error."""
    means, spreads = np.array([x[0] for x in draws]), np.array([x.std(0) for x in draws])
    sem, counted = fits[0].data.sem, fits[0].data.counted
    noise = max(np.sqrt(fits[0].error) if sem is None else np.median(sem[counted]), 1e-6)
    errors = np.sqrt(spreads[:, None] ** 2 + spreads**2 + noise**2)
    return np.nan_to_num(abs(means[:, None] - means) / errors)


def _disagreement(
    fits: Sequence[Fit], protocol: Protocol, draws: Sequence[np.ndarray], design: Design
) -> Disagreement:
    """Sum up each fit's `_predictions` for one protocol, and plan for the two that differ most."""
    scores, names = _scores(fits, draws), [one.name for one in fits]
    pair = max(itertools.combinations(range(len(fits)), 2), key=scores.__getitem__)
    return Disagreement(
        protocol,
        {name: float(x[0]) for name, x in zip(names, draws, strict=True)},
        {name: float(x.std()) for name, x in zip(names, draws, strict=True)},
        float(scores[pair]),
        plan({names[k]: draws[k] for k in pair}, fits[0].data, fits[0].scatter, design),
    )


def _disagreements(
    fits: list[Fit], protocols: list[Protocol], design: Design
) -> tuple[tuple[Disagreement, ...], str]:
    """Return the protocols that would best tell the rules apart, or else why there are none."""
    data, draws = fits[0].data, [_predictions(one, protocols, _SCREENING, {}) for one in fits]
    # A plausible change is above -90%, and at most +100% or twice the largest in the data.
    largest = np.quantile(data.dw, 0.9 if data.sem is None else 1.0)  # Cells have outliers.
    means, rough = np.array([x[0] for x in draws]), _scores(fits, draws).max((0, 1))
    plausible = ((means > -0.9) & (means <= max(2 * largest, 1))).all(0)
    best = [protocols[k] for k in np.argsort(-rough, kind="stable") if plausible[k]][:_SHORTLIST]
    found = ()
    if best:
        draws = [_predictions(one, best, None, {}) for one in fits]
        scores = _scores(fits, draws).max((0, 1))
        found = tuple(
            _disagreement(fits, best[k], [x[:, k] for x in draws], design)
            for k in np.argsort(-scores, kind="stable")[:5]
            if scores[k] >= _MIN_SCORE
        )
    remark = f"No experiment is proposed: on all {len(protocols)} untested protocols, the rules "
    remark += f"differ by less than {_MIN_SCORE:g} standard errors"
    absurd = (rough[~plausible] >= _MIN_SCORE).any()
    remark += ", or one predicts an absurd change." if absurd else "."
    return found, "" if found else remark
