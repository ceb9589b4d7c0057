"""The jobs behind the command line: read, run the phases, and publish."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

from pyspark.sql import SparkSession

from switchingflow.engine import summary
from switchingflow.errors import UserError
from switchingflow.options import Settings
from switchingflow.spark import detector as detectors
from switchingflow.spark import model_folder, publishing
from switchingflow.spark.corpus import Cluster
from switchingflow.spark.detector import Detector
from switchingflow.spark.publishing import Workspace
from switchingflow.spark.read.events import Events, for_scoring, for_training, read_events
from switchingflow.spark.results import Summary, timed, write_results
from switchingflow.spark.storage import Location

REPORT = "report.html"
PARTITIONED_TABLES = ("rejected", "users", "flags", "summary")


def fit_and_save(events: Events, settings: Settings, folder: Location, checkpoints: Location | None) -> Detector:
    cluster = Cluster(folder.spark)
    try:
        return model_folder.save(detectors.fit(cluster, events, settings, checkpoints), folder)
    finally:
        cluster.release()


def fit(spark: SparkSession, settings: Settings) -> Summary:
    target = Location(spark, settings.required("model_dir"))
    events = for_training(
        read_events(spark, settings.train or settings.required("input"), settings, ["train_where"]), settings
    )
    with publishing.publishing(target, settings.overwrite, events.locations, model_folder.CALIBRATION) as space:
        facts = fit_and_save(events, settings, space.staging, space.checkpoints).fitted.facts
        if events.rejections:
            events.rejected.write.parquet((space.staging / "rejected").url)
    return {name: value for name, value in facts.items() if name != "trace"}


def calibrate(spark: SparkSession, settings: Settings) -> Summary:
    folder = Location(spark, settings.required("model_dir"))
    with publishing.workspace(folder, keep_checkpoints=True) as space:
        detector = model_folder.load(folder, settings.model, calibrated=False).calibrated(
            settings.calibration, settings.seed
        )
        rates = _save_calibration(detector, space.staging, settings.alpha)
        publishing.swap_in(space.staging, folder / model_folder.CALIBRATION)
    return rates


def _save_calibration(detector: Detector, folder: Location, alpha: float) -> Summary:
    assert detector.calibration
    model_folder.save_calibration(detector, folder)
    rates = summary.error_rates(detector.fitted, detector.calibration, alpha)
    (folder / "rates.json").write_json(rates)
    return rates


def detect(spark: SparkSession, settings: Settings) -> Summary:
    output, folder = Location(spark, settings.required("output")), Location(spark, settings.required("model_dir"))
    seconds: dict[str, float] = {}
    with timed(seconds, "read"):
        detector = model_folder.load(folder, settings.model)
        events = for_scoring(
            read_events(spark, settings.required("input"), settings, ["input_where", "context_where"]), settings
        )
        events.check_rejected(settings.max_rejected)
    inputs = [folder, *events.locations]
    with (
        _partition_of(output, settings, inputs)
        if settings.partition
        else publishing.publishing(output, settings.overwrite, inputs, REPORT) as space
    ):
        return write_results(detector, events, settings, space, seconds)


def run(spark: SparkSession, settings: Settings) -> Summary:
    output = Location(spark, settings.required("output"))
    seconds: dict[str, float] = {}
    if settings.cross_fit is None:
        settings = settings.changed(cross_fit=settings.train in (None, settings.input) and not settings.train_where)
    with timed(seconds, "read"):
        everything = read_events(spark, settings.required("input"), settings)
        training = for_training(
            read_events(spark, settings.train, settings, ["train_where"]) if settings.train else everything, settings
        )
        events = for_scoring(everything, settings)
        events.check_rejected(settings.max_rejected)
    with publishing.publishing(output, settings.overwrite, [*events.locations, *training.locations], REPORT) as space:
        folder = space.staging / "model"
        if training is everything and not events.n_accepted and events is everything:
            return write_results(None, events, settings, space, seconds)
        with timed(seconds, "fit"):
            detector = fit_and_save(training, settings, folder, space.checkpoints)
            if training is not events and training.rejections:
                training.rejected.write.parquet((folder / "rejected").url)
        with timed(seconds, "calibrate"):
            detector = detector.calibrated(settings.calibration, settings.seed)
            _save_calibration(detector, folder / model_folder.CALIBRATION, settings.alpha)
            publishing.mark(folder)
        return write_results(detector, events, settings, space, seconds)


@contextlib.contextmanager
def _partition_of(output: Location, settings: Settings, inputs: list[Location]) -> Iterator[Workspace]:
    """Publishes each table's folder for one KEY=VALUE, the summary last, and touches no other."""
    name = str(settings.partition)
    targets = {table: output / table / name for table in PARTITIONED_TABLES}
    if (output / "summary.json").exists():
        raise UserError(f"{output} holds an unpartitioned output; choose another folder for --partition")
    with publishing.workspace(output / name) as space:
        for target in targets.values():
            publishing.recover(target)
            publishing.check_replaceable(target, settings.overwrite, inputs)
        yield space
        (space.staging / "summary").make_folder()
        (space.staging / "summary.json").move_to(space.staging / "summary" / "summary.json")
        for table, target in targets.items():
            publishing.mark(space.staging / table)
            publishing.swap_in(space.staging / table, target)
