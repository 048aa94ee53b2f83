"""Carry a state over to a network that differs from the one it came from.

The new network's first state is the frame, and each part of the old one that has a place in it is
moved there. Parts are matched by what they mean:

| Part | Matched by |
|---|---|
| A population's variable | Its name and shape |
| A synapse | Its two neurons |
| A stage of a rule | Its class, and among equals their order |
| A signal that a stage reads | Its name, and the filters that it is built from |
| A signal in transit | Its name, and the step at which it was sent |

So a `Clip` can be added to a rule, or synapses to a list, and the traces go on. Two lists are kept
for the warning: what starts `afresh`, and what is `lost`.
"""

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.form import stages
from plasticity_jax.network import transit
from plasticity_jax.network.by_synapse import axes_before
from plasticity_jax.network.origin import Level, Parts
from plasticity_jax.network.projection import DELIVERY
from plasticity_jax.network.state import ProjectionState, State
from plasticity_jax.support.arrays import as_state, layout
from plasticity_jax.support.errors import InputError, StructureError, warn
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import Array, Indices, PyTree


def check_clock(state: State, dt: float) -> None:
    """Refuse anything but the state of a run with this step."""
    if not isinstance(state, State):
        raise InputError(f"state must be a State, such as run.state, not a {type(state).__name__}.")
    if state.origin.dt != dt:
        raise InputError(
            f"This state counts time in steps of {state.origin.dt:g} ms, and the network in steps "
            f"of {dt:g} ms. To start anew from its weights, use network.init().edit(...)."
        )


def carry_over(old: State, fresh: State) -> State:
    """Return `fresh`, with all of `old` that has a place in it. A warning names the rest."""
    check_clock(old, fresh.origin.dt)
    afresh: list[str] = []
    lost: list[str] = []
    cells, links, noted = {}, {}, {k: dict(x) for k, x in fresh.notes.lags.items()}
    for name, new in fresh.populations.items():
        same_kind = old.origin.populations.get(name) == fresh.origin.populations[name]
        before = old.populations.get(name, {})
        # Entries that a neuron keeps to itself mean nothing to another kind of neuron.
        kept = {k: before.get(k) for k in new if same_kind or not k.startswith("_")}
        kept = {k: x for k, x in kept.items() if _fits(x, new[k])}
        afresh += [f"{name}.{k}" for k in new if k not in kept] if kept else [name] * bool(new)
        cells[name] = new | jax.tree.map(_cast, kept, {k: new[k] for k in kept})
    inputs = {name: dict(sites) for name, sites in fresh.inputs.items()}
    for name, sites in old.inputs.items():
        for site, waiting in sites.items():
            if _fits(waiting, inputs.get(name, {}).get(site)):
                inputs[name][site] = _cast(waiting, inputs[name][site])
            elif _any(waiting):
                lost.append(f"the input on its way to {name}.{site}")
    for name, new in fresh.projections.items():
        parts = fresh.origin.projections[name]
        if name in old.projections and old.origin.projections[name].ends == parts.ends:
            move = _Move(name, old.origin.projections[name], parts, afresh, lost)
            move.match(old.projections[name])
            links[name] = move.projection(old.projections[name], new)
            lags = old.notes.lags.get(name, {}), noted.get(name, {})
            lines = move.lines(old.projections[name].lines, new.lines, old.step, lags)
            links[name] = links[name]._replace(lines=lines)
        else:
            links[name] = new
            afresh.append(name)
    for name in sorted(old.projections.keys() - fresh.projections.keys()):
        if any(map(_any, old.projections[name].lines.values())):
            lost.append(f"what is in transit in {name}")
    notes = [f"These start afresh: {', '.join(afresh)}."] if afresh else []
    notes += [f"These are dropped: {', '.join(lost)}."] if lost else []
    if notes:
        warn(f"Not all of the state fits this network. {' '.join(notes)}")
    moved = fresh._replace(step=old.step, populations=cells, inputs=inputs, projections=links)
    environment = as_state(old.environment)
    moved = moved._replace(notes=fresh.notes._replace(lags=noted), environment=environment)
    return moved._with_edits_of(old)


def _fits(old: PyTree, new: PyTree) -> bool:
    return old is not None and new is not None and layout(old) == layout(new)


def _cast(old: Array, new: Array) -> Array:
    return old if old.dtype == new.dtype else jnp.asarray(old, new.dtype)


def _any(x: Array) -> bool:
    """Whether an array may hold anything but 0."""
    return is_traced(x) or bool(np.any(x))


