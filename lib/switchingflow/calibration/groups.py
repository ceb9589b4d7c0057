"""The groups of events whose false-positive rates are kept in check and reported."""

import numpy as np

from switchingflow.calibration.nulls import ONE_DAY
from switchingflow.data.histories import DAY, EARLIEST_DATE
from switchingflow.data.sequences import NOT_IN_HISTORY, Timelines, offsets_of
from switchingflow.data.vocabulary import Vocabulary

LENGTH_BANDS = ("1", "2-3", "4-9", "10-29", "30+")
LENGTH_STARTS = np.array([1, 2, 4, 10, 30])
POPULARITY_BANDS = ("top third", "middle third", "bottom third", "rare or new")
# Calibration has one more band of lengths, from about where the features' widest windows are full.
VERY_LONG = 200

# A group's number is PER_BAND times its band of lengths, plus these bits, and ONE_DAY if a known user's input and
# context span less than a day. Stored calibrations depend on these numbers.
LAST = 1  # no event follows
NO_HISTORY = 2
PER_BAND = 4
WHOLE_CASE = 99  # the one group of finished cases
# A group that is too small is merged with those that agree in these bits, which change the scores most.
FAMILY = NO_HISTORY | ONE_DAY

# Without dates, this many events of a user count as a day: the reach of the features that average over neighbours.
DAY_EVENTS = 50


def length_bands(lengths: np.ndarray) -> np.ndarray:
    return np.searchsorted(LENGTH_STARTS, lengths, side="right") - 1


def calibration_bands(lengths: np.ndarray) -> np.ndarray:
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


def is_one_day(timelines: Timelines) -> np.ndarray:
    """For each target: whether its timeline's targets span less than a day."""
    counts, times = timelines.count(timelines.is_target), timelines.times[timelines.targets]
    counts = counts[counts > 0]
    first, last = times[offsets_of(counts)[:-1]], times[offsets_of(counts)[1:] - 1]
    return np.repeat(np.where(first >= EARLIEST_DATE, last - first < DAY, counts <= DAY_EVENTS), counts)


def days_of(timelines: Timelines) -> np.ndarray:
    """For each target, the number of its day."""
    targets = timelines.targets
    n_before = np.arange(len(targets)) - offsets_of(timelines.count(timelines.is_target))[timelines.owners[targets]]
    times = timelines.times[targets]
    return times // DAY if (times >= EARLIEST_DATE).all() else n_before // DAY_EVENTS


def groups_of(timelines: Timelines, complete: bool) -> np.ndarray:
    """For each target, a number for how much is known: the user's events, any history, other days, any later event.

    Of a finished case, all is known.
    """
    targets = timelines.targets
    if complete:
        return np.full(len(targets), WHOLE_CASE)
    return (
        PER_BAND * calibration_bands(timelines.lengths)[timelines.owners[targets]]
        + np.where(has_no_history(timelines), NO_HISTORY, ONE_DAY * is_one_day(timelines))
        + LAST * (timelines.remaining[targets] == 0)
    )
