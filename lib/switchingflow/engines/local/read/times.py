"""A table's time column, of any type or spelling, as microseconds."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.tables.fields import field
from switchingflow.io.tables.texts import Values, cast_text, integers, is_number, looked_up, mask_of, whole
from switchingflow.io.times import clock, epochs, instants, parsing, time_parts
from switchingflow.io.times.time_parts import SAMPLE_ROWS, Found
from switchingflow.io.times.time_patterns import TimePattern, lacks_year
from switchingflow.options import ReadSettings

# Bounds the memory that parsing takes.
BATCH_ROWS = 500_000


class TableLog:
    """A `time_parts.Log`."""

    def __init__(self, table: pa.Table, zone: str) -> None:
        self.table, self.schema, self.zone = table, table.schema, zone

    def _text(self, rows: pa.Table, name: str) -> pa.Array:
        values = whole(field(rows, name))
        if getattr(values.type, "tz", None):  # a bare date or time is most often stored as if in UTC
            micros = integers(values)
            is_bare = (micros % instants.DAY_MICROS == 0) | ((micros >= 0) & (micros <= instants.DAY_MICROS))
            values = pc.if_else(is_bare, instants.readings_of(values, "UTC"), instants.readings_of(values, self.zone))
        texts = pc.ascii_trim(cast_text(values), " ")
        has_floats = pc.any(pc.ends_with(texts, ".0")).as_py()
        return pc.replace_substring_regex(texts, r"^(\d+)\.0$", r"\1") if has_floats else texts

    def samples(self, names: list[str]) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {name: [] for name in names}
        start, size = 0, SAMPLE_ROWS
        while start < len(self.table) and (n_missing := SAMPLE_ROWS - len(found[names[0]])):
            rows = self.table.slice(start, size)
            rows = rows.filter(pc.not_equal(self._text(rows, names[0]), ""))[:n_missing]
            for name in names:
                found[name] += filter(None, self._text(rows, name).to_pylist())
            start, size = start + size, 2 * size
        return found

    def batches(self, names: list[str]) -> Iterator[list[pa.Array]]:
        for start in range(0, max(len(self.table), 1), BATCH_ROWS):
            yield [self._text(self.table.slice(start, BATCH_ROWS), name) for name in names]

    def survey(self, names: list[str], function: Callable[..., Found]) -> list[Found]:
        return [function(*columns) for columns in self.batches(names)]


def read_times(
    log: TableLog, names: list[str], local_nanoseconds: Collection[str], settings: ReadSettings, warnings: list[str]
) -> tuple[Values, np.ndarray | None]:
    """Microseconds (null where unusable), and what orders times that are closer than that."""
    if len(names) == 1:
        values = field(log.table, names[0])
        parsing.check_kind(names[0], values.type)
        if names[0] in local_nanoseconds:
            readings, finer = np.divmod(integers(values), 1000)
            return instants.with_nulls(instants.from_local(readings, log.zone), values), finer
        if instants.is_moment(values.type):
            return instants.instants_of(values, log.zone), None
        if is_number(values.type) and parsing.takes_epochs(settings):
            numbers = epochs.exactly(whole(values))
            return epochs.scaled(numbers, epochs.common_size(epochs.powers_of(numbers), settings))
    if parsing.has_pattern(settings):
        return _from_pattern(log, names, settings, warnings), None
    micros, finers = zip(*log.survey(names, parsing.time_reader(log, names, settings, warnings)))
    return pa.chunked_array(micros), np.concatenate(finers)


def _from_pattern(log: TableLog, names: list[str], settings: ReadSettings, warnings: list[str]) -> Values:
    pattern = TimePattern(str(settings.time_format))
    batches = [time_parts.side_by_side(*each) if len(each) > 1 else each[0] for each in log.batches(names)]
    if not lacks_year(str(settings.time_format)):
        return pa.chunked_array(pattern.read(texts, log.zone) for texts in batches)
    leap_days = (instants.days_of(pattern.read(texts, log.zone, clock.LEAP_YEAR), log.zone) for texts in batches)
    days = [pc.utf8_slice_codeunits(each.cast(pa.string()), len("2000-"), len("2000-01-01")) for each in leap_days]
    known = pa.chunked_array(days).unique().drop_null().to_pylist()
    dated = clock.with_years(known, "mdy", settings.year, ",".join(names), warnings)
    years = [looked_up(each, {day: date[:4] for day, date in dated.items()}) for each in days]
    return pa.chunked_array(
        pc.if_else(mask_of(year.is_valid()), pattern.read(texts, log.zone, integers(year)), None)
        for texts, year in zip(batches, years)
    )
