"""Whatever the batches and partitions, Spark must make of a log what the local engine makes of it in one piece."""

import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from reading import NOON, engine_of, read, warned
from switchingflow import UserError
from switchingflow.data.histories import Histories
from switchingflow.engines.spark import distributed, rows
from switchingflow.engines.spark.runtime import compat, session
from switchingflow.io.tables.columns import ACTION, ID, KEY, ROLE, TIME, USER
from switchingflow.options import Settings
from switchingflow.reading import counting, reader

OPTIONS = {"attribute_cols": "device", "value_cols": "amount", "train_where": "kind = 'pin'", "max_rejected": 0.5}
WRITERS = {
    "parquet": lambda rows, path: rows.to_parquet(path, index=False),
    "csv": lambda rows, path: rows.assign(time=pd.to_datetime(rows.time, unit="s")).to_csv(path, index=False),
}


@pytest.fixture(autouse=True)
def small_batches(spark, monkeypatch):
    monkeypatch.setattr(distributed, "TABLE_BYTES", 10_000)
    monkeypatch.setattr(rows, "BLOCK_EVENTS", 1500)
    monkeypatch.setattr(reader, "SAMPLE_ROWS", 1500)
    with session.configured(spark, {"spark.sql.execution.arrow.maxRecordsPerBatch": "20"}):
        yield


def some_log(n=4000):
    """In no order, with many tied times, and with faults in every column."""
    random = np.random.default_rng(0)

    def drawn(values, *faults):
        return random.choice(np.array([*values * 20, *faults], object), n)

    columns = {"user": drawn([f"u{i}" for i in range(60)], None, " "), "action": drawn(list("abcdé"), None)}
    columns |= {"time": NOON + random.integers(0, 30, n), "device": drawn(["phone", "desk"], None)}
    amounts = drawn([1.0, 2.5], np.inf, np.nan).astype(float)
    return pd.DataFrame(columns | {"amount": amounts, "kind": drawn(["pin", "like"], None), "row": np.arange(n)})


def saved(log, folder, kind="parquet"):
    """File 10 comes before file 9, and the largest, which Spark reads first, is neither."""
    folder.mkdir()
    for number, own in zip((9, 10, 11, 12), np.split(np.arange(len(log)), [500, 1200, 3500])):
        WRITERS[kind](log.iloc[own], folder / f"{number}.{kind}")
    return folder


def packed(engine, events, n_blocks):
    with engine.packed(events, n_blocks, Settings(), None) as corpus:
        blocks = corpus.total(lambda block, _: [block])
    log = Histories.concatenate(blocks)
    return len(blocks), {name: np.asarray(each) for name, each in vars(log.select(np.argsort(log.keys))).items()}


def with_cells(log, column, values):
    return log.assign(**{column: log[column].mask(log.row.isin(values), log.row.map(values))})


