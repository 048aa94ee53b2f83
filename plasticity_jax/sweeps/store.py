"""A folder that keeps the finished batches of one sweep, so that it can be resumed.

`sweep.json` says which sweep it is, and each `runs-START-STOP.npz` holds one batch. A file
appears whole or not at all, and is never changed. The exception is `checked.json`, which is there
once the runs have been repeated by other code, and holds the hash of that code.

There is no list of finished runs to keep in step: the names of the files are that list. So a kill
at any moment leaves a valid store. The manifest has an `id`, the hash of its own content, which
each batch repeats. That shows an edited manifest, and a file that was copied from another store.
"""

import contextlib
import json
import os
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from plasticity_jax.storage.archive import read_arrays, write_arrays
from plasticity_jax.support.atomic import PARTIAL, writable_folder, write
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.hashing import digest
from plasticity_jax.sweeps.results import Batch, Layout

FORMAT = 1
_KIND = "sweep store"
_BATCH = "sweep batch"
_ABANDONED_SECONDS = 600
_MANIFEST = "sweep.json"
_CHECKED = "checked.json"
_HASHED = re.compile(r"(\w+)(\[.*\]) sha256:\w+")  # How `describe` writes a large array.
_BATCH_NAME = re.compile(r"runs-(\d+)-(\d+)\.npz")
ADVICE = "It was left as it is. To compute afresh, give another store or delete this one."


def read_manifest(file: Path, kind: str, *keys: str) -> dict[str, Any]:
    """Read the file that says what a store holds. It must be of this kind, and have these keys."""
    try:
        manifest = json.loads(file.read_bytes())
        found = manifest["kind"], manifest["format"]
        if found == (kind, FORMAT):
            return manifest | {key: manifest[key] for key in keys}
    except OSError as error:
        raise InputError(f"Cannot read the store {file}: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{file} is damaged. {ADVICE}") from None
    raise InputError(
        f"{file} is a {found[0]} of format {found[1]}, and this version of plasticity_jax reads a "
        f"{kind} of format {FORMAT}. {ADVICE}"
    )


