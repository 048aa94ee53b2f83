"""Section 3.2: every cell of Tables 2, 3 and 4, published against measured.

A cell is a tuple of the `_SETTINGS`. `published` maps each cell to the paper's percentage, and
`measured` to ours, one for each seed. All cells run under two readings of the wiring: the literal
one removes the clusters that repeat an input, and the other draws them again.
"""

import bisect
import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import Claim, Figure, Findings, Settings, Table, mean_sd
from plasticity_jax.papers.combinatorial_switch import figures
from plasticity_jax.papers.combinatorial_switch.classifier import without_repeats
from plasticity_jax.papers.combinatorial_switch.experiments import SparseClassifier
from plasticity_jax.papers.combinatorial_switch.model import padded
from plasticity_jax.papers.combinatorial_switch.parts.clusters import Clusters
from plasticity_jax.papers.combinatorial_switch.published import published_table

_LARGEST = 10_000, 6  # No cell has more clusters on a neuron, or more synapses in a cluster.
_SETTINGS = ("n_dupl", "n_c", "n_e", "t", "n_noise", "n_learn", "n_recall")
_QUICK_N_E = 6
_REFILLED = ["reading, against the text: clusters that repeat an input are replaced, not removed"]


def scorer(seed: int) -> Callable[..., float]:
    """Return a function from a cell's settings to what `SparseClassifier` gives for this seed.

    Every wiring is padded to one shape, so that all cells share their compiled stages. The
    `variant` is "literal" wiring, one sample "shared" by all neurons, or "shuffled" labels.
    """
    base = SparseClassifier()

    @functools.cache
    def largest(repeats: bool) -> np.ndarray:
        drawn = Clusters.random(base.n_i, base.n_o, *_LARGEST, seed, repeats=repeats)
        return np.asarray(drawn.sources)

    @functools.cache
    def wiring(n_dupl: int, n_c: int, variant: str) -> Clusters:
        cell = SparseClassifier(n_dupl=n_dupl, n_c=n_c)
        if cell.enumerated:
            own = cell.wire(cell.n_i, cell.n_o)
        else:
            drawn = largest(bool(n_dupl) or variant == "literal")
            drawn = drawn[: 1 if variant == "shared" else None, : cell.max_synapses // n_c, :n_c]
            own = without_repeats(Clusters(drawn)) if variant == "literal" else Clusters(drawn)
        return jax.device_put(padded(own, cell.n_o, *_LARGEST))

    @functools.cache
    def patterns(n_e: int) -> np.ndarray:
        return np.asarray(SparseClassifier(n_e=n_e).patterns(seed))

    @functools.cache
    def score(*settings: int, variant: str = "") -> float:
        named = dict(zip(_SETTINGS, settings, strict=True))
        cell, tested = dataclasses.replace(base, **named), patterns(named["n_e"])
        if variant == "literal" and (cell.enumerated or cell.n_dupl):
            return score(*settings)
        shuffled = variant == "shuffled"
        taught = np.random.default_rng(seed).permutation(tested) if shuffled else tested
        clusters = wiring(cell.n_dupl, cell.n_c, "" if shuffled else variant)
        return float(cell.percent_correct(clusters, taught, tested, seed))

    return score


def most_inputs(n_c: int, max_synapses: int) -> int:
    """Return the most inputs whose every set of `n_c` can have a cluster within the budget."""
    sizes = range(max_synapses + n_c + 1)
    return bisect.bisect_right(sizes, max_synapses, key=lambda n: n_c * math.comb(n, n_c)) - 1


def tables(settings: Settings) -> Findings:
    """Run the cells of Tables 2 and 4. Quick mode runs only the column with 6 inputs on."""
    published = {
        number: {
            tuple(row[name] for name in _SETTINGS): row["percent_correct"]
            for row in published_table(number)
            if not settings.quick or row["n_e"] == _QUICK_N_E
        }
        for number in (2, 4)
    }
    cells = dict.fromkeys(cell for table in published.values() for cell in table)
    runs, shuffled, shared = {"": [], "literal": []}, [], []
    for seed in settings.seeds(10, quick=5):
        score = scorer(int(seed))
        runs[""].append([score(*cell) for cell in cells])
        runs["literal"].append([score(*cell, variant="literal") for cell in cells])
        shuffled.append(score(*_plain(0, 4), variant="shuffled"))
        shared.append(score(*_plain(1, 4), variant="shared"))
    measured, literal = (dict(zip(cells, np.transpose(x), strict=True)) for x in runs.values())
    capacity = _capacity()
    claims = [*capacity.claims]
    for own, other in zip(*(_accuracy(published, x) for x in (literal, measured)), strict=True):
        counted = dataclasses.replace(own, id=f"{own.id}-literal")
        claims += [counted, dataclasses.replace(other, fitted=_REFILLED, variant_of=counted.id)]
    table2 = Findings(claims).claim("table2-literal")
    claims += _controls(table2, np.array(shuffled), measured)
    claims.append(_shared(table2, shared, measured[_plain(1, 4)], published[2][_plain(1, 4)]))
    drawn, listed = [], [*capacity.tables]
    for suffix, found, words in (
        ("_literal", literal, "removed, as the text says"),
        ("", measured, "replaced"),
    ):
        how = f"Clusters that repeat an input are {words}."
        caption = (
            "Every cell of Tables 2 and 4: the published single run against our mean and standard "
            f"deviation over seeds. {how}"
        )
        data = {f"Table {k}": _columns(table, found) for k, table in published.items()}
        drawn.append(Figure(f"tables{suffix}", caption, figures.scatter, data, (8.0, 3.8)))
        listed += [_side_by_side(k, table, found, suffix, how) for k, table in published.items()]
    return Findings(claims, drawn, sorted(listed, key=lambda table: table.name))


def _accuracy(published: dict, measured: dict) -> list[Claim]:
    """Check all that the paper says about Tables 2 and 4, for one reading of the wiring."""
    return [
        _agreement(2, published[2], measured, worst=8),
        _agreement(4, published[4], measured, worst=6),
        _best_size(published[2], measured),
        *_effects(published[4], measured),
    ]


def _plain(n_dupl: int, n_c: int) -> tuple[int, ...]:
    return n_dupl, n_c, 6, 1, 0, n_c, n_c


def _columns(published: dict, measured: dict) -> dict[str, np.ndarray]:
    runs = np.array([measured[cell] for cell in published])
    settings = dict(zip(_SETTINGS, np.array(list(published)).T, strict=True))
    paper = np.array(list(published.values()))
    return settings | dict(published=paper, mean=runs.mean(1), sd=runs.std(1, ddof=1))


def _side_by_side(number: int, published: dict, measured: dict, suffix: str, how: str) -> Table:
    """Lay the cells out as the paper does, with a column for each number of active inputs."""
    columns = sorted({cell[2] for cell in published})
    rows: dict[tuple, dict[int, str]] = {}
    for cell, value in published.items():
        rows.setdefault(cell[:2] + cell[3:], {})[cell[2]] = f"{value} / {measured[cell].mean():.1f}"
    kept = 2 if number == 2 else None
    header = [*[name for name in _SETTINGS if name != "n_e"][:kept], *(f"n_e {n}" for n in columns)]
    body = [[*key[:kept], *(row.get(n, "") for n in columns)] for key, row in rows.items()]
    caption = f"Table {number}: % correct, published / measured (mean over seeds). {how}"
    return Table(f"table{number}{suffix}", caption, header, body)


def _agreement(number: int, published: dict, measured: dict, worst: float) -> Claim:
    gaps = np.array([measured[cell].mean() - value for cell, value in published.items()])
    return Claim(
        id=f"table{number}",
        statement=f"The classifier's accuracy in the cells of Table {number}",
        published=f"{len(published_table(number))} cells, each from a single run",
        criterion=f"at least 5 seeds: mean absolute gap ≤ 2 points, worst cell ≤ {worst}; "
        "qualitatively, half of the cells are within 3 points",
        measured={
            "cells": len(gaps),
            "mean absolute gap": np.abs(gaps).mean(),
            "worst gap": np.abs(gaps).max(),
            "bias": gaps.mean(),
        },
        n=len(next(iter(measured.values()))),
        passed=np.abs(gaps).mean() <= 2 and np.abs(gaps).max() <= worst,
        qualitative=np.median(np.abs(gaps)) <= 3,
    )


def _best_size(table2: dict, measured: dict) -> Claim:
    def best(cells: dict) -> dict[int, int]:
        """The best cluster size for each pattern size. Within a point, 3 or 4 is preferred."""
        ranked = sorted(cells, key=lambda cell: cells[cell] + (cell[1] in (3, 4)))
        return dict(sorted({c[2]: c[1] for c in ranked if 3 <= c[2] <= 10}.items()))

    ours = best({cell: measured[cell].mean() for cell in table2})
    misses = sum(n_c not in (3, 4) for n_c in ours.values())
    return Claim(
        id="best-size",
        statement="Clusters of 3 or 4 memorise best, for patterns with up to 10 inputs on",
        published={"n_e": list(ours), "best n_c in Table 2": list(best(table2).values())},
        criterion="n_c = 3 or 4 is within a point of the best at each n_e from 3 to 10; "
        "qualitatively, at all but one",
        measured={"best n_c": list(ours.values())},
        n=len(next(iter(measured.values()))),
        passed=misses == 0,
        qualitative=misses == 1 < len(ours),
        note="The paper's own table has an exception at n_e = 10.",
    )


def _capacity() -> Findings:
    rows = [
        [row["n_c"], row["max_n_i"], most_inputs(row["n_c"], row["max_synapses"])]
        for row in published_table(3)
    ]
    _, published, measured = zip(*rows, strict=True)
    claim = Claim(
        id="table3",
        statement="The most inputs that 40,000 synapses can cover, for clusters of 1 to 7",
        published=published,
        criterion="equal",
        measured=measured,
        n=len(rows),
        passed=published == measured,
    )
    caption = "Table 3: the most inputs whose every set of n_c has a cluster, in 40,000 synapses."
    table = Table("table3", caption, ["n_c", "Published", "Measured"], rows)
    return Findings([claim], tables=[table])


def _orderings(cells: dict) -> tuple[int, int, int]:
    """Count all settings, those where full thresholds win, and where two lowered match one."""
    trios = np.array(
        [
            [cells[(*cell[:5], cell[1] - a, cell[1] - b)] for a, b in ((0, 0), (1, 1), (0, 1))]
            for cell in cells
            if cell[1] == cell[5] == cell[6]
        ]
    )
    full, both, recall_only = trios.T
    return len(trios), int(np.sum(full >= trios.max(1))), int(np.sum(both >= recall_only))


def _effects(table4: dict, measured: dict) -> list[Claim]:
    gains = {n_c: measured[_plain(0, n_c)] - measured[_plain(1, n_c)] for n_c in (3, 4)}
    noisy = measured[0, 4, 6, 3, 1, 4, 4]
    total, strict, both = _orderings({cell: measured[cell].mean() for cell in table4})
    labels = "settings", "full thresholds best", "lowering both no worse than recall alone"
    return [
        Claim(
            id="nodupl",
            statement="Clusters without repeated inputs classify much better",
            published="75 to 98% for n_c = 3, and 49 to 94% for n_c = 4 (Table 2, n_e = 6)",
            criterion="both gains are at least 15 points",
            measured={f"gain, n_c = {n_c}": mean_sd(gain) for n_c, gain in gains.items()},
            n=len(noisy),
            passed=all(gain.mean() >= 15 for gain in gains.values()),
        ),
        Claim(
            id="general",
            statement="After three noisy passes, patterns with a stray input are still recognised",
            published="80% (Table 4: n_c = 4, n_e = 6, n_noise = 1)",
            criterion="within 3 points; qualitatively, within 15",
            measured={"correct (%)": mean_sd(noisy)},
            n=len(noisy),
            passed=abs(noisy.mean() - 80) <= 3,
            qualitative=abs(noisy.mean() - 80) <= 15,
        ),
        Claim(
            id="strict",
            statement="Clusters do best when learning and recall both need every synapse",
            published=dict(zip(labels, _orderings(table4), strict=True)),
            criterion="of the settings in Table 4, at least 33 in 42 and 30 in 42",
            measured=dict(zip(labels, (total, strict, both), strict=True)),
            n=len(noisy),
            passed=42 * strict >= 33 * total and 42 * both >= 30 * total,
        ),
    ]


def _controls(claim: Claim, shuffled: np.ndarray, measured: dict) -> list[Claim]:
    single, clustered = measured[_plain(0, 1)], measured[_plain(0, 4)]
    return [
        claim.control(
            id="sparse-shuffled",
            statement="Trained on shuffled labels, the classifier is at chance",
            criterion="within 2 of 10% (n_c = 4, n_e = 6)",
            measured={"correct (%)": mean_sd(shuffled)},
            passed=abs(shuffled.mean() - 10) <= 2,
        ),
        claim.control(
            id="sparse-no-clusters",
            statement="Single synapses do far worse than clusters of four",
            criterion="at least 50 points lower (n_e = 6)",
            measured={"n_c = 1 (%)": mean_sd(single), "n_c = 4 (%)": mean_sd(clustered)},
            passed=clustered.mean() - single.mean() >= 50,
        ),
    ]


def _shared(claim: Claim, shared: list[float], own: ArrayLike, published: int) -> Claim:
    return claim.control(
        id="sparse-shared",
        statement="With one sample of clusters for all neurons, Table 2 is missed",
        criterion=f"over 8 points from the published {published}% (n_dupl = 1, n_c = 4, n_e = 6)",
        measured={"shared (%)": mean_sd(shared), "each its own (%)": mean_sd(own)},
        passed=abs(np.mean(shared) - published) > 8,
    )
