"""The axes of a sweep: what the user wrote, as values to run and labels to show.

For numbers the two are the same. They differ for what xarray could not use as a coordinate:
`rule={"pair": PairSTDP(), "triplet": TripletSTDP()}` has rules as values, and the keys as labels.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.support.errors import InputError
from plasticity_jax.support.hashing import digest
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.paths import parameters

SEED = "seed"
_SEEDS = 2**31
_BYTES_TO_READ_A_VALUE = 64
_MOST_FROM_AN_ITERATOR = 10**7


Values = np.ndarray | Sequence[object]


class Axis(NamedTuple):
    """One named setting. `values` is an array if they are all plain numbers, else a list.

    A `fixed` axis was given as a single value, and is not a dimension of the result. Where whole
    numbers stand among floats, `mixed` keeps them as they were given.
    """

    values: Values
    labels: np.ndarray
    fixed: bool = False
    mixed: list[float] | None = None

    @property
    def size(self) -> int:
        """The number of values."""
        return len(self.values)

    @property
    def given(self) -> Values:
        """The values, with the types that the user gave them."""
        return self.mixed or self.values

    @property
    def span(self) -> tuple[float, float]:
        """The smallest and the largest value of a numeric axis."""
        values = np.asarray(self.values)
        return values.min().item(), values.max().item()

    def relabelled(self, other: "Axis") -> "Axis":
        """Return this axis with the labels of another."""
        return self._replace(labels=other.labels, fixed=other.fixed)

    @property
    def numeric(self) -> bool:
        """Whether the values could share a compilation."""
        return isinstance(self.values, np.ndarray)

    def at(self, index: int) -> object:
        """Return one value, as a Python number if it is a number."""
        given = self.given
        return given[index].item() if isinstance(given, np.ndarray) else given[index]


def read_axis(name: str, given: object, repeats: bool = False) -> Axis:
    """Read a single value, a sequence of values, or a mapping from labels to values.

    With `repeats`, as in the column of a table, a value may occur more than once.
    """
    if not isinstance(name, str) or not name or "/" in name:
        raise InputError(f"An axis needs a name without a slash, got {name!r}.")
    given = _plain(given)
    fixed = isinstance(given, str | bytes) or not isinstance(given, Iterable)
    if isinstance(given, set | frozenset):
        raise InputError(f"The values of {name} are a set, which has no order. Give a list.")
    if not fixed:
        given = _bounded(name, given)
    if isinstance(given, range):
        fits = max(abs(given.start), abs(given.stop), abs(given.step)) < 2**52
        given = np.arange(given.start, given.stop, given.step) if fits else list(given)
    mixed = None
    if isinstance(given, np.ndarray) and given.ndim == 1 and _fits(given.dtype):
        values = given.astype(float if given.dtype.kind == "f" else int)
    else:
        items: Any = [given] if fixed else given.values() if isinstance(given, Mapping) else given
        values = [_plain(item) for item in items]
        kinds = set(map(type, values))
        if kinds <= {int, float}:
            whole = (x for x in values if type(x) is int)
            if any(abs(x) >= 2 ** (53 if float in kinds else 63) for x in whole):
                raise InputError(f"{name} holds an integer too large to compute with.")
            values, mixed = np.array(values), values if len(kinds) == 2 else None
    if not len(values):
        raise InputError(f"{name} has no values to sweep.")
    if isinstance(values, np.ndarray) and np.isnan(values).any():
        raise InputError(f"{name} holds NaN.")
    labels = _labels([_plain(key) for key in given] if isinstance(given, Mapping) else values)
    distinct, counts = np.unique(labels, return_counts=True)
    if len(distinct) < len(labels) and not repeats:
        raise InputError(f"{name} has the value {distinct[counts > 1][0]} more than once.")
    return Axis(values, labels, fixed, mixed)


def _fits(dtype: np.dtype) -> bool:
    """Whether int64 or float64 holds every number of this type."""
    return dtype.kind in "iuf" and dtype != np.uint64


def _bounded(name: str, given: Any) -> Any:
    """Refuse more values than fit in memory, before they are read."""
    if not isinstance(given, Sized):
        given = list(itertools.islice(given, _MOST_FROM_AN_ITERATOR + 1))
        if len(given) > _MOST_FROM_AN_ITERATOR:
            raise InputError(
                f"{name} yields more than {_MOST_FROM_AN_ITERATOR:,} values, and may never end. "
                "Give a range or an array."
            )
    try:
        count = len(given)
    except OverflowError:
        raise InputError(f"{name} has more values than can be counted. Sweep fewer.") from None
    require_room(count * _BYTES_TO_READ_A_VALUE, f"The {count:,} values of {name}", "Sweep fewer.")
    return given


def read_seeds(seeds: int | Iterable[int]) -> Axis:
    """Read `seeds`: a count, which stands for 0, 1, 2, ..., or the seeds themselves."""
    seeds = _plain(seeds)
    if type(seeds) is int and 1 <= seeds <= _SEEDS:
        seeds = range(seeds)
    elif isinstance(seeds, str) or not isinstance(seeds, Iterable):
        raise InputError(f"seeds must be a count from 1 to {_SEEDS}, or a list, got {seeds!r}.")
    return checked_seeds(read_axis(SEED, seeds))


def checked_seeds(axis: Axis) -> Axis:
    """Refuse seeds that would not mean the same in both precisions."""
    values = np.asarray(axis.values if axis.numeric else [None])
    if values.dtype.kind != "i" or values.min() < 0 or values.max() >= _SEEDS:
        raise InputError(f"Each seed must be a whole number from 0 to {_SEEDS - 1}.")
    return axis


def _plain(value: Any) -> Any:
    """Turn any kind of array into NumPy's, and one with no dimensions into a Python number."""
    if type(value) in (int, float):
        return value
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise InputError("A sweep takes whole numbers as seeds, and no random keys.")
    if hasattr(value, "__array__") and not isinstance(value, type):
        value = np.asarray(value)
        return value.item() if value.ndim == 0 else value
    return value


def _labels(values: Values) -> np.ndarray:
    """Label values by themselves, or else by short text, their classes' names, or their places."""
    if isinstance(values, np.ndarray):
        return values
    kinds = {type(value) for value in values}
    if kinds == {bool} or kinds <= {int, float}:
        return np.array(values)
    if kinds <= {str, bool, int, float, tuple, list, type(None)}:
        texts = [str(value) for value in values]
        if max(map(len, texts)) <= 80 or kinds == {str}:
            return np.array(texts)
    names = [getattr(value, "__name__", type(value).__name__) for value in values]
    return np.array(names) if len(set(names)) == len(names) else np.arange(len(values))


def describe(value: object) -> object:
    """Summarise a setting as JSON data that is the same in every process."""
    value = _plain(value)
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, np.ndarray):
        if value.size <= 100 or value.dtype == object:
            return describe(value.tolist())
        return f"{value.dtype}{list(value.shape)} sha256:{digest(value.tobytes())[:16]}"
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {path: describe(entry.value) for path, entry in parameters(value).items()}
        return {"class": type(value).__name__} | fields
    return getattr(value, "__name__", type(value).__name__)
