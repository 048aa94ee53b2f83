"""Read voltage traces from a user's file.

A table may be wide, with a column for each site; long, with a column that says which neuron or
sweep a row is of; or both. `from_table` sorts its columns in turn:

1. `_clocks` takes the columns of times.
2. `_groups` takes those that divide the rows, as NEST's `sender` does.
3. `_sites` takes the voltages from what is left, and `_pair` gives each its clock.

Each site in each group of rows is then one trace. Any other column is named in a warning.
"""

import dataclasses
import itertools
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from plasticity_jax.io import files, recordings, schema
from plasticity_jax.io.delimited import INDEX
from plasticity_jax.io.recordings import Recording
from plasticity_jax.io.schema import VOLTAGES, heading, key
from plasticity_jax.io.table import SAMPLE, Table, are_ids, is_value
from plasticity_jax.io.variables import natural
from plasticity_jax.support import units
from plasticity_jax.support.errors import InputError, warn

_SAME_SAMPLE = 1e-3  # mV
_LARGEST = 1000  # mV. No membrane stands this.
_FASTEST_SAMPLING = 0.002  # ms. A shorter step suggests that the times are in seconds.
_DIVIDERS = ("sender", "sweep", "part", "index")  # Roles that say which trace a row belongs to.


class _Trace(NamedTuple):
    source: str
    site: str
    group: str  # The sender or sweep, if the file has a column for it.
    times: np.ndarray
    values: np.ndarray


