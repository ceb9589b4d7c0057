"""The steps of `switchingflow.io.plan`, on an Arrow table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data import hashing
from switchingflow.data.sequences import TARGET
from switchingflow.engines.events import Rewrite
from switchingflow.engines.local.read import derived, order
from switchingflow.engines.local.read.doubts import are_copies, doubts_of
from switchingflow.engines.local.read.events import LocalEvents, filtered, holding
from switchingflow.engines.local.read.fetching import LocalFetcher
from switchingflow.engines.local.read.times import TableLog, read_times
from switchingflow.io import events as shared
from switchingflow.io.inputs import Origin
from switchingflow.io.plan import Reading, needed_conditions, no_rows
from switchingflow.io.tables import ids, large, numbers
from switchingflow.io.tables.columns import ACTION, FILE, ID, KEY, PROBLEM, RAW, ROLE, ROW, TIME, USER
from switchingflow.io.tables.fields import field
from switchingflow.io.tables.texts import Values, filled, integers, mask_of
from switchingflow.io.times import instants, strays
from switchingflow.options import ReadSettings


def read_events(path: str, settings: ReadSettings, needed: Sequence[str] = ()) -> LocalEvents:
    """`needed` names the conditions under which rows will be used, so that a day's job keeps only its days."""
    options, wanted = needed_conditions(settings, needed), [settings.user_col, settings.action_col]
    reading = LocalReading(*LocalFetcher(settings, options).fetch(path, wanted), path, settings, options)
    return reading.events()  # nothing else holds the rows by now, so those that are not needed can be freed


def events_of(table: pa.Table, settings: ReadSettings) -> LocalEvents:
    """Events from a table in the types of `arrow_table`, whose own order stands for file order."""
    return LocalReading(table, Origin(), shared.GIVEN_TABLE, settings).events()


