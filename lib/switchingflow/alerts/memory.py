"""What one input hands on to the next: the users whose sums have risen, and every alert so far."""

from __future__ import annotations

import datetime
import hashlib
import json
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from switchingflow.alerts.sums import Sum
from switchingflow.errors import UserError
from switchingflow.kinds import EVENTLESS
from switchingflow.store.manifests import FORMAT
from switchingflow.storing import by_key, from_keys, keys_of, stored

ALERT_ID = r"(?:\d{8}|n\d+)-[0-9a-f]{10}"
WATCHED, OPEN, MUTED, CLOSED = "watched", "open", "muted", "closed"
MOST_WATCHED = 100_000  # the others have the lowest sums
MOST_CLOSED = 50_000  # the confirmed ones, then the latest


def date_of(day: int) -> datetime.date:
    return datetime.date(1970, 1, 1) + datetime.timedelta(day)


@stored(
    "user since status id raised muted verdict by_chance first last stretch tail peak days events flags kinds "
    "kind_counts strongest action reason carried changes shared_actions"
)
@dataclass(kw_only=True, slots=True, eq=False)
class Watch(Sum):
    """A user's sum from the day on which it began to rise, or what many users share.

    It is MUTED while it goes on after a verdict of fine, or as part of a change's alert.
    """

    user: str | None
    since: int
    status: str = WATCHED
    id: str | None = None
    raised: int | None = None
    muted: int | None = None  # the day
    verdict: bool | None = None
    by_chance: float = float("inf")
    first: int | None = None  # the parsed times of its first event, and of the last one of an odd day
    last: int | None = None
    # Of the latest day so far; see `user_days.Surprise`.
    stretch: float = 0.0
    tail: float = 0.0
    peak: float = 0.0
    # What people are told.
    days: int = 1
    events: int = 0
    flags: int = 0
    kinds: list[str] = field(default_factory=list)
    kind_counts: list[int] = field(default_factory=list)
    strongest: float = float("-inf")
    action: str | None = None
    reason: str | None = None
    carried: list[str | None] | None = None
    changes: list[str] = field(default_factory=list)
    shared_actions: list[str] = field(default_factory=list)  # whose users a change's alert stands for

    @property
    def is_eventless(self) -> bool:
        """Says whether most of its evidence is findings that have no event."""
        return bool(self.kinds) and self.kinds[0] in EVENTLESS

    def count_kinds(self, kinds: list[str]) -> None:
        counts = dict(zip(self.kinds, self.kind_counts))
        for kind in kinds:
            counts[kind] = counts.get(kind, 0) + 1
        self.kinds = sorted(counts, key=lambda kind: (-counts[kind], kind))
        self.kind_counts = [counts[kind] for kind in self.kinds]

    def open(self, today: int, is_dated: bool) -> None:
        """The id depends on nothing that a rerun would change."""
        digest = hashlib.sha256(json.dumps([self.user, self.changes[:1], self.since]).encode()).hexdigest()[:10]
        self.id = f"{date_of(today):%Y%m%d}-{digest}" if is_dated else f"n{today}-{digest}"
        self.status, self.raised = OPEN, today


@stored("today is_dated middle watches")
@dataclass
class Memory:
    today: int = 0  # the latest day; without dates, the number of inputs
    is_dated: bool = False
    middle: int | None = None  # a typical time of the latest input's last events
    watches: list[Watch] = field(default_factory=list)

    @property
    def alerts(self) -> list[Watch]:
        return [each for each in self.watches if each.id]

    def to_bytes(self) -> bytes:
        watched = sorted(
            (each for each in self.watches if each.status == WATCHED), key=lambda each: (-each.level, each.user or "")
        )
        closed = [each for each in self.watches if each.status == CLOSED]
        closed.sort(key=lambda each: (each.verdict is not True, -each.day, each.id))
        kept = [each for each in self.watches if each.status in (OPEN, MUTED)]
        kept += watched[:MOST_WATCHED] + closed[:MOST_CLOSED]
        kept.sort(key=lambda each: (each.user or "", each.since, each.id or ""))
        columns = {key: [getattr(row, name) for row in kept] for name, key in keys_of(Watch).items()}
        facts = json.dumps({key: value for key, value in by_key(self).items() if key != "watches"})
        pq.write_table(
            pa.table(columns, metadata={"facts": facts, "format": str(FORMAT)}), sink := pa.BufferOutputStream()
        )
        return sink.getvalue().to_pybytes()

    @classmethod
    def from_bytes(cls, content: bytes) -> Memory:
        table = pq.ParquetFile(pa.BufferReader(content)).read()
        facts: dict[str, Any] = json.loads(table.schema.metadata[b"facts"])
        if int(table.schema.metadata.get(b"format", 4)) > FORMAT:
            raise UserError("the alerts' memory was written by a newer version; upgrade switchingflow")
        return from_keys(cls, facts | {"watches": [from_keys(Watch, row) for row in table.to_pylist()]})
