"""The two engines must make the same of one input."""

import json
import uuid
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.sql import functions as F

from reading import events_from, own_columns, read, types_of, working
from switchingflow.engines.spark.runtime import compat, session
from switchingflow.io.conditions.filtering import matches
from switchingflow.io.tables.columns import ACTION, ID, KEY, TIME, USER
from switchingflow.io.tables.texts import cast_text
from switchingflow.io.times.time_patterns import TimePattern

CHANGES = pd.to_datetime(
    ["2026-10-25 02:30", "2026-03-29 02:30", None, "2026-03-29 03:15", "2026-01-01 00:00:00.5"], format="ISO8601"
)
TABLES = {
    "clock changes": ({"time": CHANGES}, {"time_zone": "Europe/Paris"}),
    "iso text": (
        {"time": ["2026-01-02T03:04:05+02:00", " 2026-01-02 01:04:04.25Z", "", *["2026-01-03T00:00:00Z"] * 2]},
        {},
    ),
    "mixed epochs": (
        {"time": [1_700_000_001, 1_700_000_000_500, 1_700_000_000_000_001_999, 1_700_000_000_000_001_000, 2 * 10**9]},
        {},
    ),
    "fractions": ({"time": [0.3, 1.1, np.nan, -2.5, 0.30000001]}, {}),
    "float ids": ({"user": [7.0, 7.0, np.nan, 8.0, 8.0], "action": [True, False, True, True, False]}, {}),
    "spellings": ({"user": ["7", "7.0", " 7 ", "", "007"], "action": ["e\u0301", "\u00e9", "A", "a", "a"]}, {}),
    "newest first": ({"time": [9, 8, 8, 7, 6]}, {}),
    "order column": ({"time": 1, "Step": ["10", "9", None, "x", "9,5"]}, {"order_col": "step"}),
    "odd ids": ({"user": [0.5, 1e-5, 1.5e10 + 0.5, 1e30, 7.0], "action": [date(2024, 1, 2)] * 5}, {}),
    "patterns": (
        {
            "time": [
                "3 mar 24 2:05:06.5 PM",
                "31 Feb 24 1:00:00 AM",
                "27 Oct 24 2:30:00 AM",
                "1 Jan 99 12:00:00 am",
                "x",
            ]
        },
        {"time_format": "d MMM yy h:mm:ss[.SSS] a", "time_zone": "Europe/Paris"},
    ),
    "times in parts": (
        {"time": pd.to_timedelta(["8:42:28", "23:00:00", None, "1:00:00", "1:00:00"]), "date": [date(2024, 3, 15)] * 5},
        {},
    ),
    "no year": (
        {"time": ["Jan 1 00:00:01", "Dec 31 23:59:59", "Feb 29 01:00:00", "x", None]},
        {"time_format": "MMM d HH:mm:ss"},
    ),
    "nested ids": ({"user": [{"id": [i % 2]} for i in range(5)]}, {"user_col": "user.id", "order_col": "time"}),
    "patterns with offsets": (
        {"time": ["20240102T03Z", "20240102T03+01:30", "20240102T24Z", "2024012T03Z", "20240102T03"]},
        {"time_format": "yyyyMMdd'T'HHXXX"},
    ),
}


@pytest.mark.parametrize("name", TABLES)
def test_both_readers_give_the_same_events_and_warnings(spark, name):
    columns, options = TABLES[name]
    columns = {"user": "u", "time": range(5), "action": list("abcde")} | columns
    here, there = (events_from(columns, spark=engine, max_rejected=1, **options) for engine in (None, spark))
    assert working(here, USER, KEY, TIME, ACTION, ID) == working(there, USER, KEY, TIME, ACTION, ID)
    assert (here.warnings, here.rejections) == (there.warnings, there.rejections)


