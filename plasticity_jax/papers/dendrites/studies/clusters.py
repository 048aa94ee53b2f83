"""Rvachev's premise: a cluster of inputs is a coincidence detector that reward can switch on.

The measure is an index: the soma's response to 20 inputs at once, over its response to two halves
of them 200 ms apart. A dendrite that only adds gives 1. Neighbours on a branch can lift each
other's magnesium block, and then give more.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import plasticity_jax as pj

_SIZE = 20  # Synapses in a group.
_TRIALS = 4  # For each group.
_DT, _TRIAL = 0.1, 300.0  # ms
_W_START, _W_MAX = 0.1, 0.3  # nS
_CRITERION = 1.2  # A group detects coincidence if its index exceeds this.
_FITTED = ["NMDA conductance 4 times AMPA's", "the somatic sodium channels are blocked in tests"]
_RULE = pj.chain(
    pj.Clopath(a_ltd=0.0),
    pj.Modulate(pj.Trace(pj.Signal("reward.spike"), 20.0), tau=50.0, gain=4.0),
    pj.Clip(0.0, _W_MAX),
)


def _input(w: pj.Number, places: pj.Number, rule: pj.Rule) -> pj.Projection:
    return pj.Projection("inputs", "cell", w, rule, site="exc", compartments=places)


@pj.precise
@jax.jit
def _area(cell: pj.dendrites.JaxleyCell, places: pj.Array, w: pj.Number, gap: float) -> pj.Array:
    """The area under the somatic response in mV ms, with half of the inputs `gap` ms late."""
    inputs = pj.SpikeTimes(_SIZE, gap * (np.arange(_SIZE) % 2), np.arange(_SIZE))
    populations: dict[str, pj.Neuron] = dict(inputs=inputs, cell=pj.replace(cell, Na_gNa=0.0))
    network = pj.Network(populations, dict(group=_input(w, places, pj.chain())), _DT)
    return (pj.simulate(network, 450.0, record="cell.v").records["cell.v"] + 70).sum() * _DT


def _respond(
    cell: pj.dendrites.JaxleyCell, places: np.ndarray, w: pj.Number
) -> tuple[float, float]:
    """Return the response to all inputs at once, and its ratio to that of two halves apart."""
    together, apart = (float(_area(cell, places, np.ones(_SIZE) * w, x)) for x in (0.0, 200.0))
    return together, together / apart


@pj.precise
@jax.jit
def _train(cell: pj.dendrites.JaxleyCell, places: pj.Array, rewarded: bool) -> pj.Array:
    """Show two groups in turn, each followed by a spike. Reward may follow the first group's."""
    onsets = 10 + _TRIAL * np.arange(2 * _TRIALS).reshape(_TRIALS, 2)
    ids = np.tile(np.arange(2 * _SIZE), _TRIALS)
    populations: dict[str, pj.Neuron] = dict(
        cell=cell,
        inputs=pj.SpikeTimes(2 * _SIZE, np.repeat(onsets.ravel(), _SIZE), ids),
        guess=pj.SpikeTimes(1, onsets.ravel() + 10),
        reward=pj.SpikeTimes(1, jnp.where(rewarded, onsets[:, 0] + 40, jnp.inf)),
    )
    projections = dict(
        groups=_input(_W_START, places.ravel(), _RULE),
        force=pj.Projection("guess", "cell", site="force", engine="clock"),
    )
    run = pj.simulate(pj.Network(populations, projections, _DT), 2 * _TRIALS * _TRIAL)
    return run.weights("groups").reshape(2, _SIZE)


def _places(cell: pj.dendrites.JaxleyCell, seed: int, clustered: bool) -> np.ndarray:
    """Draw two groups on the basal dendrites, 100 to 180 µm out."""
    clusters = 2 if clustered else None
    places = cell.place(2 * _SIZE, "basal", distance=(100, 180), clusters=clusters, seed=seed)
    return places.reshape(2, _SIZE)


def _draw(figure: Figure, data: Any) -> None:
    left, right = figure.subplots(1, 2)
    for k, (name, index) in enumerate(data["index"].items()):
        lines = left.plot(data["w_nS"], np.transpose(index), f"C{k}", linewidth=0.7)
        lines[0].set_label(name)
    left.set(xlabel="Weight (nS)", ylabel="Response together / apart", title="Fixed weights")
    figure.legend(loc="outside lower left", ncols=3)
    for k, index in enumerate(data["trained"].values()):
        right.plot(k + np.linspace(-0.15, 0.15, len(index)), index, "C0o")
    right.set_xticks(range(len(data["trained"])), [x.replace(" ", "\n") for x in data["trained"]])
    right.set(title="Around training", ylim=left.get_ylim())
    for axes in (left, right):
        axes.axhline(_CRITERION, color="0.5", linestyle=":")


