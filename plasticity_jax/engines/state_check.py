"""Check that a state fits the network that is to continue from it.

Equal shapes are not enough: the weights of one random graph would fit another of the same size, and
mean nothing there. So a state carries its `origin`, and the network must have the same synapses and
read the same signals. Parameters may differ freely. Delays may too, unless that would lose a spike
that is on its way.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.engines.network import Network
from plasticity_jax.engines.template import template_of
from plasticity_jax.form import stages
from plasticity_jax.network import transit
from plasticity_jax.network.slots import Slots
from plasticity_jax.network.state import ProjectionState, State
from plasticity_jax.support.arrays import as_state, layout
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array


def checked_state(network: Network, state: State, anew: Sequence[str] = ()) -> State:
    """Refuse a state that does not fit a network. Return it with that network's delays noted.

    What is named in `anew` is about to be reset: the old state of such a population need not fit,
    and such a projection has no spikes in transit.
    """
    template, origin, given_state = template_of(network), state.origin, state
    fresh = template.state._replace(projections=dict(template.state.projections))

    # First the shapes.
    for name in fresh.populations.keys() & anew:
        if layout(state.populations.get(name)) != layout(cell := fresh.populations[name]):
            blank = as_state(jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), cell))
            state = state._replace(populations=state.populations | {name: blank})
    for name, x in fresh.projections.items():
        if not x.w.ndim and name in state.projections and state.projections[name].w.ndim:
            w = jax.ShapeDtypeStruct(fresh.origin.projections[name].shape, x.w.dtype)
            fresh.projections[name] = x._replace(w=w)  # Fixed weights need not be all alike.
    for group in ("populations", "inputs", "projections"):
        given, needed = getattr(state, group), getattr(fresh, group)
        if layout(given) == layout(needed):
            continue
        for name in sorted(given.keys() | needed.keys()):
            if layout(given.get(name)) != layout(needed.get(name)):
                raise InputError(
                    f"The state of {name!r} does not fit this network, or this precision. "
                    "Use network.adopt(state) to keep the parts that do."
                )

    # Then what they stand for.
    lags, links = fresh.notes.lags, dict(state.projections)
    for name, new in fresh.origin.projections.items():
        old, p = origin.projections[name], network.projections[name]
        advice = "Use network.adopt(state) to match them up."
        if None not in (old.wiring.known, new.wiring.known) and old.wiring != new.wiring:
            raise InputError(f"The state of {name!r} is that of other synapses. {advice}")
        if (old.reads, old.synapse) != (new.reads, new.synapse):
            raise InputError(f"The state of {name!r} is that of other signals. {advice}")
        if old._replace(wiring=new.wiring) != new:
            origin = fresh.origin
        w, sources = links[name].w, new.sources(links[name])
        if stages.having(p.rule, "bound") and not is_traced((p, w)):
            link = template.links[name]
            if sources is not None:
                w = jnp.where(sources < 0, link.admissible(w), w)  # An empty slot holds 0.
            if not link.within_bounds(w):
                warn(f"Some weights of {name!r} lie outside the bounds, and are moved onto them.")
        if name not in anew and lags[name]:
            synapses = p.connectivity if sources is None else Slots.of(p.connectivity, sources)
            links[name] = _checked_delays(name, state, lags[name], synapses)
    new = state._replace(projections=links, origin=origin, notes=state.notes._replace(lags=lags))
    return new._with_edits_of(given_state)


def _checked_delays(
    name: str, state: State, lags: dict[str, Array], synapses: Connectivity
) -> ProjectionState:
    """Refuse new delays that would lose a spike in transit. Under a trace, make the weights NaN."""
    link, earlier = state.projections[name], state.notes.lags.get(name, {})
    for side in sorted(lags.keys() & earlier.keys()):
        ring = link.lines[f"{side}.spike"]
        wrong = transit.mistimed(ring, state.step, side, earlier[side], lags[side], synapses)
        if is_traced(wrong):
            link = link._replace(w=jnp.where(wrong, jnp.nan, link.w))
        elif wrong:
            raise InputError(
                f"The new delays of {name!r} would skip spikes in transit, or bring them twice. "
                "Change them when none is under way, or accept that with network.adopt(state)."
            )
    return link
