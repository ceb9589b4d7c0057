"""Phase C in this process."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow import progress
from switchingflow.data.counts import add
from switchingflow.data.histories import Histories
from switchingflow.data.rows import histories_of, numbers, user_offsets
from switchingflow.data.sequences import TARGET
from switchingflow.engines.heap import return_memory
from switchingflow.engines.local.corpus import ThreadedCorpus, n_blocks_for, one_blas_thread
from switchingflow.engines.local.read.events import LocalEvents, filtered
from switchingflow.evidence.silence.absences import Seen
from switchingflow.evidence.silence.rhythms import Rhythms
from switchingflow.feedback.rules import Rule
from switchingflow.findings.block import Findings, at_cutoff
from switchingflow.findings.block_detector import BlockDetector
from switchingflow.findings.concluding import Here, conclude
from switchingflow.findings.incidents import MOST_SERIOUS_FIRST
from switchingflow.findings.silences import Row, as_incidents, silences
from switchingflow.io.tables import large
from switchingflow.io.tables.columns import ROLE, ROW, USER
from switchingflow.options import DecisionSettings
from switchingflow.phases.detect.outputs import Names
from switchingflow.store import history as codec
from switchingflow.store.outputs import Detection, changes_table, no_findings
from switchingflow.store.stored_model import StoredModel
from switchingflow.store.tables import ArrowTable

MOST_IN_BLOCK = 100_000  # with their users' histories, a block's arrays stay within a few hundred MB


def stored_histories(model: StoredModel, users: pa.Array) -> Callable[[pa.Array], Histories]:
    """Reads these users' rows of the history once. The result unpacks those of any of them, in the order asked."""
    stored = model.history.rows_of(pa.table({"user": users}))
    known, parts = stored["user"].combine_chunks().cast(pa.string()), stored.to_batches()
    starts = np.cumsum([0, *map(len, parts)])

    def of(wanted: pa.Array) -> Histories:
        places = pc.index_in(known, wanted)
        rows = np.flatnonzero(places.is_valid().to_numpy(zero_copy_only=False))
        own = np.split(rows, np.searchsorted(rows, starts[1:-1]))
        table = pa.Table.from_batches([p.take(r - at) for p, r, at in zip(parts, own, starts)], stored.schema)
        chosen = np.full(len(wanted), -1)
        chosen[places.drop_null().to_numpy()] = np.arange(len(rows))
        return codec.from_table(table, model.widths).select(chosen)

    return of


def _used_rows(table: pa.Table, rows: np.ndarray) -> tuple[pa.Table, np.ndarray]:
    """These rows alone, and the place among them of each row of the table. The others may be most of it."""
    is_used = np.zeros(len(table), bool)
    is_used[rows] = True
    return large.combined(*filtered(is_used, table)), np.cumsum(is_used) - 1


def _seen_in(model: StoredModel, blocks: list[pa.Table], rhythms: Rhythms) -> Seen:
    return functools.reduce(add, ThreadedCorpus.of([], model.fitted.metadata.settings).each(Seen.of, blocks, rhythms))


def _with_silences(incidents: pa.Table, silent: list[Row], events: LocalEvents) -> ArrowTable:
    more = as_incidents(silent, incidents.schema, events.settings.time_zone)
    return ArrowTable.of(pa.concat_tables([incidents, more]).sort_by(MOST_SERIOUS_FIRST))


def detect(
    model: StoredModel,
    events: LocalEvents,
    names: Names,
    settings: DecisionSettings,
    rules: Sequence[Rule] = (),
) -> Detection:
    """The flags come in the order of the targets among `events.rows`."""
    detector, rows = BlockDetector.of(model.fitted, model.flagger, events, settings, rules), events.with_hashes()
    users = rows[USER].combine_chunks()
    offsets, n_blocks = user_offsets(users), n_blocks_for(len(rows), MOST_IN_BLOCK)
    cuts = np.unique(offsets[np.searchsorted(offsets, np.linspace(0, len(rows), n_blocks + 1))])
    blocks = [rows.slice(start, end - start) for start, end in itertools.pairwise(cuts)]
    silent = silences(model.fitted, events, functools.partial(_seen_in, model, blocks), settings, rules)
    blocks = [block for block in blocks if (numbers(block, ROLE) == TARGET).any()]
    progress.begin("scoring", steps=len(blocks))
    history_of = stored_histories(model, users.take(offsets[:-1]).cast(pa.string()))
    rare = model.rare_actions.collect()["action"].to_numpy() if model.rare_actions else np.empty(0, np.int64)
    inputs, place_of = _used_rows(events.table, numbers(rows, ROW))
    advance = progress.advancing()
    return_memory()  # of the fit, which would come on top of the flags

    def score(block: pa.Table, detector: BlockDetector) -> tuple[pa.Table, np.ndarray, Findings]:
        new, places = histories_of(block), place_of[numbers(block, ROW)]
        is_rare = np.isin(new.ids, rare)
        flags, findings = detector(
            block, new, history_of(new.users), is_rare, lambda some: large.taken(inputs, places[some])
        )
        advance()
        return pa.table(flags), places[numbers(block, ROLE) == TARGET], findings

    workers = ThreadedCorpus.of([], model.fitted.metadata.settings)
    with one_blas_thread():
        scored = workers.each(score, blocks, detector)
    return_memory()
    findings = Here(each for _, _, each in scored)
    found, changes = conclude(model.fitted, detector, settings, findings.total, events)
    cutoff, all_names = found["p_value_cutoff"], [*names.carried.values(), *names.added.values()]
    if not scored:
        nothing = no_findings(inputs.slice(0, 0), names, detector.shown, found, detector.carried.values())
        return nothing._replace(incidents=_with_silences(nothing.incidents.collect(), silent, events), eventless=silent)

    def part(flags: pa.Table, places: np.ndarray, columns: list[str] | None) -> pa.Table:
        flags = (
            at_cutoff(flags, cutoff, {name: name for name in names.added}) if settings.fdr else flags
        ).rename_columns(list(names.added.values()))
        if columns and set(columns) <= set(flags.column_names):
            return flags.select(columns)
        return pa.table([*large.taken(inputs, places).columns, *flags.columns], all_names).select(columns or all_names)

    incidents = pa.concat_tables(findings.each(lambda each: each.incidents_at(cutoff, changes)))
    return Detection(
        ArrowTable([functools.partial(part, flags, places) for flags, places, _ in scored]),
        _with_silences(incidents, silent, events),
        ArrowTable.of(pa.concat_tables(findings.each(lambda each: each.users_at(cutoff)))),
        changes_table(changes, detector.shown.time(inputs.slice(0, 0)).type),
        found,
        lambda empty: findings.total(lambda each: each.user_days_at(cutoff, changes, empty), empty),
        silent,
    )
