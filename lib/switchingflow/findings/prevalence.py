"""How many real outliers an input holds, in events and in users, as far as its p-values can tell."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from switchingflow.calibration import clumps, fdr
from switchingflow.calibration.clumps import UsualRate
from switchingflow.calibration.reference import Calibration
from switchingflow.findings import own_log
from switchingflow.findings.tally import InputCounts

# A few glaring outliers vanish among the flags at 5%, so finer levels are tried too.
LEVELS = 0.05 / 4.0 ** np.arange(5)
# An excess is divided by how much more often outliers are flagged than normal events, but never by less than this.
LEAST_POWER = 0.1
N_DEVIATIONS = 2.0  # of a count, on each side of a range
FEWEST_USERS = 3  # with fewer, a change in one user's traffic is the whole log's, and looks like outliers,
MOSTLY = 0.8  # unless this share of it is outliers, which no change of habit gives
CLEAR_FACTOR = 2.0  # clear outliers count where they are this many times commoner than in the training log


class Estimate(NamedTuple):
    low: float = 0.0
    best: float = 0.0
    high: float = 0.0

    def plus(self, other: Estimate) -> Estimate:
        return Estimate(*np.add(self, other).tolist())

    def at_least(self, other: Estimate) -> Estimate:
        return Estimate(*np.maximum(self, other).tolist())

    def within(self, most: float) -> list[int]:
        return [round(float(np.clip(each, 0, most))) for each in self]


def _usual_rates(calibration: Calibration) -> dict[float, UsualRate]:
    levels = dict.fromkeys(np.maximum(LEVELS, calibration.smallest_p_value()).tolist())
    return {level: calibration.usual_flags(level).at_least(level) for level in levels}


def _later_events(calibration: Calibration, counts: InputCounts) -> Estimate:
    """The largest excess that is beyond chance, and as many more as are too faint to be within the widest."""
    n, rates = counts.later.size, _usual_rates(calibration)
    found = {level: counts.later_within(level) for level in rates}
    is_exceeded = [bool(n) and usual.is_exceeded(found[level], len(LEVELS)) for level, usual in rates.items()]
    if not any(is_exceeded):
        return Estimate()
    excess, noise = np.zeros((2, len(rates)))
    for i, (level, usual) in enumerate(rates.items()):
        excess[i] = max(found[level].marked - usual.rate * n, 0) / (1 - usual.rate)
        variance = usual.rate * n * usual.clumping(n, found[level].user_events) * (1 + n / len(usual.marks))
        noise[i] = N_DEVIATIONS * np.sqrt(variance)
    power, finer = (max(calibration.power(level) or 1.0, LEAST_POWER) for level in LEVELS[:2])
    # Outliers that are plainer than the planted ones lose fewer to the next level, and fewer of them are missed.
    lost = 1 - excess[min(1, len(excess) - 1)] / max(excess[0], 1)
    faintness = np.clip(lost / max(1 - finer / power, 1e-9), 0, 1)
    # The widest level misses the fewest, so it counts also where its excess is most of its flags.
    is_exceeded[0] |= bool(excess[0] > LEVELS[0] * n)
    best = max(excess[is_exceeded].max(), is_exceeded[0] * excess[0] * (1 + faintness * (1 / power - 1)))
    return Estimate(max((excess - noise).max(), 1), best, max((excess[0] + noise[0]) / power, best))


def _fewest_visible(calibration: Calibration, counts: InputCounts) -> float:
    """How many outliers like the planted ones it would have taken to show."""
    if counts.own.size > counts.later.size:
        return fdr.FEWEST_ABOVE / fdr.POWERS[-fdr.N_COMPARED]
    n, needed = counts.later.size, []
    for level, usual in _usual_rates(calibration).items():
        marked = usual.fewest_exceeding(counts.later_within(level), len(LEVELS))
        power = calibration.power(level)
        needed.append((marked - usual.rate * n) / max(1.0 if power is None else power, 1e-9))
    return min(needed)


def _later_users(calibration: Calibration, users: fdr.PValues) -> Estimate:
    """Users are taken to be independent, so their excess is tested as a plain count."""
    n, n_normal, found = users.size, calibration.n_normal_users(), Estimate()
    for level in LEVELS if n and n_normal else ():
        marked = int(users.within(level))
        if marked > level * n and clumps.is_higher(marked, n, level * n_normal, n_normal, len(LEVELS)):
            excess, noise = (marked - level * n) / (1 - level), N_DEVIATIONS * np.sqrt(level * n * (1 + n / n_normal))
            found = found.at_least(Estimate(max(excess - noise, 1), excess, excess + noise))
    return found


def _holders(events: Estimate, p_values: fdr.PValues, by_user: fdr.PValues) -> Estimate:
    """The users who have any of so many strongest events. `by_user` has the smallest p-value of each."""
    if not (events.best and p_values.size):
        return Estimate()
    places = np.searchsorted(np.cumsum(p_values.counts.counts), np.minimum(events, p_values.size))
    return Estimate(*by_user.within(p_values.values[places]).tolist())


def _users(calibration: Calibration, counts: InputCounts, own: Estimate, later: Estimate) -> Estimate:
    found = _later_users(calibration, counts.later_users)
    if later.best:  # as many users as have a strong event beyond chance, and at least one
        fewest = np.clip((counts.later_least.within(LEVELS) - LEVELS * counts.later.size).max(), 1, later.best)
        found = found.at_least(Estimate(1, fewest, _holders(later, counts.later, counts.later_least).high))
    return found.plus(_holders(own, counts.own, counts.own_least))


def estimate(
    calibration: Calibration, counts: InputCounts, flags: pd.DataFrame, cutoff: float, usual_clear: float = 0.0
) -> dict[str, Any]:
    """`flags` has the `count` of flagged events by `p_value` and `kind`. `usual_clear` is the training log's share of
    clear outliers.

    Later events and those of the training log are estimated apart, and added. A count is 0 for no evidence of any, and
    None where there is nothing to judge by.
    """
    is_own = counts.own.size > counts.later.size
    n_events, n_users = counts.own.size + counts.later.size, counts.own_least.size + counts.later_least.size
    found: dict[str, Any] = {"own_training_log": is_own, "real_outliers_flagged_by_kind": {}}
    unknown = ("outliers", "outliers_range", "outliers_flagged", "outlier_users", "outlier_users_range")
    found |= dict.fromkeys(["fewest_visible", *(f"real_{name}" for name in unknown)])
    if is_own and "planted_p" not in calibration.checks:
        return found
    low, best, high, own_flagged = own_log.outliers(calibration, counts, cutoff)
    own, later = Estimate(low, best, high), _later_events(calibration, counts)
    # A training log's own clear outliers are left out of its fit, so they come back as later events.
    has_clear = counts.clear > CLEAR_FACTOR * usual_clear * counts.later.size * (not counts.own.size)
    if n_users < FEWEST_USERS and LEVELS[0] * n_events < later.best < MOSTLY * n_events:
        if not has_clear:
            return found
        later = Estimate(high=later.high)
    if has_clear and later.best < counts.clear:
        later = later.at_least(Estimate(*[float(counts.clear)] * 3))
    users = _users(calibration, counts, own, later)
    # An odd user has at least one odd event.
    events, fewest = own.plus(later).at_least(users), _fewest_visible(calibration, counts)
    # A change that most users share is the log's. One that some have, such as a new error, makes those users odd.
    if 0 < counts.masked_users.size < counts.later_users.size:
        users = users.at_least(_later_users(calibration, counts.later_users + counts.masked_users))
    events, users = (each if each.best else Estimate(high=fewest) for each in (events, users))
    beyond_chance = counts.later.within(cutoff) - cutoff * counts.later.size
    flagged = own_flagged + min(max(later.best * (calibration.power(cutoff) or 0.0), beyond_chance), later.best)
    n_flagged = min(round(flagged), int(flags["count"].sum()))
    (low, best, high), (fewest_users, best_users, most_users) = events.within(n_events), users.within(n_users)
    return found | {
        "real_outliers": best,
        "real_outliers_range": [low, high],
        "real_outliers_flagged": n_flagged,
        "real_outliers_flagged_by_kind": _kinds_of_strongest(flags, n_flagged),
        "real_outlier_users": best_users,
        "real_outlier_users_range": [fewest_users, most_users],
        "fewest_visible": round(min(fewest, n_events)),
    }


def _kinds_of_strongest(flags: pd.DataFrame, n: int) -> dict[str, int]:
    """Of the n flags with the smallest p-values; those that tie for the last places share them."""
    tied = flags.groupby("p_value")["count"].sum()
    taken = (n - (tied.cumsum() - tied)).clip(0, tied) / tied
    by_kind = (flags["count"] * flags.p_value.map(taken)).groupby(flags.kind).sum().round()
    return {
        str(kind): int(count) for kind, count in by_kind.sort_values(ascending=False, kind="stable").items() if count
    }
