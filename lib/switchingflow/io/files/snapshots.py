"""Delta, Iceberg and Hudi folders. They also hold removed files, so only the current snapshot may be read."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from switchingflow.errors import NeedsSpark, UserError, first_cause
from switchingflow.io.files import sinks
from switchingflow.io.files.locations import Entry, Location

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
DELTA_CONNECTOR = (
    "run it in a session with Delta's connector (spark-submit --packages io.delta:delta-spark_SCALA:VERSION "
    "--conf spark.sql.extensions=io.delta.sql.DeltaSparkSessionExtension "
    "--conf spark.sql.catalog.spark_catalog=org.apache.spark.sql.delta.catalog.DeltaCatalog)"
)
# Only Hive's metastore knows which of these hold the current rows.
HIVE_FOLDER = re.compile(r"(base_\d{7,}|(delete_)?delta_\d{7,}_\d{7,})(_v?\d+)*")
TRANSACTIONAL = (
    "belongs to a transactional Hive table, whose base_ and delta_ folders also hold deleted and replaced rows; "
    "copy it to an ordinary table in Hive first"
)


def table_format(children: Sequence[Entry]) -> str | None:
    """Of the folder that holds these: delta, hudi, iceberg, hive, or a streaming sink."""
    folders = {each.path.rpartition("/")[2]: each.location for each in children if each.is_folder}
    if "_delta_log" in folders or ".hoodie" in folders:
        return "delta" if "_delta_log" in folders else "hudi"
    if sinks.LOG in folders or any(map(HIVE_FOLDER.fullmatch, folders)):
        return "sink" if sinks.LOG in folders else "hive"
    return "iceberg" if "metadata" in folders and iceberg_versions(folders["metadata"]) else None


def iceberg_versions(metadata: Location) -> list[tuple[int, str]]:
    found = (ICEBERG_METADATA.fullmatch(each.path.rpartition("/")[2]) for each in metadata.entries())
    return sorted((int(match.group(1)), match.group()) for match in found if match)


def format_of_folder(folder: Location) -> str | None:
    """`table_format`, without listing a folder that may be huge."""
    try:
        markers = (folder / name for name in ("_delta_log", ".hoodie", "metadata", sinks.LOG))
        return (
            "hive"
            if HIVE_FOLDER.fullmatch(folder.name)
            else table_format([each.entry() for each in markers if each.exists()])
        )
    except Exception:  # a store may forbid a look above the input
        return None


def part_of_table(table: Location, kind: str) -> UserError:
    if kind == "hive":
        return UserError(f"{table} {TRANSACTIONAL}")
    return UserError(
        f"the input is a part of the {kind.title()} table {table}, whose folders also hold removed rows; "
        "give the whole table, and pick rows with --input-where or --train-where"
    )


def format_of_root(roots: Sequence[Location]) -> str | None:
    """If the input as a whole is a table with snapshots."""
    if len(roots) != 1:
        return None
    kind = "iceberg" if ICEBERG_METADATA.fullmatch(roots[0].name) else table_format(roots[0].entries())
    return None if kind in ("sink", "hive") else kind


class DeltaSnapshot(NamedTuple):
    schema: Any  # as deltalake gives it
    files: list[Location]  # from the oldest to the newest
    partitions: dict[str, pa.Array]  # each file's values, from the log; its folders need not have them


def delta_snapshot(root: Location) -> DeltaSnapshot:
    """Of a local table whose live files are plain Parquet."""
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise NeedsSpark(f"{root} is a Delta table; pip install 'switchingflow[delta]', or {DELTA_CONNECTOR}") from None
    try:
        table = DeltaTable(str(root))
        features, metadata = set(table.protocol().reader_features or ()), table.metadata()
        needs = sorted(features - PLAIN_FEATURES)
        if metadata.configuration.get("delta.columnMapping.mode", "none") != "none":
            needs.append("column mapping")
        if "deletionVectors" in features and pa.RecordBatchReader.from_stream(table.deletion_vectors()).read_all():
            needs.append("deletion vectors")
        schema = table.schema()
        files = pa.table(table.get_add_actions(flatten=True))
    except Exception as error:
        raise UserError(f"cannot read the Delta table {root}: {first_cause(error)}; {DELTA_CONNECTOR}") from None
    if needs:
        raise NeedsSpark(f"the Delta table {root} uses {' and '.join(needs)}; {DELTA_CONNECTOR}")
    if not len(files):
        return DeltaSnapshot(schema, [], {})
    files = files.sort_by([("modification_time", "ascending"), ("path", "ascending")])
    paths = map(unquote, files["path"].to_pylist())
    locations = [root.resolve(path) if re.match(r"/|\w+:/", path) else root / path for path in paths]
    return DeltaSnapshot(schema, locations, {key: files[f"partition.{key}"] for key in metadata.partition_columns})
