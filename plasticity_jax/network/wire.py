"""Turn what a projection describes into a plain layout and arrays, once the sizes are known.

The layout comes first, and then each field that has a value for each synapse. Every draw has a
random stream of its own, named after the seed, the projection and the field. So adding a
projection, or giving one a delay, changes no other draw.

`replace` builds a network anew, so this runs again on projections that are wired already. A field
is drawn again only if something that it depends on has changed:

| What has changed | What is drawn again |
|---|---|
| The ends, their sizes, the seed or the devices | Everything |
| The layout | The values for each synapse |
| The step | The delays, which are rounded to it |
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.layout import Connectivity, Per
from plasticity_jax.core.neuron import Neuron
from plasticity_jax.core.signal import is_named
from plasticity_jax.network.connect import Connect
from plasticity_jax.network.connectivity import Dense, Sparse, check_size
from plasticity_jax.network.functions import Generators, evaluate
from plasticity_jax.network.held import Held, Share, drawn
from plasticity_jax.network.matrices import entries_at, from_scipy, synapses_of
from plasticity_jax.network.pairs import Space
from plasticity_jax.network.parts import Part, as_written, part_of
from plasticity_jax.network.projection import Projection
from plasticity_jax.network.specification import (
    Entry,
    Pending,
    Specification,
    contents,
    is_distribution,
    is_matrix,
)
from plasticity_jax.support.arrays import broadcasts_to
from plasticity_jax.support.errors import InputError, StructureError, warn
from plasticity_jax.support.hashing import number_of
from plasticity_jax.support.memory import require_room
from plasticity_jax.support.tracing import is_traced, numpy_for, require
from plasticity_jax.support.types import PyTree

_UNITS = dict(w="", axonal_delay="ms", dendritic_delay="ms", compartments="")
_DELAYS = ("axonal_delay", "dendritic_delay")
_FIELDS = ("connectivity", *_UNITS)


def wired(
    name: str, p: Projection, cells: Mapping[str, Neuron], dt: float, seed: int, share: Share | None
) -> Projection:
    """Return a projection that engines can run. Earlier draws stay, if they still apply."""
    sizes = {name: neuron.n for name, neuron in cells.items()}
    described = any(isinstance(getattr(p, k), Pending | Connect) for k in _FIELDS)
    whole = as_written(p.source) in sizes and as_written(p.target) in sizes
    tables = isinstance(p.connectivity, Sparse) and any(_rank(getattr(p, k)) == 2 for k in _UNITS)
    if whole and not (described or tables or p._specification.entries or share):
        return p
    try:
        source, target = part_of(p.source, sizes), part_of(p.target, sizes)
        new = _Wirer(name, p, source, target, dt, seed, share).projection()
        if share and stays_whole(new, cells):
            return _Wirer(name, p, source, target, dt, seed, None).projection()
        return new
    except InputError as error:
        raise type(error)(f"Projection {name!r}: {error}") from error.__cause__


def stays_whole(p: Projection, cells: Mapping[str, Neuron]) -> bool:
    """Whether each device of a split network runs all of a projection, as that costs little.

    Those are the projections onto a single neuron, and stimuli with a synapse for each target.
    """
    source, target, layout = cells[p.source], cells[p.target], p.connectivity
    shape = layout.whole if isinstance(layout, Held) else layout.shape(source.n, target.n)
    plain = not p.rule.stages and is_named(p.synapse, "pre.spike", "pre.rate")
    return target.n == 1 or (plain and not source.sites and math.prod(shape) <= target.n)


def _rank(value: PyTree) -> int:
    return 0 if isinstance(value, Per | Pending) else np.ndim(value)


class _Wirer:
    """Wires one projection.

    Attributes:
        asked: What each field was given, and its name for draws.
        old: The entries of those fields that still hold what an earlier network drew.
        moved: Whether the ends, their sizes, the seed or the share differ from that network's.
        outdated: The fields whose earlier draws no longer apply.
    """

    def __init__(
        self,
        name: str,
        p: Projection,
        source: Part,
        target: Part,
        dt: float,
        seed: int,
        share: Share | None,
    ) -> None:
        self.name, self.p, self.dt, self.seed, self.share = name, p, dt, seed, share
        self.source, self.target = source, target
        self.context = as_written(p.source), as_written(p.target), source.n, target.n, seed, share
        self.moved = self.context != p._specification.context
        self.outdated = _FIELDS if self.moved else _DELAYS if dt != p._specification.dt else ()
        found = {k: p._specification.entry(k, getattr(p, k)) for k in _FIELDS}
        self.old = {k: entry for k, entry in found.items() if entry}
        self.asked = {k: self.old.get(k) or Entry(self._given(k), name, ()) for k in _FIELDS}
        layout = self.asked["connectivity"].given
        unset = is_matrix(layout) or (type(layout) is Dense and layout.mask is None)
        if unset and isinstance(p.w, Pending) and is_matrix(p.w.given):
            self.asked["connectivity"] = self.asked["w"]  # Its entries are the synapses.
            self.old.pop("connectivity", None)

    def _given(self, field: str) -> Any:
        value = getattr(self.p, field)
        return value.given if isinstance(value, Pending) else value

    def _rng(self, field: str, label: str | None = None) -> np.random.Generator:
        stream = f"{label or self.asked[field].stream}.{field}"
        return np.random.default_rng([self.seed, int(number_of(stream))])

    def projection(self) -> Projection:
        """Return the wired projection: the same object, if there is nothing to do."""
        p, earlier = self.p, self.p._specification
        if any(earlier.hidden(k, getattr(p, k)) for k in self.outdated):
            raise StructureError("Its synapses are traced, so change the network outside of jit.")
        kept = "connectivity" in self.old and not self.moved
        layout = p.connectivity if kept else self._own_layout()
        graph = earlier.graph if kept else contents(layout)
        rewired = graph != earlier.graph and not is_traced(layout)
        made: dict[str, PyTree] = {"connectivity": layout}
        for field in _UNITS:
            if field not in self.old or field in self.outdated or rewired:
                made[field] = self._values(field, layout)
        ends = dict(source=self.source.name, target=self.target.name)
        changed = {k: x for k, x in made.items() if x is not getattr(p, k)}
        if not changed and not self.outdated and (p.source, p.target) == tuple(ends.values()):
            return p
        own = [k for k in _UNITS if k not in changed and _rank(getattr(p, k)) == 1]
        if own and rewired and "connectivity" in self.old:
            warn(f"{self.name!r} is wired anew, and its {own[0]} keeps its places in the list.")
        entries = {k: entry for k, entry in self.old.items() if k not in changed}
        for k, x in changed.items():
            if x is not self.asked[k].given and not is_traced(self.asked[k].given):
                entries[k] = self.asked[k]._replace(result=contents(x))
        record = Specification(entries, self.context, self.dt, graph)
        return dataclasses.replace(p, **changed, **ends, _specification=record)

    def _own_layout(self) -> Connectivity:
        """Return the synapses that this process holds."""
        source, target, given = self.source, self.target, self.asked["connectivity"].given
        if self.share is None or target.n == 1:
            return self._layout()
        if type(given) is Dense and given.mask is None and not (source.whole and target.whole):
            given = Connect()  # It lists the same synapses, without holding them all.
        if isinstance(given, Connect):
            return given.draw(source, target, self._rng("connectivity", given.label), self.share)
        layout = self._layout()
        if not isinstance(layout, Dense | Sparse) or type(layout) not in (Dense, Sparse):
            raise InputError(f"A {type(layout).__name__} cannot be split. Use Connect or Sparse.")
        return self.share.of_layout(layout, source.n, target.n)

    def _layout(self) -> Connectivity:
        """Return all synapses, between the whole populations."""
        source, target, layout = self.source, self.target, self.asked["connectivity"].given
        if isinstance(layout, Connect):
            return layout.draw(source, target, self._rng("connectivity", layout.label))
        if is_matrix(layout):
            self._within_parts(layout.shape, "w")
            layout = from_scipy(layout)
        if source.whole and target.whole:
            return layout
        if isinstance(layout, Sparse):
            if not self._within_parts((layout.n_post, layout.n_pre), "Sparse"):
                return self._checked(layout)
            pre, post = layout.pre, layout.post
        elif type(layout) is Dense:
            pre, post, exists = synapses_of(layout, source.size, target.size)
            count = exists.size if layout.mask is None else int(np.count_nonzero(exists))
            check_size(source.n, target.n, count, "Dense")
            pre, post = pre.T[exists.T], post.T[exists.T]
        else:
            kind = type(layout).__name__
            raise InputError(f"A part of a population takes Connect, Dense or Sparse, not {kind}.")
        if is_traced(layout):
            raise StructureError("A Sparse between parts of populations needs concrete indices.")
        return Sparse(source.members[pre], target.members[post], source.n, target.n)

    def _within_parts(self, shape: tuple[int, ...], name: str) -> bool:
        """Whether a table `[post, pre]` covers the parts. If not, it covers the populations."""
        parts, whole = (self.target.size, self.source.size), (self.target.n, self.source.n)
        if shape not in (parts, whole):
            raise InputError(f"{name} has shape {shape}, but (targets, sources) is {parts}.")
        return shape == parts

    def _checked(self, layout: Sparse) -> Sparse:
        if not is_traced(layout):
            for part, neurons in ((self.source, layout.pre), (self.target, layout.post)):
                message = f"Some synapses lie outside {as_written(part.name)!r}."
                require(part.places(np.asarray(neurons)) >= 0, message)
        return layout

    def _values(self, field: str, layout: Connectivity) -> Any:
        """Return a field's numbers, from a distribution, a function or a table."""
        given = self.asked[field].given
        if not (is_distribution(given) or callable(given)):
            return self._looked_up(field, given, layout)
        shape = layout.shape(self.source.n, self.target.n)
        require_room(32 * int(np.prod(shape, dtype=float)), f"Its {field}", "Use Connect.")
        if is_distribution(given):
            values = self._drawn(field, given, layout, shape)
        else:
            before = Generators(given)
            pre, post, exists = synapses_of(layout, self.source.n, self.target.n)
            found = evaluate(
                given, (pre[exists], post[exists]), self._space(), field, _UNITS[field]
            )
            if isinstance(layout, Held) and before != Generators(given):
                raise InputError(f"A function that draws {field} cannot be split over processes.")
            if is_traced(found):
                return jnp.zeros(shape).at[np.array(exists)].set(found)
            values = np.zeros(shape)
            values[exists] = found
        if (wrong := np.count_nonzero(~np.isfinite(values))) > 0:
            raise InputError(f"{field} is NaN or infinite for {wrong} synapses.")
        if field in _DELAYS:  # Three steps of 0.1 ms must not exceed a max_delay of 0.3 ms.
            on_grid = np.round(values / self.dt) * self.dt if is_distribution(given) else values
            return np.where(values < 0, values, np.round(on_grid, 12))
        return values

    def _space(self) -> Space | None:
        rule = self.asked["connectivity"].given
        return rule.space(self.source, self.target) if isinstance(rule, Connect) else None

    def _drawn(
        self, field: str, distribution: Any, layout: Connectivity, shape: tuple[int, ...]
    ) -> np.ndarray:
        """Draw a value for each synapse. A process draws them all, and keeps its own."""

        def sample(rng: np.random.Generator, *shape: int) -> np.ndarray:
            try:
                if hasattr(distribution, "rvs"):
                    values = distribution.rvs(size=shape, random_state=rng)
                else:
                    values = distribution.sample(shape, rng=rng)
                return np.asarray(values, float).reshape(shape)
            except (TypeError, ValueError) as error:
                raise InputError(f"{field} gives no number for each synapse: {error}") from error

        if not isinstance(layout, Held):
            return sample(self._rng(field), *shape)
        rng = self._rng(field)
        require(
            np.append(sample(rng, 99), sample(rng, 101)) == sample(self._rng(field), 200),
            f"The distribution of {field} gives other values when it is drawn in pieces, so it "
            "cannot be split over processes. Give an array.",
        )
        return drawn(functools.partial(sample, self._rng(field)), layout)

    def _looked_up(self, field: str, table: Any, layout: Connectivity) -> Any:
        """Pick the synapses' entries from a table `[post, pre]`. Any other value stays as it is."""
        parts = self.target.size, self.source.size
        if not is_matrix(table):
            was_dense = isinstance(self.asked["connectivity"].given, Dense)
            # A vector is a row of the matrix if the user gave a `Dense`, else one per synapse.
            row = was_dense and _rank(table) == 1 and len(table) == parts[1]
            listed = isinstance(layout, Held) and _rank(table) == 1 and table.shape == layout.whole
            if listed and not row:
                return table[cast(Held, layout).numbers]
            if not isinstance(layout, Sparse) or not (_rank(table) == 2 or row):
                return table
            if row and len(table) == len(layout.pre) and parts[0] == 1:
                return table
            if broadcasts_to(table.shape, parts):
                table = numpy_for(table).broadcast_to(table, parts)
        pre, post, _ = synapses_of(layout, self.source.n, self.target.n)
        if self._within_parts(table.shape, field):
            pre, post = self.source.places(pre), self.target.places(post)
        if is_matrix(table):
            return entries_at(table, pre.ravel(), post.ravel(), field).reshape(pre.shape) * 1.0
        return table[post, pre]
