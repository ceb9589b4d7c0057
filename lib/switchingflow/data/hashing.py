"""The numbers by which stored models know their users, actions and attribute values."""

from __future__ import annotations

import itertools

import numpy as np
import pyarrow as pa
import xxhash

from switchingflow.data.sequences import NO_VALUE
from switchingflow.io.tables.texts import Values, encoded, mask_of

SPARK_SEED = 42  # that of Spark's xxhash64


def hashed(texts: Values) -> np.ndarray:
    """Spark's xxhash64 of each text, or NO_VALUE."""
    found = encoded(texts)
    codes = found.indices.cast(pa.int32()).fill_null(len(found.dictionary)).to_numpy()
    return np.append(each_hashed(found.dictionary), NO_VALUE)[codes]


def each_hashed(texts: pa.Array) -> np.ndarray:
    """`hashed`, for texts that do not recur."""
    contents = texts.cast(pa.large_binary()).fill_null(b"").to_numpy(zero_copy_only=False)
    hashes = np.fromiter(map(xxhash.xxh64_intdigest, contents, itertools.repeat(SPARK_SEED)), np.uint64, len(texts))
    return np.where(mask_of(texts.is_null()), NO_VALUE, hashes.view(np.int64))
