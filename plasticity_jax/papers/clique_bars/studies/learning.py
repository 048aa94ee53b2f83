"""Claims C6 to C13: what training does, with the fitted values, the ceiling and the author's."""

import numpy as np

from plasticity_jax import Claim, Figure, Findings, Settings, Table, mean_sd, replace, within_noise
from plasticity_jax.papers.clique_bars import figures
from plasticity_jax.papers.clique_bars.measures import ACTIVE, score, separated
from plasticity_jax.papers.clique_bars.model import CliqueModel, Trained, advance, fields_of
from plasticity_jax.papers.clique_bars.studies import observe
from plasticity_jax.papers.clique_bars.studies.observe import Setting, watch

SETTINGS = (observe.FITTED_VALUES, observe.WITH_CEILING, observe.AUTHORS_VALUES)


def _after_training(model: CliqueModel, run: Trained) -> dict[str, np.ndarray]:
    """Go on for 60 s, and sample at the end of each presentation's pause."""
    return watch(model, run.state, model.bars(), float(model.t_on + model.t_off), spans=2)


def _steering(setting: Setting, runs: list[Trained]) -> list[Claim]:
    """Ask which clique a bar recruits, that is, makes active in the presentation that shows it.

    Only presentations with one bar and one new clique count. The control compares each winner with
    the bars of all presentations, which gives the agreement by chance.
    """
    model, recruiting, right, by_chance = observe.frozen(setting.model), [], [], []
    for run in runs:
        seen = _after_training(model, run)
        active = seen["activity"] > ACTIVE
        new, bars = active[1:] & ~active[:-1], seen["pattern"][1:]
        bars = observe.bars_in(bars, model.bars().masks())
        recruiting.append(100 * np.extract(bars.any(1), new.any(1)).mean())
        clean = (bars.sum(1) == 1) & (new.sum(1) == 1)
        best, winners = run.score.responses.argmax(0)[bars[clean].argmax(1)], new[clean].argmax(1)
        right.append(100 * np.mean(winners == best))
        by_chance.append(100 * np.mean(winners == best[:, None]))
    claim = setting.row("C6", len(runs))(
        statement="Input steers the activity, and so changes the order of the winners",
        published="Stated, without a figure",
        criterion="trained and frozen: when a random bar recruits a clique, it is the one with the "
        "largest R for that bar in over half of the cases",
        measured={
            "largest R (%)": mean_sd(right),
            "recruiting (%)": mean_sd(recruiting),
        },
        passed=np.mean(right) > 50,
    )
    words = "The bars of other presentations do not predict the winner", "in under 25% of cases"
    chance = mean_sd(by_chance), np.mean(by_chance) < 25
    return [claim, claim.control(f"{claim.id}-other-bar", *words, *chance)]


def _signs(setting: Setting, runs: list[Trained]) -> Claim:
    model, weights = setting.model, [np.asarray(run.state.weights("sensory")) for run in runs]
    later = (watch(model, run.state, observe.darkness(model), 30_000.0)["w"][-1] for run in runs)
    moved = max(np.abs(new - old).max() for new, old in zip(later, weights, strict=True))
    return setting.row("C7", len(runs))(
        statement="Weights keep their sign, and change only with input",
        published="Stated, without a figure",
        criterion="every trained weight is positive, and 30 s of blank input changes none",
        measured={"smallest weight": np.min(weights), "largest change in darkness": moved},
        passed=np.min(weights) > 0 and moved == 0,
        claimed=False,
        note="Both are factors of the rule, so this checks the library.",
    )


def _gate(setting: Setting, runs: list[Trained]) -> Claim:
    """Share out the change of the weights among presentations with and without a switch."""
    shares, net_shares, frequencies = [], [], []
    for run in runs:
        seen = _after_training(setting.model, run)
        switched = np.diff(seen["activity"] > ACTIVE, axis=0).sum(1) > 0
        update = seen["update"][1:]
        net = np.abs(np.diff(seen["w"], axis=0) / seen["w"][:-1]).sum((1, 2))
        net_shares.append(100 * net[switched].sum() / net.sum())
        shares.append(100 * update[switched].sum() / update.sum())
        frequencies.append(100 * switched[seen["pattern"][1:].any(1)].mean())
    return setting.row("C8", len(runs))(
        statement="Learning happens only when the activity changes markedly",
        published="Stated, without a figure",
        criterion="after training, presentations in which the active cliques change carry over 95% "
        "of |dv / v|, summed over synapses and steps; qualitatively, over 70%",
        measured={
            "share of the change (%)": mean_sd(shares),
            "if netted within each presentation (%)": mean_sd(net_shares),
            "share of non-blank presentations (%)": mean_sd(frequencies),
        },
        passed=np.mean(shares) > 95,
        qualitative=np.mean(shares) > 70,
        note="The rest comes from rates that rise and fall back without a switch.",
    )


def _bounded(setting: Setting, runs: list[Trained], seeds: np.ndarray) -> Claim:
    largest = [run.score.responses.max() for run in runs]
    model = observe.without_c(setting.model)
    ends = [advance(model, observe.untrained(model, seed), model.bars())[0] for seed in seeds]
    free = [score(fields_of(model, end), model.bars().masks()).responses.max() for end in ends]
    return setting.row("C9", len(runs))(
        statement="The factor c prevents runaway weights",
        published="Stated, without a figure",
        criterion="in every seed, the largest R is below 1.5, and with c = 1 it is above 100",
        measured={
            "largest R": mean_sd(largest),
            f"with c = 1, least of {len(free)} seeds": min(free),
        },
        passed=max(largest) < 1.5 and min(free) > 100,
        note="c is no hard bound: with too long a step dt, the weights run away in spite of it.",
    )


