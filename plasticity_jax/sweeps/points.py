"""Sweeps over a list of points: the rows of a table, which may be drawn quasi-randomly.

The columns that name parameters become axes that go `together` in the grid, so the rows share one
compilation. In the result they are the one dimension `point`. Any other column is carried along.
"""

import difflib
import math
import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from plasticity_jax.io import delimited, schema
from plasticity_jax.io.files import read_table
from plasticity_jax.io.table import Table, is_value
from plasticity_jax.support import units
from plasticity_jax.support.errors import InputError, suggest, warn
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.paths import Parameter
from plasticity_jax.sweeps.axes import SEED, Axis, checked_seeds, read_axis
from plasticity_jax.sweeps.target import Settable

Source = pd.DataFrame | str | os.PathLike[str]
"""A table, or the path of one."""

_BITS = 30  # Of a coordinate of Sobol's sequence.
_ALIKE = 0.85  # A column whose name is this near to a parameter's is taken for a misspelling.
_WORDS = {"true": True, "false": False}


class Points(NamedTuple):
    """The columns of a table: an axis for each parameter, and the others as `labels`.

    A parameter with the same value in all rows is a fixed axis.
    """

    rows: int
    axes: dict[str, Axis]
    labels: dict[str, list[float] | list[str]]

    @property
    def varying(self) -> tuple[str, ...]:
        """The parameters that have a value for each row."""
        return tuple(name for name, axis in self.axes.items() if not axis.fixed)


def draw_points(
    n: int, ranges: Mapping[str, object] | None = None, /, *, seed: int = 0, **named: object
) -> pd.DataFrame:
    """Draw `n` points that cover some ranges evenly, as a table for `sweep`.

    They are the start of a scrambled Sobol sequence, so a larger `n` begins with the same points.
    A power of two covers the space best.

    Args:
        ranges: Those whose names cannot be keywords, such as dotted paths.
        seed: Chooses the scrambling.
        **named: Each is `(low, high)`, `(low, high, "log")`, or a distribution of `scipy.stats`.

    >>> points = draw_points(8, tau=(10, 90), rate=(1, 100, "log"))
    >>> sorted(int(tau // 10) for tau in points["tau"])
    [1, 2, 3, 4, 5, 6, 7, 8]
    """
    from scipy.stats import qmc

    for name, value, least in (("The number of points", n, 1), ("seed", seed, 0)):
        if not isinstance(value, int | np.integer) or not least <= value <= 2**_BITS:
            raise InputError(f"{name} must be whole, from {least} to {2**_BITS:,}, got {value!r}.")
    if not isinstance(ranges, Mapping | None) or not (given := {**(ranges or {}), **named}):
        raise InputError("Give the ranges as keywords or in a dict, as in tau=(10, 100).")
    if twice := sorted(set(ranges or {}) & set(named)):
        raise InputError(f"The range of {twice[0]} is given twice.")
    require_room(40 * n * len(given), f"{n:,} points", "Draw fewer.")
    sequence = qmc.Sobol(len(given), bits=_BITS, seed=np.random.default_rng(seed))  # pyright: ignore[reportCallIssue]
    # Half a step keeps each share off 0, where a distribution may be infinite.
    shares = sequence.random_base2(math.ceil(math.log2(n)))[:n] + 2.0 ** -(_BITS + 1)
    return pd.DataFrame({k: _quantiles(k, given[k], shares[:, i]) for i, k in enumerate(given)})


def _quantiles(name: str, given: object, shares: np.ndarray) -> np.ndarray:
    """Return the values below which these shares of a range or a distribution lie."""
    if inverse := getattr(given, "ppf", None) or getattr(given, "icdf", None):
        try:
            values = np.asarray(inverse(shares[:, None]))
        except TypeError as error:
            raise InputError(f"The distribution of {name} lacks parameters: {error}") from None
        if values.shape != (len(shares), 1) or not np.isfinite(values).all():
            raise InputError(f"The distribution of {name} needs legal parameters, one number each.")
        whole = hasattr(getattr(given, "dist", None), "pmf") and not (values % 1).any()
        return values[:, 0].astype(int if whole else float)
    parts = list(given) if isinstance(given, tuple | list) else []
    if log := len(parts) == 3 and parts[2] == "log":
        parts.pop()
    if len(parts) != 2 or not all(isinstance(x, int | float | np.number) for x in parts):
        raise InputError(
            f"{name} must be (low, high), (low, high, 'log') or a distribution of scipy.stats, "
            f"got {given!r}."
        )
    low, high = map(float, parts)
    if not (0 if log else -math.inf) < low < high < math.inf:
        ends = "positive, finite" if log else "finite"
        raise InputError(f"The range of {name} needs {ends} ends, the lower first: {given!r}.")
    return low * (high / low) ** shares if log else low + (high - low) * shares


