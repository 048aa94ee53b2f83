"""Which parameters are free, within what limits, and in what coordinates they are searched.

An amplitude of 0.005 and a time constant of 100 ms cannot share a step size. So the search moves in
*coordinates*, in which a step of 1 is a large change for any parameter:

    a positive one          value = scale * exp(x)     100 ms becomes 272 ms, or 37 ms
    one that may reach 0    value = scale * sinh(x)    linear near 0, and like exp far from it

The scale is the size of the starting value. A start of 0 has none, and gets it from `rescaled`.
"""

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import numpy as np

from plasticity_jax.core.rule import Chain
from plasticity_jax.fitting.lanes import DELAYS, OF_SYNAPSE, Fittable, Synapse
from plasticity_jax.fitting.model import stepped
from plasticity_jax.fitting.rows import is_number
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.paths import parameters, replace, resolve
from plasticity_jax.support.types import Array

Bounds = Mapping[str, tuple[float | None, float | None]]

_TIME_CONSTANTS = (10.0, 1e3)  # ms; widened to a factor of 10 either side of the start.
_DELAY = (0.0, 20.0)  # ms
_FARTHEST = 30.0  # The search stays within exp(30) of a parameter's natural size.


def short_names(rule: Fittable) -> dict[str, str]:
    """Map the path of each parameter to its last part, with its stage's name if that helps.

    `rules.0.tau_plus` becomes `tau_plus`, unless another stage has one too.
    """
    paths = list(parameters(rule))
    ends = [path.rpartition(".")[2] for path in paths]
    names = {p: end if ends.count(end) == 1 else p for p, end in zip(paths, ends, strict=True)}
    for path, end in zip(paths, ends, strict=True):
        if names[path] != end and (stages := re.findall(r"rules\.(?!\d)(\w+)\.", path)):
            name = ".".join([*stages, end])
            with contextlib.suppress(InputError):  # It is still ambiguous.
                names[resolve(rule, name)] = name
    return names


def free_path(rule: Fittable, name: str) -> str:
    """Return the path of what can be fitted: a parameter of the rule, or a delay of the synapse."""
    is_delay = OF_SYNAPSE + name in DELAYS and name not in short_names(rule).values()
    return OF_SYNAPSE + name if is_delay else resolve(rule, name)


def name_of(rule: Fittable, path: str) -> str:
    """Return what reports call a path."""
    return short_names(rule).get(path, path.removeprefix(OF_SYNAPSE))


def _default_free(
    rule: Fittable, prefix: str = ""
) -> Iterator[tuple[str, tuple[float, float] | None]]:
    """Yield the parameters that are free by default, each with the range that its rule gives."""
    if isinstance(rule, Chain):
        for key, stage in rule.parts.items():
            yield from _default_free(stage, f"{prefix}rules.{key}.")
    elif ranges := getattr(rule, "fit_ranges", None):
        # A dotted name is a parameter of a signal, which the user may have replaced.
        own = {k: x for k, x in ranges.items() if "." not in k or k in parameters(rule)}
        yield from ((prefix + resolve(rule, name), limits) for name, limits in own.items())
    else:
        for path, entry in parameters(rule).items():
            if is_number(entry) and path not in ("w_min", "w_max", "w_ref"):
                yield prefix + path, None


def with_starts(rule: Fittable, free: Sequence[str] | None, fixed: Sequence[str]) -> Fittable:
    """Set each free parameter that is None to the geometric mean of its `fit_ranges`.

    The `increment` of `TsodyksMarkram` is one: unless it is given, it follows `use`.
    """
    held, entries = {free_path(rule, name) for name in fixed}, parameters(rule)
    asked = entries if free is None else {free_path(rule, name) for name in free}
    unset = {k: x for k, x in _default_free(rule) if x and entries[k].value is None and k in asked}
    return replace(rule, {k: (x[0] * x[1]) ** 0.5 for k, x in unset.items() if k not in held})


