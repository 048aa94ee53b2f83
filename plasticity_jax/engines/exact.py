"""The exact engine: one synapse, from spike to spike, with no time grid.

A protocol may last minutes and hold a hundred spikes. Where a rule has a closed form between
spikes, the loop needs one turn for each spike, and not one for each step. A turn does three things:

1. Find the next event: the earliest among the heads of all *streams*. A stream is a sorted train:
   the pre spikes, the post spikes, and a shifted copy for each filter that reads them late.
2. *Wait* until then. Filters decay, and the weight flows, both in closed form.
3. *Fire*: call `on_pre` or `on_post`, and then let that stream's filters jump.

Take pair STDP, with a pre spike at 0 ms and a post spike at 10 ms. The first turn sets the trace x
to 1. The second lets it decay to exp(-10 / tau), and calls `on_post`.

A hard bound makes waiting harder. A weight that rises into its bound and then falls again ends
lower than the free weight would, clipped at the end. So the wait is split at the time when the free
weight is farthest outside (`_turning_time`), and the bound is applied after each half.

`obstacle` says which rules cannot be run like this.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.rule import Rule
from plasticity_jax.core.signal import (
    Scheduled,
    Signal,
    Source,
    SpikeFilter,
    is_named,
    own_parameters,
)
from plasticity_jax.core.tick import Tick
from plasticity_jax.form import stages
from plasticity_jax.neurons.waveforms import Schedule, Varying
from plasticity_jax.signals.delay import Delay
from plasticity_jax.support.arrays import as_state, expecting, like, select
from plasticity_jax.support.spikes import ZERO, get
from plasticity_jax.support.times import Regular, Times, Train
from plasticity_jax.support.types import Array, Number, PyTree

_ROUNDS, _POINTS = 8, 64  # Of the search for the time at which a weight turns.


def _origin(source: Source) -> tuple[str, Number | None] | None:
    """Return the side whose spikes drive a spike filter and their delay, if it is that simple."""
    if not isinstance(source, SpikeFilter) or any(map(jnp.ndim, own_parameters(source))):
        return None
    inner, delay = source.source, None
    if isinstance(inner, Delay):
        inner, delay = inner.source, inner.delay
    if not isinstance(inner, Signal) or (delay is not None and np.ndim(delay)):
        return None
    if not is_named(inner, "pre.spike", "post.spike"):
        return None
    return ("pre" if is_named(inner, "pre.spike") else "post"), delay


def obstacle(rule: Rule) -> str:
    """Say why spike times alone cannot drive a rule, or return an empty string if they can."""
    if stages.rewiring(rule) is not None:
        return "Rewire needs a network"
    hooks = []
    for stage in rule.stages:
        hooks += (own := stages.having(stage, *stages.stepwise(stage)))[:1]
        if own and not stages.has_closed_form(stage):
            if stages.stepwise(stage) == ["advance"]:
                return f"{own[0]} has no overshoot beside it, to declare it exact over any time"
            return f"{own[0]} acts in every step"
        if others := stages.having(stage, "update", "absorb"):
            return f"{others[0]} acts in every step"
    if len(hooks) > 1:
        return f"{hooks[0]} and {hooks[1]} have no joint closed form"
    for number, stage in enumerate(rule.stages):
        later = list(stages.acting_on(rule, number, "reshape").values())
        if stages.stepwise(stage) and later:
            return f"{hooks[0]} and {later[0]} have no joint closed form"
    for key, source in stages.reads(rule).items():
        if _origin(source) is None and not isinstance(source, Scheduled):
            what = "no spike filter with one number for each parameter"
            return f"{stages.reader(rule, key)} reads a signal that is {what}"
    return ""


class _Synapse(NamedTuple):
    """All that the loop knows of the synapse, at the time `now` of the last event."""

    w: Array
    remainder: Array | None  # What rounding has dropped from slow changes, in float32.
    rule: tuple
    filters: dict[str, PyTree]
    earlier: dict[str, PyTree]  # The filters as they were before the spikes of this instant.
    now: Times
    closed: Array  # Whether `advance` has passed its check so far.


class Result(NamedTuple):
    """The final weight and, on request, the time and the weight after each event.

    `closed` says whether `advance` was a true closed form in every interval. `later` and `settled`
    are what the function `wait` of `run` has found.
    """

    w: Array
    course: tuple[Array, Array] | None
    closed: Array
    later: Number
    settled: Array | bool


class _Stream(NamedTuple):
    """One sorted train of events: a side's spikes, or a delayed copy that drives one filter."""

    side: str
    hook: str  # The hook that its events call, if any.
    keys: list[str]  # The filters that they make jump.
    train: Train
    delay: Number

    def at(self, k: Array | np.int32) -> Times:
        """Return the time of event `k`, which is infinite after the last."""
        train = self.train
        if train.size == 0:
            coarse, fine = 0.0, jnp.inf
        elif isinstance(train, Regular):
            coarse = k * train.period + train.first.coarse
            fine = jnp.where(k < train.size, train.first.fine, jnp.inf)
        else:
            coarse = get(train.coarse, k)
            fine = jnp.where(k < train.size, get(train.fine, k), jnp.inf)
        if jnp.result_type(float) == np.float64:
            return as_state(Times(None, coarse + fine + self.delay))
        return as_state(Times(coarse, fine + self.delay))


