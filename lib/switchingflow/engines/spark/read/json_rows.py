"""Lines of JSON as columns, by `switchingflow.io.text.json_rows` on the executors."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from switchingflow.engines.spark.columns import column
from switchingflow.engines.spark.distributed import Distributed
from switchingflow.io.tables.columns import FILE, RAW, ROW, SPLIT
from switchingflow.io.text import json_rows
from switchingflow.options import ReadSettings


def from_json(lines: DataFrame, settings: ReadSettings) -> DataFrame:
    """`lines` has the text under RAW, which is kept only for a line that is no object."""

    def head(n: int) -> list[str]:
        return [row[0] for row in lines.orderBy(FILE, SPLIT, ROW).select(RAW).take(n)]

    def profile(function: Callable[[pa.Array], Any]) -> Iterator[Any]:
        return Distributed.of_tables(lines, [RAW]).map(lambda table: function(table[RAW].combine_chunks())).collect()

    layout = json_rows.layout_of(profile, head, settings)
    own = from_arrow_schema(json_rows.schema_of(layout.kind))
    others = [each for each in lines.schema if each.name.casefold() not in map(str.casefold, own.names)]

    def parse(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            table = json_rows.parsed(batch[RAW].cast(pa.string()), layout)
            yield from pa.table([*table.columns, *batch.columns[1:]], names=names).to_batches()

    schema = T.StructType([*own, *(T.StructField(each.name, each.dataType) for each in others)])
    names = schema.names
    rows = lines.select(RAW, *(column(each.name) for each in others)).mapInArrow(parse, schema)
    return rows