def _amplitudes(rule: Fittable) -> list[str]:
    """Return the paths of the parameters that the rule declares to be in the unit of the weight."""
    if not isinstance(rule, Chain):
        return list(getattr(rule, "amplitudes", ()))
    return [f"rules.{k}.{path}" for k, stage in rule.parts.items() for path in _amplitudes(stage)]


def free_paths(
    rule: Fittable, free: Sequence[str] | None, fixed: Sequence[str], bounds: Bounds
) -> list[str]:
    """Return the paths of the parameters to fit. The arguments are those of `fit`."""
    held = {free_path(rule, name) for name in fixed}
    bounded = [free_path(rule, name) for name in bounds]
    if free is None:
        paths = [path for path in (*dict(_default_free(rule)), *bounded) if path not in held]
    else:
        paths = [free_path(rule, name) for name in free]
    for path in dict.fromkeys([*paths, *bounded]):
        name = name_of(rule, path)
        if path not in paths:
            raise InputError(f"{name} has bounds, but is not free.")
        if path in held:
            raise InputError(f"{name} cannot be both free and fixed.")
        if not (path in DELAYS or is_number(parameters(rule).get(path))):
            raise InputError(
                f"{name} cannot be fitted: it is not set to one number. For an option, fit each "
                "setting and compare them."
            )
    return list(dict.fromkeys(paths))


class _Range(NamedTuple):
    low: float
    high: float
    stated: bool  # Whether the user or the rule gave it. Starts are then drawn from all of it.


def _allows(rule: Fittable, path: str, value: float) -> bool:
    try:
        replace(rule, {path: value})
    except InputError:
        return False
    return True


def _range(
    rule: Fittable, path: str, given: tuple[float | None, float | None] | None, synapse: Synapse
) -> _Range:
    """Return where a parameter is sought. Each end comes from the first of these that gives one.

    1. The bounds that the user has `given`.
    2. The rule's `fit_ranges`, or the usual range of a delay, widened to hold the start.
    3. For a time constant, the usual range of those.
    4. If the lower limit is itself `excluded`, as 0 often is, a factor of 1000 around the start.
    5. The limits of the parameter's `param`, which may be infinite.
    """
    entry, name = synapse.entries(rule)[path], name_of(rule, path)
    value = float(entry.value)
    if not np.isfinite(value):
        raise InputError(f"{name} is {value}. Fix it, or give it a finite starting value.")
    least = -np.inf if entry.low is None else entry.low
    most = np.inf if entry.high is None else entry.high
    low, high = least, most
    is_tau = path.rpartition(".")[2].startswith("tau") and value > 0
    excluded = entry.low is not None and not (path in DELAYS or _allows(rule, path, least))
    if default := _DELAY if path in DELAYS else dict(_default_free(rule)).get(path):
        size = max(synapse.w0, 1.0) if path in _amplitudes(rule) else 1.0
        low, high = min(size * default[0], value), max(size * default[1], value)
    elif is_tau and entry.unit in ("ms", ""):
        low, high = min(_TIME_CONSTANTS[0], value / 10), max(_TIME_CONSTANTS[1], value * 10)
    elif excluded:
        low, high = least + (value - least) / 1e3, least + (value - least) * 1e3
    low, high = max(low, least), min(high, most)
    if given is None:
        return _Range(low, high, bool(default))
    try:
        first, last = (None if limit is None else float(limit) for limit in given)
    except (TypeError, ValueError):
        raise InputError(f"The bounds of {name} must be (low, high), got {given!r}.") from None
    if (first is not None and first < least) or (last is not None and last > most):
        limit = f"below {least:g}" if first is not None and first < least else f"above {most:g}"
        raise InputError(
            f"The bounds of {name} cannot be honoured: the rule allows no value {limit}."
        )
    # If the user's limit on one side passes the default on the other, that default moves out.
    if first is not None:
        low, high = first, high if high > first else min(first + 9 * max(abs(first), 1), most)
    if last is not None:
        high = last
        low = low if first is not None or low < last else max(last - max(abs(last), 1), least)
    if excluded and low == least:  # The limit itself is not allowed, so come very near it.
        low = least + 1e-4 * min(high - least, value - least)
    if not low < high or np.isnan([first or 0, last or 0]).any():
        raise InputError(f"The bounds of {name} leave no room: {low:g} to {high:g}.")
    if path in DELAYS and high == np.inf:
        raise InputError(f"The upper bound of {name} must be finite.")
    both = first is not None and last is not None
    return _Range(low, high, bool((both or default) and np.isfinite(high - low)))


