"""Bars of events and flags over time. They are true counts, on whole minutes, hours or days of the log's zone."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.data.histories import DAY, EARLIEST_DATE, SECOND
from switchingflow.errors import UserError
from switchingflow.io.times.instants import to_local
from switchingflow.reading.times import times_in
from switchingflow.report.sources import Source

MOST_BARS = 48
STEPS = [*(minutes * 60 * SECOND for minutes in (1, 5, 15, 60, 180, 360)), DAY, 7 * DAY]


def micros_of(source: Source, rows: pa.Table) -> np.ndarray | None:
    """Returns the parsed times of rows of the flags, if they can be had from these rows alone."""
    names = [name for part in ("date", "time") if (name := source.summary["columns"].get(part))]
    if not (names and len(rows)):
        return None
    try:
        micros = times_in(rows, names, source.reading)
    except UserError:
        return None
    return None if micros.null_count else micros.to_numpy()


def clock_text(local: int, step: int = SECOND) -> str:
    return str(np.datetime64(int(local), "us").astype("M8[D]" if step >= DAY else "M8[m]")).replace("T", " ")


def bars(micros: np.ndarray | None, is_flagged: np.ndarray, zone: str) -> dict[str, Any]:
    """Takes one user's events in order. Each bar has the `labels` of its start. Without dates they count events."""
    if micros is None or micros.min() < EARLIEST_DATE:
        step = -(-len(is_flagged) // MOST_BARS)
        numbers = np.arange(len(is_flagged)) // step
        labels, unit = [f"event {each * step}" for each in range(numbers[-1] + 1)], f"{step:,} events"
    else:
        local = to_local(micros, zone)
        span = int(np.ptp(local))
        step = next((each for each in STEPS if span < each * (MOST_BARS - 1)), -(-span // (MOST_BARS * DAY)) * DAY)
        start = local.min() // min(step, DAY) * min(step, DAY)
        numbers = (local - start) // step
        labels = [clock_text(start + each * step, step) for each in range(numbers.max() + 1)]
        unit = _duration(step)
    flags = np.bincount(numbers, is_flagged).astype(int)
    return {"events": np.bincount(numbers).tolist(), "flags": flags.tolist(), "labels": labels, "unit": unit}


def _duration(micros: int) -> str:
    size, name = next(
        each for each in ((DAY, "day"), (3600 * SECOND, "hour"), (60 * SECOND, "minute")) if micros >= each[0]
    )
    return f"{micros // size} {name}s" if micros >= 2 * size else name


def overall(source: Source) -> dict[str, Any] | None:
    """Draws on the summary, whose equal stretches are in UTC."""
    if not (told := source.summary.get("over_time")):
        return None
    first, last = (pd.Timestamp(told[end]).value // 1000 for end in ("from", "to"))
    starts = to_local(np.linspace(first, last, len(told["events"]) + 1).astype(np.int64), source.reading.time_zone)
    labels = [clock_text(each) for each in starts]
    return {"events": told["events"], "flags": told["flags"], "labels": labels[:-1], "end": labels[-1], "unit": "bar"}


def by_day(health: pd.DataFrame) -> dict[str, Any]:
    events, flags = (health[name].fillna(0).astype(int).tolist() for name in ("events", "flagged"))
    return {"events": events, "flags": flags, "labels": health.day.tolist(), "unit": "day"}
