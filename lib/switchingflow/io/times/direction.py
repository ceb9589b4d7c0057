"""Whether a file lists its newest events first, which decides the order of events that share a time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Fewer falls than this may be chance.
FEWEST_STEPS = 3
# Falls must outnumber rises by this factor, since an export is seldom in perfect order.
MAJORITY = 9
# Such files are looked for among the first rows, which spares most logs the full check.
SAMPLE_ROWS = 20_000
ROWS_A_TEXT_FILE = 1000
TEXT_FORMATS = ("csv", "tsv", "jsonl", "xes", "xlsx")


class Steps(NamedTuple):
    """How often time falls and rises from one row to the next: among a user's rows, and among all."""

    user_falls: int
    user_rises: int
    falls: int
    rises: int
    tied: int  # a user's rows with the time of the one before, and another action

    @property
    def newest_first(self) -> bool:
        if self.user_falls >= max(FEWEST_STEPS, MAJORITY * self.user_rises):
            return True
        return not self.user_rises and self.falls >= max(FEWEST_STEPS, MAJORITY * self.rises)


def steps_of(users: np.ndarray, actions: np.ndarray, times: np.ndarray) -> Steps:
    """For one file's rows, in its order."""
    order = np.argsort(users, kind="stable")
    is_same, overall = np.diff(users[order]) == 0, np.diff(times)
    own, differs = np.diff(times[order])[is_same], np.diff(actions[order])[is_same] != 0
    return Steps(*(int(mask.sum()) for mask in (own < 0, own > 0, overall < 0, overall > 0, (own == 0) & differs)))


def by_file(files: np.ndarray, users: np.ndarray, actions: np.ndarray, times: np.ndarray) -> dict[int, Steps]:
    """For rows in file order."""
    starts = np.flatnonzero(np.diff(files, prepend=-1))
    parts = zip(*(np.split(each, starts[1:]) for each in (users, actions, times)))
    return {int(files[start]): steps_of(*part) for start, part in zip(starts, parts)}


def to_reverse(steps: dict[object, Steps] | dict[int, Steps], name: str, warnings: list[str]) -> list:
    """The files whose ties are taken from the bottom up."""
    tied_in = {file: each.tied for file, each in steps.items() if each.tied and each.newest_first}
    if tied_in:
        warnings.append(
            f"{name} lists its newest events first, so {sum(tied_in.values()):,} that share a time with another were "
            "taken from the bottom up; if that is wrong, name a column that orders them with --order-col"
        )
    return list(tied_in)
