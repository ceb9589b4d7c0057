"""A fitted detector, and Phases A and B on Spark."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np
from pyspark.sql import DataFrame

from switchingflow import progress
from switchingflow.data.histories import Histories
from switchingflow.errors import UserError
from switchingflow.method import calibrating, fitting
from switchingflow.method.fitting import Fitted
from switchingflow.method.reference import Calibration
from switchingflow.options import FitSettings, SparkSettings
from switchingflow.spark.phases import packing
from switchingflow.spark.phases.actions import vocabulary_of
from switchingflow.spark.phases.corpus import Cluster, SparkCorpus
from switchingflow.spark.read.events import Events
from switchingflow.spark.runtime.storage import HadoopLocation
from switchingflow.spark.store.checkpoints import Checkpoints


@dataclass(frozen=True)
class Detector:
    fitted: Fitted
    history: DataFrame  # one row per user
    rare_actions: DataFrame | None
    calibration: Calibration | None = None

    def calibrated(self, settings: FitSettings, alpha: float) -> Detector:
        stored = packing.StoredLog(self.history, self.fitted.widths, self.fitted.metadata.events)
        cluster = Cluster(self.history.sparkSession)
        try:
            calibration = calibrating.calibrate(
                cluster, stored, self.fitted, settings.calibration, alpha, settings.seed
            )
            return dataclasses.replace(self, calibration=calibration)
        finally:
            cluster.release()


def fit(
    cluster: Cluster,
    events: Events,
    settings: FitSettings,
    spark: SparkSettings,
    checkpoints: HadoopLocation | None = None,
) -> Detector:
    """The detector's tables are lazy: write or materialise them before the cluster is released."""
    vocabulary, rare_actions = vocabulary_of(events, settings)
    events.check_rejected()
    if not events.n_accepted:
        raise UserError(
            f"there are no events to learn from in {events.name}"
            + (" under --train-where" if events.settings.train_where else "")
        )
    partitions = packing.n_partitions(cluster.spark, events.n_accepted, spark.partitions)
    if checkpoints:
        if spark.restart:
            checkpoints.delete()
        cluster.checkpoints = Checkpoints(
            checkpoints, spark.checkpoint_seconds, dataclasses.asdict(settings), partitions
        )
        partitions = cluster.checkpoints.partitions
    cluster.in_memory = partitions <= cluster.spark.sparkContext.defaultParallelism
    progress.log.info(
        "fitting %s to %s events of %s actions",
        settings.model,
        f"{events.n_accepted:,}",
        f"{vocabulary.n_candidates:,}",
    )
    histories = SparkCorpus(cluster, cluster.keep(packing.pack(events, partitions)))
    if cluster.checkpoints:
        cluster.checkpoints.bind(histories.total(_fingerprint) % 2**64)
    fitted, with_states = fitting.fit(histories, vocabulary, settings)
    assert isinstance(with_states, SparkCorpus)
    return Detector(
        fitted.as_read(events.settings, events.time is not None, events.rejections, events.warnings),
        packing.history_frame(cluster.spark, with_states.blocks),
        rare_actions,
    )


def _fingerprint(block: Histories, _: None) -> int:
    """Changes with any user, action, time or order, but not with the partitioning."""
    lengths = np.diff(block.offsets)
    places = np.repeat(block.keys - block.offsets[:-1].astype(np.uint64), lengths) + np.arange(
        len(block.ids), dtype=np.uint64
    )
    return int(((2 * places + 1) * (block.ids ^ block.times ^ block.attributes.sum(axis=1)).view(np.uint64)).sum())