def is_begun(manifest: Path, kind: str) -> bool:
    """Make a store's folder, and say whether it has a manifest. Refuse a folder of other files."""
    folder = manifest.parent
    try:
        if folder.is_file():
            raise InputError(f"The store {folder} is a file. A store is a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        names = [name for name in os.listdir(folder) if not name.startswith(".")]
    except OSError as error:
        raise InputError(f"Cannot write to the store {folder}: {error.strerror}.") from None
    if names and manifest.name not in names:
        raise InputError(
            f"{folder} is not a {kind}, or is damaged: it has files but no {manifest.name}. "
            "It was left as it is. Give a new or empty folder."
        )
    return bool(names)


class Store:
    """The folder of one sweep, identified by its layout and the hash of its computation.

    `stored` is the layout that the folder was begun with. It may number the runs in another order.
    Nothing is written before the first batch, so a call that fails early claims no folder.
    """

    def __init__(self, path: str | os.PathLike[str], layout: Layout, computation: str) -> None:
        self.path, self.layout, self.computation = Path(path).expanduser(), layout, computation
        self.stored = layout
        # The layout of a grid has no entry `points`, which would change its id.
        fields = {k: x for k, x in vars(layout).items() if x or k != "points"}
        self._manifest = dict(kind=_KIND, format=FORMAT, computation=computation, layout=fields)
        self._id, self._claimed = digest(json.dumps(self._manifest, sort_keys=True)), False

    @staticmethod
    def begun(path: Path) -> bool:
        """Whether a sweep has claimed a folder."""
        return (path / _MANIFEST).exists()

    @classmethod
    def read(cls, path: Path) -> "Store":
        """Open a store that exists."""
        manifest = read_manifest(path / _MANIFEST, _KIND, "layout", "computation", "id")
        with contextlib.suppress(TypeError):
            store = cls(path, Layout(**manifest["layout"]), manifest["computation"])
            if store._id == manifest["id"]:
                return store
        raise InputError(f"{path / _MANIFEST} is damaged. {ADVICE}")

    @classmethod
    def open(cls, path: str | os.PathLike[str], layout: Layout, computation: str) -> "Store":
        """Open the store of a sweep with these settings, or a new one. Refuse any other folder."""
        folder = Path(path).expanduser()
        if not is_begun(folder / _MANIFEST, _KIND):
            return cls(folder, layout, computation)
        store = cls.read(folder)
        if difference := _difference(store.layout, layout):
            raise store.mismatch(difference)
        store.layout, store.computation = layout, computation
        return store

    def mismatch(self, difference: str) -> InputError:
        """Build the error that refuses this store."""
        return InputError(
            f"The store {self.path} holds a different sweep: {difference}. {ADVICE} "
            f"load_sweep({str(self.path)!r}) reads what it holds."
        )

    def is_verified(self) -> bool:
        """Whether the stored runs were computed, or last repeated, by this very computation."""
        try:
            latest = json.loads((self.path / _CHECKED).read_text(encoding="utf-8"))
        except FileNotFoundError:
            return self._manifest["computation"] == self.computation
        except (OSError, ValueError):
            return False
        return latest == self._note()

    def mark_verified(self) -> None:
        """Record that this computation gives the same values as all the stored runs."""
        if not self.is_verified():
            write(self.path / _CHECKED, json.dumps(self._note()))

    def _note(self) -> dict[str, object]:
        return dict(format=FORMAT, store=self._id, computation=self.computation)

    def batches(self) -> Iterator[Batch]:
        """Read the stored batches, one at a time, and each run only once."""
        matches = filter(None, (_BATCH_NAME.fullmatch(name) for name in os.listdir(self.path)))
        position = 0
        for start, stop, name in sorted((int(m[1]), int(m[2]), m[0]) for m in matches):
            try:
                header, outputs = read_arrays(self.path / name, _BATCH, FORMAT)
                if header != dict(store=self._id, start=start, stop=stop):
                    raise InputError(f"{self.path / name} was renamed, or is of another sweep.")
            except InputError as error:
                raise InputError(
                    f"{error} The store was left as it is. Delete that file, and the sweep will "
                    "compute its runs again."
                ) from None
            if stop > position:  # Two processes on one store may have computed the same runs.
                skip = max(position - start, 0)
                batch = Batch(start + skip, stop, {name: x[skip:] for name, x in outputs.items()})
                yield from self.stored.renumber(batch, self.layout)
                position = stop

    def prepare(self) -> None:
        """Get ready to add batches. If none can be added, fail now, and not after the first.

        The half-written files of killed processes are removed, unless they may still be in use.
        """
        writable_folder(self.path, f"to the store {self.path}")
        for file in self.path.glob(f".runs-*{PARTIAL}"):
            with contextlib.suppress(OSError):
                if time.time() - file.stat().st_mtime > _ABANDONED_SECONDS:
                    file.unlink()

    def write(self, batch: Batch) -> None:
        """Add a batch."""
        if not self._claimed:
            if not (self.path / _MANIFEST).exists():
                write(self.path / _MANIFEST, json.dumps(self._manifest | {"id": self._id}))
            if Store.read(self.path)._id != self._id:
                raise self.mismatch("another process began it while this one was starting")
            self._claimed = True
        for start, stop, outputs, *_ in self.layout.renumber(batch, self.stored):
            file = self.path / f"runs-{start:09d}-{stop:09d}.npz"
            header = dict(store=self._id, start=start, stop=stop)
            write_arrays(file, _BATCH, FORMAT, header, outputs)


def _difference(stored: Layout, wanted: Layout) -> str:
    """Name the first thing that differs, leaving aside versions, units and names of dimensions.

    Models gain fields, classes change their names and arrays their types. None of that is a
    difference here: it changes the hash, and the stored runs then have to repeat.
    """
    names = stored.coords | stored.listed | wanted.coords | wanted.listed

    def facts(layout: Layout) -> dict[str, object]:
        found = {f"the {key}": layout.attrs[key] for key in ("target", "precision", "vmap")}
        found |= json.loads(layout.attrs["settings"])
        axes = layout.coords | layout.listed
        found |= {name: axes.get(name, "not set") for name in names}
        return found | {"the order of the axes": list(layout.coords)}

    def brief(value: object) -> str:
        text = str(value)
        return text if len(text) <= 70 else f"{text[:40]} ... {text[-25:]}"

    there, here = facts(stored), facts(wanted)
    for name, old in there.items():
        if not _agree(old, new := here.get(name, old)):
            return f"{name} is {brief(old)} there, and {brief(new)} here"
    return ""


def _agree(old: object, new: object) -> bool:
    """Whether two settings, as `describe` writes them, may stand for the same thing."""
    if old == new or json.dumps(old) == json.dumps(new):  # NaN equals itself only as text.
        return True
    if isinstance(old, dict) and isinstance(new, dict) and "class" in old and "class" in new:
        return all(_agree(old[name], new[name]) for name in old.keys() & new.keys() - {"class"})
    if (there := _HASHED.fullmatch(str(old))) and (here := _HASHED.fullmatch(str(new))):
        # Another type changes the hash of the same numbers, so only the shapes can be compared.
        return there[1] != here[1] and there[2] == here[2]
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_agree, old, new))
    return False
