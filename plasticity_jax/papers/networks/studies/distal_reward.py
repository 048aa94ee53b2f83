"""Izhikevich (2007), Fig. 1: a reward that comes seconds later singles out its synapse."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

import plasticity_jax as pj
from plasticity_jax.plot import BLUE, GREY

DEPARTURES = [
    "Weights are looked at every 5 s. They change in every step, not every 10 ms.",
    "The seeds share one graph, and differ in the chosen synapse and the noise.",
    "The model's values agree with the author's program. The published 40 ± 8 rewards is taken "
    "from secondary sources, and 42 of 50 runs could not be confirmed.",
]

_WINDOW, _SOONEST, _LATEST = 10, 1000, 3000  # In steps of 1 ms.
_EVERY = 5000.0  # ms


class Experimenter(pj.Neuron):
    """Spikes 1 to 3 s after each input at `post` that follows one at `pre` by at most 10 ms.

    `_due` is a ring with a place for each of the next 3000 steps, which counts the rewards due
    then. `_since` counts the steps from the last input at `pre`.
    """

    sites: ClassVar[tuple[str, ...]] = ("pre", "post")

    def init(self, tick: pj.Tick) -> pj.NeuronState:
        return dict(spike=np.zeros(1), _due=np.zeros(_LATEST + 1), _since=np.int32(_WINDOW))

    def step(
        self, state: pj.NeuronState, inputs: dict[str, pj.Array], tick: pj.Tick
    ) -> pj.NeuronState:
        since, due = state["_since"] + 1, state["_due"]
        earned = (inputs["post"][0] > 0) & (since <= _WINDOW)
        wait = jax.random.randint(tick.key, (), _SOONEST, _LATEST + 1, np.int32)
        now, then = tick.step % len(due), (tick.step + wait) % len(due)
        spike = due[now]
        due = due.at[now].set(0).at[then].add(earned)
        return dict(spike=spike[None], _due=due, _since=jnp.where(inputs["pre"][0] > 0, 0, since))

    def most_spikes(self) -> int | None:
        return None


def _experiment(
    network: pj.Network, seed: int, duration: float, w_max: float, decoy: bool
) -> dict[str, ArrayLike]:
    """Set one synapse to 0, and reward pre-post spikes of its two cells (`decoy`: two others)."""
    plastic, n = network.projections["plastic"], network.populations["cells"].n
    graph = cast(pj.Sparse, plastic.connectivity)
    rng = np.random.default_rng(seed)
    chosen = rng.choice(np.flatnonzero(graph.post < n * 4 // 5))
    pair = graph.pre[chosen], graph.post[chosen]
    if decoy:
        pair = rng.choice(np.setdiff1d(np.arange(n * 4 // 5), pair), 2, replace=False)
    watching = {
        f"watch_{site}": pj.Projection("cells", "reward", np.arange(n) == cell, site=site)
        for site, cell in zip(Experimenter.sites, pair, strict=True)
    }
    is_chosen = np.arange(len(graph.pre)) == chosen
    network = dataclasses.replace(
        network,
        populations=network.populations | dict(reward=Experimenter()),
        projections=network.projections | watching,
    )
    state = network.init(seed).edit({"plastic.w": np.where(is_chosen, 0.0, plastic.w)})
    record = dict(w=jax.tree_util.Partial(_chosen_and_best, is_chosen), rewards="reward.spike")
    run = pj.simulate(network, duration, state=state, record=record, every=_EVERY, progress=False)
    w, best = np.asarray(run.records["w"]).T
    rewards, final = np.cumsum(run.records["rewards"]), np.asarray(run.weights("plastic"))
    top = np.flatnonzero(w >= 0.99 * w_max)
    return dict(
        w=w,
        best=best,
        reached=top.size > 0,
        alone=top.size > 0 and best[: top[0] + 1].max() < 0.99 * w_max,
        rewards=rewards[top[0]] if top.size else np.nan,
        minutes=(top[0] + 1) * _EVERY / 6e4 if top.size else np.nan,
        rank=np.mean(final > final[chosen]),
        others=np.sum(final[~is_chosen] >= 0.99 * w_max),
        all_rewards=rewards[-1],
    )


def _chosen_and_best(is_chosen: pj.Array, view: pj.View) -> jax.Array:
    w = view["plastic.w"]
    return jnp.stack([jnp.where(is_chosen, w, 0).max(), jnp.where(is_chosen, 0, w).max()])


def _draw(figure: Figure, data: Mapping[str, np.ndarray]) -> None:
    left, right = figure.subplots(1, 2, sharey=True)
    for axes, name, title in (
        (left, "", "Its own pair is rewarded"),
        (right, "control_", "Another pair is rewarded"),
    ):
        others = axes.plot(
            data["minutes"], np.transpose(data[f"{name}best_other_mV"]), color=GREY, lw=0.6
        )
        chosen = axes.plot(
            data["minutes"], np.transpose(data[f"{name}chosen_mV"]), color=BLUE, lw=1.0
        )
        axes.set(title=title, xlabel="Time (min)")
    left.set(ylabel="Weight (mV)")
    figure.legend(
        [chosen[0], others[0]],
        ["Chosen synapse", "Strongest other"],
        loc="outside lower center",
        ncols=2,
    )


def _singled_out(found: dict[str, np.ndarray]) -> partial[pj.Claim]:
    """Start a claim that the chosen synapse is singled out. It still needs its id and words."""
    return partial(
        pj.Claim,
        published="42 of 50 runs reach 4 mV within an hour; other synapses do not",
        criterion="in most runs the synapse goes from 0 to its maximum within an hour, before any "
        "other is there (partly: in most it ends among the strongest 1%)",
        measured={
            "runs that reach 4 mV": int(found["reached"].sum()),
            "before any other synapse": int(found["alone"].sum()),
            "highest weight (mV)": pj.mean_sd(found["w"].max(1)),
            "others at 4 mV in the end": pj.mean_sd(found["others"]),
            "others above it in the end (%)": pj.mean_sd(100 * found["rank"]),
        },
        n=len(found["w"]),
        passed=found["alone"].mean() > 0.5,
        qualitative=np.mean(found["rank"] < 0.01) > 0.5,
        close=any(pj.within_noise(x, 0.5) for x in (found["alone"], found["rank"] < 0.01)),
    )


def _count(found: dict[str, np.ndarray]) -> pj.Claim:
    reached = found["reached"]
    needed, minutes = found["rewards"][reached], found["minutes"][reached]
    return pj.Claim(
        id="distal-reward-count",
        variant_of="distal-reward",
        statement="It takes few rewards to bring the synapse to its maximum",
        published="40 ± 8 rewards",
        criterion="most runs get there, and their mean number of rewards is from 32 to 48",
        measured={"rewards": pj.mean_sd(needed), "minutes": pj.mean_sd(minutes)}
        if reached.any()
        else "no run got there",
        n=len(needed),
        passed=reached.mean() > 0.5 and 32 <= needed.mean() <= 48,
        close=pj.within_noise(needed, 32, 48),
        note="This row was added after a trial run with another seed, which took 42 rewards.",
    )


def study(settings: pj.Settings) -> pj.Findings:
    """Reward one pair of spikes for an hour, in the network of 1000 cells."""
    size = settings.pick({}, quick=dict(n_cells=100, fan_out=10))
    model = pj.replace(pj.DistalReward(wiring=settings.seed), size)
    benchmark = model.network()
    network = pj.replace(benchmark, {"plastic.ties": "post_first"})

    def each(network: pj.Network, count: int, decoy: bool = False) -> dict[str, np.ndarray]:
        seeds = settings.seeds(count, quick=1).tolist()
        runs = [_experiment(network, seed, 3.6e6, float(model.w_max), decoy) for seed in seeds]
        return {name: np.array([x[name] for x in runs]) for name in runs[0]}

    found, control = each(network, 6), each(network, 2, decoy=True)
    claim = _singled_out(found)(
        id="distal-reward",
        statement="A reward 1 to 3 s after a pair of spikes singles out their synapse "
        "(Izhikevich 2007)",
        note="Two spikes in one step depress, as in the author's program. That was corrected after "
        "the runs of distal-reward-ties had been seen; the criterion is the same.",
    )
    control_claim = claim.control(
        id="distal-reward-decoy",
        statement="If two other cells earn the rewards, the synapse is not singled out",
        criterion="it reaches its maximum in no run",
        measured={
            "highest weight (mV)": pj.mean_sd(control["w"].max(1)),
            "rewards": pj.mean_sd(control["all_rewards"]),
        },
        n=len(control["w"]),
        passed=not control["reached"].any(),
    )
    claims = [claim, _count(found), control_claim]
    if not settings.quick:
        variant = _singled_out(each(benchmark, 12))(
            id="distal-reward-ties",
            variant_of=claim.id,
            statement="The same, if two spikes in one step potentiate, as they do in the benchmark",
        )
        claims.append(variant)
    shown = slice(1, None, 2)
    data = {"minutes": (np.arange(found["w"].shape[1])[shown] + 1) * _EVERY / 6e4}
    for name, x in (("", found), ("control_", control)):
        data |= {f"{name}chosen_mV": x["w"][:, shown], f"{name}best_other_mV": x["best"][:, shown]}
    caption = "The chosen synapse, and the strongest of all others, with a line for each seed."
    return pj.Findings(claims, [pj.Figure("distal-reward", caption, _draw, data)])
