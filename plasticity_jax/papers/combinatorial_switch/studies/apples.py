"""Section 6: the learning curves of Fig. 15, and the thresholds M at which learning works.

M is the number of excited mature clusters that fires a neuron. A subject passes if it answers all
four test objects correctly. The paper gives the share of 500 or 1000 subjects who do, so its
figures have a binomial error, and the criteria allow for it.
"""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import Array, Claim, Figure, Findings, Settings, Table, jit, precise, simulate
from plasticity_jax.papers.combinatorial_switch import figures
from plasticity_jax.papers.combinatorial_switch.learner import Evaluation, Learner, Outcome, Subject
from plasticity_jax.papers.combinatorial_switch.parts.clusters import Clusters
from plasticity_jax.papers.combinatorial_switch.task import Task

_BEST_M = {1: 6, 2: 34, 3: 155, 4: 620}  # Fig. 15b.
_RANGES = {2: (90, 33, 35), 3: (95, 115, 197), 4: (95, 339, 904)}  # Percent, first M, last M.
_LONG = 10_000  # Trials. The paper says only "a large number", so each group runs for two.
_FEW_SUBJECTS = 250  # For the values of M that are only plotted, far from the peak.


def _many_clusters(n_c: int, m: int) -> Learner:
    """The learner with four times as many clusters as there are tuples of features."""
    return Learner(n_c, 4 * 12**n_c, m, "round_robin")


# The learner, what it shows, the published percentage, and the published number of subjects.
_CASES = {
    "apple-rand": (Learner(), "Random guesses teach most subjects the task", 95.5, 1000),
    "apple-rr": (Learner(trial_order="round_robin"), "Guessing in turn does better", 98.3, 1000),
    "apple-m1": (Learner(4, 10_000, 1, "round_robin"), "With M = 1 few subjects pass", 15.3, 1000),
    "apple-nc1": (
        _many_clusters(1, 6),
        "Single synapses do poorly, even at their best M",
        34.8,
        500,
    ),
    "apple-small": (Learner(4, 1000, 7, "round_robin"), "Fewer clusters do worse", 87.8, 500),
}


