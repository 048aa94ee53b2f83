"""An `Environment` inside the loop over trials.

Its state travels in the network's, as `State.environment`: a flat dict by dotted path, which also
counts the trials. So whatever splits, saves or resumes a run takes the environment along.

One trial goes like this:

1. The environment's `values` says what the trial shall be, such as `{"inputs.rate": rates}`.
2. A `Setter` turns that into leaves of the network (`ClosedLoop.chosen`).
3. The network runs.
4. The environment's `step` sees the records, and returns its next state (`ClosedLoop.stepped`).

`Opening` does the first of these once in Python, so that a wrong name gets a plain error.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from plasticity_jax.core.tick import Tick
from plasticity_jax.engines.loop import Job
from plasticity_jax.engines.network import Network
from plasticity_jax.engines.setter import Setter, Values, of_trial
from plasticity_jax.network.environment import Environment, Trial
from plasticity_jax.network.record import SpikeLog, Spikes
from plasticity_jax.network.state import State
from plasticity_jax.support.arrays import as_state, from_host, key_as_words, like, named_leaves
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.paths import resolve
from plasticity_jax.support.spikes import ZERO
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, PyTree

_COUNT = "._trials"  # No entry of a user's has such a path.


class History(NamedTuple):
    """The `values` that a trial ran with, and the environment's `state` after it."""

    values: Values
    state: dict[str, PyTree]


def _key(seed: Array, purpose: str, number: int | Array) -> Array:
    # The dot keeps this stream apart from that of any population.
    return Tick(ZERO, 0.0, seed).child(f"environment.{purpose}").key_for(number)


def _called(environment: Environment, method: str, *args: PyTree) -> dict[str, PyTree]:
    """Call a method, check what it returns, and make arrays of its numbers and lists."""
    owner = f"{type(environment).__name__}.{method}"
    try:
        found = getattr(environment, method)(*args)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{owner} cannot be compiled. Write it with jax.numpy: jnp.where(c, a, b) for an if, "
            "and jnp.asarray(table)[k] to look something up."
        ) from error
    if not isinstance(found, Mapping) or not all(isinstance(name, str) for name in found):
        raise InputError(f"{owner} must return a dict with names as keys, got {found!r}.")

    def array(name: str, x: ArrayLike) -> Array:
        try:
            return x if isinstance(x, jax.Array) else jnp.asarray(x)
        except (TypeError, ValueError):
            raise InputError(f"{owner}: {name} must be numbers, got {x!r}.") from None

    def arrays(name: str, x: PyTree) -> PyTree:
        return jax.tree.map(lambda x: array(name, x), x, is_leaf=lambda x: isinstance(x, list))

    return as_state({name: arrays(name, x) for name, x in found.items()})


@jax.jit
def _first_state(environment: Environment, seed: Array) -> dict[str, PyTree]:
    return _called(environment, "init", _key(seed, "init", 0))


@jax.jit
def _values(environment: Environment, state: dict[str, PyTree]) -> Values:
    return _called(environment, "values", state)


def _stored(own: dict[str, PyTree], count: Array) -> dict[str, Array]:
    return named_leaves(own) | {_COUNT: count}


def _resumed(environment: Environment, fresh: dict[str, PyTree], held: dict[str, Array]) -> PyTree:
    """Lay out what a state holds of an environment like a `fresh` state of it."""
    wanted = named_leaves(fresh)
    there, here = (
        {k: key_as_words(x).shape for k, x in part.items() if k != _COUNT}
        for part in (held, wanted)
    )
    if there != here:
        raise InputError(
            f"The state is that of another environment: it has the entries {there}, and "
            f"{type(environment).__name__} needs {here}. To start this one anew, give "
            "state._replace(environment={})."
        )
    return jax.tree.structure(fresh).unflatten(
        from_host(key_as_words(held[k]).astype(key_as_words(x).dtype), x) for k, x in wanted.items()
    )


class Opening(NamedTuple):
    """An environment before a run's first trial: its `own` state, and that trial's `values`."""

    environment: Environment
    own: dict[str, PyTree]
    count: Array
    values: Values

    @staticmethod
    def of(environment: Environment, seed: Array, held: dict[str, Array]) -> "Opening":
        """Begin with what a state has `held` of the environment, or anew if that is nothing."""
        own = _first_state(environment, seed)
        own = _resumed(environment, own, held) if held else own
        values = _values(environment, own)
        values = values if is_traced(values) else jax.device_get(values)
        count = held[_COUNT] if _COUNT in held else as_state(ZERO)
        return Opening(environment, own, count, values)

    def first_trial(self, network: Network, trials: object) -> Network:
        """Give a network the first values, which must be others than those of `trials`."""
        fixed = {resolve(network, x) for x in trials} if isinstance(trials, Mapping) else set()
        if both := [x for x in self.values if resolve(network, x) in fixed]:
            raise InputError(f"{both[0]} is set by both trials and the environment. Leave out one.")
        return of_trial(0, network, self.values)

    def closed(self, job: Job) -> tuple["ClosedLoop", Job]:
        """Close the loop around the job of the first trial, whose state gets the environment's."""
        logs = {k: x.capacity for k, x in job.recorders.items() if isinstance(x, SpikeLog)}
        bounded = tuple(sorted((k, x) for k, x in logs.items() if x))
        setter, structure = Setter.of(job.network, self.values), jax.tree.structure(self.own)
        state = job.state._replace(environment=_stored(self.own, self.count))
        return ClosedLoop(self.environment, setter, structure, bounded), job._replace(state=state)


class ClosedLoop(eqx.Module):
    """An environment, with the `structure` of its state and the capacity of each of its `logs`."""

    environment: Environment
    setter: Setter
    structure: Any = eqx.field(static=True)
    logs: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def _own(self, state: State) -> dict[str, PyTree]:
        paths = named_leaves(self.structure.unflatten(range(self.structure.num_leaves)))
        return self.structure.unflatten(state.environment[k] for k in paths)

    def chosen(self, state: State) -> tuple[dict[int, Array], Array]:
        """Return the network's leaves in the trial under way, and whether its values are legal."""
        return self.setter(_values(self.environment, self._own(state)))

    def history(self, before: State, after: State) -> History:
        """Return what is recorded of a trial, given the states at its two ends."""
        shown = {k: x for k, x in self._own(after).items() if not k.startswith("_")}
        values = _values(self.environment, self._own(before))
        return History(values, jax.tree.map(key_as_words, shown))

    def stepped(self, job: Job, records: Mapping[str, PyTree], steps: Array) -> dict[str, Array]:
        """Return `State.environment` after a trial, whose logs hold steps from its start."""
        state, dt, bounded = job.state, job.network.dt, dict(self.logs)
        seen = {k: x for k, x in records.items() if k in bounded or not isinstance(x, Spikes)}
        logs = {k: x for k, x in job.recorders.items() if isinstance(x, SpikeLog)}
        seen |= {k: logs[k].finish(seen[k], dt) for k in bounded}
        own, count = self._own(state), state.environment[_COUNT]
        trial = Trial(seen, [k for k in job.recorders if k not in seen], count, steps * dt)
        new = _called(self.environment, "step", dict(own), trial, _key(state.seed, "step", count))
        before, after = jax.tree.map(key_as_words, (own, new))
        words = like(before, after, f"{type(self.environment).__name__}.step")
        return _stored(jax.tree.map(from_host, words, own), count + np.int32(1))
