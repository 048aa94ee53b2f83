"""The claims about one presentation (Fig. 7) and four (Experiment 1), and their controls.

A test is strict if the whole of the correct hand fires and no other response neuron does. In the
texts, "+2" is the `update_delay` in ms, and a number in brackets is a section of the paper.
"""

from collections.abc import Mapping
from functools import partial

import jax
import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import Claim, Figure, Findings, Number, Settings, mean_sd, replace, within_noise
from plasticity_jax.papers.stimulus_response import figures
from plasticity_jax.papers.stimulus_response.bitmaps import PAIRS, glyph
from plasticity_jax.papers.stimulus_response.experiments import Letters
from plasticity_jax.papers.stimulus_response.model import REPAIRED, StimulusResponse
from plasticity_jax.papers.stimulus_response.sheets import upstream
from plasticity_jax.papers.stimulus_response.studies import runs as shared
from plasticity_jax.papers.stimulus_response.studies.runs import (
    RESHARE,
    RESTART,
    Found,
    sem,
    stacked,
)

_TESTS = ("strict", "missed")


def first_pair(seeds: np.ndarray, tests: int, **changes: Number) -> Found:
    """Teach A to blank networks, and test it.

    `orphans` says whether pruning kept a neuron that does not lead to the response. `unsustained`
    is the reaction time `rt` of the same tree without sustained firing. A miss counts as 300 ms.
    """
    model, letter, hand = replace(StimulusResponse(), changes), glyph("A"), glyph("right")

    def one(seed: int) -> dict[str, ArrayLike]:
        lesson = jax.device_get(model.present(letter, hand, seed=seed))
        memory, kept = lesson.memory, lesson.memory.tree > 0
        found, unsustained = (
            [x.recall(memory, letter, seed=seed, trial=k, until=hand) for k in range(tests)]
            for x in (model, replace(model, sustained_rate=0))
        )
        return dict(
            time=lesson.time,
            kept=kept.sum(),
            fired=(lesson.first.onset[1:-1] >= 0).sum(),
            orphans=(kept & ~upstream(model.fields, memory.w, hand.ravel())).any(),
            recalled=[np.array_equal(x.response, hand) for x in found],
            rt=[min(np.asarray(x.latency)[hand].max(), 300.0) for x in found],
            unsustained=[min(np.asarray(x.latency)[hand].max(), 300.0) for x in unsustained],
        )

    return stacked([one(seed) for seed in seeds])


def four_letters(seeds: np.ndarray, after: int = 4, **changes: Number) -> Found:
    """Run Experiment 1, and test `after` so many pairs. Tests are by network, letter and repeat.

    `reused` counts the synapses from a neuron of one letter's trees to one of a later letter's.
    """
    experiment = replace(Letters(), changes)

    def one(seed: int) -> Mapping[str, ArrayLike]:
        lessons = experiment.train(seed)[1]
        memory = jax.tree.map(lambda x: x[after - 1], lessons.memory)
        lesson = np.searchsorted(np.r_[0, lessons.memory.rounds], memory.tree)  # 0 if free.
        sources = lesson[1:-2, experiment.model.fields.sources]
        reused = (memory.w[2:-1] > 0) & (sources > 0) & (sources < lesson[2:-1, :, None])
        kept = np.count_nonzero(memory.tree)
        return experiment.test(memory, seed) | dict(
            kept=kept, rounds=lessons.rounds, reused=reused.sum()
        )

    return stacked([one(seed) for seed in seeds])


def _superset(seeds: np.ndarray, opponent: float) -> float:
    """Return the share of networks in which O evokes any of the response that C was given."""
    model, answers = StimulusResponse(opponent=opponent), []
    for seed in seeds:
        memory = model.present(glyph("C"), glyph("left"), seed=seed).memory
        found = model.recall(memory, glyph("O"), seed=seed, until=glyph("left"))
        answers.append(np.asarray(found.response).any())
    return float(np.mean(answers))


