"""Tables of results over a grid of alphas."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.metrics import average_precision_score

from switchingflow.stats import metrics
from switchingflow.stats.friendship import friendship_tests

ALPHAS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5)


def detection_table(
    model: str, labels: np.ndarray, scores: np.ndarray, p_values: np.ndarray, alphas: Sequence[float] = ALPHAS
) -> pd.DataFrame:
    auc, precision = metrics.auc(labels, scores), average_precision_score(labels, scores)
    return pd.DataFrame(
        [
            {
                "model": model,
                "auc": auc,
                "alpha": alpha,
                **metrics.confusion(labels, p_values <= alpha),
                "average_precision": precision,
            }
            for alpha in alphas
        ]
    )


def friendship_table(
    p_values: np.ndarray, is_friend: np.ndarray, counts: np.ndarray, alphas: Sequence[float] = ALPHAS
) -> pd.DataFrame:
    """Each (p-value, is_friend) pair stands for `counts` likes."""
    tables = (
        np.bincount(2 * (p_values > alpha) + ~is_friend, counts, 4).astype(np.int64).reshape(2, 2) for alpha in alphas
    )
    return pd.DataFrame([{"alpha": alpha, **friendship_tests(table)} for alpha, table in zip(alphas, tables)])
