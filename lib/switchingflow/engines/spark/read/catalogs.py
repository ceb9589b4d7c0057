"""The rows of a catalog's table."""

from __future__ import annotations

from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame, SparkSession

from switchingflow.engines.spark.read.order import in_table_order
from switchingflow.engines.spark.runtime.compat import analyse, input_files
from switchingflow.errors import UserError, first_cause
from switchingflow.options.reading import TABLE_NAME


def read_table(spark: SparkSession, name: str, asked_for: bool) -> tuple[DataFrame, list[str]]:
    """Also its files, where it has any."""
    if not (asked_for or TABLE_NAME.fullmatch(name)):
        raise UserError(f"{name} does not exist")
    try:
        analyse(frame := spark.table(name))
        files = input_files(frame)
    except Exception as error:
        is_missing = isinstance(error, AnalysisException | ParseException) and any(
            word in str(error)
            for word in ("TABLE_OR_VIEW_NOT_FOUND", "SCHEMA_NOT_FOUND", "SINGLE_PART", "PARSE_", "INVALID_IDENTIFIER")
        )
        if not is_missing:
            raise UserError(f"cannot read the table {name}: {first_cause(error)}") from None
        raise UserError(f"there is no table {name}" if asked_for else f"{name} does not exist") from None
    return in_table_order(frame), files
