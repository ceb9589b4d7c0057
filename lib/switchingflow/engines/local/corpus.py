"""A corpus whose tasks run on all of this machine's cores. The kernels and NumPy let go of the interpreter's lock."""

from __future__ import annotations

import contextlib
import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy.linalg  # noqa: F401  # a thread pool is limited only once its library is loaded
import threadpoolctl

from switchingflow import limits
from switchingflow.data.corpus import Corpus, LocalCorpus, Progress
from switchingflow.io.files import arrays
from switchingflow.io.files.locations import Location
from switchingflow.options import FitSettings
from switchingflow.store.checkpoints import Checkpoints

FEWEST_IN_BLOCK = 20_000  # a thread for fewer events costs more than it saves


class ThreadedCorpus(LocalCorpus):
    """With `isolated`, each thread gets its own copy of what is shared, as a Spark worker would."""

    def __init__(self, blocks: Sequence[Any], n_threads: int, isolated: bool) -> None:
        super().__init__(blocks)
        self.n_threads, self.isolated = n_threads, isolated
        self.checkpoints: Checkpoints | None = None
        self.stage, self._has_states = "", False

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

    def advance(self, function: Callable[[Any, Any], tuple[np.ndarray, Any]], shared: Any = None) -> Any:
        self._has_states = True
        return super().advance(function, shared)

    def staged(self, name: str) -> Corpus:
        other = copy.copy(self)
        other.stage = name
        return other

    def checkpoint(self, progress: Progress) -> None:
        def write_states(file: Location) -> None:
            file.write(arrays.to_parquet({str(number): block.states for number, block in enumerate(self.blocks)}))

        if self.checkpoints and self.checkpoints.is_due():
            self.checkpoints.save(self.stage, write_states if self._has_states else None, progress)
            self.checkpoints.prune(self.stage)

    def resume(self) -> Progress | None:
        if not (found := self.checkpoints and self.checkpoints.load(self.stage)):
            return None
        file, progress = found
        if file:
            states, self._has_states = arrays.from_parquet(file.read()), True
            self.blocks = [block.replace(states=states[str(number)]) for number, block in enumerate(self.blocks)]
        return progress


@contextlib.contextmanager
def threaded(
    blocks: Sequence[Any], settings: FitSettings, checkpoints: Checkpoints | None = None
) -> Iterator[ThreadedCorpus]:
    # The default model only reads what it shares.
    corpus = ThreadedCorpus(blocks, limits.n_cores(), isolated=settings.model != "switchingflow")
    corpus.checkpoints = checkpoints
    with one_blas_thread():
        yield corpus


def n_blocks_for(n_events: int, most_in_block: int) -> int:
    """Picks whole rounds of the cores."""
    n_threads = max(min(limits.n_cores(), n_events // FEWEST_IN_BLOCK), 1)
    return n_threads * max(-(-n_events // (most_in_block * n_threads)), 1)


def one_blas_thread() -> Any:
    """Returns a context, since sums split over threads would round differently on each machine."""
    return threadpoolctl.threadpool_limits(1)
