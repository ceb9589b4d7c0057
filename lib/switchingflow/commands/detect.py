"""switchingflow detect."""

from __future__ import annotations

import contextlib
import functools
import re
from typing import Any, NamedTuple

from switchingflow import progress
from switchingflow.alerts import partitions as alert_partitions
from switchingflow.alerts.delivery import Webhook, deliver, outbox_of
from switchingflow.alerts.raising import Alerts, alerts_of
from switchingflow.commands import Outcome
from switchingflow.drivers import detecting, reweighing
from switchingflow.engines.base import Engine
from switchingflow.errors import NeedsSpark, UserError
from switchingflow.feedback.rules import Rule
from switchingflow.io.files.locations import Location
from switchingflow.options import Settings
from switchingflow.phases.detect.outputs import Names
from switchingflow.reading.events import SCORING_CONDITIONS, Events
from switchingflow.report import wording
from switchingflow.store import model_folder, outputs, publishing, volume
from switchingflow.store.outputs import REPORT_FILES, Detection, Summary, timed
from switchingflow.store.stored_model import StoredModel


def detect(engine: Engine, settings: Settings) -> Outcome:
    output, folder = (engine.location(settings.required(name)) for name in ("output", "model_dir"))
    seconds: dict[str, float] = {}
    rules = reweighing.rules_of(engine, settings.ignore, settings.time_zone)
    Webhook.of(settings)  # a mistake in the URL is refused before the work
    progress.begin("reading")
    with timed(seconds, "read"), engine.alongside(lambda: model_folder.load(folder, settings.trusted)) as model:
        events = engine.read_events(settings.required("input"), settings.reading, SCORING_CONDITIONS).for_scoring()
        events.check_rejected()
    inputs = [folder, *events.locations]
    with (
        publishing.publishing_partition(output, settings.partition, settings.overwrite, inputs, outputs.TABLES)
        if settings.partition
        else publishing.publishing(output, settings.overwrite, inputs, *REPORT_FILES) as space
    ):
        warnings, settings = volume.check(output, events.n_accepted, settings), settings.replace(model_dir=str(folder))
        written = write_results(engine, model.result(), events, settings, space.staging, seconds, warnings, rules)
    return announced(written, output, settings)


class Written(NamedTuple):
    summary: Summary
    new_alerts: list[dict[str, Any]]


def write_results(
    engine: Engine,
    model: StoredModel | None,
    events: Events,
    settings: Settings,
    folder: Location,
    seconds: dict[str, float],
    warnings: list[str],
    rules: list[Rule],
) -> Written:
    """With no model there are no events either, and the tables are empty."""
    events = events.with_templates(model.fitted.metadata.templates) if model else events
    keys = re.findall("^[^=]+", settings.partition or "")
    carried, rejected = Names.of(events.columns, keys, bool(rules)).carried, events.rejected_rows()
    rejected = rejected.named([carried.get(n, f"input_{n}") if n in keys else n for n in rejected.columns])
    with timed(seconds, "detect"), contextlib.ExitStack() as stack:
        stack.enter_context(engine.alongside(lambda: rejected.write(folder / "rejected")))
        if model:
            found = detecting.detect(engine, model, events, settings, rules, keys)
        else:
            found = detecting.without_model(events, settings, bool(rules))
        progress.begin("writing")
        for name, table in found.tables.items():
            stack.enter_context(engine.alongside(functools.partial(table.write, folder / name)))
        alerts, alert_warnings = _write_alerts(engine, found, model, settings, folder)
    summary = outputs.summary_of(found, model, events, settings, engine.name)
    summary["seconds"] = seconds
    summary["alerts"] = alerts.summary
    summary["warnings"] += warnings + alert_warnings
    if events.rejections:
        summary["warnings"].append(f"{summary['rejected']:,} rows could not be used; the rejected table lists them")
    (folder / "summary.json").write_json(summary)
    return Written(summary, alert_partitions.new_alerts(alerts.table))


def _write_alerts(
    engine: Engine, found: Detection, model: StoredModel | None, settings: Settings, folder: Location
) -> tuple[Alerts, list[str]]:
    output, partition = engine.location(settings.required("output")), settings.partition
    memory, follows, warnings = (
        alert_partitions.before(output, partition) if partition else (None, alert_partitions.FIRST, [])
    )
    try:
        verdicts = reweighing.on_alerts(engine, settings.verdicts) if settings.verdicts else {}
    except UserError as error:  # a day's results are worth more than its verdicts
        if isinstance(error, NeedsSpark):
            raise
        verdicts, warnings = {}, [*warnings, f"no verdict was applied to the alerts: {error}"]
    alerts, alert_warnings = alerts_of(found, model, settings, memory, verdicts)
    digest = alert_partitions.write(folder, alerts.table, alerts.memory)
    if model:
        alerts.summary.update(follows, memory=digest)
    return alerts, warnings + alert_warnings + (
        alert_partitions.to_run_again(output, partition, digest) if partition else []
    )


def announced(written: Written, output: Location, settings: Settings) -> Outcome:
    """Once the output is in its place, so that nobody is told of an alert that they cannot open."""
    outcome = outcome_of(written.summary, settings)
    if not (webhook := Webhook.of(settings)):
        return outcome
    failures = deliver(webhook, outbox_of(output, settings.partition), written.new_alerts)
    return outcome._replace(warnings=[*outcome.warnings, *failures])


def outcome_of(summary: Summary, settings: Settings) -> Outcome:
    lines = wording.findings(summary)
    if users := (summary["findings"] or {}).get("first_users"):
        lines.append(
            f"To see why: {wording.explain_command(str(settings.output), settings.partition, users[0]['user'])}"
        )
    lines += wording.feedback(summary)
    found = f"flagged {summary['flagged']:,} of {summary['events']:,} events ({summary['flagged_share']:.2%})"
    lines.append(f"{found}; results are in {settings.output}")
    return Outcome("\n".join(lines), summary["warnings"], summary["drift"])
