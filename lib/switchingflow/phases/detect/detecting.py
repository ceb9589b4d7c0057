"""Phase C for one block of users."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from switchingflow.calibration import groups
from switchingflow.calibration.reference import Calibration
from switchingflow.calibration.users import UserEvidence
from switchingflow.data.histories import EARLIEST_DATE, Histories, gaps_of
from switchingflow.data.sequences import CONTEXT, MEMORY, NO_GAP, NO_STATE, NOT_IN_HISTORY, Timelines, offsets_of
from switchingflow.evidence.combining import SEQUENCE, Scorer
from switchingflow.evidence.source import NO_EVIDENCE, Texts
from switchingflow.kernels.alignment import align
from switchingflow.phases.detect.reach import LONGEST_BULK_PAUSE, LONGEST_BULK_STEP, LONGEST_STEP

# Bounds the memory for ranking every action at each flagged event.
EXPLAINED_AT_ONCE = 10_000
EXPLAINED_USERS = 0.1  # the p-value up to which a user gets a reason
THROUGHOUT = "no one event stands out, but together they are unusual"
# An ignored event counts towards its user as no more than these: a ratio that speaks for a normal event,
ORDINARY_SCORE = -2.0
ORDINARY_P_VALUE = 0.5  # and the median p-value


class EventResults(NamedTuple):
    """One element per target."""

    score: np.ndarray
    rank_p_value: np.ndarray
    p_value: np.ndarray
    environment: np.ndarray
    in_sample: np.ndarray
    expected: np.ndarray  # [targets, 3] codes, padded with -1; all -1 unless explained
    reason: np.ndarray  # object: text if explained, else None
    kind: np.ndarray  # the number of the kind that explains it best
    is_clear: np.ndarray


class ContextResults(NamedTuple):
    """One element per event of the context that was judged: to see where an incident began."""

    owner: np.ndarray  # the number of its user, among those who have targets
    position: np.ndarray  # from that user's first target, so -1 for the event just before it
    time: np.ndarray
    p_value: np.ndarray


class UserResults(NamedTuple):
    """One element per user who has targets."""

    evidence: UserEvidence
    score: np.ndarray
    p_value: np.ndarray
    reason: np.ndarray  # object: text up to EXPLAINED_USERS, else None


def joined(history: Histories, new: Histories, roles: np.ndarray, timed: bool) -> Timelines:
    """Makes one timeline of each user's history and input. Both list the same users in the same order."""
    offsets, sources, history_index, roles = align(
        history.offsets, history.times, history.ids, new.offsets, new.times, new.ids, roles, timed
    )
    timelines = Timelines.of(offsets, new.keys, np.concatenate([history.ids, new.ids])[sources])
    states = np.full((len(sources), history.states.shape[1]), NO_STATE, np.uint16)
    in_sample = history_index != NOT_IN_HISTORY
    states[in_sample] = history.states[(history.offsets[timelines.owners] + history_index)[in_sample]]
    times = np.concatenate([history.times, new.times])[sources]
    gaps = gaps_of(times, offsets)
    gaps[(np.roll(roles, 1) == MEMORY) & (roles != MEMORY)] = NO_GAP
    if not timed:
        gaps[:] = NO_GAP
    attributes = np.concatenate([history.attributes, new.attributes])[sources]
    values = np.concatenate([history.values, new.values])[sources]
    return timelines.replace(
        states=states,
        history_index=history_index,
        roles=roles,
        gaps=gaps,
        times=times,
        attributes=attributes,
        values=values,
    )


def _wanted(judged: Timelines, asked: np.ndarray) -> np.ndarray:
    """Marks the targets that were asked for, and the context that an incident among them could have begun in."""
    if asked.all():
        return asked
    numbers, times = np.arange(len(asked)), judged.times[judged.targets]
    following = np.minimum.accumulate(np.where(asked, numbers, len(asked) - 1)[::-1])[::-1]
    is_recent = (times[following] - times <= LONGEST_BULK_PAUSE) | (times < EARLIEST_DATE)
    return following - numbers <= np.where(is_recent, LONGEST_BULK_STEP, LONGEST_STEP)


