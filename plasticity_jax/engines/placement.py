"""Where a run goes if JAX has an accelerator, such as a GPU: there, or to the host's CPU.

An accelerator starts each operation of each step by itself, which takes 60 microseconds a step or
more, and would wait for the host at each turn of a loop over spikes. So it runs every projection
on the clock, and gains only where a CPU would have to pass over many synapses in every step too.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr

from plasticity_jax.engines import xla
from plasticity_jax.engines.program import Program
from plasticity_jax.network.blueprint import Blueprint
from plasticity_jax.support.arrays import key_as_words
from plasticity_jax.support.jaxprs import Computation, operations
from plasticity_jax.support.pool import Device, devices
from plasticity_jax.support.precision import present, using_precision
from plasticity_jax.support.types import Array, Indices, PyTree

T = TypeVar("T")

# Both are in the time that a CPU takes for one synapse on the clock.
_STEP = 10**5  # An accelerator's step, beside its synapses.
_SYNAPSE = 0.1  # One synapse there.


class Verdict(NamedTuple):
    """The name under which users know an engine, the reason for it, and the synapses it runs."""

    name: str
    reason: str
    size: int


def accelerator() -> str:
    """Name the kind of device that JAX computes on, unless it is the CPU."""
    named = getattr(jax.config, "jax_default_device", None) is not None
    platform = devices()[0].platform if named else jax.default_backend()
    return "" if platform == "cpu" else platform


def full_precision() -> AbstractContextManager[None]:
    """Let matrix products keep all their bits, where a GPU would keep 10.

    A CPU always does, and being asked to makes its product with a vector nine times as slow.
    """
    return jax.default_matmul_precision("highest" if accelerator() else "default")


def cpu() -> Device | None:
    """Return the CPU, unless JAX was told to do without it, as by JAX_PLATFORMS=cuda."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def prefers_cpu(network: Blueprint, choices: Mapping[str, Verdict], runs: int = 1) -> bool:
    """Whether some runs of a network, which could go side by side, are faster on the CPU.

    On a CPU, a step costs about one unit for each neuron and for each synapse on the clock.
    Event-driven synapses count as free. An accelerator takes a tenth of that, but for all synapses,
    plus a fixed `_STEP`, which the runs of a batch share.
    """
    if network.devices:
        return network.devices[0].platform == "cpu"
    clocked = sum(x.size for x in choices.values() if x.name == "clock")
    neurons = sum(x.n for x in network.populations.values() if x.sites)
    saved = clocked + neurons - _SYNAPSE * (neurons + sum(x.size for x in choices.values()))
    return runs * saved < _STEP and cpu() is not None


def _on_host(function: Callable[[PyTree], T], given: PyTree) -> T:
    """Within an accelerator's program, call back to a program of its own on the CPU.

    Arrays travel as 32-bit words, since JAX would narrow wider ones to its own precision.
    """
    precision = present()
    with jax.default_device(cpu()):
        program = Program(function, given)
    operands, (results, structure) = program.operands, jax.tree.flatten(program.shapes)
    jaxpr, kinds = program.jaxpr, [jax.typeof(x) for x in operands]

    @xla.jit
    def compiled(words: Sequence[Indices]) -> list[Array]:
        values, held = list(map(_from_words, words, kinds)), len(jaxpr.constvars)
        return list(map(_to_words, eval_jaxpr(jaxpr, values[:held], *values[held:])))

    def call(*words: Array) -> list[np.ndarray]:
        with using_precision(precision), jax.default_device(cpu()):
            return jax.device_get(compiled(list(map(np.asarray, words))))

    shapes = [jax.eval_shape(_to_words, x) for x in results]
    words = jax.pure_callback(call, shapes, *map(_to_words, operands))
    return structure.unflatten(map(_from_words, words, results))


def _to_words(x: Array) -> Array:
    x = jnp.asarray(key_as_words(x))
    return lax.bitcast_convert_type(x, np.uint32) if x.dtype.itemsize == 8 else x


def _from_words(words: Any, like: PyTree) -> Array:
    if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(words, dtype=like.dtype)
    return lax.bitcast_convert_type(words, like.dtype) if like.dtype.itemsize == 8 else words


def hands_over(jaxpr: Computation) -> bool:
    """Whether a program that was traced for an accelerator leaves a simulation to the host."""
    calls = (x.equation.params.get("callback") for x in operations(jaxpr.eqns))
    return any(
        getattr(getattr(x, "callback_func", None), "__module__", "") == __name__ for x in calls
    )


def placed(
    run: Callable[[PyTree, bool], T], given: PyTree, on_cpu: Callable[[int], bool], runs: int = 1
) -> T:
    """Return `run(given, plain)`, on the CPU if `on_cpu(runs)`, and else with `plain` set.

    Under `vmap` the question is asked again for the whole batch.
    """
    if not on_cpu(runs):
        return run(given, True)
    call = jax.custom_batching.custom_vmap(lambda x: _on_host(lambda y: run(y, False), x))

    @call.def_vmap
    def over_batch(size: int, batched: list[PyTree], given: PyTree) -> tuple[T, PyTree]:
        axes = jax.tree.map(lambda x: 0 if x else None, batched[0])

        def batch(given: PyTree, plain: bool) -> T:
            return jax.vmap(lambda x: run(x, plain), [axes])(given)

        result = placed(batch, given, on_cpu, runs * size)
        return result, jax.tree.map(lambda _: True, result)

    return call(given)


def explained(network: Blueprint, choices: Mapping[str, Verdict]) -> dict[str, tuple[str, str]]:
    """Return the name of each projection's engine and the reason, on this back end."""
    kind = network.devices[0].platform if network.devices else accelerator()
    if kind in ("", "cpu") or prefers_cpu(network, choices):
        return {name: (x.name, x.reason) for name, x in choices.items()}
    waits = f"on the {kind}, a loop over spikes would wait for the host at each turn"
    return {
        name: ("clock", waits if x.name == "event" else x.reason) for name, x in choices.items()
    }
