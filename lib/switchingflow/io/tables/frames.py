"""A pandas, polars or Arrow table in the Arrow types that Spark has."""

from __future__ import annotations

import contextlib
import json
import sys
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from switchingflow.errors import UserError
from switchingflow.io.tables.texts import Values

if TYPE_CHECKING:
    import pandas as pd


def is_table(frame: object) -> bool:
    return type(frame).__name__ == "LazyFrame" or hasattr(frame, "__arrow_c_stream__") or _is_pandas(frame)


def _is_pandas(frame: object) -> bool:
    return "pandas" in sys.modules and isinstance(frame, sys.modules["pandas"].DataFrame)


def arrow_table(frame: Any) -> pa.Table:
    """From pandas, polars or Arrow."""
    if _is_pandas(frame):
        return pa.table({str(name): plain(_array(values)) for name, values in frame.items()})
    if not is_table(frame):
        raise UserError(f"events must be a pandas, polars, Arrow or Spark table, not {type(frame).__name__}")
    if type(frame).__module__.startswith("polars"):
        frame = frame.lazy().collect().to_arrow()
    table = frame if isinstance(frame, pa.Table) else pa.table(frame)
    return pa.table(list(map(plain, table.columns)), names=table.column_names)


def _array(values: pd.Series) -> pa.Array:
    """Mixed and categorical columns become text, as ids are, and dicts become JSON, which dotted paths reach."""
    import pandas as pd

    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    elif isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    elif isinstance(values.dtype, pd.CategoricalDtype):
        codes, names = values.cat.codes.to_numpy(), values.cat.categories.astype("string")
        return pa.array(names.tolist(), pa.string()).take(pa.array(codes, mask=codes < 0))
    elif isinstance(values.dtype, pd.IntervalDtype) or values.dtype.kind == "c":
        values = values.astype("string")
    elif values.dtype == object:
        with contextlib.suppress(pa.ArrowException):
            return pa.array(values, pa.string(), from_pandas=True)
        if pd.api.types.infer_dtype(values) == "mixed":
            values = pd.Series(
                [_as_json(value) if isinstance(value, dict) else value for value in values], dtype=object
            )
        values = values.astype("string")
    return pa.array(values, from_pandas=True)


def _as_json(value: dict[object, object]) -> str:
    import pandas as pd

    present = {
        str(key): json.loads(_as_json(each)) if isinstance(each, dict) else each
        for key, each in value.items()
        if not (pd.api.types.is_scalar(each) and pd.isna(each))
    }
    return json.dumps(present, default=str, ensure_ascii=False)


def plain(values: Values) -> Values:
    kind = spark_type(values.type)
    return values if kind == values.type else values.cast(kind, safe=False)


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
    if isinstance(kind, pa.BaseExtensionType):
        return spark_type(kind.storage_type)
    if pa.types.is_dictionary(kind):
        return spark_type(kind.value_type)
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, spark_type(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(spark_type(kind.value_type))
    if pa.types.is_map(kind):
        return pa.map_(spark_type(kind.key_type), spark_type(kind.item_type))
    return kind
