"""`induce`: the weight change that a rule makes under a protocol."""

from typing import Literal, NamedTuple, TypedDict, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.limits import checked, legal
from plasticity_jax.core.neuron import Neuron
from plasticity_jax.core.rule import Rule, check_rule
from plasticity_jax.engines import exact
from plasticity_jax.form import stages
from plasticity_jax.neurons.waveforms import Samples
from plasticity_jax.protocols import clocked, settling, spikewise
from plasticity_jax.protocols.baseline import check_millivolts
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.protocols.settling import Reading
from plasticity_jax.support import precision as precisions
from plasticity_jax.support.arrays import expecting
from plasticity_jax.support.errors import DivergenceError, InputError, StructureError, unknown, warn
from plasticity_jax.support.precision import Precision
from plasticity_jax.support.tracing import is_traced, numpy_for, require
from plasticity_jax.support.types import Array, Number, Seed, Truth

ENGINES = ("auto", "exact", "event", "clock")


class History(NamedTuple):
    """The weight `w` at `times` (ms), and its total change `dw`.

    `ltp` and `ltd` are the running sums of its rises and of its falls, so `w = w0 + ltp + ltd`.
    On the clock, `signals` holds what the rule read at those times, under the rule's own names,
    and `post.v` and `site.v` if there are such.
    """

    times: np.ndarray | Array
    w: np.ndarray | Array
    dw: Number
    ltp: np.ndarray | Array
    ltd: np.ndarray | Array
    signals: dict[str, np.ndarray | Array]


class Options(TypedDict, total=False):
    """The keywords of `induce`, for its overloads and for functions that pass them on."""

    neuron: Neuron | None
    site: str | None
    ties: str
    axonal_delay: Number | None
    dendritic_delay: Number | None
    engine: str
    dt: float
    every: float
    seed: Seed
    precision: Precision | None


