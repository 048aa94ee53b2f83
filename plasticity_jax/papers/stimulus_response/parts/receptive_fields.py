"""Local connections between two sheets of neurons."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from plasticity_jax import Array, Connectivity, FanIn, InputError, option


def receptive_fields(shape: tuple[int, int], patch: int, *, wrap: bool = False) -> FanIn:
    """Connect each neuron of a sheet to the square patch around its place in a sheet of that shape.

    Neurons are numbered row by row, and so are the `patch * patch` slots of each. Slots beyond
    the border are masked, unless `wrap` joins the opposite borders. The layout is symmetric: if
    neuron j is in slot k of neuron i, then i is in slot k of j, counted from the end.

    >>> fields = receptive_fields((10, 10), 5)
    >>> fields.sources.shape, fields.mask.sum(1)[[0, 5, 55]].tolist()
    ((100, 25), [9, 15, 25])
    """
    sizes = np.asarray(shape)
    if sizes.shape != (2,) or sizes.dtype.kind not in "iu" or sizes.min() < 1:
        raise InputError(f"A sheet's shape is its numbers of rows and of columns, got {shape!r}.")
    if not isinstance(patch, int | np.integer) or patch < 1 or patch % 2 == 0:
        raise InputError(f"patch must be an odd whole number, to have a centre; got {patch!r}.")
    if wrap and patch > sizes.min():
        raise InputError(f"A patch of {patch} would wrap onto itself on a sheet of shape {shape}.")
    centres = np.indices(shape).reshape(2, -1, 1)
    places = centres + np.indices((patch, patch)).reshape(2, 1, -1) - patch // 2
    inside = ((places >= 0) & (places < sizes[:, None, None])).all(0)
    sources = np.ravel_multi_index(tuple(places), shape, mode="wrap")
    return FanIn(sources.astype(np.int32), inside | wrap)


class Stack(Connectivity):
    """Sheets in one population, each with `receptive_fields` on the sheet before it.

    The weights are `w[slot, neuron]`, so a slot is the population shifted by a fixed offset. That
    needs no table of sources, and is several times faster than the same wiring as a `FanIn`.
    False entries of `mask`, which is laid out like the weights, are no synapse.
    """

    sheets: int = option(at_least=2)
    rows: int = option(at_least=1)
    columns: int = option(at_least=1)
    patch: int = option(5, at_least=1)
    mask: Array | bool = True

    slot_axis: ClassVar[int] = 0

    def shape(self, n_pre: int, n_post: int) -> tuple[int, ...]:
        if not n_pre == n_post == (n := self.sheets * self.rows * self.columns):
            raise InputError(f"This Stack joins {n} neurons to {n}, not {n_pre} to {n_post}.")
        return self.patch**2, n

    def from_pre(self, x: Array) -> Array:
        # Pad by one sheet, so that each neuron reads the sheet before. Then take a shifted copy
        # for each row of the patch, and from those one for each column. A shift may run over a
        # border into the next row: `only_existing` keeps such a slot's weight at 0.
        margin = self.patch // 2 * (self.columns + 1)
        padded = jnp.pad(x, (self.rows * self.columns + margin, margin))
        n, side = len(x), range(self.patch)
        rows = jnp.stack([padded[k * self.columns :][: n + self.patch - 1] for k in side])
        return jnp.stack([rows[:, k : k + n] for k in side], 1).reshape(-1, n)

    def from_post(self, x: Array) -> Array:
        return x[None, :]

    def to_post(self, x: Array) -> Array:
        return sum(jnp.unstack(x), jnp.zeros_like(x[0]))

    def only_existing(self, x: Array) -> Array:
        inside = np.asarray(receptive_fields((self.rows, self.columns), self.patch).mask).T
        inside = np.hstack([np.zeros_like(inside), *[inside] * (self.sheets - 1)])
        return jnp.where(inside & self.mask, x, 0)
