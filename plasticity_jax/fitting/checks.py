"""What `fit` refuses before it begins: wrong arguments, and sizes that the memory cannot hold."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from plasticity_jax.core.limits import legal
from plasticity_jax.core.module import owner_of
from plasticity_jax.core.rule import Rule, check_rule
from plasticity_jax.core.signal import Filter, is_named
from plasticity_jax.fitting import rows
from plasticity_jax.fitting.lanes import Fittable, Synapse
from plasticity_jax.fitting.search import SCREENED
from plasticity_jax.form import stages
from plasticity_jax.io.measurements import Measurements
from plasticity_jax.io.pooling import grouped
from plasticity_jax.protocols.induce import check_arguments
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.tracing import require

if TYPE_CHECKING:
    from optax import GradientTransformation

_COPIES = 4  # Arrays of one size that a stage holds at a time.


def check_kind(rule: Fittable, data: Measurements) -> None:
    """Check that short-term dynamics get trains of responses, and rules any other data."""
    name = type(rule).__name__
    if not isinstance(rule, Filter):
        check_rule(rule)
        message = f"{data.name} holds trains of responses. Fit tsodyks_markram to them, not {name}."
        return require(not data.trains, message)
    require(
        bool(data.trains),
        f"{name} is fitted to trains of responses, in a table with the columns train, t_ms and "
        f"amplitude. {data.name} holds lasting changes.",
    )
    closed = owner_of(type(rule), "decay") is not Filter and rule.pulsed
    if not (closed and len(rule.sources) == 1 and is_named(rule.sources[0], "pre.spike")):
        raise InputError(f"To be fitted, {name} must be pulsed, read pre.spike and define decay.")


def check_settings(counts: dict[str, int], optimizer: "GradientTransformation | None") -> None:
    """Check that the counts are whole numbers, and that the optimiser is one of optax's kind."""
    for name, count in counts.items():
        least = int(name == "starts")
        valid = isinstance(count, int | np.integer) and count >= least
        require(valid, f"{name} must be a whole number, {least} or more, got {count!r}.")
    require(not 0 < counts["bootstrap"] < 40, "A 95% interval needs bootstrap to be 40 or more.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer must be like optax.adam(0.1), got {optimizer!r}.")


def check_synapse(rule: Fittable, data: Measurements, synapse: Synapse) -> None:
    """Check each row's values, and that its `w0` lies strictly inside the rule's bounds."""
    paths, settings = rows.paths_of(rule, synapse, data.varied), data.settings
    if isinstance(rule, Rule):
        check_arguments(rule, data.protocols[0], synapse.neuron, synapse.site, "auto", synapse.ties)
    for row, *_ in grouped(frozenset(own.items()) for own in settings):
        stated = {paths[name]: x for name, x in settings[row].items() if name in paths}
        try:
            _check_values(*synapse.changed(rule, stated))
        except InputError as error:
            where = f"In the row '{data.labels[row]}': " if stated else ""
            raise InputError(f"{where}{error}") from None


def _check_values(rule: Fittable, synapse: Synapse) -> None:
    if isinstance(rule, Filter):
        return
    legal((rule, synapse.neuron), synapse.dt)
    # On a bound, a weight a hair to one side of it is clipped back onto it.
    below, at, above = (stages.bound(rule, synapse.w0 * k) for k in (1 - 1e-9, 1.0, 1 + 1e-9))
    require(
        (at == synapse.w0) & (below < at) & (at < above),
        f"The initial weight w0 = {synapse.w0:g} is not inside the rule's bounds, so it cannot "
        "both rise and fall. Set w0, or widen the bounds.",
    )


def check_protocols(protocols: Sequence[Protocol]) -> None:
    """Check the memory for the spikes of all protocols, each padded to the longest."""
    longest = max(
        int(p.repeats) * (np.asarray(p.pre).size + np.asarray(p.post).size) for p in protocols
    )
    require_room(
        16 * _COPIES * longest * len(protocols),
        f"{len(protocols)} protocols of up to {longest:,} spikes",
        "Check their numbers of repeats.",
    )


def check_search(
    conditions: int, free: int, starts: int, screened: bool, bootstrap: int, leave_one_out: bool
) -> None:
    """Check the memory for the predictions and derivatives of all starts and refits."""
    if not free:
        return
    point = 8 * _COPIES * (conditions + 1) * (free + 1)
    trials = 8 * _COPIES * (conditions + free) * SCREENED * screened
    costs = 8 * _COPIES * conditions * starts  # Each refit chooses among the starts' minima.
    require_room(starts * max(point, trials), f"starts={starts}", "Use fewer starts.")
    require_room(bootstrap * max(point, costs), f"bootstrap={bootstrap}", "Use fewer refits.")
    require_room(
        leave_one_out * conditions * max(3 * point, costs),
        f"Leaving out each of {conditions} conditions",
        "Average the cells of each condition, or set leave_one_out=False.",
    )
