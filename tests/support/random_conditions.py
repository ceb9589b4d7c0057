"""Seeded tables of every type that a condition can name, and conditions on them."""

import random
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pyarrow as pa

ZONES = ("UTC", "America/New_York", "Asia/Kolkata", "Australia/Lord_Howe")
CHANGE = datetime(2024, 3, 10)  # New York's clocks go forward
MOMENTS = [CHANGE + timedelta(minutes=minutes) for minutes in (-1440, -1, 0, 90, 150, 420, 600, 1439, 342_990)]
WORDS = ["a", "A", "ab", " a ", "", "a_b", "a%", "é", "it's", "ß", "İ", "Σ", "ΟΔΟΣ", "a\nb", "ab\n", "😀", "a\\b"]
COLUMNS = {
    "tiny": (pa.int8(), [-7, 0, 1, 2, 20, 100]),
    "n": (pa.int32(), [-3, 0, 1, 7, 100, 16_777_217]),
    "id": (pa.int64(), [-1, 0, 7, 100, 2**53, 2**53 + 1]),
    "single": (pa.float32(), [0.1, -0.0, 1.5, 100, 16_777_216, float("nan")]),
    "real": (pa.float64(), [0.1, -0.0, 0.0, 2.5, -2.5, 100.5, 1e7, 1e-5, float("nan"), float("inf")]),
    "cost": (pa.decimal128(10, 2), [Decimal(each) for each in ("0", "0.10", "1.50", "-12.25", "100", "100.50")]),
    "price": (pa.string(), ["100", "100.50", "99.5", " 7", "-0.5", "1e2", "0.1", "+2"]),
    "code": (pa.string(), ["007", "7", "100", str(2**53), str(2**53 + 1), "-1"]),
    "dirty": (pa.string(), ["1", "n/a", "", "2.5", "7d", "NaN", "inf", "0x10", "1,5", "2024-03-10", "true", "1e400"]),
    "word": (pa.string(), WORDS),
    "ok": (pa.bool_(), [True, False]),
    "day": (pa.date32(), [date(2024, 3, 9), date(2024, 3, 10), date(2024, 11, 3), date(1969, 12, 31)]),
    "at": (pa.timestamp("us", "UTC"), [each.replace(tzinfo=UTC) for each in MOMENTS]),
    "seen": (pa.timestamp("us"), MOMENTS),
    "written": (
        pa.string(),
        [f"{each:{form}}" for each in MOMENTS for form in ("%F", "%F %T", "%FT%TZ", "%FT%T+02:00")],
    ),
}
# What may stand for each kind of operand. A name in braces is filled in the same way.
LEAVES = {
    "number": [
        *"tiny n id single real cost price code".split(),
        *"0 1 2 7 100 -1 0.1 1.5 100.5 1e2 9007199254740993 '7' '1.5'".split(),
    ],
    "text": "word word price code dirty 'a' 'A' '' 'é' '7' 'a_b' \"it's\"".split(),
    "moment": [
        *"day at seen written date'2024-03-10' '2024-03-10'".split(),
        *("'2024-03-10 02:30:00'", "timestamp'2024-03-10 01:30:00'", "timestamp'2024-03-10 07:00:00Z'"),
    ],
    "truth": ["ok", "{number} {op} {number}", "{text} {op} {text}", "{moment} {op} {moment}"],
    "op": "= != < <= > >= <=>".split(),
    "pattern": ["'a%'", "'_'", "'%b'", r"'a\\_b'", "'%'", "'É'", "'a_b'", "'%σ'"],  # noqa: RUF001
    "regex": ["'^a'", "'b$'", "'a.b'", "'^.$'", r"'\\d+'", r"'^\\w+$'", "'(?i)É'", "'[a-z]|7'", r"'\\s'", r"'\\ba'"],
    "small": ["1", "2", "3"],
}
BRANCHES = {
    "number": [
        *(f"({{number}} {each} {{number}})" for each in "+-*/%"),
        *("abs({number})", "-({number})", "coalesce({number}, {number})", "length({text})", "coalesce({number}, null)"),
        *(f"{each}({{moment}})" for each in ("year", "month", "day", "dayofweek", "hour", "minute")),
        *("datediff({moment}, {moment})", "cast({number} as double)", "cast({number} as bigint)"),
        *("try_cast({text} as int)", "try_cast({text} as bigint)", "try_cast({text} as double)"),
    ],
    "text": [
        *(f"{each}({{text}})" for each in ("lower", "upper", "trim")),
        *("substr({text}, {small}, {small})", "coalesce({text}, {text})"),
        *("cast({number} as string)", "cast({moment} as string)", "cast({truth} as string)"),
    ],
    "moment": [
        *("to_date({moment})", "date_add({moment}, {small})", "date_sub({moment}, {small})", "(day + {small})"),
        *(f"cast({{moment}} as {each})" for each in ("date", "timestamp", "timestamp_ntz")),
        *("coalesce({moment}, {moment})", "try_cast(dirty as date)"),
    ],
    "truth": [
        *("({truth} and {truth})", "({truth} or {truth})", "(not {truth})", "(({truth}) is not true)"),
        *(f"{{{kind}}} {{op}} {{{kind}}}" for kind in ("number", "number", "number", "text", "moment", "moment")),
        *(f"{{{kind}}} in ({{{kind}}}, {{{kind}}})" for kind in ("number", "text", "moment")),
        *(f"{{{kind}}} between {{{kind}}} and {{{kind}}}" for kind in ("number", "text", "moment")),
        *(f"{{{kind}}} is null" for kind in ("number", "text", "moment")),
        *("{text} like {pattern}", "{text} not ilike {pattern}", "{text} rlike {regex}"),
        *("startswith({text}, {text})", "contains({text}, {text})", "{number} not in (1, null)"),
    ],
}


def table(seed, n_rows=60):
    draw = random.Random(seed)
    return pa.table(
        {name: pa.array(draw.choices([*own, None], k=n_rows), kind) for name, (kind, own) in COLUMNS.items()}
    )


def conditions(seed, n):
    draw = random.Random(seed)

    def made(kind, depth):
        goes_on = kind in BRANCHES and draw.random() < depth / 2
        first, *parts = draw.choice((BRANCHES if goes_on else LEAVES)[kind]).split("{")
        return first + "".join(made(name, depth - 1) + rest for name, rest in (part.split("}") for part in parts))

    return list(dict.fromkeys(made("truth", 2) for _ in range(n)))
