"""One step of the event engine: which synapses are visited, in which order, and what is done.

The step has the clock's list of actions, by default

    send, on_pre, pre,   on_post, post,   step, close

Neighbours that the same spikes trigger form a *round*. The first round here is one loop over the
sources that spiked. It visits each one's synapses once, and does all three actions in that visit:
it reads the weights, delivers them, applies `on_pre`, and writes them back. The source's own
traces jump after its last synapse. The second round does the same for the targets. `step` and
`close` have no spikes, and touch no synapse unless the learner asks for it.

Python runs all this once, while the step is traced. So an `if` here decides what the compiled step
contains, and a decision at run time is a loop of no turn or one (`Work.only_if`).
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.signal import side_of
from plasticity_jax.engines import clock, xla
from plasticity_jax.engines.contract import Port
from plasticity_jax.engines.event import arrivals, groups, rows
from plasticity_jax.engines.event.closed_form import ClosedForm
from plasticity_jax.engines.event.groups import Group, Sent, Summing, Whole
from plasticity_jax.engines.event.learner import EveryStep, Learner, Own, Pass
from plasticity_jax.engines.event.outputs import Sleeping
from plasticity_jax.engines.event.plan import Plan
from plasticity_jax.engines.event.readings import Reading, Scaled, Timed, pulse_of, pulsed
from plasticity_jax.engines.event.summed import Summed
from plasticity_jax.engines.event.work import Step, Visit, Work
from plasticity_jax.engines.link import Link
from plasticity_jax.form import stages
from plasticity_jax.network.connectivity import Sparse
from plasticity_jax.network.projection import DELIVERY
from plasticity_jax.network.state import ProjectionState
from plasticity_jax.signals import delay
from plasticity_jax.support.spikes import (
    ZERO,
    SpikeList,
    anywhere,
    each_spike,
    get,
    to_list,
)
from plasticity_jax.support.types import Array, Number, PyTree


class Scheduler:
    """Orders the visits of one projection in one step. It exists only while the step is traced."""

    def __init__(self, plan: Plan, step: Step, port: Port) -> None:
        self.link, self.plan, self.learner = plan.link, plan, plan.learner
        self.readings = [y for x in plan.readings.values() for y in x.parts]
        self.watched = [y for x in self.learner.traces for y in x.parts]
        self.output = plan.output
        self.step, self.work, self.port, self.tick = step, step.work, port, step.tick
        self.now, self.jumped, self.arrived = step.tick.step, set(), {}
        self.has_sent = False
        self.synapses, self.queued, self.visited = self.link.synapses, set(), set()
        if xla.needs_help() and type(self.synapses) is Sparse:
            self.synapses = Summing.of(self.synapses)
        heavy = any(isinstance(x, Timed) for x in self.readings)
        heavy |= isinstance(self.learner, ClosedForm) or isinstance(self.output, Sleeping)
        self.cost = "heavy" if heavy or self.learner.costly else "light"
        self.summed = self.output if isinstance(self.output, Summed) else None
        self.sends_pulses = pulsed(self.link.projection.synapse) or bool(self.summed)
        # Whether each synapse adds to the delivery line itself. Otherwise sums go in as a row.
        listed = isinstance(self.synapses, Sparse) and "post" in self.link.delays
        self.into_line = (listed or self.link.staggered("post")) and not self.summed

    def run(self) -> None:
        step = self.step
        self.output.begin(step)
        for reading in self.readings:
            reading.begin(step)
        self._fold_faint_traces()
        for level, flags in self.learner.must_settle(step):
            step.token = self._settle(self.work, level, flags, step.token)[1]
        rounds = [(side, list(x)) for side, x in itertools.groupby(self._actions(), self._side)]
        last = max((k for k, (side, _) in enumerate(rounds) if side == "pre"), default=-1)
        for number, (side, actions) in enumerate(rounds):
            if side:
                self._follow_spikes(side, actions, number == last)
            for action in actions if not side else ():
                dict(step=self._over_step, close=self._close, send=self._send_all)[action]()

    def _fold_faint_traces(self) -> None:
        traces = [x for x in self.readings if isinstance(x, Scaled) and x not in self.watched]

        def fold(work: Work) -> None:
            for trace in traces:
                trace.fold(work, trace.faint(work))

        if traces:
            faint = functools.reduce(jnp.logical_or, [x.faint(self.work) for x in traces])
            self._if(anywhere(faint), fold)

    def _actions(self) -> list[str]:
        """Return the actions of the step in order, with two that only this engine has.

        `close` restarts, and applies periods. `late` makes the `Late` traces jump.
        """
        actions = self.link.actions()
        late = any(x.side == "late" for x in self.readings)
        at = actions.index("step") + 1
        return [*actions[:at], "close", *["late"] * late, *actions[at:]]

    def _side(self, action: str) -> str:
        if action in ("step", "close") or (action == "send" and not self.sends_pulses):
            return ""
        return "post" if "post" in action else "pre"

    def _jumping(self, action: str) -> list[Reading]:
        """List the readings that jump at an action."""
        return [x for x in self.readings if x.side == action]

    def _seen(self, visit: Visit, jumped: set[str]) -> dict[str, Array]:
        return {key: x.seen(visit, self.step, jumped) for key, x in self.plan.readings.items()}

    def _follow_spikes(self, side: str, actions: list[str], last: bool) -> None:
        link, step, work = self.link, self.step, self.work
        jumping = [x for action in actions for x in self._jumping(action)]
        by_neuron = [x for x in jumping if isinstance(x, Scaled) and x.level != "synapse"]
        recalled, brought = self.learner.recalled, {pulse_of(x.source) for x in by_neuron}
        visits = (
            any(action not in ("pre", "post") for action in actions)
            or any(x.level == "synapse" or x in self.watched for x in jumping)
            or any(pulse_of(x.source) and side_of(x.source) == side for x in recalled)
            or (last and isinstance(self.output, Sleeping))
        )
        sends = "send" in actions
        only_sends = (
            set(actions) <= {"send", "pre"}
            and jumping == by_neuron
            and type(self.learner) is Learner
            and not isinstance(self.output, Sleeping)
        )
        cost = "none" if only_sends else self.cost
        if visits and side not in self.visited:  # A second visit finds them a step behind at most.
            self._with_spikes(side, self.learner.before_visits(work, self.now))
            self.visited.add(side)
        inbox: dict[str, PyTree] = dict(input=self._for_input()) if sends else {}
        hook = f"on_{side}"
        # A change that follows the sending must wait until the targets' filters have stepped.
        waits = sends and hook in actions[actions.index("send") :]
        if self.summed and hook in actions:
            inbox["filter"] = self.summed.targets.for_corrections(work, waits)

        def visit(shared: dict[str, PyTree], group: Group, carry: tuple) -> tuple[PyTree, Array]:
            here = Visit(group, work._replace(synaptic=carry[0], shared=shared), self.now)
            here.pulses[f"{side}.spike"] = self._size(side, here)
            if side == "pre" and self.sends_pulses:
                self.output.pulse(here, step, last)
            self._act(here, side, actions, carry[1])
            synaptic, inbox, token = here.end()
            return (synaptic, inbox or {}), token

        def of_neuron(neuron: Array, carry: tuple) -> tuple:
            (arrays, traces), token = carry, ZERO
            shared = work.shared | traces
            if visits:
                body = functools.partial(visit, shared)
                arrays, token = groups.of_neuron(link, side, neuron, body, arrays, cost)
            pulses = {name: self._pulse(name, side, neuron) for name in sorted(brought)}
            return arrays, {x.key: x.jump_neuron(shared, neuron + token, pulses) for x in by_neuron}

        arrays: tuple[PyTree, PyTree] = work.synaptic, inbox
        if visits and link.staggered(side):
            body, queue = functools.partial(visit, work.shared), self._queue(side)
            work.queues[side], arrays, step.token = arrivals.of_due(
                link, queue, self.tick.step, body, arrays, step.token, self.cost
            )
        elif visits or by_neuron:
            carry = arrays, {x.key: work.shared[x.key] for x in by_neuron}
            (arrays, traces), step.token = each_spike(
                self._spikes(side), of_neuron, carry, step.token
            )
            work.shared.update(traces)
        work.synaptic.update(arrays[0])
        if visits:
            self._with_spikes(side, self.learner.after_visits(work, self.now))
        self.jumped |= {"pre", "post"}.intersection(actions)
        if self.summed and hook in actions:
            self.summed.targets.corrected(work, arrays[1]["filter"], waits)
        if sends:
            self._deliver(arrays[1]["input"])

    def _for_input(self) -> Array:
        """Return the array in which what the synapses send adds up."""
        lines = self.work.plain["lines"]
        if self.summed:
            return self.summed.targets.for_pulses(self.work)
        if self.into_line:
            return lines[DELIVERY]
        return jnp.zeros(self.link.sizes["post"]) if DELIVERY in lines else self.port.inbox

    def _deliver(self, sums: Array) -> None:
        """Take that array back, and hand the targets what is due."""
        plain, self.has_sent = self.work.plain, True
        if self.summed:
            sent = self.summed.received(self.step, sums)
        elif self.into_line:
            plain["lines"], sent = plain["lines"] | {DELIVERY: sums}, None
        elif DELIVERY in plain["lines"]:
            sent = sums
        else:
            self.port.inbox = sums
            return
        plain["lines"] = clock.deliver(self.link, plain["lines"], sent, self.port, self.tick)

    def _act(self, visit: Visit, side: str, actions: list[str], inbox: PyTree) -> None:
        """Do to some synapses all that a spike does."""
        link, learner, jumped = self.link, self.learner, set(self.jumped)
        own = first = learner.read(visit)
        amounts, slots, summed = {}, {}, self.summed
        for action in actions:
            if action == "send":
                if self.into_line:
                    slots["input"] = self._due(visit, inbox["input"])
                amounts["input"] = own.w * visit.pulses["syn.out"]
                if summed:
                    summed.send(visit, self.step)
                    slots["input"] = summed.targets.rows(visit, self.tick.step)
            elif action.startswith("on_"):
                seen, old = self._seen(visit, jumped), (own.states, own.w)
                new = stages.at_spike(learner.rule(visit), action, *old, seen, link.ties)
                if not self.plan.binary[side]:
                    spiked = visit.pulses[f"{side}.spike"] > 0
                    new = jax.tree.map(
                        lambda a, b, x=spiked: b if a is b else jnp.where(x, a, b), new, old
                    )
                own = Own(learner.existing(visit, new[1]), new[0], own.remainder)
                if summed:
                    sent = self.has_sent or bool(amounts)
                    amounts["filter"] = summed.correction(visit, self.step, own.w - old[1], sent)
                    slots["filter"] = summed.targets.rows(visit, self.tick.step + sent)
            else:
                for reading in self._jumping(action):
                    reading.jump(visit, self.step)
                jumped.add(action)
        slots = {name: x for name, x in slots.items() if x is not None}
        visit.sent = Sent(inbox, amounts, slots or None) if amounts else None
        learner.write(visit, first, own, [x for action in actions for x in self._jumping(action)])

    def _due(self, visit: Visit, line: Array) -> Array:
        """Return the rows of the delivery line for what some synapses send now."""
        if self.link.staggered("post"):
            return delay.slot(line, -visit.lag("post"), self.tick)
        return self.link.due(line, self.link.delays["post"][0], self.tick)

    def _with_spikes(self, side: str, extra: Pass | None) -> None:
        """Make a pass over the synapses that the spikes of one side visit."""
        if extra is None:
            return
        link = self.link
        spikes = self._queue(side) if link.staggered(side) else self._spikes(side)

        def traversal(work: Work, body: groups.Body, carry: PyTree) -> PyTree:
            def of_neuron(neuron: Array, carry: PyTree) -> PyTree:
                return groups.of_neuron(link, side, neuron, body, carry)[0]

            if isinstance(spikes, SpikeList):
                return each_spike(spikes, of_neuron, carry)[0]
            given = link, work.queues[side], self.tick.step, body, carry, ZERO
            work.queues[side], carry, _ = arrivals.of_due(*given, "heavy")
            return carry

        self.step.token = extra.over(self.work, self.now, traversal, self.step.token)

    def _pulse(self, name: str, side: str, neuron: Array) -> Number:
        """Return a signal that is made of a neuron's spike."""
        plain = name == f"{side}.spike" and self.plan.binary[side]
        return 1.0 if plain else get(self.step.bus.values[name].now, neuron)

    def _size(self, side: str, visit: Visit) -> Number:
        """Return the size of the spike that has reached some synapses."""
        if self.plan.binary[side]:
            return 1.0
        name = f"{side}.spike"
        if not self.link.staggered(side):
            return visit.group.pick(side, self.step.bus.values[name].now).astype(float)
        return visit.lagging(side, visit.plain["lines"][name], self.tick.step).astype(float)

    def _spikes(self, side: str) -> SpikeList:
        if side not in self.link.delays:
            p = self.link.projection
            return self.port.spikes(p.source if side == "pre" else p.target)
        if (recent := self.work.shared.get(f"{side}.spike")) is not None:
            ring = self.work.plain["lines"][f"{side}.spike"]
            lag = delay.lag(ring, self.link.delays[side][0], self.tick.dt)
            return recent.at(delay.slot(ring, lag, self.tick))
        if side not in self.arrived:
            self.arrived[side] = _listed(self.step.bus.values[f"{side}.spike"].now.astype(bool))
        return self.arrived[side]

    def _queue(self, side: str) -> arrivals.Queue:
        """Return the spikes in transit on one side, with those of this step."""
        queues, p = self.work.queues, self.link.projection
        if side not in self.queued:
            self.queued.add(side)
            spikes = self.port.spikes(p.source if side == "pre" else p.target)
            queues[side], self.step.token = arrivals.advanced(
                queues[side], spikes, self.tick.step, self.step.token
            )
        return queues[side]

    def _settle(
        self, work: Work, level: str, flags: Array, token: Array = ZERO
    ) -> tuple[Array, Array]:
        """Settle the synapses of the flagged neurons, or all. Return their count and a token."""
        settle = _visiting(work, self.now, self.learner.settle)

        def of_neuron(neuron: Array, synaptic: PyTree) -> PyTree:
            return groups.of_neuron(self.link, level, neuron, settle, synaptic)[0]

        def of_all(work: Work) -> None:
            work.synaptic.update(groups.of_all(self.link, settle, work.synaptic))

        if level == "global":
            return flags, work.only_if(flags, of_all, token)
        listed = _listed(flags)
        new, token = each_spike(listed, of_neuron, work.synaptic, token)
        work.synaptic.update(new)
        return listed.count, token

    def _if(self, due: Array, change: Callable[[Work], None]) -> None:
        self.step.token = self.work.only_if(due, change, self.step.token)

    def _as_clock(self, work: Work, change: Callable[..., ProjectionState]) -> None:
        """Apply one of the clock's functions to all synapses, which must be settled."""
        visit = Visit(Whole(self.link), work, self.now)
        seen, own = self._seen(visit, self.jumped), self.learner.stored(visit)
        state = ProjectionState(own.w, own.states, {}, (), {}, own.remainder)
        state = change(self.link, state, seen, self.synapses, self.tick)
        self.learner.enter(work, Own(state.w, state.rule, state.remainder))

    def _over_step(self) -> None:
        if isinstance(self.learner, EveryStep):
            self._as_clock(self.work, functools.partial(self.learner.over_step, self.step.token))
        self.learner.accrue(self.step, lambda *x: self._settle(*x)[0])
        self.now = self.tick.step + 1

    def _close(self) -> None:
        """Settle all synapses if a scale has run low or a period ends, and apply what has one."""
        for reading in self.readings:
            reading.end(self.step)
        periods = list(clock.periods_ending(self.link, self.tick).values())
        due = [x for x in (self.learner.restart_due(self.step), *periods) if x is not None]

        def restart(work: Work) -> None:
            link, learner, token = self.link, self.learner, ZERO
            with_all(link, work, self.now, learner.before_visits(work, self.now))
            each = _visiting(work, self.now, learner.restart)
            flags = learner.restarting(work) if rows.in_rows(link) else None
            if flags is None:
                synaptic = groups.of_all(link, each, work.synaptic)
            else:
                synaptic, token = each_spike(
                    _listed(flags),
                    lambda neuron, x: groups.of_neuron(link, "post", neuron, each, x)[0],
                    work.synaptic,
                )
            work.synaptic.update(synaptic)
            learner.restarted(work, self.now)
            before = work.synaptic["w"]
            if periods and rows.in_rows(link) and rows.by_target(link, self.tick.dt):
                row = functools.partial(rows.at_period, learner, self.tick)
                body = _visiting(work, self.now, row)
                work.synaptic.update(rows.of_rows(link, body, work.synaptic, token))
            elif periods:
                self._as_clock(work, clock.at_period)
            if periods and self.summed:
                self.summed.renew(work, self.step, self.synapses, before, self.has_sent)
            with_all(link, work, self.now, learner.after_visits(work, self.now))

        if due:
            self._if(functools.reduce(jnp.logical_or, due), restart)

    def _send_all(self) -> None:
        work = self.work
        state = ProjectionState(work.synaptic["w"], (), {}, (), work.plain["lines"], ())
        work.plain["lines"] = clock.transmit(
            self.link, state, self.step.bus, self.port, self.tick, self.synapses
        )
        self.step.token += groups.after(self.port.inbox)  # No write may come before that read.


def with_all(link: Link, work: Work, now: Array, extra: Pass | None) -> None:
    """Make a pass over all synapses."""
    if extra is not None:
        extra.over(work, now, lambda _, *given: groups.of_all(link, *given), ZERO)


def _listed(flags: Array) -> SpikeList:
    return to_list(flags, jnp.zeros(len(flags), np.int32))


def _visiting(work: Work, now: Array, action: Callable[[Visit], None]) -> groups.Body:
    """Turn an action on a visit into the body of a loop over groups of synapses."""

    def body(group: Group, synaptic: dict[str, PyTree]) -> tuple[PyTree, Array]:
        visit = Visit(group, work._replace(synaptic=synaptic), now)
        action(visit)
        synaptic, _, token = visit.end()
        return synaptic, token

    return body
