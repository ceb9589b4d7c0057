"""Phase A: a fit without the held-out events, the refinement stage, and the fit to everything."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from switchingflow import progress
from switchingflow.calibration.holdout import Holdout, Split
from switchingflow.changes.baseline import Baseline
from switchingflow.data.corpus import Corpus
from switchingflow.data.histories import Histories
from switchingflow.data.sequences import NO_STATE, Sequences, Timelines
from switchingflow.data.shape import Shape
from switchingflow.data.survey import Survey
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.errors import UserError
from switchingflow.evidence.combining import Scorer
from switchingflow.evidence.floods.learning import learn_floods
from switchingflow.evidence.magnitudes import Magnitudes
from switchingflow.evidence.sequence.refine import associations, classifier, tables
from switchingflow.evidence.values.model import ValueModel
from switchingflow.feedback.verdicts import Verdicts
from switchingflow.kinds import MAGNITUDES
from switchingflow.models import model_class
from switchingflow.models.base import NullModel, Training
from switchingflow.models.states import collect_states
from switchingflow.options import FitSettings
from switchingflow.phases.fit import cleaning
from switchingflow.phases.fit.metadata import Metadata

IN_SAMPLE_EVENTS = 200_000  # of the training log, as its own reference; the model folder keeps them
ASSOCIATION_SAMPLE = 1_500_000  # events that one task can count pairs and learn vectors from in seconds
FEWEST_TO_REFINE = 500  # held-out events; with fewer, a fold has only a handful of each planted kind


@dataclass(frozen=True)
class Fitted:
    """The result of Phase A. Every part is sized by the model or is a bounded sample."""

    scorer: Scorer
    holdout_scorer: Scorer | None  # fitted without the held-out events; None if the log is too small to spare any
    held_out: Timelines  # in the holdout fit's codes
    in_sample: Timelines  # a sample of the training log, every event a target
    metadata: Metadata
    baseline: Baseline | None = None  # for the changes table; formats 1 and 2 have none


class Samples(NamedTuple):
    """What one pass takes from the log."""

    head_counts: np.ndarray  # of each action, without the held-out events
    held_out: Timelines
    in_sample: Timelines
    wide: Timelines  # for the refinement stage's tables
    wide_head: Timelines  # the same without the held-out events
    wide_rate: float


def fit(
    histories: Corpus, vocabulary: Vocabulary, settings: FitSettings, verdicts: Verdicts | None = None
) -> tuple[Fitted, Corpus]:
    """Also returns the histories with the final model's states, and without the events that were left out."""
    kind = model_class(settings.model)
    progress.begin("sampling and tuning")
    survey = Survey.of(histories, int(vocabulary.counts.sum()), settings)
    sought = [name for name in MAGNITUDES if name in (settings.kinds or survey.shape.kinds)]
    sought *= _refines(kind, settings, survey.shape)
    floods = learn_floods(histories, survey, settings.seed) if "flood" in sought else None
    histories, vocabulary, left_out = cleaning.cleaned(histories, vocabulary, floods, verdicts, survey, settings)
    survey = Survey.of(histories, int(vocabulary.counts.sum()), settings) if left_out else survey
    n_users, n_events, shape = survey.n_users, survey.n_events, survey.shape
    holdout = Holdout.plan(n_users, n_events, survey.times, settings.complete, settings.seed)
    # With one action and nothing else to judge, all events are alike.
    has_sequence = vocabulary.n_candidates > 1 or shape != Shape(n_values=shape.n_values)
    uses_sequence = bool(_sequence_kinds(settings) or not settings.kinds)
    refine = _refines(kind, settings, shape) and uses_sequence and has_sequence
    split = histories.map(lambda block, rule: rule.marked(block), holdout)
    samples = _draw_samples(split, vocabulary, holdout, n_events, refine)

    first = _holdout_training(split, vocabulary, samples, settings)
    holdout_scorer = _scorer(kind.fit(first), settings) if first else None
    held_out = collect_states(first.corpus, first.vocabulary.encode(samples.held_out)) if first else samples.held_out

    final = _final_training(split, vocabulary, first, holdout_scorer, settings)
    scorer = _scorer(kind.fit(final), settings)
    if settings.cross_fit is not False and not kind.leaves_events_out and first:
        scorer = dataclasses.replace(scorer, fold_models=_cross_fit(histories, kind, vocabulary, final.settings))
    in_sample = collect_states(final.corpus, vocabulary.encode(samples.in_sample))

    contest: dict[str, float] = {}
    if refine and holdout_scorer and len(held_out.targets) >= FEWEST_TO_REFINE:
        scorer, holdout_scorer, contest = _refined(
            histories, scorer, holdout_scorer, held_out, samples, shape, settings
        )

    def with_magnitudes(scorer: Scorer, sample: Timelines) -> Scorer:
        values = [ValueModel.learn(sample, column) for column in range(shape.n_values) if "value" in sought]
        return dataclasses.replace(scorer, magnitudes=Magnitudes(floods, values), uses_sequence=uses_sequence)

    if sought:
        head = in_sample.where(holdout.into_tail(in_sample) < 0)
        scorer, holdout_scorer = (
            with_magnitudes(scorer, in_sample),
            holdout_scorer and with_magnitudes(holdout_scorer, head),
        )

    metadata = Metadata(
        left_out=left_out,
        settings=settings,
        shape=shape,
        held_out_events=n_events - int(samples.head_counts.sum()),
        holdout=holdout,
        warnings=[f"the log is too small for the refinement stage, so {needed} had no effect"]
        if (needed := _needs_refinement(settings, shape)) and refine and not scorer.classifier
        else [],
        chosen=scorer.model.describe(),
        users=n_users,
        events=n_events,
        actions=vocabulary.n_candidates,
        held_out_auc={name: value for name, value in contest.items() if not np.isnan(value)},
        trace=(first.trace if first else []) + final.trace,
    )
    in_sample = in_sample.aimed_at(np.arange(in_sample.n_events))
    baseline = Baseline.learn(histories, survey, scorer.magnitudes, settings.seed)
    fitted = Fitted(scorer, holdout_scorer, held_out, in_sample, metadata, baseline)
    return fitted, histories.with_states_of(final.corpus, lambda _, states: states)


