"""Times that are numbers: epochs in any unit, and counters."""

from __future__ import annotations

import decimal
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.tables.texts import each_text, fits, integers, mask_of, only
from switchingflow.io.times import instants
from switchingflow.options import ReadSettings

NUMBER = r"^[+-]?\d+([.,]\d+)?([eE][+-]?\d+)?$"
EXACT = pa.decimal128(38, 12)
# Below each size, a number is in s, ms, µs or ns, and its point moves so many places to make microseconds.
UNITS = ((1e11, 6), (1e14, 3), (1e17, 0), (float("inf"), -3))
# The powers of ten of an epoch from 1973 to 2286, in any of those units.
EPOCH_POWERS = (8, 9, 11, 12, 14, 15, 17, 18)


# Those of an epoch from 2001 on.
RECENT_POWERS = (9, 12, 15, 18)
SPREADSHEET_EPOCH = 25_569  # the day number of 1970-01-01
LAST_DAY_NUMBER = 2_958_465  # 9999-12-31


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


def powers_of(numbers: pa.Array) -> Counter[int]:
    """How many of the numbers have each power of ten. Those below 1 count as 1."""
    if not len(sizes := np.maximum(_sizes(numbers.drop_null()), 1)):
        return Counter()
    least, most = np.log10([sizes.min(), sizes.max()]).astype(int).tolist()
    if least == most:
        return Counter({least: len(sizes)})
    return +Counter(dict(enumerate(np.bincount(np.log10(sizes).astype(np.int64)).tolist())))


def common_size(powers: Counter[int], settings: ReadSettings) -> float | None:
    """Epochs are scaled one by one, so units may be mixed; a counter is scaled as a whole, which keeps its order."""
    if not powers or (powers.keys() <= set(EPOCH_POWERS) and settings.time_format != "number"):
        return None
    [(usual, n)] = powers.most_common(1)
    # Among epochs, a placeholder such as 9999999999999 must not set the unit of all the others.
    are_epochs = usual in RECENT_POWERS and 2 * n > powers.total() and usual + 1 not in powers
    return 10.0 ** (usual if are_epochs and settings.time_format != "number" else max(powers))


def from_day_numbers(*columns: pa.Array, zone: str) -> tuple[pa.Array, np.ndarray]:
    """A spreadsheet's days since 1899-12-30, to the millisecond. A date and a time of day in two columns add up."""
    days = sum(as_number(each).cast(pa.float64()).to_numpy(zero_copy_only=False) for each in columns)
    is_day = (days >= 0) & (days < LAST_DAY_NUMBER + 1)
    millis = np.rint((np.where(is_day, days, 0) - SPREADSHEET_EPOCH) * (instants.DAY_MICROS // 1000)).astype(np.int64)
    return pa.array(instants.from_local(millis * 1000, zone), mask=~is_day), np.zeros(len(millis), np.int64)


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
                is_valid[rows] &= np.abs(integers(some)) <= (2**63 - 1) // 10**places
    return pa.array(micros, mask=None if is_valid.all() else ~is_valid), finer


def _shifted(numbers: pa.Array, places: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Decimals times a power of ten: the whole part, six more digits, and whether 64 bits hold the first."""
    moved = numbers.view(pa.decimal128(EXACT.precision, EXACT.scale - places))

    def words(scale: int) -> np.ndarray:
        cut = moved.cast(pa.decimal128(EXACT.precision, scale), safe=False)
        return np.frombuffer(cut.buffers()[1], np.int64, 2 * len(cut), 16 * cut.offset).reshape(-1, 2).T

    low, high = words(0)
    return low, words(6)[0] - low * 10**6, high == low >> 63
