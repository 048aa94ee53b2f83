"""A rule as the variables and statements of one synapse, in the order that the engines use.

Everything is a variable of the synapse, even a trace that the engines keep once for each neuron.
The names say what they are: `p_` a parameter, `s_` a state, `in_` a signal that the user supplies,
and `tmp_` a value within one block of code. There are two translations.

*At spikes*, for a rule such as pair STDP whose filters only decay and jump. A synapse notes when it
was last visited. Each pathway first lets all traces decay over the time since then, and then
applies the hook or the jump. Nothing runs between spikes.

*In each step*, for any other rule. A spike only sets a flag. One block of code then does the whole
step for every synapse: it works out each hook's result, keeps it if the flag is set, moves the
filters on, and clears the flags.
"""

import dataclasses
import functools
import itertools
from collections.abc import Mapping

import jax
import numpy as np

from plasticity_jax.core.rule import Rule
from plasticity_jax.core.signal import (
    Computed,
    Filter,
    Signal,
    Source,
    SpikeFilter,
    is_named,
    jumping,
    side_of,
    stepped,
)
from plasticity_jax.core.tick import Tick
from plasticity_jax.exporting.periodic import at_periods
from plasticity_jax.exporting.terms import Term, Terms, identifier, inline, statements
from plasticity_jax.form import stages
from plasticity_jax.network.connectivity import Dense
from plasticity_jax.signals.delay import Delay
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.times import to_steps
from plasticity_jax.support.types import Array, PyTree

SPIKES = ("pre.spike", "post.spike")
_LONGEST_DELAY = 500  # Steps. Each takes a variable in every synapse.


@dataclasses.dataclass(frozen=True)
class Settings:
    """What belongs to the projection, not the rule. Times are in ms."""

    w0: float
    ties: str
    axonal_delay: float
    dendritic_delay: float
    learn_first: bool
    dt: float

    def delay(self, side: str) -> float:
        """Return the delay with which one side's signals reach the synapse."""
        return dict(pre=self.axonal_delay, post=self.dendritic_delay).get(side, 0.0)


@dataclasses.dataclass
class Pathway:
    """Statements that run `delay` ms after each spike of one side."""

    side: str
    delay: float
    lines: list[str]


def _label(path: tuple) -> str:
    return jax.tree_util.keystr(path[-1:])


