"""One score from all sources of evidence: the log of the sum of their likelihood ratios, each held to its rarity."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from switchingflow.data.sequences import Timelines
from switchingflow.evidence.sequence.source import Reading, SequenceSource
from switchingflow.evidence.source import NO_EVIDENCE, Source, Texts
from switchingflow.evidence.weights import Weights
from switchingflow.kinds import number_of
from switchingflow.models.base import NullModel
from switchingflow.stats.survival import SurvivalFunction

SEQUENCE = -1  # in place of the number of a source
# A source's ratio may be this much above the surprise that it has among the held-out events, and no more. So one that
# is often wrong on this log cannot fill all of alpha, while one that sees a few real outliers there still counts.
ROOM = 2.5


class Scores(NamedTuple):
    """One element per target."""

    statistic: np.ndarray
    surprise: np.ndarray
    rank_p_value: np.ndarray
    environment: np.ndarray
    kind: np.ndarray  # the number of the kind that explains it best
    source: np.ndarray  # and of the source that says so
    claim: np.ndarray  # the highest ratio of the sources beside the sequence, before it is capped
    is_clear: np.ndarray


@dataclass(frozen=True)
class Scorer:
    sequence: SequenceSource
    sources: dict[str, Source] = field(default_factory=dict)  # the others, by the names that `source_class` takes
    weights: Weights | None = None  # learned from verdicts
    caps: dict[str, SurvivalFunction] = field(default_factory=dict)  # the most that each source's ratio counts for

    @property
    def model(self) -> NullModel:
        return self.sequence.model

    @property
    def statistic(self) -> str:
        return self.sequence.statistic

    @property
    def seed(self) -> int:
        return self.sequence.seed

    @property
    def complete(self) -> bool:
        return self.sequence.complete

    @property
    def grid_steps(self) -> int:
        """How finely calibration tells scores apart, in steps a unit."""
        return 2**16 if self.statistic == "rank" else 2**8

    @property
    def unweighted(self) -> Weights:
        """On the log ratios that verdicts can reweigh."""
        return Weights.unchanged(self.sequence.classes, list(self.sources))

    def caps_from(self, normal: Timelines) -> dict[str, SurvivalFunction]:
        """From events that this fit has not seen."""
        found = {
            name: SurvivalFunction.of_log_ratios(each.judge(normal).log_ratio) for name, each in self.sources.items()
        }
        return {name: SurvivalFunction(each.scores, each.surprises + ROOM, each.slope) for name, each in found.items()}

    def with_sequence(self, **parts: Any) -> Scorer:
        return dataclasses.replace(self, sequence=dataclasses.replace(self.sequence, **parts))

    def without_times(self) -> Scorer:
        kept = {name: source for name, source in self.sources.items() if not source.needs_times}
        weights = self.weights and self.weights.without(self.sources.keys() - kept.keys())
        return Scorer(self.sequence, kept, weights, self.caps)

    def user_ratios(self, timelines: Timelines) -> np.ndarray:
        """[sources, users]: the log ratios for being odd as a whole."""
        found = (source.judge_users(timelines) for source in self.sources.values())
        nothing = np.full(len(timelines), NO_EVIDENCE)
        return np.array([nothing if each is None else each for each in found] or [nothing])

    def user_reasons(self, timelines: Timelines, sources: np.ndarray, texts: Texts) -> np.ndarray:
        """Of each user, by the numbered source; None for SEQUENCE."""
        found = np.full(len(timelines), None, object)
        for number, source in enumerate(self.sources.values()):
            if len(own := np.flatnonzero(sources == number)):
                found[own] = source.user_reasons(timelines.select(own), texts)
        return found

    def score(
        self, timelines: Timelines, held_out: bool = False, in_windows: bool = False, wanted: np.ndarray | None = None
    ) -> Scores:
        """With `in_windows`, long timelines are cut for the model of the sequence. The other sources see them whole."""
        read, claims, is_clear = self._judged(timelines, held_out, in_windows, wanted)
        ratios = self._capped(claims)
        kind, source, best = read.kind, np.full(len(read.kind), SEQUENCE, np.int8), read.statistic
        others = list(enumerate(zip(self.sources.values(), ratios)))
        for number, (_, ratio) in others:
            source[ratio > best], best = number, np.maximum(best, ratio)
        for number, (each, _) in others:
            source[claims[number] > each.plain] = number
        for number, (each, _) in others:
            kind = np.where(source == number, number_of(each.kind), kind)
        statistic = read.statistic
        if self.sources or self.weights:
            statistic = (self.weights or self.unweighted).score(statistic, np.column_stack([read.ratios, *ratios]))
        claim = np.max([np.full(len(kind), NO_EVIDENCE), *claims], axis=0)
        return Scores(statistic, read.surprise, read.rank_p_value, read.environment, kind, source, claim, is_clear)

    def log_ratios(self, timelines: Timelines) -> tuple[np.ndarray, np.ndarray]:
        """For whole timelines, still to be encoded: the sequence's score, and [targets, names of `unweighted`]."""
        read, ratios, _ = self._judged(self.model.vocabulary.encode(timelines), False, True)
        return read.statistic, np.column_stack([read.ratios, *self._capped(ratios)])

    def clear_events(self, timelines: Timelines) -> np.ndarray:
        """The targets that the model of the sequence does not see."""
        masks = [source.judge(timelines).is_clear for source in self.sources.values()]
        return _any(masks, len(timelines.targets))

    def _capped(self, claims: list[np.ndarray]) -> list[np.ndarray]:
        return [
            np.minimum(own, self.caps[name].surprise(own)) if name in self.caps else own
            for name, own in zip(self.sources, claims)
        ]

    def _judged(
        self, timelines: Timelines, held_out: bool, in_windows: bool, wanted: np.ndarray | None = None
    ) -> tuple[Reading, list[np.ndarray], np.ndarray]:
        """Clear events are taken out of the sequence, or a flood would make all its user's other events look odd."""
        judged = [source.judge(timelines) for source in self.sources.values()]
        if (is_clear := _any([each.is_clear for each in judged], len(timelines.targets))).any():
            read = self.sequence.read_without(timelines, is_clear, held_out, wanted)
        else:
            read = self.sequence.read(timelines.windows() if in_windows else timelines, held_out, wanted)
        return read, [each.log_ratio for each in judged], is_clear


def _any(masks: list[np.ndarray | None], n: int) -> np.ndarray:
    return np.any([np.zeros(n, bool), *(mask for mask in masks if mask is not None)], axis=0)
