"""What the page draws and opens for each listed incident: its user's events and flags over time, and its timeline."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.data.sequences import ranges
from switchingflow.engines.local.read.times import TableLog, read_times
from switchingflow.errors import UserError
from switchingflow.report.sources import Source
from switchingflow.report.wording import p_text

N_BARS = 40
MOST_ROWS = 200_000  # for all users together; the events of long ones are sampled at even steps


def _ticks(source: Source, rows: pa.Table) -> np.ndarray:
    """Each row's parsed time; its position, where there is none to be had from these rows alone."""
    names = [name for part in ("date", "time") if (name := source.summary["columns"].get(part))]
    try:
        log = TableLog(rows, source.reading.time_zone)
        micros = read_times(log, names, set(), source.reading, [])[0] if names else rows["position"]
    except UserError:
        micros = rows["position"]
    return (rows["position"] if micros.null_count else micros).to_numpy()


def of_users(source: Source, users: list[str]) -> dict[str, dict[str, Any]]:
    """By user: their `events` and `flags` in equal stretches of time, `from` the first event `to` the last."""
    wanted = pa.table({"user": pa.array(users, pa.string())})
    known = source.table("users").rows_of(wanted)
    lengths = known["events"].to_numpy()
    n_rows = np.minimum(lengths, max(MOST_ROWS // max(len(lengths), 1), 2))
    owners = np.repeat(np.arange(len(lengths)), n_rows)
    positions = ranges(np.zeros_like(n_rows), n_rows) * (lengths - 1)[owners] // np.maximum(n_rows - 1, 1)[owners]
    rows = source.flags_at(pa.table({"user": known["user"].take(owners), "position": positions}))
    sample = pd.DataFrame(
        {"user": source.shown.text(rows, "user").to_numpy(False), "position": rows["position"].to_numpy()}
    )
    sample = sample.assign(tick=_ticks(source, rows)).sort_values("position")
    incidents = (
        source.table("incidents")
        .rows_of(wanted)
        .select(["user", "first_position", "last_position", "events"])
        .to_pandas()
    )
    spans, by_user = incidents.iloc[:, 1:].to_numpy(), incidents.groupby("user").indices
    places, ticks, found, ends = sample.position.to_numpy(), sample.tick.to_numpy(), {}, []
    for user, own in sample.groupby("user").indices.items():
        at, n_bars = (ticks[own] - ticks[own].min()).astype(float), min(N_BARS, len(own))
        first, last, n_flags = spans[by_user.get(user, [])].T
        steps = np.repeat((last - first) / np.maximum(n_flags - 1, 1), n_flags)
        flagged = np.interp(
            np.repeat(first, n_flags) + steps * ranges(np.zeros_like(n_flags), n_flags), places[own], at
        )
        events, flags = (
            np.bincount(np.minimum(each * n_bars // max(at.max(), 1), n_bars - 1).astype(int), minlength=n_bars)
            for each in (at, flagged)
        )
        events = np.maximum(np.rint(events * (places[own[-1]] + 1) / len(own)).astype(int), flags)
        found[str(user)] = {"events": events.tolist(), "flags": flags.tolist()}
        ends += [own[0], own[-1]]
    times = source.shown.time_text(source.shown.time(rows.take(sample.index.to_numpy()[ends]))).to_pylist()
    labels = iter(time or f"#{place}" for time, place in zip(times, places[ends]))
    return {user: bars | {"from": next(labels), "to": next(labels)} for user, bars in found.items()}


def rows_by_user(events: pd.DataFrame) -> dict[str, dict[int, list[Any]]]:
    """By position: the time, action, p-value, and for a flag its kind, reason and expected actions."""
    found: dict[str, dict[int, list[Any]]] = {}
    names = ("user", "position", "time", "action", "p_value", "is_outlier", "kind", "reason", "expected")
    for user, position, time, action, p_value, is_flagged, kind, reason, expected in zip(
        *(events[n].tolist() for n in names)
    ):
        why = [kind or "", reason or "", ", ".join(() if expected is None else expected)] if is_flagged else []
        found.setdefault(user, {})[position] = [time or "", action, p_text(p_value), *why]
    return found
