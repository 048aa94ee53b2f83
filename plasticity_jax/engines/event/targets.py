"""The targets' side of `summed.py`: one copy of a linear filter, fed by all of a target's synapses.

A synapse hands its target two things: its weighted *pulse* at a spike, and a *correction* when its
weight changes, which is that change times the state of its own filter.

**With a dendritic delay for each synapse**, both must wait. So they add up in rings with a row for
each step to come, and the filter takes one row in each step. It runs ahead by the shortest delay,
and its output waits that out in the delivery line.

The clock keeps something else: what each synapse has put out so far, in the delivery line. To get
from that to our form, let each synapse *enter* its weighted state as a correction, due after its
delay. To get back, let each withdraw it again, and run the filter until the rings are empty.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.engines.event.groups import Whole
from plasticity_jax.engines.event.work import Visit, Work
from plasticity_jax.engines.link import Link
from plasticity_jax.network.projection import DELIVERY
from plasticity_jax.support.spikes import ZERO, get, put
from plasticity_jax.support.types import Array, PyTree

Advance = Callable[[PyTree, Array], tuple[PyTree, Array]]
"""A step of the filter: from its state and the pulses to its new state and its output."""

_STATES = "by target"


class Targets:
    """For synapses that share their dendritic delay, if they have one.

    `own` is always the state of the filter at every synapse.
    """

    private_lines: tuple[str, ...] = ()  # The delay lines that differ from the clock's in a run.

    def __init__(self, link: Link, dt: float) -> None:
        self.link, self.dt = link, dt

    def start(self, work: Work, w: Array, own: PyTree, step: Array) -> None:
        """Set up the work for a run that begins after `step` steps."""
        self._sum(work, self.link.synapses, w, own)

    def _sum(self, work: Work, synapses: Connectivity, w: Array, own: PyTree) -> None:
        w = jnp.broadcast_to(w, self.link.shape)
        work.shared[_STATES] = jax.tree.map(lambda x: synapses.to_post(w * x), own)

    def renew(
        self, work: Work, synapses: Connectivity, before: Array, own: PyTree, step: Array
    ) -> None:
        """Follow a pass that has changed all weights from what they were `before`."""
        self._sum(work, synapses, work.synaptic["w"], own)

    def for_pulses(self, work: Work) -> Array:
        """Return the array in which the pulses add up."""
        return jnp.zeros(self.link.sizes["post"])

    def for_corrections(self, work: Work, waits: bool) -> PyTree:
        """Return those for corrections: the states, unless that `waits` for `received`."""
        states = work.shared[_STATES]
        return jax.tree.map(jnp.zeros_like, states) if waits else states

    def rows(self, visit: Visit, step: Array) -> Array | None:
        """Return the rows of those arrays for what some synapses hand over before a step."""
        return None

    def corrected(self, work: Work, sums: PyTree, waits: bool) -> None:
        """Take back the arrays of `for_corrections`."""
        if waits:
            work.plain["waiting"] = sums
        else:
            work.shared[_STATES] = sums

    def received(self, work: Work, pulses: Array, advance: Advance, step: Array) -> Array | None:
        """Step the filters. Return their output, unless it is in the delivery line already."""
        states, out = advance(work.shared[_STATES], pulses)
        if "waiting" in work.plain:
            states = jax.tree.map(jnp.add, states, work.plain.pop("waiting"))
        work.shared[_STATES] = states
        return out

    def lines(self, work: Work, own: PyTree, advance: Advance, step: Array) -> dict[str, Array]:
        """Return the delay lines as the clock keeps them after so many steps."""
        return work.plain["lines"]


class DelayedTargets(Targets):
    """For synapses that each have their own dendritic delay."""

    private_lines = (DELIVERY,)

    def start(self, work: Work, w: Array, own: PyTree, step: Array) -> None:
        line, n = work.plain["lines"][DELIVERY], self.link.sizes["post"]
        work.plain["shortest"] = jnp.min(work.plain["lags"]["post"]).astype(np.int32)
        ring = jnp.zeros((len(line) + 1, n))  # A correction after the sending is due a step later.
        work.shared[_STATES] = jax.tree.map(lambda _: jnp.zeros(n), own)
        work.shared.update(pulses=ring, corrections=jax.tree.map(lambda _: ring, own))
        self._enter(work, w, own, step)

    def _enter(self, work: Work, w: Array, own: PyTree, step: Array) -> None:
        link = self.link
        places = self.rows(Visit(Whole(link), work, step), step), link.neurons("post")
        places = tuple(jnp.broadcast_to(x, link.shape) for x in places)
        w = link.synapses.only_existing(jnp.broadcast_to(w, link.shape))
        work.shared["corrections"] = jax.tree.map(
            lambda ring, x: ring.at[places].add(w * x), work.shared["corrections"], own
        )

    def renew(
        self, work: Work, synapses: Connectivity, before: Array, own: PyTree, step: Array
    ) -> None:
        self._enter(work, work.synaptic["w"] - before, own, step)

    def for_pulses(self, work: Work) -> Array:
        return work.shared["pulses"]

    def for_corrections(self, work: Work, waits: bool) -> PyTree:
        return work.shared["corrections"]

    def rows(self, visit: Visit, step: Array) -> Array:
        depth = np.int32(len(visit.plain["lines"][DELIVERY]) + 1)
        row = lax.rem(step, depth) + visit.lag("post") - visit.plain["shortest"]
        return jnp.where(row >= depth, row - depth, row)

    def corrected(self, work: Work, sums: PyTree, waits: bool) -> None:
        work.shared["corrections"] = sums

    def received(self, work: Work, pulses: Array, advance: Advance, step: Array) -> None:
        shared, line = work.shared, work.plain["lines"][DELIVERY]
        row, rings = step % len(pulses), (pulses, shared["corrections"])
        # The barriers make XLA read a row before it empties it, and so keep the rings in place.
        due, rings = lax.optimization_barrier((jax.tree.map(lambda x: get(x, row), rings), rings))
        emptied = jax.tree.map(lambda x: put(x, row, jnp.zeros(x.shape[1:])), rings)
        shared["pulses"], shared["corrections"] = emptied
        shared[_STATES], out = advance(jax.tree.map(jnp.add, shared[_STATES], due[1]), due[0])
        row = (step + work.plain["shortest"]) % len(line)
        work.plain["lines"] = work.plain["lines"] | {DELIVERY: put(line, row, get(line, row) + out)}

    def lines(self, work: Work, own: PyTree, advance: Advance, step: Array) -> dict[str, Array]:
        work = work.copy()
        self._enter(work, -work.synaptic["w"], own, step)
        ahead = len(work.plain["lines"][DELIVERY]) - 1 - work.plain["shortest"]
        work = work._replace(synaptic={}, queues={})

        def turn(k: Array, old: Work) -> Work:
            self.received(new := old.copy(), old.shared["pulses"], advance, step + k)
            return new

        return lax.fori_loop(ZERO, ahead, turn, work).plain["lines"]