def clusters(settings: pj.Settings) -> pj.Findings:
    """Measure coincidence detection against the weight, then before and after reward."""
    seeds, weights = settings.seeds(10), settings.pick([0.05, 0.1, 0.2, 0.3, 0.45, 0.6], [0.1, 0.3])
    cell = pj.dendrites.pyramidal(nmda_ratio=4.0, max_step=0.05)
    linear = pj.replace(cell, kappa=0.0)
    near, far = ([_places(cell, seed, x) for seed in seeds] for x in (True, False))

    def trained(groups: list[np.ndarray], rewarded: bool) -> np.ndarray:
        """Return the response and the index by seed and group."""
        pairs = (zip(x, np.asarray(_train(cell, x, rewarded)), strict=True) for x in groups)
        return np.array([[_respond(cell, *one) for one in pair] for pair in pairs])

    setups = {"Clustered": (cell, near), "Scattered": (cell, far), "No Mg block": (linear, near)}
    index = {
        name: np.array([[_respond(own, x[0], w)[1] for w in weights] for x in groups])
        for name, (own, groups) in setups.items()
    }
    before = np.array([_respond(cell, x[0], _W_START) for x in near])
    after, without, apart = trained(near, True), trained(near, False), trained(far, True)
    tested = {
        "Before": before[:, 1],
        "Rewarded": after[:, 0, 1],
        "Other cluster": after[:, 1, 1],
        "No reward": without[:, 0, 1],
        "Scattered, rewarded": apart[:, 0, 1],
    }
    best = index["Clustered"].mean(0).argmax()
    clustered, scattered = index["Clustered"][:, best], index["Scattered"][:, best]
    strong = index["Scattered"][:, index["Scattered"].mean(0).argmax()]
    detects = clustered > _CRITERION

    def control(parent: str, name: str, statement: str, index: np.ndarray) -> pj.Claim:
        return pj.Claim(
            id=f"{parent}-{name}",
            kind="control",
            variant_of=parent,
            statement=statement,
            criterion=f"the index is above {_CRITERION} in at most 20% of seeds",
            measured={"index": pj.mean_sd(index)},
            n=len(seeds),
            passed=np.mean(index > _CRITERION) <= 0.2,
        )

    switched = (tested["Before"] <= _CRITERION) & (tested["Rewarded"] > _CRITERION)
    claims = [
        pj.Claim(
            id="cluster-coincidence",
            statement="Twenty inputs detect their own coincidence only if clustered on a branch",
            published="a premise of the model",
            criterion="the index is the somatic response to all inputs at once, over that to two "
            f"halves 200 ms apart; at its best weight it is above {_CRITERION} in 80% of seeds, "
            "and for scattered inputs at theirs in at most 20%; qualitatively, the first",
            measured={
                "index": pj.mean_sd(clustered),
                "weight (nS)": weights[best],
                "scattered, at its own best weight": pj.mean_sd(strong),
            },
            n=len(seeds),
            passed=detects.mean() >= 0.8 and np.mean(strong > _CRITERION) <= 0.2,
            qualitative=detects.mean() >= 0.8,
            close=pj.within_noise(detects, 0.8),
            fitted=_FITTED,
        ),
        control(
            "cluster-coincidence", "scattered", "Scattered ones of that weight do not", scattered
        ),
        control(
            "cluster-coincidence",
            "linear",
            "Without the magnesium block, no weight makes a detector",
            index["No Mg block"].max(1),
        ),
        pj.Claim(
            id="cluster-reward",
            statement="Reward after a cluster's input and a spike switches the detector on",
            published="a premise of the model",
            criterion=f"the index passes {_CRITERION} from below in 80% of seeds",
            measured={
                "index before": pj.mean_sd(tested["Before"]),
                "index after": pj.mean_sd(tested["Rewarded"]),
                "response, after / before": pj.mean_sd(after[:, 0, 0] / before[:, 0]),
            },
            n=len(seeds),
            passed=switched.mean() >= 0.8,
            close=pj.within_noise(switched, 0.8),
            fitted=[*_FITTED, f"weights start at {_W_START} nS and are bounded at {_W_MAX} nS"],
            note="The bound is chosen where the index is high. Beyond it, half a cluster suffices.",
        ),
        control("cluster-reward", "other", "The other cluster stays off", tested["Other cluster"]),
        control("cluster-reward", "none", "Without reward it stays off", tested["No reward"]),
        control(
            "cluster-reward",
            "scattered",
            "Reward makes no detector of scattered inputs",
            tested["Scattered, rewarded"],
        ),
    ]
    data = dict(w_nS=weights, index=index, trained=tested)
    caption = "The coincidence index of each seed. The dotted line is the criterion."
    return pj.Findings(claims, [pj.Figure("clusters", caption, _draw, data, (8.5, 3.4))])
