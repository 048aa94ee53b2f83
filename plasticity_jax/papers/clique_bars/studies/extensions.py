"""Beyond the poster: long training, noisy bars, and hopping in larger networks."""

import numpy as np
import xarray as xr

from plasticity_jax import Claim, Figure, Findings, Settings, Table, mean_sd, replace, sweep
from plasticity_jax.papers.clique_bars import figures
from plasticity_jax.papers.clique_bars.experiments import Hops
from plasticity_jax.papers.clique_bars.measures import score
from plasticity_jax.papers.clique_bars.model import FITTED, advance, fields_of
from plasticity_jax.papers.clique_bars.scaling import critical_bias, resized, scaled
from plasticity_jax.papers.clique_bars.studies import observe
from plasticity_jax.papers.clique_bars.studies.observe import (
    AUTHORS_VALUES,
    FITTED_VALUES,
    WITH_CEILING,
    Setting,
)


def _history(setting: Setting, seed: int, stops: list[int]) -> list[np.ndarray]:
    """Train once, and return the fields at each stop."""
    model, state, fields = setting.model, observe.untrained(setting.model, seed), []
    for stop in stops:
        state, _ = advance(replace(model, presentations=stop), state, model.bars())
        fields.append(fields_of(model, state))
    return fields


def erosion(settings: Settings) -> Findings:
    """Train for ten times as long as the presets do."""
    seeds, masks = settings.seeds(4, quick=1), FITTED.bars().masks()
    multiples, claims, curves, last = [0.125, 0.25, 0.5, 1, 2, 5, 10], [], {}, {}
    for setting in (FITTED_VALUES, WITH_CEILING, AUTHORS_VALUES):
        stops = [round(x * setting.model.presentations) for x in multiples]
        fields = np.array([_history(setting, seed, stops) for seed in seeds])
        scores = [[score(x, masks) for x in history] for history in fields]
        bars = np.array([[x.recovered for x in row] for row in scores])
        pixels = np.array([[x.pixel_fields for x in row] for row in scores])
        usual, long = bars[:, multiples.index(1)], bars[:, -1]
        lasts = setting is WITH_CEILING
        claims.append(
            Claim(
                id=f"bars-erosion{setting.suffix}",
                kind="extension",
                statement=f"{setting.label}: the fields {'last' if lasts else 'erode'}",
                criterion="after ten times the usual training, "
                + ("at least 7.5 bars on average" if lasts else "over 1 bar fewer on average"),
                measured={
                    f"bars at {stops[multiples.index(1)]}": mean_sd(usual),
                    f"bars at {stops[-1]}": mean_sd(long),
                    "single-pixel fields then": mean_sd(pixels[:, -1]),
                },
                n=len(seeds),
                passed=np.isfinite(fields).all()
                and (long.mean() >= 7.5 if lasts else long.mean() < usual.mean() - 1),
                fitted=setting.fitted,
            )
        )
        curves[setting.label] = dict(x=stops, bars=bars, pixel_fields=pixels)
        last[f"{setting.label}, {stops[-1]:,} presentations"] = fields[0, -1].reshape(-1, 4, 4)
    course = "Bars recovered as training goes on. Lines are means and dots are seeds."
    end = "The fields after ten times the usual training (first seed)."
    return Findings(
        claims,
        [
            Figure("erosion", course, figures.erosion, curves),
            Figure("eroded_fields", end, figures.fields, last, (7.0, 3.5)),
        ],
    )


