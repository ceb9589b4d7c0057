"""An output folder, opened for exploring."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from switchingflow.errors import UserError
from switchingflow.options import Settings
from switchingflow.report import charts, rescoring
from switchingflow.report.templates import render
from switchingflow.spark.phases.detector import Detector
from switchingflow.spark.phases.flags import at_cutoff
from switchingflow.spark.phases.incidents import (
    incidents_of,
    most_serious_first,
    most_suspicious_first,
    under_plain_names,
)
from switchingflow.spark.read.ids import ANY, EXACT, Spelling, as_text
from switchingflow.spark.runtime import session
from switchingflow.spark.runtime.compat import to_arrow
from switchingflow.spark.runtime.storage import HadoopLocation
from switchingflow.spark.store import model_folder

BEFORE, AFTER = 6, 18


@dataclass(frozen=True)
class Timeline:
    """A part of one user's sequence. A notebook shows it as in the report; `events` is the table behind it."""

    user: str
    events: pd.DataFrame

    def _repr_html_(self) -> str:
        return render("timeline.html", timeline=self)


@dataclass(frozen=True)
class Explanation:
    """Why one `event` scored as it did. A notebook shows a chart of `evidence`, which adds up to the score."""

    user: str
    event: pd.Series
    evidence: pd.Series

    def _repr_html_(self) -> str:
        return render("explanation.html", user=self.user, event=self.event, chart=charts.waterfall(self.evidence))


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
    flags, incidents, users : pyspark.sql.DataFrame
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
    No evidence ...
    >>> results = Results("found")
    >>> results.suspicious_users(1).user.item()
    '1'
    >>> results.first_incidents(1).action.item()
    'open'
    >>> int(results.explain("1").event.position)
    2
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        partition: str | None = None,
        model_dir: str | os.PathLike[str] | None = None,
        model: str | None = None,
    ) -> None:
        Settings(partition=partition)
        self._folder, self._partition, self._trusted_model = (
            HadoopLocation(session.start(), str(path)),
            partition,
            model,
        )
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

    def _location(self, name: str) -> HadoopLocation:
        return self._folder / name / self._partition if self._partition else self._folder / name

    def _table(self, name: str) -> DataFrame:
        return self._folder.spark.read.parquet(self._location(name).pattern)

    @cached_property
    def flags(self) -> DataFrame:
        return self._table("flags")

    @cached_property
    def users(self) -> DataFrame:
        return self._table("users")

    @cached_property
    def incidents(self) -> DataFrame:
        if self._location("incidents").exists():
            return self._table("incidents")
        return incidents_of(self._plain(self.flags.where("is_outlier"))).orderBy(*most_serious_first())

    @property
    def _spelling(self) -> Spelling:
        return EXACT if self.summary["settings"].get("exact_ids", True) else ANY

    def _plain(self, flags: DataFrame) -> DataFrame:
        return under_plain_names(flags, self.summary["columns"], self._spelling)

    @cached_property
    def _detector(self) -> Detector | None:
        if "model" not in self.summary:
            return None
        folder = HadoopLocation(self._folder.spark, self._model_dir)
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
        return to_arrow(most_suspicious_first(self.users).limit(n)).to_pandas()

    def first_incidents(self, n: int = 20) -> pd.DataFrame:
        """List the most serious incidents.

        Parameters
        ----------
        n : int
            How many.

        Returns
        -------
        pandas.DataFrame
            Rows of the incidents table, with the times as text.
        """
        first = self.incidents.orderBy(*most_serious_first()).limit(n)
        times = {name: F.col(name).cast("string") for name in ("first_time", "last_time")}
        return to_arrow(first.withColumns(times)).to_pandas()

    def usual_actions(self, user: str, n: int = 10) -> pd.DataFrame:
        """List what a user does most: in training, or for a new user in this input.

        Parameters
        ----------
        user : str
            The user's id.
        n : int
            How many actions.

        Returns
        -------
        pandas.DataFrame
            Each `action`, its `events`, and their `share` of the user's.
        """
        if self._user(user).new_user.item() or not self._detector:
            counted = self._plain(self._rows_of(user)).groupBy("action").count()
            counts = to_arrow(counted).to_pandas().set_index("action")["count"]
            total = counts.sum()
        else:
            [stored] = self._detector.history.where(F.col("user") == str(user)).select("actions").collect()
            vocabulary = self._detector.fitted.scorer.model.vocabulary
            codes = vocabulary.codes(np.frombuffer(bytearray(stored.actions), "<i8"))
            counts, total = pd.Series(vocabulary.names[codes[codes != vocabulary.pooled]]).value_counts(), len(codes)
        top = counts.sort_index().nlargest(n)
        return pd.DataFrame({"action": top.index, "events": top.to_numpy(), "share": top.to_numpy() / total})

    def timeline(self, user: str, position: int | None = None) -> Timeline:
        """Show a part of a user's events.

        Parameters
        ----------
        user : str
            The user's id.
        position : int, optional
            Show the events around this one; by default, around the start of the most suspicious stretch.

        Returns
        -------
        Timeline
            A table in a notebook, with the data in `.events`.
        """
        row = self._user(user, position)
        return self._timelines(row if position is None else row.assign(stretch_start=position))[0]

    def explain(self, user: str, position: int | None = None) -> Explanation:
        """Show which evidence counted how much for one event.

        Parameters
        ----------
        user : str
            The user's id.
        position : int, optional
            The event; by default, the user's with the smallest p-value.

        Returns
        -------
        Explanation
            A waterfall chart in a notebook, with the row in `.event` and the numbers in `.evidence`.
        """
        self._user(user, position)
        assert self._detector
        rows = self._rows_of(user)
        wanted = self._plain(rows if position is None else rows.where(F.col("position") == int(position)))
        event = _in_pandas(wanted.orderBy("p_value", F.desc("score"), "position").limit(1)).iloc[0]
        shares = rescoring.evidence(self._detector, rows, self.summary, str(user), int(event.position), event.score)
        return Explanation(str(user), event, pd.Series(shares))

    def _user(self, user: str, position: int | None = None) -> pd.DataFrame:
        """Their row of the users table."""
        row = to_arrow(self.users.where(F.col("user") == str(user))).to_pandas()
        if row.empty:
            raise UserError(f"user {user!r} is not in these results; the users table lists those who are")
        if position is not None and not 0 <= position < row.events.item():
            raise UserError(f"user {user!r} has positions 0 to {row.events.item() - 1}, not {position}")
        return row

    def _rows_of(self, user: str) -> DataFrame:
        return self.flags.where(as_text(self.flags, self.summary["columns"]["user"], self._spelling) == str(user))

    def _timelines(self, users: pd.DataFrame) -> list[Timeline]:
        """For rows with a `user` and a `stretch_start`."""
        wanted = self.flags.sparkSession.createDataFrame(
            [(row.user, int(row.stretch_start)) for row in users.itertuples()], "user string, start long"
        )
        rows = self._plain(self.flags).join(F.broadcast(wanted), "user", "inner")
        rows = rows.where((F.col("position") - F.col("start")).between(-BEFORE, AFTER))
        events = _in_pandas(rows.drop("start")).sort_values("position")
        if self._detector:
            vocabulary = self._detector.fitted.scorer.model.vocabulary
            events["popularity"] = events.action.map(pd.Series(vocabulary.gamma[:-1], vocabulary.names))
        return [
            Timeline(user, events[events.user == user].drop(columns="user").reset_index(drop=True))
            for user in users.user
        ]


def _in_pandas(events: DataFrame) -> pd.DataFrame:
    return to_arrow(events.withColumn("time", F.col("time").cast("string"))).to_pandas()
