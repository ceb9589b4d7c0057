"""A table of verdicts: on events, on rows of the incidents, or on users. It is small, so both engines read it here."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa

from switchingflow.alerts.memory import ALERT_ID
from switchingflow.data.histories import EARLIEST_DATE, SECOND
from switchingflow.errors import UserError
from switchingflow.feedback.verdicts import EVER, Verdicts
from switchingflow.io.tables import ids
from switchingflow.io.tables.fields import field, matching
from switchingflow.options import ReadSettings
from switchingflow.reading.times import times_in

MOST_VERDICTS = 100_000
# As people type them, and as spreadsheets in other languages save true and false.
TRUE = ("true", "1", "yes", "t", "y", "real", "wahr", "vrai", "verdadero", "vero", "waar", "verdadeiro")
FALSE = ("false", "0", "no", "f", "n", "fine", "falsch", "faux", "falso", "onwaar")
# What the report writes under `span`: the first and last microsecond, or position, in a form no spreadsheet rewrites.
SPAN = r"([tp])(-?\d+)_(-?\d+)"
UNITS = (60 * SECOND, SECOND, 1000, 1)  # to which a spreadsheet or an export may have cut times


def _column(table: pa.Table, *names: str | None) -> str | None:
    found = (matches[0] for name in names if name and (matches := matching(table.schema, name)))
    return next((each.name for each in found), None)


def _texts(table: pa.Table, name: str, exact: bool = False) -> pd.Series:
    return ids.as_text(field(table, name), exact).to_pandas()


def _micros(table: pa.Table, columns: list[str], reading: ReadSettings) -> pd.Series:
    """Reads times as the log's own are read, or else by the defaults, since a spreadsheet may rewrite them."""

    def read(settings: ReadSettings) -> pd.Series:
        micros = times_in(table, columns, settings)
        return micros.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)

    found = read(reading)
    return (
        found.fillna(read(reading.replace(time_format=None))) if reading.time_format and found.isna().any() else found
    )


def _labelled(table: pa.Table, name: str) -> tuple[pa.Table, pd.Series]:
    """Rows without a label say nothing."""
    if not (label := _column(table, "label")):
        raise UserError(f"{name} needs the column 'label'; the columns found are: {', '.join(table.column_names)}")
    table = table.filter(_texts(table, label).notna().to_numpy())
    if len(table) > MOST_VERDICTS:
        raise UserError(f"{name} has {len(table):,} verdicts, and the limit is {MOST_VERDICTS:,}; keep the latest")
    labels = _texts(table, label).str.lower()
    for odd in labels[~labels.isin(TRUE + FALSE)][:1]:
        raise UserError(f"the labels of {name} must be true (a real outlier) or false, not {odd!r}")
    return table, labels.isin(TRUE)


def on_alerts(table: pa.Table, name: str) -> tuple[dict[str, bool], pa.Table]:
    """Returns the labels of the rows that name an alert, unless they contradict each other; and the other rows."""
    table, labels = _labelled(table, name)
    named = pd.Series(None, labels.index, object)
    for column in filter(None, (_column(table, each) for each in ("id", "alert", "alert_id"))):
        texts = _texts(table, column).astype(object).fillna("").str.strip()
        named = named.mask(texts.str.fullmatch(ALERT_ID).astype(bool), texts)
    by_id = labels.groupby(named).mean()
    return {str(key): bool(share) for key, share in by_id.items() if share in (0, 1)}, table.filter(
        named.isna().to_numpy()
    )


def from_table(table: pa.Table, name: str, reading: ReadSettings, named: dict[str, str | None]) -> Verdicts:
    """`named` has what the log calls its user, time and date."""
    user, label = _column(table, named["user"], "user"), _column(table, "label")
    said, rest = on_alerts(table, name) if label else ({}, table)
    if label and not len(rest) and (user or _column(table, "id", "alert", "alert_id")):
        none = np.empty(0, np.int64)
        return Verdicts(pa.array([], pa.string()), none, none, none.astype(bool), not named["time"], 1, 0, said)
    if not (user and label):
        found = ", ".join(table.column_names)
        raise UserError(f"{name} needs the columns {named['user']!r} and 'label'; the columns found are: {found}")
    table, labels = _labelled(rest, name)
    users, by_position, unit = _texts(table, user, reading.exact_ids), not named["time"], 1
    span, ends = (
        _column(table, "span"),
        [_column(table, f"{end}_{'position' if by_position else 'time'}") for end in ("first", "last")],
    )
    own = _column(table, "position") if by_position else _column(table, named["time"], "time")
    if span or all(ends):  # the report's CSV guards text from spreadsheets with an apostrophe
        users = users.str.replace(r"^'(?=[\s\d=+\-@.(\uff1d\uff0b\uff0d\uff20])", "", regex=True)
    parts = (_texts(table, span) if span else pd.Series("", users.index)).astype("string").str.extract(f"^{SPAN}$")
    has_span = parts[0].eq("tp"[by_position]).fillna(False).astype(bool)
    if (all(ends) or own) and not has_span.all():
        date = [each] if not all(ends) and (each := _column(table, named.get("date"))) else []
        columns = [str(each) for each in (ends if all(ends) else (own, own))]
        if by_position:
            first, last = (
                pd.to_numeric(_texts(table, each), errors="coerce").round().astype("Int64") for each in columns
            )
        else:
            first, last = (_micros(table, [*date, each], reading) for each in columns)
            times = pd.concat([first[~has_span], last[~has_span]]).dropna()
            is_dated = len(times) and (times >= EARLIEST_DATE).all()
            unit = next(each for each in UNITS if not (times % each).any()) if is_dated else 1
        is_blank = _texts(table, columns[0]).isna()
        first, last = first.mask(is_blank, EVER.min), last.mask(is_blank, EVER.max)
    else:
        first, last = (pd.Series(end, users.index, "Int64") for end in (EVER.min, EVER.max))
    first, last = (end.mask(has_span, parts[i].astype("Int64")) for i, end in ((1, first), (2, last)))
    usable = (users.notna() & first.notna() & last.notna()).to_numpy()
    return Verdicts(
        pa.array(users[usable], pa.string()),
        first[usable].to_numpy(np.int64),
        last[usable].to_numpy(np.int64),
        labels[usable].to_numpy(),
        by_position,
        unit,
        int((~usable).sum()),
        said,
    )
