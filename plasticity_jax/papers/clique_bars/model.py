"""The network of competing cliques: its parameters, its presets and its training.

Training has three stages, which the studies also use one by one. `start` draws the first state,
`advance` shows it patterns, and `outcome` measures the receptive fields that result.

The poster's equations are stepped by Euler's method. With too long a step the rates flip up and
down from one step to the next, and the rule learns from that as if it were real. So every run also
measures its zigzag: the share of the change in the rates that was such oscillation.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import plasticity_jax as pj
from plasticity_jax.papers.clique_bars.measures import Score, score
from plasticity_jax.papers.clique_bars.parts.cliques import Cliques
from plasticity_jax.papers.clique_bars.parts.depletion import FullDepletion
from plasticity_jax.papers.clique_bars.parts.patterns import (
    Patterns,
    Presenter,
    RandomBars,
    check_timing,
)
from plasticity_jax.papers.clique_bars.parts.sigmoid import Sigmoid
from plasticity_jax.papers.clique_bars.parts.transition import DarkFade, TransitionGated
from plasticity_jax.papers.clique_bars.pulses import MOST_STEPS, present, present_lit

MOST_ZIGZAG = 0.15
"""The largest share of the change in the rates that may be step-to-step oscillation."""

_LARGE = 10_000  # From this many sensory synapses on, it pays to leave out the dark pixels.


class Trained(NamedTuple):
    """The result of `train`.

    Attributes:
        fields: Each clique's mean weight from each pixel, shaped like the patterns.
        initial_fields: The same before training.
        score: How the fields match the patterns, or the single bars.
        state: The final state of `model.network(seed, stimulus)`, to continue from.
        zigzag: The share of the change in the rates that was step-to-step oscillation.
    """

    fields: np.ndarray
    initial_fields: np.ndarray
    score: Score
    state: pj.State
    zigzag: pj.Number

    def respond(self, patterns: ArrayLike) -> np.ndarray:
        """Return the mean drive that a pattern, or each of an array of them, gives each clique.

        This is the poster's R. The last axis of the result is the clique.
        """
        xp = pj.numpy_for(patterns, self.fields)
        shown, shape = xp.asarray(patterns), self.fields.shape[1:]
        fits = shown.shape[-len(shape) :] == shape
        pj.require(fits, f"This network takes patterns of shape {shape}, got {shown.shape}.")
        pj.require((shown == 0) | (shown == 1), "A pattern must hold only 0 and 1.")
        return pj.precise(xp.tensordot)(shown, xp.moveaxis(self.fields, 0, -1), len(shape))


@pj.precise
def _scattered(
    seed: pj.Seed, shape: tuple[int, int], mean: pj.Number, spread: pj.Number, ceiling: pj.Number
) -> pj.Array:
    """Draw the initial weights. The draws have 32 bits, and so suit either precision."""
    key = jax.random.wrap_key_data(jax.random.key_data(pj.random_key(seed)), impl="threefry2x32")
    scatter = jax.random.normal(key, shape, np.float32).astype(float)
    return jnp.minimum(mean * jnp.abs(1 + spread * scatter), ceiling)


class CliqueModel(pj.Module):
    """Cliques that take turns at being active, and plastic synapses from a retina onto them.

    The defaults are the poster's equations with fitted values, since the poster prints few.

    Args:
        n_cliques: The number of cliques. To change it, use `scaled`.
        w: The weight within a clique.
        w_link: The weight between partners in different cliques.
        z: The weight between all other pairs.
        gain: The poster's a, in the neuron and in the rule.
        bias: A constant input. Any value but 0 is a departure from the poster.
        tau_u, tau_phi: The time constants of depletion at inhibitory synapses.
        slowdown: How many times slower the excitatory synapses are.
        v_max: A ceiling on the sensory weights. A finite one is a departure from the poster.
        drive: The mean sensory input before learning, which sets the initial weights.
        spread: The relative standard deviation of the initial weights.
        presentations: How long to train. Without a ceiling, longer is not better.
        side: The bars are shown on `side` by `side` pixels. By default there is a bar for each
            clique; with fewer bars, some cliques are spare.
        fade: If given, the rule is followed by `DarkFade` at this multiple of its learning rate.
            That is a departure from the poster, for patterns that overlap.

    The others are those of `Sigmoid`, `FullDepletion`, `TransitionGated` and `RandomBars`.
    """

    n_cliques: int = pj.option(8, at_least=3)
    w: pj.Number = pj.param(0.25, at_least=0)
    w_link: pj.Number = pj.param(0.2, at_least=0)
    z: pj.Number = pj.param(-0.2, at_most=0)
    gain: pj.Number = pj.param(10.0, above=0)
    bias: pj.Number = pj.param(0.0)
    tau_x: pj.Number = pj.param(5.0, "ms", above=0)
    u_max: pj.Number = pj.param(2.0, at_least=1)
    tau_u: pj.Number = pj.param(20.0, "ms", above=0)
    tau_phi: pj.Number = pj.param(250.0, "ms", above=0)
    slowdown: pj.Number = pj.param(5.0, above=0)
    tau_v: pj.Number = pj.param(15.0, above=0)
    tau_decay: pj.Number = pj.param(4e5, "ms", above=0)
    v_ina: pj.Number = pj.param(0.8)
    v_act: pj.Number = pj.param(1.1)
    v_max: pj.Number = pj.param(np.inf, above=0)
    drive: pj.Number = pj.param(0.5, above=0)
    spread: pj.Number = pj.param(0.1, at_least=0, at_most=0.2)
    t_on: pj.Number = pj.param(12.0, "ms", above=0)
    t_off: pj.Number = pj.param(38.0, "ms", at_least=0)
    noise: pj.Number = pj.param(0.0, at_least=0, at_most=1)
    presentations: pj.Number = pj.param(15_000, at_least=0)
    dt: float = pj.option(1.0, "ms", above=0)
    side: int | None = pj.option(None, at_least=1)
    fade: pj.Number | None = pj.param(None, at_least=0)

    def __check_init__(self) -> None:
        check_timing(self.t_on, self.t_off, self.dt)
        steps = self.presentations * (self.t_on + self.t_off) / self.dt
        pj.require(steps <= MOST_STEPS, "So many presentations would take more than 2**30 steps.")
        pj.require(self.presentations % 1 == 0, "presentations must be a whole number.")

    @property
    def cliques(self) -> Cliques:
        """The recurrent wiring."""
        return Cliques(self.n_cliques)

    def train(
        self, patterns: ArrayLike | None = None, *, seed: pj.Seed = 0, overlay: bool = True
    ) -> Trained:
        """Show the network `presentations` patterns, and return what its cliques learned.

        Args:
            patterns: Binary vectors or images, one a row. By default, the bars.
            seed: Sets the initial state and the order of the patterns.
            overlay: Show random unions of the patterns, with one pattern in each on average, as the
                bars problem does. If false, show one row at a time: use that for rows that are
                mixtures already. Without mixtures, cliques come to prefer different patterns, but
                their weights from the other pixels do not shrink, unless the model has a `fade`.

        Raises:
            DivergenceError: The step `dt` is too long for these parameters, or the run overflowed.
                Under `jit` or `vmap` nothing can be raised, and the fields are NaN.
        """
        if patterns is None:
            stimulus = self.bars()
            targets = stimulus.masks().reshape(-1, stimulus.side, stimulus.side)
        else:
            stimulus = self.patterns(patterns, overlay)
            targets = stimulus.patterns
            check_learnable(self, stimulus)
        first = start(self, pj.random_key(seed), stimulus)
        state, zigzag = advance(self, first, stimulus)
        if not pj.is_traced(zigzag):
            check_stable(self, zigzag := float(zigzag))
        return outcome(self, first, state, targets, zigzag)

    def bars(self) -> RandomBars:
        """Return the bars stimulus, with one bar for each clique unless `side` is given."""
        pj.require(
            self.side is not None or self.n_cliques % 2 == 0,
            f"The bars problem needs an even n_cliques, one for each bar, got {self.n_cliques}.",
        )
        side = self.side or self.n_cliques // 2
        return RandomBars(side, t_on=self.t_on, t_off=self.t_off, noise=self.noise)

    def patterns(self, patterns: ArrayLike, overlay: bool = True) -> Patterns:
        """Return a stimulus that shows these patterns with the model's timing and noise."""
        return Patterns(patterns, overlay, t_on=self.t_on, t_off=self.t_off, noise=self.noise)

    def network(self, seed: pj.Seed = 0, stimulus: Presenter | None = None) -> pj.Network:
        """Build the network for a stimulus, by default the bars, with this seed's weights.

        The populations are `retina` and `cells`. The projection `sensory` joins them and learns.
        Among the cells, `excitatory` and `inhibitory` are fixed, and each has its own depletion.
        """
        retina, cliques = self.bars() if stimulus is None else stimulus, self.cliques
        active = retina.mean_active()
        pj.require(active > 0, "Every pattern is blank, so there is nothing to learn.")
        v = _scattered(seed, (cliques.n, retina.n), self.drive / active, self.spread, self.v_max)
        # The rule runs after the neurons have stepped, and the equations use the rate from before.
        rate = pj.Delay(pj.post.rate, self.dt, max_delay=self.dt)
        rule = TransitionGated(
            self.tau_v, self.tau_decay, self.v_ina, self.v_act, self.gain, rate=rate
        )
        fading = [] if self.fade is None else [DarkFade(self.fade / self.tau_v, rate=rate)]

        def recurrent(w: pj.Array, slowdown: pj.Number) -> pj.Projection:
            times = slowdown * self.tau_u, slowdown * self.tau_phi
            synapse = FullDepletion(pj.pre.rate, self.u_max, *times)
            return pj.Projection("cells", "cells", w, connectivity=cliques, synapse=synapse)

        cells = Sigmoid(cliques.n, self.tau_x, self.gain, self.bias, spread=0.1)
        sensory = pj.Projection(
            "retina",
            "cells",
            v,
            pj.chain(rule, *fading, pj.Clip(-np.inf, self.v_max)),
            site="afferent",
            synapse=pj.pre.rate,
            instant=True,
        )
        projections = dict(
            excitatory=recurrent(cliques.weights(self.w, self.w_link), self.slowdown),
            inhibitory=recurrent(cliques.weights(between=self.z), 1.0),
            sensory=sensory,
        )
        return pj.Network(dict(retina=retina, cells=cells), projections, self.dt)


