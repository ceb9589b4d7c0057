"""From a path or table name to rows in file order, whatever the format."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, SparkSession

from switchingflow.errors import UserError, first_cause
from switchingflow.io import snapshots
from switchingflow.io.listing import listing_of
from switchingflow.io.locations import Location
from switchingflow.io.pruning import needed_files
from switchingflow.options import ReadSettings
from switchingflow.options.reading import TABLE_NAME
from switchingflow.spark.read.columnar import read_columnar
from switchingflow.spark.read.merging import merged
from switchingflow.spark.read.order import in_table_order
from switchingflow.spark.read.scans import Scanner
from switchingflow.spark.read.snapshots import read_snapshot
from switchingflow.spark.read.text import read_text
from switchingflow.spark.runtime import compat
from switchingflow.spark.runtime.storage import HadoopLocation


@dataclass(frozen=True)
class Source:
    frame: DataFrame | None  # with FILE, SPLIT and ROW; None if there is nothing to read, not even a header
    kind: str
    locations: list[Location] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    local_nanoseconds: set[str] = field(default_factory=set)  # integer columns that are times with no zone


def read_source(
    spark: SparkSession, path: str, settings: ReadSettings, wanted: list[str], needed: Sequence[str] = ()
) -> Source:
    """`wanted` names the user and action columns: they identify a header, and must stay text in folder names.

    Files whose folders meet none of the `needed` conditions may be left out.
    """
    if settings.format == "table":
        return _table(spark, path, True)
    given = HadoopLocation(spark, path)
    roots = given.matches()
    if not roots:
        return _table(spark, path, False)
    warnings: list[str] = []
    if kind := snapshots.format_of_root(roots):
        return Source(read_snapshot(roots[0], kind, warnings), kind, list(roots), warnings)

    listing, kind = listing_of(given, list(roots), wanted, settings.format)
    scanner, frame, nanoseconds = Scanner(spark, listing, settings.time_zone), None, set[str]()
    if kind in ("parquet", "orc"):
        frame, nanoseconds = _columnar(scanner, kind, settings, needed)
    elif kind == "xlsx":
        from switchingflow.io import workbooks  # only the driver needs its library

        sheets = [compat.from_arrow(spark, table) for table in workbooks.listed_tables(listing)]
        frame = merged(sheets, "UTC") if sheets else None
    elif kind != "empty":
        listing.files = needed_files(listing, kind, settings, needed)
        frame = read_text(scanner, kind, settings)
    listing.report_skipped(path, frame is not None or (kind != "empty" and not listing.files))
    return Source(frame, kind, listing.roots, listing.warnings, nanoseconds)


def _columnar(scanner: Scanner, kind: str, settings: ReadSettings, needed: Sequence[str]) -> tuple[DataFrame, set[str]]:
    """Spark prunes these by itself, but only after it has read every file's footer, and one may be damaged."""
    try:
        return read_columnar(scanner, kind)
    except UserError:
        files = needed_files(scanner.listing, kind, settings, needed)
        if len(files) in (0, len(scanner.listing.files)):
            raise
    scanner.listing.files = files
    return read_columnar(scanner, kind)


def _table(spark: SparkSession, name: str, asked_for: bool) -> Source:
    if not (asked_for or TABLE_NAME.fullmatch(name)):
        raise UserError(f"{name} does not exist")
    try:
        frame = spark.table(name)
        files = frame.inputFiles()
    except Exception as error:
        is_missing = isinstance(error, AnalysisException | ParseException) and any(
            word in str(error)
            for word in ("TABLE_OR_VIEW_NOT_FOUND", "SCHEMA_NOT_FOUND", "SINGLE_PART", "PARSE_", "INVALID_IDENTIFIER")
        )
        if not is_missing:
            raise UserError(f"cannot read the table {name}: {first_cause(error)}") from None
        raise UserError(f"there is no table {name}" if asked_for else f"{name} does not exist") from None
    return Source(in_table_order(frame), "table", [HadoopLocation(spark, file) for file in files[:1]])
