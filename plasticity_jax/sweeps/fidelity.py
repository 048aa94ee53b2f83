"""Check that a trace computes what a plain Python loop over the same runs would.

Tracing runs the target's Python once, with JAX tracers in place of its numbers. That can go wrong
with no error: a tracer is not a Python number, and whatever Python draws or reads during the trace
becomes a constant of all runs.

`check` looks for four such faults, the cheapest first:

1. Whole numbers that overflow, as in `10**k`. See `integers`.
2. Draws that are frozen, as of `np.random.rand()`: a second trace then differs from the first.
3. A value that is read behind JAX's back, as in `len(str(k))`: the trace ignores that axis, and yet
   it changes with a concrete value.
4. Anything else, such as `isinstance(x, float)`: a direct call gives another result.

The library's own experiments are known to be free of the last three.
"""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from plasticity_jax.form import signatures
from plasticity_jax.support import jaxprs
from plasticity_jax.sweeps import integers
from plasticity_jax.sweeps.grid import Point
from plasticity_jax.sweeps.hashing import identify
from plasticity_jax.sweeps.plan import Plan, Trace

_MOST_WORK = 10**7  # A run that computes more array elements is not repeated as a check.
_TOLERANCE = {"float32": 1e-4, "float64": 1e-9}
_NUDGE = 4  # Units in the last place.
_SENSITIVITY = 100


@functools.lru_cache(256)
def _passed(*key: object) -> set[str]:
    """Return the hashes of the sample points at which a recent trace has passed the checks."""
    return set()


class UnfaithfulError(Exception):
    """The trace differs from a direct call. One with fewer traced axes may not."""


class UnrepeatableError(Exception):
    """No trace can be right, since the target's Python gives other numbers at each call."""


def check(plan: Plan, trace: Trace, point: Point) -> None:
    """Raise unless the trace can stand for the runs of the group that `point` belongs to."""
    spans = [plan.grid.axes[name].span for name in plan.grid.traced]
    if not integers.exact(trace.jaxpr, [max(map(abs, span)) for span in spans]):
        raise UnfaithfulError("Its arithmetic on whole numbers needs Python's integers.")
    if plan.origin.bundled:
        return
    samples = plan.grid.samples(point)
    passed, these = _passed(_digest(trace), plan.origin, plan.settings), identify(samples).digest
    if these not in passed:
        _check_repeatable(plan, trace, point)
        _check_unused(plan, trace, point)
        if plan.traced and _is_cheap(trace):
            for sample in samples:
                _check_run(plan, trace, sample)
        passed.add(these)


def _digest(trace: Trace) -> str:
    return signatures.signature(trace.jaxpr).digest


def _check_repeatable(plan: Plan, trace: Trace, point: Point) -> None:
    before = identify(np.random.get_state())
    again = plan.trace_point(point)
    # Two draws can be equal by chance, but the state of NumPy's generator has then moved on.
    if _digest(again) != _digest(trace) or identify(np.random.get_state()) != before:
        raise UnrepeatableError(
            "It gives other numbers at each call, as unseeded draws from NumPy do, so its results "
            "cannot be repeated. Draw from its seed, with jax.random."
        )


def _check_unused(plan: Plan, trace: Trace, point: Point) -> None:
    """Raise if an axis is unused in the trace, but matters when it is a Python number."""
    jaxpr = trace.jaxpr.jaxpr
    used = {id(x) for equation in jaxpr.eqns for x in equation.invars} | set(map(id, jaxpr.outvars))
    for name, variable in zip(plan.grid.traced, jaxpr.invars, strict=False):
        low, high = plan.grid.axes[name].span
        if id(variable) not in used and low != high:
            concrete = plan.tracing([other for other in plan.traced if other != name])
            try:
                found = {_digest(concrete.trace_point(point | {name: x})) for x in (low, high)}
            except Exception:
                continue
            if len(found) > 1:
                raise UnfaithfulError(f"It reads {name} in a way that JAX cannot follow.")


def _is_cheap(trace: Trace) -> bool:
    """Whether a run is small enough to repeat without compiling, and has no effect outside JAX."""
    operations = list(jaxprs.operations(trace.jaxpr.eqns))
    if any(x.name == "while" or "callback" in x.name for x in operations):
        return False
    return sum(x.repeats * x.size for x in operations) <= _MOST_WORK


def _check_run(plan: Plan, trace: Trace, point: Point) -> None:
    """Compare one run with a direct call. Both go operation by operation, so they round alike.

    A chaotic target turns a last digit into a large difference. So before a mismatch counts, the
    trace is run with its inputs moved by a few last digits, to see how much that alone changes.
    """
    values = [*plan.arguments(point), *plan.defaults]
    with plan.context():
        try:
            direct = {name: np.asarray(x, complex) for name, x in plan.target(point).items()}
        except Exception:  # Python refuses 1/0, but the compiled run is flagged as diverged.
            return
        traced = _evaluate(trace, values)
        if _close(direct, traced, traced, plan.precision):
            return
        # Python's floats round differently from traced ones, and a target may amplify that.
        step = _NUDGE * float(np.finfo(plan.precision).eps)
        for sign in (1, -1):
            nudged = [
                x * (1 + sign * step * (index + 1)) if type(x) is float else x
                for index, x in enumerate(values)
            ]
            if _close(direct, traced, _evaluate(trace, nudged), plan.precision):
                return
    raise UnfaithfulError("Compiled, it gives another result than a direct call.")


def _evaluate(trace: Trace, values: Sequence[float]) -> dict[str, np.ndarray]:
    outputs = jaxprs.as_function(trace.jaxpr)(*values)
    return dict(zip(trace.names, map(np.asarray, outputs), strict=True))


def _close(
    direct: Mapping[str, np.ndarray],
    traced: Mapping[str, np.ndarray],
    nudged: Mapping[str, np.ndarray],
    precision: str,
) -> bool:
    """Whether the outputs differ by no more than rounding, or than a nudge of the inputs makes."""
    if {n: x.shape for n, x in direct.items()} != {n: x.shape for n, x in traced.items()}:
        return False
    for name, wanted in direct.items():
        found, moved = traced[name].astype(complex), nudged[name].astype(complex)
        tolerance = _TOLERANCE.get(traced[name].dtype.name, _TOLERANCE[precision])
        with np.errstate(invalid="ignore"):
            scale, spread = (
                np.abs(x[np.isfinite(x)]).max(initial=0) for x in (wanted, moved - found)
            )
            near = np.abs(found - wanted) <= tolerance * scale + _SENSITIVITY * spread
        if not (near | ~(np.isfinite(found) | np.isfinite(wanted))).all():
            return False
    return True
