"""A private copy of a Jaxley cell, as pure functions of its state and parameters.

A Jaxley cell is a mutable object, and Jaxley runs it in a loop of its own. A network needs one step
at a time, with parameters that can be traced. So the cell is copied, its first state and its
parameters are taken out as NumPy arrays, and each step goes through Jaxley's step function.

Jaxley's own synapses join Jaxley cells. Ours enter as one more channel, whose conductance is set
anew in each step. It is then part of the implicit solve, as the leak is.
"""

import contextlib
import copy
import importlib
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context

from plasticity_jax.dendrites.tree import Tree
from plasticity_jax.support.errors import InputError, unknown
from plasticity_jax.support.types import Array, Number, PyTree

if TYPE_CHECKING:
    import jaxley
    from jaxley.channels import Channel

Values = Mapping[str, Mapping[str, Number]]
"""Parameters under Jaxley's names, for each group of compartments."""

AXIAL = ("axial_resistivity", "capacitance", "axial_diffusion_")
"""How the names start from which Jaxley derives the axial conductances."""

_SHAPE = ("radius", "length", "area", "volume", "resistive_load_in", "resistive_load_out")
_G, _G_E = "Synapses_g", "Synapses_g_e"  # The sums of g and of g E over the synapses.


def import_extra(name: str) -> ModuleType:
    """Import a module of the optional extra `dendrites`, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"A cell with real dendrites needs Jaxley ({error}). "
            "Install the extra in a clone, with pip install '.[dendrites]', or pip install jaxley."
        ) from error


@contextlib.contextmanager
def building() -> Iterator[None]:
    """Let Jaxley compute real values in float64, even inside a trace."""
    with jax.enable_x64(True), eval_context():
        yield


def _synapses() -> "Channel":
    """Return a channel with a given conductance, so that synapses are integrated implicitly."""

    class Synapses(import_extra("jaxley.channels").Channel):
        def __init__(self) -> None:
            self.current_is_in_mA_per_cm2 = True
            super().__init__()
            self.channel_params, self.channel_states = {_G: 0.0, _G_E: 0.0}, {}
            self.current_name = "i_Synapses"

        def update_states(self, states: dict, dt: float, v: Array, params: dict) -> dict:
            return {}

        def compute_current(self, states: dict, v: Array, params: dict) -> Array:
            return params[_G] * v - params[_G_E]

    return Synapses()


def _to_numpy(tree: PyTree) -> PyTree:
    """Turn JAX arrays into NumPy's, and indices into int32: those work with and without x64."""
    if isinstance(tree, dict):
        return {key: _to_numpy(x) for key, x in tree.items()}
    if isinstance(tree, jax.Array | np.ndarray):
        return np.array(tree, np.int32 if tree.dtype.kind == "i" else None)
    return tree


