"""Takes clear outliers, such as floods, and confirmed ones out of a training log: a fit would learn them."""

from __future__ import annotations

from typing import Any

import numpy as np

from switchingflow.data.corpus import Corpus
from switchingflow.data.histories import Histories
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.errors import UserError
from switchingflow.evidence.source import Source
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.feedback.verdicts import Verdicts

REVIEWED = ("confirmed", "alerts")  # the causes of leaving events out, besides that a source finds them clear outliers


def _left_out(block: Histories, screens: list[Source], verdicts: Verdicts | None) -> np.ndarray:
    """[(clear, confirmed, in an alert), events]."""
    found, timelines = np.zeros((3, len(block.ids)), bool), block.timelines()
    for source in screens:
        if (is_clear := source.judge(timelines.aimed_at(np.arange(timelines.n_events))).is_clear) is not None:
            found[0] |= is_clear
    if verdicts:
        settled = verdicts.settled(block)
        in_real, in_fine = verdicts.in_alerts(block)
        # What is said of an event goes before what is said of the alert around it.
        in_real &= ~(settled.is_real | (settled.is_fine & ~settled.by_user_alone))
        found[:] = found[0] & ~(settled.is_fine | settled.is_real | in_real | in_fine), settled.is_real, in_real
    return found


def cleaned(
    log: TrainingLog, screens: list[Source], verdicts: Verdicts | None
) -> tuple[Corpus, Vocabulary, dict[str, int]]:
    """Returns the rest of the log, its vocabulary, and how many events were left out for each cause."""
    histories, vocabulary, survey = log.histories, log.vocabulary, log.survey
    if not (screens or verdicts):
        return histories, vocabulary, {}
    is_untimed = not survey.times.any()

    def count(block: Histories, shared: tuple[Vocabulary, list[Source], Verdicts]) -> tuple[Any, ...]:
        masks = _left_out(block, *shared[1:])
        events = np.flatnonzero(masks.any(axis=0))
        keys = block.keys[np.unique(np.searchsorted(block.offsets, events, side="right") - 1)]
        return masks.sum(axis=1), np.bincount(shared[0].codes(block.ids[events]), minlength=shared[0].size), [keys]

    def rest(block: Histories, shared: tuple[np.ndarray, list[Source], Verdicts]) -> Histories:
        """Judges again only the users who lose events."""
        loses, is_out = np.isin(block.keys, shared[0]), np.zeros(len(block.ids), bool)
        found = _left_out(block.select(np.flatnonzero(loses)), *shared[1:])
        is_out[np.repeat(loses, np.diff(block.offsets))] = found.any(axis=0)
        if is_untimed:  # see Histories.times
            before = np.cumsum(is_out) - is_out
            block = block.replace(times=np.repeat(before[block.offsets[:-1]], np.diff(block.offsets)) - before)
        return block.where(~is_out)

    by_cause, by_action, keys = histories.total(count, (vocabulary, screens, verdicts))
    if by_cause.sum() == survey.n_events and by_cause[1:].any():
        raise UserError("verdicts or alerts call every training event an outlier, so there is nothing to learn from")
    if by_cause.sum() in (0, survey.n_events):
        return histories, vocabulary, {}
    clear = f"{screens[0].kind}s" if screens else ""
    left_out = {cause: int(n) for cause, n in zip((clear, *REVIEWED), by_cause) if n}
    vocabulary = vocabulary.recounted(vocabulary.counts - by_action, log.settings.min_count)
    return histories.map(rest, (np.concatenate(keys), screens, verdicts)), vocabulary, left_out
