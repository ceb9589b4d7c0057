"""Phase C for one block of users."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from switchingflow.data.histories import Histories, gaps_of
from switchingflow.data.sequences import MEMORY, NO_GAP, NO_STATE, NOT_IN_HISTORY, Timelines, offsets_of
from switchingflow.kernels.alignment import align
from switchingflow.method import groups
from switchingflow.method.reasons import reasons
from switchingflow.method.reference import Calibration
from switchingflow.method.scorer import Scorer
from switchingflow.stats.users import UserEvidence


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


class UserResults(NamedTuple):
    """One element per user who has targets."""

    evidence: UserEvidence
    score: np.ndarray
    p_value: np.ndarray


def joined(history: Histories, new: Histories, roles: np.ndarray, timed: bool) -> Timelines:
    """Each user's history and input as one timeline; both list the same users in the same order."""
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
    return timelines.replace(
        states=states, history_index=history_index, roles=roles, gaps=gaps, times=times, attributes=attributes
    )


@dataclass(frozen=True)
class EventFlagger:
    scorer: Scorer
    calibration: Calibration

    def __call__(
        self, timelines: Timelines, explain_up_to: float, attributes: Mapping[str, pa.Array] | None = None
    ) -> EventResults:
        """Events with a p-value of at most `explain_up_to` get their expected actions and a reason.

        `attributes` has the text of each target's values, by column.
        """
        timelines = self.as_scored(timelines).windows()
        targets, scores = timelines.targets, self.scorer.score(timelines)
        evidence = groups.evidence_groups(timelines, self.scorer.complete)
        in_sample = timelines.history_index[targets] != NOT_IN_HISTORY
        score, p_value = np.empty(len(targets)), np.empty(len(targets))
        for reference, own in ((self.calibration.out_of_sample, ~in_sample), (self.calibration.in_sample, in_sample)):
            score[own], p_value[own] = reference.p_values(scores.statistic[own], evidence[own])

        expected, reason = np.full((len(targets), 3), -1, np.int32), np.full(len(targets), None, object)
        flagged = np.flatnonzero(p_value <= explain_up_to)
        if len(flagged):
            aimed = timelines.aimed_at(targets[flagged])
            aimed = aimed.select(np.flatnonzero(aimed.count(aimed.is_target)))
            batches = aimed.batches(10_000, aimed.count(aimed.is_target))
            expected[flagged] = np.vstack([self.scorer.model.expected(batch) for batch in batches])
            values = {name: texts.take(flagged).to_pylist() for name, texts in (attributes or {}).items()}
            reason[flagged] = reasons(self.scorer, aimed, scores.kind[flagged], scores.surprise[flagged], values)
        return EventResults(
            score, scores.rank_p_value, p_value, scores.environment, in_sample, expected, reason, scores.kind
        )

    def users(self, timelines: Timelines, events: EventResults) -> UserResults:
        timelines = self.as_scored(timelines.select(np.flatnonzero(timelines.count(timelines.is_target))))
        offsets = offsets_of(timelines.count(timelines.is_target))
        evidence = UserEvidence.of(offsets, events.score, events.p_value, self.scorer.distances(timelines))
        in_sample = 2 * np.add.reduceat(events.in_sample, offsets[:-1], dtype=np.int64) > evidence.events
        score, p_value = np.empty(len(timelines)), np.empty(len(timelines))
        for null, own in (
            (self.calibration.out_of_sample_users, ~in_sample),
            (self.calibration.in_sample_users, in_sample),
        ):
            score[own], p_value[own] = null.p_values(evidence.where(own))
        return UserResults(evidence, score, p_value)

    def as_scored(self, timelines: Timelines) -> Timelines:
        if self.scorer.complete:  # a stored case that the input does not continue is another one under the same id
            timelines = timelines.where(timelines.roles != MEMORY)
        return self.scorer.model.vocabulary.encode(timelines)
