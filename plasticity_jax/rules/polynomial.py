"""Parametrised families of rules: polynomials in a synapse's signals and its weight."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np

from plasticity_jax.core.module import param
from plasticity_jax.core.rule import Rule, Signals
from plasticity_jax.core.signal import Source, post, pre
from plasticity_jax.signals.traces import Trace
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, Number

Terms = dict[str, Number]
"""Coefficients by their monomials: `{"1": a, "xy": b, "yyw": c}` is a + b x y + c y² w."""

_CONSTANT = "1"
_REFERENCE = "Confavreux et al. (2020), Adv Neural Inf Process Syst 33:16398"
_as_number = param().metadata["converter"]


def _as_terms(given: object) -> Terms:
    if not isinstance(given, Mapping):
        raise InputError(
            f"Give a polynomial's terms as a dict, such as {{'xy': 1}}, got {given!r}."
        )
    return {str(name): _as_number(value) for name, value in given.items()}


def _terms() -> Terms:
    return eqx.field(default_factory=dict, converter=_as_terms)


def _all_terms(degree: int) -> Terms:
    if type(degree) is not int or not 1 <= degree <= 9:
        raise InputError(f"degree must be a whole number from 1 to 9, got {degree!r}.")
    powers = itertools.product(range(degree + 1), repeat=3)
    return {"x" * i + "y" * j + "w" * k or _CONSTANT: 0.0 for i, j, k in powers}


def _check(owner: str, signals: object, **polynomials: Terms) -> None:
    """Refuse an unknown letter, a term that stands twice, or a factor that is no number."""
    if not isinstance(signals, dict):
        raise InputError(f"{owner}.signals must be a dict from letters to signals.")
    for letter in signals:
        if not (len(str(letter)) == 1 and str(letter).isalpha()) or letter in "xyw":
            raise InputError(f"{owner}.signals needs one letter, not x, y or w, got {letter!r}.")
    if not any(polynomials.values()):
        raise InputError(f"{owner} has no terms. Give some, or start from {owner}.full().")
    letters = ["x", "y", "w", *signals]
    for field, terms in polynomials.items():
        seen: dict[str, str] = {}
        for name, value in terms.items():
            if name != _CONSTANT and not (name and set(name) <= set(letters)):
                raise InputError(
                    f"{owner}.{field} has the term {name!r}. A term is '1', or is spelled with the "
                    f"letters {', '.join(letters)}: 'yyw' is y² w."
                )
            if (first := seen.setdefault("".join(sorted(name)), name)) != name:
                raise InputError(f"{owner}.{field} has one term twice: {first!r} and {name!r}.")
            if not is_traced(value):
                numbers = np.asarray(jax.tree.leaves(value) or [None])
                if numbers.dtype.kind != "f" or not np.isfinite(numbers).all():
                    raise InputError(f"{owner}.{field}.{name} must be a number, got {value!r}.")


def _polynomial(terms: Terms, w: Array, s: Signals) -> Number:
    def factors(name: str) -> list[Array]:
        return [w if x == "w" else getattr(s, x) for x in name if x != _CONSTANT]

    # JAX sorts a dict, so any other order would round differently inside and outside of `jit`.
    return sum((math.prod(factors(name), start=terms[name]) for name in sorted(terms)), 0.0)


class PolynomialSTDP(Rule):
    """Any rule whose changes at spikes are polynomials in two traces and the weight.

        at a pre spike:   dw = eta P(x, y, w)
        at a post spike:  dw = eta Q(x, y, w)

    x and y are traces of the pre and post spikes. A spike's own trace is read before it jumps. Each
    coefficient is a parameter, with a name such as `at_pre.y`, which can be swept, tuned, fitted
    or differentiated.

    Args:
        at_pre: The terms of P: `{"1": a, "yw": b}` is a + b y w.
        at_post: The terms of Q.
        tau_pre: The time constant of x, in ms.
        tau_post: The time constant of y, in ms.
        signals: Further signals by their letters, such as a slower trace.

    >>> import plasticity_jax as pj
    >>> vogels = PolynomialSTDP({"1": -0.12, "y": 1.0}, {"x": 1.0}, eta=0.01)
    >>> round(float(pj.induce(vogels, pj.pairing(-10.0, n=1))), 8)
    0.00486531
    """

    at_pre: Terms = _terms()
    at_post: Terms = _terms()
    tau_pre: Number = param(20.0, "ms", above=0)
    tau_post: Number = param(20.0, "ms", above=0)
    eta: Number = param(1.0)
    signals: dict[str, Source] = eqx.field(default_factory=dict)

    reference: ClassVar[str] = _REFERENCE

    @classmethod
    def full(cls, degree: int = 1, **others: Any) -> Self:
        """Build the rule with all terms up to this power of each of x, y and w, set to 0."""
        return cls(_all_terms(degree), _all_terms(degree), **others)

    def __check_init__(self) -> None:
        _check(type(self).__name__, self.signals, at_pre=self.at_pre, at_post=self.at_post)

    def reads(self) -> dict[str, Source]:
        x, y = Trace(pre.spike, self.tau_pre), Trace(post.spike, self.tau_post)
        return dict(x=x, y=y, **self.signals)

    def on_pre(self, w: Array, s: Signals) -> Number:
        return self.eta * _polynomial(self.at_pre, w, s)

    def on_post(self, w: Array, s: Signals) -> Number:
        return self.eta * _polynomial(self.at_post, w, s)


class PolynomialRate(Rule):
    """Any rule whose rate of change is a polynomial in the input, the output and the weight.

        w' = eta P(x, y, w)

    Args:
        terms: The terms of P: `{"xy": 1, "yyw": -1}` is Oja's x y - y² w. Each coefficient is a
            parameter, with a name such as `terms.xy`.
        input: The signal x.
        output: The signal y.
        signals: Further signals by their letters, such as a running mean of the output.

    >>> import plasticity_jax as pj
    >>> held = pj.Protocol(duration=100.0, signals={"pre.rate": 20.0, "post.rate": 10.0})
    >>> round(0.5 + float(pj.induce(PolynomialRate({"xy": 1, "yyw": -1}, eta=0.01), held)), 6)
    2.0
    """

    terms: Terms = _terms()
    eta: Number = param(1.0, "1/ms")
    input: Source = pre.rate
    output: Source = post.rate
    signals: dict[str, Source] = eqx.field(default_factory=dict)

    reference: ClassVar[str] = _REFERENCE

    @classmethod
    def full(cls, degree: int = 2, **others: Any) -> Self:
        """Build the rule with all terms up to this power of each of x, y and w, set to 0."""
        return cls(_all_terms(degree), **others)

    def __check_init__(self) -> None:
        _check(type(self).__name__, self.signals, terms=self.terms)

    def reads(self) -> dict[str, Source]:
        return dict(x=self.input, y=self.output, **self.signals)

    def continuous(self, w: Array, s: Signals) -> Number:
        return self.eta * _polynomial(self.terms, w, s)
