"""Packs an extract into blocks. Spark moves each chunk's piece for a block as one value, and sorts no rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyspark

from switchingflow import limits
from switchingflow.data.histories import Histories
from switchingflow.data.rows import histories_of
from switchingflow.engines.local.read.order import sorted_rows
from switchingflow.engines.spark.read.extract import SPREAD, Extract
from switchingflow.engines.spark.runtime import worker
from switchingflow.io.tables.columns import FILE, KEY, ROW, SPLIT, USER
from switchingflow.io.tables.texts import encoded, integers

MOST_BLOCKS = 1000  # with more, a piece has only a few hundred rows, and their number grows as the log's square


def pack(extract: Extract, order: Sequence[str], partitions: int) -> pyspark.RDD[Histories]:
    """The blocks that the shuffle of rows would give."""
    schema = extract.schema

    def pieces_of(rows: pa.Table) -> Iterator[tuple[int, pa.Table]]:
        blocks, rows = (integers(rows[SPREAD]) % partitions).astype(np.int16), rows.combine_chunks()
        places = np.split(np.argsort(blocks, kind="stable"), np.bincount(blocks).cumsum())
        return ((block, rows.take(own)) for block, own in enumerate(places) if len(own))

    def to_block(pieces: Iterable[pa.Table]) -> list[Histories]:
        worker.prepare()
        return [histories_of(_sorted(_gathered(pieces, schema), order))]

    return extract.tables().flatMap(pieces_of).partitionBy(partitions, int).values().mapPartitions(to_block)


def _gathered(pieces: Iterable[pa.Table], schema: pa.Schema) -> pa.Table:
    """A user past the limit is refused before the rest of their rows can fill the memory."""
    tables, n_unchecked = [schema.empty_table()], 0
    for piece in pieces:
        tables.append(piece)
        if (n_unchecked := n_unchecked + len(piece)) > limits.MAX_USER_EVENTS:
            _check_longest_user(pa.concat_tables(tables))
            n_unchecked = 0
    _check_longest_user(rows := pa.concat_tables(tables))
    return rows


def _check_longest_user(rows: pa.Table) -> None:
    if len(rows) > limits.MAX_USER_EVENTS:
        key, n_events = pc.mode(rows[KEY])[0].values()
        limits.check_user_size(rows[USER][pc.index(rows[KEY], key).as_py()].as_py(), n_events.as_py())


def _ranks(found: pa.DictionaryArray, *before: np.ndarray) -> np.ndarray:
    """Of each row among the distinct values, which the keys `before` order first."""
    keys = pa.table([*before, found.dictionary], names=list(map(str, range(len(before) + 1))))
    places = pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]).to_numpy()
    return np.argsort(places).astype(np.int32)[found.indices.to_numpy()]


def _sorted(rows: pa.Table, order: Sequence[str]) -> pa.Table:
    """By key, user and `order`."""
    users = encoded(rows[USER])
    keys = np.zeros(len(users.dictionary), np.int64)
    keys[users.indices.to_numpy()] = integers(rows[KEY])
    within = [_ranks(rows[FILE].combine_chunks()) if name == FILE else integers(rows[name]) for name in order]
    places = sorted_rows(np.arange(len(rows)), _ranks(users, keys), within)
    del within
    others = rows.drop_columns([USER, SPREAD, FILE, SPLIT, ROW])
    return others.append_column(USER, users).take(places)
