"""What a feature group is, and what it may read."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from switchingflow.data.sequences import Timelines
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.refine import phrases
from switchingflow.refine.associations import Associations


class FeatureGroup(NamedTuple):
    """Stored classifiers ask for features by name, so a released name keeps its meaning for good."""

    names: tuple[str, ...]
    compute: Callable[[Batch], np.ndarray]  # [targets, names]


GROUP_OF: dict[str, FeatureGroup] = {}


def feature_group(*names: str) -> Callable[[Callable[[Batch], np.ndarray]], FeatureGroup]:
    def declare(compute: Callable[[Batch], np.ndarray]) -> FeatureGroup:
        assert not GROUP_OF.keys() & names
        GROUP_OF.update(dict.fromkeys(names, group := FeatureGroup(names, compute)))
        return group

    return declare


@dataclass
class Batch:
    """Timelines to describe. batch[name] is a feature of each target; a group is computed once, when first read."""

    timelines: Timelines
    surprise: np.ndarray  # the null model's
    vocabulary: Vocabulary
    associations: Associations
    seed: int
    _columns: dict[str, np.ndarray] = field(default_factory=dict)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._columns:
            group = GROUP_OF[name]
            self._columns.update(zip(group.names, group.compute(self).T, strict=True))
        return self._columns[name]

    def matrix(self, names: Iterable[str]) -> np.ndarray:
        """float32 [targets, names]."""
        return np.ascontiguousarray(np.array([self[name] for name in names], np.float32).T)

    @cached_property
    def targets(self) -> np.ndarray:
        return self.timelines.targets

    @cached_property
    def sampled(self) -> Timelines:
        return self.associations.as_sampled(self.timelines, self.seed)

    @cached_property
    def symbols(self) -> np.ndarray:
        """For each event, the number of its action among the identified ones, or one more."""
        return phrases.symbols_of(self.timelines.ids, self.associations.identified)

    @cached_property
    def is_identified(self) -> np.ndarray:
        return self.symbols[self.targets] < len(self.associations.identified)

    @cached_property
    def is_pooled(self) -> np.ndarray:
        return self.timelines.actions[self.targets] == self.vocabulary.pooled

    @cached_property
    def chance(self) -> np.ndarray:
        """Each target's popularity. A pooled action is one of many, each about as likely as an action seen once."""
        known = np.append(self.associations.identified_gamma, 0)[self.symbols[self.targets]]
        gamma = np.where(self.is_identified, known, self.vocabulary.gamma[self.timelines.actions[self.targets]])
        return np.where(self.is_pooled, np.float32(1 / (self.vocabulary.counts.sum() + 1)), gamma.astype(np.float32))
