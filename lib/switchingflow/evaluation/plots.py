"""Figures from the tables of `measures`."""

from __future__ import annotations

import io

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

ALPHA_LABEL = "requested false-positive rate"


def png(figure: Figure) -> bytes:
    sink = io.BytesIO()
    figure.savefig(sink, format="png", dpi=100, metadata={"Software": None})
    return sink.getvalue()


def _lines(axes: Axes, table: pd.DataFrame, x: str, y: str, x_label: str, y_label: str) -> None:
    for i, (model, rows) in enumerate(table.groupby("model", sort=False)):
        axes.plot(
            rows[x],
            rows[y],
            marker="os^v"[i % 4],
            markersize=3,
            linestyle="-" if i < 10 else ":",
            label=str(model).replace("$", r"\$"),
        )
    axes.set(xlabel=x_label, ylabel=y_label, xscale="log")
    axes.grid(alpha=0.3)


def _panels(n: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(4.2 * n + 2, 3.8), layout="constrained")
    return figure, figure.subplots(1, n, squeeze=False)[0]


def _with_legend(figure: Figure) -> Figure:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def detection(table: pd.DataFrame) -> Figure:
    """F1, recall, and the realised against the requested false-positive rate."""
    figure, panels = _panels(3)
    for axes, (name, label) in zip(
        panels, (("f1", "F1"), ("recall", "recall"), ("false_positive_rate", "realised false-positive rate"))
    ):
        _lines(axes, table, "alpha", name, ALPHA_LABEL, label)
    ends = [table.alpha.min(), table.alpha.max()]
    panels[2].plot(ends, ends, "k--", linewidth=1)
    panels[2].set_yscale("log", nonpositive="mask")
    return _with_legend(figure)


def friendship(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(3)
    table = table.assign(
        model=table.get("model", "flags"),
        **{name: table[name].clip(lower=1e-30) for name in ("fisher_p", "bayesian_p")},
    )
    for axes, (name, label) in zip(
        panels,
        (
            ("fisher_p", "Fisher's p (cut at 1e-30)"),
            ("bayesian_p", "Bayesian p (cut at 1e-30)"),
            ("odds_ratio", "odds ratio"),
        ),
    ):
        _lines(axes, table, "alpha", name, ALPHA_LABEL, label)
        axes.axhline(1 if name == "odds_ratio" else 0.05, color="black", linestyle="--", linewidth=1)
        axes.set_yscale("log", nonpositive="mask")
    return _with_legend(figure)


def timing(table: pd.DataFrame) -> Figure:
    figure, panels = _panels(2)
    for axes, (sampled, title) in zip(panels, ((False, "all actions"), (True, "500 sampled actions"))):
        _lines(
            axes,
            table[table.sampled == sampled],
            "actions",
            "milliseconds",
            "actions in the vocabulary",
            "ms per sequence of 25",
        )
        axes.set(yscale="log", title=title, ylim=(table.milliseconds.min() / 2, table.milliseconds.max() * 2))
    return _with_legend(figure)
