"""The whole state of a simulation."""

from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.core.layout import Per
from plasticity_jax.core.neuron import NeuronState
from plasticity_jax.network import variables
from plasticity_jax.network.origin import Origin, Parts
from plasticity_jax.network.variables import Place
from plasticity_jax.support import precision
from plasticity_jax.support.arrays import broadcasts_to
from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.tracing import is_traced, require
from plasticity_jax.support.types import Array, Indices, Number, PyTree
from plasticity_jax.support.units import plain


class ProjectionState(NamedTuple):
    """What a projection remembers. It is up to date, and the same whichever engine has run.

    The state of a source mirrors its tree. That of a plain signal is `()`. That of a filter is a
    tuple: the states of its sources, its own, and in float32 perhaps what rounding has dropped.
    """

    w: Array  # One number, if all synapses of a `Sparse` projection share a fixed weight.
    rule: tuple[PyTree, ...]  # The state of each stage.
    filters: dict[str, PyTree]  # The state of each signal that the rule reads.
    synapse: PyTree  # The state of the short-term dynamics.
    lines: dict[str, Array]  # Signals in transit.
    remainder: PyTree  # What rounding has dropped from slow changes, in float32.


class Notes(NamedTuple):
    """What the next run must know about a state, and cannot see from its variables.

    They are arrays, so they pass through `jit` and files. Each entry is 1 more than the number
    that it stands for, and 0 means none.
    """

    edited: Indices  # For each name that `edit` takes, in order, the step at which it last did.
    lags: dict[str, dict[str, Array]]  # By projection and side, the last run's delays in steps.


