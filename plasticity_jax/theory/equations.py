"""Read a rule, with its weight held, as polynomials in continuous time.

The *symbols* are the numbers that remember spikes: the states of the rule's filters, and its
variables. Pair STDP has two, and reads like this:

    between spikes    x' = -x / tau_plus    y' = -y / tau_minus
    at a pre spike    x becomes x + 1       the weight changes by -a_minus y
    at a post spike   y becomes y + 1       the weight changes by a_plus x

The weight and the parameters are part of the coefficients, so they may enter in any way. A filter
that has only a `step` is read in the limit of small steps: its derivative by dt at 0 is its flow,
and a step of no time with a spike in it is its jump.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from plasticity_jax.core.rule import Rule
from plasticity_jax.core.signal import (
    Computed,
    Filter,
    Scheduled,
    Signal,
    Source,
    SpikeFilter,
    is_named,
    sleeps,
)
from plasticity_jax.core.tick import Tick
from plasticity_jax.form import stages
from plasticity_jax.form.polynomials import Monomial, Polynomial, expand
from plasticity_jax.protocols.driven import RATE_WINDOW
from plasticity_jax.signals.delay import Delay
from plasticity_jax.signals.linear import Derivative, MidStep
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.types import Array, Number, PyTree, Truth
from plasticity_jax.theory.holding import TIES, constant_name, held, unread_hooks

SIDES = ("pre", "post")
BETWEEN = "between"

Terms: TypeAlias = dict[Monomial, Array]
States: TypeAlias = dict[str, PyTree]


class NotPolynomialError(InputError):
    """Its message says what is in the way."""


class Equations(NamedTuple):
    """What happens at a `pre` spike, at a `post` spike and, per ms, `BETWEEN` spikes.

    A polynomial is a dict of `Terms`: -0.05 x + 2 x y is {("x",): -0.05, ("x", "y"): 2}.

    Attributes:
        start: The value of each symbol before any spike.
        moves: What each symbol gains, by event and symbol.
        changes: What the weight would gain, by event.
        doubts: Some readings hold only for some values of the parameters, which may be traced. This
            says of each whether it fails, under the reason.
    """

    start: dict[str, Array]
    moves: dict[str, dict[str, Terms]]
    changes: dict[str, Terms]
    doubts: dict[str, Array]


class _Rate(Filter):
    """The rate in Hz that a rule sees under a protocol: the spikes through a window."""

    def init(self, x: PyTree, tick: Tick) -> PyTree:
        return jnp.zeros_like(x)

    def step(self, state: PyTree, x: PyTree, tick: Tick) -> tuple[PyTree, Array]:
        rate = state * jnp.exp(-tick.dt / RATE_WINDOW) + x * (1e3 / RATE_WINDOW)
        return rate, rate


class _Part:
    """A signal in continuous time: a constant, a filter of one side's spikes, or one of signals.

    Its methods take `z`, the states of all parts, by name. `value` is what the rule reads, `flow`
    how fast the state changes between spikes, and `jump` the state just after one.

    Attributes:
        side: `pre` or `post`, if it filters that side's spikes.
        inner: The parts that it filters otherwise.
        closed: Whether it has a `decay` and a `jump` of its own, so that `step` is not needed.
    """

    def __init__(self, name: str, source: Source, constants: Mapping[str, Number]) -> None:
        self.name, self.side, self.inner, self.constant = name, "", [], None
        if isinstance(source, Scheduled):
            self.constant = source.waveform
        elif isinstance(source, Signal):
            self.constant = constants.get(constant_name(source.name))
            if self.constant is None and not is_named(source, "pre.rate", "post.rate"):
                raise NotPolynomialError(f"it reads {source.name}, which is no trace")
        if isinstance(source, Signal):
            source = _Rate(Signal(source.name.replace(".rate", ".spike")))
        self.node, self.kind = source, type(source).__name__
        self.closed = isinstance(source, SpikeFilter) and sleeps(source)
        if isinstance(source, Delay) or source.pulsed:
            raise NotPolynomialError(f"it reads a signal through {self.kind}")
        if self.constant is not None:
            return
        if is_named(source.source, "pre.spike", "post.spike"):
            self.side = "pre" if is_named(source.source, "pre.spike") else "post"
        else:
            self.inner = [_Part(f"{name}/{k}", x, constants) for k, x in enumerate(source.sources)]
        if self.side if isinstance(source, Derivative | MidStep) else self.closed and not self.side:
            raise NotPolynomialError(self.needs_steps)

    @property
    def needs_steps(self) -> str:
        return f"what its {self.kind} does depends on the time step"

    def family(self) -> Iterator["_Part"]:
        """Yield the parts that this one is made of, and then itself."""
        yield from (x for inner in self.inner for x in inner.family())
        yield self

    def stateful(self) -> list["_Part"]:
        """List those of the family that have a state in continuous time."""
        filters = (x for x in self.family() if x.constant is None)
        return [x for x in filters if not isinstance(x.node, Computed | Derivative | MidStep)]

    def given(self, values: list[Array]) -> PyTree:
        """Arrange the values of the inner parts as `step` takes them. Spikes are absent."""
        return tuple(values) if isinstance(self.node.source, tuple) else [*values, jnp.zeros(())][0]

    def input(self, z: States) -> PyTree:
        return self.given([x.value(z) for x in self.inner])

    def step(self, z: States, x: PyTree, dt: Number = 0.0) -> tuple[PyTree, Array]:
        tick = Tick(None, jnp.asarray(dt), None)  # pyright: ignore[reportArgumentType]
        try:
            return self.node.step(z.get(self.name, ()), x, tick)
        except (TypeError, ValueError, AttributeError) as error:  # It counts steps, or draws.
            raise NotPolynomialError(self.needs_steps) from error

    def value(self, z: States) -> Array:
        if self.constant is not None:
            return jnp.asarray(self.constant, float)
        if isinstance(self.node, SpikeFilter) and self.closed:
            return self.node.value(z[self.name])
        if isinstance(self.node, MidStep):
            return self.input(z)
        if isinstance(self.node, Derivative):
            flows = {x.name: x.flow(z) for x in self.stateful()}
            return jax.jvp(self.input, ({name: z[name] for name in flows},), (flows,))[1]
        return self.step(z, self.input(z))[1]

    def flow(self, z: States) -> PyTree:
        def later(time: Array) -> PyTree:
            if self.closed:
                return self.node.decay(z[self.name], time)
            return self.step(z, self.input(z), time)[0]

        return jax.jvp(later, (0.0,), (1.0,))[1]

    def jump(self, z: States) -> PyTree:
        if isinstance(self.node, SpikeFilter) and self.closed:
            return self.node.jump(z[self.name], 1.0)
        return self.step(z, jnp.ones(()))[0]

    def at_jump(self, before: States, after: States, by_hook: bool) -> Array:
        """Return the value during a spike, as `on_pre` and `on_post` or as `continuous` see it."""
        if isinstance(self.node, Computed):
            values = [x.at_jump(before, after, by_hook) for x in self.inner]
            return self.step(after, self.given(values))[1]
        if isinstance(self.node, MidStep):
            return (self.value(before) + self.value(after)) / 2
        return self.value(before if self.closed and by_hook else after)


def _differ(a: PyTree, b: PyTree) -> Array:
    a, b = ravel_pytree(a)[0], ravel_pytree(b)[0]
    return jnp.any(abs(a - b) > 1e-9 * (abs(a) + abs(b)))


class _Synapse:
    """A held rule as functions of one dict of states: of its filters, and of its stages."""

    def __init__(self, rule: Rule, w: Array, constants: Mapping[str, Number]) -> None:
        self.rule, self.w = held(rule), w
        self.parts = {key: _Part(key, x, constants) for key, x in stages.reads(rule).items()}
        self.filters = [x for part in self.parts.values() for x in part.stateful()]
        self.start: States = dict(stages=tuple(stage.init(w) for stage in rule.stages))
        for x in self.filters:
            tick = Tick(0, 1.0, np.zeros(2, np.uint32))
            self.start[x.name] = x.node.init(x.input(self.start), tick)
        self.start = jax.tree.map(lambda x: jnp.asarray(x, float), self.start)
        spiking = {
            k for k, x in enumerate(rule.stages) if stages.having(x, "on_pre", "on_post", "reshape")
        }
        self.slopes = {
            key: x
            for key, x in self.parts.items()
            if isinstance(x.node, Derivative) and stages.split_key(key)[0] not in spiking
        }

    def rates(self, z: States, values: Mapping[str, Array], elapsed: float = 1.0) -> tuple:
        """Return the stages' states after some time at their present rates, the tally last."""
        states = (*z["stages"], 0.0)
        return stages.at_present_rates(self.rule, states, self.w, values, TIES, elapsed)[0]

    def values(self, z: States) -> dict[str, Array]:
        return {key: x.value(z) for key, x in self.parts.items()}

    def jumped(self, z: States, side: str) -> States:
        return z | {x.name: x.jump(z) for x in self.filters if x.side == side}

    def impulse(self, z: States, side: str, size: float = 1.0) -> tuple | None:
        """Return what the stages gain as a signal jumps, if their equations take its slope.

        The slope of a jump is infinite and lasts no time, and its integral is the height of the
        jump. That gives a finite change only if the equation is linear in the slope. `doubts` tests
        it by `size`.
        """
        after = self.jumped(z, side)
        sloped = {k: x for k, x in self.slopes.items() if side in (y.side for y in x.family())}
        if not sloped:
            return None
        jumps = {key: x.input(after) - x.input(z) for key, x in sloped.items()}
        values = {key: x.at_jump(z, after, False) for key, x in self.parts.items()}
        steep = {key: size * x for key, x in jumps.items()}
        return jax.jvp(lambda x: self.rates(z, values | x), (steep,), (jumps,))[1]

    def after(self, event: str, z: States) -> tuple[States, Number]:
        """Return the states after a spike or after 1 ms at their present rates, and the change."""
        if event == BETWEEN:
            new = {x.name: jax.tree.map(jnp.add, z[x.name], x.flow(z)) for x in self.filters}
            states = self.rates(z, self.values(z))
        else:
            new, states = self.jumped(z, event), (*z["stages"], 0.0)
            if stages.having(self.rule, hook := f"on_{event}"):
                seen = {key: x.at_jump(z, new, True) for key, x in self.parts.items()}
                states = stages.at_spike(self.rule, hook, states, self.w, seen, TIES)[0]
            if (gained := self.impulse(z, event)) is not None:
                states = jax.tree.map(jnp.add, states, gained)
        return new | dict(stages=states[:-1]), states[-1]

    def doubts(self) -> Iterator[tuple[str, Array]]:
        """Test, in an arbitrary state, that the rule has a limit as the step goes to 0."""
        flat, unravel = ravel_pytree(self.start)
        z = unravel(jnp.asarray(0.3 + np.sqrt(2 + np.arange(flat.size)) % 1))
        for x in (x for x in self.filters if not x.closed):
            # No time must change nothing, and a spike something.
            yield x.needs_steps, _differ(x.step(z, x.input(z))[0], z[x.name])
            if x.side:
                before, after = ravel_pytree(z[x.name])[0], ravel_pytree(x.jump(z))[0]
                yield x.needs_steps, jnp.all(after == before)
        for x in (x for part in self.parts.values() for x in part.family()):
            if isinstance(x.node, Derivative) and x not in self.slopes.values():
                jumps = [x.input(self.jumped(z, side)) for side in SIDES]
                yield x.needs_steps, _differ(jumps, [x.input(z)] * 2)
        reason = "its change in a step is not in proportion to the step"
        for side in SIDES:
            yield reason, _differ(self.impulse(z, side), self.impulse(z, side, 2.0))
        once, twice = (self.rates(z, self.values(z), time) for time in (1.0, 2.0))
        sums = jax.tree.map(jnp.add, twice, (*z["stages"], 0.0))
        yield reason, _differ(sums, jax.tree.map(lambda x: 2 * x, once))


