"""What each user's events say on each day. The parts of a day that come in several inputs add up to the whole."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.calibration.groups import DAY_EVENTS
from switchingflow.data.histories import EARLIEST_DATE
from switchingflow.data.sequences import offsets_of, ranges
from switchingflow.findings.block import BlockResult
from switchingflow.findings.incidents import CARRIED, PENALTY
from switchingflow.io.times.instants import days_of
from switchingflow.kernels.stretches import best_stretches
from switchingflow.kinds import BULK_NUMBERS

UNIT = 1000  # evidence is counted in whole thousandths, which add up the same in any order
ORDINARY = 0.5  # the p-value of an event that a rule or a change accounts for
USER_DAY_SCHEMA = pa.schema(
    {
        "user": pa.string(),
        "day": pa.int64(),  # since 1970, in the log's zone; null where times are no dates
        "first": pa.int64(),  # the parsed times of its first and last event
        "last": pa.int64(),
        "events": pa.int64(),
        **dict.fromkeys(("stretch", "head", "tail", "total", "peak"), pa.float64()),
        "user_p_value": pa.float64(),  # of the user's whole input, on their last day; else 1
        "priority": pa.float64(),  # the user's strongest evidence on any day
        "explained": pa.int64(),  # flags that a change accounts for
        "kinds": pa.list_(pa.string()),  # of each other flag, up to MOST_KINDS
        "flags": pa.int64(),
        "action": pa.string(),  # of the strongest flag
        "reason": pa.string(),
        "carried": pa.list_(pa.string()),
    }
)
MOST_KINDS = 20
MOST_USER_DAYS = 200_000  # that the alerts look at; this is far more than any budget could raise


class Surprise(NamedTuple):
    """Sums of -log p - PENALTY over a day's events. Each is an array, or one day's number."""

    stretch: np.ndarray  # the largest over adjacent events
    head: np.ndarray  # the largest from the first event on
    tail: np.ndarray  # the largest up to the last event
    total: np.ndarray
    peak: np.ndarray  # of one event

    @classmethod
    def of(cls, offsets: np.ndarray, p_values: np.ndarray) -> Surprise:
        """No day may be empty."""
        steps, starts = np.rint(UNIT * (-np.log(p_values) - PENALTY)), offsets[:-1]
        sums = np.append(0, np.cumsum(steps))
        found = (
            best_stretches(offsets, steps)[0],
            np.maximum.reduceat(sums[1:], starts) - sums[starts],
            sums[offsets[1:]] - np.minimum.reduceat(sums[:-1], starts),
            np.diff(sums[offsets]),
            np.maximum.reduceat(steps, starts),
        )
        return cls(*(each / UNIT for each in found))


def cut_into_days(opens: np.ndarray, days: np.ndarray | None, complete: bool) -> np.ndarray:
    """Returns the offsets of users' days.

    `opens` marks each user's first event. A finished case is judged in one piece.
    """
    if complete:
        starts = opens
    elif days is None:
        lengths = np.diff(np.append(np.flatnonzero(opens), len(opens)))
        starts = ranges(np.zeros_like(lengths), lengths) % DAY_EVENTS == 0
    else:
        starts = opens | (days != np.roll(days, 1))
    return np.append(np.flatnonzero(starts), len(opens))


def user_days(block: BlockResult, cutoff: float, changes: pa.Table) -> pa.Table:
    users, timing, flags = block.users, block.timing, block.flagged(cutoff, changes)
    flags, is_bulk = flags.filter(flags["position"].to_numpy() >= 0), np.isin(block.kinds, BULK_NUMBERS)
    micros, by_user = timing.micros, offsets_of(users["events"].to_numpy())
    is_explained = np.zeros(len(micros), bool)
    has_change = flags["change"].is_valid().to_numpy() & ~is_bulk[flags["target"].to_numpy()]
    is_explained[timing.odd] = np.isin(timing.keys, changes["key"].drop_null()).any(axis=1) & ~is_bulk[timing.odd]
    is_explained[flags["target"].to_numpy()[has_change]] = True
    p_values = np.where(is_explained | (block.rules >= 0), np.maximum(block.p_values, ORDINARY), block.p_values)

    opens, is_dated = np.zeros(len(micros), bool), np.maximum.reduceat(micros, by_user[:-1]) >= EARLIEST_DATE
    opens[by_user[:-1]] = True
    days = days_of(pa.array(micros), timing.zone).cast(pa.int32()).to_numpy().astype(np.int64)
    runs = ranges(np.zeros(len(users), np.int64), np.diff(by_user)) // DAY_EVENTS
    offsets = cut_into_days(opens, np.where(np.repeat(is_dated, np.diff(by_user)), days, runs), timing.complete)
    firsts, lasts, surprise = offsets[:-1], offsets[1:] - 1, Surprise.of(offsets, p_values)
    owners = np.searchsorted(by_user, firsts, side="right") - 1
    # Where a change accounts for some of a user's events, their own p-value rests on those too.
    whole = np.where(np.logical_or.reduceat(is_explained, by_user[:-1]), 1.0, users["p_value"].to_numpy())
    strongest = np.maximum.reduceat(surprise.stretch, np.flatnonzero(opens[firsts]))

    places = np.searchsorted(offsets, flags["target"].to_numpy(), side="right") - 1
    return pa.table(
        {
            "user": users["user"].take(owners),
            "day": pa.array(days[lasts], mask=~is_dated[owners]),
            "first": micros[firsts],
            "last": micros[lasts],
            "events": np.diff(offsets),
            **surprise._asdict(),
            "user_p_value": np.where(lasts + 1 == by_user[owners + 1], whole[owners], 1.0),
            "priority": np.maximum(strongest, -np.log(whole) - PENALTY)[owners],
            "explained": np.bincount(places[has_change], minlength=len(firsts)),
            **_told(flags.filter(~has_change), places[~has_change], len(firsts)),
        }
    )


def _told(flags: pa.Table, places: np.ndarray, n_days: int) -> dict[str, pa.Array]:
    """Returns what people are told of each day's flags. `places` has the day of each."""
    order = np.lexsort((-flags["score"].to_numpy(), flags["p_value"].to_numpy(), places))
    counts = np.bincount(places, minlength=n_days)
    starts, listed = offsets_of(counts)[:-1], np.minimum(counts, MOST_KINDS)
    kinds = flags["kind"].take(order[ranges(starts, listed)]).combine_chunks()
    main = flags.take(pa.array(np.append(order, 0)[starts], mask=counts == 0))
    carried = pa.nulls(n_days, texts := pa.list_(pa.string()))
    if CARRIED in main.column_names:
        carried = pa.array([each and list(each.values()) for each in main[CARRIED].to_pylist()], texts)
    return {
        "kinds": pa.ListArray.from_arrays(offsets_of(listed).astype(np.int32), kinds),
        "flags": pa.array(counts),
        "action": main["action"],
        "reason": main["reason"],
        "carried": carried,
    }


