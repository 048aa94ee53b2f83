"""Showing patterns to a network: every synapse in every step, or only those from lit pixels.

Under the poster's rule, a synapse from a dark pixel neither transmits nor learns. So a large
network can run each pulse with the weights of its lit pixels alone, and each pause with next to
none. The neurons, the rule and the patterns are the same, and results differ only by rounding.

That is `present_lit`. With pixels 2 and 5 of 64 lit, it sorts those two to the front, copies the
weights of the first 8 pixels into a small network, runs the pulse there, and writes the weights
back. The pause runs in the same way with one pixel. Meanwhile the weights are kept as
`[pixel, neuron]`, so that those of one pixel lie together in memory.

`simulate` needs its duration at compile time. So both ways ask for the longest run that there can
be, and stop it by `until` at a step that may be traced.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

import plasticity_jax as pj
from plasticity_jax.papers.clique_bars.parts.patterns import Presenter

MOST_STEPS = 2**30

# Added to the total change of a rate, so that the initial transient cannot fail a short run.
_START_UP = 10.0


def _reached(step: pj.Array, view: pj.View) -> pj.Array:
    return view.state.step >= step


class _FromPixels(pj.Connectivity):
    """Synapses `w[slot, post]` onto every neuron, from the pixel `pixels[slot]`."""

    pixels: pj.Array

    def shape(self, n_pre: int, n_post: int) -> tuple[int, ...]:
        return len(self.pixels), n_post

    def from_pre(self, x: pj.Array) -> pj.Array:
        return jnp.asarray(x).at[self.pixels].get(mode="promise_in_bounds")[:, None]

    def from_post(self, x: pj.Array) -> pj.Array:
        return x[None, :]

    def to_post(self, x: pj.Array) -> pj.Array:
        return x.sum(0)

    def deliver(self, w: pj.Array, x: pj.Array) -> pj.Array:
        return jnp.asarray(sum(jnp.unstack(w * self.from_pre(x))))


def _zigzag_and_change(view: pj.View) -> tuple[pj.Array, pj.Array]:
    return view["cells.zigzag"], jnp.abs(view["cells.change"])


def _run_until(network: pj.Network, state: pj.State, step: pj.Array) -> tuple[pj.State, pj.Array]:
    """Run up to a step. Return the state, and a neuron's summed zigzag and change."""
    longest, until = MOST_STEPS * network.dt, Partial(_reached, step)
    record = dict(movement=pj.Probe(_zigzag_and_change, reduce="sum"))
    run = pj.simulate(network, longest, state=state, record=record, every=longest, until=until)
    return run.state, jnp.stack([x.mean() for x in run.records["movement"]])


def _steps(network: pj.Network) -> tuple[pj.Array, pj.Array]:
    """Return the steps in a pulse, and in a whole presentation."""
    retina = cast(Presenter, network.populations["retina"])
    on, off = (jnp.round(x / network.dt).astype(np.int32) for x in (retina.t_on, retina.t_off))
    return on, on + off


def present(
    network: pj.Network, state: pj.State, presentations: pj.Number
) -> tuple[pj.State, pj.Array]:
    """Run until `presentations` have been shown in all; return the state and the zigzag.

    The zigzag is the share of the change in the rates that was step-to-step oscillation, or NaN
    if the run overflowed. All lengths of run share one compilation.
    """
    end = jnp.asarray(presentations, np.int32) * _steps(network)[1]
    state, (zigzag, change) = _run_until(network, state, end)
    return state, zigzag / (change + _START_UP)


def _map_weights(function: Callable[..., pj.Array], state: pj.State, *others: pj.State) -> pj.State:
    """Apply a function to everything that the sensory projection keeps for each synapse."""
    sensory = [x.projections["sensory"] for x in (state, *others)]
    w, remainder = jax.tree.map(function, *((x.w, x.remainder) for x in sensory))
    mapped = sensory[0]._replace(w=w, remainder=remainder)
    return state._replace(projections=state.projections | dict(sensory=mapped))


def _run_on_pixels(
    network: pj.Network, slots: int, state: pj.State, order: pj.Array, end: pj.Array
) -> tuple[pj.State, pj.Array]:
    """Run with the first `slots` pixels in `order`. The state's weights are `[pixel, neuron]`."""
    pixels = order[:slots]
    sensory = dataclasses.replace(
        network.projections["sensory"], w=0.0, connectivity=_FromPixels(pixels)
    )
    reduced = dataclasses.replace(network, projections={**network.projections, "sensory": sensory})
    after, sums = _run_until(reduced, _map_weights(lambda w: w[pixels], state), end)
    after = after._replace(origin=state.origin)

    def put_back(new: pj.Array, w: pj.Array) -> pj.Array:
        return w.at[pixels].set(new, unique_indices=True)

    return _map_weights(put_back, after, state), sums


@jax.custom_batching.sequential_vmap  # In a batch, every branch would run.
def present_lit(
    network: pj.Network, state: pj.State, presentations: pj.Number
) -> tuple[pj.State, pj.Array]:
    """`present` for a rule that leaves the synapses from dark pixels alone."""
    retina, (on, period) = network.populations["retina"], _steps(network)
    retina_only = pj.Network(dict(retina=retina), dt=network.dt)
    slots = -(-retina.n // 8)

    def pulse(
        state: pj.State, order: pj.Array, lit: pj.Array, end: pj.Array
    ) -> tuple[pj.State, pj.Array]:
        # Shapes are static, so take the smallest of three sizes that holds the lit pixels.
        sizes = [slots, min(3 * slots, retina.n), retina.n]
        branches = [functools.partial(_run_on_pixels, network, size) for size in sizes]
        return lax.switch((lit > np.array(sizes)).sum(), branches, state, order, end)

    def presentation(carry: tuple[pj.State, pj.Array]) -> tuple[pj.State, pj.Array]:
        state, sums = carry
        # Step the retina by itself first, to see which pixels the next pattern lights.
        alone = retina_only.init()._replace(step=state.step, seed=state.seed)
        alone = alone._replace(populations=dict(retina=state.populations["retina"]))
        alone = pj.simulate(retina_only, network.dt, state=alone).state
        pattern = alone.populations["retina"]["pattern"]
        lit, first = (pattern != 0).sum(), state.step // period * period
        order = jnp.argsort(pattern == 0, stable=True)
        state, during = pulse(state, order, lit, first + jnp.where(lit > 0, on, 0))
        state, after = _run_on_pixels(network, 1, state, order, first + period)
        return state, sums + during + after

    end = jnp.asarray(presentations, np.int32) * period
    start = _map_weights(jnp.transpose, state), jnp.zeros(2)
    state, (zigzag, change) = lax.while_loop(lambda c: c[0].step < end, presentation, start)
    return _map_weights(jnp.transpose, state), zigzag / (change + _START_UP)
