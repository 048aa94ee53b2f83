"""Read the induction protocol of each row of a table of measurements.

A row gives the spikes of one repeat, as lists or as a lag with counts and a frequency, and then how
often and how fast that is repeated. Where columns overlap, they must agree: a protocol is never
read in part.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from plasticity_jax.io import schema
from plasticity_jax.io.schema import heading, key
from plasticity_jax.io.table import Table
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support import units
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.memory import require_room

LAYOUTS = (
    "Give each protocol as pre_ms, post_ms, n_repeats and repeat_hz; or as lag_ms, freq_hz and "
    "n_pairs; or as lag_ms, freq_hz, pairs_per_burst, n_bursts and burst_period_s."
)
ORDER = re.compile(r"(?i)(?:t[_ ]?)?(pre|post)([\W_]+(?:minus[_ ])?)(t[_ ]?)?(pre|post)")
"""Finds the two sides in the name of a lag, as in `tpre - tpost`."""

_SIDES = ("pre_ms", "post_ms")
_SIZES = ("pairs_per_burst", "n_pre", "n_post")
_REPEATS = ("n_bursts", "n_repeats", "n_pairs")
_RATES = ("freq_hz", "burst_hz", "repeat_hz")
_ROLES = (*_SIDES, "lag_ms", "burst_period_s", *_RATES, *_SIZES, *_REPEATS)
_MOST_SPIKES = 100_000
_SAME_TIME = 0.051  # ms: what rounding to a tenth can do to a lag.


class _Row(NamedTuple):
    table: Table
    number: int
    columns: dict[str, int]
    values: dict[str, float]  # Only the cells that are filled.

    def first(self, *names: str) -> str | None:
        return next((name for name in names if name in self.values), None)

    def error(self, message: str, name: str | None = None) -> InputError:
        return self.table.error(message, self.number, self.columns.get(name or ""))

    def need(self, what: str, *names: str) -> str:
        """Return the first of the named columns that is filled in this row."""
        if name := self.first(*names):
            return name
        if blank := next((name for name in names if name in self.columns), None):
            raise self.error(f"{what} is missing.", blank)
        raise self.error(f"{what} is missing. Add a column {' or '.join(names)}.")


def _numbers(table: Table, role: str, column: int) -> np.ndarray:
    """Read a column in ms, in Hz or as counts, and refuse values that cannot be right."""
    if role == "lag_ms":
        return _sign(table, column) * table.quantity(column, "ms") + 0.0  # Never -0.
    if role == "burst_period_s":
        values = table.quantity(column, "ms")
        table.refuse(values <= 0, "the period must be greater than 0.", column)
        if not table.unit(column, "ms"):
            table.refuse(values < 200, "is this in s or ms? Put the unit in the name.", column)
    elif role in _RATES:
        values = table.quantity(column, "Hz")
        table.refuse(values <= 0, "the frequency must be greater than 0 Hz.", column)
    else:
        values, least = table.numbers(column), int(role not in ("n_pre", "n_post"))
        wrong = (values < least) | (values % 1 > 0) | (values > _MOST_SPIKES)
        demand = f"the count must be a whole number from {least} to {_MOST_SPIKES}."
        table.refuse(wrong, demand, column)
    return values


def _sign(table: Table, column: int) -> int:
    """Return -1 if a lag's name says that it is the pre time minus the post time, or else 1."""
    order = ORDER.search(table.header[column])
    if not order or order[1].lower() == "post":
        return 1
    # `tpre-tpost` and `pre - post` subtract. A `pre-post interval` may run from pre to post.
    if "minus" in order[2].lower() or ("-" in order[2] and (order[3] or " " in order[2])):
        return -1
    raise table.error(
        "is this the time from pre to post, or pre minus post? Call the column, or map it to, "
        "post_minus_pre_ms or pre_minus_post_ms.",
        column=column,
    )


def _spike_lists(table: Table, column: int) -> list[np.ndarray]:
    unit = table.unit(column, "ms") or "ms"
    return [np.sort(units.convert(times, unit, "ms")) for times in table.lists(column, unit)]


def _has_lag(pre: np.ndarray, post: np.ndarray, lag: float) -> bool:
    """Whether some pre and some post spike are `lag` apart, or there is nothing to compare."""
    if np.isnan(lag) or not (pre.size and post.size):
        return True
    nearest = post[np.minimum(np.searchsorted(post, pre + lag - _SAME_TIME), len(post) - 1)]
    return bool((abs(nearest - pre - lag) <= _SAME_TIME).any())