def read_voltage(
    path: Recording,
    unit: str | None = None,
    *,
    time_unit: str | None = None,
    dt: float | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Read one voltage trace per site, as `{site: (times, values)}` in ms and mV, as float64.

    The file has a column of times and a column for each site, or a column of times for each
    site. Samples may be unevenly spaced, and shorter traces padded with blanks or NaN. A site
    takes its column's name without the unit; unnamed columns become `site_1`, `site_2`, ...

    Args:
        path: A text, CSV, ATF, xlsx, `.npy`, `.npz` or `.mat` file; with Neo, also ABF, NWB
            and its other formats, and its objects. A list, or a pattern with `*`, is read as one
            recording.
        unit: `mV`, `V` or `uV`. By default the header's, or else mV; values that look like
            volts are then refused.
        time_unit: `ms`, `s`, `us` or `min`. By default the header's, or else ms.
        dt: The sampling interval in ms, for a file with no column of times.
        sheet: The sheet of a workbook, or the struct of a MATLAB file.
        decimal: The decimal mark, `.` or `,`, for a file that leaves it in doubt.
    """
    unit, time_unit = units.stated(unit, "mV"), units.stated(time_unit, "ms")
    if dt is not None and not 0 < dt < math.inf:
        raise InputError(f"dt must be greater than 0 ms, got {dt:g}.")
    paths, found = recordings.items(path), []
    for one in paths:
        if recordings.is_table(one):
            table = files.read_table(one, known=_is_known, sheet=sheet, decimal=decimal)
            # NEST leaves an empty file for a thread that has no recorded neuron.
            found += from_table(table, unit, time_unit, dt) if len(table) else []
        elif time_unit or dt:
            raise InputError(f"{recordings.source_of(one)} has its own times. Leave yours out.")
        else:
            found += _from_recording(one, unit)
    if empty := [f"{x.site}_{x.group}".strip("_") for x in found if not x.times.size]:
        warn(f"{found[0].source}: left out {', '.join(map(repr, empty[:20]))}: no samples.")
    if len(empty) == len(found):
        raise InputError(f"{paths[0]}: there are no voltage samples in the file.")
    files.warn_of_other_threads(paths)
    several = len({trace.group for trace in found}) > 1
    traces: dict[str, _Trace] = {}
    for trace in (x for x in found if x.times.size):
        site = f"{trace.site}_{trace.group}" if several and trace.group else trace.site
        if (first := traces.setdefault(site, trace)) is not trace:
            where = " and ".join(dict.fromkeys([first.source, trace.source]))
            raise InputError(f"{where}: two columns are called {site!r}. Name them apart.")
    return {site: (trace.times, trace.values) for site, trace in traces.items()}


def like_a_membrane(values: np.ndarray) -> bool:
    """Whether the median of the values is a plausible membrane potential in mV."""
    values = values[~np.isnan(values)]
    return bool(values.size and -120 < np.median(values) < -20)


def _is_known(name: str) -> bool:
    said = schema.role(name, VOLTAGES) == "time" or heading(name).unit in units.like("mV")
    return (said or schema.role(name, VOLTAGES) == "voltage") and not is_value(name)


def _checked(
    times: np.ndarray,
    values: np.ndarray,
    error: Callable[[str, int], InputError],
    largest: float = _LARGEST,
) -> tuple[np.ndarray, np.ndarray]:
    """Cut off a trace's padding, drop repeated samples, and check what remains.

    `error` builds the error for a message and the index of a sample.
    """
    if not (filled := np.flatnonzero(~np.isnan(values))).size:
        return np.empty(0), np.empty(0)
    rows = np.arange(filled[0], filled[-1] + 1)
    # NEURON's variable-step method records a sample before and after each event.
    repeated = (np.diff(times[rows]) == 0) & (abs(np.diff(values[rows])) <= _SAME_SAMPLE)
    rows = rows[np.append(~repeated, True)]
    times, values = times[rows], values[rows]
    faults = {
        "a trace needs at least two samples.": np.array([len(rows) < 2]),
        "this sample has no time.": np.isnan(times),
        "a sample is missing inside the trace. Fill it in, or delete the row.": np.isnan(values),
        "the time does not increase. Give each sweep its own column, and the times enough "
        "digits.": np.diff(times, prepend=-np.inf) <= 0,
        f"the values reach {np.nanmax(abs(values)):g} mV in size, which is too large for a "
        "membrane. State their true unit with unit=.": abs(values) > largest,
    }
    for message, wrong in faults.items():
        if wrong.any():
            raise error(message, int(rows[wrong.argmax()]))
    return times, values


def _from_recording(item: recordings.Item, stated: str | None) -> list[_Trace]:
    source, traces, others = recordings.source_of(item), [], []
    for name, times, values, written, *_ in recordings.channels(item):
        if (unit := units.symbol(written) or "") not in units.like("mV"):
            others.append(f"{name!r} ({written})")
            continue
        if stated and stated != unit and not traces:
            warn(f"{source}: read in {stated}, though the file says {unit}.")

        def error(message: str, sample: int, name: str = name) -> InputError:
            return InputError(f"{source}, {name!r}, sample {sample}: {message}")

        samples = _checked(times, units.convert(values, stated or unit, "mV"), error)
        traces.append(_Trace(source, name, "", *samples))
    listed = ", ".join(others[:20])
    if not traces:
        raise InputError(f"{source} holds no voltage" + (f", only {listed}." if others else "."))
    if others:
        warn(f"{source}: ignored {listed}: not a voltage.")
    return traces


def from_table(
    table: Table, unit: str | None, time_unit: str | None, dt: float | None, current: bool = False
) -> list[_Trace]:
    """Return a table's voltages in mV or, with `current`, its currents in pA."""
    table = _with_inferred_names(table, dt)
    clocks = _clocks(table, time_unit, dt)
    groups, dividers = _groups(table, next(iter(clocks.values())))
    rest = [k for k in range(len(table.header)) if k not in (*clocks, *dividers)]
    if current:
        sites = _picoamperes(table, rest, unit)
    else:
        sites = _millivolts(table, _sites(table, rest), unit)
    own_clock, traces = _pair(table, list(clocks), list(sites)), []
    for number, (column, values) in enumerate(sites.items(), start=1):
        name = heading(table.header[column]).stem or f"site_{number}"
        for group, rows in groups.items():
            samples = _checked(
                clocks[own_clock[column]][rows],
                values[rows],
                lambda message, k, r=rows, c=column: table.error(message, int(r[k]), c),
                math.inf if current else _LARGEST,
            )
            traces.append(_Trace(table.source, name, group, *samples))
    ignored = table.unused([*clocks, *dividers, *sites])
    kind, ending = ("current", "pA") if current else ("voltage", "mV")
    table.warn_of_unused(ignored, f" (not a {kind}). To read one, end its name with _{ending}.")
    return traces


def _rises(values: np.ndarray | None) -> bool:
    steps = np.empty(0) if values is None else np.diff(values[~np.isnan(values)])
    return bool(steps.size and (steps > 0).all())


def _with_inferred_names(table: Table, dt: float | None) -> Table:
    """Name the column of times in the layouts that leave it unnamed.

    In a file with no names it is the first, or the second after the senders of NEST 2. Under
    pandas' names it may be the index.
    """
    names = list(table.header)
    own = [k for k in range(len(names)) if not table.labels_rows(k)]
    if dt is not None or any(schema.role(x, VOLTAGES) == "time" for x in names):
        return table
    indexed = names[0] in (INDEX, "index") and _rises(table.numbers_if_any(0))
    if indexed and (np.diff(table.numbers(0)) != 1).any():  # Steps of 1 only count the rows.
        names[0] = "time"
    elif len(own) > 1 and schema.are_placeholders([names[k] for k in own]):
        first = table.numbers(own[0])
        if len(own) > 2 and are_ids(first).all() and 2 * len(set(first)) <= len(first):
            names[own.pop(0)] = "sender"  # Times would not repeat.
            names[own[1]] = "V_m" if len(own) == 2 else names[own[1]]
        names[own[0]] = "time"
    return dataclasses.replace(table, header=tuple(names))


def _clocks(table: Table, unit: str | None, dt: float | None) -> dict[int, np.ndarray]:
    """Return the times in ms by column. Times computed from `dt` have the key -1."""
    found = [
        column
        for column, name in enumerate(table.header)
        if (role := schema.role(name, VOLTAGES)) == "time"
        or (not role and heading(name).unit in ("ms", "s", "us"))
    ]
    # A bare `s` beside `time` is a variable.
    found = [column for column in found if heading(table.header[column]).stem] or found
    if dt is not None:
        if found:
            raise table.error("dt was given, but the file has its own times.", None, found[0])
        return {-1: dt * np.arange(len(table))}
    if not found:
        table.roles(VOLTAGES)  # This refuses a time in the wrong unit, with the better message.
        raise table.error("no column is called time. Name one time_ms, or give the interval dt.")
    clocks = {column: table.quantity(column, "ms", unit) for column in found}
    for column, times in clocks.items():
        steps = np.diff(np.unique(times[~np.isnan(times)]))
        if unit is None and steps.size and (step := np.median(steps)) <= _FASTEST_SAMPLING:
            problem = f"the samples are {step:g} ms apart, so the times look like seconds."
            table.doubt(column, f"{problem} State time_unit, s or ms.")
    return clocks


def _pair(table: Table, clocks: list[int], sites: list[int]) -> dict[int, int]:
    """Return the column of times for each site.

    Names decide: `t_dend` belongs to `v_dend`, wherever it stands. The sites that are left take
    the times that are left: the only column or, in a table laid out as time, site, time, site,
    the nearest to their left.
    """
    if len(clocks) == 1:
        return dict.fromkeys(sites, clocks[0])

    def words(column: int) -> set[str]:
        stem = re.sub(rf"^[tv](?={schema.PLACES})", "", key(heading(table.header[column]).stem))
        found = re.findall(r"\d+|[^\W\d_]+", stem)
        return set(found) - {"t", "ts", "time", "times", "timestamp", "timestamps"}

    pairs, own = {}, {clock: words(clock) for clock in clocks}
    for site, name in ((site, words(site)) for site in sites):
        # A clock fits if the site's name has all of its words. Of several, the fullest wins.
        fitting = [clock for clock in clocks if own[clock] and own[clock] <= name]
        best = [x for x in fitting if all(own[y] <= own[x] for y in fitting)]
        pairs |= {site: best[0]} if len(best) == 1 else {}
    free = [clock for clock in clocks if clock not in pairs.values()]
    rest = [site for site in sites if site not in pairs]
    if len(free) == 1 or not rest:
        return pairs | dict(itertools.product(rest, free))
    nearest = {site: max((x for x in free if x < site), default=-1) for site in rest}
    # The variables of a MATLAB or NumPy file, whose rows are "index", have no order to go by.
    ordered = table.row_word != "index" or len({table.header[clock] for clock in free}) == 1
    if not ordered or set(nearest.values()) != {x for x in free if x < max(rest)}:
        raise table.error(
            f"cannot tell which times go with {table.listed(rest)}. Name each pair alike, as "
            "t_soma and v_soma."
        )
    return pairs | nearest


def _groups(table: Table, times: np.ndarray) -> tuple[dict[str, np.ndarray], list[int]]:
    """Return the rows of each sender or sweep, and the columns that identify them.

    A column such as `sweep` divides the rows only if the time starts anew somewhere, and if it has
    a few whole numbers or labels. Otherwise it may be a site that happens to have that name.
    """
    labels, restarts = {}, (np.diff(times) <= 0).any()
    for column, name in enumerate(table.header):
        nest = key(name) in ("sender", "senders")
        if nest or (restarts and schema.role(name, VOLTAGES) in _DIVIDERS):
            own, values = table.labels(column), table.numbers_if_any(column)
            whole = values is None or are_ids(values[~np.isnan(values)]).all()
            if nest or (whole and 1 < len(set(own)) <= len(table) / 2):
                table.refuse(np.array(own) == "", "the sender or sweep is missing.", column)
                labels[column] = own if values is None else values.astype(int).astype(str)
    if not labels:
        return {"": np.arange(len(table))}, []
    rows = pd.DataFrame(labels).groupby(list(labels)).indices
    groups = {"_".join(np.atleast_1d(name)): np.asarray(own) for name, own in rows.items()}  # pyright: ignore
    return {name: groups[name] for name in sorted(groups, key=natural)}, list(labels)


def _sites(table: Table, candidates: list[int]) -> list[int]:
    """Return the columns that hold voltages.

    A unit decides first, then a name. Values are asked only about a name that could mean either,
    such as `m` or `cell`, and about the further variables that NEST records beside `V_m`.
    """
    sure, unsure = [], []
    for column in candidates:
        name = table.header[column]
        unit, role = heading(name).unit, schema.role(name, VOLTAGES)
        if len(table) > 2 and np.flatnonzero(pd.notna(table.cells(column))).tolist() == [0]:
            continue  # A single number: a setting that was saved beside the traces.
        if unit or role == "voltage":
            sure += [column] if not unit or unit in units.like("mV") else []
        elif not any(map(is_value, table.text(column, SAMPLE))) and any(table.labels(column)):
            continue  # Text.
        elif not role and table.find("sender") is None:
            sure.append(column)
        elif key(name) != "i" and role in (None, "state", "sender", "sweep", "part"):
            values = table.numbers_if_any(column)
            if values is not None and not are_ids(values).all():  # Not a number, or a flag.
                (sure if like_a_membrane(values) else unsure).append(column)
    if not (sure or unsure):
        seen = f" among {', '.join(map(repr, table.header))}" if any(table.header) else ""
        raise table.error(f"there is no column of voltages{seen}. End its name with _mV.")
    return sure or unsure


def _picoamperes(table: Table, candidates: list[int], stated: str | None) -> dict[int, np.ndarray]:
    """Return the columns whose names give a unit of current, or else those that could be one."""
    named = [k for k in candidates if table.named_unit(k) in units.like("pA")]
    bare = (k for k in candidates if not table.named_unit(k))
    found = named or [
        k
        for k in bare
        if table.role(k, VOLTAGES) in (None, "signal", "sweep") or key(table.header[k]) == "i"
    ]
    return {k: table.quantity(k, "pA", stated) for k in found}


def _millivolts(table: Table, sites: list[int], stated: str | None) -> dict[int, np.ndarray]:
    """Return the values of each site. If a name says nothing, they must look like mV."""
    bare = [k for k in sites if not table.named_unit(k)]
    # Brackets such as those of NEURON's `soma.v(0.5)` hold no unit, so `bare` names take mV.
    found = {k: table.quantity(k, "mV", stated or ("mV" if k in bare else None)) for k in sites}
    small = not any((abs(found[k]) >= 1).any() for k in bare)
    for column, values in ((k, found[k]) for k in bare):
        if not table.role(column, VOLTAGES) and values[0] >= 0 and _rises(values):
            message = "the values only rise, as times do. Name the column time_ms or voltage_mV."
            raise table.error(message, None, column)
        if not stated and (like_a_membrane(1e3 * values) or (small and (abs(values) > 0).any())):
            raise table.error("the values look like volts. State the unit, V or mV.", None, column)
    return found
