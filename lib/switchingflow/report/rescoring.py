"""Scores one user again, to see what a stored score was made of."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from switchingflow.data.rows import histories_of, numbers
from switchingflow.data.sequences import Timelines
from switchingflow.engines.base import Engine
from switchingflow.engines.local.engine import LocalEngine
from switchingflow.errors import NeedsSpark, UserError
from switchingflow.evidence.combining import Scorer
from switchingflow.evidence.sequence import attribution
from switchingflow.io.tables.columns import ROLE
from switchingflow.io.tables.fields import field, find_column
from switchingflow.io.tables.ids import as_text
from switchingflow.io.tables.table import ArrowTable
from switchingflow.kinds import number_of
from switchingflow.phases.detect.detecting import joined
from switchingflow.phases.detect.outputs import FLAG_COLUMNS
from switchingflow.reading.events import Events
from switchingflow.report.sources import Source
from switchingflow.store.stored_model import StoredModel

TOLERANCE = 1e-3
LEVELLING = "levelling by group"  # some stored calibrations move each score within its group
SEQUENCE = "the sequence"
VERDICTS, OTHER_SOURCES = "weights from verdicts", "counts and values"


class Evidence(NamedTuple):
    shares: dict[str, float]  # of the score
    words: dict[str, str]  # by each source that finds the event odd
    window: tuple[str, int, int] | None  # a source's kind, and the first and last position that it counted


def _words(
    model: StoredModel, source: Source, rows: pa.Table, judged: Timelines, target: int, position: int
) -> dict[str, str]:
    scorer, row = model.fitted.scorer, rows.filter(rows["position"].to_numpy() == position)
    names = {name: f"input_{name}" if name.casefold() in FLAG_COLUMNS else name for name in source.reading.attributes}
    attributes = {
        name: as_text(field(row, find_column(row, own, "attribute_cols")), source.reading.exact_ids).to_pylist()
        for name, own in names.items()
    }
    texts, event = model.flagger.texts(attributes), judged.targets[[target]]
    sources = {SEQUENCE: scorer.sequence} | {each.label: each for each in scorer.sources.values()}
    return {
        label: each.reasons(judged, event, texts)[0]
        for label, each in sources.items()
        if each.judge(judged).log_ratio[target] > 0
    }


def _window(scorer: Scorer, judged: Timelines, target: int, position: int) -> tuple[str, int, int] | None:
    event = int(judged.targets[target])
    for source in scorer.sources.values():
        if (ends := source.window(judged, event)) and source.judge(judged).log_ratio[target] > 0:
            return source.kind, position + ends[0] - event, position + ends[1] - event
    return None


def _readings(source: Source, rows: pa.Table) -> Iterator[tuple[Engine, Events]]:
    """Yields the user's rows of the flags table, and then the input, for context and times that need it all."""
    reading, names = source.reading, source.summary["columns"]
    if not reading.context_where:
        attributes, values = (
            ",".join(f"input_{name}" if name.casefold() in FLAG_COLUMNS else name for name in own) or None
            for own in (reading.attributes, reading.values)
        )
        as_flagged = reading.replace(
            user_col=names["user"],
            action_col=names["action"],
            time_col=",".join(names[part] for part in ("date", "time") if names.get(part)) or "none",
            order_col="position",
            attribute_cols=attributes,
            value_cols=values,
            templates=False,
            user_pattern=None,
            drop_copies=None,
            train_where=None,
            input_where=None,
        )
        with contextlib.suppress(UserError):
            yield LocalEngine(), LocalEngine().events_of(ArrowTable.of(rows), as_flagged)
    try:
        yield source.engine, source.events()
    except NeedsSpark:
        raise
    except UserError:
        return


def _timelines(model: StoredModel, engine: Engine, events: Events, user: str) -> Timelines | None:
    if not len(rows := events.with_templates(model.fitted.metadata.templates).ordered([user])):
        return None
    new, timed = histories_of(rows), model.fitted.metadata.timed and events.time is not None
    return joined(model.histories(new.users)(new.users), new, numbers(rows, ROLE).astype(np.uint8), timed)


def evidence(source: Source, rows: pa.Table, user: str, position: int, score: float) -> Evidence:
    """Returns the parts of the `score` of one of the user's `rows`, but only if they reproduce it."""
    model = source.model
    assert model
    scorer = model.fitted.scorer
    if not (scorer.sequence.classifier or scorer.sources):
        return Evidence({attribution.NULL_MODEL: score}, {}, None)
    for engine, events in _readings(source, rows):
        timelines = _timelines(model, engine, events, user)
        if timelines is None or position >= len(timelines.targets):
            continue
        if abs((found := model.flagger(timelines, 0.0)).score[position] - score) > TOLERANCE:
            continue
        judged, asked = model.flagger.as_judged(timelines)
        target = int(np.flatnonzero(asked)[position])
        told = _words(model, source, rows, judged, target, position), _window(scorer, judged, target, position)
        label = {number_of(each.kind): each.label for each in scorer.sources.values()}.get(found.kind[position])
        if (is_clear := scorer.clear_events(judged))[target]:
            return Evidence({label or OTHER_SOURCES: score}, *told)
        judged, target = judged.without_targets(is_clear), target - int(is_clear[:target].sum())
        if scorer.sequence.classifier and (first := model.fitted.holdout_scorer):
            held_out = model.fitted.held_out
            shares = attribution.attribute(scorer.sequence, first.sequence, held_out, judged.windows(), target)
        else:
            shares = {attribution.NULL_MODEL: float(scorer.sequence.judge(judged).log_ratio[target])}
        cause = VERDICTS if scorer.weights else OTHER_SOURCES if scorer.sources else LEVELLING
        rest = score - sum(shares.values())
        return Evidence(shares | ({label or cause: rest} if abs(rest) > TOLERANCE else {}), *told)
    raise UserError(
        f"this score cannot be taken apart without the input as it was, and {source.summary['settings']['input']} "
        "has moved or changed; put it back, or run detect again"
    )