@overload
def induce(
    rule: Rule,
    protocol: Protocol,
    w0: Number = ...,
    *,
    history: Literal[False] = ...,
    **options: Unpack[Options],
) -> Array: ...
@overload
def induce(
    rule: Rule,
    protocol: Protocol,
    w0: Number = ...,
    *,
    history: Literal[True],
    **options: Unpack[Options],
) -> History: ...
@overload
def induce(
    rule: Rule, protocol: Protocol, w0: Number = ..., *, history: bool, **options: Unpack[Options]
) -> Array | History: ...
def induce(
    rule: Rule,
    protocol: Protocol,
    w0: Number = 0.5,
    *,
    neuron: Neuron | None = None,
    site: str | None = None,
    ties: str = "pre_first",
    axonal_delay: Number | None = None,
    dendritic_delay: Number | None = None,
    history: bool = False,
    engine: str = "auto",
    dt: float = 0.1,
    every: float = 1.0,
    seed: Seed = 0,
    precision: Precision | None = None,
) -> Number | History:
    """Return the change of one synapse's weight, from `w0`, under a protocol.

    A rule that needs only spike times runs on the exact engine, and any other on the clock, with
    the step `dt`. A direct call returns NumPy values. Under `jit`, `vmap` or `grad`, the change is
    handed back in the caller's precision. A run that would lose spikes then gives NaN, as does a
    traced value that a direct call would refuse.

    Unless the protocol has a `duration`, the weight is read once it has settled: eligibility, slow
    traces and late signals all count in full. A weight that then only forgets, as under `Decay`, is
    read at `protocol.end()`. If it never settles, the protocol needs a duration.

    Where a protocol has only spikes, a voltage rule sees those of `AdEx.preset("clopath")`, and
    a rate rule sees each train through an exponential window of 100 ms.

    Args:
        w0: The initial weight, which must lie within the rule's bounds.
        neuron: A postsynaptic neuron for the synapse to drive. The protocol's post spikes are
            forced on it, and it may fire others of its own.
        site: Where the synapse lands on it. The default is its first site.
        ties: The order of simultaneous spikes: `pre_first`, `post_first` or `ignore`.
        axonal_delay: Time from the presynaptic spike to the synapse, in ms.
        dendritic_delay: Time from the postsynaptic spike to the synapse, in ms.
        history: Return a `History` with the time course: after each spike on the exact engine,
            and once in `every` ms on the others.
        engine: `exact`, `event` or `clock`, to override the choice.
        dt: The step of the clock, in ms. The exact engine has none.
        seed: For rules and neurons that draw random numbers.
        precision: "float64", or "float32". The default is float64, whatever JAX's own setting.

    >>> import plasticity_jax as pj
    >>> round(float(pj.induce(pj.PairSTDP(), pj.pairing(lag=10.0, n=1))), 8)
    0.00606531
    """
    delays = dict(pre=axonal_delay, post=dendritic_delay)
    check_arguments(rule, protocol, neuron, site, engine, ties)
    valid = check_numbers(w0, delays, dt, every)
    _check_units(protocol)
    obstacle = "it drives a neuron" if neuron is not None else exact.obstacle(rule)
    if engine == "exact" and obstacle:
        raise InputError(f"This rule cannot use the exact engine: {obstacle}.")
    if engine in ("auto", "exact") and not obstacle:
        engine = "exact"
    callers = precisions.present()

    def run(model: tuple[Rule, Protocol, Neuron | None, Number, spikewise.Delays]) -> History:
        rule, protocol, neuron, w0, delays = model
        direct = not is_traced((model, seed, jnp.zeros(())))
        w0, usable = _initial_weight(rule, w0, direct)
        usable &= valid & legal((rule, protocol, neuron), dt)
        if engine == "exact":
            found, course = _exactly(rule, protocol, w0, ties, delays, history)
        else:
            usable &= spikewise.end_of(protocol, delays) < np.inf
            synapse = clocked.projection(rule, w0, site, delays, ties, engine)
            interval = every if history else None
            found, course = clocked.run(synapse, protocol, neuron, dt, seed, interval)
        require(found.settled, settling.UNSETTLED)
        if direct:
            if not np.isfinite(float(found.w)):
                raise DivergenceError("The weight diverged. Try smaller amplitudes, or bounds.")
            return _history(w0, np.float64(found.w) - w0, jax.device_get(course))
        # A factor, unlike `where`, makes the derivative NaN too.
        mark = jnp.where(usable & found.settled & ~jnp.isnan(found.w), 1, jnp.nan)
        course |= {"w": course["w"] * mark} if history else {}
        return _history(w0, ((found.w - w0) * mark).astype(callers), course)

    model = rule, protocol, neuron, w0, delays
    result = precisions.call(precisions.chosen(precision), run, model)
    return precisions.readable(result) if history else result.dw


def _initial_weight(rule: Rule, w0: Number, direct: bool) -> tuple[Number, Truth]:
    """Return `w0` in the present precision, and whether it lies within the rule's bounds."""
    w0 = np.dtype(precisions.present()).type(w0) if direct else jnp.asarray(w0, float)
    with expecting((1, 1), rule, "induce has one synapse"):
        beyond = jnp.reshape(stages.bound(rule, w0) - w0, -1)
    # A weight on a bound can have been rounded past it, if it has come through float32.
    inside = jnp.all(abs(beyond) <= 1e-7 * abs(w0))
    require(inside, "The initial weight w0 lies outside the bounds.")
    return w0 + (np.asarray if direct else jax.lax.stop_gradient)(beyond)[0], inside


def _history(w0: Number, dw: Number, course: clocked.Course) -> History:
    """Complete what an engine has recorded, which may be nothing."""
    xp = numpy_for(dw)
    changes = xp.diff(xp.append(w0, course.get("w", w0)))
    parts = dict(ltp=xp.maximum(changes, 0).cumsum(), ltd=xp.minimum(changes, 0).cumsum())
    return History(**{"times": None, "w": None, "dw": dw, "signals": {}, **parts, **course})


