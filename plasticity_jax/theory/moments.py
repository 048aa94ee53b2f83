"""The exact mean and variance of a weight's change, from polynomial equations.

A polynomial in the symbols is a vector, with one entry for each monomial. Whatever happens to the
symbols is then a matrix. For a trace x, a spike turns x² into x² + 2 x + 1, and decay changes x² at
the rate -2 x² / tau. Under Poisson spikes, the *generator*

    L = flow + pre_rate (pre jump - 1) + post_rate (post jump - 1)

gives the rate at which the mean of any polynomial changes, and exp(t L) f is the polynomial that
predicts f a time t ahead. The steady means of all monomials are the row p with p L = 0. Only the
monomials that the rule's own lead to are needed, and for traces those are few.

For a trace x of pre spikes at the rate r, L x = r - x / tau. So the basis is (1, x), and the steady
mean of x is r tau. If each post spike adds a x to the weight, the drift is post_rate a r tau.

Products of matrices are read from left to right in the order of time: p A exp(t L) B 1 is the mean
of what A weighs now, times what B weighs a time t later.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import linalg

from plasticity_jax.form.polynomials import Monomial
from plasticity_jax.support.types import Array, Number
from plasticity_jax.theory.equations import BETWEEN, SIDES, Equations, NotPolynomialError, Terms
from plasticity_jax.theory.holding import Trains

_MOST_MONOMIALS, _MOST_FACTORS, _MOST_TERMS = 400, 24, 5000
_NODES = 64  # Of the one integral, over the distance between two pairs that overlap.

_Spelled: TypeAlias = dict[tuple[Monomial, tuple[int, ...]], int]
"""A polynomial with letters for numbers: how often each monomial comes with which coefficients."""


class Moments(NamedTuple):
    """The change and the growth of its variance, per second, and whether traces settle at all.

    Within this file, time is in ms and rates are per ms. Only these two results are per second.
    """

    drift: Array
    diffusion: Array
    settles: Array


def _times(a: Monomial, b: Monomial) -> Monomial:
    return tuple(sorted(a + b))


def _product(a: _Spelled, b: _Spelled) -> _Spelled:
    found: _Spelled = collections.Counter()
    for ((i, left), m), ((j, right), n) in itertools.product(a.items(), b.items()):
        found[_times(i, j), tuple(sorted(left + right))] += m * n
    _check_size(len(found) <= _MOST_TERMS)
    return found


def _check_size(fits: bool) -> None:
    if not fits:
        raise NotPolynomialError("the means of its traces depend on too many higher moments")


class Basis:
    """Some monomials and all that they lead to, with the matrices that act on them.

    With `squared`, it has the products of any two too, which a variance needs.

    Multiplying out traced coefficients one by one would make a huge program. So the algebra is done
    on letters, which are places in the list `_numbers`. Each matrix is then filled in by one
    operation.
    """

    def __init__(self, equations: Equations, seeds: Iterable[Monomial], squared: bool) -> None:
        self._numbers: list[Array] = []
        self._moves = {
            event: {name: self._spelled(terms) for name, terms in own.items()}
            for event, own in equations.moves.items()
        }
        self._images: dict[Monomial, dict[str, _Spelled]] = {}
        self._close([(), *seeds])
        if squared:
            self._close([_times(a, b) for a in self._images for b in self._images])
        # In this order the matrices of traces are triangular, and so are solved to the last digit.
        self.monomials = sorted(self._images, key=lambda k: (len(k), k))
        self._place = {k: number for number, k in enumerate(self.monomials)}
        self.identity = np.eye(len(self.monomials))
        self.one = self.identity[0]

    def _spelled(self, terms: Terms) -> _Spelled:
        first = len(self._numbers)
        self._numbers += terms.values()
        return {(k, (first + number,)): 1 for number, k in enumerate(terms)}

    def _image(self, event: str, monomial: Monomial) -> _Spelled:
        """Return what a monomial becomes at a spike, or its rate of change between spikes."""
        moves = self._moves[event]
        if event != BETWEEN:
            factors = ({((x,), ()): 1} | moves.get(x, {}) for x in monomial)
            return functools.reduce(_product, factors, {((), ()): 1})
        found: collections.Counter = collections.Counter()
        for k, x in enumerate(monomial):
            found.update(_product({(monomial[:k] + monomial[k + 1 :], ()): 1}, moves.get(x, {})))
        return found

    def _close(self, waiting: list[Monomial]) -> None:
        """Add monomials, and those that appear in their images, until no new one appears."""
        while waiting:
            if (monomial := waiting.pop()) not in self._images:
                _check_size(len(self._images) < _MOST_MONOMIALS and len(monomial) <= _MOST_FACTORS)
                images = self._images[monomial] = {x: self._image(x, monomial) for x in self._moves}
                waiting += sorted({k for image in images.values() for k, _ in image}, key=len)

    def of(self, event: str) -> Array:
        """Return the matrix of a side's jump, or of the flow between spikes."""
        entries = [
            (self._place[k], column, letters, count)
            for column, monomial in enumerate(self.monomials)
            for (k, letters), count in self._images[monomial][event].items()
        ]
        if not entries:
            return jnp.zeros_like(self.identity)
        rows, columns, letters, counts = zip(*entries, strict=True)
        width, one = max(1, *map(len, letters)), len(self._numbers)
        padded = np.array([[*x, *[one] * (width - len(x))] for x in letters])
        values = jnp.array([*self._numbers, 1.0])[padded].prod(1) * np.array(counts, float)
        return jnp.zeros_like(self.identity).at[np.array(rows), np.array(columns)].add(values)

    def times(self, terms: Terms) -> Array:
        """Return the matrix that multiplies by a polynomial. What it would lose is never needed."""
        entries = [
            (self._place[product], column, number)
            for number, k in enumerate(terms)
            for column, monomial in enumerate(self.monomials)
            if (product := _times(k, monomial)) in self._place
        ]
        rows, columns, numbers = np.array(entries, int).reshape(-1, 3).T
        values = jnp.array([*terms.values(), 0.0])[numbers]
        return jnp.zeros_like(self.identity).at[rows, columns].add(values)


