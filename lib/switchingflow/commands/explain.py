"""switchingflow explain."""

from __future__ import annotations

from switchingflow.alerts.wording import alert_line
from switchingflow.commands import Outcome
from switchingflow.engines.base import Engine
from switchingflow.errors import UserError
from switchingflow.options import Settings
from switchingflow.report import days
from switchingflow.report.results import Explanation, Results
from switchingflow.report.wording import timeline_lines, user_line
from switchingflow.words import printable

N_USUAL, LONGEST_BAR = 8, 24


def explain(engine: Engine, settings: Settings) -> Outcome:
    """Given several partitions, it lists the user's days and goes into the most suspicious one."""
    results = Results._on(engine, settings.required("input"), settings)
    user, position = settings.required("user"), settings.position
    alerts = days.latest_alerts(results._sources)
    lines = [f"Alert ({each['state']}) {alert_line(each)}" for each in alerts[alerts.user == user].to_dict("records")]
    try:
        own_days = results._days_of(user)
    except UserError:
        if lines:  # a user who has fallen silent has an alert, and no events
            return Outcome("\n".join(lines))
        raise
    source, row = results._user(user, position)
    if len(results._sources) > 1:
        lines += [f"{each.partition}  {user_line(own.iloc[0])}" for each, own in own_days]
        lines += ["", f"The most suspicious is {source.partition}:"]
    results, row = Results._of(source, "pandas"), row.iloc[0]
    lines.append(user_line(row))
    usual = ", ".join(
        f"{printable(it.action)} {it.share:.0%}" for it in results.usual_actions(user, N_USUAL).itertuples()
    )
    lines += [f"Usual actions {'in this input (a new user)' if row.new_user else 'in training'}: {usual}", ""]
    lines += timeline_lines(results.timeline(user, position).events)
    try:
        lines += ["", *_evidence_lines(results.explain(user, position))]
    except UserError as error:  # the timeline is worth showing without it
        return Outcome("\n".join(lines), [str(error)])
    return Outcome("\n".join(lines))


def _evidence_lines(explanation: Explanation) -> list[str]:
    event, evidence = explanation.event, explanation.evidence
    lines = [f"Event {event.position}, {printable(event.action)}, scores {event.score:.1f}:"]
    scale = LONGEST_BAR / max(evidence.abs().max(), 1)
    for name, value in evidence.items():
        lines.append(f"  {name:<22}{value:+6.1f}  {('+' if value > 0 else '-') * round(abs(value) * scale)}".rstrip())
    lines += [f"By {label}: {printable(words)}" for label, words in explanation.words.items()]
    lines += [printable(explanation.window)] if explanation.window else []
    if event.expected is not None and len(event.expected):
        lines.append(f"Expected in its place: {', '.join(map(printable, event.expected))}")
    return lines
