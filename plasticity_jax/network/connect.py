"""`Connect`: a rule for which neurons are connected, and the drawing of its synapses.

A draw must never hold a table of all pairs: 100,000 neurons have 1e10 of them. There are three
methods, and each yields its synapses a block of neurons at a time:

- One probability for all: draw the gaps between the pairs that are taken (`random_pairs`). The time
  is in proportion to the synapses.
- A fixed degree: draw that many partners for each neuron.
- Anything else: list the candidates, ask `p` about each, and draw. With a `max_distance`, a tree
  finds the candidates (`pairs.py`). Otherwise they are all pairs.

The order and the size of the draws decide what a seed gives, so they must not change.
"""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
from jax.typing import ArrayLike

from plasticity_jax.core.module import Module, option, param
from plasticity_jax.network.connectivity import Sparse, check_size, joined, random_pairs
from plasticity_jax.network.functions import Generators, evaluate
from plasticity_jax.network.held import Share
from plasticity_jax.network.pairs import BLOCK, Neighbours, Pairs, Space, all_pairs, slack_of
from plasticity_jax.network.parts import Part
from plasticity_jax.support.errors import InputError, StructureError
from plasticity_jax.support.tracing import is_traced, require
from plasticity_jax.support.types import Number

_MOST_PAIRS = 10**11  # To look at more would take hours.
_FEW_PAIRS = 10**7  # These are drawn sooner than their synapses are estimated.
_SAMPLE = 32


class Connect(Module):
    """A rule for which neurons are connected. The `Network` draws a `Sparse` from it.

    With no arguments it connects every pair. The synapses are sorted by source and then by target.
    The draw depends on the network's `wiring_seed` and the projection's name.

    A function `p` sees the pairs in blocks. Distances allow for the rounding of the positions, in
    float32 too: on a grid with a spacing of 0.1, `max_distance=0.2` and `d <= 0.2` both reach two
    neighbours each way. Positions whose rounding exceeds a tenth of `max_distance` are refused.

    It looks at no more than 1e11 pairs, which limits a function `p` without `max_distance` to about
    300,000 neurons a side. That count and the number of synapses are estimated from 32 neurons, so
    that too large a draw is refused at once.

    Args:
        p: The probability of each pair: a number, or a function of the indices `(pre, post)` or of
            the `distance`, which is fastest if it takes arrays. With a degree, a function gives
            the relative chance of each partner, as they are drawn one after the other.
        in_degree: Give each target this many sources.
        out_degree: Give each source this many targets.
        one_to_one: Connect the k-th source to the k-th target.
        autapses: Whether a neuron may be connected to itself.
        multapses: Whether a fixed degree may draw the same partner more than once.
        positions: A number or a row of coordinates for each neuron of the source population.
        target_positions: The same for the target population, if it has other positions.
        max_distance: Connect no pair that is further apart. Only nearer pairs are then looked at.
        period: The length after which space wraps around: one, or one for each coordinate.
        label: Draw under this name. Projections with equal rules, ends and labels share a graph.
    """

    p: float | Callable[..., ArrayLike] | None = option(None)
    in_degree: int | None = option(None, at_least=0)
    out_degree: int | None = option(None, at_least=0)
    one_to_one: bool = option(False)
    autapses: bool = option(True)
    multapses: bool = option(False)
    positions: Number | None = param(None)
    target_positions: Number | None = param(None)
    max_distance: float | None = option(None, at_least=0)
    period: float | tuple[float, ...] | None = option(None, above=0)
    label: str | None = option(None)

    def __check_init__(self) -> None:
        if is_traced(self):
            raise StructureError("Connect needs concrete positions: they decide the synapses.")
        number = self.p is not None and not callable(self.p)
        if number and not (isinstance(self.p, int | float) and 0 <= self.p <= 1):
            raise InputError(f"Connect.p must lie from 0 to 1, or be a function: {self.p!r}.")
        degrees = [x for x in (self.in_degree, self.out_degree) if x is not None]
        for degree in degrees:
            require(type(degree) is int, f"Connect: a degree must be a whole number: {degree!r}.")
        require(
            len(degrees) + bool(self.one_to_one) <= 1,
            "Connect takes only one of in_degree, out_degree and one_to_one.",
        )
        require(not (degrees and number), "Connect takes a degree or a number p, not both.")
        require(bool(degrees) or not self.multapses, "Connect.multapses needs a fixed degree.")
        for name in ("target_positions", "max_distance", "period"):
            given = getattr(self, name) is not None
            require(not given or self.positions is not None, f"Connect.{name} needs positions.")

    def space(self, source: Part, target: Part) -> Space | None:
        """Return the positions, after checking that they fit the populations."""
        if self.positions is None:
            return None
        other = "positions" if self.target_positions is None else "target_positions"
        pre = _points(self.positions, source, "positions")
        post = _points(getattr(self, other), target, other)
        width = pre.shape[1]
        require(post.shape[1] == width, "Connect: sources and targets need as many coordinates.")
        slack = slack_of(self.positions) + slack_of(getattr(self, other))
        if self.max_distance and slack > self.max_distance / 10:
            raise InputError(
                f"Connect.positions are too coarse for a max_distance of {self.max_distance:g}: "
                f"their rounding can move a distance by {slack:.2g}. Compute them in float64, as "
                "NumPy does."
            )
        if self.period is None:
            return Space(pre, post, None, slack)
        fits = np.shape(self.period) in ((), (width,)) and np.isfinite(self.period).all()
        require(fits, f"Connect.period needs one finite length, or {width}: {self.period}.")
        return Space(pre, post, np.asarray(self.period) + np.zeros(width), slack)

    def draw(
        self, source: Part, target: Part, rng: np.random.Generator, share: Share | None = None
    ) -> Sparse:
        """Return the synapses between two populations or their parts, or a process's share."""
        draw = _Draw(self, source, target, rng, float(np.mean(share.own)) if share else 1.0)
        if share:
            return share.of_blocks(draw.blocks(), source.n, target.n)
        pre, post = joined(draw.blocks())
        if draw.flipped:
            order = np.argsort(pre.astype(np.min_scalar_type(source.n)), kind="stable")
            pre, post = pre[order], post[order]
        return Sparse(pre, post, source.n, target.n)


