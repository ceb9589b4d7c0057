"""The columns of the flags and users tables for one block of users, and the cells by which a summary counts them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from switchingflow.calibration import groups
from switchingflow.data.histories import Histories
from switchingflow.data.sequences import TARGET, offsets_of, ranges
from switchingflow.io.tables.columns import kept_names
from switchingflow.kinds import KINDS
from switchingflow.phases.detect.detecting import ContextResults, EventFlagger, joined

FLAG_COLUMNS = {
    "position": pa.int64(),
    "score": pa.float64(),
    "rank_p_value": pa.float64(),
    "p_value": pa.float64(),
    "is_outlier": pa.bool_(),
    "environment": pa.int32(),
    "expected": pa.list_(pa.string()),
    "reason": pa.string(),
    "new_user": pa.bool_(),
    "new_action": pa.bool_(),
    "kind": pa.string(),
}
IGNORED_BY = "ignored_by"  # a further column, where there are rules
USER_COLUMNS = {
    "user": pa.string(),
    "events": pa.int64(),
    "flags": pa.int64(),
    "stretch_start": pa.int64(),
    "stretch_end": pa.int64(),
    "stretch_score": pa.float64(),
    "p_value": pa.float64(),
    "new_user": pa.bool_(),
    "score": pa.float64(),
    "reason": pa.string(),
}
MOST_SUSPICIOUS_FIRST = [("p_value", "ascending"), ("score", "descending"), ("user", "ascending")]
# An event's length band and popularity band; whether it is a new user's, a new action, in sample, and a user's first.
CELLS = (len(groups.LENGTH_BANDS), len(groups.POPULARITY_BANDS), 2, 2, 2, 2)
IN_SAMPLE_CELLS = np.flatnonzero(np.indices(CELLS)[-2])


def flag_schema(with_rules: bool) -> pa.Schema:
    return pa.schema(FLAG_COLUMNS | ({IGNORED_BY: pa.string()} if with_rules else {}))


class Names(NamedTuple):
    """What each column is called in the flags table."""

    carried: dict[str, str]
    added: dict[str, str]

    @classmethod
    def of(cls, columns: list[str], partition_key: Iterable[str] = (), with_rules: bool = False) -> Names:
        """Logs have had a `kind` of their own in their flags since before ours, so there ours gives way."""
        added = flag_schema(with_rules).names
        carried = kept_names(columns, [*(name for name in added if name != "kind"), *partition_key])
        kind, taken = "kind", {name.casefold() for name in (*carried.values(), *partition_key)}
        while kind in taken:
            kind = "outlier_" + kind
        return cls(carried, {name: name for name in added} | {"kind": kind})


class Block(NamedTuple):
    flags: dict[str, Any]  # a row per target
    cells: np.ndarray  # per target: its place in the flattened CELLS
    users: dict[str, Any]  # a row per user who has targets
    kinds: np.ndarray  # per target, flagged or not
    context: ContextResults
    rules: np.ndarray  # per target: the number of the rule that it meets, or -1
    is_clear: np.ndarray  # per target
    beyond: np.ndarray  # per target: how far its score is above all normal ones

    @property
    def is_later(self) -> np.ndarray:
        """Marks the targets after each user's last one of the training log. Those that the fit left out come before."""
        places, lengths = np.arange(len(self.cells)), self.users["events"]
        stored = np.where(np.isin(self.cells, IN_SAMPLE_CELLS), places, -1)
        return places > np.repeat(np.maximum.reduceat(stored, offsets_of(lengths)[:-1]), lengths)


def flag_block(
    flagger: EventFlagger,
    history: Histories,
    new: Histories,
    roles: np.ndarray,
    timed: bool,
    cutoff: float,
    is_rare: np.ndarray,
    attributes: Mapping[str, pa.Array],
    first_rule: Callable[[np.ndarray], np.ndarray],
) -> Block:
    """`is_rare` marks the targets whose action was pooled in training, and `attributes` has their values as text.

    `first_rule` takes the targets' kinds, 0 where they are not flagged, and gives what `rules.first_match` does.
    """
    timelines, vocabulary = joined(history, new, roles, timed), flagger.scorer.model.vocabulary
    events, context = flagger.with_context(timelines, cutoff, attributes)
    rules = first_rule(events.kind * (events.p_value <= cutoff))
    users = flagger.users(timelines, events, rules >= 0)
    present, lengths = np.flatnonzero(np.diff(offsets_of(roles == TARGET)[new.offsets])), users.evidence.events
    flagged, listed, codes = events.p_value <= cutoff, events.expected >= 0, vocabulary.codes(new.ids[roles == TARGET])
    expected, is_new = (
        pa.array(vocabulary.labels[events.expected[listed]], pa.string()),
        np.diff(history.offsets)[present] == 0,
    )
    flags = {
        "position": ranges(np.zeros_like(lengths), lengths),
        "score": events.score,
        "rank_p_value": events.rank_p_value,
        "p_value": events.p_value,
        "is_outlier": flagged & (rules < 0),
        "environment": pa.array(events.environment, pa.int32(), mask=events.environment < 0),
        "expected": pa.ListArray.from_arrays(
            offsets_of(listed.sum(axis=1)).astype(np.int32), expected, mask=pa.array(~flagged)
        ),
        "reason": pa.array(events.reason, pa.string()),
        "new_user": np.repeat(is_new, lengths),
        "new_action": (codes == vocabulary.pooled) & ~is_rare,
        "kind": pa.array(KINDS).take(pa.array(events.kind - 1, mask=~flagged)),
    }
    bands = np.repeat(groups.length_bands(lengths), lengths), groups.popularity_bands(vocabulary)[codes]
    cells = np.ravel_multi_index(
        (*bands, flags["new_user"], flags["new_action"], events.in_sample, flags["position"] == 0), CELLS
    )
    by_user = {
        "user": new.users.take(present),
        "flags": np.add.reduceat(flags["is_outlier"], offsets_of(lengths)[:-1], dtype=np.int64),
        "p_value": users.p_value,
        "new_user": is_new,
        "score": users.score,
        "reason": pa.array(users.reason, pa.string()),
    }
    by_user = {name: (users.evidence._asdict() | by_user)[name] for name in USER_COLUMNS}
    beyond = np.maximum(events.score - flagger.calibration.top_score, 0)
    return Block(flags, cells.astype(np.int32), by_user, events.kind, context, rules, events.is_clear, beyond)
