"""Phase A: every source of evidence is fitted twice, without the held-out events and with all."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

from switchingflow import finders, progress
from switchingflow.data.corpus import Corpus
from switchingflow.data.holdout import Holdout
from switchingflow.data.sequences import Timelines
from switchingflow.data.shape import Shape
from switchingflow.data.survey import Survey
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.evidence import BUILT_IN, source_class
from switchingflow.evidence.combining import Scorer
from switchingflow.evidence.sequence import learning
from switchingflow.evidence.source import Source
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.feedback.verdicts import Verdicts
from switchingflow.finders.finder import Finder
from switchingflow.kinds import KINDS
from switchingflow.options import FitSettings
from switchingflow.phases.fit import cleaning, model_size
from switchingflow.phases.fit.metadata import Metadata


@dataclass(frozen=True)
class Fitted:
    """The result of Phase A. Every part is sized by the model or is a bounded sample."""

    scorer: Scorer
    holdout_scorer: Scorer | None  # fitted without the held-out events; None if the log is too small to spare any
    held_out: Timelines  # in the holdout fit's codes
    in_sample: Timelines  # a sample of the training log, every event a target
    metadata: Metadata
    finders: dict[str, Finder] = dataclasses.field(default_factory=dict)


def fit(
    histories: Corpus, vocabulary: Vocabulary, settings: FitSettings, verdicts: Verdicts | None = None
) -> tuple[Fitted, Corpus]:
    """Also returns the histories with the final model's states, and without the events that were left out."""
    progress.begin("sampling and tuning")
    survey = Survey.of(histories, int(vocabulary.counts.sum()), settings)
    sought, log = _sought(settings, survey.shape), TrainingLog(histories, survey, vocabulary, settings)
    screens = _fit_each({name: kind for name, kind in sought.items() if kind.screens}, log)
    histories, vocabulary, left_out = cleaning.cleaned(log, list(screens.values()), verdicts)
    survey = Survey.of(histories, int(vocabulary.counts.sum()), settings) if left_out else survey
    settings = model_size.within_limit(histories, vocabulary, settings)
    wanted = learning.FEWEST_TO_REFINE * learning.refines(settings, survey.shape)
    holdout = Holdout.plan(survey.n_users, survey.n_events, survey.times, settings.complete, settings.seed, wanted)
    log = TrainingLog(histories, survey, vocabulary, settings)
    learned = learning.learn(log, holdout)

    others = {name: kind for name, kind in sought.items() if not kind.screens}
    log = dataclasses.replace(log, drawn=learned.in_sample)
    scorer, holdout_scorer = Scorer(learned.final, screens | _fit_each(others, log)), None
    if learned.first:
        head = dataclasses.replace(log, is_hidden=holdout.is_held)
        early = _fit_each({name: others[name] for name in scorer.sources if name in others}, head)
        # Both must have the same sources, or the calibration would be of another score.
        sources = {name: source for name, source in scorer.sources.items() if name in screens | early}
        caps = Scorer(learned.first, screens | early).caps_from(learned.held_out)
        scorer = Scorer(learned.final, sources, caps=caps)
        holdout_scorer = Scorer(learned.first, screens | early, caps=caps)

    metadata = Metadata(
        left_out=left_out,
        settings=settings,
        shape=survey.shape,
        held_out_events=learned.held_out_events,
        holdout=holdout,
        warnings=learned.warnings,
        chosen=scorer.model.describe(),
        users=survey.n_users,
        events=survey.n_events,
        actions=vocabulary.n_candidates,
        held_out_auc=learned.auc,
        trace=learned.trace,
    )
    fitted = Fitted(scorer, holdout_scorer, learned.held_out, learned.in_sample, metadata, _finders(log, scorer))
    return fitted, learned.histories


def _finders(log: TrainingLog, scorer: Scorer) -> dict[str, Finder]:
    """Fits those that have something to look for. --kinds leaves out only kinds that it could have named."""
    unsought = set(KINDS) - set(log.settings.kinds or KINDS)
    found = {
        name: kind.fit(log, scorer.sources) for name, kind in finders.BUILT_IN.items() if kind.kind not in unsought
    }
    return {name: finder for name, finder in found.items() if finder}


def _sought(settings: FitSettings, shape: Shape) -> dict[str, type[Source]]:
    built_in = {name: source_class(name) for name in BUILT_IN} if learning.refines(settings, shape) else {}
    found = {name: kind for name, kind in built_in.items() if not settings.kinds or kind.kind in settings.kinds}
    return found | {name: source_class(name) for name in settings.own_sources}


def _fit_each(kinds: dict[str, type[Source]], log: TrainingLog) -> dict[str, Source]:
    """Fits those that have something to say."""
    return {name: source for name, kind in kinds.items() if (source := kind.fit(log)) is not None}