FITTED = CliqueModel()
"""The poster's equations, with values fitted to the number of bars recovered."""

CEILING = CliqueModel(v_max=0.25)
"""`FITTED` with one departure from the poster: a ceiling on the sensory weights."""

AUTHOR = CliqueModel(
    w=1 / 6,
    w_link=1 / 6,
    z=-1 / 7,
    tau_x=20.0,
    u_max=4.0,
    tau_u=30.0,
    tau_phi=60.0,
    tau_v=1.0,
    tau_decay=6e4,
    v_ina=0.3,
    v_act=0.9,
    t_on=30.0,
    t_off=70.0,
    presentations=600,
)
"""The values in the first author's repository (eVarriale/clique-encoding, commit 4fbd50a)."""


def show(model: CliqueModel, network: pj.Network, state: pj.State) -> tuple[pj.State, pj.Array]:
    """Train the model's network up to `model.presentations`; return the state and the zigzag."""
    large = state.weights("sensory").size >= _LARGE and model.fade is None
    return (present_lit if large else present)(network, state, model.presentations)


@pj.precise
@pj.jit
def start(model: CliqueModel, seed: pj.Seed, stimulus: Presenter) -> pj.State:
    """Return the state of the untrained network."""
    return model.network(seed, stimulus).init(seed)


