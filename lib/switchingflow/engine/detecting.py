"""Phase C for one block of users."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from switchingflow.data.histories import Histories
from switchingflow.data.sequences import MEMORY, NO_STATE, NOT_IN_HISTORY, Timelines
from switchingflow.engine import groups
from switchingflow.engine.calibration import Calibration
from switchingflow.engine.scorer import Scorer
from switchingflow.kernels.alignment import align
from switchingflow.kernels.features.memory_features import AT, memory_counts

LONG_HISTORY = 10


class EventResults(NamedTuple):
    """One element per target."""

    score: np.ndarray
    rank_p_value: np.ndarray
    p_value: np.ndarray
    environment: np.ndarray
    in_sample: np.ndarray
    expected: np.ndarray  # [targets, 3] codes, padded with -1; all -1 unless explained
    reason: np.ndarray  # object: text if explained, else None


def joined(history: Histories, new: Histories, roles: np.ndarray, timed: bool) -> Timelines:
    """Each user's history and input as one timeline; both list the same users in the same order."""
    offsets, sources, history_index, roles = align(
        history.offsets, history.times, history.ids, new.offsets, new.times, new.ids, roles, timed
    )
    timelines = Timelines.of(offsets, new.keys, np.concatenate([history.ids, new.ids])[sources])
    states = np.full((len(sources), history.states.shape[1]), NO_STATE, np.uint16)
    in_sample = history_index != NOT_IN_HISTORY
    states[in_sample] = history.states[(history.offsets[timelines.owners] + history_index)[in_sample]]
    return timelines.replace(states=states, history_index=history_index, roles=roles)


@dataclass(frozen=True)
class EventFlagger:
    scorer: Scorer
    calibration: Calibration

    def __call__(self, timelines: Timelines, explain_up_to: float) -> EventResults:
        """Events with a p-value of at most `explain_up_to` get their expected actions and a reason."""
        timelines = self.scorer.model.vocabulary.encode(timelines).windows()
        targets, scores, evidence = timelines.targets, self.scorer.score(timelines), groups.evidence_groups(timelines)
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
            reason[flagged] = self._reasons(aimed, scores.surprise[flagged], scores.in_run[flagged])
        return EventResults(score, scores.rank_p_value, p_value, scores.environment, in_sample, expected, reason)

    def _reasons(self, timelines: Timelines, surprise: np.ndarray, in_run: np.ndarray) -> list[str]:
        vocabulary, targets = self.scorer.model.vocabulary, timelines.targets
        counts = memory_counts(timelines.offsets, timelines.ids, timelines.roles).astype(np.int64)
        own, others = counts[:, AT.own], counts[:, AT.others]
        follows = (timelines.positions[targets] > 0) & (timelines.roles[targets - 1] != MEMORY)
        previous = np.where(
            follows & (timelines.actions[targets - 1] != vocabulary.pooled),
            vocabulary.labels[timelines.actions[targets - 1]],
            None,
        )
        pooled = timelines.actions[targets] == vocabulary.pooled
        if self.scorer.statistic == "baseline":
            return [self.scorer.model.baseline_reason] * len(targets)
        return [_reason(*each) for each in zip(np.exp(np.minimum(surprise, 30)), in_run, own, others, previous, pooled)]


def _reason(rarer: float, in_run: bool, own: int, others: int, previous: str | None, pooled: bool) -> str:
    parts = ["part of a run unlike this user's other events"] if in_run else []
    if pooled:
        parts.append("a rare or new action")
    if rarer >= 1.5:
        place = f"after '{previous[:40]}'" if previous else "here"
        parts.append(f"{min(rarer, 1e6):,.0f}x less likely {place} than overall")
    if own == 0 and others:
        parts.append(
            f"in none of this user's {others:,} other events" if others > 1 else "unlike this user's one other event"
        )
    elif others >= LONG_HISTORY and own * 50 <= others:
        parts.append(f"only {own:,} of this user's {others:,} other events")
    return "; ".join(parts) or "fits the events around it less well than most"
