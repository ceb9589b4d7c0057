"""Which evidence counted how much for an event's score: Shapley values of the families of features."""

from __future__ import annotations

import dataclasses
import math
import re

import numpy as np

from switchingflow.data.sequences import Timelines
from switchingflow.evidence.sequence.refine.classifier import Classifier
from switchingflow.evidence.sequence.refine.examples import BATCH_TARGETS
from switchingflow.evidence.sequence.refine.features import action, edits, memory, owner, surroundings, timing
from switchingflow.evidence.sequence.source import SequenceSource

TYPICAL, NULL_MODEL, MEMORY = "a typical event", "null model", "user's own memory"
FAMILIES = {
    "the action itself": (action.basics, action.identity),
    MEMORY: (memory.memory,),
    "owner or guest": (owner.impostors, owner.stretches, owner.impostor_around),
    "time": (timing.gaps, timing.hour_habits, timing.pace, timing.sessions),
    "make-up of the case": (edits.make_up,),
}
SAMPLE_EVENTS = 2000  # of the held-out events: enough to draw the typical ones from many users
N_TYPICAL = 64  # each is scored once for every subset of the families


def family_of(feature: str) -> str:
    """A mean over the events nearby, or over the session, belongs with what it is a mean of."""
    if feature in surroundings.NAMES:
        feature = re.sub(r"_\d+_(before|after)$", "", feature)
    elif feature.removeprefix("sitting_") in timing.IN_SESSION:
        feature = feature.removeprefix("sitting_")
    if feature == "surprise":
        return NULL_MODEL
    if feature.startswith("attribute_"):
        return "attributes"
    if feature.endswith("_history"):
        return MEMORY
    named = (family for family, groups in FAMILIES.items() if any(feature in group.names for group in groups))
    return next(named, "neighbours and steps")


def _inputs(source: SequenceSource, features: list[str], timelines: Timelines, rows: np.ndarray) -> np.ndarray:
    """The features of the numbered targets, in rising order. Features read their neighbours, so batches stay whole."""
    found, start = [], 0
    for part in timelines.batches(BATCH_TARGETS, timelines.count(timelines.is_target)):
        end = start + len(part.targets)
        if len(own := rows[(rows >= start) & (rows < end)]):
            batch = source.describe(part)[1]
            assert batch
            found.append(batch.matrix(features, own - start))
        start = end
    return np.vstack(found)


def shares_of_score(classifier: Classifier, event: np.ndarray, typical: np.ndarray) -> dict[str, float]:
    """The mean score of the typical events, and what each family adds as it takes this event's values for theirs.

    That is averaged over every order of the families, so the values add up to the event's score.
    """
    families, member = np.unique([family_of(name) for name in classifier.features], return_inverse=True)
    n = len(families)
    chosen = (np.arange(2**n)[:, None] >> np.arange(n)) & 1 == 1
    inputs = np.where(chosen[:, None, member], event, typical).reshape(-1, len(event))
    values = classifier.mixture.score(classifier.log_ratios(inputs))[0].reshape(2**n, -1).mean(axis=1)
    weights, shares = np.array([1 / (n * math.comb(n - 1, size)) for size in range(n)]), {}
    for i, family in enumerate(families):
        without = np.flatnonzero(~chosen[:, i])
        shares[str(family)] = float(weights[chosen[without].sum(axis=1)] @ (values[without + 2**i] - values[without]))
    return {TYPICAL: float(values[0])} | dict(sorted(shares.items(), key=lambda each: -each[1]))


def attribute(
    final: SequenceSource, first: SequenceSource, held_out: Timelines, timelines: Timelines, position: int
) -> dict[str, float]:
    """For the numbered target of timelines that are ready to be scored, under a refined model.

    `first` is the fit without the `held_out` events.
    """
    classifier = final.classifier
    assert classifier
    sample = held_out.thinned(SAMPLE_EVENTS)
    drawn = np.sort(np.random.default_rng(0).permutation(len(sample.targets))[:N_TYPICAL])
    typical = _inputs(first, classifier.features, sample, drawn)
    [event] = _inputs(final, classifier.features, timelines, np.array([position]))
    if (folds := classifier.folds_of(timelines, final.seed)) is not None:
        classifier = dataclasses.replace(classifier, members=classifier.judges(folds[position]))
    return shares_of_score(classifier, event, typical)
