"""The sparse classifier of Section 3.2, for any binary patterns and labels.

It computes by `bitwise.py`. The network that it stands for is `teach` and `recall` in `model.py`.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

import plasticity_jax as pj
from plasticity_jax.papers.combinatorial_switch import bitwise
from plasticity_jax.papers.combinatorial_switch.checks import binary, require_whole
from plasticity_jax.papers.combinatorial_switch.keys import stream
from plasticity_jax.papers.combinatorial_switch.parts.clusters import Clusters
from plasticity_jax.papers.combinatorial_switch.patterns import add_noise

_LARGEST_ENUMERATED = 3


def without_repeats(wiring: Clusters) -> Clusters:
    """Remove the clusters in which an input occurs twice. They stay in the table, with 0 copies."""
    xp = pj.numpy_for(wiring.sources)
    distinct = (xp.diff(xp.sort(wiring.sources, -1), axis=-1) != 0).all(-1)
    return Clusters(wiring.sources, copies=distinct.astype(np.int32))


class Classifier(pj.Module):
    """One neuron for each class. Its clusters count how often that class excited them.

    The paper's classes are of one size. Where yours are not, each neuron's drive is divided by the
    size of its class, since a large class would otherwise win nearly every pattern.

    Args:
        n_c: The number of synapses in a cluster.
        n_dupl: 1 if an input may occur more than once in a cluster, 0 if not.
        max_synapses: The synapses of one neuron, under random wiring.
        wiring: `enumerated` gives every neuron all ordered tuples of inputs, and `random` gives
            each its own sample. `auto` enumerates up to `n_c` = 3, as the paper does.
            `literal` is `auto` as the paper's text has it: with `n_dupl` = 0, random clusters
            that repeat an input are removed. The others draw again, which fits its tables better.
        t: How often each pattern is shown in training.
        n_noise: How many silent inputs are switched on, afresh, at each presentation.
        n_learn: The active synapses that a cluster needs to learn. By default all.
        n_recall: The active synapses that it needs to count in recall. By default all.

    >>> patterns = [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]]
    >>> trained = Classifier(n_c=2).train(patterns, ["row", "row", "column", "column"])
    >>> trained.respond(patterns).tolist()
    ['row', 'row', 'column', 'column']
    """

    n_c: int = pj.option(4, at_least=1)
    n_dupl: int = pj.option(0, choices=(0, 1))
    max_synapses: int = pj.option(40_000, at_least=1)
    wiring: str = pj.option("auto", choices=("auto", "enumerated", "random", "literal"))
    t: pj.Number = pj.param(1, at_least=0)
    n_noise: pj.Number = pj.param(0, at_least=0)
    n_learn: pj.Number = pj.param(None, at_least=1)
    n_recall: pj.Number = pj.param(None, at_least=1)

    def __check_init__(self) -> None:
        require_whole(self, "t", "n_noise", "n_learn", "n_recall")
        pj.require(
            self.enumerated or self.max_synapses >= self.n_c,
            f"max_synapses ({self.max_synapses}) is too few for one cluster of {self.n_c}.",
        )

    @property
    def enumerated(self) -> bool:
        """Whether every neuron has all tuples of inputs."""
        small = self.n_c <= _LARGEST_ENUMERATED
        return small if self.wiring in ("auto", "literal") else self.wiring == "enumerated"

    @property
    def thresholds(self) -> tuple[pj.Number, pj.Number]:
        """The thresholds for learning and for recall."""
        learn, recall = (float(self.n_c) if x is None else x for x in (self.n_learn, self.n_recall))
        return learn, recall

    def wire(self, n_i: int, n_o: int, seed: pj.Seed = 0) -> Clusters:
        """Return the clusters that `n_i` inputs form on `n_o` neurons."""
        repeats = bool(self.n_dupl)
        if self.enumerated:
            return Clusters.complete(n_i, n_o, self.n_c, repeats=repeats)
        count = self.max_synapses // self.n_c
        if self.wiring == "literal" and not repeats:
            return without_repeats(Clusters.random(n_i, n_o, count, self.n_c, seed, repeats=True))
        return Clusters.random(n_i, n_o, count, self.n_c, seed, repeats=repeats)

    def train(
        self, patterns: ArrayLike, labels: ArrayLike, seed: pj.Seed = 0
    ) -> "TrainedClassifier":
        """Wire and train on `patterns[case, input]` of 0s and 1s, with one label for each case."""
        patterns = binary(patterns, "patterns")
        classes, numbers = np.unique(_labels(labels, len(patterns)), return_inverse=True)
        wiring = self.wire(patterns.shape[1], len(classes), seed)
        grouped, present = by_class(patterns, numbers, len(classes))
        w = train(wiring, grouped, present, self.t, self.n_noise, self.thresholds[0], seed)
        fits, message = bitwise.fits(wiring, w), "The summed counts exceed 32 bits. Lower t or n_c."
        pj.require(fits, message)
        w = eqx.error_if(w, ~fits, message) if pj.is_traced(w) else np.asarray(w)
        static = patterns.shape[1], tuple(classes.tolist()), classes.dtype
        return TrainedClassifier(self, wiring, w, present.sum(1), *static)

    fit = train


class TrainedClassifier(pj.Module):
    """The counts `w[class, cluster]` that a `Classifier` learned, and the wiring that they have.

    `sizes` holds the number of training patterns in each of the `classes`.
    """

    classifier: Classifier
    wiring: Clusters
    w: np.ndarray
    sizes: np.ndarray
    n_i: int = pj.option()
    _classes: tuple[object, ...] = pj.option()  # Not an array, since jit and vmap take no text.
    _dtype: np.dtype = pj.option()

    @property
    def classes(self) -> np.ndarray:
        """The labels, in the order of the neurons."""
        return np.array(self._classes, self._dtype)

    def drive(self, patterns: ArrayLike, *, n_noise: int = 0, seed: pj.Seed = 0) -> np.ndarray:
        """Return the summed counts of each class's excited clusters, as `[case, class]`."""
        return jax.device_get(self._answer(patterns, n_noise, seed)[0])

    def respond(self, patterns: ArrayLike, *, n_noise: int = 0, seed: pj.Seed = 0) -> np.ndarray:
        """Return the class with the largest drive for its size. `seed` draws noise and ties."""
        chosen = jax.device_get(self._answer(patterns, n_noise, seed)[1])
        if not pj.is_traced(chosen):
            return self.classes[chosen]
        numbers = self.classes.dtype.kind in "biuf"
        pj.require(numbers, "Under jit or vmap, respond needs numbers as labels. score does not.")
        return jax.device_get(jnp.asarray(self.classes)[chosen])

    predict = respond

    def score(
        self, patterns: ArrayLike, labels: ArrayLike, *, n_noise: int = 0, seed: pj.Seed = 0
    ) -> float:
        """Return the percentage of patterns that are given their label."""
        chosen = jax.device_get(self._answer(patterns, n_noise, seed)[1])
        right = _labels(labels, len(chosen))[:, None].astype(object) == self.classes.astype(object)
        hits = (right & (chosen[:, None] == np.arange(len(self.classes)))).any(1)
        return 100 * (hits.mean() if pj.is_traced(hits) else float(hits.mean()))

    def _answer(
        self, patterns: ArrayLike, n_noise: int, seed: pj.Seed
    ) -> tuple[pj.Array, pj.Array]:
        patterns = binary(patterns, "patterns")
        width = patterns.shape[1]
        pj.require(width == self.n_i, f"The patterns have {width} inputs; in training, {self.n_i}.")
        tested = dataclasses.replace(self.classifier, n_noise=n_noise)
        noise, threshold = tested.n_noise, tested.thresholds[1]
        return answer(self.wiring, self.w, patterns, noise, threshold, seed, self.sizes)


