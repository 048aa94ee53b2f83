"""The base of every component: a frozen pytree of parameters that checks its own values.

A *pytree* is a nest of containers that JAX can take apart and put together again. Its *leaves* are
the numbers, which `jit`, `vmap` and `grad` trace. All else is its *structure*, for each value of
which JAX compiles anew. A `param` is a leaf, and an `option` is part of the structure.

Both keep their unit and their limits in the field's metadata, where `parameters` and `fit` find
them. A part is built in three steps: its `__post_init__` runs, each field's converter makes plain
numbers of what was given, and `__check_init__` tests those.
"""

import copy
import dataclasses
import functools
import inspect
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from types import MethodType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np

from plasticity_jax.support import units
from plasticity_jax.support.errors import InputError, StructureError, suggest, unknown
from plasticity_jax.support.tracing import is_traced, require
from plasticity_jax.support.types import Truth

T = TypeVar("T")

LIMITS = {
    "above": (operator.gt, "greater than"),
    "at_least": (operator.ge, "at least"),
    "at_most": (operator.le, "at most"),
}

Presets: TypeAlias = dict[str, dict[str, Any]]
"""Published sets of parameters: under each name, the arguments that build the part."""

Ranges: TypeAlias = dict[str, tuple[float, float]]
"""The lowest and the highest value that a search tries, under each parameter's name."""

_moulds: dict[tuple[Callable, str], Any] = {}


