"""Rewiring writes what STDP has learnt into the wiring of a topographic map.

The model is that of Bamford, Murray & Willshaw (2010): two sheets of 16 by 16 neurons on a torus,
with feedforward and lateral synapses, and a bump of input that jumps to a new place every 20 ms.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

import plasticity_jax as pj

SIDE, N, SLOTS = 16, 256, 16
W_MAX = 2.0  # nS: 0.2 of the leak conductance.
_STIMULUS = 20.0  # ms
_LEAST_NARROWING = 0.05

DEPARTURES = [
    "The values are from the parameter file of a 2009 run and the code of Bogdan et al. (2018), "
    "Front Neurosci 12:434. The paper itself was not at hand, so no number of it is compared.",
    "The step is 1 ms, with a refractory time of 5 ms, as in Bogdan et al.",
    "All slots are rewired once in 200 ms, at the published rates, and not one slot at a time.",
    "Each target has 16 feedforward and 16 lateral slots, not 32 that both kinds share. A new "
    "source is drawn at random, and never one that the target already has, or the target itself.",
]


def _squared_distance(a: np.ndarray | pj.Array, b: np.ndarray | pj.Array) -> pj.Number:
    """Between neurons with these numbers, on a sheet whose opposite borders are joined."""
    gaps = ((x + SIDE / 2) % SIDE - SIDE / 2 for x in (a // SIDE - b // SIDE, a % SIDE - b % SIDE))
    return sum(gap**2 for gap in gaps)


class _Near(pj.Module):
    """The chance that a synapse forms between two neurons."""

    peak: float = pj.param()
    width: float = pj.param()

    def __call__(self, pre: np.ndarray | pj.Array, post: np.ndarray | pj.Array) -> pj.Number:
        return self.peak * np.e ** (-_squared_distance(pre, post) / (2 * self.width**2))


class _Bump(pj.Module):
    """The input rates in Hz, around a centre that is drawn anew for each stimulus."""

    centres: pj.Number = pj.param()

    def __call__(self, t: pj.Array) -> pj.Array:
        centre = jnp.asarray(self.centres)[(t // _STIMULUS).astype(int)].astype(int)
        return 5.0 + 152.8 * jnp.exp(-_squared_distance(jnp.arange(N), centre) / (2 * 2.0**2))


def network(seed: int, duration: float, blind: bool = False) -> pj.Network:
    """Build the model. With `blind`, strong synapses are pruned as often as weak ones."""
    stdp = pj.PairSTDP(0.1 * W_MAX, 0.0375 * W_MAX, tau_plus=20.0, tau_minus=64.0)
    rewire = pj.Rewire(threshold=W_MAX / 2, w_new=W_MAX, period=200.0)
    rewire = pj.replace(rewire, prune_strong=rewire.prune_weak) if blind else rewire

    def projection(source: str, near: _Near) -> pj.Projection:
        rule = pj.chain(stdp, pj.replace(rewire, p=near), pj.Clip(0.0, W_MAX))
        slots = pj.Connect(lambda pre, post: near(pre, post), in_degree=SLOTS, autapses=False)
        return pj.Projection(source, "cells", W_MAX, rule, slots, site="exc")

    centres = np.random.default_rng(seed).integers(N, size=int(duration / _STIMULUS))
    cells = pj.ConductanceLIF(N, v_rest=-70.0, v_reset=-70.0, v_threshold=-54.0)
    return pj.Network(
        dict(inputs=pj.Poisson(N, _Bump(centres)), cells=cells),
        dict(
            forward=projection("inputs", _Near(0.16, 2.5)),
            lateral=projection("cells", _Near(1.0, 1.0)),
        ),
        dt=1.0,
        wiring_seed=seed,
    )


def spread(sources: np.ndarray, targets: np.ndarray | pj.Array) -> float:
    """Return the width of the receptive fields: the mean over targets of the sources' deviation.

    That is the standard deviation along one axis, about the centre that makes it least. Weights
    do not count. Its square is corrected for the number of synapses, so losing some gains nothing.
    """
    exists = sources >= 0
    counts = np.zeros((N, N))
    np.add.at(counts, (targets[exists], sources[exists]), 1)
    counts = counts[counts.sum(1) > 1].reshape(-1, SIDE, SIDE)
    centres = np.arange(0, SIDE, 0.1)
    squares = ((np.arange(SIDE)[:, None] - centres + SIDE / 2) % SIDE - SIDE / 2) ** 2
    least = sum((counts.sum(axis) @ squares).min(1) for axis in (1, 2))
    return float(np.sqrt(least / 2 / (counts.sum((1, 2)) - 1)).mean())


def _course(seed: int, duration: float, blind: bool) -> dict[str, ArrayLike]:
    model = network(seed, duration, blind)
    record = ["forward.source", "cells.spike"]
    run = pj.simulate(model, duration, seed, record=record, every=duration / 10)
    first = cast(pj.Sparse, model.projections["forward"].connectivity)
    sources = np.vstack([first.pre, jax.device_get(run.records["forward.source"])])
    return dict(
        spread=np.array([spread(row, first.post) for row in sources]),
        synapses=(sources >= 0).sum(1) / N,
        rate=float(np.sum(run.records["cells.spike"])) / N / (duration / 1e3),
    )


def _draw(figure: Figure, data: Any) -> None:
    panels = dict(spread="Width of receptive fields (neurons)", synapses="Synapses per target")
    for axes, (name, label) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for number, (condition, courses) in enumerate(data[name].items()):
            lines = axes.plot(data["time_s"], np.transpose(courses), color=f"C{number}")
            lines[0].set_label(condition)
        axes.set(xlabel="Time (s)", ylabel=label)
    figure.axes[0].legend()


def study(settings: pj.Settings) -> pj.Findings:
    """Run the model, and a control whose pruning ignores the weights."""
    seeds, duration = settings.seeds(3, quick=1), settings.pick(300e3, quick=60e3)
    runs = {
        condition: [_course(int(seed), duration, blind) for seed in seeds]
        for condition, blind in {"weak synapses pruned": False, "any synapse pruned": True}.items()
    }
    found = {
        name: {condition: np.array([x[name] for x in own]) for condition, own in runs.items()}
        for name in ("spread", "synapses", "rate")
    }

    def outcome(condition: str) -> tuple[np.ndarray, dict[str, object]]:
        first, last = found["spread"][condition][:, [0, -1]].T
        return 1 - last / first >= _LEAST_NARROWING, {
            "width before (neurons)": pj.mean_sd(first),
            "width after (neurons)": pj.mean_sd(last),
            "feedforward synapses per target": pj.mean_sd(found["synapses"][condition][:, -1]),
            "rate (Hz)": pj.mean_sd(found["rate"][condition]),
        }

    (narrows, measured), (control_narrows, control_measured) = map(outcome, runs)
    claim = pj.Claim(
        id="rewiring",
        statement="Rewiring embeds in the wiring the receptive fields that STDP selects "
        "(Bamford, Murray & Willshaw 2010)",
        criterion=f"in every seed, the sources of a target lie at least {_LEAST_NARROWING:.0%} "
        f"closer together after {duration / 1e3:g} s, whatever their weights",
        measured=measured,
        published="the receptive fields of the connectivity narrow",
        n=len(seeds),
        passed=bool(narrows.all()),
        fitted=["no value is tuned, but the slots and the choice of sources depart from the paper"],
    )
    control = claim.control(
        id="rewiring-blind",
        statement="Pruning that ignores the weights fails the same test",
        criterion="no seed meets that test",
        measured=control_measured,
        passed=not control_narrows.any(),
    )
    data = dict(
        time_s=np.linspace(0, duration / 1e3, 11),
        spread=found["spread"],
        synapses=found["synapses"],
    )
    caption = "The feedforward wiring of a topographic map under rewiring. Each line is one seed."
    return pj.Findings([claim, control], [pj.Figure("rewiring", caption, _draw, data)])
