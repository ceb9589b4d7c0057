"""The events of a log in this process's memory."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow import limits
from switchingflow.data import hashing
from switchingflow.data.rows import HASHED, user_offsets
from switchingflow.data.sequences import CONTEXT, TARGET, ranges
from switchingflow.engines.events import Events, Rewrite
from switchingflow.engines.local.read import derived
from switchingflow.errors import UserError
from switchingflow.feedback.rules import ALL_KINDS, KIND_OF_BIT, Rule
from switchingflow.io import events as shared
from switchingflow.io.conditions.filtering import matches
from switchingflow.io.events import SCORING_CONDITIONS
from switchingflow.io.tables import large
from switchingflow.io.tables.columns import DAY, KEY, PROBLEM, RAW, ROLE, ROW, TIME, USER, kept_names
from switchingflow.io.tables.fields import field
from switchingflow.io.tables.texts import Values, cast_text
from switchingflow.io.times import instants
from switchingflow.options import ReadSettings
from switchingflow.store.tables import ArrowTable, Table


@dataclass(frozen=True, kw_only=True)
class LocalEvents(Events):
    table: pa.Table  # the input's own columns, in file order
    # The usable rows, each user's together and in order: USER, KEY, ACTION, ID, TIME, ROLE, the working columns of the
    # attributes and values, and ROW, the place in `table`. Text is dictionary-encoded; some entries may be unused.
    rows: pa.Table
    unusable: pa.Table  # ROW, PROBLEM and RAW of the other rows, without those that are only context
    days: pa.Array | None  # DAY for each row of `table`, if a condition names it

    @cached_property
    def n_accepted(self) -> int:
        return int(np.count_nonzero(self.rows[ROLE].to_numpy() == TARGET))

    @cached_property
    def rejections(self) -> dict[str, int]:
        return dict(sorted(Counter(self.unusable[PROBLEM].to_pylist()).items()))

    def _unusable_example(self, names: list[str]) -> list[str | None]:
        faults = self.unusable.filter(pc.not_equal(self.unusable[PROBLEM], shared.COPY))
        row = self.table.slice(faults[ROW][0].as_py(), 1)
        return [cast_text(field(row, name))[0].as_py() for name in names]

    def _chosen(self, is_target: np.ndarray, is_context: np.ndarray | None = None) -> Self:
        is_used = is_target if is_context is None else is_target | is_context
        [rows] = filtered(is_used[self.rows[ROW].to_numpy()], self.rows)
        if is_context is not None:
            roles = np.where(is_target[rows[ROW].to_numpy()], np.uint8(TARGET), np.uint8(CONTEXT))
            rows = rows.set_column(rows.column_names.index(ROLE), ROLE, pa.array(roles))
        [unusable] = filtered(is_target[self.unusable[ROW].to_numpy()], self.unusable)
        return dataclasses.replace(self, rows=rows, unusable=unusable)

    def for_training(self) -> Self:
        if not self.settings.train_where:
            return self
        return self._chosen(holding(self.table, self.days, self.settings, "train_where"))

    def for_scoring(self) -> Self:
        is_input, is_context = (
            holding(self.table, self.days, self.settings, option) if getattr(self.settings, option) else None
            for option in SCORING_CONDITIONS
        )
        if is_input is not None:
            return self._chosen(is_input, is_context)
        return self if is_context is None else self._chosen(~is_context, is_context)

    def with_hashes(self) -> pa.Table:
        """The usable rows, as `histories_of` takes them."""
        rows = self.rows
        if len(rows) > limits.MAX_USER_EVENTS:
            offsets = user_offsets(rows[USER].combine_chunks())
            longest = np.diff(offsets).argmax()
            limits.check_user_size(rows[USER][offsets[longest]].as_py(), np.diff(offsets)[longest])
        for number, name in enumerate(self.attributes.values()):
            rows = rows.append_column(f"{HASHED}{number}", pa.array(hashing.hashed(rows[name])))
        return rows

    def rejected_rows(self) -> Table:
        kept = kept_names(self.columns, ("reason", "raw"))
        own = large.taken(self.table, self.unusable[ROW]).columns
        return ArrowTable.of(
            pa.table([*own, self.unusable[PROBLEM], self.unusable[RAW]], names=[*kept.values(), "reason", "raw"])
        )

    def accepted_rows(self) -> Table:
        return ArrowTable.of(large.taken(self.table, self.rows[ROW]))

    def latest_time(self) -> int | None:
        return pc.max(self.rows[TIME]).as_py()

    def ordered(self, users: Sequence[str] | None = None, most: int | None = None) -> pa.Table:
        rows = self.with_hashes()
        if users is not None:
            rows = rows.filter(pc.is_in(rows[USER], pa.array(users, pa.string())))
        if most:
            rows = rows.filter(rows[KEY].to_numpy() % 10**6 < most / max(self.n_accepted, 1) * 10**6)
        plain = [each.with_type(pa.string()) if pa.types.is_dictionary(each.type) else each for each in rows.schema]
        return rows.cast(pa.schema(plain)).sort_by(USER).slice(0, most and 5 * most)

    def split(self, share: float, whole_users: bool) -> tuple[Self, Self]:
        events, rows = self, self.rows
        if whole_users:
            is_late = (rows[KEY].to_numpy() >> 32) % 100 < 100 * share
        else:
            lengths = np.diff(user_offsets(rows[USER].combine_chunks()))
            places = ranges(np.ones_like(lengths), lengths)
            is_late = places > np.ceil((1 - share) * np.repeat(lengths, lengths))
            if events.time is None:
                rows = rows.set_column(rows.column_names.index(TIME), TIME, pa.array(places))
                events = dataclasses.replace(events, time=TIME)
        return dataclasses.replace(events, rows=rows.filter(~is_late)), dataclasses.replace(
            events, rows=rows.filter(is_late)
        )

    def action_counts(self, rewrite: Rewrite | None, most: int, rarest: bool = False) -> pa.Table:
        return derived.action_counts(self, rewrite, most, rarest)

    def _with_actions(self, name: str, rewrite: Rewrite) -> Self:
        return derived.with_actions(self, name, rewrite)

    def with_matches(self, rule: Rule, kind_column: str, name: str) -> Self:
        bits, zone = np.full(len(self.rows), ALL_KINDS, np.int32), self.settings.time_zone
        if rule.where:
            table = large.taken(self.table, self.rows[ROW])
            table = table.append_column(DAY, instants.days_of(self.rows[TIME], zone)) if rule.may_name(DAY) else table

            def holds(kind: str | None) -> np.ndarray:
                kinds = pa.repeat(pa.scalar(kind, pa.string()), len(table))
                return matches(table.append_column(kind_column, kinds), str(rule.where), zone, "ignore")

            if rule.may_name(kind_column):
                bits[:] = sum(holds(kind).astype(np.int32) << bit for bit, kind in enumerate(KIND_OF_BIT))
            else:
                bits *= holds(None)
        return dataclasses.replace(self, rows=self.rows.append_column(name, pa.array(bits)))


def filtered(mask: np.ndarray, *parts: pa.Table | Values | None) -> list:
    return [part if part is None or mask.all() else part.filter(mask) for part in parts]


def holding(table: pa.Table, days: pa.Array | None, settings: ReadSettings, option: str) -> np.ndarray:
    try:
        table = table if days is None else table.append_column(DAY, days)
        return matches(table, getattr(settings, option), settings.time_zone, option)
    except UserError:
        if len(table):
            raise
        return np.zeros(0, bool)  # an input with no rows may lack the columns too
