"""Learns the sequence: a fit without the held-out events, the fit to everything, and the refinement stage."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from switchingflow import progress
from switchingflow.data.corpus import Corpus
from switchingflow.data.histories import Histories
from switchingflow.data.holdout import Holdout, Split
from switchingflow.data.sequences import NO_STATE, Sequences, Timelines
from switchingflow.data.shape import Shape
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.errors import UserError
from switchingflow.evidence import training_log
from switchingflow.evidence.sequence.refine import associations, classifier, tables
from switchingflow.evidence.sequence.source import SequenceSource
from switchingflow.evidence.training_log import TrainingLog, in_key_order, piece_draws
from switchingflow.kinds import SEQUENCE_KINDS
from switchingflow.models import model_class
from switchingflow.models.base import NullModel, Training
from switchingflow.models.states import collect_states
from switchingflow.options import FitSettings

ASSOCIATION_SAMPLE = 1_500_000  # events that one task can count pairs and learn vectors from in seconds
FEWEST_TO_REFINE = 500  # held-out events; with fewer, a fold has only a handful of each planted kind


class Learned(NamedTuple):
    final: SequenceSource
    first: SequenceSource | None  # fitted without the held-out events; None if the log is too small to spare any
    held_out: Timelines  # a sample, in the first fit's codes
    in_sample: Timelines  # a sample of the training log
    histories: Corpus  # with the final model's states
    held_out_events: int
    auc: dict[str, float]  # of the refined score and of lift, on planted events
    trace: list[dict[str, Any]]
    warnings: list[str]


class Samples(NamedTuple):
    """What one pass takes from the log."""

    head_counts: np.ndarray  # of each action, without the held-out events
    held_out: Timelines
    in_sample: Timelines
    wide: Timelines  # for the refinement stage's tables
    wide_head: Timelines  # the same without the held-out events
    wide_rate: float


def learn(log: TrainingLog, holdout: Holdout) -> Learned:
    histories, vocabulary, settings, shape = log.histories, log.vocabulary, log.settings, log.survey.shape
    kind, n_events = model_class(settings.model), log.survey.n_events
    # With one action and nothing else to judge, all events are alike.
    has_sequence = vocabulary.n_candidates > 1 or shape != Shape(n_values=shape.n_values)
    is_sought = bool(_sequence_kinds(settings) or not settings.kinds)
    refine = refines(settings, shape) and is_sought and has_sequence
    split = histories.map(lambda block, rule: rule.marked(block), holdout)
    samples = _draw_samples(split, vocabulary, holdout, n_events, refine)

    early = _holdout_training(split, vocabulary, samples, settings)
    first = SequenceSource.of(kind.fit(early), settings) if early else None
    held_out = collect_states(early.corpus, early.vocabulary.encode(samples.held_out)) if early else samples.held_out

    late = _final_training(split, vocabulary, early, first, settings)
    final = SequenceSource.of(kind.fit(late), settings)
    if settings.cross_fit is not False and not kind.leaves_events_out and early:
        final = dataclasses.replace(final, fold_models=_cross_fit(histories, kind, vocabulary, late.settings))
    in_sample = collect_states(late.corpus, vocabulary.encode(samples.in_sample))

    contest: dict[str, float] = {}
    if refine and first and len(held_out.targets) >= FEWEST_TO_REFINE:
        final, first, contest = _refined(histories, final, first, held_out, samples, shape, settings)
    if not is_sought and refines(settings, shape):
        final = dataclasses.replace(final, is_sought=False)
        first = first and dataclasses.replace(first, is_sought=False)
    in_vain = refine and not final.classifier and _needs_refinement(settings, shape)
    return Learned(
        final,
        first,
        held_out,
        in_sample.aimed_at(np.arange(in_sample.n_events)),
        histories.with_states_of(late.corpus, lambda _, states: states),
        n_events - int(samples.head_counts.sum()),
        {name: value for name, value in contest.items() if not np.isnan(value)},
        (early.trace if early else []) + late.trace,
        [f"the log is too small for the refinement stage, so {in_vain} had no effect"] if in_vain else [],
    )


def _sequence_kinds(settings: FitSettings) -> list[str]:
    return [kind for kind in settings.kinds if kind in SEQUENCE_KINDS]


def _needs_refinement(settings: FitSettings, shape: Shape) -> str:
    """The options that only the refinement stage can honour."""
    given = {
        "--complete": shape.complete,
        "--attribute-cols": shape.n_attributes,
        "--look-for": _sequence_kinds(settings),
    }
    return " and ".join(name for name, value in given.items() if value)


def refines(settings: FitSettings, shape: Shape) -> bool:
    """Whether scores are to be likelihood ratios, which the built-in sources need to stand beside the sequence."""
    kind = model_class(settings.model)
    by_size = "--value-cols" if shape.n_values else ("--look-for" if settings.kinds else "")
    needed = _needs_refinement(settings, shape) or by_size
    possible = settings.refine is not False and not (
        kind.baseline_reason or settings.statistic or settings.calibration == "simulate"
    )
    if needed and not possible and not kind.baseline_reason:
        raise UserError(
            f"{needed} would be ignored without the refinement stage: "
            "drop --no-refine, --statistic, --calibration simulate and --preset paper"
        )
    return possible and bool(settings.refine or needed or settings.model == "switchingflow")


def _holdout_training(
    split: Corpus, vocabulary: Vocabulary, samples: Samples, settings: FitSettings
) -> Training | None:
    """None if the log is too small to spare any events."""
    if not (len(samples.held_out) and samples.head_counts.sum()):
        return None
    vocabulary = vocabulary.recounted(samples.head_counts, settings.min_count)
    corpus = split.staged("held-out").map(_head, vocabulary)
    return Training(corpus, vocabulary, settings, validation=vocabulary.encode(samples.held_out), stage="held-out fit")


def _final_training(
    split: Corpus,
    vocabulary: Vocabulary,
    first: Training | None,
    previous: SequenceSource | None,
    settings: FitSettings,
) -> Training:
    """Over every event, from where the holdout fit stopped and with the settings that it chose."""
    starts = split.with_states_of(first.corpus, _spread) if first else split
    corpus = starts.staged("final").map(lambda block, codes: codes.encode(block.timelines()).for_fitting(), vocabulary)
    return Training(
        corpus,
        vocabulary,
        first.settings if first else settings,
        previous=previous and previous.model,
        stage="final fit",
    )


def _refined(
    workers: Corpus,
    final: SequenceSource,
    first: SequenceSource,
    held_out: Timelines,
    samples: Samples,
    shape: Shape,
    settings: FitSettings,
) -> tuple[SequenceSource, SequenceSource, dict[str, float]]:
    """Both fits with the refinement stage if it is needed or beats lift, and the AUC of each."""
    progress.begin("refinement stage", steps=5)
    codes, seed = first.model.vocabulary, final.seed
    known = tables.learn(workers, samples.wide_head, codes, codes, shape, samples.wide_rate, 1, seed)
    progress.advance()
    trained, contest = classifier.train(workers, first.model, known, held_out, _sequence_kinds(settings), seed)
    progress.advance(3)
    progress.log.info("AUC on planted held-out events: refined %.3f, lift %.3f", contest["refined"], contest["lift"])
    if contest["refined"] > contest["lift"] or _needs_refinement(settings, shape):
        first = dataclasses.replace(first, statistic="refined", tables=known, classifier=trained)
        known = tables.learn(
            workers,
            samples.wide,
            final.model.vocabulary,
            codes,
            shape,
            samples.wide_rate,
            1 + associations.N_TRAINING_FOLDS,
            seed,
        )
        final = dataclasses.replace(final, statistic="refined", tables=known, classifier=trained)
    return final, first, contest


def _draw_samples(split: Corpus, vocabulary: Vocabulary, holdout: Holdout, n_events: int, refine: bool) -> Samples:
    in_sample_rate, wide_rate = (
        min(training_log.SAMPLE_EVENTS / n_events, 1.0),
        min(ASSOCIATION_SAMPLE / n_events, 1.0) * refine,
    )

    def take(block: Split, vocabulary: Vocabulary) -> tuple[Any, ...]:
        timelines, head = block.timelines(), ~block.held
        draws = piece_draws(timelines.keys[timelines.owners], timelines.positions, holdout.seed)
        counts = np.bincount(vocabulary.codes(timelines.ids[head]), minlength=vocabulary.size)
        wide = draws < wide_rate
        samples = ([timelines.where(mask).cut()] for mask in (draws < in_sample_rate, wide, wide & head))
        return counts, [block.held_out(block.sampled)], *samples

    head_counts, *parts = split.total(take, vocabulary)
    held_out, in_sample, wide, wide_head = map(in_key_order, parts)
    return Samples(head_counts, held_out, in_sample, wide, wide_head, wide_rate)


def _head(block: Split, vocabulary: Vocabulary) -> Sequences:
    return vocabulary.encode(block.timelines().where(~block.held)).for_fitting()


def _spread(block: Split, head_states: np.ndarray) -> np.ndarray:
    """The latest states of the holdout fit, with blanks for the events that it did not see."""
    states = np.full((len(block.ids), min(head_states.shape[1], 1)), NO_STATE, np.uint16)
    states[~block.held] = head_states[:, :1]
    return states


def _cross_fit(
    histories: Corpus, kind: type[NullModel], vocabulary: Vocabulary, settings: FitSettings
) -> list[NullModel]:
    def without(block: Histories, shared: tuple[Vocabulary, int]) -> Sequences:
        timelines = shared[0].encode(block.timelines())
        return timelines.where(associations.folds_of(timelines, settings.seed) != shared[1]).for_fitting()

    models = []
    for fold in range(1, associations.N_TRAINING_FOLDS + 1):
        corpus = histories.staged(f"fold-{fold}").map(without, (vocabulary, fold))
        models.append(kind.fit(Training(corpus, vocabulary, settings, stage=f"fit without fold {fold}")))
    return models
