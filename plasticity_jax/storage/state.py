"""The file of a saved state."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax import __version__
from plasticity_jax.network.blueprint import Blueprint
from plasticity_jax.network.notes import may_be_blank
from plasticity_jax.network.state import State
from plasticity_jax.storage import state_1
from plasticity_jax.storage.archive import read_arrays
from plasticity_jax.storage.description import described, difference
from plasticity_jax.storage.shares import Shares
from plasticity_jax.support.arrays import from_host, key_as_words, named_leaves
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.tracing import is_traced

FORMAT = 2
_KIND = "saved state"


class Saved(NamedTuple):
    """The contents of a file."""

    file: Path
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


def save_state(
    path: str | os.PathLike[str], state: State, network: Blueprint | None = None
) -> None:
    """Save all that a run needs to go on: weights, traces, spikes in transit, clock and seed.

    An earlier file is replaced only once the new one is complete. A state knows its `dt`, its
    wiring and the kinds of its rules, but no other parameter. Give the `network` too, and
    `load_state` will refuse one that differs in any. If the network is split over processes, all
    must make this call, and the first writes the file.

    The file is an `.npz` archive of the state's arrays, by dotted path, with no pickle. Its
    `header.json` gives the format, 2. Arrays whose names start with `engine.` are private and carry
    their engine's version: they make the halves of a run round alike, and are passed over if they
    no longer apply. A file in format 1 is translated as it is read. It knows its `dt` and its rules
    only if it was saved with the network.
    """
    if not isinstance(state, State):
        raise InputError(f"state must be a State, such as run.state, not a {type(state).__name__}.")
    if is_traced(state):
        raise InputError("A state cannot be saved under jit, vmap or grad. Return it first.")
    shares = Shares(state.origin)
    header = dict(
        version=__version__,
        origin=_structure(shares),
        settings=shares.comparable(described(network)),
    )
    file = Path(path).expanduser()
    with contextlib.suppress(OSError):  # The write will report it.
        file.parent.mkdir(parents=True, exist_ok=True)
    shares.write(file, _KIND, FORMAT, header, shares.arrays(state))


def read_state(file: Path, mapped: bool = False) -> Saved:
    """Return what a file holds, in any format that a release has written."""
    return Saved(file, *read_arrays(file, _KIND, FORMAT, (1,), mapped))


def restored(stored: Saved, network: Blueprint, template: State) -> State:
    """Lay out a file's arrays like `template`, or refuse a file that is of another network."""
    (file, header, arrays), present = stored, described(network)
    leaves = named_leaves(template)
    wanted = {name: jax.eval_shape(key_as_words, x) for name, x in leaves.items()}
    present |= _structure(shares := Shares(template.origin))
    if "earlier" in header:
        arrays = state_1.arrays(arrays, template, network)
        saved = state_1.settings(header["settings"], present, network)
    else:
        saved = header["settings"] | header["origin"]
    arrays, saved = shares.fitted(arrays, template), shares.comparable(saved)
    for name, parts in template.origin.projections.items():
        key = f"projections.{name}.w"
        if key in arrays and arrays[key].shape == parts.shape:
            # Fixed weights may have one value for each synapse where the network has one for all.
            wanted[key] = jax.ShapeDtypeStruct(parts.shape, wanted[key].dtype)
    arrays = {k: np.zeros(x.shape, x.dtype) for k, x in wanted.items() if may_be_blank(k)} | arrays
    # The arrays of an engine and of an environment are not in a fresh state, so they go unchecked.
    memos: dict[str, dict[str, jax.Array]] = {}
    for key in [key for key in arrays if key.startswith("engine.")]:
        _, projection, name = key.split(".", 2)
        memos.setdefault(projection, {})[name] = jnp.asarray(arrays.pop(key))
    own = [key for key in arrays if key.startswith("environment.")]
    environment = {key.partition(".")[2]: jnp.asarray(arrays.pop(key)) for key in own}
    if found := _other_arrays(arrays, wanted) or difference(saved, present):
        raise InputError(f"{file} is the state of a different network: {found}.")
    state = jax.tree.structure(template).unflatten(
        from_host(arrays[k], x) for k, x in leaves.items()
    )
    return state._replace(engine=memos, environment=environment)


def _structure(shares: Shares) -> dict[str, object]:
    """List the structure that a state belongs to: its step, rules, synapses and wiring."""
    found: dict[str, object] = dict(dt=shares.origin.dt)
    for name, parts in shares.origin.projections.items():
        found[f"the rule of {name}"] = " and ".join(parts.stages) or "none"
        found[f"the synapse of {name}"] = parts.synapse
    return found | shares.wiring()


def _other_arrays(
    arrays: Mapping[str, np.ndarray], wanted: Mapping[str, jax.ShapeDtypeStruct]
) -> str:
    """Name the first array in which a file and a network differ."""
    for name, needed in wanted.items():
        if name not in arrays:
            return f"it has no {name}"
        if (arrays[name].shape, arrays[name].dtype) != (needed.shape, needed.dtype):
            there, here = (f"{x.dtype}{list(x.shape)}" for x in (arrays[name], needed))
            return f"{name} is {there} there, and {here} here"
    if extra := sorted(arrays.keys() - wanted.keys()):
        return f"this one has no {extra[0]}"
    return ""
