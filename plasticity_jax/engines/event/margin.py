"""How far each target's weights are from their bounds, which saves most settling.

When a product's gate changes sign, its synapses must be settled only if a weight may have touched a
bound. The margin rules that out while it is positive. It is measured at each restart, and shrinks
in each step by the most that one weight could move.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.rule import Rule
from plasticity_jax.form import stages
from plasticity_jax.support.spikes import any_of
from plasticity_jax.support.types import Array

_FAR = 1e6  # A greater distance counts as this one.


def measured(rule: Rule, synapses: Connectivity, w: Array) -> Array:
    """Return the margin of each target: (sum of distance**-4) ** -1/4, which is below the least."""
    low, high = (stages.bound(rule, jnp.full_like(w, end)) for end in (-jnp.inf, jnp.inf))
    distance = jnp.minimum(jnp.minimum(w - low, high - w), _FAR)
    return 0.99 / jnp.sqrt(jnp.sqrt(synapses.to_post(synapses.only_existing(distance**-4))))


def ceiling(values: Array, known: Array) -> Array:
    """Double a number until it is no less than any of the values."""

    def exceeded(most: Any) -> Array:
        return any_of(values, lambda x: jnp.abs(x) > most)

    return lax.while_loop(exceeded, lambda most: 2 * most, known)
