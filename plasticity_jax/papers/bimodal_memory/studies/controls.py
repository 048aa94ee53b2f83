"""The negative controls: what the paper's measures do when a part of the model is taken away."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import Claim, Findings, Number, Table, mean_sd
from plasticity_jax.papers.bimodal_memory.studies import runs
from plasticity_jax.papers.bimodal_memory.studies.runs import CONDITIONS, Scores

FITTED = ["every kernel, threshold and STDP value", "inferred: feedforward delays that differ"]
TOP_DOWN = [*FITTED, "added refractory periods", "Eq. 2 acts on an inhibitory weight's magnitude"]
"""What a result with top-down input rests on. The study `departures` undoes each."""

_MEASURES = ("rise", "same", "different", "accuracy", "firing")

Conditions = Mapping[str, Scores]
"""The scores with top-down modulation `off` and `on`."""


def by_condition(scores: Conditions, *names: str) -> dict[str, object]:
    """Summarise some measures in each condition, for a claim."""
    return {
        f"{name.replace('_', ' ')}, top-down {condition}": mean_sd(found[name])
        for condition, found in scores.items()
        for name in names
    }


def _control(
    id: str, statement: str, criterion: str, measured: object, n: int, passed: ArrayLike
) -> Claim:
    """Return a control for the claim that its id begins with."""
    return Claim(
        id=id,
        kind="control",
        variant_of=id.split("-")[0],
        statement=statement,
        criterion=criterion,
        measured=measured,
        n=n,
        passed=passed,
        fitted=FITTED,
    )


def from_main_runs(full: Conditions, frozen: Conditions) -> list[Claim]:
    """Return the controls that need no runs beyond those of the claims."""
    n, without = len(full["off"]["same"]), frozen["off"]
    return [
        _control(
            "B1-no-stdp",
            "Without STDP there is no learning curve: responses repeat from the second step",
            "top-down off: correlation at step 2 ≥ 0.99",
            {"step 2": mean_sd(without["curve"][:, 1])},
            n,
            without["curve"][:, 1].mean() >= 0.99,
        ),
        _control(
            "B5-shuffled",
            "With the labels of phase 2 shuffled, nothing is discriminated",
            "in both conditions, gap within 0.03 of 0 and accuracy ≤ 0.2",
            by_condition(full, "shuffled_gap", "shuffled_accuracy"),
            n,
            all(
                abs(x["shuffled_gap"].mean()) < 0.03 and x["shuffled_accuracy"].mean() <= 0.2
                for x in full.values()
            ),
        ),
    ]


def lesions(full: Conditions, frozen: Conditions, seeds: np.ndarray) -> Findings:
    """Take away a kind of plasticity, the delays or the feedback's content from `full`."""
    n = len(seeds)

    def run(**changes: Number) -> Conditions:
        return {name: runs.variant(name, seeds, **changes) for name in CONDITIONS}

    def shift(scores: Conditions, name: str) -> float:
        return scores["on"][name].mean() - full["on"][name].mean()

    def unchanged(scores: Conditions) -> bool:
        return abs(shift(scores, "same")) < 0.01 and abs(shift(scores, "different")) < 0.01

    inhibitory, excitatory = run(a_plus=0.0, a_minus=0.0), run(b_plus=0.0, b_minus=0.0)
    one_delay = run(max_delay=0)
    scrambled = dict(on=runs.stacked(map(runs.scrambled_feedback, seeds)))
    no_feedback = dict(on=runs.variant("on", seeds, theta_ca=-1.0))
    claims = [
        _control(
            "B1-inhibitory-only",
            "Without excitatory STDP, the curve does not rise",
            "top-down off: less than 0.1 is gained from step 1 to step 5",
            by_condition(inhibitory, "rise"),
            n,
            inhibitory["off"]["rise"].mean() < 0.1,
        ),
        _control(
            "B5-one-delay",
            "With one delay for all, STDP makes all responses alike",
            "in both conditions, gap < 0.05 and accuracy ≤ 0.2",
            by_condition(one_delay, "gap", "accuracy"),
            n,
            all(x["gap"].mean() < 0.05 and x["accuracy"].mean() <= 0.2 for x in one_delay.values()),
        ),
        _control(
            "B4-scrambled",
            "Scrambling the feedback weights before every presentation changes nothing",
            "same and different within 0.01 of the full model",
            by_condition(scrambled, "same", "different"),
            n,
            unchanged(scrambled),
        ),
        _control(
            "B4-no-feedback",
            "Calcium spikes that need no feedback at all have the same effect",
            "theta_ca = −1: same and different within 0.01 of the full model",
            by_condition(no_feedback, "same", "different"),
            n,
            unchanged(no_feedback),
        ),
    ]
    table = {
        "full model": full,
        "no STDP": frozen,
        "inhibitory STDP only": inhibitory,
        "excitatory STDP only": excitatory,
        "one delay for all": one_delay,
        "feedback weights scrambled": scrambled,
        "calcium spikes without feedback": no_feedback,
    }
    rows = [
        [label, condition, len(x["same"]), *(round(x[name].mean(), 3) for name in _MEASURES)]
        for label, scores in table.items()
        for condition, x in scores.items()
    ]
    header = ["Network", "Top-down", "Networks", *map(str.capitalize, _MEASURES)]
    return Findings(claims, tables=[Table("controls", "The controls, as means.", header, rows)])