def check_arguments(
    rule: Rule, protocol: Protocol, neuron: Neuron | None, site: str | None, engine: str, ties: str
) -> None:
    """Refuse arguments of `induce` that are of the wrong kind."""
    check_rule(rule)
    spikewise.check_one_synapse(rule)
    if not isinstance(protocol, Protocol):
        raise InputError(f"induce needs a Protocol, such as pairing(10.0), not {protocol!r}.")
    for kind, name, valid in (("engine", engine, ENGINES), ("tie convention", ties, stages.TIES)):
        if name not in valid:
            raise unknown(kind, name, valid)
    if neuron is None:
        require(site is None, "A site belongs to a neuron: give induce a neuron too.")
    elif not isinstance(neuron, Neuron) or neuron.n != 1:
        raise InputError("induce needs one neuron, such as AdEx(), with n=1.")
    elif site is not None and site not in neuron.sites:
        raise unknown(f"site of {type(neuron).__name__}", site, neuron.sites)


def check_numbers(w0: Number, delays: spikewise.Delays, dt: float, every: float) -> Truth:
    """Raise for an invalid number. Traced ones cannot raise, so return whether they are valid."""
    if is_traced((dt, every)):
        raise StructureError("dt and every set the length of a loop, so they cannot be traced.")
    require(0 < dt < np.inf and 0 < every < np.inf, "dt and every must be greater than 0 ms.")
    require(np.ndim(w0) == 0, "w0 must be one number. For several, use sweep or jax.vmap.")
    require(valid := abs(w0) < np.inf, "w0 must be finite.")
    for delay in delays.values():
        if delay is not None:
            possible = np.ndim(delay) == 0 and (delay >= 0) & (delay < np.inf)
            require(possible, "A delay must be one finite number, and cannot be negative.")
            valid = valid & possible
    return valid


def _check_units(protocol: Protocol) -> None:
    """Refuse a voltage that cannot be in mV, and warn of spike times that are only unusual."""
    for side in ("pre", "post"):
        if not is_traced(times := getattr(protocol, side)) and np.size(times) >= 10:
            gaps = np.diff(np.unique(np.asarray(times, float)[np.isfinite(times)]))
            if len(gaps) >= 9 and np.median(gaps) < 1:
                warn(f"Most {side} spikes are under 1 ms apart. Are the times in seconds, not ms?")
    for name, x in protocol.signals.items():
        if name.endswith(".v") and isinstance(x, Samples) and not is_traced(x):
            check_millivolts(name, x.values)


def _exactly(
    rule: Rule, protocol: Protocol, w0: Number, ties: str, delays: spikewise.Delays, history: bool
) -> tuple[Reading, clocked.Course]:
    """Run on the exact engine. A course has the start, each spike and the end.

    A traced course cannot drop its padding, so those entries are moved to the end instead.
    """
    (trains, stop), wait = spikewise.stimulus(rule, protocol, delays), None
    if (outlook := settling.outlook(rule, protocol, delays, has_neuron=False)) is not None:
        stop = jnp.maximum(stop, outlook.last)
        wait = jax.tree_util.Partial(settling.in_closed_form, outlook, w0)
    result = exact.run(rule, w0, trains, stop, ties, history, dict(delays), wait=wait)
    w, course, closed, later, settled = result
    message = (
        f"{''.join(stages.having(rule, 'advance'))} is no closed form: two half steps do not give "
        "what a whole one does. Correct it, or remove overshoot, which declares it exact over any "
        "time. The rule then runs in steps of dt."
    )
    found = Reading(checked(w, closed, message), later, settled)
    if course is None:
        return found, {}
    xp = numpy_for(course)
    end = protocol.end() if wait is None else stop + later
    times, weights = map(xp.asarray, course)
    if xp is np:
        times, weights = times[times < stop], weights[times < stop]
    end = xp.maximum(end, xp.where(times < stop, times, end).max(initial=0.0))
    times = xp.where(times < stop, times, end)
    start = times.min(initial=0.0)
    return found, dict(times=xp.r_[start, times, end], w=xp.r_[w0, weights, w])
