"""Lines of JSON as columns."""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.errors import UserError
from switchingflow.io.dialect import distinct
from switchingflow.io.tables import PROBLEM, RAW
from switchingflow.spark.columns import PREFIX, column
from switchingflow.spark.runtime import internals

RECORD = PREFIX + "record"
MOST_NESTED_FIELDS = 200


def _storable(kind: T.DataType) -> T.DataType:
    """An object stays JSON text if its keys are data, or differ only in case, which Parquet cannot hold."""
    if isinstance(kind, T.ArrayType):
        return T.ArrayType(_storable(kind.elementType))
    if not isinstance(kind, T.StructType):
        return kind
    if len(kind) > MOST_NESTED_FIELDS or len({name.lower() for name in kind.names}) < len(kind):
        return T.StringType()
    return T.StructType([T.StructField(each.name, _storable(each.dataType)) for each in kind])


def from_json(lines: DataFrame) -> DataFrame:
    """`lines` has the text under RAW, which is kept only for a line that is no object."""
    is_object = F.col(RAW).rlike(r"^\s*\{")
    inferred = internals.json_schema(lines.where(is_object).select(RAW), PROBLEM)
    fields = [T.StructField(each.name, _storable(each.dataType)) for each in inferred if each.name != PROBLEM]
    if not fields:
        raise UserError(f"no line of the input is a JSON object; one is {lines.select(RAW).take(1)[0][0][:80]!r}")
    schema = T.StructType([*fields, T.StructField(PROBLEM, T.StringType())])
    names = distinct([each.name for each in fields])
    # The cast renames by position, which tells apart keys that differ only in case.
    renamed = T.StructType([T.StructField(name, each.dataType) for name, each in zip((*names, PROBLEM), schema)])
    record = F.from_json(RAW, schema, {"columnNameOfCorruptRecord": PROBLEM}).cast(renamed).alias(RECORD)
    parsed = lines.drop(PROBLEM, *names).select("*", record)
    broken = ~is_object | F.col(RECORD).isNull() | F.col(RECORD)[PROBLEM].isNotNull()
    return parsed.select(
        *(F.col(RECORD)[name].alias(name) for name in names),
        *(column(name) for name in parsed.columns if name not in (RECORD, RAW)),
        F.when(broken, "not a JSON object").alias(PROBLEM),
        F.when(broken, F.col(RAW)).alias(RAW),
    )
