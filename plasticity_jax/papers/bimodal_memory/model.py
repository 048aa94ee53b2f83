"""The network: two perceptive modules and an associative one, each with its interneurons.

A `Model` holds the parameters, and builds the network that is shown one image. `show` runs it on
image after image, with learning on. `Trained` tests the weights that result, with learning off.

    pixels -> perceptive  -- feedforward, basal -->  associative
                  |  ^    <-- feedback, apical ----      |  ^
                  v  |                                   v  |
              interneurons                           interneurons

The step is 1 ms. The four projections in `PLASTIC` learn; those from the pixels and onto the
interneurons only pass each spike on.
"""

import dataclasses
import functools
import os
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

import plasticity_jax as pj
from plasticity_jax.papers.bimodal_memory.measures import identified, recognised
from plasticity_jax.papers.bimodal_memory.pairs import Pairs, Sizes, as_pairs, glyphs
from plasticity_jax.papers.bimodal_memory.parts.correlation import template_correlation
from plasticity_jax.papers.bimodal_memory.parts.linear_window import LinearWindowSTDP
from plasticity_jax.papers.bimodal_memory.parts.srm import SpikeResponse, TwoSitePyramidal
from plasticity_jax.papers.bimodal_memory.schedule import (
    PERIOD,
    STEPS,
    by_pair,
    flipped,
    schedule,
    stream,
)

PRESENTATION = 100.0  # ms for which an image is shown.
PLASTIC = ("feedforward", "feedback", "perceptive_inhibition", "associative_inhibition")


class Rasters(NamedTuple):
    """Spikes as booleans of shape (images, 100 ms, cells). `calcium` is of the perceptive cells."""

    associative: np.ndarray | pj.Array
    perceptive: np.ndarray | pj.Array
    calcium: np.ndarray | pj.Array


class Flash(pj.Module):
    """One spike from each black pixel, at time 0."""

    image: pj.Number

    def __call__(self, t: pj.Array) -> pj.Number:
        return self.image * (t == 0)


