"""Learns, from held-out events and outliers planted among them, each kind's likelihood ratio against a real event."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from switchingflow import limits
from switchingflow.data.corpus import Workers
from switchingflow.data.sequences import Timelines
from switchingflow.kernels.features import columns
from switchingflow.kernels.support.simd import padded
from switchingflow.kinds import REAL
from switchingflow.models.base import NullModel
from switchingflow.refine import examples, mixture, network
from switchingflow.refine.examples import N_FOLDS, Examples
from switchingflow.refine.features import names_for
from switchingflow.refine.mixture import Mixture
from switchingflow.refine.tables import Tables
from switchingflow.stats.metrics import auc

# The real events hold outliers too. Were none allowed for, the networks would learn those by heart as normal.
CONTAMINATION = 0.01
COUNTED_SHARE, MOST_OVERRULED = 0.75, 0.5
BY_FOLD = "by_fold"  # a stored array that formats 1 and 2 lack


@dataclass(frozen=True)
class Classifier:
    """One network per fold of the users, each trained on the held-out events of the other folds.

    Every event, held out or new, is scored by the network of its own fold. So no network scores what it learned from,
    and calibration and detection use the same function, as conformal p-values require.
    """

    members: list[network.Layers]
    features: list[str]  # the names of its inputs
    mixture: Mixture  # of its outputs
    fold_run: int = examples.FOLD_RUN
    averages: bool = False  # formats 1 and 2 score new events by the mean of all the networks

    def folds_of(self, timelines: Timelines, seed: int, held_out: bool = False) -> np.ndarray | None:
        """The member that scores each target; None for the mean of all."""
        if self.averages and not held_out:
            return None
        return examples.folds_of(timelines, len(self.members), self.fold_run, seed)

    def log_ratios(self, inputs: np.ndarray, folds: np.ndarray | None = None) -> np.ndarray:
        """[events, kinds]. Each by the member that `folds` names, or else by the mean of all."""
        if folds is None:
            logits = np.mean([network.logits(layers, inputs) for layers in self.members], axis=0)
        else:
            logits = np.empty((len(inputs), len(self.members[0][-1])), np.float32)
            for fold, layers in enumerate(self.members):
                if len(own := np.flatnonzero(folds == fold)):
                    logits[own] = network.logits(layers, inputs.take(own, axis=0))
        ratios = _against_real(logits)
        if "long run" in self.mixture.classes and "guest_around" in self.features:
            # Few users teach the networks little about long runs, so the chain's own odds can raise their ratio.
            learned, counted = (
                ratios[:, self.mixture.classes.index("long run")],
                inputs[:, self.features.index("guest_around")],
            )
            np.maximum(learned - MOST_OVERRULED, learned + COUNTED_SHARE * (counted - learned), out=learned)
        return ratios

    def save(self) -> dict[str, np.ndarray]:
        layers = {f"layer{i}": np.stack(arrays) for i, arrays in enumerate(zip(*self.members))}
        return layers if self.averages else layers | {BY_FOLD: np.ones(1, np.float32)}

    @classmethod
    def load(cls, arrays: dict[str, np.ndarray], features: list[str], mixed: Mixture, fold_run: int) -> Classifier:
        stacked = [arrays[f"layer{i}"] for i in range(len(arrays.keys() - {BY_FOLD}))]
        return cls([list(layers) for layers in zip(*stacked)], features, mixed, fold_run, BY_FOLD not in arrays)


def _against_real(logits: np.ndarray) -> np.ndarray:
    return (logits[:, 1:] - logits[:, :1]).astype(np.float64)


def _member(fold: int, shared: tuple[Examples, int]) -> tuple[network.Layers, np.ndarray]:
    """Its layers, and its log ratios on the fold that it did not train on."""
    (inputs, classes, folds), seed = shared
    used = folds != fold if (folds != fold).any() else folds == fold
    layers = network.train(inputs, classes, np.flatnonzero(used), classes.max() + 1, seed + fold, CONTAMINATION)
    layers[-1] -= np.log(np.bincount(classes[used], minlength=classes.max() + 1) + 1).astype(np.float32)
    unseen = np.array_split(np.flatnonzero(folds == fold), 16)
    return layers, np.vstack([_against_real(network.logits(layers, inputs[rows])) for rows in unseen])


def _joined(parts: list[Examples], names: list[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[str]]:
    """Without the features that never vary, but for a few that round the width up, as training needs."""
    bits = [part.inputs.view(np.uint16) for part in parts if len(part.inputs)]
    varies = np.min([each.min(axis=0) for each in bits], axis=0) < np.max([each.max(axis=0) for each in bits], axis=0)
    varies[names.index("surprise")] = True
    kept = np.resize(np.argsort(~varies, kind="stable"), padded(varies.sum()))
    inputs, ends = np.empty((sum(map(len, bits)), len(kept)), np.uint16), np.cumsum([len(each) for each in bits])

    def place(part: np.ndarray, end: int) -> None:
        columns.gather(part, np.arange(len(part)), kept, inputs[end - len(part) : end], np.arange(len(kept)))

    with ThreadPoolExecutor(limits.n_cores()) as pool:
        list(pool.map(place, bits, ends))
    kinds, folds = (np.concatenate([getattr(part, name) for part in parts]) for name in ("kinds", "folds"))
    return inputs.view(np.float16), kinds, folds, [names[i] for i in kept]


def train(
    workers: Workers,
    model: NullModel,
    tables: Tables,
    held_out: Timelines,
    look_for: list[str],
    seed: int,
    most_cycles: int = examples.MOST_CYCLES,
) -> tuple[Classifier, dict[str, float]]:
    """The classifier, and its AUC beside lift's on planted events that the deciding member did not train on."""
    names, rounds = names_for(tables), list(enumerate(examples.plan(len(held_out.targets), tables.shape, most_cycles)))
    parts = workers.each(examples.of_round, rounds, (model, tables, names, held_out, seed))
    inputs, kinds, folds, names = _joined([part for own in parts for part in own], names)
    del parts
    lift = inputs[:, names.index("surprise")]
    present, classes = np.unique(np.append(REAL, kinds), return_inverse=True)

    members, by_fold = zip(*workers.each(_member, range(N_FOLDS), (Examples(inputs, classes[1:], folds), seed)))
    order, ratios = np.argsort(folds, kind="stable"), np.concatenate(by_fold)
    mixed = mixture.weigh(
        [examples.CLASSES[number - 1] for number in present[1:]], ratios, classes[1:][order], tables.shape, look_for
    )
    sought = np.isin(kinds[order], [REAL, *(number for number, term in zip(present[1:], mixed.terms) if term)])
    is_planted = kinds[order][sought] != REAL
    contest = {"refined": auc(is_planted, mixed.score(ratios)[0][sought]), "lift": auc(is_planted, lift[order][sought])}
    return Classifier(list(members), names, mixed, examples.fold_run(held_out)), contest