def _growth(seed: int) -> Figure:
    model = StimulusResponse()
    lesson = jax.device_get(model.present(glyph("A"), glyph("right"), seed=seed))
    enabled, onset, end = lesson.first
    times = np.round(end * np.array([0.25, 0.5, 0.75, 1]))
    rows = {f"{t:g} ms": figures.snapshot(model, enabled, onset, t) for t in times}
    rows["pruned"] = figures.tree(model, lesson.memory, glyph("A"))
    caption = (
        "Counterpart of Fig. 7. Activity recruits the enabled cone, sheet after sheet, until the "
        "response fires. Pruning leaves one thin tree."
    )
    return Figure("fig7_growth", caption, figures.sheets, rows, (7.0, 5.2))


def one_shot(settings: Settings) -> Findings:
    """Check F7a to F7e and N7, also with the update counted from arrival, and draw Fig. 7."""
    seeds = settings.seeds(40, quick=3)
    runs = {
        (delay, p): first_pair(seeds, 3, update_delay=delay, p=p)
        for delay in (2, 3)
        for p in (1.0, 0.5)
    }
    reliable, unreliable, n = runs[2, 1.0], runs[2, 0.5], len(seeds)

    def timing(name: str, delay: int, low: float, high: float) -> partial[Claim]:
        """Start a claim that the measure `name` lies from `low` to `high` ms."""
        at_1, at_half = (runs[delay, p][name].reshape(n, -1).mean(1) for p in (1.0, 0.5))
        return partial(
            Claim,
            criterion=f"mean from {low} to {high} ms at p = 1; qualitatively, at p = 0.5",
            measured={"p = 1 (ms)": mean_sd(at_1), "p = 0.5 (ms)": mean_sd(at_half)},
            n=n,
            passed=low <= at_1.mean() <= high,
            qualitative=low <= at_half.mean() <= high,
        )

    lost = [(x["unsustained"] - x["rt"]).mean(1) for x in (reliable, unreliable)]
    missed = [100 * np.mean(unreliable[name] == 300) for name in ("rt", "unsustained")]
    learning = dict(statement="Learning takes 50 to 80 ms", published="50 to 80 ms (7)")
    claims = [
        Claim(
            id="F7a",
            statement="One presentation links a stimulus to its response, through five sheets",
            published="one presentation (Fig. 7)",
            criterion="the first pair is recalled in at least 95% of tests",
            measured={"recalled (%)": 100 * reliable["recalled"].mean()},
            n=n,
            passed=reliable["recalled"].mean() >= 0.95,
            fitted=[RESHARE],
        ),
        Claim(
            id="F7b",
            statement="Pruning leaves few of the recruited neurons",
            published="only a few (Fig. 7)",
            criterion="fewer than 10% of the hidden neurons that fired are kept",
            measured={"kept": mean_sd(reliable["kept"]), "fired": mean_sd(reliable["fired"])},
            n=n,
            passed=0 < reliable["kept"].mean() < 0.1 * reliable["fired"].mean(),
        ),
        timing("time", 2, 50, 80)(id="F7c", **learning),
        timing("time", 3, 50, 80)(
            id="F7c-arrival", variant_of="F7c", fitted=[shared.FROM_ARRIVAL], **learning
        ),
        timing("rt", 2, 60, 100)(
            id="F7d",
            statement="Recall takes about 80 ms (through a first tree)",
            variant_of="F7d-practised",
            fitted=[RESHARE],
            published="around 80 ms (7)",
            note="The paper gives its figure in a passage on practice, which this row leaves out.",
        ),
        Claim(
            id="F7e",
            statement="Orphan branches, which miss the head, survive pruning",
            published="in the example (Fig. 7)",
            criterion="in some first trees at p = 1; qualitatively, at p = 0.5",
            measured={
                f"+{delay}, p = {p:g} (%)": 100 * x["orphans"].mean()
                for (delay, p), x in runs.items()
            },
            n=n,
            passed=reliable["orphans"].any(),
            qualitative=unreliable["orphans"].any(),
        ),
        Claim(
            id="N7",
            statement="Sustained firing makes propagation faster and more reliable",
            published="when the weights are small (3.5)",
            criterion="without it, the same trees are slower by over 2 SEM at p = 1 and 0.5, and "
            "at 0.5 miss more tests",
            measured={
                "lost without it, p = 1 (ms)": mean_sd(lost[0]),
                "p = 0.5 (ms)": mean_sd(lost[1]),
                "missed with and without (%)": missed,
            },
            n=n,
            passed=all(x.mean() > 2 * sem(x) for x in lost) and missed[1] > missed[0],
            fitted=[RESHARE],
        ),
    ]
    return Findings(claims, [_growth(settings.seed)])


