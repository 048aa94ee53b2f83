"""Hold the model that a search uses to what `induce` would give.

For speed, a search reads each weight at a fixed time, trusts a rule's closed form, and on the clock
skips most of each protocol. Agreement at the best point does not show that this was harmless: with
a gain of 0, every shortcut is exact. So the model is checked at *probes*:

- the best point, where it must be right to within the tolerance;
- a step from it along each parameter, which shows that the minimum is really one; and
- points from all over the range, which show that no better minimum was hidden.

At the last two, only the difference from the best point counts, and it may be off by some share.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from plasticity_jax.core.rule import Rule
from plasticity_jax.fitting.lanes import DELAYS, Fittable, Synapse
from plasticity_jax.fitting.model import BATCH, Model
from plasticity_jax.fitting.rows import USUAL_DRAWS, RowModel, Settings
from plasticity_jax.fitting.space import Space, free_path
from plasticity_jax.form import stages
from plasticity_jax.protocols import settling
from plasticity_jax.protocols.induce import induce
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support import precision
from plasticity_jax.support.errors import DivergenceError, InputError

FEW = 4
_STEP = 0.2  # From the best point to a near probe, in the coordinates of the search.
_NEAR, _FAR = 0.1, 0.5  # By what share a probe's difference from the best point may be wrong.
_PENDING = 1e-7  # A fractional change after the end that is worth a closer look.


class Probes(NamedTuple):
    """The points of a check. The first is the best point, and the first `near` lie around it."""

    values: np.ndarray
    near: int

    @staticmethod
    def around(space: Space, x: np.ndarray, thorough: bool) -> "Probes":
        """Choose the probes for the best point `x`. The far ones fill up a batch.

        Unless they are `thorough`, one step goes along all parameters, and there are `FEW` in all.
        """
        low, high = space.box
        steps = np.where(high - x > x - low, _STEP, -_STEP)
        rows = np.vstack([x, x + (np.diag(steps) if thorough or not len(x) else steps)])
        spare = (-(len(rows) + 2) % (BATCH if thorough else FEW) + 2) if len(x) else 0
        far = space.sample(spare, np.random.default_rng(0)) if spare else rows[:0]
        return Probes(space.legal(np.clip(np.vstack([rows, far]), low, high)), len(rows))


class Check(NamedTuple):
    """The `plain` run's predictions, by probe and protocol, by which shortened ones are judged.

    `reach` is the size of a change that is absurd for the data. Two such count as equal.
    """

    probes: Probes
    plain: np.ndarray
    tolerance: float
    reach: float

    def misleading(self, predicted: np.ndarray, near: float = _FAR) -> np.ndarray:
        """Say of each protocol whether it misjudges how a probe differs from the best point."""
        true, found = (np.clip(x - x[0], -self.reach, self.reach) for x in (self.plain, predicted))
        share = np.where(np.arange(len(true)) < self.probes.near, near, _FAR)
        allowed = self.tolerance + share * np.nan_to_num(abs(true)).max(1)
        return (abs(found - true) > allowed[:, None]).any(0)

    def off(self, predicted: np.ndarray) -> np.ndarray:
        """Say of each protocol whether it is too wrong at the best point, or at any probe."""
        right = abs(predicted[0] - self.plain[0]) <= self.tolerance
        return ~right | self.misleading(predicted, _NEAR)

    def mend(self, model: Model) -> tuple[bool, bool]:
        """Lengthen what is `off`. Return whether anything was, and whether that was `misleading`.

        It aims at half the tolerance, so that the next best point is likely to pass too.
        """
        values = self.probes.values
        if not model.shortened or not self.off(found := model.predictions(values)).any():
            return False, False
        lengthened = model.lengthen(values, self._replace(tolerance=self.tolerance / 2).off)
        return lengthened, lengthened and bool(self.misleading(found).any())


def _at(model: Model, values: np.ndarray, condition: int) -> tuple[Rule, Synapse]:
    rule, synapse = model.at(values, condition)
    assert isinstance(rule, Rule)
    return rule, synapse


def has_closed_form(model: Model) -> bool:
    """Whether the rule declares that its `advance` is exact."""
    return isinstance(model.rule, Rule) and bool(stages.having(model.rule, "overshoot"))


def check_closed_form(model: Model, values: np.ndarray, predicted: np.ndarray) -> None:
    """Have `induce` check a rule's `advance`, under the protocol that changes the weight most."""
    k = int(abs(predicted).argmax())
    rule, synapse = _at(model, values, k)
    induce(rule, model.protocols[k], **vars(synapse))


