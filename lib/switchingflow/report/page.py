"""One self-contained page, from aggregates and bounded samples."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from switchingflow.errors import UserError
from switchingflow.report import days, environments, page_data, wording
from switchingflow.report.sources import Source
from switchingflow.report.templates import render
from switchingflow.store.outputs import Summary

SIGNATURE = b'<meta name="generator" content="switchingflow">'
N_ENVIRONMENTS, N_TOP_ACTIONS = 128, 6


def page(sources: Sequence[Source], earlier: Mapping[str, Summary] | None = None) -> str:
    """`earlier` has the summaries of the partitions up to the last of these, for the view of the days."""
    from switchingflow.report import charts  # matplotlib takes half a second to import

    last, warnings = sources[-1], list[str]()
    summaries = dict(earlier or {}) | {str(each.partition): each.summary for each in sources if each.partition}
    health = days.health(summaries or {None: last.summary})
    whole = days.summary_of(sources) if len(sources) > 1 else last.summary
    try:
        model, top = last.model, environments.top_actions(last, N_TOP_ACTIONS)
    except UserError as error:  # old days outlast the versions that a registry keeps
        model, top, warnings = None, None, [f"the model's charts and environments are left out: {error}"]
    trace = model.fitted.metadata.trace if model else []
    grouped = [] if top is None else [own for _, own in top.groupby("environment", sort=False)]
    return render(
        "web/report.html",
        summary=last.summary,
        whole=whole,
        answer=wording.answer(whole) if len(sources) == 1 else wording.of_range(whole),
        warnings=[*whole["warnings"], *warnings],
        feedback=wording.feedback(last.summary),
        period=" to ".join(dict.fromkeys(filter(None, (sources[0].partition, last.partition)))),
        data=page_data.data(sources, health),
        health=health.astype(object).where(health.notna(), None).to_dict("records")[::-1] if summaries else [],
        days_chart=summaries and charts.days(summaries),
        rates_chart=model and model.calibration and charts.rates(model.calibration),
        trace_chart=trace and charts.convergence(trace),
        environments=[own.to_dict("records") for own in grouped[:N_ENVIRONMENTS]],
    )
