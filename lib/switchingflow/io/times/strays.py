"""Times that cannot be meant: placeholders such as 1970 and 9999, and numbers that were taken for epochs.

One such time stretches a log of a day over decades, and all that is learned of its pace goes wrong.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from switchingflow.io.times.instants import DAY_MICROS, SECOND_MICROS

YEAR = 365 * DAY_MICROS
LEAST_GAP = 3 * YEAR  # with no event in it, before what lies beyond is doubted
PLAUSIBLE = range(YEAR, 130 * YEAR)  # 1971 to 2099
FEW = 0.01  # of the rows
LEAST_BODY = 0.1  # of the rows. With fewer in plausible years, the times are a counter's
LEAST_REPEATS = 10  # of one instant, for it to look like a default
# Where numbers of other kinds land when they are read as epochs, if they stand for the years 1990 to 2070.
LOOKALIKES = (
    (32_874 * SECOND_MICROS, 62_459 * SECOND_MICROS, "a spreadsheet's day numbers", "spreadsheet"),
    (1990_01_01 * SECOND_MICROS, 2070_12_31 * SECOND_MICROS, "dates in digits", "yyyyMMdd"),
    (1990_01_01_00 * SECOND_MICROS, 2070_12_31_23 * SECOND_MICROS, "dates and hours in digits", "yyyyMMddHH"),
    (1990_01_01_0000 * 1000, 2070_12_31_2359 * 1000, "dates and times in digits", "yyyyMMddHHmm"),
    (1990_01_01_000000 * 1000, 2070_12_31_235959 * 1000, "dates and times in digits", "yyyyMMddHHmmss"),
)


class Period(NamedTuple):
    first: int
    last: int
    n_rows: int

    @property
    def length(self) -> int:
        return self.last - self.first


def periods_of(times: np.ndarray) -> list[Period]:
    """Returns the `joined` periods of a batch of times."""
    years = pa.table({"year": times // YEAR, "time": times}).group_by("year", use_threads=False)
    found = years.aggregate([("time", each) for each in ("min", "max", "count")]).drop_columns("year")
    return joined(Period(*row) for row in zip(*found.to_pydict().values()))


def joined(periods: Iterable[Period]) -> list[Period]:
    """Puts the periods in order, and makes one of those that have no LEAST_GAP between them."""
    found: list[Period] = []
    for each in sorted(periods):
        if found and each.first - found[-1].last <= LEAST_GAP:
            found[-1] = Period(found[-1].first, max(found[-1].last, each.last), found[-1].n_rows + each.n_rows)
        else:
            found.append(each)
    return found


def among(periods: list[Period]) -> list[Period]:
    """Picks, of the `joined` periods of a log, those whose times cannot be its events'."""
    n_all = sum(each.n_rows for each in periods)
    bodies = [each for each in periods if each.last in PLAUSIBLE and each.n_rows >= LEAST_BODY * n_all]
    if not bodies:
        return []
    body = max(bodies, key=lambda each: (each.length > 0, each.n_rows))

    def is_stray(period: Period) -> bool:
        is_impossible = period.last not in PLAUSIBLE and period.length <= YEAR
        is_default = not period.length and period.n_rows >= LEAST_REPEATS and body.length > 0
        is_far = max(period.first - body.last, body.first - period.last) > body.length
        return is_impossible or (is_far and (is_default or period.n_rows <= FEW * n_all))

    return [each for each in periods if each != body and is_stray(each)]


def warning(strays: list[Period], name: str) -> str:
    days = [str(np.datetime64(each.first // DAY_MICROS, "D")) for each in strays]
    return (
        f"{sum(each.n_rows for each in strays):,} rows of {name} are dated years away from all the others "
        f"({', '.join(days[:5])}{', ...' if len(days) > 5 else ''}), as placeholders are; they were rejected"
    )


def lookalike(first: int, last: int, column: str) -> list[str]:
    """A counter can have any values, so this only warns."""
    return [
        f"{column!r} was read as a count of seconds or milliseconds, and its values look like {what}; if they are, "
        f"give --time-format {remedy}, and if not, --time-format number"
        for least, most, what, remedy in LOOKALIKES
        if least <= first and last <= most
    ]
