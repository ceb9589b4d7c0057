"""Set-up of a Python worker process."""

import functools
import gc

import threadpoolctl


@functools.cache
def _pin_threads() -> None:
    import scipy.linalg  # noqa: F401  # a thread pool is limited only once its library is loaded

    # Spark runs one task per core, and sums split over threads would round differently on each machine.
    threadpoolctl.threadpool_limits(1)


def prepare() -> None:
    """Called at the start of each task."""
    _pin_threads()
    # Spark collects garbage after every task, and walking numba's long-lived objects takes longer than a sweep.
    if gc.get_freeze_count() == 0 or len(gc.get_objects()) > 20_000:
        gc.collect()
        gc.freeze()
