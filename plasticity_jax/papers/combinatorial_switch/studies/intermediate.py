"""Section 4, on a task of ours: a layer Li that learns rewarded motifs, between L1 and L2.

A motif is a set of 5 inputs, and half of the motifs are rewarded. Li sees single motifs with noise,
and learns at each reward. L2 must then sort pairs of rewarded motifs into four arbitrary classes.
It reads the inputs L1, the winners of Li, or both.
"""

import itertools

import numpy as np

from plasticity_jax import Claim, Figure, Findings, Settings, Signal, mean_sd
from plasticity_jax.papers.combinatorial_switch import figures
from plasticity_jax.papers.combinatorial_switch.classifier import answer, by_class, train
from plasticity_jax.papers.combinatorial_switch.keys import stream
from plasticity_jax.papers.combinatorial_switch.model import padded, recall, teach
from plasticity_jax.papers.combinatorial_switch.parts.clusters import Clusters
from plasticity_jax.papers.combinatorial_switch.parts.gated import GatedCount
from plasticity_jax.papers.combinatorial_switch.parts.neurons import RampNeuron
from plasticity_jax.papers.combinatorial_switch.patterns import add_noise

N_L1, N_LI, N_L2, WINNERS = 30, 64, 4, 8
MOTIFS, REWARDED, MOTIF_SIZE, NOISE = 16, 8, 5, 3
PRESENTATIONS, TRAINING, TESTS = 50, 5, 20
MANY, FEW = 3000, 300  # Clusters on each L2 neuron.
_FITTED = [f"{MANY} clusters on each L2 neuron"]


def _second_layer(wiring: Clusters, inputs: np.ndarray, labels: np.ndarray, seed: int) -> float:
    """Train L2 on the first copies of each pattern, and return its accuracy on the others."""
    wiring, size = padded(wiring, N_L2, MANY, 4), float(wiring.sources.shape[2])
    cut = TRAINING * len(labels)
    grouped = by_class(inputs[:cut], np.tile(labels, TRAINING), N_L2)
    w = train(wiring, *grouped, 1.0, 0.0, size, seed)
    chosen = np.asarray(answer(wiring, w, inputs[cut:], 0.0, size, seed)[1])
    return 100 * float(np.mean(chosen == np.tile(labels, TESTS)))


def two_stages(seed: int) -> dict[str, float]:
    """Train Li on single motifs, then L2 on pairs of the rewarded ones, from several inputs."""
    rng = np.random.default_rng(seed)
    motifs = rng.permuted(np.tile(np.arange(N_L1) < MOTIF_SIZE, (MOTIFS, 1)), axis=1)
    unions = np.array([a | b for a, b in itertools.combinations(motifs[:REWARDED], 2)])
    labels = rng.permutation(np.arange(len(unions)) % N_L2)
    singles, probes = (
        add_noise(stream(seed, name), np.tile(motifs, (PRESENTATIONS, 1)), NOISE)
        for name in ("motifs", "probes")
    )
    l1 = np.asarray(
        add_noise(stream(seed, "unions"), np.tile(unions, (TRAINING + TESTS, 1)), NOISE)
    )
    rewarded = np.tile(np.arange(MOTIFS) < REWARDED, PRESENTATIONS)

    wiring, cells = Clusters.random(N_L1, N_LI, 50, 3, seed), RampNeuron(N_LI, 1.0, WINNERS)
    no_spikes = np.zeros((len(singles), N_LI), bool)
    rule = GatedCount(fired=Signal("reward.rate"))  # The reward stands in for the spike.
    w, w_other = (teach(wiring, rule, singles, no_spikes, x) for x in (rewarded, ~rewarded))
    drive = np.asarray(recall(wiring, w, probes, cells)[0]).mean(1)
    trained, other, untrained = (
        np.hstack([l1, recall(wiring, x, l1, cells)[1]]) for x in (w, w_other, np.ones(w.shape))
    )

    def l2(inputs: np.ndarray, first: int, n_pre: int, count: int = MANY, size: int = 2) -> float:
        drawn = np.asarray(Clusters.random(n_pre, N_L2, MANY, 4, l2_seed).sources)
        return _second_layer(Clusters(first + drawn[:, :count, :size]), inputs, labels, seed)

    l2_seed = rng.integers(2**32)
    return {
        "ratio": drive[rewarded].mean() / drive[~rewarded].mean(),
        "trained Li": l2(trained, N_L1, N_LI),
        "untrained Li": l2(untrained, N_L1, N_LI),
        "Li trained on other motifs": l2(other, N_L1, N_LI),
        "L1": l2(trained, 0, N_L1),
        "L1 + Li": l2(trained, 0, N_L1 + N_LI),
        "L1, clusters of 4": l2(trained, 0, N_L1, MANY // 2, 4),
        f"L1, {FEW} clusters": l2(trained, 0, N_L1, FEW),
        f"L1 + Li, {FEW} clusters": l2(trained, 0, N_L1 + N_LI, FEW),
    }


def intermediate(settings: Settings) -> Findings:
    """Ask whether Li learns the rewarded motifs, and whether that helps L2."""
    runs = [two_stages(int(seed)) for seed in settings.seeds(40, quick=8)]
    x, n = {name: np.array([run[name] for run in runs]) for name in runs[0]}, len(runs)
    ratio = x.pop("ratio")
    learned = x["trained Li"] - x["untrained Li"]
    misled = x["Li trained on other motifs"] - x["untrained Li"]
    many, few = x["L1 + Li"] - x["L1"], x[f"L1 + Li, {FEW} clusters"] - x[f"L1, {FEW} clusters"]
    claims = [
        learning := Claim(
            id="mid-learn",
            kind="extension",
            statement="An intermediate layer comes to prefer the rewarded patterns",
            criterion="drive ratio above 2, and L2 gains 8 points from Li's training",
            measured={"drive, rewarded / other": mean_sd(ratio), "gain": mean_sd(learned)},
            n=n,
            passed=ratio.mean() > 2 and learned.mean() >= 8,
            fitted=_FITTED,
        ),
        Claim(
            id="mid-help",
            kind="extension",
            statement="The intermediate layer helps later learning in L2",
            criterion=f"L1 + Li beats L1 by 2 points, with both {MANY} and {FEW} clusters in L2",
            measured={
                f"gain, {MANY} clusters": mean_sd(many),
                f"gain, {FEW} clusters": mean_sd(few),
                "L1 + Li (%)": mean_sd(x["L1 + Li"]),
                "L1, clusters of 4 (%)": mean_sd(x["L1, clusters of 4"]),
            },
            n=n,
            passed=min(many.mean(), few.mean()) >= 2,
            fitted=_FITTED,
            note="L1 with clusters of 4 has as many synapses in L2, and needs no further layer.",
        ),
        learning.control(
            id="mid-other-motifs",
            statement="Rewarding the other motifs leaves Li no more useful than untrained",
            criterion="within 4 points of the untrained layer",
            measured={"gain": mean_sd(misled)},
            passed=abs(misled.mean()) <= 4,
        ),
    ]
    data = dict(label="L2 correct (%); chance is 25", values=x)
    caption = "Classifying pairs of motifs, by what L2 reads. Each point is a seed."
    return Findings(claims, [Figure("intermediate", caption, figures.strips, data, (7.0, 3.6))])
