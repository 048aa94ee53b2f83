"""Propose how to map a table that was not understood. The proposal is never applied."""

import re
import shlex
from pathlib import Path

import numpy as np

from plasticity_jax.io import schema
from plasticity_jax.io.schema import CONDITIONS, heading, key
from plasticity_jax.io.table import Table


def _outcome(values: np.ndarray) -> str:
    """Name the kind of outcome that values look like."""
    values = values[~np.isnan(values)]
    percent = abs(values).max(initial=0) > 6
    if (values < 0).any() or np.median(values) < (50 if percent else 0.5):
        return "change_percent" if percent else "dw"
    return "percent_of_baseline" if percent else "ratio"


def _guesses(table: Table) -> dict[str, int]:
    """Return a column for some of our names: by the schema's hints, or by place if unnamed."""
    columns = ((k, table.numbers_if_any(k)) for k in range(len(table.header)))
    numbers = {k: x for k, x in columns if x is not None and not np.isnan(x).all()}
    if schema.are_placeholders([table.header[k] for k in numbers]) and len(numbers) in (2, 3):
        names = ("lag_ms", _outcome(list(numbers.values())[1]), "sem")
        return dict(zip(names, numbers, strict=False))
    found: dict[str, int] = {}
    for column, values in numbers.items():
        name = table.header[column]
        unit = heading(name).unit
        hinted = (x for x in CONDITIONS if x.hint and re.search(x.hint, key(name)))
        ours = next((x.role for x in hinted if schema.fits(unit, x)), None)
        if ours == "burst_period_s" and np.nanmin(values) >= 200:
            ours = "burst_period_ms"
        if ours and not schema.role(name, CONDITIONS):
            found.setdefault(_outcome(values) if ours == "dw" else ours, column)
    return found


def propose(table: Table) -> str:
    """Return a sentence that ends an error message, or nothing if there is no good guess."""
    have = {x for name in table.header for x in schema.alternatives(schema.role(name, CONDITIONS))}
    found = {k: x for k, x in _guesses(table).items() if schema.role(k, CONDITIONS) not in have}
    have |= {schema.role(name, CONDITIONS) for name in found}
    constants = {}
    if "lag_ms" in have:
        name = Path(table.source).name
        rate = re.search(r"(?<![\d.-])(\d+(?:\.\d+)?) ?Hz", name, re.I)
        count = re.search(r"(\d+)_?pair", name, re.I)
        if not have & {"freq_hz", "repeat_hz", "burst_period_s"}:
            constants["freq_hz"] = rate[1] if rate and not table.files else "HZ"
        if not have & {"n_pairs", "n_repeats", "n_bursts"}:
            constants["n_pairs"] = count[1] if count else "N"
    if not (found or constants):
        return ""
    theirs = {ours: table.header[column] or column + 1 for ours, column in found.items()}
    flags = [f"--column {shlex.quote(f'{ours}={name}')}" for ours, name in theirs.items()]
    flags += [f"--set {name}={value}" for name, value in constants.items()]
    python = [f"columns={theirs}"] if theirs else []
    values = ", ".join(f"{name!r}: {value}" for name, value in constants.items())
    python += [f"constants={{{values}}}"] if constants else []
    return (
        "\nA guess, to be checked (a lag is the post time minus the pre time):"
        f"\n  {' '.join(flags)}"
        f"\nIn Python: {', '.join(python)}"
    )
