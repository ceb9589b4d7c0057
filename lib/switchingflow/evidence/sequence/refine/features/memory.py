"""What the user's own other events say."""

from __future__ import annotations

import numpy as np

from switchingflow.data.sequences import NOT_IN_HISTORY
from switchingflow.evidence.sequence.refine.features.base import Batch, feature_group
from switchingflow.kernels.features import memory_features

LIFTS = ("own_lift", "history_lift", "lift_within_32", "lift_beyond_32", "lift_within_128", "lift_beyond_128")
SWITCHES = ("own", "own_before_input", "room_before", "room_after")
COUNTS = tuple(f"log_{name}" for name in memory_features.NAMES)


@feature_group(*LIFTS, "any_own_beyond_32", *(f"any_{name}" for name in SWITCHES), *COUNTS)
def memory(batch: Batch) -> np.ndarray:
    t = batch.timelines
    matrix = memory_features.memory_counts(t.offsets, t.ids, t.roles)
    counts = dict(zip(memory_features.NAMES, matrix.T))

    def lift(own: np.ndarray, events: np.ndarray) -> np.ndarray:
        return np.log((own + 0.2) / (events * batch.chance + 0.2))

    own, others = counts["own"], counts["others"]
    # The training log has no history apart from itself. The classifier expects one, so the far events stand in.
    in_sample, long = t.history_index[batch.targets] != NOT_IN_HISTORY, others > 4 * counts["events_within_32"]
    counts["own_before_input"][in_sample] = (own - long * counts["own_within_32"])[in_sample]
    counts["before_input"][in_sample] = (others - long * counts["events_within_32"])[in_sample]
    lifts = [lift(own, others), lift(counts["own_before_input"], counts["before_input"])]
    for ring in (32, 128):
        inside, events = counts[f"own_within_{ring}"], counts[f"events_within_{ring}"]
        lifts += [lift(inside, events), lift(own - inside, others - events)]
    switches = [own - counts["own_within_32"], *(counts[name] for name in SWITCHES)]
    return np.column_stack([*lifts, *np.minimum(switches, 1), np.log1p(matrix)])
