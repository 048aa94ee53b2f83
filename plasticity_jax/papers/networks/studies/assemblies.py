"""Litwin-Kumar & Doiron (2014): stimuli imprint assemblies, which outlast them."""

from collections.abc import Mapping
from typing import cast

import jax
import numpy as np
from matplotlib.figure import Figure

import plasticity_jax as pj
from plasticity_jax.plot import BLUE, GREY, ORANGE

_SMALLER = "a quarter of the cells, with weights to and from inhibitory ones doubled"
_SHORTER = "2 s of each stimulus in pieces of 0.1 s, and 100 s without any"
DEPARTURES = [
    f"The network has {_SMALLER}. Conductances have no rise time, and a spike is held at 20 mV "
    "for 1 ms. Inhibitory weights can fall to 0. The graph has autapses, which grow with no "
    "stimulus and count as synapses within a pattern.",
    f"There are {_SHORTER}, which is far less than in the paper. Spontaneous reactivation is not "
    "tested. The seeds share one graph and one set of patterns.",
    "The model's values agree with the authors' program, apart from the stimulus of 8 kHz, which "
    "could not be confirmed. No published number for the weights was found.",
]

_ROWS = 10


def _means(within: pj.Array, view: pj.View) -> dict[str, jax.Array]:
    w = view["plastic.w"]
    return dict(within=w.mean(where=within), between=w.mean(where=~within))


def _history(model: pj.Assemblies, seed: int, duration: float) -> dict[str, np.ndarray]:
    """Train, and then go on learning for as long again with no stimulus.

    `scattered` is what that rest leaves of the same weights, if each cell's are first shuffled.
    """
    network, rest = model.network(), pj.replace(model, stimulus=0.0).network()
    graph = cast(pj.Sparse, network.projections["plastic"].connectivity)
    within = np.array([x[graph.pre] & x[graph.post] for x in model.patterns()]).max(0)
    every = duration / _ROWS

    def phase(
        network: pj.Network, state: pj.State, within: np.ndarray
    ) -> tuple[pj.State, dict[str, np.ndarray]]:
        record = dict(w=jax.tree_util.Partial(_means, within), spikes="exc.spike")
        run = pj.simulate(
            network, duration, state=state, record=record, every=every, progress=False
        )
        rate = np.mean(run.records["spikes"], 1) * 1e3 / every
        return run.state, run.records["w"] | dict(rate=rate)

    trained, first = phase(network, network.init(seed), within)
    second = phase(rest, trained, within)[1]
    found = {name: np.concatenate([x, second[name]]) for name, x in first.items()}
    if model.stimulus:  # The synapses are sorted by their target, so none changes its cell.
        order = np.lexsort((np.random.default_rng(seed).random(len(within)), graph.post))
        shuffled = trained.edit({"plastic.w": np.asarray(trained.weights("plastic"))[order]})
        third = phase(rest, shuffled, within[order])[1]
        found["scattered"] = np.asarray(third["within"] - third["between"])[-1]
    return found


def _draw(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    axes, t = figure.subplots(), data["seconds"]
    lines = [
        axes.plot(t, np.transpose(data[name]), color=color, lw=1.0)[0]
        for name, color in (
            ("within_nS", BLUE),
            ("between_nS", ORANGE),
            ("control_within_nS", GREY),
        )
    ]
    axes.axvspan(0, t[-1] / 2, color=GREY, alpha=0.12, lw=0)
    axes.set(xlabel="Time (s)", ylabel="Mean weight (nS)", xlim=(0, t[-1]), ylim=(0, None))
    names = ["Within a pattern", "All others", "Within, never stimulated"]
    figure.legend(lines, names, loc="outside lower center", ncols=3)


def study(settings: pj.Settings) -> pj.Findings:
    """Show 20 patterns in turn, and see what is left of them after spontaneous activity."""
    size = settings.pick({}, quick=dict(n_cells=250, n_patterns=4, pattern_share=0.1))
    model = pj.replace(pj.Assemblies(wiring=settings.seed), size)
    duration = settings.pick(100_000.0, quick=10_000.0)
    runs = [_history(model, int(seed), duration) for seed in settings.seeds(3, quick=1)]
    unstimulated = pj.replace(model, stimulus=0.0)
    controls = [_history(unstimulated, int(seed), duration) for seed in settings.seeds(2, quick=1)]
    found, control = ({k: np.array([x[k] for x in xs]) for k in xs[0]} for xs in (runs, controls))
    trained, ratio = _ROWS - 1, found["within"] / found["between"]
    excess = found["within"] - found["between"]
    kept, scattered = (x / excess[:, trained] for x in (excess[:, -1], found["scattered"]))
    upheld = kept > scattered + 0.01  # Weights that were merely slow, or frozen, would not differ.
    claim = pj.Claim(
        id="assemblies",
        statement="Stimuli form assemblies, which persist in spontaneous activity "
        "(Litwin-Kumar & Doiron 2014)",
        published="weights within assemblies grow, and stay high without the stimuli",
        criterion="in every run, training makes the mean weight within patterns at least twice "
        "that of the others, and at least 90% of the difference is left after as long again "
        "without stimuli, a point more than if each cell's weights are shuffled first (partly: 1.2 "
        "times, and half)",
        measured={
            "within / others, trained": pj.mean_sd(ratio[:, trained]),
            "after rest": pj.mean_sd(ratio[:, -1]),
            "difference left (%)": pj.mean_sd(100 * kept),
            "if shuffled first (%)": pj.mean_sd(100 * scattered),
            "rate at rest (Hz)": pj.mean_sd(found["rate"][:, -1]),
        },
        n=len(runs),
        passed=np.all((ratio[:, trained] >= 2) & (kept >= 0.9) & upheld),
        qualitative=np.all((ratio[:, trained] >= 1.2) & (kept >= 0.5)),
        fitted=[f"Assemblies: {_SMALLER}; {_SHORTER}"],
    )
    highest = (control["within"] / control["between"]).max(1)
    control_claim = claim.control(
        id="assemblies-unstimulated",
        statement="Without the stimuli, the same cells form no assemblies",
        criterion="the ratio stays below 1.2 in every run",
        measured={"highest within / others": pj.mean_sd(highest)},
        n=len(controls),
        passed=np.all(highest < 1.2),
    )

    def from_start(x: np.ndarray) -> np.ndarray:
        return np.insert(x, 0, model.w0, axis=1)

    data = dict(
        seconds=np.linspace(0, 2 * duration / 1e3, 2 * _ROWS + 1),
        within_nS=from_start(found["within"]),
        between_nS=from_start(found["between"]),
        control_within_nS=from_start(control["within"]),
    )
    caption = "Excitatory weights during training (shaded) and after it, with a line for each seed."
    return pj.Findings([claim, control_claim], [pj.Figure("assemblies", caption, _draw, data)])