def _matches(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Find each new synapse among the old ones, or give -1. Those of one pair match in order.

    A synapse is given as the number of its pair of neurons, or as -1 if it does not exist. Both
    lists are sorted, and the k-th new synapse of a pair looks k places past the first old one.

    >>> _matches(np.array([7, 3, 7]), np.array([7, 7, 7, 3, 5])).tolist()
    [0, 2, -1, 1, -1]
    """
    order, new_order = np.argsort(old, kind="stable"), np.argsort(new, kind="stable")
    have, want = np.append(old[order], -2), new[new_order]
    rank = np.arange(len(want)) - np.searchsorted(want, want)
    places = np.minimum(np.searchsorted(have[:-1], want) + rank, len(old))
    found = np.empty(len(new), np.int64)
    found[new_order] = np.where(have[places] == want, np.append(order, -1)[places], -1)
    return np.where(new < 0, -1, found)


class _Move:
    """Moves the state of one projection, synapse by synapse if its wiring has changed."""

    def __init__(
        self, name: str, old: Parts, new: Parts, afresh: list[str], lost: list[str]
    ) -> None:
        self.name, self.old, self.new, self.afresh, self.lost = name, old, new, afresh, lost
        self.matches = None  # For each new synapse, the place of the old one. None if they stay.

    def match(self, state: ProjectionState) -> None:
        """Find each new synapse among those of the old state, unless they keep their places."""
        old, new, sources = self.old.wiring, self.new.wiring, self.old.sources(state)
        if old.sizes != new.sizes or (old == new and (sources is None or self._goes_on())):
            return
        before, after = old.pairs(), new.pairs()
        if sources is not None:
            if is_traced(sources) or before is None or after is None:
                raise StructureError(f"{self.name!r} was rewired, so adopt it outside of jit.")
            sources = np.asarray(sources)
            before = np.where(sources < 0, -1, before - before % old.sizes[0] + sources)
        if before is not None and after is not None:
            self.matches = _matches(before.ravel(), after.ravel()).reshape(after.shape)
            if added := np.count_nonzero((self.matches < 0) & (after >= 0)):
                self.afresh.append(f"{added} new synapses of {self.name}")
            gone = np.count_nonzero(before >= 0) - np.count_nonzero(self.matches >= 0)
            if gone and sources is not None:
                self.lost.append(f"{gone} synapses of {self.name} that its list lacks")

    def _goes_on(self) -> bool:
        """Whether the new rule takes over the state of the old one's `Rewire`."""
        number = self.new.rewiring
        return number is not None and self._stage_sources()[number] == self.old.rewiring

    def projection(self, old: ProjectionState, new: ProjectionState) -> ProjectionState:
        """Return the new state, with the weights, stages and signals of the old one."""
        sources = self._stage_sources()
        rule = tuple(
            self._or(
                x, None if k is None else self._moved(old.rule[k], x), f"the state of its {kind}"
            )
            for k, x, kind in zip(sources, new.rule, self.new.stages, strict=True)
        )
        filters, had = {}, dict(self.old.reads)
        levels = dict(zip(had, self.old.levels, strict=False))
        for (key, built), level in zip(self.new.reads, self.new.levels, strict=False):
            number, name = stages.split_key(key)
            own = None if sources[number] is None else stages.key_of(sources[number] or 0, name)
            twins = [str(k) for k in (own, *had) if had.get(str(k)) == built]
            # A signal of another stage is taken only if it has the same name.
            twin = next((k for k in twins if stages.split_key(k)[1] == name), None)
            fresh = new.filters[key]
            moved = self._filter(old.filters[twin], fresh, levels[twin], level) if twin else None
            filters[key] = self._or(fresh, moved, f"the signal {name}")
        moved = None
        if self.old.synapse == self.new.synapse:
            moved = self._filter(old.synapse, new.synapse, self.old.levels[-1], self.new.levels[-1])
        synapse = self._or(new.synapse, moved, "the synapse")
        remainder = new.remainder
        if self.matches is None and _fits(old.remainder, remainder):
            remainder = old.remainder
        w = self._weights(old.w, new.w)
        return ProjectionState(w, rule, filters, synapse, new.lines, remainder)

    def _stage_sources(self) -> list[int | None]:
        """For each new stage, find the first old one of its kind that is not yet taken."""
        left: list[str | None] = list(self.old.stages)
        sources = []
        for kind in self.new.stages:
            sources.append(left.index(kind) if kind in left else None)
            if sources[-1] is not None:
                left[sources[-1]] = None
        return sources

    def _weights(self, old: Array, new: Array) -> Array:
        if self.matches is None and old.ndim == new.ndim == 0:
            return _cast(old, new)
        old = jnp.broadcast_to(old, self.old.shape)
        new = jnp.broadcast_to(new, self.new.shape)
        return self.new.wiring.only_existing(self._or(new, self._moved(old, new), "the weights"))

    def _or(self, fresh: PyTree, moved: PyTree, what: str) -> PyTree:
        """Return the old value of a part if it could be moved, and otherwise the fresh one."""
        if moved is None and jax.tree.leaves(fresh):
            self.afresh.append(f"{what} in {self.name}")
        return fresh if moved is None else moved

    def _filter(self, old: tuple, new: tuple, was: Level, now: Level) -> tuple | None:
        """Move the state of a filter: its sources', its own, and what rounding has dropped."""
        if not old or not new:
            return None if new else new
        if was.own != now.own and jax.tree.leaves(new[1]):
            return None
        inner = tuple(map(self._filter, old[0], new[0], was.inner, now.inner))
        # Only float32 keeps what rounding has dropped, so either state may lack that part.
        own = [
            self._moved(a, b, now.own == "synapse") for a, b in zip(old[1:], new[1:], strict=False)
        ]
        if any(x is None for x in (*inner, *own)):
            return None
        return inner, *own, *new[len(old) :]

    def _moved(self, old: PyTree, new: PyTree, by_synapse: bool = True) -> PyTree:
        """Return the old arrays in the layout of the new ones, or None unless they all fit."""
        leaves, structure = jax.tree.flatten(new)
        if jax.tree.structure(old) != structure:
            return None
        pairs = zip(jax.tree.leaves(old), leaves, strict=True)
        moved = [self._leaf(a, b, by_synapse) for a, b in pairs]
        return None if any(x is None for x in moved) else structure.unflatten(moved)

    def _leaf(self, old: Array, new: Array, by_synapse: bool) -> Array | None:
        """Return one old array in the layout of the new one, or None if it does not fit."""
        if self.old.wiring.sizes != self.new.wiring.sizes:
            return None
        if by_synapse and self.matches is not None:
            leading = axes_before(old, self.old)
            if leading is not None and new.shape == (*leading, *self.new.shape):
                flat = jnp.broadcast_to(old, (*leading, *self.old.shape)).reshape(*leading, -1)
                # The match -1 reads this last entry, which even an empty list then has.
                padded = jnp.concatenate([flat, jnp.zeros((*leading, 1), old.dtype)], -1)
                return jnp.where(self.matches < 0, new, padded[..., self.matches].astype(new.dtype))
        return _cast(old, new) if old.shape == new.shape else None

    def lines(
        self, old: dict[str, Array], new: dict[str, Array], step: Array, lags: tuple[dict, dict]
    ) -> dict[str, Array]:
        """Return the new delay lines, with what is in transit in the old ones.

        `lags` holds the old delays and the new ones. Where a trace hides whether those lose a
        spike, they are replaced by the old ones, so that the next run makes the check.
        """
        lines = dict(new)
        for key in sorted(old.keys() | new.keys()):
            ahead = key == DELIVERY
            if key not in old:
                self.afresh += [f"the delayed {key} in {self.name}"] * (not ahead)
                continue
            ring = old[key]
            if key not in new or ring.shape[1:] != new[key].shape[1:]:
                # A signal that only the rule read is of no use once the rule has gone.
                if key in (DELIVERY, "pre.spike") and transit.waiting(ring, step, ahead):
                    self.lost.append(f"the spikes in transit in {self.name}")
                self.afresh += [f"the delayed {key} in {self.name}"] * (key in new and not ahead)
                continue
            same = len(ring) == len(new[key])
            lines[key] = (
                _cast(ring, new[key]) if same else transit.resized(ring, new[key], step, ahead)
            )
            side, _, signal = key.partition(".")
            mistimed = None
            if signal == "spike" and all(side in x for x in lags):
                mistimed = self._mistimed(ring, step, side, lags[0][side], lags[1][side])
                if mistimed is None and self.matches is None and self.old.shape == self.new.shape:
                    lags[1][side] = lags[0][side]
            held = len(new[key]) - 1 if ahead else 0
            if mistimed:
                self.lost.append(f"spikes that the new delays of {self.name} skip (or bring twice)")
            elif mistimed is None and not same and transit.waiting(ring, step, ahead, held):
                self.lost.append(f"part of the delayed {key} in {self.name}")
        return lines

    def _mistimed(
        self, ring: Array, step: Array, side: str, before: Indices, after: Indices
    ) -> bool | None:
        """Whether the new delays would skip a spike of a ring, or repeat it. None if unknown."""
        synapses = self.new.wiring.known
        traced = is_traced((ring, step, before, after, jnp.zeros(())))
        resized = self.old.wiring.sizes != self.new.wiring.sizes
        if traced or resized or synapses is None or not np.any(before):
            return None
        if self.matches is not None:
            before = np.pad(np.broadcast_to(before, self.old.shape).ravel(), (0, 1))[self.matches]
        return bool(transit.mistimed(ring, step, side, before, after, synapses))