class _Steady(NamedTuple):
    """What follows from a generator."""

    means: Array  # Of the monomials.
    excess: Callable[[Array], Array]  # The integral over all time of a prediction less its mean.
    settles: Array


def _steady(basis: Basis, generator: Array) -> _Steady:
    """Solve for the steady means. They are reached only if all other modes decay."""
    # The constant never changes, which makes the generator singular. Letting it decay mends that.
    matrix = generator - np.outer(basis.one, basis.one)
    factors = linalg.lu_factor(matrix)
    means = linalg.lu_solve(factors, -basis.one, trans=1)

    def excess(f: Array) -> Array:
        found = linalg.lu_solve(factors, (means @ f) * basis.one - f)
        return found - (means @ found) * basis.one

    growth = jnp.linalg.eigvals(jax.lax.stop_gradient(matrix)).real.max()
    return _Steady(means, excess, growth < -1e-14)


def _ahead(generator: Array, times: Array) -> Array:
    """Return exp(t L) for each time."""
    return linalg.expm(times[..., None, None] * generator, max_squarings=32)


def _seeds(equations: Equations) -> list[Monomial]:
    return [k for terms in equations.changes.values() for k in terms]


def independent(equations: Equations, trains: Trains) -> Moments:
    """Return the moments under independent trains.

    The variance has a part from each spike's own change, and one from all that follow it: a spike
    leaves the traces higher, and so makes the later changes differ from their mean for a while.
    """
    basis = Basis(equations, _seeds(equations), squared=True)
    rates = dict(pre=trains.pre_rate / 1e3, post=trains.post_rate / 1e3)
    generator, change = basis.of(BETWEEN), basis.times(equations.changes[BETWEEN])
    own = jnp.zeros_like(basis.one)
    for side, rate in rates.items():
        jump, size = basis.of(side), basis.times(equations.changes[side])
        generator += rate * (jump - basis.identity)
        change += rate * size @ jump
        own += rate * size @ size[:, 0]
    p, excess, settles = _steady(basis, generator)
    variance = p @ own + 2 * p @ change @ excess(change[:, 0])
    return Moments(1e3 * p @ change[:, 0], 1e3 * variance, settles)


def _of_pre(equations: Equations) -> set[str]:
    """Return the symbols that follow the pre spikes, if none that matters follows both sides."""

    def behind(name: str, found: set[str]) -> set[str]:
        terms = (k for own in equations.moves.values() for k in own.get(name, ()))
        for other in {x for k in terms for x in k} - found:
            found |= behind(other, found | {other})
        return found

    needed = {x: behind(x, {x}) for k in _seeds(equations) for x in k}
    pre, post = ({x for x in needed if needed[x] & equations.moves[k].keys()} for k in SIDES)
    if pre & post:
        raise NotPolynomialError("the trains are correlated, and one of its variables follows both")
    return pre


