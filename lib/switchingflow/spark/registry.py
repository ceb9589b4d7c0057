"""Model versions by date: as_of=D was fitted on events before day D, so it may judge day D and later."""

from __future__ import annotations

import re
from typing import Any

from pyspark.sql import SparkSession

from switchingflow.errors import UserError
from switchingflow.options import Settings
from switchingflow.spark import model_folder, publishing
from switchingflow.spark.storage import Location

SANE_RATIOS = (0.25, 2.0)
FEWEST_EXPECTED_FLAGS = 10


def version_for(registry: Location, day: str) -> Location:
    versions = [
        each
        for each in registry.children()
        if re.fullmatch(r"as_of=\d{4}-\d\d-\d\d", each.name) and each.name[6:] <= day
    ]
    if not versions:
        raise UserError(f"{registry} has no model from {day} or earlier; fit and publish one for an earlier date first")
    return max(versions, key=lambda each: each.name)


def publish(spark: SparkSession, settings: Settings) -> dict[str, Any]:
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
    return {"message": f"published {target}; held-out false-positive rate {rate:.2%} at alpha {settings.alpha:g}"}
