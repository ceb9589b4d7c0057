"""What was decided about an input, and the function that applies it to each batch of rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.hashing import hashed
from switchingflow.data.sequences import TARGET
from switchingflow.io.tables import ids
from switchingflow.io.tables.columns import ACTION, FILE, ID, KEY, PREFIX, PROBLEM, ROLE, ROW, SPLIT, TIME, USER
from switchingflow.io.tables.fields import field, holders
from switchingflow.io.tables.texts import Values, cast_text, encoded, is_text, on_distinct, whole
from switchingflow.io.times import epochs
from switchingflow.reading.times import TimeReader

NO_USER, NO_ACTION, NO_TIME = "no user", "no action", "no usable time"
STRAY_TIME = "a time far from all the others"
COPY = "a copy of an earlier row"

# The column of booleans that holds each option's condition.
CONDITION_COLUMNS = {option: PREFIX + option for option in ("train_where", "input_where", "context_where")}
FINER = PREFIX + "finer"  # orders times that are closer than a microsecond
TIE = PREFIX + "tie"  # with a number, a key by which --order-col sorts
WRITTEN = " as written"  # after the name of an id's column, in a batch where some of its ids were respelled


@dataclass(frozen=True)
class Plan:
    sources: list[str]  # the input's columns, or paths into them, that it reads
    ids: Mapping[str, str]  # the source of USER, of ACTION and of each attribute's working column
    exact_ids: bool
    read_times: TimeReader
    order_col: str | None
    values: Mapping[str, Callable[[pa.Table], Values]]  # how each value's working column is read

    def columns(self, schema: pa.Schema) -> list[str]:
        """Names the columns that `normalised` needs."""
        working = (FILE, SPLIT, ROW, PROBLEM, *CONDITION_COLUMNS.values())
        return [*holders(schema, self.sources), *(name for name in working if name in schema.names)]

    def normalised(self, table: pa.Table) -> pa.Table:
        """Returns the working columns of every row. Ids are dictionary-encoded, and values may still be infinite."""
        names, columns = table.column_names, dict[str, Values]()
        for working, name in self.ids.items():
            values = field(table, name)
            written = ids.as_codes(values, exact=True)
            columns[working] = written if self.exact_ids else ids.respelled(written, values.type)
            if columns[working] is not written:
                columns[working + WRITTEN] = written
        columns |= {KEY: hashed(columns[USER]), ID: hashed(columns[ACTION])}
        columns[TIME], finer = self.read_times(table)
        if finer is not None:
            columns[FINER] = finer
        if self.order_col:
            columns |= {f"{TIE}{i}": key for i, key in enumerate(_sort_keys(field(table, self.order_col)))}
        columns |= {working: read(table) for working, read in self.values.items()}
        columns |= {name: table[name].fill_null(False) for name in CONDITION_COLUMNS.values() if name in names}
        columns |= {name: table[name] for name in (FILE, SPLIT, ROW) if name in names}
        if FILE in names and is_text(table[FILE].type):
            columns[FILE] = encoded(table[FILE])

        problems = [table[PROBLEM] if PROBLEM in names else pa.nulls(len(table), pa.string())]
        for problem, name in ((NO_USER, USER), (NO_ACTION, ACTION), (NO_TIME, TIME)):
            if columns[name].null_count:
                problems.append(pc.if_else(columns[name].is_null(), problem, None))
        return pa.table(columns | {ROLE: np.full(len(table), TARGET, np.int8), PROBLEM: pc.coalesce(*problems)})


def _sort_keys(values: Values) -> Iterator[Values]:
    """Text that is a number sorts by its value, after other text. A struct sorts by its members."""
    if pa.types.is_struct(values.type):
        yield from (key for member in whole(values).flatten() for key in _sort_keys(member))
    elif pa.types.is_nested(values.type) or pa.types.is_null(values.type):
        yield cast_text(values)
    else:
        if is_text(values.type):
            yield on_distinct(lambda texts: epochs.as_number(pc.ascii_trim(texts, " ")), values)
        yield values
