"""A projection: the synapses from one population to one site of another."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.layout import Connectivity, Per
from plasticity_jax.core.module import Module, option, settle
from plasticity_jax.core.neuron import Neuron
from plasticity_jax.core.rule import Chain, Rule, check_rule
from plasticity_jax.core.signal import Source, check_source, pre
from plasticity_jax.form.stages import TIES, rewiring
from plasticity_jax.network.connect import Connect
from plasticity_jax.network.connectivity import Dense
from plasticity_jax.network.parts import as_written
from plasticity_jax.network.specification import Pending, Specification, synaptic
from plasticity_jax.signals.delay import longest
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Indices

ENGINES = ("auto", "clock", "event")
DELIVERY = "delivery"  # The line that holds weighted input on its way from synapse to soma.


def _as_indices(x: Any) -> Any:
    if x is None or isinstance(x, Per):
        return x
    return jnp.asarray(x) if is_traced(x) else np.asarray(x)


class Projection(Module):
    """Synapses from the population `source` to a `site` of the population `target`.

    In each step a synapse passes on `w` times its `synapse` signal, and the target receives the
    sum in the next step. A source or target may be a part, such as `"cells[:800]"`.

    Weights and delays may be a distribution of `scipy.stats`, a function of the indices
    `(pre, post)` or of the distance, or a matrix `[post, pre]`. The `Network` turns these into
    arrays, and rounds drawn delays to its step.

    A function for a weight, a delay or the `p` of `Connect` is first given arrays. Its draws come
    from its own generator: only distributions follow `wiring_seed`.

    | Given arrays, the function | Example | What happens |
    |---|---|---|
    | Returns an array | `lambda d: np.exp(-d / 50)` | Each pair gets its entry |
    | Raises, or returns one number | `lambda i, j: 2 if i < j else 1` | Called for each pair |
    | Returns one number, fails for one pair | `lambda i, j: 1 / len(i)` | All get that number |
    | Shares one random draw | `lambda d: d * np.random.rand()` | Refused. Use `size=len(d)` |

    In a SciPy matrix, each stored entry is a synapse, also a stored 0. The zeros that pad the block
    and diagonal formats, as from `sparse.kron`, are not. `tocsr()` turns the padding of blocks into
    stored zeros, and `eliminate_zeros()` removes those.

    Args:
        source: The name of the population that sends, and `target` that of the one that receives.
        w: Initial weights: a number, or an array that broadcasts to the connectivity's shape.
            With no connectivity given, a SciPy sparse matrix also says which synapses there are.
        rule: How the weights change. By default they do not.
        connectivity: `Dense` (the default), `Connect`, `Sparse`, `FanIn`, or your own.
        site: Where the synapses land. The default is the target's first site.
        synapse: What a synapse passes on: `pre.spike`, `pre.rate`, or a filter that adds
            short-term dynamics. Rules read it as `syn.out`.
        axonal_delay: The ms from the source to the synapse: one number, or one per synapse.
        dendritic_delay: The ms between the synapse and the target, in both directions:
            one number, or one per synapse.
        max_delay: The longest delay to make room for, in ms. Needed only if a delay is traced.
        ties: The order of a pre and a post spike that reach the synapse in the same step:
            `pre_first`, `post_first`, or `ignore`, under which neither sees the other.
        learn_first: Transmit the weight from after `on_pre`, not from before. For a rule without
            `on_pre`, transmit the weight from the end of the step.
        instant: Reach the target in the same step, for rate and trial-based models. The source
            then steps before the target, and the rule runs after both.
        engine: `clock` or `event`, to override the choice for this projection.
        compartments: Where each synapse sits, on a site that spans several compartments: whole
            numbers that broadcast to the weights. `site.v` is then each synapse's own.
    """

    source: str = option()
    target: str = option()
    w: Any = synaptic(1.0)
    rule: Rule = Chain()
    connectivity: Any = Dense()
    site: str | None = option(None)
    synapse: Source = pre.spike
    axonal_delay: Any = synaptic(None, "ms", at_least=0)
    dendritic_delay: Any = synaptic(None, "ms", at_least=0)
    max_delay: float | None = option(None, "ms", at_least=0)
    ties: str = option("pre_first", choices=tuple(TIES))
    learn_first: bool = option(False)
    instant: bool = option(False)
    engine: str = option("auto", choices=ENGINES)
    compartments: Indices | None = eqx.field(default=None, converter=_as_indices)
    _horizons: tuple[float, ...] = eqx.field(static=True, kw_only=True, default=(), repr=False)
    # The part that `Rewire` draws sources from. Unlike `source`, it tells compiled runs apart.
    _pool: str = eqx.field(static=True, kw_only=True, default="", repr=False)
    _specification: Specification = eqx.field(
        static=True, kw_only=True, default=Specification(), repr=False
    )

    def __post_init__(self) -> None:
        settle(self, "axonal_delay", "dendritic_delay", "max_delay")
        rewires = isinstance(self.rule, Rule) and rewiring(self.rule) is not None
        self._pool = as_written(self.source) if rewires else ""
        delays = dict(axonal_delay=self.axonal_delay, dendritic_delay=self.dendritic_delay)
        self._horizons = tuple(
            0.0
            if delay is None or isinstance(delay, Pending)
            else longest(delay, self.max_delay, f"Projection.{name}")
            for name, delay in delays.items()
        )

    @property
    def horizons(self) -> tuple[float, ...]:
        """The longest axonal and dendritic delay that the buffers hold, in ms."""
        return self._horizons

    def _as_written(self) -> dict[str, object]:
        """What `parameters` and `replace` see in place of the fields that a network filled in."""
        written: dict = dict(source=as_written(self.source), target=as_written(self.target))
        entry = self._specification.entry("connectivity", self.connectivity)
        if entry and isinstance(entry.given, Connect):
            written["connectivity"] = entry.given
        return written

    def __check_init__(self) -> None:
        check_rule(self.rule)
        check_source(self.synapse, "Projection.synapse")
        if not isinstance(self.connectivity, Connectivity | Connect):
            raise InputError(
                "Projection.connectivity must be Dense, Sparse, FanIn or a subclass, or Connect. "
                "A sparse matrix goes in w."
            )
        if self.instant and (self.learn_first or self.dendritic_delay is not None):
            raise InputError("An instant projection takes no learn_first or dendritic_delay.")


def site_of(projection: Projection, target: Neuron) -> str | None:
    """Return the site that a projection lands on, or None if its target has none."""
    return projection.site or next(iter(target.sites), None)
