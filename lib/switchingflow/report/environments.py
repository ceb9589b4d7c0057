"""The model's environments, read as the paper reads them: by their likeliest actions."""

from __future__ import annotations

import numpy as np
import pandas as pd

from switchingflow.report.sources import Source

COLUMNS = ["environment", "events", "action", "probability"]


def top_actions(source: Source, n: int) -> pd.DataFrame:
    """Lists the environments in use, busiest first."""
    model = source.model.fitted.scorer.model if source.model else None
    if not model or (distributions := model.environment_actions()) is None:
        return pd.DataFrame(columns=COLUMNS)
    counts = source.table("flags").counts_by("environment")
    counts.pop(None, None)  # clear outliers have none
    rows = [
        (number, n_events, model.vocabulary.labels[code], float(distributions[number, code]))
        for number, n_events in sorted(counts.items(), key=lambda each: (-each[1], each[0]))
        for code in np.argsort(-distributions[number], kind="stable")[:n]
    ]
    return pd.DataFrame(rows, columns=COLUMNS)
