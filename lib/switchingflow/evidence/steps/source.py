"""Rules between two steps of a case, such as that nobody approves their own order, as a source of evidence."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from switchingflow.data.sequences import NO_VALUE, Timelines
from switchingflow.evidence.source import Judgement, Source, Texts
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.evidence.words import attribute
from switchingflow.storing import stored

MOST_ACTIONS = 200  # the commonest; each pair of them is tried
# A rule may be broken in this share of the training cases, since those hold outliers too,
MOST_BROKEN = 0.02
# if chance would break it this many times as often,
LEAST_CONTRAST = 8
# and at least this many times in all. Then few of thousands of pairs pass by luck.
FEWEST_EXPECTED = 15
# For one step, column and sort of rule. Further ones mostly say the same again.
MOST_RULES = 3
# Where this share of steps keep the value of the step before, all pairs share it, and `switches` judges the changes.
STEADY = 0.9
REACH = 100  # events between the two steps


def _earlier(t: Timelines, of_first: np.ndarray, events: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Those of the events that follow one of `of_first` in their timeline, and the latest such for each."""
    if not len(of_first):
        return of_first, of_first
    latest = of_first[np.searchsorted(of_first, events) - 1]
    starts = t.offsets[np.searchsorted(t.offsets, events, side="right") - 1]
    is_near = (latest < events) & (latest >= np.maximum(starts, events - reach))
    return events[is_near], latest[is_near]


def _rules(t: Timelines, column: int, actions: np.ndarray) -> list[tuple[int, int, int, bool, int, int]]:
    """As the fields of `Steps`. `actions` are ascending ids."""
    events = np.flatnonzero(np.isin(t.ids, actions) & (t.attributes[:, column] != NO_VALUE))
    if len(events) < 2:
        return []
    values, codes, n = t.attributes[:, column], np.searchsorted(actions, t.ids), len(actions)
    pairs, same = np.zeros((2, n, n), np.int64)
    for first in range(n):
        later, latest = _earlier(t, events[codes[events] == first], events, REACH)
        pairs[first] = np.bincount(codes[later], minlength=n)
        same[first] = np.bincount(codes[later[values[later] == values[latest]]], minlength=n)
    numbers = np.unique(values[events], return_inverse=True)[1]
    counts = sparse.csr_array((np.ones(len(events), np.int64), (codes[events], numbers)), (n, numbers.max() + 1))
    totals = np.maximum(counts.sum(axis=1), 1)
    chance = (counts @ counts.T).toarray() / np.outer(totals, totals)
    follows = np.diff(t.owners[events]) == 0
    is_steady = (np.diff(numbers)[follows] == 0).sum() >= STEADY * follows.sum()

    found = []
    for shares in (False,) if is_steady else (False, True):
        broken, expected = (pairs - same, pairs * (1 - chance)) if shares else (same, pairs * chance)
        holds = (broken <= MOST_BROKEN * pairs) & (expected >= np.maximum(LEAST_CONTRAST * broken, FEWEST_EXPECTED))
        for second in np.flatnonzero(holds.any(axis=0)):
            firsts = np.flatnonzero(holds[:, second])
            firsts = firsts[np.argsort((broken[firsts, second] + 0.5) / pairs[firsts, second], kind="stable")]
            found += [
                (column, actions[first], actions[second], shares, pairs[first, second], broken[first, second])
                for first in firsts[:MOST_RULES]
            ]
    return found


@stored("columns firsts seconds shares pairs broken reach")
@dataclass(frozen=True)
class Steps(Source):
    """Each array has an element for each rule. An event is compared with the latest earlier one of the other step."""

    kind, label = "attribute", "values across steps"

    columns: np.ndarray
    firsts: np.ndarray  # the ids of the two actions
    seconds: np.ndarray
    shares: np.ndarray  # whether they always have the same value, or never
    pairs: np.ndarray  # how often the rule applied in training,
    broken: np.ndarray  # and how often it failed
    reach: int = REACH

    @classmethod
    def fit(cls, log: TrainingLog) -> Self | None:
        if not log.survey.shape.n_attributes:
            return None
        sample = log.sample
        ids, counts = np.unique(sample.ids, return_counts=True)
        actions = np.sort(ids[np.argsort(-counts, kind="stable")[:MOST_ACTIONS]])
        rules = [rule for column in range(log.survey.shape.n_attributes) for rule in _rules(sample, column, actions)]
        if not rules:
            return None
        columns, firsts, seconds, shares, pairs, broken = map(np.array, zip(*rules))
        return cls(columns, firsts, seconds, shares, pairs, broken)

    def _broken(self, t: Timelines) -> tuple[np.ndarray, np.ndarray]:
        """For each event: the surprise of the firmest rule that it breaks, or 0, and the number of that rule."""
        surprise, numbers = np.zeros(t.n_events), np.zeros(t.n_events, np.int64)
        order = np.argsort(t.ids, kind="stable")
        ids = t.ids[order]

        def events_of(action: int, values: np.ndarray) -> np.ndarray:
            events = order[np.searchsorted(ids, action) : np.searchsorted(ids, action, side="right")]
            return events[values[events] != NO_VALUE]

        # A step with several rules has as many chances to break one.
        _, step, n_rules = np.unique(self.seconds, return_inverse=True, return_counts=True)
        firmness = -np.log((self.broken + 0.5) / (self.pairs + 1) * n_rules[step])
        for rule in np.argsort(firmness, kind="stable").tolist():
            values = t.attributes[:, self.columns[rule]]
            firsts, seconds = events_of(self.firsts[rule], values), events_of(self.seconds[rule], values)
            later, latest = _earlier(t, firsts, seconds, self.reach)
            odd = later[(values[later] == values[latest]) != self.shares[rule]]
            surprise[odd], numbers[odd] = firmness[rule], rule
        return surprise, numbers

    def judge(self, timelines: Timelines) -> Judgement:
        return Judgement(self.log_ratio(self._broken(timelines)[0][timelines.targets]))

    def reasons(self, timelines: Timelines, events: np.ndarray, texts: Texts) -> list[str]:
        found = []
        for i, rule in enumerate(self._broken(timelines)[1][events].tolist()):
            step, broken = texts.action(int(self.firsts[rule])), self.broken[rule]
            other = f"{'not ' if self.shares[rule] else ''}the same as at {repr(step) if step else 'an earlier step'}"
            often = f"happened in {broken:,} of" if broken else "never happened in"
            value = attribute(texts.attributes, self.columns[rule], i)
            found.append(f"{value} is {other}, which {often} {self.pairs[rule]:,} cases")
        return found
