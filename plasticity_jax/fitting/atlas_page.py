"""The result of `atlas`, as a table, a page with a heat map, and `atlas.json`."""

import dataclasses
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from plasticity_jax import __version__
from plasticity_jax.core.rule import Rule
from plasticity_jax.fitting.estimate import Rows
from plasticity_jax.fitting.uncertainty import constant, error_of
from plasticity_jax.io.measurements import Measurements
from plasticity_jax.plot import page
from plasticity_jax.plot.style import GREY, INK
from plasticity_jax.support.atomic import write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
_SPAN = 8.0  # The colours run from this many times better than the constant to as much worse.


def _baseline(data: Measurements) -> float:
    """Return the leave-one-out error of the best constant."""
    return error_of(data, constant(data, withheld=True))


def _colours(ratio: float | None) -> str:
    """Return the style of a cell: blue for better than the constant, and orange for worse."""
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    if ratio is None:
        return ""
    level = max(-1.0, min(math.log(max(ratio, 1e-9), _SPAN), 1.0))
    colour = colormaps["Blues"](-0.85 * level) if level < 0 else colormaps["Oranges"](0.5 * level)
    return f"background: {to_hex(colour)}; color: {'#fff' if level < -0.7 else INK}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Atlas:
    """Every rule's fit to every data set. Print it for a table of leave-one-out errors.

    `fits` has a dict for each, with the keys of `fit.json`; `rule` and `data` are their names.
    One that could not be made has a `failure`, and None for its errors.
    """

    fits: tuple[dict[str, Any], ...]
    data: tuple[Measurements, ...]
    rules: Mapping[str, Rule]
    seed: int = 0

    def _cell(self, rule: str, data: Measurements) -> dict[str, Any]:
        own = (x for x in self.fits if (x["rule"], x["data"]) == (rule, data.name))
        cell: dict[str, Any] = dict(
            next(own, dict(rule=rule, loo_error=None, failure="It has not been run yet."))
        )
        error: Any = cell["loo_error"]
        cell["ratio"] = None if error is None else error / max(_baseline(data), 1e-300)
        return cell

    def table(self) -> Rows:
        """Return a header, and the leave-one-out errors of each rule and of the constant."""
        rows: Rows = [[k, *(self._cell(k, x)["loo_error"] for x in self.data)] for k in self.rules]
        header: list[object] = ["Rule", *(x.name for x in self.data)]
        return [header, *rows, ["A constant", *map(_baseline, self.data)]]

    def __repr__(self) -> str:
        return f"Leave-one-out E\n\n{page.aligned(self.table())}"

    def save(self, out: str | Path) -> Path:
        """Write `index.html` and `atlas.json` to a folder; return the page's path."""
        folder = page.output_folder(out)
        sets = [
            dict(name=x.name, citation=x.citation, assumptions=x.assumptions) for x in self.data
        ]
        record = dict(format=FORMAT, version=__version__, data=sets, fits=self.fits)
        page.write_json(folder / "atlas.json", record)
        columns = [self._column(one) for one in self.data]
        rows = {k: [x["cells"][k] for x in columns] for k in self.rules}
        wins = {k: sum(x["ratio"] is not None and x["ratio"] < 1 for x in rows[k]) for k in rows}
        html = page.render(
            "atlas.html",
            columns=columns,
            rows={k: rows[k] for k in sorted(rows, key=lambda k: -wins[k])},
            wins=wins,
            rules=self.rules,
            colours=_colours,
            scale=[_SPAN**-1, 0.25, 0.5, 1.0, 2.0, 4.0, _SPAN],
            seed=self.seed,
        )
        return write(folder / "index.html", html)

    def _column(self, data: Measurements) -> dict[str, Any]:
        cells = {name: self._cell(name, data) for name in self.rules}
        ranked = sorted(
            cells.values(), key=lambda x: math.inf if x["ratio"] is None else x["ratio"]
        )
        best = ranked[0] if ranked[0]["ratio"] is not None else None
        words = re.split(r"(?<=[a-z])(?=\d)|(?<=\d_)", data.name)  # Where its heading may break.
        image = best and page.png(lambda figure: _draw(figure, data, best), (3.6, 3.0))
        return dict(
            data=data,
            words=words,
            cells=cells,
            ranked=ranked,
            best=best,
            image=image,
            baseline=_baseline(data),
        )


def _draw(figure: "Figure", data: Measurements, fit: dict[str, Any]) -> None:
    ax, key = figure.add_subplot(), "held_out" if fit["free"] else "predicted"
    withheld = np.array([row[key] for row in fit["conditions"]], float)
    ax.errorbar(data.dw, withheld, xerr=data.sem, fmt="o", lw=1, ms=3.5)
    ax.axline((0, 0), slope=1, color=GREY, lw=0.8, zorder=0)
    ax.set(xlabel="Measured change", ylabel="Predicted when withheld")
