"""Read trains of responses, from which short-term plasticity is fitted: one row per pulse.

The rows of one cell and sweep are a *series*. Series with the same label and the same intervals
are repeats of one *train*. A pulse's size is its mean response over the mean first response of the
same series, so it does not depend on how large the cells are that lack that pulse.

If one cell answers two pulses with 100 and 150 pA, and another with 20 and 10, the second pulse has
the size 80 / 60. A mean of ratios would give the small, noisy cell as much weight as the large one.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from plasticity_jax.io import outcomes, pooling, schema
from plasticity_jax.io.table import Table
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support import units

_UNCOUNTED = "the pulses of this train do not count up from 1. Each needs a row."


class Trains(NamedTuple):
    """For each response: the spikes up to it, its size relative to the first, and its train."""

    protocols: list[Protocol]
    sizes: np.ndarray
    sem: np.ndarray | None
    n: np.ndarray
    trains: list[str]
    rows: list[int]


def holds_trains(table: Table) -> bool:
    """Whether a table has responses to pulses, and no protocol of long-term plasticity."""
    roles = {x.role for name in table.header for x in schema.spelt_as(name, schema.TRAINS)}
    timed = "t_ms" in roles or {"pulse", "freq_hz"} <= roles
    paired = any(schema.role(x, schema.CONDITIONS) in ("lag_ms", "pre_ms") for x in table.header)
    return "amplitude" in roles and timed and not paired


def _timing(table: Table, found: dict[str, int]) -> tuple[np.ndarray, list[str]]:
    """Return the time of each row's pulse, and the label of its train."""
    rates, names = np.ones(len(table)), [""] * len(table)
    if "freq_hz" in found:
        rates = table.quantity(found["freq_hz"], "Hz")
        table.refuse(~(rates > 0), "this must be a number greater than 0.", found["freq_hz"])
        names = [f"{rate:g} Hz" for rate in rates]
    column = found.get("t_ms", found.get("pulse", 0))
    times = table.quantity(column, "ms") if "t_ms" in found else table.numbers(column) * 1e3 / rates
    table.refuse(np.isnan(times), "this must be a number.", column)
    labels = [found[x] for x in ("condition", "train") if x in found]
    if labels := labels or [k for k in [table.find("file")] if k is not None and table.files]:
        own = [", ".join(filter(None, x)) for x in zip(*map(table.labels, labels), strict=True)]
        varies = len(set(zip(own, names, strict=True))) > len(set(own))
        names = [f"{x}, {rate}" if varies else x for x, rate in zip(own, names, strict=True)]
    return times, names


def _series(table: Table, rows: pd.DataFrame, anonymous: bool) -> list[pd.DataFrame]:
    """Split the rows of one label into series, each in order of time and counted from its start."""
    found = []
    for _, own in rows.groupby(["cell", "sweep"], sort=False):
        repeats = own.groupby("time").cumcount()
        # Without a column for them, repeats can be told apart only if each has every pulse.
        if repeats.any() and (own["time"].value_counts().nunique() > 1 or not anonymous):
            problem = "this pulse has a row already."
            advice = "Tell the rows apart in a column train, cell or sweep."
            raise table.error(f"{problem} {advice}", int(own.loc[repeats > 0, "row"].iloc[0]))
        found += [x.sort_values("time") for _, x in own.groupby(repeats)]
    return [x.assign(time=np.round(x["time"] - x["time"].iloc[0], 6)) for x in found]


def _trains(
    table: Table, found: dict[str, int], series: list[pd.DataFrame]
) -> list[tuple[np.ndarray, pd.DataFrame]]:
    """Gather series by their intervals. Return each train's spikes, and its rows with a `place`.

    A series that lacks some rows joins a longer one: at its pulse numbers if it has them, at its
    times if the table names the train, and otherwise only if it is the other's beginning.
    """
    trains: list[tuple[np.ndarray, list[pd.DataFrame]]] = []
    lowest = min(x["pulse"].iloc[0] for x in series)
    for own in sorted(series, key=len, reverse=True):
        times, places, row = own["time"].to_numpy(), np.arange(len(own)), int(own["row"].iloc[0])
        if "pulse" in found:
            places = (own["pulse"] - lowest).to_numpy()
            if lowest not in (0, 1) or places[0] != 0 or not (np.diff(places) >= 1).all():
                raise table.error(_UNCOUNTED, row, found["pulse"])
        for spikes, members in trains:
            named = "train" in found and "pulse" not in found
            at = np.searchsorted(spikes, times) if named else places.astype(int)
            if at[-1] < len(spikes) and (spikes[at] == times).all():
                members.append(own.assign(place=at))
                break
        else:
            if places[-1] != len(own) - 1:
                raise table.error(_UNCOUNTED, row, found["pulse"])
            if len(own) < 2 or np.median(np.diff(times)) < 0.5:
                message = "a train needs two or more pulses, in ms unless the column's name says s."
                raise table.error(message, row)
            trains.append((times, [own.assign(place=np.arange(len(own)))]))
    joined = [(spikes, pd.concat(_with_first(table, x) for x in own)) for spikes, own in trains]
    return sorted(joined, key=lambda train: train[1]["row"].min())