class Cable:
    """What Jaxley needs to step one cell. Its arrays list compartments, then branch points."""

    def __init__(self, cell: Any) -> None:
        jx = import_extra("jaxley")
        if not isinstance(cell, jx.Cell | jx.Branch | jx.Compartment):
            raise InputError(
                f"JaxleyCell needs a jaxley.Cell, Branch or Compartment, not a "
                f"{type(cell).__name__}. For an SWC file, use pyramidal(file)."
            )
        if cell.externals:
            raise InputError(
                "This Jaxley cell has a stimulus or a clamp, which would be left out. Delete it, "
                "and drive the cell through its sites."
            )
        with building():
            self._cell = cell = copy.deepcopy(cell)
            cell.delete_trainables()
            cell.insert(_synapses())

            @jax.jit  # Operation by operation, this would compile for seconds.
            def defaults() -> tuple[dict[str, Array], PyTree]:
                cell.to_jax()
                return _init_and_step(cell)[0]([])

            states, params = defaults()
            cell.jaxnodes, cell.jaxedges = {}, {}
            self.tree = Tree(cell)
        # Jaxley marks with NaN the compartments that lack a channel. It never reads those.
        self._states, self._params = jax.tree.map(np.nan_to_num, jax.device_get((states, params)))
        vars(cell).update(_to_numpy(vars(cell)))
        self.size = len(self.tree.lengths)
        self._area = self._params["area"][: self.size]
        fixed = {*_SHAPE, _G, _G_E, "axial_conductances", *cell.membrane_current_names}
        # For each value that a user may set, the compartments that have it.
        self._has = {
            name: cell.nodes[name].notna().to_numpy()
            for name in [*self._params, *self._states]
            if name not in fixed and name in cell.nodes
        }

    def __repr__(self) -> str:
        return f"<Jaxley cell of {self.size} compartments>"

    def check(self, values: Values) -> None:
        """Refuse values that would have no effect: the cell lacks them, or others hide them."""
        for group, named in values.items():
            members = self.tree.members(group)
            if not isinstance(named, Mapping):
                raise InputError(f"channels[{group!r}] must map names of parameters to numbers.")
            for name, value in named.items():
                if name not in self._has or not self._has[name][members].any():
                    known = [key for key, has in self._has.items() if has[members].any()]
                    raise unknown(f"parameter, in the group {group!r}:", name, known)
                if np.shape(value) not in ((), (self.size,)):
                    raise InputError(
                        f"{group}.{name} must be one number, or one for each of the cell's "
                        f"{self.size} compartments, not shape {np.shape(value)}."
                    )
        for group, name, where in self._places(values):
            if not where.any():
                others = [key for key, named in values.items() if key != group and name in named]
                raise InputError(
                    f"{group}.{name} would have no effect: wherever that group has {name}, the "
                    f"value for {' or '.join(others)} wins. Set it there, or leave that out."
                )

    def _places(self, values: Values) -> Iterator[tuple[str, str, np.ndarray]]:
        """Yield the compartments that each value sets. Where groups overlap, the smaller wins."""
        free = dict(self._has)
        for group in sorted(values, key=lambda x: (-self.tree.members(x).sum(), x), reverse=True):
            members = self.tree.members(group)
            for name in values[group]:
                yield group, name, free[name] & members
                free[name] = free[name] & ~members

    def _padded(self, x: Array | np.ndarray) -> Array:
        """Extend a value for each compartment by zeros for the branch points."""
        return jnp.pad(x, (0, len(self._states["v"]) - self.size))

    def _overridden(self, arrays: PyTree, values: Values) -> PyTree:
        """Return the states or the parameters, with those among `values` put in their places."""
        arrays = jax.tree.map(lambda x: jnp.asarray(x.copy(), float), arrays)
        for group, name, where in self._places(values):
            if name in arrays:
                value = jnp.asarray(values[group][name], float)
                value = self._padded(value) if value.ndim else value
                arrays[name] = jnp.where(self._padded(where), value, arrays[name])
        return arrays

    def start(self, values: Values) -> dict[str, Array]:
        """Return the initial state."""
        return self._overridden(self._states, values)

    def parameters(self, values: Values) -> PyTree:
        """Return all parameters, in the form that `step` takes."""
        params = self._overridden(self._params, values)
        if not any(name.startswith(AXIAL) for named in values.values() for name in named):
            return params
        # The coupling between compartments follows from these values, so Jaxley derives it anew.
        copied = copy.copy(self._cell)  # Other threads may be tracing the same cell.
        copied.base, copied.jaxnodes = copied, params
        return _init_and_step(copied)[0]([], all_states={})[1]

    def step(
        self,
        states: dict[str, Array],
        params: PyTree,
        g: Array,
        g_e: Array,
        current: Array,
        dt: float,
    ) -> dict[str, Array]:
        """Take one backward Euler step, with a current in pA into the soma.

        Through its synapses, each compartment receives the current `g_e - g v`. `g` is their summed
        conductance in nS, and `g_e` the sum of each conductance times its reversal potential.

        The step solves for the voltage relative to the soma's last. Short, thick compartments are
        coupled a million times more strongly than they leak, so that in float32 the rounding of
        coupling times -70 mV would be a current as large as the leak's. A common offset drives no
        axial current, and so it can be left out.
        """
        per_area = 0.1 / self._area  # From nS to S/cm², and from pA to mA/cm².
        own = {_G: self._padded(g * per_area), _G_E: self._padded(g_e * per_area)}
        soma = dict(i=jnp.array([self.tree.soma]))
        offset = jax.lax.stop_gradient(states["v"][self.tree.soma])

        def channels_then_shift(states: dict[str, Array], *rest: object) -> PyTree:
            """Jaxley's channels see the true voltage, and give their current as b - a v."""
            states, (a, b) = self._cell._step_channels(states, *rest)
            shifted = b | dict(v=b["v"] - a["v"] * offset)
            return states | dict(v=states["v"] - offset), (a, shifted)

        cell = copy.copy(self._cell)
        cell._step_channels = channels_then_shift
        step = _init_and_step(cell)[1]
        new = step(dict(states), params | own, dict(i=1e-3 * current[None]), soma, dt)
        return new | dict(v=new["v"] + offset)


def _init_and_step(cell: "jaxley.Module") -> tuple[Callable[..., PyTree], Callable[..., PyTree]]:
    """Return Jaxley's two functions: for the first states and the parameters, and for a step."""
    return import_extra("jaxley.integrate").build_init_and_step_fn(cell)
