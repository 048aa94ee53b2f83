"""What a rule does between spikes, applied to a synapse only at its next visit."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.rule import Rule
from plasticity_jax.engines import clock
from plasticity_jax.engines.event.readings import Remembered, Timed, pulse_of
from plasticity_jax.engines.event.work import Scale, Step, Visit, Work, picked
from plasticity_jax.engines.link import Link
from plasticity_jax.engines.program import in_two_passes
from plasticity_jax.form import stages
from plasticity_jax.network.state import ProjectionState
from plasticity_jax.support.arrays import like, select
from plasticity_jax.support.types import Array, PyTree

# A sum of products loses accuracy as its scale falls, so all synapses are settled below this.
_LEAST_SCALE = {np.dtype("float32"): 2.0**-8, np.dtype("float64"): 2.0**-16}
_HELD = 128  # `EveryStep` adds the remainder to the weights once in so many steps.


class Learner:
    """The weights and the stages' states, for a rule that changes weights at spikes only.

    Subclasses add what happens in between. `local` lists the stages with a state per synapse, and
    `entrywise` the rule's arrays with an entry per synapse. Variables decay through a scale each.
    """

    def __init__(self, link: Link, dt: float, local: list[int], entrywise: frozenset[str]) -> None:
        self.link, self.dt, self.local, self.entrywise = link, dt, local, entrywise
        self.fading = list(stages.decaying(link.rule))
        self.bounded = bool(stages.having(link.rule, "bound"))

    def start(self, work: Work, w: Array, rule: tuple, remainder: PyTree, step: Array) -> None:
        """Enter the weights and the stages' states."""
        work.synaptic.update(w=w, remainder=remainder)
        for number, state in enumerate(rule):
            (work.synaptic if number in self.local else work.plain)[f"stage {number}"] = state
        work.shared.update(
            {f"{number}.{name}/scale": Scale.one() for number, name, _ in self.fading}
        )

    def rule(self, visit: Visit) -> Rule:
        """Return the rule with the parameters of some synapses."""
        return picked(self.link.rule, visit.own, self.entrywise)

    def states(self, visit: Visit, plain: dict[str, PyTree]) -> tuple:
        """Return the present state of each stage."""
        count = len(self.link.rule.stages)
        states = [(visit if k in self.local else plain)[f"stage {k}"] for k in range(count)]
        return self._rescaled(states, visit, jnp.multiply)

    def store(self, visit: Visit, old: tuple, new: tuple) -> None:
        """Store the states of the stages that a hook has changed."""
        stored = self._rescaled(list(new), visit, lambda x, scale: x * (1 / scale))
        for k in self.local:
            if not same(old[k], new[k]):
                visit[f"stage {k}"] = stored[k]

    def _rescaled(self, states: list[PyTree], visit: Visit, apply: Callable) -> tuple:
        for number, name, _ in self.fading:
            x = stages.variables(self.link.rule.stages[number], states[number])[name]
            x = apply(x, visit.shared[f"{number}.{name}/scale"].value)
            states[number] = stages.with_variables(states[number], {name: x})
        return tuple(states)

    def existing(self, visit: Visit, w: Any) -> Any:
        """Set to 0 the entries that stand for no synapse."""
        mask = getattr(self.link.synapses, "mask", None)
        return w if mask is None else jnp.where(visit.own(mask), w, 0)

    def settle(self, visit: Visit) -> None:
        """Apply the pending change of some synapses."""

    def remainder(self, visit: Visit) -> PyTree:
        """Return what rounding has dropped from some weights that are settled."""
        return visit["remainder"]

    def leave(self, visit: Visit, jumped: Sequence[Any] = ()) -> None:
        """End a visit that began with `settle`, and in which these readings have jumped."""

    def must_settle(self, step: Step) -> list[tuple[str, Array]]:
        """Return, by side, flags for neurons whose synapses must be settled before this step."""
        return []

    def accrue(self, step: Step) -> None:
        """Add the continuous change of this step to what is pending."""
        shared = step.work.shared
        for number, name, tau in self.fading:
            key = f"{number}.{name}/scale"
            shared[key] = shared[key].decayed(tau, self.dt)

    def scales(self) -> list[tuple[str, Any]]:
        """List the scales that `restart` resets, with their time constants."""
        return [(f"{number}.{name}/scale", tau) for number, name, tau in self.fading]

    def restart_due(self, step: Step) -> Array | None:
        """Whether all synapses must be settled at the end of this step. None if they never must."""
        shared = step.work.shared
        low = [
            shared[key].value * jnp.exp(-self.dt / tau) < _LEAST_SCALE[shared[key].value.dtype]
            for key, tau in self.scales()
        ]
        return functools.reduce(jnp.logical_or, low) if low else None

    def restarting(self, work: Work) -> Array | None:
        """Flag the targets whose synapses need `restart`. None stands for all of them."""
        return None

    def restart(self, visit: Visit, plain: dict[str, PyTree]) -> None:
        """Settle some synapses, and fold the scales into their values."""
        self.settle(visit)
        for number in {number for number, _, _ in self.fading}:
            visit[f"stage {number}"] = self.states(visit, plain)[number]

    def restarted(self, work: Work, synapses: Connectivity) -> None:
        """Reset what all synapses share, once each has been through `restart`."""
        work.shared.update({key: Scale.one() for key, _ in Learner.scales(self)})


