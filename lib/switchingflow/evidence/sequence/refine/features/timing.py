"""The gaps between events: sessions, and bursts or pauses that are unlike this user or this step."""

from __future__ import annotations

import numpy as np

from switchingflow.data.histories import SECOND
from switchingflow.data.sequences import NO_GAP
from switchingflow.evidence.sequence.refine import contexts
from switchingflow.evidence.sequence.refine.features import owner
from switchingflow.evidence.sequence.refine.features.base import Batch, feature_group, log_of, names_around
from switchingflow.kernels.features.ownership import RECALL

GAPS = ("gap", "gap_overall", "gap_by_last_action", "gap_by_step", "gap_by_user")
IN_SESSION = (*owner.PER_EVENT, "surprise", "gap", "gap_by_user", "hour_habit_2")
RADII = (6,)  # events: about half of a planted burst
HOURS = (2, 6)  # widths of the time of day: for those who keep exact hours, and for the rest


@feature_group(*GAPS, "gap_unknown", "opens_sitting", "closes_sitting")
def gaps(batch: Batch) -> np.ndarray:
    t, shape, asked = batch.timelines, batch.tables.shape, contexts.gap_conditionals(batch.window)
    seconds, probabilities = t.gaps[batch.targets], [np.full(len(batch.targets), 0.05)]
    for conditional in asked.values():
        probabilities.append(batch.estimate(conditional, probabilities[-1], batch.window.in_sample()).probability)
    habit = owner.from_stored(batch, contexts.gap_classes(t.gaps))
    probabilities.append((habit[:, RECALL.own] + 5 * probabilities[1]) / (habit[:, RECALL.others] + 5))
    known = seconds != NO_GAP
    found = np.array([np.log(np.maximum(seconds, 0) / shape.pause + 1e-5), *map(log_of, probabilities[1:])]) * known
    opens = shape.opens_session(t)
    return np.column_stack([*found, ~known, opens[batch.targets], np.roll(opens, -1)[batch.targets]])


def _hours_beside(batch: Batch, hours: np.ndarray, width: int) -> np.ndarray:
    """The most that `hour_habits` would count of the stored history, were the clock set forward or back."""
    t, slack, every = batch.timelines, batch.ownership.clock_slack, np.arange(24)
    stored = np.bincount((24 * t.owners + hours)[batch.is_stored], minlength=24 * len(t)).reshape(-1, 24)
    stored[stored.sum(axis=1) < batch.ownership.fewest_stored] = 0
    bins = ((every + shift) % 24 // width for shift in (0, width // 2))
    counts, most = stored @ sum((each[:, None] == each).astype(np.int64) for each in bins), np.zeros_like(stored)
    for shift in range(1, slack + 1):
        most = np.maximum(most, np.maximum(np.roll(counts, shift, axis=1), np.roll(counts, -shift, axis=1)))
    return most[t.owners[batch.targets], hours[batch.targets]].astype(np.float32)


@feature_group(*(f"hour_habit_{hours}" for hours in HOURS))
def hour_habits(batch: Batch) -> np.ndarray:
    """How much of the user's history falls in the same few hours of the day, against an even share."""
    t, columns = batch.timelines, []
    hours = t.times // (3600 * SECOND)
    for width in HOURS:
        found = np.sum(
            [owner.from_stored(batch, (hours + shift) % 24 // width) for shift in (0, width // 2)],
            axis=0,
        )
        own = np.maximum(found[:, RECALL.own], _hours_beside(batch, hours % 24, width))
        columns.append(np.log((own * 24 / width + 40) / (found[:, RECALL.others] + 40)))
    known = np.repeat(t.count(t.is_target & (t.gaps != NO_GAP)) > 0, t.lengths)[batch.targets]
    return np.column_stack(columns) * known[:, None]


@feature_group(*names_around(GAPS, RADII))
def pace(batch: Batch) -> np.ndarray:
    return batch.around(GAPS, RADII)


@feature_group(*(f"sitting_{name}" for name in IN_SESSION), "sitting_events")
def sessions(batch: Batch) -> np.ndarray:
    numbers = np.cumsum(batch.tables.shape.opens_session(batch.timelines))[batch.targets]
    sizes = np.bincount(numbers)[numbers]
    return np.column_stack(
        [*(np.bincount(numbers, batch[name])[numbers] / sizes for name in IN_SESSION), np.log(sizes)]
    )