def _with_first(table: Table, series: pd.DataFrame) -> pd.DataFrame:
    if np.isnan(first := series["size"].iloc[0]):
        raise table.error("the first response is missing.", int(series["row"].iloc[0]))
    # Sweeps are averaged within their cell. Without cells, each series counts as one.
    owner = series["cell"].iloc[0] or str(series["row"].iloc[0])
    return series.assign(first=first, owner=owner).dropna(subset="size")


def _pulses(table: Table, rows: Any) -> pd.DataFrame:
    """Return each pulse of a train, with its size and error relative to the first response."""
    if rows["owner"].nunique() == 1:  # The sweeps of a single cell are all there is to compare.
        rows = rows.assign(owner=rows["row"])
    cells = rows.groupby(["place", "owner"])[["row", "size", "first", "error", "n"]]
    by_pulse = cells.mean().assign(row=cells.min()["row"]).groupby("place")
    mean, count = by_pulse.mean(), by_pulse.size()
    if (mean["first"] == 0).any():
        raise table.error("the first response is 0.", int(rows["row"].min()))
    error = (by_pulse["size"].sem() / abs(mean["first"])).where(count > 1)
    return pd.DataFrame(
        dict(
            row=by_pulse["row"].min(),
            size=mean["size"] / mean["first"],
            sem=error.fillna(mean["error"] / abs(mean["first"])),
            n=mean["n"].where(count == 1, count),
        )
    )


def read_trains(
    table: Table, found: dict[str, int], groups: list[str], used: list[int], assumed: float | None
) -> Trains:
    """Read each train.

    Args:
        found: The column of each role.
        groups: The group of each row.
        used: The columns that chose or grouped the rows.
        assumed: The s.e.m. of responses that have none.
    """
    times, names = _timing(table, found)
    names = [": ".join(filter(None, x)) for x in zip(groups, names, strict=True)]
    cells, rest = pooling.cell_of(table, found), table.unused([*used, *found.values()])
    sweeps = table.labels(found["sweep"]) if "sweep" in found else [""] * len(table)
    # Rows are compared by their place in a series, since its times may be those of the day.
    drugs = [table.labels(k) for k in rest if table.role(k, (schema.TREATMENT,))]
    series = [np.array(x) for x in (names, cells, sweeps, *drugs)]
    places = pd.Series(times).groupby(series).rank("dense")
    names, rest = pooling.told_apart(table, found, rest, names, places.tolist())
    table.warn_of_unused(rest)
    unit = table.named_unit(found["amplitude"]) or ""
    if unit in (*units.like("ms"), *units.like("Hz")):
        raise table.error(f"a response cannot be in {unit}.", None, found["amplitude"])
    n, spread = outcomes.counts(table, found.get("n")), found.get("sem", found.get("sd"))
    n, errors = np.where(np.isnan(n) & ("cell" in found), 1, n), np.full(len(table), np.nan)
    if spread is not None:
        errors = table.quantity(spread, unit) if unit else table.numbers(spread)
        if not unit and (own := table.named_unit(spread)):
            raise table.error(f"this is in {own}, but the amplitudes have no unit.", None, spread)
    rows = pd.DataFrame(
        dict(
            row=range(len(table)),
            cell=cells,
            sweep=sweeps,
            time=times,
            pulse=table.numbers(found["pulse"]) if "pulse" in found else 0,
            size=table.numbers(found["amplitude"], unit),
            error=errors if "sem" in found else errors / np.sqrt(n),
            n=n,
        )
    )
    protocols, labels, parts = [], [], []
    for own in pooling.grouped(names):
        trains = _trains(table, found, _series(table, rows.iloc[own], spread is None))
        for number, (spikes, members) in enumerate(trains, start=1):
            parts.append(pulses := _pulses(table, members))
            protocols += [Protocol(spikes[: place + 1]) for place in pulses.index]
            name = (names[own[0]] or "train") + f" #{number}" * (len(trains) > 1)
            labels += [name] * len(pulses)
    result = pd.concat(parts)
    sem, first_rows = result["sem"].to_numpy(), result["row"].astype(int).tolist()
    sizes, counts = result["size"].to_numpy(), result["n"].to_numpy()
    usable, first = sem > 1e-12, result.index == 0
    zeros = spread is not None and (sem[~first] == 0).any()
    if weighted := usable.any() or assumed or zeros:
        # A pulse that was measured only once takes the scatter between repeats of the others.
        scatter = np.mean((sem * np.sqrt(counts))[usable]) if spread is None and usable.any() else 0
        fill = assumed or (scatter or np.nan) / np.sqrt(np.nan_to_num(counts, nan=1))
        # A first response is 1 by definition, so it needs no s.e.m.
        sem = np.where(first, 0.0, np.where(usable, sem, fill))
        if (lacking := np.isnan(sem)).any():
            message = "the s.e.m. is missing or 0. Fill it in, or assume a value with sem= (--sem)."
            raise table.error(message, first_rows[lacking.argmax()], spread)
    return Trains(protocols, sizes, sem if weighted else None, counts, labels, first_rows)
