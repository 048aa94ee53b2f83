"""The learner for a rule that is affine in what a synapse owns. The package explains the idea."""

import functools
import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.engines.event import propagator
from plasticity_jax.engines.event.bounds import Bounds, Lanes, Turns
from plasticity_jax.engines.event.groups import Group
from plasticity_jax.engines.event.history import Retracing
from plasticity_jax.engines.event.learner import Learner, Own, Pass, PerSynapse
from plasticity_jax.engines.event.propagator import OWN, REST, Propagator
from plasticity_jax.engines.event.readings import Halfway, Reading, Scaled
from plasticity_jax.engines.event.symbols import Symbols
from plasticity_jax.engines.event.work import Settle, Step, Visit, Work, add_in_place
from plasticity_jax.form import affine, stages
from plasticity_jax.form.affine import Flow, Matrix, Values
from plasticity_jax.form.polynomials import Monomial
from plasticity_jax.support.arrays import named_leaves
from plasticity_jax.support.spikes import any_of
from plasticity_jax.support.types import Array, Number, PyTree

# Stored values are present ones divided by a scale, and lose as many digits as that is small.
_LEAST_SCALE = {np.dtype("float32"): 2.0**-8, np.dtype("float64"): 2.0**-14}
_LEAST_PIVOT, _MOST_PIVOT = 2.0**-4, 4.0  # For the weight, and for variables that feed each other.
_LONGEST = 2**16  # The most steps between two restarts.
_BRIEF = 256  # A sum that restarts within so many steps needs no compensation for rounding.


class Totals(NamedTuple):
    """The entries of P, in the order of the flow, and what rounding has dropped from them."""

    entries: tuple[Array, ...]
    rests: tuple[Array, ...]