def _number(x: Number) -> Array:
    """Drop the axes of length 1 that parameters shaped like a network's weights have added."""
    return jnp.broadcast_to(jnp.asarray(x, float), (1, 1))[0, 0]


def _terms(x: Polynomial) -> Terms:
    if x.rest:
        raise NotPolynomialError("it is no polynomial in its traces")
    return {k: _number(c()) for k, c in x.whole().terms.items()}


def _sign_doubts(
    signed: list[Polynomial], moves: Mapping[str, Mapping[str, Terms]]
) -> Iterator[Truth]:
    """Yield whether a comparison could go either way. Soft bounds ask for the sign of a change.

    A sum of products of traces has one sign if its coefficients do, since traces are positive.
    """
    for difference in map(_terms, signed):
        for name in {x for k in difference for x in k}:
            jumps = [moves[side][name] for side in SIDES if name in moves[side]]
            simple = all(x.keys() <= {(), (name,)} for x in jumps)
            if not jumps or not simple or moves[BETWEEN].get(name, {}).keys() != {(name,)}:
                raise NotPolynomialError("it is no polynomial in its traces")
            yield from ((x.get((), 0.0) <= 0) | (x.get((name,), 0.0) < -1) for x in jumps)
        values = jnp.stack(list(difference.values()))
        mixed = (values > 0).any() & (values < 0).any()
        # A constant among the terms is most likely a threshold, so unknown values count against it.
        yield mixed | (jnp.isnan(values).any() & (() in difference and len(difference) > 1))


