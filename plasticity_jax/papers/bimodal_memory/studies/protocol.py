"""The paper's claims about its protocol, each with the test that it is put to."""

from collections.abc import Callable
from typing import Any

import numpy as np

from plasticity_jax import Claim, Figure, Findings, Settings, mean_sd
from plasticity_jax.papers.bimodal_memory import figures
from plasticity_jax.papers.bimodal_memory.model import Model, Trained
from plasticity_jax.papers.bimodal_memory.studies import controls, extensions, runs, statistics
from plasticity_jax.papers.bimodal_memory.studies.controls import (
    FITTED,
    TOP_DOWN,
    Conditions,
    by_condition,
)
from plasticity_jax.papers.bimodal_memory.studies.saturation import firing, in_both_fits

_CAPTIONS = dict(
    rasters="The pyramidal cells' response to A-1 in step 10, in the first network. With top-down "
    "modulation each volley has an echo 3 ms later, which fires every associative cell.",
    curves="Learning and discrimination, as in Fig. 3 of the paper, beside networks without STDP. "
    "Bars are standard deviations over networks. A star marks p < 0.05 for on against off.",
    rasters_sparse="The response to A-1 in the sparse fit.",
    curves_sparse="Learning and discrimination in the sparse fit.",
)


def _published(full: Conditions) -> list[Claim]:
    """B1 to B6: what the paper reports."""
    off, on = full["off"], full["on"]
    slow, fast, narrowing = off["curve"].mean(0), on["curve"].mean(0), off["gap"] - on["gap"]
    level = slow[4] >= 0.87 and slow[4] - slow[0] >= 0.1
    n = len(narrowing)
    return [
        Claim(
            id="B1",
            statement="Responses converge on their templates within four or five steps",
            published="close to 0.9 (Fig. 3, left)",
            criterion="top-down off: step 5 ≥ 0.87 and ≥ step 1 + 0.1 (qualitative), and no more "
            "than 0.02 is gained from step 5 to step 9",
            measured={f"step {k}": mean_sd(off["curve"][:, k - 1]) for k in (1, 5, 9)},
            n=n,
            passed=level and slow[8] - slow[4] <= 0.02,
            qualitative=level,
            fitted=FITTED,
            note="The templates are the responses of step 10, so any drift makes a rising curve.",
        ),
        Claim(
            id="B2",
            statement="Top-down modulation makes the rise faster and higher",
            published="better in strength and time (Fig. 3, left)",
            criterion="top-down on: step 5 ≥ 0.90, and the curve lies ≥ 0.02 above off on average",
            measured={
                "step 5": mean_sd(on["curve"][:, 4]),
                "advantage": mean_sd((on["curve"] - off["curve"]).mean(1)),
            },
            n=n,
            passed=fast[4] >= 0.9 and (fast - slow).mean() >= 0.02,
            fitted=TOP_DOWN,
        ),
        Claim(
            id="B3",
            statement="The responses recur when the pairs come in random order",
            published="about 0.9, inferred from the learning curve",
            criterion="top-down off: same from 0.87 to 0.93",
            measured={"same": mean_sd(off["same"])},
            n=n,
            passed=0.87 <= off["same"].mean() <= 0.93,
            fitted=FITTED,
        ),
        Claim(
            id="B4",
            statement="Top-down modulation makes them recur more exactly",
            published="close to 0.95 (Fig. 3, right)",
            criterion="top-down on: same from 0.93 to 0.98, and ≥ 0.015 above off",
            measured={"same": mean_sd(on["same"]), "above off": mean_sd(on["same"] - off["same"])},
            n=n,
            passed=0.93 <= on["same"].mean() <= 0.98 and (on["same"] - off["same"]).mean() >= 0.015,
            fitted=TOP_DOWN,
        ),
        Claim(
            id="B5",
            statement="A response resembles its own template more than the others",
            published="same above different (Fig. 3, right)",
            criterion="same − different ≥ 0.05 in every network, in both conditions",
            measured=by_condition(full, "different")
            | {"smallest gap": min(*off["gap"], *on["gap"])},
            n=n,
            passed=min(*off["gap"], *on["gap"]) >= 0.05,
            fitted=TOP_DOWN,
        ),
        Claim(
            id="B6",
            statement="Top-down modulation narrows the gap between same and different",
            published="a smaller difference (Fig. 3, right)",
            criterion="narrower in every network, and by ≥ 0.1 on average",
            measured=by_condition(full, "gap"),
            n=n,
            passed=narrowing.min() > 0 and narrowing.mean() >= 0.1,
            fitted=TOP_DOWN,
        ),
    ]


