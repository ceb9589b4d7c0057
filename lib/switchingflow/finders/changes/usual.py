"""How common each value was towards the end of the training log, and how far that varied from day to day."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from switchingflow.data.histories import DAY
from switchingflow.data.sequences import Timelines
from switchingflow.evidence.source import Source
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.finders.changes.counting import Visits, keys_of
from switchingflow.storing import stored

LAST = 0.999  # the quantile of the times at which the log ends; a few may lie far in the future
N_DAYS = 56  # eight of each weekday
# The busiest and the quietest day in so many are set aside. What happens every week stays inside the usual range.
ONE_DAY_IN = 14
SMALLEST_DAY = 0.1  # of the median one; the shares of a smaller day are mostly noise


@stored("key column users events visits squares lowest highest totals")
@dataclass(frozen=True)
class UsualShares:
    """One element per value, by `key`."""

    key: np.ndarray
    column: np.ndarray
    users: np.ndarray
    events: np.ndarray
    visits: np.ndarray
    squares: np.ndarray
    lowest: np.ndarray  # usual share of its column's visits on one day
    highest: np.ndarray
    totals: np.ndarray  # the users, the events, and the days (0 without dates)

    @classmethod
    def learn(cls, log: TrainingLog, values: Source | None) -> UsualShares | None:
        """Returns None if the sample has no events."""
        survey, by_date = log.survey, log.survey.has_dates
        last_time = int(np.quantile(survey.times, LAST, method="higher")) if by_date else None
        rate = survey.rate(float(np.mean(survey.times > last_time - N_DAYS * DAY)) if last_time else 1.0)
        counted = log.total(lambda sample, shared: cls._counted(sample, shared, last_time), values, rate)
        return cls._of(counted, by_date) if np.any(counted[2]) else None

    @staticmethod
    def _counted(sample: Timelines, values: Source | None, last_time: int | None) -> tuple[list, list, list]:
        """Counts a block of users for `_of`. `last_time` is the log's, if its times are dates."""
        t = sample if last_time is None else sample.where(sample.times // DAY > last_time // DAY - N_DAYS)
        by_value, by_day = [], []
        for column, value_keys in enumerate(keys_of(t, values).T):
            visits = Visits.of(value_keys, t.owners, t.times, last_time is not None)
            by_value.append(visits.counts().assign(column=column))
            days = t.times[visits.events] // DAY * (last_time is not None)
            by_day.append(
                pd.DataFrame({"column": column, "key": visits.keys[visits.codes], "day": days}).value_counts()
            )
        return by_value, by_day, [[np.count_nonzero(t.lengths), t.n_events]]

    @classmethod
    def _of(cls, counted: tuple[list, list, list], by_date: bool) -> UsualShares:
        values, daily = pd.concat(counted[0]).groupby(["key", "column"]).sum(), pd.concat(counted[1])
        daily = daily.groupby(level=["column", "key", "day"]).sum().rename("visits").reset_index()
        sizes = daily[daily.column == 0].groupby("day").visits.sum()
        daily = daily[daily.day.isin(days := sizes.index[sizes >= SMALLEST_DAY * sizes.median()])]
        daily = daily.assign(share=daily.visits / daily.groupby(["column", "day"]).visits.transform("sum"))
        daily = daily.sort_values("share", ascending=False)
        ranks, spared, keys = daily.groupby("key").cumcount(), len(days) // ONE_DAY_IN, values.index.get_level_values(0)

        def share_at(rank: int) -> np.ndarray:
            return daily[ranks == rank].set_index("key").share.reindex(keys, fill_value=0).to_numpy()

        return cls(
            **{name: column.to_numpy() for name, column in values.reset_index().items()},
            lowest=share_at(len(days) - 1 - spared),
            highest=share_at(spared),
            totals=np.append(np.sum(counted[2], axis=0), len(days) * by_date),
        )

    @property
    def by_date(self) -> bool:
        return bool(self.totals[2])

    def table(self) -> pd.DataFrame:
        return pd.DataFrame({name: each for name, each in vars(self).items() if name != "totals"}).set_index("key")