class Affine(Learner):
    """Keeps P, the product of the matrices of all steps since the last restart.

    `shared` has the readings of the signals that those matrices are made of.
    """

    def __init__(
        self,
        per_synapse: PerSynapse,
        symbols: Symbols,
        flow: Flow,
        traces: tuple[Scaled | Halfway, ...],
        shared: Mapping[str, Reading],
    ) -> None:
        super().__init__(per_synapse)
        self.symbols, self.flow, self.traces, self.shared = symbols, flow, traces, shared
        rule, moves = self.link.rule, "w" in flow.rows
        periods = [x for stage in rule.stages if (x := stages.period(stage, self.dt))]
        self.longest = min([_LONGEST, *periods])
        self.propagator = Propagator(flow, self.link.has_remainder, bool(periods))
        # Under w' = a w + b with constant a and b, a weight moves one way, so bounds can wait.
        steady = not shared and set().union(*flow.of("w")) <= {"w", *symbols.parameters}
        self.bounds: Bounds | None = None
        if moves and not steady and stages.having(rule, "bound"):
            given = self.link, self.propagator, self._lanes()
            turning = len(flow.of("w")) == 1 and not flow.feeds
            self.bounds = Turns(*given) if turning else Retracing(*given, self.longest)

    def _new_totals(self) -> Totals:
        entries = tuple(
            jnp.full(self.link.sizes["post"] if k in self.flow.by_target else (), x, float)
            for k in self.flow.entries
            for x in [propagator.identity(k)]
        )
        compensated = jnp.result_type(float) == np.float32 and self.longest > _BRIEF
        return Totals(entries, tuple(map(jnp.zeros_like, entries)) if compensated else ())

    def start(self, work: Work, own: Own, step: Array) -> None:
        if "w" in self.flow.rows and not self.propagator.single:
            own = own._replace(remainder=jnp.zeros_like(own.w))
        super().start(work, own, step)
        work.shared["totals"] = self._new_totals()
        if self.bounds:
            self.bounds.start(work, step)

    def _matrix(self, shared: dict[str, PyTree], group: Group | None = None) -> Matrix:
        """Return P for all targets, or for those of some synapses."""
        entries = shared["totals"].entries
        own = (group.pick("post", x) if group and x.ndim else x for x in entries)
        return dict(zip(self.flow.entries, own, strict=True))

    def _values(self, visit: Visit, own: Own, jumped: Collection[Reading] = ()) -> Values:
        """Name the values of all symbols. Traces are as they are stored, before their scale."""
        parameters = named_leaves(self.rule(visit))
        values = self.symbols.named(own.w, own.states)
        values |= {path: parameters[path] for path in self.symbols.parameters}
        values |= {x.key: x.unscaled(visit, jumped) for x in self.traces}
        if "w" in self.flow.rows:
            values[REST] = jnp.zeros(()) if isinstance(own.remainder, tuple) else own.remainder
        return values

    def _own(self, values: Values, like: Own) -> Own:
        states = self.symbols.states(values, like.states)
        return Own(values["w"], states, values.get(REST, like.remainder))

    def read(self, visit: Visit) -> Own:
        stored, p = self.stored(visit), self._matrix(visit.shared, visit.group)
        z = self.propagator.bounded(
            self.rule(visit), self.propagator.free(p, self._values(visit, stored))
        )
        own = self._own(z, stored)
        if "w" not in self.flow.rows:
            return own
        return Own(
            self.existing(visit, own.w), own.states, z[REST] if self.propagator.single else ()
        )

    def write(self, visit: Visit, old: Own, new: Own, jumped: Collection[Reading] = ()) -> None:
        stored, p = self.stored(visit), self._matrix(visit.shared, visit.group)
        before, z = self.symbols.named(old.w, old.states), self._values(visit, new, jumped)
        changed = {k for k, x in before.items() if x is not z[k]}
        changed |= {x.key for x in self.traces if any(part in jumped for part in x.parts)}
        y = self.propagator.undone(p, z, self.symbols.named(stored.w, stored.states), changed)
        self.store(visit, self._own(y, new))
        if isinstance(self.bounds, Retracing):
            visit["done"] = visit.now

    def _lanes(self) -> Lanes:
        def values(visit: Visit) -> Values:
            return self._values(visit, self.stored(visit))

        def store(visit: Visit, y: Values) -> None:
            self.store(visit, self._own(y, self.stored(visit)))

        return Lanes(values, store, self.rule, lambda x: self._matrix(x.shared, x.group))

    def before_visits(self, work: Work, now: Array) -> Pass | None:
        if not isinstance(bounds := self.bounds, Retracing):
            return None
        return Pass(bounds.may_lag(work, now), bounds.catch_up)

    def after_visits(self, work: Work, now: Array) -> Pass | None:
        return self.bounds and Pass(work.shared["margin"].kept, self.bounds.measure)

    def _scale(self, shared: dict[str, PyTree], column: Monomial, ahead: bool = False) -> Number:
        """Return how far a product has decayed since the restart, or will have a step `ahead`."""
        p, traces = self._matrix(shared), {x.key: x for x in self.traces}
        return math.prod(
            traces[x].scale_in(shared, ahead) if x in traces else p.get((x, (x,)), 1.0)
            for x in column
        )

    def accrue(self, step: Step, settle: Settle) -> None:
        shared, entries = step.work.shared, self.flow.entries
        # P is overwritten only after the visits that read it.
        totals = shared["totals"] = lax.optimization_barrier((shared["totals"], step.token))[0]
        p, signals = self._matrix(shared), {k: x.shown(step) for k, x in self.shared.items()}
        changes = affine.one_step(self.symbols.step(signals), self.symbols.shapes)
        gains = affine.growth(changes, propagator.whole(p), functools.partial(self._scale, shared))
        gains = {k: jnp.broadcast_to(gains.get(k, 0.0), jnp.shape(p[k])) for k in entries}
        gains = lax.optimization_barrier(gains)
        if self.bounds:
            self.bounds.note(step, p, gains, settle)
            totals = lax.optimization_barrier((shared["totals"], step.token))[0]
        if totals.rests:
            sums = map(add_in_place, *totals, (gains[k] for k in entries))
            shared["totals"] = Totals(*zip(*sums, strict=True))
        else:
            pairs = zip(totals.entries, entries, strict=True)
            shared["totals"] = Totals(tuple(x + gains[k] for x, k in pairs), ())

    def restart_due(self, step: Step) -> Array:
        shared, now, flow = step.work.shared, step.tick.step + 1, self.flow
        least, p = _LEAST_SCALE[np.dtype(jnp.result_type(float))], self._matrix(shared)
        due = [now % _LONGEST == 0]
        for column in (x for x in flow.columns if len(x) != 1 or x[0] not in flow.rows):
            due.append(any_of(self._scale(shared, column, ahead=True), lambda x: x < least))
        pivots = affine.eliminated(propagator.whole(p), dict.fromkeys(flow.rows, 0.0))[1]
        circles = [i for i in flow.rows for k in flow.of(i) if k != (i,) and (*k, (i,)) in p]
        if "w" in circles:  # Its pivot is then not its own entry, by which `bounds` divides.
            due.append(any_of(1 + p[OWN], lambda x: x < _LEAST_PIVOT))
        for i, pivot in pivots.items():
            low = _LEAST_PIVOT if i == "w" or i in circles else least
            if i != "w" or OWN in p:
                due.append(any_of(pivot, lambda x, low=low: (x < low) | (x > _MOST_PIVOT)))
        if self.bounds:
            due.append(self.bounds.restart_due(step.work, now))
        return functools.reduce(jnp.logical_or, due)

    def restarting(self, work: Work) -> Array | None:
        # Only under bounds is it known that an entry which is as it began has never changed.
        if not self.bounds or len(self.flow.by_target) < len(self.flow.entries):
            return None
        flags = [
            jnp.not_equal(x, propagator.identity(k)) for k, x in self._matrix(work.shared).items()
        ]
        flags += [x != 0 for x in self.bounds.traveled(work)]
        return functools.reduce(jnp.logical_or, flags)

    def restart(self, visit: Visit) -> None:
        own = self.read(visit)
        if "w" in self.flow.rows and not self.propagator.single:
            own = own._replace(remainder=jnp.zeros(()))
        self.store(visit, own)

    def restarted(self, work: Work, now: Array) -> None:
        work.shared["totals"] = self._new_totals()
        for trace in self.traces:
            trace.fold(work)
        if self.bounds:
            self.bounds.restarted(work, now)
