"""`drift` and `window`: what a rule does to a weight that is held.

Both must work under `jit`, where nothing can be raised for a value. So every check here gives a
truth value too. A direct call raises, and a traced one multiplies its result by NaN. Whether a rule
is exact can itself depend on values, such as the signs of its amplitudes: see `Equations.doubts`.
"""

import functools
import operator
from collections.abc import Callable, Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax.core.limits import legal
from plasticity_jax.core.rule import Rule, keeps
from plasticity_jax.support import precision as precisions
from plasticity_jax.support import units
from plasticity_jax.support.arrays import expecting
from plasticity_jax.support.errors import DivergenceError, InputError, StructureError
from plasticity_jax.support.refusal import without_slope
from plasticity_jax.support.tracing import expect, is_direct, is_traced, require
from plasticity_jax.support.types import Array, Number, Seed, Truth
from plasticity_jax.theory import holding, moments
from plasticity_jax.theory.equations import Equations, NotPolynomialError, read
from plasticity_jax.theory.holding import Situation, Trains, known
from plasticity_jax.theory.sampling import Effort, effort, estimate, spike_to_spike

T = TypeVar("T")

_ONE = "The theory is of one synapse"
_UNSETTLED = "The rule's traces or variables do not settle here, so it has no steady {}."
_UNSTEADY = (
    "The simulated drift still changes with time, since the rule has a slow or growing state. "
    "It is a mean over the trial, and depends on its duration."
)


class Drift(eqx.Module):
    """What Poisson trains do to a weight, as found by `drift`.

    Attributes:
        drift: The mean change per second.
        diffusion: The growth of the change's variance per second.
        standard_error: Of a simulated `drift`. It is 0 for an exact one.
        diffusion_error: The same for `diffusion`.
        steady: False if a simulated drift still changed with time.
        exact: Whether the numbers come from the rule's equations, and not from a simulation.
        note: How they were found, and why.
    """

    drift: Number
    diffusion: Number
    standard_error: Number
    diffusion_error: Number
    steady: Truth
    exact: bool = eqx.field(static=True)
    note: str = eqx.field(static=True)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.drift):
            with np.printoptions(precision=4):
                return f"Drift(drift={self.drift}, diffusion={self.diffusion}, exact={self.exact})"

        def shown(x: Number, error: Number) -> str:
            return f"{x:.4g}" if self.exact else f"{x:.4g} ± {error:.2g}"

        return (
            f"drift     = {shown(self.drift, self.standard_error)} per s\n"
            f"diffusion = {shown(self.diffusion, self.diffusion_error)} per s\n{self.note}"
        )


def _numbers(name: str, x: ArrayLike, unit: str = "") -> Number:
    x = units.plain(x, unit, name)
    try:
        return jnp.asarray(x) * 1.0 if is_traced(x) else np.asarray(x, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or an array of them, got {x!r}.") from None


def constants(rule: Rule, signals: Mapping[str, Number] | None) -> dict[str, Number]:
    """Check a rule and its constant signals, and return those under their one spelling."""
    found = {holding.constant_name(name): x for name, x in (signals or {}).items()}
    holding.check(rule, found)
    return {name: _numbers(name, x) for name, x in found.items()}


def _possible(model: Situation) -> Truth:
    """Raise for a value that is out of range. Traced ones cannot raise, so return if none is."""
    rule, w0, trains, _ = model
    with expecting((1, 1), rule, _ONE):
        low, high = holding.limits(rule)
    x, y, correlation, lag = trains
    slack = 1e-7 * abs(w0)  # A weight on a bound may have come through float32.
    share, within = (correlation >= 0) & (correlation <= 1), trains.pair_rate <= y * (1 + 1e-7)
    tests = {
        "The rates must be at least 0 Hz, and finite.": (x >= 0) & (y >= 0) & (x + y < np.inf),
        "correlation is a share of the pre spikes, from 0 to 1.": share,
        "post_rate must be at least correlation times pre_rate.": within,
        "The lag must be finite.": abs(lag) < np.inf,
        "w0 must be finite.": abs(w0) < np.inf,
        "The weight w0 lies outside the rule's bounds.": (low <= w0 + slack) & (w0 - slack <= high),
    }
    for message, holds in tests.items():
        require(holds, message)
    return functools.reduce(operator.and_, tests.values(), legal(rule, 0.0))


def _each(function: Callable[..., T], *arrays: Number | Trains) -> T:
    """Call a function of numbers on each entry of some arrays, which broadcast together."""
    leaves, structure = jax.tree.flatten(arrays)
    shape = jnp.broadcast_shapes(*map(jnp.shape, leaves))
    if not shape:
        return function(*arrays)
    flat = structure.unflatten(jnp.broadcast_to(x, shape).ravel() for x in leaves)
    return jax.tree.map(lambda x: x.reshape(shape), jax.vmap(function)(*flat))


def _read(rule: Rule, w: Number, signals: Mapping[str, Number]) -> Equations:
    with expecting((1, 1), rule, _ONE):
        return read(rule, w, signals)


@jax.jit
def _doubts(rule: Rule, w0: Number, signals: Mapping[str, Number]) -> dict[str, Array]:
    return _each(lambda w: _read(rule, w, signals).doubts, w0)


def _trusted(doubts: Mapping[str, Array]) -> Truth:
    """Raise `NotPolynomialError` if a doubt is known to apply. Else return whether none does."""
    for reason in (k for k, fails in doubts.items() if not is_traced(fails) and np.any(fails)):
        raise NotPolynomialError(reason)
    return ~functools.reduce(operator.or_, doubts.values())


def _call_exactly(function: Callable[[Situation], T], model: Situation) -> T:
    """Call a function in float64. Under a trace, first see if the known values rule it out."""
    if not is_direct(model):
        values = known((model.rule, model.w0, model.signals))
        with jax.ensure_compile_time_eval(), precisions.using_precision("float64"):
            _trusted(_doubts(*precisions.converted(values)))
    return precisions.call("float64", function, model)


@functools.partial(jax.jit, static_argnames=("paired", "variance"))
def exact_moments(
    model: Situation, paired: bool, variance: bool = True
) -> tuple[moments.Moments, dict[str, Array]]:
    """Return the moments at each weight and pair of trains, and the doubts about the equations."""

    def one(w: Number, trains: Trains) -> tuple[moments.Moments, dict[str, Array]]:
        equations = _read(model.rule, w, model.signals)
        if paired:
            found = moments.paired(equations, trains, variance)
        else:
            found = moments.independent(equations, trains)
        return found._replace(diffusion=jnp.maximum(found.diffusion, 0)), equations.doubts

    return _each(one, model.w0, model.trains)


def _handed_back(values: T, valid: Truth, callers: str) -> T:
    """Return NumPy's values from a direct call. Else, mark what is invalid with NaN.

    `callers` is the precision of the calling program, to which a traced result goes back.
    """
    if is_traced(values):  # A factor, unlike `where`, makes the derivative NaN too.
        return jax.tree.map(lambda x: (x * jnp.where(valid, 1, jnp.nan)).astype(callers), values)
    values = jax.tree.map(lambda x: np.asarray(x)[()], values)
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(values)):
        raise DivergenceError("The rule's changes are not finite.")
    return values


