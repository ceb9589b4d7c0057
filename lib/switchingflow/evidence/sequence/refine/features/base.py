"""What a feature group is, and what it may read."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from switchingflow.data.sequences import NOT_IN_HISTORY, Timelines, offsets_of
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.evidence.sequence.refine import phrases
from switchingflow.evidence.sequence.refine.associations import Associations
from switchingflow.evidence.sequence.refine.contexts import Conditional, Estimate, Window
from switchingflow.evidence.sequence.refine.ownership import Ownership
from switchingflow.evidence.sequence.refine.tables import Tables
from switchingflow.kernels.features import columns, smoothing

Result = TypeVar("Result")


class FeatureGroup(NamedTuple):
    """Stored classifiers ask for features by name, so a released name keeps its meaning for good."""

    names: tuple[str, ...]
    compute: Callable[[Batch], np.ndarray]  # [targets, names]
    standalone: bool  # a target's row is the same whichever other events are targets


GROUP_OF: dict[str, FeatureGroup] = {}


def feature_group(*names: str, standalone: bool = False) -> Callable[[Callable[[Batch], np.ndarray]], FeatureGroup]:
    def declare(compute: Callable[[Batch], np.ndarray]) -> FeatureGroup:
        assert not GROUP_OF.keys() & names
        GROUP_OF.update(dict.fromkeys(names, group := FeatureGroup(names, compute, standalone)))
        return group

    return declare


def names_around(names: Sequence[str], radii: Sequence[int]) -> list[str]:
    """Each side's mean within 1 and within each radius."""
    return [f"{name}_{radius}_{side}" for radius in (1, *radii) for side in ("before", "after") for name in names]


def scarcity(counts: np.ndarray) -> np.ndarray:
    """Tells none from a few, but not large counts apart: those differ between the holdout fit and the final one."""
    return 1 / np.sqrt(1 + counts)


def side_by_side(features: Sequence[np.ndarray]) -> np.ndarray:
    """np.column_stack of many columns, as float32, without its strided writes."""
    return np.ascontiguousarray(np.array(features, np.float32).T)


def log_of(probabilities: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(probabilities, 1e-7))


@dataclass
class Batch:
    """Timelines to describe. batch[name] is a feature of each target; a group is computed once, when first read."""

    timelines: Timelines
    surprise: np.ndarray  # the null model's
    vocabulary: Vocabulary
    tables: Tables
    seed: int
    _results: dict[Any, Any] = field(default_factory=dict)

    @property
    def ownership(self) -> Ownership:
        return self.tables.ownership

    def once(self, compute: Callable[[Batch], Result]) -> Result:
        if compute not in self._results:
            self._results[compute] = compute(self)
        return self._results[compute]

    def _of(self, group: FeatureGroup) -> np.ndarray:
        values = self.once(group.compute)
        assert values.shape[1] == len(group.names)
        return values

    def __getitem__(self, name: str) -> np.ndarray:
        return self._of(GROUP_OF[name])[:, GROUP_OF[name].names.index(name)]

    def matrix(self, names: Iterable[str], rows: np.ndarray | None = None) -> np.ndarray:
        """float32 [targets, names]; with ascending `rows`, of those targets only, which spares some of the work."""
        wanted: dict[FeatureGroup, list[tuple[int, int]]] = {}
        for place, name in enumerate(names):
            wanted.setdefault(GROUP_OF[name], []).append((GROUP_OF[name].names.index(name), place))
        few = self if rows is None else self._aimed_at(rows)
        out, every = (
            np.empty((len(few.targets), sum(map(len, wanted.values()))), np.float32),
            np.arange(len(few.targets)),
        )
        for group, pairs in wanted.items():
            source, own = (few, every) if group.standalone or rows is None else (self, rows)
            sources, places = np.array(pairs).T.copy()
            columns.gather(np.ascontiguousarray(source._of(group), np.float32), own, sources, out, places)
        return out

    def _aimed_at(self, rows: np.ndarray) -> Batch:
        timelines = self.timelines.aimed_at(self.targets[rows])
        few = Batch(timelines, self.surprise[rows], self.vocabulary, self.tables, self.seed)
        few.symbols = self.symbols  # they are of all events, whichever are targets
        return few

    def around(self, names: Iterable[str], radii: Iterable[int]) -> np.ndarray:
        """The features that `names_around` names."""
        return smoothing.surroundings(self.matrix(names), self.visit_offsets, np.array(radii, np.int64))

    def estimate(
        self, conditional: Conditional, backoff: np.ndarray | float, own: np.ndarray | bool = False
    ) -> Estimate:
        assert self.tables.contexts
        return self.tables.contexts.estimate(conditional, backoff, own)

    @property
    def associations(self) -> Associations:
        return self.tables.associations

    @cached_property
    def window(self) -> Window:
        return Window(self.sampled, self.targets)

    @cached_property
    def target_offsets(self) -> np.ndarray:
        return offsets_of(self.timelines.count(self.timelines.is_target))

    @cached_property
    def visit_offsets(self) -> np.ndarray:
        """Of the stretches of targets over which evidence is pooled: a user's, cut between visits."""
        shape, rule, offsets = self.tables.shape, self.ownership, self.target_offsets
        if shape.complete or not shape.pause:
            return offsets
        pauses = np.flatnonzero(self.timelines.gaps[self.targets] > max(shape.pause, rule.visit_pause))
        starts = np.union1d(offsets, pauses)
        is_long = np.diff(starts) >= rule.shortest_visit
        return np.union1d(offsets, starts[1:-1][is_long[:-1] & is_long[1:]])

    @cached_property
    def opens_session(self) -> np.ndarray:
        """For each event: whether it is the first of a session."""
        return self.tables.shape.opens_session(self.timelines)

    @cached_property
    def sessions(self) -> np.ndarray:
        """For each target, the number of its session."""
        return np.cumsum(self.opens_session)[self.targets]

    @cached_property
    def is_stored(self) -> np.ndarray:
        """For each event: whether it is in the model's history of its user, and not being scored."""
        return (self.timelines.history_index != NOT_IN_HISTORY) & ~self.timelines.is_target

    @cached_property
    def has_history(self) -> np.ndarray:
        """For each user: whether enough of their events are stored to show habits."""
        return self.timelines.count(self.is_stored) >= self.ownership.fewest_stored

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
