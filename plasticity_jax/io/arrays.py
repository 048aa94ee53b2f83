"""How every file is written: whole or not at all, and never over an input. Files of arrays."""

import contextlib
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from plasticity_jax.core.errors import InputError

PARTIAL = ".partial"
_HEADER = "header.json"

_inputs: list[Path] = []


@contextlib.contextmanager
def protected(inputs: Iterable[Path]) -> Iterator[None]:
    """Let `atomic` replace none of these files, on any thread, until the context ends."""
    before = list(_inputs)
    _inputs.extend(inputs)
    try:
        yield
    finally:
        _inputs[:] = before


def refuse_input(path: Path) -> None:
    """Raise if a path leads to a protected file, by whatever spelling or link."""
    for source in _inputs:
        with contextlib.suppress(OSError):  # What does not exist yet is no input.
            if path.samefile(source):
                raise InputError(
                    f"Cannot write {path}: that would overwrite the input {source}, which was "
                    "left as it is. Give the output another name or folder."
                )


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to. It replaces `path` once it is complete and on disk.

    As with a plain write, a link is followed, and a file keeps its permissions. A device or a
    pipe, such as /dev/stdout, cannot be replaced, and is written to directly.
    """
    refuse_input(path)
    file = Path(os.path.realpath(path))
    partial = file.parent / f".{file.name[:50]}.{uuid.uuid4().hex[:8]}{PARTIAL}"
    try:
        if path.exists() and not path.is_file():
            yield path
            return
        yield partial
        with partial.open("rb+") as stream:
            os.fsync(stream.fileno())
        with contextlib.suppress(OSError):
            shutil.copymode(file, partial)
        partial.replace(file)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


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
