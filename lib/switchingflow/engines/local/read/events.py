"""Rows as events: the user, action and time of each, or the reason that it has none."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow import limits
from switchingflow.data.rows import HASHED, user_offsets
from switchingflow.data.sequences import CONTEXT, TARGET, ranges
from switchingflow.engines.events import Events
from switchingflow.engines.local.read import order
from switchingflow.engines.local.read.doubts import are_copies, doubts_of
from switchingflow.engines.local.read.sources import Source, read_source
from switchingflow.engines.local.read.times import TableLog, read_times
from switchingflow.errors import UserError
from switchingflow.feedback.rules import ALL_KINDS, KIND_OF_BIT, Rule
from switchingflow.io import events as shared
from switchingflow.io.conditions.filtering import matches
from switchingflow.io.events import SCORING_CONDITIONS
from switchingflow.io.tables import ids, numbers
from switchingflow.io.tables.columns import ACTION, DAY, FILE, ID, KEY, PROBLEM, RAW, ROLE, ROW, TIME, USER, kept_names
from switchingflow.io.tables.fields import field, find_column
from switchingflow.io.tables.texts import Values, cast_text, filled, integers, mask_of
from switchingflow.io.times import instants
from switchingflow.io.times.direction import TEXT_FORMATS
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
        [rows] = _filtered(is_used[self.rows[ROW].to_numpy()], self.rows)
        if is_context is not None:
            roles = np.where(is_target[rows[ROW].to_numpy()], np.uint8(TARGET), np.uint8(CONTEXT))
            rows = rows.set_column(rows.column_names.index(ROLE), ROLE, pa.array(roles))
        [unusable] = _filtered(is_target[self.unusable[ROW].to_numpy()], self.unusable)
        return dataclasses.replace(self, rows=rows, unusable=unusable)

    def for_training(self) -> Self:
        if not self.settings.train_where:
            return self
        return self._chosen(_holds(self.table, self.days, self.settings, "train_where"))

    def for_scoring(self) -> Self:
        is_input, is_context = (
            _holds(self.table, self.days, self.settings, option) if getattr(self.settings, option) else None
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
            rows = rows.append_column(f"{HASHED}{number}", pa.array(ids.hashed(rows[name])))
        return rows

    def rejected_rows(self) -> Table:
        kept = kept_names(self.columns, ("reason", "raw"))
        own = self.table.take(self.unusable[ROW]).columns
        return ArrowTable.of(
            pa.table([*own, self.unusable[PROBLEM], self.unusable[RAW]], names=[*kept.values(), "reason", "raw"])
        )

    def accepted_rows(self) -> Table:
        return ArrowTable.of(self.table.take(self.rows[ROW]))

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

    def with_matches(self, rule: Rule, kind_column: str, name: str) -> Self:
        bits, zone = np.full(len(self.rows), ALL_KINDS, np.int32), self.settings.time_zone
        if rule.where:
            table = self.table.take(self.rows[ROW])
            table = table.append_column(DAY, instants.days_of(self.rows[TIME], zone)) if rule.may_name(DAY) else table

            def holds(kind: str | None) -> np.ndarray:
                kinds = pa.repeat(pa.scalar(kind, pa.string()), len(table))
                return matches(table.append_column(kind_column, kinds), str(rule.where), zone, "ignore")

            if rule.may_name(kind_column):
                bits[:] = sum(holds(kind).astype(np.int32) << bit for bit, kind in enumerate(KIND_OF_BIT))
            else:
                bits *= holds(None)
        return dataclasses.replace(self, rows=self.rows.append_column(name, pa.array(bits)))


def read_events(path: str, settings: ReadSettings, needed: Sequence[str] = ()) -> LocalEvents:
    """`needed` names the conditions under which rows will be used, so that a day's job keeps only its days."""
    options = shared.needed_conditions(settings, needed)
    wanted = [settings.user_col, settings.action_col]
    return _events(read_source(path, settings, wanted, options), path, settings, options)


