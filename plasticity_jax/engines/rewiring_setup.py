"""Check that `Rewire` can act on a projection, and draw its wiring before the first step."""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.layout import Per
from plasticity_jax.core.tick import Tick
from plasticity_jax.form import stages
from plasticity_jax.network.connectivity import Sparse
from plasticity_jax.network.projection import Projection
from plasticity_jax.network.state import ProjectionState
from plasticity_jax.rules.homeostasis import Normalise
from plasticity_jax.rules.rewiring import Rewire
from plasticity_jax.support.arrays import as_state, broadcasts_to
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.times import whole_steps
from plasticity_jax.support.tracing import is_traced, require


def _obstacle(p: Projection, in_network: bool) -> str:
    given = dataclasses.replace(p, w=0.0) if isinstance(p.w, Per) else p
    values = jax.tree.leaves(given, lambda x: isinstance(x, Per))
    if not in_network:
        return "it needs a Network, not a Transform"
    if type(p.connectivity) is not Sparse or not len(p.connectivity.pre):
        return "it needs a list of synapses, such as Sparse or Connect gives"
    if given.instant:
        return "the projection is instant"
    if any(isinstance(x, Per) and x.side == "pre" for x in values):
        return "per_source values would not follow a synapse's new source. Only w can have them"
    if any(isinstance(x, Normalise) and x.total is None for x in p.rule.stages):
        return "Normalise(None) keeps the sum of synapses that do not last. Give it a total"
    return ""


def check(name: str, p: Projection, in_network: bool) -> None:
    """Refuse a projection that `Rewire` cannot act on."""
    if obstacle := _obstacle(p, in_network):
        raise InputError(f"Rewire cannot act on {name!r}: {obstacle}.")


def _check_p(name: str, p: Projection, function: Callable, autapses: bool) -> None:
    """Try `Rewire.p` on the first wiring. A NaN that only other pairs give stops the run later."""
    owner, synapses = f"Projection {name!r}: Rewire.p", p.connectivity
    pre, post = (jnp.asarray(x, np.int32) for x in (synapses.pre, synapses.post))
    try:
        jax.eval_shape(lambda *ends: function(*ends), pre, post)
    except (TypeError, ValueError) as error:  # JAX's errors about traced values are among these.
        raise InputError(
            f"{owner} must be a function of (pre, post), two arrays of indices, from which it "
            "works out any distance. It is compiled, so write it with jax.numpy, and jnp.where "
            f"for if. Calling it gave: {str(error).splitlines()[0]}"
        ) from error
    chance = jnp.asarray(function(pre, post), float)
    shaped = f"{owner} must give one value for each pair: shape {pre.shape}, not {chance.shape}."
    require(broadcasts_to(chance.shape, pre.shape), shaped)
    wrong = ~(chance >= 0) & ((pre != post) | (p.source != p.target or autapses))
    if not is_traced(wrong) and wrong.any():
        k = int(wrong.argmax())
        found = f"p({pre[k]}, {post[k]}) is {jnp.broadcast_to(chance, pre.shape)[k]:g}"
        raise InputError(f"{owner} must be a number from 0 up, but {found}.")


def first_state(
    name: str, p: Projection, number: int, state: ProjectionState, tick: Tick, conductance: bool
) -> ProjectionState:
    """Enter the source of each slot in a new state, and empty the slots that are not `filled`."""
    stage = cast(Rewire, p.rule.stages[number])
    sources = p.connectivity.pre
    steps = whole_steps(stage.period, tick.dt, "Rewire.period")
    require(steps > 0, "Rewire.period must be at least one step.")
    if stage.p is not None:
        _check_p(name, p, stage.p, stage.autapses)
    w_new, owner = stage.w_new + jnp.zeros(sources.shape), f"Projection {name!r}: Rewire.w_new"
    require(stages.bound(p.rule, w_new) == w_new, f"{owner} is out of bounds.")
    if conductance:
        require(w_new >= 0, f"{owner} is a conductance, and cannot be negative.")
    filled = (
        jax.random.uniform(tick.child(str(number)).key, sources.shape, np.float32) < stage.filled
    )
    own = as_state(dict(source=jnp.where(filled, sources, -1).astype(np.int32)))
    rule = (*state.rule[:number], own, *state.rule[number + 1 :])
    return state._replace(w=jnp.where(filled, state.w, 0), rule=rule)