def _concluded(full: Conditions, frozen: Conditions) -> list[Claim]:
    """B7 and B8: what the paper concludes, and does not measure."""
    n = len(full["on"]["same"])

    def needs_stdp(id: str, condition: str, note: str) -> Claim:
        cases = {"with STDP": full[condition], "without": frozen[condition]}
        names = ("same", "accuracy")
        return Claim(
            id=id,
            variant_of="B8" if condition == "on" else None,
            statement=f"STDP produces the specific responses, with top-down {condition}",
            published="the responses are said to be learned by STDP",
            criterion="same and accuracy both exceed those without STDP by 0.05",
            measured={f"{k}, {case}": mean_sd(x[k]) for k in names for case, x in cases.items()},
            n=n,
            passed=all((full[condition][k] - frozen[condition][k]).mean() >= 0.05 for k in names),
            fitted=TOP_DOWN if condition == "on" else FITTED,
            note=note,
        )

    return [
        Claim(
            id="B7",
            variant_of="B5",
            statement="The pairs can be told apart from the responses",
            published="good discrimination, without a measure",
            criterion="accuracy ≥ 0.9 in both conditions; chance is 0.1",
            measured=by_condition(full, "accuracy"),
            n=n,
            passed=all(x["accuracy"].mean() >= 0.9 for x in full.values()),
            fitted=TOP_DOWN,
            note="For noiseless bitmaps only: see B7-noisy.",
        ),
        needs_stdp("B8", "off", "The random initial weights are already selective."),
        needs_stdp("B8-top-down", "on", "Inhibitory STDP does this: see B8-inhibitory-only."),
        Claim(
            id="B8-gap",
            variant_of="B8",
            statement="STDP widens the gap between same and different, with top-down off",
            published="the responses are said to be learned by STDP",
            criterion="the gap is wider than without STDP, on average",
            measured={
                "gap, with STDP": mean_sd(full["off"]["gap"]),
                "gap, without": mean_sd(frozen["off"]["gap"]),
            },
            n=n,
            passed=full["off"]["gap"].mean() > frozen["off"]["gap"].mean(),
            fitted=FITTED,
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


def _figures(full: Conditions, frozen: Conditions, fit: str = "") -> list[Figure]:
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
    return [
        Figure(f"{name}{fit}", _CAPTIONS[f"{name}{fit}"], draw, data, size)
        for name, draw, data, size in (
            ("rasters", figures.rasters, spikes, (8, 4)),
            ("curves", figures.curves, curves, (8.5, 3.6)),
        )
    ]


def protocol(settings: Settings) -> Findings:
    """Run five networks of each fit through both phases, with and without top-down input.

    A quick run has two networks, and leaves out the controls that need runs of their own.
    """
    seeds = settings.seeds(5, quick=2)

    def run(fit: Model, measure: Callable[[Trained, int], Any]) -> tuple[Conditions, Conditions]:
        models = runs.conditions(fit).items()
        full = {k: runs.stacked(measure(x.train(seed=s), s) for s in seeds) for k, x in models}
        return full, {k: runs.scores(model.frozen(), seeds) for k, model in models}

    full, frozen = run(Model(), runs.all_measures)
    sparse = run(runs.SPARSE, lambda trained, _: runs.spike_measures(trained))
    rows = [
        [*_published(x), *_concluded(x, without), *firing(x)]
        for x, without in ((full, frozen), sparse)
    ]
    tests = statistics.significance(full)
    lesions = Findings() if settings.quick else controls.lesions(full, frozen, seeds)
    claims = [*in_both_fits(*rows), *_implied(full), *tests.claims]
    claims += [*controls.from_main_runs(full, frozen), *lesions.claims]
    drawn = [*_figures(full, frozen), *_figures(*sparse, fit="_sparse")]
    return Findings(claims, drawn, [*lesions.tables, *tests.tables])