class Model(pj.Module):
    """The parameters of the network. The paper gives no values, so all are fitted or chosen.

    Those from `theta` to `t_ca` belong to the `TwoSitePyramidal` cells. `a_*` are the rates of
    `LinearWindowSTDP` at excitatory synapses, and `b_*` those at inhibitory ones. An infinite
    `theta_ca` turns top-down modulation off. A value of None, as `theta` has by default, is chosen
    for the bitmaps: see `suited`.

    Each feedforward synapse has a delay of its own, from 0 to `max_delay` whole ms. That is an
    inference: the paper names none. With one delay for all, STDP makes all cells alike.
    """

    theta: pj.Number = pj.param(None)
    tau_m: pj.Number = pj.param(1.5, "ms", above=0)
    tau_s: pj.Number = pj.param(0.63, "ms", above=0)
    eta0: pj.Number = pj.param(4.6)
    tau_eta: pj.Number = pj.param(3.2, "ms", above=0)
    t_abs: pj.Number = pj.param(3.0, "ms", at_least=0)
    theta_ca: pj.Number = pj.param(0.3)
    rho0: pj.Number = pj.param(137.0)
    tau_rho: pj.Number = pj.param(3.3, "ms", above=0)
    t_bap: pj.Number = pj.param(3.0, "ms", at_least=0)
    t_ca: pj.Number = pj.param(8.0, "ms", at_least=0)
    a_plus: pj.Number = pj.param(0.143, at_least=0, at_most=1)
    a_minus: pj.Number = pj.param(0.121, at_least=0, at_most=1)
    b_plus: pj.Number = pj.param(0.245, at_least=0, at_most=1)
    b_minus: pj.Number = pj.param(0.0134, at_least=0, at_most=1)
    t_plus: pj.Number = pj.param(15.4, "ms", above=0)
    t_minus: pj.Number = pj.param(22.8, "ms", above=0)
    n_associative: int = pj.option(100, at_least=2)
    engine: str = pj.option("auto", choices=("auto", "clock", "event"))
    max_delay: int = pj.option(4, "ms", at_least=0)

    # The fitted `theta`, and the lowest, usual and highest that suit one black pixel of a pair.
    _theta: ClassVar[float] = 18.5
    _theta_per_pixel: ClassVar[tuple[float, float, float]] = (0.26, 0.27, 0.28)
    _from_rest: ClassVar[bool] = False  # The default of `respond`.

    def __check_init__(self) -> None:
        pj.require(self.tau_s < self.tau_m, "tau_s, the rise time, must be shorter than tau_m.")

    def train(
        self,
        pairs: Pairs | str | os.PathLike[str] | None = None,
        *,
        seed: pj.Seed = 0,
        fixed: int = STEPS,
        shuffled: int = STEPS,
        check: bool = True,
    ) -> "Trained":
        """Run the paper's protocol on a new network, with learning on throughout.

        Args:
            pairs: `Pairs`, or the path of a file of bitmaps. By default, the letters and digits.
            fixed: The number of steps that show all pairs in their given order, for 100 ms each.
            shuffled: The number of steps that follow, each in a new random order.
            check: Warn of pairs that get no response or, in a `Memory`, are not recalled. Under
                `jit` or `vmap` there can be no warning: read `rasters` or `recalled`.
        """
        steps = fixed, shuffled
        counts = all(isinstance(n, int) and n >= 0 for n in steps) and any(steps)
        pj.require(counts, f"fixed and shuffled count steps, at least one in all: got {steps}.")
        pairs = as_pairs(pairs)
        model = self.suited(pairs)
        if problem := model.misfit(pairs):
            pj.warn(problem)
        order = schedule(len(pairs), seed, fixed, shuffled)
        images = pj.numpy_for(order).asarray(pairs.images)[order.ravel()]
        state, rasters = show(model, pairs.sizes, model.init(pairs.sizes, seed), images)
        trained = Trained(model, state, Rasters(*(by_pair(x, order) for x in rasters)), pairs)
        if check and not pj.is_traced(state) and (problem := model.shortfall(trained)):
            pj.warn(problem)
        return trained

    def suited(self, pairs: Pairs | None = None) -> Self:
        """Fill in the values that are None, for these pairs or else for the letters and digits.

        `theta` must match the drive of one volley. It is the fitted value where that suits the
        pairs, and otherwise in proportion to their black pixels.
        """
        if self.theta is not None:
            return self
        model = dataclasses.replace(self, theta=self._theta)
        if pairs is None or not model.misfit(pairs):
            return model
        return dataclasses.replace(self, theta=self._theta_per_pixel[1] * pairs.black)

    def shortfall(self, trained: "Trained") -> str:
        """Say what a trained network should do and does not. The paper's promises no recall."""
        silent = np.flatnonzero(~trained.rasters.associative[-1].any((1, 2)))
        if not len(silent):
            return ""
        return (
            "In the last step, no associative cell fired for these pairs: "
            f"{', '.join(trained.pairs.names[k] for k in silent)}. Lower theta, or use pairs with "
            "more nearly the same number of black pixels."
        )

    def perceptive(self, n: int) -> TwoSitePyramidal:
        """Return `n` pyramidal cells of the perceptive modules."""
        calcium = {k: getattr(self, k) for k in ("theta_ca", "rho0", "tau_rho", "t_bap", "t_ca")}
        return TwoSitePyramidal(n, *self._soma(), **calcium)

    def associative(self) -> SpikeResponse:
        """Return the associative pyramidal cells. They have no apical input."""
        return SpikeResponse(self.n_associative, *self._soma())

    def excitatory_rules(self) -> tuple[pj.Rule, pj.Rule]:
        """Return the rules of the feedforward and of the feedback synapses."""
        rule = LinearWindowSTDP(self.a_plus, self.a_minus, self.t_plus, self.t_minus)
        return rule, rule

    def inhibitory_rule(self) -> pj.Rule:
        """Return the rule of the inhibitory synapses, which acts on their magnitude."""
        return LinearWindowSTDP(self.b_plus, self.b_minus, self.t_plus, self.t_minus)

    def frozen(self) -> "Model":
        """Return the same model with all learning off."""
        return dataclasses.replace(self, a_plus=0.0, a_minus=0.0, b_plus=0.0, b_minus=0.0)

    def misfit(self, pairs: Pairs) -> str:
        """Say why the values that were given do not suit some bitmaps, or return no text."""
        (low, usual, high), black = self._theta_per_pixel, pairs.black
        if pairs == glyphs():  # Leave room to explore the fit.
            low, high = low / 1.5, high * 1.5
        if self.theta is None or pj.is_traced(self.theta) or low <= self.theta / black <= high:
            return ""
        return (
            f"theta={self.theta:g} does not suit pairs of {black:.0f} black pixels: the "
            f"associative cells will fire all together or hardly at all. Try {usual * black:.3g}."
        )

    def network(self, sizes: Sizes, image: pj.Number = 0.0, seed: pj.Seed = 0) -> pj.Network:
        """Build the network that is shown one image. The seed draws its delays, `init` its weights.

        The population `perceptive` holds both perceptive modules, one after the other. They share
        no synapse, because inhibition stays within a module.

        Args:
            sizes: The number of pixels on each side, as in `Pairs.sizes`.
            image: 0 or 1 for each pixel of both sides, as in a row of `Pairs.images`.
        """
        n, (forward, backward) = sum(sizes), self.excitatory_rules()
        inhibitory = self.inhibitory_rule()
        populations: dict[str, pj.Neuron] = dict(
            pixels=pj.Clamp(n, dict(spike=Flash(image)), PERIOD),
            perceptive=self.perceptive(n),
            associative=self.associative(),
        )
        projections = dict(
            stimulus=pj.Projection(
                "pixels", "perceptive", connectivity=_one_to_one(n), site="forced", instant=True
            ),
            feedforward=_plastic("perceptive", "associative", "basal", forward),
            feedback=_plastic("associative", "perceptive", "apical", backward),
        )
        if self.max_delay:
            key, shape = stream(pj.random_key(seed), "delays"), (self.associative().n, n)
            delays = jnp.floor(jax.random.uniform(key, shape, "float32") * (self.max_delay + 1))
            projections["feedforward"] = dataclasses.replace(
                projections["feedforward"], axonal_delay=delays, max_delay=self.max_delay
            )
        for name, mask in self._inhibition_masks(sizes).items():
            relay = f"{name}_interneurons"
            populations[relay] = _interneurons(len(mask))
            projections[f"{name}_relay"] = pj.Projection(
                name, relay, connectivity=_one_to_one(len(mask))
            )
            projections[f"{name}_inhibition"] = _plastic(
                relay, name, "inhibitory", inhibitory, mask
            )
        if self.engine != "auto":
            for name in PLASTIC:
                projections[name] = dataclasses.replace(projections[name], engine=self.engine)
        return pj.Network(populations, projections, dt=1.0)

    def init(self, sizes: Sizes, seed: pj.Seed = 0) -> pj.State:
        """Return a network at rest, with weights drawn uniformly between 0 and 1.

        The state keeps the seed, so `show` finds the same delays in every presentation.
        """
        return _initial_state(self.suited(), sizes, pj.random_key(seed))

    def _soma(self) -> tuple[pj.Number, ...]:
        return self.suited().theta, self.tau_m, self.tau_s, self.eta0, self.tau_eta, self.t_abs

    def _inhibition_masks(self, sizes: Sizes) -> dict[str, np.ndarray]:
        """An interneuron inhibits every pyramidal cell of its module but its own."""
        modules = dict(
            perceptive=np.repeat([0, 1], sizes), associative=np.ones(self.associative().n)
        )
        return {k: (x[:, None] == x) & ~np.eye(len(x), dtype=bool) for k, x in modules.items()}