class _Runner:
    """Runs groups of subjects on the apples and stones.

    `by_m` keeps each pass rate that `percent` has found, by cluster size and M. The searches for
    the edges of a range share these, and the figure shows them all.
    """

    def __init__(self, settings: Settings) -> None:
        self.task, self.settings = Task.apples_and_stones(), settings
        self.n = settings.pick(2000, 250)
        self.by_m: dict[int, dict[int, float]] = {n_c: {} for n_c in _BEST_M}

    def run(self, learner: Learner, subjects: int | None = None) -> Outcome:
        learner = dataclasses.replace(learner, trials=self.settings.pick(learner.trials, 250))
        return learner.run(self.task, subjects or self.n, int(self.settings.seed))

    def run_long(self, learner: Learner) -> Outcome:
        learner = dataclasses.replace(learner, trials=self.settings.pick(_LONG, 250))
        return learner.run(self.task, self.settings.pick(4000, 250), int(self.settings.seed))

    def percent(self, n_c: int, m: int, subjects: int | None = None) -> float:
        if m not in self.by_m[n_c]:
            self.by_m[n_c][m] = float(self.run(_many_clusters(n_c, m), subjects).curve[-1])
        return self.by_m[n_c][m]

    def edges(self, n_c: int, level: float) -> tuple[int, int]:
        """Return the first and last M at which the pass rate exceeds the level, or (0, 0)."""
        best = _BEST_M[n_c]
        if self.percent(n_c, best) <= level:
            return 0, 0
        return self._edge(n_c, level, best // 4), self._edge(n_c, level, 2 * best)

    def _edge(self, n_c: int, level: float, outside: int) -> int:
        """Bisect between the best M and one that lies outside the range."""
        inside = _BEST_M[n_c]
        while abs(outside - inside) > max(1, self.settings.pick(0.005, 0.02) * inside):
            middle = (inside + outside) // 2
            if self.percent(n_c, middle) > level:
                inside = middle
            else:
                outside = middle
        return inside


def apples(settings: Settings) -> Findings:
    """Run the five published groups, the ranges of M, and the controls."""
    runner = _Runner(settings)
    groups = {id: runner.run(x[0], settings.pick(10_000, 500)) for id, x in _CASES.items()}
    for m in settings.pick(range(1, 13), range(4, 9)):
        runner.percent(1, m, None if 4 <= m <= 8 else _FEW_SUBJECTS)
    best_m = max(runner.by_m[1], key=lambda m: runner.percent(1, m))
    ranges = [*(_range(runner, n_c) for n_c in _RANGES), _widest(runner)]
    long = {id: runner.run_long(x[0]) for id, x in _CASES.items()}
    claims = [*_groups(groups, best_m), *_long(long), _failures(groups["apple-rand"], runner.task)]
    claims += [*ranges, _low_order(runner)]
    by_size = {n_c: runner.run(_many_clusters(n_c, m)) for n_c, m in _BEST_M.items()}
    for n_c in () if settings.quick else _RANGES:
        for share in (0.2, 0.35, 0.8, 1.2, 1.6, 2.0):
            runner.percent(n_c, round(share * _BEST_M[n_c]), _FEW_SUBJECTS)
    labels = {"apple-rand": "random", "apple-rr": "round robin", "apple-m1": "round robin, M = 1"}
    curves = dict(
        trials=by_size[1].trials,
        guessing={label: groups[id].curve for id, label in labels.items()},
        published={label: _CASES[id][2] for id, label in labels.items()},
        sizes={f"n_c = {n_c}, M = {_BEST_M[n_c]}": x.curve for n_c, x in by_size.items()},
    )
    thresholds = {
        f"n_c = {n_c}": dict(
            m=sorted(found),
            percent=[found[m] for m in sorted(found)],
            published=_RANGES.get(n_c, (_CASES["apple-nc1"][2], 6, 6)),
        )
        for n_c, found in runner.by_m.items()
    }
    drawn = [
        Figure(
            "fig15",
            "Fig. 15: the share of subjects who answer all four test objects correctly. Arrowheads "
            "mark the published final values. Only n_c = 1 still rises after these trials.",
            figures.learning_curves,
            curves,
            (8.0, 3.4),
        ),
        Figure(
            "thresholds",
            "The final pass rate against the firing threshold M, with 4 × 12^n_c clusters. Black "
            "marks the published best point, or the published range above that level.",
            figures.thresholds,
            thresholds,
            (9.0, 2.8),
        ),
        Figure(
            "long_training",
            "The five published groups over long training. Dashed lines are the published values.",
            figures.long_training,
            {
                id: dict(trials=x.trials, percent=x.curve, published=_CASES[id][2])
                for id, x in long.items()
            },
        ),
    ]
    header = ["Group", "n_c", "Clusters", "M", "Guesses", "Published (%)", "Measured (%)"]
    rows = [
        [id, int(x.n_c), int(x.clusters), int(x.m), x.trial_order, value, groups[id].curve[-1]]
        for id, (x, _, value, _) in _CASES.items()
    ]
    table = Table("apples", "Section 6: subjects who pass the test.", header, rows)
    return Findings(claims + _controls(runner, Findings(claims)), drawn, [table])


def _groups(groups: dict[str, Outcome], best_m: int) -> list[Claim]:
    percent = {id: outcome.curve[-1] for id, outcome in groups.items()}
    single = groups["apple-nc1"]
    early = {"after 200 trials (%)": np.interp(200, single.trials, single.curve), "best M": best_m}
    further: dict[str, tuple[str, ArrayLike, dict]] = {
        "apple-rr": (", and above apple-rand", percent["apple-rr"] > percent["apple-rand"], {}),
        "apple-nc1": (", and the best M is 5 to 7", 5 <= best_m <= 7, early),
    }
    claims = []
    for id, (_, statement, published, n_paper) in _CASES.items():
        n, (words, holds, more) = len(groups[id].passed), further.get(id, ("", True, {}))
        gap, drifts = _gap(id, groups[id]), id == "apple-nc1"
        claims.append(
            Claim(
                id=id,
                statement=statement,
                published=f"{published}% pass",
                criterion=f"within 3 binomial standard errors, for {n_paper} subjects there{words}",
                measured={"passed (%)": percent[id], "gap (standard errors)": gap, **more},
                n=n,
                passed=abs(gap) <= 3 and holds,
                fitted=["training stops at 1000 trials, while this group still rises"] * drifts,
            )
        )
    return claims


def _gap(id: str, group: Outcome) -> float:
    """Return the distance from the published percentage, in binomial standard errors."""
    published, n_paper = _CASES[id][2:]
    error = np.sqrt(published * (100 - published) * (1 / n_paper + 1 / len(group.passed)))
    return (group.curve[-1] - published) / error


def _long(groups: dict[str, Outcome]) -> list[Claim]:
    single, others = groups["apple-nc1"], [id for id in groups if id != "apple-nc1"]
    _, statement, published, n_paper = _CASES["apple-nc1"]
    gap, gaps = _gap("apple-nc1", single), [_gap(id, groups[id]) for id in others]
    trials = f"after {single.trials[-1]:,} trials"
    return [
        Claim(
            id="apple-nc1-long",
            variant_of="apple-nc1",
            statement=f"{statement} ({trials})",
            published=f"{published}% pass, after a large number of trials",
            criterion=f"{trials}, within 3 binomial standard errors, for {n_paper} subjects there; "
            "qualitatively, under half pass",
            measured={"passed (%)": single.curve[-1], "gap (standard errors)": gap},
            n=len(single.passed),
            passed=abs(gap) <= 3,
            qualitative=single.curve[-1] < 50,
            note="The paper does not give its number of trials, and this group goes on rising.",
        ),
        Claim(
            id="apple-long",
            kind="control",
            statement="The other four groups do not owe their verdicts to the number of trials",
            criterion=f"{trials}, each is still within 3 standard errors",
            measured={f"{id} (%)": groups[id].curve[-1] for id in others},
            n=len(single.passed),
            passed=np.abs(gaps).max() <= 3,
            variant_of="apple-rand",
        ),
    ]


def _failures(group: Outcome, task: Task) -> Claim:
    fired = group.fired[~group.passed][:, task.test]
    pushers = (fired == [action == "push" for action in task.actions]).all((1, 2))
    share = pushers.sum() / max(len(pushers), 1)
    return Claim(
        id="apple-fail",
        statement="Subjects who fail have mostly learned to push everything away",
        published="the typical failure",
        criterion="more than half of the failures in apple-rand push all four test objects",
        measured={"share": share},
        n=len(pushers),
        passed=share > 0.5,
    )


def _range(runner: _Runner, n_c: int) -> Claim:
    level, *published = _RANGES[n_c]
    first, last = runner.edges(n_c, level)
    near = [abs(x - m) <= 0.05 * m for x, m in zip((first, last), published, strict=True)]
    return Claim(
        id=f"m-nc{n_c}",
        statement=f"With clusters of {n_c}, over {level}% of subjects pass within a range of M",
        published={"first and last M": published},
        criterion="each edge within 5%; qualitatively, the published range lies inside ours",
        measured={"first and last M": [first, last]},
        n=runner.n,
        passed=all(near),
        qualitative=first <= published[0] and last >= published[1],
    )


def _widest(runner: _Runner) -> Claim:
    widths = {}
    for n_c in _BEST_M:
        first, last = runner.edges(n_c, 95)
        widths[f"n_c = {n_c} (%)"] = 100 * (last - first) / (4 * 12**n_c)
    return Claim(
        id="m-widest",
        statement="The range of M / N_c in which over 95% pass is widest for clusters of 3",
        published={"n_c = 3 (%)": 1.3, "n_c = 4 (%)": 0.68},
        criterion="wider than for clusters of 1, 2 and 4",
        measured=widths,
        n=runner.n,
        passed=max(widths, key=widths.__getitem__) == "n_c = 3 (%)",
    )


@precise
@jit
def _silenced(
    subject: Subject, wiring: Clusters, order: np.ndarray, kept: list[np.ndarray]
) -> list[Array]:
    """Train a subject, and return its answers to the test with only the `kept` clusters in use."""
    w = simulate(subject.network(wiring, order), len(order)).weights("clusters")
    features, correct = subject.features[subject.test], subject.correct[subject.test]
    test = Evaluation.on(wiring, subject.cells, features, correct)
    return [test.fired(w * mask) for mask in kept]


def _low_order(runner: _Runner) -> Claim:
    """Test the paper's reason for the failures at M = 1: clusters of few distinct features.

    Each subject is trained once and tested four times: with all clusters, without those of up to 2
    features, without those of up to 3, and with only those of up to 2.
    """
    task, answers = runner.task, []
    for seed in runner.settings.seeds(200, quick=10):
        wiring = Clusters.random(12, 3, 10_000, 4, seed, repeats=True)
        features = 1 + np.count_nonzero(np.diff(np.sort(wiring.sources)), -1)
        order = np.random.default_rng(seed).integers(len(task.train), size=1000)
        kept = [features > 0, features > 2, features > 3, features <= 2]
        answers.append(_silenced(_CASES["apple-m1"][0].subject(task), wiring, order, kept))
    fired, correct = np.array(answers), task.correct[task.test]
    right = (fired == correct).all((2, 3))
    cured = 100 * right[~right[:, 0], 1:3].mean(0)
    misled = 100 * (fired[~right[:, 0], 3] & ~correct).any((1, 2)).mean()
    return Claim(
        id="apple-m1-cause",
        statement="With M = 1, most failures come from clusters of one or two features",
        published="the most common reason",
        criterion="over half of the subjects who fail pass once those clusters are silenced; "
        "qualitatively, in over half those clusters alone fire a wrong neuron",
        measured={"misled by them (%)": misled, "cured without up to 2, 3 features (%)": cured},
        n=int(np.sum(~right[:, 0])),
        passed=cured[0] > 50,
        qualitative=misled > 50,
        note="Every object is both rounded and symmetrical, so a cluster of three features makes "
        "the same mistake. The weaker test was added after the first had failed.",
    )


def _controls(runner: _Runner, found: Findings) -> list[Claim]:
    def percent(id: str, **changes: float) -> float:
        return runner.run(dataclasses.replace(_CASES[id][0], **changes)).curve[-1]

    unpunished = {id: percent(id, reset=0.0) for id in ("apple-m1", "apple-nc1", "apple-rand")}
    high_m, reinforced = runner.percent(4, 1100), percent("apple-rand", recall_gain=1.0)
    return [
        found.claim("apple-m1").control(
            id="apple-no-reset",
            statement="Without punishment, the groups with a low M collapse",
            criterion="under 5% pass in apple-m1 and in apple-nc1",
            measured={f"{id} (%)": value for id, value in unpunished.items()},
            n=runner.n,
            passed=max(unpunished["apple-m1"], unpunished["apple-nc1"]) < 5,
            note="The headline group, apple-rand, hardly needs punishment.",
        ),
        found.claim("m-nc4").control(
            id="apple-high-m",
            statement="With M = 1100 of 82,944 clusters, no subject generalises",
            criterion="under 1% pass",
            measured={"passed (%)": high_m},
            passed=high_m < 1,
        ),
        found.claim("apple-rand").control(
            id="apple-reward-recall",
            statement="If learned actions are reinforced as well as guesses, learning fails",
            criterion="under 5% pass in apple-rand",
            measured={"passed (%)": reinforced},
            n=runner.n,
            passed=reinforced < 5,
        ),
    ]