def _streams(
    rule: Rule, trains: dict[str, Train], delays: dict[str, Number | None], ties: str
) -> list[_Stream]:
    """List the streams in the order in which simultaneous events are taken."""
    origins = {key: _origin(source) or ("", None) for key, source in stages.reads(rule).items()}
    streams = []
    for side in ("pre", "post") if ties == "pre_first" else ("post", "pre"):
        train, lag = trains[side], 0.0 if (given := delays.get(side)) is None else given
        own = {key: delay for key, (origin, delay) in origins.items() if origin == side}
        hook = f"on_{side}" if stages.having(rule, f"on_{side}") else ""
        streams.append(_Stream(side, hook, [key for key in own if own[key] is None], train, lag))
        streams += [
            _Stream(side, "", [key], train, lag + delay)
            for key, delay in own.items()
            if delay is not None
        ]
    return streams


@functools.partial(jax.jit, static_argnames=("ties", "history"))
def run(
    rule: Rule,
    w0: Number,
    trains: dict[str, Train],
    end: Number,
    ties: str,
    history: bool | Callable[[tuple], Array],
    delays: dict[str, Number | None] | None = None,
    counts: Mapping[str, Number] | None = None,
    wait: Callable | None = None,
) -> Result:
    """Run one synapse from the weight `w0` until the time `end`, in ms.

    Args:
        trains: The spike times of the sides `pre` and `post`, sorted, and padded with infinity.
        history: Whether to note the weight after each event. It may be a function of the stages'
            states, which is then noted in place of the weight.
        delays: For either side, the ms that its spikes take to reach the synapse.
        counts: How many spikes of each side precede the padding. The loop then ends early, but
            has no history, no check of the closed form, and only a forward derivative.
        wait: A function of `(end, w, own, control)`, which returns how much longer to run, then
            `later` and `settled`. Its last two arguments give the change in any time after `end`:
            of this synapse, and of one with the same weight that has seen no spike.
    """
    streams = _streams(rule, trains, delays or {}, ties)
    with expecting((1, 1), rule, "The rule of one synapse"):
        return _run(rule, jnp.asarray(w0, float), streams, end, ties, history, counts, wait)


def _shaped_like(old: PyTree, new: PyTree) -> PyTree:
    """Drop the axes of length 1 that parameters shaped like a network's weights have added."""

    def shaped(before: Array, after: Array) -> Array:
        if jnp.size(after) == before.size:
            return jnp.reshape(after, before.shape)
        return jnp.broadcast_to(after, before.shape)

    same = jax.tree.structure(old) == jax.tree.structure(new)
    return like(old, jax.tree.map(shaped, old, new) if same else new, "The rule")


def _alike(first: Array, second: Array, before: Array) -> Array:
    """Whether two results of one change differ by no more than rounding. NaN is left to others."""
    first, second, before = (jnp.asarray(x, float) for x in (first, second, before))
    rounding = 1e3 * jnp.finfo(first.dtype).eps
    allowed = rounding * abs(before) + max(rounding, 1e-7) * (abs(first) + abs(second)) + 1e-30
    return ~jnp.any(abs(first - second) > allowed)


