"""Run a protocol as a network of two driven neurons, for rules that need a time grid.

`SOURCE` and `TARGET` are made to spike in the protocol's steps, and one projection joins them. Any
other owner of a prescribed signal, such as `reward`, is a population of its own. That is an
ordinary network, so a rule does here exactly what it would do in one of the user's.
"""

import dataclasses
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.limits import flagged
from plasticity_jax.core.module import Module
from plasticity_jax.core.neuron import Neuron
from plasticity_jax.core.rule import Rule, Signals, chain
from plasticity_jax.core.signal import names_in
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines.network import Network
from plasticity_jax.engines.simulate import simulate
from plasticity_jax.form import stages
from plasticity_jax.network.projection import Projection
from plasticity_jax.network.record import View
from plasticity_jax.network.spike_order import order_matters, trains_in_order
from plasticity_jax.network.state import State
from plasticity_jax.neurons.adex import AdEx
from plasticity_jax.neurons.waveforms import Clamp, Varying
from plasticity_jax.protocols import settling
from plasticity_jax.protocols.driven import Driven
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.protocols.settling import SYNAPSE, Reading
from plasticity_jax.protocols.spikewise import Delays
from plasticity_jax.support.errors import InputError, StructureError
from plasticity_jax.support.refusal import without_slope
from plasticity_jax.support.times import NEVER, Times, to_steps
from plasticity_jax.support.tracing import is_traced, numpy_for, require
from plasticity_jax.support.types import Array, Number, PyTree, Seed

SOURCE, TARGET = "pre_cell", "post_cell"
_TRACED_SPIKES_PER_STEP = 3  # The most spikes in one step, when their times are traced.
_LONGEST = NEVER - 1024  # The steps that a run may take, when its end is traced.

Course: TypeAlias = dict[str, PyTree]
"""Fields of a `History`, by name."""


class _ChangeTotals(Rule):
    """A last stage that changes nothing, and sums the weight's increases and its decreases.

    It looks twice in a step, so that changes at spikes and between them do not cancel.
    """

    watched: Rule

    def init(self, w: Array) -> PyTree:
        return w, jnp.zeros_like(w), jnp.zeros_like(w)

    def advance(self, state: PyTree, w: Array, s: Signals, elapsed: Number) -> tuple[PyTree, float]:
        last, up, down = state
        return (w, up + jnp.maximum(w - last, 0), down + jnp.minimum(w - last, 0)), 0.0

    def update(
        self, state: PyTree, w: Array, s: Signals, synapses: Connectivity, tick: Tick
    ) -> tuple[PyTree, float]:
        return self.advance(state, stages.bound(self.watched, w), s, 0.0)


def _totals(view: View) -> PyTree:
    return view.state.projections[SYNAPSE].rule[-1][1:]


def projection(
    rule: Rule,
    w0: Number,
    site: str | None,
    delays: Delays,
    ties: str,
    engine: str = "auto",
    max_delay: float | None = None,
) -> Projection:
    """Return the one synapse of a protocol, between its two driven cells."""
    return Projection(
        SOURCE,
        TARGET,
        w0,
        rule,
        site=site,
        axonal_delay=delays["pre"],
        dendritic_delay=delays["post"],
        max_delay=max_delay,
        ties=ties,
        engine=engine,
    )


