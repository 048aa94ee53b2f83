"""Pairs of bitmaps: the bundled letters and digits, or a user's own."""

import functools
import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import InputError, read_text

_PIXELS = {"#": True, "1": True, ".": False, "0": False}
_SEPARATORS = ' \t\xa0,;"'
_DECIMAL = re.compile(r"(?<![\w.])([01])(?:\.0+|(?:\.0+)?[eE]\+?0+)(?![\w.])")  # 1.0 or 1.00e+00

Sizes = tuple[int, int]
"""The number of pixels, and so of pyramidal cells, in each perceptive module."""


class Pairs:
    """Bitmaps to associate: `first[k]` goes with `second[k]`, and a true pixel makes a spike.

    Each side is an array of 0 and 1 with the shape (pairs, rows, columns). The two sides may differ
    in rows and columns.

    >>> pairs = Pairs([[[1, 0]], [[0, 1]]], [[[1, 1, 0]], [[0, 1, 1]]])
    >>> len(pairs), pairs.sizes
    (2, (2, 3))
    """

    def __init__(
        self, first: ArrayLike, second: ArrayLike, names: Sequence[str] | None = None
    ) -> None:
        self.first, self.second = _bitmaps(first, "first"), _bitmaps(second, "second")
        if len(self.first) != len(self.second):
            counts = f"{len(self.first)} and {len(self.second)}"
            raise InputError(f"The two sides need as many bitmaps each, got {counts}.")
        if len(self) < 2:
            raise InputError("At least two pairs are needed, to tell one from another.")
        self.names = tuple(map(str, range(1, len(self) + 1) if names is None else names))
        if len(self.names) != len(self):
            raise InputError(f"There are {len(self)} pairs, but {len(self.names)} names.")

    @property
    def sizes(self) -> Sizes:
        """The number of pixels on each side."""
        return self.first[0].size, self.second[0].size

    @property
    def images(self) -> np.ndarray:
        """One row for each pair: the pixels of its first bitmap, then those of its second."""
        return np.hstack([x.reshape(len(self), -1) for x in (self.first, self.second)])

    @property
    def black(self) -> float:
        """The mean number of black pixels in a pair."""
        return float(self.images.sum(1).mean())

    def __len__(self) -> int:
        return len(self.first)

    # A model holds its pairs as an option, which must be comparable and hashable.
    def __repr__(self) -> str:
        digest = hashlib.sha256(self.images.tobytes()).hexdigest()[:16]
        return f"<Pairs of {self.first.shape} and {self.second.shape} pixels, {digest}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pairs) and (repr(self), self.names) == (repr(other), other.names)

    def __hash__(self) -> int:
        return hash(repr(self))


def _bitmaps(values: ArrayLike, side: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"The bitmaps of the {side} side must all have one size.") from None
    if array.ndim != 3 or 0 in array.shape:
        raise InputError(f"{side} needs the shape (pairs, rows, columns), got {array.shape}.")
    if array.dtype.kind not in "biuf" or not np.isin(array, (0, 1)).all():
        raise InputError(f"{side} must hold only 0 and 1. Threshold a grey image first.")
    array = array.astype(bool)
    if (blank := np.flatnonzero(~array.any((1, 2)))).size:
        raise InputError(f"Bitmap {blank[0] + 1} of the {side} side has no black pixel.")
    array.flags.writeable = False
    return array


@functools.cache
def glyphs() -> Pairs:
    """Return the ten bundled pairs, A-1 to J-0, of 10 x 10 pixels each."""
    return read_pairs(Path(__file__).with_name("glyphs.txt"))


def read_pairs(path: str | os.PathLike[str]) -> Pairs:
    """Read a text file of bitmaps, whose first half is paired, in order, with its second half.

    A bitmap is a line `glyph NAME` and then its rows. `#` or `1` is black, and `.` or `0` is white.
    Spaces, tabs, commas or semicolons may separate pixels. A comment line starts with `;`.
    """
    path = Path(path).expanduser()
    return _parse(read_text(path), str(path))


def as_pairs(pairs: object) -> Pairs:
    """Accept `Pairs` or the path of a file. None and an empty name mean the bundled glyphs."""
    if isinstance(pairs, Pairs):
        return pairs
    if pairs is not None and not isinstance(pairs, str | os.PathLike):
        raise InputError("pairs must be Pairs(first, second), or the path of a file of bitmaps.")
    return read_pairs(pairs) if pairs else glyphs()


def _parse(text: str, source: str) -> Pairs:
    """Read the bitmaps from a file's text. `source` names the file in errors.

    A spreadsheet may leave white pixels empty. Dropping such cells would shift the pixels, so every
    row of a bitmap must fill the same columns.
    """
    found: list[tuple[str, list[list[bool]]]] = []
    columns: list[int] = []
    for number, line in enumerate(text.split("\n"), start=1):
        where, content = f"{source}, line {number}", line.strip(_SEPARATORS)
        if not content or line.lstrip(' \t"').startswith(";"):
            continue
        if header := re.fullmatch(rf"glyph(?:[{_SEPARATORS}]+(.*))?", content, re.IGNORECASE):
            found.append((header[1] or str(len(found) + 1), []))
            continue
        if not found:
            raise InputError(f"{where}: expected 'glyph NAME', or ';' before a comment.")
        content = _DECIMAL.sub(r"\1", content)
        marks, rows = [mark for mark in content if mark not in _SEPARATORS], found[-1][1]
        if wrong := [mark for mark in marks if mark not in _PIXELS]:
            raise InputError(f"{where}: {wrong[0]!r} is no pixel. Use # and . or 1 and 0.")
        if "." in marks and {"0", "1"} & set(marks):
            raise InputError(f"{where}: write pixels as # and . or as 1 and 0, without fractions.")
        if rows and len(marks) != len(rows[0]):
            raise InputError(f"{where}: {len(marks)} pixels, but the row above has {len(rows[0])}.")
        filled = [k for k, cell in enumerate(re.split("[,;\t]", line)) if cell.strip(_SEPARATORS)]
        if rows and filled != columns:
            raise InputError(f"{where}: empty cells differ from the row above. Write 0 for white.")
        columns = filled
        rows.append([_PIXELS[mark] for mark in marks])
    if not found or len(found) % 2:
        raise InputError(f"{source} holds {len(found)} bitmaps, which cannot be split into pairs.")
    halves = found[: len(found) // 2], found[len(found) // 2 :]
    for half in halves:
        for name, rows in half:
            if np.shape(rows) != np.shape(half[0][1]):
                raise InputError(
                    f"{source}: glyph {name} has the shape {np.shape(rows)}, "
                    f"but glyph {half[0][0]} has {np.shape(half[0][1])}."
                )
    names = [f"{a}-{b}" for (a, _), (b, _) in zip(*halves, strict=True)]
    try:
        return Pairs([rows for _, rows in halves[0]], [rows for _, rows in halves[1]], names)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
