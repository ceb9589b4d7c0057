"""Whether an input's rows have all arrived, as far as the results beside it can tell."""

from __future__ import annotations

import statistics

from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.options import Settings
from switchingflow.store.outputs import partition_summaries, summary_file

N_EARLIER = 28  # partitions to compare with: four weeks of days
FEWEST_EARLIER = 3
FAR_SMALLER = 5  # than the usual day. It must also be below half of every earlier one, which spares quiet weekends
LATE = "if its rows have not all arrived, run the job again when they have"


def check(output: Location, n_events: int, settings: Settings) -> list[str]:
    """Warnings of an empty or far too small input. Refuses to replace results by nothing."""
    file = summary_file(output, settings.partition)
    n_before = file.read_json()["events"] if file.exists() else 0
    if not n_events:
        under = f" under --input-where {settings.input_where!r}" if settings.input_where else ""
        if n_before and not settings.allow_empty:
            raise UserError(
                f"the input has no events{under}, and the results that it would replace have {n_before:,}; "
                f"{LATE}, or add --allow-empty"
            )
        return [f"the input has no events{under}; {LATE}"]
    if n_events * FAR_SMALLER < n_before:
        return [f"the input has only {n_events:,} events, and the results that it replaces had {n_before:,}; {LATE}"]
    summaries = partition_summaries(output, settings.partition, N_EARLIER + 1) if settings.partition else {}
    earlier = [each["events"] for name, each in summaries.items() if name != settings.partition and each["events"]]
    if len(earlier) >= FEWEST_EARLIER and n_events < min(
        (usual := statistics.median(earlier)) / FAR_SMALLER, min(earlier) / 2
    ):
        return [f"the input has only {n_events:,} events, and earlier partitions about {usual:,.0f}; {LATE}"]
    return []
