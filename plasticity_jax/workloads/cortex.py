"""What Izhikevich's two networks share: their cells, their graph and their measures."""

import numpy as np

import plasticity_jax as pj
from plasticity_jax import Number


def cells(n: int, noise: Number | None = None) -> pj.Izhikevich:
    """Return regular-spiking cells and, as the last fifth, fast-spiking ones."""
    excitatory = np.arange(n) < n * 4 // 5
    a, d = np.where(excitatory, 0.02, 0.1), np.where(excitatory, 8.0, 2.0)
    return pj.Izhikevich(n, a=a, d=d, noise=noise, noise_distribution="uniform")


def graph(n: int, fan_out: int, wiring: int) -> tuple[pj.Sparse, pj.Sparse]:
    """Return the excitatory and the inhibitory synapses, sorted by source.

    Each cell has `fan_out` different targets, in random order. Those of an excitatory cell are
    any other cells, and those of an inhibitory cell are excitatory.
    """
    n_exc, rng = n * 4 // 5, np.random.default_rng(wiring)
    if fan_out > n_exc:
        raise pj.InputError(
            f"fan_out ({fan_out}) exceeds the number of excitatory cells ({n_exc})."
        )
    what = f"The graph of n_cells={n} with fan_out={fan_out}"
    pj.require_room(64 * n * fan_out + 200 * n, what, "Use fewer cells or synapses.")
    post = np.array(
        [rng.choice(n - 1 if i < n_exc else n_exc, fan_out, replace=False) for i in range(n)]
    )
    pre = np.broadcast_to(np.arange(n)[:, None], post.shape)
    post += post >= pre
    return (
        pj.Sparse(pre[:n_exc].ravel(), post[:n_exc].ravel(), n, n),
        pj.Sparse(pre[n_exc:].ravel(), post[n_exc:].ravel(), n, n),
    )


def measure(network: pj.Network, duration: float, seed: pj.Seed) -> tuple[pj.Array, pj.Array]:
    """Run a network. Return the mean rate of its `cells` in Hz, and its `plastic` weights."""
    run = pj.simulate(network, duration, seed, record="cells.spike", every=duration)
    return run.records["cells.spike"].mean() * 1e3 / duration, run.weights("plastic")
