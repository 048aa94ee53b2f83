"""Run JAX functions on symbols, and write the results as Brian2's statements.

A function is traced on scalars, and each operation of its jaxpr becomes a `Term`. Truth values are
the numbers 0 and 1.

`lambda w, x: w + a * x` is traced as a `mul` and an `add`. `_FORMS` has the text of each operation,
with gaps for its operands, so the result is the term `({0} + {1})` with the parts `w` and
`({0} * {1})`. An operation that has no symbol among its operands is simply computed.

Equal terms are one object. So `statements` can count how often each is used, and computes a shared
one once, into a temporary.
"""

import collections
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence

import jax
import numpy as np
from numpy.typing import DTypeLike

from plasticity_jax.support import jaxprs
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.types import PyTree

_SAME_NAME = "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh abs sign floor ceil erf"
_COMPARISONS = dict(lt="<", le="<=", gt=">", ge=">=", eq="==", ne="!=")
_FORMS = {
    **{name: name + "({0})" for name in _SAME_NAME.split()},
    **{name: f"arc{name[1:]}({{0}})" for name in ("asin", "acos", "atan")},
    **{name: f"int({{0}} {sign} {{1}})" for name, sign in _COMPARISONS.items()},
    "add": "({0} + {1})",
    "sub": "({0} - {1})",
    "mul": "({0} * {1})",
    "rem": "(sign({0}) * (abs({0}) % abs({1})))",
    "neg": "(-{0})",
    "pow": "({0} ** {1})",
    "square": "({0} ** 2)",
    "exp2": "(2.0 ** {0})",
    "rsqrt": "(1 / sqrt({0}))",
    "logistic": "(0.5 + 0.5 * tanh({0} / 2))",
    "is_finite": "int(abs({0}) < inf)",
    "max": "clip({0}, {1}, inf)",
    "min": "clip({0}, -inf, {1})",
    "clamp": "clip({1}, {0}, {2})",
}
_LOGIC = {
    "and": "({0} * {1})",
    "or": "int({0} + {1} > 0)",
    "xor": "int({0} != {1})",
    "not": "(1 - {0})",
}
_UNCHANGED = ("copy", "copy_p", "stop_gradient", "broadcast_in_dim", "reshape", "squeeze")
_NEUTRAL = dict(add="0.0", sub="0.0", mul="1.0", div="1.0")


class Term:
    """A symbolic expression: a name, a number, or a format string `form` and its `parts`."""

    def __init__(self, form: str, parts: tuple["Term", ...] = (), dtype: DTypeLike = float) -> None:
        self.form, self.parts, self.dtype = form, parts, np.dtype(dtype)


