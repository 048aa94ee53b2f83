"""The `induce` command."""

import dataclasses
import json
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import plasticity_jax as pj
from plasticity_jax.cli.options import Json, Words, argument, option
from plasticity_jax.cli.rules import (
    DELAYS,
    LIMITS,
    SHAPING,
    bounds_class,
    configured,
    learning_rule,
    load,
    sort_words,
)
from plasticity_jax.support.atomic import atomic
from plasticity_jax.support.errors import InputError, suggest

if TYPE_CHECKING:
    import numpy as np

_Arrays = tuple["np.ndarray", "np.ndarray"]

_PASSED_ON = ("ties", *DELAYS, "engine", "dt", "every")  # `pj.induce` has their defaults.
_SETTINGS = ("w0", *_PASSED_ON, "repeats", "period", "duration", "distance", "baseline")
_SPIKES = "Times in ms, separated by commas, or a file. May be empty."


def command(
    rule: Annotated[str, argument("RULE", "One that `list` shows, or FILE.py:NAME.")],
    values: Annotated[
        Words,
        argument(
            "name=value",
            f"The rule's parameters, {', '.join(SHAPING + _SETTINGS)}, or a constant "
            "signal such as post.v=-30 or pre.rate=20.",
        ),
    ] = None,
    pre: Annotated[str | None, option("SPIKES", _SPIKES)] = None,
    post: Annotated[str | None, option("SPIKES", _SPIKES)] = None,
    as_json: Json = False,
    unit: Annotated[str | None, option("ms|s|us|min", "The unit of spike times.")] = None,
    pre_sender: Annotated[
        int | None, option("ID", "The neuron to read from the --pre file.")
    ] = None,
    post_sender: Annotated[
        int | None, option("ID", "The neuron to read from the --post file.")
    ] = None,
    pre_column: Annotated[
        str | None, option("NAME", "The column of times in the --pre file.")
    ] = None,
    post_column: Annotated[
        str | None, option("NAME", "The column of times in the --post file.")
    ] = None,
    decimal: Annotated[str | None, option("MARK", "The files' decimal mark, if in doubt.")] = None,
    voltage: Annotated[
        Path | None, option("FILE", "A recorded voltage, for a voltage rule.")
    ] = None,
    site: Annotated[str | None, option("NAME", "The column of the --voltage file.")] = None,
    voltage_unit: Annotated[str | None, option("mV|V|uV", "The unit of --voltage.")] = None,
    time_unit: Annotated[str | None, option("ms|s|us|min", "Its unit of time.")] = None,
    history: Annotated[
        Path | None, option("FILE", "Write the time course to this CSV file.")
    ] = None,
) -> None:
    """Apply a rule to given spikes, and print the weight change."""
    model, is_own = learning_rule(load(rule), "it changes no weight"), ".py:" in rule
    # A rule of the user's stays as it is, unless words say otherwise. Any other gets bounds here.
    taken = _SETTINGS if is_own else (*_SETTINGS, "bounds", *LIMITS)
    own, given, signals = sort_words(rule, model, values, taken, signals=True)
    w0, repeats = float(given.get("w0", 0.5)), given.get("repeats", 1)
    bounds = given.get("bounds", "none" if is_own else "hard")
    limits = given.get("w_min", 0.0), given.get("w_max", 1.0)
    model = _bounded(configured(model, own), bounds, w0, *limits)
    if pre is None and post is None and not signals:
        raise InputError('Give the spikes, as in --pre 0,100 --post 10,110. For none, write "".')
    trains = (
        _spikes("--pre", pre or "", unit, pre_sender, pre_column, decimal),
        _spikes("--post", post or "", unit, post_sender, post_column, decimal),
    )
    if voltage is None and (site or voltage_unit or time_unit or "baseline" in given):
        raise InputError("--site, --voltage-unit, --time-unit and baseline need a --voltage file.")
    trace = voltage and _trace(voltage, site, voltage_unit, time_unit, decimal)
    _check_read(model, [*signals, *(["post.v"] if trace else [])])
    plain = pj.Protocol(*trains, repeats, given.get("period"), given.get("duration"), {**signals})
    result = pj.induce(
        model,
        _with_trace(plain, trains, trace, given.get("baseline")) if trace else plain,
        w0,
        neuron=pj.DendriticCell(distance=given["distance"]) if "distance" in given else None,
        history=history is not None,
        **{name: given[name] for name in _PASSED_ON if name in given},
    )
    dw = float(result.dw if isinstance(result, pj.History) else result)
    w = w0 + dw
    if as_json:
        counts = dict(n_pre=repeats * len(trains[0]), n_post=repeats * len(trains[1]))
        print(json.dumps(dict(format=1, rule=rule, w0=w0, w=w, dw=dw, **counts)))
    else:
        at_bound = bounds != "none" and any(math.isclose(w, x, abs_tol=1e-12) for x in limits)
        print(f"w  = {w:.10g}{' (at a bound)' if at_bound else ''}\ndw = {dw:+.10g}")
    if history is not None and isinstance(result, pj.History):
        _write(history.expanduser(), result)


