"""switchingflow detect."""

from __future__ import annotations

import contextlib
import functools
import re

from switchingflow import progress
from switchingflow.commands import Outcome
from switchingflow.engines.base import Engine
from switchingflow.engines.events import Events
from switchingflow.engines.reweighing import rules_of
from switchingflow.feedback.rules import Rule
from switchingflow.findings.shown import Shown
from switchingflow.io.events import SCORING_CONDITIONS
from switchingflow.io.files.locations import Location
from switchingflow.options import Settings
from switchingflow.phases.detect.outputs import Names
from switchingflow.report import wording
from switchingflow.store import model_folder, outputs, publishing, volume
from switchingflow.store.outputs import CSV, REPORT, Summary, timed
from switchingflow.store.stored_model import StoredModel


def detect(engine: Engine, settings: Settings) -> Outcome:
    output, folder = (engine.location(settings.required(name)) for name in ("output", "model_dir"))
    seconds: dict[str, float] = {}
    rules = rules_of(engine, settings.ignore, settings.time_zone)
    progress.begin("reading")
    with timed(seconds, "read"), engine.alongside(lambda: model_folder.load(folder, settings.trusted)) as model:
        events = engine.read_events(settings.required("input"), settings.reading, SCORING_CONDITIONS).for_scoring()
        events.check_rejected()
    inputs = [folder, *events.locations]
    with (
        publishing.publishing_partition(output, settings.partition, settings.overwrite, inputs, outputs.TABLES)
        if settings.partition
        else publishing.publishing(output, settings.overwrite, inputs, REPORT, CSV) as space
    ):
        doubts, settings = volume.check(output, events.n_accepted, settings), settings.replace(model_dir=str(folder))
        return write_results(engine, model.result(), events, settings, space.staging, seconds, doubts, rules)


def write_results(
    engine: Engine,
    model: StoredModel | None,
    events: Events,
    settings: Settings,
    folder: Location,
    seconds: dict[str, float],
    warnings: list[str],
    rules: list[Rule],
) -> Outcome:
    """With no model there are no events either, and the tables are empty."""
    events = events.with_templates(model.fitted.metadata.templates) if model else events
    keys = re.findall("^[^=]+", settings.partition or "")
    names, rejected = Names.of(events.columns, keys, bool(rules)), events.rejected_rows()
    events, rules = events.with_rules(rules, names) if rules else (events, rules)
    rejected = rejected.named([names.carried.get(n, f"input_{n}") if n in keys else n for n in rejected.columns])
    with timed(seconds, "detect"), contextlib.ExitStack() as stack:
        stack.enter_context(engine.alongside(lambda: rejected.write(folder / "rejected")))
        if model:
            found = stack.enter_context(engine.detecting(model, events, names, settings, rules))
        else:
            found = outputs.no_findings(events.accepted_rows().first(0), names, Shown.of(events))
        progress.begin("writing")
        for name, table in found.tables.items():
            stack.enter_context(engine.alongside(functools.partial(table.write, folder / name)))
    summary = outputs.summary_of(found.summary, model, events, names, settings, engine.name)
    summary["seconds"] = seconds
    summary["warnings"] += warnings
    if events.rejections:
        summary["warnings"].append(f"{summary['rejected']:,} rows could not be used; the rejected table lists them")
    (folder / "summary.json").write_json(summary)
    return outcome_of(summary, settings)


def outcome_of(summary: Summary, settings: Settings) -> Outcome:
    lines = wording.answer(summary) + wording.changes(summary)
    if lines and (users := summary["findings"]["first_users"]):
        lines += ["Open first:", *(f"  {wording.user_line(user)}" for user in users)]
        lines.append(
            f"To see why: {wording.explain_command(str(settings.output), settings.partition, users[0]['user'])}"
        )
    lines += wording.feedback(summary)
    found = f"flagged {summary['flagged']:,} of {summary['events']:,} events ({summary['flagged_share']:.2%})"
    lines.append(f"{found}; results are in {settings.output}")
    return Outcome("\n".join(lines), summary["warnings"], summary["drift"])
