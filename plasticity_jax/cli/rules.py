"""Find a rule by its name on the command line, and set it up as the other words say.

In `pair_stdp tau_plus=17 bounds=soft w0=0.3 post.v=-30` there are three kinds of word, which
`sort_words` tells apart. The first two describe the rule, and `configured` applies them. `w0` is a
setting, which the command passes on to the function behind it. `post.v` is a constant signal.
"""

import importlib.util
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import cloudpickle

import plasticity_jax as pj
from plasticity_jax import registry
from plasticity_jax.cli.options import Words
from plasticity_jax.cli.values import assignments
from plasticity_jax.support.errors import InputError, suggest, unknown

T = TypeVar("T")

SHORT_TERM = ("tsodyks_markram",)
LIMITS = ("w_min", "w_max")
DELAYS = ("axonal_delay", "dendritic_delay")
SHAPING = ("preset", "bounds", *LIMITS)
"""The words that any rule takes, beside its own parameters."""

_NUMERIC = (*LIMITS, *DELAYS, "w0", "dt", "duration", "repeats", "period", "distance", "every")


class Sorted(NamedTuple):
    """The words of a command line, by what they describe."""

    own: dict[str, Any]
    settings: dict[str, Any]
    signals: dict[str, float]


def load(name: str) -> object:
    """Return a rule of the catalogue with its defaults, or `FILE.py:NAME` of the user's."""
    if (found := from_file(name, "rule")) is not None:
        return found
    if name not in (known := [*registry.RULES, *SHORT_TERM]):
        raise unknown("rule", name, known)
    return pj.TsodyksMarkram() if name in SHORT_TERM else registry.load("rule", name)()


def learning_rule(model: object, consequence: str) -> "pj.Rule":
    """Refuse short-term dynamics and anything else that is no rule, and say what follows."""
    if not isinstance(model, pj.Rule):
        raise InputError(f"{type(model).__name__} is no learning rule, so {consequence}.")
    return model


def is_parameter(model: object, key: str) -> bool:
    """Whether a name is the path of one of a model's parameters, or the end of such a path."""
    return any(f".{path}".endswith(f".{key}") for path in pj.parameters(model))


def sort_words(
    name: str, rule: object, words: Words, settings: Collection[str], signals: bool = False
) -> Sorted:
    """Read `name=value` words and sort them. Refuse a name that nothing takes.

    Args:
        name: What the user called the rule.
        settings: The names that the command takes for itself. They win over the rule's.
        signals: Whether the command takes constant signals.
    """
    from plasticity_jax.protocols.clocked import names_read

    found, paths, owners = Sorted({}, {}, {}), pj.parameters(rule), set()
    if signals and isinstance(rule, pj.Rule):
        owners = {"pre", "post", "site", *(x.partition(".")[0] for x in names_read(rule))}
    for key, value in assignments(words, rule).items():
        if key in settings:
            kind, numeric = found.settings, key in _NUMERIC
        elif "." in key and key.partition(".")[0] in owners and not is_parameter(rule, key):
            kind, numeric = found.signals, True
        elif key in SHAPING or is_parameter(rule, key.rpartition(".")[2]):
            kind, numeric = found.own, key in LIMITS
        else:
            raise unknown(f"{name} parameter", key, dict.fromkeys([*paths, *SHAPING, *settings]))
        if numeric and type(value) not in (int, float):
            raise InputError(f"{key} must be a number, got {value!r}.")
        kind[key] = float(value) if kind is found.signals else value
    return found


def configured(rule: T, words: dict[str, Any], bounds: str = "none") -> "T | pj.Rule":
    """Apply the words `preset`, `bounds`, `w_min` and `w_max`, and then the rule's own.

    Only the rule's own are left in `words`. `bounds` is the kind that it gets unless they say.
    """
    from plasticity_jax.form import stages

    if "preset" in words:
        if not (preset := getattr(rule, "preset", None)):
            raise InputError(f"{type(rule).__name__} has no presets.")
        rule = preset(words.pop("preset"))
    if isinstance(rule, pj.Rule) and stages.having(rule, "bound"):
        if "bounds" in words:
            raise InputError("This rule has bounds already. w_min and w_max can change them.")
        return pj.replace(rule, words)
    limits = {key: words.pop(key) for key in LIMITS if key in words}
    kind = bounds_class(words.pop("bounds", "hard" if limits else bounds))
    if kind is None and limits:
        raise InputError("bounds=none takes no w_min or w_max.")
    rule = pj.replace(rule, words)
    if kind is None:
        return rule
    return pj.chain(learning_rule(rule, "it takes no bounds"), kind(**limits))


def bounds_class(name: str) -> "type[pj.Clip | pj.SoftBounds] | None":
    """Return the stage that `bounds=NAME` stands for, or None for `none`."""
    kinds = dict(hard=pj.Clip, soft=pj.SoftBounds, none=None)
    if name not in kinds:
        raise InputError(f"bounds cannot be {name!r}. {suggest(name, kinds)}")
    return kinds[name]


def from_file(name: str, kind: str) -> object:
    """Run the file of `FILE.py:NAME` and return its NAME, or None if the word names no file.

    Of a class, return an instance with its defaults. `kind` says what is sought, for messages.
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
    try:
        return found() if isinstance(found, type) else found
    except TypeError as error:
        raise InputError(f"{attribute} needs a default for each parameter: {error}.") from None
