"""Each attribute column: as context for the action, and judged against the action and the user's habits."""

from __future__ import annotations

import functools

import numpy as np

from switchingflow.data.sequences import NO_VALUE
from switchingflow.evidence.sequence.refine import contexts
from switchingflow.evidence.sequence.refine.contexts import Estimate
from switchingflow.evidence.sequence.refine.features import owner
from switchingflow.evidence.sequence.refine.features.base import (
    Batch,
    feature_group,
    log_of,
    names_around,
    scarcity,
    side_by_side,
)
from switchingflow.kernels.features import lookup
from switchingflow.kernels.features.ownership import RECALL
from switchingflow.limits import MAX_ATTRIBUTES

MEASURES = (
    *(
        "overall",
        "by_action",
        "by_step",
        "by_last_value",
        "by_other_columns",
        "action_by_value",
        "action_by_last_value",
    ),
    *("scarcity", "scarcity_by_action", "by_user", "by_history", "by_user_and_action", "missing", "as_last", "as_next"),
)
CHANGES = ("new_for_user", "change_rate", "changes", "by_change_rate", "first_change")
PRIOR_CHANGES = 0.5  # Jeffreys' prior for a rate
NEARBY = ("by_action", "by_history")
RADII = (8,)  # about a short session


def _describe(batch: Batch, column: int) -> np.ndarray:
    t, window, events = batch.timelines, batch.window, np.arange(batch.timelines.n_events)
    asked, values = contexts.attribute_conditionals(window, column), np.ascontiguousarray(t.attributes[:, column])

    def estimate(name: str, backoff: np.ndarray | float) -> Estimate:
        return batch.estimate(asked[name], backoff, window.in_sample())

    def by_others(ids: np.ndarray) -> np.ndarray:
        return owner.recalled(batch, ids, np.ones(t.n_events), events, events + 1)[batch.targets]

    def habit(own: np.ndarray, others: np.ndarray) -> np.ndarray:
        return (own + by_action.probability) / (others + 1)

    overall = estimate("overall", 1e-3)
    by_action = estimate("by_action", overall.probability)
    by_context = [
        estimate(name, by_action.probability).probability for name in ("by_step", "by_last_value", "by_other_columns")
    ]
    usual = np.exp(batch["step_own_pair"])
    actions = [estimate(name, usual).probability / usual for name in ("action_by_value", "action_by_last_value")]
    habits = [
        habit(found[:, RECALL.own], found[:, RECALL.others])
        for found in (by_others(values), owner.from_stored(batch, values))
    ]
    habits.append(habit(*(by_others(ids)[:, RECALL.own] for ids in (lookup.extended(t.ids, values), t.ids))))
    own = values[batch.targets]
    return side_by_side(
        [
            *map(log_of, (overall.probability, by_action.probability, *by_context, *actions)),
            *(scarcity(found.seen) for found in (overall, by_action)),
            *map(log_of, habits),
            *(own == other for other in (NO_VALUE, window.attribute(column, -1), window.attribute(column, 1))),
        ]
    )


def _changes(batch: Batch, column: int) -> np.ndarray:
    """A new value says much of a user who never has new ones, and little of one who has them every session."""
    t, values = batch.timelines, np.ascontiguousarray(batch.timelines.attributes[:, column])
    known, owners = owner.known_events(batch), t.owners[batch.targets]
    found = owner.from_stored(batch, values)
    is_new = (found[:, RECALL.own] == 0) & (found[:, RECALL.others] > 0)
    keys = lookup.extended(t.owners[known], values[known])
    distinct = np.bincount(t.owners[known][np.unique(keys, return_index=True)[1]], minlength=len(t))[owners]
    # The first value is no change. Nor does the value in question count, or it would vouch for itself.
    changes = np.maximum(distinct - 1 - (is_new & known[batch.targets]), 0)
    rate = np.log((changes + PRIOR_CHANGES) / (t.count(known)[owners] + 1))
    return np.column_stack([is_new, rate, np.log1p(changes), is_new * rate, is_new & (changes == 0)])


def _declare_changes(column: int) -> tuple[str, ...]:
    names = (f"attribute_{column}_{name}" for name in CHANGES)
    return feature_group(*names)(functools.partial(_changes, column=column)).names


def _declare(column: int) -> list[str]:
    own, nearby = ([f"attribute_{column}_{name}" for name in names] for names in (MEASURES, NEARBY))
    feature_group(*own)(functools.partial(_describe, column=column))
    feature_group(*names_around(nearby, RADII))(lambda batch: batch.around(nearby, RADII))
    return [*own, *names_around(nearby, RADII)]


NAMES = [_declare(column) for column in range(MAX_ATTRIBUTES)]
CHANGE_NAMES = [_declare_changes(column) for column in range(MAX_ATTRIBUTES)]
