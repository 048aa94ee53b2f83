"""The library's hashes. Stored files and seeds' draws depend on them, so they must not change."""

import hashlib
import zlib
from collections.abc import Iterable

import jax
import numpy as np

from plasticity_jax.support.arrays import on_host
from plasticity_jax.support.processes import Scattered, chunks_of
from plasticity_jax.support.types import PyTree


def digest(*parts: str | bytes | memoryview) -> str:
    """Return the SHA-256 of all parts in a row, in hexadecimal."""
    return _of_stream(parts)


def _of_stream(parts: Iterable[str | bytes | memoryview]) -> str:
    total = hashlib.sha256()
    for part in parts:
        total.update(part.encode() if isinstance(part, str) else part)
    return total.hexdigest()


def fingerprint(tree: PyTree) -> str:
    """Return a short hash of the values of some arrays, which may be `Scattered`."""
    arrays = (x if isinstance(x, Scattered) else on_host(x) for x in jax.tree.leaves(tree))
    return _of_stream(y.view(np.uint8).data for x in arrays for y in chunks_of(x))[:16]


def number_of(name: str) -> np.uint32:
    """Turn a name into a number, such as that of a random stream."""
    return np.uint32(zlib.crc32(name.encode()))
