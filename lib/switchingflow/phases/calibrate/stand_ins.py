"""Held-out events, rearranged as production will bring them: a day at a time, and from users who have no history."""

from __future__ import annotations

import numpy as np

from switchingflow.calibration import groups
from switchingflow.data.histories import gaps_of
from switchingflow.data.sequences import NO_GAP, Timelines, offsets_of, ranges
from switchingflow.evidence.sequence.refine import examples
from switchingflow.kernels.support import rng

# The shortest in each band of `groups.calibration_bands`, whose single events score highest with so little context;
# and two from the middle of a band, where there is room for a run.
NEWCOMER_LENGTHS = (*groups.LENGTH_STARTS.tolist(), groups.VERY_LONG, 7, 20)
# With this many real new users in a band, none are made up.
FEWEST_NEWCOMER_USERS = 50
# Flags come in clumps, so a band gets this many made-up users even if they exceed its budget of events.
FEWEST_MADE_UP = 20
# As many as the shipped DAG gives.
CONTEXT_DAYS = 14
# Each day needs its own copy of the user's history. Reading this many such events takes as long as scoring one.
HISTORY_PER_TARGET = 50


def newcomers(held_out: Timelines, budget: int) -> list[Timelines]:
    """Held-out events cut into users with no history, of the lengths at which too few real new users were held out."""
    is_new, found = held_out.count(held_out.is_target) == held_out.lengths, []
    for length in NEWCOMER_LENGTHS:
        band = groups.calibration_bands(np.array([length]))
        if (groups.calibration_bands(held_out.lengths[is_new]) == band).sum() < FEWEST_NEWCOMER_USERS:
            cut = examples.as_newcomers(held_out, length)
            cut = cut.select(np.flatnonzero(groups.calibration_bands(cut.lengths) == band))
            stride = cut.n_events // max(budget, FEWEST_MADE_UP * length) + 1
            found += [cut.select(np.arange(0, len(cut), stride))] if len(cut) else []
    return found


def unfinished(held_out: Timelines, budget: int, seed: int) -> list[Timelines]:
    """Real new users, stopped at random events. Without dates they are held out whole, so none is under way."""
    users = held_out.select(np.flatnonzero(held_out.count(held_out.is_target) == held_out.lengths))
    stops = np.flatnonzero(users.remaining > 0)
    owners, lengths = users.owners[stops], users.positions[stops] + 1
    order = np.argsort(rng.uniforms(users.keys[owners], lengths, rng.salt(seed, "unfinished")), kind="stable")
    chosen = np.sort(order[np.cumsum(lengths[order]) <= budget])
    owners, lengths = owners[chosen], lengths[chosen]
    return [users.gather(ranges(users.offsets[owners], lengths), lengths, users.keys[owners])] if len(chosen) else []


def days(held_out: Timelines, context_days: int, budget: int, seed: int) -> Timelines:
    """Users' days, drawn at random, each after the history and its context, and with nothing after it.

    The context is scored too, as in detection. A user who was held out for one day only is such a day already. Without
    context, a new user's later day is left out: it looks like a user who began in the middle, which is an outlier.
    """
    targets, day = held_out.targets, groups.days_of(held_out)
    owners, n_stored = held_out.owners[targets], held_out.count(~held_out.is_target)
    # One ascending number for each user's day, with room between users for the context.
    user_day = owners * (np.ptp(day) + context_days + 1) + day - day.min()
    starts = np.flatnonzero(np.diff(user_day, prepend=-1))
    ends, users = np.append(starts[1:], len(targets)), owners[starts]
    firsts = np.searchsorted(user_day, user_day[starts] - context_days)

    is_useful = ~groups.is_one_day(held_out)[starts] & (firsts < starts if context_days else n_stored[users] > 0)
    draws = rng.uniforms(held_out.keys[users], day[starts], rng.salt(seed, "days", context_days))
    order = np.flatnonzero(is_useful)[np.argsort(draws[is_useful], kind="stable")]
    costs = (ends - firsts + n_stored[users] // HISTORY_PER_TARGET)[order]
    chosen = np.sort(order[offsets_of(costs)[:-1] < budget])

    users, n_judged = users[chosen], (ends - firsts)[chosen]
    parts = np.column_stack([held_out.offsets[users], targets[firsts[chosen]]])
    events = ranges(parts.ravel(), np.column_stack([n_stored[users], n_judged]).ravel())
    cut = held_out.gather(events, n_stored[users] + n_judged, held_out.keys[users])
    # The first event now follows the history, after a longer pause.
    return cut.replace(gaps=np.where(cut.gaps == NO_GAP, cut.gaps, gaps_of(cut.times, cut.offsets)))
