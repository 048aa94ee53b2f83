"""The words and options that `drift` and `portrait` share: a rule, and the trains that it sees."""

from typing import Annotated, Any

from plasticity_jax.cli.options import Words, argument, option
from plasticity_jax.cli.rules import (
    DELAYS,
    LIMITS,
    configured,
    is_parameter,
    learning_rule,
    load,
    sort_words,
)
from plasticity_jax.support.errors import InputError, unknown

_NUMBERS = ("w0", *DELAYS, "dt", "duration")

Rule = Annotated[str, argument("RULE", "One that `list` shows, or FILE.py:NAME.")]
Values = Annotated[
    Words,
    argument(
        "name=value",
        f"The rule's parameters, preset, bounds, ties, {', '.join(LIMITS + _NUMBERS)}, or a "
        "constant signal such as post.v=-30.",
    ),
]
PreRate = Annotated[float, option("HZ", "The rate of the pre spikes.")]
PostRate = Annotated[float, option("HZ", "The rate of the post spikes.")]
Correlation = Annotated[
    float, option("SHARE", "The share of pre spikes with a post spike at --lag.")
]
Lag = Annotated[float | None, option("MS", "Post minus pre, in those pairs.")]
Trials = Annotated[int | None, option("N", "The synapses of a simulation.")]
Seed = Annotated[int, option("N", "Seeds a simulation.")]


def arguments(
    name: str, words: Words, correlation: float, lag: float | None, bounds: str
) -> dict[str, Any]:
    """Return the rule, and the other arguments that the words give. `bounds` is their default.

    The theory knows no delays. They do nothing to independent Poisson trains, and move each
    correlated pair by the same time, so they are added to the lag.
    """
    from plasticity_jax.form.stages import TIES

    rule = learning_rule(load(name), "it has no drift")
    taken = ["ties", *(key for key in _NUMBERS if not is_parameter(rule, key))]
    own, settings, signals = sort_words(name, rule, words, taken, signals=True)
    if (ties := settings.pop("ties", "pre_first")) not in TIES:
        raise unknown("tie convention", ties, TIES)
    if (lag is None) != (correlation == 0):
        raise InputError("--lag and a --correlation above 0 go together: give both, or neither.")
    axonal, dendritic = (settings.pop(key, 0.0) for key in DELAYS)
    if min(axonal, dendritic) < 0:
        raise InputError("A delay cannot be negative.")
    lag = 0.0 if lag is None else lag + dendritic - axonal
    if correlation and lag == 0 and ties != "pre_first":
        raise InputError("Here a tie counts as pre_first. For post first, use a lag of -0.001.")
    rule = configured(rule, own, "none" if ".py:" in name else bounds)
    return dict(rule=rule, correlation=correlation, lag=lag, signals=signals, **settings)
