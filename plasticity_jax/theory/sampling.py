"""Run many synapses under Poisson trains, on the library's own engines.

Each synapse is a *trial*, with trains of its own. Its weight is held, and the sum of its changes is
read at the end of each of nine *blocks* of time. The first block is left out, since the traces are
still filling up. The mean of the other blocks' changes gives the drift, and their variance the
diffusion. Trials are independent, so their scatter gives the standard errors of both.
"""

import dataclasses
import functools
import math
import warnings
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from plasticity_jax.core.limits import checked
from plasticity_jax.core.neuron import NeuronState
from plasticity_jax.core.rule import Rule
from plasticity_jax.core.signal import Scheduled, SpikeFilter, is_named
from plasticity_jax.core.tick import Tick, random_key
from plasticity_jax.engines import exact
from plasticity_jax.engines.network import Network
from plasticity_jax.engines.simulate import simulate
from plasticity_jax.form import stages
from plasticity_jax.network.connectivity import FanIn
from plasticity_jax.network.projection import Projection
from plasticity_jax.network.record import View
from plasticity_jax.protocols.clocked import SOURCE, TARGET, cells_for, names_read
from plasticity_jax.protocols.driven import Driven
from plasticity_jax.protocols.protocol import Protocol
from plasticity_jax.protocols.standard import poisson_trains
from plasticity_jax.signals.delay import Delay
from plasticity_jax.support.times import NEVER, Times
from plasticity_jax.support.types import Array, Number, Seed
from plasticity_jax.theory.holding import TIES, Situation, Trains, held, memory, unread_hooks

BLOCKS = 9
_BATCH = 32  # Trials that run side by side on the exact engine.
_BUDGET = {True: 2e7, False: 1.2e6}  # The ms of all trials together: from spike to spike, or not.


_Outcome: TypeAlias = tuple[Array, Array | None]
"""Each trial's last weight and, if that is held, its tally at the end of each block."""


class Effort(NamedTuple):
    """How much to simulate: `trials` of `duration` ms, with room for trains of `max_rate` Hz.

    With `paired`, there is room for pairs of spikes too. All of this is fixed in the compiled
    program.
    """

    trials: int
    duration: float
    max_rate: float
    paired: bool
    dt: float


def spike_to_spike(rule: Rule) -> bool:
    """Whether a rule can run on the exact engine while its weight is held.

    A closed form between spikes cannot: it lets the weight move within each interval.
    """
    sources = [x for x in stages.reads(rule).values() if not isinstance(x, Scheduled)]
    inner = (x.source if isinstance(x, SpikeFilter) else None for x in sources)
    spikes = (x.source if isinstance(x, Delay) else x for x in inner)
    still = not unread_hooks(rule) and not any(map(stages.stepwise, rule.stages))
    return still and all(is_named(x, "pre.spike", "post.spike") for x in spikes)


def effort(
    rule: Rule, trains: Trains, trials: int | None, duration: float | None, dt: float
) -> Effort:
    """Fill in what the caller has left open. A block outlasts the rule's memory five times.

    `trains` has the highest of each of its values, or a stand-in for those that are traced.
    """
    rate, lag = float(np.max(trains[:2])), float(abs(trains.lag))
    block = max(2e3, 5 * memory(rule), 2 * lag) if duration is None else duration / BLOCKS
    duration = BLOCKS * math.ceil(block / dt - 1e-6) * dt
    trials = trials or max(16, round(_BUDGET[spike_to_spike(rule)] / duration / 16) * 16)
    room = 2.0 ** math.ceil(math.log2(max(rate, 4.0) / 5)) * 5  # Near rates share a compilation.
    return Effort(trials, duration, room, bool(trains.correlation), dt)


def _spikes(trains: Trains, key: Array, plan: Effort) -> dict[str, Array]:
    """Return one trial's sorted spike times, padded with infinity.

    Pairs are a third Poisson train, which is added to both sides. Each side's own rate is that much
    lower.
    """

    def drawn(pre: Number, post: Number, key: Array) -> list[Array]:
        found = poisson_trains(pre, post, plan.duration, key, plan.max_rate)
        return [jnp.asarray(found.pre), jnp.asarray(found.post)]

    pre, post = (jnp.maximum(x - trains.pair_rate, 0) for x in (trains.pre_rate, trains.post_rate))
    times = drawn(pre, post, key)
    if plan.paired:
        pairs = drawn(trains.pair_rate, 0.0, jax.random.fold_in(key, 2))[0]
        late = (pairs + jnp.maximum(x, 0) for x in (-trains.lag, trains.lag))
        times = [jnp.sort(jnp.r_[x, y])[: x.size] for x, y in zip(times, late, strict=True)]
    return dict(zip(("pre", "post"), times, strict=True))


def _last_state(states: tuple) -> Array:
    return states[-1]