class OneDelay(Model):
    """The network with one delay for all synapses, and the values that were fitted to that.

    Its excitatory STDP is nearly off, and top-down input fires every associative cell.
    """

    tau_m: pj.Number = 3.6
    tau_s: pj.Number = 0.6
    eta0: pj.Number = 22.0
    tau_eta: pj.Number = 3.0
    t_abs: pj.Number = 2.0
    theta_ca: pj.Number = 1.0
    rho0: pj.Number = 100.0
    tau_rho: pj.Number = 4.5
    t_bap: pj.Number = 5.0
    a_plus: pj.Number = 1.5e-4
    a_minus: pj.Number = 7e-5
    b_plus: pj.Number = 0.012
    b_minus: pj.Number = 0.03
    t_plus: pj.Number = 10.0
    t_minus: pj.Number = 25.0
    max_delay: int = 0

    _theta: ClassVar[float] = 38.0
    _theta_per_pixel: ClassVar[tuple[float, float, float]] = (0.5, 0.55, 0.6)
    _from_rest: ClassVar[bool] = True


def _interneurons(n: int) -> SpikeResponse:
    """Return cells that fire exactly once, 1 ms after each spike of their pyramidal cell.

    For that, the after-potential cancels the slow part of the input that caused the spike.
    """
    slow, fast = np.exp(-1 / 3.6), np.exp(-1 / 0.6)
    eta0 = slow / (slow - fast)
    return SpikeResponse(n, theta=0.5, tau_m=3.6, tau_s=0.6, eta0=eta0, tau_eta=3.6, t_abs=0.0)


