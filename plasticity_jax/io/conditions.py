"""Read the induction protocol of each row of a table of measurements.

A row gives the spikes of one repeat, as lists or as a lag with counts and a frequency, and then how
often and how fast that is repeated. Several columns can give the same thing: the time between
repeats may be a period or a rate. Where they do, they must agree, so that a protocol is never read
in part. To make that one comparison, every rate is turned into an interval in ms as it is read.

The one column whose meaning depends on its row is `freq_hz`. For single pairs it is the rate of
the repeats. For bursts it is the rate within a burst, unless `burst_hz` gives a faster one.

These rows all give bursts of two pairs at +10 ms and 50 Hz, 15 times, one every 10 s:

    pre_ms=0;20  post_ms=10;30  n_repeats=15  repeat_hz=0.1
    lag_ms=10  freq_hz=50  pairs_per_burst=2  n_bursts=15  burst_period_s=10
    lag_ms=10  burst_hz=50  n_pre=2  n_post=2  n_repeats=15  freq_hz=0.1
"""

import math
import re
from typing import NamedTuple

import numpy as np

from plasticity_jax.io import schema
from plasticity_jax.io.schema import key
from plasticity_jax.io.table import Table
from plasticity_jax.io.varied import Varied
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.support import units
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.memory import require_room

LAYOUTS = (
    "Give each protocol as pre_ms, post_ms, n_repeats and repeat_hz; or as lag_ms, freq_hz and "
    "n_pairs; or as lag_ms, freq_hz, pairs_per_burst, n_bursts and burst_period_s. For pre spikes "
    "alone, set n_post=0. Poisson trains are pre_poisson_hz, post_poisson_hz and duration_s."
)
ORDER = re.compile(r"(?i)(?:t[_ ]?)?(pre|post)([\W_]+(?:minus[_ ])?)(t[_ ]?)?(pre|post)")
"""Finds the two sides in the name of a lag, as in `tpre - tpost`."""

_SIDES = ("pre_ms", "post_ms")
_SIZES = ("pairs_per_burst", "n_pre", "n_post")
_REPEATS = ("n_bursts", "n_repeats")
_PERIODS = ("burst_period_s", "repeat_hz")
_ROLES = (*_SIDES, *_SIZES, *_REPEATS, *_PERIODS, "lag_ms", "freq_hz", "burst_hz", "n_pairs")
_PULSES = (schema.Column("pulses", "", r"((n|num|no|number)(_of)?_?)?(pulses|stims|stimuli)"),)
_POISSON = ("pre_poisson", "post_poisson")
_MOST_SPIKES = 100_000
_SAME_TIME = 0.051  # ms: what rounding to a tenth can do to a lag.
_SAME_PERIOD = 0.05  # As a fraction: a repeat every 3 s is often written as 0.33 Hz.

Spikes = tuple[np.ndarray, np.ndarray]
"""The pre and the post spikes of one repeat, in ms."""


class _Row(NamedTuple):
    """One row. `values` has only the cells that are filled, as counts or in ms."""

    table: Table
    number: int
    columns: dict[str, int]
    values: dict[str, float]

    def filled(self, *roles: str) -> list[str]:
        return [role for role in roles if role in self.values]

    def error(self, message: str, *roles: str) -> InputError:
        """Build an error at the first of these roles that the table has a column for."""
        column = next((self.columns[role] for role in roles if role in self.columns), None)
        return self.table.error(message, self.number, column)

    def agreed(self, what: str, *roles: str, within: float = 0.0) -> float:
        """Return `what` these roles give. At least one must be filled, and all must agree."""
        if not (filled := self.filled(*roles)):
            raise self.error(f"{what} is missing. Give it as {' or '.join(roles)}.", *roles)
        for other in filled[1:]:
            if not math.isclose(self.values[other], self.values[filled[0]], rel_tol=within):
                message = f"this and {filled[0]} disagree on {what}. {LAYOUTS}"
                raise self.error(message, other)
        return self.values[filled[0]]


