"""A file of named arrays with a header, as saved states, checkpoints and stores use.

It is a zip file without compression: `header.json`, and a `NAME.npy` for each array. The header
begins with the `kind` of file, the `format` of that kind, and the names of the `arrays`.
"""

import json
import math
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from plasticity_jax.support.atomic import atomic
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.processes import Scattered

_HEADER = "header.json"


def write_arrays(
    path: Path,
    kind: str,
    version: int,
    header: Mapping[str, object],
    arrays: Mapping[str, np.ndarray | Scattered],
) -> None:
    """Write named arrays and a JSON header, atomically, as a file that `numpy.load` opens."""
    with atomic(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        about = dict(kind=kind, format=version, arrays=list(arrays))
        archive.writestr(_HEADER, json.dumps(about | dict(header)))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if isinstance(array, Scattered):
                    # Its parts lie in several processes, and never meet in one memory.
                    form = dict(descr=array.values.dtype.str, fortran_order=False)
                    npy.write_array_header_1_0(member, form | dict(shape=array.shape))
                    member.writelines(x.tobytes() for x in array.chunks())
                else:
                    npy.write_array(member, array, allow_pickle=False)


def _mapped(stream: BinaryIO, member: IO[bytes]) -> np.ndarray:
    """Map a member's array, which is stored as it is, so that only the parts in use are read."""
    npy.read_magic(member)
    shape, transposed, dtype = npy.read_array_header_1_0(member)
    size = math.prod(shape) * dtype.itemsize
    if size == 0 or dtype.hasobject:
        return np.zeros(shape, dtype)
    member.seek(0, os.SEEK_END)  # This moves `stream` too, to where the array's bytes end.
    return np.memmap(stream, dtype, "r", stream.tell() - size, shape, "F" if transposed else "C")


def read_arrays(
    path: Path, kind: str, version: int, earlier: tuple[int, ...] = (), mapped: bool = False
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and arrays that `write_arrays` wrote, after checking their checksums.

    A file in one of the `earlier` formats is read too, and `header["earlier"]` is then its format.
    `mapped` arrays stay on the disk.
    """
    try:
        stream = path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            header = json.loads(archive.read(_HEADER))
            found = header.pop("kind"), header.pop("format")
            if found[0] == kind and found[1] in earlier:
                header["earlier"] = found[1]
            elif found != (kind, version):
                raise InputError(
                    f"{path} is a {found[0]} of format {found[1]}, and this version of "
                    f"plasticity_jax reads a {kind} of format {version}."
                )
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
            arrays = {}
            for name in header.pop("arrays"):
                with archive.open(f"{name}.npy") as member:
                    arrays[name] = _mapped(stream, member) if mapped else npy.read_array(member)
    except (InputError, MemoryError):
        raise
    except Exception:  # Broken bytes raise errors of many kinds.
        raise InputError(f"{path} is damaged, or is not a {kind}.") from None
    return header, arrays