@pj.precise
@pj.jit
def advance(model: CliqueModel, state: pj.State, stimulus: Presenter) -> tuple[pj.State, pj.Array]:
    """Continue training up to `model.presentations`; return the state and the zigzag."""
    return show(model, model.network(0, stimulus), state)


def fields_of(model: CliqueModel, state: pj.State) -> np.ndarray:
    """Return the poster's F, `[clique, pixel]`."""
    w = state.weights("sensory")
    return cast(np.ndarray, model.cliques.means(w if pj.is_traced(w) else np.asarray(w, float)))


@pj.precise
def outcome(
    model: CliqueModel,
    first: pj.State,
    last: pj.State,
    targets: np.ndarray | pj.Array,
    zigzag: pj.Number,
) -> Trained:
    """Measure a run. A traced one could not be refused for diverging, so its fields become NaN."""
    before, after = (fields_of(model, x).reshape(-1, *targets.shape[1:]) for x in (first, last))
    if pj.is_traced(zigzag):
        after = cast(np.ndarray, jnp.where(zigzag <= MOST_ZIGZAG, after, jnp.nan))
    return Trained(after, before, score(after, targets), last, zigzag)


def check_learnable(model: CliqueModel, stimulus: Patterns) -> None:
    """Refuse blank patterns, and warn of a ceiling that is too low for the smallest one."""
    pj.require(stimulus.mean_active() > 0, "Every pattern is blank, so there is nothing to learn.")
    if pj.is_traced((model.v_max, model.v_ina, stimulus.patterns)):
        return
    sizes = stimulus.patterns.reshape(len(stimulus.patterns), -1).sum(1)
    if model.fade is None and (smallest := sizes[sizes > 0].min()) * model.v_max < model.v_ina:
        pj.warn(
            f"A pattern of {smallest} pixels cannot reach the drive v_ina = {model.v_ina:g} under "
            f"v_max = {model.v_max:g}. A ceiling of about {1 / smallest:.2g} suits it."
        )


def check_stable(model: CliqueModel, zigzag: float) -> None:
    """Raise a `DivergenceError` if the Euler steps oscillated or overflowed."""
    if zigzag <= MOST_ZIGZAG:
        return
    symptom = (
        "it reached NaN or infinity"
        if np.isnan(zigzag)
        else f"the rates oscillate from step to step ({zigzag:.0%} of all their change, where "
        f"a sound run stays under {MOST_ZIGZAG:.0%})"
    )
    raise pj.DivergenceError(
        f"The run diverged at dt = {model.dt:g} ms: {symptom}. Halve dt. A higher gain, stronger "
        "inhibition, more cliques or a larger input each need a shorter step."
    )
