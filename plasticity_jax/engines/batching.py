"""When runs are vectorised: what `vmap` makes of a time loop, and how a sweep batches its runs.

A batch of runs can go *one by one*, in a loop, or be *vectorised*: each array gains an axis, with
one *lane* for each run, and each operation acts on all lanes. JAX's `vmap` always vectorises.

That goes badly for a loop over spikes. If one run has 3 spikes in a step and another has none, the
loop takes 3 turns, and in each it must choose between the old and the new weights of every lane: a
pass over all weights, where a single run writes a few.

On an accelerator, vectorising always gains. On a CPU it gains in two cases: runs on small arrays
that take the same path (`lanes`), and event-driven runs that share their input spikes, and so take
every loop together (*lockstep*). All other runs are faster one by one.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import jax
from jax import lax

from plasticity_jax.engines import xla
from plasticity_jax.engines.program import Program
from plasticity_jax.support.jaxprs import (
    Computation,
    Function,
    JaxprEqn,
    Operation,
    calls_python,
    operations,
    staged,
)
from plasticity_jax.support.pool import devices
from plasticity_jax.support.types import Array, PyTree

_MOST_LANES = {"cpu": 32, "other": 256}
_LANE_ELEMENTS = {"cpu": 512, "other": 2**20}  # The most in a typical operation, over all lanes.
_LANE_BYTES = {"cpu": 2**25, "other": 2**29}  # The most in the largest array, over all lanes.
# Under vmap, these run both branches, wait for the slowest lane, or are looped over anyway.
_BETTER_MAPPED = ("while", "cond", "custom_vmap_call", "pure_callback", "io_callback")
_FEWEST_OPERATIONS = 10_000  # A shorter run would not repay the slower compilation,
_FEWEST_STEPS = 1000  # nor a shorter simulation.
_MOST_IN_LOCKSTEP = 16
_LOCKSTEP_ELEMENTS = 2**19  # Beyond this, a batch in lockstep no longer fits in the cache.


def run_program(program: Program, fuse: bool, lockstep: bool) -> PyTree:
    """Run a program, fused if it can be.

    Vectorising loops of different lengths turns their in-place updates into whole-array selects,
    which is hundreds of times slower on a CPU, so `vmap` takes such a batch one by one. With
    `lockstep`, a small batch that differs in parameters but shares its input spikes is vectorised.
    """
    fused = fuse and not xla.obstacles(program.jaxpr)
    has_loops = any(x.name == "while" for x in operations(program.jaxpr.eqns))
    if devices()[0].platform != "cpu" or not (fused or has_loops):
        return program.plain(*program.operands)
    if not (has_loops or xla.needs_help()):
        return program.fused(*program.operands, batched=True)
    run = jax.custom_batching.custom_vmap(program.fused if fused else program.plain)

    @run.def_vmap
    def over_batch(size: int, batched: list[bool], *operands: Array) -> tuple[PyTree, PyTree]:
        together = None
        elements = size * sum(x.size for x in program.operands)
        if lockstep and size > 1 and elements <= _LOCKSTEP_ELEMENTS:
            axes = tuple(0 if b else None for b in batched)
            together = Program(jax.vmap(program.plain, axes), *operands)
            loses_fusion = fused and xla.obstacles(together.jaxpr)
            if loses_fusion or not _loops_shared(operations(together.jaxpr.eqns)):
                together = None
        if together is None:
            result = _one_by_one(run, batched, operands)
        else:
            result = run_program(together, fuse, lockstep)
        return result, jax.tree.map(lambda _: True, result)

    return run(*program.operands)


def _loops_shared(found: Iterable[Operation]) -> bool:
    """Whether no loop condition differs within a batch, as is the case on shared spikes."""
    loops = [x.equation for x in found if x.name == "while"]
    return not any(loop.params["cond_jaxpr"].out_avals[0].ndim for loop in loops)


def lanes(jaxpr: Computation, platform: str) -> int:
    """Choose how many independent runs to vectorise. Runs on small arrays gain.

    The choice reads the computation alone, and neither the grid nor a clock: another width
    may round differently, and a run's result must not depend on the other runs.
    """
    kind = "cpu" if platform == "cpu" else "other"
    found = list(operations(jaxpr.eqns))
    calls = sum(x.repeats for x in found)
    branches = any(x.name in _BETTER_MAPPED for x in found)
    if not calls or (kind == "cpu" and (branches or calls < _FEWEST_OPERATIONS)):
        return 1
    typical = sum(x.repeats * x.size for x in found) / calls
    largest = 8 * max(x.size for x in found)
    width = min(_LANE_ELEMENTS[kind] / max(typical, 1), _LANE_BYTES[kind] / max(largest, 1))
    return min(2 ** int(math.log2(max(width, 1))), _MOST_LANES[kind])


def lockstep_lanes(
    jaxpr: Computation, varying: Sequence[bool], platform: str, runs: int, most: int
) -> int:
    """Choose how many of some runs, which differ in the `varying` inputs, go in lockstep.

    It is 1 unless they hold a simulation that `run_program` vectorises, and at most `most`.
    """
    steps = _iterations(operations([x for x in jaxpr.eqns if _simulates(x)]))
    if platform != "cpu" or steps < _FEWEST_STEPS or jaxpr.effects or calls_python(jaxpr):
        return 1
    most = min(most, runs, _MOST_IN_LOCKSTEP)
    while most > 1:
        width = math.ceil(runs / math.ceil(runs / most))  # The last turn is then nearly full.
        inputs = [
            jax.ShapeDtypeStruct((width,) * own + x.shape, x.dtype, weak_type=x.weak_type)
            for x, own in zip(jaxpr.in_avals, varying, strict=True)
        ]
        try:
            together = jax.make_jaxpr(in_lockstep(jaxpr, varying))(*inputs)
        except NotImplementedError:  # An operation has no rule for vmap.
            return 1
        found = list(operations([x for x in together.eqns if _simulates(x)]))
        # Runs that are taken one by one multiply the iterations of the time loop.
        if _loops_shared(found) and _iterations(found) < 1.5 * steps:
            return width
        most = width // 2
    return 1


def in_lockstep(jaxpr: Computation, varying: Sequence[bool]) -> Function:
    """Return a computation for a batch of its `varying` inputs, with only simulations vectorised.

    What comes before and after them is done run by run, since a vectorised sum adds in another
    order, and a run would then round differently from one that is alone.
    """
    axes = tuple(0 if own else None for own in varying)
    return jax.vmap(staged(jaxpr, _simulates, _run_by_run), axes)


def _simulates(equation: JaxprEqn) -> bool:
    """Whether an operation holds a time loop that `run_program` decides how to batch."""
    calls = [x.equation for x in operations([equation]) if x.name == "custom_vmap_call"]
    return _iterations(operations(calls)) > 0


def _iterations(found: Iterable[Operation]) -> int:
    """Count the turns of all loops of a known length."""
    return sum(x.repeats * x.equation.params["length"] for x in found if x.name == "scan")


def _one_by_one(
    function: Callable[..., PyTree], batched: list[bool], operands: Sequence[Array]
) -> PyTree:
    """Do what `vmap` does, by a loop. The operands that are `batched` have a leading axis."""

    def one(own: list[Array]) -> PyTree:
        rest = iter(own)
        return function(*(next(rest) if b else x for b, x in zip(batched, operands, strict=True)))

    return lax.map(one, [x for b, x in zip(batched, operands, strict=True) if b])


def _run_by_run(function: Function) -> Function:
    """Make `vmap` loop over a function. Outputs that the batch shares stay shared."""
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def over_batch(
        size: int, batched: list[bool], *operands: Array
    ) -> tuple[list[Array], list[bool]]:
        # JAX tells which values differ within a batch only to a rule for `vmap`. So the outputs
        # pass through one, which notes that.
        differs: list[bool] = []
        probe = jax.custom_batching.custom_vmap(lambda inputs, outputs: outputs)

        @probe.def_vmap
        def note(
            size: int, batched: Sequence[list[bool]], inputs: tuple, outputs: list
        ) -> tuple[list, list]:
            differs.extend(batched[1])
            return outputs, batched[1]

        axes = tuple(0 if b else None for b in batched)
        shared = jax.vmap(lambda *inputs: probe(inputs, function(*inputs)), axes)(*operands)
        own = _one_by_one(function, batched, operands)
        return [x if d else y[0] for d, x, y in zip(differs, own, shared, strict=True)], differs

    return wrapped
