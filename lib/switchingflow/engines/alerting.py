"""Raises the alerts of a detection on either engine. Only the days of suspicious users come to this process."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.histories import EARLIEST_DATE
from switchingflow.findings.alerts import raising
from switchingflow.findings.alerts.chance import Chance
from switchingflow.findings.alerts.memory import CLOSED, Memory, date_of
from switchingflow.findings.alerts.raising import Alerts
from switchingflow.findings.alerts.shortlist import Shortlist
from switchingflow.findings.carried import carried_names
from switchingflow.io.times.instants import days_of
from switchingflow.options import Settings
from switchingflow.store.outputs import Detection
from switchingflow.store.stored_model import StoredModel

BATCH = "batch"  # the key of a stream's partitions
N_FIRST_ALERTS = 5  # that the printed answer names


def _day_of(partition: str | None) -> int | None:
    try:
        return (datetime.date.fromisoformat((partition or "").partition("=")[2][:10]) - date_of(0)).days
    except ValueError:
        return None


def alerts_of(
    found: Detection,
    model: StoredModel | None,
    settings: Settings,
    memory: Memory | None = None,
    verdicts: Mapping[str, bool] | None = None,
) -> tuple[Alerts, list[str]]:
    """Also warnings. `memory` is that of the partition before."""
    memory, carried, warnings = memory or Memory(), list(carried_names(settings).values()), []
    if not (model and model.calibration):
        return Alerts(raising.alerts_table(carried), memory, {}), []
    metadata = model.fitted.metadata
    watched = {each.user for each in memory.watches if each.user is not None and each.status != CLOSED}
    listed = found.user_days(Shortlist.watching(watched))
    rows, n_rows = listed.rows(), listed.n_all
    middle = raising.middle_of(rows["first"])
    always_follows = (settings.partition or "").startswith(f"{BATCH}=")  # even one that has only late events
    if memory.is_dated and middle and memory.middle and middle < memory.middle and not always_follows:
        memory = Memory()
        warnings.append(
            "most of these events are no later than those of the partition before, so their alerts start afresh; "
            "for alerts that last, name the partitions so that they sort by time, and give each event to one"
        )
    changes, rhythms = found.changes.collect().to_pylist(), model.fitted.rhythms
    starts = days_of(pa.array([each["first_time"] for each in found.eventless], pa.int64()), settings.time_zone)
    silences = [{**each, "day": day} for each, day in zip(found.eventless, starts.cast(pa.int32()).to_pylist())]
    n_rhythms = len(rhythms.actions) if rhythms else 0
    alerts = raising.raised(
        raising.Found(rows, n_rows, found.summary["users"], silences, n_rhythms, changes, _day_of(settings.partition)),
        memory,
        Chance.of(model.calibration, metadata),
        settings.alerts_per_day or raising.ALERTS_PER_DAY,
        metadata.alerts.get("verdicts", {}) | dict(verdicts or {}),
        carried,
    )
    new = alerts.table.filter(pc.field("state") == "new").sort_by("by_chance")
    alerts.summary["first_new"] = new.select(["id", "user", "reason", "by_chance"])[:N_FIRST_ALERTS].to_pylist()
    alerts.summary.update(first_time=pc.min(rows["first"]).as_py(), last_time=pc.max(rows["last"]).as_py())
    alerts.summary["last_day"] = str(date_of(alerts.memory.today)) if alerts.memory.is_dated else None
    trained = max(int(each.times.max(initial=0)) for each in (model.fitted.in_sample, model.fitted.held_out))
    alerts.summary["model_last_day"] = (
        str(days_of(pa.array([trained]), settings.time_zone)[0]) if trained >= EARLIEST_DATE else None
    )
    # Nobody asked for the default, so the printed answer says this without a warning.
    if settings.alerts_per_day and (doubt := unresolved(alerts.summary)):
        warnings.append(doubt)
    return alerts, warnings


def unresolved(summary: Mapping[str, Any]) -> str | None:
    budget, finest = summary["alerts_per_day"], summary["finest_alerts_per_day"]
    if budget >= finest:
        return None
    return (
        f"--alerts-per-day {budget:g} is finer than the log can resolve: its {summary['held_out_user_days']:,} "
        f"held-out days of users show no rate below {finest:g} a day, so `by_chance` is extrapolated from there and "
        "the false alerts may be several times as many"
    )
