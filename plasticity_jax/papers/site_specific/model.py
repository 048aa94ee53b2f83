"""The conditioning task that the paper proposes but does not run. Every value here is chosen.

A trial of 1 s has four conditioned stimuli (CS) at random times. The first of them, the right one,
is followed by the unconditioned stimulus (US), which drives the output by reflex. The agent should
come to respond to the right CS, before the US.

    world -- features --> units -- choice --> output -- action --> world
    world -- reflex, from the US alone -----> output
"""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import plasticity_jax as pj
from plasticity_jax.papers.site_specific.parts.unit import TwoSiteUnit
from plasticity_jax.papers.site_specific.parts.use_decay import UseDecay
from plasticity_jax.papers.site_specific.parts.world import (
    CORRELATED,
    IMPULSE,
    INPUTS,
    STIMULI,
    TRIAL,
    US_INDEX,
    World,
)


def _per_trial(view: pj.View) -> dict[str, pj.Array]:
    trial = view.state.populations["world"]["_trial"]
    return dict(
        share=view["features.w"][:, :CORRELATED].sum(1).mean(),
        total=view["features.w"].sum(1).mean(),
        weights=view["choice.w"][0],
        us=trial["us"],
        latency=jnp.where(
            trial["response"] < TRIAL, trial["response"] - trial["times"][US_INDEX], TRIAL
        ),
    )


class Trained(pj.Module):
    """An agent after its trials, as `Conditioning.train` returns it.

    Attributes:
        features: The weights of stage one, as `[stimulus, input]`.
        choice: The weight of each stimulus on the output.
    """

    model: "Conditioning"
    features: np.ndarray
    choice: np.ndarray

    def respond(self, impulses: ArrayLike) -> np.ndarray:
        """Return the output in each ms, from rest, without learning and without the US.

        `impulses[ms, stimulus, input]` is 1 where an input fires. The agent responds where the
        output exceeds `model.world.threshold`.
        """
        xp = pj.numpy_for(impulses)
        shown = xp.asarray(impulses)
        fits = shown.shape[1:] == (STIMULI, INPUTS) and shown.size > 0
        pj.require(fits, f"impulses needs the shape (ms, {STIMULI}, {INPUTS}), got {shown.shape}.")
        pj.require((shown == 0) | (shown == 1), "impulses must hold only 0 and 1.")
        table = IMPULSE * xp.pad(shown.reshape(len(shown), US_INDEX), ((0, 0), (0, 1)))
        world = pj.Clamp(US_INDEX + 1, dict(x=pj.Schedule(np.arange(len(shown)), table)))
        agent = self.model.network()
        weights = dict(features=self.features, choice=self.choice[None])
        network = pj.Network(
            agent.populations | dict(world=world),
            {
                k: dataclasses.replace(agent.projections[k], w=w, rule=pj.chain())
                for k, w in weights.items()
            },
            agent.dt,
        )
        run = pj.simulate(network, len(shown), record="output.v")
        return jax.device_get(run.records["output.v"])[:, 0]


class Conditioning(pj.Experiment):
    """Two stages of one rule: Hebbian-like on slow sites, then differential on a fast site.

    Stage one has a unit per CS and finds its correlated inputs. Stage two is the output, driven
    by the US, and finds the CS that predicts it. Outputs are the correlated inputs' share of the
    stage-one weights, the final weights of the right and the wrong stimuli, and their course
    over trials with the US and the response time relative to it (1000 ms if there was none).

    Three things are added to the paper's rule. With `normalise`, each unit's weights in stage one
    are kept non-negative and scaled to a sum of 1; without it they only have the floor `w_min`.
    In stage two, weights stay between `w_min` and `w_max`, and weaken with use by `use_decay`.

    Args:
        site: The site of the units on which stage one learns.
        f: The frequency of the resonator that filters every impulse.
        f_site: That of the resonator through which a slow site sees its unit's output.
        mu_1, mu_2: The learning rates of the two stages.
        w0: The initial weights of stage two.
    """

    trials: int = pj.option(400, at_least=1)
    site: str = pj.option("slow", choices=TwoSiteUnit.sites)
    f: pj.Number = pj.param(0.01, "1/ms", above=0)
    f_site: pj.Number = pj.param(0.01, "1/ms", above=0)
    mu_1: pj.Number = pj.param(0.01, at_least=0)
    mu_2: pj.Number = pj.param(0.02, at_least=0)
    use_decay: pj.Number = pj.param(2e-4, "1/ms", at_least=0)
    w0: pj.Number = pj.param(0.3, at_least=0)
    w_max: pj.Number = pj.param(1.0, above=0)
    world: World = World()
    normalise: bool = pj.option(True, choices=(True, False))
    w_min: pj.Number = pj.param(0.0)

    outputs: ClassVar[dict[str, str]] = dict(
        share="", right="", wrong="", share_course="", weight_course="", us="", latency="ms"
    )
    dims: ClassVar[dict[str, str | tuple[str, ...]]] = dict(
        share_course="trial", weight_course=("trial", "stimulus"), us="trial", latency="trial"
    )

    def network(self) -> pj.Network:
        """Build the agent and its world."""
        u = pj.Resonator(pj.pre.x, self.f)
        limit = pj.Normalise() if self.normalise else pj.Clip(self.w_min, np.inf)
        first = pj.chain(pj.DifferentialHebb(self.mu_1, input=pj.syn.out), limit)
        second = pj.chain(
            pj.DifferentialHebb(self.mu_2, input=pj.syn.out),
            UseDecay(self.use_decay),
            pj.Clip(self.w_min, self.w_max),
        )
        own_inputs = pj.FanIn(np.arange(US_INDEX).reshape(STIMULI, INPUTS))
        return pj.Network(
            dict(world=self.world, units=TwoSiteUnit(STIMULI, self.f_site), output=TwoSiteUnit()),
            dict(
                features=pj.Projection(
                    "world", "units", 1 / INPUTS, first, own_inputs, self.site, u, instant=True
                ),
                choice=pj.Projection(
                    "units", "output", self.w0, second, synapse=pj.pre.v, instant=True
                ),
                reflex=pj.Projection(
                    "world", "output", connectivity=pj.FanIn([[US_INDEX]]), synapse=u, instant=True
                ),
                action=pj.Projection("output", "world", synapse=pj.pre.v),
            ),
            dt=1.0,
        )

    def train(self, *, seed: pj.Seed = 0) -> Trained:
        """Train a new agent for `trials` trials."""
        run = pj.simulate(self.network(), self.trials * TRIAL, seed)
        features, choice = jax.device_get((run.weights("features"), run.weights("choice")))
        return Trained(self, features, choice[0])

    @pj.precise
    def __call__(self, seed: pj.Seed) -> dict[str, pj.Number]:
        record = dict(trials=_per_trial)
        run = pj.simulate(self.network(), self.trials * TRIAL, seed, record=record, every=TRIAL)
        course, w = run.records["trials"], run.weights("choice")[0]
        share = course["share"] if self.normalise else course["share"] / course["total"]
        return dict(
            share=share[-1],
            right=w[0],
            wrong=w[1:].mean(),
            share_course=share,
            weight_course=course["weights"],
            us=course["us"],
            latency=course["latency"],
        )
