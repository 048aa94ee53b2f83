"""The trial-and-error learner of Section 6: motor neurons that guess until clusters mature.

One subject is one network, with a neuron for each action. In each trial it is shown an object. If
no neuron fires, one guesses. The `Critic` looks up the reward, and `GatedTally` credits the excited
clusters of the neuron that fired. A cluster whose rewards add up to 1 is mature, and counts towards
firing its neuron. Once every training object is answered without a guess or a punishment, nothing
can change any more, and the run stops early.
"""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import plasticity_jax as pj
from plasticity_jax.papers.combinatorial_switch.checks import require_whole
from plasticity_jax.papers.combinatorial_switch.keys import stream
from plasticity_jax.papers.combinatorial_switch.model import dendrites, each, one_to_one, shown
from plasticity_jax.papers.combinatorial_switch.parts.clusters import Clusters
from plasticity_jax.papers.combinatorial_switch.parts.gated import GatedTally
from plasticity_jax.papers.combinatorial_switch.parts.neurons import GuessingNeuron
from plasticity_jax.papers.combinatorial_switch.pools import Pools
from plasticity_jax.papers.combinatorial_switch.task import Task

_BATCH = 250  # Pooled subjects run this many at a time, so that any number shares a compilation.
_MOST_TESTS = 100


class Critic(pj.Neuron):
    """The reward signal: `rewards[order[trial], action]`, or -1 if several neurons fire at once.

    `settled` is 1 once every object has been answered since the last guess or punishment.
    """

    _: dataclasses.KW_ONLY
    rewards: pj.Array
    order: np.ndarray | pj.Array

    sites: ClassVar[tuple[str, ...]] = ("action", "guess")

    def init(self, tick: pj.Tick) -> pj.NeuronState:
        blank = np.zeros(self.n)
        return dict(rate=blank, settled=blank, _known=np.zeros(len(self.rewards), bool))

    def step(
        self, state: pj.NeuronState, inputs: dict[str, pj.Array], tick: pj.Tick
    ) -> pj.NeuronState:
        number, action = self.order[tick.step], inputs["action"]
        reward = jnp.where(action.sum() > 1, -1, (self.rewards[number] * action).sum())
        recalled = (reward >= 0) & ~inputs["guess"].any()
        known = recalled & (state["_known"] | (jnp.arange(len(self.rewards)) == number))
        return dict(rate=reward, settled=known.all(), _known=known)


class Evaluation(pj.Module):
    """A test without learning or guessing. A call returns whether all answers are right."""

    wiring: Clusters
    cells: GuessingNeuron
    excited: pj.Array  # As [object, neuron, cluster].
    correct: np.ndarray

    @staticmethod
    def on(
        wiring: Clusters, cells: GuessingNeuron, features: np.ndarray, correct: np.ndarray
    ) -> "Evaluation":
        """Prepare the test on these objects."""
        sums = jax.vmap(wiring.from_pre)(jnp.asarray(features, np.int32))
        return Evaluation(wiring, cells, sums >= wiring.excitatory, correct)

    def fired(self, w: pj.Array) -> pj.Array:
        """Return which neurons fire, as `[object, action]`."""
        return self.cells.fires(self.wiring.to_post(w * self.excited))

    def __call__(self, view: pj.View) -> pj.Array:
        fired = self.fired(view["clusters.w"])
        return jnp.all((fired.sum(1) == 1) & (fired & self.correct).any(1))


class Settled(pj.Module):
    """Whether no weight can change again, so that the remaining trials may be skipped."""

    rule: GatedTally

    def __call__(self, view: pj.View) -> pj.Array:
        return (view["reward.settled"][0] > 0) & (self.rule.recall_gain == 0)


class Subject(NamedTuple):
    """The arrays of a `Task`, with the motor neurons and the rule that learn it."""

    features: np.ndarray
    rewards: np.ndarray
    correct: np.ndarray
    train: np.ndarray
    test: np.ndarray
    cells: GuessingNeuron
    rule: GatedTally

    def network(self, wiring: Clusters, order: np.ndarray | pj.Array) -> pj.Network:
        """Build the network that is shown the training object `order[trial]` in each trial."""
        n = self.cells.n
        return pj.Network(
            dict(
                inputs=shown(self.features[self.train], order),
                cells=self.cells,
                reward=Critic(n, rewards=jnp.asarray(self.rewards[self.train]), order=order),
            ),
            dict(
                clusters=dendrites(wiring, 0.0, rule=self.rule),
                action=one_to_one("cells", "reward", n, "action", pj.pre.spike),
                guess=one_to_one("cells", "reward", n, "guess", pj.pre.guess),
            ),
            dt=1.0,
        )

    def run(
        self, wiring: Clusters, seed: pj.Seed, trials: int, every: int
    ) -> tuple[pj.Array, pj.Array]:
        """Learn. Return the test's outcome after each `every` trials, and the final answers."""
        draws = jax.random.bits(stream(seed, "objects"), (trials,), np.uint32)
        network = self.network(wiring, (draws % len(self.train)).astype(np.int32))
        test = Evaluation.on(wiring, self.cells, self.features[self.test], self.correct[self.test])
        until = Settled(self.rule)
        run = pj.simulate(network, trials, seed, record=dict(passed=test), every=every, until=until)
        everything = Evaluation.on(wiring, self.cells, self.features, self.correct)
        return run.records["passed"], everything.fired(run.weights("clusters"))


