"""What the state of a network looks like, remembered so that a short call need not trace `init`.

A run from a state still makes the checks of `init`. But a loop in Python often changes only a few
values between calls. The shapes then stay the same, and only the populations and projections that
hold new values are checked again.

Even that is needless if their `init` never looks at those values. To find out, it is run once with
a `_Sealed` object in place of each, which raises at any use. If it gets through, it will go the
same way whatever they are, until a value changes that it does look at.
"""

import weakref
from collections.abc import Hashable
from typing import NamedTuple, NoReturn

import jax
import numpy as np
from jax.typing import ArrayLike

from plasticity_jax.core.limits import legal
from plasticity_jax.core.neuron import Neuron
from plasticity_jax.core.tick import Tick
from plasticity_jax.engines import feedback, start
from plasticity_jax.engines.link import Link, Offer
from plasticity_jax.engines.stepper import Circuit
from plasticity_jax.network import notes
from plasticity_jax.network.blueprint import Blueprint
from plasticity_jax.network.projection import Projection
from plasticity_jax.network.state import State
from plasticity_jax.neurons.sources import SpikeTimes
from plasticity_jax.support.hashing import fingerprint
from plasticity_jax.support.remembered import kind_of, table
from plasticity_jax.support.spikes import ZERO
from plasticity_jax.support.tracing import is_traced
from plasticity_jax.support.types import PyTree

_ROOM = 2**27  # Bytes of networks that are held on to. A larger one's template is dropped with it.
_SMALL = 2**16  # Bytes. Larger tables of indices count as unchanging.

Part = Neuron | Projection


class Template(NamedTuple):
    """The shapes of a network's `state`, with its real `lags`, and of the signals on `offer`."""

    state: State
    offer: Offer
    links: dict[str, Link]


class _Known(NamedTuple):
    """A template, and the stamps of the last network that has passed the checks."""

    template: Template
    wiring: list[Hashable]
    stamps: dict[str, list[Hashable]]
    unused: dict[tuple[str, frozenset[int]], bool]  # Whether a part's `init` ignores some leaves.
    leaves: list[PyTree]  # Held, so that no other object can get the id of one.
    size: int


def _stamp(x: object) -> Hashable:
    """Return for a leaf what changes with its value. NumPy's arrays can change in place."""
    if not isinstance(x, np.ndarray):
        return (x,) if type(x) is float else id(x)
    if x.dtype.kind != "f" and x.nbytes > _SMALL:
        return id(x)
    return x.tobytes() if x.nbytes <= _ROOM // 8 else fingerprint(x)


def template_of(network: Blueprint) -> Template:
    """Return a network's template, after the checks of `init`.

    One template is remembered for each kind of network. It is made anew if the wiring or a delay
    has changed, since those set the shapes of the state.
    """
    leaves, structure = jax.tree.flatten(network)
    if is_traced(leaves):
        return _made(network)
    projections = network.projections
    by_id = {id(x): _stamp(x) for x in leaves}  # A long array is then copied only once.

    def stamped(tree: PyTree) -> list[Hashable]:
        return [by_id.get(id(x)) or _stamp(x) for x in jax.tree.leaves(tree)]

    stamps = {k: stamped(x) for k, x in (network.populations | projections).items()}
    wiring = stamped(
        [(p.connectivity, p.axonal_delay, p.dendritic_delay) for p in projections.values()]
    )
    remembered, key = table(_Known), kind_of(leaves, structure)
    known: _Known | None = remembered.get(key)
    if known is None or known.wiring != wiring:
        template, unused = _made(network), {}
    elif stamps != known.stamps:
        template, unused = _checked_again(network, known, stamps)
    else:
        return known.template
    if not is_traced((template.state.notes, [x.projection for x in template.links.values()])):
        size = sum(getattr(x, "nbytes", 0) for x in leaves)
        remembered.pop(key, None)
        if size + sum(x.size for x in list(remembered.values())) > _ROOM:
            remembered.clear()
        remembered[key] = _Known(template, wiring, stamps, unused, leaves, size)
        if size > _ROOM:
            weakref.finalize(network, remembered.pop, key, None)
    return template


def _made(network: Blueprint) -> Template:
    circuit = Circuit(network)

    def first() -> tuple[State, Offer]:
        return (state := start.shared_part(network)), circuit.offers(state)

    state, offer = jax.eval_shape(first)
    state = state._replace(notes=state.notes._replace(lags=notes.lags_of(network, state)))
    return Template(state, offer, circuit.links)


def _checked_again(
    network: Blueprint, known: _Known, stamps: dict[str, list[Hashable]]
) -> tuple[Template, dict[tuple[str, frozenset[int]], bool]]:
    """Check the parts that have new values. Return the new `template` and `unused`."""
    cells, old, unused = network.populations, known.template, dict(known.unused)
    parts, links = cells | network.projections, dict(old.links)
    changed = [name for name in parts if stamps[name] != known.stamps[name]]
    legal([parts[name] for name in changed], network.dt)
    for name in changed:
        pairs = enumerate(zip(stamps[name], known.stamps[name], strict=True))
        key = name, frozenset(k for k, (now, before) in pairs if now != before)
        if key not in unused:
            unused[key] = _ignores(network, old, *key)
        if not unused[key]:
            _check(network, old, name, parts[name])
            unused = {k: x for k, x in unused.items() if k[0] != name or not x}
    for name, p in network.projections.items():
        ends = cells[p.source], cells[p.target]
        if name in changed:
            links[name] = Link(name, p, *ends)
        if all(isinstance(x, SpikeTimes) for x in ends) and {p.source, p.target} & {*changed}:
            _check(network, old, name, p)  # It tests the order of their spikes.
    return old._replace(links=links), unused


def _check(network: Blueprint, old: Template, name: str, part: Part) -> None:
    """Make the checks of one part's `init`."""
    tick, cells = Tick(ZERO, network.dt, np.zeros(2, np.uint32)), network.populations
    if isinstance(part, Neuron):
        part.signals(start.first_cells(name, part, tick))
        if feedback.sources(part):
            jax.eval_shape(lambda offer: start.first_filters(name, part, offer, tick), old.offer)
        return
    link = Link(name, part, cells[part.source], cells[part.target])

    def first(offer: Offer, states: dict[str, PyTree]) -> None:
        start.first_synapses(link, offer, states, tick, used=False)

    jax.eval_shape(first, old.offer, old.state.populations)


class _Opened(BaseException):
    """A sealed value was used. No `except Exception` of a user's can hide that."""


class _Sealed:
    """Has the class, the shape and the type of a value, and nothing else."""

    def __init__(self, value: ArrayLike) -> None:
        self._kind, self.shape, self.ndim = type(value), np.shape(value), np.ndim(value)

    @property
    def __class__(self) -> type:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self._kind

    def _open(self, *_: object, **__: object) -> NoReturn:
        raise _Opened

    # Arithmetic is left out, since it fails by itself.
    __getattr__ = __array__ = __float__ = __bool__ = __hash__ = __repr__ = _open
    __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = _open


def _ignores(network: Blueprint, old: Template, name: str, numbers: frozenset[int]) -> bool:
    """Whether the `init` of a part makes no use of the leaves with these numbers."""
    leaves, structure = jax.tree.flatten((network.populations | network.projections)[name])
    sealed = [_Sealed(x) if k in numbers else x for k, x in enumerate(leaves)]
    try:
        _check(network, old, name, structure.unflatten(sealed))
    except (_Opened, Exception):
        return False
    return True
