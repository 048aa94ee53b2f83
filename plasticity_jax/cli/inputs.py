"""The guard that keeps every command from writing over a file that its own words name.

`outcomes cells.csv --out cells.csv` would destroy its own data. No command lists its inputs for
that: every word that leads to a file counts as one, unless its option is among `_OUTPUTS`.
"""

import functools
import glob
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from plasticity_jax.support.atomic import protected, refuse_input
from plasticity_jax.support.errors import InputError

_OUTPUTS = ("out", "history", "figure", "excluded")
# The options that may name a folder to read, and which of its files they read.
_FOLDERS = dict(pre=["*"], post=["*"], voltage=["*"], store=["*.npz", "sweep.json", "search.json"])


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Protect whatever a command is given, apart from its outputs.

    An output that is itself an input is refused before any work. A file within an output folder
    is refused when its turn comes, by `atomic`, through which all files are written.
    """

    @functools.wraps(command)
    def run(**options: object) -> None:
        given = {name: x for name, x in options.items() if x and name not in _OUTPUTS}
        with protected(file for name, x in given.items() for file in _files(name, x)):
            for output in filter(None, map(options.get, _OUTPUTS)):
                refuse_input(Path(str(output)).expanduser())
            command(**options)

    return run


def _files(option: str, value: object) -> Iterator[Path]:
    """Yield the files behind `FILE`, `A,B`, `FILE.py:NAME`, `name=FILE`, a pattern or a folder."""
    for word in value if isinstance(value, list | tuple) else [value]:
        if not isinstance(word, str | Path):
            continue
        word = os.path.expanduser(word)
        items = [word, *word.split("=", 1)[-1].split(",")]
        names = [*items, *(item.rpartition(":")[0] for item in items), *glob.glob(word)]
        paths = (os.path.expanduser(name.strip()) for name in names)
        yield from map(Path, filter(os.path.isfile, paths))
        if os.path.isdir(word):
            for pattern in _FOLDERS.get(option, ()):
                yield from filter(Path.is_file, Path(word).rglob(pattern))


def require_apart(store: str | None, out: Path) -> None:
    """Refuse a file that the store's folder would be in the way of, once the work is done."""
    if store and Path(store).expanduser().resolve().is_relative_to(out.expanduser().resolve()):
        raise InputError(f"--out {out} is needed as a folder by --store {store}. Rename one.")