def _accuracy(id: str, found: Found, fitted: list[str], note: str = "") -> Claim:
    perfect = found["strict"].all((1, 2))
    return Claim(
        id=id,
        variant_of=None if id == "E1a-one-trial" else "E1a-one-trial",
        statement="Four pairs are learned without error"
        + " (each round from rest)" * (RESTART in fitted),
        published="no error, in one network (6.3)",
        criterion="most networks pass all 12 strict tests; qualitatively, some do",
        measured={
            "error-free networks (%)": 100 * perfect.mean(),
            "strict": mean_sd(found["strict"].mean((1, 2))),
            "race": found["race"].mean(),
            "missed": found["missed"].mean(),
            "intruded": found["intruded"].mean(),
        },
        n=perfect.size,
        passed=perfect.mean() > 0.5,
        qualitative=perfect.any(),
        close=within_noise(perfect, 0.5),
        fitted=fitted,
        note=note,
    )


def _trees(seed: int) -> Figure:
    model = replace(StimulusResponse(), restart=0)
    lessons, rows = Letters(model).train(seed)[1], {}
    for k, (letter, hand) in enumerate(PAIRS):
        memory = jax.tree.map(lambda x, k=k: x[k], lessons.memory)
        before = memory.rounds - lessons.rounds[k]
        rows[f"{letter} → {hand}"] = figures.tree(model, memory, glyph(letter), before)
    caption = "Counterpart of Fig. 8. The trees that each presentation adds, within one trial."
    return Figure("fig8_trees", caption, figures.sheets, rows, (7.0, 4.3))


def _controls(settings: Settings, intact: Found) -> list[Claim]:
    seeds, claims = settings.seeds(10, quick=1), []

    def control(
        id: str, statement: str, criterion: str, measured: object, passed: ArrayLike
    ) -> None:
        parent = id.split("-")[0].replace("E1a", "E1a-one-trial")
        row = partial(Claim, kind="control", variant_of=parent, n=len(seeds), passed=passed)
        claims.append(row(id=id, statement=statement, criterion=criterion, measured=measured))

    for name, changes in {"no-pull": dict(relay=0), "no-pool": dict(eta=0)}.items():
        x = first_pair(seeds, 1, **changes)
        cause = "Without the pull below the head" if "relay" in changes else "With η = 0"
        control(
            f"F7a-{name}",
            f"{cause}, nothing is learned",
            "no neuron kept and no recall, in any network",
            {"kept": x["kept"].max(), "recalled (%)": 100 * x["recalled"].mean()},
            not x["kept"].any() and not x["recalled"].any(),
        )
    x, four = first_pair(seeds, 1, reshare=0), four_letters(seeds, reshare=0)
    control(
        "F7a-no-reshare",
        "With the weights left as pruning finds them, nothing is recalled",
        "no recall of the first pair, nor of any of the four, in any network",
        {
            "recalled (%)": 100 * x["recalled"].mean(),
            "strict, four pairs": four["strict"].mean(),
            "kept (% of fired)": 100 * x["kept"].mean() / x["fired"].mean(),
        },
        not x["recalled"].any() and not four["strict"].any(),
    )
    x = four_letters(seeds, cone=0)
    control(
        "E1a-no-cone",
        "With every free neuron enabled, the trees are not steered to the head",
        "A is recalled in under half of the tests",
        {"strict for A": x["strict"][:, 0].mean(), "strict": x["strict"].mean()},
        x["strict"][:, 0].mean() < 0.5,
    )
    x = four_letters(seeds, tau_rec=shared.NO_DEPRESSION)
    control(
        "E1a-no-depression",
        "Without depression, the letters are not told apart",
        "the wrong hand intrudes in at least 90% of tests",
        {"intruded": x["intruded"].mean()},
        x["intruded"].mean() >= 0.9,
    )
    x, superset = four_letters(seeds, opponent=0), _superset(seeds, 0)
    control(
        "E1c-no-opponent",
        "Without opponent weights, a superset evokes the response",
        "O evokes the response to C in at least 90% of networks",
        {"O responds (%)": 100 * superset, "B evokes the left hand": x["intruded"][:, 1].mean()},
        superset >= 0.9,
    )
    x = four_letters(seeds, freezing=0)
    control(
        "E1b-no-freezing",
        "Without freezing, new pairs overwrite old ones",
        "after C and D, A and B complete their hand in under 90% of tests",
        {"completed": 1 - x["missed"][:, :2].mean(), "strict": x["strict"].mean()},
        x["missed"][:, :2].mean() > 0.1,
    )
    for name, cause in dict(pruning="Without pruning", weakest="Keeping the strongest").items():
        x, usual = four_letters(seeds, **{name: 0}), intact["kept"].mean()
        control(
            "F7b-no-pruning" if name == "pruning" else "F7b-keep-strongest",
            f"{cause}, the four pairs use up the neurons",
            "over twice as many neurons are kept",
            {"kept": mean_sd(x["kept"]), "normally": usual, "strict": x["strict"].mean()},
            x["kept"].mean() > 2 * usual,
        )
    return claims


