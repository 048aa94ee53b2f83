"""The rate at which a rule settles a linear Poisson cell that has Poisson inputs.

Each input spike raises the cell's rate for a while, and so causes a few of its spikes. A synapse
therefore sees independent trains, plus pairs at the lags of that response, in proportion to its
own weight. Given the cell's rate, that fixes the synapse's drift, and with it the distribution of
the weights. The rate has settled when those weights give it back.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import optimize

from plasticity_jax.core.signal import Source, names_in
from plasticity_jax.engines.network import Network
from plasticity_jax.engines.simulate import simulate
from plasticity_jax.network.projection import Projection
from plasticity_jax.neurons.linear import LinearPoisson
from plasticity_jax.neurons.sources import Poisson, SpikeTimes
from plasticity_jax.support import precision as precisions
from plasticity_jax.support.errors import InputError, StructureError
from plasticity_jax.support.tracing import is_direct, require
from plasticity_jax.support.types import Number
from plasticity_jax.theory import steady
from plasticity_jax.theory.changes import Drift, constants, drift, exact_moments
from plasticity_jax.theory.holding import Situation, Trains, time_constants

_LAGS, _WEIGHTS = 24, 33
_FEW_PAIRS = 1e-6  # A correlation that is small enough for its effect to be linear.
_LOWEST, _HIGHEST = 0.01, 1000.0  # Hz
# Spikes within one step count as pairs in the order of the ties. That moves this share of them,
# from where they belong, to just after and to just before the pre spike.
_TIES = dict(pre_first=(0.5, -0.5), post_first=(-0.5, 0.5), ignore=(-0.5, -0.5))


class Settled(NamedTuple):
    """The cell's `rate` in Hz, and the mean weight `w` of its plastic synapses."""

    rate: float
    w: float


class _Input(NamedTuple):
    """One projection onto the cell."""

    projection: Projection
    neurons: np.ndarray
    rates: np.ndarray  # Of each synapse's spikes, per ms.
    w: np.ndarray
    response: np.ndarray  # To one spike, in each step, in Hz for a weight of 1.


def _response(synapse: Source, name: str, dt: float) -> np.ndarray:
    """Measure what a synapse passes on after one spike, and check that spikes add up.

    One source spikes once and another ten times. The second response must be the sum of ten copies
    of the first, which must die away.
    """
    linear = f"What {name!r} passes on must be a linear filter of pre.spike, such as a Trace."
    require(set(names_in(synapse)) == {"pre.spike"}, linear)
    steps = round(30 * max([20.0, *time_constants([synapse])]) / dt)
    burst = np.arange(10) ** 2
    inputs = SpikeTimes(2, np.r_[0, burst] * dt, np.r_[0, np.ones(10, int)])
    link = Projection("inputs", "cell", 0.0, synapse=synapse)
    network = Network(dict(inputs=inputs, cell=LinearPoisson()), dict(link=link), dt)
    run = simulate(network, steps * dt, record="link.out")
    one, many = np.asarray(run.records["link.out"], float).reshape(steps, 2).T
    summed = np.convolve(one, np.bincount(burst))[:steps]
    size = abs(one).max()
    require(size > 0 and abs(np.r_[many - summed, one[-1]]).max() < 1e-4 * size, linear)
    return one


def _inputs(network: Network) -> tuple[float, _Input, list[_Input]]:
    """Return the cell's baseline, its plastic input and the others, if the theory covers them."""
    if not isinstance(network, Network):
        raise InputError(f"settled_rate needs a Network, not a {type(network).__name__}.")
    if not is_direct(network):
        raise StructureError("settled_rate is a search, so it cannot be traced.")
    found = []
    for name, x in network.projections.items():
        source = network.populations[x.source]
        if not isinstance(source, Poisson) or callable(source.rate):
            raise InputError(
                f"{name!r} comes from {x.source!r}, which is no Poisson source with a constant "
                "rate. The theory holds for one feedforward cell. Simulate any other network."
            )
        cell = network.populations[x.target]
        one = isinstance(cell, LinearPoisson) and cell.n == 1
        require(one, f"The target of {name!r} must be one LinearPoisson cell.")
        matrix = network.to_scipy(name)
        rates = np.broadcast_to(np.asarray(source.rate, float), source.n)[matrix.col] / 1e3
        response = _response(x.synapse, name, network.dt)
        found.append(_Input(x, matrix.col, rates, matrix.data, response))
    plastic = [x for x in found if x.projection.rule.stages]
    require(len(plastic) == 1, f"One projection must have a rule, not {len(plastic)}.")
    link = plastic[0].projection
    require(all(x.projection.target == link.target for x in found), "There must be one cell.")
    shared = np.concatenate([x.neurons for x in found if x.projection.source == link.source])
    once = (np.bincount(shared)[plastic[0].neurons] == 1).all()
    require(once, "A plastic input must reach the cell through one synapse alone.")
    rates, delay = plastic[0].rates, link.dendritic_delay
    alike = rates.size and np.ptp(rates) == 0 < rates[0] and np.ndim(delay) == 0
    require(alike, "The plastic inputs must have one rate above 0, and one dendritic delay.")
    baseline = float(np.reshape(network.populations[link.target].baseline, ()))  # pyright: ignore[reportAttributeAccessIssue]
    return baseline, plastic[0], [x for x in found if x is not plastic[0]]


