"""Decide how each part of a projection follows the spikes, or name what prevents it.

A plan has three kinds of part: a learner for the weights, a reading for each signal of the rule,
and an output for the `synapse`. Each is chosen by tracing the user's equations (`survey.py`), never
by the class of a rule. The cheapest part is tried first. Each thing that it relies on is a `need`,
whose message becomes the reason that `Network.engines` gives if no part fits.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.module import owner_of, vouches
from plasticity_jax.core.rule import Rule, defines
from plasticity_jax.core.signal import (
    Filter,
    Signal,
    Source,
    SpikeFilter,
    is_named,
    names_in,
    own_parameters,
    side_of,
    sleeps,
)
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines.bus import level_of
from plasticity_jax.engines.event.affine import Affine
from plasticity_jax.engines.event.closed_form import ClosedForm, Gates
from plasticity_jax.engines.event.lagged import Delayed, Lagged
from plasticity_jax.engines.event.learner import EveryStep, Learner, PerSynapse
from plasticity_jax.engines.event.outputs import Output, Sleeping
from plasticity_jax.engines.event.readings import (
    Combined,
    Halfway,
    Place,
    Pulse,
    Reading,
    Relaxing,
    Remembered,
    Scaled,
    Stepped,
    Timed,
    pulse_of,
    pulsed,
)
from plasticity_jax.engines.event.summed import Staggered, Summed
from plasticity_jax.engines.event.survey import ObstacleError, Survey, need
from plasticity_jax.engines.event.symbols import Symbols
from plasticity_jax.engines.link import Link
from plasticity_jax.form import affine, stages
from plasticity_jax.form.dependence import Dependence
from plasticity_jax.form.kinds import adds_up, only_clips, steps_linearly
from plasticity_jax.network.connectivity import Dense, Sparse
from plasticity_jax.network.held import Held
from plasticity_jax.signals.linear import LowPass, MidStep
from plasticity_jax.support.types import Array, PyTree

_MANY = 256  # From this many neurons on, it pays to save passes over their signals.
_UNCACHED = 2**18  # From this many synapses on, a visit mostly waits for the memory.
_SHARED = ("post", "global")  # The levels of what all synapses of a target have in common.

States = tuple[PyTree, ...]
Readings = dict[str, Reading]


class Plan(NamedTuple):
    """The parts that run a projection."""

    link: Link
    dt: float
    binary: Mapping[str, bool]  # For each side, whether a spike always has the size 1.
    learner: Learner
    readings: Mapping[str, Reading]
    output: Output

    @property
    def at_spikes_only(self) -> bool:
        """Whether the weights stand still between spikes."""
        return not any(map(stages.stepwise, self.link.rule.stages))


def planned(
    link: Link,
    levels: Mapping[str, str],
    binary: Mapping[str, bool],
    dt: float,
    clocked: bool = False,
) -> Plan:
    """Return a plan, or raise `ObstacleError`.

    With `clocked`, only spikes are event-driven: whatever acts between them is left to a pass over
    all synapses in every step.
    """
    need(
        not link.placed, "each synapse has its own compartment, whose signals change in every step"
    )
    need(not link.projection.instant, "it is instant")
    kind = type(link.synapses)
    need(kind in (Dense, Sparse, Held), f"{kind.__name__} has no index by source")
    need(math.prod(link.shape), "it has no synapses")
    need(not link.repeats, "a neuron can spike more than once in a step")
    survey = Survey(link, levels, dt)
    per_synapse, at_spikes = _per_synapse(survey, clocked)
    learner, chosen = (
        (EveryStep(per_synapse), {}) if clocked else _learner(survey, per_synapse, at_spikes)
    )
    output = _output(survey, clocked)
    for key in survey.borrowed & chosen.keys():
        need(isinstance(chosen[key], Stepped), survey.differs(key))
    readings = {
        key: chosen.get(key) or _reading(survey, survey.place(key), clocked) for key in link.reads
    }
    return Plan(link, dt, binary, learner, readings, output)


def _per_synapse(survey: Survey, clocked: bool) -> tuple[PerSynapse, set[str]]:
    """Check that a visit can apply the hooks of spikes. Also return the signals that they use."""
    link, entrywise, signals, costly = survey.link, set(), set(), False
    hooks = ("absorb", "keeps", *(() if clocked else ("advance",)))
    local = tuple(k for k, x in enumerate(link.rule.stages) if stages.having(x, *hooks))
    for k in local:
        need(
            survey.by_synapse(k), f"the state of {survey.name(k)} is not one value for each synapse"
        )
    for hook in (f"on_{side}" for side in link.sides):
        found = survey.at_spike(hook)
        need(not found.problem, f"{stages.having(link.rule, hook)[0]} {found.problem}")
        entrywise, signals = entrywise | found.entrywise, signals | set(survey.signals(found))
        costly |= found.costly
    if any(map(stages.stepwise, link.rule.stages)):
        found = survey.dependence(lambda rule, _, w, s: stages.bound(rule, w))
        need(not found.problem, f"its bound {found.problem}")
        entrywise |= found.entrywise
    return PerSynapse(link, survey.dt, local, frozenset(entrywise), costly), signals


def _learner(
    survey: Survey, per_synapse: PerSynapse, at_spikes: set[str]
) -> tuple[Learner, Readings]:
    """Choose the learner, with the readings that it needs."""
    link = survey.link
    stepwise = {k: x for k, stage in enumerate(link.rule.stages) if (x := stages.stepwise(stage))}
    if not stepwise and not any(stages.decaying(link.rule)):
        return Learner(per_synapse), {}
    for k, hooks in stepwise.items():
        need("update" not in hooks, f"{survey.name(k)}.update acts in every step")
    for k, stage in enumerate(link.rule.stages if stepwise else ()):
        need(only_clips(stage), f"{survey.name(k)}.bound is more than a clip")

    def over_step(rule: Rule, states: States, w: Array, s: PyTree) -> PyTree:
        tick = Tick(0, survey.dt, np.zeros(2, np.uint32))
        new, dw = stages.over_step(rule, states, w, s, link.ties, link.synapses, tick)
        return [new[k] for k in per_synapse.local], dw

    names = [f"{survey.name(k)}.{hook}" for k, hooks in stepwise.items() for hook in hooks]
    names += [
        x for k in stepwise for x in stages.acting_on(link.rule, k, "reshape", "absorb").values()
    ]
    names = list(dict.fromkeys(names))
    subject = (
        f"the step of {', '.join(names[:-1])} and {names[-1]}" if names[1:] else "".join(names)
    )
    found = survey.dependence(over_step)
    need(not found.problem, f"{subject or 'a decay'} {found.problem}")
    per_synapse = per_synapse._replace(entrywise=per_synapse.entrywise | found.entrywise)
    try:
        return _affine(survey, per_synapse, found, at_spikes, subject)
    except ObstacleError:
        if not stepwise:
            return ClosedForm(per_synapse, None), {}
        number, *others = stepwise
        if others or not stages.has_closed_form(link.rule.stages[number]):
            raise
    return _closed_form(survey, per_synapse, number)


def _affine(
    survey: Survey, per_synapse: PerSynapse, found: Dependence, at_spikes: set[str], subject: str
) -> tuple[Affine, Readings]:
    link, dt = survey.link, survey.dt
    shared: Readings = {}
    owned: dict[str, Scaled | Halfway] = {}

    def reading(place: Place) -> Reading:
        key, source = place.key, place.source
        if place.level in _SHARED:
            shared[key] = _reading(survey, place, clocked=False)
        elif operands := survey.operands(place):
            return Combined(place, tuple(map(reading, operands)))
        elif survey.scalable(source):
            owned[key] = Scaled(place)
        else:
            halfway = isinstance(source, MidStep) and owner_of(type(source), "step") is MidStep
            halfway = halfway and survey.scalable(cast(MidStep, source).source)
            halfway = halfway and side_of(source) == "pre"
            need(halfway and key.partition("/")[0] not in at_spikes, survey.differs(key))
            owned[key] = Halfway(place)
        return (shared | owned)[key]

    chosen = {key: reading(survey.place(key)) for key in survey.signals(found)}
    combined = tuple(x for x in chosen.values() if isinstance(x, Combined))
    local = {k: survey.states[k] for k in per_synapse.local}
    symbols = Symbols(link, dt, local, tuple(survey.within_targets(found)), tuple(owned), combined)
    shapes = {k: (link.sizes["post"],) if x.level == "post" else () for k, x in shared.items()}

    def spelled(symbol: str) -> str:
        name = symbol.rpartition(".")[2].partition("/")[0]
        return f"each synapse's own {name}" if symbol in symbols.parameters else name

    def look(signals: dict[str, Array]) -> None:
        flows.append(affine.flow_of(symbols.step(signals), symbols.shapes, spelled))

    flows: list[affine.Flow] = []
    try:  # The signals must have no values, or a term that happens to be 0 would be left out.
        jax.eval_shape(
            look, {k: jax.ShapeDtypeStruct(x, jnp.result_type(float)) for k, x in shapes.items()}
        )
    except affine.NotAffineError as term:
        raise ObstacleError(f"{subject} {term}, so it is not affine") from None
    (flow,) = flows
    masked = getattr(link.synapses, "mask", None) is not None
    need(not (flow.feeds and masked), f"in {subject} the weight feeds a variable, under a mask")
    return Affine(per_synapse, symbols, flow, tuple(owned.values()), shared), chosen


def _closed_form(
    survey: Survey, per_synapse: PerSynapse, number: int
) -> tuple[ClosedForm, Readings]:
    link, name = survey.link, survey.name(number)
    hook, gates = (
        f"{name}.{stages.stepwise(link.rule.stages[number])[0]}",
        stages.gates(link.rule, number),
    )
    for k, other in stages.acting_on(link.rule, number, "reshape", "absorb").items():
        need(
            k in gates and not defines(link.rule.stages[k], "absorb"),
            f"{hook} and {other} have no joint closed form",
        )
    fades = any(k == number for k, _, _ in stages.decaying(link.rule))
    need(not fades, f"{name} has both a closed form and a variable that decays")

    def advanced(rule: Rule, states: States, w: Array, s: PyTree) -> PyTree:
        return stages.advanced(number, rule.stages[number], states[number], w, s, link.ties, 1.0)

    def with_overshoot(rule: Rule, states: States, w: Array, s: PyTree) -> PyTree:
        own = stages.signals(number, rule.stages[number], states[number], s, link.ties)
        return advanced(rule, states, w, s), rule.stages[number].overshoot(
            states[number], w, own, 1.0
        )

    found, recalled = survey.dependence(with_overshoot), {}
    need(not found.problem, f"{hook} {found.problem}")
    per_synapse = per_synapse._replace(entrywise=per_synapse.entrywise | found.entrywise)
    for key in survey.signals(found):
        _, _, source, level, _ = place = survey.place(key)
        known = isinstance(source, SpikeFilter) and sleeps(source) and level != "global"
        need(known, f"{hook} reads a signal that changes between spikes")
        direct = not pulse_of(source) or survey.follows_spikes(source)
        need(direct and (level != "synapse" or pulse_of(source)), survey.differs(key))
        recalled[key] = (Timed if level == "synapse" else Remembered)(place)
    if not gates:
        return ClosedForm(per_synapse, number, tuple(recalled.values())), dict(recalled)
    found = survey.dependence(lambda rule, _, w, s: stages.gate_factor(rule, gates, s))
    read = {key: _stepped(survey.place(key)) for key in survey.signals(found)}
    levels = {x.level for x in read.values()} | ({"post"} if found.entrywise else set())
    shared = levels <= set(_SHARED) and not survey.within_targets(found) and not found.problem
    need(shared, f"the gate of {hook} differs between the synapses of a target")
    follows = "w" in survey.dependence(lambda *x: advanced(*x)[0]).used
    gated = Gates(gates, "post" if "post" in levels else "global", follows)
    return ClosedForm(per_synapse, number, tuple(recalled.values()), gated), {**recalled, **read}


def _reading(survey: Survey, place: Place, clocked: bool) -> Reading:
    _, key, source, level, _ = place
    if key in survey.borrowed:
        need(clocked or level != "synapse", survey.differs(key))
        return Stepped(place)
    if not clocked and (lagged := _lagged(survey, place)):
        return lagged
    if survey.scalable(source):
        return Scaled(place)
    if level != "synapse":
        return _stepped(place)
    if survey.follows_spikes(source):
        return Timed(place)
    if operands := survey.operands(place):
        return Combined(place, tuple(_reading(survey, x, clocked) for x in operands))
    if not clocked and _at_visit(survey.link, source):
        return Pulse(place)
    if not clocked and survey.delayed(source):
        return Delayed(place)
    need(clocked, survey.differs(key))
    return Stepped(place)


def _lagged(survey: Survey, place: Place) -> Lagged | None:
    """Keep a filter behind delays per synapse once for each neuron, if that is right and pays."""
    link, source, side = place.link, place.source, side_of(place.source)
    if not isinstance(source, Filter) or not survey.delayed(source.source):
        return None
    if source.per_synapse or source.pulsed or any(map(jnp.ndim, own_parameters(source))):
        return None
    if not survey.follows_spikes(source):
        return Lagged(place) if adds_up(source) or steps_linearly(source, place.dt) else None
    # A trace at each synapse does as well, unless arrivals only write it, and the sources' visits
    # read it from the columns of a matrix that is too large for the cache.
    columns = side == "post" and len(link.shape) == 2 and link.sizes["pre"] >= _MANY
    large = math.prod(link.shape) >= _UNCACHED and link.delays[side][1] / place.dt <= link.shape[-1]
    if not (columns and large and adds_up(source)):
        return None
    read = survey.signals(survey.at_spike("on_post"))
    return None if place.key.partition("/")[0] in read else Lagged(place)


def _stepped(place: Place) -> Stepped:
    link, _, source, level, _ = place
    single = jnp.result_type(float) == np.float32 and link.sizes.get(level, 0) >= _MANY
    low_pass = type(source) is LowPass and jnp.ndim(source.tau) == 0 and not source.label
    return (Relaxing if single and low_pass else Stepped)(place)


def _at_visit(link: Link, source: Source) -> bool:
    """Whether a signal is what a spike has just brought, and is read by `on_pre` alone."""
    name = source.name if isinstance(source, Signal) else ""
    brought = name == "pre.spike" or (name.startswith("syn.") and pulsed(link.projection.synapse))
    return brought and not stages.having(link.rule, "on_post", "update")


def _output(survey: Survey, clocked: bool) -> Output:
    link, source, plain = (
        survey.link,
        survey.link.projection.synapse,
        Output(survey.link, survey.dt),
    )
    if clocked or not link.transmits:
        return plain
    if not pulsed(source):
        if link.sends:
            return _summed(survey, source)
        need(survey.levels["syn.out"] != "synapse", "its synapses change between spikes")
        return plain
    filters = []
    while isinstance(source, Filter) and level_of(source, survey.levels) == "synapse":
        name, draws = type(source).__name__, getattr(source, "draws_in_every_step", False)
        need(not draws, f"{name} draws for every synapse in every step, unless per_spike is set")
        asleep = sleeps(source) and len(source.sources) == 1
        need(asleep, f"{name} has a state per synapse and no decay")
        filters.append(source)
        source = source.sources[0]
    return Sleeping(link, survey.dt, filters) if filters else plain


def _summed(survey: Survey, source: Source) -> Summed:
    link, levels, obstacle = survey.link, survey.levels, "its synapses transmit between spikes"
    if not isinstance(source, Filter) or not (adds_up(source) or vouches(source, "linear", "step")):
        raise ObstacleError(obstacle)
    first, *others = source.sources
    need(pulsed(first), obstacle)
    steady = not any(map(stages.stepwise, link.rule.stages)) and link.rewiring is None
    need(steady, f"{obstacle}, while their weights change")
    read = (name for x in link.reads.values() for name in names_in(x))
    need(not any(name.startswith("syn.") for name in read), f"{obstacle}, and the rule reads that")
    apart = link.staggered("pre") and is_named(first, "pre.spike") and sleeps(source)
    alike = (apart or level_of(first, levels) == "pre") and not source.per_synapse
    alike &= not any(map(jnp.ndim, own_parameters(source)))
    alike &= not (others and link.staggered("post"))
    alike &= all(level_of(x, levels) in _SHARED for x in others)
    need(alike, f"{obstacle}, each in its own way")
    return (Staggered if apart else Summed)(link, survey.dt, level_of(source, levels) == "synapse")
