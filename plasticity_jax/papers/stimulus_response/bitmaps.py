"""Stimuli and responses. The paper prints none of its bitmaps, so these are our own."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import InputError, is_traced, suggest
from plasticity_jax.papers.stimulus_response.records import Values

# The (row, column) of the top left corner on a 10 x 10 sheet, and the rows. As the caption of
# Fig. 8 implies, one top neuron reaches a whole hand, and the next best misses a fingertip.
_GLYPHS = {
    "A": (1, 1, "...#... ..#.#.. ..#.#.. .#...#. .#####. .#...#. #.....# #.....#"),
    "B": (1, 2, "#####. #....# #....# #####. #....# #....# #....# #####."),
    "C": (1, 2, ".####. #....# #..... #..... #..... #..... #....# .####."),
    "D": (1, 2, "####.. #...#. #....# #....# #....# #....# #...#. ####.."),
    "O": (1, 2, ".####. #....# #....# #....# #....# #....# #....# .####."),
    "right": (2, 5, ".#... .#... .#### ##### .####"),
    "left": (2, 0, "...#. ...#. ####. ##### ####."),
    "bar": (4, 0, "########## ##########"),
}

PAIRS = (("A", "right"), ("B", "right"), ("C", "left"), ("D", "left"))


def glyph(name: str, shape: tuple[int, int] = (10, 10)) -> np.ndarray:
    """Return `A`, `B`, `C`, `D`, `O`, the `left` or `right` hand, or a `bar`, as a bitmap.

    On a sheet larger than 10 x 10 it is centred.
    """
    if name not in _GLYPHS:
        raise InputError(f"Unknown glyph {name!r}. {suggest(name, _GLYPHS)}")
    if min(shape) < 10:
        raise InputError(f"The glyphs need sheets of at least 10 x 10, not {_size(shape)}.")
    top, left, text = _GLYPHS[name]
    top, left, drawn = top + (shape[0] - 10) // 2, left + (shape[1] - 10) // 2, _read(text, name)
    bitmap = np.zeros(shape, bool)
    bitmap[top : top + drawn.shape[0], left : left + drawn.shape[1]] = drawn
    return bitmap


def as_bitmap(image: ArrayLike, shape: tuple[int, int], role: str) -> Values:
    """Accept an array of 0 and 1, or rows of `.` and `#`, if it has the shape of the sheets."""
    if isinstance(image, list | tuple) and image and all(isinstance(row, str) for row in image):
        image = " ".join(map(str, image))
    if isinstance(image, str):
        image = _read(image, role)
    if not is_traced(image):
        try:
            image = np.asarray(image, float)
        except (TypeError, ValueError):
            raise InputError(f"The {role} must be rows of 0 and 1, all of one length.") from None
        if (other := image[(image != 0) & (image != 1)]).size:
            raise InputError(f"The {role} holds {other[0]:g}, but a pixel must be 0 or 1.")
    if np.shape(image) != shape:
        raise InputError(f"The {role} is {_size(np.shape(image))}; the sheets are {_size(shape)}.")
    return cast(Values, image) != 0


def _read(text: str, role: str) -> np.ndarray:
    rows = text.split()
    if other := sorted(set("".join(rows)) - set(".#")):
        raise InputError(
            f"The {role} holds {other[0]!r}. Draw it with '#' and '.', or call glyph(name)."
        )
    if len(lengths := sorted({len(row) for row in rows})) > 1:
        raise InputError(f"The rows of the {role} differ in length: {lengths}.")
    return np.array([[pixel == "#" for pixel in row] for row in rows], bool)


def _size(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) if len(shape) > 1 else f"an array of shape {shape}"
