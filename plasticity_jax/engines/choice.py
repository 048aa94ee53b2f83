"""Choose the engine of each projection.

The event engine is tried first, and its first obstacle becomes the reason that users see. Even
then it may take the spikes one by one, and pass over all synapses only for what acts between
spikes. That is reported as the clock, since it costs about as much.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from plasticity_jax.engines.clock import Clock
from plasticity_jax.engines.contract import Engine
from plasticity_jax.engines.event.engine import Event
from plasticity_jax.engines.event.plan import planned
from plasticity_jax.engines.event.summed import Summed
from plasticity_jax.engines.event.survey import ObstacleError
from plasticity_jax.engines.link import Link
from plasticity_jax.engines.placement import Verdict
from plasticity_jax.form import stages
from plasticity_jax.network.connectivity import Sparse
from plasticity_jax.support.errors import InputError

_LARGE = 2**14  # From this many synapses on, the clock too takes a matrix's spikes one by one.


class Choice(NamedTuple):
    """An engine. It is `simple` if starting and settling it touch no synapse."""

    engine: Engine
    name: str
    reason: str
    simple: bool = False

    @property
    def verdict(self) -> Verdict:
        """The name, reason and size alone, which hold no traced array."""
        return Verdict(self.name, self.reason, math.prod(self.engine.link.shape))


def choose(
    link: Link, asked: str, levels: Mapping[str, str], binary: Mapping[str, bool], dt: float
) -> Choice:
    """Choose the engine that a projection gets on a CPU."""
    if asked == "clock":
        return Choice(Clock(link), "clock", "it was asked for")
    size = math.prod(link.shape)
    try:
        plan = planned(link, levels, binary, dt)
    except ObstacleError as obstacle:
        reason = str(obstacle)
    else:
        if plan.at_spikes_only and not isinstance(plan.output, Summed):
            by_neuron = "synapse" not in [
                *levels.values(),
                *(x.level for x in plan.readings.values()),
            ]
            simple = by_neuron and not stages.having(link.rule, "keeps", "update")
            return Choice(Event(plan), "event", "it acts at spikes only", simple)
        if size > 1 or asked == "event":
            return Choice(Event(plan), "event", "what it does between spikes has an exact form")
        return Choice(Clock(link), "clock", "a single synapse gains nothing from skipping steps")
    if asked == "event":
        raise InputError(f"Projection {link.name!r} cannot use the event engine: {reason}.")
    if size > 1 and (isinstance(link.synapses, Sparse) or size >= _LARGE):
        try:
            plan = planned(link, levels, binary, dt, clocked=True)
        except ObstacleError:
            pass
        else:
            if isinstance(link.synapses, Sparse) or link.sides:
                return Choice(Event(plan), "clock", reason)
    return Choice(Clock(link), "clock", reason)
