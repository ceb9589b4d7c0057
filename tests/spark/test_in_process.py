"""pandas tables are read and scored without Spark, and must come out as they would with it."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import logs
from switchingflow import UserError, compare_models, find_outliers
from switchingflow.evaluation.injection import inject
from switchingflow.local import reading
from switchingflow.options import ReadSettings, Settings
from switchingflow.spark.columns import ACTION, ID, TIME, USER
from switchingflow.spark.read.events import events_of
from switchingflow.spark.read.frames import as_spark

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
}


@pytest.mark.parametrize("name", TABLES)
def test_both_readers_give_the_same_events_and_warnings(spark, name):
    columns, options = TABLES[name]
    table = pd.DataFrame({"user": "u", "time": range(5), "action": list("abcde")} | columns)
    settings = ReadSettings(max_rejected=1, **options)
    here, there = reading.events_of(table, settings), events_of(as_spark(table, Settings()), settings)
    rows = there.accepted.orderBy(USER, *there.order).select(USER, TIME, ACTION, ID).collect()
    assert list(zip(here.rows.user, here.rows.time, here.rows.action, here.histories().ids)) == list(map(tuple, rows))
    assert (here.warnings, here.problems.value_counts().to_dict()) == (there.warnings, there.rejections)


@pytest.mark.parametrize(
    "options", [{"attribute_cols": "resource", "complete": True, "fdr": 0.2}, {"model": "tribeflow", "window": 2}]
)
def test_pandas_gets_the_flags_that_spark_gives(spark, options):
    log = inject(logs.process_log(600), "swap", 0.06, 0).assign(row=lambda log: log.index)
    log.loc[3, "action"] = None
    options |= {"environments": 4, "sweeps": 4}
    there = (
        find_outliers(as_spark(log, Settings()), partitions=3, **options)
        .toPandas()
        .sort_values("row", ignore_index=True)
    )
    here = find_outliers(log, **options)
    assert here.is_outlier.any() and list(here) == list(there)
    for name in here.columns[len(log.columns) :]:
        assert [repr(np.asarray(each).tolist()) for each in here[name].drop(3)] == [
            repr(np.asarray(each).tolist()) for each in there[name].drop(3)
        ], name


def test_a_comparison_is_the_same_on_both(spark):
    here, there = (
        compare_models(each, ["ngram"], window=1)
        for each in (logs.genre_log(), spark.createDataFrame(logs.genre_log()))
    )
    pd.testing.assert_frame_equal(here, there)


def test_neither_java_nor_pyspark_is_needed_until_a_table_asks_for_them(tmp_path):
    program = (
        "import sys; sys.modules['pyspark'] = None; import logs;"
        "from switchingflow import compare_models, find_outliers;"
        "log = logs.genre_log(); print(len(find_outliers(log, model='bag')), len(compare_models(log, ['bag'])));"
        "find_outliers(log, input_where='time > 3')"
    )
    environment = {name: value for name, value in os.environ.items() if name != "JAVA_HOME"} | {"PATH": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
    assert done.stdout == "4800 11\n" and "SQL conditions and time patterns need Spark and Java" in done.stderr


def test_a_table_that_only_spark_can_read_is_left_to_it(spark):
    log = logs.genre_log()
    assert find_outliers(log, input_where="time >= 30", model="bag").index.equals(log.index[log.time >= 30])
    with pytest.raises(UserError, match=r"no column 'who'.*user, time, action"):
        find_outliers(log, user_col="who")
