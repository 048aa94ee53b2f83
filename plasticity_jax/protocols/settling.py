"""When to read the weight, under a protocol that states no duration.

The protocol's own end comes a second after its last spike or period. Eligibility, a slow trace or
a late signal may still move the weight then, so the run goes on until it has settled:

1. It lasts until every known signal has come, and every trace and variable has faded.
2. From there it goes on in windows, until one of them changes nothing.

That would be wrong for a weight that moves even when it is left alone: waiting for `Decay` would
erase what the protocol did. So a control synapse is run for one window. It has the same weight, no
memory of the spikes, and the last values of the signals. If the control drifts, then either

- the synapse does just what the control does. Nothing is pending, it only forgets, and its weight
  is read at the protocol's own end; or
- it does something else as well, or is driven by signals that never stop. The result then depends
  on when it is read, and the user must say.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import while_loop
from jax import lax
from numpy.typing import ArrayLike

from plasticity_jax.core.rule import Rule
from plasticity_jax.core.signal import Scheduled, Signal, Source
from plasticity_jax.form import stages
from plasticity_jax.network.state import ProjectionState, State
from plasticity_jax.neurons.waveforms import Pulse, Samples, Schedule, Varying
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.signals.delay import Delay
from plasticity_jax.signals.traces import Trace
from plasticity_jax.support.arrays import select
from plasticity_jax.support.times import NEVER
from plasticity_jax.support.tracing import is_traced, numpy_for
from plasticity_jax.support.types import Array, Number, Truth

UNSETTLED = (
    "The weight does not settle after the protocol, so the result depends on when it is read. "
    "Give the protocol a duration, as in Protocol(..., duration=5000.0) or "
    "replace(protocol, duration=5000.0)."
)
SYNAPSE = "synapse"  # The name of the one projection.

WINDOW = 250.0  # ms
_PATIENCE = 600e3  # ms after the last signal, within which the weight must settle.
_MOST_WINDOWS = 2**14  # Of a traced run, whose loop needs a bound.
_LIFETIMES = 18  # After so many time constants, 1.5e-8 of a trace is left.
_TOLERANCE = 1e-8  # A change below this share of the largest so far is none.
_LADDER = WINDOW * 2.0 ** np.arange(20)  # The times at which a closed form is read, up to 36 h.


class Outlook(eqx.Module):
    """What is known, before a run, of the time after the protocol. Times are in ms from 0.

    Attributes:
        last: When the last spike has arrived, and the last signal has come.
        faded: When the rule's traces and variables have faded after that.
        cycle: The longest period of a schedule. The weight must be still for so long.
        period: The longest period of an `update`. A window holds a whole number of them.
        may_forget: Whether a drift of the control is the rule's own, and not driven from outside.
    """

    last: Number
    faded: Number
    cycle: Number
    period: float = eqx.field(static=True)
    may_forget: bool = eqx.field(static=True)


class Reading(NamedTuple):
    """A weight, how long after the protocol's own end it last moved, and whether it has settled."""

    w: Number
    later: Number
    settled: Truth


def outlook(
    rule: Rule, protocol: Protocol, delays: Mapping[str, Number | None], has_neuron: bool
) -> Outlook | None:
    """Look ahead, or return None if the weight is certain to be read at the protocol's end."""
    if protocol.duration is not None or not (has_neuron or lingers(rule)):
        return None
    xp = numpy_for(rule, protocol, delays)

    def largest(values: Iterable[ArrayLike]) -> Number:
        joined = xp.concatenate([xp.ravel(xp.asarray(x, float)) for x in (0.0, *values)])
        return xp.where(xp.isfinite(joined), joined, 0).max()

    sources = list(parts_of(stages.reads(rule).values()))
    # The protocol's signals start anew with each repeat, and the rule's own at time 0.
    start = 0.0 if protocol.period is None else (protocol.repeats - 1) * protocol.period
    signals = [(x, start) for x in protocol.signals.values()]
    signals += [(x.waveform, 0.0) for x in sources if isinstance(x, Scheduled)]
    events = [start + _last_change(x, protocol.end() - start) for x, start in signals]
    last = largest([start + largest([protocol.pre, protocol.post]), *events])
    last += largest([x for x in delays.values() if x is not None])
    last += sum(largest([x.delay]) for x in sources if isinstance(x, Delay))

    acting = [stage for stage in rule.stages if _acts_between_spikes(stage)]
    read = parts_of(x for stage in acting for x in stage.reads().values())
    taus = [x.tau for x in read if isinstance(x, Trace)] + [x for *_, x in stages.decaying(rule)]
    cycles = [x.period for x, _ in signals if isinstance(x, Schedule) and x.period is not None]
    periods = [x.update_every() for x in acting if stages.having(x, "update_every")]
    found = Outlook(
        last=last,
        faded=last + xp.minimum(_LIFETIMES * largest(taus), _PATIENCE),
        cycle=largest(cycles),
        period=max(filter(None, periods), default=0.0),
        may_forget=any(map(_forgets, acting)) or not (protocol.signals or has_neuron),
    )
    return lax.stop_gradient(found) if xp is jnp else found


