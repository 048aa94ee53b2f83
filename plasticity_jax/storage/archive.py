"""A file of named arrays with a header, as saved states, checkpoints and stores use."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from plasticity_jax.support.atomic import atomic
from plasticity_jax.support.errors import InputError

_HEADER = "header.json"


def write_arrays(
    path: Path, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Write named arrays and a JSON header, atomically, as a file that `numpy.load` opens."""
    with atomic(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        about = dict(kind=kind, format=version, arrays=list(arrays))
        archive.writestr(_HEADER, json.dumps(about | dict(header)))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_arrays(
    path: Path, kind: str, version: int, earlier: tuple[int, ...] = ()
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return the header and arrays that `write_arrays` wrote, after checking their checksums.

    A file in one of the `earlier` formats is read too, and `header["earlier"]` is then its format.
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
                    arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
    except (InputError, MemoryError):
        raise
    except Exception:  # Broken bytes raise errors of many kinds.
        raise InputError(f"{path} is damaged, or is not a {kind}.") from None
    return header, arrays