@dataclass(frozen=True)
class Shortlist:
    """All days of the watched users, and of the most suspicious ones until there are `most`. Shortlists add up."""

    held: pa.Table  # up to twice as many, so that they need not be picked after every block
    n_all: int  # with those that were left out
    watched: pa.Array
    most: int

    @classmethod
    def watching(cls, users: Collection[str]) -> Shortlist:
        return cls(USER_DAY_SCHEMA.empty_table(), 0, pa.array(users, pa.string()), MOST_USER_DAYS)

    def with_days(self, rows: pa.Table, n_all: int | None = None) -> Shortlist:
        """Adds the days of further users."""
        n_all = self.n_all + (len(rows) if n_all is None else n_all)
        both = Shortlist(pa.concat_tables([self.held, rows.cast(USER_DAY_SCHEMA)]), n_all, self.watched, self.most)
        return replace(both, held=both.rows()) if len(both.held) > 2 * self.most else both

    def __add__(self, other: Shortlist) -> Shortlist:
        return self.with_days(other.held, other.n_all)

    def __reduce__(self) -> tuple[Any, ...]:
        return Shortlist, (self.rows(), self.n_all, self.watched, self.most)

    def rows(self) -> pa.Table:
        """A user's days share one priority. Equal users go by their names."""
        if len(self.held) <= self.most:
            return self.held
        users, priorities = self.held["user"], self.held["priority"].to_numpy()
        least = np.partition(priorities, -self.most)[-self.most]
        is_above, is_tied = priorities > least, priorities == least
        last = users.filter(is_tied).sort()[self.most - int(is_above.sum()) - 1]
        is_kept = is_above | (is_tied & pc.less_equal(users, last).to_numpy())
        return self.held.filter(is_kept | pc.is_in(users, self.watched).to_numpy())
