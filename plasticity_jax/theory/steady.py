"""Where a weight comes to rest, and how it is spread there, from its drift and diffusion.

A weight that takes small steps moves like a particle with that drift and diffusion, between walls
at its bounds. All of this module assumes so, and refuses a rule whose steps are too large for it.

Each question begins with a `Curve`: the drift over a grid of weights, or of rates. A fixed point is
a weight at which it changes sign, and a crossover is such a rate. The stationary distribution is
that in which the drift carries as many weights one way as the diffusion carries back. Under a
constant drift m < 0 towards a wall, it falls off exponentially, with a mean of D / (2 |m|).
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypedDict, Unpack

import numpy as np
from scipy import interpolate, stats

from plasticity_jax.core.rule import Rule
from plasticity_jax.support import precision as precisions
from plasticity_jax.support.errors import InputError, StructureError
from plasticity_jax.support.tracing import is_direct, require
from plasticity_jax.support.types import Number, Seed
from plasticity_jax.theory import holding
from plasticity_jax.theory.changes import Drift, constants, drift
from plasticity_jax.theory.equations import NotPolynomialError

Span = tuple[float, float]

_EXACT_POINTS, _SIMULATED_POINTS, _CELLS = 129, 13, 4000
# The largest step, as a share of the weight's range and of the weights' spread. Weights that lie
# against a hard bound are misplaced by about one step, so there it must be smaller.
_OF_RANGE, _OF_SPREAD, _AT_A_BOUND = 0.1, 0.3, 0.15


class Options(TypedDict, total=False):
    """What is passed on to `drift`."""

    correlation: float
    lag: float
    signals: Mapping[str, Number] | None
    exact: bool | None
    trials: int | None
    duration: float | None
    dt: float
    seed: Seed


class FixedPoint(NamedTuple):
    """A weight `w` at which the drift is 0, or pushes against a bound.

    A `stable` one attracts the weights around it. `standard_error` is 0 if the drift is exact.
    """

    w: float
    stable: bool
    at_bound: bool
    standard_error: float


class Crossover(NamedTuple):
    """The `rate` in Hz at which depression turns to potentiation, and its `standard_error`."""

    rate: float
    standard_error: float


class Curve(NamedTuple):
    """A rule's drift along `x`, which is a weight or a post rate.

    Attributes:
        spikes: The sum of the two rates in Hz: one number along weights, and an array along rates.
        found: The drift at each `x`.
        at: Gives the drift at other values. Its keywords override the options of `drift`.
    """

    rule: Rule
    x: np.ndarray
    spikes: Number
    found: Drift
    at: Callable[..., Drift]

    def signs(self) -> np.ndarray:
        """Return the sign of the drift, or 0 where rounding or chance could explain it."""
        mean, variance = np.asarray(self.found.drift), np.asarray(self.found.diffusion)
        return np.sign(mean) * (abs(mean) > 3 * self.found.standard_error + 1e-11 * variance**0.5)

    def zeros(self) -> list[tuple[float, float, float]]:
        """List the changes of sign: where each is, its standard error, and the slope across it.

        The error is that of the drift there, divided by the slope.
        """
        require(self.found.steady, "The rule has a slow or growing state, so no steady drift.")
        signs, mean, found = self.signs(), np.asarray(self.found.drift), []
        clear = np.flatnonzero(signs)
        for i, j in itertools.pairwise(clear):
            if signs[i] != signs[j]:
                slope = (mean[j] - mean[i]) / (self.x[j] - self.x[i])
                x = self._zero(self.x[i], self.x[j], signs[i])
                error = np.interp(x, self.x, self.found.standard_error) / abs(slope)
                found.append((x, float(error), float(slope)))
        return found

    def _zero(self, low: float, high: float, first: float) -> float:
        """Narrow down a change of sign, on grids of one size, which share a compilation."""
        smooth = interpolate.CubicSpline(self.x, self.found.drift)
        for _ in range(7):
            x = np.linspace(low, high, _EXACT_POINTS)
            mean = np.asarray(self.at(x).drift if self.found.exact else smooth(x))
            k = max(int(np.argmax(np.r_[mean[:-1] * first <= 0, True])), 1)
            low, high = x[k - 1], x[k]
        return float(low + high) / 2


def _on_a_grid(
    at: Callable[..., Drift], grid: Callable[[int], np.ndarray], exact: bool | None
) -> tuple[np.ndarray, Drift, Callable[..., Drift]]:
    """Find a drift at many points if it is exact, and else at few. Return `x`, `found`, `at`."""
    if exact is not False:
        try:
            exactly = functools.partial(at, exact=True)
            return (x := grid(_EXACT_POINTS)), exactly(x), exactly
        except NotPolynomialError:
            if exact:
                raise
    return (x := grid(_SIMULATED_POINTS)), at(x), at


def crowded(span: Span, count: int) -> np.ndarray:
    """Return points that crowd at both ends, where bounds make things change fastest."""
    return np.interp(-np.cos(np.linspace(0, np.pi, count)), (-1, 1), span)


def bounds(rule: Rule) -> Span:
    """Return the lowest and highest weight that a rule allows."""
    with precisions.using_precision("float64"):
        low, high = holding.limits(precisions.converted(rule))
        return float(low), float(high)


def check(rule: Rule, options: Options, *numbers: float | None) -> None:
    """Refuse what cannot be searched: traced values, arrays, and what `drift` refuses in a rule."""
    constants(rule, options.get("signals"))
    if not is_direct((rule, options, numbers)):
        raise StructureError("This is a search, so it cannot be traced. drift and window can.")
    given = (x for x in (*numbers, options.get("correlation"), options.get("lag")) if x is not None)
    require(not any(map(np.ndim, given)), "Give one number for each rate, weight and lag.")


def as_span(between: Span) -> Span:
    """Check a range that a user has given."""
    fits = np.shape(between) == (2,) and -np.inf < between[0] < between[1] < np.inf
    require(fits, f"between must be two finite numbers, the lower one first, got {between!r}.")
    return float(between[0]), float(between[1])


def by_weight(
    rule: Rule, pre_rate: float, post_rate: float, between: Span | None, options: Options
) -> Curve:
    """Return the drift over the weights within the rule's bounds, and within any given range."""
    check(rule, options, pre_rate, post_rate)
    low, high = bounds(rule)
    if between is not None:
        low, high = max(low, as_span(between)[0]), min(high, between[1])
    if not np.isfinite([low, high]).all():
        raise InputError("The weight is unbounded. Chain bounds, or give between=(low, high).")
    require(low < high, "The rule's bounds leave no range of weights to search.")
    at = functools.partial(drift, rule, pre_rate, post_rate, **options)
    w, found, at = _on_a_grid(at, functools.partial(crowded, (low, high)), options.get("exact"))
    return Curve(rule, w, pre_rate + post_rate, found, at)


