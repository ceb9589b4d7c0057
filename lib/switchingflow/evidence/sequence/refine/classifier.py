"""Learns, from held-out events and outliers planted among them, each kind's likelihood ratio against a real event."""

from __future__ import annotations

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from switchingflow import limits
from switchingflow.data.corpus import Workers
from switchingflow.data.sequences import Timelines
from switchingflow.data.shape import Shape
from switchingflow.evidence.sequence.refine import examples, mixture, network, selection
from switchingflow.evidence.sequence.refine.examples import Examples
from switchingflow.evidence.sequence.refine.features import names_for
from switchingflow.evidence.sequence.refine.mixture import Mixture
from switchingflow.evidence.sequence.refine.tables import Tables
from switchingflow.kernels.features import columns
from switchingflow.kernels.support.simd import padded
from switchingflow.kinds import REAL, RUN, SWAP
from switchingflow.models.base import NullModel
from switchingflow.stats.metrics import auc
from switchingflow.storing import by_key, from_keys, stored

# The real events hold outliers too. Were none allowed for, the networks would learn those by heart as normal.
CONTAMINATION = 0.01
# Real outliers are often many of one sort, which the planted ones cover only thinly: 2% of the events can be as dense
# there as 30% of planted swaps would be. So the kinds that vary the most are allowed far more.
SWAP_CONTAMINATION = 0.3
SESSION_CONTAMINATION = 0.1  # for short runs, where real times make them sessions; without, they blur the swaps
# The folds that each network learns from. One network alone is erratic on input that is a little unlike its examples.
# With pairs, three networks never see a user, and all six cost as much as four that learn from three folds each.
PAIRS = list(itertools.combinations(range(examples.N_FOLDS), 2))
N_JUDGES = sum(0 not in pair for pair in PAIRS)  # of any one fold


