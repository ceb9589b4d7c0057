"""switchingflow run: fit, calibrate and detect."""

from __future__ import annotations

from pyspark.sql import SparkSession

from switchingflow import progress
from switchingflow.commands import Outcome
from switchingflow.commands.calibrate import save_with_rates
from switchingflow.commands.detect import CSV, REPORT, outcome_of
from switchingflow.commands.fit import fit_and_save
from switchingflow.options import Settings
from switchingflow.spark.read.events import for_scoring, for_training, read_events
from switchingflow.spark.runtime.storage import HadoopLocation
from switchingflow.spark.store import model_folder, publishing
from switchingflow.spark.store.results import timed, write_results


def run(spark: SparkSession, settings: Settings) -> Outcome:
    output = HadoopLocation(spark, settings.required("output"))
    seconds: dict[str, float] = {}
    if settings.cross_fit is None:
        settings = settings.replace(cross_fit=settings.train in (None, settings.input) and not settings.train_where)
    progress.begin("reading")
    with timed(seconds, "read"):
        everything = read_events(spark, settings.required("input"), settings.reading)
        training = for_training(
            read_events(spark, settings.train, settings.reading, ["train_where"]) if settings.train else everything
        )
        events = for_scoring(everything)
        events.check_rejected()
    with publishing.publishing(
        output, settings.overwrite, [*events.locations, *training.locations], REPORT, CSV
    ) as space:
        folder = space.staging / "model"
        if training is everything and not events.n_accepted and events is everything:
            return outcome_of(write_results(None, events, settings, space, seconds), settings)
        with timed(seconds, "fit"):
            detector = fit_and_save(training, settings, folder, space.checkpoints)
            if training is not events and training.rejections:
                training.rejected.write.parquet((folder / "rejected").url)
        with timed(seconds, "calibrate"):
            detector = detector.calibrated(settings.fitting, settings.alpha)
            save_with_rates(detector, folder / model_folder.CALIBRATION, settings.alpha)
            publishing.mark(folder)
        return outcome_of(write_results(detector, events, settings, space, seconds), settings)
