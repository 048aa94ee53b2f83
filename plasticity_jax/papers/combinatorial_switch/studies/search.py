"""Section 5, on a task of ours: how many trials it takes to find an action of several neurons.

There are three ways to be rewarded, each with its expected number of trials for n neurons:

    joint       only the whole set of neurons, tried at random           2^n
    any order   any neuron of the set, with each tried once              n
    ordered     the next neuron of a sequence, tried at random from
                those that have not learned yet                          n (n + 1) / 2
"""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

import plasticity_jax as pj
from plasticity_jax.papers.combinatorial_switch import figures
from plasticity_jax.papers.combinatorial_switch.model import dendrites, one_to_one, recall
from plasticity_jax.papers.combinatorial_switch.parts.clusters import Clusters
from plasticity_jax.papers.combinatorial_switch.parts.gated import GatedSet
from plasticity_jax.papers.combinatorial_switch.parts.neurons import ClusterNeuron
from plasticity_jax.papers.combinatorial_switch.studies.lookup import all_patterns

N, BITS, MOST_TRIALS = 8, 3, 20_000
EXPECTED = {"joint": 2**N, "any order": N, "ordered": N * (N + 1) // 2}


class Searchers(ClusterNeuron):
    """Motor neurons that try random sets, each neuron in turn, or one that has not yet learned."""

    strategy: str = pj.option("joint", choices=tuple(EXPECTED))

    def step(
        self, state: pj.NeuronState, inputs: dict[str, pj.Array], tick: pj.Tick
    ) -> pj.NeuronState:
        drive, draws = inputs["dendrite"], jax.random.uniform(tick.key, (self.n,), np.float32)
        if self.strategy == "joint":
            tried = draws < 0.5
        elif self.strategy == "any order":
            tried = jnp.arange(self.n) == tick.step
        else:
            tried = jnp.arange(self.n) == jnp.where(self.fires(drive), -1, draws).argmax()
        return dict(drive=drive, spike=tried, guess=tried)


class Critic(pj.Neuron):
    """Rewards the whole `target`, any neuron in it, or the neuron whose rank in it comes next."""

    strategy: str = pj.option("joint", choices=tuple(EXPECTED))
    target: Any = None

    sites: ClassVar[tuple[str, ...]] = ("action", "learned")

    def init(self, tick: pj.Tick) -> pj.NeuronState:
        return dict(rate=np.zeros(self.n), done=np.zeros(self.n))

    def step(
        self, state: pj.NeuronState, inputs: dict[str, pj.Array], tick: pj.Tick
    ) -> pj.NeuronState:
        action, learned = inputs["action"] > 0, (inputs["learned"] > 0).sum()
        if self.strategy == "joint":
            hit = done = jnp.all(action == (self.target > 0))
        elif self.strategy == "any order":
            hit, done = jnp.any(action & (self.target > 0)), tick.step == self.n - 1
        else:
            hit = jnp.any(action & (self.target == learned))
            done = hit & (learned == self.n - 1)
        return dict(rate=hit, done=done)


def _done(view: pj.View) -> pj.Array:
    return view["reward.done"][0] > 0


@pj.precise
@functools.partial(pj.jit, static_argnums=0)
def _search(
    strategy: str, rule: GatedSet, targets: np.ndarray, seeds: np.ndarray
) -> tuple[pj.Array, pj.Array]:
    wiring, contexts = Clusters.lookup(BITS), all_patterns(BITS)

    def learn(w: pj.Array, case: tuple) -> tuple[pj.Array, pj.Array]:
        context, target, seed = case
        populations: dict[str, pj.Neuron] = dict(
            inputs=pj.Clamp(BITS, dict(spike=context)),
            cells=Searchers(N, strategy=strategy),
            reward=Critic(N, strategy, target),
        )
        projections = dict(
            clusters=dendrites(wiring, w, rule=rule),
            action=one_to_one("cells", "reward", N, "action", pj.pre.spike),
            learned=one_to_one("cells", "reward", N, "learned", pj.pre.drive),
        )
        network = pj.Network(populations, projections, dt=1.0)
        run = pj.simulate(network, MOST_TRIALS, seed, until=_done)
        return run.weights("clusters"), run.state.step

    w, trials = jax.lax.scan(learn, jnp.zeros((N, len(contexts))), (contexts, targets, seeds))
    return trials, recall(wiring, w, contexts, ClusterNeuron(N))[1]


def trials_and_recall(strategy: str, seed: int, w_set: float = 1.0) -> tuple[float, float]:
    """Return the mean trials for a context, and the percentage of contexts recalled afterwards."""
    rng, contexts = np.random.default_rng(seed), 2**BITS
    ranks = rng.permuted(np.tile(np.arange(N), (contexts, 1)), axis=1)
    wanted = (rng.random((contexts, N)) < 0.5) | (strategy == "ordered")
    targets = ranks if strategy == "ordered" else wanted.astype(int)
    seeds = rng.integers(2**32, size=contexts, dtype=np.uint32)
    trials, fired = map(np.asarray, _search(strategy, GatedSet(w_set=w_set), targets, seeds))
    return float(trials.mean()), 100 * float((fired == wanted).all(1).mean())


def search(settings: pj.Settings) -> pj.Findings:
    """Count the trials that each strategy needs with 8 motor neurons, in 8 contexts."""
    seeds = settings.seeds(40, quick=40)
    runs = {
        name: np.array([trials_and_recall(name, seed) for seed in seeds]).T for name in EXPECTED
    }
    unlearned = np.array([trials_and_recall("any order", seed, w_set=0.0)[1] for seed in seeds])
    recalled = min(run[1].min() for run in runs.values())
    near = all(abs(runs[name][0].mean() / x - 1) <= 0.2 for name, x in EXPECTED.items())
    claims = [
        claim := pj.Claim(
            id="search",
            kind="extension",
            statement="Rewards for parts of an action cut 2ⁿ trials to n or n(n+1)/2",
            published=EXPECTED,
            criterion="each within 20% for n = 8, and every action is recalled",
            measured={k: pj.mean_sd(run[0]) for k, run in runs.items()} | {"recall (%)": recalled},
            n=len(seeds),
            passed=near and recalled == 100,
            note="The counts follow largely from how the rewards are built.",
        ),
        claim.control(
            id="search-no-learning",
            statement="Without plasticity the same search leaves nothing to recall",
            criterion="under 2% recalled; chance is 0.4%",
            measured={"recall (%)": pj.mean_sd(unlearned)},
            passed=unlearned.mean() < 2,
        ),
    ]
    values = {name: run[0] for name, run in runs.items()}
    data = dict(label="Trials for one context", values=values, expected=EXPECTED, scale="log")
    caption = "Trials to find an action of 8 neurons. Each point is a seed; crosses are the theory."
    return pj.Findings(claims, [pj.Figure("search", caption, figures.strips, data, (6.0, 2.3))])