def _flag(x: Array) -> Truth:
    return x if is_traced(x) else np.asarray(x)[()]


def _exactly(paired: bool, callers: str, model: Situation) -> Drift:
    valid = _possible(model)
    if not is_traced((model.w0, model.trains)):
        # Curves over weights and over rates then share a compilation.
        w0, *rest = np.broadcast_arrays(model.w0, *model.trains)
        model = model._replace(w0=w0, trains=Trains(*rest))
    (mean, variance, settles), doubts = exact_moments(model, paired)
    valid = valid & _trusted(doubts) & settles
    require(settles, _UNSETTLED.format("drift"))
    slow = [name for x in model.rule.stages if holding.is_slow(x) for name in keeps(x)]
    note = f"Exact, without the slow updates of {', '.join(slow)}." if slow else "Exact."
    zero = np.zeros(mean.shape)
    values = _handed_back((mean, variance, zero, zero), valid, callers)
    return Drift(*values, _flag(settles), True, note)


def _simulated(callers: str, plan: Effort, note: str, model: Situation, seed: Seed) -> Drift:
    valid, trains = _possible(model), model.trains
    valid = valid & (trains.pre_rate <= plan.max_rate) & (trains.post_rate <= plan.max_rate)
    arrays = jnp.broadcast_arrays(model.w0, *jax.lax.stop_gradient(trains))
    points = [
        estimate(model._replace(w0=w, trains=Trains(*rest)), plan, seed)
        for w, *rest in zip(*(x.ravel() for x in arrays), strict=True)
    ]
    *values, steady = jax.tree.map(lambda *x: jnp.stack(x).reshape(arrays[0].shape), *points)
    values = without_slope(values, trains, "In a simulated drift, a rate, correlation or lag")
    mean, variance, error, variance_error = _handed_back(values, valid, callers)
    return Drift(mean, variance, error, variance_error, _flag(steady), False, note)