PATTERNS = {
    "d MMM yy h:mm:ss[.SSS] a": [
        "3 mar 24 2:05:06.5 PM",
        "31 Feb 24 1:00:00 AM",
        "27 Oct 24 2:30:00 AM",
        "31 Mar 24 2:30:00 AM",
    ],
    "yyyy-DDD kk:mm": ["2024-366 24:00", "2023-366 01:00", "2024-060 13:30", "2024-001 25:00"],
    "yyyy-MM-dd KK:mm a G": ["2024-07-13 00:30 PM AD", "2024-07-13 11:30 AM AD"],
    "yyyy-MM-dd HH:mm z": [
        f"2024-{month}-13 12:00 {zone}"
        for month, zone in (("01", "CST"), ("07", "CEST"), ("07", "UTC"), ("07", "Asia/Tokyo"), ("07", "XYZ"))
    ],
    "yyyy-MM-dd HH:mm VV": [
        f"2024-07-13 12:00 {zone}" for zone in ("America/New_York", "+05:30", "Z", "UTC+01:00", "No/Where")
    ],
    "yyyy-MM-dd HH:mm O": ["2024-07-13 12:00 GMT+8", "2024-07-13 12:00 GMT-3:30"],
    "yyyy-MM-dd'T'HH:mmXXXXX": ["2024-07-13T12:00+01:30:15", "2024-07-13T12:00Z", "2024-07-13T12:00-19:00"],
    "[yyyy-MM-dd][dd/MM/yyyy][ HH:mm]": ["2024-07-13", "13/07/2024 12:00", "13/07"],
}


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_time_pattern_means_what_it_does_to_spark(spark, pattern):
    texts, zone = pa.array(PATTERNS[pattern]), "Europe/Paris"
    with session.configured(spark, {"spark.sql.session.timeZone": zone}):
        frame = compat.from_arrow(spark, pa.table({"text": texts}))
        expected = [row[0] for row in frame.select(F.unix_micros(F.try_to_timestamp("text", F.lit(pattern)))).collect()]
    assert TimePattern(pattern).read(texts, zone).to_pylist() == expected and any(expected)


TYPED = pa.table(
    {
        "n": pa.array([1, 20, -7, None], pa.int8()),
        "x": pa.array([0.1, 1e7, float("nan"), None], pa.float32()),
        "cost": [Decimal("1.50"), Decimal("0.00"), Decimal("-12.25"), None],
        "ok": [True, False, True, None],
        "Day": [date(2024, 3, 9), date(2024, 3, 10), date(2024, 11, 3), None],
        "at": [datetime(2024, 3, 10, hour, 30, tzinfo=UTC) for hour in (3, 6, 7)] + [None],
        "seen": [datetime(2024, 3, 10, hour, 30, 0, 500) for hour in (0, 1, 10)] + [None],
        "digits": ["007", " 20", "-7", None],
        "written": ["2024-03-09", "2024-3-10 01:30:00", "2024-03-10T07:30:00Z", None],
        "a b": ["it's", "A_b", "é%", None],
        "who": [{"id": 1, "tags": ["a"]}, {"id": 2, "tags": []}, {"id": None, "tags": None}, None],
    }
)
CONDITIONS = [
    "n > 1 or not ok",
    "N * 100 / 8 >= 12.5 and n % 3 <> -1",
    "x = 0.1 or x > 1e30",
    "cost between 0 and 1.5",
    "n not in (1, null) or n <=> null or n in (20, -7)",
    "ok is not true and true",
    "digits = 7 or digits < 0",
    "digits = n and n = '20'",
    "digits < '1'",
    "cast(digits as int) + 1 = 8",
    "day >= date_sub(date'2024-03-11', 1) and day < date'2024-03-11' and (true)",
    "day + 1 = '2024-03-10' or datediff(day, '2024-03-10') > 200",
    "day in ('2024-03-09', '2024-11-03')",
    "at >= '2024-03-10 01:30' and at < timestamp'2024-03-10 07:30:00Z'",
    "to_date(at) = day and hour(at) = 22",
    "at < seen",
    "at >= day",
    "seen > '2024-03-10 01:30:00'",
    "written = date'2024-03-10'",
    "written = at",
    "year(written) = 2024 and month(day) = 3 and dayofweek(day) = 1",
    "substr(written, 1, 10) like '%-03-__'",
    '`a b` = "it\'s"',
    r"`a b` like 'A\\_%' or `a b` = 'it\'s'",
    "`a b` not like 'a%' and lower(`a b`) rlike '^a.b$|é' and length(`a b`) = 2",
    "coalesce(who.ID, 0) = 0 and who is not null",
]


def test_conditions_pick_the_rows_that_spark_picks(spark):
    zone = "America/New_York"
    with session.configured(spark, {"spark.sql.session.timeZone": zone}):
        rows = compat.from_arrow(spark, TYPED).select(*map(F.expr, CONDITIONS)).collect()
    here = {each: matches(TYPED, each, zone, "input_where").tolist() for each in CONDITIONS}
    assert here == {each: [bool(row[i]) for row in rows] for i, each in enumerate(CONDITIONS)}
    assert all(any(found) and not all(found) for found in here.values())


def test_every_type_is_spelled_as_spark_casts_it(spark):
    table = TYPED.append_column("took", [[timedelta(hours=8, seconds=1.5), timedelta(-1), timedelta(), None]])
    with session.configured(spark, {"spark.sql.session.timeZone": "UTC"}):
        there = compat.from_arrow(spark, table).select(*(F.col(each).cast("string") for each in table.column_names))
        assert [cast_text(each).to_pylist() for each in table.columns] == list(
            compat.to_arrow(there).to_pydict().values()
        )