def same(old: PyTree, new: PyTree) -> bool:
    """Whether two states hold the same array objects, so that nothing needs to be written."""
    return all(a is b for a, b in zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True))


class ClosedForm(Learner):
    """A stage whose `advance` is exact over any time. `done` is the step each synapse is at."""

    number: int
    readings: list[Remembered | Timed]

    def start(self, work: Work, w: Array, rule: tuple, remainder: PyTree, step: Array) -> None:
        super().start(work, w, rule, remainder, step)
        work.synaptic["done"] = jnp.full(w.shape, step)

    def must_settle(self, step: Step) -> list[tuple[str, Array]]:
        unvisited = [x for x in self.readings if not pulse_of(x.source)]
        return [(x.level, step.values[x.key].input != 0) for x in unvisited]

    def hooks(self, stage: Rule, visit: Visit) -> tuple[Callable, Callable]:
        """Return the `advance` and the `overshoot` of some synapses."""
        return stage.advance, stage.overshoot

    def settle(self, visit: Visit) -> None:
        link, name = self.link, f"stage {self.number}"
        rule = self.rule(visit)
        stage = rule.stages[self.number]
        advance, overshoot_of = self.hooks(stage, visit)
        recalls = {x.key: x.recall(visit) for x in self.readings}

        def ask(hook: Callable, x: tuple, steps: Any) -> Any:
            state, w, _, done = x
            values = dict.fromkeys(link.reads, jnp.zeros(())) | {
                key: recall(done) for key, recall in recalls.items()
            }
            s = stages.signals(self.number, stage, state, values, link.ties)
            return hook(state, w, s, steps * self.dt)

        def advanced(x: tuple, steps: Any, change: tuple) -> tuple:
            new = change[0], *clock.moved(rule, x[1], x[2], change[1]), x[3] + steps
            return like(x, select(steps > 0, new, x), type(stage).__name__)

        def safe(x: tuple, dw: Any, overshoot: Any) -> Any:
            ends = x[1] + jnp.minimum(dw, 0) - overshoot, x[1] + jnp.maximum(dw, 0) + overshoot
            low, high = (stages.bound(rule, end) == end for end in ends)
            return (overshoot == 0) | (low & high) | jnp.isnan(dw)

        def attempt(x: tuple, otherwise: int) -> tuple:
            """Advance to the present where no bound interferes, and else by `otherwise` steps."""
            steps = visit.now - x[3]
            change = ask(advance, x, steps)
            clear = safe(x, change[1], ask(overshoot_of, x, steps))
            steps = jnp.where(clear, steps, jnp.minimum(steps, otherwise))
            return advanced(x, steps, ask(advance, x, steps) if otherwise else change)

        x = visit[name], visit["w"], visit["remainder"], visit["done"]
        steps = visit.now - x[3]
        overshoot = ask(overshoot_of, x, steps) if self.bounded else 0
        if isinstance(overshoot, float | int) and overshoot == 0:
            x = advanced(x, steps, ask(advance, x, steps))
        else:  # Near a bound, go step by step until the rest of the way is safe.
            x = attempt(x, otherwise=0)
            x = lax.while_loop(lambda x: jnp.any(x[3] < visit.now), lambda x: attempt(x, 1), x)
        visit[name], visit["w"], visit["remainder"] = x[0], self.existing(visit, x[1]), x[2]
        visit["done"] = visit.now


class EveryStep(Learner):
    """Whatever has no closed form: one pass over all synapses in every step, as on the clock.

    In float32 the pass adds to the remainder alone, and the hooks see the weight plus that. It
    then writes one array, where a compensated sum would take three passes and a copy.
    """

    held = False

    def __init__(self, link: Link, dt: float, local: list[int], entrywise: frozenset[str]) -> None:
        super().__init__(link, dt, local, entrywise)
        self.fading = []

    def start(self, work: Work, w: Array, rule: tuple, remainder: PyTree, step: Array) -> None:
        super().start(work, w, rule, remainder, step)
        self.held = not isinstance(remainder, tuple) and not stages.having(self.link.rule, "idle")

    def settle(self, visit: Visit) -> None:
        if self.held:
            w, visit["remainder"] = clock.moved(self.rule(visit), visit["w"], visit["remainder"], 0)
            visit["w"] = self.existing(visit, w)

    def restart_due(self, step: Step) -> Array | None:
        return (step.tick.step + 1) % _HELD == 0 if self.held else None

    def over_step(
        self, token: Any, link: Link, state: ProjectionState, seen: Any, synapses: Any, tick: Any
    ) -> ProjectionState:
        """Return the state after the continuous part of a step."""

        def plainly(state: ProjectionState) -> ProjectionState:
            return clock.over_step(link, state, seen, synapses, tick)

        def holding(old: tuple) -> tuple:
            w, (rule, rest) = state.w, old
            rule, dw = stages.over_step(link.rule, rule, w + rest, seen, link.ties, synapses, tick)
            rest = synapses.only_existing(rest + dw)
            bounded = stages.bound(link.rule, w + rest)
            rest = synapses.only_existing(jnp.where(bounded == w + rest, rest, bounded - w))
            rule = clock.faded(link, rule, w.dtype, tick)
            return like(old, (rule, rest), f"The rule on projection {link.name!r}")

        if not self.held:
            return in_two_passes(plainly, state, token)
        rule, rest = in_two_passes(holding, (state.rule, state.remainder), token)
        return state._replace(rule=rule, remainder=rest)
