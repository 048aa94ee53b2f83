"""The network: two perceptive modules and an associative one, each with its interneurons.

A `Model` holds the parameters, and builds the network that is shown one image. `show` runs it on
image after image, with learning on. `Trained` tests the weights that result, with learning off.
"""

import dataclasses
import functools
import os
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import (
    Array,
    Clamp,
    Dense,
    FanIn,
    InputError,
    Module,
    Network,
    Neuron,
    Number,
    Probe,
    Projection,
    Rule,
    Seed,
    State,
    is_traced,
    jit,
    option,
    param,
    precise,
    random_key,
    require,
    simulate,
    warn,
)
from plasticity_jax.papers.bimodal_memory.measures import identified
from plasticity_jax.papers.bimodal_memory.pairs import Pairs, Sizes, as_pairs, glyphs
from plasticity_jax.papers.bimodal_memory.parts.correlation import template_correlation
from plasticity_jax.papers.bimodal_memory.parts.linear_window import LinearWindowSTDP
from plasticity_jax.papers.bimodal_memory.parts.srm import SpikeResponse, TwoSitePyramidal
from plasticity_jax.papers.bimodal_memory.schedule import (
    STEPS,
    array_module,
    by_pair,
    flipped,
    schedule,
    stream,
)

PERIOD = 10.0  # ms between the spikes of a black pixel.

PRESENTATION = 100.0  # ms for which an image is shown.
PLASTIC = ("feedforward", "feedback", "perceptive_inhibition", "associative_inhibition")
THETA = 38.0  # Fitted, to the letters and digits.


class Rasters(NamedTuple):
    """Spikes as booleans of shape (images, 100 ms, cells). `calcium` is of the perceptive cells."""

    associative: np.ndarray | Array
    perceptive: np.ndarray | Array
    calcium: np.ndarray | Array


class Flash(Module):
    """One spike from each black pixel, at time 0."""

    image: Any

    def __call__(self, t: Any) -> Any:
        return self.image * (t == 0)


