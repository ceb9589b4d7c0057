"""Values on their way through the JVM, which copies every byte several times."""

from __future__ import annotations

import io
import pickle
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.cloudpickle import CloudPickler

FEWEST_NARROWED = 1024  # elements; a shorter array takes longer to look at than to send
NARROW = (np.uint8, np.uint16, np.uint32)


class Pickled(NamedTuple):
    """Unpickles as the value itself."""

    content: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.content,)


class _Narrowing(CloudPickler):
    """Spark's own pickler, which also sends the classes of a notebook."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype.kind in "iu" and value.size >= FEWEST_NARROWED:
            bits = int(np.bitwise_or.reduce(value, axis=None))  # negative if any element is
            kind = next((each for each in NARROW if 0 <= bits <= np.iinfo(each).max), value.dtype)
            if np.dtype(kind).itemsize < value.itemsize:
                return np.array, (value.astype(kind), value.dtype)
        return super().reducer_override(value)


def narrowed(value: Any) -> Pickled:
    """Each array of integers travels in the smallest type that holds it, and arrives in its own."""
    _Narrowing(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return Pickled(file.getvalue())


def compressed(value: Any) -> bytes:
    content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    return len(content).to_bytes(8) + pa.compress(content, "lz4", asbytes=True)


def decompressed(content: bytes) -> Any:
    return pickle.loads(pa.decompress(memoryview(content)[8:], int.from_bytes(content[:8]), "lz4"))
