"""The learner: the part of the event engine that keeps the weights and the stages' states.

Whatever a rule does between two visits to a synapse is *pending*. The learners differ in how they
keep that, and the scheduler sees none of it: `read` always gives the values that the clock has.

    Learner      nothing is ever pending, since the rule acts at spikes alone
    Affine       a matrix for each target holds it (`affine.py`)
    ClosedForm   the rule itself can tell it from the time gone by (`closed_form.py`)
    EveryStep    no short cut is known, so each step passes over all synapses
"""

import functools
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax.numpy as jnp

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.rule import Rule
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines import clock
from plasticity_jax.engines.event.groups import Body, Traversal
from plasticity_jax.engines.event.readings import Halfway, Reading, Remembered, Scaled, Timed
from plasticity_jax.engines.event.work import Settle, Step, Visit, Work, picked
from plasticity_jax.engines.link import Link
from plasticity_jax.engines.program import in_two_passes
from plasticity_jax.form import stages
from plasticity_jax.network.state import ProjectionState
from plasticity_jax.support.arrays import like
from plasticity_jax.support.spikes import anywhere
from plasticity_jax.support.types import Array, PyTree

_HELD = 128  # `EveryStep` adds the remainder to the weights once in so many steps.


class Own(NamedTuple):
    """What some synapses own, as the clock would have it."""

    w: Array
    states: tuple[PyTree, ...]  # One for each stage.
    remainder: PyTree  # In float32, what rounding has dropped from `w`.


class PerSynapse(NamedTuple):
    """What of a projection's rule has an entry for each synapse."""

    link: Link
    dt: float
    local: tuple[int, ...]  # The stages whose state has.
    entrywise: frozenset[str]  # The paths of the parameters that have.
    costly: bool  # Whether a spike's hooks take so long that synapses should share vectors.


class Pass(NamedTuple):
    """Some work on the same synapses as a round of visits, if that is `due`."""

    due: Array
    act: Callable[[Work, Array, Traversal], None]

    def over(
        self, work: Work, now: Array, walk: Callable[[Work, Body, PyTree], PyTree], token: Array
    ) -> Array:
        """Do it, on the synapses that `walk` folds a body over. Return a token."""
        return work.only_if(
            anywhere(self.due), lambda x: self.act(x, now, functools.partial(walk, x)), token
        )


class Learner:
    """For a rule that acts at spikes only, so that what is stored is always up to date.

    A visit is `read`, then the hooks, then `write`. Subclasses add what happens in between.
    """

    traces: tuple[Scaled | Halfway, ...] = ()  # It sees each jump of these, and folds their scales.
    recalled: tuple[Remembered | Timed, ...] = ()  # It must settle before each jump of these.

    def __init__(self, per_synapse: PerSynapse) -> None:
        self.link, self.dt, self.local, self.entrywise, self.costly = per_synapse

    def start(self, work: Work, own: Own, step: Array) -> None:
        """Set up the work for a run that begins after `step` steps."""
        self.enter(work, own)

    def enter(self, work: Work, own: Own) -> None:
        """Replace all weights and the stages' states."""
        work.synaptic.update(w=own.w, remainder=own.remainder)
        for number, state in enumerate(own.states):
            (work.synaptic if number in self.local else work.plain)[f"stage {number}"] = state

    def rule(self, visit: Visit) -> Rule:
        """Return the rule with the parameters of some synapses."""
        return picked(self.link.rule, lambda _, x: visit.own(x), self.entrywise)

    def existing(self, visit: Visit, w: Array) -> Array:
        """Set to 0 the entries that stand for no synapse."""
        return w if (exists := visit.exists()) is True else jnp.where(exists, w, 0)

    def stored(self, visit: Visit) -> Own:
        """Return the entries of some synapses as they are stored."""
        numbers = range(len(self.link.rule.stages))
        states = ((visit if k in self.local else visit.plain)[f"stage {k}"] for k in numbers)
        return Own(visit["w"], tuple(states), visit["remainder"])

    def store(self, visit: Visit, own: Own) -> None:
        """Replace the entries of some synapses. An array that `stored` gave is not written."""
        visit["w"], visit["remainder"] = own.w, own.remainder
        for number in self.local:
            visit[f"stage {number}"] = own.states[number]

    def read(self, visit: Visit) -> Own:
        """Return the present values of some synapses, with their pending change."""
        return self.stored(visit)

    def write(self, visit: Visit, old: Own, new: Own, jumped: Collection[Reading] = ()) -> None:
        """End a visit. `read` gave `old`, and since then these readings have `jumped`."""
        self.store(visit, new)

    def settle(self, visit: Visit) -> None:
        """Apply the pending change of some synapses."""
        own = self.read(visit)
        self.write(visit, own, own)

    def must_settle(self, step: Step) -> list[tuple[str, Array]]:
        """Return, by side, flags for neurons whose synapses must be settled before this step."""
        return []

    def before_visits(self, work: Work, now: Array) -> Pass | None:
        """Return what prepares synapses to be read."""
        return None

    def after_visits(self, work: Work, now: Array) -> Pass | None:
        """Return what looks at synapses that have been written."""
        return None

    def accrue(self, step: Step, settle: Settle) -> None:
        """Add the continuous change of this step to what is pending."""

    def restart_due(self, step: Step) -> Array | None:
        """Whether all synapses must be settled at the end of this step. None if they never must."""
        return None

    def restarting(self, work: Work) -> Array | None:
        """Flag the targets whose synapses need `restart`. None stands for all of them."""
        return None

    def restart(self, visit: Visit) -> None:
        """Store the present values of some synapses as they are."""
        self.settle(visit)

    def restarted(self, work: Work, now: Array) -> None:
        """Reset what all synapses share, once each has been through `restart`."""


class EveryStep(Learner):
    """For whatever has no closed form: one pass over all synapses in each step, as on the clock.

    In float32 the pass adds to the remainder alone, and the hooks see the weight plus that. It
    then writes one array, where a compensated sum would take three passes and a copy.
    """

    def __init__(self, per_synapse: PerSynapse) -> None:
        super().__init__(per_synapse)
        self.holds = self.link.has_remainder and not stages.having(self.link.rule, "idle")

    def read(self, visit: Visit) -> Own:
        own = self.stored(visit)
        if not self.holds:
            return own
        w, rest = clock.moved(self.rule(visit), own.w, own.remainder, 0)
        return Own(self.existing(visit, w), own.states, rest)

    def restart_due(self, step: Step) -> Array | None:
        return (step.tick.step + 1) % _HELD == 0 if self.holds else None

    def over_step(
        self,
        token: Array,
        link: Link,
        state: ProjectionState,
        seen: dict[str, Array],
        synapses: Connectivity,
        tick: Tick,
    ) -> ProjectionState:
        """Return the state after the continuous part of a step."""

        def plainly(state: ProjectionState) -> ProjectionState:
            return clock.over_step(link, state, seen, synapses, tick)

        def holding(old: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
            w, (states, rest), time = state.w, old, clock.fading_time(state.w.dtype, tick)
            given = states, w + rest, seen, link.ties, synapses, tick, time
            states, dw = stages.over_step(link.rule, *given)
            rest = synapses.only_existing(rest + dw)
            bounded = stages.bound(link.rule, w + rest)
            rest = synapses.only_existing(jnp.where(bounded == w + rest, rest, bounded - w))
            return like(old, (states, rest), f"The rule on projection {link.name!r}")

        if not self.holds:
            return in_two_passes(plainly, state, token)
        states, rest = in_two_passes(holding, (state.rule, state.remainder), token)
        return state._replace(rule=states, remainder=rest)
