"""An episode is one round of training or one test: its start, its end, and loops over many."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

import plasticity_jax as pj
from plasticity_jax.papers.stimulus_response.records import Values

LONGEST = 100_000.0  # ms. No episode can last longer.
_MOST_TRIALS = 2**16

Carry = TypeVar("Carry")


def under_trace(*values: object) -> bool:
    """Whether what is computed from these values is traced. Under `jit`, even a constant is."""
    return pj.is_traced((values, jnp.zeros(())))


def loop(
    step: Callable[[Carry, pj.PyTree], tuple[Carry, pj.PyTree]],
    carry: Carry,
    xs: pj.PyTree,
    traced: bool,
) -> tuple[Carry, pj.PyTree]:
    """`lax.scan` inside a trace. Outside one, a Python loop, which reuses what `step` compiled.

    A presentation takes seconds to compile, and a scan would compile it again for each length.
    """
    if traced:
        return jax.lax.scan(step, carry, xs)
    ys = []
    for k in range(len(jax.tree.leaves(xs)[0])):
        carry, y = step(carry, jax.tree.map(lambda x, k=k: x[k], xs))
        ys.append(y)
    return carry, jax.tree.map(lambda *each: np.stack(each), *ys)


def episode_key(seed: pj.Array, rounds: pj.Number, trial: pj.Number = -1) -> pj.Array:
    """Give each round of training, and each test after it, a random stream of its own."""
    episode = rounds * _MOST_TRIALS + trial + 1
    return jax.random.key_data(seed) + jnp.asarray(episode, np.uint32) * np.array([1, 0], np.uint32)


def run_episode(
    network: pj.Network, start: pj.State, awaited: Values, limit: pj.Number
) -> tuple[pj.State, pj.Array]:
    """Run until the `awaited` response neurons have fired; return the state and the time taken."""
    steps = start.step + jnp.round(limit / network.dt)

    def over(view: pj.View) -> pj.Array:
        fired = view["cells.fired"][-len(awaited) :]
        return (view.state.step >= steps) | (awaited.any() & (fired | ~awaited).all())

    end = pj.simulate(network, LONGEST, state=start, until=over).state
    taken = (end.step - jnp.maximum(start.step, 1)) * network.dt
    return end, jnp.where(end.step >= steps, limit, taken)


def by_sheet(state: pj.State, sheets: int) -> tuple[pj.Array, pj.Array]:
    """Return the weights and the time of each first spike, laid out as in a `Memory`."""
    onset = state.populations["cells"]["onset"].reshape(sheets, -1)
    return state.weights("synapses").T.reshape(*onset.shape, -1), onset


def carry_over(last: pj.State, rest: pj.State, staying: pj.Array) -> pj.State:
    """Return the state that continues the `last` round, with the weights of the state `rest`.

    The cells that are `staying` keep their potential and go on firing, and the others return to
    rest. The clock runs on, and so does the depression of every synapse.
    """

    def cells(
        old: dict[str, pj.NeuronState], new: dict[str, pj.NeuronState]
    ) -> dict[str, pj.NeuronState]:
        mixed = jax.tree.map(lambda a, b: jnp.where(staying, a, b), old["cells"], new["cells"])
        return new | dict(cells=mixed)

    synapses = last.projections["synapses"]._replace(w=rest.weights("synapses"))
    return rest._replace(
        step=last.step,
        seed=last.seed,
        populations=cells(last.populations, rest.populations),
        inputs=cells(last.inputs, rest.inputs),
        projections=rest.projections | dict(synapses=synapses),
    )
