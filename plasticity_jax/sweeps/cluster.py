"""Run batches on the workers of a Dask cluster.

The plan is sent once. Each task then names only a range of runs, and each worker process traces and
compiles for itself and keeps the result for its next task.
"""

import functools
import queue
import threading
import time
import uuid
from typing import TYPE_CHECKING, Any

import cloudpickle

from plasticity_jax.support.errors import InputError, warn
from plasticity_jax.support.pool import devices
from plasticity_jax.sweeps.plan import Plan
from plasticity_jax.sweeps.provenance import versions
from plasticity_jax.sweeps.results import Batch
from plasticity_jax.sweeps.runner import Runner
from plasticity_jax.sweeps.shipping import pack

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_SECONDS = 10
_PATIENCE_SECONDS = 60

_runner_lock = threading.Lock()


class Cluster:
    """The workers behind a Dask client, or behind the address of a scheduler.

    Dask repeats the batches of a worker that dies. Only the caller writes to the store, so the
    workers need no shared disk.
    """

    def __init__(self, plan: Plan, client: "Client | str") -> None:
        packed = pack(plan)
        self._own = isinstance(client, str)
        # Each method of a client returns either a value or a coroutine, and we use only values.
        self._client: Any = connect(client) if isinstance(client, str) else client
        if not hasattr(self._client, "nthreads"):
            raise InputError(f"client must be a Dask Client or an address, got {client!r}.")
        self._key = f"sweep-{uuid.uuid4().hex}"
        # A task, not scattered data, so that Dask can make it again if its worker is lost.
        self._plan = self._client.submit(bytes, packed, key=self._key)
        self._futures: dict[object, Future] = {}
        self._finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._threads, self._counted, self._empty_since = 0, -float("inf"), time.monotonic()

    def slots(self) -> int:
        """Return two for each thread that the cluster has now, so that none waits for work."""
        now = time.monotonic()
        if now - self._counted > 1:
            try:
                self._threads, self._counted = sum(self._client.nthreads().values()), now
            except Exception as error:
                raise _lost(error) from error
            if self._threads:
                self._empty_since = now
            elif now - self._empty_since > _PATIENCE_SECONDS:
                self._empty_since = float("inf")
                warn("The Dask cluster has no workers. The sweep is waiting for one.")
        return 2 * max(self._threads, 1)

    def submit(self, start: int, stop: int) -> None:
        """Queue a batch."""
        key = f"{self._key}-{start}-{uuid.uuid4().hex[:8]}"
        future = self._client.submit(_run, self._plan, versions(), start, stop, key=key)
        self._futures[key] = future
        future.add_done_callback(self._finished.put)

    def collect(self) -> Batch | None:
        """Return a finished batch or raise its error. Return `None` after a short wait."""
        try:
            future = self._finished.get(timeout=0.2)
        except queue.Empty:
            return None
        if future.cancelled():
            raise _lost("its batches were cancelled")
        del self._futures[future.key]
        if type(future.exception()).__name__ == "KilledWorker":
            raise InputError(
                "Several Dask workers died on one batch. They may need more memory. A sweep with "
                "a store can be resumed."
            )
        return future.result()

    def close(self) -> None:
        """Drop what is still queued, and leave a client that was passed in as it was."""
        for future in [*self._futures.values(), self._plan]:
            future.release()
        if self._own:
            self._client.close()


def _lost(cause: object) -> InputError:
    return InputError(f"The Dask cluster is gone ({cause}). A sweep with a store can be resumed.")


def connect(address: str) -> "Client":
    """Open a client on the scheduler at an address."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs Dask: pip install 'dask[distributed]'.") from None
    if not address.strip():
        raise InputError("The address of the Dask scheduler is empty.")
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None


@functools.lru_cache(maxsize=2)
def _runner(plan: bytes) -> Runner:
    return Runner(cloudpickle.loads(plan))


def _run(plan: bytes, expected: dict[str, str], start: int, stop: int) -> Batch:
    """Compute one batch on a worker. One with other versions might round differently."""
    if versions() != expected:
        raise InputError(f"A Dask worker has {versions()}, but the sweep needs {expected}.")
    with _runner_lock:
        runner = _runner(plan)
    return runner.run(start, stop, devices()[0])
