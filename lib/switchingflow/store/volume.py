"""Whether an input's rows have all arrived, as far as the results beside it can tell."""

from __future__ import annotations

import contextlib
import statistics

from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.options import Settings
from switchingflow.store.committed import Committed, partitions

N_EARLIER = 28  # partitions to compare with: four weeks of days
FEWEST_EARLIER = 3
FAR_SMALLER = 5  # than the usual day. It must also be below half of every earlier one, which spares quiet weekends
LATE = "if its rows have not all arrived, run the job again when they have"


def _n_events(output: Location, partition: str | None) -> int:
    with contextlib.suppress(UserError):  # a damaged summary must not stop the run that replaces it, or later ones
        return (Committed(output, partition).summary or {}).get("events", 0)
    return 0


def check(output: Location, n_events: int, settings: Settings) -> list[str]:
    """Warnings of an empty or far too small input. Refuses to replace results by nothing."""
    n_before = _n_events(output, settings.partition)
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
    names = partitions(output, settings.partition) if settings.partition else []
    earlier = []
    for name in reversed([name for name in names if name != settings.partition][-N_EARLIER:]):
        if n := _n_events(output, name):
            if n_events >= n / 2:  # so an ordinary day reads one summary, however many there are
                return []
            earlier.append(n)
    if len(earlier) >= FEWEST_EARLIER and n_events < (usual := statistics.median(earlier)) / FAR_SMALLER:
        return [f"the input has only {n_events:,} events, and earlier partitions about {usual:,.0f}; {LATE}"]
    return []
