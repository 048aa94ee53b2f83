"""Show patterns to a network, and test one that has been trained."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import DivergenceError, Network, State, is_traced, jit, precise, require, warn
from plasticity_jax.papers.clique_bars.measures import Score, score
from plasticity_jax.papers.clique_bars.parts.patterns import Patterns, Presenter
from plasticity_jax.papers.clique_bars.pulses import present, present_lit

if TYPE_CHECKING:
    from plasticity_jax.papers.clique_bars.model import CliqueModel

MOST_ZIGZAG = 0.15
"""The largest share of the change in the rates that may be step-to-step oscillation."""

_LARGE = 10_000  # From this many sensory synapses on, it pays to leave out the dark pixels.


def show(model: "CliqueModel", network: Network, state: State) -> tuple[State, Any]:
    """Train the model's network up to `model.presentations`; return the state and the zigzag."""
    large = state.weights("sensory").size >= _LARGE and model.fade is None
    return (present_lit if large else present)(network, state, model.presentations)


@precise
@jit
def start(model: "CliqueModel", seed: Any, stimulus: Presenter) -> State:
    """Return the state of the untrained network."""
    return model.network(seed, stimulus).init(seed)


@precise
@jit
def advance(model: "CliqueModel", state: State, stimulus: Presenter) -> tuple[State, Any]:
    """Continue training up to `model.presentations`; return the state and the zigzag."""
    return show(model, model.network(0, stimulus), state)


def fields_of(model: "CliqueModel", state: State) -> np.ndarray:
    """Return the poster's F, `[clique, pixel]`."""
    w: Any = state.weights("sensory")
    return model.cliques.means(w if is_traced(w) else np.asarray(w, float))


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
    state: State
    zigzag: float

    def respond(self, patterns: ArrayLike) -> np.ndarray:
        """Return the mean drive that a pattern, or each of an array of them, gives each clique.

        This is the poster's R. The last axis of the result is the clique.
        """
        xp: Any = jnp if is_traced((patterns, self.fields)) else np
        shown, shape = xp.asarray(patterns), self.fields.shape[1:]
        fits = shown.shape[-len(shape) :] == shape
        require(fits, f"This network takes patterns of shape {shape}, got {shown.shape}.")
        require((shown == 0) | (shown == 1), "A pattern must hold only 0 and 1.")
        return precise(xp.tensordot)(shown, xp.moveaxis(self.fields, 0, -1), len(shape))


@precise
def outcome(model: "CliqueModel", first: State, last: State, targets: Any, zigzag: Any) -> Trained:
    """Measure a run. A traced one could not be refused for diverging, so its fields become NaN."""
    before, after = (fields_of(model, x).reshape(-1, *targets.shape[1:]) for x in (first, last))
    if is_traced(zigzag):
        after = jnp.where(zigzag <= MOST_ZIGZAG, after, jnp.nan)
    return Trained(after, before, score(after, targets), last, zigzag)


def check_learnable(model: "CliqueModel", stimulus: Patterns) -> None:
    """Refuse blank patterns, and warn of a ceiling that is too low for the smallest one."""
    require(stimulus.mean_active() > 0, "Every pattern is blank, so there is nothing to learn.")
    if is_traced((model.v_max, model.v_ina, stimulus.patterns)):
        return
    sizes = stimulus.patterns.reshape(len(stimulus.patterns), -1).sum(1)
    if model.fade is None and (smallest := sizes[sizes > 0].min()) * model.v_max < model.v_ina:
        warn(
            f"A pattern of {smallest} pixels cannot reach the drive v_ina = {model.v_ina:g} under "
            f"v_max = {model.v_max:g}. A ceiling of about {1 / smallest:.2g} suits it."
        )


def check_stable(model: "CliqueModel", zigzag: float) -> None:
    """Raise a `DivergenceError` if the Euler steps oscillated or overflowed."""
    if zigzag <= MOST_ZIGZAG:
        return
    symptom = (
        "it reached NaN or infinity"
        if np.isnan(zigzag)
        else f"the rates oscillate from step to step ({zigzag:.0%} of all their change, where "
        f"a sound run stays under {MOST_ZIGZAG:.0%})"
    )
    raise DivergenceError(
        f"The run diverged at dt = {model.dt:g} ms: {symptom}. Halve dt. A higher gain, stronger "
        "inhibition, more cliques or a larger input each need a shorter step."
    )
