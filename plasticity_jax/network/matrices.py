"""The synapses of any layout as pairs of neurons, and as a SciPy sparse matrix."""

from typing import TYPE_CHECKING, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.layout import Connectivity, Per
from plasticity_jax.network.connectivity import Dense, Sparse
from plasticity_jax.support.arrays import broadcasts_to
from plasticity_jax.support.errors import InputError, StructureError
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Number

if TYPE_CHECKING:
    from scipy.sparse import coo_array, csr_array  # SciPy is slow to import.

Matrix: TypeAlias = "coo_array | csr_array"
"""A sparse matrix of SciPy's, in these formats or any other."""


def synapses_of(layout: Connectivity, n_pre: int, n_post: int) -> tuple[np.ndarray, ...]:
    """Return the source and target of each weight, and whether it is a synapse, in its shape."""
    if is_traced(layout):
        raise StructureError("This wiring is traced, so its synapses cannot be listed.")
    shape = layout.shape(n_pre, n_post)
    if isinstance(layout, Sparse):
        found = layout.pre, layout.post, getattr(layout, "mask", True)
    elif type(layout) is Dense:
        exists = True if layout.mask is None else np.asarray(layout.mask, bool)
        found = np.arange(n_pre), np.arange(n_post)[:, None], exists
    else:
        with jax.ensure_compile_time_eval():
            exists = layout.only_existing(jnp.ones(shape)) != 0
            found = layout.from_pre(jnp.arange(n_pre)), layout.from_post(jnp.arange(n_post)), exists
    return tuple(np.broadcast_to(x, shape) for x in found)


def to_scipy(layout: Connectivity, n_pre: int, n_post: int, values: Number | Per) -> "coo_array":
    """Return a `coo_array` of shape `[post, pre]`, with one entry for each synapse in order."""
    from scipy.sparse import coo_array

    pre, post, exists = synapses_of(layout, n_pre, n_post)
    if isinstance(values, Per):
        values = np.asarray(values.values)[pre if values.side == "pre" else post]
    values = np.asarray(values)
    if values.dtype.kind not in "biuf" or not broadcasts_to(values.shape, pre.shape):
        got = f"{values.dtype} of shape {values.shape}"
        raise InputError(f"A matrix needs numbers in the weights' shape {pre.shape}, not {got}.")
    entries = np.broadcast_to(values, pre.shape)[exists]
    return coo_array((entries, (post[exists], pre[exists])), shape=(n_post, n_pre))


def stored(matrix: Matrix) -> "coo_array":
    """Return the entries of a sparse matrix as a `coo_array`, without the padding of its format.

    A stored 0 is an entry like any other. But the formats of blocks and of diagonals, which
    `sparse.kron` and `sparse.diags` return, fill their gaps with zeros that nobody stored.
    """
    entries = matrix.tocoo(copy=matrix.format == "bsr")
    if matrix.format == "bsr":  # SciPy does this by itself for diagonals.
        entries.eliminate_zeros()
    return entries


def from_scipy(matrix: Matrix) -> Sparse:
    """Return a synapse for each stored entry of a matrix `[post, pre]`, in the stored order."""
    entries = stored(matrix)
    n_post, n_pre = map(int, cast(tuple, entries.shape))
    return Sparse(entries.col, entries.row, n_pre, n_post)


def entries_at(matrix: Matrix, pre: np.ndarray, post: np.ndarray, name: str) -> np.ndarray:
    """Look up each synapse in a sparse matrix `[post, pre]`. What is not stored is 0."""
    entries = stored(matrix)
    if np.array_equal(entries.col, pre) and np.array_equal(entries.row, post):
        return entries.data.copy()
    summed = entries.tocsr()
    if summed.nnz < entries.nnz:
        raise InputError(
            f"{name} has several entries for one pair, in another order than the synapses."
        )
    return np.asarray(summed[post, pre]).ravel() if len(pre) else np.zeros(0)
