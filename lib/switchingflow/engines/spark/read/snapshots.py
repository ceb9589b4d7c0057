"""Delta and Iceberg tables by path. Their folders also hold removed files, so only the current snapshot is read."""

from __future__ import annotations

import json

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.engines.spark.columns import column
from switchingflow.engines.spark.read.order import in_given_order, in_table_order
from switchingflow.engines.spark.runtime import compat
from switchingflow.engines.spark.runtime.storage import HadoopLocation
from switchingflow.errors import UserError, first_cause
from switchingflow.io.files.formats import is_hidden
from switchingflow.io.files.snapshots import delta_snapshot, iceberg_versions
from switchingflow.io.tables.columns import FILE, PREFIX, ROW, SPLIT

PATH = PREFIX + "path"


def read_snapshot(root: HadoopLocation, kind: str, warnings: list[str]) -> DataFrame:
    spark = root.spark
    if compat.has_source(spark, kind):
        url = _iceberg_url(root, warnings) if kind == "iceberg" else root.url
        try:
            return in_table_order(spark.read.format(kind).load(url))
        except Exception as error:
            raise UserError(f"cannot read the {kind.title()} table {root}: {first_cause(error)}") from None
    if kind == "delta" and root.is_local:
        return _plain_delta(root)
    raise UserError(
        f"{root} is a table in {kind.title()} format, and this Spark session has no connector for that; "
        "add its jar with spark-submit --packages or --jars"
    )


def _iceberg_url(root: HadoopLocation, warnings: list[str]) -> str:
    metadata = root / "metadata"
    if not root.is_folder() or (metadata / "version-hint.text").exists():
        return root.url
    versions = iceberg_versions(metadata)
    newest = [name for number, name in versions if number == versions[-1][0]]
    advice = "only its catalog knows which is current, so give the table's name"
    if len(newest) > 1:
        raise UserError(f"the Iceberg table {root} has the versions {' and '.join(newest)}; {advice}")
    warnings.append(f"the Iceberg table {root} was read at its newest version, {newest[0]}; {advice} to be sure")
    return (metadata / newest[0]).url


def _plain_delta(root: HadoopLocation) -> DataFrame:
    spark, (written, locations, keys) = root.spark, delta_snapshot(root)
    schema = T.StructType.fromJson(json.loads(written.to_json()))
    if not locations:
        return in_given_order(spark.createDataFrame([], schema))
    if hidden := [str(each) for each in locations if is_hidden(each.name)]:
        raise UserError(f"Spark would pass over {hidden[0]} of this Delta table for its name; use --engine local")
    columns = {PATH: [each.plain_path for each in locations], FILE: range(len(locations))}
    known = compat.from_arrow(spark, pa.table(columns | keys))
    reader = spark.read.schema(T.StructType([each for each in schema.fields if each.name not in keys]))
    try:
        rows = reader.option("recursiveFileLookup", True).parquet(*(each.pattern for each in locations))
    except Exception as error:
        raise UserError(f"cannot read the Delta table {root}: {first_cause(error)}") from None
    metadata = compat.file_metadata(rows)
    path = F.url_decode(F.replace(F.regexp_replace(metadata["file_path"], "^file:/+", "/"), F.lit("+"), F.lit("%2B")))
    rows = rows.withColumns({PATH: path, SPLIT: metadata["file_block_start"], ROW: F.monotonically_increasing_id()})
    number = F.coalesce(F.col(FILE), F.raise_error(F.concat(F.lit("not in the Delta log: "), F.col(PATH))))
    joined = rows.join(F.broadcast(known), PATH, "left")
    return joined.select(*map(column, schema.names), number.alias(FILE), SPLIT, ROW)