def _turning_time(
    rule: Rule, x: _Synapse, values: dict[str, Array], elapsed: Array, ties: str
) -> Array:
    """Return when the free weight lies farthest beyond a bound, or 0 if it cannot turn back there.

    Bounding it at that time, and again at the end, is what bounding it at all times does.

    The search tries a grid of times, and then a finer grid around the best. It is skipped where
    the rule's `overshoot` shows that the weight cannot reach a bound and come back.
    """
    rule = lax.stop_gradient(rule)

    def free(time: Array) -> Array:
        return x.w + jnp.reshape(
            stages.between_spikes(rule, x.rule, x.w, values, ties, time)[1], ()
        )

    def excess(w: Array) -> Array:
        return jnp.reshape(abs(w - stages.bound(rule, w)), ())

    stray, end = 0.0, free(elapsed)
    for number, stage in enumerate(rule.stages):
        if stages.having(stage, "overshoot"):
            s = stages.signals(number, stage, x.rule[number], values, ties)
            stray = stray + stage.overshoot(x.rule[number], x.w, s, elapsed)
    reach = excess(jnp.minimum(x.w, end) - stray) + excess(jnp.maximum(x.w, end) + stray)
    rounds = jnp.where(jnp.reshape((stray > 0) & (reach > 0), ()), _ROUNDS, 0)

    def narrow(search: tuple) -> tuple:
        done, low, high, _ = search
        # The first round looks most closely at the start, where a rule is most active.
        times = low + (high - low) * jnp.linspace(0, 1, _POINTS) ** jnp.where(done == 0, 6, 1)
        best = jnp.argmax(jax.vmap(lambda time: excess(free(time)))(times))
        before, after = times[jnp.maximum(best - 1, 0)], times[jnp.minimum(best + 1, _POINTS - 1)]
        return done + 1, before, after, times[best]

    zero = jnp.zeros_like(elapsed)
    return lax.while_loop(lambda s: s[0] < rounds, narrow, (0, zero, elapsed, zero))[3]


