"""Writes the flags, incidents, users and rejected tables and the summary of one input."""

from __future__ import annotations

import contextlib
import dataclasses
import re
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from switchingflow import __version__, progress
from switchingflow.method import summary
from switchingflow.method.outputs import CELLS, FLAG_COLUMNS, USER_COLUMNS, Names
from switchingflow.options import Settings
from switchingflow.spark.columns import column
from switchingflow.spark.phases.detector import Detector
from switchingflow.spark.phases.flags import detect
from switchingflow.spark.phases.incidents import (
    incidents_of,
    most_serious_first,
    most_suspicious_first,
    under_plain_names,
)
from switchingflow.spark.read.events import Events
from switchingflow.spark.runtime.compat import schema_of
from switchingflow.spark.runtime.storage import HadoopLocation
from switchingflow.spark.runtime.tasks import alongside
from switchingflow.spark.store.publishing import Workspace

Summary = dict[str, Any]
N_FIRST_USERS, FLAGS_IN_ONE_TASK = 5, 200_000


@contextlib.contextmanager
def timed(seconds: dict[str, float], phase: str) -> Iterator[None]:
    started = time.monotonic()
    yield
    seconds[phase] = round(time.monotonic() - started, 2)


def write_results(
    detector: Detector | None, events: Events, settings: Settings, space: Workspace, seconds: dict[str, float]
) -> Summary:
    """With no detector there are no events either, and the tables are empty."""
    names = Names.of(events.columns, re.findall("^[^=]+", settings.partition or ""))
    rejected = events.rejected
    for key in set(rejected.columns) & set(re.findall("^[^=]+", settings.partition or "")):
        rejected = rejected.withColumnRenamed(key, names.carried.get(key, "input_" + key))
    rejected = rejected if events.rejections else rejected.limit(0)
    with timed(seconds, "detect"), _writing(rejected, space.staging / "rejected"):
        found = (
            _write_flags(detector, events, names, settings, space) if detector else _write_nothing(events, names, space)
        )
    if settings.model_dir:
        settings = settings.replace(model_dir=str(HadoopLocation(space.staging.spark, settings.model_dir)))
    result = {
        "findings": found.pop("findings", None),
        "version": __version__,
        "settings": settings.group("paths", "reading", "decision", "spark")
        | (dataclasses.asdict(detector.fitted.metadata.settings) if detector else {}),
        "columns": _columns(events, names),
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


def _writing(table: DataFrame, folder: HadoopLocation) -> contextlib.AbstractContextManager[object]:
    return alongside(folder.spark, lambda: table.write.parquet(folder.url))


def _columns(events: Events, names: Names) -> dict[str, Any]:
    return events.named(names.carried) | {"kind": names.added["kind"]}


def _write_nothing(events: Events, names: Names, space: Workspace) -> Summary:
    rows = events.frame.limit(0).select(*(column(old).alias(new) for old, new in names.carried.items()))
    rows = rows.withColumns({names.added[name]: F.lit(None).cast(kind) for name, kind in FLAG_COLUMNS.items()})
    rows.write.parquet((space.staging / "flags").url)
    incidents = incidents_of(under_plain_names(rows, _columns(events, names), events.spelling))
    incidents.write.parquet((space.staging / "incidents").url)
    rows.sparkSession.createDataFrame([], schema_of(USER_COLUMNS)).write.parquet((space.staging / "users").url)
    return summary.flag_counts(np.zeros(CELLS[:-1])) | {
        "users": 0,
        "drift": False,
        "warnings": ["the input has no events, so no model was fitted"],
    }


def _write_flags(detector: Detector, events: Events, names: Names, settings: Settings, space: Workspace) -> Summary:
    with contextlib.ExitStack() as cached:

        def keep(rows: DataFrame) -> DataFrame:
            cached.callback(rows.unpersist)
            return rows.persist(StorageLevel.DISK_ONLY)

        found = detect(detector, events, names, settings.deciding, settings.partitions, keep)
        progress.begin("writing")
        flagged = under_plain_names(found.flags.where("is_outlier"), _columns(events, names), events.spelling)
        is_few = found.summary["flagged"] <= FLAGS_IN_ONE_TASK  # then the incidents take no shuffle
        incidents = incidents_of(flagged.repartition(1) if is_few else keep(flagged)).orderBy(*most_serious_first())
        with _writing(incidents, space.staging / "incidents"), _writing(found.users, space.staging / "users"):
            found.flags.write.parquet((space.staging / "flags").url)
    users = space.staging.spark.read.schema(found.users.schema).parquet((space.staging / "users").pattern)
    first = most_suspicious_first(users.where("flags > 0")).select("user", "p_value", "flags", "events")
    if found.summary["findings"]:
        found.summary["findings"]["first_users"] = [row.asDict() for row in first.take(N_FIRST_USERS)]
    return found.summary
