"""Rows as events: the user, action and time of each, or the reason that it has none."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.sequences import CONTEXT, TARGET
from switchingflow.errors import UserError
from switchingflow.io import doubts, ids, instants, numbers
from switchingflow.io import events as shared
from switchingflow.io.columns import ACTION, DAY, FILE, ID, KEY, PROBLEM, RAW, ROLE, ROW, TIME, USER, kept_names
from switchingflow.io.conditions import matches
from switchingflow.io.direction import TEXT_FORMATS
from switchingflow.io.events import SCORING_CONDITIONS, BaseEvents
from switchingflow.io.fields import field, find_column
from switchingflow.io.texts import Values, cast_text, encoded, integers, mask_of
from switchingflow.local.read import order
from switchingflow.local.read.sources import Source, read_source
from switchingflow.local.read.times import TableLog, read_times
from switchingflow.options import ReadSettings


@dataclass(frozen=True, kw_only=True)
class Events(BaseEvents):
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

    @property
    def rejected(self) -> pa.Table:
        kept = kept_names(self.columns, ("reason", "raw"))
        own = self.table.take(self.unusable[ROW]).columns
        return pa.table([*own, self.unusable[PROBLEM], self.unusable[RAW]], names=[*kept.values(), "reason", "raw"])

    def _unusable_example(self, names: list[str]) -> list[str | None]:
        faults = self.unusable.filter(pc.not_equal(self.unusable[PROBLEM], shared.COPY))
        row = self.table.slice(faults[ROW][0].as_py(), 1)
        return [cast_text(field(row, name))[0].as_py() for name in names]


def read_events(path: str, settings: ReadSettings, needed: Sequence[str] = ()) -> Events:
    """`needed` names the conditions under which rows will be used, so that a day's job keeps only its days."""
    options = shared.needed_conditions(settings, needed)
    wanted = [settings.user_col, settings.action_col]
    return _events(read_source(path, settings, wanted, options), path, settings, options)


def events_of(table: pa.Table, settings: ReadSettings) -> Events:
    """Events from a table in the types of `arrow_table`, whose own order stands for file order."""
    return _events(Source(table, "table"), shared.GIVEN_TABLE, settings)


