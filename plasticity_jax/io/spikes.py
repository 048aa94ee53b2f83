"""Read spike times from a user's file.

A *sender* is NEST's word for the neuron that fired. The work is in telling which column has the
times and which the senders, and in refusing three files that would otherwise give a wrong train:
one in seconds that does not say so, one with a row for each sample of a voltage, and one whose
trials would be mixed.
"""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from plasticity_jax.io import files, recordings, schema
from plasticity_jax.io.delimited import INDEX
from plasticity_jax.io.recordings import Recording
from plasticity_jax.io.schema import SPIKES, heading
from plasticity_jax.io.table import Table, are_ids, frame_of, overlapping
from plasticity_jax.io.voltage import like_a_membrane
from plasticity_jax.support import units
from plasticity_jax.support.errors import InputError, unknown, warn

_SHORTEST_INTERVAL = 1.0  # ms: no neuron fires a quarter of its spikes closer than this.
_NOBODY = -1  # The sender of spikes in a file that names none.


def read_spikes(
    path: Recording,
    unit: str | None = None,
    sender: int | None = None,
    *,
    column: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> np.ndarray:
    """Read one neuron's spike times, in ms, sorted, as float64. Repeated times are kept.

    The file holds times alone, or senders and times (as NEST and Brian2 record them), as text,
    CSV, xlsx, `.npy`, `.npz` or `.mat`. A file with no spikes gives an empty array.

    Args:
        path: The file, or an object of Neo's. A list of files, or a pattern with `*`, is read as
            one recording.
        unit: `ms`, `s`, `us` or `min`. By default the header's, or else ms; times that look
            like seconds are then refused.
        sender: The neuron to read, if the file has several.
        column: The column or array of times, if the names do not make it clear.
        sheet: The sheet of a workbook, or the struct of a MATLAB file.
        decimal: The decimal mark, `.` or `,`, for a file that leaves it in doubt.
    """
    paths = recordings.items(path)
    source, senders, times = _read(paths, unit, column, sheet, decimal, sender is None)
    present = np.unique(senders)
    if sender not in present:
        files.warn_of_other_threads(paths)
    shown = [*present[:3], "...", present[-1]] if len(present) > 8 else present
    listed = ", ".join(map(str, shown))
    if sender is None:
        if len(present) > 1:
            raise InputError(f"{source}: there are {len(present)} senders ({listed}). Choose one.")
        return times
    if _NOBODY in present:
        raise InputError(f"{source}: sender {sender} was asked for, but the file names no senders.")
    if present.size and sender not in present:
        warn(f"{source}: sender {sender!r} has no spikes. The senders are {listed}.")
    return times[senders == sender]


def read_raster(
    path: Recording,
    unit: str | None = None,
    *,
    column: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Read every neuron's spikes as `(indices, times)`, in order of time, for a replay.

    Indices are the file's own: NEST counts from 1. Times alone all belong to neuron 0.
    The files and arguments are those of `read_spikes`.
    """
    paths = recordings.items(path)
    _, senders, times = _read(paths, unit, column, sheet, decimal, False)
    files.warn_of_other_threads(paths)
    return np.maximum(senders, 0), times


def _read(
    paths: Sequence[recordings.Item],
    unit: str | None,
    column: str | None,
    sheet: str | None,
    decimal: str | None,
    one_train: bool,
) -> tuple[str, np.ndarray, np.ndarray]:
    """Return a name for a recording, and its senders and times, by time and then by sender."""

    def known(name: str) -> bool:
        return name == column or schema.role(name, SPIKES) in ("time", "sender", "index")

    unit, parts = units.stated(unit, "ms"), []
    sources = list(map(recordings.source_of, paths))
    for number, path in enumerate(paths):
        if recordings.is_table(path):
            table = files.read_table(path, known=known, sheet=sheet, decimal=decimal)
            senders, times = _from_table(table, unit, column, one_train)
        elif column:
            raise InputError(f"{sources[number]} has no columns. Choose a train with sender=.")
        else:
            senders, times = recordings.spikes(path)
            if unit:
                warn(f"{sources[number]} states its own unit, which was used.")
        senders = np.full(len(times), _NOBODY) if senders is None else senders.astype(int)
        parts.append((senders, times, np.full(len(times), number)))
    senders, times, origins = map(np.concatenate, zip(*parts, strict=True))
    source = sources[0] + f" and {len(paths) - 1} more" * (len(paths) > 1)
    if (bare := senders == _NOBODY).any() and not bare.all():
        lacking = sources[origins[bare][0]]
        raise InputError(f"{lacking} names no senders, but the other files do. Read it alone.")
    if len(paths) > 1 and overlapping(times, senders, origins).size:
        raise InputError(
            f"{source}: a neuron has spikes from the same stretch of time in several files. They "
            "would mix into one train, so read each file alone."
        )
    order = np.lexsort((senders, times))
    return source, senders[order], times[order]


def _from_table(
    table: Table, unit: str | None, wanted: str | None, one_train: bool
) -> tuple[np.ndarray | None, np.ndarray]:
    """Return a table's senders, or None if it names none, and its times in ms.

    Args:
        unit: That of the times, if the user stated it.
        wanted: The column of times, if the user chose it.
        one_train: Whether one neuron is expected. A column 1, 2, 3, ... then only counts the rows.
    """
    names = table.header
    if not len(table):
        if names and not any(schema.role(x, SPIKES) or heading(x).unit or not x for x in names):
            raise table.error(f"it holds no spike times, only text such as {names[0][:60]!r}.")
        return None, np.empty(0)
    if names == ("", "") and table.source.lower().endswith(".gdf"):  # NEST 2 writes no header.
        table = dataclasses.replace(table, header=("sender", "time_ms"))
    elif len(table) == 1 and not any(names):
        row = np.concatenate([table.numbers(index) for index in range(len(names))])
        if len(row) > 2 or not are_ids(row).any():  # The times are all on one line.
            table = Table(table.source, ("",), frame_of([row], np.repeat(table.lines, len(row))))

    roles = [schema.role(name, SPIKES) for name in table.header]
    who, when = _columns(table, roles, wanted)
    times, rest = table.quantity(when, "ms", unit), table.unused([who, when])
    present = ~np.isnan(times)
    senders = np.zeros(len(table)) if who is None else table.numbers(who)
    if who is not None:
        table.refuse(present == np.isnan(senders), "a spike needs both a sender and a time.")
        table.refuse(present & ~are_ids(senders), "a sender is a whole number from 0: {}.", who)
        counts = len(table) > 2 and senders[0] in (0, 1) and (np.diff(senders) == 1).all()
        if counts and roles[who] != "sender":
            if not one_train:
                problem = "are these row numbers, or senders that fire once each?"
                raise table.error(f"{problem} Call the column row or sender.", None, who)
            who, senders = None, np.zeros(len(table))  # One neuron was asked for.
    elif (gaps := np.flatnonzero(~present[:-1] & present[1:])).size:
        warn(f"{table.where(int(gaps[0]), when)}: a time is missing, and was left out.")
    senders, times = senders[present], times[present]

    if wanted is None:
        _refuse_sampled_signals(table, roles, when, rest, times[senders == senders[:1]])
    else:  # The user picked one train, so the others need no warning.
        rest = [k for k in rest if roles[k] not in (None, "time", "train")]
    for k in (k for k in rest if roles[k] in ("sweep", "part", "treatment")):
        if overlapping(times, senders, np.array(table.labels(k))[present]).size:
            raise table.error(
                "rows that differ here would mix into one train. Split the file or, if these "
                "numbers tell neurons or trials apart, call the column sender.",
                column=k,
            )
    brian2 = {"i", "t"} <= set(names) and table.source.lower().endswith(".npz")
    rest = [k for k in rest if not (brian2 and roles[k] == "measure")]  # Its spike counts.
    table.warn_of_unused(rest, f", and read the times from {table.listed([when])}.")
    if unit is None and table.named_unit(when) in (None, "ms") and times.size:
        # Seconds that are read as ms put a neuron's spikes closer than it can fire.
        steps = pd.Series(times).sort_values().groupby(pd.Series(senders)).diff().to_numpy()
        crowded = (steps > 0).any() and np.quantile(steps[steps > 0], 0.25) < _SHORTEST_INTERVAL
        if brian2 or crowded or 0 < abs(times).max() < _SHORTEST_INTERVAL:
            why = "Brian2 saves seconds" if brian2 else f"the last is {times.max():g}"
            table.doubt(when, f"the times look like seconds ({why}). State the unit, s or ms.")
    return None if who is None else senders, times


def _columns(table: Table, roles: list[str | None], wanted: str | None) -> tuple[int | None, int]:
    """Return the column of senders, if there is one, and the column of times.

    Among names, one that means time is sought first, then one that means spikes or has a unit of
    time, and last the only column that is left.
    """
    names, every = table.header, range(len(roles))
    own = [k for k in every if not table.labels_rows(k)] or list(every)
    if wanted is None and len(names) == 1 and re.search(r"\d[.,]\d", names[0]):
        raise table.error(
            f"is {names[0]!r} a heading or a spike time? Put time_ms above the times."
        )
    unnamed = schema.are_placeholders([names[k] for k in own if names[k] != INDEX])
    if wanted is None and unnamed and len(own) < 3:
        return (None, own[0]) if len(own) == 1 else _unnamed_pair(table, *own)

    def having(*among: str | None) -> list[int]:
        return [k for k in every if roles[k] in among]

    # An `id` beside a `neuron` only counts the rows. Text that never changes names the recording.
    senders = having("sender") or having("index")
    senders = [
        k for k in senders if table.numbers_if_any(k) is not None or len({*table.labels(k)}) > 1
    ]
    if wanted is not None:
        if (found := table.find(wanted)) is None:
            raise unknown("column", wanted, filter(None, names))
        times, senders = [found], [k for k in senders if k != found]
    elif not (times := having("time")):
        table.roles(SPIKES)  # This refuses a time in the wrong unit, such as NEST's `time_step`.
        timed = [k for k in having(None) if heading(names[k]).unit in units.like("ms")]
        if not (times := having("train") + timed):
            # A name that says nothing will do, if no other column could be meant.
            rest = [k for k in own if roles[k] not in ("sender", "index", "remark")]
            times = [k for k in rest if len(rest) == 1 and not (roles[k] or heading(names[k]).unit)]
    if len(times) != 1 or len(senders) > 1:
        seen = ", ".join(map(repr, names)) if any(names) else f"{len(names)} unnamed columns"
        raise table.error(
            f"cannot tell which column holds the spike times, among {seen}. Call it time_ms (and "
            "the neuron's column sender), or choose it with column=."
        )
    return (senders[0] if senders else None), times[0]


def _unnamed_pair(table: Table, first: int, second: int) -> tuple[int, int]:
    """NEST writes the sender first and NEURON the time; whole numbers show which is which."""
    left, right = (values[~np.isnan(values)] for values in map(table.numbers, (first, second)))
    ids = [bool(are_ids(values).all()) for values in (left, right)]
    if ids == [False, True] and len(table) > 1:
        return second, first
    times_first = (np.diff(left) >= 0).all() and len(np.unique(left)) > len(np.unique(right))
    if ids[0] and not (ids[1] and times_first) and len(table) > 1:
        return first, second
    raise table.error(
        "cannot tell whether the two values are a sender and a time. Add a header such as "
        "sender,time_ms, or write one time on each line.",
        int(np.argmin(are_ids(table.numbers(first)))),
    )


def _refuse_sampled_signals(
    table: Table, roles: list[str | None], when: int, rest: list[int], times: np.ndarray
) -> None:
    """Refuse a recording that has a row for every sample. `times` are those of one sender.

    Such a file has a column named for a signal, or one whose name says nothing and that holds a
    voltage, or a flag at every tick of an even clock. A property of each spike, such as `peak_mV`,
    is none of these. Times that are called spikes are taken at their word.
    """
    if len(times) > 4 and set(times) == {0, 1}:
        raise table.error("the values are all 0 or 1. Give the times of the spikes, not bins.")
    if not roles[when] and like_a_membrane(times):
        raise table.error("the values look like voltages. If they are times, put time_ms above.")
    even = len(times) > 2 and np.allclose(np.diff(times), times[1] - times[0], rtol=0.02)

    def is_sampled(column: int) -> bool:
        if (values := table.numbers_if_any(column)) is None or roles[column]:
            return values is not None and roles[column] in ("voltage", "signal")
        return like_a_membrane(values) or (even and set(values) == {0, 1})

    if "spike" not in table.header[when].lower() and (signals := list(filter(is_sampled, rest))):
        raise table.error(
            f"the rows seem to be samples of {table.listed(signals)}, not spikes. Read voltages "
            "with read_voltage. If each row is a spike, name its time with column=."
        )
