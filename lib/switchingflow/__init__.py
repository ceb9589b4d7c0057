"""Contextual outliers in per-user event logs. The names below are the public API; the rest may change."""

import importlib
from typing import Any

__version__ = "0.1.0"

# Imported on first use, so that the command line checks its options before Spark and numba load.
_HOMES = {
    "find_outliers": "spark.ml",
    "OutlierDetector": "spark.ml",
    "OutlierModel": "spark.ml",
    "Results": "report.results",
    "compare_models": "evaluation.comparison",
    "social_tests": "evaluation.social",
    "NullModel": "models.base",
    "Training": "models.base",
    "Sequences": "sequences",
    "Timelines": "sequences",
    "Vocabulary": "vocabulary",
    "UserError": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
