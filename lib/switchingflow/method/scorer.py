"""From timelines to the statistic that decides."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from switchingflow.data.sequences import NOT_IN_HISTORY, Timelines
from switchingflow.kinds import NOVEL, SWAP
from switchingflow.models.base import Assessment, NullModel
from switchingflow.refine import associations
from switchingflow.refine.classifier import Classifier
from switchingflow.refine.examples import BATCH_TARGETS
from switchingflow.refine.features import Batch
from switchingflow.refine.tables import Tables


class Scores(NamedTuple):
    """One element per target."""

    statistic: np.ndarray
    surprise: np.ndarray
    rank_p_value: np.ndarray
    environment: np.ndarray
    kind: np.ndarray  # the number of the kind that explains it best


@dataclass(frozen=True)
class Scorer:
    model: NullModel
    statistic: str  # refined, lift, rank, or baseline for a baseline's own
    samples: int
    seed: int
    tables: Tables | None = None
    classifier: Classifier | None = None
    # For a model that cannot leave an event out: the model without fold 1, without fold 2, and so on.
    fold_models: list[NullModel] = field(default_factory=list)
    fresh_candidates: bool = False  # each event ranks among its own sample of actions, as in the paper

    @property
    def complete(self) -> bool:
        return bool(self.tables and self.tables.shape.complete)

    @property
    def grid_steps(self) -> int:
        """How finely calibration tells scores apart, in steps a unit."""
        return 2**16 if self.statistic == "rank" else 2**8

    def distances(self, timelines: Timelines) -> np.ndarray:
        """For each finished case, how far its make-up is from the nearest ones."""
        return (
            self.tables.variants.distances(timelines)
            if self.tables and self.tables.variants
            else np.zeros(len(timelines))
        )

    def score(self, timelines: Timelines, held_out: bool = False) -> Scores:
        """`held_out` marks events that the classifier was trained on, which matters only to one that `averages`."""
        batches = timelines.batches(BATCH_TARGETS, timelines.count(timelines.is_target))
        return Scores(*map(np.concatenate, zip(*(self._score_batch(batch, held_out) for batch in batches))))

    def describe(self, timelines: Timelines) -> tuple[Assessment, Batch | None]:
        """What the null model says of the targets, and their features if there is a classifier."""
        counts = self.model.vocabulary.counts
        if self.classifier and counts[-1]:
            # Without this event, an action that was seen twice would have been pooled, and so the classifier knows it.
            alone = (timelines.history_index != NOT_IN_HISTORY) & timelines.is_target & (counts[timelines.actions] == 2)
            timelines = timelines.replace(actions=np.where(alone, np.int32(len(counts) - 1), timelines.actions))
        found = self._assess(timelines)
        return found, Batch(
            timelines, found.surprise, self.model.vocabulary, self.tables, self.seed
        ) if self.tables else None

    def _score_batch(self, timelines: Timelines, held_out: bool) -> Scores:
        found, batch = self.describe(timelines)
        if self.classifier and batch:
            folds = self.classifier.folds_of(timelines, self.seed, held_out)
            ratios = self.classifier.log_ratios(batch.matrix(self.classifier.features), folds)
            statistic, kind = self.classifier.mixture.score(ratios)
        else:
            statistic = -np.log(found.rank_p_value) if self.statistic == "rank" else found.surprise
            kind = np.where(timelines.actions[timelines.targets] == self.model.vocabulary.pooled, NOVEL, SWAP)
        return Scores(statistic, *found, kind)

    def _assess(self, timelines: Timelines) -> Assessment:
        if not self.fold_models:
            return self.model.assess(timelines, self.samples, self.seed, self.fresh_candidates)
        targets = timelines.targets
        folds = associations.folds_of(timelines, self.seed)[targets]
        out = Assessment(np.empty(len(targets)), np.empty(len(targets)), np.empty(len(targets), np.int32))
        for fold in np.unique(folds):
            model = [self.model, *self.fold_models][fold]
            found = model.assess(
                timelines.aimed_at(targets[folds == fold]), self.samples, self.seed, self.fresh_candidates
            )
            for column, values in zip(out, found):
                column[folds == fold] = values
        # Fold models number their environments differently.
        return out._replace(environment=self.model.environments(timelines))
