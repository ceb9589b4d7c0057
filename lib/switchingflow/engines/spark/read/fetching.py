"""Files and folders of any format, through Hadoop's file API, which only a classic session has."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import cast

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession

from switchingflow.engines.spark.distributed import Keep
from switchingflow.engines.spark.read.catalogs import read_table
from switchingflow.engines.spark.read.columnar import read_columnar
from switchingflow.engines.spark.read.merging import merged
from switchingflow.engines.spark.read.scans import Scanner
from switchingflow.engines.spark.read.snapshots import read_snapshot
from switchingflow.engines.spark.read.text import read_text
from switchingflow.engines.spark.runtime import compat
from switchingflow.engines.spark.runtime.storage import HadoopLocation
from switchingflow.errors import UserError
from switchingflow.io.files.listing import File, Listing
from switchingflow.io.files.locations import Location
from switchingflow.io.inputs import Fetcher, Origin
from switchingflow.options import ReadSettings


class HadoopFetcher(Fetcher[DataFrame]):
    """Each row has its FILE, SPLIT and ROW, and for text its PROBLEM and RAW."""

    def __init__(self, spark: SparkSession, cache: Keep, settings: ReadSettings, needed: Sequence[str] = ()) -> None:
        super().__init__(settings, needed)
        self.spark, self.cache = spark, cache

    def location(self, path: str) -> HadoopLocation:
        return HadoopLocation(self.spark, path)

    def table(self, name: str) -> tuple[DataFrame, Origin]:
        frame, files = read_table(self.spark, name, self.settings.format == "table")
        return frame, Origin("table", [self.location(file) for file in files[:1]])

    def snapshot(self, root: Location, kind: str, warnings: list[str]) -> DataFrame:
        return read_snapshot(cast(HadoopLocation, root), kind, warnings)

    def columnar(self, listing: Listing, kind: str, needed: Callable[[], list[File]]) -> tuple[DataFrame, set[str]]:
        """Spark prunes these by itself, but only after it has read every file's footer, and one may be damaged."""
        scanner, files = Scanner(self.spark, listing, self.settings.time_zone, self.cache), listing.files
        if self.needed and not files[0].location.is_local:
            # There each footer costs requests. The oldest and the newest file show the columns that have come or gone.
            kept = {file.path for file in (files[0], *needed(), files[-1])}
            listing.files = [file for file in files if file.path in kept]
        try:
            return read_columnar(scanner, kind)
        except UserError:
            if len(files := needed()) in (0, len(listing.files)):
                raise
        listing.files = files
        return read_columnar(scanner, kind)

    def sheets(self, tables: list[pa.Table]) -> DataFrame:
        return merged([compat.from_arrow(self.spark, table) for table in tables], "UTC")

    def text(self, listing: Listing, kind: str) -> DataFrame | None:
        return read_text(Scanner(self.spark, listing, self.settings.time_zone, self.cache), kind, self.settings)
