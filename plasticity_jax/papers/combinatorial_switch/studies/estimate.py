"""The end of Section 3.2: how many random clusters it takes to represent a pattern."""

import numpy as np

from plasticity_jax import Claim, Findings, Settings, Table
from plasticity_jax.papers.combinatorial_switch.parts.clusters import Clusters

N_I, NEURONS, MOST_CLUSTERS = 30, 100, 6000
CASES = [(n_e, n_c) for n_e in (6, 10) for n_c in (1, 2, 3, 4)] + [(3, 3)]
_FORMULA = "N_c ≈ (N_e / n_c) (N_i / N_e)^n_c"


def predicted(n_e: int, n_c: int) -> float:
    """Return the paper's number of clusters for a pattern with `n_e` of the 30 inputs on."""
    return n_e / n_c * (N_I / n_e) ** n_c


def needed(sources: np.ndarray, n_e: int) -> np.ndarray:
    """Return how many of each neuron's clusters it takes to represent the first `n_e` inputs.

    They are represented once each is in an excited cluster. If they never are, it is infinity.
    """
    neuron, cluster = np.nonzero((sources < n_e).all(-1))
    first = np.full((len(sources), n_e), np.inf)
    np.minimum.at(first, (neuron[:, None], sources[neuron, cluster]), cluster[:, None] + 1)
    return first.max(1)


def _excited(sources: np.ndarray, n_e: int, n_c: int) -> np.ndarray:
    """Count the excited clusters among the estimated number, in units of N_e / n_c."""
    count = round(predicted(n_e, n_c))
    return (sources[:, :count, :n_c] < n_e).all(-1).sum(1) * n_c / n_e


def estimate(settings: Settings) -> Findings:
    """Wire neurons at random. By symmetry, one pattern of each size is enough."""
    seeds = settings.seeds(10, quick=2)
    runs: dict[tuple[int, int], list[list[np.ndarray]]] = {case: [] for case in CASES}
    for seed in seeds:
        free, distinct = (
            np.asarray(Clusters.random(N_I, NEURONS, MOST_CLUSTERS, 4, seed, repeats=x).sources)
            for x in (True, False)
        )
        for (n_e, n_c), found in runs.items():
            counts = [_excited(sources, n_e, n_c) for sources in (free, distinct)]
            found.append([needed(free[..., :n_c], n_e), *counts])
    wanted, excited, unrepeated = np.array([np.hstack(x) for x in runs.values()]).swapaxes(0, 1)
    formula, n = np.array([predicted(*case) for case in CASES]), wanted.shape[1]
    median, enough = np.median(wanted, 1), 100 * np.mean(wanted <= formula[:, None].round(), 1)
    factor, clustered = median / formula, np.array([n_c > 1 for _, n_c in CASES])

    def errors(shares: np.ndarray) -> np.ndarray:
        return (shares.mean(1) - 1) / np.maximum(shares.std(1, ddof=1) / np.sqrt(n), 1e-9)

    def span(values: np.ndarray) -> list[float]:
        return [values.min(), values.max()]

    claims = [
        claim := Claim(
            id="estimate",
            statement="The number of random clusters that fully represents a pattern",
            published=_FORMULA,
            criterion="in each of 9 cases, the median number at which every active input is in an "
            "excited cluster is from 1 to 10 times the formula",
            measured={
                "median / formula, least and most": span(factor),
                "neurons for which the formula is enough (%)": span(enough),
            },
            n=n,
            passed=factor.min() >= 1 and factor.max() <= 10,
            note="The paper derives a least number, and uses only its power of ten. Excited "
            "clusters overlap, so it takes about 1 + 1/2 + … + 1/N_e times as many.",
        ),
        Claim(
            id="estimate-excited",
            statement="Of that many clusters, a pattern excites N_e / n_c on average",
            published=_FORMULA,
            criterion="within 4 standard errors in each case",
            measured={"excited / (N_e / n_c), least and most": span(excited.mean(1))},
            n=n,
            passed=np.abs(errors(excited)).max() <= 4,
            variant_of="estimate",
        ),
        claim.control(
            id="estimate-no-repeats",
            statement="Of as many clusters without repeated inputs, a pattern excites fewer",
            criterion="lower in each case with n_c > 1, and by over 4 standard errors in some",
            measured={"excited / (N_e / n_c), least and most": span(unrepeated.mean(1)[clustered])},
            passed=errors(unrepeated)[clustered].max() < 0 and errors(unrepeated).min() < -4,
        ),
    ]
    header = ["N_e", "n_c", "Formula", "Median needed", "Formula is enough (%)"]
    rows = [[*case, *x] for case, *x in zip(CASES, formula, median, enough, strict=True)]
    caption = "Section 3.2: the random clusters that represent a pattern on 30 inputs."
    return Findings(claims, tables=[Table("estimate", caption, header, rows)])
