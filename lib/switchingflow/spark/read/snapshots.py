"""Delta and Iceberg tables by path. Their folders also hold removed files, so only the current snapshot is read."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from urllib.parse import unquote

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from switchingflow.errors import UserError, first_cause
from switchingflow.io.locations import Entry
from switchingflow.spark.columns import FILE, PREFIX, ROW, SPLIT, column
from switchingflow.spark.read.order import in_given_order, in_table_order
from switchingflow.spark.runtime import compat
from switchingflow.spark.runtime.storage import HadoopLocation

ICEBERG_METADATA = re.compile(r"v?(\d+)(-.*)?(\.gz)?\.metadata\.json(\.gz)?")
# With these, a Delta table's live files are plain Parquet with the table's columns.
PLAIN_FEATURES = {
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "columnMapping",
    "deletionVectors",
    "variantType",
}
DELTA_CONNECTOR = "run it in a session with Delta's connector (spark-submit --packages io.delta:delta-spark_...)"
LEVELS_ABOVE = 8
PATH = PREFIX + "path"


def table_format(children: Sequence[Entry]) -> str | None:
    """Of the folder that holds these."""
    folders = {each.path.rpartition("/")[2]: each.location for each in children if each.is_folder}
    if "_delta_log" in folders or ".hoodie" in folders:
        return "delta" if "_delta_log" in folders else "hudi"
    return "iceberg" if "metadata" in folders and _iceberg_versions(folders["metadata"]) else None


def _iceberg_versions(metadata: HadoopLocation) -> list[tuple[int, str]]:
    found = (ICEBERG_METADATA.fullmatch(each.path.rpartition("/")[2]) for each in metadata.entries())
    return sorted((int(match.group(1)), match.group()) for match in found if match)


def refuse_part_of_table(folder: HadoopLocation) -> None:
    """A partition's folder, or a glob over a table's files, would bring removed rows back."""
    for _ in range(LEVELS_ABOVE):
        try:
            kind = table_format(
                [each.entry() for name in ("_delta_log", ".hoodie", "metadata") if (each := folder / name).exists()]
            )
        except Exception:  # a store may forbid a look above the input
            return
        if kind:
            raise UserError(
                f"the input is a part of the {kind.title()} table {folder}, whose folders also hold removed rows; "
                "give the whole table, and pick rows with --input-where or --train-where"
            )
        folder = folder.parent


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
    versions = _iceberg_versions(metadata)
    newest = [name for number, name in versions if number == versions[-1][0]]
    advice = "only its catalog knows which is current, so give the table's name"
    if len(newest) > 1:
        raise UserError(f"the Iceberg table {root} has the versions {' and '.join(newest)}; {advice}")
    warnings.append(f"the Iceberg table {root} was read at its newest version, {newest[0]}; {advice} to be sure")
    return (metadata / newest[0]).url


def _live_files(root: HadoopLocation) -> tuple[T.StructType, list[str], pa.Table]:
    """A Delta table's schema, its partition columns, and its files from the oldest to the newest."""
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise UserError(f"{root} is a Delta table; pip install 'switchingflow[delta]', or {DELTA_CONNECTOR}") from None
    try:
        table = DeltaTable(str(root))
        features, metadata = set(table.protocol().reader_features or ()), table.metadata()
        needs = sorted(features - PLAIN_FEATURES)
        if metadata.configuration.get("delta.columnMapping.mode", "none") != "none":
            needs.append("column mapping")
        if "deletionVectors" in features and pa.RecordBatchReader.from_stream(table.deletion_vectors()).read_all():
            needs.append("deletion vectors")
        schema = T.StructType.fromJson(json.loads(table.schema().to_json()))
        files = pa.table(table.get_add_actions(flatten=True))
    except Exception as error:
        raise UserError(f"cannot read the Delta table {root}: {first_cause(error)}; {DELTA_CONNECTOR}") from None
    if needs:
        raise UserError(f"the Delta table {root} uses {' and '.join(needs)}; {DELTA_CONNECTOR}")
    order = [("modification_time", "ascending"), ("path", "ascending")]
    return schema, metadata.partition_columns, files.sort_by(order) if len(files) else files


def _plain_delta(root: HadoopLocation) -> DataFrame:
    spark, (schema, keys, files) = root.spark, _live_files(root)
    if not len(files):
        return in_given_order(spark.createDataFrame([], schema))
    locations = [
        HadoopLocation(spark, path) if re.match(r"/|\w+:/", path) else root / path
        for path in map(unquote, files["path"].to_pylist())
    ]
    # The log has each file's partition values; its folders need not.
    columns = {PATH: [each.plain_path for each in locations], FILE: range(len(files))}
    known = compat.from_arrow(spark, pa.table(columns | {key: files[f"partition.{key}"] for key in keys}))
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
