"""How many patterns a cell stores in learned clusters, and in Rvachev's random ones.

The load is the number of rewarded patterns taught. The accuracy is the chance that one of them
depolarises the soma more than an unrewarded pattern does, with a tie counting half.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import plasticity_jax as pj
from plasticity_jax.papers.learned_clusters.model import ACTIVE, CONTACTS, INPUTS, BranchMemory

_ENOUGH = 0.95  # The accuracy up to which patterns count as stored.
_SCALES = (1, 8, 64)  # A random cluster gets its site's budget, divided by one of these.
_LEARNED = "Learned clusters"
_RIVALS = {  # By the id of the row that compares the learned clusters with them.
    "learned": ("Random clusters", "the best random clusters of 2 or 3"),
    "learned-single": ("Single synapses", "single synapses that count rewards"),
    "learned-site": ("One budget", "with one budget for all sites, their median"),
    "learned-shared": ("Fixed weights", "with a fixed weight for each active synapse"),
    "learned-nonlinear": ("Weak weights", "with weights too weak for an NMDA spike"),
}


Kind = str | tuple[int, int]
"""A kind of memory: a name, or the size of random clusters and the divisor of their weight."""


def _seed(seed: int, loads: np.ndarray, scales: tuple[int, ...]) -> dict[Kind, np.ndarray]:
    """Return for each kind of memory its accuracy, its synapses in use and in all, by load."""
    memory, rng, n = BranchMemory.draw(seed), np.random.default_rng([seed, 1]), loads[-1]
    patterns = rng.permuted(np.tile(np.arange(INPUTS) < ACTIVE, (2 * n, 1)), axis=1)
    rewarded, budgets = np.arange(2 * n) % 2 == 1, memory.budgets[:, None]
    taught, others = patterns[rewarded], patterns[~rewarded]
    learned = memory.train(patterns, rewarded)[rewarded]
    alike = memory._replace(budgets=np.full(len(budgets), np.median(budgets)))
    weights: dict[Kind, np.ndarray] = {
        _LEARNED: learned,
        "One budget": alike.train(patterns, rewarded)[rewarded],
        "Fixed weights": (learned > 0) * budgets / (CONTACTS * ACTIVE / INPUTS),
        "Weak weights": learned / 64,
        "Wrong reward": memory.train(patterns, ~rewarded)[rewarded],
    }
    for size in (1, 2, 3):  # Rvachev's rule: a rewarded pattern adds 1 to each cluster it excites.
        excited = taught[:, memory.contacts].reshape(n, len(budgets), -1, size).all(-1)
        counts = excited.cumsum(0).repeat(size, -1)
        weights |= {(size, scale): counts * budgets / size / scale for scale in scales}

    def measure(w: np.ndarray, load: int) -> tuple[float, np.integer, int]:
        lead = memory.respond(w, taught[:load])[:, None] - memory.respond(w, others)
        return float(np.mean(np.sign(lead.round(6)) + 1) / 2), np.count_nonzero(w), w.size

    return {name: np.array([measure(w[k - 1], k) for k in loads]).T for name, w in weights.items()}


def capacity(loads: np.ndarray, accuracy: np.ndarray) -> float:
    """Return the load at which the accuracy first falls to 95%, or else the last load.

    Between loads it is taken to be linear, and at a load of 0 to be perfect.

    >>> round(capacity(np.array([2, 4, 8]), np.array([1.0, 0.9, 1.0])), 6)
    3.0
    """
    x, y = np.r_[0, loads], np.r_[1, accuracy]
    k = np.argmax(y < _ENOUGH)
    return float(np.interp(_ENOUGH, y[[k, k - 1]], x[[k, k - 1]]) if k else x[-1])


def _draw(figure: Figure, data: Any) -> None:
    left, right = figure.subplots(1, 2, width_ratios=[5, 4])
    for k, (name, x) in enumerate(list(data["accuracy_percent"].items())[:3]):
        error = np.std(x, 0, ddof=1) / len(x) ** 0.5
        left.errorbar(data["load"], np.mean(x, 0), error, fmt=f"C{k}o-", label=name)
    left.axhline(100 * _ENOUGH, color=pj.plot.GREY, linestyle=":")
    left.set(xlabel="Rewarded patterns", ylabel="Accuracy (%)")
    left.legend()
    for k, x in enumerate((each := data["per_1000_synapses"]).values()):
        right.plot(x, k + np.linspace(-0.2, 0.2, len(x)), "o", color=f"C{k}" if k < 3 else "0.6")
        right.plot(np.mean(x), k, "|", color=pj.plot.INK, markersize=18)
    right.set(yticks=range(len(each)), yticklabels=list(each), ylim=(len(each) - 0.5, -0.5))
    right.set(xlabel="Patterns stored per 1000 synapses")


def study(settings: pj.Settings) -> pj.Findings:
    """Give the same cell, contacts and patterns to each kind of memory."""
    seeds, scales = settings.seeds(12, quick=2), settings.pick(_SCALES, quick=(8,))
    loads = np.array(settings.pick([2, 4, 8, 12, 16, 24, 32], quick=[2, 8]))
    runs = [_seed(int(seed), loads, scales) for seed in seeds]
    found = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    stored = {name: np.array([capacity(loads, x[0]) for x in own]) for name, own in found.items()}

    def best(*sizes: int) -> tuple[int, int]:
        return max(((n, x) for n in sizes for x in scales), key=lambda key: stored[key].mean())

    keys = {_LEARNED: _LEARNED, "Random clusters": best(2, 3), "Single synapses": best(1)}
    keys |= {name: name for name in found if isinstance(name, str)}
    density = {name: 1000 * stored[key] / found[key][:, 2, 0] for name, key in keys.items()}

    def summary(name: str) -> dict[str, object]:
        own, used = stored[keys[name]], found[keys[name]][:, 1]
        used = [np.interp(x, np.r_[0, loads], np.r_[0, y]) for x, y in zip(own, used, strict=True)]
        values = {"patterns": own, "per 1000 synapses": density[name], "with a weight": used}
        return {label: pj.mean_sd(x) for label, x in values.items()}

    claims = []
    for id, (name, words) in _RIVALS.items():
        gain = density[_LEARNED] - density[name]
        claim = pj.Claim(
            id=id,
            kind="extension",
            statement=f"Learned clusters store more patterns per synapse than {words}",
            criterion="the mean gain over seeds exceeds 2 standard errors of the paired difference",
            measured={x: summary(x) for x in [_LEARNED] * (id == "learned") + [name]}
            | {"gain per 1000 synapses": pj.mean_sd(gain)},
            n=len(seeds),
            passed=gain.mean() > 0 and not pj.within_noise(gain, 0),
            close=pj.within_noise(gain, 2 * gain.std(ddof=1) / len(gain) ** 0.5),
        )
        claims.append(claim)
    control = pj.Claim(
        id="learned-wrong-reward",
        kind="control",
        variant_of="learned",
        statement="If the other patterns are rewarded, these are not stored",
        criterion="under 1 pattern in every seed",
        measured=summary("Wrong reward"),
        n=len(seeds),
        passed=stored["Wrong reward"].max() < 1,
    )
    rows = [[n, *(round(stored[n, x].mean(), 1) for x in scales)] for n in (1, 2, 3)]
    header = ["Synapses in a cluster", *(f"Budget / {x}" for x in scales)]
    table = pj.Table("random", "Patterns stored in random clusters, as means.", header, rows)
    accuracy = {name: 100 * found[key][:, 0] for name, key in keys.items()}
    data = dict(load=loads, accuracy_percent=accuracy, per_1000_synapses=density)
    caption = (
        "Left: how often a rewarded pattern depolarises the soma more than an unrewarded one (mean "
        "and standard error). Right: the load at which that falls to 95%, with a dot for each seed."
    )
    figure = pj.Figure("capacity", caption, _draw, data, (8.5, 3.4))
    return pj.Findings([*claims, control], [figure], [table])