class LocalReading(Reading[LocalEvents]):
    micros: Values | None = None
    finer: pa.Array | None = None  # orders times that are closer than a microsecond
    days: pa.Array | None = None
    usable: np.ndarray  # the numbers of these rows, in file order
    unusable: pa.Table

    def __init__(
        self, table: pa.Table | None, origin: Origin, name: str, settings: ReadSettings, needed: Sequence[str] = ()
    ) -> None:
        super().__init__(origin, name, settings, needed)
        table = no_rows(self.settings) if table is None else table
        noted = [each for each in (FILE, PROBLEM, RAW) if each in table.column_names and origin.locations]
        self.table, self.notes = table.drop_columns(noted), table.select(noted) if noted else None
        self.schema, self.working, self.infinite = self.table.schema, dict[str, Values](), dict[str, int]()

    def log(self, zone: str) -> TableLog:
        return TableLog(self.table, zone)

    def add_column(self, name: str, source: str, rewrite: Rewrite) -> None:
        self.table = derived.with_column(self.table, name, source, rewrite, self.settings.exact_ids)

    def keep_needed(self) -> None:
        mask = np.logical_or.reduce([holding(self.table, self.days, self.settings, each) for each in self.needed])
        parts = filtered(mask, self.table, self.notes, self.micros, self.finer, self.days)
        self.table, self.notes, self.micros, self.finer, self.days = parts

    def add_times(self, names: list[str], settings: ReadSettings) -> None:
        micros, finer = pa.repeat(0, len(self.table)), None
        if names:
            log = self.log(settings.time_zone)
            micros, finer = read_times(log, names, self.origin.local_nanoseconds, settings, self.warnings)
        self.micros, self.finer = micros, pa.array(finer) if finer is not None and finer.any() else None

    def add_days(self) -> tuple[int, int]:
        self.days = instants.days_of(self.micros, self.settings.time_zone)
        return len(self.days), len(self.days) - self.days.null_count

    def add_value(self, working: str, name: str, read: Callable[[pa.Array], pa.Array] | None) -> None:
        if read:
            self.working[working] = pa.chunked_array(self.log(self.settings.time_zone).survey([name], read))
        else:
            values = field(self.table, name)
            self.working[working], self.infinite[working] = numbers.from_typed(values), numbers.n_infinite(values)

    def add_ids(self, names: dict[str, str]) -> list[str]:
        spellings: list[str] = []
        for working, name in names.items():
            self.working[working] = ids.as_codes(field(self.table, name), self.settings.exact_ids, name, spellings)
        required = {shared.NO_USER: self.working[USER], shared.NO_ACTION: self.working[ACTION]}
        self.usable, self.unusable = _split(self.notes, required | {shared.NO_TIME: self.micros})
        return spellings

    def n_infinite(self, working: str) -> int:
        return self.infinite.get(working, 0)

    def _usable_times(self) -> np.ndarray:
        return integers(self.micros)[self.usable] if len(self.unusable) else integers(self.micros)

    def time_range(self) -> tuple[int, int] | None:
        times = self._usable_times()
        return (int(times.min()), int(times.max())) if len(times) else None

    def years(self) -> list[strays.Period]:
        times = self._usable_times()
        found = pa.table({"year": times // strays.YEAR, TIME: times}).group_by("year")
        rows = found.aggregate([(TIME, each) for each in ("min", "max", "count")]).drop_columns("year").to_pylist()
        return [strays.Period(*row.values()) for row in rows]

    def reject_periods(self, periods: list[strays.Period]) -> None:
        times, (firsts, lasts, _) = self._usable_times(), np.array(periods).T
        self._reject(
            (times >= firsts[0]) & (times <= lasts[np.searchsorted(firsts, times, "right") - 1]), shared.STRAY_TIME
        )

    def _reject(self, mask: np.ndarray, problem: str) -> None:
        """The mask is over the rows that are usable so far."""
        rejected = pa.table({ROW: self.usable[mask], PROBLEM: pa.repeat(problem, mask.sum())})
        self.unusable = pa.concat_tables([self.unusable, rejected], promote_options="default").sort_by(ROW)
        self.usable = self.usable[~mask]

    def reject_copies(self, id_columns: list[str]) -> None:
        self._reject(are_copies(self.table, self.usable, filled(self.working[USER].indices), id_columns), shared.COPY)

    def put_oldest_first(self, is_text: bool) -> None:
        files = np.zeros(len(self.table), np.int8) if self.notes is None else self.notes[FILE].to_numpy()
        columns = (files, *(filled(self.working[each].indices) for each in (USER, ACTION)), integers(self.micros))
        self.usable = order.oldest_first(self.usable, columns, is_text, self.name, self.warnings)

    def finish(self, order_col: str | None, **shared: Any) -> LocalEvents:
        rows = self._in_order(order_col)
        del self.usable, self.working
        pa.default_memory_pool().release_unused()
        shared["warnings"] += doubts_of(self.table, rows, bool(shared["time"]), self.name, self.settings)
        return LocalEvents(table=self.table, rows=rows, unusable=self.unusable, days=self.days, **shared)

    def _in_order(self, order_col: str | None) -> pa.Table:
        """The `rows` of `LocalEvents`."""
        rows, working = self.usable, self.working
        keys, action_ids = (hashing.each_hashed(working[each].dictionary) for each in (USER, ACTION))
        sorting = [integers(each) for each in (self.micros, self.finer) if each is not None]
        if order_col:
            sorting.append(order.ranks(field(self.table, order_col)))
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


def _split(notes: pa.Table | None, required: dict[str, Values]) -> tuple[np.ndarray, pa.Table]:
    """The numbers of the usable rows, and the others with the first problem of each."""
    unparsed = notes if notes is not None and PROBLEM in notes.column_names else None
    is_usable = np.logical_and.reduce([mask_of(values.is_valid()) for values in required.values()])
    if unparsed is not None:
        is_usable &= mask_of(unparsed[PROBLEM].is_null())
    bad = np.flatnonzero(~is_usable)
    problems = [pc.if_else(values.take(bad).is_null(), problem, None) for problem, values in required.items()]
    given, raw = (
        pa.nulls(len(bad), pa.string()) if unparsed is None else large.taken_of(unparsed[each], bad)
        for each in (PROBLEM, RAW)
    )
    return np.flatnonzero(is_usable), pa.table({ROW: bad, PROBLEM: pc.coalesce(given, *problems), RAW: raw})
