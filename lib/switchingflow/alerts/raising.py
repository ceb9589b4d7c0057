"""From what detection found in one input, and the memory of those before it, to the alerts."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.alerts.memory import CLOSED, Memory, date_of
from switchingflow.alerts.null import NullDistribution
from switchingflow.alerts.sums import ABSENT_DAYS
from switchingflow.alerts.user_days import Shortlist, user_days
from switchingflow.alerts.watching import OTHER_SHARE, SUMS_SHARE, Row, Tests, Watching
from switchingflow.alerts.wording import ALERT_SCHEMA
from switchingflow.data.histories import DAY, EARLIEST_DATE
from switchingflow.finders.finder import changes_among, eventless_among
from switchingflow.findings.incidents import PENALTY
from switchingflow.io.tables.columns import kept_names
from switchingflow.io.times.instants import days_of
from switchingflow.options import Settings
from switchingflow.store.outputs import Detection
from switchingflow.store.stored_model import StoredModel

ALERTS_PER_DAY = 0.5  # a false one every other day
# An input that spans more than this share of a day is taken for a whole one, of a log that rests at night.
LONGEST_PART = 0.25
SHORTEST_PART = 1 / (24 * 60)
ROWS_AT_ONCE = 256  # as Python objects; the garbage collector walks again and again over those that last
BATCH = "batch"  # the key of a stream's partitions
N_FIRST_ALERTS = 5  # that the printed answer names
STATES = ("new", "continuing", "closed")


class Evidence(NamedTuple):
    """What one input brings."""

    user_days: pa.Table  # of the most suspicious users at least, and of all who are watched
    n_user_days: int
    n_users: int
    findings: pa.Table
    zone: str
    day: int | None  # that the caller names, for an input with no events


class Alerts(NamedTuple):
    table: pa.Table
    memory: Memory
    summary: dict[str, Any]


def alerts_table(carried: Sequence[str] = (), rows: Sequence[Row] = ()) -> pa.Table:
    """Returns the alerts table, with these rows and with the input's columns that are `carried`."""
    table = pa.Table.from_pylist(list(rows), ALERT_SCHEMA)
    for number, name in enumerate(kept_names(list(carried), ALERT_SCHEMA.names).values()):
        # An alert that began before the columns were named has none.
        texts = [row["carried"][number] if len(row["carried"] or ()) == len(carried) else None for row in rows]
        table = table.append_column(name, pa.array(texts, pa.string()))
    return table


def middle_of(times: pa.ChunkedArray) -> int | None:
    return int(np.median(times.to_numpy())) if len(times) else None


def _tests(found: Evidence, null: NullDistribution, days: np.ndarray | None) -> Tests:
    """Without dates, the whole input counts as one day."""
    if days is None or not len(days):
        return Tests(found.n_user_days or null.days_a_day or 1, found.n_users, 1)
    rows, n_days = found.user_days, len(np.unique(days))
    span = (pc.max(rows["last"]).as_py() - pc.min(rows["first"]).as_py()) / DAY
    inputs = 1 / (n_days if span > LONGEST_PART else max(span, SHORTEST_PART))
    # A log that has grown since the fit has more users to be wrong about.
    user_days = max(null.days_a_day or 0, found.n_user_days / n_days)
    return Tests(user_days, found.n_users * inputs, inputs)


def _come_to_nothing(
    users: pa.ChunkedArray, days: np.ndarray, evidence: np.ndarray, null: NullDistribution, share: float
) -> np.ndarray:
    """Marks the users who are long gone by the last day, and whose odd days together are commoner than this share."""
    rows = pd.DataFrame({"user": users.combine_chunks().dictionary_encode().indices, "day": days})
    # The parts of one day may add up to more than their evidence.
    rows["level"] = np.where(rows.duplicated(), np.inf, np.maximum(evidence - PENALTY, 0))
    by_user = rows.groupby("user")
    is_gone = days.max() - by_user["day"].max().to_numpy() > ABSENT_DAYS
    return (is_gone & (null.share_reaching(by_user["level"].sum().to_numpy()) > share))[rows["user"]]