def _lists_are_times(table: Table, columns: dict[str, int]) -> bool:
    """Whether columns such as `pre` and `post` hold spike times, in a table that also has lags.

    A unit of time says that they do. Without one, they may as well hold the size of the response
    before and after, or numbers of spikes, so they count as times only if they bear out the lags.
    """
    sides = [columns[role] for role in _SIDES if role in columns]
    names = [table.header[column] for column in sides]
    stated = all(heading(x).unit or re.search(r"^t_|time", key(x)) for x in names)
    if stated or any(";" in cell for column in sides for cell in table.text(column)):
        return True
    values = [table.numbers_if_any(column) for column in sides]
    if len(sides) == 2 and values[0] is not None and values[1] is not None:
        lags = _numbers(table, "lag_ms", columns["lag_ms"])
        if not (abs(values[1] - values[0] - lags) > _SAME_TIME).any():
            return True
    if counted := [column for column in sides if "spike" in key(table.header[column])]:
        advice = "Call the columns n_pre and n_post, or pre_ms and post_ms."
        raise table.error(
            f"are these numbers of spikes, or their times? {advice}", None, counted[0]
        )
    return False


def _columns(table: Table, found: dict[str, int]) -> dict[str, int]:
    """Return the columns of the protocol, and refuse a table that may hold more of it."""
    columns = {role: column for role, column in found.items() if role in _ROLES}
    if "lag_ms" in columns and not _lists_are_times(table, columns):
        columns = {role: column for role, column in columns.items() if role not in _SIDES}
    if not {"lag_ms", *_SIDES} & set(columns):
        names = ", ".join(filter(None, table.header)) or "no names"
        raise table.error(f"no protocol was found among the columns ({names}). {LAYOUTS}")
    for column in table.unused(found.values()):
        name, role = key(table.header[column]), schema.role(table.header[column], schema.OTHERS)
        if not {*_SIZES, *_SIDES} & set(columns) and role in ("burst", "spike_count"):
            # A count of 1, of the pairs, or of all their spikes adds nothing.
            values = table.numbers_if_any(column)
            pairs = [table.numbers(columns[x]) for x in _REPEATS if x in columns]
            same = (np.array_equal(values, k * x) for x in pairs for k in (1, 2))  # pyright: ignore
            if role == "burst" or not (values is None or (values == 1).all() or any(same)):
                _refuse_bursts(table, column)
        for side in {"pre", "post"} if "lag_ms" not in columns else ():
            if f"{side}_ms" not in columns and re.search(rf"(^|_)t?{side}(?!_cell)", name):
                message = f"are these the {side} spikes? Map them to {side}_ms, or set n_{side}=0."
                if f"n_{side}" not in columns:
                    raise table.error(message, column=column)
    if "burst_hz" in columns and not {*_SIZES, *_SIDES} & set(columns):
        _refuse_bursts(table, columns["burst_hz"])
    return columns


def _refuse_bursts(table: Table, column: int) -> None:
    raise table.error(
        "the table has bursts, but does not say how many spikes are in one. Add a column "
        "pairs_per_burst, or n_pre and n_post.",
        column=column,
    )


def _bursts(row: _Row) -> tuple[np.ndarray, np.ndarray]:
    """Return the spikes of one repeat, from its lag, counts and frequency."""
    n_pre, n_post = (
        int(row.values[row.need("the number of spikes", name, "pairs_per_burst")])
        if {name, "pairs_per_burst"} & set(row.columns)
        else 1
        for name in ("n_pre", "n_post")
    )
    lag, gap = 0.0, 0.0
    if n_pre and n_post:
        if "lag_ms" not in row.values:
            message = "the lag is missing. For a control, set a column n_pre or n_post to 0."
            raise row.error(message, "lag_ms" if "lag_ms" in row.columns else "pre_ms")
        lag = row.values["lag_ms"]
    if max(n_pre, n_post) > 1:
        gap = 1e3 / row.values[row.need("the frequency within a burst", "burst_hz", "freq_hz")]
        same = math.isclose(1e3 / row.values.get("freq_hz", 1e3 / gap), gap)
        if not same and not _freq_is_repeat_rate(row):
            message = "two columns give the frequency within a burst. Call the slow one repeat_hz."
            raise row.error(message, "freq_hz")
    return max(-lag, 0) + gap * np.arange(n_pre), max(lag, 0) + gap * np.arange(n_post)


def _freq_is_repeat_rate(row: _Row) -> bool:
    """Whether `freq_hz` is the rate of the repeats, since a faster one is given for the burst."""
    slower = row.values.get("freq_hz", math.inf) < row.values.get("burst_hz", 0)
    return slower and not row.first("burst_period_s", "repeat_hz")


def _check_single_pairs(row: _Row, repeats: int, period: float | None) -> None:
    """Refuse a row of single pairs whose other columns describe bursts of them."""
    advice = "If a repeat is a burst of pairs, give their number in a column pairs_per_burst."
    if row.values.get("n_pairs", repeats) != repeats:
        raise row.error(f"the numbers of pairs and of repeats differ. {advice}", "n_pairs")
    if period and abs(period * row.values.get("freq_hz", 1e3 / period) - 1e3) > 50:
        raise row.error(f"this is not the rate of the repeats. {advice}", "freq_hz")


