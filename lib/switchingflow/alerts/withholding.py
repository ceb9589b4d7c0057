"""Keeps the events of alerts out of a fit, which would otherwise learn an intruder as the owner's habit."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from switchingflow.alerts import partitions as alert_partitions
from switchingflow.alerts.memory import CLOSED, OPEN, Memory, Watch, date_of
from switchingflow.data.histories import EARLIEST_DATE
from switchingflow.data.rows import histories_of
from switchingflow.feedback.verdicts import Verdicts
from switchingflow.io.files.locations import Location
from switchingflow.io.times.instants import days_of
from switchingflow.reading.events import Events
from switchingflow.store.committed import partitions
from switchingflow.store.outputs import partition_summaries
from switchingflow.store.stored_model import StoredModel
from switchingflow.words import counted

NOTICE_DAYS = 7  # the next weekly fit
N_LISTED, N_NAMED = 200, 5
N_CHECKED = 60  # partitions, for one that does not follow on from the one before
NO_END = 2**62


class Withheld(NamedTuple):
    verdicts: Verdicts | None  # with the alerts' stretches
    told: dict[str, Any]  # what the model records
    warnings: list[str]
    notices: Sequence[str] = ()  # warnings that every detection by the model repeats

    def noted_in(self, model: StoredModel) -> StoredModel:
        metadata = model.fitted.metadata
        metadata = dataclasses.replace(metadata, alerts=self.told, warnings=[*metadata.warnings, *self.notices])
        return dataclasses.replace(model, fitted=dataclasses.replace(model.fitted, metadata=metadata))


def _memory(results: Location, latest: int | None, warnings: list[str]) -> Memory:
    """Returns the memory from when the training log ended, so that a later rerun of the fit leaves out the same."""
    for run in alert_partitions.newest_first(results):
        assert run.summary
        first = run.summary["alerts"].get("first_time")
        if latest is None or (first is not None and first <= latest):
            if run.partition and (
                stale := alert_partitions.stale(partition_summaries(results, run.partition, N_CHECKED))
            ):
                warnings.append(
                    f"the alerts in {results} are out of date from {min(stale)} on; run those again in order"
                )
            return alert_partitions.read(run)
    if not (partitions(results) or (results / "summary.json").exists()):
        warnings.append(f"{results} has no results yet, so no alert's events were left out")
    return Memory()


def _stretches(alerts: list[Watch], labels: list[bool], by_position: bool) -> Verdicts:
    """A log without times cannot say where an alert began, so it is about the whole user."""
    firsts = [0 if by_position else each.first for each in alerts]
    lasts = [each.last if each.status == CLOSED and not by_position else NO_END for each in alerts]
    users = pa.array([each.user for each in alerts], pa.string())
    return Verdicts(
        users, np.array(firsts, np.int64), np.array(lasts, np.int64), np.array(labels, bool), by_position, 1, 0
    )


def withheld(results: Location | None, events: Events, verdicts: Verdicts | None, learn_after_days: int) -> Withheld:
    said, warnings = verdicts.on_alerts if verdicts is not None else {}, list[str]()
    if results is None:
        unused = [f"{counted(len(said), 'verdict')} on alerts need --results to find their events"] if said else []
        return Withheld(verdicts, {"verdicts": said} if said else {}, unused)
    latest = events.latest_time() if events.time else None
    memory = _memory(results, latest, warnings)
    today = memory.today
    if memory.is_dated and latest and latest >= EARLIEST_DATE:
        today = max(today, days_of(pa.array([latest]), events.settings.time_zone).cast(pa.int32())[0].as_py())
        if today > memory.today:
            warnings.append(
                f"the results end on {date_of(memory.today)}, so the events from then to {date_of(today)} were learned "
                "without a look at their alerts"
            )
    if unknown := sorted(said.keys() - {each.id for each in memory.alerts}):
        warnings.append(f"{counted(len(unknown), 'verdict')} name no alert in {results}, such as {unknown[0]}")
    said = {str(each.id): each.verdict for each in memory.alerts if each.verdict is not None} | said

    def days_left(alert: Watch) -> int:
        return int(alert.raised or 0) + learn_after_days - today

    alerts = [each for each in memory.alerts if each.user is not None and each.first is not None]
    alerts = sorted(
        (each for each in alerts if each.id in said or days_left(each) > 0), key=lambda each: each.by_chance
    )
    stretches = _stretches(alerts, [said.get(str(each.id), True) for each in alerts], not events.time)
    kept_out = [each for each in alerts if said.get(str(each.id), True)]

    def until(alert: Watch) -> str | None:
        return str(date_of(today + days_left(alert))) if memory.is_dated and alert.id not in said else None

    listed = [
        {"id": each.id, "user": each.user, "events": n, "confirmed": each.id in said, "learned_from": until(each)}
        for each, n in zip(kept_out, _n_events(events, kept_out[:N_LISTED]))
        if n
    ]
    due = [each for each in kept_out if each.id not in said and days_left(each) <= NOTICE_DAYS]
    notices = list[str]()
    if due:
        due.sort(key=lambda each: each.status != OPEN)
        named = ", ".join(f"{each.id} of {each.user!r}" for each in due[:N_NAMED])
        named += ", and more" if len(due) > N_NAMED else ""
        when = f"from {min(filter(None, map(until, due)))} on" if memory.is_dated else "within 7 partitions"
        (notices if due[0].status == OPEN else warnings).append(
            f"fits {when} will learn the events of {counted(len(due), 'unanswered alert')} as normal: {named}; "
            "a verdict of real keeps them out"
        )
    blank = _stretches([], [], not events.time)
    with_alerts = dataclasses.replace(blank if verdicts is None else verdicts, of_alerts=stretches)
    return Withheld(with_alerts if alerts else verdicts, {"left_out": listed, "verdicts": said}, warnings, notices)


def _n_events(events: Events, alerts: list[Watch]) -> list[int]:
    if not alerts or not len(rows := events.ordered(list({str(each.user) for each in alerts}))):
        return []
    numbers, _ = _stretches(alerts, [True] * len(alerts), not events.time).events_in(histories_of(rows))
    return np.bincount(numbers, minlength=len(alerts)).tolist()
