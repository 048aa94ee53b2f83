"""Read the sweeps of one channel, recorded in voltage clamp or in current clamp.

A sweep here is one repeat of a recording, and has nothing to do with `pj.sweep`. Sweeps may differ
in length and in sampling, so all are interpolated onto one clock that has every sample time of
each.
"""

import math
import re
from dataclasses import dataclass

import numpy as np

from plasticity_jax.io import files, mapping, recordings, schema, voltage
from plasticity_jax.io.recordings import Channel, Recording
from plasticity_jax.io.table import Table, is_value
from plasticity_jax.support import units
from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.text import ADVICE
from plasticity_jax.support.tracing import require

_OURS = {own: ours for ours in ("mV", "pA") for own in units.like(ours)}


@dataclass(frozen=True, eq=False, repr=False)
class Sweeps:
    """Repeats of a recording from one electrode. Make one of arrays, or with `read_sweeps`.

    Attributes:
        times: The time of each sample in ms, the same in every sweep.
        values: `[sweep, sample]`. A sweep that is shorter than the others ends in NaN.
        unit: `mV` or `pA`. Values in another unit of voltage or current are converted.
        starts: When each sweep began, in ms after the first, if that is known.
    """

    times: np.ndarray
    values: np.ndarray
    unit: str
    starts: np.ndarray | None = None

    def __post_init__(self) -> None:
        unit, times = _unit(self.unit), np.asarray(units.plain(self.times, "ms", "times"), float)
        values = np.atleast_2d(np.asarray(units.plain(self.values, unit, "values"), float))
        require(
            values.shape[1:] == times.shape and times.size > 1 and values.size,
            f"Sweeps needs values as [sweep, sample], got {values.shape} for {times.size} times.",
        )
        require(np.diff(times) > 0, "The times of Sweeps must increase.")
        starts = self.starts if self.starts is None else np.asarray(self.starts, float)
        require(starts is None or starts.shape == (len(values),), "Give each sweep one start.")
        values = units.convert(values, unit, _OURS[unit])
        vars(self).update(times=times, values=values, unit=_OURS[unit], starts=starts)

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"<{len(self)} sweeps of {np.ptp(self.times):g} ms, in {self.unit}>"

    @property
    def dt(self) -> float:
        """The usual time between samples, in ms."""
        return float(np.median(np.diff(self.times)))

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return `[sweep, time]`, interpolated between the samples and NaN beyond them."""
        return np.array([np.interp(times, self.times, x, np.nan, np.nan) for x in self.values])


def _unit(text: str) -> str:
    if (unit := units.symbol(str(text)) or "") not in _OURS:
        raise unknown("unit", text, _OURS)
    return unit


def read_sweeps(
    path: Recording,
    unit: str | None = None,
    *,
    channel: str | None = None,
    interval: float | None = None,
    time_unit: str | None = None,
    dt: float | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Sweeps:
    """Read the currents or voltages of one channel, in pA or mV.

    Args:
        path: Whatever `read_voltage` reads. The sweeps of several files follow each other.
        unit: The unit of the values, such as `pA`, `nA` or `mV`, if the file lacks it.
        channel: Its name or its unit, if the file has several. `*` stands for any text.
        interval: The time in ms from the start of one sweep to that of the next, if the file
            lacks it. A continuous recording is cut into sweeps of this length.
        time_unit: As for `read_voltage`, like `dt`, `sheet` and `decimal`.
    """
    unit, time_unit = unit and _unit(unit), units.stated(time_unit, "ms")
    for name, value in dict(interval=interval, dt=dt).items():
        require(value is None or 0 < value < math.inf, f"{name} must be greater than 0 ms.")
    items, found = recordings.items(path), list[Channel]()
    for item in items:
        source = recordings.source_of(item)
        if recordings.is_table(item):
            table = files.read_table(item, known=_is_known, sheet=sheet, decimal=decimal)
            own = _from_table(table, unit, channel, time_unit, dt)
            found += _chosen(own, channel, source, None)
        else:
            require(not (time_unit or dt), f"{source} has its own times. Leave yours out.")
            own = _chosen(recordings.channels(item), channel, source, unit)
            found += [x._replace(unit=unit or x.unit) for x in own]
    kinds = [_unit(x.unit) for x in found]
    require(len({_OURS[x] for x in kinds}) == 1, "The sweeps mix currents and voltages.")
    # NWB keeps the session's clock. Tables keep theirs, which may be 0 at the stimulus.
    shifted = len(found) > 1 and not np.isnan(found[0].start)
    clocks = [np.round(x.times - shifted * x.times[0], 6) for x in found]
    times = np.unique(np.concatenate(clocks))
    require_room(24 * len(found) * len(times), "Putting the sweeps on one clock", ADVICE)
    values = [
        np.interp(times, clock, units.convert(x.values, own, _OURS[own]), np.nan, np.nan)
        for clock, x, own in zip(clocks, found, kinds, strict=True)
    ]
    starts = np.array([0.0, *(x.start - found[0].start for x in found[1:])])
    known = len(items) == 1 and (np.diff(starts) > 0).all()
    sweeps = Sweeps(times, np.array(values), _OURS[kinds[0]], starts if known else None)
    return sweeps if interval is None else _spaced(sweeps, interval)


def _spaced(sweeps: Sweeps, interval: float) -> Sweeps:
    """Give sweeps their starts, or cut a continuous recording into sweeps."""
    length = np.ptp(sweeps.times)
    if len(sweeps) > 1:
        require(interval >= length, f"interval is in ms, and a sweep lasts {length:g} ms.")
        return Sweeps(sweeps.times, sweeps.values, sweeps.unit, interval * np.arange(len(sweeps)))
    starts, times = np.arange(0, length, interval), np.arange(0, min(interval, length), sweeps.dt)
    values = sweeps.at(sweeps.times[0] + starts[:, None] + times)[0]
    return Sweeps(times, values, sweeps.unit, starts)


def _is_known(name: str) -> bool:
    said = schema.role(name, schema.VOLTAGES) in ("time", "voltage", "signal")
    return (said or schema.heading(name).unit in _OURS) and not is_value(name)


def _from_table(
    table: Table, unit: str | None, channel: str | None, time_unit: str | None, dt: float | None
) -> list[Channel]:
    """Return the traces of a table. A current cannot be told from a voltage by its values."""
    if not len(table):
        raise table.error("there are no samples.")
    names = [x for x in table.header if not channel or _is_called(channel, x)] or table.header
    kinds = {_OURS.get(unit or schema.heading(x).unit or "") for x in names} - {None}
    if not kinds and not any(schema.role(x, schema.VOLTAGES) == "voltage" for x in names):
        raise table.error("are these currents or voltages? State their unit, such as pA or mV.")
    if len(kinds) > 1:
        raise table.error("it has currents and voltages. Choose with channel='pA' or 'mV'.")
    ours = next(iter(kinds), None) or "mV"
    traces = voltage.from_table(table, unit, time_unit, dt, current=ours == "pA")
    return [Channel(x.site, x.times, x.values, ours, x.site * bool(x.group)) for x in traces]


def _is_called(wanted: str, name: str, unit: str | None = None) -> bool:
    """Whether `channel=` means this one: by its name, its unit, or the unit of its kind."""
    stem, written, _ = schema.heading(name)
    kind = _OURS.get(units.symbol(unit or written or "") or "")
    return any(mapping.matches(x, wanted) for x in (name, stem, unit or "", kind or ""))


def _chosen(
    found: list[Channel], wanted: str | None, source: str, unit: str | None
) -> list[Channel]:
    """Return the sweeps of one channel.

    Where a file does not name channels, traces whose names differ only in their last number, such
    as `Trace 1` and `Trace 2`, are sweeps of one.
    """
    channels: dict[tuple[str, str], list[Channel]] = {}
    for x in (x for x in found if x.values.size > 1):
        name = x.signal or re.sub(r"[\W_]*\d+(?=\D*$)", "", x.name)
        named = wanted and (_is_called(wanted, name, x.unit) or _is_called(wanted, x.name))
        if named or (not wanted and (unit or units.symbol(x.unit) in _OURS)):
            channels.setdefault((name, x.unit), []).append(x)
    if len(channels) == 1 or (channels and "*" in str(wanted)):
        return [x for own in channels.values() for x in own]
    offered = channels or dict.fromkeys((x.signal or x.name, x.unit) for x in found)
    listed = ", ".join(f"{name!r} ({own})" for name, own in list(offered)[:20]) or "nothing"
    if channels:
        advice = "Choose one with channel=, or take all as sweeps with channel='*'."
        raise InputError(f"{source} has several channels: {listed}. {advice}")
    lack = f"channel {wanted!r}" if wanted else "current or voltage"
    raise InputError(f"{source} has no {lack}. It holds {listed}.")
