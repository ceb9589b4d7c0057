"""The sequence as a source of evidence. It also gives what the paper asks of an event: its rank and environment."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from switchingflow.data.sequences import NOT_IN_HISTORY, Timelines
from switchingflow.data.shape import Shape
from switchingflow.evidence.sequence.reasons import reasons
from switchingflow.evidence.sequence.refine import associations
from switchingflow.evidence.sequence.refine.classifier import Classifier
from switchingflow.evidence.sequence.refine.examples import BATCH_TARGETS
from switchingflow.evidence.sequence.refine.features import Batch, surprises_read
from switchingflow.evidence.sequence.refine.mixture import FLOOR
from switchingflow.evidence.sequence.refine.tables import Tables
from switchingflow.evidence.source import Judgement, Source, Texts
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.kinds import NOVEL, SWAP
from switchingflow.models import model_class
from switchingflow.models.base import Assessment, NullModel, Training
from switchingflow.options import FitSettings
from switchingflow.storing import by_key, from_keys, stored

DESCRIBED = ("statistic", "samples", "seed", "fresh_candidates", "is_sought", "floor", "even", "taper")


class Reading(NamedTuple):
    """What the sequence makes of the targets, with one element for each."""

    statistic: np.ndarray
    surprise: np.ndarray
    rank_p_value: np.ndarray
    environment: np.ndarray
    kind: np.ndarray  # the number of the kind that explains it best
    ratios: np.ndarray  # [targets, `classes`]


@stored("model statistic samples seed tables classifier fold_models fresh_candidates is_sought floor")
@dataclass(frozen=True)
class SequenceSource(Source):
    kind, label, looks_ahead = "swap", "null model", True

    model: NullModel
    statistic: str  # refined, lift, rank, or baseline for a baseline's own
    samples: int
    seed: int
    tables: Tables | None = None
    classifier: Classifier | None = None
    # For a model that cannot leave an event out: the model without fold 1, without fold 2, and so on.
    fold_models: list[NullModel] = field(default_factory=list)
    fresh_candidates: bool = False  # each event ranks among its own sample of actions, as in the paper
    is_sought: bool = True  # False if only the other sources' kinds are looked for
    floor: float = FLOOR  # the score of an event that is not judged

    @classmethod
    def of(cls, model: NullModel, settings: FitSettings) -> Self:
        statistic = "baseline" if model.baseline_reason else settings.statistic or "lift"
        is_fresh = statistic == "rank" or settings.preset == "paper"
        return cls(model, statistic, settings.samples, settings.seed, fresh_candidates=is_fresh)

    @classmethod
    def fit(cls, log: TrainingLog) -> Self:
        """The null model alone. Tuning and refining need held-out events, so a job goes through `learning.learn`."""
        corpus = log.histories.map(lambda block, codes: codes.encode(block.timelines()).for_fitting(), log.vocabulary)
        return cls.of(model_class(log.settings.model).fit(Training(corpus, log.vocabulary, log.settings)), log.settings)

    @property
    def complete(self) -> bool:
        return bool(self.tables and self.tables.shape.complete)

    @property
    def leaves_events_out(self) -> bool:
        """Whether an event of the training log is judged without its own counts."""
        return bool(self.model.leaves_events_out or self.fold_models)

    @property
    def classes(self) -> list[str]:
        """Of the refinement stage, those that are looked for."""
        mixture = self.classifier.mixture if self.classifier else None
        return [name for name, term in zip(mixture.classes, mixture.terms) if term] if mixture else []

    def judge(self, timelines: Timelines) -> Judgement:
        return Judgement(self.read(timelines.windows()).statistic)

    def reasons(self, timelines: Timelines, events: np.ndarray, texts: Texts) -> list[str]:
        windows, rows = timelines.windows(), np.searchsorted(timelines.targets, events)
        found = self.read(windows)
        return self.words(windows.aimed_at(windows.targets[rows]), found.kind[rows], found.surprise[rows], texts)

    def words(self, timelines: Timelines, kind: np.ndarray, surprise: np.ndarray, texts: Texts) -> list[str]:
        """The reasons of all targets, for a caller who has read them already."""
        if self.statistic == "baseline":
            return [self.model.baseline_reason] * len(kind)
        return reasons(self.model.vocabulary, self.tables, self.seed, timelines, kind, surprise, texts.attributes)

    def distances(self, timelines: Timelines) -> np.ndarray:
        """For each finished case, how far its make-up is from the nearest ones."""
        variants = self.tables and self.tables.variants
        return variants.distances(timelines) if variants else np.zeros(len(timelines))

    def read(self, timelines: Timelines, held_out: bool = False, wanted: np.ndarray | None = None) -> Reading:
        """`held_out` marks events that the classifier was trained on, which matters only to one that `averages`.

        Targets that are not `wanted` only bear on the others, and the classifier may leave them at the floor.
        """
        counted = timelines.is_target
        if wanted is not None:  # the others have few features, and take about a quarter of the room
            counted[counted] = wanted | (np.arange(len(wanted)) % 4 == 0)
        batches = list(timelines.batches(BATCH_TARGETS, timelines.count(counted)))
        cuts = np.cumsum([len(batch.targets) for batch in batches])
        masks = [None] * len(batches) if wanted is None or wanted.all() else np.split(wanted, cuts[:-1])
        readings = (self._read_batch(batch, held_out, mask) for batch, mask in zip(batches, masks))
        return Reading(*map(np.concatenate, zip(*readings)))

    def read_without(
        self, timelines: Timelines, hidden: np.ndarray, held_out: bool, wanted: np.ndarray | None = None
    ) -> Reading:
        """As if the targets under the mask had not happened."""
        n, rest = len(hidden), timelines.without_targets(hidden).windows()
        columns = [np.full(n, each) for each in (self.floor, 0.0, 1.0, np.int32(-1), SWAP)]
        found = Reading(*columns, np.zeros((n, len(self.classes))))  # type: ignore[call-arg]
        for column, values in zip(
            found, self.read(rest, held_out, None if wanted is None else wanted[~hidden]) if len(rest) else ()
        ):
            column[~hidden] = values
        return found

    def describe(self, timelines: Timelines, wanted: np.ndarray | None = None) -> tuple[Assessment, Batch | None]:
        """What the null model says of the targets, and their features if there is a classifier.

        Both may be right only for the `wanted` ones.
        """
        counts = self.model.vocabulary.counts
        if self.classifier and counts[-1]:
            # Without this event, an action that was seen twice would have been pooled, and so the classifier knows it.
            alone = (timelines.history_index != NOT_IN_HISTORY) & timelines.is_target & (counts[timelines.actions] == 2)
            timelines = timelines.replace(actions=np.where(alone, np.int32(len(counts) - 1), timelines.actions))
        if not self.tables:
            return self._assess(timelines), None
        batch = Batch(timelines, np.empty(0), self.model.vocabulary, self.tables, self.seed)
        if wanted is None or self.fold_models:
            found = self._assess(timelines)
        else:
            needed = surprises_read(batch, wanted)
            found = self.model.assess_some(timelines, self.samples, self.seed, self.fresh_candidates, wanted, needed)
        batch.surprise = found.surprise
        return found, batch

    def _read_batch(self, timelines: Timelines, held_out: bool, wanted: np.ndarray | None) -> Reading:
        wanted = wanted if self.classifier and wanted is not None and wanted.any() else None
        found, batch = self.describe(timelines, wanted)
        if self.classifier and batch:
            folds = self.classifier.folds_of(timelines, self.seed, held_out)
            rows = None if wanted is None else np.flatnonzero(wanted)
            folds = folds if folds is None or rows is None else folds[rows]
            ratios = self.classifier.log_ratios(batch.matrix(self.classifier.features, rows), folds)
            statistic, kind = self.classifier.mixture.score(ratios)
            ratios = ratios[:, [bool(term) for term in self.classifier.mixture.terms]]
            if rows is not None:
                n, spread = len(batch.targets), ((statistic, self.floor), (kind, SWAP), (ratios, 0))
                statistic, kind, ratios = (_among(n, rows, values, blank) for values, blank in spread)
        else:
            statistic = -np.log(found.rank_p_value) if self.statistic == "rank" else found.surprise
            kind = np.where(timelines.actions[timelines.targets] == self.model.vocabulary.pooled, NOVEL, SWAP)
            ratios = np.zeros((len(kind), 0))
        return Reading(statistic if self.is_sought else np.full(len(kind), self.floor), *found, kind, ratios)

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

    def save(self) -> dict[str, Any]:
        """It is too large for one file, so its arrays come in named `parts`, beside a `description` for JSON."""
        description: dict[str, Any] = {key: value for key, value in by_key(self).items() if key in DESCRIBED}
        parts = {"parameters": self.model.save()}
        parts |= {f"fold-{number}": model.save() for number, model in enumerate(self.fold_models, 1)}
        if self.tables and self.classifier:
            parts |= {"associations": self.tables.save(), "classifier": self.classifier.save()}
            description |= {"classifier": self.classifier.describe(), "shape": by_key(self.tables.shape)}
        description["parts"] = list(parts)
        return {"class": type(self.model), "vocabulary": self.model.vocabulary, "description": description} | parts

    @classmethod
    def load(cls, arrays: dict[str, Any]) -> Self:
        description = arrays["description"]
        names = ["parameters", *(name for name in description["parts"] if name.startswith("fold-"))]
        model, *fold_models = (arrays["class"].load(arrays["vocabulary"], arrays[name]) for name in names)
        found = from_keys(
            cls, {"model": model, "fold_models": fold_models} | {key: description[key] for key in DESCRIBED}
        )
        if "classifier" not in description:
            return found
        tables = Tables.load(arrays["associations"], from_keys(Shape, description["shape"]))
        classifier = Classifier.load(arrays["classifier"], description["classifier"])
        return dataclasses.replace(found, tables=tables, classifier=classifier)


def _among(n: int, rows: np.ndarray, values: np.ndarray, blank: float) -> np.ndarray:
    found = np.full((n, *values.shape[1:]), blank, values.dtype)
    found[rows] = values
    return found