def _numbers(table: Table, role: str, column: int) -> np.ndarray:
    """Read a column as times, intervals or counts, and refuse values that cannot be right."""
    if role == "lag_ms":
        return _sign(table, column) * table.quantity(column, "ms") + 0.0  # Never -0.
    if role.endswith("_hz"):
        rates = table.quantity(column, "Hz")
        table.refuse(rates <= 0, "the frequency must be greater than 0 Hz.", column)
        return 1e3 / rates
    if role == "burst_period_s":
        values = table.quantity(column, "ms")
        table.refuse(values <= 0, "the period must be greater than 0.", column)
        if not table.unit(column, "ms"):
            table.refuse(values < 200, "is this in s or ms? Put the unit in the name.", column)
        return values
    values, least = table.numbers(column), int(role not in ("n_pre", "n_post"))
    wrong = (values < least) | (values % 1 > 0) | (values > _MOST_SPIKES)
    table.refuse(wrong, f"the count must be a whole number from {least} to {_MOST_SPIKES}.", column)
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


def _columns(table: Table, found: dict[str, int], varied: Varied) -> dict[str, int]:
    """Return the columns of the protocol, and refuse a table that may hold more of it.

    A column that is passed over could change what the others mean. So one that seems to speak of
    bursts, or of a side that has no spikes yet, is an error here and not only a warning.
    """
    columns = {k: column for k, column in found.items() if k in (*_ROLES, "lag_to_spike")}
    known = [column for role, column in found.items() if role != "burst_hz"]
    others = table.unused([*known, *varied.columns.values()])
    # Without a unit, `pre` may be the response before pairing, and `post_spikes` a count.
    sides = [columns[role] for role in _SIDES if role in columns]
    vague = [k for k in sides if not table.named_unit(k)]
    vague = [k for k in vague if not re.search(r"^t_|time", key(table.header[k]))]
    if vague and not any(";" in cell for k in sides for cell in table.text(k)):
        if "lag_ms" not in columns or key(table.header[vague[0]]) not in ("pre", "post"):
            raise table.error(
                "are these times, numbers of spikes, or sizes of responses? Call times pre_ms and "
                "post_ms, and numbers n_pre and n_post.",
                column=vague[0],
            )
        columns = {role: column for role, column in columns.items() if column not in vague}
    if not {"lag_ms", *_SIDES} & set(columns):
        pulses = [k for k in others if table.role(k, _PULSES)][:1]
        if pulses and not {"n_pairs", *_REPEATS} & set(columns):
            columns["n_pairs"] = others.pop(others.index(pulses[0]))
        # So many pulses at a frequency are pre spikes alone, unless another column may be a lag.
        alone = bool(pulses) and not any(map(table.has_numbers, others))
        stated = varied.held(len(table)) | varied.filled(len(table), *_POISSON)
        if not (alone or stated.all() or _is_one_sided(table, columns)):
            names = ", ".join(filter(None, table.header)) or "no names"
            raise table.error(f"no protocol was found among the columns ({names}). {LAYOUTS}")
    for column in others:
        name = table.header[column]
        bursts = schema.role(name, schema.OTHERS) == "burst" or column == found.get("burst_hz")
        if bursts and not {*_SIZES, *_SIDES} & set(columns):
            raise table.error(
                "the table has bursts, but does not say how many spikes are in one. Add a column "
                "pairs_per_burst (1 for single pairs), or n_pre and n_post.",
                column=column,
            )
        for side in re.findall(r"(?:^|_)t?(pre|post)(?!_cell)", key(name)):
            if not {"lag_ms", f"{side}_ms", f"n_{side}"} & set(columns):
                message = f"are these the {side} spikes? Map them to {side}_ms, or set n_{side}=0."
                raise table.error(message, column=column)
    return columns


def _is_one_sided(table: Table, columns: dict[str, int]) -> bool:
    """Whether every row states that one side has no spikes, and so needs no lag."""
    counts = [table.numbers(columns[role]) for role in ("n_pre", "n_post") if role in columns]
    return bool(counts) and bool((np.array(counts) == 0).any(0).all())


def _freq_is_repeat_rate(row: _Row) -> bool:
    """Whether `freq_hz` is the rate of the repeats, since a faster one is given for the burst."""
    slower = row.values.get("freq_hz", 0) > row.values.get("burst_hz", math.inf)
    return slower and not row.filled(*_PERIODS)


