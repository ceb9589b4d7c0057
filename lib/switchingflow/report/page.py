"""One self-contained page, from aggregates and bounded samples."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from switchingflow.models.base import NullModel
from switchingflow.report import charts, wording
from switchingflow.report.results import Results
from switchingflow.report.templates import render

SIGNATURE = b'<meta name="generator" content="switchingflow">'
N_INCIDENTS, N_USERS, N_ENVIRONMENTS, N_TOP_ACTIONS = 1000, 50, 128, 6


def _environments(results: Results, model: NullModel) -> list[dict[str, Any]]:
    """The environments in use, busiest first."""
    distributions, found = model.environment_actions(), []
    if distributions is None:
        return []
    counts = results._source.table("flags").counts_by("environment")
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


def page(results: Results, incidents: pd.DataFrame, days: Mapping[str, Mapping[str, Any]]) -> str:
    """`incidents` are the first ones, and `days` has the summary of each partition, if the output has any."""
    model, users = results._source.model, results.suspicious_users(N_USERS)
    trace = model.fitted.metadata.trace if model else []
    return render(
        "report.html",
        summary=results.summary,
        answer=wording.answer(results.summary),
        incidents=list(incidents.head(N_INCIDENTS).itertuples()),
        n_incidents=results._source.table("incidents").count(),
        kinds=incidents.head(N_INCIDENTS).kind.value_counts().to_dict(),
        anchors={user: f"user-{number}" for number, user in enumerate(users.user)},
        days=days,
        days_chart=days and charts.days(days),
        rates_chart=model and model.calibration and charts.rates(model.calibration),
        trace_chart=trace and charts.convergence(trace),
        environments=_environments(results, model.fitted.scorer.model) if model else [],
        users=list(zip(users.itertuples(), results._timelines(list(users.user), list(users.stretch_start)))),
    )
