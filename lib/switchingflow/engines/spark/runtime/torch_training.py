"""Data-parallel training through Spark's TorchDistributor; the rows go from executors' disks to the trainers."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import RDD
from pyspark.ml.torch.distributor import SPARK_PARTITION_ARROW_DATA_FILE, TorchDistributor
from pyspark.sql import SparkSession

from switchingflow.engines.spark.runtime import allocation, internals

MOST_PROCESSES = 8
CHUNK_ROWS = 4096


def train(
    spark: SparkSession,
    blocks: RDD[Any],
    rows: Callable[[Any, Any], np.ndarray],
    function: Callable[..., Any],
    shared: Any,
) -> Any:
    """See Corpus.train_in_parallel."""
    allocation.check_runs_barriers(spark.sparkContext.getConf())
    cpus = int(spark.sparkContext.getConf().get("spark.task.cpus", "1"))
    n_processes = max(min(spark.sparkContext.defaultParallelism // cpus, blocks.getNumPartitions(), MOST_PROCESSES), 1)

    def chunks(block: Any) -> Iterator[tuple[int, tuple[int, bytes]]]:
        """Every block deals rows to every process, so that all have about as many, and none is left with no chunk."""
        matrix = rows(block, shared)
        for process in range(n_processes):
            own = matrix[process::n_processes]
            for start in range(0, max(len(own), 1), CHUNK_ROWS):
                yield process, (matrix.shape[1], own[start : start + CHUNK_ROWS].astype(np.int32).tobytes())

    def stream() -> Iterator[np.ndarray]:
        with pa.OSFile(os.environ[SPARK_PARTITION_ARROW_DATA_FILE]) as file:
            for batch in pa.ipc.open_stream(file):
                for width, chunk in zip(batch["width"], batch["chunk"]):
                    yield np.frombuffer(chunk.as_py(), np.int32).reshape(-1, width.as_py())

    def in_process_group() -> Any:
        import torch

        torch.set_num_threads(cpus)
        torch.distributed.init_process_group("gloo")
        try:
            return function(stream, shared)
        finally:
            torch.distributed.destroy_process_group()

    frame = spark.createDataFrame(
        blocks.flatMap(chunks).partitionBy(n_processes, int).values(), "width int, chunk binary"
    )
    distributor = TorchDistributor(num_processes=n_processes, local_mode=False, use_gpu=False)
    distributor.logger.setLevel(logging.WARNING)
    return internals.train_on_frame(distributor, in_process_group, frame)
