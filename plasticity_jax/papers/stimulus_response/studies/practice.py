"""The claims about practice (Experiment 2, Figs. 9 and 10).

A run is one more presentation of the same pair. Each may grow a further tree, and so recruit more
of L1, the first hidden sheet. "+2" is the `update_delay` in ms, and p the probability of release.
"""

import dataclasses
from collections.abc import Mapping
from functools import partial

import jax
import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import Claim, Figure, Findings, Settings, Table, mean_sd, replace, within_noise
from plasticity_jax.papers.stimulus_response import figures
from plasticity_jax.papers.stimulus_response.bitmaps import glyph
from plasticity_jax.papers.stimulus_response.experiments import Practice
from plasticity_jax.papers.stimulus_response.model import StimulusResponse
from plasticity_jax.papers.stimulus_response.records import Lesson
from plasticity_jax.papers.stimulus_response.sheets import upstream
from plasticity_jax.papers.stimulus_response.studies import runs as shared
from plasticity_jax.papers.stimulus_response.studies.cell import least_w0
from plasticity_jax.papers.stimulus_response.studies.runs import (
    MUST_FIRE,
    RESHARE,
    Found,
    sem,
    stacked,
)

Runs = dict[tuple[float, int], Found]
"""The outputs of each network, by (p, update delay)."""


def _lessons(model: StimulusResponse, seed: int, rounds: int = 1) -> Lesson:
    """Teach A 15 times. Section 6.2.2 opens a further round only while the response is unlinked."""
    pair, later = (glyph("A"), glyph("right")), replace(model, max_rounds=rounds)
    lessons = [model.present(*pair, seed=seed)]
    for _ in range(14):
        lessons.append(later.present(*pair, lessons[-1].memory, seed=seed))
    return jax.tree.map(lambda *each: np.stack(each), *lessons)


def _practise(seeds: np.ndarray, p: float, delay: int, rounds: int = 1, **changes: float) -> Found:
    """Practise in one network for each seed. To the outputs of `Practice` it adds:

    rounds       the mean number of rounds in a later presentation
    added        the neurons consolidated after the first presentation
    linked       those of them that lead to the response
    learning     the duration of the first presentation in ms; `relearning`, of a later one
    growth       what L1 gained, in neurons
    drop         what the reaction time lost, in ms
    """
    experiment = replace(Practice(), changes, p=p, update_delay=delay, restart=0)

    def one(seed: int) -> Mapping[str, ArrayLike]:
        lessons = _lessons(experiment.model, seed, rounds)
        found = experiment.measure(lessons, seed)
        w, tree = lessons.memory.w[-1], lessons.memory.tree[-1]
        linked = upstream(experiment.model.fields, w, glyph("right").ravel())
        return found | dict(
            rounds=lessons.rounds[1:].mean(),
            added=np.sum(tree > lessons.rounds[0]),
            linked=np.sum(linked & (tree > lessons.rounds[0])),
            learning=lessons.time[0],
            relearning=lessons.time[1:].mean(),
            growth=found["n1_final"] - found["n1"][0],
            drop=found["rt_first"] - found["rt_last"],
        )

    return stacked([one(seed) for seed in seeds])


def _n1(x: Found) -> dict[str, object]:
    return {"first": x["n1"][:, 0].mean(), "last": mean_sd(x["n1_final"])}


def _rt(x: Found) -> dict[str, object]:
    first, last = x["rt_first"].mean(), x["rt_last"].mean()
    return {"first": first, "last": last, "SEM of the drop": sem(x["drop"])}


def _flat(x: Found) -> np.bool_:
    return x["drop"].mean() < 2 * sem(x["drop"])


def _saturation(id: str, x: Found, possible: int, *fitted: str) -> Claim:
    return Claim(
        id=id,
        statement="Practice recruits every L1 neuron that sees the stimulus",
        published="saturates there (Fig. 9A, 6.4)",
        criterion=f"at p = 0.5 and +2, at least 90% of those {possible} neurons",
        measured={"L1 neurons": _n1(x), "rounds a presentation": x["rounds"].mean()},
        n=len(x["n1"]),
        passed=x["n1_final"].mean() >= 0.9 * possible,
        close=within_noise(x["n1_final"], 0.9 * possible),
        fitted=fitted,
        variant_of=None if id == "E2a" else "E2a",
    )


