"""Runs the rules of `switchingflow.io`, which work on Arrow arrays, over a DataFrame's columns of text."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from switchingflow.engines.spark.runtime import compat
from switchingflow.io.tables.texts import whole

Found = TypeVar("Found")


def survey(frame: DataFrame, texts: Sequence[Column], function: Callable[..., Found]) -> list[Found]:
    """The function's result for each batch of rows, which must be small."""

    def run(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        found = [pickle.dumps(function(*(each.cast(pa.string()) for each in batch.columns))) for batch in batches]
        yield pa.record_batch({"found": pa.array(found, pa.binary())})

    chosen = frame.select(*(text.alias(f"text{i}") for i, text in enumerate(texts)))
    return [pickle.loads(row.found) for row in chosen.mapInArrow(run, "found binary").collect()]


def applied(function: Callable[..., Sequence[Any]], texts: Sequence[Column], results: dict[str, str]) -> Column:
    """A struct of the arrays that the function gives; `results` names them and their types."""

    def run(*columns: pd.Series) -> pd.DataFrame:
        found = function(*(whole(pa.array(each, pa.string(), from_pandas=True)) for each in columns))
        return pa.table(list(found), names=list(results)).to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)

    return F.pandas_udf(run, compat.schema_of(results))(*texts)  # type: ignore[call-overload]