@dataclass(frozen=True)
class EventFlagger:
    scorer: Scorer
    calibration: Calibration
    value_columns: Sequence[str] = ()  # as reasons name them

    def __call__(
        self, timelines: Timelines, explain_up_to: float, attributes: Mapping[str, pa.Array] | None = None
    ) -> EventResults:
        """Events with a p-value of at most `explain_up_to` get their expected actions and a reason.

        `attributes` has the text of each target's values, by column.
        """
        return self.with_context(timelines, explain_up_to, attributes)[0]

    def with_context(
        self, timelines: Timelines, explain_up_to: float, attributes: Mapping[str, pa.Array] | None = None
    ) -> tuple[EventResults, ContextResults]:
        """Also returns the p-values of the context that comes before each user's targets."""
        judged, asked = self.as_judged(timelines)
        results = self._results(judged, asked, explain_up_to, attributes)
        events = judged.targets
        owners = judged.owners[events]
        firsts = np.flatnonzero(asked)[np.unique(owners[asked], return_index=True)[1]]
        positions = np.arange(len(events)) - firsts[owners]
        context = ContextResults(owners, positions, judged.times[events], results.p_value)
        return (
            results if asked.all() else EventResults(*(column[asked] for column in results)),
            ContextResults(*(column[positions < 0] for column in context)),
        )

    def _results(
        self, whole: Timelines, asked: np.ndarray, explain_up_to: float, attributes: Mapping[str, pa.Array] | None
    ) -> EventResults:
        timelines = whole.windows()
        targets, scores = timelines.targets, self.scorer.score(whole, in_windows=True, wanted=_wanted(whole, asked))
        group = groups.groups_of(timelines, self.scorer.complete)
        in_sample = timelines.history_index[targets] != NOT_IN_HISTORY
        score, p_value = self.calibration.p_values(scores.statistic, group, in_sample, timelines.times[targets])

        expected, reason = np.full((len(targets), 3), -1, np.int32), np.full(len(targets), None, object)
        is_flagged = (p_value <= explain_up_to) & asked

        def texts(chosen: np.ndarray) -> Texts:
            rows = np.cumsum(asked)[chosen] - 1
            return self.texts({name: each.take(rows).to_pylist() for name, each in (attributes or {}).items()})

        if len(flagged := np.flatnonzero(is_flagged & (scores.source == SEQUENCE))):
            aimed = timelines.aimed_at(targets[flagged])
            aimed = aimed.select(np.flatnonzero(aimed.count(aimed.is_target)))
            batches = aimed.batches(EXPLAINED_AT_ONCE, aimed.count(aimed.is_target))
            expected[flagged] = np.vstack([self.scorer.model.expected(batch) for batch in batches])
            kind, surprise = scores.kind[flagged], scores.surprise[flagged]
            reason[flagged] = self.scorer.sequence.words(aimed, kind, surprise, texts(flagged))
        for number, source in enumerate(self.scorer.sources.values()):
            if len(own := np.flatnonzero(is_flagged & (scores.source == number))):
                reason[own] = source.reasons(*whole.narrowed_to(whole.targets[own]), texts(own))
        return EventResults(
            score,
            scores.rank_p_value,
            p_value,
            scores.environment,
            in_sample,
            expected,
            reason,
            scores.kind,
            scores.is_clear,
        )

    def texts(self, attributes: Mapping[str, Sequence[str | None]]) -> Texts:
        return Texts(self.scorer.model.vocabulary.name_of, self.value_columns, attributes)

    def users(self, timelines: Timelines, events: EventResults, ignored: np.ndarray | None = None) -> UserResults:
        """Returns the targets under the mask `ignored` count as ordinary ones."""
        judged, asked = self.as_judged(timelines)
        timelines = judged.aimed_at(judged.targets[asked])
        offsets = offsets_of(timelines.count(timelines.is_target))
        is_day = (groups.is_one_day(timelines) & ~groups.has_no_history(timelines))[offsets[:-1]]
        is_excerpt = is_day | (judged.count(judged.is_target) > np.diff(offsets))
        scores, p_values = events.score, events.p_value
        ratios = self.scorer.user_ratios(timelines)
        distances, values = self.scorer.sequence.distances(timelines), np.logaddexp.reduce(ratios)
        if ignored is not None and ignored.any():
            scores = np.where(ignored, np.minimum(scores, ORDINARY_SCORE), scores)
            p_values = np.where(ignored, np.maximum(p_values, ORDINARY_P_VALUE), p_values)
            is_ignored = 2 * np.add.reduceat(ignored, offsets[:-1], dtype=np.int64) > np.diff(offsets)
            distances, values = np.where(is_ignored, 0, distances), np.where(is_ignored, NO_EVIDENCE, values)
        evidence = UserEvidence.of(
            self.calibration.user_rule, offsets, scores, p_values, distances, is_excerpt, values, timelines.is_whole
        )
        in_sample = 2 * np.add.reduceat(events.in_sample, offsets[:-1], dtype=np.int64) > evidence.events
        score, p_value = np.empty(len(timelines)), np.empty(len(timelines))
        for null, own in (
            (self.calibration.out_of_sample_users, ~in_sample),
            (self.calibration.in_sample_users, in_sample),
        ):
            score[own], p_value[own] = null.p_values(evidence.where(own))
        # A source speaks for a user where it makes up most of their score; else their strongest event does.
        strongest = np.lexsort((-scores, p_values, np.repeat(np.arange(len(timelines)), evidence.events)))[offsets[:-1]]
        is_told, of_event = p_value <= EXPLAINED_USERS, events.reason[strongest]
        is_by_source = (values > score - np.log(2)) | (~of_event.astype(bool) & (values > 0))
        sources = np.where(is_told & is_by_source, ratios.argmax(axis=0), SEQUENCE)
        reason = self.scorer.user_reasons(timelines, sources, self.texts({}))
        for user in np.flatnonzero(is_told & (sources == SEQUENCE)).tolist():
            reason[user] = of_event[user] or THROUGHOUT
        return UserResults(evidence, score, p_value, reason)

    def as_judged(self, timelines: Timelines) -> tuple[Timelines, np.ndarray]:
        """Returns the timelines that have targets, with their context as targets too, and marks the real targets."""
        if not (n_targets := timelines.count(timelines.is_target)).all():
            timelines = timelines.select(np.flatnonzero(n_targets))
        timelines = self.as_scored(timelines)
        unverified = (timelines.roles == CONTEXT) & (timelines.history_index == NOT_IN_HISTORY)
        events = np.flatnonzero(timelines.is_target | (unverified & (not self.calibration.trusts_context)))
        return timelines.aimed_at(events), timelines.is_target[events]

    def as_scored(self, timelines: Timelines) -> Timelines:
        if self.scorer.complete:  # a stored case that the input does not continue is another one under the same id
            timelines = timelines.where(timelines.roles != MEMORY)
        return self.scorer.model.vocabulary.encode(timelines)
