"""The runs behind the paper's claims and their controls. All share one compiled network."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from plasticity_jax import Array, Number
from plasticity_jax.papers.bimodal_memory.measures import discrimination, identified
from plasticity_jax.papers.bimodal_memory.model import PERIOD, Model, Trained, show
from plasticity_jax.papers.bimodal_memory.pairs import Pairs, glyphs
from plasticity_jax.papers.bimodal_memory.parts.correlation import template_correlation
from plasticity_jax.papers.bimodal_memory.schedule import STEPS, by_pair, flipped, schedule

Scores = dict[str, np.ndarray]
"""Measures by name, each with one row per network."""

SPARSE = Model(
    theta=45.7,
    tau_m=6.15,
    tau_s=1.0,
    eta0=28.0,
    tau_eta=1.1,
    theta_ca=0.09,
    rho0=96.0,
    tau_rho=1.8,
    a_plus=3e-5,
    a_minus=1.5e-5,
    b_plus=0.002,
    b_minus=0.7,
    t_plus=5.0,
    t_minus=13.0,
)
"""A second fit, under the constraint that at most half the associative cells fire in a volley."""


def conditions(model: Model) -> dict[str, Model]:
    """Return a model with top-down modulation `off` and `on`."""
    return dict(off=dataclasses.replace(model, theta_ca=np.inf), on=model)


CONDITIONS = conditions(Model())


def stacked(networks: Iterable[dict[str, Any]]) -> Scores:
    """Turn one dict for each network into one array for each name."""
    rows = list(networks)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def score(responses: np.ndarray | Array) -> dict[str, Any]:
    """Return the measures of one protocol as means, and under `by_pair` names for each pair."""
    found = discrimination(responses)
    means = {name: found[name].mean(-1) for name in ("curve", "same", "different")}
    later = np.asarray(responses[STEPS:])
    cycles = later.reshape(-1, round(PERIOD), later.shape[-1])
    return {
        **means,
        **{f"{name}_by_pair": found[name] for name in means},
        "gap": means["same"] - means["different"],
        "accuracy": found["accuracy"],
        "rate": 1000 * responses.mean(),
        "active": 100 * cycles.any(1).mean(),
    }


def spike_measures(trained: Trained) -> dict[str, Any]:
    """Return the measures of a protocol that need only its spikes."""
    responses = np.asarray(trained.rasters.associative)
    late = responses[STEPS - 1 :]
    specific = discrimination(late - late[0].mean(0), fixed=1)
    size = np.sqrt(late.mean(2, keepdims=True))
    rescaled = discrimination(late / np.where(size > 0, size, 1), fixed=1)
    unforced = np.arange(responses.shape[2]) % PERIOD > 0
    return {
        **score(responses),
        "echo": trained.rasters.perceptive[STEPS:, :, unforced].sum((2, 3)).mean(),
        "specific_same": specific["same"].mean(),
        "rescaled_same": rescaled["same"].mean(),
        "example": np.hstack([trained.rasters.perceptive[STEPS - 1, 0], responses[STEPS - 1, 0]]),
    }


def scores(model: Model, seeds: Iterable[int]) -> Scores:
    """Run the protocol on one network for each seed."""
    return stacked(score(model.train(seed=seed).rasters.associative) for seed in seeds)


def variant(condition: str, seeds: Iterable[int], **changes: Number) -> Scores:
    """Run the protocol with some parameters changed."""
    return scores(dataclasses.replace(CONDITIONS[condition], **changes), seeds)


def all_measures(trained: Trained, seed: int) -> dict[str, Any]:
    """Return `spike_measures`, and the outcome of every test that needs the final weights."""
    responses, pairs = trained.rasters.associative, trained.pairs
    mislabelled = responses.copy()
    mislabelled[STEPS:] = _mislabel(responses[STEPS:], seed)
    shuffled = score(mislabelled)
    mispaired = Pairs(pairs.first, np.roll(pairs.second, 1, 0)).images
    untrained = dataclasses.replace(trained, state=trained.model.init(pairs.sizes, seed))
    return {
        **spike_measures(trained),
        **trained.recall_scores(),
        "shuffled_gap": shuffled["gap"],
        "shuffled_accuracy": shuffled["accuracy"],
        "trained_same": _frozen_same(trained, pairs.images, seed),
        "repaired_same": _frozen_same(trained, mispaired, seed),
        "noisy_accuracy": _noisy_accuracy(trained, seed),
        "untrained_noisy_accuracy": _noisy_accuracy(untrained, seed),
    }


def _mislabel(responses: np.ndarray | Array, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return np.stack([rng.permutation(step) for step in responses])


def _frozen_same(trained: Trained, images: np.ndarray, seed: int) -> float:
    """`same` for any pairs, with the final weights frozen: two fixed steps, then a random one."""
    order = schedule(len(images), seed)[STEPS - 2 : STEPS + 1]
    model, sizes = trained.model.frozen(), trained.pairs.sizes
    rasters = show(model, sizes, trained.state, images[order.ravel()])[1]
    return discrimination(by_pair(rasters.associative, order), fixed=2)["same"].mean()


def _noisy_accuracy(trained: Trained, seed: int) -> float:
    images = trained.pairs.images
    clean, noisy = (trained.respond(x).associative for x in (images, flipped(images, 0.05, seed)))
    return identified(template_correlation(noisy, clean))


def scrambled_feedback(seed: int) -> dict[str, Any]:
    """Run the protocol with the feedback weights shuffled before every presentation."""
    model, pairs, rng = CONDITIONS["on"], glyphs(), np.random.default_rng(seed)
    state, order, rasters = model.init(pairs.sizes, seed), schedule(len(pairs), seed), []
    for image in pairs.images[order.ravel()]:
        w = np.asarray(state.weights("feedback"))
        state = state.edit({"feedback.w": rng.permutation(w.ravel()).reshape(w.shape)})
        state, spikes = show(model, pairs.sizes, state, image[None])
        rasters.append(spikes.associative)
    return score(by_pair(np.concatenate(rasters), order))