def _sequence_kinds(settings: FitSettings) -> list[str]:
    return [kind for kind in settings.kinds if kind not in MAGNITUDES]


def _needs_refinement(settings: FitSettings, shape: Shape) -> str:
    """The options that only the refinement stage can honour."""
    given = {
        "--complete": shape.complete,
        "--attribute-cols": shape.n_attributes,
        "--look-for": _sequence_kinds(settings),
    }
    return " and ".join(name for name, value in given.items() if value)


def _refines(kind: type[NullModel], settings: FitSettings, shape: Shape) -> bool:
    by_size = "--value-cols" if shape.n_values else "--look-for" * bool(settings.kinds)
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


def _scorer(model: NullModel, settings: FitSettings) -> Scorer:
    statistic = "baseline" if model.baseline_reason else settings.statistic or "lift"
    return Scorer(
        model,
        statistic,
        settings.samples,
        settings.seed,
        fresh_candidates=statistic == "rank" or settings.preset == "paper",
    )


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
    split: Corpus, vocabulary: Vocabulary, first: Training | None, previous: Scorer | None, settings: FitSettings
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
    scorer: Scorer,
    holdout_scorer: Scorer,
    held_out: Timelines,
    samples: Samples,
    shape: Shape,
    settings: FitSettings,
) -> tuple[Scorer, Scorer, dict[str, float]]:
    """Both scorers with the refinement stage if it is needed or beats lift, and the AUC of each."""
    progress.begin("refinement stage", steps=5)
    codes, seed = holdout_scorer.model.vocabulary, scorer.seed
    known = tables.learn(workers, samples.wide_head, codes, codes, shape, samples.wide_rate, 1, seed)
    progress.advance()
    trained, contest = classifier.train(workers, holdout_scorer.model, known, held_out, _sequence_kinds(settings), seed)
    progress.advance(3)
    progress.log.info("AUC on planted held-out events: refined %.3f, lift %.3f", contest["refined"], contest["lift"])
    if contest["refined"] > contest["lift"] or _needs_refinement(settings, shape):
        holdout_scorer = dataclasses.replace(holdout_scorer, statistic="refined", tables=known, classifier=trained)
        known = tables.learn(
            workers,
            samples.wide,
            scorer.model.vocabulary,
            codes,
            shape,
            samples.wide_rate,
            1 + associations.N_FOLDS,
            seed,
        )
        scorer = dataclasses.replace(scorer, statistic="refined", tables=known, classifier=trained)
    return scorer, holdout_scorer, contest


def _draw_samples(split: Corpus, vocabulary: Vocabulary, holdout: Holdout, n_events: int, refine: bool) -> Samples:
    in_sample_rate, wide_rate = min(IN_SAMPLE_EVENTS / n_events, 1.0), min(ASSOCIATION_SAMPLE / n_events, 1.0) * refine

    def take(block: Split, vocabulary: Vocabulary) -> tuple[Any, ...]:
        timelines, head = block.timelines(), ~block.held
        draws = associations.piece_draws(timelines.keys[timelines.owners], timelines.positions, holdout.seed)
        counts = np.bincount(vocabulary.codes(timelines.ids[head]), minlength=vocabulary.size)
        wide = draws < wide_rate
        samples = ([timelines.where(mask).cut()] for mask in (draws < in_sample_rate, wide, wide & head))
        return counts, [block.held_out(block.sampled)], *samples

    head_counts, *parts = split.total(take, vocabulary)
    held_out, in_sample, wide, wide_head = map(_in_key_order, parts)
    return Samples(head_counts, held_out, in_sample, wide, wide_head, wide_rate)


def _in_key_order(parts: list[Timelines]) -> Timelines:
    """One order whatever the partitioning."""
    joined = Timelines.concatenate(parts)
    return joined.select(np.argsort(joined.keys, kind="stable"))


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
    for fold in range(1, associations.N_FOLDS + 1):
        corpus = histories.staged(f"fold-{fold}").map(without, (vocabulary, fold))
        models.append(kind.fit(Training(corpus, vocabulary, settings, stage=f"fit without fold {fold}")))
    return models
