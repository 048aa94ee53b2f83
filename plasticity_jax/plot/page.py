"""The frame that every report shares: a self-contained HTML page with its figures embedded.

A report is a Jinja2 template in `templates/` that extends `base.html`. It can use the macros of
`parts.html`, and the filter `show`, which formats a value. All text is escaped.
"""

import base64
import io
import json
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np

from plasticity_jax import __version__
from plasticity_jax.plot.style import house_style
from plasticity_jax.support.atomic import writable_folder, write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 170


def output_folder(path: str | Path) -> Path:
    """Create a folder and check that it takes files, so that no run is lost at its end."""
    return writable_folder(Path(path).expanduser(), f"the report to {path}")


def strict(value: object) -> Any:
    """Convert a value to strict JSON data: NaN and infinity become None, and other objects text."""

    def plain(item: object) -> object:
        return np.asarray(item).tolist() if hasattr(item, "__array__") else str(item)

    return json.loads(json.dumps(value, default=plain), parse_constant=lambda _: None)


def write_json(path: Path, value: object) -> None:
    """Write the numbers behind a report, in a form that any program's JSON parser reads."""
    write(path, json.dumps(strict(value), indent=1) + "\n")


def png(draw: Callable[["Figure"], object], size: tuple[float, float] = (7.0, 3.4)) -> bytes:
    """Call `draw` on a new figure of `size` inches in the house style, and return the image."""
    from matplotlib.figure import Figure

    image = io.BytesIO()
    with house_style():
        figure = Figure(figsize=size)
        draw(figure)
        figure.savefig(image, format="png", dpi=DPI, metadata={"Software": None})
    return image.getvalue()


def show(value: object) -> str:
    """Format a value for reading, to four significant digits.

    >>> show({"rate (Hz)": {"mean": 12.3456, "sd": 0.214}, "cells": [1, 20000], "stable": True})
    'rate (Hz): 12.35 ± 0.21; cells: 1, 20000; stable: yes'
    """
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.0f}" if 1000 <= abs(value) < 1e7 else f"{value + 0.0:.4g}"
    if isinstance(value, Mapping) and set(value) == {"mean", "sd"}:
        spread = "" if value["sd"] is None else " ± " + show(float(f"{value['sd']:.2g}"))
        return show(value["mean"]) + spread
    if isinstance(value, Mapping):
        return "; ".join(lines(value))
    if isinstance(value, list | tuple):
        return ", ".join(map(_inner, value))
    return str(value)


def lines(value: object) -> list[str]:
    """Format a value as `show` does, with a line for each entry of a dict."""
    if _has_entries(value):
        return [f"{name}: {_inner(entry, lists=False)}" for name, entry in value.items()]
    return [show(value)]


def aligned(rows: Sequence[Sequence[object]]) -> str:
    """Lay out rows of values as a plain-text table."""
    cells = [[show(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def _has_entries(value: object) -> TypeGuard[Mapping]:
    return isinstance(value, Mapping) and set(value) != {"mean", "sd"}


def _inner(value: object, lists: bool = True) -> str:
    nested = _has_entries(value) or (lists and isinstance(value, list | tuple))
    return f"({show(value)})" if nested else show(value)


def render(template: str, **context: object) -> str:
    """Fill one of the package's templates and return the page.

    A name that the template uses and the `context` lacks is an error, and never an empty cell.
    """
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("plasticity_jax.plot"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        show=show,
        lines=lines,
        base64=lambda data: base64.b64encode(data).decode(),
        png_width=lambda data: round(int.from_bytes(data[16:20]) / DPI * 110),
    )
    return environment.get_template(template).render(version=__version__, **context)
