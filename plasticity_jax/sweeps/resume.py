"""Reuse the runs of a store, after checking that this sweep would compute the same values.

Equal settings are not enough, since the target's code may have been edited. Nor is a changed hash a
reason to refuse, since a new version of JAX changes it too. What decides is whether the stored runs
come out the same, bit for bit.
"""

import json
import time
from collections.abc import Iterator, Sequence

import numpy as np

from plasticity_jax.support.errors import warn
from plasticity_jax.sweeps.results import Batch, Layout, Results
from plasticity_jax.sweeps.schedule import Workers, gaps, run_batches
from plasticity_jax.sweeps.store import Store

_SAMPLE_SECONDS = 2.0
_FEWEST_SAMPLES = 2


def resume(
    store: Store,
    results: Results,
    workers: Workers,
    widths: Sequence[int],
    block: int,
    python: bool,
) -> None:
    """Load the stored runs into `results`, or refuse the store and leave it alone.

    If the hash of the computation is the stored one, the runs are trusted. Otherwise all are run
    again and compared, since a change may show in any of them. The hash of code that runs in
    `python` can miss what it reads, so a sample of its runs is always compared.
    """
    for batch in store.batches():
        results.add(batch)
    done = results.done
    made_with = _versions(store.stored)
    other_versions = made_with != _versions(store.layout)

    def compare(batch: Batch) -> None:
        if results.holds(batch):
            return
        differs = "a stored run now gives another result"
        if other_versions:
            raise store.mismatch(
                f"{differs} (it was made with {made_with}, which may round differently)"
            )
        raise store.mismatch(f"the code or a constant in it has changed, and {differs}")

    if done and not store.is_verified():
        others = list(gaps(done, results.size))  # Passed as done, so only the stored runs repeat.
        run_batches(workers, results.size, block, widths, others, compare)
        if other_versions:
            warn(
                f"The store {store.path} was made with {made_with}. It is used, since its runs "
                "were repeated and gave the same result."
            )
    elif done and python:
        deadline = time.perf_counter() + _SAMPLE_SECONDS
        for count, run in enumerate(_scattered(done), 1):
            workers.submit(run, run + 1)
            while (again := workers.collect()) is None:
                workers.slots()  # Raises if a cluster has gone.
            compare(again)
            if count >= _FEWEST_SAMPLES and time.perf_counter() > deadline:
                break


def _versions(layout: Layout) -> dict[str, str]:
    return json.loads(layout.attrs["versions"])


def _scattered(done: Sequence[range]) -> Iterator[int]:
    """Yield each run once: the last and the first, then the others in a shuffled order."""
    runs = np.sort(np.concatenate([np.arange(part.start, part.stop) for part in done]))
    yield from dict.fromkeys(runs[[-1, 0]].tolist())
    yield from map(int, np.random.default_rng(0).permutation(runs[1:-1]))
