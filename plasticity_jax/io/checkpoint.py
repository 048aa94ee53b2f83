"""Save the state of a simulation and restore it."""

import contextlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax import __version__
from plasticity_jax.core import precision
from plasticity_jax.core.arrays import fingerprint, from_host, key_as_words, named_leaves, on_host
from plasticity_jax.core.errors import InputError
from plasticity_jax.core.module import is_traced
from plasticity_jax.engines import network_methods
from plasticity_jax.io import checkpoint_1
from plasticity_jax.io.arrays import read_arrays, write_arrays
from plasticity_jax.network.description import described, difference
from plasticity_jax.network.network import Network
from plasticity_jax.network.notes import may_be_blank
from plasticity_jax.network.origin import Origin
from plasticity_jax.network.state import State

FORMAT = 2
_KIND = "saved state"


def save_state(path: str | os.PathLike[str], state: State, network: Network | None = None) -> None:
    """Save all that a run needs to go on: weights, traces, spikes in transit, clock and seed.

    An earlier file is replaced only once the new one is complete. A state knows its `dt`, its
    wiring and the kinds of its rules, but no other parameter. Give the `network` too, and
    `load_state` will refuse one that differs in any.
    """
    if not isinstance(state, State):
        raise InputError(f"state must be a State, such as run.state, not a {type(state).__name__}.")
    if is_traced(state):
        raise InputError("A state cannot be saved under jit, vmap or grad. Return it first.")
    arrays = {name: on_host(leaf) for name, leaf in named_leaves(state).items()}
    header = dict(
        version=__version__,
        origin=_structure(state.origin),
        settings=described(network),
    )
    file = Path(path).expanduser()
    with contextlib.suppress(OSError):  # The write will report it.
        file.parent.mkdir(parents=True, exist_ok=True)
    write_arrays(file, _KIND, FORMAT, header, arrays)


def load_state(path: str | os.PathLike[str], network: Network) -> State:
    """Read a state for `simulate(network, duration, state=...)`, which goes on as if unbroken.

    The state has the precision in which it was saved.

    Raises:
        InputError: The file is damaged, or is of another network.
    """
    if not isinstance(network, Network):
        raise InputError(f"load_state needs the Network, not a {type(network).__name__}.")
    file = Path(path).expanduser()
    header, arrays = read_arrays(file, _KIND, FORMAT, earlier=(1,))
    with precision.using_precision(network_methods.precision_for(network, arrays, None)):
        return _state(file, header, arrays, network)


def _state(file: Path, header: Any, arrays: dict[str, Any], network: Network) -> State:
    present = described(network)
    network = precision.converted(network)
    template = jax.eval_shape(lambda: network_methods.shared_part(network))
    leaves = named_leaves(template)
    wanted = {name: jax.eval_shape(key_as_words, x) for name, x in leaves.items()}
    present |= _structure(template.origin)
    if "earlier" in header:
        arrays = checkpoint_1.arrays(arrays, template, network)
        saved = checkpoint_1.settings(header["settings"], present, network)
    else:
        saved = header["settings"] | header["origin"]
    for name, parts in template.origin.projections.items():
        key = f"projections.{name}.w"
        if key in arrays and arrays[key].shape == parts.shape:
            # Fixed weights may have one value for each synapse where the network has one for all.
            wanted[key] = jax.ShapeDtypeStruct(parts.shape, wanted[key].dtype)
    arrays = {k: np.zeros(x.shape, x.dtype) for k, x in wanted.items() if may_be_blank(k)} | arrays
    memos: dict[str, Any] = {}
    for key in [key for key in arrays if key.startswith("engine.")]:
        _, projection, name = key.split(".", 2)
        memos.setdefault(projection, {})[name] = jnp.asarray(arrays.pop(key))
    if found := _other_arrays(arrays, wanted) or difference(saved, present):
        raise InputError(f"{file} is the state of a different network: {found}.")
    restored = [from_host(arrays[name], x) for name, x in leaves.items()]
    state = jax.tree.unflatten(jax.tree.structure(template), restored)
    return network_methods.with_memos(network, state._replace(engine=memos))


def _structure(origin: Origin) -> dict[str, Any]:
    """List the structure that a state belongs to: its step, rules, synapses and wiring."""
    found: dict[str, Any] = dict(dt=origin.dt)
    for name, parts in origin.projections.items():
        found[f"the rule of {name}"] = " and ".join(parts.stages) or "none"
        found[f"the synapse of {name}"] = parts.synapse
        if (pairs := parts.wiring.pairs()) is not None:
            found[f"the wiring of {name}"] = fingerprint(pairs.astype(np.int64))
    return found


def _other_arrays(arrays: Mapping[str, Any], wanted: Mapping[str, Any]) -> str:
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
