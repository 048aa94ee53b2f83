"""The standard pictures of a rule. Each helper draws on `ax`, or on new axes, and returns them."""

from collections.abc import Iterable
from typing import Unpack

import numpy as np
from matplotlib.axes import Axes

from plasticity_jax.core.rule import Rule
from plasticity_jax.plot.axes import axes, finish, time_unit
from plasticity_jax.plot.style import BLUE, INK, ORANGE, zero_lines
from plasticity_jax.protocols.induce import History, Options, induce
from plasticity_jax.protocols.standard import pairing
from plasticity_jax.support.errors import InputError

_LAGS = (*range(-80, 0, 2), -1, 1, *range(2, 81, 2))
_FREQUENCIES = (1, 5, 10, 15, 20, 25, 30, 35, 40, 45, 50)


class _Options(Options, total=False):
    w0: float


def learning_window(
    rule: Rule,
    lags: Iterable[float] = _LAGS,
    n: int = 60,
    frequency: float = 1.0,
    *,
    ax: Axes | None = None,
    label: str | None = None,
    **options: Unpack[_Options],
) -> Axes:
    """Plot the change after `n` pairings at `frequency` Hz against their lag.

    Args:
        lags: Post time minus pre time, in ms. By default from -80 to 80.
        **options: They go to `induce`, as in `w0=0.3`.
    """
    lags = sorted(lags)
    changes = [induce(rule, pairing(lag, n, frequency), **options) for lag in lags]
    ax = axes(ax)
    ax.plot(lags, changes, label=label)
    zero_lines(ax)
    return finish(ax, "lag, post − pre (ms)", "weight change")


def frequency_dependence(
    rule: Rule,
    frequencies: Iterable[float] = _FREQUENCIES,
    lags: Iterable[float] = (10.0, -10.0),
    n: int = 60,
    *,
    ax: Axes | None = None,
    label: str | None = None,
    **options: Unpack[_Options],
) -> Axes:
    """Plot the change after `n` pairings against their frequency in Hz, with a line for each lag.

    `options` go to `induce`. A rule that needs the clock compiles once for each frequency.
    """
    frequencies = sorted(frequencies)
    lines = {
        lag: [induce(rule, pairing(lag, n, frequency), **options) for frequency in frequencies]
        for lag in np.atleast_1d(lags if np.isscalar(lags) else list(lags))
    }
    ax = axes(ax)
    for lag, changes in lines.items():
        name = f"lag {lag:+g} ms".replace("-", "−")
        ax.plot(frequencies, changes, "o-", label=f"{label}, {name}" if label else name)
    zero_lines(ax, x=False)
    return finish(ax, "pairing frequency (Hz)", "weight change")


def weight_history(
    history: History, *, parts: bool = False, ax: Axes | None = None, label: str | None = None
) -> Axes:
    """Plot the result of `induce(..., history=True)`.

    With `parts`, plot the change in place of the weight, together with its LTP and its LTD part.
    """
    if not isinstance(history, History):
        raise InputError("weight_history needs the result of induce(..., history=True).")
    ax = axes(ax)
    xlabel, scale = time_unit(np.max(history.times, initial=0))
    times = np.asarray(history.times) / scale
    if not parts:
        ax.step(times, history.w, where="post", label=label)
        return finish(ax, xlabel, "weight")
    ax.step(times, history.ltp, where="post", color=ORANGE, label="LTP")
    ax.step(times, history.ltd, where="post", color=BLUE, label="LTD")
    ax.step(times, history.ltp + history.ltd, where="post", color=INK, label=label or "sum")
    zero_lines(ax, x=False)
    return finish(ax, xlabel, "weight change")
