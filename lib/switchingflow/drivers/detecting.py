"""From events and a model to the tables and the summary of a detection."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow as pa

from switchingflow.alerts.wording import ALERT_SCHEMA
from switchingflow.engines.base import Engine
from switchingflow.engines.platform import has_spark
from switchingflow.errors import NeedsSpark, UserError
from switchingflow.feedback.rules import ALL_KINDS, KIND_OF_BIT, MATCHES, Rule
from switchingflow.finders.finder import NO_FINDINGS, changes_among, eventless_among
from switchingflow.findings import summary
from switchingflow.findings.block import at_cutoff
from switchingflow.findings.block_detector import BlockDetector
from switchingflow.findings.concluding import conclude
from switchingflow.findings.eventless import as_incidents
from switchingflow.findings.incidents import INCIDENT_COLUMNS, MOST_SERIOUS_FIRST, incident_schema
from switchingflow.findings.passes import InMemory
from switchingflow.findings.shown import Shown
from switchingflow.io.conditions.filtering import check_rule
from switchingflow.io.tables.columns import DAY, kept_names
from switchingflow.io.tables.table import ArrowTable
from switchingflow.options import Settings
from switchingflow.phases.detect.outputs import CELLS, USER_COLUMNS, Names, flag_schema
from switchingflow.reading.events import Events
from switchingflow.reading.rows import Rows
from switchingflow.store.outputs import Detection, changes_table
from switchingflow.store.stored_model import StoredModel

NO_USERS = pa.schema(USER_COLUMNS).empty_table()


def detect(
    engine: Engine,
    model: StoredModel,
    events: Events,
    settings: Settings,
    rules: Sequence[Rule] = (),
    partition_keys: Iterable[str] = (),
    lasting: bool = False,
) -> Detection:
    """The events have the model's templates. The tables last until the engine is released, or for good if `lasting`."""
    names, carried = Names.of(events.columns, partition_keys, bool(rules)), _carried_names(settings)
    rows, rules, warnings = with_rules(events, rules, names)
    detector = BlockDetector.of(model.fitted, model.flagger, events, settings, rules, carried)
    time_type = detector.shown.time(rows.schema.empty_table()).type
    scored = engine.scoring(model, events, rows, detector, settings.partitions, lasting)
    del rows  # the local engine holds them

    found, findings = conclude(model.fitted, detector, settings.deciding, scored.blocks, events)
    if found["events"] != events.n_accepted:
        raise UserError(
            f"{events.name} had {events.n_accepted:,} events when it was counted and {found['events']:,} when it "
            "was scored; rerun once it has stopped changing"
        )
    cutoff, has_fdr, changes = found["p_value_cutoff"], bool(settings.fdr), changes_among(findings)

    def finished(added: pa.Table) -> pa.Table:
        added = at_cutoff(added, cutoff, {name: name for name in names.added}) if has_fdr else added
        return added.rename_columns(list(names.added.values()))

    more = as_incidents(
        eventless_among(findings), incident_schema(time_type, carried.values()), events.settings.time_zone
    )
    return Detection(
        scored.flags(finished, list(names.carried.values())),
        scored.blocks.table(
            lambda each: each.incidents_at(cutoff, changes), more, MOST_SERIOUS_FIRST, found["flagged"]
        ),
        scored.blocks.table(lambda each: each.users_at(cutoff), NO_USERS),
        changes_table(findings, time_type),
        found | {"warnings": warnings + found["warnings"]},
        names,
        scored.blocks,
        findings,
        list(carried.values()),
    )


def _carried_names(settings: Settings) -> dict[str, str]:
    """Says what each column of --carry-cols is called in the incidents and the alerts."""
    given = dict.fromkeys(name for each in (settings.carry_cols or "").split(",") if (name := each.strip()))
    taken = [*INCIDENT_COLUMNS, *ALERT_SCHEMA.names, "label", (settings.partition or "").partition("=")[0]]
    return kept_names(list(given), taken)


def without_model(events: Events, settings: Settings, has_rules: bool) -> Detection:
    """Returns empty tables with the usual columns, for an input that had no events to fit a model to."""
    names, inputs = Names.of(events.columns, (), has_rules), events.accepted_rows().first(0)
    columns = [*inputs.columns, *flag_schema(has_rules).empty_table().columns]
    time_type, carried = Shown.of(events).time(inputs).type, list(_carried_names(settings).values())
    found = {"users": 0, "drift": False, "warnings": ["the input has no events, so no model was fitted"]}
    return Detection(
        ArrowTable.of(pa.table(columns, [*names.carried.values(), *names.added.values()])),
        ArrowTable.of(incident_schema(time_type, carried).empty_table()),
        ArrowTable.of(NO_USERS),
        changes_table(NO_FINDINGS, time_type),
        summary.flag_counts(np.zeros(CELLS[:-1])) | found,
        names,
        InMemory([]),
        NO_FINDINGS,
        carried,
    )


def with_rules(events: Events, rules: Sequence[Rule], names: Names) -> tuple[Rows, list[Rule], list[str]]:
    """Returns the rows to score with each rule's matches, the rules that can be applied, and warnings of the others."""
    rows = events.to_score(with_days=any(rule.may_name(DAY) for rule in rules))
    kind_column, applied, warnings = names.added["kind"], list[Rule](), list[str]()

    def matched(rule: Rule) -> Rows:
        by_kind = {1 << bit: kind for bit, kind in enumerate(KIND_OF_BIT)}
        cases = by_kind if rule.may_name(kind_column) else {ALL_KINDS: None}
        name, zone = f"{MATCHES}{len(applied)}", events.settings.time_zone
        return rows.with_matches(name, rule.where or "true", zone, kind_column, cases)

    for rule in rules:
        try:
            if rule.has_period and events.time is None:
                raise UserError("it has a period, and the input has no times")
            if rule.where:
                check_rule(rule.where)
            rows = matched(rule)
            applied.append(rule)
        except UserError as error:
            if isinstance(error, NeedsSpark) and has_spark():
                raise
            cause = f"{error}, which only Spark can handle" if isinstance(error, NeedsSpark) else str(error)
            warnings.append(f"the rule {rule.note!r} cannot be applied, so it hides nothing: {cause}")
    if rules and not applied:  # the flags still have their column for rules, as on any other day
        for rule in (Rule(each.note, "false") for each in rules):
            rows = matched(rule)
            applied.append(rule)
    return rows, applied, warnings