def _events(source: Source, name: str, given: ReadSettings, needed: Sequence[str] = ()) -> Events:
    settings, warnings = shared.for_format(given, source.kind), list(source.warnings)
    table, notes = shared.no_rows(settings) if source.table is None else source.table, source.notes
    kind, locations, nanoseconds = source.kind, source.locations, source.local_nanoseconds
    del source  # rows that are not needed can then be freed
    shared.check_names(table.column_names, name, warnings)
    settings = shared.with_standard_columns(table.schema, settings)
    user, action = (find_column(table, getattr(settings, option), option) for option in ("user_col", "action_col"))

    by_day = shared.names_day(settings, needed)
    if needed and not by_day:
        table, notes = _filtered(_any_holds(table, None, settings, needed), table, notes)
    time, date = shared.time_columns(TableLog(table, settings.time_zone), name, settings, warnings)
    micros, finer, days = pa.array(np.zeros(len(table), np.int64)), None, None
    if time:
        micros, finer = read_times(
            TableLog(table, settings.time_zone), [date, time] if date else [time], nanoseconds, settings, warnings
        )
    if shared.names_day(settings):
        shared.check_days(len(micros), len(micros) - micros.null_count, time, name, settings, warnings)
        days = instants.days_of(micros, settings.time_zone)
    if by_day:
        is_needed = _any_holds(table, days, settings, needed)
        table, notes, micros, days = _filtered(is_needed, table, notes, micros, days)
        finer = None if finer is None else finer[is_needed]
    ties = [finer] if finer is not None and finer.any() else []
    del finer
    if settings.order_col:
        ties.append(order.ranks(field(table, find_column(table, settings.order_col, "order_col"))))

    attributes, values = shared.further_columns(table.schema, settings, (user, action, time))
    named = {USER: user, ACTION: action} | {working: each for each, working in attributes.items()}
    amounts = {working: _numbers(table, each, settings, warnings) for each, working in values.items()}
    spellings: list[str] = []
    texts = {
        working: ids.as_codes(field(table, each), settings.exact_ids, each, spellings)
        for working, each in named.items()
    }
    rows, unusable = _split(
        notes, {shared.NO_USER: texts[USER], shared.NO_ACTION: texts[ACTION], shared.NO_TIME: micros}
    )
    users, actions = (texts[each].indices.fill_null(0).to_numpy() for each in (USER, ACTION))
    if settings.drop_copies:
        is_copy = _are_copies(table, rows, users, shared.copy_columns(table.schema, settings))
        copies = pa.table({ROW: rows[is_copy], PROBLEM: pa.repeat(shared.COPY, is_copy.sum())})
        rows, unusable = rows[~is_copy], pa.concat_tables([unusable, copies], promote_options="default").sort_by(ROW)
    times = integers(micros)
    if time and not settings.order_col:
        files = np.zeros(len(table), np.int8) if notes is None else notes[FILE].to_numpy()
        rows = order.oldest_first(rows, (files, users, actions, times), kind in TEXT_FORMATS, name, warnings)
    keys, action_ids = (ids.each_hashed(texts[each].dictionary) for each in (USER, ACTION))
    # Users go by their keys, so that the order of the input's rows does not matter.
    places = np.argsort(np.argsort(keys)).astype(np.int32)
    rows = order.sorted_rows(rows, places[users] if len(rows) else users, [times, *ties])
    columns = {working: each.take(rows) for working, each in (texts | amounts).items()}
    columns |= {KEY: keys[users[rows]], ID: action_ids[actions[rows]], TIME: times[rows], ROW: rows}
    ordered = pa.table(columns | {ROLE: np.full(len(rows), TARGET, np.uint8)})
    return Events(
        table=table,
        rows=ordered,
        unusable=unusable,
        days=days,
        columns=table.column_names,
        user=user,
        action=action,
        time=time,
        date=date,
        name=name,
        locations=locations,
        warnings=warnings + spellings + _doubts(table, ordered, bool(time), name, settings),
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


def _are_copies(table: pa.Table, rows: np.ndarray, users: np.ndarray | None, names: list[str]) -> np.ndarray:
    """Of these rows, those that repeat an earlier one: the user and the id columns `names`, or else every column."""
    if names and users is not None:
        keys = [pa.array(users[rows]), *(ids.as_codes(field(table, name), False).indices.take(rows) for name in names)]
    else:
        keys = [encoded(values.take(rows)).indices for values in table.columns]
    labels = list(map(str, range(len(keys))))
    groups = pa.table([*keys, np.arange(len(rows))], names=[*labels, ROW]).group_by(labels, use_threads=False)
    is_copy = np.ones(len(rows), bool)
    is_copy[groups.aggregate([(ROW, "min")])[f"{ROW}_min"].to_numpy()] = False
    for key in keys if names else ():  # rows that lack an id are no copies of each other
        is_copy &= mask_of(key.is_valid())
    return is_copy


def _doubts(table: pa.Table, rows: pa.Table, is_timed: bool, name: str, settings: ReadSettings) -> list[str]:
    if (step := doubts.stride(len(rows))) > 1:
        if not is_timed:
            return []
        rows = rows.filter((rows[KEY].to_numpy() ^ rows[TIME].to_numpy()) % step == 0)

    def count_copies() -> int:
        return 0 if settings.drop_copies else int(_are_copies(table, rows[ROW].to_numpy(), None, []).sum())

    return doubts.of_sample(rows, step, is_timed, count_copies, name)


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


def _any_holds(table: pa.Table, days: pa.Array | None, settings: ReadSettings, options: Sequence[str]) -> np.ndarray:
    return np.logical_or.reduce([_holds(table, days, settings, option) for option in options])


def _chosen(events: Events, is_target: np.ndarray, is_context: np.ndarray | None = None) -> Events:
    is_used = is_target if is_context is None else is_target | is_context
    [rows] = _filtered(is_used[events.rows[ROW].to_numpy()], events.rows)
    if is_context is not None:
        roles = np.where(is_target[rows[ROW].to_numpy()], np.uint8(TARGET), np.uint8(CONTEXT))
        rows = rows.set_column(rows.column_names.index(ROLE), ROLE, pa.array(roles))
    [unusable] = _filtered(is_target[events.unusable[ROW].to_numpy()], events.unusable)
    return dataclasses.replace(events, rows=rows, unusable=unusable)


def for_training(events: Events) -> Events:
    if not events.settings.train_where:
        return events
    return _chosen(events, _holds(events.table, events.days, events.settings, "train_where"))


def for_scoring(events: Events) -> Events:
    """The rows to score, and those that are only their context."""
    is_input, is_context = (
        _holds(events.table, events.days, events.settings, option) if getattr(events.settings, option) else None
        for option in SCORING_CONDITIONS
    )
    if is_input is not None:
        return _chosen(events, is_input, is_context)
    return events if is_context is None else _chosen(events, ~is_context, is_context)
