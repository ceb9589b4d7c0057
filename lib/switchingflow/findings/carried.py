"""The input's columns that incidents and alerts carry along, as the text that their strongest event has there."""

from __future__ import annotations

from collections.abc import Mapping

import pyarrow as pa

from switchingflow.findings.alerts.wording import ALERT_SCHEMA
from switchingflow.findings.incidents import CARRIED, INCIDENT_COLUMNS
from switchingflow.io.tables.columns import kept_names
from switchingflow.io.tables.fields import field, find_column
from switchingflow.io.tables.ids import as_text
from switchingflow.options import DecisionSettings


def carried_names(settings: DecisionSettings) -> dict[str, str]:
    """What each column of --carry-cols is called in those tables."""
    given = dict.fromkeys(name for each in (settings.carry_cols or "").split(",") if (name := each.strip()))
    taken = [*INCIDENT_COLUMNS, *ALERT_SCHEMA.names, "label", (settings.partition or "").partition("=")[0]]
    return kept_names(list(given), taken)


def carried_of(rows: pa.Table, names: Mapping[str, str]) -> dict[str, pa.Array]:
    """As one column, if there are any."""
    if not names:
        return {}
    texts = [as_text(field(rows, find_column(rows, name, "carry_cols")), True).cast(pa.string()) for name in names]
    return {
        CARRIED: pa.StructArray.from_arrays(
            [each.combine_chunks() if isinstance(each, pa.ChunkedArray) else each for each in texts],
            list(names.values()),
        )
    }
