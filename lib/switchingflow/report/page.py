"""One self-contained page, from aggregates and bounded samples."""

from __future__ import annotations

import base64
import io
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from switchingflow.engine.calibration import Calibration
from switchingflow.models.base import NullModel
from switchingflow.report.results import Results
from switchingflow.report.templates import render

N_USERS, N_ENVIRONMENTS, N_TOP_ACTIONS = 50, 128, 6
ALPHAS = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5])


def _image(figure: Figure) -> str:
    sink = io.BytesIO()
    figure.savefig(sink, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(sink.getvalue()).decode()


def _rates_chart(calibration: Calibration) -> str:
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(ALPHAS, ALPHAS, "k--", linewidth=1, label="requested")
    axes.plot(ALPHAS, [calibration.simulated_rate(alpha) for alpha in ALPHAS], "s-", markersize=4, label="simulated")
    if "p" in calibration.checks:
        axes.plot(
            ALPHAS,
            np.array([calibration.held_out_rate(alpha) for alpha in ALPHAS]),
            "o-",
            markersize=4,
            label="held out",
        )
    axes.set(xscale="log", xlabel="alpha", ylabel="false-positive rate")
    axes.set_yscale("log", nonpositive="mask")
    axes.legend(frameon=False)
    return _image(figure)


def _trace_chart(trace: list[dict[str, Any]]) -> str:
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots()
    for stage, points in pd.DataFrame(trace).groupby("stage", sort=False):
        axes.plot(points.index + 1, points.log_likelihood, ".-", label=stage)
    axes.set(xlabel="sweep", ylabel="log-likelihood per event")
    axes.legend(frameon=False)
    return _image(figure)


def _environments(results: Results, model: NullModel) -> list[dict[str, Any]]:
    """The environments in use, busiest first."""
    distributions, found = model.environment_actions(), []
    if distributions is None:
        return []
    for number, n_events in (
        results.flags.groupBy("environment").count().orderBy("count", ascending=False).take(N_ENVIRONMENTS)
    ):
        top = np.argsort(-distributions[number], kind="stable")[:N_TOP_ACTIONS]
        found.append(
            {
                "number": number,
                "events": n_events,
                "actions": list(zip(model.vocabulary.labels[top], distributions[number, top])),
            }
        )
    return found


def page(results: Results) -> str:
    detector, users = results._detector, results.suspicious_users(N_USERS)
    trace = detector.fitted.metadata.trace if detector else []
    return render(
        "report.html",
        summary=results.summary,
        rates_chart=detector and detector.calibration and _rates_chart(detector.calibration),
        trace_chart=trace and _trace_chart(trace),
        environments=_environments(results, detector.fitted.scorer.model) if detector else [],
        users=list(zip(users.itertuples(), results._timelines(users))),
    )
