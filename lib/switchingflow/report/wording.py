"""The findings as sentences, and users' text made safe for a terminal."""

from __future__ import annotations

import shlex
from collections.abc import Mapping
from typing import Any

import pandas as pd

from switchingflow.alerts.wording import alert_line
from switchingflow.finders.finder import change_name
from switchingflow.words import printable

# That one line names.
MOST_KINDS = 6
MOST_ALERTS = 10  # of those that a fit left out; the summary has more
# From this many times the flags that chance would give, a count looks like an excess to a reader.
VISIBLE_EXCESS = 1.5
# A log is too small to tell where it would take outliers of this share to show.
TOO_MANY_NEEDED = 0.1


def p_text(value: float) -> str:
    return f"{value:.3f}" if value >= 0.001 else f"{value:.1e}"


def _about(count: int) -> str:
    return f"{int(float(f'{count:.2g}')):,}"


def _by_kind(counts: Mapping[str, int]) -> str:
    ranked = sorted(counts.items(), key=lambda each: -each[1])
    rest = sum(count for _, count in ranked[MOST_KINDS:])
    return ", ".join(
        [f"{kind} {count:,}" for kind, count in ranked[:MOST_KINDS]] + ([f"others {rest:,}"] if rest else [])
    )


def _without_evidence(summary: Mapping[str, Any]) -> str:
    """No count of real outliers is not the same as a calm input."""
    if summary["drift"]:
        return "The input as a whole differs from the training log, so its outliers cannot be counted."
    if (fewest := summary["findings"].get("fewest_visible") or 0) > TOO_MANY_NEEDED * summary["events"]:
        return (
            f"Too small to tell: it would take about {_about(fewest)} outliers to show in {summary['events']:,} events."
        )
    if summary["flagged"] > VISIBLE_EXCESS * (summary["findings"]["flags_by_chance"] + 1):
        return "Inconclusive: there are more flags than usual, but a few clumps of normal events could make as many."
    return "No evidence of real outliers in the log as a whole."


def _ranged(found: Mapping[str, Any], name: str, what: str) -> str:
    """A summary of an earlier release has no ranges."""
    ends = dict.fromkeys(map(_about, found.get(f"{name}_range") or ()))
    return f"{_about(found[name])} {what}" + (f" ({' to '.join(ends)})" if len(ends) > 1 else "")


def _headline(found: Mapping[str, Any]) -> str:
    n_users = found.get("real_outlier_users")
    users = (
        _ranged(found, "real_outlier_users", "user or case" if n_users == 1 else "users or cases") if n_users else ""
    )
    if n_users and n_users >= found["real_outliers"] and not found["real_outliers_flagged"]:
        return f"About {users} are real outliers."
    events = _ranged(found, "real_outliers", "real outliers" + (" or more" if found["own_training_log"] else ""))
    where = f" in {users}" if users else ""
    return f"About {events}{where}; about {_about(found['real_outliers_flagged'])} are flagged."


def _by_alpha(found: Mapping[str, Any]) -> list[str]:
    cells = [f"{row['alpha']:g}: {row['flagged']:,} ({row['flags_by_chance']:,})" for row in found.get("by_alpha", ())]
    return [f"Flags, and flags by chance, at alpha {'; '.join(cells)}."] if cells else []


def answer(summary: Mapping[str, Any]) -> list[str]:
    """Returns a headline and the lines that back it. An output without events, or of format 1, has none."""
    if not (found := summary.get("findings")):
        return []
    flagged, chance, real = summary["flagged"], found["flags_by_chance"], found["real_outliers"]
    counts = f"{flagged:,} events are flagged; chance alone would flag up to about {chance:,}."
    if found["own_training_log"] and not summary["fdr"]:
        counts += " A log that is its own training data gets about that many whatever it holds."
    if found["own_training_log"] and summary["fdr"]:
        counts += " On a log that is its own training data, the false discovery rate is only an estimate."
    if real is None and found["own_training_log"]:
        return ["This model cannot tell how many outliers its own training log holds.", counts]
    if real is None:
        return ["With so few users, outliers cannot be told from a change in the log as a whole.", counts]
    if not (real or found.get("real_outlier_users")):
        kinds = [f"Flags by kind: {_by_kind(summary['flagged_by_kind'])}."] if flagged else []
        few = f"Fewer than about {_about(fewest)}" if (fewest := found.get("fewest_visible")) else "A few"
        caveat = [f"{few} would not show in the count, so the first users are still worth a look."] if flagged else []
        return [_without_evidence(summary), counts, *_by_alpha(found), *kinds, *caveat]
    lines = [_headline(found), counts, *_by_alpha(found)]
    if 0 < flagged < VISIBLE_EXCESS * chance:
        lines.append("The evidence is in how strongly the top flags stand out, not in their number.")
    if found["real_outliers_flagged_by_kind"]:
        lines.append(f"The strongest flags by kind: {_by_kind(found['real_outliers_flagged_by_kind'])}.")
    if summary["drift"]:
        lines.append("A change in the log as a whole would look the same.")
    return lines


