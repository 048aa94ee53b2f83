"""What the long commands share: finding an experiment, running it, and keeping work done."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Annotated

from plasticity_jax.cli.options import argument, option
from plasticity_jax.cli.rules import from_file

Experiment = Annotated[str, argument("EXPERIMENT", "One that `list` shows, or FILE.py:NAME.")]
Store = Annotated[str | None, option("DIR", "Keep finished runs here. The same command resumes.")]
Scheduler = Annotated[str | None, option("ADDRESS", "Run on this Dask cluster.")]
Precision = Annotated[
    str | None, option("TYPE", "float32 or float64. By default, the experiment's own.")
]
Workers = Annotated[int | None, option("N", "Local threads. By default, one for each core.")]


def load(name: str) -> Callable[..., object]:
    """Return an experiment of the catalogue, or the experiment or function `FILE.py:NAME`."""
    from plasticity_jax.sweeps import target

    return target.load(from_file(name, "experiment or function") or name)


@contextlib.contextmanager
def saving(
    advice: str = "", save: Callable[[BaseException], None] = lambda error: None
) -> Iterator[None]:
    """Keep the work of a command that is cut short, and exit at once after Ctrl-C.

    SIGTERM, with which a cluster ends a job, counts as Ctrl-C.

    Args:
        advice: What to tell the user after an interruption.
        save: Is given any exception. The library's long functions attach their work to it, as
            `result` or `fit`. `atlas` and `reproduce` save by themselves, and need none.
    """
    ours = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, signal.default_int_handler) if ours else None
    try:
        yield
    except BaseException as error:
        save(error)
        if not isinstance(error, KeyboardInterrupt):
            raise
        sys.stdout.flush()
        print(f"Interrupted. {advice}".strip(), file=sys.stderr, flush=True)
        os._exit(130)  # An ordinary exit would wait for the compiled runs that are under way.
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


def resuming(store: str | None) -> str:
    """Say how a command can be resumed."""
    return "Run the same command to resume." if store else "With --store, it could resume."
