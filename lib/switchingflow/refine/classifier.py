"""Learns, from held-out events and outliers planted among them, the odds that an event was planted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from switchingflow.data import planting
from switchingflow.data.corpus import Workers
from switchingflow.data.sequences import Timelines
from switchingflow.kernels.support import rng
from switchingflow.models.base import NullModel
from switchingflow.refine import network
from switchingflow.refine.associations import Associations
from switchingflow.refine.features import Batch, format_1_names
from switchingflow.stats.metrics import auc

REAL, SWAPPED, IN_RUN, UNIFORM = range(4)
# How common each planted class is taken to be when their likelihood ratios are mixed into one score.
MIXTURE = np.array([0.93, 0.035, 0.035])
ROUND = ("late", "run", "late", "uniform", "insert", "swap", "late", "newcomers")
LATE = 0.75  # of a history
TRAINING_EVENTS, MOST_ROUNDS, KEPT_REAL = 700_000, 3, 0.25
N_FOLDS, FOLD_RUN = 4, 256
BATCH_TARGETS = 20_000


@dataclass(frozen=True)
class Classifier:
    """One network per fold of the held-out events, each trained on the other folds."""

    members: list[network.Layers]
    features: list[str]  # the names of its inputs

    def log_odds(self, inputs: np.ndarray, folds: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The score, and whether a foreign run explains it best. With `folds`, by the member that never saw the row."""
        each = np.stack([network.logits(layers, inputs) for layers in self.members])
        logits = each.mean(axis=0) if folds is None else each[folds, np.arange(len(inputs))]
        odds = (logits[:, 1:] - logits[:, :1]).astype(np.float64)
        return np.logaddexp.reduce(odds, axis=1), odds.argmax(axis=1) == IN_RUN - 1

    def save(self) -> dict[str, np.ndarray]:
        return {f"layer{i}": np.stack(arrays) for i, arrays in enumerate(zip(*self.members))}

    @classmethod
    def load(cls, arrays: dict[str, np.ndarray], features: list[str]) -> Classifier:
        return cls([list(layers) for layers in zip(*(arrays[f"layer{i}"] for i in range(len(arrays))))], features)


def folds_of(held_out: Timelines, seed: int) -> np.ndarray:
    """The fold of each target: by user, and by stretch within a long user."""
    targets = held_out.targets
    draws = rng.uniforms(
        held_out.keys[held_out.owners[targets]], held_out.positions[targets] // FOLD_RUN, rng.salt(seed, "members")
    )
    return (draws * N_FOLDS).astype(np.int64)


def as_newcomers(held_out: Timelines, length: int) -> Timelines:
    """The targets alone, cut into users of this length who have no history."""
    return held_out.where(held_out.is_target).cut(length)


def _planted(held_out: Timelines, kind: str, random: np.random.Generator) -> tuple[Timelines, np.ndarray]:
    targets = held_out.targets
    if kind == "late":  # swaps among recent actions, which their age does not give away
        places = held_out.positions[targets] + 1
        pool = held_out.ids[targets[places >= LATE * held_out.lengths[held_out.owners[targets]]]]
    else:  # the ends of histories may lack whole kinds of action, such as the steps that open a case
        pool = np.append(held_out.ids[targets], random.choice(held_out.ids, len(targets) // 2))
    if kind == "run":
        timelines, planted = planting.take_over(held_out, held_out, 0.15, random)
        return timelines, planted * IN_RUN
    if kind == "uniform":
        timelines, planted = planting.replace(held_out, np.unique(held_out.ids), 0.1, random)
        return timelines, planted * UNIFORM
    if kind == "newcomers":
        held_out = as_newcomers(
            held_out.select(np.flatnonzero(random.random(len(held_out)) < 0.3 + 1 / len(held_out))), 5
        )
    timelines, planted = (planting.insert if kind == "insert" else planting.replace)(held_out, pool, 0.12, random)
    return timelines, planted * SWAPPED


def _examples(number: int, shared: tuple[NullModel, Associations, Timelines, int]) -> list[Any]:
    """Inputs, classes and folds from one planting, without most of the real events."""
    model, associations, held_out, seed = shared
    random = np.random.default_rng([seed, number])
    timelines, classes = _planted(held_out, ROUND[number % len(ROUND)], random)
    timelines = model.vocabulary.encode(timelines)
    classes, folds = classes[timelines.targets], folds_of(timelines, seed)
    kept = (classes != REAL) | (random.random(len(classes)) < KEPT_REAL)
    parts, done = [], 0
    for batch in timelines.batches(BATCH_TARGETS, timelines.count(timelines.is_target)):
        inputs = Batch(batch, model.surprise(batch, seed), model.vocabulary, associations, seed).matrix(
            format_1_names(associations)
        )
        rows, done = slice(done, done + len(inputs)), done + len(inputs)
        parts.append((inputs[kept[rows]].astype(np.float16), classes[rows][kept[rows]], folds[rows][kept[rows]]))
    return parts


def train(
    workers: Workers, model: NullModel, associations: Associations, held_out: Timelines, seed: int
) -> tuple[Classifier, dict[str, float]]:
    """The classifier, and its AUC beside lift's on planted events that the deciding member did not train on."""
    n_rounds = int(np.clip(TRAINING_EVENTS // (len(ROUND) * len(held_out.targets)), 1, MOST_ROUNDS))
    plantings = workers.each(_examples, range(n_rounds * len(ROUND)), (model, associations, held_out, seed))
    inputs, classes, folds = map(np.concatenate, zip(*(part for parts in plantings for part in parts)))
    del plantings
    names = format_1_names(associations)

    def member(fold: int, examples: tuple[np.ndarray, ...]) -> tuple[network.Layers, np.ndarray]:
        inputs, classes, folds = examples
        used = folds != fold if (folds != fold).any() else folds == fold
        layers = network.train(inputs[used], classes[used], len(MIXTURE) + 1, seed + fold)
        seen = np.bincount(classes[used], minlength=len(MIXTURE) + 1) + 1
        layers[-1] += np.log(np.append(1, MIXTURE) / seen).astype(np.float32)
        return layers, Classifier([layers], names).log_odds(inputs[folds == fold].astype(np.float32))[0]

    members, scores = zip(*workers.each(member, range(N_FOLDS), (inputs, classes, folds)))
    order = np.argsort(folds, kind="stable")
    planted = classes[order] != REAL
    return Classifier(list(members), names), {
        "refined": auc(planted, np.concatenate(scores)),
        "lift": auc(planted, inputs[order, names.index("surprise")]),
    }
