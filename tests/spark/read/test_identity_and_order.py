import sys
import unicodedata

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F

from reading import events_from, in_order, instants, local_only, pairs, read, warned
from switchingflow import UserError
from switchingflow.engines.spark.read.frames import as_spark
from switchingflow.io.tables.ids import MAYBE_DECOMPOSED
from switchingflow.options import Settings


def test_spellings_of_one_id_are_one_unless_told_otherwise(engine):
    columns = {"user": ["1003", "1003.0", "250.00", "Zoe\u0308", "Zoë"], "action": ["a", "A", "007.0", "b", "c"]}
    events = events_from(engine, columns)
    assert in_order(events) == [("1003", "a"), ("1003", "A"), ("250.00", "007.0"), ("Zoë", "b"), ("Zoë", "c")]
    assert warned(events, "1003.0", "--exact-ids") and warned(events, "'action'", "only in case")
    assert len({user for user, _ in in_order(events_from(engine, columns, exact_ids=True))}) == 5


def test_no_character_that_composing_changes_escapes_the_pattern(spark):
    characters = list(map(chr, range(sys.maxunicode + 1)))
    changing = {each for each in characters if not unicodedata.is_normalized("NFC", each)}
    changing |= {
        unicodedata.normalize("NFD", each) for each in characters if each != unicodedata.normalize("NFD", each)
    }
    texts = [text for text in changing if not unicodedata.is_normalized("NFC", text)]
    frame = as_spark(pd.DataFrame({"text": texts}), Settings())
    assert len(texts) > 10_000 and frame.where(~F.col("text").rlike(MAYBE_DECOMPOSED)).collect() == []


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"Date": ["2024-03-15", "2024-03-14"], "Time": ["8:42:28", "23:00"]}, {}),
        ({"Datum": ["15.03.2024", "14.03.2024"], "Uhr": ["08:42:28", "11:00 PM"]}, {"time_col": "Uhr"}),
        ({"EventDate": ["240315", "240314"], "EventTime": ["084228", "230000"]}, {"time_col": "EventDate"}),
        ({"a": [84228, 230000], "b": [20240315, 20240314]}, {"time_col": "a, b"}),
        ({"date": pd.to_datetime(["2024-03-15", "2024-03-14"]), "time": pd.to_timedelta(["8:42:28", "23:00:00"])}, {}),
        ({"time": ["Mar 15 08:42:28 2024 GMT", "Mar 14 23:00:00 2024 GMT"]}, {}),
        ({"time": ["Mar 15 08:42:28", "Thu Mar 14 23:00:00"]}, {"year": 2024}),
    ],
)
def test_times_in_parts(engine, columns, options):
    assert instants(events_from(engine, columns, **options)) == ["2024-03-14 23:00:00", "2024-03-15 08:42:28"]


@local_only
def test_a_time_of_day_alone_is_refused(engine):
    with pytest.raises(UserError, match=r"only the time of day.*--time-col"):
        events_from(engine, {"time": ["08:42:28", "09:00:00"]})


@pytest.mark.parametrize("options", [{}, {"time_format": "MMM d HH:mm:ss"}])
def test_times_with_no_year_run_over_new_year(engine, options):
    events = events_from(engine, {"time": ["Jan 1 00:00:01", "Dec 31 23:59:59", "Feb 29 01:00:00"]}, **options)
    assert instants(events) == ["1999-12-31 23:59:59", "2000-01-01 00:00:01", "2000-02-29 01:00:00"]
    assert warned(events, "no year", "--year")


def test_ties_are_reversed_only_in_the_file_that_is_newest_first(engine, tmp_path):
    for user, step in (("down", -1), ("up", 1)):
        rows = pd.DataFrame({"user": user, "time": [1, 2, 2, 3, 4, 4], "action": list("abcdef")})
        rows[::step].to_csv(tmp_path / f"{user}.csv", index=False)
    events = read(engine, tmp_path)
    assert "".join(action for _, action in in_order(events)) == "abcdef" * 2
    assert warned(events, "newest", "so 2 that", "--order-col")


@local_only
def test_pandas_columns_of_every_kind(engine):
    events = events_from(
        engine,
        {
            "who": [{"id": {"n": 2**64 - 1}}, {"id": {"n": 2**64 - 1}, "other": np.nan}],
            "action": np.array([2**64 - 1, 3], np.uint64),
            "time": pd.period_range("2024-01", periods=2, freq="M")[::-1],
            "small": np.array([1, 255], np.uint8),
            "half": np.array([0.5, 1], np.float16),
        },
        user_col="who.id.n",
    )
    assert in_order(events) == [(str(2**64 - 1), "3"), (str(2**64 - 1), str(2**64 - 1))]
    assert pairs(events, "small", "half") == {1: 0.5, 255: 1.0}


def test_days_are_picked_by_the_parsed_time_in_the_zone(engine):
    times = ["1710485999", "2024-03-15T07:00:00Z", "n/a", "15 March 2024 23:59"]
    options = {"time_zone": "America/Los_Angeles", "input_where": "__sf_day = date'2024-03-15'"}
    events = events_from(engine, {"time": times}, max_rejected=0.5, **options).for_scoring()
    assert instants(events) == ["2024-03-15 07:00:00", "2024-03-16 06:59:00"] and warned(events, "1 of 4", "no day")
    with pytest.raises(UserError, match="no day"):
        events_from(engine, {"time": times}, **options)


def test_a_whole_run_finds_nested_and_respelled_ids_again_in_its_output(spark, cli, tmp_path):
    from switchingflow import Results

    names = ["Zoe\u0308", "Zoë", "12.0", "12"]
    rows = [
        {"reason": {"by": names[i % 4]}, "date": "2024-03-14", "time": f"08:{i:02}", "action": "abc"[i % 3]}
        for i in range(60)
    ]
    pd.DataFrame(rows).to_json(tmp_path / "log.json", orient="records")
    paths = ("--input", tmp_path / "log.json", "--output", tmp_path / "out")
    cli("run", *paths, "--user-col", "reason.by", "--model", "popular", "--no-refine")
    results = Results(tmp_path / "out")
    assert dict(results.users.select("user", "events").collect()) == {"Zoë": 30, "12": 30}
    assert results.timeline("Zoë").events.time[0].startswith("2024-03-14 08:")