CHANGES = {
    "as it is": (lambda log: log, {}, "infinite"),
    "float ids": (lambda log: with_cells(log, "user", {1: "12", 3900: "12.0"}), {}, "12.0"),
    "decomposed ids": (lambda log: log.replace({"user": {"u1": "\u00e9", "u2": "e\u0301"}}), {}, "infinite"),
    "case": (lambda log: with_cells(log, "device", {3777: "Desk"}), {}, "only in case"),
    "placeholder": (lambda log: log.assign(user=log.user.mask(log.row % 3 == 0, "guest")), {}, "'guest'"),
    "stray times": (lambda log: log.assign(time=log.time.where(log.row % 1000 > 0, 4 * NOON)), {}, "years away"),
    "newest first": (lambda log: log.sort_values("time", ascending=False), {}, "newest"),
    "one time a user": (
        lambda log: log.assign(time=NOON - log.row // 4, user=(log.row // 4).astype(str)),
        {},
        "newest",
    ),
    "order": (lambda log: log.assign(row=(-log.row).astype(str)), {"order_col": "row"}, "infinite"),
    "copies": (lambda log: pd.concat([log[:2000]] * 2), {}, "exact copies"),
    "copies dropped": (lambda log: pd.concat([log[:2000]] * 2), {"drop_copies": "row"}, "infinite"),
    "context": (lambda log: log, {"input_where": "kind = 'like'", "context_where": "row < 3000"}, "infinite"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_both_engines_give_the_same_events_counts_and_warnings(spark, tmp_path, name):
    change, options, word = CHANGES[name]
    folder = saved(change(some_log()), tmp_path / "log")
    here, there = (read(folder, spark=engine, **OPTIONS, **options).for_scoring() for engine in (None, spark))
    assert here.warnings == there.warnings and warned(here, word)
    assert (here.n_accepted, here.rejections) == (there.n_accepted, there.rejections)
    names = [USER, KEY, ACTION, ID, TIME, ROLE, *here.attributes.values(), *here.values.values()]
    assert here.ordered().select(names).equals(there.ordered().select(names))
    rejected = [
        each.rejected_rows().collect().to_pandas().sort_values(["row", "reason"], ignore_index=True)
        for each in (here, there)
    ]
    pd.testing.assert_frame_equal(*rejected)


@pytest.mark.parametrize(("kind", "n_blocks"), [("parquet", 70), ("csv", 3)])
def test_a_fit_gets_the_same_histories_in_one_block_a_partition_without_reading_again(spark, tmp_path, kind, n_blocks):
    folder = saved(some_log(), tmp_path / "log", kind)
    here, there = (read(folder, spark=engine, **OPTIONS).for_training() for engine in (None, spark))
    shutil.rmtree(folder)
    np.testing.assert_equal(packed(engine_of(spark), there, n_blocks), (n_blocks, packed(engine_of(None), here, 1)[1]))
    counts = [
        counting.first_of(counting.text_counts(each.usable, ACTION), counting.COMMONEST, 3) for each in (here, there)
    ]
    assert counts[0].to_pylist() == counts[1].to_pylist() and len(counts[0]) == 3


def test_every_partition_gets_its_own_share(spark):
    pairs = distributed.Distributed(spark.range(1, numPartitions=1), lambda _: [(n, [n]) for n in range(37)])
    shuffled = pairs.shuffled(37)
    assert compat.arrow_batches(shuffled.frame).mapPartitions(shuffled.task).glom().collect() == [
        [[n]] for n in range(37)
    ]


@pytest.mark.parametrize("most_at_driver", [1, 3])
def test_sums_over_many_partitions_are_added_in_rounds(spark, monkeypatch, most_at_driver):
    def totals(batches):
        return (sum(batch["id"].to_pylist()) for batch in batches)

    monkeypatch.setattr(distributed, "RESULTS_AT_DRIVER", 3)
    assert distributed.Distributed(spark.range(100, numPartitions=11), totals, 11).total(0, most_at_driver) == sum(
        range(100)
    )


@pytest.mark.parametrize("kind", WRITERS)
def test_an_engine_frees_what_it_cached_and_the_next_one_reads_the_files_anew(spark, tmp_path, kind):
    def n_cached():
        return len(spark.sparkContext._jsc.getPersistentRDDs())

    before, log = n_cached(), some_log().dropna().query("user != ' '")
    for n_rows in 50, 20:
        WRITERS[kind](log[:n_rows], tmp_path / f"log.{kind}")
        with engine_of(spark) as engine:
            assert engine.read_events(str(tmp_path), Settings()).n_accepted == n_rows and n_cached() > before
        assert n_cached() == before


def test_a_user_past_the_limit_is_refused_before_all_their_rows_have_come(monkeypatch):
    monkeypatch.setattr("switchingflow.limits.MAX_USER_EVENTS", 10)
    piece = pa.table({USER: ["ann", "bot", "bot", "bot"], KEY: [1, 2, 2, 2]})
    assert len(rows.gathered([piece] * 3, piece[:0])) == 12
    coming = iter([piece] * 100)
    with pytest.raises(UserError, match="user 'bot' has more than 10"):
        rows.gathered(coming, piece[:0])
    assert len(list(coming)) == 94
