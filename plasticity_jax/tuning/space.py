"""The free parameters, and the map between their ranges and the unit cube."""

import math
import numbers
from collections.abc import Mapping
from typing import NamedTuple, TypeGuard

import numpy as np

from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.paths import Parameter

SCALES = ("linear", "log", "whole")
NEAR = 0.01
"""A value within this share of its range from an end is on that bound."""


class Range(NamedTuple):
    """Where one parameter is sought, and on what scale.

    Halfway from 1 to 100 is 50.5 on the `linear` scale, and 10 on the `log` scale. On that of
    `whole` numbers, each has an equal share of the way.
    """

    low: float
    high: float
    scale: str = "linear"

    def at(self, shares: np.ndarray) -> np.ndarray:
        """Return the values that lie these shares of the way from `low` to `high`."""
        if self.scale == "whole":
            whole = np.floor(self.low + shares * (self.high - self.low + 1))
            return np.minimum(whole, self.high).astype(int)
        if self.scale == "log":
            values = self.low * (self.high / self.low) ** shares
        else:
            values = self.low + (self.high - self.low) * shares
        return np.where(shares < 1, np.clip(values, self.low, self.high), self.high)

    def share(self, value: float) -> float:
        """Return how far along the range a value lies, from 0 to 1."""
        if self.scale == "log":
            return np.log(value / self.low) / np.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def holds(self, value: object) -> TypeGuard[float]:
        """Whether the search could propose this value."""
        if not (is_number(value) and self.low <= value <= self.high):
            return False
        return bool(self.scale != "whole" or value % 1 == 0)

    def end(self, value: float) -> str | None:
        """Name the bound that a value is on, if it is on one."""
        share = self.share(value)
        return "lower" if share <= NEAR else "upper" if share >= 1 - NEAR else None


def is_number(value: object) -> TypeGuard[float]:
    """Whether a value is one real number, and neither a flag nor NaN."""
    if getattr(value, "shape", None) == ():
        value = np.asarray(value).item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value


def read_range(name: str, given: object, declared: Parameter | None) -> Range:
    """Read `(low, high)` or `(low, high, scale)`. A size of the model is a whole number."""
    items = list(given) if isinstance(given, tuple | list | np.ndarray) else []
    if len(items) not in (2, 3) or not all(map(is_number, items[:2])):
        raise InputError(
            f"The range of {name} must be (low, high) or (low, high, scale), got {given!r}."
        )
    low, high = float(items[0]), float(items[1])
    if not (low < high and math.isfinite(high - low)):
        raise InputError(f"The range of {name} needs finite ends, low < high: got {low}, {high}.")
    scale = items[2] if len(items) == 3 else "linear"
    if scale not in SCALES:
        raise unknown(f"scale of {name}:", scale, SCALES)
    if declared is not None:
        if declared.choices or isinstance(declared.value, str | bool):
            raise InputError(f"{name} is a choice, not a number. Tune once for each of its values.")
        if np.ndim(declared.value):
            raise InputError(
                f"{name} is an array, and a free parameter is one number. Tune a function that "
                "builds the array from numbers."
            )
        if declared.static and type(declared.value) is int:
            scale = "whole"
    if scale == "log" and not low * high > 0:
        raise InputError(f"The range of {name} is logarithmic, so it cannot reach or cross 0.")
    if scale == "whole" and (low % 1 or high % 1 or max(-low, high) >= 2**31):
        raise InputError(f"{name} is a whole number, so its range needs whole ends below 2³¹.")
    return Range(low, high, scale)


def starting_value(
    name: str, where: Range, given: Mapping[str, object], declared: Parameter | None
) -> float:
    """Return the value given; or the model's own, if it is in the range; or the middle."""
    value = given.get(name, declared and declared.value)
    if where.holds(value):
        return int(value) if where.scale == "whole" else float(value)
    if name in given:
        kind = "a whole number" if where.scale == "whole" else "one number"
        raise InputError(
            f"{name} is free, so {name}={value!r} is where the search starts. That must be {kind} "
            f"from {where.low:g} to {where.high:g}."
        )
    return where.at(np.array(0.5)).item()
