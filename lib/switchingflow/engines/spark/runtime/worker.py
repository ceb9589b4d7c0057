"""Set-up of a Python worker process."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import gc
import platform
import threading
import time
from collections.abc import Iterator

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


@contextlib.contextmanager
def working() -> Iterator[None]:
    """Surrounds each task. The system then gets back what it freed, unless it was short and another comes soon."""
    started = time.monotonic()
    while _waiting:
        _waiting.pop().cancel()
    _pin_threads()
    _reuse_memory()
    # Spark collects garbage after every task, and walking numba's long-lived objects takes longer than a sweep.
    if len(gc.get_objects()) > 20_000:
        gc.collect()
        gc.freeze()
    try:
        yield
    finally:
        wait = max(KEEP_SECONDS - (time.monotonic() - started), 0.05)  # by then the task has let go of its arrays
        _waiting.append(threading.Timer(wait, return_memory))
        _waiting[-1].daemon = True
        _waiting[-1].start()
