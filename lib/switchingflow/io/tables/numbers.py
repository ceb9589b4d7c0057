"""Value columns as doubles. Whether text has a decimal point or a decimal comma is settled for the whole column."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.errors import UserError
from switchingflow.io.tables.texts import (
    Values,
    encoded,
    fits,
    is_number,
    is_text,
    mask_of,
    on_distinct,
    only,
    type_name,
)
from switchingflow.io.times.time_parts import Log

MISSING = r"(?i)^[\s\p{Z}]*(|[-–—?.]|--|n\.?/?a\.?|#n/a|nan|null|\\N|none|nil|<na>|\(empty\))[\s\p{Z}]*$"  # noqa: RUF001
# Only currencies may stand beside a number. A unit such as kB would change its size.
CURRENCY = (
    r"[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|JPY|CNY|RMB|INR|CHF|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|HUF|RON|RUB|TRY|BRL|MXN|ZAR|KRW"
    r"|SGD|HKD|AED|ILS|kr\.?|zł|Kč|Ft|Fr\.|Rs\.?|руб\.?|元|円"  # noqa: RUF001
)
PARTS = (
    rf"^'?(?P<before>[+(-]?) ?(?P<prefix>{CURRENCY})? ?(?P<inner>[+(-]?)"
    r"(?P<body>[.,]?\d(?:[\d.,' ]*\d)?\.?(?:[eE][+-]?\d+)?)"
    rf"(?P<behind>[)-]?) ?(?P<suffix>%|{CURRENCY})? ?(?P<after>[)-]?)$"
)
EXPONENT = r"(?:[eE](?:-\d+|\+?0*(?:[12]?\d?\d|30[0-7])))?"  # a larger one would make the number infinite
MARKS = {"point": (".", ","), "comma": (",", ".")}  # the decimal mark, and the one that groups digits
# One convention must be this many times as common as the other, for that to count as a few damaged values.
MAJORITY = 20


def _spelling(decimal: str) -> str:
    mark, group = MARKS[decimal]
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:[{each}]\d{{3}})+" for each in (group, " ", "'"))
    indian = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return rf"^(?:\d*|{grouped}|{indian})(?:[{mark}]\d*)?{EXPONENT}$"


def _parts(texts: pa.Array) -> tuple[pa.Array, np.ndarray, pa.Array]:
    """Returns the digits with their marks (null where the rest makes no sense), their divisor, and the currency."""
    wide = only(fits(texts, "[\uff01-\uff5e]"), lambda some: pc.utf8_normalize(some, "NFKC"), texts)
    texts = pc.coalesce(wide, texts)  # East Asian keyboards type digits at full width
    for odd, plain in ((r"[\s\p{Z}]+", " "), ("[\u2212\u2012\u2013\uff0d]", "-"), ("\u2019", "'")):
        texts = pc.replace_substring_regex(texts, odd, plain)
    before, prefix, inner, body, behind, suffix, after = pc.extract_regex(pc.ascii_trim(texts, " "), PARTS).flatten()
    signs = pc.binary_join_element_wise(before, inner, behind, after, "")
    is_percent = mask_of(pc.equal(suffix, "%"))
    divisors = np.where(fits(signs, "[(-]"), -1.0, 1.0) * np.where(is_percent, 100, 1)
    currencies = pc.if_else(is_percent, "", pc.binary_join_element_wise(prefix, suffix, ""))
    return pc.if_else(fits(signs, r"^([+-]?|\(\))$"), body, None), divisors, currencies


def from_text(texts: Values, decimal: str) -> pa.Array:
    """12% is 0.12, and (12) and 12- are -12."""

    def read(distinct: pa.Array) -> pa.Array:
        bodies, divisors, _ = _parts(distinct)
        bodies = pc.if_else(fits(bodies, _spelling(decimal)), bodies, None)
        bodies = pc.replace_substring_regex(bodies, f"[{MARKS[decimal][1]} ']", "")
        numbers = pc.divide(pc.replace_substring(bodies, ",", ".").cast(pa.float64()), divisors)
        return pc.if_else(pc.is_finite(numbers), numbers, None)

    return on_distinct(read, texts)


def from_typed(values: Values) -> Values:
    """A duration is in seconds, and NaN is null."""
    if pa.types.is_duration(values.type):
        return pc.divide(values.cast(pa.duration("us")).cast(pa.int64()).cast(pa.float64(), safe=False), 1e6)
    # Through text, a decimal becomes the nearest double, as in Spark.
    values = (values.cast(pa.string()) if pa.types.is_decimal(values.type) else values).cast(pa.float64(), safe=False)
    return pc.if_else(pc.is_nan(values), None, values)


def is_typed(name: str, kind: pa.DataType) -> bool:
    """Says whether a value column holds numbers already, and not text."""
    if not (is_text(kind) or is_number(kind) or pa.types.is_duration(kind) or kind in (pa.bool_(), pa.null())):
        raise UserError(f"the value column {name!r} is of type {type_name(kind)}; it must hold numbers")
    return not is_text(kind)


class _Kind(NamedTuple):
    n_values: int = 0
    example: str | None = None


def _kinds(texts: pa.Array) -> tuple[dict[str, _Kind], set[str]]:
    """Returns the values by the conventions that can read them, and their currencies."""
    found = encoded(texts.drop_null())
    distinct, counts = found.dictionary, np.bincount(found.indices.to_numpy())
    bodies, _, currencies = _parts(distinct)
    point, comma = (fits(bodies, _spelling(decimal)) for decimal in MARKS)
    has_mark = fits(bodies, "[.,]")
    masks = {
        "point": point & ~comma,
        "comma": comma & ~point,
        "either": point & comma & has_mark,
        "plain": point & comma & ~has_mark,
        "neither": ~point & ~comma & ~fits(distinct, MISSING),
    }
    kinds = {
        kind: _Kind(int(counts[mask].sum()), pc.min(distinct.filter(mask)).as_py()) for kind, mask in masks.items()
    }
    return kinds, set(currencies.unique().to_pylist()) - {None, ""}


def text_reader(log: Log, name: str, decimal: str | None, warnings: list[str]) -> Callable[[pa.Array], pa.Array]:
    found = log.profile([name], _kinds)
    point, comma, either, plain, neither = (
        _Kind(
            sum(kinds[kind].n_values for kinds, _ in found),
            min(filter(None, (kinds[kind].example for kinds, _ in found)), default=None),
        )
        for kind in ("point", "comma", "either", "plain", "neither")
    )
    n_all = sum(each.n_values for each in (point, comma, either, plain, neither))
    if not decimal and 2 * neither.n_values <= n_all:
        fewer, more = sorted((point.n_values, comma.n_values))
        if fewer * MAJORITY > more:
            raise UserError(
                f"{name!r} has both decimal points ({point.example!r}) and decimal commas ({comma.example!r}); "
                "mend the file, or give --decimal point or --decimal comma to leave the others out"
            )
        if either.n_values and not more:
            raise UserError(
                f"cannot tell whether {either.example!r} in {name!r} has a decimal mark or groups thousands; "
                "give --decimal point or --decimal comma"
            )
    decimal = decimal or ("comma" if comma.n_values > point.n_values else "point")
    other = comma if decimal == "point" else point
    if n_unreadable := neither.n_values + other.n_values:
        example = max(neither, other, key=lambda each: each.n_values).example
        cause = f"{n_unreadable:,} of {n_all:,} values of {name!r} are not numbers with a decimal {decimal}"
        if 2 * n_unreadable > n_all:
            raise UserError(f"{cause}, such as {example!r}; check --value-cols and --decimal")
        warnings.append(f"{cause}, such as {example!r}; they count as missing")
    if len(currencies := sorted({each for _, some in found for each in some})) > 1:
        warnings.append(f"{name!r} mixes the currencies {', '.join(currencies)}; they were not converted")
    return functools.partial(from_text, decimal=decimal)
