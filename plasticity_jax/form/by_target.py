"""Tell whether a stage's `update` can be given the synapses of one target at a time.

`Normalise` sums weights by target, so it does not go entry by entry. But on a made-up layout in
which each target has one synapse, such sums vanish. If the stage goes entry by entry there, it
combines nothing but the synapses of one target.
"""

import jax
import jax.numpy as jnp

from plasticity_jax.core.layout import Connectivity
from plasticity_jax.core.rule import Rule, Signals
from plasticity_jax.form.dependence import dependence
from plasticity_jax.support.types import Array, Number, PyTree


class OwnTargets(Connectivity):
    """A layout in which no two synapses share a target, so that sums by target combine nothing."""

    def shape(self, n_pre: int, n_post: int) -> tuple[int, ...]:
        return (n_post,)

    def from_pre(self, x: Array) -> Array:
        raise TypeError("It uses the sources.")

    def from_post(self, x: Array) -> Array:
        return x

    def to_post(self, x: Array) -> Array:
        return x


def _change(stage: Rule, own: tuple[PyTree, Array]) -> Number:
    """Call `update` with neither signals nor a tick."""
    given = Signals(stage, {}, "pre_first"), OwnTargets(), None
    state, dw = stage.update(*own, *given)  # pyright: ignore[reportArgumentType]
    pairs = zip(jax.tree.leaves(state), jax.tree.leaves(own[0]), strict=True)
    if any(new is not old for new, old in pairs):
        raise TypeError("It changes its state.")
    return dw


def acts_by_target(stage: Rule, shape: tuple[int, ...]) -> bool:
    """Whether `update` combines only the weights of one target, and changes nothing else.

    It is traced on 3 and on 5 synapses, to see that it does not count them.
    """
    w, programs = jax.ShapeDtypeStruct(shape, jnp.result_type(float)), set()
    whole = jax.eval_shape(lambda x, w: (x, (x.init(w), w)), stage, w)
    for n in (3, 5):
        few = jax.tree.map(lambda x, n=n: x.update(shape=(n,)) if x.shape == shape else x, whole)
        try:
            if dependence(_change, few[0], few[1], (n,)).problem:
                return False
        except (AttributeError, TypeError, ValueError):  # It asks for what a row cannot give.
            return False
        program = str(jax.make_jaxpr(_change)(*few))
        programs.add(program.replace(f"[{n}]", "").replace(f"({n},)", ""))
    return len(programs) == 1
