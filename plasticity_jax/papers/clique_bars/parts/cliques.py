"""A population wired as competing cliques."""

from typing import TypeVar, cast

import jax.numpy as jnp
import numpy as np

from plasticity_jax import Array, Connectivity, InputError, Number, option, precise

Values = TypeVar("Values", bound=np.ndarray | Array)


class Cliques(Connectivity):
    """`n_cliques` groups of `n_cliques - 1` neurons, with one link between every two groups.

    A neuron has three kinds of source: the other members of its clique, its one partner in
    another clique, and all the rest. It is not its own source. The synapses of one kind share a
    weight, `w[kind, post]`, so a step costs in proportion to the neurons and not to their square.
    A rule sees the summed signal of each kind; for a weight per synapse, use `Dense` with `matrix`.

    >>> cliques = Cliques(3)
    >>> cliques.partners().tolist()
    [3, 4, 5, 0, 1, 2]
    >>> cliques.matrix(cliques.weights(within=2, link=1, between=-1))[0].tolist()
    [0.0, 2.0, -1.0, 1.0, -1.0, -1.0]
    """

    n_cliques: int = option(8, at_least=3)

    @property
    def size(self) -> int:
        """The number of neurons in a clique. Neuron j belongs to clique `j // size`."""
        return self.n_cliques - 1

    @property
    def n(self) -> int:
        """The number of neurons in all."""
        return self.n_cliques * self.size

    def partners(self) -> np.ndarray:
        """Return each neuron's partner. The pairing is mutual.

        Member m of clique c is linked to clique c + m + 1. From there, c is reached by going on
        round the ring, which takes the member that is m places from the end.
        """
        clique, member = np.divmod(np.arange(self.n, dtype=np.int32), self.size)
        return (clique + member + 1) % self.n_cliques * self.size + self.size - 1 - member

    @staticmethod
    @precise
    def weights(within: Number = 0.0, link: Number = 0.0, between: Number = 0.0) -> Array:
        """Lay out the weight of a synapse of each kind, for `Projection.w`."""
        return jnp.asarray([within, link, between], float)[:, None]

    def matrix(self, w: Number) -> np.ndarray:
        """Return the same weights as a dense matrix, `[post, pre]`."""
        clique, neurons = np.arange(self.n) // self.size, np.arange(self.n)
        kind = np.where(clique[:, None] == clique, 0, 2)
        kind[neurons, self.partners()] = 1
        return np.broadcast_to(w, (3, self.n))[kind, neurons[:, None]] * (1 - np.eye(self.n))

    def means(self, x: Values) -> Values:
        """Average an array with one row per neuron over each clique."""
        return cast(Values, x.reshape(self.n_cliques, self.size, *x.shape[1:]).mean(1))

    def shape(self, n_pre: int, n_post: int) -> tuple[int, ...]:
        if (n_pre, n_post) != (self.n, self.n):
            raise InputError(
                f"{self.n_cliques} cliques of {self.size} need {self.n} neurons on both sides, "
                f"but the populations have {n_pre} and {n_post}."
            )
        return 3, self.n

    def _by_kind(self, x: Array) -> tuple[Array, Array, Array]:
        """Sum `x` for each neuron over its own clique, over its partner, and over all the rest."""
        sums = x.reshape(self.n_cliques, self.size).sum(1)
        own = jnp.broadcast_to(sums[:, None], (self.n_cliques, self.size)).ravel()
        partner = jnp.asarray(x).at[self.partners()].get(mode="promise_in_bounds")
        return own - x, partner, sums.sum() - own - partner

    def from_pre(self, x: Array) -> Array:
        return jnp.stack(self._by_kind(x))

    def from_post(self, x: Array) -> Array:
        return x[None, :]

    def to_post(self, x: Array) -> Array:
        return x.sum(0)

    def deliver(self, w: Array, x: Array) -> Array:
        within, partner, rest = self._by_kind(x)
        return w[0] * within + w[1] * partner + w[2] * rest