def lingers(rule: Rule) -> bool:
    """Whether spikes or signals can still change the weight once they are over."""
    return any(_acts_between_spikes(x) and not _forgets(x) for x in rule.stages)


def _acts_between_spikes(stage: Rule) -> bool:
    return bool(stages.having(stage, "products", "continuous", "advance", "update"))


def _forgets(stage: Rule) -> bool:
    """Whether a stage knows nothing but the weight, as `Decay` does."""
    return not stage.reads() and not jax.tree.leaves(jax.eval_shape(stage.init, np.ones((1, 1))))


def parts_of(sources: Iterable[Source]) -> Iterator[Source]:
    """Yield some sources, and all the filters and signals that they are built from."""
    for source in sources:
        yield source
        yield from () if isinstance(source, Signal) else parts_of(source.sources)


def _last_change(waveform: Varying, end: Number) -> Number:
    """Return the time from which a waveform brings nothing new. Any time before `end` will do."""
    xp = numpy_for(waveform)
    if isinstance(waveform, Samples | Schedule):
        return waveform.times
    if isinstance(waveform, Pulse):  # It has peaked by then.
        fast = xp.minimum(waveform.rise, waveform.decay)
        return waveform.onset + fast * (1 + abs(xp.log(waveform.rise / waveform.decay)))
    return _sampled(waveform, end) if callable(waveform) else 0.0


@jax.jit
def _sampled(waveform: Callable[[Array], Number], end: Number) -> Array:
    """Read a function every 0.1 ms after `end`, and return when it has reached its last value."""
    waveform, end = lax.stop_gradient((waveform, end))
    starts = end + np.arange(0.0, _PATIENCE, WINDOW)

    def extremes(start: Array) -> Array:
        times = start + np.arange(0.0, WINDOW, 0.1)
        values = jnp.asarray(jax.vmap(waveform)(times), float)
        return jnp.stack([values.min(), values.max()])

    values = lax.map(extremes, starts)
    moving = abs(values - values[-1, 0]).max(1) > _TOLERANCE * abs(values).max()
    return jnp.where(moving, starts + WINDOW, 0.0).max()


def _least_change(size: Number, w: Array) -> Number:
    """Return the least change that counts, once the weight has moved by `size`."""
    return _TOLERANCE * size + 4 * np.finfo(w.dtype).eps * abs(w)


def in_closed_form(
    outlook: Outlook, w0: Number, end: Number, w: Array, own: Callable, control: Callable
) -> tuple[Array, Array, Array]:
    """Return how long the exact engine waits after `end`, and `later` and `settled` of a `Reading`.

    `own(time)` and `control(time)` are the changes of the two synapses in a time after `end`. Each
    time costs the same here, so in place of windows the weight is read at times that double.
    """
    changes, drift = jax.vmap(own)(_LADDER), control(WINDOW)
    drifts = abs(drift) > (least := _least_change(abs(w - w0) + abs(drift), w)) / 2
    forgets = drifts & (abs(changes[0] - drift) <= least) & outlook.may_forget
    least = _least_change(abs(w - w0) + jnp.nanmax(abs(jnp.append(changes, 0))), w)
    moves = abs(jnp.diff(changes, prepend=0.0)) > least
    later = jnp.where(moves & ~forgets, _LADDER, 0.0).max()
    settled = (later == 0) | (~drifts & (later < _LADDER[-1]))
    wait = jnp.where(drifts, 0.0, jnp.maximum(later, outlook.faded - end))
    return wait, later, settled


