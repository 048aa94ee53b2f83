"""The author's values against the poster's own figure of results.

The figure shows one run: R as eight curves, and the fields of the cliques that respond most. It is
`notes/Poster/hendrik/images/double_complete_tall.pdf` in the author's repository. The values below
apply our measures to it: R from the vertices of its curves, and F from its colours.
"""

from collections.abc import Iterable

import numpy as np

from plasticity_jax import Claim, Figure, Findings, Settings, mean_sd, replace
from plasticity_jax.papers.clique_bars import figures
from plasticity_jax.papers.clique_bars.measures import score
from plasticity_jax.papers.clique_bars.model import AUTHOR, fields_of
from plasticity_jax.papers.clique_bars.studies import observe
from plasticity_jax.papers.clique_bars.studies.controls import Lesion, train_lesioned

RESPONSES = {
    "bars with a clique of their own": 6,
    "peaks above the untrained R": 5,
    "largest R": 0.802,
    "mean R": 0.255,
    "untrained R": 0.532,
}
FIELDS = {"bars recovered": 4, "share on the strongest pixel": 0.30}
_CRITERION = "each value of the poster's one run lies within 2 standard deviations of our mean"


def describe(before: np.ndarray, after: np.ndarray, masks: np.ndarray) -> dict[str, float]:
    """Measure one run's fields, `[clique, pixel]`, as the poster's figure was measured."""
    result, untrained = score(after, masks), before @ masks.T
    responses = np.asarray(result.responses)
    owners = after[responses.argmax(0)[responses.argmax(1)] == np.arange(len(after))]
    peaks = np.sum(responses.max(0) > untrained.max())
    values = [result.mutual, peaks, responses.max(), responses.mean(), untrained.mean()]
    values += [result.recovered, np.mean(owners.max(1) / owners.sum(1))]
    return dict(zip(RESPONSES | FIELDS, map(float, values), strict=True))


def _matches(runs: list[dict[str, float]], poster: dict[str, float]) -> np.ndarray:
    """Say for each of the poster's values whether it is within 2 SD of the runs' mean."""
    ours = np.array([[run[name] for name in poster] for run in runs])
    return np.abs(ours.mean(0) - list(poster.values())) <= 2 * ours.std(0, ddof=1)


def _summary(runs: list[dict[str, float]], names: Iterable[str]) -> dict[str, object]:
    return {name: mean_sd([run[name] for run in runs]) for name in names}


def _like(name: str, statement: str, runs: list[dict[str, float]], poster: dict) -> Claim:
    matches = _matches(runs, poster)
    return Claim(
        id=name,
        statement=statement,
        published=poster,
        criterion=f"{_CRITERION}; qualitatively, all but one",
        measured=_summary(runs, poster),
        n=len(runs),
        passed=matches.all(),
        qualitative=np.sum(~matches) <= 1,
        note="One published run can show only that it is typical of the model's runs.",
    )


def _unlike(name: str, statement: str, runs: list[dict[str, float]]) -> Claim:
    missed = [int(np.sum(~_matches(runs, poster))) for poster in (RESPONSES, FIELDS)]
    return Claim(
        id=f"C10-poster-{name}",
        kind="control",
        statement=statement,
        criterion="the criteria of C10-poster and of C11-poster are both missed",
        measured={"values missed, of R and of F": missed}
        | _summary(runs, ["largest R", "bars recovered"]),
        n=len(runs),
        passed=min(missed) > 0,
        variant_of="C10-poster",
    )


def poster(settings: Settings) -> Findings:
    """Train with the author's values, intact and with two changes."""
    # The criterion rests on a standard deviation, so quick mode needs all the runs too.
    seeds, masks = settings.seeds(32, quick=32), AUTHOR.bars().masks()
    runs = [AUTHOR.train(seed=seed) for seed in seeds]
    before = [run.initial_fields.reshape(len(masks), -1) for run in runs]

    def described(fields: list[np.ndarray]) -> list[dict[str, float]]:
        pairs = zip(before, fields, strict=True)
        return [describe(old, new.reshape(old.shape), masks) for old, new in pairs]

    intact, lesion = described([run.fields for run in runs]), Lesion(AUTHOR, shuffled_gate=1)
    ends = [train_lesioned(lesion, observe.untrained(AUTHOR, seed)) for seed in seeds]
    unbroken = replace(AUTHOR, t_on=AUTHOR.t_on + AUTHOR.t_off, t_off=0.0)
    claims = [
        _like("C10-poster", "Most bars get a clique of their own, as shown", intact, RESPONSES),
        _like("C11-poster", "Some of the fields look like bars, as shown", intact, FIELDS),
        _unlike(
            "shuffled",
            "With ẏ permuted over the neurons, the runs are unlike the poster's",
            described([fields_of(AUTHOR, end) for end in ends]),
        ),
        _unlike(
            "no-pause",
            "Without pauses between the patterns, the runs are unlike the poster's",
            described([unbroken.train(seed=seed).fields for seed in seeds]),
        ),
    ]
    caption = (
        "The counterpart of the poster's figure of results (author's values, first seed). Each "
        "colour is a clique, and dashed lines are its responses before learning. Under each bar "
        "are the fields of the two cliques that respond to it most, on one colour scale."
    )
    shown = masks[np.roll(np.arange(len(masks)), len(masks) // 2)]  # Vertical first, as there.
    data = dict(bars=shown.reshape(runs[0].fields.shape), before=runs[0].initial_fields)
    data |= dict(after=runs[0].fields)
    return Findings(claims, [Figure("poster", caption, figures.poster, data, (6.0, 6.2))])