def drift(
    rule: Rule,
    pre_rate: ArrayLike,
    post_rate: ArrayLike,
    w0: ArrayLike = 0.5,
    *,
    correlation: ArrayLike = 0.0,
    lag: ArrayLike = 0.0,
    signals: Mapping[str, Number] | None = None,
    exact: bool | None = None,
    trials: int | None = None,
    duration: float | None = None,
    max_rate: float = 80.0,
    dt: float = 0.1,
    seed: Seed = 0,
) -> Drift:
    """Return the mean and the variance of a weight's change under Poisson trains, per second.

    The weight is held at `w0`, and the traces have settled. Hard bounds clip nothing here. The
    result is exact for a rule that is polynomial in its traces, however it depends on the weight.
    Any other rule is simulated, and the result says so.

    The rates (Hz), `w0`, `correlation` and `lag` may be arrays that broadcast together. It works
    under `jit`, `vmap` and `grad`; a traced value that a direct call would refuse gives NaN. A
    simulated result has no derivative by the trains.

    Traced amplitudes that give one change terms of both signs under soft bounds give NaN too: pass
    `exact=False`. A simulation cannot size itself by a traced time constant: above 400 ms, give a
    `duration` of 45 times it.

    Args:
        pre_rate: The mean rate of the pre spikes, in Hz.
        post_rate: That of the post spikes.
        w0: The weight, which must lie within the rule's bounds.
        correlation: The share of the pre spikes that have a post spike `lag` ms after them. Those
            post spikes are part of `post_rate`.
        lag: At the synapse, so after any delays. At 0, the pre spike comes first.
        signals: Constant values for other signals that the rule reads, as in `{"reward.rate": 1}`.
        exact: True refuses to simulate, and False always simulates.
        trials: The synapses that a simulation runs.
        duration: How long each runs, in ms. The first ninth is left out.
        max_rate: The highest rate that a simulation makes room for, if the rates are traced.
        dt: The step, in ms, for a simulated rule that acts between spikes.
        seed: For a simulation. All entries of an array share its random numbers.

    >>> import plasticity_jax as pj
    >>> pj.drift(pj.PairSTDP(), 10.0, 10.0)
    drift     = -0.004 per s
    diffusion = 0.0002472 per s
    Exact.
    """
    signals = constants(rule, signals)
    trains = Trains(
        _numbers("pre_rate", pre_rate, "Hz"),
        _numbers("post_rate", post_rate, "Hz"),
        _numbers("correlation", correlation),
        _numbers("lag", lag, "ms"),
    )
    weight = _numbers("w0", w0)
    try:
        size = np.prod(np.broadcast_shapes(*map(np.shape, (*trains, weight))))
    except ValueError:
        raise InputError("The rates, w0, correlation and lag must broadcast together.") from None
    require(size > 0, "The rates, w0, correlation and lag cannot be empty.")
    _check_effort(trials, duration, max_rate, dt)
    paired = is_traced(trains.correlation) or bool(np.any(trains.correlation))
    model, callers = Situation(rule, weight, trains, signals), precisions.present()
    reason = "that was asked for"
    if exact or exact is None:
        try:
            return _call_exactly(functools.partial(_exactly, paired, callers), model)
        except NotPolynomialError as error:
            if exact:
                raise NotPolynomialError(f"This rule has no exact drift: {error}.") from None
            reason = str(error)

    x, y, _, lags = (np.asarray(x) for x in known(trains))
    rate = max(np.max(np.where(np.isfinite(r), r, max_rate)) for r in (x, y))
    longest = np.max(np.where(np.isfinite(lags), abs(lags), 0))
    plan = effort(rule, Trains(rate, rate, float(paired), longest), trials, duration, dt)
    steps = "" if spike_to_spike(rule) else f", in steps of {dt:g} ms"
    note = f"Simulated, since {reason}: {plan.trials} trials of {plan.duration / 1e3:g} s{steps}."
    simulate = functools.partial(_simulated, callers, plan, note)
    found = precisions.call("float64", simulate, model, seed)
    expect(found.steady, _UNSTEADY)
    return found


def _check_effort(trials: int | None, duration: float | None, max_rate: float, dt: float) -> None:
    if is_traced((trials, duration, max_rate, dt)):
        raise StructureError("trials, duration, max_rate and dt size a simulation: trace none.")
    enough = trials is None or (isinstance(trials, int | np.integer) and trials >= 8)
    require(enough, f"trials must be a whole number of at least 8, got {trials!r}.")
    for name, x in dict(duration=duration, max_rate=max_rate, dt=dt).items():
        require(x is None or 0 < x < np.inf, f"{name} must be greater than 0, and finite.")


@jax.jit
def _window(model: Situation) -> tuple[Array, Array, dict[str, Array]]:
    equations = _read(model.rule, model.w0, model.signals)
    return *moments.one_pair(equations, jnp.asarray(model.trains.lag)), equations.doubts


def window(
    rule: Rule, lags: ArrayLike, w0: Number = 0.5, *, signals: Mapping[str, Number] | None = None
) -> Array:
    """Return the exact change by one pre spike and one post spike, `lags` ms after it.

    The rule must be polynomial in linear filters of the spikes, or in other traces. Time is
    continuous, the weight is held at `w0`, and what would happen without the spikes is left out.
    It works under `jit`, `vmap` and `grad`. For any other rule, use `induce`.

    Args:
        lags: One lag or an array of them. The result has their shape.
        signals: Constant values for other signals that the rule reads, as for `drift`.
    """
    signals, pair = constants(rule, signals), Trains(0.0, 0.0, 0.0, _numbers("lags", lags, "ms"))
    model, callers = Situation(rule, _numbers("w0", w0), pair, signals), precisions.present()
    require(np.ndim(w0) == 0, "w0 must be one number. For several, use jax.vmap.")

    def exactly(model: Situation) -> Array:
        valid, (change, settles, doubts) = _possible(model), _window(model)
        valid = valid & _trusted(doubts) & settles
        require(settles, _UNSETTLED.format("window"))
        return _handed_back(change, valid, callers)

    try:
        return _call_exactly(exactly, model)
    except NotPolynomialError as error:
        raise NotPolynomialError(f"This rule has no exact window: {error}.") from None
