"""KEY=VALUE folders as columns, typed by the same rules for both engines."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from urllib.parse import unquote

import pyarrow as pa

from switchingflow.io.files.listing import File, Listing
from switchingflow.io.tables.texts import fits
from switchingflow.io.text.dialect import folded
from switchingflow.io.times import instants

NULL_FOLDER = "__HIVE_DEFAULT_PARTITION__"
WHOLE = r"[+-]?\d+"
REAL = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
DATE = r"\d{4}-\d\d-\d\d"


def _stay_text(listing: Listing, keys: Sequence[str]) -> bool:
    """As a number, the user 007 would be 7."""
    return bool(set(map(folded, listing.wanted)) & set(map(folded, keys)))


def folder_columns(listing: Listing, files: Sequence[File], zone: str) -> dict[str, pa.Array]:
    """A value for each file, which must all have one layout."""
    found = [file.folders(listing.base)[1] for file in files]
    texts = {
        unquote(key): pa.array(
            [None if each[key] == NULL_FOLDER else unquote(each[key]) for each in found], pa.string()
        )
        for key in found[0]
    }
    return texts if _stay_text(listing, list(texts)) else {key: _typed(each, zone) for key, each in texts.items()}


def _typed(texts: pa.Array, zone: str) -> pa.Array:
    values = texts.drop_null().unique()

    def all_are(pattern: str) -> bool:
        return len(values) > 0 and bool(fits(values, f"^({pattern})$").all())

    with contextlib.suppress(pa.ArrowInvalid):
        if all_are(WHOLE):
            numbers = [None if each is None else int(each) for each in texts.to_pylist()]
            largest = max(abs(each) for each in numbers if each is not None)
            if largest < 2**63:
                return pa.array(numbers, pa.int32() if largest < 2**31 else pa.int64())
            return texts.cast(pa.decimal128(len(str(largest)))) if largest < 10**38 else texts
        # A double would round an integer that needs 64 bits.
        if all_are(REAL) and not any(re.fullmatch(WHOLE, each) and abs(int(each)) >= 2**31 for each in values.tolist()):
            return texts.cast(pa.float64())
        if all_are(DATE):
            return texts.cast(pa.date32())
        if all_are(DATE + r"( \d\d:\d\d:\d\d(\.\d)?)?"):
            return instants.instants_of(texts.cast(pa.timestamp("us")), zone).cast(pa.timestamp("us", "UTC"))
    return texts
