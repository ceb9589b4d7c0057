"""The end of Phase C: what needs all blocks of an input. That is the cutoff, the changes and the summary."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from switchingflow.changes.counting import SIZES, key_of
from switchingflow.changes.testing import NO_CHANGES, Counts, changes_in
from switchingflow.data.hashing import hashed
from switchingflow.findings import discoveries, summary
from switchingflow.findings.block import Findings
from switchingflow.findings.block_detector import BlockDetector
from switchingflow.findings.tally import InputCounts, Tally
from switchingflow.options import DecisionSettings
from switchingflow.phases.fit.fitting import Fitted
from switchingflow.reading.events import Events

# total(function, start) adds function(findings) of every scored block to start, wherever the engine keeps them.
Total = Callable[[Callable[[Findings], Any], Any], Any]


def _known_values(fitted: Fitted) -> dict[int, str | None]:
    """By key: the text of the training log's values, which names one that the input no longer has."""
    vocabulary, metadata = fitted.scorer.model.vocabulary, fitted.metadata
    columns = [(vocabulary.ids, list(vocabulary.names))]
    columns += [(hashed(pa.array([None, *texts], pa.string())), [None, *texts]) for texts in metadata.common_values]
    columns += [(np.arange(len(SIZES)), list(SIZES))] * metadata.shape.n_values
    return {key: text for i, (ids, texts) in enumerate(columns) for key, text in zip(key_of(i, ids).tolist(), texts)}


def conclude(
    fitted: Fitted, detector: BlockDetector, settings: DecisionSettings, total: Total, events: Events
) -> tuple[dict[str, Any], pa.Table]:
    """The summary, which has the cutoff as `p_value_cutoff`, and the changes."""
    calibration, cutoff, changes = detector.flagger.calibration, settings.alpha, NO_CHANGES
    if settings.fdr:
        cutoff = discoveries.cutoff(calibration, total(InputCounts.of, InputCounts.of_nothing()), settings.fdr)
    # Most inputs have no change, and then one pass will do.
    tally, counts = total(
        lambda found: (Tally.of(found, cutoff, NO_CHANGES), found.counts), (Tally.of_nothing(), Counts())
    )
    if detector.usual_shares and counts.n_users:
        columns = [events.action, *events.attributes, *events.values]
        changes = changes_in(counts, detector.usual_shares, columns, _known_values(fitted))
    if "rise" in changes["direction"].to_pylist():
        tally = total(lambda found: Tally.of(found, cutoff, changes), Tally.of_nothing())
    listed = changes.drop_columns("first_time").to_pylist()
    found = summary.of_detection(fitted, calibration, settings, cutoff, tally, detector.timed, listed)
    if detector.rules:
        found["ignored"] = {rule.note: tally.ignored[number] for number, rule in enumerate(detector.rules)}
    return found, changes
