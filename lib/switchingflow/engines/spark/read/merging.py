"""Makes one DataFrame of parts whose columns differ, by the rules of `switchingflow.io.tables.merging`."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable

import pyarrow as pa
from pyspark.sql import DataFrame

from switchingflow.engines.spark.columns import arrow_schema
from switchingflow.engines.spark.distributed import Distributed
from switchingflow.engines.spark.tables import with_column
from switchingflow.errors import UserError
from switchingflow.io.tables import merging


def merged(parts: list[DataFrame], zone: str) -> DataFrame:
    """Only the columns whose types clash go through Python. Spark adds the columns and members that a part lacks."""
    if len(parts) == 1:
        return parts[0]

    def profile(number: int, names: list[str]) -> Iterable[merging.ColumnProfile]:
        return itertools.chain(*Distributed.of_tables(parts[number], names).map(merging.profiles_of).collect())

    kinds = {each.name.lower(): each.type for each in merging.common_schema(list(map(arrow_schema, parts)), profile)}

    def converted(part: DataFrame, column: pa.Field) -> DataFrame:
        name, kind = column.name, kinds[column.name.lower()]
        if merging.agree(column.type, kind):
            return part
        return with_column(part, name, [name], lambda table: merging.converted(table[name], kind, zone))

    alike = [functools.reduce(converted, arrow_schema(part), part) for part in parts]
    try:
        return functools.reduce(lambda left, right: left.unionByName(right, allowMissingColumns=True), alike)
    except Exception as error:
        raise UserError(f"the input's files have columns that do not match: {str(error).splitlines()[0]}") from None
