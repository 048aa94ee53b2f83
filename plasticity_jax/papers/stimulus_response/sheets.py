"""The two passes over the sheets that the paper computes without neurons: pull and pruning.

Arrays have one row for each sheet and one column for each of its neurons. Weights have a third
axis for the slots of a receptive field.

The slots of a patch are numbered row by row, so the synapse from j to i and the place of i in the
patch around j mirror each other: slot k of one is slot k from the end of the other. That lets
`prune` list a neuron's outputs by reading the inputs of the sheet above.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax import Array, FanIn, Module, Number, param
from plasticity_jax.papers.stimulus_response.records import Values


def _switch(default: bool) -> Number:
    return param(float(default), at_least=0, at_most=1)


class Procedure(Module):
    """The steps of training, each on (1) or off (0).

    They are numbers, so that one compiled function serves every control and variant. The defaults
    are the paper's, but for the last three, which switch off what is added here.

    Attributes:
        relay: The pull is passed down from the head. Off, only the head learns.
        cone: Only the neurons that the pull reaches learn. Off, every free one below the head.
        pruning: Each neuron keeps one new output. Off, it keeps all.
        weakest: The output that it keeps is its weakest. Off, its strongest.
        freezing: Consolidated neurons never learn again.
        reuse: Consolidated neurons can feed a new tree.
        many_heads: Every free top neuron that reaches a missing pixel pulls, all at once.
        restart: Each round starts from rest. Off, a presentation is one trial, as in the paper:
            the stimulus and the consolidated neurons go on firing, and synapses stay depressed.
        reshare: Pruning shares out the weight of lost inputs among those that are left. Off,
            weights are compared and frozen as the rule left them.
        must_fire: Only a neuron that has fired can survive pruning. Off, any that has a weight.
    """

    relay: Number = _switch(True)
    cone: Number = _switch(True)
    pruning: Number = _switch(True)
    weakest: Number = _switch(True)
    freezing: Number = _switch(True)
    reuse: Number = _switch(True)
    many_heads: Number = _switch(False)
    restart: Number = _switch(True)
    reshare: Number = _switch(True)
    must_fire: Number = _switch(True)


def by_slot(fields: FanIn, x: Values) -> Array:
    """Gather `x[..., neuron]` into `[..., neuron, slot]`, with 0 in the slots beyond the border.

    Receptive fields are symmetric, so this serves for the sheet above as well as the one below.
    """
    return jnp.where(jnp.asarray(fields.mask), x[..., fields.sources], jnp.zeros((), x.dtype))


def with_end_sheets(hidden: Values) -> Array:
    """Extend an array over the hidden sheets with zeros for the stimulus and response sheets."""
    return jnp.pad(hidden, ((1, 1), (0, 0)))


def pull(fields: FanIn, free: Values, pending: Values, procedure: Procedure) -> Array:
    """Return the pull on each hidden neuron: its number of routes to a pending response pixel."""
    reach = by_slot(fields, pending).sum(-1) * free[-1]
    best = jnp.arange(len(reach)) == reach.argmax()
    heads = jnp.where(best | (procedure.many_heads > 0), reach, 0).astype(float)

    def pass_down(above: Array, free: Values) -> tuple[Array, Array]:
        routes = jnp.where(procedure.cone > 0, by_slot(fields, above).sum(-1), 1)
        routes = jnp.where(free & (procedure.relay > 0), routes, 0)
        return routes, routes

    return jnp.concatenate([lax.scan(pass_down, heads, free[:-1], reverse=True)[1], heads[None]])


def prune(
    fields: FanIn,
    w: Values,
    pulled: Values,
    fired: Values,
    old: Values,
    stimulus: Values,
    procedure: Procedure,
) -> Values:
    """Return which new synapses of the hidden sheets survive, going up from the stimulus.

    A synapse competes if its source is alive and its target was `pulled` and has `fired`. Each
    source keeps the one whose target has the most competing inputs: its weakest, once the weight
    of dead sources is shared out again. A source is alive if it survived, or is `old` and fired.
    """
    mirrored = np.arange(fields.sources.shape[1])[::-1]
    neurons = np.arange(len(fields.sources))[:, None]

    def one_sheet(alive: Values, sheet: tuple[Values, ...]) -> tuple[Values, Values]:
        w, pulled, fired, old = sheet
        recruited = (pulled > 0) & (fired | (procedure.must_fire == 0))
        inputs = (w > 0) & by_slot(fields, alive) & recruited[:, None]
        outputs = inputs[fields.sources, mirrored] & jnp.asarray(fields.mask)
        weakness = jnp.where(
            procedure.reshare > 0, by_slot(fields, inputs.sum(-1)), -w[fields.sources, mirrored]
        )
        routes = by_slot(fields, jnp.where(procedure.many_heads > 0, pulled, 0))
        # Narrow each source's outputs down to the best by one priority, and then by the next.
        for priority in (jnp.where(procedure.weakest > 0, weakness, -weakness), routes):
            priority = jnp.where(outputs, priority, -jnp.inf)
            outputs &= priority == priority.max(-1, keepdims=True)
        chosen = jnp.take_along_axis(fields.sources, outputs.argmax(-1, keepdims=True), 1)[:, 0]
        kept = inputs & ((by_slot(fields, chosen) == neurons) | (procedure.pruning == 0))
        return kept.any(-1) | (old & fired), kept

    return lax.scan(one_sheet, stimulus, (w, pulled, fired, old))[1]


def upstream(fields: FanIn, w: Values, top: Values) -> np.ndarray:
    """Mark the neurons of every sheet that excite the marked ones of the last, by any route."""
    marked = [np.asarray(top)]
    for sheet in np.asarray(w)[:0:-1]:
        sources = fields.sources[(sheet > 0) & marked[0][:, None]]
        marked.insert(0, np.isin(np.arange(len(sheet)), sources))
    return np.array(marked)
