"""Section 2.3, on a task of ours: a rising depolarisation reads out several actions at once."""

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import Claim, Figure, Findings, Settings, mean_sd
from plasticity_jax.papers.combinatorial_switch import figures
from plasticity_jax.papers.combinatorial_switch.model import recall, teach
from plasticity_jax.papers.combinatorial_switch.parts.clusters import Clusters
from plasticity_jax.papers.combinatorial_switch.parts.gated import GatedCount
from plasticity_jax.papers.combinatorial_switch.parts.neurons import RampNeuron
from plasticity_jax.papers.combinatorial_switch.patterns import sparse_patterns

N_I, N_O, K, SIZES, PER_SIZE = 30, 10, 3, range(4, 9), 40


def read_out(seed: int) -> dict[str, float]:
    """Teach each pattern K actions. Return how often each readout gives exactly those, in %."""
    rng = np.random.default_rng(seed)
    patterns = np.concatenate(
        [sparse_patterns(rng.integers(2**31), N_I, PER_SIZE, n) for n in SIZES]
    )
    targets = rng.permuted(np.tile(np.arange(N_O) < K, (len(patterns), 1)), axis=1)
    wiring = Clusters.complete(N_I, N_O, 3)
    w = np.asarray(teach(wiring, GatedCount(), patterns, targets))

    def exact(fired: ArrayLike) -> float:
        return 100 * float((np.asarray(fired) == targets).all(1).mean())

    drive, fired = map(np.asarray, recall(wiring, w, patterns, RampNeuron(N_O, k=K)))
    return {
        "ramp": exact(fired),
        "coarse ramp": exact(recall(wiring, w, patterns, RampNeuron(N_O, k=K, increment=100))[1]),
        "best fixed threshold": max(exact(drive >= level) for level in np.unique(drive)),
        "untrained": exact(recall(wiring, 0 * w, patterns, RampNeuron(N_O, k=K))[1]),
    }


def ramp(settings: Settings) -> Findings:
    """Compare the ramp with the best fixed threshold, on patterns with 4 to 8 inputs on."""
    runs = [read_out(seed) for seed in settings.seeds(20, quick=3)]
    percent = {name: np.array([run[name] for run in runs]) for name in runs[0]}
    fine, coarse, fixed, untrained = percent.values()
    claims = [
        claim := Claim(
            id="ramp",
            kind="extension",
            statement="A rising depolarisation recalls sets of actions that no fixed threshold can",
            criterion="at least 85% exact, and 30 points above the best fixed threshold",
            measured={"ramp (%)": mean_sd(fine), "best fixed threshold (%)": mean_sd(fixed)},
            n=len(runs),
            passed=fine.mean() >= max(85, fixed.mean() + 30),
            note="The task is ours. The ramp is told how many actions to recall.",
        ),
        claim.control(
            id="ramp-untrained",
            statement="Without training, the ramp recalls nothing",
            criterion="under 2% exact",
            measured={"exact (%)": mean_sd(untrained)},
            passed=untrained.mean() < 2,
        ),
        claim.control(
            id="ramp-coarse",
            statement="A ramp that rises in steps of 100 overshoots",
            criterion="at least 10 points below the ramp with steps of 1",
            measured={"exact (%)": mean_sd(coarse)},
            passed=coarse.mean() <= fine.mean() - 10,
        ),
    ]
    data = dict(label="Exact recall (%)", values=percent)
    caption = "Recall of 3 actions out of 10, by readout. Each point is a seed."
    return Findings(claims, [Figure("ramp", caption, figures.strips, data, (6.0, 2.6))])
