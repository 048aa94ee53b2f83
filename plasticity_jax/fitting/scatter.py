"""How measurements scatter about a rule: between animals, conditions and cells.

The stated s.e.m. is rarely all the noise. Cells differ by more than each one's own error, and the
cells of one animal lean the same way. So the residuals are taken to be the stated noise plus that
of a few *sources*. A source draws one number for each animal, condition or cell, and moves all of
its members by that. Further sources move them in proportion to the predicted change: cells that
change more also differ more, and an animal may be strong in potentiation or in depression.

The variances of the sources are estimated by restricted maximum likelihood (REML). That looks only
at the part of the residuals that no change of the parameters could have removed, so the fit's own
flexibility does not hide scatter. A variance cannot be negative, so each needless source widens the
intervals a little. All but the plain ones of cells and animals are therefore dropped if they hardly
help. Three animals say little about their variance, so the quantiles of an interval are Student's,
with the degrees of freedom of Satterthwaite's approximation.
"""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from plasticity_jax.io.measurements import Measurements
from plasticity_jax.io.pooling import grouped

LEVEL = 0.95
_SPARE = 15  # The degrees of freedom from which cells may scatter in proportion to their change.
_WORTH = 1.0  # By how much an optional source must lower the deviance to be kept.
_ROUNDS = 100
_ENOUGH = 400  # So many measurements show the scatter well. The work grows with their cube.


def critical(freedom: np.ndarray | float) -> np.ndarray:
    """Return the half width of an interval, in standard errors with so many degrees of freedom."""
    return special.stdtrit(np.minimum(freedom, 1e9), (1 + LEVEL) / 2)


def sem_freedom(data: Measurements) -> np.ndarray:
    """Return the degrees of freedom of each row's s.e.m. Without a count, it is taken as exact."""
    return np.where(data.n > 1, np.maximum(data.n - 1, 2), 1e9)


class Source(NamedTuple):
    """One cause of scatter, at the `level` of the cell, the animal or the condition.

    It draws a number for each of its members. `loadings[unit, member]` is how far that moves a
    measurement: by 1 for a plain source, and by the predicted change for a `proportional` one. With
    two cells of one animal and one of another, the plain source of animals has [[1, 0], [1, 0], [0,
    1]].
    """

    level: str
    proportional: bool
    loadings: sparse.csr_array


class _Units(NamedTuple):
    """The finest measurements: the cells behind the rows if those are kept, or else the rows."""

    rows: np.ndarray
    dw: np.ndarray
    stated: np.ndarray  # The variance of each that the table gives.
    animals: Sequence[str]

    @staticmethod
    def of(data: Measurements) -> "_Units":
        if data.cells:
            rows, offsets, animals = zip(*data.cells, strict=True)
            return _Units(np.array(rows), data.dw[[*rows]] + offsets, np.zeros(len(rows)), animals)
        # An s.e.m. from a few cells may be too small, by as much as Student's t allows for.
        doubt = critical(sem_freedom(data)) / critical(np.inf)
        stated = np.zeros(len(data)) if data.sem is None else (doubt * data.sem) ** 2
        return _Units(np.arange(len(data)), data.dw, stated, data.animals)


def _numbered(keys: Iterable[Hashable]) -> tuple[int, ...]:
    """Number the keys as they first appear, so that two equal partitions get equal numbers."""
    numbers: dict[Hashable, int] = {}
    return tuple(numbers.setdefault(key, len(numbers)) for key in keys)


