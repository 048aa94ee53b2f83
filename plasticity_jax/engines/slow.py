"""Find the slow variables of a network, which a reset between trials leaves alone.

Nothing declares the time constants of a user's neuron or filter, so they are measured. Each
variable in turn is nudged at rest, and one step shows what that does to all of them. This gives
the matrix of one step. Its power for a second's worth of steps tells how much of each nudge is
left after a second. If that is 1/e or more, the time constant is at least a second.

One step alone would not do: in a damped oscillator the position hardly changes in the first step,
and yet it fades quickly, by way of the speed.

For v' = -v / tau, the matrix is the one number 1 + c, with c near -dt / tau. Squaring it gives two
steps, 1 + (2 c + c²), so 14 squarings cover a second at dt = 0.1 ms.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.neuron import Neuron
from plasticity_jax.core.rule import defines
from plasticity_jax.core.signal import Filter, Source
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines import feedback, start
from plasticity_jax.engines.bus import Bus
from plasticity_jax.engines.network import Network
from plasticity_jax.engines.stepper import Circuit
from plasticity_jax.form import stages
from plasticity_jax.form.flows import flows
from plasticity_jax.form.mean_gate import MeanGate
from plasticity_jax.network.state import ProjectionState
from plasticity_jax.neurons.sources import Poisson
from plasticity_jax.support import precision
from plasticity_jax.support.arrays import expecting, like, named_leaves
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, Number, PyTree, Truth

SLOW = 1000.0  # ms. A variable with this time constant or a longer one is slow.
SLOW_IF_SHORT_TERM = 10_000.0  # The same for eligibility and short-term dynamics.

_LEEWAY = 1.001  # So that rounding does not decide about a time constant of just that length.
_NUDGE = 1e-4  # As a share of the variable's size.
_SAMPLES = 1024  # The entries of a variable that are looked at. It is slow if any of them is.
_HUGE = 1e6  # The response of an unstable variable is cut off here, so that it stays finite.


class Verdict(NamedTuple):
    """Whether a variable is `slow`, or whether it is `unclear` if it should outlast a trial."""

    slow: Truth = False
    unclear: Truth = False


def verdicts(network: Network) -> dict[str, Verdict]:
    """Judge the variables of a network, under the names that `parts` gives them."""

    def fixed(x: Number) -> Number:
        return lax.stop_gradient(x) if is_traced(x) else x

    # In float32, a slow decay within one step is lost to rounding.
    return precision.call("float64", _verdicts, jax.tree.map(fixed, network))


def parts(
    network: Network, cells: dict[str, PyTree], links: dict[str, ProjectionState]
) -> dict[str, PyTree]:
    """Name the parts of a state that are kept or reset as one. A filter's own state is one."""
    found = named_leaves({name: feedback.own(x) for name, x in cells.items()})
    for name, cell in cells.items():
        nested = (x for state in cell.get(feedback.KEY, ()) for x in _nested(state))
        found |= {f"{name}.{feedback.KEY}/{k}": x[1:] for k, x in enumerate(nested)}
    for name, link in links.items():
        rule = network.projections[name].rule
        for number, label, _ in stages.decaying(rule):
            own = stages.variables(rule.stages[number], link.rule[number])
            found[f"{name}.{number}.{label}"] = own[label]
        for key, state in (link.filters | dict(synapse=link.synapse)).items():
            found |= {f"{name}.{key}/{k}": x[1:] for k, x in enumerate(_nested(state))}
    return found


def _nested(state: tuple) -> Iterator[tuple]:
    """Yield the state of a filter, and then those of the filters inside it."""
    if state:
        yield state
        for inner in state[0]:
            yield from _nested(inner)


def _filters(source: Source) -> Iterator[Filter]:
    """Yield the filters of a source, in the order of `_nested`."""
    if isinstance(source, Filter):
        yield source
        for inner in source.sources:
            yield from _filters(inner)


@jax.jit
def _verdicts(network: Network) -> dict[str, Verdict]:
    circuit, state = Circuit(network), start.shared_part(network)
    tick, offer, found = Tick(state.step, network.dt, state.seed), circuit.offers(state), {}
    for name, neuron in network.populations.items():
        if not isinstance(neuron, Poisson):  # It has no memory, only buffers of draws.
            with expecting((neuron.n,), neuron, f"Population {name!r}"):
                own = _of_neuron(feedback.fed(neuron), feedback.own(state.populations[name]), tick)
            found |= {f"{name}.{k}": x for k, x in own.items()}
        bus = feedback.Listener(name, neuron, offer)
        for k, node in enumerate(x for source in bus.followed for x in _filters(source)):
            found[f"{name}.{feedback.KEY}/{k}"] = _of_filter(node, bus, tick, SLOW)
    for name, link in circuit.links.items():
        for number, label, tau in stages.decaying(link.rule):
            least = SLOW_IF_SHORT_TERM if defines(link.rule.stages[number], "absorb") else SLOW
            found[f"{name}.{number}.{label}"] = Verdict(jnp.any(tau * _LEEWAY >= least))
        bus = link.present(state.projections[name], offer, tick)[1]
        sources = link.reads | (dict(synapse=link.projection.synapse) if link.transmits else {})
        for key, source in sources.items():
            least = SLOW_IF_SHORT_TERM if key == "synapse" else SLOW
            for k, node in enumerate(() if isinstance(source, MeanGate) else _filters(source)):
                with expecting(link.shape, link.rule, f"The rule on projection {name!r}"):
                    found[f"{name}.{key}/{k}"] = _of_filter(node, bus, tick, least)
    return found