def _recruitment(runs: Runs) -> list[Claim]:
    final = {key: x["n1_final"].mean() for key, x in runs.items()}
    early, late = runs[1, 2], runs[1, 5]
    promoted = [final[0.5, delay] > final[1, delay] for delay in (2, 5)]
    linked = 100 * early["linked"] / np.maximum(early["added"], 1)
    claim = partial(Claim, n=len(linked), fitted=[RESHARE, MUST_FIRE])
    return [
        claim(
            id="E2b",
            statement="With reliable synapses, only an early update adds neurons",
            published="only at +2 (Fig. 9B)",
            criterion="at p = 1, L1 grows by less than 1 at +5, and more than doubles at +2",
            measured={"L1 neurons at +2": _n1(early), "at +5": _n1(late)},
            passed=late["growth"].mean() < 1 and final[1, 2] > 2 * early["n1"][:, 0].mean(),
        ),
        claim(
            id="E2c",
            statement="Synaptic failures promote recruitment",
            published="enhanced (6.4)",
            criterion="more L1 neurons in the end at p = 0.5 than at p = 1, at +2 and at +5; "
            "qualitatively, at one of them",
            measured={f"p = {p:g}, +{d}": final[p, d] for d in (2, 5) for p in (0.5, 1)},
            passed=all(promoted),
            qualitative=any(promoted),
            close=within_noise(runs[0.5, 2]["n1_final"] - early["n1_final"], 0),
            note="At +2 both are close to saturation, so the contrast is at +5.",
        ),
        claim(
            id="E2g",
            statement="What practice adds at p = 1 forms no full tree from input to output",
            published="an initial hypothesis (6.4)",
            criterion="at +2, under 10% of the added neurons lead to the response; qualitatively, "
            "under half",
            measured={"added": mean_sd(early["added"]), "lead there (%)": mean_sd(linked)},
            passed=linked.mean() < 10,
            qualitative=linked.mean() < 50,
        ),
    ]


def _faster(runs: Runs) -> Claim:
    fast = runs[0.5, 2]
    drop = fast["drop"].mean()
    bar = max(0.15 * fast["rt_first"].mean(), 3 * sem(fast["drop"]), runs[0.5, 5]["drop"].mean())
    return Claim(
        id="E2d",
        statement="With failures, practice shortens the reaction time, most at +2",
        published="falls (Fig. 9A)",
        criterion="at p = 0.5 and +2 it drops by over 15%, over 3 SEM, and more than at +5",
        measured={"+2 (ms)": _rt(fast), "+5 (ms)": _rt(runs[0.5, 5])},
        n=len(fast["rt"]),
        passed=drop > bar,
        qualitative=drop > 0,
        close=within_noise(fast["drop"], bar),
        fitted=[RESHARE],
    )


def _recall_time(runs: Runs) -> Claim:
    rt = runs[0.5, 2]["rt_last"]
    return Claim(
        id="F7d-practised",
        statement="After practice, recall takes about 80 ms",
        published="around 80 ms (7)",
        criterion="mean from 60 to 100 ms after 15 runs at p = 0.5 and +2",
        measured={"ms": mean_sd(rt)},
        n=len(rt),
        passed=60 <= rt.mean() <= 100,
        close=within_noise(rt, 60, 100),
        fitted=["read as the end of the practice of Fig. 9A; the paper names no p or run", RESHARE],
    )


def _speed(runs: Runs) -> list[Claim]:
    drop, n = runs[0.5, 2]["drop"].mean(), len(runs[1, 2]["rt"])
    shorter = all((runs[1, d]["rt"].mean(0) < runs[0.5, d]["rt"].mean(0)).all() for d in (2, 5))
    return [
        _faster(runs),
        Claim(
            id="E2e",
            statement="With reliable synapses, the reaction time is shorter and does not change",
            published="shorter and flat (Fig. 9B)",
            criterion="below that at p = 0.5, with a drop under 2 SEM at +2 and +5; "
            "qualitatively, below it and with a smaller drop at +2",
            measured={"+2 (ms)": _rt(runs[1, 2]), "+5 (ms)": _rt(runs[1, 5])},
            n=n,
            passed=shorter and _flat(runs[1, 2]) and _flat(runs[1, 5]),
            qualitative=shorter and runs[1, 2]["drop"].mean() < drop,
            close=within_noise(runs[1, 2]["drop"], 2 * float(sem(runs[1, 2]["drop"]))),
            fitted=[RESHARE, MUST_FIRE],
        ),
    ]


