"""Lay out protocols for the exact engine: one for `induce`, or many side by side for a fit."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.layout import Per
from plasticity_jax.core.limits import checked
from plasticity_jax.core.rule import Rule
from plasticity_jax.form import stages
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.times import Regular, Times, Train
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Number

Delays: TypeAlias = Mapping[str, Number | None]
"""The time from a `pre` and from a `post` spike to the synapse, in ms."""


class Stimulus(NamedTuple):
    """The spikes of both sides, and the time from which they no longer count."""

    trains: dict[str, Train]
    stop: Number


def check_one_synapse(rule: Rule) -> None:
    """Refuse a rule whose parameters are laid out for the neurons of a projection."""
    if stages.rewiring(rule) is not None:
        raise InputError("A protocol has one synapse, so Rewire has nothing to act on.")
    if any(isinstance(x, Per) for x in jax.tree.leaves(rule, lambda x: isinstance(x, Per))):
        raise InputError(
            "A protocol has one synapse, so the rule cannot have per_source or per_target values. "
            "Give one number; for several, use sweep."
        )


def stimulus(rule: Rule, protocol: Protocol, delays: Delays) -> Stimulus:
    """Lay out one protocol. Trains are padded, so that many protocols share a compilation.

    A traced side with one spike a repeat stays a `Regular` train, which needs no sorting.
    """
    regular = is_traced(protocol) and protocol.repeats > 1
    trains: dict[str, Train] = {}
    for side in ("pre", "post"):
        times = getattr(protocol, side)
        if regular and np.size(times) == 1:
            first = Times.of(jnp.reshape(times, ()))
            trains[side] = Regular(first, protocol.period, protocol.repeats)
        elif is_traced(train := protocol.train(side)):
            trains[side] = train
        else:
            trains[side] = _padded(train, max(8, 1 << (train.size - 1).bit_length()))
    return Stimulus(trains, _stop(rule, protocol, delays))


def side_by_side(
    rule: Rule, protocols: Sequence[Protocol], delays: Delays, longest: int
) -> Stimulus:
    """Stack untraced protocols along a first axis, for `vmap`, each padded to `longest` spikes."""
    trains: dict[str, Train] = {}
    for side in ("pre", "post"):
        rows = [_padded(p.train(side), longest) for p in protocols]
        trains[side] = jax.tree.map(lambda *x: np.stack(x), *rows)
    return Stimulus(trains, np.array([_stop(rule, p, delays) for p in protocols], float))


def _padded(train: Times, size: int) -> Times:
    extra = (0, size - train.size)
    return Times(np.pad(train.coarse, extra), np.pad(train.fine, extra, constant_values=np.inf))


def _stop(rule: Rule, protocol: Protocol, delays: Delays) -> Number:
    """Return when to stop. A rule that acts only at spikes runs to the last, or the duration."""
    if not any(map(stages.stepwise, rule.stages)):
        return np.inf if protocol.duration is None else protocol.duration
    return end_of(protocol, delays)


def end_of(protocol: Protocol, delays: Delays) -> Number:
    """Return a protocol's end, which must be finite and, by default, after every spike."""
    end = protocol.end()
    end = checked(end, end < np.inf, "This rule acts between spikes: the duration must be finite.")
    if protocol.duration is not None:
        return end
    offset = 0.0 if protocol.period is None else (protocol.repeats - 1) * protocol.period
    for side, delay in delays.items():
        if delay is not None:
            times = getattr(protocol, side) + offset + delay
            message = "A delayed spike would arrive after the protocol's end. Give it a duration."
            end = checked(end, (times < end) | (times == np.inf), message)
    return end
