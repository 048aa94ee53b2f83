"""The learner for a stage that knows its own change over any time, such as the calcium rule.

A visit asks the stage for its change since the last one, given the signals as they were then. So
no signal may jump in between, and a synapse is visited at every spike that moves one of them.

A hard bound spoils that if the weight would have met it on the way and then turned back. The
stage's `overshoot` says how far the weight can stray beyond its two ends. If even that stays within
the bounds, the whole time is bridged at once. Otherwise the synapse takes one step and asks again.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from plasticity_jax.core.rule import defines
from plasticity_jax.engines import clock
from plasticity_jax.engines.event.learner import Learner, Own, PerSynapse
from plasticity_jax.engines.event.readings import Reading, Remembered, Timed, pulse_of
from plasticity_jax.engines.event.work import Settle, Step, Visit, Work
from plasticity_jax.form import stages
from plasticity_jax.form.kinds import Gating
from plasticity_jax.support.arrays import like, select
from plasticity_jax.support.types import Array, Number, PyTree


class Gates(NamedTuple):
    """The later stages that multiply the changes of a closed form."""

    stages: Mapping[int, Gating]
    level: str  # That of their factor: `post` or `global`.
    follows_weight: bool  # Whether the state of the gated stage depends on the weight.


class _Way(NamedTuple):
    """Some synapses on their way to the present, each at the step that it has `done`."""

    state: PyTree
    w: Array
    remainder: PyTree
    done: Array


class ClosedForm(Learner):
    """Each synapse stores the step that it has `done`, and a visit bridges the time since.

    `number` is the stage with the closed form, or None if variables only decay. Synapses are
    settled whenever their gate changes, so that one factor holds for all the time bridged.
    """

    def __init__(
        self,
        per_synapse: PerSynapse,
        number: int | None,
        recalled: tuple[Remembered | Timed, ...] = (),
        gates: Gates | None = None,
    ) -> None:
        super().__init__(per_synapse)
        self.number, self.recalled, self.gates = number, recalled, gates

    def start(self, work: Work, own: Own, step: Array) -> None:
        super().start(work, own, step)
        work.synaptic["done"] = jnp.full(own.w.shape, step)
        if self.gates:
            by_target = self.gates.level == "post"
            work.shared["gate"] = jnp.ones(self.link.sizes["post"] if by_target else ())

    def _gate(self, step: Step, gates: Gates) -> Array:
        values = {key: x.now for key, x in step.values.items()}
        factor = stages.gate_factor(self.link.rule_by_target, gates.stages, values)
        return jnp.ones_like(step.work.shared["gate"]) * factor

    def must_settle(self, step: Step) -> list[tuple[str, Array]]:
        unvisited = [x for x in self.recalled if not pulse_of(x.source)]
        found = [(x.level, step.values[x.key].input != 0) for x in unvisited]
        if gates := self.gates:
            found.append((gates.level, self._gate(step, gates) != step.work.shared["gate"]))
        return found

    def accrue(self, step: Step, settle: Settle) -> None:
        if self.gates:
            step.work.shared["gate"] = self._gate(step, self.gates)

    def read(self, visit: Visit) -> Own:
        own, elapsed = self.stored(visit), (visit.now - visit["done"]) * self.dt
        states = list(stages.faded(self.rule(visit), own.states, lambda _: elapsed))
        if (number := self.number) is None:
            return own._replace(states=tuple(states))
        way = self._bridged(
            visit, number, _Way(states[number], own.w, own.remainder, visit["done"])
        )
        states[number] = way.state
        return Own(self.existing(visit, way.w), tuple(states), way.remainder)

    def write(self, visit: Visit, old: Own, new: Own, jumped: Collection[Reading] = ()) -> None:
        self.store(visit, new)
        visit["done"] = visit.now

    def _bridged(self, visit: Visit, number: int, way: _Way) -> _Way:
        """Bring some synapses to the present: at once, or step by step while that is not safe."""
        link, rule, gates = self.link, self.rule(visit), self.gates
        stage, recalls = rule.stages[number], {x.key: x.recall(visit) for x in self.recalled}
        gate = visit.group.pick(gates.level, visit.shared["gate"]) if gates else 1.0
        may_overshoot = defines(stage, "overshoot") and stages.having(rule, "bound")

        def signals(x: _Way) -> dict[str, Array]:
            unused = dict.fromkeys(link.reads, jnp.zeros(()))
            return unused | {key: recall(x.done) for key, recall in recalls.items()}

        def change(x: _Way, steps: Array) -> tuple[PyTree, Number]:
            given = x.state, x.w, signals(x), link.ties, steps * self.dt
            state, dw = stages.advanced(number, stage, *given)
            return state, gate * dw

        def overshoot(x: _Way, steps: Array) -> Number:
            s = stages.signals(number, stage, x.state, signals(x), link.ties)
            return stage.overshoot(x.state, x.w, s, steps * self.dt) if may_overshoot else 0

        def safe(x: _Way, steps: Array, dw: Number) -> Array:
            beyond = overshoot(x, steps)
            ends = x.w + jnp.minimum(dw, 0) - beyond, x.w + jnp.maximum(dw, 0) + beyond
            low, high = (stages.bound(rule, end) == end for end in ends)
            clear = (beyond == 0) | (low & high)
            if gates:  # The closed form is that of an open gate. Behind a shut one, w stands still.
                clear = jnp.where(gate == 1, clear, (gate == 0) & (not gates.follows_weight))
            return jnp.logical_or(clear, jnp.isnan(dw))

        def moved(x: _Way, steps: Array, state: PyTree, dw: Number) -> _Way:
            new = _Way(state, *clock.moved(rule, x.w, x.remainder, dw), x.done + steps)
            return like(x, select(steps > 0, new, x), type(stage).__name__)

        def turn(x: _Way) -> _Way:
            steps = visit.now - x.done
            steps = jnp.where(safe(x, steps, change(x, steps)[1]), steps, jnp.minimum(steps, 1))
            return moved(x, steps, *change(x, steps))

        steps = visit.now - way.done
        beyond, (state, dw) = overshoot(way, steps), change(way, steps)
        if not gates and isinstance(beyond, float | int) and beyond == 0:
            return moved(way, steps, state, dw)
        way = moved(way, jnp.where(safe(way, steps, dw), steps, 0), state, dw)
        return lax.while_loop(lambda x: jnp.any(x.done < visit.now), turn, way)
