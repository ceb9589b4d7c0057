"""Named numeric arrays as a Parquet file: data only, so reading one runs no code."""

import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

PART_BYTES = 64 * 2**20
SCHEMA = pa.schema({"name": pa.string(), "dtype": pa.string(), "shape": pa.list_(pa.int64()), "data": pa.binary()})


def to_parquet(arrays: dict[str, np.ndarray]) -> bytes:
    """One row per array, or several for a large one; `data` is little-endian and in C order."""
    sink = io.BytesIO()
    with pq.ParquetWriter(sink, SCHEMA, compression="zstd", use_dictionary=False, write_statistics=False) as writer:
        for name, array in arrays.items():
            array = np.asarray(array)
            if array.dtype.kind not in "biuf":
                raise TypeError(f"array {name!r} is of type {array.dtype}; only numbers can be saved")
            dtype = array.dtype.newbyteorder("<")
            data = array.astype(dtype, copy=False).tobytes()
            for start in range(0, max(len(data), 1), PART_BYTES):
                row = {
                    "name": name,
                    "dtype": dtype.str,
                    "shape": list(array.shape),
                    "data": data[start : start + PART_BYTES],
                }
                writer.write_table(pa.Table.from_pylist([row], SCHEMA))
    return sink.getvalue()


def from_parquet(content: bytes) -> dict[str, np.ndarray]:
    parts: dict[tuple[str, str, tuple[int, ...]], bytearray] = {}
    for row in pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False).to_pylist():
        parts.setdefault((row["name"], row["dtype"], tuple(row["shape"])), bytearray()).extend(row["data"])
    return {name: np.frombuffer(data, dtype).reshape(shape) for (name, dtype, shape), data in parts.items()}
