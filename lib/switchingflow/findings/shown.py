"""An event's user, time and action as people are shown them, from a table with the input's own columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.tables.fields import field, find_column
from switchingflow.io.tables.ids import as_text
from switchingflow.reading.events import Events


class Shown(NamedTuple):
    columns: Mapping[str, Any]  # what the table calls the user, action, time and date; the summary's `columns`
    exact_ids: bool
    time_zone: str

    @classmethod
    def of(cls, events: Events) -> Shown:
        reading = events.settings
        return cls(events.named({name: name for name in events.columns}), reading.exact_ids, reading.time_zone)

    def _values(self, table: pa.Table, part: str) -> pa.ChunkedArray:
        return field(table, find_column(table, self.columns[part], f"{part}_col"))

    def text(self, table: pa.Table, part: str) -> pa.ChunkedArray:
        return as_text(self._values(table, part), self.exact_ids).cast(pa.string())

    def time(self, table: pa.Table) -> pa.ChunkedArray:
        """Returns the time in the type that the input has, or as text if it lies in two columns."""
        parts = [self._values(table, part) for part in ("date", "time") if self.columns.get(part)]
        if len(parts) > 1:
            return pc.binary_join_element_wise(*map(self.time_text, parts), " ", null_handling="skip")
        return parts[0] if parts else pa.chunked_array([pa.nulls(len(table), pa.string())])

    def time_text(self, times: pa.ChunkedArray) -> pa.ChunkedArray:
        if pa.types.is_duration(times.type):
            return pa.chunked_array([[each and str(each) for each in times.to_pylist()]], pa.string())
        if not pa.types.is_timestamp(times.type):
            return times.cast(pa.string())
        local = times.cast(pa.timestamp("us", times.type.tz and self.time_zone), safe=False)
        return pc.replace_substring_regex(pc.strftime(local, "%Y-%m-%d %H:%M:%S"), r"(\.\d*[1-9])0*$|\.0+$", r"\1")
