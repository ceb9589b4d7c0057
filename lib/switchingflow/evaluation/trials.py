"""What a comparison does wherever its models run: plant outliers in a sample, and measure each model on it."""

from __future__ import annotations

import pandas as pd

from switchingflow.errors import UserError
from switchingflow.evaluation import injection, measures
from switchingflow.options import ReadSettings, Settings

TEST_SHARE, TEST_EVENTS = 0.2, 200_000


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


def planted(test: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """`test` has a user, a time in microseconds and an action, then the attributes."""
    if len(test):
        test = injection.inject(
            _dated(test), settings.inject, settings.inject_rate, settings.seed, attributes=list(test.columns[3:])
        )
    return checked(test, f"no {settings.inject} could be planted in them")


def unlabelled(test: pd.DataFrame, attributes: list[str]) -> pd.DataFrame:
    """The labels stay behind; only the row's number travels with each event."""
    return _dated(test)[["user", "time", "action", *attributes]].assign(row=range(len(test)))


def reading(attributes: list[str], timed: bool) -> ReadSettings:
    return ReadSettings(
        time_col="time" if timed else "none",
        order_col="row",
        attribute_cols=",".join(attributes) or None,
        exact_ids=True,
    )


def measured(model: str, test: pd.DataFrame, found: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """`found` has the score and p-value of each event in order, or of each user if the labels are theirs."""
    truth = found.user.isin(test.user[test.label]) if "per_user" in test else test.label
    alphas = sorted({*measures.ALPHAS, alpha})
    return measures.detection_table(model, truth.to_numpy(), found.score.to_numpy(), found.p_value.to_numpy(), alphas)