@pytest.mark.parametrize("kind", ["parquet", "json"])
def test_files_come_out_in_the_same_types(spark, tmp_path, kind):
    for i, folder in enumerate(
        ["d=2024-01-02/h=07/r=1.5/s=a%20b", "d=2024-01-03/h=8/r=2/s=__HIVE_DEFAULT_PARTITION__"]
    ):
        (tmp_path / folder).mkdir(parents=True)
        extra = {"user": ["u"] * 4, "action": [f"{i}{each}" for each in "abcd"]}
        if kind == "parquet":
            extra |= {"small": pa.array([1] * 4, pa.uint8()), "level": pa.array(["x"] * 4).dictionary_encode()}
            table = pa.table(dict(zip(TYPED.column_names, TYPED.columns)) | extra).drop_columns("x")
            pq.write_table(table, tmp_path / folder / "part.parquet", use_deprecated_int96_timestamps=True)
        else:
            rows = [{"user": "u", "action": each, "n": [1, 1.5][i], "o": {"k": [i]}} for each in extra["action"]]
            (tmp_path / folder / "part.json").write_text("\n".join(map(json.dumps, rows)))
    here, there = read(tmp_path), read(tmp_path, spark=spark)
    assert list(types_of(here).items()) == list(types_of(there).items())
    assert own_columns(here).to_pylist() == own_columns(there).sort_by("action").to_pylist()


def test_json_gets_the_types_that_sparks_own_reader_gives(spark, tmp_path):
    lines = [
        '{"user": 1, "action": "a", "big": 18446744073709551615, "day": "2024-01-01", "mixed": {"a":[1]}, "no": {}}',
        '{"user": "u", "action": "b", "big": 1, "list": [{"b": 1}, {"a": true}], "mixed": 2.5, "none": null}',
        "{'user': 'v', 'action': 'c', 'list': [], 'real': 1e3}",
    ]
    (tmp_path / "log.json").write_text("\n".join(lines))
    here, there = own_columns(read(tmp_path)), compat.to_arrow(spark.read.json(str(tmp_path)))
    assert here.column_names == there.column_names and here.to_pylist() == there.to_pylist()


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_folders_have_the_same_values_on_both_engines(spark, tmp_path, kind):
    folder = tmp_path / "shop=Köln/plan=7d/slot=10%3A00%3A00/n=1f/at=2024-03-10 01%3A30%3A00/id=9007199254740993"
    folder.mkdir(parents=True)
    getattr(pd.DataFrame({"user": ["u"], "action": ["a"]}), f"to_{kind}")(folder / f"part.{kind}", index=False)
    due = {"user": "u", "action": "a", "shop": "Köln", "plan": "7d", "slot": "10:00:00", "n": "1f"}
    due |= {"at": datetime(2024, 3, 10, 0, 30, tzinfo=UTC), "id": 2**53 + 1}
    for engine in None, spark:
        assert own_columns(read(tmp_path, spark=engine, time_zone="Europe/Paris")).to_pylist() == [due]


def test_json_that_is_deep_or_has_ever_new_keys_is_read_alike(spark, tmp_path):
    lines = [json.dumps({"user": "u", "time": i, "action": "a", f"k{i}": i, "in": {f"k{i}": i}}) for i in range(2100)]
    for depth in 70, 100_000:
        lines.append(
            '{"user": "u", "time": 9999, "action": "b", "in": 1, "k7": ' + '{"a":' * depth + "1" + "}" * depth + "}"
        )
    (tmp_path / "log.jsonl").write_text("\n".join(lines))
    here, there = (read(tmp_path, spark=engine, attribute_cols="k7,other_keys.k9,in.k5") for engine in (None, spark))
    assert here.columns == there.columns == ["action", "in", "k7", "other_keys", "time", "user"]
    assert here.rejections == there.rejections == {"not a JSON object": 1}
    found = working(here, *here.attributes.values())
    assert found == working(there, *there.attributes.values())
    assert (found[7][0], found[9][1], found[5][2]) == ("7", "9", "5") and found[-1][0].count("{") == 70


UUIDS = [uuid.UUID(int=200), uuid.UUID(int=201)]
BYTES = [each.bytes for each in UUIDS]


def test_bytes_and_instants_are_the_same_ids_on_both_engines_in_any_zone(spark):
    contents = [*BYTES, b"\xff", b"\xfe", b"\x01", "é".encode(), b"sixteen letters!"]
    table = pa.table({"action": contents, "time": range(7), "at": [datetime(2024, 1, 2, tzinfo=UTC)] * 7})
    due = [*map(str, UUIDS), "0xff", "0xfe", "0x01", "é", "sixteen letters!"]
    with session.configured(spark, {"spark.sql.session.timeZone": "Asia/Tokyo"}):
        for engine in None, spark:
            events = events_from(table, spark=engine, attribute_cols="at")
            assert working(events, ACTION, events.attributes["at"]) == [(each, "2024-01-02 00:00:00") for each in due]