class Model(Module):
    """The parameters of the network. The paper gives no values, so all are fitted or chosen.

    Those from `theta` to `t_ca` belong to the `TwoSitePyramidal` cells. `a_*` are the rates of
    `LinearWindowSTDP` at excitatory synapses, and `b_*` those at inhibitory ones. An infinite
    `theta_ca` turns top-down modulation off. A value of None, as `theta` has by default, is chosen
    for the bitmaps: see `suited`.
    """

    theta: Number = param(None)
    tau_m: Number = param(3.6, "ms", above=0)
    tau_s: Number = param(0.6, "ms", above=0)
    eta0: Number = param(22.0)
    tau_eta: Number = param(3.0, "ms", above=0)
    t_abs: Number = param(2.0, "ms", at_least=0)
    theta_ca: Number = param(1.0)
    rho0: Number = param(100.0)
    tau_rho: Number = param(4.5, "ms", above=0)
    t_bap: Number = param(5.0, "ms", at_least=0)
    t_ca: Number = param(8.0, "ms", at_least=0)
    a_plus: Number = param(1.5e-4, at_least=0, at_most=1)
    a_minus: Number = param(7e-5, at_least=0, at_most=1)
    b_plus: Number = param(0.012, at_least=0, at_most=1)
    b_minus: Number = param(0.03, at_least=0, at_most=1)
    t_plus: Number = param(10.0, "ms", above=0)
    t_minus: Number = param(25.0, "ms", above=0)
    n_associative: int = option(100, at_least=2)
    engine: str = option("auto", choices=("auto", "clock", "event"))

    def __check_init__(self) -> None:
        require(self.tau_s < self.tau_m, "tau_s, the rise time, must be shorter than tau_m.")

    def train(
        self,
        pairs: Pairs | str | os.PathLike[str] | None = None,
        *,
        seed: Seed = 0,
        fixed: int = STEPS,
        shuffled: int = STEPS,
        check: bool = True,
    ) -> "Trained":
        """Run the paper's protocol on a new network, with learning on throughout.

        Args:
            pairs: `Pairs`, or the path of a file of bitmaps. By default, the letters and digits.
            fixed: The number of steps that show all pairs in their given order, for 100 ms each.
            shuffled: The number of steps that follow, each in a new random order.
            check: Let a `Memory` test every pair at the end, and warn of those that it does not
                recall. Under `jit` or `vmap` there is no such test: use `recall_scores`.
        """
        if (
            not all(isinstance(n, int) and n >= 0 for n in (fixed, shuffled))
            or not fixed + shuffled
        ):
            raise InputError(
                f"fixed and shuffled count steps, at least one in all: "
                f"got {fixed!r} and {shuffled!r}."
            )
        pairs = as_pairs(pairs)
        model = self.suited(pairs)
        if problem := model.misfit(pairs):
            warn(problem)
        order = schedule(len(pairs), seed, fixed, shuffled)
        images = array_module(order).asarray(pairs.images)[order.ravel()]
        state, rasters = show(model, pairs.sizes, model.init(pairs.sizes, seed), images)
        trained = Trained(model, pairs, state, Rasters(*(by_pair(x, order) for x in rasters)))
        if check and not is_traced(state) and (problem := model.shortfall(trained)):
            warn(problem)
        return trained

    def suited(self, pairs: Pairs | None = None) -> Self:
        """Fill in the values that are None, for these pairs or else for the letters and digits.

        `theta` must lie just above the drive of one volley. It is the fitted 38 where that suits
        the pairs, and otherwise 0.55 times their black pixels.
        """
        if self.theta is not None:
            return self
        model = dataclasses.replace(self, theta=THETA)
        if pairs is None or not model.misfit(pairs):
            return model
        return dataclasses.replace(self, theta=0.55 * float(pairs.images.sum(1).mean()))

    def shortfall(self, trained: "Trained") -> str:
        """Say what a trained network should do and does not. The paper's promises no recall."""
        return ""

    def perceptive(self, n: int) -> TwoSitePyramidal:
        """Return `n` pyramidal cells of the perceptive modules."""
        soma = self.suited().theta, self.tau_m, self.tau_s, self.eta0, self.tau_eta, self.t_abs
        return TwoSitePyramidal(
            n,
            *soma,
            theta_ca=self.theta_ca,
            rho0=self.rho0,
            tau_rho=self.tau_rho,
            t_bap=self.t_bap,
            t_ca=self.t_ca,
        )

    def associative(self) -> SpikeResponse:
        """Return the associative pyramidal cells. They have no apical input."""
        soma = self.suited().theta, self.tau_m, self.tau_s, self.eta0, self.tau_eta, self.t_abs
        return SpikeResponse(self.n_associative, *soma)

    def excitatory_rules(self) -> tuple[Rule, Rule]:
        """Return the rules of the feedforward and of the feedback synapses."""
        rule = LinearWindowSTDP(self.a_plus, self.a_minus, self.t_plus, self.t_minus)
        return rule, rule

    def inhibitory_rule(self) -> Rule:
        """Return the rule of the inhibitory synapses, which acts on their magnitude."""
        return LinearWindowSTDP(self.b_plus, self.b_minus, self.t_plus, self.t_minus)

    def frozen(self) -> "Model":
        """Return the same model with all learning off."""
        return dataclasses.replace(self, a_plus=0.0, a_minus=0.0, b_plus=0.0, b_minus=0.0)

    def misfit(self, pairs: Pairs) -> str:
        """Say why the values that were given do not suit some bitmaps, or return no text."""
        black, given = pairs.images.sum(1).mean(), self.theta is not None
        if (
            not given
            or pairs == glyphs()
            or is_traced(self.theta)
            or 0.5 <= self.theta / black <= 0.6
        ):
            return ""
        return (
            f"theta={self.theta:g} does not suit pairs of {black:.0f} black pixels: the "
            f"associative cells will fire all together or hardly at all. Try {0.55 * black:.3g}."
        )

    def network(self, sizes: Sizes, image: Number = 0.0) -> Network:
        """Build the network that is shown one image. Its weights come from `init`.

        The population `perceptive` holds both perceptive modules, one after the other. They share
        no synapse, because inhibition stays within a module.
        """
        n, (forward, backward) = sum(sizes), self.excitatory_rules()
        inhibitory = self.inhibitory_rule()
        populations: dict[str, Neuron] = dict(
            pixels=Clamp(n, dict(spike=Flash(image)), PERIOD),
            perceptive=self.perceptive(n),
            associative=self.associative(),
        )
        projections = dict(
            stimulus=Projection(
                "pixels", "perceptive", connectivity=_one_to_one(n), site="forced", instant=True
            ),
            feedforward=_plastic("perceptive", "associative", "basal", forward),
            feedback=_plastic("associative", "perceptive", "apical", backward),
        )
        for name, mask in self._inhibition_masks(sizes).items():
            relay = f"{name}_interneurons"
            populations[relay] = _interneurons(len(mask))
            projections[f"{name}_relay"] = Projection(
                name, relay, connectivity=_one_to_one(len(mask))
            )
            projections[f"{name}_inhibition"] = _plastic(
                relay, name, "inhibitory", inhibitory, mask
            )
        if self.engine != "auto":
            for name in PLASTIC:
                projections[name] = dataclasses.replace(projections[name], engine=self.engine)
        return Network(populations, projections, dt=1.0)

    def init(self, sizes: Sizes, seed: Seed = 0) -> State:
        """Return a network at rest, with weights drawn uniformly between 0 and 1."""
        return _initial_state(self, sizes, random_key(seed))

    def _inhibition_masks(self, sizes: Sizes) -> dict[str, np.ndarray]:
        """An interneuron inhibits every pyramidal cell of its module but its own."""
        modules = dict(
            perceptive=np.repeat([0, 1], sizes), associative=np.ones(self.associative().n)
        )
        return {k: (x[:, None] == x) & ~np.eye(len(x), dtype=bool) for k, x in modules.items()}


