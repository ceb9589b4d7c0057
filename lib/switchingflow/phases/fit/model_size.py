"""Finds out before any sweep whether the transition table of the whole log will be within its limit."""

from __future__ import annotations

from switchingflow import limits, progress
from switchingflow.data.corpus import Corpus
from switchingflow.data.counts import SparseCounts
from switchingflow.data.histories import Histories
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.kernels.support import simd
from switchingflow.models.flow import paper, smoothed
from switchingflow.models.flow.counts import pair_keys
from switchingflow.options import FitSettings


def within_limit(histories: Corpus, vocabulary: Vocabulary, settings: FitSettings) -> FitSettings:
    """Settings under which it will be: tuning must not choose more environments than there is room for."""
    if settings.model != "switchingflow":
        return settings
    is_paper, size = settings.preset == "paper", vocabulary.size
    grid, min_count = (paper.GRID, 1) if is_paper else (smoothed.GRID, 2)
    choices = [settings.environments] if settings.environments else sorted({int(each["environments"]) for each in grid})

    def n_bytes(n_transitions: int, n_environments: int) -> int:
        return 4 * max(n_transitions + 1, size) * (n_environments if is_paper else simd.padded(n_environments))

    if n_bytes(min(size * size, int(vocabulary.counts.sum()) // min_count), choices[-1]) <= limits.MAX_MODEL_BYTES:
        return settings  # whatever the order of the events, so no pass is needed

    def transitions(block: Histories, codes: Vocabulary) -> SparseCounts:
        return SparseCounts.of(pair_keys(codes.encode(block.timelines()).for_fitting(), size))

    found = histories.total(transitions, vocabulary)
    n_transitions = int(((found.counts >= min_count) & (found.keys >= 0)).sum())
    limits.check_model_size(n_bytes(n_transitions, choices[0]))
    most = max(each for each in choices if n_bytes(n_transitions, each) <= limits.MAX_MODEL_BYTES)
    if most == choices[-1]:
        return settings
    progress.log.warning("a table of %s transitions has room for %d environments", f"{n_transitions:,}", most)
    return settings.replace(environments=most)
