"""Phase A in this process."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from switchingflow import limits
from switchingflow.data.histories import Histories
from switchingflow.data.rows import histories_of
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.engines.base import COMMON_VALUES, as_read, begin_fit
from switchingflow.engines.local.corpus import ThreadedCorpus, n_blocks_for, one_blas_thread
from switchingflow.engines.local.read.events import LocalEvents
from switchingflow.feedback.verdicts import Verdicts
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.columns import ACTION, ID
from switchingflow.options import FitSettings, Settings
from switchingflow.phases.fit import fitting
from switchingflow.store import history
from switchingflow.store.checkpoints import Checkpoints, fingerprint_of
from switchingflow.store.stored_model import StoredModel
from switchingflow.store.tables import ArrowTable

# Each block returns a whole table of counts from each sweep, so blocks are as large as a pass's arrays may be.
MOST_IN_BLOCK = 1_000_000


def fit(
    events: LocalEvents, settings: Settings, checkpoints: Location | None = None, verdicts: Verdicts | None = None
) -> StoredModel:
    events = events.with_learned_templates()
    vocabulary, rare = _vocabulary(events, settings)
    begin_fit(events, vocabulary, settings)
    fitted, table = fit_packed(
        lambda: histories_of(events.with_hashes()), events.n_accepted, vocabulary, settings, checkpoints, verdicts
    )
    return StoredModel(
        as_read(fitted, events, [_commonest(events.rows[name]) for name in events.attributes.values()]),
        table,
        ArrowTable.of(pa.table([rare], history.RARE_SCHEMA)) if len(rare) else None,
    )


def fit_packed(
    pack: Callable[[], Histories],
    n_events: int,
    vocabulary: Vocabulary,
    settings: Settings,
    checkpoints: Location | None,
    verdicts: Verdicts | None,
) -> tuple[fitting.Fitted, ArrowTable]:
    """Also returns the history table. The log is packed here, so that only its blocks stay in memory."""
    n_blocks = max(n_blocks_for(n_events, MOST_IN_BLOCK), settings.partitions or 1)
    store = checkpoints and Checkpoints(checkpoints, settings, "local", n_blocks)
    corpus = ThreadedCorpus.of(pack().split(store.partitions if store else n_blocks), settings)
    if store:
        store.bind(corpus.total(fingerprint_of) + (verdicts.fingerprint if verdicts else 0))
        corpus.checkpoints = store
    with one_blas_thread():
        fitted, with_states = fitting.fit(corpus, vocabulary, settings.fitting, verdicts)
    return fitted, ArrowTable.of(*with_states.total(lambda block, _: list(history.to_tables(block))))


def _vocabulary(events: LocalEvents, settings: FitSettings) -> tuple[Vocabulary, np.ndarray]:
    """Also the ids of the pooled actions."""
    by_action = events.rows.select([ID, ACTION]).unify_dictionaries().group_by([ID, ACTION])
    found = by_action.aggregate([([], "count_all")])
    ids, counts = found[ID].to_numpy(), found["count_all"].to_numpy()
    if not settings.max_actions:
        limits.check_action_count(events.action, len(ids), (counts >= settings.min_count).sum(), settings.min_count)
        limits.check_actions_recur(events.action, len(ids), events.n_accepted)
    names = found[ACTION].cast(pa.string()).to_numpy()
    vocabulary = Vocabulary.of(ids, names, counts, events.n_accepted, settings.min_count, settings.max_actions)
    return vocabulary, np.setdiff1d(ids, vocabulary.ids)


def _commonest(texts: pa.ChunkedArray) -> list[str]:
    found = texts.drop_null().value_counts()
    counts = pa.table({"text": found.field("values").cast(pa.string()), "count": found.field("counts")})
    return counts.sort_by([("count", "descending"), ("text", "ascending")])["text"][:COMMON_VALUES].to_pylist()
