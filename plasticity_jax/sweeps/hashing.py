"""Identify Python objects, together with the user's code that they refer to, by a hash.

An object is hashed by its pickle, which is never stored or loaded. cloudpickle already follows a
function to its closure and to the globals that it names. `_Pickler` makes it do so for all of the
user's code, and leaves out what differs between two processes, such as line numbers.

A hash errs on one side only. If equal objects get different hashes, some runs are repeated.
"""

import os
import site
import sys
import sysconfig
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle

from plasticity_jax.support.hashing import digest

_PACKAGE = __name__.partition(".")[0]
_BUNDLED = {_PACKAGE, "builtins", "copyreg", "functools", "jax", "numpy"}
_CACHING = ("jax", "functools", "equinox._jit")
_INSTALLED = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    sysconfig.get_path("stdlib"),
    *site.getsitepackages(),
    site.getusersitepackages(),
)


class Identity(NamedTuple):
    """The hash of some objects, and whether all of their code is this library's."""

    digest: str
    bundled: bool


def identify(*objects: object) -> Identity:
    """Hash objects with the code, values and files that they refer to, alike in every process.

    What cannot be pickled gets a random hash, which matches no other.
    """
    pieces: list[str] = []
    pickler = _Pickler(lambda data: pieces.append(digest(data)))
    try:
        pickler.dump(objects)
    except Exception:
        return Identity(os.urandom(32).hex(), False)
    return Identity(digest(*pieces), pickler.packages <= _BUNDLED)


class _Pickler(cloudpickle.Pickler):
    """Writes installed code by its name, and the user's by its content."""

    def __init__(self, write: Callable[[bytes], object]) -> None:
        super().__init__(types.SimpleNamespace(write=write))
        self.packages: set[str] = set()

    def persistent_id(self, item: object) -> object:
        """Stand in for text and sets, whose pickles vary by process. A file counts by its date."""
        if isinstance(item, str | os.PathLike):
            # Code is read through its functions, so a script may gain a comment.
            is_data = os.path.isfile(item) and not str(item).endswith(".py")
            about = is_data and (os.path.getsize(item), os.path.getmtime(item))
            return ascii((item, about)).encode()
        return sorted(item, key=repr) if isinstance(item, set | frozenset) else None

    def reducer_override(self, item: object) -> object:
        """Write code as a list with its parts attached. The pickle need not be loadable."""
        if item is list or (parts := self._parts(item)) is None:
            return super().reducer_override(item)
        return list, (), parts  # As an object's state, the parts may refer back to the object.

    def _parts(self, item: Any) -> tuple[object, ...] | None:
        """Return what stands for a piece of code, or None for any other object."""
        if isinstance(item, types.CodeType):
            return item.co_code, item.co_names, item.co_consts
        if not isinstance(item, type | types.FunctionType | types.ModuleType):
            # What `jit` or `functools.cache` returns counts as the function inside it.
            wraps = type(item).__module__.startswith(_CACHING) and callable(item)
            return (item.__wrapped__,) if wraps and hasattr(item, "__wrapped__") else None
        home = item.__name__ if isinstance(item, types.ModuleType) else str(item.__module__)
        self.packages.add(home.partition(".")[0])
        name = getattr(item, "__qualname__", home)
        if isinstance(item, types.FunctionType):
            if item.__code__.co_filename.startswith(_INSTALLED):
                held = "<locals>" in name and item.__closure__
                return home, name, item.__code__, vars(item).get("__wrapped__"), held
            # cloudpickle takes a function apart only if it cannot be imported, as a copy cannot.
            copy = types.FunctionType(item.__code__, item.__globals__, closure=item.__closure__)
            reads = super().reducer_override(copy)[2]
            return item.__code__, item.__defaults__, item.__kwdefaults__, vars(item), reads
        file = getattr(item if name == home else sys.modules.get(home), "__file__", None) or ""
        if home in sys.builtin_module_names or (home != "__main__" and file.startswith(_INSTALLED)):
            return home, name
        internal = ("__", "_abc_")  # What Python itself keeps in a class or a module.
        own = {k: x for k, x in vars(item).items() if callable(x) or not k.startswith(internal)}
        return name, getattr(item, "__bases__", ()), own
