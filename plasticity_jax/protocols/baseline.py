"""Put a recorded voltage on the absolute scale that the thresholds of voltage rules assume.

Traces are often saved with the resting potential subtracted, so that they start at 0 mV. A rule
with a threshold of -45 mV would take such a cell to be depolarised all the time, and say nothing.
"""

import numpy as np

from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Number

REST = -70.6  # mV, as in `AdEx` and in the voltage rules.
BASELINES = ("absolute", "subtracted", "first")


def looks_subtracted(values: Number) -> bool:
    """Whether a trace in mV starts at about 0, and never nears a resting potential."""
    values = np.asarray(values)
    return bool(abs(values[0]) < 5 and values.min() > -30 and np.ptp(values) >= 1)


def absolute(values: Number, baseline: str | None, rest: Number) -> Number:
    """Return a trace as a membrane potential. `voltage_trace` describes `baseline`."""
    if baseline is not None and baseline not in BASELINES:
        raise unknown("baseline", baseline, BASELINES)
    if baseline is None and not is_traced(values) and looks_subtracted(values):
        raise InputError(
            "The trace starts at about 0 mV, as if its baseline was subtracted, but voltage rules "
            "expect the membrane potential. State baseline='subtracted', or 'absolute'."
        )
    if baseline in (None, "absolute"):
        return values
    return values + (rest if baseline == "subtracted" else rest - values[0])  # pyright: ignore


def check_millivolts(name: str, values: Number) -> None:
    """Refuse a trace that cannot be a membrane potential in mV."""
    size = np.abs(values).max()
    if size > 1e3 or 0 < size < 1:
        unit = "volts" if size < 1 else "µV"
        raise InputError(f"{name} reaches {size:g} in size, as if in {unit}. Convert it to mV.")
