"""The end of a detection, which needs all blocks of an input: the cutoff, the findings and the summary."""

from __future__ import annotations

from typing import Any

import pyarrow as pa

from switchingflow.finders.finder import NO_FINDINGS, Input, changes_among, eventless_among
from switchingflow.findings import discoveries, summary
from switchingflow.findings.block_detector import BlockDetector
from switchingflow.findings.eventless import unhidden
from switchingflow.findings.passes import Passes
from switchingflow.findings.tally import InputCounts, Tally
from switchingflow.io.tables.texts import with_columns
from switchingflow.options import DecisionSettings
from switchingflow.phases.fit.fitting import Fitted
from switchingflow.reading.events import Events


def conclude(
    fitted: Fitted, detector: BlockDetector, settings: DecisionSettings, blocks: Passes, events: Events
) -> tuple[dict[str, Any], pa.Table]:
    """Returns the summary, which has the cutoff as `p_value_cutoff`, and the table of findings."""
    calibration, cutoff = detector.flagger.calibration, settings.alpha
    if settings.fdr:
        cutoff = discoveries.cutoff(calibration, blocks.total(InputCounts.of, InputCounts.of_nothing()), settings.fdr)
    findings = _findings(fitted, detector, settings, blocks, events)
    changes = changes_among(findings)
    tally = blocks.total(lambda block: Tally.of(block, cutoff, changes), Tally.of_nothing())
    listed = changes.drop_columns("first_time").to_pylist()
    found = summary.of_detection(fitted, calibration, settings, cutoff, tally, detector.timed, listed)
    if detector.rules:
        found["ignored"] = {rule.note: tally.ignored[number] for number, rule in enumerate(detector.rules)}
    return found, findings


def _findings(
    fitted: Fitted, detector: BlockDetector, settings: DecisionSettings, blocks: Passes, events: Events
) -> pa.Table:
    whole, parts = Input(events, settings, fitted.scorer.model.vocabulary, fitted.metadata.common_values), [NO_FINDINGS]
    totals = blocks.counts(tuple(finder.nothing() for finder in detector.finders)) if detector.finders else ()
    for finder, total in zip(detector.finders, totals):
        found = finder.conclude(total, whole)
        parts.append(with_columns(found, {"kind": pa.repeat(finder.kind, len(found))}))
    findings = pa.concat_tables(parts, promote_options="default")
    return pa.concat_tables([changes_among(findings), unhidden(eventless_among(findings), events, detector.rules)])
