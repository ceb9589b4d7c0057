"""The classifier's inputs."""

from __future__ import annotations

import numpy as np

from switchingflow.kernels import memory_features, smoothing
from switchingflow.refine.associations import Associations
from switchingflow.sequences import NOT_COUNTED, Timelines, offsets_of
from switchingflow.vocabulary import Vocabulary

COLUMN = {name: i for i, name in enumerate(memory_features.NAMES)}
N_ACTION_STATISTICS = 2  # the last of the pair features
RADII = np.array([3, 12, 48])


def features(
    timelines: Timelines, surprise: np.ndarray, vocabulary: Vocabulary, associations: Associations, seed: int
) -> np.ndarray:
    """float32 [targets, features]; the first is `surprise`, the null model's."""
    targets = timelines.targets
    actions = timelines.actions[targets]
    which = timelines.ids[targets][:, None] == associations.identified
    is_identified = which.any(axis=1)
    gamma = np.where(is_identified, which @ associations.identified_gamma, vocabulary.gamma[actions]).astype(np.float32)
    pooled = actions == vocabulary.pooled
    # A pooled action is one of many, each about as likely as an action seen once.
    chance = np.where(pooled, np.float32(1 / (vocabulary.counts.sum() + 1)), gamma)
    counts = memory_features.memory_counts(timelines.offsets, timelines.ids, timelines.roles)

    def column(name: str) -> np.ndarray:
        return counts[:, COLUMN[name]]

    def lift(own: np.ndarray, events: np.ndarray) -> np.ndarray:
        return np.log((own + 0.2) / (events * chance + 0.2))

    own, others = column("own"), column("others")
    # The training log has no history apart from itself. The classifier expects one, so the far events stand in.
    counted, long = timelines.origins[targets] != NOT_COUNTED, others > 4 * column("events_within_32")
    column("own_before_input")[counted] = (own - long * column("own_within_32"))[counted]
    column("before_input")[counted] = (others - long * column("events_within_32"))[counted]
    taste = [lift(own, others), lift(column("own_before_input"), column("before_input"))]
    for ring in (32, 128):
        inside, events = column(f"own_within_{ring}"), column(f"events_within_{ring}")
        taste += [lift(inside, events), lift(own - inside, others - events)]
    pairs, by_taste, by_walk, *more = associations.features(timelines, seed)
    pairs[is_identified, -N_ACTION_STATISTICS:] = 0
    surprise = np.clip(surprise, -12, 12).astype(np.float32)
    core = np.column_stack(
        [
            surprise,
            taste[0],
            taste[1],
            taste[5],
            np.minimum(own - column("own_within_32"), 1),
            by_taste[:, 8],
            by_walk[:, 3],
            np.log(chance),
        ]
    )
    around = smoothing.surroundings(core, offsets_of(timelines.count(timelines.is_target)), RADII)
    singles = [
        pooled,
        np.minimum(own, 1),
        np.minimum(column("own_before_input"), 1),
        np.minimum(column("room_before"), 1),
        np.minimum(column("room_after"), 1),
    ]
    return np.column_stack(
        [core, *taste[2:5], *singles, np.log1p(counts), pairs, by_taste, by_walk, *more, around, which]
    )