def _controls(found: Findings, seeds: np.ndarray, runs: Runs, **options: int) -> list[Claim]:
    raw = {k: _practise(seeds, *k, reshare=0, **options) for k in ((0.5, 2), (1, 5))}
    idle, silent = runs[1, 5], _practise(seeds, 1, 5, must_fire=0, **options)
    faster = found.claim("E2d")
    claims = [
        faster.control(
            id="E2d-late-reliable",
            statement="Where practice recruits nothing (p = 1, +5), it brings no speed",
            criterion="L1 grows by less than 1, and the drop is under 2 SEM",
            measured={"L1 neurons": _n1(idle), "ms": _rt(idle)},
            passed=idle["growth"].mean() < 1 and _flat(idle),
        ),
        faster.control(
            id="E2d-no-reshare",
            statement="With the weights left as pruning finds them, practised recall is far slower",
            criterion="at p = 0.5 and +2, the mean last reaction time is over twice the usual one",
            measured={"ms": mean_sd(raw[0.5, 2]["rt_last"]), "L1 neurons": _n1(raw[0.5, 2])},
            n=len(seeds),
            passed=raw[0.5, 2]["rt_last"].mean() > 2 * runs[0.5, 2]["rt_last"].mean(),
            note="Some networks do come by a tree that works, so a single one cannot decide this.",
        ),
    ]
    causes = {
        "no-reshare": ("With the weights left as pruning finds them", raw[1, 5]),
        "silent-recruits": ("If neurons that have not fired survive pruning", silent),
    }
    return claims + [
        found.claim("E2b").control(
            id=f"E2b-{name}",
            statement=f"{cause}, a late update adds neurons too",
            criterion="at p = 1 and +5, L1 more than doubles",
            measured={"L1 neurons": _n1(x)},
            n=len(seeds),
            passed=x["n1_final"].mean() > 2 * x["n1"][:, 0].mean(),
        )
        for name, (cause, x) in causes.items()
    ]


def _heads(runs: Runs, id: str, delay: int, *fitted: str, note: str = "") -> Claim:
    unreliable, reliable = runs[0.5, delay]["heads"], runs[1, delay]["heads"]
    return Claim(
        id=id,
        statement="Fifteen runs leave a few trees at p = 0.5, and one at p = 1",
        published="4 and 1 (Fig. 10)",
        criterion=f"at +{delay}, 2 to 8 heads at p = 0.5 and at most 2 at p = 1",
        measured={"p = 0.5": mean_sd(unreliable), "p = 1": mean_sd(reliable)},
        n=len(reliable),
        passed=2 <= unreliable.mean() <= 8 and reliable.mean() <= 2,
        fitted=fitted,
        variant_of=None if id == "E2f" else "E2f",
        note=note,
    )


def _learning_time(runs: Runs) -> Claim:
    times = runs[0.5, 2]["relearning"]
    return Claim(
        id="F7c-practised",
        variant_of="F7c",
        statement="During practice, learning takes 50 to 80 ms",
        published="50 to 80 ms (7)",
        criterion="the mean of runs 2 to 15 is from 50 to 80 ms at p = 0.5 and +2",
        measured={"ms": mean_sd(times)},
        n=len(times),
        passed=50 <= times.mean() <= 80,
        close=within_noise(times, 50, 80),
        note="F7c is counted, as Fig. 7 times a first tree.",
        fitted=["read as the practice of Fig. 9A; the paper names no p or run", RESHARE],
    )


def _forest(seed: int) -> Figure:
    rows = {}
    for p, delay in ((0.5, 2), (1, 2), (0.5, 4), (1, 4)):
        model = replace(StimulusResponse(), p=p, update_delay=delay, restart=0)
        memories = _lessons(model, seed).memory
        heads = int(np.count_nonzero(memories.tree[-1, -2]))
        label = f"p = {p}, +{delay}\n{heads} head{'s' * (heads != 1)}"
        rows[label] = figures.forest(model, memories, glyph("A"))
    caption = (
        "Counterpart of Fig. 10: one network after 15 runs of A → right hand. "
        "Lines are the first tree, and later trees are shown by their neurons alone. The top two "
        "rows have the paper's settings, for which it reports 4 heads and 1. The bottom two have a "
        "fitted, later update."
    )
    return Figure("fig10_practised_trees", caption, figures.forests, rows, (7.0, 4.3))


