"""The gaps between events: sessions, and bursts or pauses that are unlike this user or this step."""

from __future__ import annotations

import numpy as np

from switchingflow.data.histories import SECOND
from switchingflow.data.sequences import NO_GAP
from switchingflow.evidence.sequence.refine import contexts
from switchingflow.evidence.sequence.refine.features import owner
from switchingflow.evidence.sequence.refine.features.base import Batch, feature_group, log_of, names_around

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
    classes = contexts.gap_classes(t.gaps) - contexts.START
    habit = owner.stored_classes(batch, classes, classes.max(initial=0) + 1)
    own = habit[np.arange(len(habit)), classes[batch.targets]]
    probabilities.append((own + 5 * probabilities[1]) / (habit.sum(axis=1) + 5))
    known = seconds != NO_GAP
    found = np.array([np.log(np.maximum(seconds, 0) / shape.pause + 1e-5), *map(log_of, probabilities[1:])]) * known
    opens = batch.opens_session
    return np.column_stack([*found, ~known, opens[batch.targets], np.roll(opens, -1)[batch.targets]])


@feature_group(*(f"hour_habit_{hours}" for hours in HOURS))
def hour_habits(batch: Batch) -> np.ndarray:
    """How much of the user's history falls in the same few hours of the day, against an even share."""
    t, columns, slack = batch.timelines, [], batch.ownership.clock_slack
    hours, n_targets = t.times // (3600 * SECOND) % 24, np.diff(batch.target_offsets)
    habit, has_history = owner.stored_classes(batch, hours, 24), np.repeat(batch.has_history, n_targets)
    hours, others = hours[batch.targets], 2 * habit.sum(axis=1)
    for width in HOURS:
        bins = ((np.arange(24) + shift) % 24 // width for shift in (0, width // 2))
        shared = np.array([each[:, None] == each for each in bins], np.float32).sum(axis=0)
        # Also with the clock set forward or back.
        counts = [np.einsum("ij,ij->i", habit, shared[(hours + by) % 24]) for by in range(-slack, slack + 1)]
        own = np.where(has_history, np.max(counts, axis=0), counts[slack])
        columns.append(np.log((own * 24 / width + 40) / (others + 40)))
    known = np.repeat(t.count(t.is_target & (t.gaps != NO_GAP)) > 0, n_targets)
    return np.column_stack(columns) * known[:, None]


@feature_group(*names_around(GAPS, RADII))
def pace(batch: Batch) -> np.ndarray:
    return batch.around(GAPS, RADII)


@feature_group(*(f"sitting_{name}" for name in IN_SESSION), "sitting_events")
def sessions(batch: Batch) -> np.ndarray:
    numbers = batch.sessions
    sizes = np.bincount(numbers)[numbers]
    return np.column_stack(
        [*(np.bincount(numbers, batch[name])[numbers] / sizes for name in IN_SESSION), np.log(sizes)]
    )
