"""Give each row of a table of measurements the voltage trace that it names.

The column `trace` names a site, in the traces that the caller gave or in the row's `trace_file`.
The other `trace_` columns stand in for the arguments of `read_voltage` and `voltage_trace`.
"""

import functools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from plasticity_jax.io import schema
from plasticity_jax.io.table import MISSING, Table
from plasticity_jax.io.voltage import read_voltage
from plasticity_jax.protocols.baseline import REST
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.protocols.standard import voltage_trace
from plasticity_jax.support.errors import InputError, suggest

Traces: TypeAlias = Mapping[str, tuple[np.ndarray, np.ndarray]]
"""Times in ms and voltages in mV by site, as `read_voltage` returns them."""

_Settings = dict[str, Any]  # By role: text, or a number for a role that has a unit.

_COLUMNS = [x for x in schema.CONDITIONS if x.role.startswith(("trace", "rest"))]
# How the advice of `read_voltage` and `voltage_trace` is followed in a table.
_IN_A_TABLE = {
    "interval dt": "trace_dt_ms",
    "look like volts": "trace_unit",
    "unit=": "trace_unit",
    "baseline=": "trace_baseline, which may also be 'first'",
}


def _settings(table: Table, found: dict[str, int]) -> list[_Settings]:
    """Return the cells about its trace that each row fills, by role."""
    rows: list[_Settings] = [{} for _ in range(len(table))]
    for role, unit in ((x.role, x.unit) for x in _COLUMNS if x.role in found):
        cells = table.text(column := found[role])
        values = cells if unit == schema.ANY else table.quantity(column, unit).tolist()
        for row, cell, value in zip(rows, cells, values, strict=True):
            row |= {} if cell.lower() in MISSING else {role: value}
    return rows


def _site(traces: Traces, name: str | None) -> str:
    """Find a trace by its name, or by its number from 1."""
    if name in traces or (name is None and len(traces) == 1):
        return name or next(iter(traces))
    number = re.fullmatch(r"(\d+)(\.0)?", name or "")
    if number and 0 < int(number[1]) <= len(traces):
        return list(traces)[int(number[1]) - 1]
    lack = "the column trace must name a trace" if name is None else f"there is no trace {name!r}"
    raise InputError(f"{lack}. {suggest(name, list(traces)[:30])}")


def _with_trace(old: Protocol, trace: tuple[np.ndarray, np.ndarray], row: _Settings) -> Protocol:
    times, values = map(np.asarray, trace)
    kept = times >= row.get("trace_start_ms", -np.inf) - 1e-9
    if kept.sum() < 2:
        raise InputError(f"the trace ends at {times[-1]:g} ms, before trace_start_ms.")
    if 0 < abs(values).max() < 1 and "trace_unit" not in row:
        raise InputError("the trace looks like volts. State trace_unit as V, or as mV.")
    return voltage_trace(
        (times[kept], values[kept]),
        np.asarray(old.pre).ravel(),
        np.asarray(old.post).ravel(),
        old.repeats,
        1.0 if old.period is None else 1e3 / old.period,
        baseline=row.get("trace_baseline"),
        rest=row.get("rest_mV", REST),
    )


def with_traces(
    table: Table,
    found: dict[str, int],
    protocols: Sequence[Protocol],
    given: Traces | None,
    decimal: str | None,
) -> tuple[list[Protocol], list[str]]:
    """Return the protocols with their traces, and the names of the traces."""
    read = functools.cache(read_voltage)
    rows, result, names = _settings(table, found), [], []
    one_file = len({row.get("trace_file") for row in rows}) == 1
    for number, (row, old) in enumerate(zip(rows, protocols, strict=True)):
        try:
            recording, name = given, ""
            if "trace_file" in row:
                path = Path(row["trace_file"]).expanduser()
                beside = Path(table.files[number] if table.files else table.source).parent / path
                how = dict(dt=row.get("trace_dt_ms"), sheet=row.get("trace_sheet"), decimal=decimal)
                recording = read(beside if beside.exists() else path, row.get("trace_unit"), **how)
                name = path.stem
            if recording is None:
                raise InputError("the trace's file is missing.")
            site = _site(recording, row.get("trace"))
            result.append(_with_trace(old, recording[site], row))
        except InputError as error:
            ours = [f" In a table, that is {x}." for k, x in _IN_A_TABLE.items() if k in str(error)]
            raise table.error(f"{error}{''.join(ours[:1])}", number) from None
        names.append(site if one_file else f"{name} {site}")
    return result, names
