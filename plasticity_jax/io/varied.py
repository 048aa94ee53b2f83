"""Read what else an experiment varied from row to row, beside its spikes.

Each such column gives a named number. One that names a signal, as a held voltage does, goes into
the row's protocol. All others are kept by name in `Measurements.varied`, and `fit` finds each in
the rule, the neuron, the synapse or the randomness of the spikes.
"""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from plasticity_jax.io import schema
from plasticity_jax.io.table import Table
from plasticity_jax.protocols.irregular import Randomness
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support import units
from plasticity_jax.support.errors import InputError

HELD = "signal.post.v"
_HOLDING = "holding"
_OUR_UNITS = ("ms", "mV", "Hz", "pA", "nS", "pF", "um")
# The name in `varied` of each column that the schema knows.
_NAMES = dict(
    w0=("w0",),
    distance=("distance",),
    axonal_delay=("axonal_delay",),
    dendritic_delay=("dendritic_delay",),
    holding_mV=(_HOLDING,),
    jitter_ms=("jitter",),
    jitter_range_ms=("jitter_range",),
    poisson_hz=("pre_poisson", "post_poisson"),
    pre_poisson_hz=("pre_poisson",),
    post_poisson_hz=("post_poisson",),
    duration_s=("duration",),
)
_UNITS = {x.role: x.unit for x in schema.CONDITIONS}


class Varied(NamedTuple):
    """Each row's value by name, NaN where it is blank, and the column that gave it."""

    values: dict[str, np.ndarray]
    columns: dict[str, int]

    def filled(self, rows: int, *names: str) -> np.ndarray:
        """Say of each row whether it gives any of these."""
        given = (~np.isnan(self.values[name]) for name in names if name in self.values)
        return np.any([np.zeros(rows, bool), *given], axis=0)

    def held(self, rows: int) -> np.ndarray:
        """Say of each row whether it gives a voltage that may be held."""
        return self.filled(rows, HELD, _HOLDING)


def of_row(values: Mapping[str, np.ndarray], row: int) -> dict[str, float]:
    """Return the values that one row gives."""
    return {name: float(x[row]) for name, x in values.items() if not np.isnan(x[row])}


def describe_row(protocol: Protocol, settings: Mapping[str, float]) -> str:
    """Put a protocol and what goes with it in a few words."""
    return ", ".join([Randomness.of(settings).describe(protocol), *words(settings)])


def words(settings: Mapping[str, float]) -> list[str]:
    """Write each setting of the model as `name=value`."""
    own = (name for name in settings if name not in Randomness._fields)
    return [f"{name.removeprefix('rule.')}={settings[name]:g}" for name in own]


def _in_our_units(table: Table, column: int) -> np.ndarray:
    """Read a parameter. Only a unit in brackets counts, since `tau_s` may be its whole name."""
    name = table.header[column]
    unit = schema.heading(name).unit if name.endswith((")", "]")) else None
    to = next((x for x in _OUR_UNITS if unit in units.like(x)), None)
    if unit and not to:
        table.doubt(column, "its unit is not converted. Give the values in the parameter's own.")
    return table.quantity(column, to) if to else table.numbers(column)


def _known(table: Table, role: str, column: int) -> np.ndarray:
    """Read a column that the schema knows, in our unit, and refuse values that cannot be right."""
    unit, stated = _UNITS[role], table.named_unit(column)
    values = table.numbers(column) if unit == schema.ANY else table.quantity(column, unit)
    largest = np.nanmax(abs(values), initial=0)
    if role in ("w0", "duration_s"):
        table.refuse(values <= 0, "{} must be greater than 0.", column)
    elif role != "holding_mV":
        table.refuse(values < 0, "{} cannot be negative.", column)
    if role == "duration_s" and not stated:
        raise table.error("is this in s or ms? Put the unit in the name.", column=column)
    if role == "distance" and 0 < largest < 2:
        raise table.error("the distances look like mm. Give them in µm.", column=column)
    if unit == "ms" and 0 < largest < 0.05:
        table.doubt(column, "the times look like seconds. End the column's name with _s or _ms.")
    return values


def read_varied(table: Table, found: Mapping[str, int], parameters: Collection[str]) -> Varied:
    """Read the columns with such a role in `found`, and those that name a parameter."""
    result = Varied({}, {})

    def add(name: str, values: np.ndarray, column: int) -> None:
        if name in result.columns:
            both = table.listed([result.columns[name], column])
            raise table.error(f"the {both} both give {name}. Keep only one.")
        if not np.isnan(values).all():
            result.values[name], result.columns[name] = values, column

    poisson = any("poisson" in role for role in found)
    for role, column in found.items():
        # These two may also be labels, such as `distal`. A duration may be that of anything.
        label = role in ("distance", "holding_mV") and not table.has_numbers(column)
        if role in _NAMES and not label and (poisson or role != "duration_s"):
            for name in _NAMES[role]:
                add(name, _known(table, role, column), column)
    for column in table.unused(found.values()):
        bare = schema.without_brackets(table.header[column])
        name = bare if bare in parameters else schema.setting(bare)
        if name and table.has_numbers(column):
            add(name.removeprefix(schema.EITHER), _in_our_units(table, column), column)
    return result


def into_protocols(
    table: Table, varied: Varied, protocols: Sequence[Protocol]
) -> tuple[list[Protocol], Varied]:
    """Move the signals into the protocols. Return those, and what stays beside them."""
    values, columns = dict(varied.values), dict(varied.columns)
    if (holding := values.pop(_HOLDING, None)) is not None:
        # A cell that spikes is not clamped: its holding potential is only where it rested.
        spiking = [np.size(p.post) > 0 or "post.v" in p.signals for p in protocols]
        spiking |= varied.filled(len(table), "post_poisson")
        column = columns.pop(_HOLDING)
        if HELD not in values and not (spiking & ~np.isnan(holding)).any():
            values[HELD], columns[HELD] = holding, column
    if HELD in values and 0 < np.nanmax(abs(values[HELD])) < 1:
        message = "the voltages look like volts. Put (V) in the name, or give them in mV."
        raise table.error(message, column=columns[HELD])
    names = [name for name in values if name.startswith("signal.")]
    signals = {name.removeprefix("signal."): values.pop(name) for name in names}
    result = []
    for row, protocol in enumerate(protocols):
        own = of_row(signals, row)
        try:
            Randomness.of(of_row(values, row))
            if own.keys() & protocol.signals.keys():
                raise InputError("the row has both a trace and a held voltage.")
            changed = dict(protocol.signals, **own)
            result.append(dataclasses.replace(protocol, signals=changed) if own else protocol)
        except InputError as error:
            raise table.error(str(error), row) from None
    return result, Varied(values, columns)
