"""From timelines to the statistic that decides."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from switchingflow.data.sequences import NOT_IN_HISTORY, Timelines
from switchingflow.evidence.magnitudes import NO_EVIDENCE, PLAIN_FLOOD, Magnitudes
from switchingflow.evidence.sequence.refine import associations
from switchingflow.evidence.sequence.refine.classifier import Classifier
from switchingflow.evidence.sequence.refine.examples import BATCH_TARGETS
from switchingflow.evidence.sequence.refine.features import Batch
from switchingflow.evidence.sequence.refine.mixture import FLOOR
from switchingflow.evidence.sequence.refine.tables import Tables
from switchingflow.evidence.weights import Weights
from switchingflow.kinds import FLOOD, MAGNITUDES, NOVEL, SWAP, VALUE
from switchingflow.models.base import Assessment, NullModel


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
    magnitudes: Magnitudes | None = None
    uses_sequence: bool = True  # False if only floods or values are looked for
    weights: Weights | None = None  # learned from verdicts

    @property
    def complete(self) -> bool:
        return bool(self.tables and self.tables.shape.complete)

    @property
    def grid_steps(self) -> int:
        """How finely calibration tells scores apart, in steps a unit."""
        return 2**16 if self.statistic == "rank" else 2**8

    @property
    def evidence_names(self) -> list[str]:
        """The log ratios that verdicts can reweigh."""
        mixture = self.classifier.mixture if self.classifier else None
        classes = [name for name, term in zip(mixture.classes, mixture.terms) if term] if mixture else []
        return [*classes, *MAGNITUDES * bool(self.magnitudes)]

    @property
    def mean_ratio(self) -> float | None:
        """What exp(score) averages at most over normal events, where the score is a log likelihood ratio."""
        if not self.classifier or self.weights:
            return None
        return self.classifier.mixture.mean_ratio + (self.magnitudes.mean_ratio if self.magnitudes else 0)

    def levels(self, timelines: Timelines) -> np.ndarray:
        """For each user: the log ratio for values that are a little off throughout."""
        return self.magnitudes.levels(timelines) if self.magnitudes else np.full(len(timelines), NO_EVIDENCE)

    def distances(self, timelines: Timelines) -> np.ndarray:
        """For each finished case, how far its make-up is from the nearest ones."""
        return (
            self.tables.variants.distances(timelines)
            if self.tables and self.tables.variants
            else np.zeros(len(timelines))
        )

    def score(self, timelines: Timelines, held_out: bool = False, in_windows: bool = False) -> Scores:
        """`held_out` marks events that the classifier was trained on, which matters only to one that `averages`.

        With `in_windows`, long timelines are cut for the model of the sequence. A flood can be longer than a window.
        """
        found, evidence = self._with_evidence(timelines, held_out, in_windows)
        if not (self.magnitudes or self.weights):
            return found
        kind = found.kind
        if self.magnitudes:
            flood, value = evidence[:, -len(MAGNITUDES) :].T
            kind = np.where(value > found.statistic, VALUE, kind)
            kind = np.where(flood > np.minimum(np.maximum(found.statistic, value), PLAIN_FLOOD), FLOOD, kind)
        weights = self.weights or Weights.unchanged(self.evidence_names)
        return found._replace(statistic=weights.score(found.statistic, evidence), kind=kind)

    def evidence(self, timelines: Timelines) -> tuple[np.ndarray, np.ndarray]:
        """For whole timelines, still to be encoded: the sequence's score, and [targets, evidence_names]."""
        found, evidence = self._with_evidence(self.model.vocabulary.encode(timelines), False, True)
        return found.statistic, evidence

    def _with_evidence(self, timelines: Timelines, held_out: bool, in_windows: bool) -> tuple[Scores, np.ndarray]:
        """A clear flood is taken out of the sequence, or it would make all its user's other events look odd."""
        judged = self.magnitudes.judge(timelines) if self.magnitudes else None
        if judged and judged.is_clear_flood.any():
            n_classes, n = len(self.evidence_names) - len(MAGNITUDES), len(judged.flood)
            columns = [np.full(n, each) for each in (FLOOR, 0.0, 1.0, np.int32(-1), FLOOD)] + [np.zeros((n, n_classes))]
            rest = timelines.without_targets(judged.is_clear_flood).windows()
            for column, values in zip(columns, self._of_sequence(rest, held_out)):
                column[~judged.is_clear_flood] = values
        else:
            columns = self._of_sequence(timelines.windows() if in_windows else timelines, held_out)
        if judged and self.complete:  # the networks have judged a case's counts already, against those of other cases
            judged = judged._replace(flood=np.where(judged.is_clear_flood, judged.flood, NO_EVIDENCE))
        *found, ratios = columns
        return Scores(*found), np.column_stack([ratios, judged.flood, judged.value]) if judged else ratios

    def _of_sequence(self, timelines: Timelines, held_out: bool) -> list[np.ndarray]:
        batches = timelines.batches(BATCH_TARGETS, timelines.count(timelines.is_target))
        return list(map(np.concatenate, zip(*(self._score_batch(batch, held_out) for batch in batches))))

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

    def _score_batch(self, timelines: Timelines, held_out: bool) -> tuple[np.ndarray, ...]:
        """The columns of Scores, and the log ratios of the classes that are looked for."""
        found, batch = self.describe(timelines)
        if self.classifier and batch:
            folds = self.classifier.folds_of(timelines, self.seed, held_out)
            ratios = self.classifier.log_ratios(batch.matrix(self.classifier.features), folds)
            statistic, kind = self.classifier.mixture.score(ratios)
            ratios = ratios[:, [bool(term) for term in self.classifier.mixture.terms]]
        else:
            statistic = -np.log(found.rank_p_value) if self.statistic == "rank" else found.surprise
            kind = np.where(timelines.actions[timelines.targets] == self.model.vocabulary.pooled, NOVEL, SWAP)
            ratios = np.zeros((len(kind), 0))
        return statistic if self.uses_sequence else np.full(len(kind), FLOOR), *found, kind, ratios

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
