"""How every file is written: whole or not at all, and never over an input."""

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from plasticity_jax.support.errors import InputError

PARTIAL = ".partial"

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


def write(path: Path, content: str | bytes) -> Path:
    """Write bytes, or text as UTF-8, through `atomic`. Return the path."""
    data = content.encode(errors="replace") if isinstance(content, str) else content
    with atomic(path) as partial:
        partial.write_bytes(data)
    return path


def writable_folder(folder: Path, what: str) -> Path:
    """Create a folder and check that it takes files, so that no work is lost at its end.

    `what` completes the words "Cannot write" of the error.
    """
    if folder.is_file():
        raise InputError(f"Cannot write {what}: {folder} is a file, not a folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder, prefix=".").close()
    except OSError as error:
        raise InputError(f"Cannot write {what}: {error.strerror}.") from None
    return folder
