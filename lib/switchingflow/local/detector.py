"""The three phases on tables in memory."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow import limits, progress
from switchingflow.data.histories import Histories
from switchingflow.data.sequences import TARGET, Timelines
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.errors import UserError
from switchingflow.local.reading import NAME, Events, events_of, hashed
from switchingflow.local.threads import ThreadedCorpus, one_blas_thread
from switchingflow.method import calibrating, fitting, summary
from switchingflow.method.detecting import EventFlagger, joined
from switchingflow.method.outputs import IN_SAMPLE_CELLS, Block, flag_block
from switchingflow.options import DecisionSettings, FitSettings, Settings

FEWEST_IN_BLOCK, MOST_IN_BLOCK = 20_000, 200_000


class Detection(NamedTuple):
    flags: pa.Table  # the added columns, for the rows of `Events.rows`
    users: pa.Table
    summary: dict[str, Any]


@dataclass(frozen=True)
class LocalDetector:
    fitted: fitting.Fitted
    history: Histories

    @classmethod
    def fit(cls, log: pd.DataFrame, **options: Any) -> LocalDetector:
        settings = Settings.of(options)
        return cls.of(events_of(log, settings.reading), settings.fitting)

    @classmethod
    def of(cls, events: Events, settings: FitSettings) -> LocalDetector:
        if events.rows.empty:
            raise UserError(f"there are no events to learn from in {NAME}")
        corpus = _corpus(events.histories(), settings)
        with one_blas_thread():
            fitted, with_states = fitting.fit(corpus, _vocabulary(events, settings), settings)
        fitted = fitted.as_read(
            events.settings, events.timed, events.problems.value_counts().to_dict(), events.warnings
        )
        return cls(fitted, Histories.concatenate(with_states.total(lambda block, _: [block])))

    def replace(self, **parts: Any) -> LocalDetector:
        return dataclasses.replace(self, fitted=dataclasses.replace(self.fitted, **parts))

    def flagger(self, alpha: float = 0.05) -> EventFlagger:
        settings = self.fitted.metadata.settings
        corpus = _corpus(self.history, settings)
        with one_blas_thread():
            calibration = calibrating.calibrate(corpus, corpus, self.fitted, settings.calibration, alpha, settings.seed)
        return EventFlagger(self.fitted.scorer, calibration)

    def _history_of(self, new: Histories) -> Histories:
        return self.history.select(pc.index_in(new.users, self.history.users).fill_null(-1).to_numpy())

    def timelines(self, log: pd.DataFrame) -> Timelines:
        """The events as targets, for a log in which each user's rows are together and in order."""
        events = events_of(log, self.fitted.metadata.reading)
        new = dataclasses.replace(events, rows=events.rows.sort_values("row")).histories()
        timed = self.fitted.metadata.timed and events.timed
        return self.fitted.scorer.model.vocabulary.encode(
            joined(self._history_of(new), new, np.full(len(new.ids), TARGET, np.uint8), timed)
        )

    def detect(self, flagger: EventFlagger, events: Events, settings: DecisionSettings) -> Detection:
        """There must be events."""
        metadata, cutoff = self.fitted.metadata, summary.explained_up_to(flagger.calibration, settings)
        progress.begin("scoring")
        new = events.histories()
        is_rare, corpus = np.isin(new.ids, self.history.ids), _corpus(new, metadata.settings)
        texts = {
            name: pa.array(events.rows[own], pa.string())
            for name, own in zip(events.attributes, events.attribute_columns)
        }
        ends = np.cumsum([len(block.ids) for block in corpus.blocks])

        def flag(number: int, flagger: EventFlagger) -> Block:
            block = corpus.blocks[number]
            rows, roles = slice(ends[number] - len(block.ids), ends[number]), np.full(len(block.ids), TARGET, np.uint8)
            attributes = {name: values[rows] for name, values in texts.items()}
            return flag_block(
                flagger,
                self._history_of(block),
                block,
                roles,
                metadata.timed and events.timed,
                cutoff,
                is_rare[rows],
                attributes,
            )

        with one_blas_thread():
            blocks = corpus.each(flag, range(len(ends)), flagger)
        flags, users = (
            pa.concat_tables([pa.table(getattr(block, name)) for block in blocks]) for name in ("flags", "users")
        )
        cells, p_values = np.concatenate([block.cells for block in blocks]), flags["p_value"].to_numpy()
        if settings.fdr:
            n_in_sample = int(np.isin(cells, IN_SAMPLE_CELLS).sum())
            cutoff = summary.fdr_cutoff(
                flagger.calibration, *np.unique(p_values, return_counts=True), n_in_sample, settings.fdr
            )
            flags, users = _at_cutoff(flags, users, cutoff)
        marks = pa.table(
            {
                "cell": cells,
                "kind": flags["kind"],
                "p_value": pa.array(p_values, mask=p_values > cutoff),
                "within_alpha": p_values <= settings.alpha,
            }
        )
        tallies = (
            marks.group_by(marks.column_names).aggregate([([], "count_all")]).rename_columns({"count_all": "count"})
        )
        return Detection(
            flags,
            users,
            summary.of_detection(self.fitted, flagger.calibration, settings, cutoff, tallies, events.timed),
        )


def _at_cutoff(flags: pa.Table, users: pa.Table, cutoff: float) -> tuple[pa.Table, pa.Table]:
    flagged = flags["p_value"].to_numpy() <= cutoff
    kept = pa.array(np.arange(len(flags)), mask=~flagged)
    changed = {"is_outlier": flagged} | {name: flags[name].take(kept) for name in ("expected", "reason", "kind")}
    n_flags = np.add.reduceat(flagged, np.flatnonzero(flags["position"].to_numpy() == 0), dtype=np.int64)
    return pa.table(dict(zip(flags.column_names, flags.columns)) | changed), users.set_column(
        users.column_names.index("flags"), "flags", pa.array(n_flags)
    )


def _corpus(log: Histories, settings: FitSettings) -> ThreadedCorpus:
    n_threads = limits.n_cores()
    n_blocks = max(min(n_threads, len(log.ids) // FEWEST_IN_BLOCK), 1)
    n_blocks *= -(-len(log.ids) // (MOST_IN_BLOCK * n_blocks))
    # The default model only reads what it shares.
    return ThreadedCorpus(log.split(n_blocks), n_threads, isolated=settings.model != "switchingflow")


def _vocabulary(events: Events, settings: FitSettings) -> Vocabulary:
    counts = events.rows.action.value_counts()
    if not settings.max_actions:
        limits.check_action_count(events.action, len(counts), (counts >= settings.min_count).sum(), settings.min_count)
        limits.check_actions_recur(events.action, len(counts), len(events.rows))
    names = counts.index.to_series()
    return Vocabulary.of(
        hashed(names),
        names.to_numpy(object),
        counts.to_numpy(),
        len(events.rows),
        settings.min_count,
        settings.max_actions,
    )
