"""Plants outliers of several kinds among the targets of timelines, to train the classifier and to evaluate."""

from __future__ import annotations

import numpy as np

from switchingflow.data.sequences import NO_STATE, NOT_IN_HISTORY, Timelines, ranges

SHORTEST_RUN, LONGEST_RUN = 5, 100


def _replaced(timelines: Timelines, events: np.ndarray, ids: np.ndarray) -> tuple[Timelines, np.ndarray]:
    """A draw of the action that was there already changes nothing, and is no outlier."""
    changed = ids != timelines.ids[events]
    events = events[changed]
    new_ids, history_index, states = timelines.ids.copy(), timelines.history_index.copy(), timelines.states.copy()
    new_ids[events], history_index[events], states[events] = ids[changed], NOT_IN_HISTORY, NO_STATE
    planted = np.zeros(timelines.n_events, bool)
    planted[events] = True
    return timelines.replace(ids=new_ids, history_index=history_index, states=states), planted


def _drawn(timelines: Timelines, rate: float, random: np.random.Generator) -> np.ndarray:
    targets = timelines.targets
    return targets[random.random(len(targets)) < rate]


def replace(
    timelines: Timelines, pool: np.ndarray, rate: float, random: np.random.Generator
) -> tuple[Timelines, np.ndarray]:
    """Replaces targets by draws from a pool of ids. Returns timelines still to be encoded, and the planted events."""
    events = _drawn(timelines, rate, random)
    return _replaced(timelines, events, random.choice(pool, len(events)))


def insert(
    timelines: Timelines, pool: np.ndarray, rate: float, random: np.random.Generator
) -> tuple[Timelines, np.ndarray]:
    """Puts a draw from the pool after some targets."""
    copies = np.ones(timelines.n_events, np.int64)
    copies[_drawn(timelines, rate, random)] = 2
    sources = np.repeat(np.arange(timelines.n_events), copies)
    longer = timelines.gather(sources, timelines.count(copies), timelines.keys)
    added = np.flatnonzero(np.diff(sources, prepend=-1) == 0)
    return _replaced(longer, added, random.choice(pool, len(added)))


def take_over(
    timelines: Timelines, donors: Timelines, rate: float, random: np.random.Generator, length: int | None = None
) -> tuple[Timelines, np.ndarray]:
    """Overwrites runs of targets with runs from other users' targets, about `rate` of them in all."""
    donors = donors.where(donors.is_target)
    targets, n_targets = timelines.targets, timelines.count(timelines.is_target)
    n_draws = int(len(targets) * rate) + 1
    wanted = np.exp(random.uniform(np.log(SHORTEST_RUN), np.log(LONGEST_RUN + 1), n_draws)).astype(np.int64)
    hosts = timelines.owners[random.choice(targets, n_draws)]
    givers = donors.owners[random.integers(donors.n_events, size=n_draws)]
    lengths = np.minimum(np.minimum(length or wanted, n_targets[hosts]), donors.lengths[givers])
    usable = (timelines.keys[hosts] != donors.keys[givers]) & (lengths >= (length or 2))
    usable &= np.cumsum(lengths * usable) - lengths < len(targets) * rate
    hosts, givers, lengths = hosts[usable], givers[usable], lengths[usable]
    into = (np.cumsum(n_targets) - n_targets)[hosts] + random.integers(n_targets[hosts] - lengths + 1)
    taken = donors.offsets[givers] + random.integers(donors.lengths[givers] - lengths + 1)
    events, firsts = np.unique(targets[ranges(into, lengths)], return_index=True)
    return _replaced(timelines, events, donors.ids[ranges(taken, lengths)][firsts])
