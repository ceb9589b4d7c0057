"""Files and folders of any format, through Hadoop's file API, which only a classic session has."""

from __future__ import annotations

from collections.abc import Sequence

from pyspark.sql import DataFrame, SparkSession

from switchingflow.engines.spark.read.columnar import read_columnar
from switchingflow.engines.spark.read.merging import merged
from switchingflow.engines.spark.read.scans import Scanner
from switchingflow.engines.spark.read.snapshots import read_snapshot
from switchingflow.engines.spark.read.sources import Source, read_table
from switchingflow.engines.spark.read.text import read_text
from switchingflow.engines.spark.runtime import compat
from switchingflow.engines.spark.runtime.storage import HadoopLocation
from switchingflow.errors import UserError
from switchingflow.io.conditions.pruning import needed_files
from switchingflow.io.files import snapshots
from switchingflow.io.files.listing import listing_of
from switchingflow.options import ReadSettings


def read_source(
    spark: SparkSession, path: str, settings: ReadSettings, wanted: list[str], needed: Sequence[str] = ()
) -> Source:
    """`wanted` names the user and action columns: they identify a header, and must stay text in folder names.

    Files whose folders meet none of the `needed` conditions may be left out.
    """
    if settings.format == "table" or not (roots := (given := HadoopLocation(spark, path)).matches()):
        table, files = read_table(spark, path, settings.format == "table")
        return Source(table, "table", [HadoopLocation(spark, file) for file in files[:1]])
    warnings: list[str] = []
    if kind := snapshots.format_of_root(roots):
        return Source(read_snapshot(roots[0], kind, warnings), kind, list(roots), warnings)

    listing, kind = listing_of(given, list(roots), wanted, settings.format)
    scanner, frame, nanoseconds = Scanner(spark, listing, settings.time_zone), None, set[str]()
    if kind in ("parquet", "orc"):
        frame, nanoseconds = _columnar(scanner, kind, settings, needed)
    elif kind == "xlsx":
        from switchingflow.io.text import workbooks  # only the driver needs its library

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