def _sample(clusters: Sequence[int]) -> np.ndarray:
    """Say which measurements to use: all or, of very many, a few from each of many clusters."""
    if len(clusters) <= _ENOUGH:
        return np.ones(len(clusters), bool)
    members, rng = grouped(clusters), np.random.default_rng(0)
    each, order = max(_ENOUGH // len(members), 4), rng.permutation(len(members))
    chosen = np.concatenate([rng.permutation(members[k])[:each] for k in order])
    return np.isin(np.arange(len(clusters)), chosen[:_ENOUGH])


def _sources(data: Measurements, units: _Units, predicted: np.ndarray, spare: int) -> list[Source]:
    """List the sources that the design can tell apart.

    Of two with the same members, the first stays: if each animal gave one cell, nothing can say
    which of the two scatters. `spare` is the number of measurements beyond those that the fit uses
    up.
    """
    count, groups = len(units.rows), [data.groups[k] if data.groups else "" for k in units.rows]
    each, levels = tuple(range(count)), {}
    if data.cells or data.sem is None or (data.n == 1).all():
        levels[each] = "cell"
    if units.animals:
        levels.setdefault(_numbered(units.animals), "animal")
        # An animal may respond to a drug in its own way, and names may start anew in each group.
        levels.setdefault(_numbered(zip(units.animals, groups, strict=True)), "animal in a group")
    if levels.get(each) == "cell" and not data.cells:
        alike = zip(data.identities, groups, strict=True)
        levels.setdefault(_numbered(alike), "condition")
    else:
        levels.setdefault(_numbered(units.rows), "condition")
    sources = []
    for members, level in levels.items():
        scales = [np.ones(count)]
        if level.startswith("animal"):
            scales += [predicted.clip(min=0), predicted.clip(max=0)]
        elif members == each and spare >= _SPARE:
            scales.append(predicted)
        for number, scale in enumerate(scales):
            loadings = sparse.csr_array((scale, (each, members)))
            sources.append(Source(level, number > 0, loadings))
    return sources


class _Likelihood(NamedTuple):
    """Minus twice the restricted log likelihood, with its slope and expected curvature."""

    variances: np.ndarray
    deviance: float
    slope: np.ndarray
    curvature: np.ndarray


class _Residuals:
    """Residuals, with their stated variances, the directions that the fit can move, and sources."""

    def __init__(
        self, values: np.ndarray, stated: np.ndarray, fitted: np.ndarray, sources: Sequence[Source]
    ) -> None:
        self.values, self.stated, self.fitted, self.sources = values, stated, fitted, sources
        # The members of all sources side by side, and which source each belongs to.
        parts = [x.loadings[:, np.unique(x.loadings.indices)] for x in sources]
        columns = parts or [sparse.csr_array((len(values), 0))]
        self.members = sparse.csr_array(sparse.hstack(columns).T)
        self.dense = self.members.toarray()
        self.owners = np.eye(len(sources)).repeat([x.shape[1] for x in parts], axis=1)
        self.loadings = self.members.T

    def likelihood(self, variances: np.ndarray) -> _Likelihood:
        """Say how well these variances of the sources explain the residuals r.

        With V the covariance that they imply, and X the fitted directions, the deviance is
        log det V + log det(X' V⁻¹ X) + r' P r. P is called `blind` here.
        """
        each = variances @ self.owners
        covariance = np.diag(self.stated) + self.loadings @ (each[:, None] * self.dense)
        inverse = np.linalg.inv(covariance)
        weighted = inverse @ self.fitted
        normal = self.fitted.T @ weighted
        # This weighs residuals by their inverse covariance, and is blind to the fitted directions.
        blind = inverse - weighted @ np.linalg.solve(normal, weighted.T)
        pull, overlap = blind @ self.values, self.members @ (self.members @ blind).T
        sizes = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(normal)[1]
        return _Likelihood(
            variances,
            float(sizes + self.values @ pull),
            self.owners @ (overlap.diagonal() - (self.dense @ pull) ** 2),
            self.owners @ overlap**2 @ self.owners.T,
        )

    def most_likely(self, start: np.ndarray, allowed: np.ndarray) -> _Likelihood:
        """Find the variances of the allowed sources, by Newton steps that keep them above 0.

        Each step goes to the minimum of a parabola through the deviance. Among variances that are
        not negative, that is a problem of least squares, which `nnls` solves. The step is then
        halved until the deviance really falls. All variances are scaled by their curvature, since
        they differ widely.
        """
        here = self.likelihood(start * allowed)
        for _ in range(_ROUNDS if allowed.any() else 0):
            # A source that the fit absorbs whole, such as the gain of a lone animal, stays at 0.
            size = np.sqrt(here.curvature.diagonal())
            size = np.where(allowed & (size > 1e-7 * size.max()), size, np.inf)
            curvature = here.curvature / np.outer(size, size) + 1e-8 * np.eye(len(size))
            root = np.linalg.cholesky(curvature)
            now = here.variances * np.nan_to_num(size, posinf=0)
            goal = root.T @ now - np.linalg.solve(root, here.slope / size)
            step = optimize.nnls(root.T, goal)[0] / size - here.variances
            if (gain := -here.slope @ step) < 1e-6:
                break
            for share in 0.5 ** np.arange(12):
                there = self.likelihood(here.variances + share * step)
                if there.deviance < here.deviance - share * gain / 4:
                    here = there
                    break
            else:
                break
        return here

    def simplest(self) -> tuple[_Likelihood, float | None]:
        """Drop the optional sources that hardly help. Return the rest, and `Scatter.misfit`.

        A right rule leaves no scatter between conditions. So the misfit is the p value of a
        likelihood ratio test, of all sources against all but those.
        """
        levels = np.array([x.level for x in self.sources], str)
        plain = np.array([not x.proportional for x in self.sources], bool)
        start, allowed = plain * np.mean(self.values**2), np.ones(len(plain), bool)
        best, misfit = self.most_likely(start, allowed), None
        if (between := levels == "condition").any():
            gain = self.most_likely(start, ~between).deviance - best.deviance
            misfit = float(special.chdtrc(between.sum(), max(gain, 0)))
        optional = ~(plain & np.isin(levels, ("cell", "animal")))
        while (doubtful := np.flatnonzero(optional & (best.variances > 0))).size:
            weakest = doubtful[(best.variances**2 * best.curvature.diagonal())[doubtful].argmin()]
            allowed = (~optional | (best.variances > 0)) & (np.arange(len(plain)) != weakest)
            without = self.most_likely(best.variances, allowed)
            if without.deviance > best.deviance + _WORTH:
                break
            best = without
        return best, misfit


@dataclasses.dataclass(frozen=True, eq=False)
class Scatter:
    """The noise of the rows of a data set.

    Attributes:
        stated: The variance of each row that follows from its s.e.m.
        sources: The further causes of scatter, with their loadings on the rows.
        variances: The variance of each source's draws.
        doubt: The covariance of those estimates.
        misfit: The chance of so much scatter between conditions if the rule were right, or None
            if the design cannot tell it from that of cells or animals.
    """

    stated: np.ndarray
    sources: tuple[Source, ...]
    variances: np.ndarray
    doubt: np.ndarray
    misfit: float | None

    @staticmethod
    def of(data: Measurements, predicted: np.ndarray, jacobian: np.ndarray | None) -> "Scatter":
        """Estimate it. `jacobian` is None for predictions that were not fitted to these rows."""
        units = _Units.of(data)
        rows = units.rows
        kept = data.counted[rows]
        kept &= _sample(_numbered(units.animals or map(data.identities.__getitem__, rows)))
        slopes = np.zeros((len(data), 0)) if jacobian is None else jacobian
        # The ways in which a change of the parameters can move the predictions.
        directions, sizes, _ = np.linalg.svd(slopes[rows[kept]], full_matrices=False)
        fitted = directions[:, sizes > 1e-8 * sizes.max(initial=0)]
        spare = int(kept.sum()) - fitted.shape[1]
        sources = _sources(data, units, predicted[rows], spare) if spare > 0 else []
        values = (units.dw - predicted[rows])[kept]
        stated = units.stated + 1e-8 * values.var() + 1e-20  # Never 0, for the inverse's sake.
        seen = [x._replace(loadings=x.loadings[kept]) for x in sources]
        best, misfit = _Residuals(values, stated[kept], fitted, seen).simplest()
        doubt, found = np.zeros((len(seen),) * 2), np.flatnonzero(best.variances)
        if found.size:
            curvature = best.curvature[np.ix_(found, found)]
            size = np.outer(*[np.sqrt(curvature.diagonal())] * 2)
            doubt[np.ix_(found, found)] = 2 * np.linalg.pinv(curvature / size, 1e-6) / size
        # So far all was by measurement. A row is the mean of its own.
        mean = sparse.csr_array((1 / np.bincount(rows)[rows], (rows, np.arange(len(rows)))))
        on_rows = tuple(x._replace(loadings=mean @ x.loadings) for x in sources)
        return Scatter(mean**2 @ stated, on_rows, best.variances, doubt, misfit)

    def errors(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the standard errors of the sums `weights @ dw`, and their degrees of freedom.

        A variance that was estimated with n degrees of freedom has a variance of its own, of 2 / n
        times its square. Satterthwaite's approximation solves that for n.
        """
        shares = np.zeros((len(weights), len(self.sources)))
        for k, source in enumerate(self.sources):
            shares[:, k] = ((weights @ source.loadings) ** 2).sum(1)
        variance = weights**2 @ self.stated + shares @ self.variances
        doubt = np.einsum("qk,kl,ql->q", shares, self.doubt, shares)
        freedom = np.divide(2 * variance**2, doubt, np.full(len(doubt), np.inf), where=doubt > 0)
        return np.sqrt(variance), np.maximum(freedom, 1)

    @property
    def by_row(self) -> np.ndarray:
        """The standard deviation of each row."""
        parts = zip(self.sources, self.variances, strict=True)
        return np.sqrt(self.stated + sum(v * (x.loadings**2).sum(1) for x, v in parts))

    def draw(self, data: Measurements, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return the noise of new experiments: new animals, with new cells, and their errors."""
        noise = np.zeros((count, len(data)))
        if data.sem is not None and not data.cells:
            noise += data.sem * rng.standard_t(sem_freedom(data), noise.shape)
        for source, variance in zip(self.sources, self.variances, strict=True):
            draws = rng.standard_normal((count, source.loadings.shape[1]))  # pyright: ignore
            noise += np.sqrt(variance) * draws @ source.loadings.T
        return noise

    def by_level(self) -> dict[str, float]:
        """Return the s.d. that each level adds to a typical cell or condition."""
        found: dict[str, float] = {}
        for source, variance in zip(self.sources, self.variances, strict=True):
            level = source.level.partition(" ")[0]
            size = np.mean(source.loadings.sum(1) ** 2)
            found[level] = float(np.hypot(found.get(level, 0), np.sqrt(variance * size)))
        return found
