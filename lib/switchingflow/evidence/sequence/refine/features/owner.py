"""Is this the user, or an impostor? By memory without the events in question, so that no run vouches for itself."""

from __future__ import annotations

import numpy as np
import scipy.special

from switchingflow.data.counts import FIXED_POINT
from switchingflow.data.sequences import offsets_of
from switchingflow.evidence.sequence.refine.features.base import Batch, feature_group, names_around
from switchingflow.kernels.features import ownership
from switchingflow.kernels.features.ownership import RECALL

CHAINS = ("long", "short")
VIEWS = ("stored", "trusted")
SIGNALS = ("unseen", "evidence", "cosine")
RADII = (12, 48, 200)  # events: a short run, a long one and a takeover
PER_EVENT = tuple(f"{view}_{signal}" for view in VIEWS for signal in SIGNALS)


def recalled(
    batch: Batch,
    ids: np.ndarray,
    weights: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
    wanted: np.ndarray | None = None,
    vectors: bool = False,
) -> np.ndarray:
    """[events, RECALL_NAMES]."""
    t, table = batch.timelines, batch.associations.audiences[0]
    table = np.ascontiguousarray(table if vectors and batch.associations.has_vectors else table[:, :0])
    wanted = t.is_target if wanted is None else wanted
    return ownership.recall(
        t.offsets, np.ascontiguousarray(ids), np.asarray(weights, np.float64), wanted, lows, highs, table, t.actions
    )


def _stored_memory(batch: Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stored history; for a user who has none, the events over a third of the sequence away."""
    t, events = batch.timelines, np.arange(batch.timelines.n_events)
    reach = np.repeat(t.lengths // 3 * ~batch.has_history, t.lengths)
    return known_events(batch).astype(np.float64), events - reach, events + reach + 1


def from_stored(batch: Batch, ids: np.ndarray, vectors: bool = False) -> np.ndarray:
    return recalled(batch, ids, *batch.once(_stored_memory), vectors=vectors)[batch.targets]


def stored_classes(batch: Batch, classes: np.ndarray, n_classes: int) -> np.ndarray:
    """[targets, classes]: how many of the events that `from_stored` reads are in each."""
    weights, lows, highs = batch.once(_stored_memory)
    return ownership.recall_classes(batch.timelines.offsets, classes, weights, batch.targets, lows, highs, n_classes)


def known_events(batch: Batch) -> np.ndarray:
    """The mask of events that show each user's habits: the stored ones, or all where too few are stored."""
    return batch.is_stored | np.repeat(~batch.has_history, batch.timelines.lengths)


def _novelty(batch: Batch) -> np.ndarray:
    """For each target: how often its user turns to an action that is nowhere else in their history, bursts apart."""
    t, events = batch.timelines, np.arange(batch.timelines.n_events)
    known = known_events(batch)
    reach = np.repeat(t.count(known) // 8, t.lengths)
    found = recalled(batch, t.ids, known, events - reach, events + reach + 1, wanted=known)
    opens = known & (found[:, RECALL.since_last] > batch.ownership.burst)
    return ((t.count(opens & (found[:, RECALL.own] < 0.5)) + 1) / (t.count(opens) + 2))[t.owners[batch.targets]]


def _signals(batch: Batch, found: np.ndarray, novelty: np.ndarray) -> list[np.ndarray]:
    own, others = found[:, RECALL.own], found[:, RECALL.others]
    weights = np.where(found[:, RECALL.since_last] > batch.ownership.burst, 1, batch.ownership.repeat_weight)
    lift = novelty + (1 - novelty) * (own / batch.chance + 1) / (others + 1)
    return [np.exp(-2 * own), weights * np.clip(-np.log(lift), -2, 4), found[:, RECALL.cosine]]


def _chains(batch: Batch, evidence: np.ndarray) -> dict[str, np.ndarray]:
    shape, found = batch.tables.shape, {}
    opens = batch.opens_session[batch.targets]
    opens[batch.visit_offsets[:-1][np.diff(batch.visit_offsets) > 0]] = True
    for name, (within, between) in zip(CHAINS, (batch.ownership.long_chain, batch.ownership.short_chain)):
        enter, leave = (
            np.where(opens, b, w * (batch.ownership.timed_damping if shape.pause else 1))
            for w, b in zip(within, between)
        )
        found[name] = ownership.impostor_log_odds(
            batch.visit_offsets, batch.ownership.temper * evidence.astype(np.float64), enter, leave
        )
    return found


@feature_group(*PER_EVENT, *(f"{view}_guest_{name}" for view in VIEWS for name in CHAINS), "novelty", "stored_events")
def impostors(batch: Batch) -> np.ndarray:
    """First by the stored history; then also by the input, each event as far as it seemed the owner's."""
    t, events, novelty = batch.timelines, np.arange(batch.timelines.n_events), _novelty(batch)
    found = from_stored(batch, t.ids, vectors=True)
    stored = _, evidence, _ = _signals(batch, found, novelty)
    first = _chains(batch, evidence)

    trust = np.ones(t.n_events)
    trust[batch.targets] = scipy.special.expit(-np.maximum(first["long"], first["short"]) - 2) ** 2
    lows, highs = events - batch.ownership.near, events + batch.ownership.near + 1
    if batch.tables.shape.pause:
        opens = batch.opens_session
        starts, session = np.append(np.flatnonzero(opens), t.n_events), np.cumsum(opens)
        lows, highs = np.minimum(lows, starts[session - 1]), np.maximum(highs, starts[session])
    trusted = _, evidence, _ = _signals(
        batch, recalled(batch, t.ids, trust, lows, highs, vectors=True)[batch.targets], novelty
    )
    odds = np.clip([*first.values(), *_chains(batch, evidence).values()], -14, 10)
    return np.column_stack([*stored, *trusted, *odds, np.log(novelty), np.log1p(found[:, RECALL.others])])


@feature_group(*names_around(PER_EVENT, RADII))
def stretches(batch: Batch) -> np.ndarray:
    return batch.around(PER_EVENT, RADII)


@feature_group("guest_around")
def impostor_around(batch: Batch) -> np.ndarray:
    """The mean of the long chain's log odds within reach."""
    sizes, events = np.diff(batch.visit_offsets), np.arange(len(batch.targets))
    lows = np.maximum(events - batch.ownership.reach, np.repeat(batch.visit_offsets[:-1], sizes))
    highs = np.minimum(events + batch.ownership.reach + 1, np.repeat(batch.visit_offsets[1:], sizes))
    sums = offsets_of(np.rint(batch["trusted_guest_long"] * FIXED_POINT).astype(np.int64))  # the same in any batch
    return ((sums[highs] - sums[lows]) / (highs - lows) / FIXED_POINT)[:, None]