def _bounded(rule: "pj.Rule", bounds: str, w0: float, w_min: float, w_max: float) -> "pj.Rule":
    if (kind := bounds_class(bounds)) is None:
        return rule
    stage = kind(w_min, w_max)
    if not w_min <= w0 <= w_max:
        raise InputError(
            f"w0={w0:g} lies outside the bounds, w_min={w_min:g} and w_max={w_max:g}. Change them, "
            "or write bounds=none."
        )
    return pj.chain(rule, stage)


def _spikes(
    flag: str, text: str, unit: str | None, sender: int | None, column: str | None, mark: str | None
) -> "np.ndarray":
    """Read the value of `--pre` or `--post`, in ms. Text that is no list of times names a file."""
    import numpy as np

    from plasticity_jax.support import units

    try:
        times = np.array([float(x) for x in text.replace("−", "-").split(",") if x.strip()])
    except ValueError:
        if not os.path.exists(text):
            raise InputError(
                f"{flag} {text[:200]!r} is neither a file nor times separated by commas."
            ) from None
        return pj.read_spikes(text, unit, sender, column=column, decimal=mark)
    if not np.isfinite(times).all():
        raise InputError(f"{flag} must hold finite times, got {times[~np.isfinite(times)][0]}.")
    if sender is not None or column is not None:
        raise InputError(f"{flag}-sender and {flag}-column need a file, not a list of times.")
    return units.convert(times, units.stated(unit, "ms") or "ms", "ms")


def _trace(
    path: Path, site: str | None, unit: str | None, time_unit: str | None, decimal: str | None
) -> _Arrays:
    traces = pj.read_voltage(path, unit, time_unit=time_unit, decimal=decimal)
    if site is None and len(traces) > 1:
        raise InputError(f"{path} has the sites {', '.join(traces)}. Choose one with --site.")
    if site is not None and site not in traces:
        raise InputError(f"{path} has no site {site!r}. {suggest(site, traces)}")
    return traces[site or next(iter(traces))]


def _check_read(rule: "pj.Rule", names: list[str]) -> None:
    """Refuse a signal that the rule would ignore."""
    from plasticity_jax.protocols.clocked import names_read

    read = {x.replace("site.", "post.") for x in names_read(rule)}
    for name in names:
        if name.replace("site.", "post.") not in read:
            raise InputError(f"This rule does not read {name}. It reads {', '.join(sorted(read))}.")


def _with_trace(
    plain: "pj.Protocol", spikes: _Arrays, trace: _Arrays, baseline: str | None
) -> "pj.Protocol":
    """Add a recorded voltage to each repeat. A duration that the user gave is kept."""
    frequency = 1e3 / (plain.period or 1e3)
    recorded = pj.voltage_trace(trace, *spikes, plain.repeats, frequency, baseline=baseline)
    duration = recorded.duration if plain.duration is None else plain.duration
    signals = {**plain.signals, **recorded.signals}
    return dataclasses.replace(recorded, duration=duration, signals=signals)


def _write(path: Path, history: "pj.History") -> None:
    import numpy as np

    columns = dict(time_ms=history.times, w=history.w, ltp=history.ltp, ltd=history.ltd)
    columns |= history.signals
    table = np.column_stack(list(columns.values()))
    with atomic(path) as file:
        np.savetxt(file, table, fmt="%.15g", delimiter=",", header=",".join(columns), comments="")