def _one_to_one(n: int) -> pj.FanIn:
    return pj.FanIn(sources=np.arange(n)[:, None])


def _plastic(
    source: str, target: str, site: str, rule: pj.Rule, mask: np.ndarray | None = None
) -> pj.Projection:
    return pj.Projection(source, target, 0.0, rule, pj.Dense(mask), site, ties="ignore")


@pj.precise
@functools.partial(pj.jit, static_argnames="sizes")
def _initial_state(model: Model, sizes: Sizes, seed: pj.Array) -> pj.State:
    """Draw all plastic weights as one vector, and cut it up among the projections."""
    network, weights = model.network(sizes, seed=seed), {}
    state, key = network.init(seed), stream(seed, "weights")
    shapes = [state.weights(name).shape for name in PLASTIC]
    ends = np.cumsum([rows * columns for rows, columns in shapes])
    draws = jnp.split(jax.random.uniform(key, (int(ends[-1]),), "float32"), ends[:-1])
    for name, shape, w in zip(PLASTIC, shapes, draws, strict=True):
        weights[f"{name}.w"] = network.projections[name].connectivity.only_existing(
            w.reshape(shape)
        )
    return state.edit(weights)


@pj.precise
@functools.partial(pj.jit, static_argnames="sizes")
def _present(
    model: Model, sizes: Sizes, state: pj.State, image: np.ndarray | pj.Array
) -> tuple[pj.State, Rasters]:
    """Show one image for 100 ms, going on from `state`."""
    signals = "associative.spike", "perceptive.spike", "perceptive.apical.spike"
    record = [pj.Probe(signal, reduce="last") for signal in signals]
    network = model.network(sizes, image, state.seed)
    run = pj.simulate(network, PRESENTATION, state=state, record=record)
    return run.state, Rasters(*(run.records[signal] > 0 for signal in signals))


@pj.precise
def show(
    model: Model, sizes: Sizes, state: pj.State, images: np.ndarray | pj.Array
) -> tuple[pj.State, Rasters]:
    """Show each row of `images` for 100 ms, with no pause; return the new state and the spikes."""
    model = model.suited()  # A value that is still None would compile the same network again.
    if pj.is_traced((model, state, images)):
        return jax.lax.scan(lambda s, x: _present(model, sizes, s, x), state, jnp.asarray(images))
    rasters = []  # A loop here lets protocols of every length share one compilation.
    for image in np.asarray(images, bool):
        state, spikes = _present(model, sizes, state, image)
        rasters.append(spikes)
    return state, Rasters(*map(np.stack, zip(*rasters, strict=True)))


@pj.precise
def _at_rest(model: Model, sizes: Sizes, state: pj.State) -> pj.State:
    """Return a new network with the weights and delays of a state, and in its precision."""
    return model.init(sizes, state.seed).edit({f"{k}.w": state.weights(k) for k in PLASTIC})


