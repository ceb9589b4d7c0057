"""A comparison on either engine: plant outliers in a sample, or take its labels, and measure each model on it."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.sequences import TARGET
from switchingflow.drivers.detecting import detect
from switchingflow.drivers.fitting import calibrated, fitting
from switchingflow.engines.base import Engine
from switchingflow.engines.frames import as_table
from switchingflow.errors import UserError
from switchingflow.evaluation import injection, measures
from switchingflow.io.tables.columns import ACTION, ROLE, TIME, USER
from switchingflow.options import ReadSettings, Settings
from switchingflow.progress import log
from switchingflow.reading.events import Events
from switchingflow.store.outputs import Detection

TEST_SHARE, TEST_EVENTS = 0.2, 200_000
VALUE = "value "  # and its number
TRUE, FALSE = ("true", "1", "yes", "t", "y"), ("false", "0", "no", "f", "n")


def checked(test: pd.DataFrame, cause: str) -> pd.DataFrame:
    if test.empty or test.label.nunique() < 2:
        raise UserError(f"there are {len(test):,} events to evaluate on: {cause}")
    return test


def _dated(test: pd.DataFrame) -> pd.DataFrame:
    return (
        test
        if test.time.dtype.kind == "M"
        else test.assign(time=pd.to_datetime(test.time.to_numpy().astype("datetime64[us]"), utc=True))
    )


def _further(columns: list[str]) -> tuple[list[str], list[str]]:
    """The attributes and the values."""
    values = [name for name in columns if name.startswith(VALUE)]
    return [name for name in columns if name not in values], values


def planted(test: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """`test` has a user, a time in microseconds and an action, then the attributes and values."""
    if len(test):
        attributes, values = _further(list(test.columns[3:]))
        test = injection.inject(
            _dated(test), settings.inject, settings.inject_rate, settings.seed, attributes=attributes, numbers=values
        )
    return checked(test, f"no {settings.inject} could be planted in them")


def unlabelled(test: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """The labels stay behind; only the row's number travels with each event."""
    return _dated(test)[["user", "time", "action", *columns]].assign(row=range(len(test)))


def reading(columns: list[str], timed: bool) -> ReadSettings:
    attributes, values = _further(columns)
    return ReadSettings(
        time_col="time" if timed else "none",
        order_col="row",
        attribute_cols=",".join(attributes) or None,
        value_cols=",".join(values) or None,
        exact_ids=True,
    )


def measured(model: str, test: pd.DataFrame, found: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """`found` has the score and p-value of each event in order, or of each user if the labels are theirs."""
    truth = found.user.isin(test.user[test.label]) if "per_user" in test else test.label
    alphas = sorted({*measures.ALPHAS, alpha})
    return measures.detection_table(model, truth.to_numpy(), found.score.to_numpy(), found.p_value.to_numpy(), alphas)


def roles(everything: Events, train: Events | None, settings: Settings) -> tuple[Events, Events | None]:
    """The events to score, and those to learn from if any are named."""
    source = train or (everything if settings.train_where else None)
    return everything.for_scoring(), source and source.for_training()


def detections(engine: Engine, training: Events, events: Events, settings: Settings) -> Iterator[tuple[str, Detection]]:
    """By model. Each one's tables last until the next is asked for."""
    training = training.with_learned_templates()
    events = events.with_templates(training.templates)
    for name in map(str.strip, settings.models.split(",")):
        log.info("evaluating %s", name)
        with fitting(engine, training, settings.replace(model=name)) as model:
            yield name, detect(engine, calibrated(engine, model, settings), events, settings)


def _sample(engine: Engine, events: Events) -> pd.DataFrame:
    """Whole users, about TEST_EVENTS events at most, in order."""
    rows = events.ordered(most=TEST_EVENTS).filter(pc.field(ROLE) == TARGET)
    attributes = {own: f"attribute {i}" for i, own in enumerate(events.attributes.values())}
    values = {own: f"{VALUE}{i}" for i, own in enumerate(events.values.values())}
    names = {USER: "user", TIME: "time", ACTION: "action"} | attributes | values
    return rows.select(list(names)).rename_columns(list(names.values())).to_pandas()


def _labelled(engine: Engine, test: pd.DataFrame, labels: Events, timed: bool) -> pd.DataFrame:
    """Labels match by user and time, and tied ones in order; without times, one a user labels the user."""
    rows = labels.ordered(users=list(test.user.unique()))
    found = pa.table({"user": rows[USER], "time": rows[TIME], "label": pc.utf8_lower(rows[ACTION])}).to_pandas()
    odd = found.label[~found.label.isin(TRUE + FALSE)]
    if len(odd):
        raise UserError(f"labels must be true or false (or 1 or 0), not {odd.iloc[0]!r}")
    if labels.time is None and found.user.is_unique and not test.user.is_unique:
        return test.assign(label=test.user.isin(found.user[found.label.isin(TRUE)]), per_user=True)
    if timed != (labels.time is not None):
        raise UserError("the labels table and the input must both have a time column, or neither")
    left, right = (each.assign(tie=each.groupby(["user", "time"]).cumcount()) for each in (test, found))
    merged = left.merge(right, "left", ["user", "time", "tie"])
    return test.assign(label=merged.label.isin(TRUE).to_numpy())


def compare(
    engine: Engine, events: Events, training: Events | None, settings: Settings, labels: Events | None = None
) -> pd.DataFrame:
    """With no training events, labelled input is its own history, and other input is split in time."""
    events.check_rejected()
    if settings.cross_fit is None:
        settings = settings.replace(cross_fit=training is None and labels is not None)
    if training is None:
        training, events = (events, events) if labels else events.split(TEST_SHARE, settings.complete)
    training = training.with_learned_templates()
    test, timed = _sample(engine, events.with_templates(training.templates)), events.time is not None
    columns = list(test.columns[3:])
    if labels and len(test):
        test = checked(_labelled(engine, test, labels, timed), "the labels mark none or all of them")
    else:
        test = planted(test, settings)
    tested = engine.events_of(as_table(unlabelled(test, columns)), reading(columns, timed))
    tables = []
    for name, found in detections(engine, training, tested, settings):
        table = found.users.collect() if "per_user" in test else found.flags.collect().sort_by("row")
        tables.append(measured(name, test, table.select(["user", "score", "p_value"]).to_pandas(), settings.alpha))
    return pd.concat(tables, ignore_index=True)
