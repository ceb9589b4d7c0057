"""The groups of events whose false-positive rates are kept in check and reported."""

import numpy as np

from switchingflow.data.sequences import NOT_IN_HISTORY, Timelines
from switchingflow.data.vocabulary import Vocabulary

LENGTH_STARTS = np.array([1, 2, 4, 10, 30])
LENGTH_BANDS = ("1", "2-3", "4-9", "10-29", "30+")
POPULARITY_BANDS = ("top third", "middle third", "bottom third", "rare or new")


def length_bands(lengths: np.ndarray) -> np.ndarray:
    return np.searchsorted(LENGTH_STARTS, lengths, side="right") - 1


def popularity_bands(vocabulary: Vocabulary) -> np.ndarray:
    """The band of each code; the three bands of named actions hold a third of their events each."""
    counts = vocabulary.counts[vocabulary.by_popularity]
    bands = np.full(vocabulary.size, 3)
    bands[vocabulary.by_popularity] = 3 * (np.cumsum(counts) - counts) // max(counts.sum(), 1)
    return bands


def has_no_history(timelines: Timelines) -> np.ndarray:
    """For each target: whether the model counted no event of its timeline."""
    return (timelines.count(timelines.history_index != NOT_IN_HISTORY) == 0)[timelines.owners[timelines.targets]]


def evidence_groups(timelines: Timelines) -> np.ndarray:
    """For each target, a number for how much is known: the user's events, any history, any later event."""
    targets = timelines.targets
    owners = timelines.owners[targets]
    is_last = targets == timelines.offsets[owners + 1] - 1
    return 4 * length_bands(timelines.lengths)[owners] + 2 * has_no_history(timelines) + is_last
