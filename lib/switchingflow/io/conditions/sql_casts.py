"""What Spark's SQL makes of text that is compared with, or cast to, another type. Null where it makes nothing."""

from __future__ import annotations

import contextlib
import decimal
import re

import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.io.conditions.explicit import EXACT
from switchingflow.io.tables.texts import each_text, fits, on_distinct, only
from switchingflow.io.times import instants
from switchingflow.io.times.parsing import ISO

TRUTHS = dict.fromkeys(("t", "true", "y", "yes", "1"), True) | dict.fromkeys(("f", "false", "n", "no", "0"), False)
NUMBER = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
LOOSE_MOMENT = re.compile(
    r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)"
    r"(?:[T ](\d\d?)(?::(\d\d?)(?::(\d\d?)(\.\d+)? ?(?:Z|UTC|GMT|(?=[+-])|($))(?:([+-]\d\d):?(\d\d)?)?)?)?)?)?)?"
)


def _iso(text: str) -> str | None:
    """Spells a time such as 2024-3-1 8:30 in full."""
    if not (found := LOOSE_MOMENT.fullmatch(text)):
        return None
    year, month, day, hour, minute, second, fraction, no_zone, hours, minutes = found.groups()
    zone = "" if second is None or no_zone is not None else f"{hours or '+00'}:{minutes or '00'}"
    clock = f"{hour or 0:0>2}:{minute or 0:0>2}:{second or 0:0>2}"
    return f"{year}-{month or 1:0>2}-{day or 1:0>2} {clock}{fraction or ''}{zone}"


def _moments(texts: pa.Array, zone: str, kind: str) -> pa.Array:
    if kind == "date":
        texts = pc.replace_substring_regex(texts, r"^(\d{4}-\d\d?-\d\d?)[T ].*", r"\1")
    texts = pc.coalesce(only(~fits(texts, ISO), lambda some: each_text(_iso, some, pa.string()), texts), texts)
    if kind == "naive":
        texts = pc.replace_substring_regex(texts, r"(Z|[+-]\d\d:\d\d)$", "")
    micros = only(fits(texts, ISO), lambda some: instants.from_iso(some, zone if kind == "instant" else "UTC"), texts)
    return micros.cast(pa.timestamp("us")).cast(pa.date32() if kind == "date" else pa.timestamp("us"))


def _numbers(texts: pa.Array) -> pa.Array:
    """Java also takes 1.5d and 1.5f for numbers, and Spark has words for those that are not finite."""
    texts = pc.replace_substring_regex(texts, r"^(.*[\d.])[dDfF]$", r"\1")
    texts = pc.ascii_ltrim(pc.if_else(fits(texts, rf"^({NUMBER}|(?i:[+-]?inf(inity)?|nan))$"), texts, None), "+")
    with contextlib.suppress(pa.ArrowInvalid):
        return texts.cast(pa.int64())
    return texts.cast(pa.float64())


def _exact(text: str) -> decimal.Decimal | None:
    with contextlib.suppress(decimal.InvalidOperation):
        if re.fullmatch(NUMBER, text, re.ASCII):
            context = decimal.Context(EXACT.precision, decimal.ROUND_HALF_UP)
            return decimal.Decimal(text).quantize(decimal.Decimal(1).scaleb(-EXACT.scale), context=context)
    return None


def from_text(texts: pa.Array, kind: str, zone: str) -> pa.Array:
    """`kind` is one of those of `sql.Term`, or "exact" for a number that keeps all its digits."""

    def convert(distinct: pa.Array) -> pa.Array:
        distinct = pc.ascii_trim_whitespace(distinct)
        if kind == "truth":
            return each_text(lambda text: TRUTHS.get(text.lower()), distinct, pa.bool_())
        if kind == "exact":
            with contextlib.suppress(pa.ArrowInvalid):
                if fits(distinct, r"^-?\d+$").all():
                    return distinct.cast(pa.int64())
            return each_text(_exact, distinct, EXACT)
        return _numbers(distinct) if kind == "number" else _moments(distinct, zone, kind)

    return on_distinct(convert, texts)