def _moments(
    own: _Input, signals: Mapping[str, Number], dt: float
) -> Callable[[np.ndarray, float], Drift]:
    """Return a plastic synapse's drift, as a function of its weight and of the cell's rate.

    It is the drift under independent trains, plus the worth of one pair at each lag, times the rate
    of such pairs. That worth is what a very small correlation adds to the drift.
    """
    link, x = own.projection, float(own.rates[0] * 1e3)
    # Sum up the response in bins, each at its centre of mass. Those in its tail hold less.
    size = abs(own.response)
    to_come = 1 - size.cumsum() / (size.sum() * (1 + 1e-12))
    bins = np.minimum(np.sqrt(to_come) * _LAGS, _LAGS - 1).astype(int)
    there_and_back = 2 * float(link.dendritic_delay or 0.0)
    times = (np.arange(size.size) + (not link.instant)) * dt + there_and_back
    caused, mass, moment = (
        np.bincount(bins, y, _LAGS) for y in (own.response * dt / 1e3, size, size * times)
    )
    lags = np.r_[moment / np.where(mass > 0, mass, 1), 0.0, -1e-9]  # The last two are for `_TIES`.

    def at(w: np.ndarray, y: float) -> Drift:
        alone = drift(link.rule, x, y, w, signals=signals, exact=True)
        with precisions.using_precision("float64"):
            model = Situation(link.rule, w[:, None], Trains(x, y, _FEW_PAIRS, lags), signals)
            found = exact_moments(model, paired=True, variance=False)[0]
            per_pair = (np.asarray(found.drift) - np.asarray(alone.drift)[:, None]) / _FEW_PAIRS
        tied = per_pair[:, _LAGS:] @ _TIES[link.ties] * y * dt / 1e3
        mean = alone.drift + w * (per_pair[:, :_LAGS] @ caused) + tied
        return Drift(mean, alone.diffusion, 0.0, 0.0, True, True, "")

    return at


def _first_zero(pull: Callable[[float], float], rate: float) -> float:
    """Follow the rate from its start, in the way that it is pulled, until that ends."""
    way = np.sign(pull(rate))
    require(way != 0, "The weights have no drift, so the rate settles nowhere.")
    while _LOWEST < (further := rate * 1.3**way) < _HIGHEST:
        if pull(further) * way <= 0:
            return float(optimize.brentq(pull, rate, further, rtol=1e-7))  # pyright: ignore[reportArgumentType]
        rate = further
    fate = "grows without limit" if way > 0 else "falls to 0"
    raise InputError(f"The cell's rate does not settle: from these weights it {fate}.")


def settled_rate(network: Network, signals: Mapping[str, Number] | None = None) -> Settled:
    """Predict the rate at which a rule leaves one `LinearPoisson` cell, and its mean weight.

    The cell has many independent `Poisson` inputs, each through a linear filter such as a `Trace`.
    One projection is plastic, by a rule with an exact `drift`. Where several rates are stable, this
    is the one that the initial weights lead to. Any other network is refused.

    Args:
        signals: Constant values for other signals that the rule reads, as for `drift`.
    """
    baseline, own, others = _inputs(network)
    rule, dt, spikes = own.projection.rule, network.dt, own.rates[0] * 1e3
    at = _moments(own, constants(rule, signals), dt)
    fixed = baseline + sum(x.rates @ x.w * x.response.sum() * dt for x in others)
    gain = own.rates.sum() * own.response.sum() * dt  # Hz for each unit of the mean weight.
    require(abs(gain) > 0, "The plastic synapses do not change the cell's mean rate.")
    low, high = steady.bounds(rule)
    free = math.isinf(low) and math.isinf(high)

    def weights(rate: float) -> steady.Density:
        # An open end is put far beyond the weights that would give this rate.
        end = low if math.isfinite(low) else high
        far = 30 * max(abs((rate - fixed) / gain - end), 1e-3 * rate / abs(gain))
        first = low if math.isfinite(low) else end - far
        w = steady.crowded((first, high if math.isfinite(high) else end + far), _WEIGHTS)
        return steady.density(w, at(w, rate), lambda w: at(w, rate))

    def pull(rate: float) -> float:
        """Say by its sign whether learning at this rate would raise the rate, or lower it."""
        if free:  # With no bounds the weights may spread for ever, so their mean alone is followed.
            return gain * float(np.mean(at(np.array([(rate - fixed) / gain]), rate).drift))
        return fixed + gain * weights(rate).mean - rate

    rate = _first_zero(pull, float(np.clip(fixed + gain * own.w.mean(), 0.1, 500.0)))
    w, spread = float((rate - fixed) / gain), 0.0
    if free:
        size = steady.step(rule, 0.0, at(np.array([w]), rate).diffusion, spikes + rate)
        steady.require_small(size.item(), rate / abs(gain), 0.1, "the weight that gives this rate")
    else:
        (found := weights(rate)).check(rule, spikes + rate)
        spread = found.spread
    # A linear cell's rate is cut off at 0, which the theory ignores. So it must not swing far.
    learnt = own._replace(w=np.full(own.w.size, math.hypot(w, spread)))
    noise = math.sqrt(
        sum(x.rates @ x.w**2 * (x.response @ x.response) * dt for x in (learnt, *others))
    )
    if noise > rate / 2:
        raise InputError(
            f"The cell's rate would swing by {noise:.2g} Hz around {rate:.2g} Hz, which is too "
            "much for this theory. It needs more and weaker inputs."
        )
    return Settled(rate, w)
