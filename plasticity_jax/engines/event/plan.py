"""Decide how each part of a projection can follow the spikes, or say why it cannot."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.layout import resolved
from plasticity_jax.core.module import vouches
from plasticity_jax.core.rule import Rule, defines, only_clips
from plasticity_jax.core.signal import Filter, SpikeFilter, is_named, own_parameters
from plasticity_jax.engines.bus import level_of, side_of, sleeps
from plasticity_jax.engines.event.between import ClosedForm, EveryStep, Learner
from plasticity_jax.engines.event.gated import GatedForm
from plasticity_jax.engines.event.outputs import Output, Sleeping, Summed
from plasticity_jax.engines.event.products import Products, Term
from plasticity_jax.engines.event.readings import (
    Pulse,
    Reading,
    Relaxing,
    Remembered,
    Scaled,
    Stepped,
    Timed,
    pulse_of,
)
from plasticity_jax.engines.link import Link
from plasticity_jax.form import stages
from plasticity_jax.form.dependence import Dependence, dependence
from plasticity_jax.form.mean_gate import MeanGate
from plasticity_jax.network.connectivity import Dense, Sparse
from plasticity_jax.signals.linear import LowPass, MidStep
from plasticity_jax.signals.traces import Trace
from plasticity_jax.support.arrays import named_leaves

_MANY = 256  # From this many neurons on, it pays to save passes over their signals.


class ObstacleError(Exception):
    """Why a projection cannot run in the way that was tried."""


def _need(condition: Any, obstacle: str) -> None:
    if not condition:
        raise ObstacleError(obstacle)


def pulsed(source: Any) -> bool:
    """Whether a source is 0 except at the spikes of the projection's source."""
    while isinstance(source, Filter) and source.pulsed:
        source = source.sources[0]
    return is_named(source, "pre.spike")