def by_rate(
    rule: Rule,
    pre_rate: float | None,
    w0: float,
    grid: Callable[[int], np.ndarray],
    options: Options,
) -> Curve:
    """Return the drift over some post rates. With no `pre_rate`, both sides have each of them."""

    def by_post(y: np.ndarray, **more: Unpack[Options]) -> Drift:
        return drift(rule, y if pre_rate is None else pre_rate, y, w0, **options | more)

    y, found, at = _on_a_grid(by_post, grid, options.get("exact"))
    return Curve(rule, y, y + (y if pre_rate is None else pre_rate), found, at)


def step(rule: Rule, mean: Number, variance: Number, spikes: Number) -> np.ndarray:
    """Return how far a weight moves while its traces last, or from one spike to the next.

    `mean` and `variance` are its drift and diffusion, and `spikes` the sum of the two rates in Hz.
    """
    lasting = holding.memory(rule) / 1e3
    between = np.maximum(lasting, 1 / np.maximum(spikes, 1e-9))
    return np.sqrt(np.square(mean * lasting) + variance * between)


def require_small(size: float, scale: float, share: float, what: str) -> None:
    """Refuse steps of a size beyond some share of a scale."""
    if size > share * scale:
        raise InputError(
            f"The steps are too large for this theory: the weight moves by {size:.2g} at once, and "
            f"{what} is {scale:.2g}. Simulate the rule instead."
        )