def _run(
    rule: Rule,
    w0: Array,
    streams: list[_Stream],
    end: Number,
    ties: str,
    history: bool | Callable[[tuple], Array],
    counts: Mapping[str, Number] | None,
    how_long: Callable | None,
) -> Result:
    sources = {key: x for key, x in stages.reads(rule).items() if isinstance(x, SpikeFilter)}
    schedules = {k: x.waveform for k, x in stages.reads(rule).items() if isinstance(x, Scheduled)}
    flows = any(map(stages.stepwise, rule.stages))
    precise = w0.dtype == np.float64
    tolerance = 1e-6 if precise else 1e-3  # ms; closer spikes are a tie.

    def values(filters: dict[str, PyTree]) -> dict[str, Array]:
        return {key: sources[key].value(state) for key, state in filters.items()}

    def scheduled(waveform: Varying, time: Array) -> Array:
        if isinstance(waveform, Schedule):  # A spike at the very time of a switch follows it.
            time = time + tolerance
        return jnp.asarray(waveform(time) if callable(waveform) else waveform, float)

    def free(x: _Synapse, elapsed: Number) -> tuple[tuple, Array]:
        """Return the rule's state and the weight's change after some time, without bounds."""
        fixed = lax.stop_gradient(rule)
        states, dw = stages.between_spikes(fixed, x.rule, x.w, values(x.filters), ties, elapsed)
        return _shaped_like((x.rule, x.w), (stages.faded(fixed, states, lambda tau: elapsed), dw))

    def is_closed(x: _Synapse, elapsed: Array) -> Array:
        """Whether two half steps of `advance` give what a whole one does, as a closed form must."""
        if not stages.having(rule, "advance") or counts is not None:
            return jnp.asarray(True)
        x, elapsed = lax.stop_gradient((x, elapsed))
        states, early = free(x, elapsed / 2)
        filters = {key: sources[key].decay(state, elapsed / 2) for key, state in x.filters.items()}
        states, late = free(x._replace(w=x.w + early, rule=states, filters=filters), elapsed / 2)
        halves, whole = (states, early + late), free(x, elapsed)
        alike = jax.tree.map(_alike, halves, whole, (x.rule, x.w))
        return jnp.stack(jax.tree.leaves(alike)).all()

    def wait(x: _Synapse, elapsed: Array) -> _Synapse:
        """Let time pass without a spike, and keep the weight within its bounds throughout."""
        x = x._replace(closed=x.closed & is_closed(x, elapsed))
        if not (flows and stages.having(rule, "bound")):
            return flow(x, elapsed)
        turn = _turning_time(rule, *lax.stop_gradient((x, values(x.filters), elapsed)), ties)
        return flow(flow(x, turn), elapsed - turn)

    def flow(x: _Synapse, elapsed: Array) -> _Synapse:
        """Do the same, but apply the bounds only at the end."""
        if flows:
            states, dw = stages.between_spikes(rule, x.rule, x.w, values(x.filters), ties, elapsed)
            dw = dw if x.remainder is None else dw + x.remainder
            w = stages.bound(rule, x.w + dw)
            lost = jnp.where(w == x.w + dw, dw - (w - x.w), 0)
            lost = None if precise else lax.stop_gradient(lost)
            x = _shaped_like(x, x._replace(w=w, remainder=lost, rule=states))
        x = x._replace(rule=_shaped_like(x.rule, stages.faded(rule, x.rule, lambda tau: elapsed)))
        filters = {key: sources[key].decay(state, elapsed) for key, state in x.filters.items()}
        earlier = select(elapsed > tolerance, filters, x.earlier) if x.earlier else {}
        return x._replace(filters=filters, earlier=earlier)

    def fire(x: _Synapse, stream: _Stream, happens: Array) -> _Synapse:
        """Apply an event of a stream, if it `happens`. Each turn does this for every stream."""
        w, states, filters = x.w, x.rule, dict(x.filters)
        if stream.hook:
            # Under ties="ignore", a spike does not see one of the other side at the same instant.
            others = [key for s in streams if s.side != stream.side for key in s.keys]
            seen = filters | {key: x.earlier[key] for key in others if x.earlier}
            seen = values(seen) | {key: scheduled(f, x.now.total) for key, f in schedules.items()}
            new = stages.at_spike(rule, stream.hook, x.rule, w, seen, ties)
            states, w = select(happens, _shaped_like((states, w), new), (states, w))
        for key in stream.keys:
            filters[key] = select(happens, sources[key].jump(filters[key], 1.0), filters[key])
        return x._replace(w=w, rule=states, filters=filters)

    def next_due(cursors: list) -> list[Times]:
        return [s.at(k) for s, k in zip(streams, cursors, strict=True)]

    def event(carry: tuple[_Synapse, list, list[Times]], _: None) -> tuple[PyTree, PyTree]:
        x, cursors, due = carry  # Carrying the times keeps XLA from looking them up for each use.
        chosen, soonest = ZERO, due[0]  # In a tie, the earlier stream in the list wins.
        for number, time in enumerate(due[1:], start=1):
            sooner = time.since(soonest) < -tolerance
            chosen, soonest = jnp.where(sooner, number, chosen), select(sooner, time, soonest)
        live = soonest.total < end  # The turns that are left after the last event change nothing.
        now = select(live, soonest, x.now)
        elapsed = now.since(x.now)
        x = wait(x, jnp.where(elapsed < 0, 0, elapsed))._replace(now=now)
        hits = [live & (chosen == number) for number in range(len(streams))]
        for stream, hit in zip(streams, hits, strict=True):
            x = fire(x, stream, hit)
        cursors = [k + hit for k, hit in zip(cursors, hits, strict=True)]
        watched = history(x.rule) if callable(history) else x.w
        noted = (jnp.where(live, now.total, end), watched) if history else None
        return (like(carry[0], x, "The rule"), cursors, next_due(cursors)), noted

    zero = jnp.zeros_like(w0)
    tick = Tick(ZERO, 1.0, np.zeros(2, np.uint32))
    filters = as_state({key: source.init(zero, tick) for key, source in sources.items()})
    first = jnp.stack([s.at(ZERO).total for s in streams]).min()
    start = _Synapse(
        w=as_state(w0),
        remainder=as_state(zero) if flows and not precise else None,
        rule=as_state(tuple(stage.init(w0) for stage in rule.stages)),
        filters=filters,
        earlier=filters if ties == "ignore" else {},
        now=as_state(Times(None if precise else zero, jnp.where(first < 0, first, zero))),
        closed=jnp.asarray(True),
    )
    cursors = [ZERO] * len(streams)
    carry, noted = (start, cursors, next_due(cursors)), None
    if counts is None:
        (x, *_), noted = lax.scan(event, carry, length=sum(s.train.size for s in streams))
    else:
        events = sum(counts[s.side] for s in streams)
        x = lax.fori_loop(0, events, lambda _, carry: event(carry, None)[0], carry)[0]
    later, settled = 0.0, True
    if flows:
        x = wait(x, jnp.where(jnp.isfinite(end), end - x.now.total, 0))
    if flows and how_long is not None:
        own, control = lax.stop_gradient((x, start._replace(w=x.w)))
        changes = (lambda time, y=y: free(y, time)[1] for y in (own, control))
        more, later, settled = lax.stop_gradient(how_long(end, own.w, *changes))
        x = wait(x, more)
    return Result(jnp.where(jnp.isnan(end), jnp.nan, x.w), noted, x.closed, later, settled)
