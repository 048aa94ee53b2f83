"""The paper's claims about its protocol, each with the test that it is put to.

`full` holds the scores of networks that learn, and `frozen` those of the same networks without
STDP. Each has the two conditions, top-down `off` and `on`. `runs.py` defines the measures.
"""

from functools import partial

import numpy as np

from plasticity_jax import Claim, Figure, Findings, Settings, mean_sd
from plasticity_jax.papers.bimodal_memory import figures
from plasticity_jax.papers.bimodal_memory.studies import controls, extensions, runs, statistics
from plasticity_jax.papers.bimodal_memory.studies.controls import (
    FITTED,
    TOP_DOWN,
    Conditions,
    by_condition,
)


def _published(full: Conditions) -> list[Claim]:
    """B1 to B7: what the paper reports."""
    off, on = full["off"], full["on"]
    slow, fast, narrowing = off["curve"].mean(0), on["curve"].mean(0), off["gap"] - on["gap"]
    level = slow[4] >= 0.87 and slow[4] - slow[0] >= 0.1
    claim = partial(Claim, n=len(narrowing), fitted=TOP_DOWN)
    return [
        claim(
            id="B1",
            statement="Responses converge on their templates within four or five steps",
            published="close to 0.9 (Fig. 3, left)",
            criterion="top-down off: step 5 ≥ 0.87 and ≥ step 1 + 0.1 (qualitative); at most 0.02 "
            "is gained from step 5 to step 9, and those steps lie from 0.85 to 0.95 on average",
            measured={f"step {k}": mean_sd(off["curve"][:, k - 1]) for k in (1, 5, 9)},
            passed=level and slow[8] - slow[4] <= 0.02 and 0.85 <= slow[4:].mean() <= 0.95,
            qualitative=level,
            fitted=FITTED,
        ),
        claim(
            id="B2",
            statement="Top-down modulation makes the rise faster and higher",
            published="better in strength and time (Fig. 3, left)",
            criterion="top-down on: step 5 ≥ 0.90, and the curve lies ≥ 0.02 above off on average",
            measured={
                "step 5": mean_sd(on["curve"][:, 4]),
                "advantage": mean_sd((on["curve"] - off["curve"]).mean(1)),
            },
            passed=fast[4] >= 0.9 and (fast - slow).mean() >= 0.02,
            note="The advantage is a mean over the steps. B2-t-test asks for it in each.",
        ),
        claim(
            id="B3",
            statement="The responses recur when the pairs come in random order",
            published="about 0.9, inferred from the learning curve",
            criterion="top-down off: same from 0.87 to 0.93",
            measured={"same": mean_sd(off["same"])},
            passed=0.87 <= off["same"].mean() <= 0.93,
            fitted=FITTED,
        ),
        claim(
            id="B4",
            statement="Top-down modulation makes them recur more exactly",
            published="close to 0.95 (Fig. 3, right)",
            criterion="top-down on: same from 0.93 to 0.98, and ≥ 0.015 above off",
            measured={"same": mean_sd(on["same"]), "above off": mean_sd(on["same"] - off["same"])},
            passed=0.93 <= on["same"].mean() <= 0.98 and (on["same"] - off["same"]).mean() >= 0.015,
        ),
        claim(
            id="B5",
            statement="A response resembles its own template more than the others",
            published="same above different (Fig. 3, right)",
            criterion="same − different ≥ 0.05 in every network, in both conditions",
            measured=by_condition(full, "different")
            | {"smallest gap": min(*off["gap"], *on["gap"])},
            passed=min(*off["gap"], *on["gap"]) >= 0.05,
        ),
        claim(
            id="B6",
            statement="Top-down modulation narrows the gap between same and different",
            published="a smaller difference (Fig. 3, right)",
            criterion="narrower in every network (qualitative), and by ≥ 0.1 on average",
            measured=by_condition(full, "gap"),
            passed=narrowing.min() > 0 and narrowing.mean() >= 0.1,
            qualitative=narrowing.min() > 0,
        ),
        claim(
            id="B7",
            variant_of="B5",
            statement="The pairs can be told apart from the responses",
            published="good discrimination, without a measure",
            criterion="accuracy ≥ 0.9 in both conditions; chance is 0.1",
            measured=by_condition(full, "accuracy"),
            passed=all(x["accuracy"].mean() >= 0.9 for x in full.values()),
            note="For noiseless bitmaps: see B-noisy.",
        ),
    ]


