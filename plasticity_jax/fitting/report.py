"""Write one fit, or a comparison of several, as a page and as `fit.json`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from plasticity_jax import __version__
from plasticity_jax.fitting import figures
from plasticity_jax.fitting.estimate import Disagreement, Estimate, judged, ranking
from plasticity_jax.fitting.leads import conclusion, with_error
from plasticity_jax.fitting.scatter import LEVEL
from plasticity_jax.plot import page
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support.atomic import write

FORMAT = 1

Record = dict[str, Any]
"""An object of `fit.json` or `atlas.json`."""


def _spikes(protocol: Protocol) -> dict[str, object]:
    rate = None if protocol.period is None else 1e3 / protocol.period
    pre, post = np.asarray(protocol.pre).ravel(), np.asarray(protocol.post).ravel()
    return dict(pre_ms=pre, post_ms=post, n_repeats=protocol.repeats, repeat_hz=rate)


def _conditions(fit: Estimate) -> list[Record]:
    data = fit.data
    columns = dict(label=data.labels, dw=data.dw, sem=data.sem, n=data.n)
    columns |= dict(predicted=fit.predicted, residual=fit.residuals, held_out=fit.held_out)
    columns |= dict(held_out_sd=fit.held_out_sd)
    labels = dict(group=data.groups, train=data.trains, animal=data.animals)
    labels |= dict(varied=data.settings if data.varied else ())
    columns |= {k: x for k, x in labels.items() if x}
    return [
        {name: None if x is None else x[row] for name, x in columns.items()} | _spikes(protocol)
        for row, protocol in enumerate(data.protocols)
    ]


def record_of(fit: Estimate) -> Record:
    """Return what `fit.json` says of one fit. These keys are a stored format: they only grow."""
    names = ("error", "loo_error", "parameters", "free", "bounds", "intervals", "on_bound")
    names += ("undetermined", "warnings", "residuals", "start_errors")
    names += ("null_error", "null_loo_error", "shortcut_error", "scatter")
    groups = {group: {k: x.value for k, x in fit.entries_of(group).items()} for group in fit.rules}
    return {
        "rule": fit.name,
        **{name: getattr(fit, name) for name in names},
        "settings": fit.settings | vars(fit.synapse) | dict(level=LEVEL),
        "conditions": _conditions(fit),
        "differences": [x._asdict() for x in fit.differences],
        **({"groups": groups} if groups else {}),
    }


def _residual_table(fit: Estimate) -> list[list[object]]:
    def cell(value: float | None, form: str) -> str | None:
        return None if value is None else format(value + 0.0, form)

    forms = dict(dw="+.3f", sem=".3f", predicted="+.3f", residual="+.2f", held_out="+.3f")
    return [
        [row["label"], *(cell(row[name], form) for name, form in forms.items())]
        for row in _conditions(fit)
    ]


def _picture(fits: Sequence[Estimate]) -> bytes:
    size = figures.size(fits[0].data)
    return page.png(lambda figure: figures.draw(fits, figure), size)


def write_report(
    fits: Sequence[Estimate],
    disagreements: Sequence[Disagreement] | None,
    out: str | Path,
    remark: str = "",
) -> Path:
    """Write the files. The top level of `fit.json` describes the first, and best, of the fits.

    `disagreements` is None for a single fit. `remark` says why there are none.
    """
    comparison = disagreements is not None
    folder, data = page.output_folder(out), fits[0].data
    source = dict(name=data.name, citation=data.citation, assumptions=data.assumptions)
    found = judged(fits)
    records = [record_of(x) | (found[x.name]._asdict() if found else {}) for x in fits]
    record = dict(format=FORMAT, version=__version__, data=source) | records[0]
    if disagreements is not None:
        record["fits"] = records
        record["disagreements"] = [
            dict(label=x.label, predicted=x.predicted, spread=x.spread, score=x.score)
            | dict(plan=x.plan and vars(x.plan))
            | _spikes(x.protocol)
            for x in disagreements
        ]
    page.write_json(folder / "fit.json", record)
    image = _picture(fits)
    write(folder / "fit.png", image)
    html = page.render(
        "fit.html",
        fits=fits,
        data=data,
        comparison=ranking(fits) if comparison else None,
        disagreements=disagreements,
        remark=remark,
        conclusion=found and conclusion(found),
        lead=with_error(records[0].get("lead"), records[0].get("lead_se")),
        image=image,
        own_images=[_picture([one]) for one in fits] if comparison else [],
        residual_table=_residual_table,
    )
    return write(folder / "index.html", html)
