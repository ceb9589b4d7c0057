"""Set-up of a Python worker process."""

from __future__ import annotations

import ctypes
import functools
import gc
import platform
import threading

import threadpoolctl

from switchingflow.engines.heap import return_memory

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4
KEEP_SECONDS = 2.0
_waiting: list[threading.Timer] = []


@functools.cache
def _reuse_memory() -> None:
    """glibc would return each sweep's arrays to the system, and the next sweep would fault them in again."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(M_MMAP_MAX, 0)
        ctypes.CDLL(None).mallopt(M_TRIM_THRESHOLD, 192 * 2**20)


@functools.cache
def _pin_threads() -> None:
    import scipy.linalg  # noqa: F401  # a thread pool is limited only once its library is loaded

    # Spark runs one task per core, and sums split over threads would round differently on each machine.
    threadpoolctl.threadpool_limits(1)


def prepare() -> None:
    """Called at the start of each task."""
    while _waiting:
        _waiting.pop().cancel()
    _pin_threads()
    _reuse_memory()
    # Spark collects garbage after every task, and walking numba's long-lived objects takes longer than a sweep.
    if len(gc.get_objects()) > 20_000:
        gc.collect()
        gc.freeze()


def rest(worked: float) -> None:
    """Called at the end of a task. The system gets back what it freed, unless it was short and another comes soon."""
    _waiting.append(threading.Timer(max(KEEP_SECONDS - worked, 0.05), return_memory))  # once the task has let go
    _waiting[-1].daemon = True
    _waiting[-1].start()