def events_of(table: pa.Table, settings: ReadSettings) -> LocalEvents:
    """Events from a table in the types of `arrow_table`, whose own order stands for file order."""
    return _events(Source(table, "table"), shared.GIVEN_TABLE, settings)


@dataclass
class _Input:
    """What is known of each row so far. A part is None if the log has no such thing."""

    table: pa.Table
    notes: pa.Table | None
    micros: Values | None = None
    finer: pa.Array | None = None  # orders times that are closer than a microsecond
    days: pa.Array | None = None

    def keep_needed(self, settings: ReadSettings, options: Sequence[str]) -> None:
        if options:
            mask = np.logical_or.reduce([_holds(self.table, self.days, settings, option) for option in options])
            vars(self).update(zip(vars(self), _filtered(mask, *vars(self).values())))

    def read_times(
        self, name: str, nanoseconds: set[str], settings: ReadSettings, warnings: list[str]
    ) -> tuple[str | None, str | None]:
        """Gives the columns of the time and of its date."""
        log = TableLog(self.table, settings.time_zone)
        time, date = shared.time_columns(log, name, settings, warnings)
        micros, finer = pa.repeat(0, len(self.table)), None
        if time:
            micros, finer = read_times(log, [date, time] if date else [time], nanoseconds, settings, warnings)
        self.micros, self.finer = micros, pa.array(finer) if finer is not None and finer.any() else None
        if shared.names_day(settings):
            shared.check_days(len(micros), len(micros) - micros.null_count, time, name, settings, warnings)
            self.days = instants.days_of(micros, settings.time_zone)
        return time, date

    def split(self, texts: dict[str, Values], settings: ReadSettings) -> tuple[np.ndarray, pa.Table]:
        """The numbers of the usable rows, and the others with the first problem of each."""
        required = {shared.NO_USER: texts[USER], shared.NO_ACTION: texts[ACTION], shared.NO_TIME: self.micros}
        rows, unusable = _split(self.notes, required)
        if not settings.drop_copies:
            return rows, unusable
        is_copy = are_copies(
            self.table, rows, filled(texts[USER].indices), shared.copy_columns(self.table.schema, settings)
        )
        copies = pa.table({ROW: rows[is_copy], PROBLEM: pa.repeat(shared.COPY, is_copy.sum())})
        return rows[~is_copy], pa.concat_tables([unusable, copies], promote_options="default").sort_by(ROW)

    def oldest_first(
        self, rows: np.ndarray, texts: dict[str, Values], kind: str, name: str, warnings: list[str]
    ) -> np.ndarray:
        files = np.zeros(len(self.table), np.int8) if self.notes is None else self.notes[FILE].to_numpy()
        columns = (files, filled(texts[USER].indices), filled(texts[ACTION].indices), integers(self.micros))
        return order.oldest_first(rows, columns, kind in TEXT_FORMATS, name, warnings)

    def in_order(self, rows: np.ndarray, working: dict[str, Values], order_col: str | None) -> pa.Table:
        """The `rows` of `LocalEvents`."""
        keys, action_ids = (ids.each_hashed(working[each].dictionary) for each in (USER, ACTION))
        sorting = [integers(each) for each in (self.micros, self.finer) if each is not None]
        if order_col:
            sorting.append(order.ranks(field(self.table, find_column(self.table, order_col, "order_col"))))
        self.notes = self.micros = self.finer = None
        pa.default_memory_pool().release_unused()
        if len(rows):  # users go by their keys, so that the order of the input's rows does not matter
            places = np.argsort(np.argsort(keys)).astype(np.int32)
            rows = order.sorted_rows(rows, places[filled(working[USER].indices)], sorting)
        columns: dict[str, Any] = {name: values.take(rows) for name, values in working.items()}
        columns |= {TIME: sorting[0][rows], ROW: rows}
        del sorting
        columns |= {KEY: keys[filled(columns[USER].indices)], ID: action_ids[filled(columns[ACTION].indices)]}
        return pa.table(columns | {ROLE: np.full(len(rows), TARGET, np.uint8)})


