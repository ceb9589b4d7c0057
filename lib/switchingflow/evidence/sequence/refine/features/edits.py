"""Would the sequence be likelier had a step been added, dropped, moved or repeated here? By counts of steps."""

from __future__ import annotations

import numpy as np

from switchingflow.evidence.sequence.refine import contexts
from switchingflow.evidence.sequence.refine.contexts import leap, step
from switchingflow.evidence.sequence.refine.features.base import (
    Batch,
    feature_group,
    log_of,
    names_around,
    scarcity,
    side_by_side,
)

# Each is a step as shifts from the target. These were taken; the EDITED ones would be, after an edit.
TAKEN = {"last": (-3, -2, -1), "own": (-2, -1, 0), "next": (-1, 0, 1), "later": (0, 1, 2)}
EDITED = {
    "bypass": (-2, -1, 1),
    "after_bypass": (-1, 1, 2),
    "without_last": (-3, -2, 0),
    "without_next": (-1, 0, 2),
    "back_to_last": (-2, 0, -1),
    "back_from_next": (-1, 1, 0),
    "last_to_next": (0, -1, 1),
    "on_from_own": (1, 0, 2),
}
MEASURES = ("pair", "triple", "pair_scarcity", "triple_scarcity")
RATIOS = (
    "deleted",
    "detour",
    "skipped",
    "bridged",
    "early",
    "late",
    "long_context",
    "long_scarcity",
    "long_support",
    "pair_support",
    "triple_support",
)
LONGEST_BLOCK = 8  # a planted block of four may come again up to three events later


@feature_group(
    *(f"step_{name}_{measure}" for name in TAKEN | EDITED for measure in MEASURES), *(f"edit_{name}" for name in RATIOS)
)
def steps(batch: Batch) -> np.ndarray:
    window, at = batch.window, {shift: batch.window[shift] for shift in range(-4, 3)}
    popularity = {
        shift: batch.estimate(step(at[shift]), 1 / batch.vocabulary.size).probability for shift in range(-1, 3)
    }
    # Nothing is known past the end of a sequence that may go on.
    known = {shift: window.inside(shift - batch.tables.shape.complete * (shift > 0)) for shift in range(-1, 3)}
    columns, estimates, by_pair, by_triple = [], {}, {}, {}
    for name, shifts in (TAKEN | EDITED).items():
        first, second, third = (at[shift] for shift in shifts)
        own, exists = name in TAKEN and window.in_sample(shifts[-1]), known[shifts[-1]] & known[max(shifts)]
        pair = batch.estimate(step(second, third), popularity[shifts[-1]], own)
        triple = batch.estimate(step(first, second, third), pair.probability, own)
        estimates[name], by_pair[name], by_triple[name] = (
            (pair, triple),
            *(log_of(each.probability) * exists for each in (pair, triple)),
        )
        columns += [by_pair[name], by_triple[name], scarcity(pair.seen) * exists, scarcity(triple.seen) * exists]

    pair, triple = estimates["own"]
    long = batch.estimate(step(*(at[shift] for shift in range(-4, 1))), triple.probability, window.in_sample())
    skipped = batch.estimate(leap(at[-1], at[0]), popularity[0])
    bridged = batch.estimate(leap(at[-1], at[1]), popularity[1], window.in_sample(1))
    taken = by_triple["own"] + by_triple["next"]
    ratios = {
        "deleted": by_triple["bypass"] + by_triple["after_bypass"] + log_of(popularity[0]) - taken - by_triple["later"],
        "detour": by_pair["bypass"] - by_pair["next"],
        "skipped": log_of(skipped.probability) - by_pair["own"],
        "bridged": (log_of(bridged.probability) + log_of(popularity[0]) - by_pair["own"] - by_pair["next"]) * known[1],
        "early": (
            by_triple["bypass"] + by_triple["back_from_next"] + by_triple["on_from_own"] - taken - by_triple["later"]
        )
        * known[1],
        "late": (
            by_triple["without_last"]
            + by_triple["back_to_last"]
            + by_triple["last_to_next"]
            - taken
            - by_triple["last"]
        )
        * known[-1],
        "long_context": log_of(long.probability),
        "long_scarcity": scarcity(long.seen),
        "long_support": scarcity(long.total),
        "pair_support": scarcity(pair.total),
        "triple_support": scarcity(triple.total),
    }
    return side_by_side([*columns, *(np.clip(ratios[name], -16, 16) for name in RATIOS)])


@feature_group("repeated_block", "echo", "echoed")
def repeats(batch: Batch) -> np.ndarray:
    """The longest block here that also stands a little earlier, whether they touch, and the same for later."""
    chains = batch.timelines.chains(3 * LONGEST_BLOCK)
    ids, positions, found = chains.ids, chains.positions, np.zeros((3, chains.n_events), np.float32)
    block, echo, echoed = found
    for lag in range(1, LONGEST_BLOCK + 1):
        same = (ids == np.roll(ids, lag)) & (positions >= lag)
        runs = np.cumsum(~same)
        lengths = np.bincount(runs, same)[runs] * same
        np.maximum(block, np.minimum(lengths, 4), out=block)
        np.maximum(echo, (lengths >= lag) * np.log1p(lag), out=echo)
        np.maximum(echoed, np.roll(np.minimum(lengths, 4), -lag), out=echoed)
    return found.T[chains.targets]


@feature_group("absent_before", "present_before", "absent_after", "present_after")
def precedence(batch: Batch) -> np.ndarray:
    assert batch.tables.precedence
    largest, _ = batch.tables.precedence.strangest(batch.timelines)
    return np.minimum(largest, 7).reshape(len(largest), -1)


@feature_group("count_in_case", "count_scarcity", "case_distance")
def make_up(batch: Batch) -> np.ndarray:
    assert batch.tables.variants
    found = batch.estimate(contexts.count_conditional(batch.window), 0.05, batch.window.in_sample())
    distances = batch.tables.variants.distances(batch.timelines)[batch.timelines.owners[batch.targets]]
    return np.column_stack([log_of(found.probability), scarcity(found.seen), distances])


NEARBY = ("step_own_triple", "edit_deleted", "absent_before", "present_before")
RADII = (4,)  # an edit disturbs only the steps next to it


@feature_group(*names_around(NEARBY, RADII))
def nearby(batch: Batch) -> np.ndarray:
    return batch.around(NEARBY, RADII)
