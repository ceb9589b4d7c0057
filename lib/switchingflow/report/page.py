"""One self-contained page, from aggregates and bounded samples."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from switchingflow.changes.testing import change_name
from switchingflow.models.base import NullModel
from switchingflow.report import activity, charts, spreadsheet, timelines, wording
from switchingflow.report.sources import Source
from switchingflow.report.templates import render

SIGNATURE = b'<meta name="generator" content="switchingflow">'
N_CHANGES = 50
SAVED = ["user", "first_time", "last_time", "first_position", "last_position", "span", "kind"]  # with each verdict
N_INCIDENTS, N_USERS, N_ENVIRONMENTS, N_TOP_ACTIONS = 1000, 50, 128, 6


def _environments(source: Source, model: NullModel) -> list[dict[str, Any]]:
    """The environments in use, busiest first."""
    distributions, found = model.environment_actions(), []
    if distributions is None:
        return []
    counts = source.table("flags").counts_by("environment")
    counts.pop(None, None)  # the events of a clear flood have none
    for number, n_events in sorted(counts.items(), key=lambda each: (-each[1], each[0]))[:N_ENVIRONMENTS]:
        top = np.argsort(-distributions[number], kind="stable")[:N_TOP_ACTIONS]
        found.append(
            {
                "number": number,
                "events": n_events,
                "actions": list(zip(model.vocabulary.labels[top], distributions[number, top])),
            }
        )
    return found


def page(source: Source, incidents: pd.DataFrame, days: Mapping[str, Mapping[str, Any]]) -> str:
    """`incidents` are the first ones, and `days` has the summary of each partition, if the output has any."""
    model, users = source.model, source.suspicious_users(N_USERS)
    trace = model.fitted.metadata.trace if model else []
    incidents = incidents.head(N_INCIDENTS)
    changes = source.table("changes").first(N_CHANGES)
    times = source.shown.time_text(changes["first_time"]).to_pylist()
    listed = [each | {"first_time": time, "name": change_name(each)} for each, time in zip(changes.to_pylist(), times)]
    rows = incidents.astype(object).where(incidents.notna(), None).to_dict("records")
    data = {
        "id": f"{source.summary.get('model', {}).get('id')} {source.summary['settings'].get('partition')}",
        "incidents": [[row.get(name) for name in SAVED] for row in rows],
        "columns": SAVED,
        "guarded": f"^(?:{spreadsheet.GUARDED})",
        "window": [timelines.BEFORE, timelines.AFTER],
        "events": activity.rows_by_user(timelines.around(source, list(incidents.user), list(incidents.first_position))),
        "users": activity.of_users(source, list(dict.fromkeys([*incidents.user, *users.user]))),
        "overall": source.summary.get("over_time"),
    }
    folded: dict[Any, list[Any]] = {each["name"]: [] for each in listed}
    alone: list[Any] = []
    for number, row in enumerate(rows):
        folded.get(row.get("change"), alone).append(row | {"number": number})
    return render(
        "report.html",
        summary=source.summary,
        answer=wording.answer(source.summary),
        data=data,
        incidents=alone,
        changes=listed,
        folded=folded,
        n_incidents=source.table("incidents").count(),
        kinds=dict(Counter(row["kind"] for row in alone if row["kind"]).most_common()),
        anchors={user: f"user-{number}" for number, user in enumerate(users.user)},
        days=days,
        days_chart=days and charts.days(days),
        rates_chart=model and model.calibration and charts.rates(model.calibration),
        trace_chart=trace and charts.convergence(trace),
        environments=_environments(source, model.fitted.scorer.model) if model else [],
        users=list(zip(users.itertuples(), timelines.of_users(source, list(users.user), list(users.stretch_start)))),
    )