def _interneurons(n: int) -> SpikeResponse:
    # The after-potential cancels the slow part of the input that caused the spike. So the cell
    # fires exactly once, 1 ms after each spike of its pyramidal cell.
    slow, fast = np.exp(-1 / 3.6), np.exp(-1 / 0.6)
    eta0 = slow / (slow - fast)
    return SpikeResponse(n, theta=0.5, tau_m=3.6, tau_s=0.6, eta0=eta0, tau_eta=3.6, t_abs=0.0)


def _one_to_one(n: int) -> FanIn:
    return FanIn(sources=np.arange(n)[:, None])


def _plastic(source: str, target: str, site: str, rule: Rule, mask: Any = None) -> Projection:
    return Projection(source, target, 0.0, rule, Dense(mask), site, ties="ignore")


@precise
@functools.partial(jit, static_argnames="sizes")
def _initial_state(model: Model, sizes: Sizes, seed: Any) -> State:
    network, weights = model.network(sizes), {}
    state, key = network.init(seed), stream(seed, "weights")
    shapes = [state.weights(name).shape for name in PLASTIC]
    ends = np.cumsum([rows * columns for rows, columns in shapes])
    draws = jnp.split(jax.random.uniform(key, (int(ends[-1]),), "float32"), ends[:-1])
    for name, shape, w in zip(PLASTIC, shapes, draws, strict=True):
        weights[f"{name}.w"] = network.projections[name].connectivity.only_existing(
            w.reshape(shape)
        )
    return state.edit(weights)


