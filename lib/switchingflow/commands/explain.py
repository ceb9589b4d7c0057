"""switchingflow explain."""

from __future__ import annotations

from switchingflow.commands import Outcome
from switchingflow.engines.base import Engine
from switchingflow.errors import UserError
from switchingflow.options import Settings
from switchingflow.report.results import Explanation, Results
from switchingflow.report.wording import printable, timeline_lines, user_line

N_USUAL, LONGEST_BAR = 8, 24


def explain(engine: Engine, settings: Settings) -> Outcome:
    results = Results._on(engine, settings.required("input"), settings)
    user, position = settings.required("user"), settings.position
    row = results._user(user, position).iloc[0]
    usual = (f"{printable(each.action)} {each.share:.0%}" for each in results.usual_actions(user, N_USUAL).itertuples())
    lines = [
        user_line(row),
        f"Usual actions {'in this input (a new user)' if row.new_user else 'in training'}: {', '.join(usual)}",
        "",
        *timeline_lines(results.timeline(user, position).events),
    ]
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
    if event.expected is not None and len(event.expected):
        lines.append(f"Expected in its place: {', '.join(map(printable, event.expected))}")
    return lines
