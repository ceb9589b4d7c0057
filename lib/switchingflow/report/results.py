"""An output folder, opened for exploring."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from switchingflow.errors import UserError
from switchingflow.options import Settings
from switchingflow.report.templates import render
from switchingflow.spark.phases.detector import Detector
from switchingflow.spark.phases.flags import at_cutoff
from switchingflow.spark.read.fields import field
from switchingflow.spark.read.ids import ANY, EXACT, as_text
from switchingflow.spark.runtime import session
from switchingflow.spark.runtime.compat import to_arrow
from switchingflow.spark.runtime.storage import Location
from switchingflow.spark.store import model_folder

BEFORE, AFTER = 6, 18
SHOWN = ("position", "p_value", "is_outlier", "expected", "reason", "new_action")


@dataclass(frozen=True)
class Timeline:
    """A part of one user's sequence. A notebook shows it as in the report; `events` is the table behind it."""

    user: str
    events: pd.DataFrame

    def _repr_html_(self) -> str:
        return render("timeline.html", timeline=self)


class Results:
    """An output folder of `run` or `detect`, opened for exploring.

    Parameters
    ----------
    path : str or path-like
        The folder.
    partition : str, optional
        KEY=VALUE, for an output that was written with --partition.
    model_dir : str or path-like, optional
        Where the model is, if it has moved.
    model : str, optional
        A model class of your own must be named again, as package.module:Class.

    Attributes
    ----------
    flags, users : pyspark.sql.DataFrame
        The tables of docs/output.md.
    summary : dict
        The content of summary.json.

    Examples
    --------
    >>> import pandas as pd
    >>> steps = ["open", "check", "approve", "pay", "close"]
    >>> rows = [(case, time, step) for case in range(60) for time, step in enumerate(steps)]
    >>> log = pd.DataFrame(rows, columns=["user", "time", "action"])
    >>> log.loc[7, "action"] = "open"
    >>> log.to_csv("cases.csv", index=False)
    >>> from switchingflow.cli import main
    >>> _ = main("run --input cases.csv --output found --environments 2 --sweeps 4".split())  # doctest: +ELLIPSIS
    flagged ...
    >>> Results("found").suspicious_users(1).user.item()
    '1'
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        partition: str | None = None,
        model_dir: str | os.PathLike[str] | None = None,
        model: str | None = None,
    ) -> None:
        Settings(partition=partition)
        self._folder, self._partition, self._trusted_model = Location(session.start(), str(path)), partition, model
        summary = self._folder / "summary" / partition / "summary.json" if partition else self._folder / "summary.json"
        if not summary.exists():
            hint = (
                "name a partition, such as --partition day=2026-01-31"
                if (self._folder / "summary").exists()
                else "give the output of run or detect"
            )
            raise UserError(f"{summary} does not exist; {hint}")
        self.summary: dict[str, Any] = summary.read_json()
        self._model_dir = str(
            model_dir
            or (
                (self._folder / "model").url
                if (self._folder / "model").exists()
                else self.summary["settings"]["model_dir"] or ""
            )
        )

    def _table(self, name: str) -> DataFrame:
        table = self._folder / name / self._partition if self._partition else self._folder / name
        return self._folder.spark.read.parquet(table.pattern)

    @cached_property
    def flags(self) -> DataFrame:
        return self._table("flags")

    @cached_property
    def users(self) -> DataFrame:
        return self._table("users")

    @cached_property
    def _detector(self) -> Detector | None:
        if "model" not in self.summary:
            return None
        folder = Location(self._folder.spark, self._model_dir)
        detector = model_folder.load(folder, self._trusted_model)
        if detector.fitted.metadata.id != self.summary["model"]["id"]:
            raise UserError(f"{folder} is not the model that made these flags; name that one with --model-dir")
        return detector

    def at_alpha(self, alpha: float) -> DataFrame:
        """Flag at another alpha, with no refit.

        Parameters
        ----------
        alpha : float
            The false-positive rate to tolerate.

        Returns
        -------
        pyspark.sql.DataFrame
            The flags. Newly flagged rows have no `expected` or `reason`.
        """
        return at_cutoff(self.flags, Settings(alpha=alpha).alpha, self.summary["columns"].get("kind"))

    def suspicious_users(self, n: int = 20) -> pd.DataFrame:
        """List the first users to open.

        Parameters
        ----------
        n : int
            How many.

        Returns
        -------
        pandas.DataFrame
            Rows of the users table, most suspicious first.
        """
        score = "score" if "score" in self.users.columns else "stretch_score"
        return to_arrow(self.users.orderBy("p_value", F.desc(score), "user").limit(n)).to_pandas()

    def timeline(self, user: str) -> Timeline:
        """Show the events around a user's most suspicious stretch.

        Parameters
        ----------
        user : str
            The user's id.

        Returns
        -------
        Timeline
            A table in a notebook, with the data in `.events`.
        """
        found = self._timelines(to_arrow(self.users.where(F.col("user") == str(user))).to_pandas())
        if not found:
            raise UserError(f"user {user!r} is not in these results")
        return found[0]

    def _timelines(self, users: pd.DataFrame) -> list[Timeline]:
        """For rows of the users table."""
        names, flags = self.summary["columns"], self.flags
        wanted = flags.sparkSession.createDataFrame(
            [(row.user, int(row.stretch_start)) for row in users.itertuples()], "user string, start long"
        )
        parts = [field(flags, names[part]).value.cast("string") for part in ("date", "time") if names.get(part)]
        time = F.concat_ws(" ", *parts) if parts else F.lit(None).cast("string")
        spelling = EXACT if self.summary["settings"].get("exact_ids", True) else ANY
        rows = flags.select(
            as_text(flags, names["user"], spelling).alias("user"),
            time.alias("time"),
            as_text(flags, names["action"], spelling).alias("action"),
            *SHOWN,
        )
        rows = rows.join(F.broadcast(wanted), "user", "inner").where(
            (F.col("position") - F.col("start")).between(-BEFORE, AFTER)
        )
        events = to_arrow(rows.drop("start")).to_pandas().sort_values("position")
        if self._detector:
            vocabulary = self._detector.fitted.scorer.model.vocabulary
            events["popularity"] = events.action.map(pd.Series(vocabulary.gamma[:-1], vocabulary.names))
        return [
            Timeline(user, events[events.user == user].drop(columns="user").reset_index(drop=True))
            for user in users.user
        ]