class State(NamedTuple):
    """Everything needed to go on with a run: a pytree of arrays, and a complete checkpoint.

    Look into it with `weights` and `read`, and change it with `edit`. Its time in ms is `step`
    times the network's `dt`.

    `engine` is private. It lets a split run round exactly as an unbroken one does, and is passed
    over once anything else in the state or the network has changed. `environment` holds the
    state of an `Environment`, if there has been one.
    """

    step: Array  # The number of steps taken so far.
    seed: Array
    populations: dict[str, NeuronState]
    inputs: dict[str, dict[str, Array]]  # What each site will receive in the next step.
    projections: dict[str, ProjectionState]
    engine: dict[str, dict[str, Array]]
    origin: Origin
    notes: Notes = Notes(np.zeros(0, np.int32), {})
    environment: dict[str, Array] = {}  # noqa: RUF012

    def weights(self, projection: str) -> Array:
        """Return the weights of a projection, one for each synapse."""
        if projection not in self.projections:
            raise unknown("projection", projection, self.projections)
        w = precision.readable(self.projections[projection].w)
        if w.ndim > jnp.ndim(self.step):
            return w
        shape = self.origin.projections[projection].shape
        xp = cast(ModuleType, jnp if isinstance(w, jax.Array) else np)
        return xp.broadcast_to(w[..., None], (*w.shape, *shape))

    def read(self, name: str) -> Array:
        """Return the value of a name that `edit` takes, such as `"plastic.eligibility"`."""
        owner, entry, place = self._find(name)
        if owner in self.populations:
            return precision.readable(self.populations[owner][entry])
        if place is None:
            return self.weights(owner)
        return precision.readable(place.get(self.projections[owner]))

    def edit(self, changes: Mapping[str, Number]) -> "State":
        """Return a copy with new values for names such as `"plastic.w"` and `"cells.v"`.

        A projection also offers its rule's variables, as in `"plastic.eligibility"`, and the traces
        and low-pass filters that the rule reads, as in `"plastic.x"`. What has one entry for each
        synapse takes `per_source` or `per_target` values. A weight of no synapse stays 0. In a run
        with `trials`, the first trial begins with the edited values.

        Edits hold on every engine. If two stages use one name, `"plastic.x"` is the first, and
        `"plastic.2.x"` is that of stage 2, counted from 0.
        """
        given = dict(changes)
        return precision.call(precision.of(self), lambda x, state: state._edited(x), given, self)

    def _edited(self, changes: dict[str, Number | Per]) -> "State":
        populations = {name: dict(x) for name, x in self.populations.items()}
        projections = dict(self.projections)
        for path, value in changes.items():
            owner, entry, place = self._find(path)
            if owner in populations:
                old = populations[owner][entry]
                populations[owner][entry] = _in_place_of(old, _numbers(value, path), path)
                continue
            link, parts = projections[owner], self.origin.projections[owner]
            sources = parts.sources(link)
            if isinstance(value, Per):
                value = _spread(value, parts, place, path, sources)
            value = _numbers(value, path)
            if place is not None:
                projections[owner] = place.put(link, _in_place_of(place.get(link), value, path))
                continue
            new = _in_place_of(self.weights(owner) if value.ndim else link.w, value, path)
            new = new if sources is None else jnp.where(sources >= 0, new, 0)
            rest = jax.tree.map(jnp.zeros_like, link.remainder)
            projections[owner] = link._replace(w=parts.wiring.only_existing(new), remainder=rest)
        notes = self._with_edits_of(self).notes
        changed = np.array([name in changes for name in sorted(self._offered())])
        edited = jnp.where(changed, jnp.asarray(self.step)[..., None] + 1, notes.edited)
        notes = notes._replace(edited=edited)
        return self._replace(populations=populations, projections=projections, notes=notes)

    def _with_edits_of(self, old: "State") -> "State":
        """Take over another state's notes of edits, for the names that both have."""
        alike = self.origin is old.origin and self.populations is old.populations
        ours, edited = sorted(self._offered()), old.notes.edited
        theirs = ours if alike else sorted(old._offered())
        if edited.shape[-1] != len(theirs):  # It has no notes, or has been given other parts.
            edited = jnp.zeros((*jnp.shape(old.step), len(ours)), np.int32)
        elif ours != theirs:
            places = np.array([theirs.index(x) if x in theirs else -1 for x in ours], int)
            edited = jnp.where(places < 0, 0, edited[..., places])
        return self._replace(notes=self.notes._replace(edited=edited))

    def _just_edited(self) -> dict[str, Array]:
        """Say for each name whether it has been edited since the last step."""
        edited, step = self._with_edits_of(self).notes.edited, self.step
        if not is_traced((edited, step)):
            edited, step = np.asarray(edited), np.asarray(step)
        return dict(zip(sorted(self._offered()), edited == step + 1, strict=True))

    def _offered(self) -> dict[str, Place | None]:
        """Return the names that `read` and `edit` know, each with its place if it is a rule's."""
        offered: dict[str, Place | None] = dict.fromkeys(
            f"{owner}.{name}" for owner, cell in self.populations.items() for name in cell
        )
        for owner, link in self.projections.items():
            found = variables.places(self.origin.projections[owner], link) | dict(w=None)
            offered |= {f"{owner}.{name}": place for name, place in found.items()}
        return offered

    def _find(self, path: str) -> tuple[str, str, Place | None]:
        """Return the owner of a name, the rest of the name, and its place if it is a rule's."""
        offered = self._offered()
        if path not in offered:
            raise unknown("state variable", path, offered)
        (owner, _, entry), place = path.partition("."), offered[path]
        if isinstance(place, variables.Read) and not place.plain:
            built = dict(self.origin.projections[owner].reads)[place.key]
            raise InputError(
                f"{path} is {built}, whose value is computed in each step and is not kept in the "
                "state. A Probe can record it."
            )
        return owner, entry, place


def _spread(
    values: Per, parts: Parts, place: Place | None, path: str, sources: Array | None
) -> Number:
    """Lay out `per_source` or `per_target` values for a variable, which may be one per neuron."""
    level = parts.level(place.key) if isinstance(place, variables.Read) else "synapse"
    if level == "synapse":
        spread = parts.wiring.spread(values)
        moved = sources is not None and values.side == "pre"
        return jnp.asarray(values.values)[sources] if moved else spread
    side = "source" if level == "pre" else "target"
    require(level == values.side, f"{path} has one value for each {side}.")
    return values.values


def _numbers(setting: Number | Per, path: str) -> Array:
    value = plain(setting, "", path)
    try:
        given = jnp.asarray(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{path} must be set to numbers, got {value!r}.") from None
    require(jnp.isreal(given) & jnp.isfinite(given), f"{path} must be set to finite real numbers.")
    return given


def _in_place_of(old: Array, given: Array, path: str) -> Array:
    """Give a user's value the shape and the type of the old one, or say why it does not fit."""
    if not broadcasts_to(given.shape, old.shape):
        raise InputError(f"{path} has shape {old.shape}, not {given.shape}.")
    new = given.astype(old.dtype)
    if old.dtype.kind != "f":
        require(new == given, f"{path} holds values of type {old.dtype}, and this one is not.")
    return jnp.broadcast_to(new, old.shape)
