"""Propose how to map a table that was not understood. The proposal is never applied.

It goes by names alone, with the schema's hints. What no name gives is left in capitals, for the
user to fill in: the columns of a file with no header, or a frequency that only they know. A table
in which nothing looks like a lag may as well hold trains of responses, so it gets both proposals.
"""

import re
import shlex

from plasticity_jax.io import schema
from plasticity_jax.io.schema import CONDITIONS, heading, key
from plasticity_jax.io.table import Table


def propose(table: Table) -> str:
    """Return the end of an error message, or nothing if there is nothing to propose."""
    have = {x for name in table.header for x in schema.alternatives(schema.role(name, CONDITIONS))}
    columns, constants = {}, {}
    for column, name in enumerate(table.header):
        hinted = (x for x in CONDITIONS if x.hint and re.search(x.hint, key(name)))
        ours = next((x.role for x in hinted if schema.fits(heading(name).unit, x)), None)
        unknown = not schema.role(name, CONDITIONS) and table.numbers_if_any(column) is not None
        if ours and unknown and ours not in have:
            columns[ours] = name
            have.update(schema.alternatives(ours))
    if have & {"poisson_hz", "pre_poisson_hz", "post_poisson_hz"}:
        have |= {"lag_ms", "freq_hz", "n_pairs"}  # It needs none of these.
    if not have & {"lag_ms", "pre_ms", "post_ms", "n_post", "holding_mV"}:
        columns["lag_ms"] = "COLUMN"
    if "dw" not in have:
        columns["OUTCOME"] = "COLUMN"
    if not have & {"freq_hz", "repeat_hz", "burst_period_s"}:
        constants["freq_hz"] = "HZ"
    if not have & {"n_pairs", "n_repeats", "n_bursts"}:
        constants["n_pairs"] = "N"
    legend = f"\nA COLUMN is a name or a number from 1. An OUTCOME is {schema.OUTCOME_NAMES}."
    return bool(columns or constants) * (
        f"{legend * ('COLUMN' in columns.values())}"
        "\nA guess, to be checked and completed (a lag is the post time minus the pre time):"
        f"{_spelt(columns, constants)}{_as_trains(table) * (columns.get('lag_ms') == 'COLUMN')}"
    )


def _as_trains(table: Table) -> str:
    """Propose what a table lacks to be one of trains."""
    have = {schema.role(name, schema.TRAINS) for name in table.header}
    needed = ("amplitude",) if "pulse" in have else ("t_ms", "amplitude")
    columns = {ours: "COLUMN" for ours in needed if ours not in have}
    constants = {"freq_hz": "HZ"} if have & {"pulse", "freq_hz", "t_ms"} == {"pulse"} else {}
    lead = "\nOr, if each row is the response to one pulse of a train (t_s for times in seconds):"
    return (lead + _spelt(columns, constants)) * bool(columns or constants)


def _spelt(columns: dict[str, str], constants: dict[str, str]) -> str:
    """Write a mapping for the command line, and for Python."""
    flags = [f"--column {shlex.quote(f'{ours}={name}')}" for ours, name in columns.items()]
    flags += [f"--set {name}={value}" for name, value in constants.items()]
    return f"\n  {' '.join(flags)}\nIn Python: columns={columns}, constants={constants}"