def param(
    default: object = dataclasses.MISSING,
    unit: str = "",
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> Any:
    """Declare a numeric field: a leaf that can be swept, fitted and differentiated.

    A value outside the limits is refused by name, and `fit` keeps to the same limits. A value
    that carries a unit (Neo, quantities, pint, Brian2) is converted to `unit`, or refused.

    What several parameters must meet together, or with the step, goes in the class's
    `requirements`.

    Args:
        default: Its value if none is given. With None, the parameter is optional.
        unit: Such as "ms", "mV" or "nS". Plain numbers are taken to be in it.
        above: Each of its values must be greater than this.
        at_least: The lowest value that is allowed. `at_most` is the highest.
    """
    limits = dict(above=above, at_least=at_least, at_most=at_most)
    convert = functools.partial(_as_leaf, unit=unit)
    return eqx.field(default=default, converter=convert, metadata=dict(unit=unit, **limits))


def option(
    default: object = dataclasses.MISSING,
    unit: str = "",
    *,
    choices: Sequence[object] | None = None,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> Any:
    """Declare a structural field (a size, a flag, a name): each value compiles separately.

    Args:
        choices: The values that it can take. The other arguments are those of `param`.
    """
    limits = dict(above=above, at_least=at_least, at_most=at_most)
    metadata = dict(unit=unit, choices=choices, **limits)
    convert = functools.partial(_as_static, unit=unit)
    return eqx.field(default=default, static=True, converter=convert, metadata=metadata)


def owner_of(kind: type, name: str) -> type:
    """Return the class, among `kind` and its bases, whose version of an attribute is in force."""
    return next(base for base in kind.__mro__ if name in vars(base))


def vouches(component: object, claim: str, method: str) -> bool:
    """Whether a component sets the attribute `claim`, such as `linear`, for its own `method`.

    A subclass that overrides the method does not inherit what its base claims about it.
    """
    kind = type(component)
    return bool(getattr(kind, claim, None)) and issubclass(
        owner_of(kind, claim), owner_of(kind, method)
    )


def _as_leaf(value: Any, unit: str) -> object:
    """Convert what a `param` is given to floats. What cannot be is left for `_check` to refuse."""
    if type(value) is float:
        return value
    value = units.in_unit(value, unit)
    if units.has_unit(value) or isinstance(value, np.timedelta64) or np.ma.is_masked(value):
        return value  # `_check` refuses it by name.
    if hasattr(type(value), "to_numpy"):  # A column of pandas or xarray.
        value = value.to_numpy()
    # Integers become floats, so that `tau=20` and `tau=20.0` share a compilation and a gradient.
    if isinstance(value, list | tuple | range):
        return jax.numpy.asarray(value, float) if is_traced(value) else np.asarray(value, float)
    if isinstance(value, int | np.integer | np.floating):
        return float(value)
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biu":
        return value.astype(float)
    return value


def _as_static(value: object, unit: str) -> object:
    """Convert what an `option` is given to plain Python values, which `jit` can compare."""
    if units.has_unit(value := units.in_unit(value, unit)):
        return value
    if is_traced(value):
        raise StructureError(
            "A size or option was given a traced value. It shapes the computation, so loop over "
            "it, or mark it static under jit."
        )
    if isinstance(value, np.generic | np.ndarray | jax.Array):
        value = value.tolist()
    return tuple(value) if isinstance(value, list) else value


def _plainly_legal(meta: Mapping, value: object) -> bool:
    """Whether a value is a parameter's one number, within its limits. Most are."""
    if type(value) is not float or meta.get("static") or math.isnan(value):
        return False
    return all(meta[k] is None or holds(value, meta[k]) for k, (holds, _) in LIMITS.items())


def _check(owner: str, field: dataclasses.Field, value: object) -> None:
    """Refuse a known value that its field does not allow, and name the field."""
    meta, name = field.metadata, f"{owner}.{field.name}"
    if "unit" not in meta or value is None or _plainly_legal(meta, value) or is_traced(value):
        return
    if meta.get("varying") and callable(value):
        return  # A function of time has no value yet.
    if isinstance(value, meta.get("also", ())):
        return  # It stands for numbers that are checked once they are known.
    units.plain(value, meta["unit"], name)
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries. Fill them in, or leave them out.")
    if field.type in (bool, "bool") and isinstance(value, str):
        raise InputError(f"{name} must be True or False, got the text {value!r}.")
    choices = meta.get("choices")
    if choices is not None and value not in choices:
        raise InputError(f"{name} cannot be {value!r}. {suggest(value, map(str, choices))}")
    if field.type in (int, "int") and meta.get("static") and not isinstance(value, int):
        raise InputError(f"{name} must be a whole number, got {value!r}.")
    limits = {kind: meta[kind] for kind in LIMITS if meta[kind] is not None}
    if meta.get("static") and not limits:
        return
    values = np.asarray(value)
    if values.dtype.kind not in "biuf" or np.isnan(values).any():
        raise InputError(f"{name} must be a number, got {value!r}.")
    for kind, limit in limits.items():
        holds, words = LIMITS[kind]
        if (wrong := values[~holds(values, limit)]).size:
            bound = f"{limit:g} {meta['unit']}".strip()
            raise InputError(f"{name} must be {words} {bound}, got {wrong[0]:g}.")


def from_preset(kind: type[T], presets: Presets, name: str, changes: Mapping[str, object]) -> T:
    """Build a part from one of its class's presets, with some changes."""
    if name not in presets:
        raise unknown(f"{kind.__name__} preset", name, presets)
    return kind(**{**presets[name], **changes})


def settle(module: "Module", *names: str) -> None:
    """Convert and check these fields now. A `__post_init__` sees them as they were given.

    So it must call this before it computes with one: the value may still carry a unit.
    """
    for field in dataclasses.fields(module):
        if field.name in names:
            value = field.metadata["converter"](getattr(module, field.name))
            _check(type(module).__name__, field, value)
            setattr(module, field.name, value)


class Module(eqx.Module):
    """An `equinox.Module` whose `param` and `option` fields are checked when it is built.

    It cannot be changed: `replace` makes a changed copy. A subclass that gives such a field a plain
    new default keeps its unit and its limits.

    >>> class Leak(Module):
    ...     tau: float = param(10.0, "ms", above=0)
    >>> class SlowLeak(Leak):
    ...     tau: float = 500.0
    >>> SlowLeak(-1.0)
    Traceback (most recent call last):
    plasticity_jax.support.errors.InputError: SlowLeak.tau must be greater than 0 ms, got -1.
    """

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # A dataclass would declare the field anew, with no checks, or pass over a bare `tau = 5`.
        for field in dataclasses.fields(cls):  # These are still the fields of the base.
            default = vars(cls).get(field.name, dataclasses.MISSING)
            if "unit" in field.metadata and isinstance(default, int | float | str | tuple | None):
                cls.__annotations__ = {field.name: field.type} | inspect.get_annotations(cls)
                if "ClassVar" not in str(cls.__annotations__[field.name]):
                    setattr(cls, field.name, redeclared := copy.copy(field))
                    redeclared.default = default

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            _check(type(self).__name__, field, getattr(self, field.name))
        self._require(0.0)

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            found = object.__getattribute__(self, name)
            if type(found) is not MethodType or found.__self__ is not self:
                return found
            # Equinox makes a pytree of each method that is mentioned. Building those anew would
            # take most of a short call, so the first is kept as a mould for the rest.
            if (mould := _moulds.get(key := (found.__func__, name))) is None:
                method = super().__getattribute__(name)
                if isinstance(method, MethodType):
                    return method
                mould = _moulds[key] = jax.tree.structure(method, is_leaf=lambda x: x is self)
            return mould.unflatten([self])

    def requirements(self, dt: float) -> dict[str, Truth]:
        """Return what the parameters must meet together, or with the step, each under its message.

        They are tested when the part is built, with a `dt` of 0, and again when a run begins. One
        that fails raises an `InputError` or, if it is traced, makes the run's result NaN.
        """
        return {}

    def _require(self, dt: float) -> list[Truth]:
        found = self.requirements(dt)
        for message, holds in found.items():
            require(holds, message)
        return list(found.values())
