"""The library's one conversion of units.

Inside the library, numbers are plain: ms, mV, Hz and so on. Units arrive in two ways. A file
writes them as text, which `symbol` reads and `convert` applies. Values from Neo, quantities, pint,
Astropy or Brian2 carry their own, which `in_unit` and `plain` take off.
"""

import functools
import sys
from typing import Any, NamedTuple

import numpy as np

from plasticity_jax.support.errors import InputError, unknown

_MARKS = ("dimensionality", "to_value", "has_same_dimensions")


class Unit(NamedTuple):
    """What a unit measures, its size in the library's own unit, and its other spellings."""

    dimension: str
    size: float = 1.0
    spellings: str = ""


UNITS = {
    "ms": Unit("time", 1.0, "msec msecs millisecond milliseconds"),
    "s": Unit("time", 1e3, "sec secs second seconds"),
    "us": Unit("time", 1e-3, "μs usec μsec microsecond microseconds"),
    "min": Unit("time", 6e4, "minute minutes"),
    "mV": Unit("voltage", 1.0, "millivolt millivolts"),
    "V": Unit("voltage", 1e3, "volt volts"),
    "uV": Unit("voltage", 1e-3, "μV microvolt microvolts"),
    "Hz": Unit("frequency", 1.0, "hertz 1/s"),
    "kHz": Unit("frequency", 1e3),
    "pA": Unit("current", 1.0, "picoampere picoamperes"),
    "nA": Unit("current", 1e3, "nanoampere nanoamperes"),
    "A": Unit("current", 1e12, "ampere amperes"),
    "nS": Unit("conductance"),
    "pS": Unit("conductance", 1e-3),
    "μS": Unit("conductance", 1e3),
    "mS": Unit("conductance", 1e6),
    "pF": Unit("capacitance"),
    "nF": Unit("capacitance", 1e3),
    "μF": Unit("capacitance", 1e6, "uF"),
    "um": Unit("length", 1.0, "μm"),
    "mm": Unit("length", 1e3),
    "nm": Unit("length", 1e-3),
    "mM": Unit("concentration"),
    "uM": Unit("concentration", 1e-3, "μM"),
    "nM": Unit("concentration", 1e-6),
    "%": Unit("fraction", 0.01),
    # These are never converted. They are listed so that a column in one is known for what it is.
    "steps": Unit("steps", spellings="step sample samples tick ticks frame frames"),
    "h": Unit("long time", spellings="hr hrs hour hours days"),
    "mV/ms": Unit("slope", spellings="V/s mV/s pA/ms"),
    "MΩ": Unit("other", spellings="GΩ MOhm GOhm °C degC μA uA mA dF/F ΔF/F dF/F0 ΔF/F0"),
}
_EXACT = {word: name for name, unit in UNITS.items() for word in (name, *unit.spellings.split())}
# In any other case, the first listed wins: `MS` is a time, and only `mS` a conductance.
_ANY_CASE = {word.lower(): name for word, name in reversed(_EXACT.items())}


def symbol(text: str) -> str | None:
    """Return the name in `UNITS` of a unit as someone wrote it, or None if it is not there.

    >>> symbol("Seconds"), symbol("microvolts"), symbol("MS"), symbol("soma")
    ('s', 'uV', 'ms', None)
    """
    text = text.replace("µ", "μ").replace(" ", "")  # The micro sign, and the Greek letter.
    return _EXACT.get(text) or _ANY_CASE.get(text.lower())


def like(unit: str) -> list[str]:
    """Return the units that measure the same as this one."""
    return [name for name, own in UNITS.items() if own.dimension == UNITS[unit].dimension]


def stated(text: str | None, unit: str) -> str | None:
    """Return the symbol of a unit that a user gave as an argument. It must be `like(unit)`."""
    if text is not None and symbol(str(text)) not in like(unit):
        raise unknown("unit", text, like(unit))
    return text and symbol(text)


def convert(values: np.ndarray, unit: str, to: str) -> np.ndarray:
    """Convert numbers between two of `UNITS`.

    >>> convert(np.array([0.0103]), "s", "ms").tolist()
    [10.3]
    """
    return values if unit == to else _tidy(values * (UNITS[unit].size / UNITS[to].size))


def _tidy(values: np.ndarray) -> np.ndarray:
    """Undo the rounding error of a conversion, so that simultaneous spikes stay simultaneous."""
    with np.errstate(invalid="ignore", over="ignore"):
        rounded = np.round(values, 7)
        return np.where(abs(rounded - values) <= 2 * np.spacing(abs(values)), rounded, values)


def has_unit(value: object) -> bool:
    """Whether a value, or an entry of a list, carries a unit."""
    if isinstance(value, list | tuple):
        kinds = set(map(type, value))
        return any(map(has_unit, value)) if kinds - {float, int} else False
    return _carries_units(type(value))


@functools.lru_cache(1024)
def _carries_units(kind: type) -> bool:
    return any(hasattr(kind, mark) for mark in _MARKS)


def _magnitude(value: Any, unit: str) -> object:
    """Take the unit off, in the way of the value's own library, which is known by its methods."""
    if isinstance(value, list | tuple):
        return [_magnitude(x, unit) for x in value]
    if not has_unit(value):
        return value
    spelt = unit.replace("²", "**2").replace(" ", "*")
    if hasattr(value, "has_same_dimensions"):
        ratio = value / getattr(sys.modules["brian2"], unit) if unit else value
        if not getattr(ratio, "is_dimensionless", True):
            raise ValueError(unit)
        return np.asarray(ratio)
    if hasattr(value, "to_value"):
        return value.to_value(spelt)
    if hasattr(value, "rescale"):  # Scaled here, since Neo would keep a signal in float32.
        factor = value.units.rescale(spelt or "dimensionless").magnitude
        return np.asarray(value.magnitude, float) * factor
    return value.to(spelt or "dimensionless").magnitude


def in_unit(value: object, unit: str) -> Any:
    """Return a value as plain numbers in `unit`, or as it is if it cannot be converted."""
    if not has_unit(value):
        return value
    try:
        numbers = _tidy(np.array(_magnitude(value, unit), float))
    except (ValueError, TypeError, LookupError, AttributeError, SyntaxError):
        return value
    return numbers if numbers.ndim else float(numbers)


def plain(value: object, unit: str, name: str) -> Any:
    """Return a value as plain numbers in `unit`, or refuse it by name."""
    if has_unit(value := in_unit(value, unit)):
        if unit:
            raise InputError(f"{name} is in {unit}, and this value cannot be converted: {value!r}.")
        raise InputError(
            f"{name} declares no unit, so give it plain numbers (in ms, mV, nS, pA, pF or Hz), "
            f"not {value!r}."
        )
    return value
