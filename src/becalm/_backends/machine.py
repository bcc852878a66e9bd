"""What this machine grants the process: cores, memory and a place for caches."""

import os
from functools import cache
from pathlib import Path

import numpy as np

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def default_threads(sharing_processes: int = 1) -> int:
    """The cores within this process's affinity, and no more than OMP_NUM_THREADS."""
    cores = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdecimal() and int(asked) > 0:
        return min(int(asked), allowed)
    return max(1, min(allowed, cores // sharing_processes))


def free_host_memory() -> int:
    """Bytes that can be allocated without swapping, or breaking a container's limit."""
    import psutil

    free = int(psutil.virtual_memory().available)
    for limit_file in map(Path, _CGROUP_LIMITS):
        if limit_file.exists() and (limit := limit_file.read_text().strip()).isdecimal():
            free = min(free, int(limit))
    return free


@cache
def widen_heap() -> None:
    """Free one large block, untouched, so that glibc reuses freed fields of up to its size.

    Otherwise it hands them back to the system, and faulting them in again can cost more than the
    arithmetic. This is glibc's own response to any large array; no setting is changed.
    """
    np.empty(31 * 2**20, np.uint8)


def cache_folder() -> Path:
    """Where FFTW's wisdom is kept. It may not exist yet."""
    import platformdirs

    return Path(os.environ.get("BECALM_CACHE") or platformdirs.user_cache_dir("becalm"))


def write_cache(path: Path, content: bytes) -> None:
    """Write a cache file in one step, since other processes may be reading it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.{os.urandom(6).hex()}")
    draft.write_bytes(content)
    draft.replace(path)