def on_the_grid(protocol: Protocol, dt: float) -> Protocol:
    """Round the period to whole steps where signals repeat, or the spikes would drift off them."""
    period, duration = protocol.period, protocol.duration
    if period is None or not protocol.signals or protocol.repeats == 1:
        return protocol
    xp = numpy_for(period, duration)
    rounded = to_steps(period, dt) * dt
    require(rounded > 0, f"The signals repeat within one step of {dt:g} ms. Use a smaller dt.")
    if xp is np and 0.02 * period < abs(rounded - period) < dt:
        raise InputError(
            f"The period of {period:g} ms would be rounded to {rounded:g} ms. Use a smaller dt."
        )
    if duration is not None and not is_traced(period):
        # The end moves with the start of the repeat in which it falls.
        earlier_repeats = xp.minimum(duration // period, protocol.repeats - 1)
        duration = duration + earlier_repeats * (rounded - period)
    return dataclasses.replace(protocol, period=rounded, duration=duration)


def steps_until(end: float, dt: float) -> int:
    """Return the number of steps that cover a protocol of `end` ms."""
    if not end / dt < NEVER:
        raise InputError(f"The protocol lasts {end:g} ms, too long for a step of {dt:g} ms.")
    return math.ceil(end / dt - 1e-6)


def spikes_of(protocol: Protocol, side: str, dt: float, last: int) -> tuple[Number, Number]:
    """Return the times and the steps of one side's spikes, in no order.

    Every spike before the protocol's duration falls in a step up to `last`, and no other does.
    """
    once, period = getattr(protocol, side), 0.0 if protocol.period is None else protocol.period
    protocol._check_room(np.size(once))
    xp = numpy_for(once, period)
    # Onsets and offsets are added in two parts: in float32 their plain sum could miss its step.
    starts, once = Times.of(np.arange(protocol.repeats)[:, None] * period), Times.of(xp.ravel(once))
    train = Times((starts.coarse + once.coarse).ravel(), (starts.fine + once.fine).ravel())
    steps = train.to_steps(dt)
    if protocol.duration is not None:
        counts = train.since(Times.of(protocol.duration)) < 0
        steps = xp.where(counts, xp.minimum(steps, last), NEVER)
    return train.total, steps.astype(np.int32)


def keeps_order(synapse: Projection, protocol: Protocol, dt: float) -> Array | np.bool_:
    """Refuse a step that reorders the spikes of a timing rule, or return False if it is traced."""
    if not order_matters(synapse.rule):
        return np.True_
    spikes = [spikes_of(protocol, side, dt, _LONGEST) for side in ("pre", "post")]
    xp = numpy_for(spikes)
    pre, post = (xp.where(steps < NEVER, times, np.inf) for times, steps in spikes)
    return trains_in_order(pre, post, synapse, dt)


def _spikes_per_step(protocol: Protocol, steps: Number, most: int) -> tuple[int, Array | bool]:
    """Return the most spikes in one of these sorted steps, and whether that limit holds.

    Traced steps cannot be counted beforehand, so the limit is then `most`, and is checked in the
    run.
    """
    if not is_traced(steps):
        steps = np.asarray(steps)
        return int(np.unique(steps[steps < NEVER], return_counts=True)[1].max(initial=1)), True
    steps, limit = jnp.asarray(steps), min(max(protocol._counts()), most)
    crowded = (steps[limit:] == steps[:-limit]) & (steps[limit:] < NEVER)
    return limit, ~crowded.any()


def cells_for(rule: Rule, protocol: Protocol, neuron: Neuron | None) -> dict[str, Neuron]:
    """Return the populations by name: a `Clamp` of prescribed signals, or the post neuron.

    A rule that reads a voltage which nothing else provides gets the neuron of Clopath et al.
    """
    waveforms: dict[str, dict[str, Varying]] = {"pre": {}, "post": {}}
    for name, waveform in protocol.signals.items():
        owner, _, signal = name.partition(".")
        waveforms.setdefault("post" if owner == "site" else owner, {})[signal] = waveform
    if neuron is not None and waveforms["post"]:
        raise InputError("The protocol prescribes the post signals, so induce takes no neuron.")
    if neuron is None and not waveforms["post"] and names_read(rule) & {"site.v", "post.v"}:
        neuron = AdEx.preset("clopath")
    period = protocol.period if protocol.repeats > 1 else None
    cells = {owner: Clamp(1, x, period, protocol.repeats) for owner, x in waveforms.items()}
    return {**cells, **({} if neuron is None else {"post": neuron})}


def names_read(rule: Rule) -> set[str]:
    """Return the names of all signals that a rule builds on."""
    return {name for source in stages.reads(rule).values() for name in names_in(source)}


def _network(
    synapse: Projection, protocol: Protocol, neuron: Neuron | None, dt: float, last: int
) -> tuple[Network, Array | np.bool_]:
    """Build the network, and say whether it will count every spike."""
    times, steps = {}, {}
    for side in ("pre", "post"):
        times[side], steps[side] = spikes_of(protocol, side, dt, last)
    most = 1 if synapse.engine == "event" else _TRACED_SPIKES_PER_STEP
    cells, complete = cells_for(synapse.rule, protocol, neuron), keeps_order(synapse, protocol, dt)
    for side, name in (("pre", SOURCE), ("post", TARGET)):
        xp = numpy_for(steps[side])
        in_time = xp.all(times[side] >= 0)
        require(in_time, "A rule that needs the clock starts at 0 ms: shift the spike times.")
        # Trains are padded, so that many protocols share a compilation.
        padding = max(8, 1 << np.size(steps[side]).bit_length()) - np.size(steps[side])
        ordered = xp.append(xp.sort(steps[side]), np.full(padding, NEVER, np.int32))
        limit, fits = _spikes_per_step(protocol, ordered, most)
        complete = complete & in_time & fits
        rate = f"{side}.rate" in names_read(synapse.rule)
        cells[name] = Driven(1, ordered, cells.pop(side), rate, limit if limit > 1 else 0)
    return Network(cells, {SYNAPSE: synapse}, dt), complete


def run(
    synapse: Projection,
    protocol: Protocol,
    neuron: Neuron | None,
    dt: float,
    seed: Seed,
    every: float | None,
) -> tuple[Reading, Course]:
    """Return the final weight and, if `every` is given, the fields of a `History` on the way.

    The run goes to the protocol's end, and `settling` then takes it further if need be. A history
    is recorded in a loop of a fixed length, so if the weight moved later, it is recorded again for
    longer. `complete` collects what a traced run cannot raise for, and makes its result NaN.
    """
    rounded = protocol.pre, protocol.post, protocol.period, protocol.duration
    protocol = on_the_grid(protocol, dt)
    end, overrun = protocol._end()
    if is_traced(end):
        raise StructureError(
            "This rule runs on the clock, so the protocol's length cannot be traced. Give the "
            "protocol a fixed duration, or a fixed period."
        )
    end = float(end if is_traced(overrun) else end + overrun)
    steps, rule = steps_until(end, dt), synapse.rule
    with_totals = every is not None and synapse.engine != "event"
    if with_totals:
        synapse = dataclasses.replace(synapse, rule=chain(rule, _ChangeTotals(rule)))
    network, complete = _network(synapse, protocol, neuron, dt, max(steps - 1, 0))
    last = steps  # The protocol's own end, which may lie a traced number of steps beyond `steps`.
    if is_traced(overrun):
        extra = jnp.ceil((lax.stop_gradient(overrun) + (end - steps * dt)) / dt - 1e-6)
        complete = complete & (extra < _LONGEST - steps)
        last = steps + jnp.where(complete & (overrun > 0), extra, 0).astype(np.int32)

    def from_the_start(steps: int) -> tuple[State, Course]:
        if every is None:
            return simulate(network, steps * dt, seed).state, {}
        return _recorded(network, steps, max(int(to_steps(every, dt)), 1), seed, with_totals)

    def go_on(state: State, steps: Number, window: int) -> State:
        if not is_traced(steps):
            return simulate(network, int(steps) * dt, state=state).state
        return simulate(network, window * dt, state=state, until=_Reached(state.step + steps)).state

    state, course = from_the_start(steps)
    delays = dict(pre=synapse.axonal_delay, post=synapse.dendritic_delay)
    outlook = settling.outlook(rule, protocol, delays, neuron is not None)
    found = Reading(state.weights(SYNAPSE)[0, 0], 0.0, True)
    if outlook is not None or is_traced(last):
        first = network.init(seed).projections[SYNAPSE]
        found = settling.on_the_clock(go_on, state, first, last, outlook, dt)
    if every is not None and is_traced(found):  # A traced history cannot grow.
        complete = complete & (last == steps) & (found.later == 0)
    elif every is not None and found.settled:
        if found.later:
            state, course = from_the_start(int(steps) + round(float(found.later) / dt))
        found = found._replace(w=state.weights(SYNAPSE)[0, 0])
    what = "On the clock, a lag or any other time of the protocol"
    w, course = without_slope((flagged(found.w, complete), course), rounded, what)
    return found._replace(w=w), course


class _Reached(Module):
    """Stops a run once it has taken a number of steps."""

    steps: Number

    def __call__(self, view: View) -> Array:
        return view.state.step >= self.steps


def _recorded(
    network: Network, steps: int, interval: int, seed: Seed, with_totals: bool
) -> tuple[State, Course]:
    """Run with a record of the weight and of all that the rule reads, once in `interval` steps."""
    synapse, state, dt = network.projections[SYNAPSE], network.init(seed), network.dt
    target = network.populations[TARGET]
    site = synapse.site or next(iter(target.sites), None)
    names = [key.partition(".")[2] for key in stages.reads(synapse.rule)]
    signals = {name: f"synapse.{name}" for name in names}
    offered = target.signals(state.populations[TARGET])
    voltages = {"post.v": "v", "site.v": f"{site}.v"}
    signals |= {label: f"{TARGET}.{x}" for label, x in voltages.items() if x in offered}
    # The dots keep these labels apart from the rule's names.
    record = signals | {".w": "synapse.w"} | ({".parts": _totals} if with_totals else {})

    whole, rest = divmod(steps, interval)  # A shorter last interval needs a run of its own.
    pieces = []
    for count, size in ((whole, interval), (int(rest > 0), rest)):
        if count or not (pieces or rest):
            result = simulate(
                network, count * size * dt, state=state, record=record, every=size * dt
            )
            state = result.state
            pieces.append(result.records | {".times": result.times})
    xp = numpy_for(pieces)
    records = jax.tree.map(lambda *parts: xp.concatenate(parts).ravel(), *pieces)
    read = {name: records[name] for name in signals}
    course = dict(times=records[".times"], w=records[".w"], signals=read)
    if with_totals:
        course["ltp"], course["ltd"] = records[".parts"]
    return state, course
