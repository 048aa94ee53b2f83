"""`measure`: run a network, stop it if it explodes or falls silent, and sum it up in numbers.

The limits on the rate are themselves a small part of the network. One more neuron, `RateLimits`,
hears every spike of the cells and filters their mean rate, and the run stops `until` it raises a
flag. So the engines need to know nothing of them. The statistics come from a probe, `Tally`.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.layout import Connectivity, resolved
from plasticity_jax.core.module import Module, option, param
from plasticity_jax.core.neuron import Neuron, NeuronState
from plasticity_jax.core.rule import Rule
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines.network import Network
from plasticity_jax.engines.precise import precise
from plasticity_jax.engines.simulate import simulate
from plasticity_jax.form.stages import bound
from plasticity_jax.network.parts import Part, as_written, part_of
from plasticity_jax.network.projection import Projection
from plasticity_jax.network.record import View
from plasticity_jax.network.state import State
from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.times import whole_steps
from plasticity_jax.support.types import Array, Number, Seed, Truth
from plasticity_jax.sweeps.tally import Sums, Tally

Limits = Sequence[Number]


class RateLimits(Neuron):
    """One unit that hears all spikes of `cells` neurons, and follows their mean rate."""

    low: Number = param(0.0, "Hz", at_least=0)
    high: Number = param(math.inf, "Hz")
    patience: Number = param(1000.0, "ms", above=0)
    cells: int = option(1)

    sites: ClassVar[tuple[str, ...]] = ("spikes",)

    def requirements(self, dt: float) -> dict[str, Truth]:
        return {"The lower of the limits must be below the upper.": self.low < self.high}

    def init(self, tick: Tick) -> NeuronState:
        # The filter starts between the limits, so that no run stops before it has any spikes.
        midway = jnp.where(self.high < math.inf, (self.low + self.high) / 2, 2 * self.low)
        return self._judged(jnp.zeros(1) + midway)

    def step(self, state: NeuronState, inputs: dict[str, Array], tick: Tick) -> NeuronState:
        now, rate = inputs["spikes"] * 1e3 / (self.cells * tick.dt), state["rate"]
        return self._judged(rate - jnp.expm1(-tick.dt / self.patience) * (now - rate))

    def _judged(self, rate: Array) -> NeuronState:
        return dict(rate=rate, exploded=rate > self.high, silent=rate < self.low)


class _Outside(Module):
    """The stopping condition: one of these `RateLimits` has been passed."""

    names: tuple[str, ...] = option()

    def __call__(self, view: View) -> Array:
        flags = [view[f"{name}.{flag}"] for name in self.names for flag in ("exploded", "silent")]
        return functools.reduce(jnp.logical_or, flags)


def measure(
    network: Network,
    duration: float,
    seed: Seed = 0,
    *,
    cells: str | Mapping[str, str],
    warm_up: float = 0.0,
    limits: Limits | Mapping[str, Limits] | None = None,
    patience: Number = 1000.0,
    fano_bin: float = 100.0,
    synchrony_bin: float = 10.0,
) -> dict[str, Number]:
    """Run a network for `warm_up` ms, and return its usual measures over `duration` ms more.

    No spike is kept, so memory does not grow with time. It works under `jit`, `vmap` and `sweep`.

    Args:
        cells: A population, or a part such as `"cells[:800]"`. Several go in a dict, whose labels
            end the names of their measures: `dict(e=..., i=...)` gives `rate_e` and `rate_i`.
        limits: The lowest and the highest mean rate in Hz, outside which the run stops: one pair
            for each of `cells`, or a dict of pairs for some of their labels.
        patience: The time constant over which that rate is averaged, in ms.
        fano_bin: The bin in which spikes are counted for `fano`, in ms. It must divide `duration`.
        synchrony_bin: The same, for `synchrony`.

    Returns:
        A dict of numbers. All measures of a run that stopped early are NaN.

        - For the cells: the mean `rate` in Hz; the share that is `active`, with four spikes or
          more; `cv_isi`, the s.d. of their intervals over the mean; `fano`, the variance of a
          cell's counts over their mean; and `synchrony`, which is 0 for independent trains and 1
          for identical ones.
        - For each projection that has a rule: the last weights' mean `w_NAME` and s.d. `w_sd_NAME`;
          `creep_NAME`, the change of that mean during `duration`, relative to its size; and the
          share of weights `at_bounds_NAME`.
        - For the run: `exploded`, `silent`, `diverged`, and the `time` in ms that it reached.

    >>> import plasticity_jax as pj
    >>> found = measure(pj.Network(dict(cells=pj.Poisson(500, 20.0))), 10_000.0, cells="cells")
    >>> [round(float(found[name])) for name in ("rate", "cv_isi", "fano", "synchrony")]
    [20, 1, 1, 0]
    """
    if not isinstance(network, Network):
        raise InputError(f"measure needs a Network, not a {type(network).__name__}.")
    if len(network.devices) > 1:  # Each device would tally spikes that only their owner knows.
        raise InputError("measure cannot split a network over devices. Leave them out.")
    parts, dt = _parts(network, cells), network.dt
    steps, early = whole_steps(duration, dt, "duration"), whole_steps(warm_up, dt, "warm_up")
    if not steps:
        raise InputError("duration is 0, so there is nothing to measure.")
    bins = {}
    for name, width in dict(fano_bin=fano_bin, synchrony_bin=synchrony_bin).items():
        bins[name] = whole_steps(width, dt, name)
        if not bins[name] or steps % bins[name]:
            raise InputError(f"{name} ({bins[name] * dt:g} ms) must divide {steps * dt:g} ms.")
    tallies = {label: _tally(part, **bins) for label, part in parts.items()}
    watched = _with_limits(network, parts, limits, patience)
    until = _Outside(tuple(x for x in watched.populations if x not in network.populations))

    @precise
    def run(network: Network, seed: Seed) -> dict[str, Number]:
        stop = until if until.names else None
        if early:
            start = simulate(network, early * dt, seed, until=stop).state
        else:
            start = network.init(seed)
        end = simulate(
            network, steps * dt, state=start, record=tallies, every=steps * dt, until=stop
        )
        found: dict[str, Number] = {}
        for label, tally in tallies.items():
            own = _statistics(tally, end.records[label], steps, dt)
            found |= {f"{name}_{label}" if label else name: x for name, x in own.items()}
        for label, projection in network.projections.items():
            if projection.rule.stages:
                own = _of_weights(network, label, start, end.state)
                found |= {f"{name}_{label}": x for name, x in own.items()}
        marks = {
            flag: jnp.array([end.state.populations[x][flag] for x in until.names], bool).any()
            for flag in ("exploded", "silent")
        }
        valid = end.finite & ~marks["exploded"] & ~marks["silent"]
        found = {name: jnp.where(valid, x, jnp.nan) for name, x in found.items()}
        return found | marks | dict(time=end.state.step * dt, diverged=~end.finite)

    return run(watched, seed)


def _parts(network: Network, cells: str | Mapping[str, str]) -> dict[str, Part]:
    named = {"": cells} if isinstance(cells, str) else cells
    if not isinstance(named, Mapping) or not all(isinstance(x, str) for x in named.values()):
        raise InputError(f"cells must name a population, or be a dict of names, got {cells!r}.")
    sizes = {name: neuron.n for name, neuron in network.populations.items()}
    return {label: part_of(text, sizes) for label, text in named.items()}


def _tally(part: Part, fano_bin: int, synchrony_bin: int) -> Tally:
    places = part.places(np.arange(part.n))
    places = np.where(places < 0, np.int32(part.size), places)
    name, size = f"{part.name}.spike", part.size
    return Tally(name, places=places, size=size, fano_bin=fano_bin, synchrony_bin=synchrony_bin)


def _with_limits(
    network: Network,
    parts: Mapping[str, Part],
    limits: Limits | Mapping[str, Limits] | None,
    patience: Number,
) -> Network:
    """Add a `RateLimits` for each part that has any. They only listen, and change no draw."""
    if limits is None:
        return network
    units, links = dict(network.populations), dict(network.projections)
    pairs = limits if isinstance(limits, Mapping) else dict.fromkeys(parts, limits)
    for number, (label, pair) in enumerate(pairs.items()):
        if label not in parts:
            raise unknown("label of cells, in limits:", label, parts)
        if not isinstance(pair, tuple | list) or len(pair) != 2 or any(map(jnp.ndim, pair)):
            raise InputError(
                f"limits takes the lowest and highest rate, as (1, 100), not {pair!r}."
            )
        name, part = f"rate limits {number}", parts[label]
        units[name] = RateLimits(low=pair[0], high=pair[1], patience=patience, cells=part.size)
        links[f"to {name}"] = Projection(as_written(part.name), name)
    return dataclasses.replace(network, populations=units, projections=links)


@functools.partial(jax.jit, static_argnames=("steps", "dt"))
def _statistics(tally: Tally, record: Sums, steps: int, dt: float) -> dict[str, Array]:
    return tally.statistics(jax.tree.map(lambda rows: rows[0], record), steps, dt)


def _of_weights(network: Network, name: str, start: State, end: State) -> dict[str, Array]:
    projection, cells = network.projections[name], network.populations
    sizes = dict(pre=cells[projection.source].n, post=cells[projection.target].n)
    rule = resolved(projection.rule, lambda x: x.spread(projection.connectivity, sizes))
    parts = end.origin.projections[name]
    ends = [(x.weights(name), parts.sources(x.projections[name])) for x in (start, end)]
    return _weight_statistics(rule, projection.connectivity, ends)


@jax.jit
def _weight_statistics(
    rule: Rule, layout: Connectivity, ends: list[tuple[Array, Array | None]]
) -> dict[str, Array]:
    """`ends` has the first and the last weights, with their sources if `Rewire` changes those."""

    def existing(w: Array, sources: Array | None) -> Array:
        return layout.only_existing(jnp.ones(w.shape)) > 0 if sources is None else sources >= 0

    before, after = (w.mean(where=existing(w, sources)) for w, sources in ends)
    w, exists, size = ends[-1][0], existing(*ends[-1]), (abs(before) + abs(after)) / 2
    # The bounds are where the rule puts an infinite weight.
    low, high = (bound(rule, jnp.full(w.shape, x)) for x in (-jnp.inf, jnp.inf))
    return dict(
        w=after,
        w_sd=w.std(where=exists),
        creep=(after - before) / jnp.where(size > 0, size, 1),
        at_bounds=((w <= low) | (w >= high)).astype(float).mean(where=exists),
    )
