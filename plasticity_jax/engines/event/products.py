"""Weight changes of the form trace times gate, computed at a visit from running totals."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from plasticity_jax.core.layout import Connectivity, resolved
from plasticity_jax.engines import clock
from plasticity_jax.engines.event import margin
from plasticity_jax.engines.event.between import Learner
from plasticity_jax.engines.event.readings import Scaled, pulse_of
from plasticity_jax.engines.event.work import Scale, Step, Visit, Work, add_in_place
from plasticity_jax.form import stages
from plasticity_jax.support.types import Array, PyTree

_LONGEST = 2**16  # The most steps between two passes that settle all synapses.
_BRIEF = 256  # A total that restarts within so many steps needs no compensation for rounding.
_ROUNDINGS = 4  # A pending change within so many rounding errors of its offset counts as none.


class Term(NamedTuple):
    """One product. Its factor is a `trace`, or else a variable of the stage.

    It feeds the weight or, if its factor is a trace, a variable.
    """

    number: int
    name: str
    level: str  # That of the gate: `post` or `global`.
    trace: Scaled | None
    feeds: str

    @property
    def factor(self) -> str:
        """The key of the factor."""
        return stages.key_of(self.number, self.name)

    @property
    def key(self) -> str:
        """The key of the product."""
        return self.factor if self.feeds == "w" else f"{self.factor} into {self.feeds}"


class Products(Learner):
    """w' = a g, where a belongs to the synapse or its source, and g to the target or to all.

    Between spikes, a is a stored value times a scale. So one running total of scale times g, for
    each target, gives the pending change of any synapse:

        pending = stored a * total + offset

    Each visit sets the `offset` so that this is 0. While g keeps its sign the weight moves one way,
    and bounds can wait for the next visit. A target's synapses are therefore settled whenever its g
    changes sign.

    A product that feeds a variable works in the same way, with the offset added to the variable. If
    that variable is itself a factor, a further total, `passed on`, sums its scale times its gate
    times the total of the feed.
    """

    terms: list[Term]
    has_margin = False  # Whether the one product is all that moves the weights. See `margin`.

    @property
    def _magnifies(self) -> bool:
        """Whether a stage could make much of a tiny weight, as `Normalise` does.

        If nothing has accrued since a visit, the offset and the product should cancel. They leave
        a rounding error, which lifts a weight off 0. For such a rule it is dropped.
        """
        return bool(stages.having(self.link.rule, "update"))

    def _feeding(self, term: Term) -> list[Term]:
        """List the products that feed the factor of this one."""
        return [x for x in self.terms if (x.number, x.feeds) == (term.number, term.name)]

    def _total_levels(self) -> dict[str, str]:
        """Return the level of each running total, by key."""
        passed_on = {f"{x.key}/passed on": x.level for y in self.terms for x in self._feeding(y)}
        return {term.key: term.level for term in self.terms} | passed_on

    def start(self, work: Work, w: Array, rule: tuple, remainder: PyTree, step: Array) -> None:
        super().start(work, w, rule, (), step)
        self._single = not isinstance(remainder, tuple)  # The offset then holds the remainder too.
        work.synaptic["offset"] = remainder if self._single else jnp.zeros_like(w)
        periods = [stages.period(stage, self.dt) for stage in self.link.rule.stages]
        compensated = self._single and not any(x and x <= _BRIEF for x in periods)
        for key, level in self._total_levels().items():
            zeros = jnp.zeros(self.link.sizes["post"] if level == "post" else ())
            work.shared[f"{key}/total"] = zeros, zeros if compensated else ()
            if self.bounded:
                work.shared["sign"] = zeros
        self._measure_margin(work, self.link.synapses)

    def _measure_margin(self, work: Work, synapses: Connectivity) -> None:
        if self.has_margin:
            room = margin.measured(self.link.rule, synapses, work.synaptic["w"])
            work.shared.update(margin=room, ceiling=jnp.ones(()))

    def _spend_margin(self, work: Work, gate: Array) -> None:
        trace: Any = self.terms[0].trace
        shared = work.shared
        shared["ceiling"] = most = margin.ceiling(shared[trace.key], shared["ceiling"])
        # A spike in this step may add 1 to the trace.
        shared["margin"] = shared["margin"] - (most * trace.earlier_scale + 1) * jnp.abs(gate)

    def _stored(self, term: Term, visit: Visit) -> Any:
        if term.trace is not None:
            return term.trace.stored(visit)
        stage = self.link.rule.stages[term.number]
        return stages.variables(stage, visit[f"stage {term.number}"])[term.name]

    def _total(self, key: str, visit: Visit) -> Any:
        return visit.group.pick(self._total_levels()[key], visit.shared[f"{key}/total"][0])

    def _accumulated(self, visit: Visit, stored: Callable[[Term], Any]) -> Any:
        """Return the sum of stored factor times total, over the products that move the weights."""
        change = 0.0
        for term in (x for x in self.terms if x.feeds == "w"):
            change = change + stored(term) * self._total(term.key, visit)
            for feed in self._feeding(term):
                change = change + stored(feed) * self._total(f"{feed.key}/passed on", visit)
        return change

    def _feed(self, visit: Visit, stored: Callable[[Term], Any], sign: int) -> None:
        """Add stored factor times total to each variable that is fed, or subtract it."""
        for feed in (x for x in self.terms if x.feeds != "w"):
            name, stage = f"stage {feed.number}", self.link.rule.stages[feed.number]
            value = stages.variables(stage, visit[name])[feed.feeds]
            value = value + sign * stored(feed) * self._total(feed.key, visit)
            visit[name] = stages.with_variables(visit[name], {feed.feeds: value})

    def settle(self, visit: Visit, extra: Any = 0.0) -> None:
        stored = functools.partial(self._stored, visit=visit)
        pending = visit["offset"] + self._accumulated(visit, stored) + extra
        if self._magnifies:
            noise = _ROUNDINGS * jnp.finfo(pending.dtype).eps * jnp.abs(visit["offset"])
            pending = jnp.where(jnp.abs(pending) < noise, 0, pending)
        self._feed(visit, stored, 1)
        w, rest = clock.moved(self.rule(visit), visit["w"], 0.0 if self._single else (), pending)
        visit["w"], visit["offset"] = self.existing(visit, w), rest if self._single else 0.0

    def remainder(self, visit: Visit) -> PyTree:
        return visit["offset"] if self._single else ()

    def leave(self, visit: Visit, jumped: Sequence[Any] = ()) -> None:
        def stored(term: Term) -> Any:
            x, trace = self._stored(term, visit), term.trace
            if trace is None or trace not in jumped or trace.level == "synapse":
                return x
            # A neuron's trace jumps only after all its synapses have been visited.
            return trace.jumped(x, visit.pulses[pulse_of(trace.trace)], visit.shared)

        self._feed(visit, stored, -1)
        visit["offset"] = visit["offset"] - self._accumulated(visit, stored)

    def settle_half_step(self, visit: Visit) -> None:
        """Settle the synapses of a source that has just spiked, once this step has accrued.

        A mid-step value takes in half of a jump in the step of the spike.
        """
        extra = 0.0
        for term in self.terms:
            if (trace := term.trace) is not None and trace.midstep:
                stored, size = trace.stored(visit), visit.pulses[pulse_of(trace.trace)]
                jump = trace.jumped(stored, size, visit.shared) - stored
                gate = visit.group.pick(term.level, self.gates[term.key])
                extra = extra + jump * visit.shared[trace.scale].value / 2 * gate
        self.settle(visit, extra)

    def must_settle(self, step: Step) -> list[tuple[str, Array]]:
        rule, self.gates = resolved(self.link.given.rule, lambda x: x.values), {}
        for number in {term.number for term in self.terms}:
            # The gates are known not to use the other signals, so any number stands in for those.
            values = {key: jnp.zeros(()) for key in self.link.reads}
            values |= {k: x.now for k, x in step.values.items() if x.level in ("post", "global")}
            stage = rule.stages[number]
            state = dict.fromkeys(stages.keeps(stage), jnp.zeros(()))
            s = stages.signals(number, stage, state, values, self.link.ties)
            gates = stages.gates(stage, s, self.dt)
            for term in (x for x in self.terms if x.number == number):
                gate, total = gates[term.name, term.feeds], step.work.shared[f"{term.key}/total"][0]
                if term.feeds == "w":
                    gate = stages.scaled(rule, number, gate, values, self.link.ties)
                gate = jnp.reshape(gate, ()) if jnp.size(gate) == 1 else gate
                self.gates[term.key] = jnp.broadcast_to(gate, total.shape).astype(total.dtype)
        if not self.bounded:
            return []
        (term,), sign = self.terms, step.work.shared["sign"]
        gate = self.gates[term.key] = lax.optimization_barrier(self.gates[term.key])
        turned = gate * sign < 0
        if self.has_margin:
            turned &= ~(step.work.shared["margin"] > 0)
        turned, sign = lax.optimization_barrier((turned, sign))
        step.work.shared["sign"] = jnp.where(gate > 0, 1, jnp.where(gate < 0, -1, sign))
        return [(term.level, turned)]

    def accrue(self, step: Step) -> None:
        shared = step.work.shared

        def scale_of(key: str) -> Array:
            return shared.get(f"{key}/scale", Scale.one()).value

        def add(key: str, x: Array) -> None:
            total, rest = shared[f"{key}/total"]
            if total.size > 1:  # It is overwritten only after the visits that read it.
                total = lax.optimization_barrier((total, step.token))[0]
            plain = isinstance(rest, tuple)
            shared[f"{key}/total"] = (total + x, rest) if plain else add_in_place(total, rest, x)

        for term in sorted(self.terms, key=lambda x: x.feeds == "w"):
            scale = scale_of(term.factor)
            if term.trace is not None and term.trace.midstep:
                scale = (scale + term.trace.earlier_scale) / 2
            if term.feeds != "w":
                scale = scale / scale_of(stages.key_of(term.number, term.feeds))
            add(term.key, scale * self.gates[term.key])
            for feed in self._feeding(term):
                fed = shared[f"{feed.key}/total"][0]
                add(f"{feed.key}/passed on", fed * scale * self.gates[term.key])
        if self.has_margin:
            self._spend_margin(step.work, self.gates[self.terms[0].key])
        super().accrue(step)

    def _traces(self) -> list[Scaled]:
        return list(dict.fromkeys(term.trace for term in self.terms if term.trace is not None))

    def scales(self) -> list[tuple[str, Any]]:
        return super().scales() + [(x.scale, x.trace.tau) for x in self._traces()]

    def restart_due(self, step: Step) -> Array:
        low, late = super().restart_due(step), (step.tick.step + 1) % _LONGEST == 0
        return late if low is None else low | late

    def restarting(self, work: Work) -> Array | None:
        by_target = self.bounded and self.terms[0].level == "post" and not self.fading
        if not by_target:
            return None
        total = work.shared[f"{self.terms[0].key}/total"][0]
        return (work.shared["sign"] != 0) | jnp.isnan(total)  # A NaN gate leaves the sign as it is.

    def restarted(self, work: Work, synapses: Connectivity) -> None:
        super().restarted(work, synapses)
        self._measure_margin(work, synapses)
        for trace in self._traces():
            trace.fold(work)
        for key in [f"{key}/total" for key in self._total_levels()] + ["sign"] * self.bounded:
            work.shared[key] = jax.tree.map(jnp.zeros_like, work.shared[key])