@stored("members features mixture fold_run averages counted_share most_overruled")
@dataclass(frozen=True)
class Classifier:
    """Networks that are each trained on the held-out events of some folds of the users.

    Every event, held out or new, is scored by the mean of those that did not see its fold. So no network scores what
    it learned from, and calibration and detection use the same function, as conformal p-values require.
    """

    members: list[network.Layers]
    features: list[str]  # the names of its inputs
    mixture: Mixture  # of its outputs
    fold_run: int = examples.FOLD_RUN
    averages: bool = False  # scores new events by the mean of all the networks
    counted_share: float = 0.75  # of a long run's ratio comes from the owner chain, which needs no examples
    most_overruled: float = 0.5  # the chain may lower that ratio only by this much, as it sees less than the networks

    def folds_of(self, timelines: Timelines, seed: int, held_out: bool = False) -> np.ndarray | None:
        """The fold of each target; None for the mean of all the networks."""
        if self.averages and not held_out:
            return None
        return examples.folds_of(timelines, min(len(self.members), examples.N_FOLDS), self.fold_run, seed)

    def judges(self, fold: int) -> list[network.Layers]:
        """Those that did not see it. A stored model may have just one network for each fold."""
        if len(self.members) < len(PAIRS):
            return [self.members[fold]]
        return [layers for layers, pair in zip(self.members, PAIRS) if fold not in pair]

    def log_ratios(self, inputs: np.ndarray, folds: np.ndarray | None = None) -> np.ndarray:
        """[events, kinds]. Each by the judges of its fold, or else by all."""
        if folds is None:
            logits = _mean_logits(self.members, inputs)
        else:
            logits = np.empty((len(inputs), len(self.members[0][-1])), np.float32)
            for fold in np.unique(folds):
                logits[folds == fold] = _mean_logits(self.judges(fold), inputs.compress(folds == fold, axis=0))
        return self.with_chain(_against_real(logits), inputs)

    def with_chain(self, ratios: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Few users teach the networks little about long runs, so the chain's own odds can raise their ratio."""
        if "long run" in self.mixture.classes and "guest_around" in self.features:
            learned = ratios[:, self.mixture.classes.index("long run")]
            counted = inputs[:, self.features.index("guest_around")]
            np.maximum(learned - self.most_overruled, learned + self.counted_share * (counted - learned), out=learned)
        return ratios

    def save(self) -> dict[str, np.ndarray]:
        return {f"layer{i}": np.stack(arrays) for i, arrays in enumerate(zip(*self.members))}

    def describe(self) -> dict[str, Any]:
        """Returns all but the networks, for JSON."""
        return {key: value for key, value in by_key(self).items() if key != "members"} | {
            "mixture": by_key(self.mixture)
        }

    @classmethod
    def load(cls, arrays: dict[str, np.ndarray], description: dict[str, Any]) -> Classifier:
        stacked = [arrays[f"layer{i}"] for i in range(sum(name.startswith("layer") for name in arrays))]
        members = [list(layers) for layers in zip(*stacked)]
        return from_keys(cls, description | {"members": members, "mixture": from_keys(Mixture, description["mixture"])})


def _against_real(logits: np.ndarray) -> np.ndarray:
    return (logits[:, 1:] - logits[:, :1]).astype(np.float64)


def _mean_logits(members: list[network.Layers], inputs: np.ndarray) -> np.ndarray:
    return np.mean([network.logits(layers, inputs) for layers in members], axis=0)


def _trained(given: Examples, seen: tuple[int, ...], contamination: np.ndarray, seed: int) -> network.Layers:
    inputs, classes, folds = given
    used = np.isin(folds, seen if np.isin(seen, folds).any() else folds)
    return network.train(inputs, classes, np.flatnonzero(used), len(contamination) + 1, seed, contamination)


def _member(number: int, shared: tuple[Examples, np.ndarray, int]) -> tuple[network.Layers, np.ndarray]:
    """Its layers, and its log ratios on the examples of the folds that it did not train on."""
    given, contamination, seed = shared
    layers = _trained(given, PAIRS[number], contamination, seed + number)
    unseen = np.flatnonzero(~np.isin(given.folds, PAIRS[number]))
    batches = np.array_split(unseen, len(unseen) // examples.BATCH_TARGETS + 1)
    return layers, np.vstack([_against_real(network.logits(layers, given.inputs[rows])) for rows in batches])


def _varying(parts: list[Examples], names: list[str]) -> list[str]:
    """The features that are not constant, and lift, against which the classifier is judged."""
    bits = [part.inputs.view(np.uint16) for part in parts if len(part.inputs)]
    varies = np.min([each.min(axis=0) for each in bits], axis=0) < np.max([each.max(axis=0) for each in bits], axis=0)
    return [name for name, own in zip(names, varies) if own or name == "surprise"]


def _padded(names: list[str]) -> list[str]:
    """With the first few again, to the width that training needs."""
    return [names[i % len(names)] for i in range(padded(len(names)))]


def _joined(parts: list[tuple[Examples, list[str]]], names: list[str]) -> Examples:
    """The named features of parts that each come with the names of their own."""
    ends = np.cumsum([len(part.inputs) for part, _ in parts])
    inputs = np.empty((ends[-1], len(names)), np.uint16)

    def place(named: tuple[Examples, list[str]], end: int) -> None:
        bits, place_of = named[0].inputs.view(np.uint16), {name: i for i, name in enumerate(named[1])}
        sources = np.array([place_of[name] for name in names])
        columns.gather(bits, np.arange(len(bits)), sources, inputs[end - len(bits) : end], np.arange(len(names)))

    with ThreadPoolExecutor(limits.n_cores()) as pool:
        list(pool.map(place, parts, ends))
    kinds, folds = (np.concatenate([getattr(part, name) for part, _ in parts]) for name in ("kinds", "folds"))
    return Examples(inputs.view(np.float16), kinds, folds)


def _classes(kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kinds that occur, REAL first, and each example's place among them."""
    present, classes = np.unique(np.append(REAL, kinds), return_inverse=True)
    return present, classes[1:]


def _contamination(present: np.ndarray, shape: Shape) -> np.ndarray:
    shares = {SWAP: SWAP_CONTAMINATION, RUN: SESSION_CONTAMINATION if shape.pause else CONTAMINATION}
    return np.array([shares.get(kind, CONTAMINATION) for kind in present[1:]])


def _pilot(seed: int, shared: tuple[Examples, list[str], Shape]) -> list[str]:
    """The features that a first small fit finds useful."""
    (inputs, kinds, folds), names, shape = shared
    present, classes = _classes(kinds)
    others = tuple(range(1, examples.N_FOLDS))
    layers = _trained(Examples(inputs, classes, folds), others, _contamination(present, shape), seed)
    return list(dict.fromkeys(selection.useful(layers, inputs[folds == 0], classes[folds == 0], names)))


def train(
    workers: Workers,
    model: NullModel,
    tables: Tables,
    held_out: Timelines,
    look_for: list[str],
    seed: int,
    most_cycles: int = examples.MOST_CYCLES,
) -> tuple[Classifier, dict[str, float]]:
    """The classifier, and its AUC beside lift's on planted events that the deciding networks did not train on."""

    def described(rounds: list[examples.Round], names: list[str]) -> list[tuple[Examples, list[str]]]:
        found = workers.each(examples.of_round, rounds, (model, tables, names, held_out, seed)) if rounds else []
        return [(part, names) for own in found for part in own]

    first, rest = examples.plan(len(held_out.targets), tables.shape, most_cycles)
    parts = described(first, names := names_for(tables))
    names = _varying([part for part, _ in parts], names)
    # A finished case is judged by its one worst step, so rare false alarms matter, and a pilot's AUC cannot see those.
    if not tables.shape.complete:
        [names] = workers.each(_pilot, [seed], (_joined(parts, _padded(names)), _padded(names), tables.shape))
    parts += described(rest, names)
    inputs, kinds, folds = _joined(parts, names := _padded(names))
    del parts
    lift = inputs[:, names.index("surprise")]
    present, classes = _classes(kinds)

    shared = Examples(inputs, classes, folds), _contamination(present, tables.shape), seed
    members, unseen = zip(*workers.each(_member, range(len(PAIRS)), shared))
    ratios = np.zeros((len(folds), len(present) - 1))
    for pair, own in zip(PAIRS, unseen):
        ratios[~np.isin(folds, pair)] += own / N_JUDGES
    planted = [examples.CLASSES[number - 1] for number in present[1:]]
    trained = Classifier(list(members), names, Mixture(planted, [], []), examples.fold_run(held_out))
    ratios = trained.with_chain(ratios, inputs)
    mixed = mixture.weigh(planted, ratios, classes, tables.shape, look_for)
    sought = np.isin(kinds, [REAL, *(number for number, term in zip(present[1:], mixed.terms) if term)])
    is_planted = kinds[sought] != REAL
    contest = {"refined": auc(is_planted, mixed.score(ratios)[0][sought]), "lift": auc(is_planted, lift[sought])}
    return replace(trained, mixture=mixed), contest
