"""Whether a taught pair is recalled, and what to tell the user if it is not."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from plasticity_jax import Array, InputError, warn
from plasticity_jax.papers.stimulus_response.records import Values

FIRST_TRIAL = 20_000  # So that the checks share no noise with a user's own tests.

Count = np.integer | Array


class Check(NamedTuple):
    """How many tests of a pair there were, and how many went wrong."""

    tests: int
    failed: Count  # In either way.
    incomplete: Count  # A part of the response did not fire.
    intruded: Count  # Other response neurons fired.

    @classmethod
    def of(cls, answers: np.ndarray, response: Values) -> "Check":
        """Compare `answers[test, pixel]` with the `response[pixel]` that was taught."""
        incomplete, intruded = (response & ~answers).any(1), (answers & ~response).any(1)
        return cls(len(answers), (incomplete | intruded).sum(), incomplete.sum(), intruded.sum())


def report(checks: Sequence[Check], repaired: bool, strict: bool) -> None:
    """Warn of the pairs that failed a test or, if `strict`, raise an `InputError`."""
    lines = [
        f"{f'The pair at index {k}' if len(checks) > 1 else 'The pair'} was recalled in only "
        f"{x.tests - x.failed} of {x.tests} tests: the response was incomplete in {x.incomplete}, "
        f"and other pixels fired in {x.intruded}."
        for k, x in enumerate(checks)
        if x.failed
    ]
    if not lines:
        return
    if not repaired:
        lines.append("The preset REPAIRED tells similar stimuli apart better than these settings.")
    else:
        lines.append(
            "A stimulus that contains or nearly equals another can evoke its response, and a small "
            "p or w0 can make recall slower than a test. Try another seed, or stimuli that differ "
            "more."
        )
    if strict:
        raise InputError(" ".join(lines))
    warn(" ".join(lines))