def _bursts(row: _Row) -> Spikes:
    """Return the spikes of one repeat, from its lag, counts and frequency.

    The lag runs from the first pre spike to the first post spike, or to the one that `lag_to_spike`
    counts to. The earlier side starts at 0 ms.
    """
    counts = []
    for role in ("n_pre", "n_post"):  # Each overrides `pairs_per_burst`. With neither, there is 1.
        roles = row.filled(role) or [x for x in (role, "pairs_per_burst") if x in row.columns]
        counts.append(row.agreed("the number of spikes", *roles) if roles else 1)
    n_pre, n_post = counts
    lag, gap = 0.0, 0.0
    if n_pre and n_post:
        if "lag_ms" not in row.values:
            message = "the lag is missing. For a control, set a column n_pre or n_post to 0."
            raise row.error(message, "lag_ms", *_SIDES)
        lag = row.values["lag_ms"]
    if max(n_pre, n_post) > 1:
        rates = ["burst_hz"] if _freq_is_repeat_rate(row) else ["burst_hz", "freq_hz"]
        gap = row.agreed("the frequency within a burst", *rates, within=1e-9)
    if n_pre and n_post:
        if (place := row.values.get("lag_to_spike", 1)) > n_post:
            raise row.error(f"there is no post spike number {place:g}.", "lag_to_spike")
        lag = round(lag - (place - 1) * gap, 9) if place > 1 else lag
    return max(-lag, 0) + gap * np.arange(n_pre), max(lag, 0) + gap * np.arange(n_post)


def _listed(row: _Row, pre: np.ndarray, post: np.ndarray) -> Spikes:
    """Return the spikes of a row that lists some. With a lag, one list places the other side."""
    lag = row.values.get("lag_ms")
    if row.values.get("lag_to_spike", 1) > 1 and pre.size and post.size:
        raise row.error("the spikes are listed, so this must be blank.", "lag_to_spike")
    if lag is not None and pre.size and post.size:
        nearest = post[np.minimum(np.searchsorted(post, pre + lag - _SAME_TIME), len(post) - 1)]
        if abs(nearest - pre - lag).min() > _SAME_TIME:
            raise row.error("the lag is not that of the spike times. Keep only one.", "lag_ms")
    side = int(not pre.size)
    lacking, own = _SIDES[1 - side], (pre, post)[side]
    if lacking in row.columns or (lag is None and not row.values.get(f"n_{lacking[:-3]}")):
        return pre, post
    trains = _bursts(row)
    shift = own[0] - trains[side][0] if trains[side].size else 0
    if len(trains[side]) != len(own) or abs(trains[side] + shift - own).max() > _SAME_TIME:
        message = f"a lag does not say which of these spikes are paired. Add a column {lacking}."
        raise row.error(message, _SIDES[side])
    return trains[0] + shift, trains[1] + shift


def _protocol(row: _Row, pre: np.ndarray, post: np.ndarray) -> Protocol:
    """Return a row's protocol. `pre` and `post` are the spikes that it lists, if any."""
    listed = bool(pre.size or post.size)
    if not listed and set(_SIDES) & set(row.columns) and not row.filled("lag_ms", *_SIZES):
        raise row.error("the row has no spikes.", *_SIDES)
    pre, post = _listed(row, pre, post) if listed else _bursts(row)
    size = max(len(pre), len(post))
    # Where nothing speaks of bursts, a pair is a repeat, so `n_pairs` and `freq_hz` must fit.
    plain = not listed and not row.filled(*_SIZES)

    by_pairs = plain or not row.filled(*_REPEATS)
    repeats = int(row.agreed("the number of repeats", *_REPEATS, *["n_pairs"] * by_pairs))
    if by_pairs and size > 1 and (listed or row.filled("pairs_per_burst")):
        raise row.error("does this count pairs or bursts? Add a column n_bursts.", "n_pairs")
    if repeats * size > _MOST_SPIKES:
        raise row.error(f"the protocol has more than {_MOST_SPIKES} spikes a side.")
    if repeats == 1:
        return Protocol(pre, post)

    # `freq_hz` is free to give the rate of the repeats, if no burst has used it.
    spare = (listed or size <= 1 or _freq_is_repeat_rate(row)) and not row.filled(*_PERIODS)
    roles = [*_PERIODS, "freq_hz"] if plain or spare else _PERIODS
    if row.filled("freq_hz") and not row.filled("burst_hz", *roles):
        raise row.error("a burst needs two rates. Call them burst_hz and repeat_hz.", "freq_hz")
    period = row.agreed("the time between repeats", *roles, within=_SAME_PERIOD)
    if (span := max((np.ptp(x) for x in (pre, post) if x.size), default=0.0)) >= period:
        message = f"a repeat lasts {span:g} ms, but the next begins after {period:g} ms."
        if not listed:
            raise row.error(f"{message} Check the units.", *row.filled(*roles))
        warn(f"{row.table.where(row.number)}: {message} They overlap.")
    return Protocol(pre, post, repeats, period)


