"""switchingflow report: one self-contained page, from aggregates and bounded samples."""

from __future__ import annotations

import base64
import io
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pyspark.sql import SparkSession

from switchingflow.engine.calibration import Calibration
from switchingflow.errors import UserError
from switchingflow.models.base import NullModel
from switchingflow.options import Settings
from switchingflow.report.results import Results
from switchingflow.report.templates import render
from switchingflow.spark.jobs import REPORT
from switchingflow.spark.storage import Location

N_USERS, N_ENVIRONMENTS, N_TOP_ACTIONS = 50, 128, 6
SIGNATURE = b'<meta name="generator" content="switchingflow">'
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
    trace = detector.fitted.facts["trace"] if detector else []
    return render(
        "report.html",
        summary=results.summary,
        rates_chart=detector and detector.calibration and _rates_chart(detector.calibration),
        trace_chart=trace and _trace_chart(trace),
        environments=_environments(results, detector.fitted.scorer.model) if detector else [],
        users=list(zip(users.itertuples(), results._timelines(users))),
    )


def report(spark: SparkSession, settings: Settings) -> dict[str, Any]:
    """Reads --input, and writes --output or DIR/report.html. An --output alone names the results."""
    source = settings.input or settings.output or settings.required("input")
    results = Results(source, settings.partition, settings.model_dir, settings.model)
    target = Location(spark, settings.output or source)
    if target.is_folder():
        target = target / (f"{settings.partition}.html" if settings.partition else REPORT)
    if target.exists() and SIGNATURE not in target.head(500):
        raise UserError(
            f"{target} exists and switchingflow did not write it, so it is never replaced; choose another path"
        )
    partial = target.parent / f".{target.name}.partial"
    partial.write(page(results).encode())
    target.delete()
    partial.move_to(target)
    return {"message": f"wrote {target}"}