def noisy(settings: Settings) -> Findings:
    """Flip each pixel of each pattern with some probability."""
    seeds, levels, claims, curves = settings.seeds(4, quick=1), [0.02, 0.05, 0.1], [], {}
    for setting in (FITTED_VALUES, WITH_CEILING):
        models = [replace(setting.model, noise=level) for level in levels]
        bars = np.array([[x.train(seed=seed).score.recovered for x in models] for seed in seeds])
        claims.append(
            Claim(
                id=f"bars-noise{setting.suffix}",
                kind="extension",
                statement=f"{setting.label}: the bars are learned from noisy patterns",
                criterion="at least 7 of 8 bars on average with 2, 5 and 10% of the pixels "
                "flipped; qualitatively, at least 5.5 with 2%",
                measured={f"{x:.0%}": mean_sd(y) for x, y in zip(levels, bars.T, strict=True)},
                n=len(seeds),
                passed=bars.mean(0).min() >= 7,
                qualitative=bars[:, 0].mean() >= 5.5,
                fitted=setting.fitted,
            )
        )
        curves[setting.label] = dict(x=100 * np.array(levels), bars=bars)
    caption = "Bars recovered from noisy patterns. Lines are means and dots are seeds."
    return Findings(claims, [Figure("noise", caption, figures.noise, curves, (5.0, 3.2))])


def _hops(run: xr.Dataset, n_cliques: int) -> xr.DataArray:
    """Whether runs meet the criterion of C2, with every clique visited."""
    return (run["switches"] >= 20) & (run["visited"] == n_cliques) & (run["share"] > 0.95)


def scaling(settings: Settings) -> Findings:
    """Compare the predicted bias with the one at which a clique first wins, and test the rule."""
    seeds, sizes = settings.seeds(3, quick=1), settings.pick([6, 10, 12, 16], [16])
    offsets = np.linspace(-0.3, 0.3, 13)
    rows, maps, errors, hopped = [], {}, [], []
    for k in sizes:
        model, predicted = scaled(k), critical_bias(scaled(k))
        with_rule = sweep(Hops(model), seeds=seeds, progress=False)
        plain = sweep(Hops(resized(k)), seeds=seeds, progress=False)
        line = sweep(Hops(model), bias=predicted + offsets, seeds=seeds[:1], progress=False)
        switches = line["switches"].values.ravel()
        onset = predicted + offsets[np.argmax(switches >= 2)]
        errors.append(onset - predicted)
        hopped.append([bool(_hops(with_rule, k).all()), bool(_hops(plain, k).any())])
        counts = [float(x["switches"].mean()) for x in (with_rule, plain)]
        rows.append([k, model.bias, model.z, predicted, onset, *counts])
        maps[f"{k} cliques"] = dict(
            bias=predicted + offsets, switches=switches, critical=predicted, chosen=model.bias
        )

    claims = [
        Claim(
            id="bars-scaling",
            statement="With the scaling rule, networks of other sizes hop as 8 cliques do",
            criterion="C2 is met in every seed at each size, and at 16 cliques in no seed if only "
            "the summed weights are kept",
            measured={f"switches at {row[0]}": row[5] for row in rows}
            | {"at 16 without the bias": rows[-1][6]},
            passed=all(x[0] for x in hopped) and not hopped[-1][1],
            kind="extension",
            n=len(seeds),
            fitted=observe.SCALING,
        ),
        Claim(
            id="bars-scaling-onset",
            statement="The fixed-point analysis predicts the bias at which hopping starts",
            criterion="within 0.1 at each size, on a grid of 0.05",
            measured={f"error at {k}": x for k, x in zip(sizes, errors, strict=True)},
            passed=np.abs(errors).max() < 0.1 + 1e-6,
            kind="extension",
            n=len(sizes),
            fitted=observe.FITTED_DYNAMICS,
        ),
    ]
    header = ["Cliques", "Bias", "z", "Predicted onset", "Measured onset", "Switches"]
    table = Table(
        "scaling", "The scaling rule, and switches in 28 s.", [*header, "Without bias"], rows
    )
    caption = (
        "Switches in 28 s against the bias (first seed). Dashed lines mark the predicted onset, "
        "and stars the bias that the scaling rule chooses."
    )
    return Findings(claims, [Figure("scaling", caption, figures.scaling, maps)], [table])
