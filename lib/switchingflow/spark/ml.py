"""The pyspark.ml Estimator and Model."""

from __future__ import annotations

import dataclasses
from typing import Any, Self, Unpack

from pyspark.ml import Estimator, Model
from pyspark.ml.param import Params
from pyspark.ml.util import (
    DefaultParamsReadable,
    DefaultParamsReader,
    DefaultParamsWritable,
    DefaultParamsWriter,
    MLReadable,
    MLReader,
    MLWritable,
    MLWriter,
)
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from switchingflow import progress
from switchingflow.errors import left_out, warn
from switchingflow.io.tables import PROBLEM
from switchingflow.method import summary
from switchingflow.method.outputs import FLAG_COLUMNS, Names
from switchingflow.options import Settings, normalised
from switchingflow.options.keywords import DetectorOptions, check_keywords
from switchingflow.spark.columns import column
from switchingflow.spark.phases import detector as detectors
from switchingflow.spark.phases.corpus import Cluster
from switchingflow.spark.phases.detector import Detector
from switchingflow.spark.phases.flags import detect
from switchingflow.spark.read.events import events_of, for_scoring, for_training
from switchingflow.spark.runtime import compat, internals
from switchingflow.spark.runtime.storage import HadoopLocation
from switchingflow.spark.store import model_folder, publishing

FIELDS = [field for field in dataclasses.fields(Settings) if field.name in DetectorOptions.__optional_keys__]


class _Options(Params):
    """One Param per option, under the option's own name."""

    def setParams(self, **options: Unpack[DetectorOptions]) -> Self:
        """Change options.

        Parameters
        ----------
        **options
            Any reading or model option of docs/options.md, and `alpha`, `fdr` and `partitions`.

        Returns
        -------
        self
        """
        values = normalised(options)
        check_keywords(values)
        checked = Settings.of(self._given() | values)
        for name in values:
            self.set(self.getParam(name), getattr(checked, name))
        return self

    def _given(self) -> dict[str, Any]:
        return {param.name: value for param, value in self.extractParamMap().items()}


for _field in FIELDS:
    setattr(_Options, _field.name, internals.class_param(_field.name, _field.metadata["help"]))


class OutlierDetector(Estimator["OutlierModel"], _Options, DefaultParamsReadable, DefaultParamsWritable):
    """A pyspark.ml Estimator that fits and calibrates; `fit` returns an `OutlierModel`.

    Parameters
    ----------
    **options
        Any reading or model option of docs/options.md, and `alpha`, `fdr` and `partitions`.

    Examples
    --------
    >>> import pandas as pd
    >>> steps = ["open", "check", "approve", "pay", "close"]
    >>> rows = [(case, time, step) for case in range(60) for time, step in enumerate(steps)]
    >>> log = pd.DataFrame(rows, columns=["user", "time", "action"])
    >>> from pyspark.sql import SparkSession
    >>> spark = SparkSession.builder.getOrCreate()
    >>> model = OutlierDetector(alpha=0.01, environments=2, sweeps=4).fit(spark.createDataFrame(log))
    >>> model.error_rates()["alpha"]
    0.01
    """

    def __init__(self, **options: Unpack[DetectorOptions]) -> None:
        super().__init__()
        self.setParams(**options)

    @progress.shown()
    def _fit(self, dataset: DataFrame) -> OutlierModel:
        settings, cluster = Settings.of(self._given()), Cluster(dataset.sparkSession)
        events = for_training(events_of(dataset, settings.reading))
        try:
            detector = detectors.fit(cluster, events, settings.fitting, settings.spark)
            rare = None if detector.rare_actions is None else _materialised(detector.rare_actions)
            detector = dataclasses.replace(detector, history=_materialised(detector.history), rare_actions=rare)
        finally:
            cluster.release()
        model = OutlierModel(detector.calibrated(settings.fitting, settings.alpha)).setParams(**self._given())
        model._warned = detector.fitted.metadata.warnings + model.error_rates()["warnings"]
        warn(model._warned + left_out(events.rejections))
        return model


def _materialised(frame: DataFrame) -> DataFrame:
    if frame.sparkSession.sparkContext.getCheckpointDir():
        return frame.checkpoint()
    return compat.local_checkpoint(frame)


