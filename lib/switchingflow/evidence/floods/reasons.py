"""Why an event counts as part of a flood."""

from __future__ import annotations

import functools

import numpy as np

from switchingflow.data.histories import SECOND
from switchingflow.data.sequences import Timelines
from switchingflow.evidence.floods.model import ONE_ACTION, Bursts, FloodModel
from switchingflow.evidence.words import duration


def _most_within(ticks: np.ndarray, span: int) -> int:
    return int((np.searchsorted(ticks, ticks + span, side="right") - np.arange(len(ticks))).max(initial=0))


def flood_reasons(model: FloodModel, timelines: Timelines, events: np.ndarray) -> list[str]:
    t, found, owners = timelines, model.bursts(timelines), timelines.owners
    is_known, is_flood = t.is_known, found.excess.max(axis=1) > 2

    @functools.cache
    def reason(first: int, last: int, by_action: bool) -> str:
        own = np.arange(t.offsets[owners[first]], t.offsets[owners[first] + 1])
        own = own[t.ids[own] == t.ids[first]] if by_action else own
        ticks = t.times if model.clock.period else np.arange(t.n_events)
        inside = (ticks[own] >= ticks[first]) & (ticks[own] <= ticks[last])
        others, span = own[~inside & is_known[own] & ~(is_flood & t.is_target)[own]], ticks[last] - ticks[first]
        most = _most_within(np.sort(ticks[others]), span)
        when = "at other times" if (ticks[others] > ticks[last]).any() else "before"
        length = duration(max(span / SECOND, 1)) if model.clock.period else f"{span + 1:,} events"
        what = "of this action" if by_action else "events"
        return f"{inside.sum():,} {what} in {length}; {f'at most {most:,}' if most else 'none'} {when}"

    return list(map(reason, *(each.tolist() for each in windows_of(found, events))))


def windows_of(found: Bursts, events: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first and last event of each one's flood, and whether only those of its action are counted."""
    # The count of one action says more, where that action is most of the flood.
    by_action = 2 * np.log(found.excess[events, ONE_ACTION]) > np.log(found.excess[events].max(axis=1))
    views = np.where(by_action, ONE_ACTION, 1 - ONE_ACTION)
    return found.first[events, views], found.last[events, views], by_action
