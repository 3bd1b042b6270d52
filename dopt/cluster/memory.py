"""How much memory a piece of work may take."""

import ctypes
import math
import sys
from contextlib import suppress
from typing import Any

import psutil

from dopt.cluster.heartbeat import current_worker

_FREE_SHARE = 0.6
_WORKER_SHARE = 0.75  # Dask pauses a worker at 0.8 of its limit, and kills it at 0.95
_SURELY_THERE = 1 << 26


def allowance(max_memory: int | None, wanted: float = float("inf")) -> float:
    """The bytes that this process may add: `max_memory`, or a share of what is free, and within a worker's limit.

    For work that wants very little, the answer may be just enough.
    """
    worker = current_worker()
    if worker is None and max_memory is None and wanted <= _SURELY_THERE:
        return _SURELY_THERE
    held = psutil.Process().memory_info().rss
    if max_memory is None:
        from distributed.system import MEMORY_LIMIT  # knows of containers and batch jobs, but is slow to import

        most = _FREE_SHARE * min(psutil.virtual_memory().available, MEMORY_LIMIT - held)
    else:
        most = max_memory
    if worker is not None and worker.memory_manager.memory_limit:
        most = min(most, _WORKER_SHARE * worker.memory_manager.memory_limit - held)
    return max(most, 0)


def size_in_words(size: float) -> str:
    """A number of bytes."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def keep_freed_memory(dask_worker: Any) -> None:
    """Dask has glibc return freed memory at once, so each task would spend a third of its time on page faults.

    Past half of its limit a worker does return it, or Dask would pause it for memory that it cannot spill.
    """
    from tornado.ioloop import PeriodicCallback

    top_pad, mmap_threshold = -2, -3  # the numbers of these settings in malloc.h
    try:
        library = ctypes.CDLL("libc.so.6")
    except OSError:
        return

    def trim() -> None:
        if dask_worker.monitor.get_process_memory() > (dask_worker.memory_manager.memory_limit or math.inf) / 2:
            library.malloc_trim(0)
            if (arrow := sys.modules.get("pyarrow")) and hasattr(arrow, "default_memory_pool"):
                arrow.default_memory_pool().release_unused()

    library.mallopt(top_pad, 64 << 20)
    library.mallopt(mmap_threshold, 32 << 20)
    dask_worker.periodic_callbacks["dopt-trim"] = PeriodicCallback(trim, 100)
    dask_worker.periodic_callbacks["dopt-trim"].start()


def bound_shuffle_buffers(dask_worker: Any) -> None:
    """Whatever its memory, a worker lets 1 GiB wait to be sent. A small one would be paused for good."""
    with suppress(KeyError, AttributeError, TypeError):  # Dask has a setting only for a worker that is yet to start
        shuffle = dask_worker.plugins["shuffle"]
        for limiter in shuffle.memory_limiter_comms, shuffle.memory_limiter_disk:
            limiter.limit = min(limiter.limit, dask_worker.memory_manager.memory_limit // 20 or limiter.limit)
