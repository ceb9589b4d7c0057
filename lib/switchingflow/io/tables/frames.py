"""A pandas, polars or Arrow table in the Arrow types that Spark has."""

from __future__ import annotations

import contextlib
import json
import sys
from collections.abc import Iterable
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.errors import UserError
from switchingflow.io.tables.ids import of_bytes
from switchingflow.io.tables.large import is_large, narrowed
from switchingflow.io.tables.texts import Values, whole

if TYPE_CHECKING:
    import pandas as pd

MOST_DIGITS = 38  # of Spark's decimals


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
        frame = _from_polars(frame.lazy().collect())
    table = frame if isinstance(frame, pa.Table) else pa.table(frame)
    return pa.table(list(map(plain, table.columns)), names=table.column_names)


def _from_polars(frame: Any) -> pa.Table:
    """Arrow would get the addresses of Python objects, and has no integers of 128 bits."""
    import pandas as pd
    import polars as pl

    def array(values: pl.Series) -> Values:
        if values.dtype == pl.Object:
            return _array(pd.Series(values.to_list(), dtype=object))
        if "Int128" in str(values.dtype):
            return _of_objects(values.to_list())
        return values.to_frame().to_arrow()[0]

    return pa.table({values.name: array(values) for values in frame.get_columns()})


def _array(values: pd.Series) -> Values:
    """A value is the same id whether its column is typed, categorical or of objects."""
    import pandas as pd

    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.start_time
    elif isinstance(values.dtype, pd.SparseDtype):
        return _array(values.sparse.to_dense())
    elif isinstance(values.dtype, pd.CategoricalDtype):
        codes, names = values.cat.codes.to_numpy(), whole(_array(values.cat.categories.to_series()))
        return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), names)
    elif isinstance(values.dtype, pd.IntervalDtype) or values.dtype.kind == "c":
        values = values.astype("string")
    elif isinstance(values.dtype, np.dtype) and values.dtype.kind in "OS":
        values = values.astype(object)
        # Objects of other kinds become text, which keeps long integers whole and each time in its own zone.
        if pd.api.types.infer_dtype(values) in ("string", "bytes", "boolean", "floating", "timedelta"):
            with contextlib.suppress(pa.ArrowException, UnicodeError, OverflowError):
                return pa.array(values, from_pandas=True)
        return _of_objects(values.where(values.notna(), None))
    elif isinstance(values.dtype, np.dtype):
        values = values.astype(float if values.dtype == np.longdouble else values.dtype.newbyteorder("="))
    return pa.array(values, from_pandas=True)


def _of_objects(values: Iterable[object]) -> Values:
    return pa.array([None if each is None else _as_text(each) for each in values], pa.string())


def _as_text(value: object) -> str:
    """Spelled as a column of its own type would be. Dicts become JSON, which dotted paths reach."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, bytes | bytearray):
        return of_bytes(bytes(value))
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, np.ndarray):  # a long one would be printed with dots
        value = value.tolist()
    text = _as_json(value) if isinstance(value, dict) else str(value)
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()  # half a surrogate pair


def _as_json(value: dict[object, object]) -> str:
    import pandas as pd

    present = {
        str(key): json.loads(_as_json(each)) if isinstance(each, dict) else each
        for key, each in value.items()
        if not (pd.api.types.is_scalar(each) and pd.isna(each))
    }
    return json.dumps(present, default=str, ensure_ascii=False)


def plain(values: Values) -> Values:
    """In its `spark_type`."""
    given, kind = values.type, spark_type(values.type)
    if kind == given:
        return values
    if isinstance(values, pa.ChunkedArray) and (pa.types.is_dictionary(given) or pa.types.is_run_end_encoded(given)):
        return pa.chunked_array([part for each in values.chunks for part in _chunks(plain(each))], kind)
    if pa.types.is_dictionary(given):
        return plain(whole(_wide(plain(values.dictionary))).take(values.indices))
    if pa.types.is_run_end_encoded(given):
        return plain(pc.run_end_decode(values))
    if getattr(given, "extension_name", None) == "pandas.period":
        return plain(_array(pa.table({"periods": values}).to_pandas().periods))
    if pa.types.is_union(given) or pa.types.is_interval(given):
        return _of_objects(values.to_pylist())
    if pa.types.is_timestamp(given) and given.unit in ("s", "ms"):  # a far time must not wrap around to a near one
        most = 2**62 // {"s": 10**6, "ms": 10**3}[given.unit]
        counts = pc.max_element_wise(values.cast(pa.int64()), -most, skip_nulls=False)
        values = pc.min_element_wise(counts, most, skip_nulls=False).cast(given)
    if is_large(values):
        return narrowed(values.cast(pa.large_string()) if given == pa.string_view() else values, kind)
    return values.cast(kind, safe=False)


def _chunks(values: Values) -> list[pa.Array]:
    return getattr(values, "chunks", [values])


def _wide(values: Values) -> Values:
    """Few entries can stand for more text than one plain array holds."""
    return values.cast(pa.large_string()) if values.type == pa.string() else values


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
    if pa.types.is_union(kind) or pa.types.is_interval(kind):
        return pa.string()
    if pa.types.is_decimal(kind):
        digits, scale = kind.precision - min(kind.scale, 0), max(kind.scale, 0)
        return pa.decimal128(max(digits, scale), scale) if max(digits, scale) <= MOST_DIGITS else pa.string()
    if isinstance(kind, pa.BaseExtensionType):
        return pa.bool_() if kind.extension_name == "arrow.bool8" else spark_type(kind.storage_type)
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        return spark_type(kind.value_type)
    if pa.types.is_struct(kind):
        return pa.struct([(field.name, spark_type(field.type)) for field in kind])
    if pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind):
        return pa.list_(spark_type(kind.value_type))
    if pa.types.is_map(kind):
        return pa.map_(spark_type(kind.key_type), spark_type(kind.item_type))
    return kind
