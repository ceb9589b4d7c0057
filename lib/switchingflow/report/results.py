"""An output folder, opened for exploring."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.engines import choosing
from switchingflow.engines.base import Engine
from switchingflow.engines.frames import Frame, Kind, as_frame
from switchingflow.errors import UserError
from switchingflow.findings.incidents import MOST_SERIOUS_FIRST
from switchingflow.io.files.locations import LocalLocation
from switchingflow.options import Settings
from switchingflow.report import page, rescoring, timelines
from switchingflow.report.sources import OnDisk, Source
from switchingflow.report.templates import render
from switchingflow.report.timelines import Timeline
from switchingflow.store import publishing


@dataclass(frozen=True)
class Explanation:
    """Why one `event` scored as it did. A notebook shows a chart of `evidence`, which adds up to the score."""

    user: str
    event: pd.Series
    evidence: pd.Series

    def _repr_html_(self) -> str:
        from switchingflow.report import charts  # matplotlib takes half a second to import

        return render("explanation.html", user=self.user, event=self.event, chart=charts.waterfall(self.evidence))


class Results:
    """An output folder of `run` or `detect`, opened for exploring; `Detector.detect` returns one too.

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
    tables : {"pandas", "polars", "arrow", "spark"}, optional
        The kind of table to give. By default Spark's where PySpark and Java are installed, else pandas'.
        Java starts only when a Spark table is asked for, or the folder needs it.

    Attributes
    ----------
    flags, incidents, users, changes, rejected : table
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
        tables: Kind | None = None,
    ) -> None:
        settings = Settings.of({"partition": partition, "model_dir": model_dir, "model": model})
        choice = choosing.choose(settings, [str(each) for each in (path, model_dir) if each])
        self._source: Source = OnDisk(choosing.started(choice, settings), str(path), settings)
        self._kind: Kind = tables or ("spark" if choice.engine == "spark" or choosing.has_spark() else "pandas")
        self.summary: dict[str, Any] = self._source.summary

    @classmethod
    def _of(cls, source: Source, kind: Kind) -> Results:
        results = cls.__new__(cls)
        results._source, results._kind, results.summary = source, kind, source.summary
        return results

    @classmethod
    def _on(cls, engine: Engine, path: str, settings: Settings) -> Results:
        return cls._of(OnDisk(engine, path, settings), "pandas")

    @cached_property
    def flags(self) -> Frame:
        return self._source.frame_of_flags(self._source.table("flags"), self._kind)

    @cached_property
    def users(self) -> Frame:
        return as_frame(self._source.table("users"), self._kind)

    @cached_property
    def incidents(self) -> Frame:
        return as_frame(self._source.table("incidents"), self._kind)

    @cached_property
    def changes(self) -> Frame:
        return as_frame(self._source.table("changes"), self._kind)

    @cached_property
    def rejected(self) -> Frame:
        return as_frame(self._source.table("rejected"), self._kind)

    def at_alpha(self, alpha: float) -> Frame:
        """Flag at another alpha, with no refit.

        Parameters
        ----------
        alpha : float
            The false-positive rate to tolerate.

        Returns
        -------
        table
            The flags. Newly flagged rows have no `expected` or `reason`.
        """
        source, cutoff = self._source, Settings(alpha=alpha).alpha
        flags = source.engine.at_cutoff(source.table("flags"), cutoff, self.summary["columns"])
        return source.frame_of_flags(flags, self._kind)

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
        return self._source.suspicious_users(n)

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
        first = self._source.table("incidents").first(n, MOST_SERIOUS_FIRST)
        times = {name: self._source.shown.time_text(first[name]) for name in ("first_time", "last_time")}
        return pa.table(dict(zip(first.column_names, first.columns)) | times).to_pandas()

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
        model = self._source.model
        if self._user(user).new_user.item() or not model:
            counts = self._source.plain(self._source.flags_of(str(user))).to_pandas().action.value_counts()
            total = counts.sum()
        else:
            [actions] = model.history.rows_of(pa.table({"user": [str(user)]}))["actions"].to_pylist()
            vocabulary = model.fitted.scorer.model.vocabulary
            codes = vocabulary.codes(np.frombuffer(bytearray(actions), "<i8"))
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
        start = row.stretch_start.item() if position is None else position
        return timelines.of_users(self._source, [str(user)], [start])[0]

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
        rows = self._source.flags_of(str(user))
        wanted = timelines.as_shown(self._source, rows)
        wanted = wanted if position is None else wanted[wanted.position == position]
        event = wanted.sort_values(["p_value", "score", "position"], ascending=[True, False, True]).iloc[0]
        shares = rescoring.evidence(self._source, rows, str(user), int(event.position), event.score)
        return Explanation(str(user), event.rename(0), pd.Series(shares))

    def report(self, path: str | os.PathLike[str] | None = None) -> str:
        """Make the page that `switchingflow report` writes.

        Parameters
        ----------
        path : str or path-like, optional
            A local file to write it to. Only an earlier report is ever replaced.

        Returns
        -------
        str
            The page, as HTML that needs no other file.
        """
        text = page.page(self._source, self.first_incidents(page.N_INCIDENTS), {})
        if path:
            publishing.replace_file(LocalLocation(path), text.encode(), page.SIGNATURE)
        return text

    def _user(self, user: str, position: int | None = None) -> pd.DataFrame:
        """Their row of the users table."""
        row = self._source.table("users").rows_of(pa.table({"user": [str(user)]})).to_pandas()
        if row.empty:
            raise UserError(f"user {user!r} is not in these results; the users table lists those who are")
        if position is not None and not 0 <= position < row.events.item():
            raise UserError(f"user {user!r} has positions 0 to {row.events.item() - 1}, not {position}")
        return row
