"""Phase A: a fit without the held-out events, the refinement stage, and the fit to everything."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from switchingflow.corpus import Corpus
from switchingflow.engine.holdout import Holdout
from switchingflow.engine.scorer import Scorer
from switchingflow.histories import Histories
from switchingflow.models import model_class
from switchingflow.models.base import NullModel, Training, log
from switchingflow.models.notes import collect_notes
from switchingflow.options import Settings
from switchingflow.refine import associations, classifier
from switchingflow.sequences import NO_NOTE, Sequences, Timelines
from switchingflow.vocabulary import Vocabulary

COUNTED_SAMPLE, ASSOCIATION_SAMPLE = 200_000, 1_500_000
FEWEST_TO_REFINE = 500


@dataclass(frozen=True)
class Fitted:
    """The result of Phase A. Every part is sized by the model or is a bounded sample."""

    scorer: Scorer
    trial: Scorer | None  # fitted without the held-out events; None if the log is too small to spare any
    held_out: Timelines  # in the trial's codes
    counted: Timelines  # a sample of the training log, every event a target
    facts: dict[str, Any]  # JSON values: settings, counts, the trace


def fit(histories: Corpus, vocabulary: Vocabulary, settings: Settings) -> tuple[Fitted, Corpus]:
    """Also returns the histories with the final model's notes."""
    kind, seed = model_class(settings.model), settings.seed
    n_users, n_events = histories.total(lambda block, _: (len(block.keys), len(block.ids)))
    holdout = Holdout.plan(n_users, n_events, seed)
    refine = settings.refine if settings.refine is not None else _refines_by_default(settings)
    refine = refine and not kind.baseline_reason
    rates = (min(COUNTED_SAMPLE / n_events, 1.0), min(ASSOCIATION_SAMPLE / n_events, 1.0) * refine)
    head_counts, *parts = histories.total(_take_samples, (vocabulary, holdout, rates))
    held_out, counted, sample, head_sample = map(_in_key_order, parts)
    statistic = "baseline" if kind.baseline_reason else settings.statistic or "lift"

    trial, first, starts = None, None, histories
    if len(held_out) and head_counts.sum():
        head_vocabulary = vocabulary.recounted(head_counts, settings.min_count)
        held_out = head_vocabulary.encode(held_out)
        corpus = histories.staged("held-out").map(_head, (head_vocabulary, holdout))
        first = Training(corpus, head_vocabulary, settings, validation=held_out, stage="held-out fit")
        trial = Scorer(kind.fit(first), statistic, settings.samples, seed)
        held_out = collect_notes(first.corpus, held_out)
        starts = histories.with_notes_of(first.corpus, lambda block, notes: _spread(block, notes, holdout))

    corpus = starts.staged("final").map(lambda block, codes: codes.encode(block.timelines()).for_fitting(), vocabulary)
    final = Training(
        corpus, vocabulary, first.settings if first else settings, previous=trial and trial.model, stage="final fit"
    )
    scorer = Scorer(kind.fit(final), statistic, settings.samples, seed)
    if settings.cross_fit is not False and not kind.leaves_events_out and trial:
        scorer = dataclasses.replace(scorer, fold_models=_cross_fit(histories, kind, vocabulary, final.settings))

    counted = collect_notes(final.corpus, vocabulary.encode(counted)).aimed_at(np.arange(counted.n_events))
    contest: dict[str, float] = {}
    if refine and trial and len(held_out.targets) >= FEWEST_TO_REFINE:
        log.info("training the refinement stage on %d held-out events", len(held_out.targets))
        codes = trial.model.vocabulary
        tables = associations.learn(histories, head_sample, codes, codes, rates[1], 1, seed)
        trained, contest = classifier.train(histories, trial.model, tables, held_out, seed)
        log.info("AUC on planted held-out events: refined %.3f, lift %.3f", contest["refined"], contest["lift"])
        if contest["refined"] > contest["lift"]:
            trial = dataclasses.replace(trial, statistic="refined", associations=tables, classifier=trained)
            tables = associations.learn(histories, sample, vocabulary, codes, rates[1], 1 + associations.N_FOLDS, seed)
            scorer = dataclasses.replace(scorer, statistic="refined", associations=tables, classifier=trained)

    facts = {
        "settings": settings.group("model"),
        "chosen": scorer.model.describe(),
        "users": n_users,
        "events": n_events,
        "actions": vocabulary.n_candidates,
        "held_out_auc": {name: value for name, value in contest.items() if not np.isnan(value)},
        "trace": (first.trace if first else []) + final.trace,
    }
    noted = histories.with_notes_of(final.corpus, lambda _, notes: notes)
    return Fitted(scorer, trial, held_out, counted, facts), noted


def _refines_by_default(settings: Settings) -> bool:
    return settings.model == "switchingflow" and not settings.statistic and settings.calibration != "simulate"


def _take_samples(block: Histories, shared: tuple[Vocabulary, Holdout, tuple[float, float]]) -> tuple[Any, ...]:
    """The counts without the held-out events, and the four samples, each as a list to be joined."""
    vocabulary, holdout, (counted_rate, association_rate) = shared
    timelines = block.timelines()
    head = ~holdout.mask(timelines)
    draws = associations.piece_draws(timelines.keys[timelines.owners], timelines.positions, holdout.seed)
    counts = np.bincount(vocabulary.codes(timelines.ids[head]), minlength=vocabulary.size)
    wide = draws < association_rate
    samples = ([timelines.where(mask).cut()] for mask in (draws < counted_rate, wide, wide & head))
    return counts, [holdout.timelines(timelines)], *samples


def _in_key_order(parts: list[Timelines]) -> Timelines:
    """One order whatever the partitioning."""
    joined = Timelines.concatenate(parts)
    return joined.select(np.argsort(joined.keys, kind="stable"))


def _head(block: Histories, shared: tuple[Vocabulary, Holdout]) -> Sequences:
    vocabulary, holdout = shared
    timelines = block.timelines()
    return vocabulary.encode(timelines.where(~holdout.mask(timelines))).for_fitting()


def _spread(block: Histories, head_notes: np.ndarray, holdout: Holdout) -> np.ndarray:
    """The latest notes of the first fit, with blanks for the events that it did not see."""
    notes = np.full((len(block.ids), min(head_notes.shape[1], 1)), NO_NOTE, np.uint16)
    notes[~holdout.mask(block.timelines())] = head_notes[:, :1]
    return notes


def _cross_fit(histories: Corpus, kind: type[NullModel], vocabulary: Vocabulary, settings: Settings) -> list[NullModel]:
    def without(block: Histories, shared: tuple[Vocabulary, int]) -> Sequences:
        timelines = shared[0].encode(block.timelines())
        return timelines.where(associations.folds_of(timelines, settings.seed) != shared[1]).for_fitting()

    models = []
    for fold in range(1, associations.N_FOLDS + 1):
        corpus = histories.staged(f"fold-{fold}").map(without, (vocabulary, fold))
        models.append(kind.fit(Training(corpus, vocabulary, settings, stage=f"fit without fold {fold}")))
    return models