def raised(
    found: Evidence,
    memory: Memory,
    null: NullDistribution,
    budget: float,
    verdicts: Mapping[str, bool],
    carried: Sequence[str] = (),
) -> Alerts:
    rows = found.user_days.sort_by([("first", "ascending"), ("user", "ascending"), ("stretch", "descending")])
    is_dated = 2 * rows["day"].null_count < len(rows) if len(rows) else memory.is_dated or found.day is not None
    if is_dated != memory.is_dated:
        memory = Memory(0, is_dated)
    if is_dated:
        days = rows["day"].fill_null(pc.min(rows["day"]).as_py() or 0).to_numpy()
        clock = np.unique(days).tolist() or [found.day or memory.today]
    else:
        days, clock = np.full(len(rows), memory.today + 1), [memory.today + 1]
    tests = _tests(found, null, days if is_dated else None)
    evidence = null.evidence(rows["stretch"].to_numpy(), rows["peak"].to_numpy())
    # Most users have nothing to add up, and are passed over at once.
    is_odd = (evidence > PENALTY) | (rows["tail"].to_numpy() > 0)
    if is_dated and len(rows):
        is_odd &= ~_come_to_nothing(rows["user"], days, evidence, null, budget * SUMS_SHARE / tests.user_days)
    is_odd |= rows["user_p_value"].to_numpy() * tests.users <= budget * OTHER_SHARE
    watched = pa.array([each.user for each in memory.watches], pa.string())
    wanted = pc.is_in(rows["user"], pa.concat_arrays([rows["user"].filter(is_odd).unique().cast(pa.string()), watched]))
    chosen = np.flatnonzero(wanted.to_numpy(False))
    chosen = chosen[np.argsort(days[chosen], kind="stable")]
    by_day, own_days = rows.append_column("evidence", pa.array(evidence)).take(chosen), days[chosen]
    changed = min(days[rows["explained"].to_numpy() > 0].tolist(), default=clock[0])

    changes, others = (
        changes_among(found.findings).drop_columns("first_time").to_pylist(),
        eventless_among(found.findings),
    )
    eventless = others.append_column("day", days_of(others["start"], found.zone).cast(pa.int32())).to_pylist()
    watching = Watching(memory, null, tests, budget, verdicts)
    for day in clock:
        start, end = np.searchsorted(own_days, [day, day + 1])
        own = (row for batch in by_day[start:end].to_batches(ROWS_AT_ONCE) for row in batch.to_pylist())
        watching.take_day(day, own, eventless if day == clock[-1] else (), changes if day >= changed else ())
    listed = _one_a_day(watching.rows)
    return Alerts(
        alerts_table(carried, listed),
        watching.memory(middle_of(rows["last"]) or memory.middle),
        {
            "alerts_per_day": budget,
            "finest_alerts_per_day": float(f"{tests.user_days / (len(null.peaks) + 1) / SUMS_SHARE:.2g}"),
            "held_out_user_days": len(null.peaks),
            "new": sum(row["state"] == "new" for row in listed),
            "open": len(watching.open),
            "closed": sum(row["state"] == "closed" for row in listed),
        },
    )


def _one_a_day(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Late events make a day come twice. By day, then the new alerts first, and the strongest first."""
    latest: dict[tuple[Any, ...], dict[str, Any]] = {}
    for row in rows:
        was_new = latest.get(key := (row["id"], row["on_day"]), row)["state"] == "new"
        latest[key] = row | {"state": "new"} if was_new else row
    return sorted(latest.values(), key=lambda r: (str(r["on_day"]), STATES.index(r["state"]), r["by_chance"], r["id"]))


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
    """Returns the alerts, and warnings about them.

    Only the days of suspicious users come to this process. `memory` is the last partition's.
    """
    memory, carried, warnings = memory or Memory(), found.carried, []
    if not (model and model.calibration):
        return Alerts(alerts_table(carried), memory, {}), []
    metadata = model.fitted.metadata
    watched = {each.user for each in memory.watches if each.user is not None and each.status != CLOSED}
    empty, cutoff, changes = Shortlist.watching(watched), found.summary["p_value_cutoff"], changes_among(found.findings)
    listed = found.blocks.total(lambda block: empty.with_days(user_days(block, cutoff, changes)), empty)
    rows, n_rows = listed.rows(), listed.n_all
    middle = middle_of(rows["first"])
    always_follows = (settings.partition or "").startswith(f"{BATCH}=")  # even one that has only late events
    if memory.is_dated and middle and memory.middle and middle < memory.middle and not always_follows:
        memory = Memory()
        warnings.append(
            "most of these events are no later than those of the partition before, so their alerts start afresh; "
            "for alerts that last, name the partitions so that they sort by time, and give each event to one"
        )
    alerts = raised(
        Evidence(rows, n_rows, found.summary["users"], found.findings, settings.time_zone, _day_of(settings.partition)),
        memory,
        NullDistribution.of(model.calibration, metadata),
        settings.alerts_per_day or ALERTS_PER_DAY,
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
    if settings.alerts_per_day and (warning := unresolved(alerts.summary)):
        warnings.append(warning)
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
