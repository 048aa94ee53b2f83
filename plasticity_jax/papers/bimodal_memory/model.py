"""The network: two perceptive modules and an associative one, each with its interneurons."""

import dataclasses
import functools
import os
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax import (
    Clamp,
    Dense,
    FanIn,
    InputError,
    Module,
    Network,
    Neuron,
    Number,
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
    warn,
)
from plasticity_jax.papers.bimodal_memory.pairs import Pairs, Sizes, as_pairs, glyphs
from plasticity_jax.papers.bimodal_memory.parts.linear_window import LinearWindowSTDP
from plasticity_jax.papers.bimodal_memory.parts.srm import SpikeResponse, TwoSitePyramidal
from plasticity_jax.papers.bimodal_memory.schedule import (
    STEPS,
    array_module,
    by_pair,
    schedule,
    stream,
)
from plasticity_jax.papers.bimodal_memory.simulation import PLASTIC, Rasters, Trained, show

PERIOD = 10.0  # ms between the spikes of a black pixel.

THETA = 38.0  # Fitted, to the letters and digits.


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
    ) -> Trained:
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

    def shortfall(self, trained: Trained) -> str:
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
    draws = jnp.split(jax.random.uniform(key, (ends[-1],), "float32"), ends[:-1])
    for name, shape, w in zip(PLASTIC, shapes, draws, strict=True):
        weights[f"{name}.w"] = network.projections[name].connectivity.only_existing(
            w.reshape(shape)
        )
    return state.edit(weights)
