"""Three of the paper's proposals, each measured against the model as published."""

from functools import partial

import jax
import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import Claim, Figure, Findings, Settings, mean_sd, replace
from plasticity_jax.papers.stimulus_response import figures
from plasticity_jax.papers.stimulus_response.bitmaps import glyph
from plasticity_jax.papers.stimulus_response.experiments import Letters, four_pairs
from plasticity_jax.papers.stimulus_response.extensions import LateralInhibition, day_and_night
from plasticity_jax.papers.stimulus_response.model import StimulusResponse
from plasticity_jax.papers.stimulus_response.studies.letters import four_letters
from plasticity_jax.papers.stimulus_response.studies.runs import Found, sem, stacked

_NO_WORSE = "strict accuracy is not lower by more than 2 SEM of the paired difference"


def _no_worse(strict: np.ndarray, baseline: np.ndarray) -> bool:
    return bool((baseline - strict).mean() <= 2 * sem(baseline - strict))


def _bars(name: str, caption: str, found: dict[str, Found], **labels: str) -> Figure:
    """Draw a panel for each measure that `labels` names, with a bar for each condition."""
    measures = {label: [x[key] for x in found.values()] for key, label in labels.items()}
    data = dict(conditions=list(found), measures=measures)
    caption += " Mean and standard error over networks; grey is the paper's procedure."
    return Figure(name, caption, figures.bars, data, (7.0, 1.2 + 0.35 * len(found)))


def _each(found: dict[str, Found], key: str) -> dict[str, object]:
    return {name: mean_sd(x[key]) for name, x in found.items()}


def many_heads(settings: Settings) -> Findings:
    """Let every top neuron that reaches the response pull at once (6.2.1)."""
    seeds, letter, bar = settings.seeds(20, quick=2), glyph("A"), glyph("bar")

    def measure(switch: int) -> Found:
        x, model = four_letters(seeds, many_heads=switch), StimulusResponse()
        model = replace(model, many_heads=switch)
        wide = [model.present(letter, bar, seed=seed) for seed in seeds]
        return dict(
            strict=x["strict"].mean((1, 2)),
            kept=x["kept"],
            rounds=x["rounds"][:, [1, 3]].mean(1),
            heads=np.array([np.count_nonzero(np.asarray(k.memory.tree)[-2] == 1) for k in wide]),
            wide=np.array([np.nan if np.any(k.missing) else float(k.rounds) for k in wide]),
        )

    found = {"one head": measure(0), "many heads": measure(1)}
    one, many = found.values()
    once = (many["rounds"] == 1).mean(), (many["wide"] == 1).mean()
    claims = [
        Claim(
            id="SR-many-heads",
            kind="extension",
            statement="A many-headed pull learns an extended response in one round",
            criterion="one round for B and D, and for a bar 10 pixels wide, in 90% of networks; "
            "qualitatively, fewer rounds than with one head in both",
            measured={
                "rounds for B and D": _each(found, "rounds"),
                "for the bar": _each(found, "wide"),
                "heads that survive its first round": _each(found, "heads"),
            },
            n=len(seeds),
            passed=min(once) >= 0.9,
            qualitative=all(many[k].mean() < one[k].mean() for k in ("rounds", "wide")),
            note="Pruning leaves each neuron one output, so a tree that has narrowed to one neuron "
            "can keep only one head.",
        ),
        Claim(
            id="SR-many-heads-accuracy",
            kind="extension",
            statement="A many-headed pull costs no accuracy",
            criterion=_NO_WORSE,
            measured=_each(found, "strict"),
            n=len(seeds),
            passed=_no_worse(many["strict"], one["strict"]),
        ),
    ]
    labels = dict(rounds="Rounds, B and D", wide="Rounds, wide bar", strict="Strict accuracy")
    return Findings(claims, [_bars("many_heads", "Many-headed pull.", found, **labels)])