def _checks(full: Conditions, frozen: Conditions) -> list[Claim]:
    """What the paper does not measure: the part that STDP plays, the firing, and noisy input."""
    off, on = full["off"], full["on"]

    check = partial(Claim, claimed=False, n=len(on["same"]), fitted=TOP_DOWN)

    def needs_stdp(id: str, condition: str, name: str) -> Claim:
        learned, without = full[condition][name], frozen[condition][name]
        return check(
            id=id,
            variant_of=None if id == "B8" else "B8",
            statement=f"STDP raises {name.replace('gap', 'the gap')}, with top-down {condition}",
            criterion="higher than without STDP, in every network",
            measured={"with STDP": mean_sd(learned), "without": mean_sd(without)},
            passed=(learned > without).all(),
        )

    def still_higher(name: str, statement: str) -> Claim:
        return check(
            id=f"B4-{name}",
            variant_of="B4",
            statement=f"Top-down modulation also raises same {statement}",
            criterion="by ≥ 0.015",
            measured=by_condition(full, f"{name}_same"),
            passed=(on[f"{name}_same"] - off[f"{name}_same"]).mean() >= 0.015,
        )

    def noisy(id: str, condition: str) -> Claim:
        names = "noisy_accuracy", "untrained_noisy_accuracy"
        return check(
            id=id,
            variant_of=None if id == "B-noisy" else "B-noisy",
            statement=f"Pairs are told apart with 5% of the pixels flipped, "
            f"with top-down {condition}",
            criterion="weights frozen: accuracy ≥ 0.9",
            measured=by_condition({condition: full[condition]}, *names),
            passed=full[condition]["noisy_accuracy"].mean() >= 0.9,
        )

    return [
        still_higher("specific", "with the mean template subtracted"),
        still_higher("rescaled", "with each cell scaled to the same size"),
        needs_stdp("B8", "off", "same"),
        needs_stdp("B8-top-down", "on", "same"),
        needs_stdp("B8-gap", "off", "gap"),
        noisy("B-noisy", "off"),
        noisy("B-noisy-top-down", "on"),
        check(
            id="B-firing",
            statement="The associative module is not saturated",
            criterion="in phase 2 of both conditions, under 70% of its cells fire in a cycle "
            "of 10 ms",
            measured=by_condition(full, "firing"),
            passed=all(x["firing"].mean() < 0.7 for x in full.values()),
        ),
        check(
            id="B-rest",
            variant_of="B-firing",
            statement="The trained network also answers from rest",
            criterion="in both conditions, at least half as many cells fire as in phase 2",
            measured=by_condition(full, "firing_from_rest"),
            passed=all(x["firing_from_rest"].mean() >= x["firing"].mean() / 2 for x in (off, on)),
        ),
        check(
            id="B-echo",
            variant_of="B-firing",
            statement="Top-down input still makes spikes in phase 2",
            criterion="at least one perceptive spike per presentation that no pixel forced",
            measured={"spikes per presentation": mean_sd(on["echo"])},
            passed=on["echo"].mean() >= 1,
        ),
    ]


def _implied(full: Conditions) -> list[Claim]:
    """B9 and B10: what the name of an associative memory implies. The paper tests neither."""
    on, n = full["on"], len(full["on"]["same"])
    return [
        Claim(
            id="B9",
            claimed=False,
            statement="The network associates each letter with its digit",
            published="implied; never tested",
            criterion="final weights frozen: same is 0.05 higher for the trained pairs than for "
            "letters with the wrong digit, in both conditions",
            measured=by_condition(full, "trained_same", "repaired_same"),
            n=n,
            passed=all(
                (x["trained_same"] - x["repaired_same"]).mean() >= 0.05 for x in full.values()
            ),
            fitted=FITTED,
            note="A pair that was never shown gets as stable a response.",
        ),
        Claim(
            id="B10",
            claimed=False,
            statement="One bitmap alone brings up its partner in the other module",
            published="implied by the name; never tested",
            criterion="top-down on: the silent module's spike counts identify ≥ 50% of the "
            "partners, in both directions; chance is 10%",
            measured=extensions.summary(on),
            n=n,
            passed=min(on["forward"].mean(), on["backward"].mean()) >= 0.5,
            note="It is impossible by construction. A calcium spike needs a somatic spike, "
            "and nothing else can fire the cell of a white pixel.",
        ),
    ]


def _figures(full: Conditions, frozen: Conditions) -> list[Figure]:
    curves = {
        "step": np.arange(1, 10),
        "significant": statistics.learning_tests(full)[1] < statistics.LEVEL,
        **{
            f"{name}{suffix}": {k: x[k] for k in ("curve", "same", "different")}
            for suffix, scores in (("", full), ("_no_stdp", frozen))
            for name, x in scores.items()
        },
    }
    spikes = {
        name: dict(zip(("time_ms", "cell"), np.nonzero(x["example"][0]), strict=True))
        for name, x in full.items()
    }
    rasters = (
        "The pyramidal cells' response to A-1 in step 10, in the first network. With top-down "
        "modulation each volley has an echo 4 ms later."
    )
    learning = (
        "Learning and discrimination, as in Fig. 3 of the paper, beside networks without STDP. "
        "Bars are standard deviations over networks. A star marks p < 0.05 for on against off."
    )
    return [
        Figure("rasters", rasters, figures.rasters, spikes, (8, 4)),
        Figure("curves", learning, figures.curves, curves, (8.5, 3.6)),
    ]


def protocol(settings: Settings) -> Findings:
    """Run five networks through both phases, with and without top-down input.

    A quick run has two networks, and leaves out the controls that need runs of their own.
    """
    seeds, models = settings.seeds(5, quick=2), runs.CONDITIONS.items()
    full = {
        k: runs.stacked(runs.all_measures(x.train(seed=s), s) for s in seeds) for k, x in models
    }
    frozen = {k: runs.scores(model.frozen(), seeds) for k, model in models}
    tests = statistics.significance(full)
    lesions = Findings() if settings.quick else controls.lesions(full, frozen, seeds)
    claims = [*_published(full), *_checks(full, frozen), *_implied(full), *tests.claims]
    claims += [*controls.from_main_runs(full, frozen), *lesions.claims]
    return Findings(claims, _figures(full, frozen), [*lesions.tables, *tests.tables])
