"""The runs behind the paper's claims and their controls."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import Array, Number
from plasticity_jax.papers.bimodal_memory.measures import discrimination, firing, identified
from plasticity_jax.papers.bimodal_memory.model import PERIOD, Model, Trained, show
from plasticity_jax.papers.bimodal_memory.pairs import Pairs, glyphs
from plasticity_jax.papers.bimodal_memory.parts.correlation import template_correlation
from plasticity_jax.papers.bimodal_memory.schedule import STEPS, by_pair, flipped, schedule

Scores = dict[str, np.ndarray]
"""Measures by name, each with one row per network."""

CONDITIONS = dict(off=Model(theta_ca=np.inf), on=Model())
"""The network without and with top-down modulation."""


def stacked(networks: Iterable[Mapping[str, ArrayLike]]) -> Scores:
    """Turn one dict for each network into one array for each name."""
    rows = list(networks)
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def score(responses: np.ndarray | Array) -> dict[str, Number]:
    """Return the measures of one protocol as means, and under `by_pair` names for each pair.

    `rise` is what the learning curve gains from step 1 to step 5, and `gap` is same - different.
    The others are those of `measures.py`.
    """
    found = discrimination(responses)
    means = {name: found[name].mean(-1) for name in ("curve", "same", "different")}
    return {
        **means,
        **{f"{name}_by_pair": found[name] for name in means},
        "rise": means["curve"][4] - means["curve"][0],
        "gap": means["same"] - means["different"],
        "accuracy": found["accuracy"],
        "firing": firing(responses[STEPS:]),
    }


def scores(model: Model, seeds: Iterable[int]) -> Scores:
    """Run the protocol on one network for each seed."""
    return stacked(score(model.train(seed=seed, check=False).rasters.associative) for seed in seeds)


def variant(condition: str, seeds: Iterable[int], **changes: Number) -> Scores:
    """Run the protocol with some parameters changed."""
    return scores(dataclasses.replace(CONDITIONS[condition], **changes), seeds)


def all_measures(trained: Trained, seed: int) -> dict[str, ArrayLike]:
    """Return the `score` of a protocol, and the outcome of every further test.

    echo               perceptive spikes in a presentation that no pixel forced
    specific_same      `same` once the mean of all templates is subtracted
    rescaled_same      `same` once each cell's response is scaled to one size
    shuffled_*         the scores if the responses of phase 2 get the wrong labels
    trained_same       `same` with the weights frozen, for the trained pairs
    repaired_same      that for each letter with another letter's digit
    *noisy_accuracy    the pairs identified with 5% of their pixels flipped
    example            one raster of all three modules, for a figure
    """
    responses, pairs = np.asarray(trained.rasters.associative), trained.pairs
    late, perceptive = responses[STEPS - 1 :], trained.rasters.perceptive
    size = np.sqrt(late.mean(2, keepdims=True))
    unforced = np.arange(responses.shape[2]) % PERIOD > 0
    mislabelled, rng = responses.copy(), np.random.default_rng(seed)
    mislabelled[STEPS:] = [rng.permutation(step) for step in responses[STEPS:]]
    shuffled = score(mislabelled)
    mispaired = Pairs(pairs.first, np.roll(pairs.second, 1, 0)).images
    untrained = dataclasses.replace(trained, state=trained.model.init(pairs.sizes, seed))
    return {
        **score(responses),
        **trained.recall_scores(),
        "echo": perceptive[STEPS:, :, unforced].sum((2, 3)).mean(),
        "firing_from_rest": firing(trained.respond(pairs.images, from_rest=True).associative),
        "specific_same": discrimination(late - late[0].mean(0), fixed=1)["same"].mean(),
        "rescaled_same": discrimination(late / np.where(size > 0, size, 1), fixed=1)["same"].mean(),
        "example": np.hstack([perceptive[STEPS - 1, 0], responses[STEPS - 1, 0]]),
        "shuffled_gap": shuffled["gap"],
        "shuffled_accuracy": shuffled["accuracy"],
        "trained_same": _frozen_same(trained, pairs.images, seed),
        "repaired_same": _frozen_same(trained, mispaired, seed),
        "noisy_accuracy": _noisy_accuracy(trained, seed),
        "untrained_noisy_accuracy": _noisy_accuracy(untrained, seed),
    }


def _frozen_same(trained: Trained, images: np.ndarray, seed: int) -> float:
    """`same` for any pairs, with the final weights frozen: two fixed steps, then a random one."""
    order = schedule(len(images), seed)[STEPS - 2 : STEPS + 1]
    model, sizes = trained.model.frozen(), trained.pairs.sizes
    rasters = show(model, sizes, trained.state, images[order.ravel()])[1]
    return discrimination(by_pair(rasters.associative, order), fixed=2)["same"].mean()


def _noisy_accuracy(trained: Trained, seed: int) -> Number:
    images = trained.pairs.images
    clean, noisy = (trained.respond(x).associative for x in (images, flipped(images, 0.05, seed)))
    return identified(template_correlation(noisy, clean))


def scrambled_feedback(seed: int) -> dict[str, Number]:
    """Run the protocol with the feedback weights shuffled before every presentation."""
    model, pairs, rng = CONDITIONS["on"], glyphs(), np.random.default_rng(seed)
    state, order, rasters = model.init(pairs.sizes, seed), schedule(len(pairs), seed), []
    for image in pairs.images[order.ravel()]:
        w = np.asarray(state.weights("feedback"))
        state = state.edit({"feedback.w": rng.permutation(w.ravel()).reshape(w.shape)})
        state, spikes = show(model, pairs.sizes, state, image[None])
        rasters.append(spikes.associative)
    return score(by_pair(np.concatenate(rasters), order))
