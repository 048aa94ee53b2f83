"""Beyond the paper: recall of a missing modality by `Memory`, with its controls and ablations."""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np

from plasticity_jax import Claim, Figure, Findings, Settings, mean_sd
from plasticity_jax.papers.bimodal_memory import figures
from plasticity_jax.papers.bimodal_memory.memory import Memory
from plasticity_jax.papers.bimodal_memory.model import OneDelay, Trained, show
from plasticity_jax.papers.bimodal_memory.pairs import Pairs, glyphs
from plasticity_jax.papers.bimodal_memory.schedule import STEPS, flipped
from plasticity_jax.papers.bimodal_memory.studies.runs import Scores, stacked

_DEPARTURES = [
    "one delay for all, and the values of OneDelay",
    "winner-take-all associative cells",
    "depression of silent inputs",
    "apical input that fires a cell",
    "fast excitatory STDP",
]
_NOISE = (0.0, 0.05, 0.1, 0.15, 0.2)


def summary(scores: Scores) -> dict[str, object]:
    """Summarise `recall_scores` over networks, for a claim."""
    return {
        "identified, forward (%)": mean_sd(100 * scores["forward"]),
        "identified, backward (%)": mean_sd(100 * scores["backward"]),
        "correlation with the partner": mean_sd(scores["fidelity"]),
        "spikes in the silent module": mean_sd(scores["spikes"]),
    }


def _learn(seed: int, pairs: Pairs | None = None, model: Memory | None = None) -> Trained:
    return (model or Memory()).train(pairs, seed=seed, shuffled=0, check=False)


def _apart(trained: Trained, seed: int) -> Trained:
    """Train anew on every letter and every digit as often, but each on its own."""
    model, pairs = trained.model, trained.pairs
    is_first = np.repeat([True, False], pairs.sizes)
    images = np.tile(np.vstack([pairs.images & is_first, pairs.images & ~is_first]), (STEPS, 1))
    state = show(model, pairs.sizes, model.init(pairs.sizes, seed), images)[0]
    return dataclasses.replace(trained, state=state)


def _mispaired(seed: int) -> Trained:
    """Train each letter with the digit of the letter before it; score by the usual pairs."""
    pairs = glyphs()
    trained = _learn(seed, Pairs(pairs.first, np.roll(pairs.second, 1, 0)))
    return dataclasses.replace(trained, pairs=pairs)


def _random_pairs(seed: int) -> Pairs:
    """Draw ten pairs of 10 x 10 bitmaps with 35 black pixels, about as many as a glyph has."""
    pixels = np.random.default_rng(seed).permuted(np.tile(np.arange(100), (2, 10, 1)), axis=2)
    first, second = (pixels < 35).reshape(2, 10, 10, 10)
    return Pairs(first, second)


def _claim(name: str, statement: str, scores: Scores, **bound: float) -> Claim:
    """With `at_least`, an extension; with `at_most`, a control. The bound is a percentage."""
    percent = 100 * np.round([scores["forward"].mean(), scores["backward"].mean()], 9)
    works = "at_least" in bound
    limit = bound["at_least" if works else "at_most"]
    return Claim(
        id=f"B10-{name}",
        kind="extension" if works else "control",
        variant_of=None if name == "memory" else "B10-memory",
        statement=statement,
        criterion=f"{'≥' if works else '≤'} {limit:g}% identified in each direction; chance is 10%",
        measured=summary(scores),
        n=len(scores["forward"]),
        passed=percent.min() >= limit if works else percent.max() <= limit,
        fitted=_DEPARTURES,
    )


