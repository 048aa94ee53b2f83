"""A pyramidal cell whose terminal branches each store a rewarded pattern as a cluster.

It joins three ideas. As in Bugmann's model, a pull chooses who may learn, and the active synapses
share out a fixed weight. As in Rvachev's, a cluster on one branch stands for one pattern, and
learns only on reward. As in the site-specific paper, the voltage at the synapse's own site decides:
the pull is an input that depolarises one branch, and so opens it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import plasticity_jax as pj
from plasticity_jax.papers.stimulus_response import Redistribution

INPUTS, ACTIVE, CONTACTS = 100, 10, 60  # In all, in a pattern, and on a branch.
_TRIAL, _REWARD = 80.0, 20.0  # ms: a trial's length, and the time from the pattern to the reward.
_PULL, _OPEN = 30.0, -20.0  # The pull in nS, and the voltage in mV above which a site can learn.
_TOTALS = np.geomspace(0.5, 64, 22)  # nS. Three steps double it.


class _ByBranch(pj.FanIn):
    """A row of contacts for each branch of one cell, so that a rule sums within a branch."""

    def shape(self, n_pre: int, n_post: int) -> tuple[int, ...]:
        return self.sources.shape


class _Open(pj.Filter):
    """From (voltage, reward): the reward, at the sites that are depolarised."""

    def step(
        self, state: tuple[()], x: tuple[pj.Array, pj.Array], tick: pj.Tick
    ) -> tuple[tuple[()], pj.Array]:
        return state, (x[0] > _OPEN) * x[1]


class BranchMemory(NamedTuple):
    """A cell with one site on each terminal branch. Weights are in nS, as `[branch, contact]`.

    Attributes:
        sites: The compartment that holds the contacts of each branch.
        contacts: The input of each contact, as `[branch, contact]`.
        budgets: The weight that each branch has to share out.
    """

    cell: "pj.dendrites.JaxleyCell"
    sites: np.ndarray
    contacts: np.ndarray
    budgets: np.ndarray

    @staticmethod
    def draw(seed: int = 0, cell: "pj.dendrites.JaxleyCell | None" = None) -> "BranchMemory":
        """Draw the sites and contacts, and let each site set its budget.

        A site lies within 100 µm of a tip. Its budget is the total weight that it best tells from
        half of that weight: the one at which the soma's response is the most supralinear.
        """
        blocked = dict(soma=dict(Na_gNa=0.0))
        cell = cell or pj.dendrites.pyramidal(nmda_ratio=4.0, max_step=0.25, channels=blocked)
        rng = np.random.default_rng(seed)
        paths = [pj.replace(cell, along=int(tip)) for tip in rng.permutation(cell.tips)]
        sites = np.array([x.at(max(x.reach - rng.uniform(0, 100), 0)) for x in paths])
        contacts = np.array([rng.choice(INPUTS, CONTACTS, replace=False) for _ in sites])
        memory = BranchMemory(cell, sites, contacts, np.ones(len(sites)))
        alone, everything = np.eye(len(sites))[..., None] / CONTACTS, np.ones((1, INPUTS), bool)
        peaks = np.array([[memory.respond(g * w, everything)[0] for g in _TOTALS] for w in alone])
        return memory._replace(budgets=_TOTALS[3:][(peaks[:, 3:] / peaks[:, :-3]).argmax(1)])

    def train(self, patterns: np.ndarray, rewarded: np.ndarray) -> np.ndarray:
        """Show each pattern once, and return the weights after each showing.

        The pull goes to one branch, and moves on to the next after a reward.
        """
        history, branches = [np.zeros(self.contacts.shape)], np.arange(len(self.sites))
        turns = (np.cumsum(rewarded) - rewarded) % len(branches)
        for pattern, reward, turn in zip(patterns, rewarded, turns, strict=True):
            w = _trial(self, history[-1], pattern, branches == turn, reward)[1]
            history.append(np.asarray(w))
        return np.array(history[1:])

    def respond(self, w: np.ndarray, patterns: np.ndarray) -> np.ndarray:
        """Return the peak depolarisation of the soma in mV, for each row of `patterns`."""
        w, unpulled = w * np.ones(self.contacts.shape), np.zeros(len(self.sites), bool)
        return np.array([_trial(self, w, x, unpulled, np.False_)[0] for x in patterns])


@pj.precise
@pj.jit
def _trial(
    memory: BranchMemory, w: np.ndarray, pattern: np.ndarray, pulled: np.ndarray, reward: np.bool_
) -> tuple[pj.Array, pj.Array]:
    """Show a pattern from rest. Its spikes ask for weight, which only a reward grants."""
    cell, sites, contacts, budgets = memory
    gate = _Open((pj.site.v, pj.Signal("reward.spike")))
    rule = Redistribution(budgets[:, None], eta=1.0, delay=_REWARD, gate=gate)
    populations: dict[str, pj.Neuron] = dict(
        cell=cell,
        inputs=pj.SpikeTimes(INPUTS, jnp.where(pattern, 0.0, jnp.inf), np.arange(INPUTS)),
        pull=pj.SpikeTimes(len(sites), jnp.where(pulled, 0.0, jnp.inf), np.arange(len(sites))),
        reward=pj.SpikeTimes(1, jnp.where(reward, _REWARD, jnp.inf)[None]),
    )
    layout, places = _ByBranch(contacts), sites[:, None]
    projections = dict(
        contacts=pj.Projection("inputs", "cell", w, rule, layout, "exc", compartments=places),
        pulling=pj.Projection("pull", "cell", _PULL, site="exc", compartments=sites),
    )
    run = pj.simulate(pj.Network(populations, projections, dt=1.0), _TRIAL, record="cell.v")
    return run.records["cell.v"].max() + 70, run.weights("contacts")
