"""The library's hashes. Stored files and seeds' draws depend on them, so they must not change."""

import hashlib
import zlib
from typing import Any

import jax
import numpy as np

from plasticity_jax.support.arrays import on_host


def digest(*parts: str | bytes | memoryview) -> str:
    """Return the SHA-256 of all parts in a row, in hexadecimal."""
    total = hashlib.sha256()
    for part in parts:
        total.update(part.encode() if isinstance(part, str) else part)
    return total.hexdigest()


def fingerprint(tree: Any) -> str:
    """Return a short hash of the values of some arrays."""
    arrays = (on_host(x).ravel().view(np.uint8).data for x in jax.tree.leaves(tree))
    return digest(*arrays)[:16]


def number_of(name: str) -> np.uint32:
    """Turn a name into a number, such as that of a random stream."""
    return np.uint32(zlib.crc32(name.encode()))