def _ablations() -> dict[str, tuple[str, dict[str, object]]]:
    """Return, for each change that `Memory` makes, a label and the values that undo it."""
    paper, memory = OneDelay().suited(), Memory().suited()
    slower, cells = paper.a_plus / memory.a_plus, memory.n_associative
    return {
        # theta_apical scales with winners, and shrink with a_plus, so that only one thing changes.
        "no-winners": ("no winner-take-all", dict(winners=cells, n_associative=cells)),
        "slow-stdp": ("slow STDP", dict(a_plus=paper.a_plus, shrink=slower * memory.shrink)),
        "no-shrink": ("silent inputs kept", dict(shrink=0.0)),
        "no-apical": ("no apical firing", dict(theta_apical=np.inf)),
        "high-threshold": ("associative threshold unchanged", dict(theta_associative=paper.theta)),
        "short-refractory": ("refractory period unchanged", dict(t_abs_associative=paper.t_abs)),
        "after-potential": ("after-potential unchanged", dict(eta0_associative=paper.eta0)),
    }


def memory(settings: Settings) -> Findings:
    """Train `Memory` by phase 1 of the protocol, and cue it with one bitmap at a time."""
    seeds, few = settings.seeds(10, quick=2), settings.seeds(3, quick=1)
    networks = {seed: _learn(seed) for seed in seeds}
    noisy = [stacked(x.recall_scores(p, seed) for seed, x in networks.items()) for p in _NOISE]

    def scores(make: Callable[[int], Trained], seeds: np.ndarray) -> Scores:
        return stacked(make(seed).recall_scores() for seed in seeds)

    def untrained(seed: int) -> Trained:
        return dataclasses.replace(networks[seed], state=Memory().init(glyphs().sizes, seed))

    half = settings.seeds(5, quick=1)
    random = scores(lambda seed: _learn(seed, _random_pairs(seed)), half)
    chance = {
        "no-learning": ("learning off", scores(untrained, half)),
        "apart": ("never shown together", scores(lambda seed: _apart(networks[seed], seed), half)),
        "mispaired": ("trained with other partners", scores(_mispaired, half)),
    }
    ablated = {
        name: (label, scores(partial(_learn, model=dataclasses.replace(Memory(), **changes)), few))
        for name, (label, changes) in _ablations().items()
    }
    claims = [
        _claim(
            "memory", "With the departures, a bitmap brings up its partner", noisy[0], at_least=90
        ),
        _claim("memory-noisy", "It does so with 5% of its pixels flipped", noisy[1], at_least=80),
        _claim("memory-random", "The same values store random bitmaps", random, at_least=90),
    ]
    for name, (label, x) in chance.items():
        claims.append(_claim(f"memory-{name}", f"Recall is at chance: {label}", x, at_most=20))
    for name, (label, x) in ablated.items():
        statement = f"Recall fails with one change undone: {label}"
        claims.append(_claim(f"memory-{name}", statement, x, at_most=50))

    def percent(x: Scores) -> np.ndarray:
        return 50 * (x["forward"] + x["backward"])

    variants = [("all departures", noisy[0]), *chance.values(), *ablated.values()]
    data = dict(
        flipped_percent=100 * np.array(_NOISE),
        forward_percent=[100 * x["forward"] for x in noisy],
        backward_percent=[100 * x["backward"] for x in noisy],
        variants_percent={label: percent(x) for label, x in variants},
    )
    caption = (
        "Pairs identified from the silent module's spikes. Bars on the left are standard "
        "deviations over networks; each dot on the right is a network. Dotted: chance."
    )
    scores_figure = Figure("recall_scores", caption, figures.recall_scores, data, (8.5, 3.6))
    return Findings(claims, [_pictures(networks[seeds[0]], seeds[0]), scores_figure])


def _pictures(trained: Trained, seed: int) -> Figure:
    pairs = trained.pairs
    letters, digits = np.split(flipped(pairs.images, 0.05, seed), 2, axis=1)
    letters, digits = letters.reshape(pairs.first.shape), digits.reshape(pairs.second.shape)
    data = {
        "Letter shown": letters.astype(int),
        "Digit module": trained.recall(first=letters),
        "Digit shown": digits.astype(int),
        "Letter module": trained.recall(second=digits),
    }
    caption = (
        "Recall in the first network. Black: the cue, with about 5% of its pixels flipped. "
        "Blue: the spike counts of the other module, which is shown nothing."
    )
    return Figure("recall", caption, figures.recall, data, (8.5, 3.6))
