"""Find a rule by its name on the command line, and set it up as the other words say."""

import importlib.util
import sys
from pathlib import Path
from typing import Any

import cloudpickle

import plasticity_jax as pj
from plasticity_jax import registry
from plasticity_jax.support.errors import InputError, suggest, unknown

SHORT_TERM = ("tsodyks_markram",)
LIMITS = ("w_min", "w_max")


def load(name: str) -> Any:
    """Return what builds a rule: a class of the catalogue, or `FILE.py:NAME` of the user's."""
    if (found := from_file(name, "rule")) is not None:
        return found if isinstance(found, type) else lambda: found
    if name not in (known := [*registry.RULES, *SHORT_TERM]):
        raise unknown("rule", name, known)
    return pj.TsodyksMarkram if name in SHORT_TERM else registry.load("rule", name)


def configured(rule: Any, words: dict[str, Any], bounds: str = "none") -> Any:
    """Apply the words `preset`, `bounds`, `w_min` and `w_max`, and then the rule's own.

    Only the rule's own are left in `words`. `bounds` is the kind that it gets unless they say.
    """
    from plasticity_jax.form import stages

    if "preset" in words:
        if not hasattr(rule, "preset"):
            raise InputError(f"{type(rule).__name__} has no presets.")
        rule = type(rule).preset(words.pop("preset"))
    if isinstance(rule, pj.Rule) and stages.having(rule, "bound"):
        if "bounds" in words:
            raise InputError("This rule has bounds already. w_min and w_max can change them.")
        return pj.replace(rule, words)
    limits = {key: words.pop(key) for key in LIMITS if key in words}
    kind = bounds_class(words.pop("bounds", "hard" if limits else bounds))
    if kind is None and limits:
        raise InputError("bounds=none takes no w_min or w_max.")
    rule = pj.replace(rule, words)
    return rule if kind is None else pj.chain(rule, kind(**limits))


def bounds_class(name: object) -> Any:
    """Return the stage that `bounds=NAME` stands for, or None for `none`."""
    kinds = dict(hard=pj.Clip, soft=pj.SoftBounds, none=None)
    if name not in kinds:
        raise InputError(f"bounds cannot be {name!r}. {suggest(name, kinds)}")
    return kinds[str(name)]


def from_file(name: str, kind: str) -> Any:
    """Run the file of `FILE.py:NAME` and return its NAME, or None if the word names no file.

    A class must need no arguments.
    """
    file, _, attribute = name.rpartition(":")
    if name.endswith(".py"):
        raise InputError(f"Say which {kind} of the file, as in {name}:NAME.")
    if not file.endswith(".py"):
        return None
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
