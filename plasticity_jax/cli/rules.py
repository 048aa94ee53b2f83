"""Find a rule, or its kind of bounds, by the name on the command line."""

import importlib
import importlib.util
import sys
from pathlib import Path
from typing import Any

import cloudpickle

from plasticity_jax import registry
from plasticity_jax.support.errors import InputError, suggest, unknown

SHORT_TERM = {"tsodyks_markram": "plasticity_jax.signals.short_term:TsodyksMarkram"}


def load(name: str) -> Any:
    """Return what builds a rule: a class of the catalogue, or `FILE.py:NAME` of the user's."""
    if name in SHORT_TERM:
        module, attribute = SHORT_TERM[name].split(":")
        return getattr(importlib.import_module(module), attribute)
    file, _, attribute = name.rpartition(":")
    if name.endswith(".py"):
        raise InputError(f"Say which rule of the file, as in {name}:MyRule.")
    if not file.endswith(".py"):
        if name not in registry.RULES:
            raise unknown("rule", name, [*registry.RULES, *SHORT_TERM])
        return registry.load("rule", name)
    found = from_file(file, attribute, "rule")
    return found if isinstance(found, type) else lambda: found


def bounds_class(name: object) -> Any:
    """Return the stage that `bounds=NAME` stands for, or None for `none`."""
    from plasticity_jax.rules.bounds import Clip, SoftBounds

    kinds = dict(hard=Clip, soft=SoftBounds, none=None)
    if name not in kinds:
        raise InputError(f"bounds cannot be {name!r}. {suggest(name, kinds)}")
    return kinds[str(name)]


def from_file(file: str, attribute: str, kind: str) -> Any:
    """Run a user's file, and return what it calls `attribute`. A class must need no arguments."""
    path = Path(file).expanduser()
    spec = importlib.util.spec_from_file_location(f"_rules_of_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"There is no file {file}.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    cloudpickle.register_pickle_by_value(module)  # The workers of a cluster cannot import it.
    if attribute not in vars(module):
        raise unknown(f"{kind} in {file}:", attribute, [x for x in vars(module) if x[0] != "_"])
    found = vars(module)[attribute]
    if not isinstance(found, type):
        return found
    try:
        found()
    except TypeError as error:
        raise InputError(f"{attribute} needs a default for each parameter: {error}.") from None
    return found