def read_points(source: Source, settable: Settable, outputs: Mapping[str, str]) -> Points:
    """Sort the columns of a table into parameters and labels. `outputs` are the declared ones."""
    frame = source if isinstance(source, pd.DataFrame) else read_frame(source, settable)
    if not len(frame):
        raise InputError("The table has no rows.")
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise InputError(f"The table has two columns {twice!r}.")
    if any(frame.index.names):
        frame = frame.reset_index([x for x in frame.index.names if x and x not in frame.columns])
    columns = {str(name): column for name, column in frame.items()}
    axes = {k: _axis(k, x) for k, x in columns.items() if k not in outputs and settable.find(k)}
    if not axes:
        first = next(iter(columns), "")
        raise InputError(
            f"No column names a parameter. The table begins with {first!r}. "
            + suggest(first, settable.names)
        )
    others = [name for name in columns if name not in axes]
    if strange := [x for x in others if x not in outputs and not _is_label(x)]:
        free = {name.lower(): name for name in settable.names if name not in axes}
        for name in strange:
            for meant in difflib.get_close_matches(name.lower(), free, 1, _ALIKE):
                raise InputError(
                    f"The column {name!r} names no parameter. Did you mean {free[meant]!r}? If "
                    "it is only a label, give it a name that is less alike."
                )
        warn(f"These columns name no parameter, and are kept as labels: {', '.join(strange)}.")
    # An option that never changes then does not keep the runs from being compiled together.
    constant = [name for name, axis in axes.items() if len(np.unique(axis.labels)) == 1]
    if len(constant) < len(axes) or len(frame) == 1:
        axes |= {k: _axis(k, columns[k].iloc[:1])._replace(fixed=True) for k in constant}
    labels = {name.replace("/", "_"): _label(columns[name]) for name in others}
    return Points(len(frame), axes, labels)


def _is_label(name: str) -> bool:
    return bool(schema.role(name, (schema.ROW, schema.REMARK))) or name in ("point", "diverged")


def _axis(name: str, column: pd.Series) -> Axis:
    # None is a value that some parameters take.
    blank = [pd.isna(x) is True and x is not None for x in column] if column.hasnans else []
    if any(blank):
        raise InputError(f"{name} has no value in the row {column.index[blank.index(True)]}.")
    axis = read_axis(name, column.to_numpy(), repeats=True)
    return checked_seeds(axis) if name == SEED else axis


def _label(column: pd.Series) -> list[float] | list[str]:
    if column.to_numpy().dtype.kind in "biuf":
        return column.tolist()
    return ["" if pd.isna(x) is True else str(x) for x in column]


def read_frame(path: str | os.PathLike[str], settable: Settable) -> pd.DataFrame:
    """Read a file of points. Parameters get their own spelling, unit and type."""
    spellings = {schema.key(name): name for name in settable.names}

    def meant(heading: str) -> str | None:
        """Return the parameter under a heading, which may have another case, or a unit."""
        bare = schema.key(heading.partition("(")[0].partition("[")[0])
        return heading if settable.find(heading) else spellings.get(bare)

    table, names, columns = read_table(os.fspath(path), known=meant), [], []
    if not len(table):
        raise table.error("it has no rows of values.")
    if not any(table.header):
        raise table.error("the columns have no names. Put a parameter's name above each.")
    for k, heading in enumerate(table.header):
        if heading != delimited.INDEX:
            name = meant(heading)
            names.append(name or heading or f"column_{k + 1}")
            columns.append(_cells(table, k, settable.find(name) if name else None))
    return pd.DataFrame(dict(enumerate(columns))).set_axis(names, axis=1)


def _cells(table: Table, column: int, parameter: Parameter | None) -> pd.Series:
    """Read a column as numbers, in its parameter's unit, or as flags or words."""
    texts = table.text(column)
    if parameter is None:
        values = table.numbers_if_any(column)
        return pd.Series(texts, dtype=object) if values is None else _whole_if_so(values)
    table.refuse(np.array(texts) == "", "the cell is empty.", column)
    default, lower = parameter.value, [text.lower() for text in texts]
    words: Mapping[str, object] = {str(x).lower(): x for x in parameter.choices or ()}
    if isinstance(default, bool):
        words = _WORDS | {"1": True, "0": False}
    if words:
        wrong = ~np.isin(lower, list(words))
        table.refuse(wrong, f"'{{}}' is none of {', '.join(words)}.", column)
        return pd.Series([words[text] for text in lower], dtype=object)
    if isinstance(default, str):
        return pd.Series(texts, dtype=object)
    if not isinstance(default, int | float) and not any(map(is_value, texts)):
        words = _WORDS | {"none": None}
        return pd.Series([words.get(text.lower(), text) for text in texts], dtype=object)
    own = units.symbol(parameter.unit) or ""
    known = bool(own) and len(units.like(own)) > 1  # Whether other units convert to it.
    written = table.named_unit(column)
    if not known and written and (written != own or own not in table.header[column]):
        warn(f"{table.where(None, column)}: the values are taken as they stand, not converted.")
    values = table.quantity(column, own) if known else table.numbers(column)
    table.refuse(np.isnan(values), "'{}' is not a number.", column)
    return _whole_if_so(values)


def _whole_if_so(values: np.ndarray) -> pd.Series:
    """Keep whole numbers whole, since a target may need them as sizes or seeds."""
    whole = (values == np.round(values)).all() and (abs(values) < 2**53).all()
    return pd.Series(values.astype(int) if whole else values)