class Trained(pj.Module):
    """A network after its protocol, as `train` returns it.

    `rasters` holds every spike, in the shape (steps, pairs, ms, cells), sorted by pair.
    """

    model: Model
    state: pj.State
    rasters: Rasters
    pairs: Pairs = pj.option()

    def __repr__(self) -> str:
        return f"<{type(self.model).__name__} trained on {', '.join(self.pairs.names)}>"

    @property
    @pj.precise
    def recalled(self) -> np.ndarray | pj.Array:
        """Test each pair: does each bitmap alone bring up a faithful picture of the other?"""
        first, second = self.pairs.first, self.pairs.second
        forward = recognised(template_correlation(self.recall(first=first), second))
        return forward & recognised(template_correlation(self.recall(second=second), first))

    def respond(self, images: ArrayLike, *, from_rest: bool | None = None) -> Rasters:
        """Show each row of pixels by itself, with learning off, and return the spikes.

        A `Model` goes on from the end of its training, since the paper's protocol has no pauses.
        With top-down input it needs that: its cells have learned to fire at the echo, and the
        echo needs their feedback. `OneDelay` and `Memory` start `from_rest`.
        """
        model, sizes = self.model.frozen(), self.pairs.sizes
        shown = pj.numpy_for(images).asarray(images)
        fits = shown.shape[1:] == (sum(sizes),) and shown.size > 0
        pj.require(fits, f"images needs the shape (images, {sum(sizes)}), got {shown.shape}.")
        resting = model._from_rest if from_rest is None else from_rest
        start = _at_rest(model, sizes, self.state) if resting else self.state

        def one(image: np.ndarray | pj.Array) -> Rasters:
            return Rasters(*(x[0] for x in show(model, sizes, start, image[None])[1]))

        if pj.is_traced((model, start, shown, jnp.zeros(()))):
            return jax.lax.map(one, jnp.asarray(shown))
        return Rasters(*map(np.stack, zip(*map(one, shown), strict=True)))

    def recall(
        self, *, first: ArrayLike | None = None, second: ArrayLike | None = None
    ) -> np.ndarray | pj.Array:
        """Show a bitmap to one module alone; return the other's spike counts, as a picture.

        Give `first` or `second`: one bitmap, or an array of them.
        """
        if (first is None) == (second is None):
            raise pj.InputError("recall needs a bitmap for one side: give first= or second=.")
        cue, shapes = first, [self.pairs.first.shape[1:], self.pairs.second.shape[1:]]
        if first is None:
            cue, shapes = second, shapes[::-1]
        xp = pj.numpy_for(cue)
        cue, (shown, silent) = xp.asarray(cue), shapes
        if cue.shape[-2:] != shown or cue.size == 0:
            raise pj.InputError(f"This module takes bitmaps of shape {shown}, got {cue.shape}.")
        pj.require((cue == 0) | (cue == 1), "A bitmap must hold only 0 and 1.")
        pixels, n = cue.reshape(-1, shown[0] * shown[1]).astype(bool), silent[0] * silent[1]
        images = xp.pad(pixels, ((0, 0), (n, 0) if first is None else (0, n)))
        counts = self.respond(images).perceptive.sum(1)
        counts = counts[:, :n] if first is None else counts[:, -n:]
        return counts.reshape(*cue.shape[:-2], *silent)

    @pj.precise
    def recall_scores(self, noise: pj.Number = 0.0, seed: pj.Seed = 0) -> dict[str, pj.Number]:
        """Cue with every bitmap in turn, with the share `noise` of its pixels inverted.

        `forward` and `backward` are the shares of pairs for which the silent module's spike counts
        correlate best with the right partner, from the first side and from the second. A silent
        module scores chance. `fidelity` is the mean correlation with the partner, and `spikes`
        the silent module's mean number of spikes.
        """
        sides = dict(first=self.pairs.first, second=self.pairs.second)
        directions = [("forward", "first", "second"), ("backward", "second", "first")]
        scores, fidelity, spikes = {}, 0.0, 0.0
        for k, (name, shown, silent) in enumerate(directions):
            clean = sides[shown].reshape(len(self.pairs), -1)
            cues = flipped(np.tile(clean, (2, 1)), noise, seed).reshape(2, *sides[shown].shape)
            counts = self.recall(**{shown: cues[k]})  # Each direction has noise of its own.
            r = template_correlation(counts, sides[silent])
            scores[name] = identified(r)
            fidelity += r.diagonal().mean() / 2
            spikes += counts.sum((1, 2)).mean() / 2
        return scores | dict(fidelity=fidelity, spikes=spikes)
