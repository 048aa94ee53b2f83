"""Rules that need three things in one trial: an excited synapse, a spike, and a reward.

They are the three updates of Rvachev (2013). One step is one trial, so none depends on `dt`.
"""

from typing import ClassVar

import jax.numpy as jnp

import plasticity_jax as pj

_ROUNDING = 1e-3  # As a share of one reward: ten rewards of 0.1 reach 1 at either precision.


class _Gated(pj.Rule):
    excited: pj.Source = pj.syn.out
    fired: pj.Source = pj.post.spike
    reward: pj.Source = pj.Signal("reward.rate")

    reference: ClassVar[str] = "Rvachev (2013), Neural Networks; arXiv:1109.4140"

    def reads(self) -> dict[str, pj.Source]:
        return dict(excited=self.excited, fired=self.fired, reward=self.reward)


def _eligible(s: pj.Signals) -> pj.Array:
    return (s.excited > 0) & (s.fired > 0)


class GatedSet(_Gated):
    """One rewarded trial sets the weight to `w_set` (Eq. 7 of the reference).

    Reads `excited` (by default the synapse's output), `fired` (the target's spike) and `reward`
    (the `rate` of the population `reward`). All three must be positive.

    >>> import plasticity_jax as pj
    >>> rule = pj.Transform(GatedSet())
    >>> trial = {"pre.spike": [1, 0], "post.spike": [1], "reward.rate": [1]}
    >>> rule.step(rule.init(0.0, trial), trial).w.tolist()
    [[1.0, 0.0]]
    """

    w_set: pj.Number = pj.param(1.0)

    def update(
        self, state: pj.PyTree, w: pj.Array, s: pj.Signals, synapses: pj.Connectivity, tick: pj.Tick
    ) -> tuple[pj.PyTree, pj.Array]:
        return state, jnp.where(_eligible(s) & (s.reward > 0), self.w_set - w, 0)


class GatedCount(_Gated):
    """Each rewarded trial adds `increment` to the weight, without limit (Sec. 3.2).

    It reads the signals of `GatedSet`. For clusters that learn at another threshold than they
    recall at, give `excited=Coincidence(pre.spike, n_learn)`.

    >>> import plasticity_jax as pj
    >>> rule = pj.Transform(GatedCount())
    >>> trial = {"pre.spike": [1, 0], "post.spike": [1], "reward.rate": [1]}
    >>> rule.step(rule.init(2.0, trial), trial).w.tolist()
    [[3.0, 2.0]]
    """

    increment: pj.Number = pj.param(1.0)

    def update(
        self, state: pj.PyTree, w: pj.Array, s: pj.Signals, synapses: pj.Connectivity, tick: pj.Tick
    ) -> tuple[pj.PyTree, pj.Array]:
        return state, jnp.where(_eligible(s) & (s.reward > 0), self.increment, 0)


class GatedTally(_Gated):
    """Rewarded guesses add up in a hidden tally, which switches the weight on (Sec. 6).

        reward > 0 after a guess:    tally += reward
        reward > 0 after recall:     tally += recall_gain * reward
        reward < 0:                  tally -= reset * tally
        w = 1 if tally >= maturity, else 0

    It reads the signals of `GatedSet`, and `guess`, which marks a spike as forced. The defaults
    are the paper's, which calls the tally the weight. The tally is the rule's state, and starts
    at `maturity` times the initial weight.

    >>> import plasticity_jax as pj
    >>> rule = pj.Transform(GatedTally())
    >>> trial = {"pre.spike": [1], "post.spike": [1], "post.guess": [1], "reward.rate": [0.5]}
    >>> once = rule.step(rule.init(0.0, trial), trial)
    >>> once.w.item(), rule.step(once, trial).w.item()
    (0.0, 1.0)
    """

    guess: pj.Source = pj.post.guess
    maturity: pj.Number = pj.param(1.0, above=0)
    reset: pj.Number = pj.param(1.0, at_least=0, at_most=1)
    recall_gain: pj.Number = pj.param(0.0, at_least=0)

    def reads(self) -> dict[str, pj.Source]:
        return super().reads() | dict(guess=self.guess)

    def init(self, w: pj.Array) -> pj.PyTree:
        return self.maturity * w

    def update(
        self, state: pj.PyTree, w: pj.Array, s: pj.Signals, synapses: pj.Connectivity, tick: pj.Tick
    ) -> tuple[pj.PyTree, pj.Array]:
        gain = jnp.maximum(s.reward, 0) * jnp.where(s.guess > 0, 1, self.recall_gain)
        kept = jnp.where(s.reward < 0, 1 - self.reset, 1)
        tally = jnp.where(_eligible(s), kept * state + gain, state)
        missing = self.maturity - tally
        only_rounding = _eligible(s) & (missing > 0) & (missing < _ROUNDING * gain)
        tally = jnp.where(only_rounding, self.maturity, tally)
        return tally, (tally >= self.maturity) - w
