"""Give no result that hangs on simultaneous spikes, unless the user has said how to order them.

A pre and a post spike at the same instant potentiate under one convention, depress under another
and do nothing under the third. None is right for every preparation, so there is no default.
"""

import dataclasses
from collections.abc import Iterable

import numpy as np

from plasticity_jax.core.rule import Rule
from plasticity_jax.core.signal import is_named
from plasticity_jax.fitting.lanes import Fittable, Synapse
from plasticity_jax.fitting.model import spike_delays
from plasticity_jax.form.stages import TIES
from plasticity_jax.io.measurements import Measurements
from plasticity_jax.protocols.induce import induce
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support.errors import InputError

_SAME = 1e-6  # ms, as on the exact engine.


def has_ties(rule: Fittable, protocol: Protocol, synapse: Synapse) -> bool:
    """Whether a pre and a post spike coincide at the synapse, or after a delay of the rule's."""
    if not isinstance(rule, Rule):
        return False
    arrivals = []
    for side, delay in synapse.delays.items():
        own = [x.delay for x in spike_delays(rule) if is_named(x.source, f"{side}.spike")]
        times = np.add.outer(protocol.train(side).total, np.hstack([0.0, *own])) + (delay or 0.0)
        arrivals.append(np.sort(times[np.isfinite(times)]))
    pre, post = arrivals
    following = np.append(post, np.inf)[np.searchsorted(post, pre - _SAME)]
    return bool((following <= pre + _SAME).any())


def refuse_open_ties(
    runs: Iterable[tuple[str, Protocol, Fittable, Synapse]], data: Measurements
) -> None:
    """Raise if the convention moves one of these runs by what would show in the data.

    Each run has a label for the message. One that has ties is simply tried under all three
    conventions.
    """
    least = 5e-4 if data.sem is None else data.sem[data.counted].min() / 100
    for label, protocol, rule, synapse in runs:
        if isinstance(rule, Rule) and has_ties(rule, protocol, synapse):
            ways = (dataclasses.replace(synapse, ties=x) for x in TIES)
            changes = np.array([induce(rule, protocol, **vars(way)) for way in ways])
            if (spread := np.ptp(changes) / synapse.w0) > least:
                raise InputError(
                    f"A pre and a post spike reach the synapse at the same time in '{label}'. "
                    f"Their order moves the predicted change by {spread:.2g}, so choose it for the "
                    "fit: ties=pre_first, ties=post_first, or ties=ignore, under which neither "
                    "sees the other. Or give the axonal_delay or dendritic_delay that parts them."
                )