class Plan:
    """The parts that run a projection.

    With `clocked`, only spikes are event-driven: whatever acts between them is left to a pass over
    all synapses in every step. `binary` says for each side whether a spike always has the size 1.
    """

    def __init__(
        self,
        link: Link,
        levels: Mapping[str, str],
        binary: Mapping[str, bool],
        dt: float,
        clocked: bool = False,
    ) -> None:
        self.link, self.levels, self.binary, self.dt = link, levels, binary, dt
        self.clocked, self.entrywise = clocked, frozenset()
        own_place = "each synapse has its own compartment, whose signals change in every step"
        _need(not link.placed, own_place)
        _need(not link.projection.instant, "it is instant")
        kind = type(link.synapses)
        _need(kind in (Dense, Sparse), f"{kind.__name__} has no index by source")
        _need(math.prod(link.shape), "it has no synapses")
        _need(not link.repeats, "a neuron can spike more than once in a step")
        self._w = jax.ShapeDtypeStruct(link.shape, jnp.result_type(float))
        self._states = jax.eval_shape(lambda w: tuple(x.init(w) for x in link.rule.stages), self._w)
        self._between = [(k, h) for k, x in enumerate(link.rule.stages) for h in stages.stepwise(x)]
        local = self._local_stages()
        for side in link.sides:
            self._check_hook(f"on_{side}")
        self.readings: dict[str, Reading] = {}
        self.learner = EveryStep(link, dt, local, frozenset()) if clocked else self._learner(local)
        if self._between:
            bounds = self._trace(lambda rule, _, w, s: stages.bound(rule, w))
            _need(not bounds.problem, f"its bound {bounds.problem}")
            self.entrywise |= bounds.entrywise
        self.learner.entrywise = self.entrywise
        self.output = self._output()
        self._step_averaged_gates()
        self.readings = {key: self.readings.get(key) or self._reading(key) for key in link.reads}

    @property
    def at_spikes_only(self) -> bool:
        """Whether the weights stand still between spikes."""
        return not self._between

    def _step_averaged_gates(self) -> None:
        """Have in every step the gates that a `MeanGate` borrows."""
        link = self.link
        means = [x for x in link.reads.values() if isinstance(x, MeanGate)]
        for key, source in link.reads.items():
            if any(source is gate for mean in means for gate in mean.sources):
                level = level_of(source, self.levels)
                _need(self.clocked or level != "synapse", self._differs(key))
                self.readings[key] = Stepped(link, key, level, self.dt)

    def _name(self, number: int) -> str:
        return type(self.link.rule.stages[number]).__name__

    def _local_stages(self) -> list[int]:
        """List the stages whose state a visit changes, which must be one per synapse."""
        hooks = ("absorb", "keeps", *(() if self.clocked else ("overshoot",)))
        local = [k for k, x in enumerate(self.link.rule.stages) if stages.having(x, *hooks)]
        for k in local:
            fits = all(x.shape == self.link.shape for x in jax.tree.leaves(self._states[k]))
            _need(fits, f"the state of {self._name(k)} is not one value for each synapse")
        return local

    def _trace(self, function: Any) -> Dependence:
        """See how `function(rule, states, w, signals)` depends on its inputs."""
        whole = [k for k, x in enumerate(self._states) if not self._by_synapse(x)]
        states = {f"stage {k}": x for k, x in enumerate(self._states)}
        given = dict(
            rule=self.link.rule, states={f"stage {k}": states.pop(f"stage {k}") for k in whole}
        )
        synaptic = dict(states=states, w=self._w, signals=dict.fromkeys(self.link.reads, self._w))

        def call(given: Any, x: Any) -> Any:
            states = given["states"] | x["states"]
            states = tuple(states[f"stage {k}"] for k in range(len(states)))
            return function(given["rule"], states, x["w"], x["signals"])

        found = dependence(call, given, synaptic, self.link.shape)
        entrywise = {x.removeprefix("rule.") for x in found.entrywise if x.startswith("rule.")}
        return found._replace(entrywise=frozenset(entrywise))

    def _by_synapse(self, state: Any) -> bool:
        return all(x.shape == self.link.shape for x in jax.tree.leaves(state))

    def _check_hook(self, hook: str) -> None:
        def at_spike(rule: Rule, states: tuple, w: Any, values: Any) -> Any:
            new, w = stages.at_spike(rule, hook, states, w, values, self.link.ties)
            return [x for k, x in enumerate(new) if self._by_synapse(self._states[k])], w

        found = self._trace(at_spike)
        _need(not found.problem, f"{stages.having(self.link.rule, hook)[0]} {found.problem}")
        self.entrywise |= found.entrywise

    def _learner(self, local: list[int]) -> Learner:
        link, arguments = self.link, (self.link, self.dt, local, frozenset())
        for number, name, tau in stages.decaying(link.rule):
            _need(jnp.ndim(tau) == 0, f"{name} in {self._name(number)} has many time constants")
        if not self._between:
            return Learner(*arguments)
        names = [f"{self._name(k)}.{hook}" for k, hook in self._between]
        for (number, hook), name in zip(self._between, names, strict=True):
            declared = hook == "advance" and defines(link.rule.stages[number], "overshoot")
            _need(hook == "products" or declared, f"{name} acts in every step")
            acting = stages.acting_on(link.rule, number, "reshape", "absorb")
            later = [x for k, x in acting.items() if k not in stages.scalers(link.rule, number)]
            _need(not later, f"{name} and {' '.join(later[:1])} have no joint closed form")
        for stage in link.rule.stages:
            _need(
                only_clips(stage), f"{type(stage).__name__}.bound is not known to be a plain Clip"
            )
        if all(hook == "products" for _, hook in self._between):
            learner = Products(*arguments)
            learner.terms = [term for number, _ in self._between for term in self._terms(number)]
            alone = len(learner.terms) == 1 or not learner.bounded
            _need(alone, "several products can pull against each other at a bound")
            learner.has_margin = learner.bounded and self._moves_alone(learner.terms[0])
            return learner
        _need(len(names) == 1, f"{' and '.join(names[:2])} have no joint closed form")
        number = self._between[0][0]
        gated = stages.scalers(link.rule, number)
        learner = self._gated(number, GatedForm(*arguments)) if gated else ClosedForm(*arguments)
        learner.number, learner.readings = number, self._recalled(number)
        return learner

    def _gated(self, number: int, learner: GatedForm) -> GatedForm:
        ties = self.link.ties

        def next_state(rule: Rule, states: tuple, w: Any, values: Any) -> Any:
            s = stages.signals(number, rule.stages[number], states[number], values, ties)
            return rule.stages[number].advance(states[number], w, s, 1.0)[0]

        found = self._trace(lambda rule, _, w, s: stages.scaled(rule, number, 1.0, s, ties))
        learner.level = self._shared(found, f"{self._name(number)}.advance")
        learner.follows_weight = "w" in self._trace(next_state).used
        return learner

    def _shared(self, found: Dependence, hook: str) -> str:
        """Return the level of a gate, `post` or `global`, and have its signals in every step."""
        link = self.link
        sides = named_leaves(resolved(link.given.rule, lambda x: np.str_(x.side)))
        read = {key: level_of(link.reads[key], self.levels) for key in self._signals(found)}
        levels = set(read.values()) | {
            "post" if isinstance(s := sides[x], str) and s == "post" else ""
            for x in found.entrywise
        }
        own = any(x.startswith("states.") for x in found.used)
        shared = levels <= {"post", "global"} and not own and not found.problem
        _need(shared, f"the gate of {hook} differs between the synapses of a target")
        self.readings |= {key: self._stepped(key, level) for key, level in read.items()}
        return "post" if "post" in levels else "global"

    def _moves_alone(self, term: Term) -> bool:
        """Whether weights change by nothing but a trace of unit spikes times a target's gate."""
        trace = term.trace
        unit = trace and trace.level == "pre" and pulse_of(trace.trace) == "pre.spike"
        others = stages.having(self.link.rule, "on_pre", "on_post", "update")
        return bool(unit) and self.binary["pre"] and term.level == "post" and not others

    def _signals(self, found: Dependence) -> list[str]:
        return [key for key in self.link.reads if f"signals.{key}" in found.used]

    def _terms(self, number: int) -> list[Term]:
        link, stage, name = self.link, self.link.rule.stages[number], self._name(number)
        factors: list[tuple[str, str]] = []

        def gates(rule: Rule, states: tuple, w: Any, values: Any) -> Any:
            s = stages.signals(number, rule.stages[number], states[number], values, link.ties)
            found = stages.gates(rule.stages[number], s, self.dt)
            factors.extend(found)
            return [stages.scaled(rule, number, x, values, link.ties) for x in found.values()]

        level, terms = self._shared(self._trace(gates), f"{name}.products"), []
        for factor, fed in factors:
            key, trace = stages.key_of(number, factor), None
            if factor in stages.keeps(stage):
                _need(fed == "w", f"in {name}.products one variable feeds another")
            else:
                source: Any = link.reads[key]
                midstep = type(source) is MidStep and fed == "w"
                midstep &= not stages.having(stage, "reshape", "on_pre", "on_post")
                inner: Any = source.source if midstep else source
                fits = self._scalable(inner) and side_of(inner) == "pre"
                _need(
                    fits, f"the factor {factor} of {name} is no plain trace of the source's spikes"
                )
                trace: Any = Scaled(link, key, level_of(source, self.levels), self.dt)
                trace = self.readings.setdefault(key, trace)
                trace.factor = True
            terms.append(Term(number, factor, level, trace, fed))
        return terms

    def _recalled(self, number: int) -> list[Remembered | Timed]:
        link, name = self.link, self._name(number)
        fades = any(k == number for k, _, _ in stages.decaying(link.rule))
        _need(not fades, f"{name} has both an advance and a variable that decays")

        def advance(rule: Rule, states: tuple, w: Any, values: Any) -> Any:
            stage, state = rule.stages[number], states[number]
            s = stages.signals(number, stage, state, values, link.ties)
            return stage.advance(state, w, s, 1.0), stage.overshoot(state, w, s, 1.0)

        found, readings = self._trace(advance), []
        _need(not found.problem, f"{name}.advance {found.problem}")
        self.entrywise |= found.entrywise
        for key in self._signals(found):
            source, level = link.reads[key], level_of(link.reads[key], self.levels)
            known = isinstance(source, SpikeFilter) and sleeps(source) and level != "global"
            _need(known, f"{name}.advance reads a signal that changes between spikes")
            direct = not pulse_of(source) or self._follows_spikes(source)
            _need(direct and (level != "synapse" or pulse_of(source)), self._differs(key))
            self.readings[key] = (Timed if level == "synapse" else Remembered)(
                link, key, level, self.dt
            )
            readings.append(self.readings[key])
        return readings

    def _differs(self, key: str) -> str:
        reader = stages.reader(self.link.rule, key)
        return f"{reader} reads a signal that differs between synapses and changes between spikes"

    def _follows_spikes(self, source: Any) -> bool:
        """Whether a source is a spike filter that jumps only when a spike reaches the synapse."""
        name = pulse_of(source)
        return (
            bool(name)
            and sleeps(source)
            and (name.endswith(".spike") or pulsed(self.link.projection.synapse))
        )

    def _scalable(self, source: Any) -> bool:
        return type(source) is Trace and jnp.ndim(source.tau) == 0 and self._follows_spikes(source)

    def _reading(self, key: str) -> Reading:
        link, source = self.link, self.link.reads[key]
        level = level_of(source, self.levels)
        arguments = link, key, level, self.dt
        if self._scalable(source):
            return Scaled(*arguments)
        if level != "synapse":
            return self._stepped(key, level)
        if self._follows_spikes(source):
            return Timed(*arguments)
        if self._at_visit(source):
            return Pulse(*arguments)
        _need(self.clocked, self._differs(key))
        return Stepped(*arguments)

    def _stepped(self, key: str, level: str) -> Stepped:
        source = self.link.reads[key]
        single = self._w.dtype == np.float32 and self.link.sizes.get(level, 0) >= _MANY
        low_pass = type(source) is LowPass and jnp.ndim(source.tau) == 0 and not source.label
        return (Relaxing if single and low_pass else Stepped)(self.link, key, level, self.dt)

    def _at_visit(self, source: Any) -> bool:
        """Whether a signal is what a spike has just brought, and is read by `on_pre` alone."""
        name = getattr(source, "name", "") if not isinstance(source, Filter) else ""
        brought = name == "pre.spike" or (
            name.startswith("syn.") and pulsed(self.link.projection.synapse)
        )
        elsewhere = stages.having(self.link.rule, "on_post", "update")
        return brought and not elsewhere and not self.clocked

    def _output(self) -> Output:
        link, source = self.link, self.link.projection.synapse
        if not link.transmits or (not isinstance(source, Filter) and pulsed(source)):
            return Output(link, self.dt)
        if not pulsed(source):
            if self.clocked or not link.sends:
                _need(
                    self.clocked or self.levels["syn.out"] != "synapse",
                    "its synapses change between spikes",
                )
                return Output(link, self.dt)
            return self._summed(source)
        filters = []
        while isinstance(source, Filter) and level_of(source, self.levels) == "synapse":
            filters.append(source)
            source = source.sources[0]
        awake = [x for x in filters if not sleeps(x) or len(x.sources) > 1 or _draws(x)]
        if not filters or self.clocked:
            return Output(link, self.dt)
        if awake:
            name = type(awake[0]).__name__
            advice = "draws for every synapse in every step, unless per_spike is set"
            raise ObstacleError(
                f"{name} {advice if _draws(awake[0]) else 'has a state per synapse and no decay'}"
            )
        output = Sleeping(link, self.dt)
        output.filters = filters
        return output

    def _summed(self, source: Any) -> Output:
        link, obstacle = self.link, "its synapses transmit between spikes"
        _need(isinstance(source, Filter) and _linear(source), obstacle)
        first, *others = source.sources
        _need(pulsed(first), obstacle)
        _need(not link.rule.stages, f"{obstacle}, while their weights change")
        alike = level_of(first, self.levels) == "pre" and not source.per_synapse
        alike &= not any(map(jnp.ndim, own_parameters(source))) and not link.staggered("post")
        alike &= all(level_of(x, self.levels) in ("post", "global") for x in others)
        _need(alike, f"{obstacle}, each in its own way")
        output = Summed(link, self.dt)
        output.by_synapse = level_of(source, self.levels) == "synapse"
        return output


def _draws(node: Filter) -> bool:
    return getattr(node, "draws_in_every_step", False)


def _linear(node: Filter) -> bool:
    return (type(node) is Trace and not node.nearest) or vouches(node, "linear", "step")
