"""From events to a fitted and a calibrated model."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow import limits, progress
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.engines.base import Engine
from switchingflow.errors import UserError
from switchingflow.feedback.verdicts import Verdicts
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.columns import ACTION, ID
from switchingflow.io.tables.table import Table
from switchingflow.io.tables.texts import whole
from switchingflow.io.templates import advice
from switchingflow.options import FitSettings, Settings
from switchingflow.phases.calibrate.calibrating import calibrate
from switchingflow.phases.fit.fitting import Fitted, fit
from switchingflow.reading import counting
from switchingflow.reading.counting import TEXT, First
from switchingflow.reading.events import Events
from switchingflow.reading.profile import COUNT
from switchingflow.reading.rows import Batches
from switchingflow.store.checkpoints import Checkpoints, fingerprint_of
from switchingflow.store.stored_model import StoredModel

COMMON_VALUES = 1000  # of each attribute, which the model remembers
NUMBER = r"[-+$€£(]{0,2}\d[\d, ]*(\.[\d,]*)?([eE][-+]?\d+)?[ %)€]{0,2}"  # as people write them, but no IP address


@contextlib.contextmanager
def fitting(
    engine: Engine,
    events: Events,
    settings: Settings,
    checkpoints: Location | None = None,
    verdicts: Verdicts | None = None,
) -> Iterator[StoredModel]:
    """The model's tables last until the block ends. Write them, or have the engine keep them."""
    events.check_rejected()
    if not events.n_accepted:
        condition = " under --train-where" if events.settings.train_where else ""
        raise UserError(f"there are no events to learn from in {events.name}{condition}")
    n_blocks, events = engine.n_blocks(events, settings), events.with_learned_templates()
    actions = counting.text_counts(events.usable, ACTION)
    vocabulary, rare_actions = _vocabulary(events, actions, settings)
    n_events, n_actions = f"{events.n_accepted:,}", f"{vocabulary.n_candidates:,}"
    progress.log.info("fitting %s to %s events of %s actions", settings.model, n_events, n_actions)

    store = Checkpoints(checkpoints, settings, engine.block_layout, n_blocks) if checkpoints else None
    with engine.packed(events, store.partitions if store else n_blocks, settings, store) as corpus:
        if store:
            store.bind(corpus.total(fingerprint_of) + (verdicts.fingerprint if verdicts else 0))
        fitted, with_states = fit(corpus, vocabulary, settings.fitting, verdicts)
        yield StoredModel(_as_read(fitted, events, actions), engine.history_of(with_states), rare_actions)


def calibrated(engine: Engine, model: StoredModel, settings: Settings) -> StoredModel:
    with engine.calibrating(model) as (workers, log):
        found = calibrate(workers, log, model.fitted, settings.calibration, settings.alpha, settings.seed)
    return dataclasses.replace(model, calibration=found)


def _vocabulary(events: Events, actions: Batches, settings: FitSettings) -> tuple[Vocabulary, Table | None]:
    """Returns the vocabulary, and the ids of any pooled actions. Those are rare, but not new."""
    fewest, most = settings.min_count, settings.max_actions or limits.MAX_ACTIONS

    def counted(table: pa.Table) -> tuple[int, int, First]:
        frequent = table.filter(pc.field(COUNT) >= fewest)
        return len(table), len(frequent), First.of(frequent, counting.COMMONEST, most)

    n_distinct, n_frequent, commonest = actions.total(counted)
    if not settings.max_actions:
        limits.check_action_count(events.action, n_distinct, n_frequent, fewest)
        limits.check_actions_recur(events.action, n_distinct, events.n_accepted)
    ids, names, counts = (commonest.rows[name].to_numpy() for name in (ID, TEXT, COUNT))
    vocabulary = Vocabulary.of(ids, names, counts, events.n_accepted, fewest, settings.max_actions)
    if vocabulary.pooled == n_distinct:
        return vocabulary, None
    return vocabulary, actions.rows(lambda table: pa.table({"action": np.setdiff1d(table[ID].to_numpy(), ids)})).table()


def _as_read(fitted: Fitted, events: Events, actions: Batches) -> Fitted:
    """Adds what reading the log found to the metadata."""
    by_attribute = (counting.text_counts(events.usable, working) for working in events.attributes.values())
    common_values = [
        counting.first_of(each, counting.COMMONEST_BY_TEXT, COMMON_VALUES)[TEXT].to_pylist() for each in by_attribute
    ]
    warnings = events.warnings + [
        f"{name!r} holds thousands of numbers, which --attribute-cols takes for unrelated names; if their size "
        "matters, give it to --value-cols"
        for name, texts in zip(events.attributes, common_values)
        if len(texts) == COMMON_VALUES and sum(bool(re.fullmatch(NUMBER, each)) for each in texts) > 0.9 * len(texts)
    ]
    counts = fitted.scorer.model.vocabulary.counts
    if not events.templates and (rare_share := counts[-1] / max(counts.sum(), 1)) >= advice.LEAST_SHARE:
        rare = counting.first_of(actions, counting.RAREST, advice.SAMPLE_ACTIONS)
        rarest = whole(rare.filter(pc.equal(rare[COUNT], rare[COUNT][0]))[TEXT])
        warnings += advice.advice(rarest, rare_share, events.action)
    metadata = dataclasses.replace(
        fitted.metadata,
        reading=events.settings,
        templates=events.templates,
        timed=events.time is not None,
        rejected=events.rejections,
        warnings=warnings + fitted.metadata.warnings,
        common_values=common_values,
    )
    return dataclasses.replace(fitted, metadata=metadata)
