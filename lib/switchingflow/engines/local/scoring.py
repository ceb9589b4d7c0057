"""Scores blocks of users in this process."""

from __future__ import annotations

import functools
import itertools

import numpy as np
import pyarrow as pa

from switchingflow import progress
from switchingflow.data.rows import numbers, user_offsets
from switchingflow.data.sequences import TARGET
from switchingflow.engines.base import Scored
from switchingflow.engines.heap import return_memory
from switchingflow.engines.local.corpus import n_blocks_for, threaded
from switchingflow.findings.block_detector import BlockDetector
from switchingflow.findings.passes import InMemory, Kept
from switchingflow.io.tables import large
from switchingflow.io.tables.columns import ID, ROLE, USER
from switchingflow.io.tables.table import ArrowTable, Table
from switchingflow.io.tables.texts import encoded
from switchingflow.reading.events import Events
from switchingflow.reading.order import user_order
from switchingflow.reading.rows import Step
from switchingflow.store.stored_model import StoredModel

MOST_IN_BLOCK = 100_000  # with their users' histories, a block's arrays stay within a few hundred MB


def scored(model: StoredModel, events: Events, rows: pa.Table, detector: BlockDetector) -> Scored:
    """The flags come in the `user_order` of the targets."""
    rows = large.combined(rows)
    inputs, working, order = (
        rows.select(events.columns),
        rows.drop_columns(events.columns),
        user_order(rows, events.order),
    )
    users = encoded(rows[USER]).take(order)
    offsets, is_target = user_offsets(users), numbers(rows, ROLE) == TARGET
    cuts = np.unique(
        offsets[np.searchsorted(offsets, np.linspace(0, len(rows), n_blocks_for(len(rows), MOST_IN_BLOCK) + 1))]
    )
    blocks = [order[start:end] for start, end in itertools.pairwise(cuts)]
    progress.begin("scoring", steps=len(blocks))
    history_of, advance = model.histories(users.take(offsets[:-1]).cast(pa.string())), progress.advancing()
    rare = model.rare_actions.collect()["action"].to_numpy() if model.rare_actions else np.empty(0, np.int64)
    return_memory()  # of the fit, which would come on top of the flags

    def score(places: np.ndarray, detector: BlockDetector) -> tuple[np.ndarray, pa.Table, Kept]:
        is_rare = np.isin(numbers(block := working.take(places), ID), rare)
        flags, kept = detector(
            block, lambda new: history_of(new.users), is_rare, lambda some: large.taken(inputs, places[some])
        )
        advance()
        return places[is_target[places]], flags, kept

    with threaded([], model.fitted.metadata.settings) as workers:
        results = workers.each(score, blocks, detector)
    return_memory()
    by_block = [each[:2] for each in results if len(each[0])] or [(order[:0], detector.no_flags)]

    def flags(step: Step, names: list[str]) -> Table:
        def part(places: np.ndarray, added: pa.Table, columns: list[str] | None) -> pa.Table:
            added = step(added)
            if columns and set(columns) <= set(added.column_names):
                return added.select(columns)
            table = pa.table([*large.taken(inputs, places).columns, *added.columns], [*names, *added.column_names])
            return table.select(columns or table.column_names)

        return ArrowTable([functools.partial(part, *each) for each in by_block])

    return Scored(InMemory(each[2] for each in results), flags)
