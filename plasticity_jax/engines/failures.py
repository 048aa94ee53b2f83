"""What becomes of a run that fails: an error that carries it or, if it is traced, NaN."""

import jax
import jax.numpy as jnp
import numpy as np

from plasticity_jax.engines.recording import Recorders
from plasticity_jax.engines.result import Run
from plasticity_jax.network import variables
from plasticity_jax.network.record import Probe
from plasticity_jax.network.state import State
from plasticity_jax.support.errors import DivergenceError
from plasticity_jax.support.types import Array, PyTree


def marked(run: Run, recorders: Recorders) -> Run:
    """Make a failed run visible where nothing can be raised: a count of 0 would look valid."""

    def mark(x: Array) -> Array:
        return jnp.where(run.finite, x, jnp.nan)

    links = {k: x._replace(w=mark(x.w)) for k, x in run.state.projections.items()}
    summed = [k for k, x in recorders.items() if isinstance(x, Probe) and x.reduce != "last"]
    records = run.records | {k: jax.tree.map(mark, run.records[k]) for k in summed}
    return run._replace(state=run.state._replace(projections=links), records=records)


def stopped(error: BaseException, run: Run, reached: float, duration: float) -> BaseException:
    """Give an error or an interrupt the run so far, and let it say so."""
    note = (
        f"Stopped after {reached:g} of {duration:g} ms. This exception's `run` is the run so far."
    )
    vars(error)["run"] = run
    if isinstance(error, KeyboardInterrupt):
        error.args = (note,)
    else:
        error.add_note(note)
    return error


def diverged(run: Run, trial_steps: Array | None) -> DivergenceError:
    """Describe a run that has ended with its first step that is not finite."""
    what = "The run" if trial_steps is None else f"Trial {len(trial_steps) - 1}"
    steps = int(run.state.step if trial_steps is None else trial_steps[-1])
    return DivergenceError(
        f"{what} diverged at {max(steps - 1, 0) * run.state.origin.dt:.10g} ms: NaN or infinity in "
        f"{', '.join(_broken(run.state)) or 'its inputs'}. Look for a division by 0 there, or try "
        "a smaller dt, smaller rates of change, or bounds on the weights.",
        run,
    )


def _broken(state: State) -> list[str]:
    """Name the variables that are not finite, as `State.read` does where it can."""
    broken = []
    for name, cell in state.populations.items():
        broken += [f"{name}.{k}" for k, x in cell.items() if not _finite(x)]
        broken += [f"{name}.{k}.input" for k, x in state.inputs[name].items() if not _finite(x)]
    for name, link in state.projections.items():
        named = dict(w=link.w)
        for label, place in variables.places(state.origin.projections[name], link).items():
            if not any(place.whole(link) is x for x in named.values()):  # It may have two names.
                named[label] = place.whole(link)
        found = [k for k, x in named.items() if not _finite(x)]
        found = found or [k for k, x in link._asdict().items() if not _finite(x)]
        broken += [f"{name}.{k}" for k in found]
    return broken


def _finite(tree: PyTree) -> bool:
    return all(np.isfinite(x).all() for x in jax.tree.leaves(tree) if x.dtype.kind == "f")
