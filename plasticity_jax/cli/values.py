"""Read the `name=value` and `name=VALUES` words of a command line.

A value takes the type of its parameter's default: `size=1e3` is the whole number 1000 if `size` is
an int, and `bounds=none` stays a word while `cap=none` is None. With no parameter to go by, a value
is read by its look: as a whole number, a float, true or false, or else as text.
"""

import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any, cast

from plasticity_jax.support.errors import InputError, suggest
from plasticity_jax.support.paths import Parameter, parameters, resolve

Value = bool | int | float | str | None

_FLAGS = {"true": True, "false": False}
_MOST_POINTS = 1_000_000
_LARGEST_EXPONENT = 307


def assignments(words: Sequence[str] | None, model: object = None) -> dict[str, Any]:
    """Read `name=value` words.

    A name that `model` has is read as that parameter's type. Any other is read by its look, and
    is left for the caller to use or refuse.

    >>> assignments(["tau=20", "a=-1e-3", "bounds=none", "top_down=true"])
    {'tau': 20, 'a': -0.001, 'bounds': 'none', 'top_down': True}
    """
    return {name: _value(name, text, _find(model, name)) for name, text in pairs(words)}


def grid(words: Sequence[str] | None, model: object = None) -> dict[str, list[Value]]:
    """Read `name=VALUES` words: one value, a comma-separated list, or `start:stop:count`.

    >>> grid(["lag=-10:10:3", "p=0:0.3:4", "order=random,round_robin"])
    {'lag': [-10, 0, 10], 'p': [0.0, 0.1, 0.2, 0.3], 'order': ['random', 'round_robin']}
    """
    found = {}
    for name, text in pairs(words):
        parameter, items = _find(model, name), []
        for item in text.split(","):
            items += _span(name, item) if ":" in item else [item]
        found[name] = [_value(name, item, parameter) for item in items]
    return found


def ranges(words: Sequence[str] | None, form: str, single: bool = False) -> dict[str, Any]:
    """Read `name=LOW:HIGH[:scale]` words, or comma-separated lists of them.

    With `single`, one number will do, an end that is left out is open, and there is no scale.

    >>> ranges(["a=0:1,tau=5:50:log"], "name=LOW:HIGH")
    {'a': (0.0, 1.0), 'tau': (5.0, 50.0, 'log')}
    >>> ranges(["rate=5", "accuracy=0.9:"], "output=VALUE", single=True)
    {'rate': 5.0, 'accuracy': (0.9, inf)}
    """
    items = [item for word in words or () for item in word.split(",")]
    if wrong := [item for item in items if not all(item.partition("="))]:
        raise InputError(f"Expected {form}, with no spaces, got {wrong[0]!r}.")
    found = {}
    for name, text in pairs(items):
        parts = text.split(":")
        ends = zip(parts, ("-inf", "inf") if single else ("", ""), strict=False)
        numbers = [_by_look(part or open_end) for part, open_end in ends]
        counts = (1, 2) if single else (2, 3)
        if len(parts) not in counts or not all(type(x) in (int, float) for x in numbers):
            raise InputError(f"Expected {form}, with numbers, got {name}={text}.")
        low, *rest = (float(str(x)) for x in numbers)
        found[name] = (low, *rest, *parts[2:]) if rest else low
    return found


def pairs(words: Sequence[str] | None, flag: str = "", once: bool = True) -> list[tuple[str, str]]:
    """Split each word at its first `=`.

    Args:
        flag: The option that the words belong to, for messages.
        once: Whether each name needs one value. If not, it may be repeated, or left blank.
    """
    found, place = [], flag and f" after {flag}"
    for word in words or ():
        name, equals, text = (part.strip() for part in word.replace("−", "-").partition("="))
        if not (name and equals and (text or not once)):
            raise InputError(f"Expected name=value{place}, as one word, got {word!r}.")
        if once and name in dict(found):
            raise InputError(f"{name} is given twice{place}.")
        found.append((name, text))
    return found


def _find(model: object, name: str) -> Parameter | None:
    try:
        return parameters(model).get(resolve(model, name))
    except InputError:
        return None


def _span(name: str, text: str) -> list[str]:
    """Spell out `start:stop:count`, in fractions: 0:0.3:4 holds 0.1, not 0.09999999999999999."""
    try:
        first, last, length = text.split(":")
        start, stop, count = _exact(first), _exact(last), int(length)
    except (ValueError, ArithmeticError):
        raise InputError(
            f"{name}={text} is not a range. Write start:stop:count, with finite ends and a whole "
            "number of points."
        ) from None
    if not (1 if start == stop else 2) <= count <= _MOST_POINTS:
        raise InputError(f"{name}={text} needs a count from 2 to {_MOST_POINTS}, got {count}.")
    points = [start + (stop - start) * index / max(count - 1, 1) for index in range(count)]
    whole = all(point.denominator == 1 for point in points)
    return [str(point if whole else float(point)) for point in points]


def _exact(text: str) -> Fraction:
    if any(abs(Decimal(part).adjusted()) > _LARGEST_EXPONENT for part in text.split("/")):
        raise OverflowError  # Beyond a float, and its digits could fill the memory.
    return Fraction(text)


def _by_look(text: str) -> bool | int | float | str:
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return _FLAGS.get(text.lower(), text)


def _value(name: str, text: str, parameter: Parameter | None) -> Value:
    text = text.strip()
    value = _by_look(text)
    if not text:
        raise InputError(f"The list for {name} has an empty entry.")
    if isinstance(value, float) and math.isnan(value):
        raise InputError(f"{name} must be a number, got {text!r}.")
    if parameter is None:
        return value
    if parameter.choices:
        for choice in parameter.choices:
            if choice == value or str(choice).lower() == text.lower():
                return cast(Value, choice)
        raise InputError(f"{name} cannot be {text!r}. {suggest(text, map(str, parameter.choices))}")
    default = parameter.value
    if isinstance(default, str):
        return text
    if isinstance(default, bool):
        if value not in (True, False):
            raise InputError(f"{name} must be true or false, got {text!r}.")
        return bool(value)
    if default is None and text.lower() == "none":
        return None
    if isinstance(default, int | float) and isinstance(value, str):
        raise InputError(f"{name} must be a number, got {text!r}.")
    if isinstance(default, int) and isinstance(value, float) and value.is_integer():
        return int(value)
    return value
