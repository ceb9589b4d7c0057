"""How often a value comes in a context: the next action after one, two or four, an attribute's value, a gap."""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchingflow.data.sequences import MEMORY, NO_GAP, NOT_IN_HISTORY, Timelines
from switchingflow.data.shape import Shape
from switchingflow.kernels.features import lookup
from switchingflow.storing import stored

START, END = -1, -2
MOST_ENTRIES = 3_000_000  # about 100 MB on every worker; the rarest go first
LONG_CONTEXT_ACTIONS = 1000  # with more, four actions in a row hardly ever come twice


class Conditional(NamedTuple):
    """P(value | context), for many events at once."""

    topic: str
    context: Sequence[np.ndarray]
    value: np.ndarray

    def hashed(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the context, and of the context with the value."""
        keys = np.full(len(self.value), zlib.crc32(self.topic.encode()), np.int64)
        for column in self.context:
            keys = lookup.extended(keys, np.ascontiguousarray(column, np.int64))
        return keys, lookup.extended(keys, np.ascontiguousarray(self.value, np.int64))


class Estimate(NamedTuple):
    probability: np.ndarray
    seen: np.ndarray
    total: np.ndarray  # of the context


class Window:
    """Around some events: window[-1] is the action before each, or START, and window[1] the next, or END."""

    def __init__(self, timelines: Timelines, events: np.ndarray) -> None:
        self.timelines, self.events, owners = timelines, events, timelines.owners[events]
        self._first = (timelines.offsets[:-1] + timelines.count(timelines.roles == MEMORY))[owners]
        self._last = timelines.offsets[owners + 1] - 1

    def _nearest(self, shift: int) -> np.ndarray:
        return np.clip(self.events + shift, self._first, self._last)

    def inside(self, shift: int) -> np.ndarray:
        return self._nearest(shift) == self.events + shift

    def __getitem__(self, shift: int) -> np.ndarray:
        return np.where(self.inside(shift), self.timelines.actions[self._nearest(shift)], START if shift < 0 else END)

    def attribute(self, column: int, shift: int = 0) -> np.ndarray:
        return np.where(self.inside(shift), self.timelines.attributes[self._nearest(shift), column], START)

    def in_sample(self, shift: int = 0) -> np.ndarray:
        return self.timelines.history_index[self._nearest(shift)] != NOT_IN_HISTORY


def gap_classes(gaps: np.ndarray) -> np.ndarray:
    """Each is three times as long as the one before."""
    return np.where(gaps == NO_GAP, START, np.log1p(10 * np.maximum(gaps, 0)) // np.log(3)).astype(np.int64)


def step(*actions: np.ndarray) -> Conditional:
    """The last action, after the others."""
    return Conditional(f"step {len(actions)}", actions[:-1], actions[-1])


def leap(first: np.ndarray, third: np.ndarray) -> Conditional:
    return Conditional("leap", [first], third)


def attribute_conditionals(window: Window, column: int) -> dict[str, Conditional]:
    value, before, action = window.attribute(column), window.attribute(column, -1), window[0]
    others = [window.attribute(other) for other in range(window.timelines.attributes.shape[1]) if other != column]
    asked = {
        "overall": ([], value),
        "by_action": ([action], value),
        "by_step": ([window[-1], action], value),
        "by_last_value": ([before, action], value),
        "by_other_columns": ([*others, action], value),
        "action_by_value": ([window[-1], value], action),
        "action_by_last_value": ([window[-1], before], action),
    }
    return {name: Conditional(f"attribute {column} {name}", *each) for name, each in asked.items()}


def gap_conditionals(window: Window) -> dict[str, Conditional]:
    gaps = gap_classes(window.timelines.gaps[window.events])
    asked = {"overall": [], "by_last_action": [window[-1]], "by_step": [window[-1], window[0]]}
    return {name: Conditional(f"gap {name}", context, gaps) for name, context in asked.items()}


def occurrence_counts(timelines: Timelines) -> np.ndarray:
    """For each event, how often its sequence has its action."""
    _, groups, counts = np.unique(timelines.owners << 32 | timelines.actions, return_inverse=True, return_counts=True)
    return counts[groups]


def count_conditional(window: Window) -> Conditional:
    counts = occurrence_counts(window.timelines)[window.events]
    return Conditional("count", [window[0]], np.where(counts < 8, counts, 2 + 2 * np.log2(counts)))


def _conditionals(sample: Timelines, shape: Shape, n_actions: int) -> Iterator[Conditional]:
    every, lasts = Window(sample, np.arange(sample.n_events)), Window(sample, np.flatnonzero(sample.remaining == 0))
    around = {
        shift: np.append(every[shift], lasts[shift + 1]) if shape.complete else every[shift] for shift in range(-4, 1)
    }
    for length in (1, 2, 3, 5)[: 3 + (n_actions <= LONG_CONTEXT_ACTIONS)]:
        yield step(*(around[shift] for shift in range(1 - length, 1)))
    yield leap(around[-2], around[0])
    for column in range(shape.n_attributes):
        yield from attribute_conditionals(every, column).values()
    if shape.pause:
        yield from gap_conditionals(every).values()
    if shape.complete:
        yield count_conditional(every)


@stored("keys counts distinct")
@dataclass
class ContextCounts:
    """One table for every topic."""

    keys: np.ndarray
    counts: np.ndarray
    distinct: np.ndarray  # for a context: how many values it had

    @classmethod
    def learn(cls, sample: Timelines, shape: Shape, n_actions: int) -> ContextCounts:
        parts = []
        for conditional in _conditionals(sample, shape, n_actions):
            contexts, joint = conditional.hashed()
            numbers, keys = pd.factorize(joint)  # most keys recur, and then hashing is faster than sorting
            order, holders = np.argsort(keys), np.empty(len(keys), np.int64)
            holders[numbers] = contexts
            keys, counts = keys[order], np.bincount(numbers)[order]
            contexts, groups, distinct = np.unique(holders[order], return_inverse=True, return_counts=True)
            parts.append((keys, counts.astype(np.int32), np.zeros(len(keys), np.int32)))
            parts.append((contexts, np.bincount(groups, counts).astype(np.int32), distinct.astype(np.int32)))
        keys, counts, distinct = map(np.concatenate, zip(*parts))
        kept = counts > (np.partition(counts, -MOST_ENTRIES)[-MOST_ENTRIES] if len(counts) > MOST_ENTRIES else 0)
        return cls(keys[kept], counts[kept], distinct[kept])

    def __reduce__(self) -> tuple[Any, ...]:
        return ContextCounts, (self.keys, self.counts, self.distinct)

    @cached_property
    def _table(self) -> np.ndarray:
        return lookup.table_of(self.keys, self.counts, self.distinct)

    def estimate(
        self, conditional: Conditional, backoff: np.ndarray | float, own: np.ndarray | bool = False
    ) -> Estimate:
        """Witten-Bell smoothing towards `backoff`. Where `own`, the table holds this very event, which is taken out."""
        context, joint = conditional.hashed()
        (total, distinct), (count, _) = (lookup.values_of(self._table, keys) for keys in (context, joint))
        count, total = np.maximum(count - own, 0), np.maximum(total - own, 0)
        mass = np.maximum(distinct - (own & (count == 0)), 1)
        return Estimate((count + mass * backoff) / (total + mass), count, total)