@precise
@functools.partial(jit, static_argnames="sizes")
def _present(model: Model, sizes: Sizes, state: State, image: Any) -> tuple[State, Rasters]:
    signals = "associative.spike", "perceptive.spike", "perceptive.apical.spike"
    record = [Probe(signal, reduce="last") for signal in signals]
    run = simulate(model.network(sizes, image), PRESENTATION, state=state, record=record)
    return run.state, Rasters(*(run.records[signal] > 0 for signal in signals))


@precise
def show(model: Model, sizes: Sizes, state: State, images: Any) -> tuple[State, Rasters]:
    """Show each row of `images` for 100 ms, with no pause; return the new state and the spikes."""
    if is_traced((model, state, images)):
        return jax.lax.scan(lambda s, x: _present(model, sizes, s, x), state, jnp.asarray(images))
    rasters = []  # A loop here lets protocols of every length share one compilation.
    for image in np.asarray(images, bool):
        state, spikes = _present(model, sizes, state, image)
        rasters.append(spikes)
    return state, Rasters(*map(np.stack, zip(*rasters, strict=True)))


@precise
def _at_rest(model: Model, sizes: Sizes, state: State) -> State:
    """Return a new network with the weights of a state, and in its precision."""
    return model.init(sizes).edit({f"{k}.w": state.weights(k) for k in PLASTIC})


@dataclasses.dataclass(frozen=True, repr=False)
class Trained:
    """A network after its protocol, as `train` returns it.

    `rasters` holds every spike, in the shape (steps, pairs, ms, cells), sorted by pair.
    """

    model: Model
    pairs: Pairs
    state: State
    rasters: Rasters

    def __repr__(self) -> str:
        return f"<{type(self.model).__name__} trained on {', '.join(self.pairs.names)}>"

    def respond(self, images: ArrayLike) -> Rasters:
        """Show each row of pixels to the network at rest, with learning off; return the spikes."""
        model, sizes = self.model.frozen(), self.pairs.sizes
        shown = array_module(images).asarray(images)
        fits = shown.shape[1:] == (sum(sizes),) and shown.size > 0
        require(fits, f"images needs the shape (images, {sum(sizes)}), got {shown.shape}.")
        rest = _at_rest(model, sizes, self.state)

        def one(image: Any) -> Rasters:
            return Rasters(*(x[0] for x in show(model, sizes, rest, image[None])[1]))

        if is_traced((model, rest, shown)):
            return jax.lax.map(one, jnp.asarray(shown))
        return Rasters(*map(np.stack, zip(*map(one, shown), strict=True)))

    def recall(
        self, *, first: ArrayLike | None = None, second: ArrayLike | None = None
    ) -> np.ndarray | Array:
        """Show a bitmap to one module alone; return the other's spike counts, as a picture.

        Give `first` or `second`: one bitmap, or an array of them.
        """
        if (first is None) == (second is None):
            raise InputError("recall needs a bitmap for one side: give first= or second=.")
        cue, shapes = first, [self.pairs.first.shape[1:], self.pairs.second.shape[1:]]
        if first is None:
            cue, shapes = second, shapes[::-1]
        xp = array_module(cue)
        cue, (shown, silent) = xp.asarray(cue), shapes
        if cue.shape[-2:] != shown or cue.size == 0:
            raise InputError(f"This module takes bitmaps of shape {shown}, got {cue.shape}.")
        require((cue == 0) | (cue == 1), "A bitmap must hold only 0 and 1.")
        pixels, n = cue.reshape(-1, shown[0] * shown[1]).astype(bool), silent[0] * silent[1]
        images = xp.pad(pixels, ((0, 0), (n, 0) if first is None else (0, n)))
        counts = self.respond(images).perceptive.sum(1)
        counts = counts[:, :n] if first is None else counts[:, -n:]
        return counts.reshape(*cue.shape[:-2], *silent)

    def recall_scores(self, noise: Number = 0.0, seed: Seed = 0) -> dict[str, Number]:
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
