"""A pandas table in the Arrow types that Spark has."""

from __future__ import annotations

import json

import pandas as pd
import pyarrow as pa


def arrow_table(frame: pd.DataFrame) -> pa.Table:
    return pa.table({str(name): _plain(_array(values)) for name, values in frame.items()})


def _array(values: pd.Series) -> pa.Array:
    """Mixed and categorical columns become text, as ids are, and dicts become JSON, which dotted paths reach."""
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    elif isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    elif isinstance(values.dtype, pd.CategoricalDtype | pd.IntervalDtype) or values.dtype.kind == "c":
        values = values.astype("string")
    elif values.dtype == object:
        if pd.api.types.infer_dtype(values) == "mixed":
            values = pd.Series(
                [_as_json(value) if isinstance(value, dict) else value for value in values], dtype=object
            )
        values = values.astype("string")
    return pa.array(values, from_pandas=True)


def _as_json(value: dict[object, object]) -> str:
    present = {
        str(key): json.loads(_as_json(each)) if isinstance(each, dict) else each
        for key, each in value.items()
        if not (pd.api.types.is_scalar(each) and pd.isna(each))
    }
    return json.dumps(present, default=str, ensure_ascii=False)


def _plain(values: pa.Array) -> pa.Array:
    return values.cast(spark_type(values.type), safe=False)


def spark_type(kind: pa.DataType) -> pa.DataType:
    """The nearest type that every supported Spark takes."""
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz and "UTC")
    if pa.types.is_duration(kind):
        return pa.duration("us")
    if pa.types.is_unsigned_integer(kind):
        return pa.decimal128(20) if kind == pa.uint64() else pa.int64()
    if pa.types.is_float16(kind):
        return pa.float32()
    if pa.types.is_date(kind):
        return pa.date32()
    if kind in (pa.large_string(), pa.string_view(), pa.null()) or pa.types.is_time(kind):
        return pa.string()
    if kind in (pa.large_binary(), pa.binary_view()) or pa.types.is_fixed_size_binary(kind):
        return pa.binary()
    if pa.types.is_dictionary(kind):
        return spark_type(kind.value_type)
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, spark_type(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(spark_type(kind.value_type))
    if pa.types.is_map(kind):
        return pa.map_(spark_type(kind.key_type), spark_type(kind.item_type))
    return kind
