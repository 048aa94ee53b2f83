"""Read the points of an SWC file, and refuse what is not one tree with a soma."""

import re
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph

from plasticity_jax.support.errors import InputError

SOMA = 1
"""The type of a soma's points."""

_LAYOUT = "seven numbers (point, type, x, y, z, radius, parent)"
# What is taken for µm without being told. A file in nm or mm lies far outside.
_SOMA_RADIUS, _WIDEST_CELL = (0.2, 150.0), 50_000.0


class Points(NamedTuple):
    """The traced points, in the order of their numbers in the file.

    Attributes:
        xyzr: Each point's position and radius, in µm.
        parents: Each point's neighbour towards the soma, as a row of these arrays.
        outwards: All rows, each after its parent. The first is in the soma, and has no parent.
    """

    types: np.ndarray
    xyzr: np.ndarray
    parents: np.ndarray
    outwards: np.ndarray


def points(text: str, name: str, scale: float | None) -> Points:
    """Return the tree that the text of the file `name` describes, rooted in its soma."""
    try:
        found = _tree(_rows(text))
    except InputError as error:
        raise InputError(f"{name} is not a usable SWC file: {error}.") from None
    if scale is None:
        _check_units(found, name)
    return found._replace(xyzr=found.xyzr * (scale or 1.0))


def _fields(line: str) -> list[str]:
    """Split a line. A comma is a decimal mark if the line has its seven fields without it."""
    fields = re.findall(r"""[^\s;|"']+""", line)
    if len(fields) >= 7 and not any(field.endswith(",") for field in fields):
        return [field.replace(",", ".") for field in fields]
    return re.findall(r"""[^\s;|"',]+""", line)


def _rows(text: str) -> np.ndarray:
    """Return the first seven columns. Words above the first point are a title or a header."""
    rows = []
    for number, line in enumerate(text.splitlines(), 1):
        fields = _fields(line.partition("#")[0].replace("\N{MINUS SIGN}", "-"))
        if not fields or not (rows or fields[0].lstrip("+-")[:1].isdigit()):
            continue
        try:
            point, kind, x, y, z, radius, parent = map(float, fields[:7])
        except ValueError:
            raise InputError(f"line {number} needs {_LAYOUT}, not {line[:80]!r}") from None
        if not (point.is_integer() and kind.is_integer() and parent.is_integer()):
            raise InputError(f"line {number} needs whole numbers for its point, type and parent")
        if not np.isfinite([x, y, z, radius]).all() or radius <= 0:
            raise InputError(f"point {point:.0f} needs finite coordinates and a radius above 0")
        rows.append((point, kind, x, y, z, radius, parent))
    if not rows:
        raise InputError(f"it has no points, which are lines of {_LAYOUT}")
    return np.array(sorted(rows))


def _tree(rows: np.ndarray) -> Points:
    numbers, types, xyzr, named = rows[:, 0], rows[:, 1].astype(int), rows[:, 2:6], rows[:, 6]
    if (twice := numbers[1:][np.diff(numbers) == 0]).size:
        raise InputError(f"two points have the same number, {twice[0]:.0f}")
    # Some programs give the root the parent 0, or make it its own parent.
    is_root = (named < 0) | (named == numbers) | ((named == 0) & (0 not in numbers))
    if (lost := numbers[~is_root & ~np.isin(named, numbers)]).size:
        raise InputError(f"point {lost[0]:.0f} names a parent that is not in the file")
    if is_root.sum() != 1:
        raise InputError(f"it has {is_root.sum()} roots (parent -1), and a cell has one")
    if SOMA not in types:
        raise InputError("it has no soma (type 1)")
    children = np.flatnonzero(~is_root)
    ends = children, np.searchsorted(numbers, named[children])
    links = coo_array((np.ones(len(children)), ends), (len(rows),) * 2).tocsr()
    # A tracing may start at the tip of a dendrite. The cell is the same wherever it starts.
    root = is_root.argmax() if types[is_root] == SOMA else (xyzr[:, 3] * (types == SOMA)).argmax()
    outwards, parents = csgraph.breadth_first_order(links, root, directed=False)
    if len(outwards) < len(rows):
        raise InputError("some points are their own ancestors")
    return Points(types, xyzr, parents, outwards)


def _check_units(found: Points, name: str) -> None:
    soma, width = found.xyzr[found.types == SOMA], np.ptp(found.xyzr[:, :3], axis=0).max()
    # An outline has thin points far apart, and a sphere is one thick point.
    radius = max(soma[:, 3].max(), np.ptp(soma[:, :3], axis=0).max() / 2)
    if not _SOMA_RADIUS[0] <= radius <= _SOMA_RADIUS[1] or width > _WIDEST_CELL:
        raise InputError(
            f"{name} does not look like a cell in µm: its soma has a radius of {radius:g}, and it "
            f"is {width:g} across. Give its unit in µm: scale=0.001 for nm, scale=1000 for mm, or "
            "scale=1 if the cell is that size."
        )
