"""A condition picks the same rows on both engines, or one of them refuses it."""

import contextlib
import os

import pyarrow as pa
import pytest
from pyspark.errors import PySparkException

import random_conditions
from reading import events_from, in_order, read
from switchingflow.drivers.detecting import with_rules
from switchingflow.engines.spark import conditions
from switchingflow.engines.spark.runtime import compat, session
from switchingflow.errors import UserError
from switchingflow.feedback.rules import Rule
from switchingflow.io.conditions.filtering import matches
from switchingflow.phases.detect.outputs import Names

# `make fuzz` asks for more.
SEEDS = range(*map(int, os.environ.get("CONDITION_SEEDS", "1,3").split(",")))


def on_spark(frame, texts, zone):
    """The rows that each condition picks. One at which Spark stops is left out."""

    def build():
        return frame.select(*(conditions.checked(frame, text, "input_where") for text in texts))

    try:
        rows = conditions.in_zone(frame, zone, texts, build).collect()
    except (UserError, PySparkException):
        if len(texts) == 1:
            return {}
        return on_spark(frame, texts[::2], zone) | on_spark(frame, texts[1::2], zone)
    return {text: [bool(row[i]) for row in rows] for i, text in enumerate(texts)}


@pytest.mark.parametrize("seed", SEEDS)
def test_generated_conditions_pick_the_rows_that_spark_picks(spark, seed):
    table, texts = random_conditions.table(seed), random_conditions.conditions(seed, 120)
    zone, here = random_conditions.ZONES[seed % len(random_conditions.ZONES)], {}
    for text in texts:
        with contextlib.suppress(UserError):
            here[text] = matches(table, text, zone, "input_where").tolist()
    frame = compat.from_arrow(spark, table).coalesce(1).localCheckpoint()
    with session.configured(
        spark, {"spark.sql.codegen.factoryMode": "NO_CODEGEN", "spark.sql.codegen.wholeStage": "false"}
    ):
        there = on_spark(frame, list(here), zone)
    differences = {
        text: {name: value for name, value in row.items() if name in text} | {"local": mine}
        for text in there
        for row, mine, theirs in zip(table.to_pylist(), here[text], there[text])
        if mine != theirs
    }
    assert not differences, "\n".join(f"{zone}: {text} at {row}" for text, row in differences.items())
    assert len(there) > 0.6 * len(texts), "refusing is no way to agree"


def picked(engine, columns, condition, **options):
    table = pa.table({"action": list("abcd"), **columns})
    return "".join(
        action
        for _, action in in_order(events_from(table, spark=engine, input_where=condition, **options).for_scoring())
    )


@pytest.mark.parametrize(
    ("condition", "due"),
    [
        ("price > 100", "bc"),
        ("price in (100, 7) or price * 2 = 201", "abd"),
        ("id = 9007199254740993 or id % 10 = 7", "bd"),
        (r"trim(price) between 100 and 100.5 and price like '%\.%'", "b"),
        pytest.param(" or ".join(f"price = {k}" for k in range(101, 1500)), "c", id="long"),
    ],
)
def test_text_is_compared_as_the_number_that_it_spells(engine, condition, due):
    columns = {"price": ["100", "100.50", "1e3", " 7"], "id": [str(2**53), str(2**53 + 1), "1.5", "007"]}
    if "\\" in condition and engine is None:
        with pytest.raises(UserError, match="unusual escape"):
            picked(engine, columns, condition)
    else:
        assert picked(engine, columns, condition) == due


def test_times_in_a_condition_are_in_the_zone_of_the_log_and_the_session_keeps_its_own(engine):
    written = pa.array([f"2025-05-06T{hour:02}:30:00Z" for hour in (2, 9, 13, 14)])
    for times in written, written.cast(pa.timestamp("us", "UTC")):
        condition = "hour(time) = 9 or time < timestamp'2025-05-06 00:00:00'"
        assert picked(engine, {"time": times}, condition, time_zone="America/New_York") == "ac"
    assert engine is None or engine.conf.get(conditions.ZONE) == "UTC"


def test_a_reading_that_the_clocks_skipped_is_compared_as_it_is_written(engine):
    seen = pa.array([f"2024-03-10 {hour:02}:30:00" for hour in range(1, 5)]).cast(pa.timestamp("us"))
    assert (
        picked(engine, {"seen": seen}, "seen >= timestamp'2024-03-10 07:00:00Z'", time_zone="America/New_York") == "cd"
    )


def test_a_rule_that_names_no_column_or_looks_beyond_its_row_is_not_applied(engine, tmp_path):
    (tmp_path / "other.csv").write_text("u\n")
    wheres = [
        "user != 'u'",
        f"who in (select _c0 from csv.`{tmp_path / 'other.csv'}`)",
        "reflect('java.lang.Math', 'abs', -1) = '1'",
        "who = 'reflect(' or action = 'select 1'",
    ]
    (tmp_path / "log.csv").write_text("who,time,action\nu,1,a\n")
    events = read(tmp_path / "log.csv", spark=engine, user_col="who")
    _, applied, warnings = with_rules(
        events, [Rule(where, where) for where in wheres], Names.of(events.columns, with_rules=True)
    )
    assert [rule.where for rule in applied] == wheres[-1:]
    for warning, cause in zip(warnings, ["no column 'user'", "holds a query", "calls reflect"], strict=True):
        assert cause in warning
