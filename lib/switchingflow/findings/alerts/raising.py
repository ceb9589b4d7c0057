"""From what detection found in one input, and the memory of those before it, to the alerts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.histories import DAY
from switchingflow.findings.alerts.chance import Chance
from switchingflow.findings.alerts.memory import Memory
from switchingflow.findings.alerts.sums import ABSENT_DAYS
from switchingflow.findings.alerts.watching import OTHER_SHARE, SUMS_SHARE, Row, Tries, Watching
from switchingflow.findings.alerts.wording import ALERT_SCHEMA
from switchingflow.findings.incidents import PENALTY
from switchingflow.io.tables.columns import kept_names

ALERTS_PER_DAY = 0.5  # a false one every other day
# An input that spans more than this share of a day is taken for a whole one, of a log that rests at night.
LONGEST_PART = 0.25
SHORTEST_PART = 1 / (24 * 60)
ROWS_AT_ONCE = 256  # as Python objects; the garbage collector walks again and again over those that last
STATES = ("new", "continuing", "closed")


class Found(NamedTuple):
    """Of one input."""

    user_days: pa.Table  # of the most suspicious users at least, and of all who are watched
    n_user_days: int
    n_users: int
    silences: Sequence[Row]  # the incidents that have no events, with the `day` on which each began
    n_rhythms: int  # that could have stopped
    changes: Sequence[Row]
    day: int | None  # that the caller names, for an input with no events


class Alerts(NamedTuple):
    table: pa.Table
    memory: Memory
    summary: dict[str, Any]


def alerts_table(carried: Sequence[str] = (), rows: Sequence[Row] = ()) -> pa.Table:
    """The alerts table, with these rows and with the input's columns that are `carried`."""
    table = pa.Table.from_pylist(list(rows), ALERT_SCHEMA)
    for number, name in enumerate(kept_names(list(carried), ALERT_SCHEMA.names).values()):
        # An alert that began before the columns were named has none.
        texts = [row["carried"][number] if len(row["carried"] or ()) == len(carried) else None for row in rows]
        table = table.append_column(name, pa.array(texts, pa.string()))
    return table


def middle_of(times: pa.ChunkedArray) -> int | None:
    return int(np.median(times.to_numpy())) if len(times) else None


def _tries(found: Found, chance: Chance, days: np.ndarray | None) -> Tries:
    """Without dates, the whole input counts as one day."""
    if days is None or not len(days):
        return Tries(found.n_user_days or chance.days_a_day or 1, found.n_users, found.n_rhythms, 1)
    rows, n_days = found.user_days, len(np.unique(days))
    span = (pc.max(rows["last"]).as_py() - pc.min(rows["first"]).as_py()) / DAY
    inputs = 1 / (n_days if span > LONGEST_PART else max(span, SHORTEST_PART))
    # A log that has grown since the fit has more users to be wrong about.
    user_days = max(chance.days_a_day or 0, found.n_user_days / n_days)
    return Tries(user_days, found.n_users * inputs, found.n_rhythms * min(inputs, 1), inputs)


def _come_to_nothing(
    users: pa.ChunkedArray, days: np.ndarray, evidence: np.ndarray, chance: Chance, share: float
) -> np.ndarray:
    """The rows of users who are long gone by the last day, and whose odd days together are commoner than this share."""
    rows = pd.DataFrame({"user": users.combine_chunks().dictionary_encode().indices, "day": days})
    # The parts of one day may add up to more than their evidence.
    rows["level"] = np.where(rows.duplicated(), np.inf, np.maximum(evidence - PENALTY, 0))
    by_user = rows.groupby("user")
    is_gone = days.max() - by_user["day"].max().to_numpy() > ABSENT_DAYS
    return (is_gone & (chance.share_reaching(by_user["level"].sum().to_numpy()) > share))[rows["user"]]


def raised(
    found: Found,
    memory: Memory,
    chance: Chance,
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
    tries = _tries(found, chance, days if is_dated else None)
    evidence = chance.evidence(rows["stretch"].to_numpy(), rows["peak"].to_numpy())
    # Most users have nothing to add up, and are passed over at once.
    is_odd = (evidence > PENALTY) | (rows["tail"].to_numpy() > 0)
    if is_dated and len(rows):
        is_odd &= ~_come_to_nothing(rows["user"], days, evidence, chance, budget * SUMS_SHARE / tries.user_days)
    is_odd |= rows["user_p_value"].to_numpy() * tries.users <= budget * OTHER_SHARE
    watched = pa.array([each.user for each in memory.watches], pa.string())
    wanted = pc.is_in(rows["user"], pa.concat_arrays([rows["user"].filter(is_odd).unique().cast(pa.string()), watched]))
    chosen = np.flatnonzero(wanted.to_numpy(False))
    chosen = chosen[np.argsort(days[chosen], kind="stable")]
    by_day, own_days = rows.append_column("evidence", pa.array(evidence)).take(chosen), days[chosen]
    changed = min(days[rows["explained"].to_numpy() > 0].tolist(), default=clock[0])

    watching = Watching(memory, chance, tries, budget, verdicts)
    for day in clock:
        silences = found.silences if day == clock[-1] else ()
        start, end = np.searchsorted(own_days, [day, day + 1])
        own = (row for batch in by_day[start:end].to_batches(ROWS_AT_ONCE) for row in batch.to_pylist())
        watching.take_day(day, own, silences, found.changes if day >= changed else ())
    listed = _one_a_day(watching.rows)
    return Alerts(
        alerts_table(carried, listed),
        watching.memory(middle_of(rows["last"]) or memory.middle),
        {
            "alerts_per_day": budget,
            "finest_alerts_per_day": float(f"{tries.user_days / (len(chance.peaks) + 1) / SUMS_SHARE:.2g}"),
            "held_out_user_days": len(chance.peaks),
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
