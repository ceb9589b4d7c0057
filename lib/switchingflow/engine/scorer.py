"""From timelines to the statistic that decides."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from switchingflow.data.sequences import NOT_IN_HISTORY, Timelines
from switchingflow.models.base import Assessment, NullModel
from switchingflow.refine import associations, classifier
from switchingflow.refine.associations import Associations
from switchingflow.refine.classifier import BATCH_TARGETS, Classifier
from switchingflow.refine.features import Batch


class Scores(NamedTuple):
    """One element per target."""

    statistic: np.ndarray
    surprise: np.ndarray
    rank_p_value: np.ndarray
    environment: np.ndarray
    in_run: np.ndarray


@dataclass(frozen=True)
class Scorer:
    model: NullModel
    statistic: str  # refined, lift, rank, or baseline for a baseline's own
    samples: int
    seed: int
    associations: Associations | None = None
    classifier: Classifier | None = None
    # For a model that cannot leave an event out: the model without fold 1, without fold 2, and so on.
    fold_models: list[NullModel] = field(default_factory=list)

    def score(self, timelines: Timelines, held_out: bool = False) -> Scores:
        """`held_out` marks the events that the classifier was trained on."""
        batches = timelines.batches(BATCH_TARGETS, timelines.count(timelines.is_target))
        return Scores(*map(np.concatenate, zip(*(self._score_batch(batch, held_out) for batch in batches))))

    def _score_batch(self, timelines: Timelines, held_out: bool) -> Scores:
        counts = self.model.vocabulary.counts
        if self.classifier and counts[-1]:
            # Without this event, an action that was seen twice would have been pooled, and so the classifier knows it.
            alone = (timelines.history_index != NOT_IN_HISTORY) & timelines.is_target & (counts[timelines.actions] == 2)
            timelines = timelines.replace(actions=np.where(alone, np.int32(len(counts) - 1), timelines.actions))
        found = self._assess(timelines)
        statistic = -np.log(found.rank_p_value) if self.statistic == "rank" else found.surprise
        in_run = np.zeros(len(statistic), bool)
        if self.classifier and self.associations:
            batch = Batch(timelines, found.surprise, self.model.vocabulary, self.associations, self.seed)
            inputs = batch.matrix(self.classifier.features)
            statistic, in_run = self.classifier.log_odds(
                inputs, classifier.folds_of(timelines, self.seed) if held_out else None
            )
        return Scores(statistic, *found, in_run)

    def _assess(self, timelines: Timelines) -> Assessment:
        if not self.fold_models:
            return self.model.assess(timelines, self.samples, self.seed)
        targets = timelines.targets
        folds = associations.folds_of(timelines, self.seed)[targets]
        out = Assessment(np.empty(len(targets)), np.empty(len(targets)), np.empty(len(targets), np.int32))
        for fold in np.unique(folds):
            model = [self.model, *self.fold_models][fold]
            found = model.assess(timelines.aimed_at(targets[folds == fold]), self.samples, self.seed)
            for column, values in zip(out, found):
                column[folds == fold] = values
        # Fold models number their environments differently.
        return out._replace(environment=self.model.environments(timelines))