def rests(curve: Curve) -> list[FixedPoint]:
    """Return the fixed points on a curve over weights.

    A bound is a stable one if the drift pushes against it. If it does not, but the weight has
    neither drift nor noise there, as at 0 under a multiplicative rule, it is an unstable one.
    """
    rule, w, signs, found = curve.rule, curve.x, curve.signs(), []
    sizes = step(rule, curve.found.drift, curve.found.diffusion, curve.spikes)
    require_small(sizes.max(), w[-1] - w[0], _OF_RANGE, "its range")
    for x, error, slope in curve.zeros():
        # The weight must take longer to return here than its traces take to follow it.
        reach = max(np.interp(x, w, sizes), 1e-6 * (w[-1] - w[0]))
        below, above = np.interp([x - reach, x + reach], w, curve.found.drift)
        fast = (below - above) / (2 * reach) * holding.memory(rule) / 1e3 > 0.5
        require(not fast, "The steps are too large for this theory: the weight outruns its traces.")
        found.append(FixedPoint(x, slope < 0, False, error))
    if not signs.any():
        error = "" if curve.found.exact else ", within its error. Use more trials"
        raise InputError(f"The drift is 0 at every weight{error}.")
    clear = signs[signs != 0]
    for k, outwards, bound in zip((0, -1), (-1, 1), bounds(rule), strict=True):
        pushes, still = clear[k] == outwards, np.take(curve.found.diffusion, k) == 0 == signs[k]
        if w[k] == bound and (pushes or still):
            found.append(FixedPoint(bound, bool(pushes), True, 0.0))
    return sorted(found)


def fixed_points(
    rule: Rule,
    pre_rate: float,
    post_rate: float,
    between: Span | None = None,
    **options: Unpack[Options],
) -> list[FixedPoint]:
    """Return the weights at which a rule comes to rest under given Poisson trains, lowest first.

    Args:
        pre_rate: In Hz, as is `post_rate`.
        between: The range of weights to search, by default the rule's bounds. Two points that lie
            within 1% of it from each other can be missed, or 13% if the drift is simulated.
        **options: They go to `drift`.

    Raises:
        InputError: If the weight's steps are too large for the theory, or it has no drift at all.
    """
    return rests(by_weight(rule, pre_rate, post_rate, between, options))


