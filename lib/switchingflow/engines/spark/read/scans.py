"""Spark's file sources over exactly the listed files."""

from __future__ import annotations

from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import DataFrame, DataFrameReader, SparkSession
from pyspark.sql import functions as F

from switchingflow.engines.spark.columns import column
from switchingflow.engines.spark.distributed import Keep
from switchingflow.engines.spark.read.instants import from_local
from switchingflow.engines.spark.runtime import session
from switchingflow.engines.spark.runtime.storage import NO_CHECKSUMS
from switchingflow.errors import UserError, first_cause
from switchingflow.io.files.listing import File, Listing, named
from switchingflow.io.files.locations import plain_path_of
from switchingflow.io.files.partitions import folder_columns
from switchingflow.io.tables.texts import type_name

INFER_TYPES = "spark.sql.sources.partitionColumnTypeInference.enabled"
# Hadoop cannot name the checksum file of a local file with a colon in its name, or expand a glob over one.
WITH_COLONS = NO_CHECKSUMS | {"__globPaths__": "false"}


@dataclass(frozen=True)
class Scanner:
    spark: SparkSession
    listing: Listing
    zone: str
    cache: Keep  # keeps a frame until the job ends

    def load(self, reader: DataFrameReader, files: list[File]) -> DataFrame:
        """The files must have one layout: a scan takes one tree of folders, and silently drops the files beside it."""
        above, folders = files[0].folders(self.listing.base)
        if folders:
            reader = reader.option("basePath", files[0].location.url.removesuffix(files[0].path) + above)
        else:
            reader = reader.option("recursiveFileLookup", True)
        # Spark lists a folder much faster than it checks each of its files.
        is_all = len(files) == len(self.listing.files) == self.listing.n_visible
        is_all = is_all and not self.listing.is_sink and not (folders and above != self.listing.base)
        locations = self.listing.roots if is_all else [file.location for file in files]
        if any(":" in file.path for file in files):
            reader, paths = reader.options(**WITH_COLONS), [each.url for each in locations]
        else:
            paths = [each.pattern for each in locations]
        try:
            with session.configured(self.spark, {INFER_TYPES: "false"} if folders else {}):
                frame = reader.load(paths)
        except Exception as error:
            raise UserError(f"cannot read {named([file.path for file in files])}: {first_cause(error)}") from None
        seen = set(map(plain_path_of, frame.inputFiles()))
        if missed := [file.path for file in files if file.path not in seen]:
            self.listing.warnings.append(f"Spark passed over {named(missed)}")
        return self._with_typed_folders(frame, files) if folders else frame

    def _with_typed_folders(self, frame: DataFrame, files: list[File]) -> DataFrame:
        """Spark's own guesses make a number of 7d, and change from one version to the next."""
        names, typed = {name.casefold(): name for name in frame.columns}, {}
        for key, values in folder_columns(self.listing, files, self.zone).items():
            if (name := names.get(key.casefold())) and values.type != pa.string():
                if pa.types.is_timestamp(values.type):
                    typed[name] = F.timestamp_micros(from_local(column(name).cast("timestamp_ntz"), self.zone))
                else:
                    typed[name] = column(name).cast(type_name(values.type))
        return frame.withColumns(typed) if typed else frame
