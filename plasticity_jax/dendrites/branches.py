"""From traced points to the branches and compartments of a cable.

Between a point and its parent lies a cut cone, of the point's type. The soma is read as NEURON's
Import3d reads it:

- A soma of one point is a sphere. It becomes a cylinder as long as it is wide, of the same area.
- A stem is the first point of a neurite. If it leaves from the centre of a sphere or from between
  two points of the soma, the way there lies inside the soma: it has no membrane and no resistance.
- From an end of the soma to a stem runs a cylinder, as thin as the stem. So it does to a stem at
  which its neurite ends or changes type, which could otherwise vanish.
"""

import collections
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from plasticity_jax.dendrites.swc import SOMA, Points
from plasticity_jax.support.errors import InputError

_SHORTEST = 0.01  # µm. Anything shorter is a repeated point.
_MOST_COMPARTMENTS = 50_000


class Branch(NamedTuple):
    """A stretch of cable without forks. It starts at the far end of the branch `parent`."""

    type: int
    parent: int
    xyzr: np.ndarray
    compartments: int


class _Section(NamedTuple):
    """A trace between two joints, which are forks, tips or changes of type."""

    type: int
    xyzr: np.ndarray
    start: int
    end: int
    sphere: bool = False

    def turned(self) -> "_Section":
        """Return the same section, walked from its other end."""
        return self._replace(xyzr=self.xyzr[::-1], start=self.end, end=self.start)


def along_trace(xyzr: np.ndarray) -> np.ndarray:
    """Return each point's distance from the first, along the trace."""
    return np.r_[0, np.linalg.norm(np.diff(xyzr[:, :3], axis=0), axis=1).cumsum()]


def _sections(points: Points) -> list[_Section]:
    """Walk outwards from the soma. A joint is named by the row of its point."""
    types, xyzr, parents, (root, *others) = points
    children = collections.defaultdict(list)
    for k in sorted(others):
        children[parents[k]].append(k)
    found, joints = [], {root: root}
    for first in others:
        if (start := parents[first]) not in joints:
            continue  # It lies within a section that is already made.
        kind, rows = int(types[first]), [start, first]
        while [types[k] for k in children[rows[-1]]] == [kind]:
            rows += children[rows[-1]]
        trace = xyzr[rows]
        if types[start] == SOMA and kind != SOMA:
            beside = children[start] + ([] if start == root else [parents[start]])
            is_end = np.count_nonzero(types[beside] == SOMA) == 1
            trace[0, 3] = trace[1, 3]
            if not is_end and set(types[children[first]]) == {kind}:
                trace = trace[1:]
        if along_trace(trace)[-1] < _SHORTEST:
            joints[rows[-1]] = joints[start]
        else:
            joints[rows[-1]] = rows[-1]
            found.append(_Section(kind, trace, joints[start], rows[-1]))
    if not any(x.type == SOMA and x.start == root for x in found):
        for tip, side in ((-1, 1), (-2, -1)):
            half = xyzr[root] + np.outer([0, side * xyzr[root, 3]], [1, 0, 0, 0])
            found.insert(0, _Section(SOMA, half, root, tip, sphere=True))
    return found


def _pieces(section: _Section, resolution: float) -> Iterator[tuple[np.ndarray, int]]:
    """Cut a section at traced points, into pieces of about two compartments."""
    along = along_trace(section.xyzr)
    cuts = np.flatnonzero(np.diff(along // (2 * resolution)))
    cuts = cuts[(along[cuts] >= _SHORTEST) & (along[cuts] <= along[-1] - _SHORTEST)]
    for a, b in itertools.pairwise([0, *cuts, len(along) - 1]):
        count = 1 if section.sphere else max(2, int((along[b] - along[a]) // resolution))
        yield section.xyzr[a : b + 1], count


def branches(points: Points, resolution: float) -> list[Branch]:
    """Return the branches, each after its parent, with compartments of about `resolution` µm.

    Jaxley attaches branches only to the far end of another, so the first must start at a tip. The
    order is that of a depth-first walk from the tip with the lowest number.
    """
    sections = _sections(points)
    if (length := sum(along_trace(x.xyzr)[-1] for x in sections)) > _MOST_COMPARTMENTS * resolution:
        raise InputError(
            f"A cell of {length:.3g} µm in all needs over {_MOST_COMPARTMENTS:,} compartments of "
            f"{resolution:g} µm. Check its scale, or give a greater resolution."
        )
    leaving = collections.defaultdict(list)
    for section in sections:
        leaving[section.start].append(section)
        leaving[section.end].append(section.turned())
    tip = min(joint for joint, ways in leaving.items() if len(ways) == 1)
    found, waiting = [], [(leaving[tip][0], -1)]
    while waiting:
        section, parent = waiting.pop()
        for xyzr, count in _pieces(section, resolution):
            found.append(Branch(section.type, parent, xyzr, count))
            parent = len(found) - 1
        waiting += [(x, parent) for x in leaving[section.end][::-1] if x.end != section.start]
    return found


def geometry(branch: Branch) -> dict[str, np.ndarray]:
    """Return the shape of each of a branch's equally long compartments, under Jaxley's names.

    The trace gets a point at the centre and the ends of each compartment. A half of a compartment
    is then a row of whole cones, whose areas, volumes and resistive loads (∫ dx / π r²) add up.
    """
    along, count = along_trace(branch.xyzr), branch.compartments
    cuts = np.linspace(0, along[-1], 2 * count + 1)[1:-1]
    added = np.stack([np.interp(cuts, along, column) for column in branch.xyzr.T], axis=1)
    places = np.searchsorted(along, cuts, "right")
    xyzr = np.insert(branch.xyzr, places, added, axis=0)
    starts = np.r_[0, places + np.arange(len(places))]
    length, a, b = np.diff(along_trace(xyzr)), xyzr[:-1, 3], xyzr[1:, 3]

    def halves(of_cones: np.ndarray) -> np.ndarray:
        return np.add.reduceat(of_cones, starts).reshape(count, 2)

    load_in, load_out = halves(length / (np.pi * a * b)).T
    return dict(
        zip("xyz", added[::2].T, strict=False),
        length=np.full(count, along[-1] / count),
        radius=halves(length * (a + b) / 2).sum(1) * count / along[-1],
        area=halves(np.pi * (a + b) * np.hypot(length, a - b)).sum(1),
        volume=halves(np.pi / 3 * length * (a * a + a * b + b * b)).sum(1),
        resistive_load_in=load_in,
        resistive_load_out=load_out,
    )