class Density(NamedTuple):
    """The share `mass` of the weights in the cells between `edges`, and the moments in each."""

    edges: np.ndarray
    mass: np.ndarray
    drift: np.ndarray
    diffusion: np.ndarray

    @property
    def w(self) -> np.ndarray:
        """The middle of each cell."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def mean(self) -> float:
        """The mean weight."""
        return float(self.mass @ self.w)

    @property
    def spread(self) -> float:
        """The standard deviation."""
        return float(self.mass @ (self.w - self.mean) ** 2) ** 0.5

    def check(self, rule: Rule, spikes: Number) -> None:
        """Refuse a distribution that the rule does not really have.

        It may be cut off by the end of the range, be too narrow for the grid, or be no wider than a
        few of the weight's steps.
        """
        heights = self.mass / np.diff(self.edges)
        for k, bound in zip((0, -1), bounds(rule), strict=True):
            if self.edges[k] != bound and heights[k] > 1e-3 * heights.max():
                raise InputError(
                    f"The weights do not stay on one side of {self.edges[k]:.3g}, so they have no "
                    "stationary distribution in that range. Widen it, or chain bounds."
                )
        require(self.mass.max() < 0.05, f"The weights all gather at {self.mean:.3g}.")
        size = self.mass @ step(rule, self.drift, self.diffusion, spikes)
        share = _AT_A_BOUND if heights[[0, -1]].max() > heights.max() / 2 else _OF_SPREAD
        require_small(float(size), self.spread, share, "the spread of the weights")


def density(w: np.ndarray, found: Drift, at: Callable[[np.ndarray], Drift] | None) -> Density:
    """Solve the Fokker-Planck equation for the density that has no flux: exp(∫ 2 m / D) / D.

    The drift m and the diffusion D are `found` at the weights `w`, and interpolated onto a fine
    grid. With `at`, which gives them at other weights, a narrow peak gets a grid of its own.
    """
    require(np.max(found.diffusion) > 0, "The weight has no noise here, so it has no distribution.")
    edges = crowded((w[0], w[-1]), _CELLS + 1)
    middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    mean, noise = (
        interpolate.PchipInterpolator(w, x)(middles)
        for x in (found.drift, np.sqrt(found.diffusion))
    )
    variance = np.maximum(noise, 1e-9 * noise.max()) ** 2
    rises = 2 * mean / variance * widths
    log = np.cumsum(rises) - rises / 2 - np.log(variance)
    first, last = np.flatnonzero(log > log.max() - 30)[[0, -1]]
    narrow = float(edges[max(first - 1, 0)]), float(edges[min(last + 2, _CELLS)])
    if at is not None and narrow[1] - narrow[0] < (w[-1] - w[0]) / 2:
        return density(x := crowded(narrow, len(w)), at(x), None)
    mass = np.exp(log - log.max()) * widths
    return Density(edges, mass / mass.sum(), mean, variance)


def settled_density(curve: Curve) -> Density:
    """Return the stationary distribution on a curve over weights, if the theory holds for it."""
    require(curve.found.steady, "The rule has a slow or growing state, so no steady drift.")
    found = density(curve.x, curve.found, curve.at)
    found.check(curve.rule, curve.spikes)
    if not curve.found.exact:  # The points share their random numbers, so they err together.
        x, error = curve.found, curve.found.standard_error
        low, high = (
            density(curve.x, dataclasses.replace(x, drift=x.drift + k * error), None)
            for k in (-1, 1)
        )
        message = "The simulated drift is too uncertain to place the weights. Use more trials."
        require(high.mean - low.mean < found.spread, message)
    return found


def stationary(
    rule: Rule,
    pre_rate: float,
    post_rate: float,
    between: Span | None = None,
    **options: Unpack[Options],
) -> stats.rv_histogram:
    """Return the distribution that a weight reaches under given Poisson trains, as one of SciPy's.

    It has `pdf`, `cdf`, `mean`, `std` and `rvs`. If the drift is simulated, so is this.

    Args:
        pre_rate: In Hz, as is `post_rate`.
        between: A range of weights that holds all of it, by default the rule's bounds.
        **options: They go to `drift`.

    Raises:
        InputError: If the weight's steps are too large for the theory, or it leaves the range.
    """
    found = settled_density(by_weight(rule, pre_rate, post_rate, between, options))
    return stats.rv_histogram((found.mass, found.edges), density=False)


def turning(curve: Curve) -> Crossover:
    """Return the first turn from depression to potentiation on a curve over rates."""
    zeros, (low, high) = curve.zeros(), bounds(curve.rule)
    for rate, error, _ in (x for x in zeros if x[2] > 0):
        here = (np.interp(rate, curve.x, y) for y in (curve.found.diffusion, curve.spikes))
        size = step(curve.rule, 0.0, *here)
        require_small(float(size), high - low, _OF_RANGE, "its range")
        return Crossover(rate, error)
    instead = {-1: "It depresses.", 0: "It has no clear drift.", 1: "It potentiates."}
    turn = f"Potentiation turns to depression, at {zeros[0][0]:.4g} Hz." if zeros else ""
    raise InputError(
        f"Depression does not turn to potentiation from {curve.x[0]:g} to {curve.x[-1]:g} Hz. "
        + (turn or instead[np.sign(curve.signs().sum())])
    )


def crossover(
    rule: Rule,
    pre_rate: float | None = None,
    w0: float = 0.5,
    between: Span = (0.5, 80.0),
    **options: Unpack[Options],
) -> Crossover:
    """Return the lowest post rate at which depression turns to potentiation, at the weight `w0`.

    Args:
        pre_rate: In Hz. With None, both sides fire at the rate that is sought.
        between: The post rates to search, in Hz.
        **options: They go to `drift`.

    Raises:
        InputError: If there is no such rate in the range. The message says what the rule does.
    """
    check(rule, options, pre_rate, w0)
    low, high = as_span(between)
    low = max(low, options.get("correlation", 0.0) * (pre_rate or 0.0))
    require(0 < low < high, "The rates to search must be above 0 Hz, and above that of the pairs.")
    return turning(by_rate(rule, pre_rate, w0, lambda n: np.geomspace(low, high, n), options))