def fine_step(settings: Settings) -> Findings:
    """Repeat the claims about thresholds and times with a step of 0.25 ms."""
    seeds = settings.seeds(12, quick=2)
    runs: Runs = {(0.5, d): _practise(seeds, 0.5, d, dt=0.25, test_every=14) for d in (2, 5)}
    rows = [
        dataclasses.replace(
            x, id=f"{x.id}-fine-step", variant_of=x.id, statement=f"{x.statement} (dt = 0.25 ms)"
        )
        for x in (least_w0(settings, 0.25), _faster(runs), _recall_time(runs))
    ]
    return Findings(rows)


def practice(settings: Settings) -> Findings:
    """Check E2a to E2g and the practised times, and draw Figs. 9 and 10."""
    options: dict[str, int] = settings.pick({}, dict(tests=3, test_every=14))
    seeds, fewer = settings.seeds(12, quick=2), settings.seeds(10, quick=1)
    ends = options | dict(test_every=14)
    plan = {2: (seeds, options), 5: (seeds, options), 3: (fewer, ends), 4: (fewer, ends)}
    runs: Runs = {
        (p, delay): _practise(some, p, delay, **tests)
        for p in (0.5, 1)
        for delay, (some, tests) in plan.items()
    }
    several: Runs = {(p, 2): _practise(seeds, p, 2, rounds=8, **ends) for p in (0.5, 1)}
    fields = StimulusResponse().fields
    possible = int((glyph("A").ravel()[fields.sources] & fields.mask).any(1).sum())
    why = "A new tree grows faster than the old one answers, so nearly every new head wins."
    late = ["update_delay = 4, which the paper does not use", RESHARE, MUST_FIRE]
    more = "practice opens further rounds until the whole response has fired, as Practice does"
    claims = [
        _saturation("E2a", runs[0.5, 2], possible),
        _saturation("E2a-rounds", several[0.5, 2], possible, more),
        *_recruitment(runs),
        *_speed(runs),
        _heads(runs, "E2f", 2, note=why),
        _heads(several, "E2f-rounds", 2, more),
        _heads(runs, "E2f-arrival", 3, shared.FROM_ARRIVAL),
        _heads(runs, "E2f-late", 4, *late),
        _recall_time(runs),
        _learning_time(runs),
    ]
    claims += _controls(Findings(claims), settings.seeds(4, quick=1), runs, **ends)

    def curves(x: Found) -> dict[str, object]:
        n1, rt = x["n1"], x["rt"]
        return dict(n1=n1.mean(0), n1_sem=sem(n1), rt_ms=rt.mean(0), rt_sem_ms=sem(rt))

    data = dict(
        run=np.arange(1, 16),
        tested_run=replace(Practice(), options).tested,
        n1_possible=possible,
        conditions={f"p = {p}": {f"+{d} ms": curves(runs[p, d]) for d in (2, 5)} for p in (0.5, 1)},
    )
    caption = (
        "Counterpart of Fig. 9. Recruitment and reaction time against practice, as mean and "
        "standard error over networks. The dashed line counts the neurons that see the stimulus."
    )
    columns = {
        "learning": "First lesson (ms)",
        "n1_final": "L1 neurons",
        "heads": "Heads",
        "rt_first": "First RT (ms)",
        "rt_last": "Last RT (ms)",
    }
    table = Table(
        "update_delays",
        "Means after 15 runs, by the delay of the update. The paper has learning in 50 to 80 ms, "
        "recall in about 80 ms, and at +2 ms four heads at p = 0.5 and one at p = 1.",
        ["p", "Update (ms)", "Networks", *columns.values()],
        [
            [*key, len(x["rt"]), *(round(float(x[k].mean()), 1) for k in columns)]
            for key, x in sorted(runs.items())
        ],
    )
    curve = Figure("fig9_practice", caption, figures.practice, data, (7.0, 4.8))
    return Findings(claims, [curve, _forest(settings.seed)], [table])
