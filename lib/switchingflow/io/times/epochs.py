"""Times that are numbers: epochs in any unit, and counters."""

from __future__ import annotations

import decimal
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.tables.texts import each_text, fits, integers, mask_of, only
from switchingflow.options import ReadSettings

NUMBER = r"^[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?$"
EXACT = pa.decimal128(38, 12)
# Below each size, a number is in s, ms, µs or ns, and its point moves so many places to make microseconds.
UNITS = ((1e11, 6), (1e14, 3), (1e17, 0), (float("inf"), -3))
# The powers of ten of an epoch from 1973 to 2286, in any of those units.
EPOCH_POWERS = (8, 9, 11, 12, 14, 15, 17, 18)


class Sizes(NamedTuple):
    largest: float
    all_epochs: bool


def as_number(texts: pa.Array) -> pa.Array:
    """As exact decimals, since a double cannot hold an epoch in nanoseconds. Null for what is no number."""
    texts = pc.replace_substring(texts, ",", ".")
    is_short = fits(texts, r"^-?\d{1,26}(\.\d{1,12})?$")
    found = only(is_short, lambda some: some.cast(EXACT), texts)
    if is_short.all():
        return found
    is_long = fits(texts, r"^-?\d{1,25}\.\d{13,30}$")
    longs = only(is_long, lambda some: _rounded(some.cast(pa.decimal256(60, 30))), texts)
    is_odd = fits(texts, NUMBER) & ~is_short & ~is_long
    return pc.coalesce(found, longs, only(is_odd, lambda some: each_text(_decimal, some, EXACT), texts))


def _rounded(numbers: pa.Array) -> pa.Array:
    return pc.round(numbers, EXACT.scale, "half_towards_infinity").cast(EXACT)


def _decimal(text: str) -> decimal.Decimal | None:
    try:
        context = decimal.Context(EXACT.precision, decimal.ROUND_HALF_UP)
        return decimal.Decimal(text).quantize(decimal.Decimal(1).scaleb(-EXACT.scale), context=context)
    except decimal.InvalidOperation:
        return None


def exactly(numbers: pa.Array) -> pa.Array:
    """A numeric column as integers, or else as the decimals that it prints."""
    if pa.types.is_floating(numbers.type):
        numbers = numbers.cast(pa.float64())
        numbers = pc.if_else(pc.is_finite(numbers), numbers, None)
        if pc.all(pc.and_(pc.equal(pc.trunc(numbers), numbers), pc.less(pc.abs(numbers), 2.0**53))).as_py():
            return numbers.cast(pa.int64())
    return numbers.cast(pa.int64()) if pa.types.is_integer(numbers.type) else as_number(numbers.cast(pa.string()))


def _sizes(numbers: pa.Array) -> np.ndarray:
    return np.abs(numbers.cast(pa.float64(), safe=False).fill_null(0).to_numpy())


def sizes_of(numbers: pa.Array) -> Sizes | None:
    sizes = _sizes(numbers.drop_null())
    if not len(sizes):
        return None
    powers = np.floor(np.log10(np.maximum([sizes.min(), sizes.max()], 1)))
    if powers[1] - powers[0] > 1 and powers[0] in EPOCH_POWERS:
        powers = np.floor(np.log10(sizes))
    return Sizes(float(sizes.max()), bool(np.isin(powers, EPOCH_POWERS).all()))


def common_size(found: Sizes | None, settings: ReadSettings) -> float | None:
    """Epochs are scaled one by one, so units may be mixed; a counter is scaled as a whole, which keeps its order."""
    return found.largest if found and (not found.all_epochs or settings.time_format == "number") else None


def scaled(numbers: pa.Array, size: float | None) -> tuple[pa.Array, np.ndarray]:
    """Microseconds, and the millionths of one that are left over."""
    micros, finer = np.zeros((2, len(numbers)), np.int64)
    is_valid, sizes = mask_of(numbers.is_valid()).copy(), _sizes(numbers) if size is None else size
    for (least, _), (limit, places) in zip(((0, 0), *UNITS), UNITS):
        if np.any(mask := (sizes >= least) & (sizes < limit)):
            rows, some = (slice(None), numbers) if np.all(mask) else (mask, numbers.filter(mask))
            if pa.types.is_decimal(some.type):
                micros[rows], finer[rows], fitting = _shifted(some, places)
                is_valid[rows] &= fitting
            elif places < 0:
                micros[rows], finer[rows] = np.divmod(integers(some), 1000)
            else:
                micros[rows] = integers(some) * 10**places
    return pa.array(micros, mask=None if is_valid.all() else ~is_valid), finer


def _shifted(numbers: pa.Array, places: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Decimals times a power of ten: the whole part, six more digits, and whether 64 bits hold the first."""
    moved = numbers.view(pa.decimal128(EXACT.precision, EXACT.scale - places))

    def words(scale: int) -> np.ndarray:
        cut = moved.cast(pa.decimal128(EXACT.precision, scale), safe=False)
        return np.frombuffer(cut.buffers()[1], np.int64, 2 * len(cut), 16 * cut.offset).reshape(-1, 2).T

    low, high = words(0)
    return low, words(6)[0] - low * 10**6, high == low >> 63
