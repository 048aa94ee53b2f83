"""A rule by itself, as a pure transform for a loop of your own."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from numpy.typing import ArrayLike

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.limits import flagged, legal
from plasticity_jax.core.module import Module, option
from plasticity_jax.core.rule import Rule
from plasticity_jax.core.tick import Tick, seed_bits
from plasticity_jax.engines.clock import Clock
from plasticity_jax.engines.gradient import refusing_losses
from plasticity_jax.engines.link import Link, Offer
from plasticity_jax.engines.placement import full_precision
from plasticity_jax.form.stages import TIES
from plasticity_jax.network.connectivity import Dense
from plasticity_jax.network.projection import Projection
from plasticity_jax.network.state import ProjectionState
from plasticity_jax.neurons.waveforms import Clamp
from plasticity_jax.support import precision as precisions
from plasticity_jax.support.arrays import as_state
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.precision import Precision
from plasticity_jax.support.spikes import ZERO
from plasticity_jax.support.types import Array, Number, Seed


class TransformState(NamedTuple):
    """The weights, and everything that the rule and its filters remember.

    Attributes:
        step: The number of steps taken so far.
        seed: That of the rule's random draws, if it makes any.
        synapses: The state of the rule, as a projection would hold it.
    """

    step: Array
    seed: Array
    synapses: ProjectionState

    @property
    def w(self) -> Array:
        """The weights."""
        return precisions.readable(self.synapses.w)


class Transform(Module):
    """Step a rule on signals that you supply, with `init` and `step`, as the clock engine would.

    Signals are a dict by full name (`pre.spike`, `post.rate`, `site.v`, `reward.rate`), with one
    value per neuron.

    Args:
        rule: Any rule or chain.
        dt: The time that one `step` stands for, in ms.
        ties: The order of a pre and a post spike in the same step, as in `Projection`.
        connectivity: The layout of the weights. The default is a matrix `w[post, pre]`.

    >>> import plasticity_jax as pj
    >>> stdp = pj.Transform(pj.PairSTDP(), dt=10.0)
    >>> state = stdp.init(0.5, {"pre.spike": [0], "post.spike": [0]})
    >>> state = stdp.step(state, {"pre.spike": [1], "post.spike": [0]})
    >>> state = stdp.step(state, {"pre.spike": [0], "post.spike": [1]})
    >>> round(float(state.w[0, 0]), 5)
    0.50607
    """

    rule: Rule
    dt: float = option(0.1, "ms", above=0)
    ties: str = option("pre_first", choices=tuple(TIES))
    connectivity: Connectivity = Dense()

    def _place(self, w: Number, signals: Mapping[str, ArrayLike]) -> tuple[Link, Offer]:
        """Make the rule a projection between two stand-in populations, which offer the signals."""
        offer: dict[str, dict[str, Array]] = {"source": {}, "target": {}}
        for name, x in signals.items():
            owner, _, signal = name.partition(".")
            signal = f"soma.{signal}" if owner == "site" else signal
            owner = dict(pre="source", post="target", site="target").get(owner, owner)
            offer.setdefault(owner, {})[signal] = jnp.atleast_1d(jnp.asarray(x, float))
        ends = []
        for side, owner in (("pre", "source"), ("post", "target")):
            sizes = {x.shape for x in offer[owner].values()}
            if len(sizes) != 1 or len(next(iter(sizes))) != 1:
                raise InputError(
                    f"Give at least one {side} signal, and all of one length: {sizes}."
                )
            ends.append(Clamp(len(next(iter(offer[owner].values())))))
        projection = Projection("source", "target", w, self.rule, self.connectivity, ties=self.ties)
        return Link("rule", projection, ends[0], ends[1], sends=False), offer

    def init(
        self,
        w: Number,
        signals: Mapping[str, ArrayLike],
        seed: Seed = 0,
        precision: Precision | None = None,
    ) -> TransformState:
        """Return the state for initial weights `w`, given the signals' values at rest.

        It is in float64 unless `precision` is "float32", and `step` follows that.
        """
        given = self, w, dict(signals)
        return precisions.call(precisions.chosen(precision), Transform._init, given, seed)

    @staticmethod
    def _init(given: tuple, seed: Seed) -> TransformState:
        self, w, signals = given
        link, offer = self._place(flagged(w, legal(self.rule, self.dt)), signals)
        bits = seed_bits(seed)
        return TransformState(
            as_state(ZERO), bits, link.init(offer, Tick(ZERO, self.dt, bits, "init"))
        )

    def step(self, state: TransformState, signals: Mapping[str, ArrayLike]) -> TransformState:
        """Return the state after one step with these signals."""

        def step(given: tuple, state: TransformState) -> TransformState:
            return refusing_losses(Transform._step, given, Transform._step(given, state))

        return precisions.call(precisions.of(state), step, (self, dict(signals)), state)

    @staticmethod
    def _step(given: tuple, state: TransformState) -> TransformState:
        self, signals = given
        link, offer = self._place(state.synapses.w, signals)
        if state.w.ndim and state.w.shape != link.shape:
            raise InputError(
                f"These signals are for weights of shape {link.shape}, and the state's have shape "
                f"{state.w.shape}. Give as many values as in init."
            )
        tick = Tick(state.step, self.dt, state.seed)
        with full_precision():
            synapses, bus = link.present(state.synapses, offer, tick)
            synapses = Clock(link).learn(synapses, bus, None, tick)[0]
        return TransformState(state.step + 1, state.seed, synapses)
