"""Gives rows the FILE, SPLIT and ROW columns, which sort them into file order."""

from __future__ import annotations

import itertools
import os

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from switchingflow.engines.spark.runtime.compat import analyse, file_metadata, input_files
from switchingflow.io.tables.columns import FILE, ROW, SPLIT


def in_given_order(frame: DataFrame) -> DataFrame:
    return frame.withColumns({FILE: F.lit(0), SPLIT: F.lit(0), ROW: F.monotonically_increasing_id()})


def in_file_order(frame: DataFrame, is_alone: bool = True) -> DataFrame:
    """Spark hands out splits by size, so a row's id says nothing of the order between them."""
    metadata, paths = file_metadata(frame), sorted(frame.inputFiles())
    file = F.regexp_replace(metadata["file_path"], "^[^/]*(//[^/]*)?", "")
    if is_alone and len(paths) == 1:
        file = F.lit(0)
    elif is_alone and len({path.count("/") for path in paths}) == 1 and "%" not in "".join(paths):
        # This is shuffled with every row, so it keeps only the part of the path that tells the files apart.
        shared = os.path.commonprefix(paths)
        width = max(len(os.path.commonprefix(pair)) for pair in itertools.pairwise(paths)) + 1 - len(shared)
        n_parts = paths[0].count("/") - shared.count("/") + 1
        below = F.substring_index(metadata["file_path"], "/", -n_parts) if n_parts > 1 else metadata["file_name"]
        file = F.substring(below, len(shared) - shared.rfind("/"), width)
    return frame.withColumns({FILE: file, SPLIT: metadata["file_block_start"], ROW: F.monotonically_increasing_id()})


def in_table_order(frame: DataFrame) -> DataFrame:
    """Goes by file where the table can say which: Iceberg has columns for that, and a view has none."""
    try:
        by_iceberg = (F.col("_file").alias(FILE), F.lit(0).alias(SPLIT), F.col("_pos").alias(ROW))
        places = in_file_order(frame) if input_files(frame) else frame.select("*", *by_iceberg)
        analyse(places)
    except AnalysisException:
        return in_given_order(frame)
    return places
