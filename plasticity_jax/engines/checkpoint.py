"""The checkpoint of a direct call: one file with its state and records, from which it can resume.

The file also describes the call, so that no other call resumes from it. Numbers are compared by
value. Functions and the user's own classes are compared through the traced time loop.
"""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from plasticity_jax import __version__
from plasticity_jax.engines.partial_run import PartialRun, Reached
from plasticity_jax.form.signatures import signature
from plasticity_jax.network.record import Spikes
from plasticity_jax.storage.archive import read_arrays, write_arrays
from plasticity_jax.storage.description import described, difference
from plasticity_jax.support import precision
from plasticity_jax.support.arrays import from_host, named_leaves, on_host
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.hashing import fingerprint

FORMAT = 1
_KIND = "checkpoint of a run"
_LEAST_SECONDS = 10.0  # Between two writes.
_WRITES = 50  # Between two writes the run also goes on for this many times as long as one takes.


class Checkpoint:
    """Keeps a run in a file."""

    def __init__(self, file: Path, run: PartialRun) -> None:
        self.file, self.run = file, run
        self.call = _described(run)
        self.versions = f"plasticity_jax {__version__} and JAX {jax.__version__}"
        self.code = signature(jax.make_jaxpr(lambda: run.advance(0))()).digest
        self._saved, self._due = 0, 0.0

    def restore(self) -> None:
        """Put the run where the file has it, if there is one."""
        if not self.file.exists():
            return
        header, arrays = read_arrays(self.file, _KIND, FORMAT)
        self._check(header)
        run, fresh = self.run, self.run.reached

        def read(prefix: str, like: Any) -> Any:
            # Another version may keep other memos. The engines then start anew from the state.
            leaves = [
                x
                if k.startswith("engine.") and header["versions"] != self.versions
                else from_host(arrays[f"{prefix}.{k}"], x)
                for k, x in named_leaves(like).items()
            ]
            return jax.tree.structure(like).unflatten(leaves)

        state, mark = read("state", fresh.state), read("mark", fresh.mark)
        position, spikes = int(mark.position), {}
        for number, label in enumerate(sorted(run.lengths)):
            rows = read(f"record {number}", run.shapes.rows[label])
            run.write_rows(label, rows, 0, -(-position // run.lengths[label]))
        for number, label in enumerate(sorted(run.logs)):
            ids, steps = arrays[f"log {number}.neurons"], arrays[f"log {number}.positions"]
            spikes[label] = (Spikes(ids, steps, len(ids)),)
        run.reached, self._saved = Reached(state, mark, position, spikes), position

    def _check(self, header: dict[str, Any]) -> None:
        found = difference(header["call"], self.call)
        if not found and header["versions"] != self.versions:
            warn(
                f"{self.file} was written with {header['versions']}. The run goes on, but may "
                "round differently, and changes to your own functions cannot be detected."
            )
        elif not found and header["code"] != self.code:
            found = "a function, a class of your own or an option of the call has changed"
        if found:
            raise InputError(
                f"{self.file} is the checkpoint of another run: {found}. Give another file, or "
                "delete this one to start anew."
            )

    def save(self, when_due: bool = False) -> None:
        """Replace the file by the run as it stands, unless that has diverged."""
        run, began = self.run, time.monotonic()
        state, mark, position, _ = run.reached
        if position == self._saved or not mark.finite or (when_due and began < self._due):
            return
        parts: dict[str, Any] = dict(state=state, mark=mark)
        for number, label in enumerate(sorted(run.lengths)):
            rows = slice(-(-position // run.lengths[label]))
            parts[f"record {number}"] = jax.tree.map(lambda x, k=rows: x[k], run.records[label])
        for number, label in enumerate(sorted(run.logs)):
            ids, steps = run.logged(label)
            parts[f"log {number}"] = dict(neurons=ids, positions=steps)
        arrays = {
            f"{prefix}.{name}": on_host(x)
            for prefix, part in parts.items()
            for name, x in named_leaves(part).items()
        }
        header = dict(call=self.call, versions=self.versions, code=self.code)
        write_arrays(self.file, _KIND, FORMAT, header, arrays)
        now = time.monotonic()
        self._saved, self._due = position, now + max(_LEAST_SECONDS, _WRITES * (now - began))


def _described(run: PartialRun) -> dict[str, Any]:
    """List what a run's result depends on, so that a message can name what has changed."""
    network, state, recorders, until, _ = run.job
    records = [f"{k!r} every {x * network.dt:g} ms" for k, x in run.plan.intervals]
    return {
        "the precision": precision.present(),
        "the number of steps": run.total,
        "the record": ", ".join(records + [repr(k) for k in sorted(run.logs)]) or "empty",
        **described(network),
        "the seed": np.asarray(state.seed).tolist(),
        "the hash of the first state": fingerprint(state._replace(engine={})),
        "the hash of the network's arrays": fingerprint(network),
        "the hash of trials, record and until": fingerprint((run.trials, recorders, until)),
    }