class _Tail(NamedTuple):
    """The carry of `on_the_clock`. Times are in steps."""

    state: State
    drift: Number  # Of the control, in one window.
    controlled: Truth  # Whether the control has been run.
    size: Number  # The farthest that the weight has been from its start.
    moved: Number  # The end of the last window in which it changed.
    forgets: Truth
    failed: Truth


def on_the_clock(
    run: Callable[[State, Number, int], State],
    state: State,
    first: ProjectionState,
    end: Number,
    outlook: Outlook | None,
    dt: float,
) -> Reading:
    """Go on from `state` to the step `end`, and from there until the weight has settled.

    `run(state, steps, window)` takes that many steps, which if traced are at most `window`. `first`
    is the synapse's initial state.

    All runs are turns of one loop, so compile only once. A turn does the first of these that is
    due:

    1. Reach `end`, if a traced lag has put it later.
    2. Run the control for a window, and keep only its drift.
    3. Watch the synapse for a window.
    """
    traced = is_traced((state, end, outlook))
    xp, choose = (jnp, select) if traced else (np, lambda pick, a, b: a if pick else b)
    ahead = outlook or Outlook(0.0, 0.0, 0.0, 0.0, False)
    unit = max(round(ahead.period / dt), 1)
    window = unit * math.ceil(WINDOW / dt / unit)
    faded, last = (xp.maximum(x / dt, end) for x in (ahead.faded, ahead.last))
    still = 0 if outlook is None else xp.maximum(ahead.cycle / dt, window)
    latest = xp.minimum(last + still + _PATIENCE / dt + window, NEVER - 3 * window)

    def weight(state: State) -> Array:
        return xp.reshape(xp.asarray(state.weights(SYNAPSE)), ())

    def control_of(state: State) -> State:
        # It lies whole windows ahead, so that a periodic update comes at the same place in them.
        step = state.step + ((latest - state.step) // window).astype(np.int32) * np.int32(window)
        link = first._replace(w=state.weights(SYNAPSE))
        return state._replace(step=step, projections={SYNAPSE: link})

    def going(x: _Tail) -> Array:
        now = xp.asarray(x.state.step)
        return cast(Array, ((now < faded) | (now < x.moved + still)) & ~x.forgets & ~x.failed)

    def turn(x: _Tail) -> _Tail:
        now, w = xp.asarray(x.state.step), weight(x.state)
        control, watched = (now >= end) & ~x.controlled, (now >= end) & x.controlled
        steps = xp.where(now < end, end - now, window)
        if not traced and watched and now > end:  # A direct call need not stop at every window.
            steps = window * max(math.ceil(max(faded - now, (now - end) / 4) / window), 1)
        new = run(choose(control, control_of(x.state), x.state), steps, window)

        change, size = weight(new) - w, xp.maximum(x.size, abs(w - first.w.ravel()[0]))
        change, size = lax.stop_gradient((change, size)) if traced else (change, size)
        least = _least_change(size + abs(change), w)
        moves, drifts = watched & (abs(change) > least * steps / window), abs(x.drift) > least / 2
        alike = (now == end) & (abs(change - x.drift) <= least) & (last <= end)
        forgets = moves & drifts & alike & ahead.may_forget
        return _Tail(
            state=choose(control | forgets, x.state, new),
            drift=xp.where(control, change, x.drift),
            controlled=x.controlled | control,
            size=size,
            moved=xp.where(moves & ~forgets, new.step, x.moved),
            forgets=forgets,
            failed=moves & ~forgets & (drifts | (now > latest)),
        )

    zero, no = xp.zeros_like(weight(state)), np.False_
    x = _Tail(state, zero, no, zero, xp.asarray(end, np.int32), no, no)
    if traced:  # A loop with a bound has derivatives in both modes.
        x = while_loop(going, turn, x, max_steps=_MOST_WINDOWS, kind="bounded", base=128)
    while not traced and going(x):
        x = turn(x)
    return Reading(weight(x.state), (x.moved - end) * dt, ~going(x) & ~x.failed)
