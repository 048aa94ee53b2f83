"""A linear filter as the `synapse`, such as `Alpha`: one copy for each target does the work.

A target's state is the weighted sum of its synapses' states. So it takes the weighted spikes, and
when a weight changes, it gains that change times the state of that synapse. This file keeps the
synapses' states, and `targets.py` those of the targets.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines.bus import Value, filter_state
from plasticity_jax.engines.event.groups import Whole
from plasticity_jax.engines.event.outputs import Output
from plasticity_jax.engines.event.targets import DelayedTargets, Targets
from plasticity_jax.engines.event.work import Step, Visit, Work, unbroadcast
from plasticity_jax.engines.link import Link
from plasticity_jax.engines.program import in_two_passes
from plasticity_jax.support.arrays import like
from plasticity_jax.support.types import Array, PyTree


class Summed(Output):
    """The synapses of a source all have one state, which is stepped as on the clock."""

    def __init__(self, link: Link, dt: float, by_synapse: bool) -> None:
        super().__init__(link, dt)
        self.by_synapse = by_synapse  # Whether the clock keeps one copy for each synapse.
        self.targets = (DelayedTargets if link.staggered("post") else Targets)(link, dt)
        self.private_lines = self.targets.private_lines

    def start(self, work: Work, state: PyTree, w: Array, step: Array) -> None:
        inner, own, *_ = state
        work.plain["synapse"], work.plain["other sources"] = inner[0], inner[1:]
        self._enter(work, own, step)
        self.targets.start(work, w, self._kept(Visit(Whole(self.link), work, step), step), step)

    def _enter(self, work: Work, own: PyTree, step: Array) -> None:
        link = self.link

        def by_source(x: Array) -> Array:
            sources, x = (jnp.broadcast_to(y, link.shape) for y in (link.neurons("pre"), x))
            return jnp.zeros(link.sizes["pre"], x.dtype).at[sources].set(x)

        work.shared["by source"] = jax.tree.map(by_source, own) if self.by_synapse else own

    def _kept(self, visit: Visit, steps: Array) -> PyTree:
        """Return the state of some synapses after so many steps, which is all that are taken."""
        return jax.tree.map(lambda x: visit.group.pick("pre", x), visit.shared["by source"])

    def _state(self, visit: Visit, step: Step, sent: bool) -> PyTree:
        """Return their state to go with the targets', which steps once the spikes are `sent`."""
        earlier = step.values["syn/before"].now
        own = visit.shared["by source"] if sent else earlier
        return jax.tree.map(lambda x: visit.group.pick("pre", x), own)

    def lines(self, work: Work, step: Array) -> dict[str, Array]:
        own = self._kept(Visit(Whole(self.link), work, step), step)
        advance = functools.partial(self._stepped, Tick(step, self.dt, np.zeros(2, np.uint32)))
        return self.targets.lines(work, own, advance, step)

    def settled(self, work: Work, layout: PyTree, step: Array) -> PyTree:
        def spread(x: Array) -> Array:
            return jnp.broadcast_to(x, self.link.shape)

        if self.by_synapse:
            own = self._kept(Visit(Whole(self.link), work, step), step)
            own = unbroadcast(jax.tree.map(spread, own), layout[1])
        else:
            own = work.shared["by source"]
        return filter_state(self.source, (work.plain["synapse"], *work.plain["other sources"]), own)

    def begin(self, step: Step) -> None:
        tick, plain = step.tick.child("syn"), step.work.plain
        pairs = zip(self.source.sources[1:], plain["other sources"], strict=True)
        others = [step.bus.step(*x, tick.child(str(k))) for k, x in enumerate(pairs, start=1)]
        plain["other sources"] = tuple(state for state, _ in others)
        step.values |= {f"syn/{k}": value for k, (_, value) in enumerate(others)}
        self._step_sources(step)

    def _step_sources(self, step: Step) -> None:
        self._step(step, self.source.sources[0], step.tick.child("syn").child("0"))
        shared, pulses = step.work.shared, step.bus.values["syn.out"].now
        step.values["syn/before"] = Value("pre", shared["by source"])
        shared["by source"] = self._all_stepped(step, None, shared["by source"], pulses)[0]

    def _stepped(
        self, tick: Tick, old: PyTree, pulses: Array, others: list[Array] | None = None
    ) -> tuple[PyTree, Array]:
        """Step some copies of the filter. Its other sources bear on the output alone."""
        x = jnp.broadcast_arrays(pulses, *(others or [0.0] * (len(self.source.sources) - 1)))
        x = tuple(x) if isinstance(self.source.source, tuple) else x[0]
        new, out = self.source.step(old, x, tick.child("syn"))
        return like(old, new, type(self.source).__name__), out

    def _all_stepped(
        self, step: Step, others: list[Array] | None, old: PyTree, pulses: Array
    ) -> tuple[PyTree, Array]:
        """Step the copies of all sources or targets, in place."""
        stepped = functools.partial(self._stepped, step.tick, pulses=pulses, others=others)
        return in_two_passes(stepped, old, step.token)

    def send(self, visit: Visit, step: Step) -> None:
        """Act on some synapses as they pass their pulse on."""

    def received(self, step: Step, pulses: Array) -> Array | None:
        """Step the targets' filters, and return what is yet to be delivered of their output."""
        others = [step.values[f"syn/{k}"].now for k in range(len(self.source.sources) - 1)]
        advance = functools.partial(self._all_stepped, step, others)
        return self.targets.received(step.work, pulses, advance, step.tick.step)

    def correction(self, visit: Visit, step: Step, dw: Array, sent: bool) -> PyTree:
        """Return what a change of some weights adds to the states of their targets."""
        return jax.tree.map(lambda x: dw * x, self._state(visit, step, sent))

    def renew(
        self, work: Work, step: Step, synapses: Connectivity, before: Array, sent: bool
    ) -> None:
        """Follow a pass that has changed all weights from what they were `before`."""
        own = self._state(Visit(Whole(self.link), work, step.tick.step), step, sent)
        self.targets.renew(work, synapses, before, own, step.tick.step + sent)


class Staggered(Summed):
    """Spikes reach a source's synapses at different times. Each state sleeps between its own."""

    def _enter(self, work: Work, own: PyTree, step: Array) -> None:
        spread = jax.tree.map(lambda x: jnp.broadcast_to(x, self.link.shape), (own, step))
        work.synaptic["synapse"] = spread  # Each state, and the steps that it has taken.

    def _kept(self, visit: Visit, steps: Array) -> PyTree:
        own, taken = visit["synapse"]
        return self.source.decay(own, (steps - taken) * self.dt)

    def _state(self, visit: Visit, step: Step, sent: bool) -> PyTree:
        return self._kept(visit, step.tick.step + sent)

    def _step_sources(self, step: Step) -> None:
        pass

    def pulse(self, visit: Visit, step: Step, last: bool) -> None:
        visit.pulses["syn.out"] = visit.pulses["pre.spike"]

    def send(self, visit: Visit, step: Step) -> None:
        old = self._state(visit, step, sent=False)
        pulses = jnp.full_like(jax.tree.leaves(old)[0], visit.pulses["pre.spike"])
        visit["synapse"] = self._stepped(step.tick, old, pulses)[0], step.tick.step + 1