def plain_run(model: Model, given: Sequence[Protocol], probes: Probes) -> tuple[np.ndarray, bool]:
    """Return what `induce` would give at the probes, and whether the model's ends had to move.

    `given` are the protocols as the user stated them. Each is read at the model's end for it, and
    again a little later. Where the two differ, `induce` itself finds the end.
    """
    longer = list(model.protocols)
    for k, protocol in enumerate(given if isinstance(model.rule, Rule) else ()):
        rule, synapse = _at(model, probes.values[0], k)
        if ahead := settling.outlook(rule, protocol, synapse.delays, synapse.neuron is not None):
            wait = max(ahead.period, ahead.cycle, settling.WINDOW)
            end = max(longer[k].end(), ahead.last) + wait
            longer[k] = dataclasses.replace(protocol, duration=float(end))
    early, late = model.plain(probes.values, longer)
    if _move_ends(model, given, probes.values, abs(late - early)[: probes.near] > _PENDING):
        return model.plain(probes.values)[0], True
    return early, False


def predictions(
    rule: Fittable,
    names: Sequence[str],
    values: np.ndarray,
    protocols: Sequence[Protocol],
    synapse: Synapse,
    settled: int,
    settings: Sequence[Settings] = (),
    draws: int = USUAL_DRAWS,
) -> np.ndarray:
    """Return what a fitted rule does under new protocols, by point and protocol, from plain runs.

    Args:
        names: Of the free parameters, as a `Fit` has them.
        values: The points.
        settled: For so many of the first points, a run goes on until the weight has settled. The
            others, such as bootstrap refits, are read at the ends that those needed.
        settings: What each protocol varies, as a row of the data could.
        draws: The number of trains over which random spikes are averaged.
    """
    with precision.using_precision("float64"):
        paths = [free_path(rule, name.partition("[")[0]) for name in names]
        longest = values[:, np.isin(paths, DELAYS)].max(initial=0.0)
        settings = settings or [{}] * len(protocols)
        model = RowModel(rule, paths, protocols, settings, synapse, None, longest, draws)
        return model.mean(plain_run(model.runs, model.protocols, Probes(values, settled))[0])


def _move_ends(
    model: Model, given: Sequence[Protocol], values: np.ndarray, moving: np.ndarray
) -> bool:
    """Let the weights settle that are still `moving`, by point and protocol. Say if an end moved.

    A weight that never settles is refused at the best point. At any other, it is passed over.
    """
    now, changed = list(model.protocols), False
    for k in np.flatnonzero(moving.any(0)).tolist():
        row, own = int(moving[:, k].argmax()), float(given[k].end())
        try:
            rule, synapse = _at(model, values[row], k)
            course = induce(rule, given[k], history=True, every=1000.0, **vars(synapse))
        except (InputError, DivergenceError):
            if row == 0:
                raise
            continue
        end = float(course.times[-1])
        if end < own + settling.WINDOW / 2:  # Nothing is pending: the weight only forgets.
            if row == 0 and now[k] is not given[k]:
                now[k], changed = given[k], True
        elif end > now[k].end():  # The margin serves the refits, and saves rounds.
            now[k], changed = dataclasses.replace(given[k], duration=end + (end - own) / 2), True
    if changed:
        model.use(now)
    return changed
