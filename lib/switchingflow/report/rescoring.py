"""Scores one user again, to see what a stored score was made of."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from switchingflow.data.sequences import Timelines
from switchingflow.errors import UserError
from switchingflow.method import attribution
from switchingflow.method.detecting import EventFlagger, joined
from switchingflow.method.outputs import FLAG_COLUMNS
from switchingflow.options import ReadSettings, Settings
from switchingflow.spark.columns import ID, KEY, ROLE, USER
from switchingflow.spark.phases import packing
from switchingflow.spark.phases.detector import Detector
from switchingflow.spark.read.events import SCORING_CONDITIONS, Events, events_of, for_scoring, read_events
from switchingflow.spark.runtime.compat import local_checkpoint, to_arrow

TOLERANCE = 1e-3
LEVELLING = "levelling by group"  # format 1 moved each score within its group


def _readings(rows: DataFrame, summary: Mapping[str, Any]) -> Iterator[Events]:
    """The user's rows of the flags table; then the input, for context rows and for times that need the whole log."""
    settings, names = summary["settings"], summary["columns"]
    reading = Settings.of({name: settings.get(name) for name in ReadSettings.__dataclass_fields__}).reading
    if not reading.context_where:
        attributes = [f"input_{name}" if name.casefold() in FLAG_COLUMNS else name for name in reading.attributes]
        as_flagged = reading.replace(
            user_col=names["user"],
            action_col=names["action"],
            time_col=",".join(names[part] for part in ("date", "time") if names.get(part)) or "none",
            order_col="position",
            attribute_cols=",".join(attributes) or None,
        )
        with contextlib.suppress(UserError):
            yield events_of(local_checkpoint(rows.coalesce(1)), as_flagged)
    with contextlib.suppress(UserError):
        yield for_scoring(read_events(rows.sparkSession, settings["input"], reading, SCORING_CONDITIONS))


def _timelines(detector: Detector, events: Events, user: str) -> Timelines | None:
    own = events.accepted.where(F.col(USER) == user).orderBy(*events.order)
    rows = to_arrow(own.select(KEY, USER, ID, ROLE, events.order[0], *packing.hashed_attributes(events)))
    if not len(rows):
        return None
    new, stored = (
        packing.histories_of(rows),
        to_arrow(detector.history.where(F.col("user") == user).select(packing.in_one_value())),
    )
    history = packing.stored_histories(
        stored.column(0), np.array([len(stored) > 0]), new.users, new.keys, detector.fitted.widths
    )
    timed = detector.fitted.metadata.timed and events.time is not None
    return joined(history, new, packing.numbers(rows, ROLE).astype(np.uint8), timed)


def evidence(
    detector: Detector, rows: DataFrame, summary: Mapping[str, Any], user: str, position: int, score: float
) -> dict[str, float]:
    """What adds up to the `score` of one of the user's `rows`. Nothing is returned that does not reproduce it."""
    if not detector.fitted.scorer.classifier:
        return {attribution.NULL_MODEL: score}
    assert detector.calibration
    flagger = EventFlagger(detector.fitted.scorer, detector.calibration)
    for events in _readings(rows, summary):
        timelines = _timelines(detector, events, user)
        if timelines is None or position >= len(timelines.targets):
            continue
        if abs(flagger(timelines, 0.0).score[position] - score) <= TOLERANCE:
            shares = attribution.attribute(detector.fitted, flagger.as_scored(timelines).windows(), position)
            rest = score - sum(shares.values())
            return shares | ({LEVELLING: rest} if abs(rest) > TOLERANCE else {})
    raise UserError(
        f"this score cannot be taken apart without the input as it was, and {summary['settings']['input']} "
        "has moved or changed; put it back, or run detect again"
    )