def of_range(summary: Mapping[str, Any]) -> list[str]:
    """Describes the summary of several partitions. Their estimates of real outliers do not add up."""
    chance, by_kind, n_parts = summary["flags_by_chance"], summary["flagged_by_kind"], len(summary["partitions"])
    return [
        f"{summary['flagged']:,} of {summary['events']:,} events are flagged in {n_parts:,} partitions.",
        f"Chance alone would flag up to about {chance:,}.",
        *([f"Flags by kind: {_by_kind(by_kind)}."] if by_kind else []),
    ]


def _change_line(change: Mapping[str, Any]) -> str:
    counts = f"{change['events']:,} events of {change['users']:,} users"
    return f"  {printable(change_name(change))}: {counts}, where about {change['expected']:,.0f} are usual"


def changes(summary: Mapping[str, Any]) -> list[str]:
    """Describes what many users share."""
    if not (found := summary.get("findings") or {}).get("changes"):
        return []
    n_flags = found["flags_explained_by_changes"]
    explained = f"; they explain {n_flags:,} flags, which the estimate leaves out" if n_flags else ""
    return [f"Changes across users: {found['changes']:,}{explained}.", *map(_change_line, found["first_changes"])]


def feedback(summary: Mapping[str, Any]) -> list[str]:
    """Says what the fit left out, and what verdicts and rules did."""
    causes = {"confirmed": "that verdicts call real outliers", "alerts": "of alerts"}
    left_out, alerts = ((summary.get("model") or {}).get(key) or {} for key in ("left_out", "left_out_alerts"))
    lines = [
        f"The model was fitted without {n:,} events {causes.get(cause, 'of clear ' + cause)}."
        for cause, n in left_out.items()
    ]
    for alert in list(alerts)[:MOST_ALERTS]:
        until = "confirmed" if alert["confirmed"] else f"until {alert['learned_from'] or 'it is old'}, unless answered"
        lines.append(f"  {alert['id']}, {printable(alert['user'])}: {alert['events']:,} events, {until}")
    if told := summary.get("verdicts"):
        lines.append(f"From {told['given']:,} verdicts the model learned {told['learned']}.")
    if ignored := summary.get("ignored"):
        lines.append(f"Ignored flags: {'; '.join(f'{printable(note)} {n:,}' for note, n in ignored.items())}.")
    return lines


def alerts(summary: Mapping[str, Any]) -> list[str]:
    if not (told := summary.get("alerts")):
        return []
    budget, finest = told["alerts_per_day"], told["finest_alerts_per_day"]
    caveat = f", which the log cannot resolve below {finest:g}" if budget < finest else ""
    counts = f"{told['new']:,} new, {told['open']:,} open, {told['closed']:,} closed"
    head = f"Alerts: {counts}. The budget of false ones is {budget:g} a day{caveat}."
    return [head, *(f"  {alert_line(each)}" for each in told["first_new"])]


def findings(summary: Mapping[str, Any]) -> list[str]:
    """All that a job says of one input, up to the users to open first."""
    lines = answer(summary) + changes(summary) + alerts(summary)
    if users := (summary.get("findings") or {}).get("first_users"):
        lines += ["Open first:", *(f"  {user_line(user)}" for user in users)]
    return lines


def window(kind: str, first: int, last: int, times: pd.Series) -> str:
    """`times` has the text of each position's. A negative position lies before the input."""

    def at(position: int) -> str:
        time = times.get(position)
        return f"event {position}" + (f" ({time})" if isinstance(time, str) else "")

    start = at(first) if first >= 0 else f"{-first:,} events before this input"
    return f"The {kind} was counted from {start} to {at(last)}."


def user_line(user: Mapping[str, Any]) -> str:
    counts = f"{user['flags']:,} of {user['events']:,} events flagged"
    return f"{printable(user['user'])}: p = {p_text(user['p_value'])}, {counts}"


def explain_command(output: str, partition: str | None, user: str) -> str:
    """Ready to paste into a shell, whatever the id holds."""
    user = user if user.isprintable() else "ID"
    words = ["switchingflow", "explain", "--input", output, *(["--partition", partition] if partition else [])]
    return shlex.join([*words, *([f"--user={user}"] if user.startswith("-") else ["--user", user])])


def timeline_lines(events: pd.DataFrame) -> list[str]:
    times = [f"{printable(time)}  " if isinstance(time, str) else "" for time in events.time]
    actions = [printable(action) for action in events.action]
    times = [time.rjust(max(map(len, times))) for time in times]
    width, lines = min(max(map(len, actions), default=0), 40), []
    for event, time, action in zip(events.itertuples(), times, actions):
        why = ": ".join(printable(each) for each in (event.kind, event.reason) if isinstance(each, str))
        mark = ">>" if event.is_outlier else "  "
        lines.append(
            f"  {mark} {event.position:>4}  {time}{action:<{width}}  p = {p_text(event.p_value):<7}  {why}".rstrip()
        )
    return lines
