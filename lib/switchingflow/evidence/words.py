"""Why an event counts as a flood, or its value as odd."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from switchingflow.data.histories import SECOND
from switchingflow.data.sequences import Timelines
from switchingflow.evidence.floods.model import ONE_ACTION, FloodModel
from switchingflow.evidence.magnitudes import Magnitudes
from switchingflow.kinds import FLOOD, VALUE


def duration(seconds: float) -> str:
    size, unit = next(
        (each for each in ((86400, "days"), (3600, "hours"), (60, "minutes")) if seconds >= 2 * each[0]), (1, "seconds")
    )
    return f"{seconds / size:,.{0 if seconds >= 10 else 1}f} {unit}"


def _most_within(ticks: np.ndarray, span: int) -> int:
    return int((np.searchsorted(ticks, ticks + span, side="right") - np.arange(len(ticks))).max(initial=0))


def _flood_reasons(model: FloodModel, timelines: Timelines, events: np.ndarray) -> list[str]:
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

    # The count of one action says more, where that action is most of the flood.
    by_action = 2 * np.log(found.excess[events, ONE_ACTION]) > np.log(found.excess[events].max(axis=1))
    views = np.where(by_action, ONE_ACTION, 1 - ONE_ACTION)
    return list(
        map(reason, found.first[events, views].tolist(), found.last[events, views].tolist(), by_action.tolist())
    )


def _number(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,.15g}"


def _value_reasons(model: Magnitudes, timelines: Timelines, events: np.ndarray, names: Sequence[str]) -> list[str]:
    surprises, ranges = zip(*(model.value_surprises(timelines, column) for column in range(len(model.values))))
    found = []
    for event, column in zip(events.tolist(), np.array(surprises)[:, events].argmax(axis=0).tolist()):
        value, (low, high) = timelines.values[event, column], ranges[column][:, event]
        usual = " to ".join(dict.fromkeys(_number(end, 3) for end in (low, high)))
        side = "high" if value > high else "low"
        found.append(f"{names[column]} {_number(value, 12)} is {side} for this user and action; usually {usual}")
    return found


def reasons(
    model: Magnitudes, timelines: Timelines, events: np.ndarray, kinds: np.ndarray, columns: Sequence[str]
) -> np.ndarray:
    """For these events of whole timelines; None for other kinds. `columns` names the values."""
    users, owners = np.unique(timelines.owners[events], return_inverse=True)
    theirs, found = timelines.select(users), np.full(len(events), None, object)
    events = theirs.offsets[owners] + events - timelines.offsets[users][owners]
    if model.floods and (own := kinds == FLOOD).any():
        found[own] = _flood_reasons(model.floods, theirs, events[own])
    if (own := kinds == VALUE).any():
        found[own] = _value_reasons(model, theirs, events[own], columns or ["the value"] * len(model.values))
    return found