class OutlierModel(Model, _Options, MLReadable["OutlierModel"], MLWritable):
    """A fitted detector, from `OutlierDetector.fit` or `OutlierModel.load`.

    `transform` adds the flag columns; a row that cannot be scored has nulls there, and a `reason`.

    Examples
    --------
    >>> import pandas as pd
    >>> steps = ["open", "check", "approve", "pay", "close"]
    >>> rows = [(case, time, step) for case in range(60) for time, step in enumerate(steps)]
    >>> log = pd.DataFrame(rows, columns=["user", "time", "action"])
    >>> from pyspark.sql import SparkSession
    >>> spark = SparkSession.builder.getOrCreate()
    >>> OutlierDetector(environments=2, sweeps=4).fit(spark.createDataFrame(log)).save("saved")
    >>> today = spark.createDataFrame(log[:5].replace("approve", "open").assign(user=99))
    >>> OutlierModel.load("saved").transform(today).orderBy("score", ascending=False).first().position
    2
    """

    def __init__(self, detector: Detector) -> None:
        super().__init__()
        self._detector = detector
        self._warned: list[str] = []  # by the fit

    def error_rates(self) -> dict[str, Any]:
        """Say how far to trust the flags at the current alpha.

        Returns
        -------
        dict
            Beta, the simulated and held-out false-positive rates, and any warnings.
        """
        assert self._detector.calibration
        return summary.error_rates(self._detector.fitted, self._detector.calibration, Settings.of(self._given()).alpha)

    @progress.shown()
    def _transform(self, dataset: DataFrame) -> DataFrame:
        settings = Settings.of(self._given())
        events = for_scoring(events_of(dataset, settings.reading))
        events.check_rejected()
        names = Names.of(events.columns)
        flags, _, found = detect(self._detector, events, names, settings.deciding, settings.partitions, _materialised)
        warn(
            [
                *events.warnings,
                *left_out(events.rejections),
                *(each for each in found["warnings"] if each not in self._warned),
            ]
        )
        if not events.rejections:
            return flags
        blanks = [
            (F.col(PROBLEM) if name == "reason" else F.lit(None)).cast(kind) for name, kind in FLAG_COLUMNS.items()
        ]
        return flags.union(events.unusable.select(*map(column, names.carried), *blanks))

    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> _Reader:
        return _Reader()

    @classmethod
    def load(cls, path: str, model: str | None = None) -> OutlierModel:
        """Open a saved model, or a model folder from the command line.

        Parameters
        ----------
        path : str
            The folder.
        model : str, optional
            A model class of your own must be named again, as package.module:Class.

        Returns
        -------
        OutlierModel
        """
        return _Reader(model).load(path)


class _Writer(MLWriter):
    def __init__(self, model: OutlierModel) -> None:
        super().__init__()
        self._model = model

    def save(self, path: str) -> None:
        # Spark's own writer deletes the path first, whatever it holds.
        target, model = HadoopLocation(self.sparkSession, str(path)), self._model
        with publishing.publishing(target, self.shouldOverwrite, []) as space:
            DefaultParamsWriter.saveMetadata(model, space.staging.url, self.sparkSession.sparkContext)
            model_folder.save(model._detector, space.staging)
        if any(
            target.holds(HadoopLocation(self.sparkSession, file)) for file in model._detector.history.inputFiles()[:1]
        ):
            model._detector = model_folder.load(target, model._detector.fitted.metadata.settings.model)


class _Reader(MLReader[OutlierModel]):
    def __init__(self, trusted_model: str | None = None) -> None:
        super().__init__()
        self._trusted_model = trusted_model

    def load(self, path: str) -> OutlierModel:
        folder = HadoopLocation(self.sparkSession, str(path))
        model = OutlierModel(model_folder.load(folder, self._trusted_model))
        if not (folder / "metadata").exists():
            return model.setParams(**model._detector.fitted.metadata.column_options())
        metadata = DefaultParamsReader.loadMetadata(folder.pattern, self.sparkSession.sparkContext)
        internals.reset_uid(model, metadata["uid"])
        model.setParams(exact_ids=model._detector.fitted.metadata.reading.exact_ids)
        DefaultParamsReader.getAndSetParams(model, metadata)
        return model
