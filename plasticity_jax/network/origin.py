"""What a state knows of the network that it belongs to, so that it is never misread by another.

The `Origin` is part of the state's structure, and no leaf. So it passes through `jit` and `vmap`
unchanged, and `run.weights`, `state.edit` and `to_xarray` need no network. It holds no parameter: a
state fits any network that differs from its own only in those.
"""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import numpy as np

from plasticity_jax.core.layout import Connectivity, Per
from plasticity_jax.core.module import owner_of
from plasticity_jax.core.rule import keeps
from plasticity_jax.core.signal import Signal, Source, SpikeFilter, own_parameters
from plasticity_jax.form import stages
from plasticity_jax.network.connectivity import Dense, FanIn, Sparse
from plasticity_jax.network.projection import Projection
from plasticity_jax.signals.linear import LowPass
from plasticity_jax.support.errors import StructureError
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, PyTree


class Wiring:
    """A projection's connectivity, compared by content. A traced one is unknown, and left out."""

    def __init__(self, projection: Projection, n_pre: int, n_post: int) -> None:
        self.known = None if is_traced(projection.connectivity) else projection.connectivity
        self.sizes = n_pre, n_post

    def __hash__(self) -> int:
        return hash(self.sizes)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Wiring):
            return False
        return self.sizes == other.sizes and (
            self.known is other.known or _alike(self.known, other.known)
        )

    def __repr__(self) -> str:
        return f"Wiring({type(self.known).__name__}, {self.sizes})"

    def only_existing(self, w: Array) -> Array:
        """Set to 0 the entries that are known to stand for no synapse."""
        return w if self.known is None else self.known.only_existing(w)

    def spread(self, values: Per) -> Array:
        """Return `per_source` or `per_target` values so that they broadcast against the weights."""
        if self.known is None:
            raise StructureError("This wiring was traced, so give one value for each synapse.")
        return values.spread(self.known, dict(zip(("pre", "post"), self.sizes, strict=True)))

    def pairs(self) -> np.ndarray | None:
        """Number each weight by its two neurons, or -1 if it is no synapse. None if unknown."""
        synapses, (n_pre, n_post) = self.known, self.sizes
        if isinstance(synapses, Sparse):
            return np.asarray(synapses.post, np.int64) * n_pre + np.asarray(synapses.pre)
        if not isinstance(synapses, Dense | FanIn):
            return None
        sources = np.arange(n_pre) if isinstance(synapses, Dense) else np.asarray(synapses.sources)
        pairs = np.arange(n_post)[:, None] * n_pre + sources
        return pairs if synapses.mask is None else np.where(synapses.mask, pairs, -1)


def _alike(first: Connectivity | None, second: Connectivity | None) -> bool:
    (ours, kind), (theirs, other_kind) = map(jax.tree.flatten, (first, second))
    pairs = zip(ours, theirs, strict=False)
    return kind == other_kind and all(a is b or np.array_equal(a, b) for a, b in pairs)


class Level(NamedTuple):
    """Whether a source runs for each `pre` or `post` neuron or each `synapse`; and its sources.

    A trace of the pre spikes is the same for all synapses of a source, so one for each source will
    do. It takes one for each synapse as soon as they differ: in a delay, in a parameter, or because
    the filter also reads the target.
    """

    own: str
    inner: tuple["Level", ...] = ()

    @staticmethod
    def of(source: Source, p: Projection, output: str = "pre") -> "Level":
        """Find the level from the projection alone. A global signal counts as `post`."""
        if isinstance(source, Signal):
            scope = source.name.partition(".")[0]
            if scope == "syn":
                return Level(output)
            delay = dict(pre=p.axonal_delay, post=p.dendritic_delay, site=p.dendritic_delay)
            staggered = any(map(np.ndim, jax.tree.leaves(delay.get(scope))))
            if staggered and p.horizons[scope != "pre"] > 0:
                return Level("synapse")
            return Level("pre" if scope == "pre" else "post")
        inner = tuple(Level.of(x, p, output) for x in source.sources)
        found = {x.own for x in inner}
        apart = source.per_synapse or len(found) != 1 or any(map(np.ndim, own_parameters(source)))
        return Level("synapse" if apart else found.pop(), inner)


def signature(source: Source) -> str:
    """Spell out how a source is built, without its numbers."""
    if isinstance(source, Signal):
        return source.name
    return f"{type(source).__name__}({', '.join(map(signature, source.sources))})"


def _is_its_state(source: Source) -> bool:
    """Whether a filter's value is its state, so that a user can read it and set it."""
    if isinstance(source, SpikeFilter):
        return owner_of(type(source), "value") is owner_of(type(source), "step") is SpikeFilter
    return isinstance(source, LowPass) and owner_of(type(source), "step") is LowPass


class Remembering(Protocol):
    """What is read of a `ProjectionState` here and in `variables.py`, which `state.py` imports."""

    @property
    def rule(self) -> tuple[PyTree, ...]: ...
    @property
    def filters(self) -> dict[str, PyTree]: ...


class Parts(NamedTuple):
    """The parts of a projection that its state belongs to."""

    ends: tuple[str, str]
    shape: tuple[int, ...]
    wiring: Wiring
    stages: tuple[str, ...]
    reads: tuple[tuple[str, str], ...]
    synapse: str
    levels: tuple[Level, ...]  # Those of the reads, and then that of the synapse.
    keeps: tuple[tuple[str, ...], ...]  # The variables that each stage declares.
    plain: tuple[str, ...]  # The reads whose filter keeps nothing but its value.
    rewiring: int | None  # The number of the stage whose state holds the present sources.

    def sources(self, link: Remembering) -> Array | None:
        """Return each slot's source in a `ProjectionState`, or -1. None if they never change."""
        return None if self.rewiring is None else link.rule[self.rewiring]["source"]

    def level(self, key: str) -> str:
        """Say whether a read has a value for each `pre` or `post` neuron, or each `synapse`."""
        return self.levels[[k for k, _ in self.reads].index(key)].own

    @staticmethod
    def of(projection: Projection, n_pre: int, n_post: int) -> "Parts":
        """Describe a projection between populations of these sizes."""
        p, reads = projection, stages.reads(projection.rule)
        output = Level.of(p.synapse, p)
        return Parts(
            (p.source, p.target),
            tuple(p.connectivity.shape(n_pre, n_post)),
            Wiring(p, n_pre, n_post),
            tuple(type(stage).__name__ for stage in p.rule.stages),
            tuple((key, signature(x)) for key, x in reads.items()),
            signature(p.synapse),
            (*(Level.of(x, p, output.own) for x in reads.values()), output),
            tuple(tuple(keeps(stage)) for stage in p.rule.stages),
            tuple(key for key, x in reads.items() if _is_its_state(x)),
            stages.rewiring(p.rule),
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Origin:
    """The step `dt`, the kind of each population and the parts of each projection."""

    dt: float
    populations: dict[str, str] = dataclasses.field(hash=False)
    projections: dict[str, Parts] = dataclasses.field(hash=False)
