"""Step a population with as few passes over its neurons as XLA can be brought to make.

A neuron's step usually ends with lines such as `v = where(spike, v_reset, v)`. Each is a pass over
all neurons that changes a handful. The engines list the spikes anyway, so such a *reset* is taken
out of the traced step, and made at the listed neurons alone.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from plasticity_jax.core.neuron import NeuronState
from plasticity_jax.support.jaxprs import JaxprEqn, evaluate, type_of
from plasticity_jax.support.spikes import SpikeList, each_spike, put
from plasticity_jax.support.types import Array

Resets = dict[str, Array]
"""The one value that each of some variables gets at a spike."""


def _is_reset(equation: JaxprEqn, spike: object) -> bool:
    """Whether an operation is `jnp.where(spike, one number, an array like the result)`."""
    if equation.params.get("name") != "_where" or len(equation.invars) != 3:
        return False
    condition, value, otherwise = equation.invars
    result, old = type_of(equation.outvars[0]), type_of(otherwise)
    alike = (old.shape, old.dtype) == (result.shape, result.dtype) and old.ndim == 1
    flags = condition is spike and type_of(condition).dtype == bool
    return flags and alike and not type_of(value).ndim


def before_resets(
    step: Callable[[NeuronState], NeuronState], state: NeuronState
) -> tuple[NeuronState, Resets]:
    """Return `step(state)` without its resets, and those."""
    closed, shapes = jax.make_jaxpr(step, return_shape=True)(state)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)
    results, resets = structure.unflatten(jaxpr.outvars), {}
    for equation in (x for x in jaxpr.eqns if _is_reset(x, results.get("spike"))):
        for name in (k for k, x in results.items() if x is equation.outvars[0]):
            _, resets[name], results[name] = equation.invars
    values = [*closed.consts, *jax.tree.leaves(state)]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))
    wanted, structure = jax.tree.flatten((results, resets))
    # Operations that nothing uses any more stay in, and XLA drops them.
    return structure.unflatten(evaluate(jaxpr, jaxpr.eqns, known, wanted))


def after_resets(state: NeuronState, resets: Resets, spikes: SpikeList) -> NeuronState:
    """Make the resets in place. Setting the flags so too saves the pass that would store them."""

    def reset(neuron: Array, arrays: NeuronState) -> NeuronState:
        return {name: put(x, neuron, resets[name]) for name, x in arrays.items()}

    # The barrier puts first all that reads the old values.
    state = state | lax.optimization_barrier({k: x for k, x in state.items() if k != "spike"})
    state = state | dict(spike=jnp.zeros_like(state["spike"]))
    resets = resets | dict(spike=jnp.asarray(True))
    return state | each_spike(spikes, reset, {name: state[name] for name in resets})[0]