def _selectivity(setting: Setting, runs: list[Trained]) -> list[Claim]:
    """Test the goals that the poster states, but does not claim to have reached."""
    masks = setting.model.bars().masks()
    mutual, recovered = np.array([(run.score.mutual, run.score.recovered) for run in runs]).T
    pairs = [separated(run.fields.reshape(len(masks), -1), masks) for run in runs]
    return [
        setting.row("C10", len(runs), "-poster")(
            claimed=False,
            statement="Different cliques respond to different bars",
            published="The aim of the rule, measured by R (Eq. 1)",
            criterion="on average, at least 6.5 of 8 bars have a response that is the largest of "
            "its row and its column",
            measured={"bars": mean_sd(mutual)},
            passed=mutual.mean() >= 6.5,
            close=within_noise(mutual, 6.5),
            note="The poster's own figure has 6, and would miss this criterion.",
        ),
        setting.row("C11", len(runs), "-poster")(
            claimed=False,
            statement="The receptive fields look like single bars",
            published="The aim of the rule, measured by F (Eq. 2)",
            criterion="on average, at least 7.5 of 8 bars are recovered (a clique of its own, "
            "whose field has a cosine of at least 0.8 with the bar); qualitatively, at least 5.5",
            measured={"bars": mean_sd(recovered), "seeds with all 8": np.sum(recovered == 8)},
            passed=recovered.mean() >= 7.5,
            qualitative=recovered.mean() >= 5.5,
            close=within_noise(recovered, 5.5, 7.5),
            note="The poster's own figure has 4, and would miss this criterion.",
        ),
        setting.row("C12", len(runs), "-author")(
            claimed=False,
            statement="Bars that occur together are separated",
            published="The aim of the model",
            criterion="of the 28 pairs of bars, a share of at least 0.9 has both recovered and "
            "their cliques the two most driven; qualitatively, at least 0.5",
            measured={"share": mean_sd(pairs)},
            passed=np.mean(pairs) >= 0.9,
            qualitative=np.mean(pairs) >= 0.5,
            close=within_noise(pairs, 0.5, 0.9),
            note="The poster wants this, and reports no test. We test the drive, since the cliques "
            "are mostly active one at a time.",
        ),
    ]


def _decay(setting: Setting, seeds: np.ndarray) -> list[Claim]:
    """Train the same seeds with and without the decay, and compare them pair by pair."""
    models = setting.model, replace(setting.model, tau_decay=np.inf)
    scores = [[model.train(seed=seed).score for seed in seeds] for model in models]
    usual, without = np.array([[x.off_weight for x in own] for own in scores])
    gaps, recovered = without - usual, [x.recovered for x in scores[1]]
    error = gaps.std(ddof=1) / np.sqrt(len(gaps))
    claim = setting.row("C13", len(seeds))(
        statement="The slow decay shrinks useless synapses",
        published="Stated, without a figure",
        criterion="the mean weight outside a clique's bar is lower than without decay, by over "
        "2 standard errors of the paired difference",
        measured={"with decay": mean_sd(usual), "without": mean_sd(without), "error": error},
        passed=gaps.mean() > 2 * error,
        close=within_noise(gaps, 2 * error),
        note="These weights start at 0.133, so the gated term does nearly all the shrinking.",
    )
    control = claim.control(
        id="C11-no-decay",
        statement="The decay is not needed to learn the bars",
        criterion="without it, still at least 5.5 bars recovered on average",
        measured={"bars": mean_sd(recovered)},
        passed=np.mean(recovered) >= 5.5,
        fitted=setting.fitted,
        variant_of="C11-poster",
    )
    return [claim, control] if setting is observe.FITTED_VALUES else [claim]


def learning(settings: Settings) -> Findings:
    """Train in all three settings, and test the trained networks."""
    seeds = settings.seeds(16, quick=2)
    more = {observe.WITH_CEILING.label: settings.seeds(32, quick=2)}  # Its means are near limits.
    runs = {x.label: [x.model.train(seed=k) for k in more.get(x.label, seeds)] for x in SETTINGS}
    claims = _decay(observe.FITTED_VALUES, settings.seeds(8, quick=2))
    claims += _decay(observe.AUTHORS_VALUES, settings.seeds(256, quick=2))  # The effect is small.
    for setting in SETTINGS:
        own = runs[setting.label]
        claims += [*_steering(setting, own), _signs(setting, own), _gate(setting, own)]
        claims += _selectivity(setting, own)
        if setting is not observe.WITH_CEILING:  # The ceiling bounds R whatever c does.
            claims.append(_bounded(setting, own, settings.seeds(8, quick=1)))
    claims.sort(key=lambda claim: int(claim.id[1:].partition("-")[0]))
    rows = [
        [seed, *(own[k].score.recovered for own in runs.values())] for k, seed in enumerate(seeds)
    ]
    table = Table("recovered", "Bars recovered out of 8, by seed.", ["Seed", *runs], rows)
    return Findings(claims, _figures({label: own[0] for label, own in runs.items()}), [table])


def _figures(first: dict[str, Trained]) -> list[Figure]:
    before = {"Before learning": first[observe.FITTED_VALUES.label].initial_fields}
    return [
        Figure(
            "responses",
            "The response R of each clique to each bar after learning (Eq. 1; first seed). H are "
            "the horizontal bars and V the vertical ones. Cliques are sorted by their best bar.",
            figures.responses,
            {label: run.score.responses for label, run in first.items()},
            (7.5, 2.9),
        ),
        Figure(
            "fields",
            "The receptive field F of each clique (Eq. 2; first seed), sorted by its best bar. "
            "Each row has its own scale.",
            figures.fields,
            before | {label: run.fields for label, run in first.items()},
            (7.0, 4.2),
        ),
    ]