def paired(equations: Equations, trains: Trains, variance: bool = True) -> Moments:
    """Return the moments under trains that share pairs of spikes at a lag.

    Shift the post train back by the lag. A pair is then one event, which makes both sides jump, and
    the generator holds again. The price is that a change now has two factors that are read at
    different times: the *first* is made of the symbols of the side that spikes later in a pair,
    and the *second*, |lag| afterwards, of those of the other side. So the mean change is
    `p first exp(|lag| L) second 1`, summed over the rule's terms.

    A change thus lasts for |lag|. The variance sums over any two changes, which may lie apart,
    overlap, or come from the same spike or pair.
    """
    of_pre = _of_pre(equations)
    grouped: dict[tuple[str, Monomial], Terms] = {(BETWEEN, ()): {}}  # By event and pre factor.
    for event, terms in equations.changes.items():
        for k, x in terms.items():
            pre, post = (tuple(y for y in k if (y in of_pre) == side) for side in (True, False))
            grouped.setdefault((event, pre), {})[post] = x
    posts = [(), *(k for terms in grouped.values() for k in terms)]
    basis = Basis(equations, (_times(a, b) for _, a in grouped for b in posts), variance)

    x, y, pairs = (rate / 1e3 for rate in (trains.pre_rate, trains.post_rate, trains.pair_rate))
    jump_pre, jump_post = map(basis.of, SIDES)
    both = pairs * jump_pre @ jump_post
    at_pre, at_post = (x - pairs) * jump_pre + both, (y - pairs) * jump_post + both
    # `at_pre` and `at_post` each include the pairs, so those are taken out once.
    generator = basis.of(BETWEEN) + at_pre + at_post - both - (x + y - pairs) * basis.identity
    p, excess, settles = _steady(basis, generator)

    # For each side and term: its factor, whether it acts at that side's spikes, and both together.
    sides = []
    for side, spike, factors in (
        ("pre", at_pre, [{k: jnp.ones(())} for _, k in grouped]),
        ("post", at_post, grouped.values()),
    ):
        factor = jnp.stack([basis.times(terms) for terms in factors])
        marked = np.array([event == side for event, _ in grouped])
        sides.append((factor, marked, jnp.where(marked[:, None, None], factor @ spike, factor)))
    forwards = trains.lag >= 0
    (factor_1, marked_1, first), (factor_2, marked_2, second) = jax.tree.map(
        functools.partial(jnp.where, forwards), sides[::-1], sides
    )
    lag = jnp.where(forwards, trains.lag, -trains.lag)
    # The nodes are symmetric, and crowd at both ends, where a fast trace changes the integrand.
    t, weights = np.polynomial.legendre.leggauss(_NODES)
    nodes, weights = (2 + 3 * t - t**3) / 4, weights * 3 * (1 - t**2) / 4
    ahead = _ahead(generator, lag * np.r_[nodes if variance else [], 1.0])
    part, whole = ahead[:-1], ahead[-1]
    change = (first @ whole @ second).sum(0)
    mean = p @ change[:, 0]
    if not variance:
        return Moments(1e3 * mean, jnp.full((), jnp.nan), settles)

    # Two changes k and l, of which l begins later: after k has ended, or before that.
    apart = p @ change @ excess(change[:, 0])
    left = jnp.einsum("ka,uab,lbc->uklc", p @ first, part, first)
    right = jnp.einsum("kab,ubc,lc->ukla", second, part, second[..., 0])
    overlapping = lag * (jnp.einsum("u,ukla,uab,uklb", weights, left, part[::-1], right) - mean**2)
    # Or they are made by one spike, or by the two spikes of one pair.
    same = jnp.outer(marked_1, marked_1) | jnp.outer(marked_2, marked_2)
    left = jnp.einsum("ka,lab->klb", p @ factor_1, first)
    right = jnp.einsum("kab,lb->kla", factor_2, second[..., 0])
    one_spike = jnp.einsum("kl,kla,ab,klb", same * 1.0, left, whole, right)
    left = jnp.einsum("k,ka,ab,kbc->c", marked_2 * 1.0, p @ factor_1, whole, factor_2)
    right = jnp.einsum("l,lab,bc,lc->a", marked_1 * 1.0, factor_1, both @ whole, factor_2[..., 0])
    spread = one_spike + 2 * (left @ right + overlapping + apart)
    return Moments(1e3 * mean, 1e3 * spread, settles)


def one_pair(equations: Equations, lags: Array) -> tuple[Array, Array]:
    """Return the change by one pair of spikes at each lag, and whether it comes to an end.

    With no other spikes, the generator is the flow. All that the weight has yet to gain from a
    state is a polynomial too: for a product of two linear filters, the equation for it is
    Sylvester's. A spike is worth its own change, plus what its jump adds to that polynomial.
    """
    basis = Basis(equations, _seeds(equations), squared=False)
    flow, settles, to_come = basis.of(BETWEEN), jnp.asarray(True), jnp.zeros_like(basis.one)
    changes = {event: basis.times(terms)[:, 0] for event, terms in equations.changes.items()}
    if any(equations.changes[BETWEEN]):
        _, excess, settles = _steady(basis, flow)
        to_come = excess(changes[BETWEEN])
    start = jnp.array(
        [math.prod((equations.start[x] for x in k), start=1.0) for k in basis.monomials]
    )
    after = {side: start @ basis.of(side) for side in SIDES}
    worth = {side: changes[side] + basis.of(side) @ to_come - to_come for side in SIDES}
    ahead = _ahead(flow, jnp.where(lags >= 0, lags, -lags))

    def in_order(earlier: str, later: str) -> Number:
        return start @ worth[earlier] + ahead @ worth[later] @ after[earlier]

    return jnp.where(lags >= 0, in_order("pre", "post"), in_order("post", "pre")), settles