class Terms:
    """Creates the terms of one export. Equal terms are one object, and new names are unique."""

    def __init__(self) -> None:
        self._made: dict[tuple, Term] = {}
        self._names: set[str] = set()

    def of(self, form: str, *parts: Term, dtype: DTypeLike = float) -> Term:
        """Return the term with this form and these parts."""
        return self._made.setdefault((form, parts, str(dtype)), Term(form, parts, dtype))

    def name(self, prefix: str, wanted: str, dtype: DTypeLike = float) -> Term:
        """Return a new name. The prefix keeps it apart from Brian2's and from the neurons'."""
        stem = name = f"{prefix}_{identifier(wanted)}"
        count = 0
        while name in self._names or name.endswith(("_pre", "_post")):
            count += 1
            name = f"{stem}_{count}"
        self._names.add(name)
        return self.of(name, dtype=dtype)

    def term(self, x: object) -> Term:
        """Turn a number into a term, and leave a term as it is."""
        if isinstance(x, Term):
            return x
        value = np.asarray(x)
        if value.shape:
            raise InputError(f"it uses an array of shape {value.shape}, not one number")
        if math.isnan(number := float(value)):
            return self.of("(inf - inf)")
        return self.of(repr(number) if number >= 0 else f"({number!r})", dtype=value.dtype)

    def select(self, condition: Term, chosen: Term, other: Term) -> Term:
        """Choose between two terms. Multiplying by 0 or 1 would turn infinity into NaN."""
        if chosen is other:
            return chosen
        if condition.parts == (other, chosen) and chosen.form.startswith("p_"):
            # A hard bound written as `where(w < w_min, w_min, w)` reads better as a clip.
            for comparison, limit in (("lt", "max"), ("gt", "min")):
                if condition.form == _FORMS[comparison]:
                    return self.of(_FORMS[limit], other, chosen, dtype=chosen.dtype)
        return self.of("where({0}, {1}, {2})", condition, chosen, other, dtype=chosen.dtype)

    def apply(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """Call a function on pytrees that hold terms, and return its result as terms."""
        leaves, structure = jax.tree.flatten(arguments)
        inputs = [x for x in leaves if isinstance(x, Term)]

        def traced(*values: jax.Array) -> PyTree:
            given = iter(values)
            filled = [next(given) if isinstance(x, Term) else x for x in leaves]
            return function(*structure.unflatten(filled))

        shapes = [jax.ShapeDtypeStruct((), x.dtype) for x in inputs]
        try:
            computation, result = jax.make_jaxpr(traced, return_shape=True)(*shapes)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise InputError("it branches in Python on a value, or calls NumPy on one") from error
        outputs = self._run(computation, inputs)
        return jax.tree.structure(result).unflatten(map(self.term, outputs))

    def _run(self, computation: jaxprs.Computation, inputs: Sequence[object]) -> list[object]:
        return jaxprs.walk(computation, inputs, self._operation, lambda _, array: array)

    def _operation(self, equation: jaxprs.JaxprEqn, inputs: list[object]) -> Sequence[object]:
        """Translate one operation. Of a `cond`, all branches are written, and one is selected."""
        primitive, settings = equation.primitive, equation.params
        name = primitive.name
        if name.startswith("random_") or "threefry" in name or "philox" in name:
            raise InputError("it draws random numbers, which Brian2 would draw differently")
        if name == "cond":
            branches = [self._run(branch, inputs[1:]) for branch in settings["branches"]]
            return [self._choose(inputs[0], cases) for cases in zip(*branches, strict=True)]
        if not any(isinstance(x, Term) for x in inputs):
            found = primitive.bind(*inputs, **settings)
            return found if primitive.multiple_results else [found]
        if name == "select_n":
            return [self._choose(inputs[0], inputs[1:])]
        result = equation.outvars[0].aval if equation.outvars else None
        if shape := getattr(result, "shape", ()):
            raise InputError(f"it uses an array of shape {shape}, not one number")
        parts, dtype = [self.term(x) for x in inputs], np.dtype(getattr(result, "dtype", float))
        if name in _NEUTRAL and parts[1].form == _NEUTRAL[name]:
            return parts[:1]
        if name in ("add", "mul") and parts[0].form == _NEUTRAL[name]:
            return parts[1:]
        if name in ("min", "max") and parts[0].form.startswith("p_"):
            parts.reverse()  # A parameter reads better as the limit than as what is clipped.
        form = _form(name, settings, parts[0].dtype, dtype)
        return [parts[0] if form == "{0}" else self.of(form, *parts, dtype=dtype)]

    def _choose(self, index: object, cases: Sequence[object]) -> object:
        if not isinstance(index, Term):
            return cases[int(np.asarray(index))]
        found = self.term(cases[0])
        for number, case in enumerate(cases[1:], 1):
            is_it = index if len(cases) == 2 else self.of(f"int({{0}} == {number})", index)
            found = self.select(is_it, self.term(case), found)
        return found


def _form(name: str, settings: Mapping[str, object], given: np.dtype, result: np.dtype) -> str:
    """Return the text of an operation, from the type of its first operand and of its result."""
    if name == "convert_element_type":
        if result.kind == "b" and given.kind != "b":
            return "int({0} != 0)"
        if result.kind == given.kind == "f" and result.itemsize < 8:
            raise InputError(f"it rounds to {result}")
        if result.kind == "f" and given.kind != "f":
            return "(1.0 * {0})"  # Otherwise Brian2's `clip` would return an integer.
        return "int({0})" if result.kind in "iu" and given.kind == "f" else "{0}"
    if name == "integer_pow":
        return f"({{0}} ** {float(str(settings['y']))})"
    if name == "div" and result.kind == "f":
        return "({0} / {1})"
    forms = _FORMS | dict.fromkeys(_UNCHANGED, "{0}") | (_LOGIC if result.kind == "b" else {})
    if name not in forms:
        raise InputError(f"it uses the operation {name!r}, for which Brian2 has no equal")
    return forms[name]


def identifier(text: str) -> str:
    """Reduce any text to letters, digits and single underscores."""
    return "_".join(re.findall("[A-Za-z0-9]+", text)) or "x"


def _within(terms: Sequence[Term], stop: Mapping[Term, str]) -> Iterator[Term]:
    """Yield each distinct term inside these, without looking into those in `stop`."""
    seen, waiting = set(), list(terms)
    while waiting:
        if (term := waiting.pop()) not in seen and term not in stop:
            seen.add(term)
            waiting += term.parts
            yield term


def inline(term: Term) -> str:
    """Write a term as one expression."""
    return term.form.format(*map(inline, term.parts))


def statements(changes: Mapping[Term, Term], temporary: Callable[[], str]) -> list[str]:
    """Write a simultaneous assignment, with temporaries for shared terms and old values.

    Brian2 runs statements one after another, but all `changes` are in terms of the old values. So a
    variable that a later change still reads is held back: to swap `a` and `b`, this writes
    `tmp = b`, `b = a`, `a = tmp`.
    """
    changes = {variable: x for variable, x in changes.items() if x is not variable}
    values, lines, held, named = list(changes.values()), [], [], {}
    uses = collections.Counter([*values, *(x for t in _within(values, {}) for x in t.parts)])

    def assign(name: str, text: str) -> str:
        lines.append(f"{name} = {text[1:-1] if text.startswith('(') else text}")
        return name

    def write(term: Term) -> str:
        if term in named:
            return named[term]
        text = term.form.format(*map(write, term.parts))
        if term.parts and (uses[term] > 1 or len(text) > 200):
            text = named[term] = assign(temporary(), text)
        return text

    for done, (variable, value) in enumerate(changes.items(), 1):
        text = write(value)
        if variable in _within(values[done:], named):
            held.append((variable.form, text if value in named else assign(temporary(), text)))
        else:
            assign(variable.form, text)
    return lines + [f"{name} = {text}" for name, text in held]
