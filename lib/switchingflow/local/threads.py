"""A corpus whose tasks run on all of this machine's cores. The kernels and NumPy let go of the interpreter's lock."""

from __future__ import annotations

import copy
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import scipy.linalg  # noqa: F401  # a thread pool is limited only once its library is loaded
import threadpoolctl

from switchingflow.data.corpus import LocalCorpus


class ThreadedCorpus(LocalCorpus):
    """With `isolated`, each thread gets its own copy of what is shared, as a Spark worker would."""

    def __init__(self, blocks: Sequence[Any], n_threads: int, isolated: bool) -> None:
        super().__init__(blocks)
        self.n_threads, self.isolated = n_threads, isolated

    def each(self, function: Callable[[Any, Any], Any], items: Sequence[Any], shared: Any = None) -> list[Any]:
        if self.n_threads == 1 or len(items) < 2:
            return super().each(function, items, shared)
        own = threading.local()

        def run(item: Any) -> Any:
            if not hasattr(own, "shared"):
                own.shared = copy.deepcopy(shared) if self.isolated else shared
            return function(item, own.shared)

        with ThreadPoolExecutor(self.n_threads) as pool:
            return list(pool.map(run, items))


def one_blas_thread() -> Any:
    """A context: sums split over threads would round differently on each machine."""
    return threadpoolctl.threadpool_limits(1)
