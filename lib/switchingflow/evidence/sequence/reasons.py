"""A few words on why an event was flagged, by its kind."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from switchingflow import kinds
from switchingflow.data.histories import SECOND
from switchingflow.data.sequences import Timelines
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.evidence.sequence.refine.contexts import Window
from switchingflow.evidence.sequence.refine.features import Batch, timing
from switchingflow.evidence.sequence.refine.precedence import ABSENT, PRESENT
from switchingflow.evidence.sequence.refine.tables import Tables
from switchingflow.evidence.words import LONGEST_NAME, duration
from switchingflow.kernels.features.memory_features import AT, memory_counts
from switchingflow.kernels.features.precedence import AFTER, BEFORE

LONG_HISTORY = 10  # events; with fewer, it says nothing that an action is rare among them
RARE_FOR_USER = 50  # an action is rare for a user at one in this many events
NOTABLY_RARER = 1.5  # a smaller factor would read "1x less likely"
MOST_SURPRISE = 13.8  # a million times less likely; no log supports more
RARE_CHANGE = -3.0  # log rate: the user has a new value less than once in twenty events
ODD_HOUR = -1.0  # log lift: the hours around it hold about a third of an even share of the user's events
USUALLY = 2.0  # the surprise at which an action's company counts as a rule: it fails in one case of seven


class Circumstances(NamedTuple):
    """Of one event. Actions are quoted, or empty where there is none or it has no name."""

    kind: int
    rarer: float  # how many times less likely it is here than overall
    own: int  # of the user's other events, those with this action
    others: int
    previous: str
    following: str
    usually_before: str  # and is missing
    usually_after: str
    never_before: str  # and is there
    never_after: str
    attribute: str
    timing: str
    hour: str


def reasons(
    vocabulary: Vocabulary,
    tables: Tables | None,
    seed: int,
    timelines: Timelines,
    kind: np.ndarray,
    surprise: np.ndarray,
    attributes: Mapping[str, Sequence[str | None]],
) -> list[str]:
    """For each target. `attributes` has the text of their values, by column."""
    targets, complete = timelines.targets, bool(tables and tables.shape.complete)

    def quoted(codes: np.ndarray) -> list[str]:
        return [
            f"'{str(vocabulary.names[code])[:LONGEST_NAME]}'" if 0 <= code < vocabulary.pooled else ""
            for code in codes.tolist()
        ]

    counts, window = (
        memory_counts(timelines.offsets, timelines.ids, timelines.roles).astype(np.int64),
        Window(timelines, targets),
    )
    rules = [[""] * len(targets)] * 4
    if tables and tables.precedence:
        surprises, codes = tables.precedence.strangest(timelines)
        codes[(surprises < USUALLY) | (codes == window[0][:, None, None])] = -1
        rules = [quoted(codes[:, side, state]) for state in (ABSENT, PRESENT) for side in (BEFORE, AFTER)]
    batch = tables and Batch(timelines, surprise, vocabulary, tables, seed)
    columns = [
        kind.tolist(),
        np.exp(np.minimum(surprise, MOST_SURPRISE)).tolist(),
        counts[:, AT.own].tolist(),
        (counts[:, AT.others] * (not complete)).tolist(),  # a case has no habits
        *(quoted(window[shift]) for shift in (-1, 1)),
        *rules,
        _attribute_reasons(batch, attributes) if batch and (kind == kinds.ATTRIBUTE).any() else [""] * len(targets),
        _timing_reasons(batch) if batch and (kind == kinds.TIMING).any() else [""] * len(targets),
        _hour_reasons(batch) if batch and batch.tables.shape.pause and not complete else [""] * len(targets),
    ]
    return [_reason(Circumstances(*each)) for each in zip(*columns)]


def _attribute_reasons(batch: Batch, attributes: Mapping[str, Sequence[str | None]]) -> list[str]:
    def by_column(measure: str) -> np.ndarray:
        return batch.matrix(f"attribute_{column}_{measure}" for column in range(len(attributes)))

    for_step = np.min(
        [by_column(name) for name in ("by_action", "by_step", "by_last_value", "by_other_columns")], axis=0
    )
    for_user, found = by_column("by_user"), []
    by_change_rate = np.zeros(for_user.shape)
    if not batch.tables.shape.complete:
        # The rest of a session shares its value, so only the history can tell that the user never had it.
        by_change_rate = by_column("by_change_rate")
        for_user = np.minimum(for_user, by_change_rate)
    is_new, never = (by_column(name) == 1 for name in ("scarcity", "scarcity_by_action"))
    for event, column in enumerate(np.minimum(for_step, for_user).argmin(axis=1)):
        name, at = list(attributes)[column], (event, column)
        value = attributes[name][event]
        if value is None:
            found.append(f"{name} is missing, which is unusual here")
            continue
        if is_new[at]:
            how = "is new"
        elif by_change_rate[at] < RARE_CHANGE:
            how = "is new for this user"
        elif never[at]:
            how = "never does this step"
        else:
            how = "is unusual for this user" if for_user[at] < for_step[at] - 1 else "rarely does this step"
        found.append(f"{name} {value[:LONGEST_NAME]} {how}")
    return found


def _timing_reasons(batch: Batch) -> list[str]:
    whom = np.where(batch["gap_by_user"] < batch["gap_by_step"], "user", "step")
    gaps = np.maximum(batch.timelines.gaps[batch.targets], 0)
    return [f"{duration(gap)} after the event before, which is unlike this {each}" for gap, each in zip(gaps, whom)]


def _hour_reasons(batch: Batch) -> list[str]:
    minutes = batch.timelines.times[batch.targets] // (60 * SECOND) % (24 * 60)
    # By the narrowest window, since a wide one around 03:00 reaches into an ordinary morning.
    is_odd = batch[timing.hour_habits.names[0]] < ODD_HOUR
    return [
        f"at {minute // 60:02}:{minute % 60:02} UTC, an hour at which this user is rarely active" if odd else ""
        for minute, odd in zip(minutes.tolist(), is_odd)
    ]


def _rarity(c: Circumstances) -> list[str]:
    parts = (
        [f"{c.rarer:,.0f}x less likely {f'after {c.previous}' if c.previous else 'here'} than overall"]
        if c.rarer >= NOTABLY_RARER
        else []
    )
    if c.own == 0 and c.others:
        parts.append(
            f"in none of this user's {c.others:,} other events"
            if c.others > 1
            else "unlike this user's one other event"
        )
    elif c.others >= LONG_HISTORY and c.own * RARE_FOR_USER <= c.others:
        parts.append(f"only {c.own:,} of this user's {c.others:,} other events")
    return parts


def _reason(c: Circumstances) -> str:
    after = f" after {c.previous}" if c.previous else " here"
    missing = c.usually_before and f"{c.usually_before} usually comes before this"
    between = f"{c.previous} usually leads straight to {c.following}" if c.previous and c.following else ""
    match c.kind:
        case kinds.INSERT:
            parts = ["an extra event", *_rarity(c)]
        case kinds.NOVEL:
            parts = ["a rare or new action", *_rarity(c)]
        case kinds.DETOUR:
            parts = ["a side step: the sequence goes on as if it had not happened", between]
        case kinds.SKIP:
            parts = [f"a step seems to be missing{after}", missing]
        case kinds.ORDER:
            late = c.never_before and f"{c.never_before} rarely comes before this"
            parts = ["out of order", missing or late or (c.never_after and f"{c.never_after} rarely comes after this")]
        case kinds.REPEAT:
            parts = ["repeats what came just before"]
        case kinds.RUN:
            parts = ["part of a run unlike this user's other events", *_rarity(c)]
        case kinds.START:
            parts = ["cases rarely start with this", missing]
        case kinds.END:
            parts = ["cases rarely end here", c.usually_after and f"{c.usually_after} usually follows"]
        case kinds.MAKE_UP:
            parts = [
                f"the case has this action {f'{c.own + 1:,} times' if c.own else 'once'}, which is unusual for its kind"
            ]
        case kinds.ATTRIBUTE:
            parts = [c.attribute]
        case kinds.TIMING:
            parts = [c.timing]
        case _:
            parts = _rarity(c)
    return "; ".join(filter(None, [*parts, c.hour])) or "fits the events around it less well than most"