class Translation:
    """A rule, translated into the code of one synapse.

    A rule that needs only spikes has its statements in `pathways`. For any other, the pathways
    only mark the spikes, and `step` runs in every step.

    Attributes:
        parameters: The value of each named constant, and its place in the rule.
        start: The expression for the first value of each variable, in the order to set them.
        signals: The name that stands for each signal that the user must supply.
    """

    def __init__(self, rule: Rule, settings: Settings) -> None:
        self.settings, self._terms = settings, Terms()
        self.parameters: dict[str, tuple[float, str]] = {}
        self.start: dict[str, str] = {}
        self.signals: dict[str, str] = {}
        self.pathways: list[Pathway] = []
        self.step: list[str] = []
        self._count = itertools.count(1)
        # For the translation in each step: the flag of each side and delay, the three values of
        # each source, and the value that each variable of a filter has in the next step.
        self._flags: dict[tuple[str, float], Term] = {}
        self._evaluated: dict[tuple, tuple[Term, Term, Term]] = {}
        self._next: dict[Term, Term] = {}
        self._w, self._sent = self._terms.of("w"), self._terms.of("w_sent")
        self._zero = self._terms.term(0.0)
        self._step_number = self._terms.of("timestep(t, dt)", dtype=np.int32)
        # Each source is there twice. `_given` has numbers, to decide by, and `_reads` has symbols.
        self._given = stages.reads(rule)
        self._rule = jax.tree.map_with_path(self._parameter, rule)
        self._reads = self._terms.apply(stages.reads, self._rule)
        first = self._terms.apply(
            lambda rule, w: tuple(stage.init(w) for stage in rule.stages), self._rule, self._w
        )
        self._states = tuple(
            self._variables(state, type(stage).__name__)
            for stage, state in zip(rule.stages, first, strict=True)
        )
        self._stepwise = any(map(stages.stepwise, rule.stages))
        self._sides = [side for side in ("pre", "post") if stages.having(rule, f"on_{side}")]
        jumps = all(
            isinstance(x, SpikeFilter) and is_named(x.source, *SPIKES) for x in self._given.values()
        )
        if jumps and not self._stepwise and not stages.having(rule, "update"):
            self._at_spikes()
        else:
            self._in_each_step()

    def _parameter(self, path: tuple, value: object) -> object:
        """Replace a number of the rule by a name, so that the exported module can change it."""
        if not isinstance(value, float | np.ndarray | jax.Array):
            return value
        if np.ndim(value):
            label = identifier(_label(path))
            raise InputError(f"its parameter {label} is an array, not one number")
        name = self._terms.name("p", _label(path))
        self.parameters[name.form] = float(value), f"rule{jax.tree_util.keystr(path)}"
        return name

    def _variables(self, first: PyTree, label: str) -> PyTree:
        """Declare a variable for each leaf of a state, with that leaf as its initial value."""

        def declare(path: tuple, start: Term) -> Term:
            named = path and not isinstance(path[-1], jax.tree_util.SequenceKey)
            name = self._terms.name("s", _label(path) if named else label, start.dtype)
            self.start[name.form] = inline(start)
            return name

        return jax.tree.map_with_path(declare, first)

    def _write(self, variables: PyTree, values: PyTree) -> list[str]:
        """Return the statements that give variables new values, all computed from the old ones."""
        changes = dict(zip(jax.tree.leaves(variables), jax.tree.leaves(values), strict=True))
        return statements(changes, lambda: f"tmp_{next(self._count)}")

    def _actions(self) -> list[str]:
        """Return the actions of a step, in the order in which a projection takes them."""
        order = [*stages.TIES[self.settings.ties], "step"]
        after = "on_pre" if "pre" in self._sides else "step"
        place = order.index(after) + 1 if self.settings.learn_first else order.index("on_pre")
        order.insert(place, "send")
        return [x for x in order if not x.startswith("on_") or x[3:] in self._sides]

    def _tick(self, step: jax.Array) -> Tick:
        return Tick(step, self.settings.dt, np.zeros(2, np.uint32))

    def _hook(self, hook: str, states: tuple, w: Term, seen: Mapping[str, Term]) -> PyTree:
        """Return the states and the weight after `on_pre` or `on_post`, given what is `seen`."""

        def run(rule: Rule, states: tuple, w: jax.Array, seen: stages.Values) -> PyTree:
            return stages.at_spike(rule, hook, states, w, seen, self.settings.ties)

        return self._terms.apply(run, self._rule, states, w, seen)

    def _decayed(self, states: tuple, elapsed: Term | float) -> tuple:
        def run(rule: Rule, states: tuple, time: jax.Array) -> tuple:
            return stages.faded(rule, states, lambda _: time)

        return self._terms.apply(run, self._rule, states, elapsed)

    def _first_state(self, source: Filter, x: PyTree, label: str) -> PyTree:
        first = self._terms.apply(lambda f, x: f.init(x, self._tick(np.int32(0))), source, x)  # pyright: ignore
        return self._variables(first, label)

    def _at_spikes(self) -> None:
        """Fill `pathways`. Actions in a row that belong to one side share a pathway."""
        apply, zero = self._terms.apply, self._zero
        filters = {
            key: self._first_state(x, zero, stages.split_key(key)[1])
            for key, x in self._reads.items()
        }
        seen = {k: apply(lambda f, x: f.value(x), self._reads[k], x) for k, x in filters.items()}
        last, elapsed = self._variables(zero, "visited"), self._terms.of("tmp_elapsed")
        decayed = {
            key: apply(lambda f, x, time: f.decay(x, time), self._reads[key], x, elapsed)
            for key, x in filters.items()
        }
        catch_up = [f"{elapsed.form} = t / ms - {last.form}", f"{last.form} = t / ms"]
        states = self._decayed(self._states, elapsed)
        catch_up += self._write((filters, self._states), (decayed, states))
        for action in self._actions():
            side = "post" if action.endswith("post") else "pre"
            if action == "send":
                # In Brian2's NumPy target a plain `w_sent = w` would follow a later `w = w + ...`.
                lines = ["w_sent = 0", "w_sent += w"]
            elif action.startswith("on_"):
                changed = self._hook(action, self._states, self._w, seen)
                lines = self._write((self._states, self._w), changed)
            else:
                own = {k: x for k, x in filters.items() if side_of(self._given[k]) == action}
                jumped = {
                    k: apply(lambda f, x: f.jump(x, 1.0), self._reads[k], x) for k, x in own.items()
                }
                lines = self._write(own, jumped)
            if lines and (not self.pathways or self.pathways[-1].side != side):
                self.pathways.append(Pathway(side, self.settings.delay(side), [*catch_up]))
            if lines:
                self.pathways[-1].lines += lines

    def _flag(self, side: str, later: float = 0.0) -> Term:
        """Return the variable that is 1 in the step in which a spike arrives."""
        delay = self.settings.delay(side) + later
        if (side, delay) not in self._flags:
            flag = self._flags[side, delay] = self._variables(self._zero, f"{side}_spike")
            self.pathways.append(Pathway(side, delay, [f"{flag.form} = 1"]))
        return self._flags[side, delay]

    def _delayed(self, now: Term, first: Term, delay: float) -> Term:
        """Delay a signal through a shift register: one variable for each step."""
        steps = int(to_steps(delay, self.settings.dt))
        if steps > _LONGEST_DELAY:
            raise InputError(f"it delays a signal by more than {_LONGEST_DELAY} steps")
        line = [now, *(self._variables(first, "late") for _ in range(steps))]
        # In the next step, each variable takes the value of the one before it.
        self._next |= zip(line[:0:-1], line[-2::-1], strict=True)
        return line[-1]

    def _evaluate(self, given: Source, source: Source, label: str) -> tuple[Term, Term, Term]:
        """Return a source's value before step 0, before this step's jump, and after it.

        Equal sources are translated once, and so share their variables.
        """
        leaves, structure = jax.tree.flatten(source)
        if (key := (structure, *leaves)) not in self._evaluated:
            self._evaluated[key] = self._translate_source(given, source, label)
        return self._evaluated[key]

    def _translate_source(
        self, given: Source, source: Source, label: str
    ) -> tuple[Term, Term, Term]:
        terms, dt, side = self._terms, self.settings.dt, side_of(given)
        if isinstance(given, Signal):
            if given.name.startswith("syn."):
                raise InputError(f"it reads {given.name!r}, which a projection's synapse supplies")
            if "(" in given.name:
                raise InputError(f"it reads {given.name!r}, which no single synapse can compute")
            if given.name in SPIKES:
                return self._zero, self._flag(side), self._flag(side)
            first = terms.name("in", given.name)
            self.signals[given.name] = first.form
            now = self._delayed(first, first, self.settings.delay(side))
            return first, now, now
        assert isinstance(source, Filter)
        if isinstance(given, Computed) and jumping(given):
            raise InputError(
                "it reads arithmetic on a spike filter. Do that arithmetic in the hook"
            )
        if type(given) is Delay and is_named(given.source, *SPIKES):
            flag = self._flag(side, round(int(to_steps(given.delay, dt)) * dt, 9))
            return self._zero, flag, flag
        inner = [self._evaluate(*x, label) for x in zip(given.sources, source.sources, strict=True)]
        first, _, x = zip(*inner, strict=True) if isinstance(given.source, tuple) else inner[0]
        if type(given) is Delay and isinstance(x, Term) and isinstance(first, Term):
            now = self._delayed(x, first, float(given.delay))
            return first, now, now

        def step(f: Filter, state: PyTree, x: PyTree, number: jax.Array) -> PyTree:
            return stepped(f, state, x, self._tick(number))

        state = self._first_state(source, first, label)
        new, now = terms.apply(step, source, state, x, self._step_number)
        self._next |= zip(jax.tree.leaves(state), jax.tree.leaves(new), strict=True)
        before = now
        if isinstance(source, SpikeFilter):
            before = terms.apply(lambda f, state: f.value(f.decay(state, dt)), source, state)
        return terms.apply(step, source, state, first, self._step_number)[1], before, now

    def _in_each_step(self) -> None:
        """Fill `step`. A side is `waiting` until its traces jump, and is seen as before that."""
        terms, dt = self._terms, self.settings.dt
        values = {
            key: self._evaluate(x, self._reads[key], stages.split_key(key)[1])
            for key, x in self._given.items()
        }

        def between(rule: Rule, states: tuple, w: Array, seen: stages.Values, k: Array) -> PyTree:
            ties, tick = self.settings.ties, self._tick(k)
            states, dw = stages.over_step(rule, states, w, seen, ties, Dense(), tick)
            return states, stages.bound(rule, w + dw)

        def periodic(rule: Rule, states: tuple, w: Array, seen: stages.Values, k: Array) -> PyTree:
            return at_periods(rule, states, w, seen, self.settings.ties, self._tick(k))

        states, w, sent, waiting = self._states, self._w, self._sent, {"pre", "post"}
        for action in self._actions():
            seen = {k: x[1 if side_of(self._given[k]) in waiting else 2] for k, x in values.items()}
            if action == "send":
                sent = terms.select(self._flag("pre"), w, sent)
            elif action == "step":
                if self._stepwise:
                    states, w = terms.apply(between, self._rule, states, w, seen, self._step_number)
                else:
                    states = self._decayed(states, dt)
                if stages.having(self._rule, "update"):
                    states, w = terms.apply(
                        periodic, self._rule, states, w, seen, self._step_number
                    )
            elif action.startswith("on_"):
                choose = functools.partial(terms.select, self._flag(action[3:]))
                states, w = jax.tree.map(choose, self._hook(action, states, w, seen), (states, w))
            else:
                waiting.remove(action)
        flags = list(self._flags.values())
        self.step = self._write(
            (self._sent, self._w, self._states, list(self._next), flags),
            (sent, w, states, list(self._next.values()), [self._zero] * len(flags)),
        )
