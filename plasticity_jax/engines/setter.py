"""`replace` as compiled code: from the values of a trial to the leaves of its network.

A value need not be a leaf: spike times, for one, are sorted when their source is built. So
`replace` is traced once, on a network whose other numbers are known, together with the checks that
the new parts make. The result serves every trial, with no Python.
"""

import functools
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr

from plasticity_jax.core.limits import legal
from plasticity_jax.core.tick import Tick, seed_bits
from plasticity_jax.engines import start
from plasticity_jax.engines.network import Network
from plasticity_jax.form.signatures import signature
from plasticity_jax.support.arrays import named_leaves
from plasticity_jax.support.errors import InputError
from plasticity_jax.support.jaxprs import Jaxpr, part
from plasticity_jax.support.paths import replace
from plasticity_jax.support.spikes import ZERO
from plasticity_jax.support.tracing import is_traced, postponing
from plasticity_jax.support.types import Array, PyTree

Values = dict[str, PyTree]
"""The values of one trial, under names that `replace` takes."""


def changed(network: Network, values: Values) -> Network:
    """Return `replace(network, values)`, after those checks of the new parts that need the step."""
    new = replace(network, values)
    projections = new.projections.items()
    if any(p.w is not getattr(network.projections.get(k), "w", None) for k, p in projections):
        start.shared_part(new)
    for name, neuron in new.populations.items():
        if neuron is not network.populations.get(name):
            start.first_cells(name, neuron, Tick(ZERO, new.dt, seed_bits(0)))
    return new


def of_trial(number: int, network: Network, values: Values) -> Network:
    """Return `changed(network, values)`, or an error that names the trial."""
    try:
        return changed(network, values)
    except InputError as error:
        raise type(error)(f"Trial {number}: {error}") from None


class _Code:
    """A traced function that is compared by what it computes, so that `jit` compiles it once."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr, self._key = jaxpr, signature(jaxpr)

    def __hash__(self) -> int:
        return hash(self._key.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._key == other._key


class Setter(eqx.Module):
    """Computes from a trial's values the leaves of a network that have these `numbers`."""

    constants: list[Array]
    code: _Code = eqx.field(static=True)
    numbers: tuple[int, ...] = eqx.field(static=True)

    @staticmethod
    def of(network: Network, like: Values, strict: bool = False) -> "Setter":
        """Trace `changed`, on values like those given. If `strict`, a warning counts as failure."""
        old, numbers = named_leaves(network), []

        def leaves(values: Values) -> tuple[list[Array], Array]:
            with postponing() as found:
                new = changed(network, values)
                allowed = legal(new, new.dt)
            conditions = [allowed, *found.required, *(found.expected if strict else ())]
            named = named_leaves(new)
            if list(named) != list(old):
                raise InputError(f"{', '.join(like)} must change only numbers of the network.")
            # The leaves that depend on the values are those that are new, and traced.
            own = {k: x for k, (path, x) in enumerate(named.items()) if x is not old[path]}
            own = {k: x for k, x in own.items() if is_traced(x)}
            numbers.extend(own)
            return list(own.values()), functools.reduce(operator.and_, map(jnp.all, conditions))

        closed = jax.make_jaxpr(leaves)(like)
        whole = closed.jaxpr  # Its constants become inputs, so other values share the code.
        code = part(whole, [*whole.constvars, *whole.invars], whole.outvars, whole.eqns)
        return Setter(list(closed.consts), _Code(code), tuple(numbers))

    def __call__(self, values: Values) -> tuple[dict[int, Array], Array]:
        """Return the leaves by number, and whether the values pass all checks."""
        *leaves, valid = eval_jaxpr(self.code.jaxpr, [], *self.constants, *jax.tree.leaves(values))
        return dict(zip(self.numbers, leaves, strict=True)), jnp.asarray(valid, np.bool_)

    @jax.jit
    def for_all(self, tables: Values) -> tuple[dict[int, Array], Array]:
        """Do the same for all trials at once, given a row for each."""
        return jax.vmap(self)(tables)