def _events(source: Source, name: str, given: ReadSettings, needed: Sequence[str] = ()) -> LocalEvents:
    settings, warnings = shared.for_format(given, source.kind), list(source.warnings)
    log = _Input(shared.no_rows(settings) if source.table is None else source.table, source.notes)
    source = dataclasses.replace(source, table=None, notes=None)  # rows that are not needed can then be freed
    schema = log.table.schema
    shared.check_names(schema.names, name, warnings)
    settings = shared.with_standard_columns(schema, settings)
    user, action = (find_column(schema, getattr(settings, option), option) for option in ("user_col", "action_col"))

    by_day = shared.names_day(settings, needed)
    log.keep_needed(settings, () if by_day else needed)
    time, date = log.read_times(name, source.local_nanoseconds, settings, warnings)
    log.keep_needed(settings, needed if by_day else ())

    attributes, values = shared.further_columns(schema, settings, (user, action, time))
    working = {column: _numbers(log.table, each, settings, warnings) for each, column in values.items()}
    spellings: list[str] = []
    for each, column in ((user, USER), (action, ACTION), *attributes.items()):
        working[column] = ids.as_codes(field(log.table, each), settings.exact_ids, each, spellings)
    usable, unusable = log.split(working, settings)
    if time and not settings.order_col:
        usable = log.oldest_first(usable, working, source.kind, name, warnings)
    rows = log.in_order(usable, working, settings.order_col)
    del usable, working
    pa.default_memory_pool().release_unused()
    return LocalEvents(
        table=log.table,
        rows=rows,
        unusable=unusable,
        days=log.days,
        columns=schema.names,
        user=user,
        action=action,
        time=time,
        date=date,
        name=name,
        locations=source.locations,
        warnings=warnings + spellings + doubts_of(log.table, rows, bool(time), name, settings),
        settings=given,
        attributes=attributes,
        values=values,
    )


def _numbers(table: pa.Table, name: str, settings: ReadSettings, warnings: list[str]) -> Values:
    values = field(table, name)
    if numbers.is_typed(name, values.type):
        return numbers.from_typed(values)
    log = TableLog(table, settings.time_zone)
    return pa.chunked_array(log.survey([name], numbers.text_reader(log, name, settings.decimal, warnings)))


def _filtered(mask: np.ndarray, *parts: pa.Table | Values | None) -> list:
    return [part if part is None or mask.all() else part.filter(mask) for part in parts]


def _split(notes: pa.Table | None, required: dict[str, Values]) -> tuple[np.ndarray, pa.Table]:
    """The numbers of the usable rows, and the others with the first problem of each."""
    unparsed = notes if notes is not None and PROBLEM in notes.column_names else None
    is_usable = np.logical_and.reduce([mask_of(values.is_valid()) for values in required.values()])
    if unparsed is not None:
        is_usable &= mask_of(unparsed[PROBLEM].is_null())
    bad = np.flatnonzero(~is_usable)
    problems = [pc.if_else(values.take(bad).is_null(), problem, None) for problem, values in required.items()]
    given, raw = (
        pa.nulls(len(bad), pa.string()) if unparsed is None else unparsed[each].take(bad) for each in (PROBLEM, RAW)
    )
    return np.flatnonzero(is_usable), pa.table({ROW: bad, PROBLEM: pc.coalesce(given, *problems), RAW: raw})


def _holds(table: pa.Table, days: pa.Array | None, settings: ReadSettings, option: str) -> np.ndarray:
    try:
        table = table if days is None else table.append_column(DAY, days)
        return matches(table, getattr(settings, option), settings.time_zone, option)
    except UserError:
        if len(table):
            raise
        return np.zeros(0, bool)  # an input with no rows may lack the columns too
