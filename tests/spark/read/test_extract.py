"""A fit's one scan must give what Spark's own queries and its shuffle of rows give."""

import dataclasses
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from reading import NOON, read, warned
from switchingflow import UserError
from switchingflow.engines.spark.columns import FILE, KEY, ROW, SPLIT, USER
from switchingflow.engines.spark.phases import packing, pieces
from switchingflow.engines.spark.read import census, extract
from switchingflow.engines.spark.runtime import session
from switchingflow.io import doubts

OPTIONS = {"attribute_cols": "device", "value_cols": "amount", "train_where": "kind = 'pin'", "max_rejected": 0.5}
FITS = ["train_where"]
WRITERS = {
    "parquet": lambda rows, path: rows.to_parquet(path, index=False),
    "csv": lambda rows, path: rows.assign(time=pd.to_datetime(rows.time, unit="s")).to_csv(path, index=False),
}


@pytest.fixture(autouse=True)
def small_chunks(spark, monkeypatch):
    monkeypatch.setattr(extract, "CHUNK_BYTES", 20_000)
    with session.configured(spark, {"spark.sql.execution.arrow.maxRecordsPerBatch": "100"}):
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
    for number, rows in zip((9, 10, 11, 12), np.split(np.arange(len(log)), [500, 1200, 3500])):
        WRITERS[kind](log.iloc[rows], folder / f"{number}.{kind}")
    return folder


def blocks_of(events, partitions):
    blocks = packing.pack(events.for_training(), partitions).collect()
    return [{name: np.asarray(value) for name, value in vars(block).items()} for block in blocks]


@pytest.mark.parametrize(("kind", "partitions"), [("parquet", 1), ("parquet", 100), ("csv", 3)])
def test_the_blocks_are_those_of_the_shuffle_of_rows(spark, tmp_path, kind, partitions):
    events = read(spark, saved(some_log(), tmp_path / "log", kind), FITS, **OPTIONS)
    assert events.extract.chunks.count() > 4
    expected = blocks_of(dataclasses.replace(events, extract=None), partitions)
    np.testing.assert_equal(blocks_of(events, partitions), expected)


def test_the_input_is_not_read_again_for_the_fit(spark, tmp_path):
    log = some_log()
    events = read(spark, saved(log, tmp_path / "log"), FITS, **OPTIONS)
    shutil.rmtree(tmp_path / "log")
    usable = log.query("kind == 'pin' and user != ' '").dropna(subset=["user", "action"])
    assert sum(len(block["ids"]) for block in blocks_of(events, 3)) == len(usable) == events.for_training().n_accepted


@pytest.mark.parametrize("few_actions", [census.FEW_ACTIONS, 8])
def test_the_counts_and_warnings_are_those_of_sparks_queries(spark, tmp_path, monkeypatch, few_actions):
    monkeypatch.setattr(census, "FEW_ACTIONS", few_actions)
    monkeypatch.setattr(doubts, "SAMPLE_ROWS", 1500)
    log = some_log()
    log.loc[::3, "user"], log.loc[3777, "device"] = "guest", "Desk"
    folder, options = saved(log, tmp_path / "log"), OPTIONS | {"train_where": None, "input_where": "kind = 'like'"}
    found, expected = (read(spark, folder, needed, **options) for needed in (FITS, []))
    assert found.extract and not expected.extract
    assert found.has_many_actions == expected.has_many_actions == (few_actions == 8)
    assert found.warnings == expected.warnings
    assert warned(found, "'guest'") and warned(found, "infinite") and warned(found, "only in case")
    assert (found.tallies, found.for_scoring().tallies) == (expected.tallies, expected.for_scoring().tallies)
    if not found.has_many_actions:
        assert found.action_counts(None, 10).to_pylist() == expected.action_counts(None, 10).to_pylist()


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda log: log.replace({"user": {"u1": "12", "u2": "12.0"}}), {}),
        (lambda log: log.replace({"user": {"u1": "\u00e9", "u2": "e\u0301"}}), {}),
        (lambda log: log.assign(time=log.time.where(log.row % 1000 > 0, 4 * NOON)), {}),
        (lambda log: log.sort_values("time", ascending=False), {}),
        (lambda log: log.assign(row=-log.row), {"order_col": "row"}),
        (lambda log: log.assign(row=log.row % 7), {"drop_copies": "row"}),
    ],
    ids=["float", "decomposed", "stray time", "newest first", "order", "copies"],
)
def test_rows_that_a_later_step_changes_are_not_fitted_as_they_were_scanned(spark, tmp_path, change, options):
    events = read(spark, saved(change(some_log()), tmp_path / "log"), FITS, **OPTIONS, **options)
    assert events.extract is None


def test_no_rows_give_empty_blocks(spark, tmp_path):
    some_log()[:0].astype({"user": "string", "action": "string"}).iloc[:, :3].to_parquet(tmp_path / "log.parquet")
    events = read(spark, tmp_path / "log.parquet", FITS)
    assert events.extract and events.n_accepted == 0
    assert [len(block["ids"]) for block in blocks_of(events, 2)] == [0, 0]


def test_users_with_one_key_stay_apart():
    columns = {USER: list("bcaba"), KEY: [5, -1, 5, 5, 5], FILE: pa.array([0] * 5).dictionary_encode()}
    rows = pa.table(columns | {name: range(5) for name in (SPLIT, ROW, extract.SPREAD, "place")})
    assert pieces._sorted(rows, [FILE, SPLIT, ROW])["place"].to_pylist() == [1, 2, 4, 0, 3]


def test_a_user_past_the_limit_is_refused_before_all_their_rows_have_come(monkeypatch):
    monkeypatch.setattr("switchingflow.limits.MAX_USER_EVENTS", 10)
    piece = pa.table({USER: ["ann", "bot", "bot", "bot"], KEY: [1, 2, 2, 2]})
    assert len(pieces._gathered([piece] * 3, piece.schema)) == 12
    for n_pieces, n_left in ((4, 0), (100, 94)):
        coming = iter([piece] * n_pieces)
        with pytest.raises(UserError, match="user 'bot' has more than 10"):
            pieces._gathered(coming, piece.schema)
        assert len(list(coming)) == n_left
