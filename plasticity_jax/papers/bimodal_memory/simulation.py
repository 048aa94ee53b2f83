"""Show images to a network, and test one that has been trained."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from plasticity_jax import (
    Array,
    InputError,
    Number,
    Probe,
    Seed,
    State,
    is_traced,
    jit,
    precise,
    require,
    simulate,
)
from plasticity_jax.papers.bimodal_memory.measures import identified
from plasticity_jax.papers.bimodal_memory.pairs import Pairs, Sizes
from plasticity_jax.papers.bimodal_memory.parts.correlation import template_correlation
from plasticity_jax.papers.bimodal_memory.schedule import array_module, flipped

if TYPE_CHECKING:
    from plasticity_jax.papers.bimodal_memory.model import Model

PRESENTATION = 100.0  # ms for which an image is shown.
PLASTIC = ("feedforward", "feedback", "perceptive_inhibition", "associative_inhibition")


class Rasters(NamedTuple):
    """Spikes as booleans of shape (images, 100 ms, cells). `calcium` is of the perceptive cells."""

    associative: np.ndarray | Array
    perceptive: np.ndarray | Array
    calcium: np.ndarray | Array


@precise
@functools.partial(jit, static_argnames="sizes")
def _present(model: "Model", sizes: Sizes, state: State, image: Any) -> tuple[State, Rasters]:
    signals = "associative.spike", "perceptive.spike", "perceptive.apical.spike"
    record = [Probe(signal, reduce="last") for signal in signals]
    run = simulate(model.network(sizes, image), PRESENTATION, state=state, record=record)
    return run.state, Rasters(*(run.records[signal] > 0 for signal in signals))


@precise
def show(model: "Model", sizes: Sizes, state: State, images: Any) -> tuple[State, Rasters]:
    """Show each row of `images` for 100 ms, with no pause; return the new state and the spikes."""
    if is_traced((model, state, images)):
        return jax.lax.scan(lambda s, x: _present(model, sizes, s, x), state, jnp.asarray(images))
    rasters = []  # A loop here lets protocols of every length share one compilation.
    for image in np.asarray(images, bool):
        state, spikes = _present(model, sizes, state, image)
        rasters.append(spikes)
    return state, Rasters(*map(np.stack, zip(*rasters, strict=True)))


@precise
def _at_rest(model: "Model", sizes: Sizes, state: State) -> State:
    """Return a new network with the weights of a state, and in its precision."""
    return model.init(sizes).edit({f"{k}.w": state.weights(k) for k in PLASTIC})


@dataclasses.dataclass(frozen=True, repr=False)
class Trained:
    """A network after its protocol, as `train` returns it.

    `rasters` holds every spike, in the shape (steps, pairs, ms, cells), sorted by pair.
    """

    model: "Model"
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
