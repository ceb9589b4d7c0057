"""switchingflow publish."""

from __future__ import annotations

from pyspark.sql import SparkSession

from switchingflow.commands import Outcome
from switchingflow.errors import UserError
from switchingflow.options import Settings
from switchingflow.spark.runtime.storage import Location
from switchingflow.spark.store import model_folder, publishing

SANE_RATIOS = (0.25, 2.0)
FEWEST_EXPECTED_FLAGS = 10


def publish(spark: SparkSession, settings: Settings) -> Outcome:
    """Moves a model into the registry if it is whole and holds alpha. A repeat after success changes nothing."""
    source = Location(spark, settings.required("model_dir"))
    target = Location(spark, settings.required("registry")) / f"as_of={settings.required('as_of')}"
    with publishing.workspace(target):
        repeated = target.exists() and not source.exists()
        calibration = model_folder.load(target if repeated else source, settings.model).calibration
        assert calibration
        rate, n_events = calibration.held_out_rate(settings.alpha), len(calibration.checks.get("p", ()))
        if rate is None or n_events * settings.alpha < FEWEST_EXPECTED_FLAGS:
            raise UserError(
                f"not published: {n_events:,} held-out events are too few to check alpha {settings.alpha:g}"
            )
        if not SANE_RATIOS[0] <= rate / settings.alpha <= SANE_RATIOS[1]:
            raise UserError(
                f"not published: the held-out false-positive rate is {rate:.2%} at alpha {settings.alpha:g}"
            )
        if not repeated:
            publishing.check_replaceable(target, settings.overwrite, [source])
            publishing.swap_in(source, target)
    return Outcome(f"published {target}; held-out false-positive rate {rate:.2%} at alpha {settings.alpha:g}")