@functools.partial(jax.jit, static_argnames=("plan", "holds"))
def _exactly(model: Situation, key: Array, plan: Effort, holds: bool) -> _Outcome:
    def trial(key: Array) -> _Outcome:
        spikes = {k: Times.of(x) for k, x in _spikes(model.trains, key, plan).items()}
        found = exact.run(model.rule, model.w0, spikes, plan.duration, TIES, holds and _last_state)
        if found.course is None:
            return found.w, None
        times, totals = found.course
        edges = plan.duration * np.arange(1, BLOCKS + 1) / BLOCKS
        return found.w, jnp.r_[0.0, totals][(times <= edges[:, None]).sum(1)]

    keys = jax.random.split(key, -(-plan.trials // _BATCH) * _BATCH)
    return jax.tree.map(lambda x: x[: plan.trials], lax.map(trial, keys, batch_size=_BATCH))


class _Trials(Driven):
    """One driven cell for each trial, with a row of `steps`. A crowded spike waits a step."""

    def init(self, tick: Tick) -> NeuronState:
        state = super().init(tick)
        return state | {k: np.zeros(self.n, state[k].dtype) for k in ("_given", "_rate", "spike")}

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        given = state["_given"]
        due = jnp.asarray(self.steps)[np.arange(self.n), given] <= tick.step
        return self.with_spikes(state, inputs, tick, due.astype(float)) | dict(_given=given + due)


@functools.partial(jax.jit, static_argnames="plan")
def _steps(trains: Trains, key: Array, plan: Effort) -> dict[str, Array]:
    keys = jax.random.split(key, plan.trials)
    spikes = jax.vmap(lambda key: _spikes(trains, key, plan))(keys)
    return {
        side: jnp.where(x < plan.duration, x // plan.dt, NEVER).astype(np.int32)
        for side, x in spikes.items()
    }


def _tally(view: View) -> Array:
    return view.state.projections["synapse"].rule[-1][:, 0]


def _on_the_clock(model: Situation, seed: Seed, plan: Effort, holds: bool) -> _Outcome:
    """Run the trials as one network, in which each synapse has two cells to itself."""
    rule, w0, trains, signals = model
    steps = _steps(trains, random_key(seed), plan)
    cells, n = cells_for(rule, Protocol(signals=dict(signals)), None), plan.trials
    for side, name in (("pre", SOURCE), ("post", TARGET)):
        rate = f"{side}.rate" in names_read(rule) - signals.keys()
        cells[name] = _Trials(n, steps[side], dataclasses.replace(cells.pop(side), n=n), rate)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Tally takes over")
        link = Projection(SOURCE, TARGET, w0, rule, FanIn(np.arange(n)[:, None]), engine="clock")
        network = Network(cells, dict(synapse=link), plan.dt)
        record = dict(tally=_tally) if holds else None
        run = simulate(network, plan.duration, seed, record=record, every=plan.duration / BLOCKS)
    tally = jnp.asarray(run.records["tally"]).T if holds else None
    return jnp.asarray(run.weights("synapse"))[:, 0], tally


def free_weights(model: Situation, plan: Effort, seed: Seed) -> np.ndarray:
    """Return the weight at the end of each trial, under the rule as it is, with its bounds."""
    if exact.obstacle(model.rule):
        return np.asarray(_on_the_clock(model, seed, plan, holds=False)[0])
    return np.asarray(_exactly(model, random_key(seed), plan, holds=False)[0])


def estimate(model: Situation, plan: Effort, seed: Seed) -> tuple[Array, ...]:
    """Hold the weight, and measure the numbers of a `Drift`, in the order of its fields."""
    holding = model._replace(rule=held(model.rule))
    if spike_to_spike(model.rule):
        w, tally = _exactly(holding, random_key(seed), plan, holds=True)
    else:
        w, tally = _on_the_clock(holding, seed, plan, holds=True)
    message = "The weight cannot be held, since the rule's periodic update moves it."
    tally = checked(tally, ~(abs(w - model.w0) > 1e-3 * abs(model.w0)), message)
    return _statistics(tally, plan.duration / BLOCKS / 1e3)


@jax.jit
def _statistics(tally: Array, seconds: float) -> tuple[Array, ...]:
    """Sum up blocks of some seconds. The drift is steady if the late ones are like the early."""

    def with_error(x: Array) -> tuple[Array, Array]:
        error = lax.stop_gradient(x).std(ddof=1) / math.sqrt(len(x))
        return x.mean() / seconds, error / seconds

    changes = jnp.diff(tally)
    drift, error = with_error(changes.mean(1))
    # Traces carry a little of each block into the next, so neighbours add to the variance.
    off = changes - changes.mean(0)
    spread = (off**2).mean(1) + 2 * (off[:, 1:] * off[:, :-1]).mean(1)
    diffusion, diffusion_error = with_error(spread * len(off) / (len(off) - 1))
    early, late = jnp.split(changes, 2, axis=1)
    trend, trend_error = with_error((late - early).mean(1))
    steady = abs(trend) <= 5 * trend_error + 0.01 * abs(drift)
    return drift, jnp.maximum(diffusion, 0), error, diffusion_error, steady
