"""From a pandas, polars, Arrow or Spark table to results. Spark is imported only where it is needed."""

from __future__ import annotations

import dataclasses
import datetime
import os
from typing import Any, Self, TypeVar, Unpack

from switchingflow import progress
from switchingflow.drivers import reweighing
from switchingflow.drivers.fitting import calibrated, fitting
from switchingflow.engines import choosing
from switchingflow.engines.base import Engine
from switchingflow.engines.frames import Frame, as_frame, as_table, kind_of, on_engine_for
from switchingflow.errors import UserError, left_out, warn
from switchingflow.findings import summary
from switchingflow.io.tables.table import ArrowTable, ParquetTable
from switchingflow.options import Settings, normalised
from switchingflow.options.keywords import DetectorOptions, check_keywords
from switchingflow.report.results import Results
from switchingflow.report.scored_table import ScoredTable
from switchingflow.store import model_folder, publishing, registry
from switchingflow.store.stored_model import StoredModel

Given = TypeVar("Given")


class Detector:
    """Learns from a log, and finds outliers in it or in later ones.

    Tables in memory are done in this process, with no Java, and Spark DataFrames on their cluster. A detector that
    was fitted on one kind of table judges any other.

    Parameters
    ----------
    **options
        Any reading or model option of docs/options.md, and `alpha`, `fdr`, `partitions`, `verdicts` and `ignore`.

    Examples
    --------
    >>> import pandas as pd
    >>> steps = ["open", "check", "approve", "pay", "close"]
    >>> rows = [(case, time, step) for case in range(60) for time, step in enumerate(steps)]
    >>> log = pd.DataFrame(rows, columns=["user", "time", "action"])
    >>> Detector(environments=2, sweeps=4).fit(log).save("saved")
    >>> results = Detector.load("saved").detect(log[:5].replace("approve", "open").assign(user=99))
    >>> int(results.flags.score.idxmax()), results.users.user.tolist()
    (2, ['99'])
    """

    def __init__(self, **options: Unpack[DetectorOptions]) -> None:
        self._options = normalised(options)
        self._settings()
        self._fitted: StoredModel | None = None
        self._warned: list[str] = []  # by the fit

    def _settings(self, options: Any = None) -> Settings:
        """Leaves out the verdicts and rules that are given as objects, and not as paths."""
        check_keywords(values := self._options | normalised(options or {}))
        objects = [name for name in ("verdicts", "ignore") if not isinstance(values.get(name, ""), str | os.PathLike)]
        return Settings.of({name: value for name, value in values.items() if name not in objects})

    def _given(self, name: str, options: Any = None) -> Any:
        value = (self._options | normalised(options or {})).get(name)
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @property
    def _model(self) -> StoredModel:
        if not self._fitted:
            raise UserError("this detector has not been fitted; call fit first, or open one with Detector.load")
        return self._fitted

    @progress.shown()
    def fit(self, events: Frame) -> Self:
        """Learn from a log, and calibrate.

        Parameters
        ----------
        events : a pandas, polars, Arrow or Spark table
            One row per event, with a user, an action and usually a time.

        Returns
        -------
        self
        """
        return self._fit(events, None)

    def _fit(self, events: Frame, later: Frame | None) -> Self:
        """Verdicts may be about the `later` events too."""
        settings, given = self._settings(), self._given("verdicts")
        later = None if given is None or later is events else later

        def fit(engine: Engine) -> tuple[StoredModel, dict[str, int]]:
            everything = engine.events_of(as_table(events), settings.reading)
            training = everything.for_training()
            verdicts = None if given is None else reweighing.read(engine, given, settings.reading, training)
            with fitting(engine, training, settings, None, verdicts) as model:
                model = engine.kept(model)
            if verdicts is not None:
                scored = everything if later is None else engine.events_of(as_table(later), settings.reading)
                model = reweighing.after_fit(engine, model, verdicts, training, [scored.for_scoring()], settings.seed)
            return calibrated(engine, model, settings), training.rejections

        self._fitted, rejections = on_engine_for([events, later], settings, fit)
        self._warn(self._model.fitted.metadata.warnings + left_out(rejections))
        return self

    def _warn(self, warnings: list[str]) -> None:
        self._warned = warnings + self.error_rates()["warnings"] + self._model.verdict_warnings
        warn(self._warned)

    @progress.shown()
    def calibrate(self, events: Frame | None = None, **options: Unpack[DetectorOptions]) -> Self:
        """Calibrate again with no refit: to learn from `verdicts`, or for a much smaller `alpha`.

        Parameters
        ----------
        events : a pandas, polars, Arrow or Spark table, optional
            The log that the verdicts are about, where that is not the one of the fit.
        **options
            `verdicts` and `alpha`, which the detector keeps.

        Returns
        -------
        self
        """
        for name in sorted(normalised(options).keys() - {"verdicts", "alpha"}):
            raise UserError(f"calibrate takes verdicts and alpha, not {name}")
        settings, given = self._settings(options), self._given("verdicts", options)

        def calibrate(engine: Engine) -> StoredModel:
            model = self._model
            if given is not None:
                logs = [] if events is None else [engine.events_of(as_table(events), settings.reading)]
                model = reweighing.again(engine, model, given, settings, logs)
            return calibrated(engine, model, settings)

        history = self._model.history
        on_cluster = None if isinstance(history, ArrowTable) else as_frame(history, "spark")
        self._fitted = on_engine_for([events, on_cluster], settings, calibrate)
        self._options |= normalised(options)
        self._warn([])
        return self

    @progress.shown()
    def detect(self, events: Frame, *, context: Frame | None = None, **options: Unpack[DetectorOptions]) -> Results:
        """Score a log.

        Parameters
        ----------
        events : a pandas, polars, Arrow or Spark table
            Later events, or those of the fit.
        context : a table, optional
            The events just before them, which are read with them but not reported.
        **options
            For this call: `alpha`, `fdr`, `alerts_per_day`, `carry_cols`, `partitions`, `ignore`, and any reading
            option.

        Returns
        -------
        Results
            Its tables are of the kind given. `flags` also has the rows that could not be scored, with a `reason`,
            and for a table in memory it keeps the order and the index.
        """
        model, settings = self._model, self._settings(options)
        for name in sorted(normalised(options).keys() & {*settings.group("model"), "verdicts"}):
            raise UserError(f"{name} shapes the model, so it is given to Detector(), not to detect")

        def detect(engine: Engine) -> ScoredTable:
            rules = reweighing.rules_of(engine, self._given("ignore", options), settings.time_zone)
            return ScoredTable(engine, model, events, settings, rules, context)

        found = on_engine_for([events, context], settings, detect)
        said = [*found.summary["warnings"], *left_out(found.summary["rejected_by_reason"])]
        warn(each for each in said if each not in self._warned)
        return Results._of(found, kind_of(events))

    def error_rates(self) -> dict[str, Any]:
        """Say how far to trust the flags at this detector's alpha.

        Returns
        -------
        dict
            The rates of the summary that docs/output.md describes, and any warnings.
        """
        return summary.error_rates(self._model.fitted, self._model.flagger.calibration, self._settings().alpha)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a model folder, which the commands and both engines open.

        Parameters
        ----------
        path : str or path-like
            The folder.
        overwrite : bool
            Replace a folder that switchingflow wrote before. No other is ever replaced.
        """
        model, settings = self._model, self._settings()
        choice = choosing.choose(settings, [str(path)])
        if not isinstance(model.history, ArrowTable):
            choice = choice._replace(engine="spark")
        engine = choosing.started(choice, settings)
        target = engine.location(str(path))
        with publishing.publishing(target, overwrite, []) as space:
            model_folder.save(engine.placed(model), space.staging, engine.alongside)
            decisions = {
                name: value for name, value in self._options.items() if name in ("alpha", "fdr", "alerts_per_day")
            }
            (space.staging / model_folder.OPTIONS).write_json(decisions)
        if isinstance(model.history, ParquetTable) and target.holds(model.history.folder):
            self._fitted = model_folder.reopened(model, target)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        as_of: str | datetime.date | None = None,
        **options: Unpack[DetectorOptions],
    ) -> Self:
        """Open a saved detector, a model folder from the command line, or a version in a registry.

        Parameters
        ----------
        path : str or path-like
            The folder. Its users' histories are read as they are needed, so it must stay there.
        as_of : str or datetime.date, optional
            In a registry, the day to pick a version for; by default the newest is opened.
        **options
            These go before the stored ones. A model class of your own must be named again, as `model`.

        Returns
        -------
        Detector
        """
        settings = cls(**options)._settings()
        folder = choosing.started(choosing.choose(settings, [str(path)]), settings).location(str(path))
        if as_of or (registry.has_versions(folder) and not (folder / "model.json").exists()):
            day, warnings = Settings.of({"as_of": as_of or "9999-12-31"}).required("as_of"), list[str]()
            folder = registry.version_for(folder, day, warnings)
            warn(warnings)
        model, saved = model_folder.load(folder, settings.trusted), folder / model_folder.OPTIONS
        stored = dataclasses.asdict(model.fitted.metadata.settings) | model.fitted.metadata.column_options()
        stored |= (saved.read_json() if saved.exists() else {}) | dict(options)
        detector = cls(**stored)
        detector._fitted = model
        return detector


@progress.shown()
def find_outliers(events: Given, train: Frame | None = None, **options: Unpack[DetectorOptions]) -> Given:
    """Fit, calibrate, and return the events with the flag columns.

    Tables in memory are done in this process, with no Java, and get the flags that Spark would give.

    Parameters
    ----------
    events : a pandas, polars, Arrow or Spark table
        One row per event, with a user, an action and usually a time.
    train : a pandas, polars, Arrow or Spark table, optional
        The log to learn from; by default, the events themselves.
    **options
        Any reading or model option of docs/options.md, and `alpha`, `fdr`, `partitions`, `verdicts` and `ignore`.

    Returns
    -------
    table
        Of the kind given; one in memory keeps its order and index. docs/output.md lists the added columns.

    Raises
    ------
    UserError
        If an option or the input has a mistake.

    Examples
    --------
    >>> import pandas as pd
    >>> steps = ["open", "check", "approve", "pay", "close"]
    >>> rows = [(case, time, step) for case in range(60) for time, step in enumerate(steps)]
    >>> log = pd.DataFrame(rows, columns=["user", "time", "action"])
    >>> log.loc[7, "action"] = "open"
    >>> flags = find_outliers(log, environments=2, sweeps=4)
    >>> int(flags.score.idxmax()), bool(flags.is_outlier[7])
    (7, True)
    """
    return Detector(**options)._fit(events if train is None else train, events).detect(events).flags
