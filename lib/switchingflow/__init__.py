"""Contextual outliers in per-user event logs. The names in `__all__` are the public API; the rest may change."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from switchingflow.api import Detector, find_outliers
    from switchingflow.commands.stream import detect_stream
    from switchingflow.data.sequences import Sequences, Timelines
    from switchingflow.data.vocabulary import Vocabulary
    from switchingflow.errors import SwitchingflowWarning, UserError
    from switchingflow.evaluation.comparison import compare_models
    from switchingflow.evaluation.contract import check_source
    from switchingflow.evaluation.social import social_tests
    from switchingflow.evidence.source import Judgement, Source, Texts
    from switchingflow.evidence.training_log import TrainingLog
    from switchingflow.models.base import NullModel, Training
    from switchingflow.report.results import Results
    from switchingflow.spark.ml import OutlierDetector, OutlierModel

__version__ = "0.1.0"
__all__ = [
    "Detector",
    "Judgement",
    "NullModel",
    "OutlierDetector",
    "OutlierModel",
    "Results",
    "Sequences",
    "Source",
    "SwitchingflowWarning",
    "Texts",
    "Timelines",
    "Training",
    "TrainingLog",
    "UserError",
    "Vocabulary",
    "check_source",
    "compare_models",
    "detect_stream",
    "find_outliers",
    "social_tests",
]

# Imported on first use, so that the command line checks its options before Spark and numba load.
_HOMES = {
    "Detector": "api",
    "detect_stream": "commands.stream",
    "find_outliers": "api",
    "OutlierDetector": "spark.ml",
    "OutlierModel": "spark.ml",
    "Results": "report.results",
    "compare_models": "evaluation.comparison",
    "social_tests": "evaluation.social",
    "Source": "evidence.source",
    "Judgement": "evidence.source",
    "Texts": "evidence.source",
    "TrainingLog": "evidence.training_log",
    "check_source": "evaluation.contract",
    "NullModel": "models.base",
    "Training": "models.base",
    "Sequences": "data.sequences",
    "Timelines": "data.sequences",
    "Vocabulary": "data.vocabulary",
    "UserError": "errors",
    "SwitchingflowWarning": "errors",
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:  # a checker would take any misspelt name for valid

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if _HOMES[name].startswith("spark."):
            importlib.import_module(f"{__name__}.engines.spark.runtime.discovery").require_pyspark()
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