@dataclasses.dataclass(frozen=True)
class Space:
    """The coordinates of a search. Each array has an entry for each number that is fitted.

    Attributes:
        start: The value from which the first search begins.
        low: The lowest value, which may be infinite. The same goes for `high`.
        stated: Whether the user or the rule gave the range, so that starts come from all of it.
        grain: The value is rounded to a multiple of this, as a delay is on the clock; or 0.
        rugged: Whether it is a delay, in which the error jumps whenever two spikes change places.
    """

    paths: tuple[str, ...]
    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    stated: np.ndarray
    scale: np.ndarray
    grain: np.ndarray
    rugged: np.ndarray

    @staticmethod
    def of(rule: Fittable, paths: Sequence[str], bounds: Bounds, synapse: Synapse) -> "Space":
        """Take the limits from the user, else from the rule, and start at the rule's values."""
        given = {free_path(rule, name): limits for name, limits in bounds.items()}
        ranges = [_range(rule, path, given.get(path), synapse) for path in paths]
        low, high, stated = np.array(ranges).reshape(-1, 3).T
        whole, dt = np.isin(paths, stepped(rule, synapse, [*dict.fromkeys(paths)])), synapse.dt
        low = np.where(whole, np.ceil(low / dt - 1e-9) * dt, low)
        high = np.where(whole, np.floor(high / dt + 1e-9) * dt, high)
        if not (low < high).all():
            raise InputError(f"The bounds of a delay must hold two whole steps of {dt:g} ms.")
        start = np.clip([float(synapse.entries(rule)[path].value) for path in paths], low, high)
        scale = np.where(start == 0, np.where(stated, (high - low) / 4, 1.0), abs(start))
        rugged = whole | np.isin(paths, DELAYS)
        return Space(tuple(paths), start, low, high, stated > 0, scale, whole * dt, rugged)

    def mirrored(self, rule: Fittable, bounds: Bounds) -> "Space | None":
        """Return the space with negated amplitudes, as for anti-Hebbian data, if there is one.

        It is for a rule that allows either sign, but whose ranges keep all amplitudes positive,
        since mixed signs could fit almost anything. Bounds of the user's on an amplitude settle the
        matter instead.
        """
        given, entries = {free_path(rule, name) for name in bounds}, parameters(rule)
        amplitudes = [path for path in _amplitudes(rule) if entries[path].low is None]
        flips = np.isin(self.paths, amplitudes) & (self.low == 0)
        if not flips.any() or given & set(amplitudes):
            return None
        return dataclasses.replace(
            self,
            start=np.where(flips, -self.start, self.start),
            low=np.where(flips, -self.high, self.low),
            high=np.where(flips, 0.0, self.high),
        )

    def rescaled(self, sensitivity: np.ndarray) -> "Space":
        """Scale each parameter that starts near 0 by how strongly the predictions depend on it.

        `sensitivity` is the largest slope of a prediction, as a share of the largest measured
        change. Its inverse is the value at which the parameter would begin to matter.
        """
        with np.errstate(divide="ignore"):
            natural = np.minimum(1 / sensitivity, self.high - self.low)
        small = ~self.positive & np.isfinite(natural) & (abs(self.start) < natural / 100)
        small &= ~self.rugged
        return dataclasses.replace(self, scale=np.where(small, natural / 3, self.scale))

    @property
    def positive(self) -> np.ndarray:
        """Which parameters are searched on a logarithmic scale."""
        return self.low > 0

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest coordinates."""
        low, high = self.coordinates(np.stack([self.low, self.high])).clip(-_FARTHEST, _FARTHEST)
        return low, high

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        """Convert parameter values to coordinates."""
        ratio = values / self.scale
        return np.where(self.positive, np.log(np.where(self.positive, ratio, 1)), np.arcsinh(ratio))

    def values(self, x: np.ndarray | Array, xp: ModuleType = np) -> np.ndarray:
        """Convert coordinates to parameter values."""
        values = self.scale * xp.where(self.positive, xp.exp(x), xp.sinh(x))
        grain = np.where(self.grain > 0, self.grain, 1)
        return xp.where(self.grain > 0, xp.round(values / grain) * grain, values)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Return the derivatives of `values`."""
        return self.scale * np.where(self.positive, np.exp(x), np.cosh(x))

    def legal(self, x: np.ndarray) -> np.ndarray:
        """Like `values`, but a parameter on a bound gets exactly that value."""
        low, high = self.box
        values = np.clip(self.values(x), self.low, self.high)
        values = np.where((x <= low) & np.isfinite(self.low), self.low, values)
        return np.where((x >= high) & np.isfinite(self.high), self.high, values)

    def sides(self, x: np.ndarray) -> list[str]:
        """Say of each parameter whether it is on its `lower` or `upper` bound, or on neither."""
        low, high = self.box
        margin = 1e-4 * np.minimum(high - low, 1)
        return np.select([x <= low + margin, x >= high - margin], ["lower", "upper"], "").tolist()

    def undetermined(self, intervals: np.ndarray) -> np.ndarray:
        """Say of each parameter whether its interval spans a factor of 10, or most of its range."""
        (low, high), ends = self.box, self.coordinates(intervals.T)
        return ends[1] - ends[0] > np.minimum(np.log(10), 0.9 * (high - low))

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return the start, then points that are by turns uniform in the ranges, and near it.

        A near one that falls outside is reflected back in. Without a stated range, all are near.
        """
        (low, high), centre = self.box, self.coordinates(self.start)
        x = centre + rng.standard_normal((count, len(centre)))
        x = np.where(x < low, 2 * low - x, np.where(x > high, 2 * high - x, x))
        x[1::2] = np.where(self.stated, rng.uniform(low, high, x[1::2].shape), x[1::2])
        x[0] = centre
        return np.clip(x, low, high)


class Columns(NamedTuple):
    """The numbers that are searched: one for a shared parameter, else one for each group.

    With a separate `a_plus` and a shared `tau`, the `names` might be `a_plus[control]`,
    `a_plus[APV]` and `tau`. A control condition then has the `index` [0, 2], and one under APV has
    [1, 2].

    Attributes:
        free: The paths of the free parameters, each once.
        paths: The path of each column.
        index: The column that gives each free parameter, by condition and parameter.
    """

    free: list[str]
    paths: list[str]
    names: list[str]
    index: np.ndarray

    @staticmethod
    def of(
        rule: Fittable,
        free: list[str],
        groups: Sequence[str],
        separate: Sequence[str] | None,
        shared: Sequence[str] | None,
    ) -> "Columns":
        """`groups` has an entry for each condition, which is empty if there are no groups."""
        short = {path: name_of(rule, path) for path in (*parameters(rule), *DELAYS)}
        if separate is not None and shared is not None:
            raise InputError("Name the separate parameters or the shared ones, not both.")
        named = [free_path(rule, name) for name in separate or shared or ()]
        if named and not any(groups):
            raise InputError("The data have no groups. Name their column with by= (--by).")
        if held := [path for path in named if path not in free]:
            raise InputError(f"{short[held[0]]} is not free, so it is neither shared nor separate.")
        columns: dict[tuple[str, str], int] = {}
        index = np.zeros((len(groups), len(free)), int)
        for number, path in enumerate(free):
            apart = (path in named) == (separate is not None)
            for row, group in enumerate(groups):
                key = (path, group if apart else "")
                index[row, number] = columns.setdefault(key, len(columns))
        names = [f"{short[path]}[{group}]" if group else short[path] for path, group in columns]
        return Columns(free, [path for path, _ in columns], names, index)
