"""The finder of changes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.hashing import hashed
from switchingflow.evidence.source import Source
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.finders.changes.counting import SIZES, key_of, keys_of, size_names
from switchingflow.finders.changes.testing import Counts, changes_in
from switchingflow.finders.changes.usual import UsualShares
from switchingflow.finders.finder import NO_FINDINGS, Block, Counted, Finder, Input, change_name
from switchingflow.io.tables.texts import with_columns
from switchingflow.storing import stored
from switchingflow.words import counted

# Past this many events, an attribute with ever new values is only followed in those that training knew.
MOST_EVENTS_FOR_ALL_VALUES = 5_000_000


@stored("usual")
@dataclass(frozen=True)
class Changes(Finder):
    kind = "change"

    usual: UsualShares

    @classmethod
    def fit(cls, log: TrainingLog, sources: Mapping[str, Source]) -> Self | None:
        usual = UsualShares.learn(log, sources.get("value"))
        return cls(usual) if usual else None

    @property
    def needs_times(self) -> bool:
        return self.usual.by_date

    def nothing(self) -> Counts:
        return Counts()

    def count(self, block: Block) -> Counted:
        if not len(later := block.later):
            return Counted(Counts())
        timelines, attributes = block.events.timelines(), list(block.attributes.values())
        keys = keys_of(timelines, block.sources.get("value"))[block.targets]

        def shown(column: int, events: np.ndarray) -> dict[str, pa.Array]:
            found = block.shown(later[events])
            if column > len(attributes):
                value = size_names(column, keys[later[events], column])
            else:
                value = attributes[column - 1].take(later[events]) if column else found["action"]
            return {"value": value.cast(pa.string()), "time": found["time"]}

        owners, times = (each[block.targets[later]] for each in (timelines.owners, block.events.times))
        known_only = block.n_in_input > MOST_EVENTS_FOR_ALL_VALUES
        return Counted(Counts.of(self.usual, keys[later], owners, times, shown, known_only), keys)

    def conclude(self, total: Counts, whole: Input) -> pa.Table:
        if not total.n_users:
            return NO_FINDINGS
        columns = [whole.events.action, *whole.events.attributes, *whole.events.values]
        changes = changes_in(total, self.usual, columns, _known_values(whole))
        rows = changes.drop_columns("first_time").to_pylist()
        texts = {"change": list(map(change_name, rows)), "reason": list(map(_reason, rows))}
        keys = pc.if_else(pc.equal(changes["direction"], "rise"), changes["key"], None)  # no event has what has gone
        return with_columns(
            changes, {name: pa.array(each, pa.string()) for name, each in texts.items()} | {"key": keys}
        )


def _known_values(whole: Input) -> dict[int, str | None]:
    """Returns the text of the training log's values by their keys, to name one that the input no longer has."""
    columns = [(whole.vocabulary.ids, list(whole.vocabulary.names))]
    columns += [(hashed(pa.array([None, *texts], pa.string())), [None, *texts]) for texts in whole.common_values]
    columns += [(np.arange(len(SIZES)), list(SIZES))] * len(whole.events.values)
    return {key: text for i, (ids, texts) in enumerate(columns) for key, text in zip(key_of(i, ids).tolist(), texts)}


def _reason(change: Mapping[str, Any]) -> str:
    seen = f"{counted(change['events'], 'event')} of {counted(change['users'], 'user')}"
    return f"{change_name(change)} ({seen}, where about {change['expected']:,.0f} are usual)"
