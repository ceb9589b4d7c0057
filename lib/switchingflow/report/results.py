"""An output folder, opened for exploring."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.alerts.raising import N_FIRST_ALERTS
from switchingflow.engines import choosing
from switchingflow.engines.base import Engine
from switchingflow.engines.frames import Frame, Kind, as_frame
from switchingflow.errors import UserError, warn
from switchingflow.io.files.locations import LocalLocation
from switchingflow.io.tables.table import Table
from switchingflow.options import Settings
from switchingflow.report import days as ranges
from switchingflow.report import page, rescoring, saving, timelines, wording
from switchingflow.report.environments import top_actions
from switchingflow.report.sources import Source
from switchingflow.report.templates import render
from switchingflow.report.timelines import Timeline
from switchingflow.store import publishing
from switchingflow.words import printable

N_TOP_ACTIONS = 10


@dataclass(frozen=True)
class Explanation:
    """Why one `event` scored as it did. A notebook shows a chart of `evidence`, which adds up to the score."""

    user: str
    event: pd.Series
    evidence: pd.Series
    words: dict[str, str] = field(default_factory=dict)  # what each source of evidence says of it
    window: str | None = None  # in which a source counted events

    def _repr_html_(self) -> str:
        from switchingflow.report import charts  # matplotlib takes half a second to import

        return render(
            "explanation.html",
            explanation=self,
            user=self.user,
            event=self.event,
            chart=charts.waterfall(self.evidence),
        )


class Results:
    """An output folder of `run` or `detect`, opened for exploring; `Detector.detect` returns one too.

    Parameters
    ----------
    path : str or path-like
        The folder.
    partition : str, optional
        KEY=VALUE: one partition of an output that was written with --partition.
    model_dir : str or path-like, optional
        Where the model is, if it has moved.
    model : str, optional
        A model class of your own must be named again, as package.module:Class.
    tables : {"pandas", "polars", "arrow", "spark"}, optional
        The kind of table to give. By default Spark's where PySpark and Java are installed, else pandas'.
        Java starts only when a Spark table is asked for, or the folder needs it.
    days : str, int or a pair, optional
        Several partitions: "2026-03-02..2026-03-08" or those two ends, or a number of latest days. By default all.
        Their tables gain the partitions' key as a column.

    Attributes
    ----------
    alerts, flags, incidents, users, changes, rejected : table
        The tables of docs/output.md.
    summary : dict
        The content of summary.json; for several partitions, what adds up over them.
    health : pandas.DataFrame
        A row a day: events, flags against chance, alerts, drift, the model's version and age, and missing days.
    environments : pandas.DataFrame
        The likeliest actions of each of the latest model's environments.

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
    Too small to tell: ...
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
        days: str | int | tuple[Any, Any] | None = None,
    ) -> None:
        chosen = "..".join("" if end is None else str(end) for end in days) if isinstance(days, tuple | list) else days
        settings = Settings.of({"partition": partition, "model_dir": model_dir, "model": model, "days": chosen})
        choice = choosing.choose(settings, [str(each) for each in (path, model_dir) if each])
        kind = tables or ("spark" if choice.engine == "spark" or choosing.has_spark() else "pandas")
        sources = ranges.opened(choosing.started(choice, settings), str(path), settings)
        self._open(sources, kind, not partition and sources[0].partition is not None)

    def _open(self, sources: list[Source], kind: Kind, is_range: bool) -> None:
        self._sources, self._kind, self._is_range = sources, kind, is_range
        self.summary: dict[str, Any] = ranges.summary_of(sources) if len(sources) > 1 else sources[0].summary

    @classmethod
    def _of(cls, source: Source, kind: Kind) -> Results:
        results = cls.__new__(cls)
        results._open([source], kind, False)
        return results

    @classmethod
    def _on(cls, engine: Engine, path: str, settings: Settings) -> Results:
        results = cls.__new__(cls)
        results._open(ranges.opened(engine, path, settings), "pandas", False)
        return results

    def _frame(self, table_of: Callable[[Source], Table], is_flags: bool = False) -> Frame:
        if self._is_range:
            return ranges.frame_of(self._sources, table_of, self._kind)
        [source] = self._sources
        return (source.frame_of_flags if is_flags else as_frame)(table_of(source), self._kind)

    @cached_property
    def alerts(self) -> Frame:
        return self._frame(lambda each: each.table("alerts"))

    @cached_property
    def flags(self) -> Frame:
        return self._frame(lambda each: each.table("flags"), is_flags=True)

    @cached_property
    def users(self) -> Frame:
        return self._frame(lambda each: each.table("users"))

    @cached_property
    def incidents(self) -> Frame:
        return self._frame(lambda each: each.table("incidents"))

    @cached_property
    def changes(self) -> Frame:
        return self._frame(lambda each: each.table("changes"))

    @cached_property
    def rejected(self) -> Frame:
        return self._frame(lambda each: each.table("rejected"))

    @cached_property
    def health(self) -> pd.DataFrame:
        return ranges.health({each.partition: each.summary for each in self._sources})

    @cached_property
    def environments(self) -> pd.DataFrame:
        return top_actions(self._sources[-1], N_TOP_ACTIONS)

    def __repr__(self) -> str:
        if len(self._sources) == 1:
            counts = f"flagged {self.summary['flagged']:,} of {self.summary['events']:,} events"
            lines = [*wording.findings(self.summary), counts]
        else:
            alerts = ranges.latest_alerts(self._sources)
            still_open = alerts[alerts.state != "closed"].astype(object).where(alerts.notna(), None)
            lines = [
                *wording.of_range(self.summary),
                f"Alerts: {len(alerts):,}, of which {len(still_open):,} are open.",
            ]
            lines += [f"  {wording.alert_line(each)}" for each in still_open[:N_FIRST_ALERTS].to_dict("records")]
        return "\n".join([*lines, *(f"warning: {printable(each)}" for each in self.summary["warnings"])])

    def _repr_html_(self) -> str:
        return render("results.html", lines=repr(self).split("\n"))

    def partition(self, name: str) -> Results:
        """Open one of several partitions.

        Parameters
        ----------
        name : str
            KEY=VALUE, or only the value, such as a date.

        Returns
        -------
        Results
        """
        for source in self._sources:
            if source.partition and str(name) in (source.partition, ranges.value_of(source.partition)):
                return Results._of(source, self._kind)
        raise UserError(f"these results have no partition {name!r}; `health` lists their days")

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the folder that `switchingflow run` would, with the model, for `Results` and the commands to open.

        Parameters
        ----------
        path : str or path-like
            The folder.
        overwrite : bool
            Replace a folder that switchingflow wrote before. No other is ever replaced.
        """
        if len(self._sources) > 1:
            raise UserError("these results span several partitions; pick one with .partition(...) to save it")
        saving.save(self._sources[0], str(path), overwrite)

    def at_alpha(self, alpha: float) -> Frame:
        """Flag at another alpha, with no refit.

        Parameters
        ----------
        alpha : float
            The false-positive rate to tolerate.

        Returns
        -------
        table
            The flags. For a wider alpha the input is scored again, so that the new flags have reasons too.
        """
        cutoff, warnings = Settings(alpha=alpha).alpha, list[str]()

        def flags(source: Source) -> Table:
            if cutoff > source.summary.get("p_value_cutoff", 1):
                try:
                    return source.flags_again(cutoff)
                except UserError as error:
                    warnings.append(f"the new flags have no reasons: {error}")
            return source.flags_at_cutoff(cutoff)

        found = self._frame(flags, is_flags=True)
        warn(warnings)
        return found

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
        return ranges.suspicious_users(self._sources, n)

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
        return ranges.first_incidents(self._sources, n)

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
        source, row = self._user(user)
        if row.new_user.item() or not (model := source.model):
            counts = source.plain(source.flags_of(str(user))).to_pandas().action.value_counts()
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
        source, row = self._user(user, position)
        start = row.stretch_start.item() if position is None else position
        return timelines.of_users(source, [str(user)], [start])[0]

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
        source, _ = self._user(user, position)
        rows = source.flags_of(str(user))
        wanted = timelines.as_shown(source, rows)
        times, wanted = (
            wanted.set_index("position").time,
            wanted if position is None else wanted[wanted.position == position],
        )
        event = wanted.sort_values(["p_value", "score", "position"], ascending=[True, False, True]).iloc[0]
        found = rescoring.evidence(source, rows, str(user), int(event.position), event.score)
        window = found.window and wording.window(*found.window, times)
        return Explanation(str(user), event.rename(0), pd.Series(found.shares), found.words, window)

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
        text = page.page(self._sources)
        if path:
            publishing.replace_file(LocalLocation(path), text.encode(), page.SIGNATURE)
        return text

    def _days_of(self, user: str) -> list[tuple[Source, pd.DataFrame]]:
        """Their row of the users table, in each partition that has one."""
        wanted = pa.table({"user": [str(user)]})
        rows = ((each, each.table("users").rows_of(wanted).to_pandas()) for each in self._sources)
        if not (found := [(source, row) for source, row in rows if len(row)]):
            raise UserError(f"user {user!r} is not in these results; the users table lists those who are")
        return found

    def _user(self, user: str, position: int | None = None) -> tuple[Source, pd.DataFrame]:
        """Their most suspicious partition, and their row there."""
        found = self._days_of(user)
        if position is not None and len(found) > 1:
            raise UserError("positions start anew in each partition; pick one, with --partition or .partition(...)")
        source, row = min(found, key=lambda each: (each[1].p_value.item(), -each[1].stretch_score.item()))
        if position is not None and not 0 <= position < row.events.item():
            raise UserError(f"user {user!r} has positions 0 to {row.events.item() - 1}, not {position}")
        return source, row
