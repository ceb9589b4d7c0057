"""From a path or table name to rows in file order, whatever the format."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, SparkSession

from switchingflow.errors import UserError, first_cause
from switchingflow.io.formats import format_by_content, format_by_name
from switchingflow.options import ReadSettings
from switchingflow.options.reading import TABLE_NAME
from switchingflow.spark.columns import FILE, ROW, SPLIT
from switchingflow.spark.read import snapshots
from switchingflow.spark.read.columnar import read_columnar
from switchingflow.spark.read.listing import Listing, listing_of, named
from switchingflow.spark.read.merging import merged
from switchingflow.spark.read.order import in_table_order
from switchingflow.spark.read.scans import Scanner
from switchingflow.spark.read.text import read_text
from switchingflow.spark.runtime import compat
from switchingflow.spark.runtime.storage import HadoopLocation


@dataclass(frozen=True)
class Source:
    frame: DataFrame | None  # with FILE, SPLIT and ROW; None if there is nothing to read, not even a header
    kind: str
    locations: list[HadoopLocation] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    local_nanoseconds: set[str] = field(default_factory=set)  # integer columns that are times with no zone


def read_source(spark: SparkSession, path: str, settings: ReadSettings, wanted: list[str]) -> Source:
    """`wanted` names the user and action columns: they identify a header, and must stay text in folder names."""
    if settings.format == "table":
        return _table(spark, path, True)
    given = HadoopLocation(spark, path)
    roots = given.matches()
    if not roots:
        return _table(spark, path, False)
    warnings: list[str] = []
    if len(roots) == 1:
        is_iceberg = snapshots.ICEBERG_METADATA.fullmatch(roots[0].name)
        if kind := "iceberg" if is_iceberg else snapshots.table_format(roots[0].entries()):
            return Source(snapshots.read_snapshot(roots[0], kind, warnings), kind, roots, warnings)

    listing = listing_of(given, roots)
    kind = _settle_format(listing, settings.format)
    scanner, frame, nanoseconds = Scanner(spark, listing, wanted, warnings), None, set[str]()
    if kind in ("parquet", "orc"):
        if given.is_folder() or not given.exists():
            snapshots.refuse_part_of_table(roots[0].parent)
        frame, nanoseconds = read_columnar(scanner, kind, settings.time_zone)
    elif kind == "xlsx":
        frame = _workbooks(scanner)
    elif kind != "empty":
        frame = read_text(scanner, kind, settings)
    if listing.skipped:
        cause = f"not read, since Spark takes such names for hidden: {named(listing.skipped)}"
        if frame is None:
            raise UserError(f"{path} has only files that are {cause}; name one as the input, or rename them")
        warnings.append(f"these were {cause}")
    return Source(frame, kind, roots, warnings, nanoseconds)


def _settle_format(listing: Listing, given: str | None) -> str:
    """Also sets aside the hidden files of other formats, such as a _manifest.json beside Parquet."""
    if not listing.files:
        return "empty"
    files = [file for file in listing.files if not file.optional] or listing.files
    kinds = {kind for file in files if (kind := format_by_name(file.name))}
    if len(kinds) > 1 and not given:
        raise UserError(
            f"the input mixes {' and '.join(sorted(kinds))} files; pick one kind with a glob such as '*.{min(kinds)}'"
        )
    kind = given or (kinds.pop() if kinds else format_by_content(files[0].location.head(400)))
    if not given and files[0].name.lower().endswith(".xls"):  # many programs give tab-separated text this ending
        kind = kind if b"\0" in files[0].location.head(400) or len(files) > 1 else "csv"
    unlike = [
        file for file in listing.files if file.optional and format_by_name(file.name) != format_by_name(f".{kind}")
    ]
    listing.skipped += [file.path for file in unlike]
    listing.files = [file for file in listing.files if not any(file is other for other in unlike)]
    return kind if listing.files else "empty"


def _workbooks(scanner: Scanner) -> DataFrame | None:
    from switchingflow.io import workbooks  # only the driver needs its library

    tables: list[pa.Table] = []
    for file in scanner.listing.files:
        if file.size > workbooks.MOST_BYTES:
            raise UserError(
                f"{file.location} is over {workbooks.MOST_BYTES // 2**20} MB, the limit for a workbook; "
                + workbooks.REMEDY
            )
        for table in workbooks.tables(file.location.read(), str(file.location), scanner.wanted, scanner.warnings):
            n, folders = len(table), file.folders(scanner.listing.base)[1]
            added = {key: pa.repeat(value, n) for key, value in folders.items() if key not in table.column_names}
            added |= {FILE: pa.repeat(len(tables), n), SPLIT: pa.repeat(0, n), ROW: np.arange(n)}
            tables.append(pa.table(dict(zip(table.column_names, table.columns)) | added))
    return merged([compat.from_arrow(scanner.spark, table) for table in tables], "UTC") if tables else None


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
