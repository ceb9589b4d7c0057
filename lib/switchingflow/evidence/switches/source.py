"""How soon an attribute's value can follow another, as a source of evidence."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from switchingflow.data.histories import SECOND
from switchingflow.data.sequences import NO_VALUE, NOT_IN_HISTORY, Timelines
from switchingflow.evidence.source import Judgement, Source, Texts
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.evidence.words import attribute, duration
from switchingflow.storing import stored

N_BANDS = 32  # of the time since the last value; each is twice as long as the one before, from a second
# There is evidence only at times after which at most this share of values have changed,
MOST_CHANGED = 0.2
# and at most this share in a way that is no habit.
MOST_ODD = 0.01
# Two values are neighbours, as two countries on a border are, once this many changes of this many users joined them.
FEWEST_CHANGES, FEWEST_USERS = 20, 5
SOONEST_SHARE = 0.1  # of those changes may be sooner than what counts as usual for the two
HABIT = 3  # with this many changes as quick in their history, a user is one who switches


class Successions(NamedTuple):
    """Each event that has a value, and follows another of its user that has one."""

    events: np.ndarray
    owners: np.ndarray
    seconds: np.ndarray
    bands: np.ndarray
    pairs: np.ndarray  # a hash of the two values, in either order; 0 if they are the same
    is_habit: np.ndarray

    @classmethod
    def of(cls, t: Timelines, column: int, is_timed: bool, habit: int) -> Successions:
        present = np.flatnonzero(t.attributes[:, column] != NO_VALUE)
        owners = t.owners[present]
        follows = np.flatnonzero(np.diff(owners) == 0)
        before, events, owners = present[follows], present[follows + 1], owners[follows]
        seconds = np.maximum(t.times[events] - t.times[before], 0) / SECOND * is_timed
        bands = np.minimum(np.log2(1 + seconds).astype(np.int64), N_BANDS - 1)
        pairs = t.attributes[events, column] ^ t.attributes[before, column]
        is_stored = (t.history_index[events] != NOT_IN_HISTORY) & (pairs != 0)
        stored, own = np.sort((owners * N_BANDS + bands)[is_stored]), owners * N_BANDS
        as_quick = np.searchsorted(stored, own + np.minimum(bands + 2, N_BANDS)) - np.searchsorted(stored, own)
        return cls(events, owners, seconds, bands, pairs, as_quick - is_stored >= habit)


def _rising_shares(bands: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    """By band, the share that is counted. Bands are pooled until it rises with time, and none is quite 0."""
    totals, counts = np.bincount(bands, minlength=N_BANDS), np.bincount(bands[is_counted], minlength=N_BANDS)
    seen = np.flatnonzero(totals)
    levels = isotonic_regression(counts[seen] / totals[seen], weights=totals[seen]).x
    pools = np.unique(levels, return_inverse=True)[1]
    shares = ((np.bincount(pools, counts[seen]) + 0.5) / (np.bincount(pools, totals[seen]) + 1))[pools]
    # A band that training never had goes by the next longer one.
    return shares[np.minimum(np.searchsorted(seen, np.arange(N_BANDS)), len(seen) - 1)]


@stored("number neighbours soonest surprises")
@dataclass(frozen=True)
class Column:
    number: int
    neighbours: np.ndarray  # pairs of values that often follow each other,
    soonest: np.ndarray  # and from which band on
    surprises: np.ndarray  # by band, of any other change; 0 where that is not rare

    @classmethod
    def learn(cls, number: int, found: Successions) -> Column:
        changes = pd.DataFrame({"pair": found.pairs, "band": found.bands, "user": found.owners})[found.pairs != 0]
        by_pair = changes.groupby("pair")
        is_common = (by_pair.size() >= FEWEST_CHANGES) & (by_pair.user.nunique() >= FEWEST_USERS)
        soonest = by_pair.band.quantile(SOONEST_SHARE, "lower")[is_common] - 1
        column = cls(number, soonest.index.to_numpy(np.int64), soonest.to_numpy(np.int64), np.zeros(N_BANDS))
        changed, odd = (_rising_shares(found.bands, each) for each in (found.pairs != 0, column.is_odd(found)))
        surprises = np.where((changed <= MOST_CHANGED) & (odd <= MOST_ODD), -np.log(odd), 0)
        return cls(number, column.neighbours, column.soonest, surprises)

    def is_odd(self, found: Successions) -> np.ndarray:
        soonest = np.append(self.soonest, N_BANDS)[pd.Index(self.neighbours).get_indexer(found.pairs)]
        return (found.pairs != 0) & ~found.is_habit & (found.bands < soonest)

    def judged(self, found: Successions) -> np.ndarray:
        surprise = np.where(self.is_odd(found), self.surprises[found.bands], 0)
        # The way back from an odd value is the owner's, and no second outlier.
        changes = np.flatnonzero(found.pairs)
        this, last = changes[1:], changes[:-1]
        is_back = (found.owners[this] == found.owners[last]) & (found.pairs[this] == found.pairs[last])
        is_back = np.append(False, is_back & (surprise[last] > 0))[: len(changes)]
        places = np.arange(len(changes))
        surprise[changes[(places - np.maximum.accumulate(np.where(is_back, 0, places))) % 2 == 1]] = 0
        return surprise


@stored("columns is_timed habit")
@dataclass(frozen=True)
class Switches(Source):
    kind, label = "attribute", "how soon the value changed"

    columns: list[Column]
    is_timed: bool
    habit: int = HABIT

    @classmethod
    def fit(cls, log: TrainingLog) -> Self | None:
        is_timed, columns = log.survey.has_dates or bool(log.survey.shape.pause), []
        for number in range(log.survey.shape.n_attributes):
            found = Successions.of(log.sample, number, is_timed, HABIT)
            if len(found.events) and (column := Column.learn(number, found)).surprises.any():
                columns.append(column)
        return cls(columns, is_timed) if columns else None

    def _judged(self, t: Timelines) -> np.ndarray:
        """[(surprise, seconds since the last value), columns, events]."""
        judged = np.zeros((2, len(self.columns), t.n_events))
        for i, column in enumerate(self.columns):
            found = Successions.of(t, column.number, self.is_timed, self.habit)
            judged[:, i, found.events] = column.judged(found), found.seconds
        return judged

    def judge(self, timelines: Timelines) -> Judgement:
        surprise = self._judged(timelines)[0].max(axis=0)[timelines.targets]
        return Judgement(self.log_ratio(surprise - np.log(len(self.columns))))

    def reasons(self, timelines: Timelines, events: np.ndarray, texts: Texts) -> list[str]:
        surprises, seconds = self._judged(timelines)[:, :, events]
        found = []
        for i, place in enumerate(surprises.argmax(axis=0).tolist()):
            column = self.columns[place]
            if column.surprises.all():
                how = "differs from the one before; it seldom changes"
            else:
                how = f"comes only {duration(seconds[place, i])} after another; it seldom changes so soon"
            found.append(f"{attribute(texts.attributes, column.number, i)} {how}")
        return found

    @property
    def needs_times(self) -> bool:
        return self.is_timed