def sleep(settings: Settings) -> Findings:
    """Prune only after one, two or four pairs (4.3), on sheets of twice the size."""
    seeds, model = settings.seeds(10, quick=2), StimulusResponse(rows=14, columns=14)
    experiment, pairs = Letters(model), list(zip(*four_pairs(model.shape), strict=True))

    def one(every: int, seed: int) -> dict[str, ArrayLike]:
        memory, peak = model.blank(), 0
        for first in range(0, len(pairs), every) if every else ():
            evening, memory = day_and_night(model, pairs[first : first + every], memory, seed=seed)
            peak = max(peak, np.count_nonzero(evening.tree))
        if not every:
            memory = experiment.train(seed)[0]
        kept, strict = np.count_nonzero(memory.tree), experiment.test(memory, seed)["strict"]
        return dict(strict=strict.mean(), kept=kept, peak=max(peak, kept))

    names = {"each round": 0, "after 1 pair": 1, "after 2 pairs": 2, "after 4 pairs": 4}
    found = {name: stacked([one(k, seed) for seed in seeds]) for name, k in names.items()}
    usual, *slept = found.values()
    claims = [
        Claim(
            id="SR-sleep",
            kind="extension",
            statement="Pruning can wait for a sleep after several pairs, on 14 × 14 sheets",
            criterion=f"after 2 and after 4 pairs, {_NO_WORSE}; qualitatively, after 2",
            measured=_each(found, "strict"),
            n=len(seeds),
            passed=all(_no_worse(x["strict"], usual["strict"]) for x in slept[1:]),
            qualitative=_no_worse(slept[1]["strict"], usual["strict"]),
            note="An unpruned tree fills the cone below its head, whatever the size of the sheets, "
            "and consolidated neurons do not pass on the pull of later heads.",
        ),
        Claim(
            id="SR-sleep-economy",
            kind="extension",
            statement="Sleep frees most of the neurons that the day took",
            criterion="fewer than half of the peak number are kept, however long the day",
            measured={"peak": _each(found, "peak"), "kept": _each(found, "kept")},
            n=len(seeds),
            passed=all(x["kept"].mean() < x["peak"].mean() / 2 for x in slept),
        ),
    ]
    labels = dict(strict="Strict accuracy", peak="Most neurons frozen", kept="Neurons kept")
    return Findings(claims, [_bars("sleep", "When pruning takes place.", found, **labels)])


def _lateral_claims(pruned: Found, inhibited: Found, suffix: str, *fitted: str) -> list[Claim]:
    found = {"pruning": pruned, "inhibition": inhibited}
    claim = partial(Claim, kind="extension", n=len(pruned["kept"]), fitted=fitted)
    return [
        claim(
            id=f"SR-lateral{suffix}",
            statement="Lateral inhibition thins the first tree as pruning does",
            published="much the same end result (4.3)",
            criterion="at radius 2 and 1 ms, at most twice the neurons that pruning keeps; "
            "qualitatively, under half of those enabled",
            measured=_each(found, "kept") | {"enabled": inhibited["enabled"].mean()},
            passed=inhibited["kept"].mean() <= 2 * pruned["kept"].mean(),
            qualitative=inhibited["kept"].mean() < inhibited["enabled"].mean() / 2,
        ),
        claim(
            id=f"SR-lateral-gaps{suffix}",
            statement="Lateral inhibition leaves pixels of the stimulus unrepresented",
            published="expected (4.3)",
            criterion="at radius 2 and 1 ms, the percentage of the pixels of A with a synapse is "
            "below that after pruning by more than 2 SEM",
            measured=_each(found, "covered"),
            passed=not _no_worse(inhibited["covered"], pruned["covered"]),
        ),
        claim(
            id=f"SR-lateral-accuracy{suffix}",
            statement="Lateral inhibition can replace pruning in Experiment 1",
            criterion=f"at radius 2 and 1 ms, {_NO_WORSE}",
            measured=_each(found, "strict"),
            passed=_no_worse(inhibited["strict"], pruned["strict"]),
        ),
    ]


def lateral(settings: Settings) -> Findings:
    """Let the first neuron to fire silence its neighbours, in place of pruning (4.3)."""
    seeds = settings.seeds(10, quick=2)

    def one(model: StimulusResponse, seed: int) -> dict[str, ArrayLike]:
        memory, lessons = Letters(model).train(seed)
        first = jax.tree.map(lambda x: x[0], lessons.memory)
        connected = np.unique(model.fields.sources[first.w[1] > 0])
        return dict(
            strict=Letters().test(memory, seed)["strict"].mean(),
            kept=np.count_nonzero(first.tree),
            enabled=lessons.first.enabled[0].sum(),
            covered=100 * len(connected) / glyph("A").sum(),
        )

    models = {
        "pruning": StimulusResponse(),
        "no competition": LateralInhibition(radius=0),
        "radius 1": LateralInhibition(radius=1),
        "radius 2": LateralInhibition(),
        "radius 2, lag 5 ms": LateralInhibition(lag=5),
        "pruning, update at +5": StimulusResponse(update_delay=5),
        "radius 2, update at +5": LateralInhibition(update_delay=5),
    }
    found = {name: stacked([one(x, seed) for seed in seeds]) for name, x in models.items()}
    late = found["pruning, update at +5"], found["radius 2, update at +5"]
    claims = [
        *_lateral_claims(found["pruning"], found["radius 2"], ""),
        *_lateral_claims(*late, "-late", "update_delay = 5, to spread the first spikes"),
    ]
    labels = dict(kept="Neurons for A", covered="Pixels of A (%)", strict="Strict accuracy")
    caption = "Lateral inhibition, with a lag of 1 ms unless marked."
    return Findings(claims, [_bars("lateral", caption, found, **labels)])
