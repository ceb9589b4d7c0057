"""Columns that are made from the input's text: the user that a pattern finds, and the action's template."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, TypeVar

import pyarrow as pa

from switchingflow.data.hashing import each_hashed
from switchingflow.engines.events import Rewrite
from switchingflow.io.tables import ids
from switchingflow.io.tables.columns import ACTION, ID, ROW
from switchingflow.io.tables.fields import field
from switchingflow.io.tables.texts import filled, whole

if TYPE_CHECKING:
    from switchingflow.engines.local.read.events import LocalEvents

Own = TypeVar("Own", bound="LocalEvents")
# Arrow holds 2 GB of text in an array, and masking makes copies.
BATCH_TEXTS = 100_000


def _rewritten(texts: pa.Array, rewrite: Rewrite) -> pa.Array:
    return pa.concat_arrays([rewrite(texts[i : i + BATCH_TEXTS]) for i in range(0, len(texts) or 1, BATCH_TEXTS)])


def with_column(table: pa.Table, name: str, source: str, rewrite: Rewrite, exact: bool) -> pa.Table:
    texts = ids.as_codes(field(table, source), exact)
    return table.append_column(name, _rewritten(texts.dictionary, rewrite).take(texts.indices))


def with_actions(events: Own, name: str, rewrite: Rewrite) -> Own:
    table, rows = with_column(events.table, name, events.action, rewrite, events.settings.exact_ids), events.rows
    actions = ids.as_codes(table[name], True).take(whole(rows[ROW]))
    for column, values in (
        (ACTION, actions),
        (ID, pa.array(each_hashed(actions.dictionary)[filled(actions.indices)])),
    ):
        rows = rows.set_column(rows.column_names.index(column), column, values)
    return dataclasses.replace(events, table=table, rows=rows)


def action_counts(events: LocalEvents, rewrite: Rewrite | None, most: int, rarest: bool) -> pa.Table:
    found = events.rows[ACTION].value_counts()
    texts = whole(found.field("values"))
    counts = pa.table({"text": _rewritten(texts, rewrite) if rewrite else texts, "count": found.field("counts")})
    counts = counts.group_by("text").aggregate([("count", "sum")]).rename_columns({"count_sum": "count"})
    counts = counts.append_column(ID, pa.array(each_hashed(whole(counts["text"]))))
    return counts.sort_by([("count", "ascending" if rarest else "descending"), (ID, "ascending")])[:most]
