"""How much memory is free, and the refusal of what does not fit in it.

An allocation that is too large often raises nothing: the system ends the process later, without a
message. So sizes that a user's input sets are checked first.
"""

from pathlib import Path

import psutil

from plasticity_jax.support.errors import InputError

_ALWAYS_FITS = 2**20


def available() -> int:
    """Return the bytes that this process can still take, within its container or cluster job."""
    free = [psutil.virtual_memory().available, *_group_allowances()]
    process = psutil.Process()
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(limit - process.memory_info().vms)
    return max(min(free), 0)


def _group_allowances() -> list[int]:
    # Docker and SLURM limit memory through control groups, which psutil does not see.
    try:
        lines = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    files = []
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            relative = Path(group.lstrip("/"))
            folders = (relative, *relative.parents)
            files += [Path("/sys/fs/cgroup", controllers, folder, name) for folder in folders]
    used, allowances = psutil.Process().memory_info().rss, []
    for file in files:
        try:
            allowances.append(int(file.read_text()) - used)
        except (OSError, ValueError):  # Absent, or "max".
            continue
    return allowances


def size(count: float) -> str:
    """Write a number of bytes for a reader.

    >>> size(3_200_000_000)
    '3.2 GB'
    """
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def require_room(count: int, what: str, advice: str) -> None:
    """Raise an `InputError` that gives both sizes, unless `count` bytes are free."""
    if count > _ALWAYS_FITS and count > (free := available()):
        raise InputError(
            f"{what} would take {size(count)} of memory, and {size(free)} is free. {advice}"
        )