def _labels(labels: ArrayLike, n: int) -> np.ndarray:
    pj.require(
        not pj.is_traced(labels), "The labels fix the classes, so jit and vmap cannot vary them."
    )
    labels = np.asarray(labels)
    if labels.shape != (n,):
        raise pj.InputError(
            f"Give one label for each of the {n} patterns, got shape {labels.shape}."
        )
    if missing := [row for row, x in enumerate(labels.tolist()) if x is None or x != x]:
        raise pj.InputError(f"The label of row {missing[0]} is missing.")
    return labels


def by_class(
    patterns: np.ndarray | pj.Array, labels: np.ndarray, n_o: int
) -> tuple[np.ndarray | pj.Array, np.ndarray]:
    """Arrange patterns as `[class, case, input]`, and mark the cases that are not padding."""
    sizes = np.bincount(labels, minlength=n_o)
    present = np.arange(sizes.max()) < sizes[:, None]
    rows = np.zeros(present.shape, np.int32)
    rows[present] = np.argsort(labels, kind="stable")
    return patterns[rows], present


@pj.jit
def train(
    wiring: Clusters,
    grouped: np.ndarray | pj.Array,
    present: np.ndarray | pj.Array,
    t: pj.Number,
    n_noise: pj.Number,
    n_learn: pj.Number,
    seed: pj.Seed,
) -> pj.Array:
    """Return the counts after `t` noisy passes through the patterns of `by_class`."""

    def one_pass(number: pj.Array, w: pj.Array) -> pj.Array:
        noisy = add_noise(stream(seed, "training", number), grouped, n_noise)
        return w + bitwise.count_excitations(wiring, noisy & present[..., None], n_learn)

    zeros = jnp.zeros((len(grouped), wiring.sources.shape[1]), np.int32)
    return lax.fori_loop(0, jnp.asarray(t).astype(np.int32), one_pass, zeros)


@pj.precise
@pj.jit
def answer(
    wiring: Clusters,
    w: np.ndarray | pj.Array,
    patterns: np.ndarray | pj.Array,
    n_noise: pj.Number,
    n_recall: pj.Number,
    seed: pj.Seed,
    sizes: pj.Number = 1,
) -> tuple[pj.Array, pj.Array]:
    """Return the drives for noisy patterns, and the neuron that is strongest for its class's size.

    Ties break at random. The paper's tables leave `sizes` out.
    """
    noisy = add_noise(stream(seed, "test"), patterns, n_noise)
    drive = bitwise.total_drive(wiring, w, noisy, n_recall)
    tiebreak = jax.random.uniform(stream(seed, "ties"), drive.shape, np.float32)
    # Two equal shares could round apart, so compare with the best by cross-multiplying.
    counts, sizes = drive.astype(float), jnp.broadcast_to(sizes, drive.shape[1:])
    best = (counts / sizes).argmax(1, keepdims=True)
    tied = counts * sizes[best] >= jnp.take_along_axis(counts, best, 1) * sizes
    return drive, lax.argmax(jnp.where(tied, tiebreak, -1), 1, np.int32)