@dataclasses.dataclass(frozen=True, eq=False)
class Outcome:
    """What a group of subjects learned.

    Attributes:
        trials: The numbers of trials after which they were tested.
        history: Whether each passed each of those tests, as `[subject, test]`.
        fired: The final answers to all of the task's objects, as `[subject, object, action]`.
    """

    trials: np.ndarray
    history: np.ndarray
    fired: np.ndarray

    @property
    def passed(self) -> np.ndarray:
        """Whether each subject answered every test object with a correct action and no other."""
        return self.history[:, -1]

    @property
    def curve(self) -> np.ndarray:
        """The percentage of subjects who passed, after each of `trials`."""
        return 100 * self.history.mean(0)


class Learner(pj.Module):
    """One motor neuron for each action. It fires if at least `m` mature clusters are excited.

    Args:
        n_c: The number of synapses in a cluster. Inputs are drawn with replacement.
        clusters: The number of clusters on each neuron.
        m: The number of excited mature clusters that fires a neuron.
        trial_order: Which neuron guesses when none fires.
        trials: The number of objects shown, each drawn uniformly from the training objects.
        reset: The share of its tally that a punished cluster loses.
        recall_gain: How much the reward for an action counts if it was not a guess.

    >>> outcome = Learner(trials=250).run(Task.apples_and_stones(), subjects=200)
    >>> bool(outcome.curve[0] < 10 and outcome.curve[-1] > 85)
    True
    """

    n_c: pj.Number = pj.param(4, at_least=1)
    clusters: pj.Number = pj.param(10_000, at_least=1)
    m: pj.Number = pj.param(70, above=0)
    trial_order: str = pj.option("random", choices=("random", "round_robin"))
    trials: int = pj.option(1000, at_least=1)
    reset: pj.Number = pj.param(1.0, at_least=0, at_most=1)
    recall_gain: pj.Number = pj.param(0.0, at_least=0)

    def __check_init__(self) -> None:
        require_whole(self, "n_c", "clusters")

    def subject(self, task: Task) -> Subject:
        """Return one subject with these parameters, for a task."""
        cells = GuessingNeuron(len(task.actions), self.m, float(self.trial_order == "random"))
        rule = GatedTally(reset=self.reset, recall_gain=self.recall_gain)
        arrays = task.features, task.rewards, task.correct, task.train, task.test
        return Subject(*arrays, cells, rule)

    def run(self, task: Task, subjects: int = 1, seed: int = 0, *, pooled: bool = True) -> Outcome:
        """Let subjects learn a task, each with its own wiring and seed, counting from `seed`.

        Pooling merges the clusters that the same objects excite. It changes the random draws but
        not their distribution, and is skipped for a task with too many kinds of cluster.

        The subjects are tested up to 100 times, at equal intervals, which gives `Outcome.curve`.
        """
        pj.require(isinstance(task, Task), f"task must be a Task, got a {type(task).__name__}.")
        counted = isinstance(subjects, int | np.integer) and subjects >= 1
        pj.require(counted, f"subjects must be a whole number, at least 1, got {subjects!r}.")
        pj.random_key(seed)  # Refuses a bad seed before it is cast.
        subject, pools = self.subject(task), Pools.of(task.features) if pooled else None
        tests = max(k for k in range(1, _MOST_TESTS + 1) if self.trials % k == 0)
        lengths = self.trials, self.trials // tests
        parts = []
        with pj.using_precision("float64"):  # The pools' draws depend on it.
            for first in range(seed, seed + subjects, _BATCH if pools else 1):
                if pools:
                    seeds = (first + np.arange(_BATCH)).astype(np.uint32)
                    copies = _draw(pools, subject.cells.n, self.clusters, self.n_c, seeds)
                    parts.append(_run_pooled(subject, pools, copies, seeds, *lengths))
                else:
                    sizes = task.features.shape[1], subject.cells.n, int(self.clusters)
                    wiring = Clusters.random(*sizes, int(self.n_c), first, repeats=True)
                    parts.append(
                        [np.asarray(x)[None] for x in _run(subject, wiring, first, *lengths)]
                    )
        history, fired = (np.concatenate(x)[:subjects] for x in zip(*parts, strict=True))
        return Outcome(lengths[1] * np.arange(1, tests + 1), history, fired)


_run = pj.jit(Subject.run, static_argnums=(3, 4))


@functools.partial(pj.jit, static_argnums=1)
def _draw(
    pools: Pools, n_post: int, clusters: pj.Number, n_c: pj.Number, seeds: np.ndarray
) -> pj.Array:
    return each(lambda seed: pools.draw(n_post, clusters, n_c, seed), seeds)


@functools.partial(pj.jit, static_argnums=(4, 5))
def _run_pooled(
    subject: Subject, pools: Pools, copies: pj.Array, seeds: np.ndarray, trials: int, every: int
) -> tuple[pj.Array, pj.Array]:
    def one(own: tuple) -> tuple[pj.Array, pj.Array]:
        return subject.run(pools.wire(own[0]), own[1], trials, every)

    return jax.lax.map(one, (copies, seeds))
