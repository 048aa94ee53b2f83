"""How the runs of a sweep are computed: which axes are traced, and in what precision."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax._src import config  # No public name lists JAX's settings, or sets one for a thread.

from plasticity_jax.support.jaxprs import Computation, calls_python
from plasticity_jax.support.precision import using_precision
from plasticity_jax.sweeps.grid import Grid, Point
from plasticity_jax.sweeps.hashing import Identity
from plasticity_jax.sweeps.target import Target

DEFAULTS = "/defaults"  # Stands for the parameters that no axis names. No axis has a slash.

_OF_KEYS = ("jax_default_prng_impl", "jax_enable_custom_prng", "jax_legacy_prng_key")
_OUR_CHOICE = ("jax_default_device", "jax_enable_x64")


def jax_settings() -> tuple[tuple[str, object], ...]:
    """Return this thread's JAX settings that can change a result.

    They are those for which JAX itself would trace anew, and those that shape random keys.
    """
    names = {*config.trace_context_names(), *_OF_KEYS}.difference(_OUR_CHOICE)
    return tuple(sorted((k, x) for k, x in jax.config.values.items() if k in names))


class Trace(NamedTuple):
    """The computation of one run. It takes the traced axes, then the plan's `defaults`."""

    jaxpr: Computation
    names: tuple[str, ...]

    @property
    def outputs(self) -> dict[str, jax.ShapeDtypeStruct]:
        """The shape and type of each output."""
        found = zip(self.names, self.jaxpr.out_avals, strict=True)
        return {name: jax.ShapeDtypeStruct(aval.shape, aval.dtype) for name, aval in found}


def runs_python(traces: Sequence[Trace]) -> bool:
    """Whether the target runs in Python, as a whole or in a callback, where no trace sees it."""
    return not traces or any(calls_python(trace.jaxpr) for trace in traces)


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything that a worker needs to compute any run.

    Attributes:
        origin: A hash of the target's code, of what it reads, and of the values of the axes.
        vmap: How many runs to vectorise, if the user said.
        defaults: The model's other parameters, which are traced too where they can be. As
            constants, the compiler would round them differently, and naming one as an axis would
            change a run's last digits.
        eager: Why the target cannot be compiled, or empty if it can.
        lockstep: For each group, how many neighbours along the grid's fastest axes run together.
        settings: The caller's JAX settings, which neither a thread nor a cluster's worker inherits.
    """

    target: Target
    grid: Grid
    precision: str
    origin: Identity
    vmap: int | None = None
    defaults: tuple[float, ...] = ()
    eager: str = ""
    lockstep: tuple[int, ...] = ()
    settings: tuple[tuple[str, object], ...] = dataclasses.field(default_factory=jax_settings)

    @property
    def traced(self) -> list[str]:
        """What is traced, as `tracing` takes it."""
        return [*self.grid.traced, *[DEFAULTS] * bool(self.defaults)]

    def arguments(self, point: Point) -> list[float]:
        """Return the values of the traced axes, each with the type of its whole axis."""
        axes = self.grid.axes
        return [point[n] if axes[n].mixed is None else float(point[n]) for n in self.grid.traced]

    @contextlib.contextmanager
    def context(self) -> Iterator[None]:
        """Put the precision and the settings in force. Each thread must do so for itself."""
        with contextlib.ExitStack() as stack:
            for name, value in self.settings:
                if (setting := config.config_states[name]).value != value:
                    stack.enter_context(setting(value))
            with using_precision(self.precision):
                yield

    def trace(self, group: int) -> Trace:
        """Trace the runs of one group."""
        return self.trace_point(self.grid.first(group))

    def trace_point(self, point: Point) -> Trace:
        """Trace the group that a point belongs to."""
        traced, names = self.grid.traced, []

        def run(values: list[jax.Array], defaults: tuple[jax.Array, ...]) -> list[jax.Array]:
            outputs = self.target(point | dict(zip(traced, values, strict=True)), defaults)
            names.extend(outputs)
            return [jnp.asarray(output) for output in outputs.values()]

        with self.context():
            jaxpr = jax.make_jaxpr(run)(self.arguments(point), self.defaults)
        return Trace(jaxpr, tuple(names))

    def tracing(self, names: Sequence[str]) -> "Plan":
        """Return the plan that traces these axes and loops over the rest."""
        looped = tuple(name for name in self.grid.axes if name not in names)
        grid = dataclasses.replace(self.grid, looped=looped, fastest=())
        defaults = tuple(self.target.defaults()) if DEFAULTS in names else ()
        return dataclasses.replace(self, grid=grid, defaults=defaults)
