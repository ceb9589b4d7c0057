"""How well scores and flags match known labels."""

import numpy as np


def auc(labels: np.ndarray, scores: np.ndarray) -> float:
    """The chance that an outlier outscores a normal event; NaN unless there are both.

    scikit-learn's `roc_auc_score` gives the same, but every fit calls this, and importing that would add a second
    of processor time to a job, where a small one takes twenty in all.
    """
    n_outliers = int(labels.sum())
    if not 0 < n_outliers < len(labels):
        return float("nan")
    _, levels, ties = np.unique(scores.astype(np.float64), return_inverse=True, return_counts=True)
    rank_sum = (np.cumsum(ties) - (ties - 1) / 2)[levels[labels]].sum()
    return float((rank_sum - n_outliers * (n_outliers + 1) / 2) / (n_outliers * (len(labels) - n_outliers)))


def recall_at(labels: np.ndarray, scores: np.ndarray, false_positive_rate: float) -> float:
    """The share of outliers above the score that this share of normal events exceeds."""
    return float((scores[labels] > np.quantile(scores[~labels], 1 - false_positive_rate)).mean())


def confusion(labels: np.ndarray, flagged: np.ndarray) -> dict[str, float]:
    hits, n_flagged, n_outliers = int((labels & flagged).sum()), int(flagged.sum()), int(labels.sum())
    return {
        "false_positive_rate": (n_flagged - hits) / max(len(labels) - n_outliers, 1),
        "precision": hits / n_flagged if n_flagged else float("nan"),
        "recall": hits / max(n_outliers, 1),
        "f1": 2 * hits / max(n_flagged + n_outliers, 1),
    }