def letters(settings: Settings) -> Findings:
    """Check E1a to E1d and the controls, and draw Fig. 8."""
    seeds = settings.seeds(40, quick=2)
    found, superset = four_letters(seeds), {w: _superset(seeds, w) for w in (0, -1, -4)}
    paper, two = four_letters(seeds, restart=0), four_letters(seeds, after=2, restart=0)
    opponent, reuse = REPAIRED.opponent, REPAIRED.procedure.reuse
    repaired = [four_letters(seeds, restart=x, opponent=opponent, reuse=reuse) for x in (0, 1)]
    repair = ["opponent = −4", "no consolidated neuron feeds a new tree (reuse = 0)", RESHARE]
    why = (
        "The paper shows one network. One extra pixel at −1 leaves a weight of 7, which is above "
        "the firing limit, so a similar letter can evoke the wrong hand."
    )
    strict, missed = (np.array([x[k][:, :2].mean((1, 2)) for x in (two, paper)]) for k in _TESTS)
    drop, forgotten = strict[0] - strict[1], missed[1] - missed[0]
    claim = partial(Claim, n=len(seeds), fitted=[RESHARE])
    claims = [
        _accuracy("E1a-one-trial", paper, fitted=[RESHARE], note=why),
        _accuracy("E1a", found, fitted=[RESHARE, RESTART]),
        _accuracy("E1a-repaired-one-trial", repaired[0], fitted=repair),
        _accuracy("E1a-repaired", repaired[1], fitted=[*repair, RESTART]),
        claim(
            id="E1b",
            statement="Later learning does not interfere with old associations",
            published="no interference (4.3)",
            criterion="once C and D are taught, A and B pass no fewer strict tests than before, "
            "within 2 SEM; qualitatively, they complete their own hand no less often",
            measured={
                "strict, before and after (%)": 100 * strict.mean(1),
                "own hand completed (%)": 100 - 100 * missed.mean(1),
            },
            passed=drop.mean() <= 2 * sem(drop),
            qualitative=forgotten.mean() <= 2 * sem(forgotten),
            note="Old weights are frozen, but an old stimulus can set off a new tree.",
        ),
        reusing := claim(
            id="E1d",
            statement="Stimuli that share features reuse consolidated neurons",
            published="stated (6.2.2)",
            criterion="in most networks, a neuron of one letter's trees feeds a later letter's",
            measured={"such synapses": mean_sd(paper["reused"])},
            passed=np.mean(paper["reused"] > 0) > 0.5,
        ),
        reusing.control(
            id="E1d-no-reuse",
            statement="With old neurons barred from new trees, none is counted",
            criterion="no such synapse in any network",
            measured=repaired[0]["reused"].max(),
            passed=not repaired[0]["reused"].any(),
        ),
        claim(
            id="E1c",
            statement="Opponent weights keep O from evoking the response to C",
            published="O does not respond (6.2.2)",
            criterion="O responds in at most 10% of networks at −1; qualitatively, in fewer than "
            "at 0",
            measured={f"O responds at {w} (%)": 100 * share for w, share in superset.items()},
            passed=superset[-1] <= 0.1,
            qualitative=superset[-1] < superset[0],
        ),
    ]
    return Findings([*claims, *_controls(settings, found)], [_trees(settings.seed)])
