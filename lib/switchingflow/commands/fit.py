"""switchingflow fit."""

from __future__ import annotations

from pyspark.sql import SparkSession

from switchingflow import progress
from switchingflow.commands import Outcome
from switchingflow.options import Settings
from switchingflow.spark.phases import detector as detectors
from switchingflow.spark.phases.corpus import Cluster
from switchingflow.spark.phases.detector import Detector
from switchingflow.spark.read.events import Events, for_training, read_events
from switchingflow.spark.runtime.storage import HadoopLocation
from switchingflow.spark.store import model_folder, publishing


def fit_and_save(
    events: Events, settings: Settings, folder: HadoopLocation, checkpoints: HadoopLocation | None
) -> Detector:
    cluster = Cluster(folder.spark)
    try:
        return model_folder.save(detectors.fit(cluster, events, settings.fitting, settings.spark, checkpoints), folder)
    finally:
        cluster.release()


def fit(spark: SparkSession, settings: Settings) -> Outcome:
    target = HadoopLocation(spark, settings.required("model_dir"))
    progress.begin("reading")
    events = for_training(
        read_events(spark, settings.train or settings.required("input"), settings.reading, ["train_where"])
    )
    with publishing.publishing(target, settings.overwrite, events.locations, model_folder.CALIBRATION) as space:
        metadata = fit_and_save(events, settings, space.staging, space.checkpoints).fitted.metadata
        if events.rejections:
            events.rejected.write.parquet((space.staging / "rejected").url)
    return Outcome(
        f"fitted {metadata.events:,} events of {metadata.users:,} users; the model is in {settings.model_dir}",
        metadata.warnings,
    )