def _poisson_pattern(row: _Row, pre: np.ndarray, post: np.ndarray) -> Protocol:
    """Return what a row gives at random times: a pre spike, a pair, or the spikes that it lists."""
    if repeats := row.filled("n_pairs", *_REPEATS, *_PERIODS):
        message = "Poisson trains have a rate and a duration, and no repeats. Leave this blank."
        raise row.error(message, *repeats)
    if row.filled("freq_hz") and not row.filled(*_SIZES):
        raise row.error("beside Poisson trains, this must be blank.", "freq_hz")
    if pre.size or post.size:
        return Protocol(*_listed(row, pre, post))
    filled = {role: column for role, column in row.columns.items() if role in row.values}
    return Protocol(*_bursts(row._replace(columns=filled)))


def read_protocols(
    table: Table, found: dict[str, int], traced: bool, varied: Varied
) -> tuple[list[Protocol], list[int]]:
    """Return the protocol of each row, and the columns that gave them.

    Args:
        found: The column of each role.
        traced: Whether each row has a voltage trace, which its spikes must be placed on.
        varied: What else the rows give. A held voltage or a Poisson train needs no post spikes.
    """
    columns = _columns(table, found, varied)
    if traced and "pre_ms" not in columns:
        raise table.error("with a trace, give the pre spikes as pre_ms, on the trace's own clock.")
    numbers = {k: _numbers(table, k, column) for k, column in columns.items() if k not in _SIDES}
    none = [np.empty(0)] * len(table)
    lists = [_spike_lists(table, columns[k]) if k in columns else none for k in _SIDES]
    sizes = np.nansum([numbers[k] for k in _SIZES if k in numbers])
    require_room(100 * int(sizes), f"The spikes of {table.source}", "Check the sizes of bursts.")
    protocols, poisson = [], varied.filled(len(table), *_POISSON)
    # In these rows no lag is no mistake: unless they say otherwise, they have one pre spike.
    alone = poisson | varied.held(len(table)) | {"lag_ms", *_SIDES}.isdisjoint(columns)
    for number, (pre, post) in enumerate(zip(*lists, strict=True)):
        filled = {k: float(x[number]) for k, x in numbers.items() if not np.isnan(x[number])}
        if alone[number] and not ("lag_ms" in filled or pre.size or post.size):
            filled.setdefault("n_post", float(filled.get("n_pre") == 0))
            if "pairs_per_burst" not in filled:
                filled.setdefault("n_pre", 1)
        read = _poisson_pattern if poisson[number] else _protocol
        protocols.append(read(_Row(table, number, columns, filled), pre, post))
    gaps = [np.diff(np.union1d(pre, post)) for pre, post in zip(*lists, strict=True)]
    gaps = abs(np.concatenate([*gaps, numbers.get("lag_ms", [])]))
    if (gaps > 0).any() and np.median(gaps[gaps > 0]) < 0.5:
        column = next(columns[k] for k in (*_SIDES, "lag_ms") if k in columns)
        table.doubt(column, "the times look like seconds. End the column's name with _s or _ms.")
    return protocols, list(columns.values())