def _of_neuron(neuron: Neuron, cell: PyTree, tick: Tick) -> dict[str, Verdict]:
    """Judge each entry of a neuron's state. A voltage is never slow, even without a leak.

    An entry that does not decay at all is reset if it is a constant, a time stamp that a spike
    overwrites, or a count that nothing else depends on. Otherwise it may as well be a homeostatic
    integrator as the position in a maze, and only the user knows.
    """
    inputs = {x: jnp.zeros(neuron.n) for x in neuron.sites if x not in neuron.accumulates}

    def step(old: PyTree) -> PyTree:
        return like(old, neuron.step(dict(old), inputs, tick), f"{type(neuron).__name__}.step")

    cell = _in_float64(cell)
    names, flow = list(named_leaves(cell)), flows(step, cell)
    chosen = [k for k in _floats(cell) if names[k].rpartition(".")[2] != "v"]
    found = {}
    for k, (slow, endless) in _fading(step, cell, chosen, SLOW, tick.dt).items():
        sums_up = k in flow[k].carries and flow[k].copies != k
        matters = any(k in x.uses for other, x in enumerate(flow) if other != k)
        found[names[k]] = Verdict(slow, endless & sums_up & matters)
    return found


def _of_filter(node: Filter, bus: Bus, tick: Tick, least: float) -> Verdict:
    """Judge a filter. One that never forgets is slow too, unless a spike overwrites it."""
    rest = bus.at_rest(node, tick)
    own = _in_float64(node.init(rest, tick))

    def step(old: PyTree, x: PyTree = rest) -> PyTree:
        return like(old, node.step(old, x, tick)[0], type(node).__name__)

    own = step(own, jax.tree.map(lambda x: x + 1, rest))  # Some begin to decay at the first spike.
    flow, slow = flows(step, own), False
    for k, (fades_slowly, endless) in _fading(step, own, _floats(own), least, tick.dt).items():
        slow |= fades_slowly | (endless & (k in flow[k].carries) & (flow[k].copies != k))
    return Verdict(slow)


def _in_float64(state: PyTree) -> PyTree:
    def widened(x: Array) -> Array:
        return x.astype(float) if jnp.issubdtype(x.dtype, jnp.floating) else x

    return jax.tree.map(lambda x: widened(jnp.asarray(x)), state)


def _floats(state: PyTree) -> list[int]:
    return [k for k, x in enumerate(jax.tree.leaves(state)) if x.dtype == np.float64 and x.size]


def _fading(
    step: Callable[[PyTree], PyTree], state: PyTree, chosen: list[int], least: float, dt: float
) -> dict[int, tuple[Array, Array]]:
    """Say of some leaves whether they take `least` ms to fade, and whether they do not at all."""
    if not chosen:
        return {}
    change, steps = _one_step(step, state, chosen), least / dt
    # The power of 1 + change, by squaring. Leaving out the 1 keeps a small change accurate. The
    # step is first shortened, so that a power of two of them makes up `least`.
    squarings = max(math.ceil(math.log2(steps)), 0)
    change = lax.fori_loop(
        0,
        squarings,
        lambda _, x: jnp.clip(2 * x + (x[..., None] * x[:, None]).sum(2), -_HUGE, _HUGE),
        change * (steps / 2**squarings),
    )
    own = jnp.diagonal(change, axis1=1, axis2=2)  # What has become of a nudge of 1, less 1.
    slow = (own != 0) & (jnp.abs(jnp.log1p(own)) <= _LEEWAY)
    return {k: (slow[:, i].any(), (own[:, i] == 0).all()) for i, k in enumerate(chosen)}


def _one_step(step: Callable[[PyTree], PyTree], state: PyTree, chosen: list[int]) -> Array:
    """Return `[sample, i, j]`: the change of leaf `i` in one step, per unit of a nudge of `j`.

    It takes differences and not derivatives, which a surrogate gradient would falsify.
    """
    leaves, structure = jax.tree.flatten(state)
    count = min(_SAMPLES, max(leaves[k].size for k in chosen))

    def sampled(arrays: Sequence[Array] | Mapping[int, Array]) -> Array:
        flat = [jnp.ravel(arrays[k]) for k in chosen]
        return jnp.stack([x[np.linspace(0, x.size - 1, count).astype(int)] for x in flat], 1)

    plain = jax.tree.leaves(step(state))
    sizes = {k: 1 + jnp.abs(leaves[k]) + jnp.abs(plain[k]) for k in chosen}

    def change(nudged: Array) -> Array:
        old = [
            x + (k == nudged) * _NUDGE * sizes[k] if k in sizes else x for k, x in enumerate(leaves)
        ]
        return sampled(jax.tree.leaves(step(structure.unflatten(old)))) - sampled(old)

    changes = lax.map(change, np.array([-1, *chosen], np.int32))
    response, size = jnp.moveaxis(changes[1:] - changes[0], 0, 2), sampled(sizes)
    rounding = jnp.abs(response) < 8 * np.finfo(float).eps * size[:, :, None]
    return jnp.where(rounding, 0, response / (_NUDGE * size[:, None, :]))
