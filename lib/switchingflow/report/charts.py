"""Charts as data URLs, for pages that need no other file."""

from __future__ import annotations

import base64
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from switchingflow.calibration.reference import Calibration

ALPHAS = np.array([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5])
RED, BLUE, GREY = "#d1453b", "#3b7dd1", "#59636e"
MOST_TICKS = 8  # as many dates as fit side by side


def _image(figure: Figure) -> str:
    sink = io.BytesIO()
    figure.savefig(sink, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(sink.getvalue()).decode()


def rates(calibration: Calibration) -> str:
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(ALPHAS, ALPHAS, "k--", linewidth=1, label="requested")
    axes.plot(ALPHAS, [calibration.simulated_rate(alpha) for alpha in ALPHAS], "s-", markersize=4, label="simulated")
    if calibration.later_rate(ALPHAS[0]) is not None:
        later = np.array([calibration.later_rate(alpha) for alpha in ALPHAS])
        axes.plot(ALPHAS, later, "o-", markersize=4, label="later by earlier")
    axes.set(xscale="log", xlabel="alpha", ylabel="false-positive rate")
    axes.set_yscale("log", nonpositive="mask")
    axes.legend(frameon=False)
    return _image(figure)


def convergence(trace: list[dict[str, Any]]) -> str:
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots()
    for stage, points in pd.DataFrame(trace).groupby("stage", sort=False):
        axes.plot(points.index + 1, points.log_likelihood, ".-", label=stage)
    axes.set(xlabel="sweep", ylabel="log-likelihood per event")
    axes.legend(frameon=False)
    return _image(figure)


def days(summaries: Mapping[str, Mapping[str, Any]]) -> str:
    """Flags against chance, and the signs of drift, by partition."""
    table = pd.DataFrame(list(summaries.values()))
    places, events = np.arange(len(table)), table.events.where(table.events > 0)
    figure = Figure(figsize=(10.5, 4.4), layout="constrained")
    flags, drift = figure.subplots(2, sharex=True)
    flags.bar(places, table.flagged, color="#9aa7b4", label="flagged")
    if table.drift.any():
        flags.bar(places[table.drift], table.flagged[table.drift], color=RED, label="flagged, with drift")
    chance = table.get("p_value_cutoff", 0) * table.events
    flags.hlines(chance, places - 0.5, places + 0.5, "black", label="by chance, at most")
    flags.set(ylabel="events")
    drift.plot(places, table.new_action_events / events, ".-", color=RED, label="new actions")
    drift.plot(places, table.new_user_events / events, ".-", color=BLUE, label="new users")
    drift.set(ylabel="share of events", ylim=(0, None))
    drift.yaxis.set_major_formatter(PercentFormatter(1))
    step = -(-len(table) // MOST_TICKS)
    drift.set_xticks(places[::step], [name.partition("=")[2] for name in summaries][::step])
    for axes in (flags, drift):
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return _image(figure)


def waterfall(evidence: pd.Series) -> str:
    """Each bar starts where the one above ends, and the last is their sum."""
    values, ends = evidence.to_numpy(), evidence.cumsum().to_numpy()
    figure = Figure(figsize=(7, 0.9 + 0.32 * (len(values) + 1)), layout="constrained")
    axes = figure.subplots()
    colours = [GREY, *(RED if value > 0 else BLUE for value in values[1:]), GREY]
    bars = axes.barh([*evidence.index, "score"], [*values, ends[-1]], left=[*(ends - values), 0], color=colours)
    axes.bar_label(bars, [*(f"{value:+.1f}" for value in values), f"{ends[-1]:.1f}"], padding=3)
    axes.vlines(ends, np.arange(len(ends)) - 0.4, np.arange(len(ends)) + 1.4, GREY, linewidth=0.6)
    axes.use_sticky_edges = False
    axes.margins(x=0.12)
    axes.invert_yaxis()
    axes.set(xlabel="score; higher is more anomalous")
    axes.spines[["top", "right"]].set_visible(False)
    return _image(figure)