def read(rule: Rule, w: Number, constants: Mapping[str, Number]) -> Equations:
    """Return a rule's equations at the weight `w`, or raise `NotPolynomialError`.

    Each event is traced as a function from the symbols to their new values and the weight's change.
    `expand` then multiplies that function out.
    """
    if hooks := unread_hooks(rule):
        raise NotPolynomialError(f"{hooks[0]} is no polynomial in its traces")
    synapse = _Synapse(rule, jnp.asarray(w, float), constants)
    leaves, structure = jax.tree.flatten(synapse.start)
    start = {f"z{k}": _number(x) for k, x in enumerate(leaves)}

    def flat(event: str, *values: Array) -> list[Array]:
        return jax.tree.leaves(synapse.after(event, structure.unflatten(values)))

    traced = {x: jax.make_jaxpr(functools.partial(flat, x))(*leaves) for x in (*SIDES, BETWEEN)}

    def gains(results: list[Polynomial], among: Callable[[str], bool]) -> dict[str, Polynomial]:
        found = {k: x.less(k) for k, x in zip(start, results, strict=False) if among(k)}
        return {name: x for name, x in found.items() if x.terms or x.rest}

    # A variable that nothing moves is no symbol, but one more parameter.
    moving = {k for x in traced.values() for k in gains(expand(x, list(start)), lambda _: True)}
    inputs, signed = [name if name in moving else x for name, x in start.items()], []
    results = {event: expand(x, inputs, signed) for event, x in traced.items()}
    changes = {event: _terms(x[-1]) for event, x in results.items()}
    moves = {
        event: {name: _terms(y) for name, y in gains(x, moving.__contains__).items()}
        for event, x in results.items()
    }
    doubts: dict[str, Array] = {}
    reason = "a threshold or a soft bound in it depends on the size of its traces"
    for text, fails in [*synapse.doubts(), *((reason, x) for x in _sign_doubts(signed, moves))]:
        doubts[text] = doubts.get(text, False) | fails
    given = jnp.isnan(ravel_pytree((rule, w, constants))[0]).any()
    infinite = ~jnp.isfinite(ravel_pytree((moves, changes))[0]).all()
    doubts["its equations are not finite as the step goes to 0"] = infinite & ~given
    return Equations(start, moves, changes, doubts)
