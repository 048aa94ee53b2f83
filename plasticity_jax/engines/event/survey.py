"""Questions about a projection's hooks and signals, on whose answers its plan rests.

They are answered from shapes and traced operations alone, so the plan is the same whether the
parameters are known, swept or differentiated.
"""

from collections.abc import Callable, Mapping
from typing import TypeGuard

import jax
import jax.numpy as jnp

from plasticity_jax.core.layout import Per, resolved
from plasticity_jax.core.rule import Rule
from plasticity_jax.core.signal import (
    Computed,
    Signal,
    SpikeFilter,
    own_parameters,
    side_of,
    sleeps,
)
from plasticity_jax.engines.bus import level_of
from plasticity_jax.engines.event.readings import Place, pulse_of, pulsed
from plasticity_jax.engines.link import Link
from plasticity_jax.form import stages
from plasticity_jax.form.dependence import Dependence, dependence
from plasticity_jax.form.kinds import is_exponential
from plasticity_jax.form.mean_gate import MeanGate
from plasticity_jax.support.arrays import named_leaves
from plasticity_jax.support.types import Array, PyTree

Hook = Callable[[Rule, tuple[PyTree, ...], Array, dict[str, Array]], PyTree]
"""Any function of the rule, its stages' states, the weights and the signals."""


class ObstacleError(Exception):
    """Why a projection cannot run in the way that was tried."""


def need(condition: object, obstacle: str) -> None:
    """Raise `ObstacleError` unless a condition holds."""
    if not condition:
        raise ObstacleError(obstacle)


class Survey:
    """`levels` has the level of each named signal. `states` has the shapes of the stages'."""

    def __init__(self, link: Link, levels: Mapping[str, str], dt: float) -> None:
        self.link, self.levels, self.dt = link, levels, dt
        self._w = jax.ShapeDtypeStruct(link.shape, jnp.result_type(float))
        self.states = jax.eval_shape(lambda w: tuple(x.init(w) for x in link.rule.stages), self._w)
        # A `MeanGate` takes these signals from the rule, so they must be computed in every step.
        gates = [
            x for mean in link.reads.values() if isinstance(mean, MeanGate) for x in mean.sources
        ]
        self.borrowed = {key for key, x in link.reads.items() if any(x is gate for gate in gates)}

    def name(self, number: int) -> str:
        """Name a stage."""
        return type(self.link.rule.stages[number]).__name__

    def place(self, key: str) -> Place:
        """Return the place of a signal that the rule reads."""
        source = self.link.reads[key]
        return Place(self.link, key, source, level_of(source, self.levels), self.dt)

    def operands(self, place: Place) -> list[Place]:
        """List those of some arithmetic whose own numbers are the same for all synapses."""
        source = place.source
        if type(source) is not Computed or any(map(jnp.ndim, own_parameters(source))):
            return []
        inner = enumerate(source.sources)
        return [place.part(str(k), x, level_of(x, self.levels)) for k, x in inner]

    def by_synapse(self, number: int) -> bool:
        """Whether the state of a stage has one entry for each synapse."""
        return all(x.shape == self.link.shape for x in jax.tree.leaves(self.states[number]))

    def dependence(self, hook: Hook) -> Dependence:
        """See how a hook depends on its inputs. `entrywise` then has paths within the rule."""
        states = {f"stage {k}": x for k, x in enumerate(self.states)}
        whole = [f"stage {k}" for k in range(len(states)) if not self.by_synapse(k)]
        given = dict(rule=self.link.rule, states={name: states.pop(name) for name in whole})
        synaptic = dict(states=states, w=self._w, signals=dict.fromkeys(self.link.reads, self._w))

        def call(given: PyTree, x: PyTree) -> PyTree:
            named = {**given["states"], **x["states"]}
            states = tuple(named[f"stage {k}"] for k in range(len(named)))
            return hook(given["rule"], states, x["w"], x["signals"])

        found = dependence(call, given, synaptic, self.link.shape)
        entrywise = {x.removeprefix("rule.") for x in found.entrywise if x.startswith("rule.")}
        return found._replace(entrywise=frozenset(entrywise))

    def at_spike(self, hook: str) -> Dependence:
        """See how `on_pre` or `on_post` depends on its inputs."""

        def change(rule: Rule, states: tuple[PyTree, ...], w: Array, s: PyTree) -> PyTree:
            new, w = stages.at_spike(rule, hook, states, w, s, self.link.ties)
            return [x for k, x in enumerate(new) if self.by_synapse(k)], w

        return self.dependence(change)

    def signals(self, found: Dependence) -> list[str]:
        """List the keys of the signals that a hook uses."""
        return [key for key in self.link.reads if f"signals.{key}" in found.used]

    def within_targets(self, found: Dependence) -> list[str]:
        """List the parameters of a hook that differ between the synapses of one target."""
        sides = named_leaves(resolved(self.link.given.rule, _side))
        return sorted(x for x in found.entrywise if sides[x] is not _TARGET)

    def differs(self, key: str) -> str:
        """Describe the obstacle of a signal that would need a pass over all synapses."""
        reader, name = (
            stages.reader(self.link.rule, key),
            stages.split_key(key)[1].partition("/")[0],
        )
        return (
            f"{reader} reads {name}, which differs between a target's synapses and changes between "
            "spikes"
        )

    def follows_spikes(self, source: object) -> TypeGuard[SpikeFilter]:
        """Whether a source is a spike filter that jumps only when a spike reaches the synapse."""
        if not isinstance(source, SpikeFilter):
            return False
        name = pulse_of(source)
        arrives = name.endswith(".spike") or pulsed(self.link.projection.synapse)
        return bool(name) and arrives and sleeps(source)

    def delayed(self, source: object) -> bool:
        """Whether a source is a neuron's signal, behind delays that differ between synapses."""
        if not isinstance(source, Signal) or source.name.startswith("syn."):
            return False
        return self.link.staggered(side_of(source))

    def scalable(self, source: object) -> TypeGuard[SpikeFilter]:
        """Whether it is moreover an exponential trace, whose entries all decay alike."""
        if not self.follows_spikes(source) or any(map(jnp.ndim, own_parameters(source))):
            return False
        return is_exponential(source)


_TARGET = object()


def _side(values: Per) -> object:
    return _TARGET if values.side == "post" else values.values
