"""The result of `atlas`, as a table, a page with a heat map, and `atlas.json`."""

import dataclasses
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from plasticity_jax import __version__
from plasticity_jax.core.rule import Rule
from plasticity_jax.fitting.estimate import Rows
from plasticity_jax.fitting.leads import Constant, Standing, conclusion, with_error
from plasticity_jax.fitting.report import Record
from plasticity_jax.io.measurements import Measurements
from plasticity_jax.plot import page
from plasticity_jax.plot.style import GREY, INK
from plasticity_jax.support.atomic import write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
_SPAN = 8.0  # The colours run from this many times better than the constant to as much worse.


def _colours(ratio: float) -> str:
    """Return the style of a cell: blue for better than the constant, and orange for worse."""
    from matplotlib import colormaps
    from matplotlib.colors import to_hex

    level = max(-1.0, min(math.log(max(ratio, 1e-9), _SPAN), 1.0))
    colour = colormaps["Blues"](-0.85 * level) if level < 0 else colormaps["Oranges"](0.5 * level)
    return f"background: {to_hex(colour)}; color: {'#fff' if level < -0.7 else INK}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Atlas:
    """Every rule's fit to every data set. Print it for the leave-one-out errors and the verdicts.

    Attributes:
        fits: A dict for each, with the keys of `fit.json`; `rule` and `data` are their names. One
            that could not be made has a `failure`, and None for its errors.
        data: The data sets.
        rules: The rules by name, as they were before fitting.
        seed: That of the fits that are shown.
        predictions: A dict for each rule that was `fitted_to` one set and then predicted other
            `data`.
    """

    fits: tuple[Record, ...]
    data: tuple[Measurements, ...]
    rules: Mapping[str, Rule]
    seed: int = 0
    predictions: tuple[Record, ...] = ()

    def _cells(self, data: Measurements) -> dict[str, Record]:
        """Return each rule's entry for a data set, or a stand-in if it has not been run."""
        waiting = dict(loo_error=None, failure="It has not been run yet.") | Standing()._asdict()
        own = {x["rule"]: x for x in self.fits if x["data"] == data.name}
        return {name: own.get(name, waiting | dict(rule=name)) for name in self.rules}

    def _conclusion(self, data: Measurements) -> str:
        cells = self._cells(data).items()
        return conclusion({k: Standing(*(x[f] for f in Standing._fields)) for k, x in cells})

    def table(self) -> Rows:
        """Return a header, and the leave-one-out errors of each rule and of the constant."""
        columns = list(map(self._cells, self.data))
        rows: Rows = [[k, *(cells[k]["loo_error"] for cells in columns)] for k in self.rules]
        header: list[object] = ["Rule", *(x.name for x in self.data)]
        return [header, *rows, ["A constant", *(Constant(x).error for x in self.data)]]

    def __repr__(self) -> str:
        verdicts = "\n".join(f"{x.name}: {self._conclusion(x)}" for x in self.data)
        return f"Leave-one-out E\n\n{page.aligned(self.table())}\n\n{verdicts}"

    def save(self, out: str | Path) -> Path:
        """Write `index.html` and `atlas.json` to a folder; return the page's path."""
        folder = page.output_folder(out)
        sets = [
            dict(name=x.name, citation=x.citation, assumptions=x.assumptions) for x in self.data
        ]
        record = dict(format=FORMAT, version=__version__, data=sets, fits=self.fits)
        page.write_json(folder / "atlas.json", record | dict(predictions=self.predictions))
        columns = [self._column(one) for one in self.data]
        rows = {k: [x["cells"][k] for x in columns] for k in self.rules}
        wins = {k: sum(x["beats_constant"] for x in rows[k]) for k in rows}
        carried: dict[str, dict[tuple[str, str], Record]] = {}
        for x in self.predictions:
            carried.setdefault(x["rule"], {})[x["fitted_to"], x["data"]] = x
        html = page.render(
            "atlas.html",
            columns=columns,
            rows={k: rows[k] for k in sorted(rows, key=lambda k: -wins[k])},
            wins=wins,
            carried=carried,
            rules=self.rules,
            colours=_colours,
            with_error=with_error,
            seed=self.seed,
        )
        return write(folder / "index.html", html)

    def _column(self, data: Measurements) -> Record:
        """Gather what the page shows of one data set."""
        cells = self._cells(data)
        ranked = sorted(cells.values(), key=lambda x: math.inf if x["lead"] is None else -x["lead"])
        best = ranked[0] if ranked[0]["lead"] is not None else None
        return dict(
            data=data,
            words=re.split(r"(?<=[a-z])(?=\d)|(?<=\d_)", data.name),  # Where its heading may break.
            cells=cells,
            ranked=ranked,
            conclusion=self._conclusion(data),
            image=best and page.png(lambda figure: _draw(figure, data, best), (3.6, 3.0)),
            baseline=max(Constant(data).error, 1e-300),
        )


def _draw(figure: "Figure", data: Measurements, fit: Record) -> None:
    ax, key = figure.add_subplot(), "held_out" if fit["free"] else "predicted"
    withheld = np.array([row[key] for row in fit["conditions"]], float)
    ax.errorbar(data.dw, withheld, xerr=data.sem, fmt="o", lw=1, ms=3.5)
    ax.axline((0, 0), slope=1, color=GREY, lw=0.8, zorder=0)
    ax.set(xlabel="Measured change", ylabel="Predicted when withheld")
