"""One look for every figure. The user's matplotlib settings are left as they were."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, ORANGE, GREEN, PURPLE, YELLOW, SKY = COLORS = (
    "#0072b2",
    "#d55e00",
    "#009e73",
    "#cc79a7",
    "#e69f00",
    "#56b4e9",
)
"""The Okabe-Ito colours, which colour-blind readers can tell apart. They are C0 to C5."""

INK = "#222222"
"""For text, and for published values and data."""

GREY = "#8a8a8a"
"""For controls and reference lines."""

_SETTINGS: dict = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": INK,
    "axes.labelcolor": INK,
    "text.color": INK,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "lines.markersize": 4.5,
    "errorbar.capsize": 2,
    "image.interpolation": "nearest",
    "figure.constrained_layout.use": True,
}


@contextmanager
def house_style() -> Iterator[None]:
    """Return a context in which new figures take the house style."""
    import matplotlib.style
    from matplotlib.rcsetup import cycler

    settings = {**_SETTINGS, "axes.prop_cycle": cycler(color=COLORS)}
    interactive = matplotlib.is_interactive()
    try:
        with matplotlib.style.context(["default", settings]):
            try:
                yield
            finally:
                interactive = matplotlib.is_interactive()
    finally:
        # A notebook's first figure turns this on. Were it undone, no later figure would show.
        matplotlib.interactive(interactive)


def zero_lines(axes: "Axes", *, x: bool = True, y: bool = True) -> None:
    """Draw faint lines at x = 0 and y = 0, behind the data."""
    if x:
        axes.axvline(0, color=GREY, linewidth=0.6, zorder=0)
    if y:
        axes.axhline(0, color=GREY, linewidth=0.6, zorder=0)
