"""A corpus on Spark: one cached block per partition, with the states in a second RDD beside it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyspark import RDD, Broadcast, StorageLevel
from pyspark.sql import SparkSession

from switchingflow.data.corpus import Corpus, Progress
from switchingflow.data.counts import add
from switchingflow.engines.spark.distributed import RESULTS_AT_DRIVER
from switchingflow.engines.spark.runtime import broadcasts, internals, torch_training
from switchingflow.engines.spark.runtime.pickling import Pickled, narrowed
from switchingflow.io.files.locations import Location
from switchingflow.store.checkpoints import Checkpoints

# Each sweep adds to the lineage from which Spark rebuilds a lost block; too long a one overflows the JVM's stack.
LONGEST_LINEAGE = 64


@dataclass
class Cluster:
    """What the corpora of one job share, and what must be freed after it."""

    spark: SparkSession
    checkpoints: Checkpoints | None = None
    in_memory: bool = False  # for few blocks; many are left to the operating system's page cache, to spare the heap
    cached: list[RDD[Any]] = field(default_factory=list)
    shared: list[Broadcast[Any]] = field(default_factory=list)

    def keep(self, rdd: RDD[Any]) -> RDD[Any]:
        internals.batch_singly(rdd)
        self.cached.append(
            rdd.persist(StorageLevel.MEMORY_AND_DISK_DESER if self.in_memory else StorageLevel.DISK_ONLY)
        )
        return rdd

    def share(self, value: Any) -> Broadcast[Any]:
        self.shared.append(broadcasts.send(self.spark, value))
        return self.shared[-1]

    def destroy(self, broadcast: Broadcast[Any]) -> None:
        self.shared.remove(broadcast)
        broadcast.destroy()

    def each(self, function: Callable[[Any, Any], Any], items: Sequence[Any], shared: Any = None) -> list[Any]:
        """Runs one task a core, since each must unpack what is shared, and tasks go round all the idle workers."""
        context, given = self.spark.sparkContext, self.share(shared)
        n_tasks = max(min(len(items), context.defaultParallelism), 1)

        def run(shares: Iterable[list[tuple[int, Any]]]) -> Iterator[tuple[int, Any]]:
            with broadcasts.using(given) as value:
                yield from ((number, function(item, value)) for share in shares for number, item in share)

        shares = [list(enumerate(items))[first::n_tasks] for first in range(n_tasks)]
        results = dict(context.parallelize(shares, n_tasks).mapPartitions(run).collect())
        self.destroy(given)
        return [results[number] for number in range(len(items))]

    def release(self) -> None:
        while self.cached:
            self.cached.pop().unpersist()
        while self.shared:
            self.shared.pop().destroy()


def _task(function: Callable[[Any, Any], Any], shared: Broadcast[Any]) -> Callable[[Any], Any]:
    def run(item: Any) -> Any:
        with broadcasts.using(shared) as value:
            return function(item, value)

    return run


class SparkCorpus:
    def __init__(self, cluster: Cluster, static: RDD[Any], stage: str = "", depth: int = 0) -> None:
        self.cluster, self.stage = cluster, stage
        self._static, self._depth = static, depth
        self._state: RDD[Any] | None = None  # (states, the result of the pass that made them)
        self._lineage: list[Broadcast[Any]] = []

    @property
    def blocks(self) -> RDD[Any]:
        if self._state is None:
            return self._static
        return self._static.zip(self._state).map(lambda pair: pair[0].replace(states=pair[1][0]))

    def map(self, function: Callable[[Any, Any], Any], shared: Any = None) -> Corpus:
        mapped = self.blocks.map(_task(function, self.cluster.share(shared)))
        return SparkCorpus(self.cluster, self.cluster.keep(mapped.map(narrowed)), self.stage, self._depth + 1)

    def total(self, function: Callable[[Any, Any], Any], shared: Any = None) -> Any:
        given = self.cluster.share(shared)
        result = _sum(self.blocks.map(_task(function, given)))
        self.cluster.destroy(given)
        return result

    def advance(self, function: Callable[[Any, Any], tuple[np.ndarray, Any]], shared: Any = None) -> Any:
        def step(block: Any, shared: Any) -> tuple[Pickled, bytes]:
            states, result = function(block, shared)
            return narrowed(states), narrowed(result).content  # which the tasks that read it only pass on

        given = self.cluster.share(narrowed(shared))
        state = self.cluster.keep(self.blocks.map(_task(step, given)))
        cuts_lineage = self._depth >= LONGEST_LINEAGE and not self.cluster.checkpoints
        if cuts_lineage:
            state.checkpoint() if state.context.getCheckpointDir() else state.localCheckpoint()
            self._depth = 0
        result = _sum(state.map(lambda pair: Pickled(pair[1])))
        # Executors keep a broadcast while its sweep may be replayed: one that has dropped it does not fetch it again,
        # but hands Python the path of the deleted file.
        self._lineage.append(given)
        while cuts_lineage and self._lineage:
            self._lineage.pop().unpersist()
        self._replace_state(state)
        self._depth += 1
        return result

    def _replace_state(self, state: RDD[Any]) -> None:
        if self._state is not None and not self._state.isLocallyCheckpointed():
            self.cluster.cached.remove(self._state.unpersist())
        self._state = state

    def with_states_of(self, other: Corpus, place: Callable[[Any, np.ndarray], np.ndarray]) -> Corpus:
        assert isinstance(other, SparkCorpus)
        states = other._static.map(lambda block: (block.states,)) if other._state is None else other._state
        if other._state is None:
            states = self.cluster.keep(states)
        placed = self._static.zip(states).map(lambda pair: pair[0].replace(states=place(pair[0], pair[1][0])))
        return SparkCorpus(self.cluster, placed, self.stage, other._depth + 1)

    def each(self, function: Callable[[Any, Any], Any], items: Sequence[Any], shared: Any = None) -> list[Any]:
        return self.cluster.each(function, items, shared)

    def train_in_parallel(self, rows: Callable[[Any, Any], np.ndarray], train: Callable[..., Any], shared: Any) -> Any:
        return torch_training.train(self.cluster.spark, self.blocks, rows, train, shared)

    def staged(self, name: str) -> Corpus:
        assert self._state is None
        return SparkCorpus(self.cluster, self._static, name, self._depth)

    def checkpoint(self, progress: Progress) -> None:
        store = self.cluster.checkpoints
        if store and (store.is_due() or len(self._lineage) >= LONGEST_LINEAGE):
            store.save(self.stage, None if self._state is None else self._write_states, progress)
            self.resume()
            store.prune(self.stage)

    def _write_states(self, folder: Location) -> None:
        assert self._state
        rows = self._state.mapPartitionsWithIndex(
            lambda index, pairs: ((index, *states.shape, states.tobytes()) for states, _ in pairs)
        )
        schema = "block int, events long, width int, states binary"
        self.cluster.spark.createDataFrame(rows, schema).write.parquet(folder.url, "overwrite")

    def resume(self) -> Progress | None:
        found = self.cluster.checkpoints and self.cluster.checkpoints.load(self.stage)
        if not found:
            return None
        states, progress = found
        if states is not None:
            rows = self.cluster.spark.read.parquet(states.pattern).rdd.keyBy(lambda row: row.block)
            by_block = rows.partitionBy(self._static.getNumPartitions(), int).values()
            self._replace_state(self.cluster.keep(by_block.map(lambda row: (_states_of(row), None))))
        while self._lineage:
            self.cluster.destroy(self._lineage.pop())
        return progress


def _states_of(row: Any) -> np.ndarray:
    return np.frombuffer(bytearray(row.states), np.uint16).reshape(row.events, row.width)


def _sum(results: RDD[Any]) -> Any:
    """Adds on executors until few enough results are left for the driver."""
    n = results.getNumPartitions()
    while n > RESULTS_AT_DRIVER:
        n = max(-(-n // RESULTS_AT_DRIVER), min(results.context.defaultParallelism, RESULTS_AT_DRIVER))
        results = _merged(results, n)
    parts = results.collect()[::-1]
    return functools.reduce(add, (parts.pop() for _ in range(len(parts))))  # adding unpacks a part, so let it go


def _merged(results: RDD[Any], n: int) -> RDD[Any]:
    def keyed(index: int, values: Any) -> Iterator[tuple[int, Any]]:
        return ((index % n, value) for value in values)

    return (
        results.mapPartitionsWithIndex(keyed)
        .partitionBy(n, int)
        .values()
        .mapPartitions(lambda values: [functools.reduce(add, values)])
    )
