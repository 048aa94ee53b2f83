"""The checkpoint of a direct call: one file with its state and records, from which it can resume.

The file also describes the call, so that no other call resumes from it. Numbers are compared by
value. Functions and the user's own classes are compared through the traced time loop.

The arrays are named `state.*`, `record N.*` and `log N.*`, with N in the order of the labels, and
`mark.*` for the place in the run and what the probes have gathered there. A file of several
processes holds whole arrays (`storage/shares.py`), so any number of them can resume from it.
"""

import time
from collections.abc import Iterator
from itertools import starmap
from pathlib import Path

import jax
import numpy as np

from plasticity_jax import __version__
from plasticity_jax.engines.partial_run import PartialRun, Reached
from plasticity_jax.engines.start import origin_of
from plasticity_jax.form.signatures import signature
from plasticity_jax.network.by_synapse import by_synapse
from plasticity_jax.network.record import Spikes
from plasticity_jax.network.state import State
from plasticity_jax.storage.archive import read_arrays
from plasticity_jax.storage.description import described, difference
from plasticity_jax.storage.shares import Shares
from plasticity_jax.support import precision
from plasticity_jax.support.arrays import from_host, named_leaves, on_host
from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.hashing import fingerprint
from plasticity_jax.support.types import Array, PyTree

FORMAT = 1
_KIND = "checkpoint of a run"
_ARRAYS = "the hash of the network's arrays"
_LEAST_SECONDS = 10.0  # Between two writes.
_WRITES = 50  # Between two writes the run also goes on for this many times as long as one takes.


class Checkpoint:
    """Keeps a run in a file."""

    def __init__(self, file: Path, run: PartialRun) -> None:
        self.file, self.run = file, run
        self.shares = Shares(origin := origin_of(run.job.network))
        self.first = run.job.state._replace(origin=origin)
        self.call = _described(run, self.shares, self.first)
        self.versions = f"plasticity_jax {__version__} and JAX {jax.__version__}"
        own = signature(run.traced()).digest
        self.code = " ".join(str(x) for (x,) in run.team.gather([np.array(own)]))
        self._saved, self._due = 0, 0.0

    def _parts(self) -> Iterator[tuple[str, str, str | None]]:
        """Yield each probe's label, its name in the file, and its projection if by synapse."""
        for number, label in enumerate(sorted(self.run.lengths)):
            probe = self.run.job.recorders[label]
            yield label, f"record {number}", by_synapse(probe, self.first)

    def restore(self) -> None:
        """Put the run where the file has it, if there is one."""
        run, fresh, shares = self.run, self.run.reached, self.shares
        if not run.team.most(self.file.exists()):
            return
        header, arrays = read_arrays(self.file, _KIND, FORMAT, mapped=run.team.several)
        self._check(header)
        stored = {k.removeprefix("state."): x for k, x in arrays.items() if k.startswith("state.")}
        if header["versions"] != self.versions:  # Another version may keep other memos.
            stored = {k: x for k, x in stored.items() if not k.startswith("engine.")}
        stored = shares.fitted(stored, self.first)

        def read(prefix: str, like: PyTree, projection: str | None = None) -> PyTree:
            def leaf(path: str, x: Array) -> Array:
                found = arrays[f"{prefix}.{path}"]
                return from_host(shares.own(found, projection, found.shape), x)

            return jax.tree.structure(like).unflatten(starmap(leaf, named_leaves(like).items()))

        state = jax.tree.structure(fresh.state).unflatten(
            x if k.startswith("engine.") and k not in stored else from_host(stored[k], x)
            for k, x in named_leaves(fresh.state).items()
        )
        mark, spikes = read("mark", fresh.mark._replace(gathered={})), {}
        position = int(mark.position)
        for label, name, projection in self._parts():
            rows = read(name, run.shapes.rows[label], projection)
            run.write_rows(label, rows, 0, -(-position // run.lengths[label]))
            if label in fresh.mark.gathered:
                like = {label: fresh.mark.gathered[label]}
                mark.gathered.update(read("mark.gathered", like, projection))
        for number, label in enumerate(sorted(run.logs)):
            ids, steps = (np.array(arrays[f"log {number}.{k}"]) for k in ("neurons", "positions"))
            spikes[label] = (Spikes(ids, steps, len(ids)),)
        run.reached, self._saved = Reached(state, mark, position, spikes), position

    def _check(self, header: dict) -> None:
        """Refuse the file of another call. Warn where that cannot be told for certain."""
        saved, processes = self.shares.comparable(header["call"]), len(header["code"].split())
        if others := processes != len(self.code.split()):
            del saved[_ARRAYS]  # Each process has hashed its own.
        found = difference(saved, self.call)
        if not found and (others or header["versions"] != self.versions):
            writer = (
                f"{processes} process{'es' * (processes > 1)}" if others else header["versions"]
            )
            warn(
                f"{self.file} was written with {writer}. The run goes on, but may round "
                "differently, and changes to your own functions cannot be detected."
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
        if position == self._saved or not mark.finite:
            return
        if when_due and run.team.most(began < self._due):
            return
        shares, state = self.shares, state._replace(origin=self.shares.origin)
        arrays = {f"state.{k}": x for k, x in shares.arrays(state).items()}

        def add(prefix: str, part: PyTree, projection: str | None = None) -> None:
            for path, x in named_leaves(part).items():
                arrays[f"{prefix}.{path}"] = shares.whole(on_host(x), projection)

        add("mark", mark._replace(gathered={}))
        for label, name, projection in self._parts():
            rows = slice(-(-position // run.lengths[label]))
            add(name, jax.tree.map(lambda x, k=rows: x[k], run.records[label]), projection)
            add("mark.gathered", {label: mark.gathered.get(label)}, projection)
        for number, label in enumerate(sorted(run.logs)):
            ids, steps = run.logged(label)
            add(f"log {number}", dict(neurons=ids, positions=steps))
        header = dict(call=self.call, versions=self.versions, code=self.code)
        shares.write(self.file, _KIND, FORMAT, header, arrays)
        now = time.monotonic()
        self._saved, self._due = position, now + max(_LEAST_SECONDS, _WRITES * (now - began))


def _described(run: PartialRun, shares: Shares, state: State) -> dict[str, object]:
    """List what a run's result depends on, so that a message can name what has changed."""
    network, _, _, until, _ = run.job
    records = [f"{k!r} every {x * network.dt:g} ms" for k, x in run.plan.intervals]
    first = list(shares.arrays(state._replace(engine={})).values())
    return {
        "the precision": precision.present(),
        "the number of steps": run.total,
        "the record": ", ".join(records + [repr(k) for k in sorted(run.logs)]) or "empty",
        **shares.comparable(described(network)),
        **shares.wiring(),
        "the seed": np.asarray(state.seed).tolist(),
        "the hash of the first state": fingerprint(first),
        _ARRAYS: " ".join(str(x) for (x,) in run.team.gather([np.array(fingerprint(network))])),
        "the hash of trials, record and until": fingerprint((run.trials, run.recorders, until)),
    }
