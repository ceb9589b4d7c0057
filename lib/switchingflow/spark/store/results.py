"""Writes the flags, users and rejected tables and the summary of one input."""

from __future__ import annotations

import contextlib
import dataclasses
import re
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyspark.sql import functions as F

from switchingflow import __version__
from switchingflow.engine import summary
from switchingflow.errors import UserError
from switchingflow.models.base import log
from switchingflow.options import Settings
from switchingflow.spark.columns import FLAG_COLUMNS, column, kept_names
from switchingflow.spark.phases import packing, users
from switchingflow.spark.phases.detector import Detector
from switchingflow.spark.phases.flags import at_cutoff, fdr_cutoff, flag_events
from switchingflow.spark.phases.users import CUBE, users_table
from switchingflow.spark.read.events import Events
from switchingflow.spark.read.ids import as_text
from switchingflow.spark.runtime.storage import Location
from switchingflow.spark.store.publishing import Workspace

Summary = dict[str, Any]


@contextlib.contextmanager
def timed(seconds: dict[str, float], phase: str) -> Iterator[None]:
    started = time.monotonic()
    yield
    seconds[phase] = round(time.monotonic() - started, 2)


def write_results(
    detector: Detector | None, events: Events, settings: Settings, space: Workspace, seconds: dict[str, float]
) -> Summary:
    """With no detector there are no events either, and the tables are empty."""
    names = kept_names(events.columns, [*FLAG_COLUMNS, *re.findall("^[^=]+", settings.partition or "")])
    rejected = events.rejected
    for key in set(rejected.columns) & set(re.findall("^[^=]+", settings.partition or "")):
        rejected = rejected.withColumnRenamed(key, names.get(key, "input_" + key))
    (rejected if events.rejections else rejected.limit(0)).write.parquet((space.staging / "rejected").url)
    with timed(seconds, "detect"):
        found = (
            _write_flags(detector, events, names, settings, space) if detector else _write_nothing(events, names, space)
        )
    if settings.model_dir:
        settings = settings.replace(model_dir=str(Location(space.staging.spark, settings.model_dir)))
    result = {
        "version": __version__,
        "settings": settings.group("paths", "reading", "decision", "spark")
        | (dataclasses.asdict(detector.fitted.metadata.settings) if detector else {}),
        "columns": events.named(names),
        "input_rows": events.n_accepted + sum(events.rejections.values()),
        "rejected": sum(events.rejections.values()),
        "rejected_by_reason": events.rejections,
        **found,
        "warnings": list(dict.fromkeys(events.warnings + found["warnings"])),
        "seconds": seconds,
    }
    if events.rejections:
        result["warnings"].append(f"{result['rejected']:,} rows could not be used; the rejected table lists them")
    (space.staging / "summary.json").write_json(result)
    return result


def _write_nothing(events: Events, names: dict[str, str], space: Workspace) -> Summary:
    rows = events.frame.limit(0).select(*(column(old).alias(new) for old, new in names.items()))
    rows.withColumns({name: F.lit(None).cast(kind) for name, kind in FLAG_COLUMNS.items()}).write.parquet(
        (space.staging / "flags").url
    )
    rows.sparkSession.createDataFrame([], users.SCHEMA).write.parquet((space.staging / "users").url)
    return summary.flag_counts(np.zeros(CUBE)) | {
        "users": 0,
        "drift": False,
        "warnings": ["the input has no events, so no model was fitted"],
    }


def _write_flags(
    detector: Detector, events: Events, names: dict[str, str], settings: Settings, space: Workspace
) -> Summary:
    spark, fitted, calibration = space.staging.spark, detector.fitted, detector.calibration
    assert calibration
    log.info("scoring %s events", f"{events.n_accepted:,}")
    n_in_sample, target, cutoff = spark.sparkContext.accumulator(0), space.staging / "flags", settings.alpha
    flags = flag_events(detector, events, names, settings.deciding, settings.partitions, n_in_sample)
    if settings.fdr:
        flags.write.parquet((space.scratch / "flags").url)
        flags = spark.read.parquet((space.scratch / "flags").pattern)
        cutoff = fdr_cutoff(flags, settings.fdr)
        flags = at_cutoff(flags, cutoff)
    flags.write.parquet(target.url)
    flags = spark.read.schema(flags.schema).parquet(target.pattern)

    partitions = packing.n_partitions(spark, events.n_accepted, settings.partitions)
    user, action = (as_text(flags, events.named(names)[part], events.spelling) for part in ("user", "action"))
    table, counts = users_table(flags, user, action, fitted.scorer.model.vocabulary, calibration.users, partitions)
    table.write.parquet((space.staging / "users").url)
    cube = counts.value[:-1].reshape(CUBE)
    found = summary.flag_counts(cube)
    if found["events"] != events.n_accepted:
        raise UserError(
            f"{events.name} had {events.n_accepted:,} events when it was counted and {found['events']:,} when it "
            "was scored; rerun once it has stopped changing"
        )

    rates = summary.error_rates(fitted, calibration, settings.alpha)
    within_alpha = flags.where(F.col("p_value") <= settings.alpha).count() if settings.fdr else found["flagged"]
    drift = summary.drift_warnings(
        calibration, cube, settings.alpha, within_alpha / max(found["events"], 1), n_in_sample.value
    )
    warnings = fitted.metadata.warnings + rates["warnings"] + drift
    if n_in_sample.value and not (fitted.scorer.model.leaves_events_out or fitted.scorer.fold_models):
        warnings.append(
            f"the model was fitted on {n_in_sample.value:,} of these events and may call them normal; "
            "fit with --cross-fit"
        )
    if settings.fdr and 2 * n_in_sample.value > found["events"]:
        warnings.append(
            "--fdr finds little on the log that was calibrated on, whose outliers count "
            "as normal; give a cleaner --train"
        )
    model = {
        name: getattr(fitted.metadata, name) for name in ("id", "users", "events", "actions", "chosen", "held_out_auc")
    }
    extra = {
        "users": int(counts.value[-1]),
        "events_seen_in_training": n_in_sample.value,
        "fdr": settings.fdr,
        "p_value_cutoff": cutoff,
    }
    return found | extra | rates | {"model": model, "drift": bool(drift), "warnings": warnings}