def _repeats(row: _Row, size: int, listed: bool) -> int:
    names = ("n_bursts", "n_repeats", "n_pairs")
    name = row.need("the number of repeats", *names)
    count = row.values[name]
    if row.values.get("n_repeats", count) != count:
        raise row.error("the numbers of bursts and of repeats differ. Keep only one.", "n_repeats")
    if name == "n_pairs" and size > 1 and (listed or "pairs_per_burst" in row.values):
        raise row.error("does this count pairs or bursts? Add a column n_bursts.", name)
    return int(count)


def _period(row: _Row, size: int, listed: bool, span: float) -> float:
    names = ["burst_period_s", "repeat_hz"]
    if listed or size <= 1 or _freq_is_repeat_rate(row):
        names.append("freq_hz")
    if "freq_hz" in row.values and not row.first(*names, "burst_hz"):
        raise row.error(
            "a burst needs two rates, and the time between repeats is missing. Add a column "
            "repeat_hz, or burst_hz if this is the rate of the repeats.",
            "freq_hz",
        )
    name = row.need("the time between repeats", *names)
    period = row.values[name] if name == "burst_period_s" else 1e3 / row.values[name]
    if name != "freq_hz" and abs(period * row.values.get("repeat_hz", 1e3 / period) - 1e3) > 50:
        raise row.error("the period and the repeat rate disagree. Keep only one.", name)
    if span >= period:
        message = f"a repeat lasts {span:g} ms, but the next begins after {period:g} ms."
        if not listed:
            raise row.error(f"{message} Check the units.", name)
        warn(f"{row.table.where(row.number, row.columns[name])}: {message} They overlap.")
    return period


def _listed(row: _Row, pre: np.ndarray, post: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the spikes of a row that lists some. With a lag, one list places the other side."""
    lag = row.values.get("lag_ms", np.nan)
    if not _has_lag(pre, post, lag):
        raise row.error("the lag is not that of the spike times. Keep only one.", "lag_ms")
    side = int(not pre.size)
    lacking, own = _SIDES[1 - side], (pre, post)[side]
    if lacking in row.columns:
        return pre, post
    if np.isnan(lag) and not row.values.get(f"n_{lacking[:-3]}"):
        return pre, post  # Only one side is stimulated.
    trains = _bursts(row)
    shift = own[0] - trains[side][0] if trains[side].size else 0
    if len(trains[side]) != len(own) or abs(trains[side] + shift - own).max() > _SAME_TIME:
        message = f"a lag does not say which of these spikes are paired. Add a column {lacking}."
        raise row.error(message, _SIDES[side])
    return trains[0] + shift, trains[1] + shift


def read_protocols(
    table: Table, found: dict[str, int], traced: bool
) -> tuple[list[Protocol], list[int]]:
    """Return the protocol of each row, and the columns that gave them.

    Args:
        found: The column of each role.
        traced: Whether each row has a voltage trace, which its spikes must be placed on.
    """
    columns = _columns(table, found)
    if traced and "pre_ms" not in columns:
        raise table.error("with a trace, give the pre spikes as pre_ms, on the trace's own clock.")
    numbers = {k: _numbers(table, k, column) for k, column in columns.items() if k not in _SIDES}
    none = [np.empty(0)] * len(table)
    lists = [_spike_lists(table, columns[k]) if k in columns else none for k in _SIDES]
    sizes = np.nansum([numbers[k] for k in _SIZES if k in numbers])
    advice = "Check the numbers of spikes in a burst."
    require_room(100 * int(sizes), f"The spikes of {table.source}", advice)
    protocols, gaps = [], []
    for number, (pre, post) in enumerate(zip(*lists, strict=True)):
        filled = {k: float(x[number]) for k, x in numbers.items() if not np.isnan(x[number])}
        row, listed = _Row(table, number, columns, filled), bool(pre.size or post.size)
        if not listed and set(_SIDES) & set(columns) and not row.first("lag_ms", "n_pre", "n_post"):
            raise row.error("the row has no spikes.", "pre_ms")
        pre, post = _listed(row, pre, post) if listed else _bursts(row)
        size = max(len(pre), len(post))
        repeats = _repeats(row, size, listed)
        if repeats * size > _MOST_SPIKES:
            raise row.error(f"the protocol has more than {_MOST_SPIKES} spikes a side.")
        span = max((np.ptp(times) for times in (pre, post) if times.size), default=0.0)
        period = _period(row, size, listed, span) if repeats > 1 else None
        if not listed and not row.first(*_SIZES):
            _check_single_pairs(row, repeats, period)
        protocols.append(Protocol(pre, post, repeats, period))
        gaps += list(np.diff(np.union1d(pre, post)) if listed else [abs(filled.get("lag_ms", 0))])
    if any(gaps) and np.median([gap for gap in gaps if gap]) < 0.5:
        column = next(columns[k] for k in (*_SIDES, "lag_ms") if k in columns)
        table.doubt(column, "the times look like seconds. End the column's name with _s or _ms.")
    return protocols, list(columns.values())
