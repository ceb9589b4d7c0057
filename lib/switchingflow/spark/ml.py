"""The pyspark.ml Estimator and Model."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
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

from switchingflow.api import Detector
from switchingflow.engines.choosing import engine_on
from switchingflow.engines.spark.runtime import internals
from switchingflow.engines.spark.runtime.connect import is_connect
from switchingflow.errors import UserError
from switchingflow.io.tables.table import ParquetTable
from switchingflow.options import FitSettings, Settings, normalised
from switchingflow.options.keywords import DetectorOptions, check_keywords
from switchingflow.store import model_folder, publishing
from switchingflow.store.stored_model import StoredModel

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

    def _fit(self, dataset: DataFrame) -> OutlierModel:
        detector = Detector(**self._given()).fit(dataset)
        return OutlierModel(detector._model, detector._warned).setParams(**self._given())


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

    def __init__(self, model: StoredModel, warned: Sequence[str] = ()) -> None:
        super().__init__()
        self._model, self._warned = model, list(warned)  # what the fit has said is not said again

    def _detector(self) -> Detector:
        """Returns the detector at the current Params."""
        detector = Detector(**self._given())
        detector._fitted, detector._warned = self._model, self._warned
        return detector

    def error_rates(self) -> dict[str, Any]:
        """Say how far to trust the flags at the current alpha.

        Returns
        -------
        dict
            Beta, the simulated and held-out false-positive rates, and any warnings.
        """
        return self._detector().error_rates()

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self._detector().detect(dataset).flags

    def write(self) -> MLWriter:
        return _Writer(self)

    @classmethod
    def read(cls) -> _Reader:
        return _Reader()

    @classmethod
    def load(cls, path: str, model: str | None = None, sources: str | None = None) -> OutlierModel:
        """Open a saved model, or a model folder from the command line.

        Parameters
        ----------
        path : str
            The folder.
        model : str, optional
            A model class of your own must be named again, as package.module:Class.
        sources : str, optional
            So must sources of your own, separated by commas.

        Returns
        -------
        OutlierModel
        """
        return _Reader(FitSettings(model=model or "switchingflow", sources=sources).trusted).load(path)


class _Writer(MLWriter):
    def __init__(self, model: OutlierModel) -> None:
        super().__init__()
        self._model = model

    def save(self, path: str) -> None:
        if is_connect(self.sparkSession):
            raise UserError(
                "Spark Connect has no file API to save a stage with; fit a Detector and save that, "
                "since OutlierModel.load opens its folder too"
            )
        # Spark's own writer deletes the path first, whatever it holds.
        engine, stage = engine_on(self.sparkSession), self._model
        target, history = engine.location(str(path)), stage._model.history
        with publishing.publishing(target, self.shouldOverwrite, []) as space:
            DefaultParamsWriter.saveMetadata(stage, space.staging.url, self.sparkSession.sparkContext)
            model_folder.save(engine.placed(stage._model), space.staging, engine.alongside)
        if isinstance(history, ParquetTable) and target.holds(history.folder):
            stage._model = model_folder.reopened(stage._model, target)


class _Reader(MLReader[OutlierModel]):
    def __init__(self, trusted: Sequence[str] = ()) -> None:
        super().__init__()
        self._trusted = trusted

    def load(self, path: str) -> OutlierModel:
        folder = engine_on(self.sparkSession).location(str(path))
        model = OutlierModel(model_folder.load(folder, self._trusted))
        if not (folder / "metadata").exists():
            return model.setParams(**model._model.fitted.metadata.column_options())
        metadata = next(file for file, size in (folder / "metadata").data_files() if size).read_json()
        internals.reset_uid(model, metadata["uid"])
        model.setParams(exact_ids=model._model.fitted.metadata.reading.exact_ids)
        DefaultParamsReader.getAndSetParams(model, metadata)
        return model
