"""The groups of events whose false-positive rates are kept in check and reported."""

import numpy as np

from switchingflow.data.sequences import NOT_IN_HISTORY, Timelines
from switchingflow.data.vocabulary import Vocabulary

LENGTH_STARTS = np.array([1, 2, 4, 10, 30])
LENGTH_BANDS = ("1", "2-3", "4-9", "10-29", "30+")
VERY_LONG, PER_BAND, WHOLE_CASE = 200, 4, 99
NO_HISTORY = 2  # a bit of the group
LONE_EVENTS = tuple(range(PER_BAND))  # the groups of users who have one event
POPULARITY_BANDS = ("top third", "middle third", "bottom third", "rare or new")


def length_bands(lengths: np.ndarray) -> np.ndarray:
    return np.searchsorted(LENGTH_STARTS, lengths, side="right") - 1


def evidence_bands(lengths: np.ndarray) -> np.ndarray:
    return length_bands(lengths) + (lengths >= VERY_LONG)


def popularity_bands(vocabulary: Vocabulary) -> np.ndarray:
    """The band of each code; the three bands of named actions hold a third of their events each."""
    counts = vocabulary.counts[vocabulary.by_popularity]
    bands = np.full(vocabulary.size, 3)
    bands[vocabulary.by_popularity] = 3 * (np.cumsum(counts) - counts) // max(counts.sum(), 1)
    return bands


def has_no_history(timelines: Timelines) -> np.ndarray:
    """For each target: whether the model counted no event of its timeline."""
    return (timelines.count(timelines.history_index != NOT_IN_HISTORY) == 0)[timelines.owners[timelines.targets]]


def evidence_groups(timelines: Timelines, complete: bool) -> np.ndarray:
    """For each target, a number for how much is known: the user's events, any history, any later event.

    Of a finished case, all is known.
    """
    targets = timelines.targets
    if complete:
        return np.full(len(targets), WHOLE_CASE)
    owners = timelines.owners[targets]
    return (
        PER_BAND * evidence_bands(timelines.lengths)[owners]
        + NO_HISTORY * has_no_history(timelines)
        + (timelines.remaining[targets] == 0)
    )


def in_reported_bands(groups: np.ndarray) -> np.ndarray:
    return np.where(groups >= PER_BAND * len(LENGTH_BANDS), groups - PER_BAND, groups)