def _points(positions: Number, part: Part, name: str) -> np.ndarray:
    points = np.asarray(positions, float)
    if points.ndim not in (1, 2) or len(points) != part.n or not points.size:
        raise InputError(
            f"Connect.{name} has shape {points.shape}, but needs a number or a row for each of the "
            f"{part.n} neurons of {part.name!r}. Give target_positions if the targets have others."
        )
    require(np.isfinite(points), f"Connect.{name} must be finite.")
    return points.reshape(part.n, -1)


class _Draw:
    """One draw. Each of the `rows` gets partners among the `columns`.

    The rows are the sources, or under a fixed in-degree the targets.
    """

    def __init__(
        self, rule: Connect, source: Part, target: Part, rng: np.random.Generator, kept: float
    ) -> None:
        self.rule, self.rng, self.space = rule, rng, rule.space(source, target)
        self.kept = kept  # The fraction of the synapses that needs room here.
        self.sizes, self.flipped = (source.n, target.n), rule.in_degree is not None
        self.rows, self.columns = (target, source) if self.flipped else (source, target)
        self.degree = rule.in_degree if self.flipped else rule.out_degree
        self.no_self = not rule.autapses and source.name == target.name
        self.near, space = None, self.space
        if space is not None and rule.max_distance is not None and not rule.one_to_one:
            space = space._replace(pre=space.post, post=space.pre) if self.flipped else space
            self.near = Neighbours(self.columns.members, space, rule.max_distance)

    def blocks(self) -> Iterator[Pairs]:
        """Yield the sources and the targets of the synapses, some rows at a time."""
        if self.degree is not None:
            self._room(self.degree * self.rows.size)
        if self.rule.one_to_one or callable(self.rule.p) or self.rule.max_distance is not None:
            blocks = self._pair_by_pair()
        else:
            blocks = self._by_chance() if self.degree is None else self._by_degree()
        return ((columns, rows) if self.flipped else (rows, columns) for rows, columns in blocks)

    def _room(self, count: float) -> None:
        check_size(*self.sizes, self.kept * count, "Connect")

    def _without_self(self, rows: np.ndarray, columns: np.ndarray) -> Pairs:
        if not self.no_self:
            return rows, columns
        return rows[rows != columns], columns[rows != columns]

    def _by_chance(self) -> Iterator[Pairs]:
        p = 1.0 if self.rule.p is None else cast(float, self.rule.p)
        self._room(p * self.rows.size * self.columns.size)
        for rows, columns in random_pairs(self.rows.size, self.columns.size, p, self.rng):
            yield self._without_self(self.rows.members[rows], self.columns.members[columns])

    def _by_degree(self) -> Iterator[Pairs]:
        """Draw each row's partners, all with the same chance."""
        degree, rows = self.degree or 0, self.rows.members
        own = self.columns.places(rows) if self.no_self else np.full(len(rows), -1)
        on_offer, height = self.columns.size - (own >= 0), max(BLOCK // max(degree, 1), 1)
        self._require_enough(rows, on_offer)
        for block in (slice(k, k + height) for k in range(0, len(rows), height)):
            chosen = np.empty((len(rows[block]), degree), np.int32)
            for row, count in zip(chosen, on_offer[block], strict=True):
                row[:] = self.rng.choice(count, degree, replace=self.rule.multapses, shuffle=False)
            # A neuron that may not choose itself draws from one fewer, and skips its own place.
            chosen += (own[block, None] >= 0) & (chosen >= own[block, None])
            chosen.sort(axis=1)
            yield np.repeat(rows[block], degree), self.columns.members[chosen.ravel()]

    def _require_enough(self, rows: np.ndarray, on_offer: np.ndarray) -> None:
        needed = min(self.degree or 0, 1) if self.rule.multapses else self.degree
        if (short := np.flatnonzero(on_offer < needed)).size:
            name, kind = ("in_degree", "sources") if self.flipped else ("out_degree", "targets")
            raise InputError(
                f"Connect.{name} is {self.degree}, but neuron {rows[short[0]]} of "
                f"{self.rows.name!r} has only {on_offer[short[0]]} possible {kind}."
            )

    def _candidates(self, rows: np.ndarray) -> Iterator[Pairs]:
        """Yield, in blocks, the pairs of these rows that could be connected."""
        columns, space, reach = self.columns.members, self.space, self.rule.max_distance
        if not self.rule.one_to_one:
            return all_pairs(rows, columns) if self.near is None else self.near.pairs(rows)
        sizes = f"{len(rows)} sources and {len(columns)} targets"
        require(len(rows) == len(columns), f"Connect.one_to_one cannot match {sizes}.")
        if space is None or reach is None:
            return iter([(rows, columns)])
        near = space.distance(rows, columns) <= space.widened(reach)
        return iter([(rows[near], columns[near])])

    def _refuse_too_many(self) -> None:
        """Estimate the pairs and the synapses from a few rows, before any time is spent on all."""
        rows, p = self.rows.members, self.rule.p
        if self.rule.one_to_one or len(rows) * self.columns.size <= _FEW_PAIRS:
            return
        sample = np.unique(np.random.default_rng(0).choice(rows, _SAMPLE))

        def total(each: np.ndarray) -> float:
            # The two largest are left out, so that a hub in the sample cannot cause a refusal.
            return float(np.sort(each)[:-2].sum()) / len(sample) * len(rows)

        pairs = total(self.near.counts(sample)) if self.near else len(rows) * self.columns.size
        if self.degree is None and not callable(p):
            self._room(pairs * (1.0 if p is None else p))
        if pairs > _MOST_PAIRS:
            raise InputError(
                f"Connect would have to look at about {pairs:.2g} pairs of neurons, and its limit "
                f"is {_MOST_PAIRS:.0g}. Give positions and a smaller max_distance, or a number p."
            )
        if self.degree is None and callable(p) and pairs > _FEW_PAIRS:
            generators, expected = Generators(p), np.zeros(len(sample))
            for block in self._candidates(sample):
                own, others = self._without_self(*block)
                np.add.at(expected, np.searchsorted(sample, own), self._chances(own, others))
            generators.restore()
            self._room(total(expected))

    def _chances(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the probability of each pair, or under a fixed degree its relative chance."""
        if not callable(p := self.rule.p):
            return np.full(len(rows), 1.0 if p is None else p)
        pre, post = (columns, rows) if self.flipped else (rows, columns)
        chances = evaluate(p, (pre, post), self.space, "Connect.p")
        if is_traced(chances):
            raise StructureError("Connect.p needs concrete values: they decide the synapses.")
        valid = (chances >= 0) & (chances <= 1 if self.degree is None else chances < np.inf)
        if not valid.all():
            k = np.argmin(valid)
            raise InputError(
                f"Connect.p gave {chances[k]:g} for source {pre[k]} and target {post[k]}, which is "
                "no probability."
            )
        return np.asarray(chances)

    def _pair_by_pair(self) -> Iterator[Pairs]:
        self._refuse_too_many()
        degrees, count = np.zeros(self.rows.n, int), 0
        for block in self._candidates(self.rows.members):
            rows, columns = self._without_self(*block)
            chances = self._chances(rows, columns)
            if self.degree is None:
                kept = self.rng.random(len(rows)) < chances
            else:
                kept = self._partners(rows, chances)
            np.add.at(degrees, rows := rows[kept], 1)
            self._room(count := count + len(rows))
            yield rows, columns[kept]
        if self.degree is not None:  # A row may have had no candidate at all.
            self._require_enough(self.rows.members, degrees[self.rows.members])

    def _partners(self, rows: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """Choose `degree` of the candidates of each row, and return their positions."""
        possible = np.flatnonzero(chances > 0)
        neurons, starts, counts = np.unique(rows[possible], return_index=True, return_counts=True)
        self._require_enough(neurons, counts)
        chosen = np.empty((len(neurons), self.degree or 0), np.int64)
        for row, start, count in zip(chosen, starts, counts, strict=True):
            own = possible[start : start + count]
            if self.rule.multapses:
                row[:] = self.rng.choice(own, len(row), p=chances[own] / chances[own].sum())
            else:
                # The Gumbel top-k method draws without replacement. Each candidate waits a random
                # time, the shorter the greater its chance, and the first to arrive are taken.
                times = -self.rng.gumbel(size=count) - np.log(chances[own])
                row[:] = own[np.argpartition(times, len(row) - 1)[: len(row)]]
        return np.sort(chosen, axis=None)
