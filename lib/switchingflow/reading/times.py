"""Decides how a time column of any type or spelling is read. The result is a function for each batch of rows."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.tables.fields import field, holders, path_of
from switchingflow.io.tables.texts import Values, cast_text, integers, is_number, whole
from switchingflow.io.times import epochs, instants, parsing, time_patterns
from switchingflow.io.times.time_parts import SAMPLE_ROWS, Result
from switchingflow.options import ReadSettings
from switchingflow.reading.in_memory import ArrowRows
from switchingflow.reading.rows import Rows

# It gives microseconds, which are null where unusable, and perhaps what orders times that are closer than that.
TimeReader = Callable[[pa.Table], tuple[Values, np.ndarray | None]]

# This bounds the memory that parsing takes.
BATCH_ROWS = 500_000


def _text(table: pa.Table, name: str, zone: str) -> pa.Array:
    values = whole(field(table, name))
    if getattr(values.type, "tz", None):  # a bare date or time is most often stored as if in UTC
        micros = integers(values)
        is_bare = (micros % instants.DAY_MICROS == 0) | ((micros >= 0) & (micros <= instants.DAY_MICROS))
        values = pc.if_else(is_bare, instants.naive(values, "UTC"), instants.naive(values, zone))
    texts = pc.ascii_trim(cast_text(values), " ")
    has_floats = pc.any(pc.ends_with(texts, ".0")).as_py()
    return pc.replace_substring_regex(texts, r"^(\d+)\.0$", r"\1") if has_floats else texts


def on_texts(function: Callable[..., Result], names: Sequence[str], zone: str, table: pa.Table) -> Iterator[Result]:
    """Calls the function on each slice of the table, with an array of trimmed text for each name."""
    for start in range(0, max(len(table), 1), BATCH_ROWS):
        yield function(*(_text(table.slice(start, BATCH_ROWS), name, zone) for name in names))


class TextColumns:
    """A `time_parts.Log`, on any engine."""

    def __init__(self, rows: Rows, zone: str) -> None:
        self.rows, self.schema, self.zone = rows, rows.schema, zone

    def samples(self, names: list[str]) -> dict[str, list[str]]:
        head = self.rows.head(holders(self.schema, names), SAMPLE_ROWS)
        return {name: list(filter(None, _text(head, name, self.zone).to_pylist())) for name in names}

    def profile(self, names: list[str], function: Callable[..., Result]) -> list[Result]:
        zone = self.zone
        return total_of(self.rows, names, lambda table: list(on_texts(function, names, zone, table)))


def total_of(rows: Rows, names: Sequence[str], function: Callable[[pa.Table], Result]) -> Result:
    """Sums a function's results over the rows, of which it gets only the columns that hold these names."""
    return rows.batches(holders(rows.schema, names), lambda table: table).total(function)


def time_reader(
    rows: Rows, names: list[str], settings: ReadSettings, warnings: list[str], naive_nanoseconds: Collection[str] = ()
) -> TimeReader:
    """`names` has one column, or a date's and a time of day's. With none, all times are 0."""
    zone = settings.time_zone
    if not names:
        return lambda table: (pa.repeat(0, len(table)), None)
    if len(names) == 1:
        [name] = names
        parsing.check_kind(name, kind := path_of(rows.schema, name).kind)
        if name in naive_nanoseconds:
            return lambda table: _from_nanoseconds(field(table, name), zone)
        if instants.is_moment(kind):
            return lambda table: (instants.instants_of(field(table, name), zone), None)
        if is_number(kind) and parsing.takes_epochs(settings):
            powers: Counter[int] = total_of(rows, names, lambda table: epochs.powers_of(_numbers(table, name)))
            size = epochs.common_size(powers, settings)
            return lambda table: epochs.scaled(_numbers(table, name), size)
    decide = time_patterns.time_reader if parsing.has_pattern(settings) else parsing.time_reader
    return functools.partial(_from_text, decide(TextColumns(rows, zone), names, settings, warnings), names, zone)


def times_in(table: pa.Table, names: list[str], settings: ReadSettings) -> Values:
    """Reads a small table's times as those of a log would be read."""
    return time_reader(ArrowRows(table), names, settings, [])(table)[0]


def _numbers(table: pa.Table, name: str) -> pa.Array:
    return epochs.exactly(whole(field(table, name)))


def _from_nanoseconds(values: Values, zone: str) -> tuple[Values, np.ndarray]:
    micros, finer = np.divmod(integers(values), 1000)
    return instants.with_nulls(instants.from_local(micros, zone), values), finer


def _from_text(
    read: Callable[..., tuple[pa.Array, np.ndarray]], names: list[str], zone: str, table: pa.Table
) -> tuple[Values, np.ndarray]:
    micros, finer = zip(*on_texts(read, names, zone, table))
    return pa.chunked_array(micros), np.concatenate(finer)
