"""The classifier's training data: the held-out events, over and over, with other outliers planted each time."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from switchingflow.data.planting import UNSURE, Planted, Planter
from switchingflow.data.sequences import MAX_PIECE, NO_GAP, NOT_IN_HISTORY, Timelines
from switchingflow.data.shape import Shape
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.evidence.sequence.refine.features import Batch
from switchingflow.evidence.sequence.refine.tables import Tables
from switchingflow.kernels import training
from switchingflow.kernels.support import rng
from switchingflow.kinds import KINDS, REAL, RUN
from switchingflow.models.base import NullModel

# The classes are the kinds, except that long runs have their own.
CLASSES, LONG_RUN = (*KINDS, "long run"), len(KINDS) + 1
LATE = 0.75  # of a history: the actions after this are as recent as the input's
N_FOLDS = 4  # so that a user is judged by what three quarters of the others have taught
FEWEST_WHOLE = 20  # users; fewer would not fill every fold,
FOLD_RUN = 256  # so stretches of this many events are dealt out instead
BATCH_TARGETS = 14_000  # their features stay under 32 MiB, above which glibc maps fresh memory every time
KEPT_REAL = 0.25  # the same real events come in every round, so most of their copies add nothing
KEPT_IN_RUN = 0.4  # the events of one long run are much alike
TRAINING_EVENTS = 1_000_000  # to plant among; half as many cost accuracy where there are many actions
PILOT_EVENTS = 200_000  # of those: the fewest that give some hundreds of each kind in one fold
MOST_CYCLES = 4  # more would only repeat the real events of a small log,
CYCLE_EVENTS = 24_000  # but a shorter cycle than this plants too few of each kind, and counts in proportion
EVEN_WITH_HISTORY = 0.3  # a spread of log lengths under which added events would show in a user's length
EVEN_WITHOUT_HISTORY = 0.1  # lower, since a new user's last event may be the end of a case
# Shares of the timelines that are changed as later input may be. Each is large enough to learn from.
NEWCOMERS = 0.08
UNFINISHED = 0.35
UNTIMED = 0.04
MOST_LOST = 30  # events that an unfinished timeline lacks; few features look further ahead
SHORT_NEWCOMER = 5  # events: too few for any habits
LONG_NEWCOMER = 1000  # events: enough to be compared with themselves
SHORT_RUN = 3, 30  # events: up to about what the features of the neighbours span
LONG_RUN_LENGTHS = 30, 1000  # beyond that, a run is its own neighbourhood

# What each round plants, and at which rates. Swaps are the hardest to tell, so they get the most.
ROUNDS: list[dict[str, float]] = [
    {"late swap": 0.12},
    {"short run": 0.15},
    {"late swap": 0.08, "insert": 0.04},
    {"uniform": 0.05, "novel": 0.05},
    {"detour": 0.05, "skip": 0.06},
    {"long run": 0.25},
    {"late swap": 0.12},
    {"order": 0.06, "repeat": 0.04},
    {"swap": 0.06, "insert": 0.06},
    {"short run": 0.08, "detour": 0.03},
    {"late swap": 0.12},
    {"long run": 0.25},
]
EXTRA_ROUNDS: dict[str, dict[str, float]] = {
    "end": {"start": 0.02, "end": 0.03, "make_up": 0.04},
    "attribute": {"attribute": 0.12},
    "timing": {"timing": 0.08},
}
LASTING_ATTRIBUTE_ROUND = {"lasting_attribute": 0.15}


class Round(NamedTuple):
    number: int  # seeds it
    rates: dict[str, float]
    share: float  # of the held-out users


class Examples(NamedTuple):
    inputs: np.ndarray  # float16 [examples, features]
    kinds: np.ndarray
    folds: np.ndarray


def folds_of(held_out: Timelines, n_folds: int, run: int, seed: int) -> np.ndarray:
    """The fold of each target: by user, and by stretch of `run` events."""
    targets = held_out.targets
    draws = rng.uniforms(
        held_out.keys[held_out.owners[targets]], held_out.positions[targets] // run, rng.salt(seed, "members")
    )
    return (draws * n_folds).astype(np.int64)


def fold_run(held_out: Timelines) -> int:
    """A member that has seen other stretches of a user knows their new tastes, so users stay whole if they are many."""
    return MAX_PIECE if len(held_out) >= FEWEST_WHOLE else FOLD_RUN


def as_newcomers(held_out: Timelines, length: int) -> Timelines:
    """The targets alone, cut into users of this length who have no history."""
    cut = held_out.where(held_out.is_target).cut(length)
    return cut.replace(gaps=np.where(cut.positions == 0, np.float32(NO_GAP), cut.gaps))


def plan(n_targets: int, shape: Shape, most_cycles: int) -> tuple[list[Round], list[Round]]:
    """The rounds of the pilot, which has every feature, and the rest. A cycle plants each kind among all targets."""
    rounds = ROUNDS + [each for kind, each in EXTRA_ROUNDS.items() if kind in shape.kinds]
    if shape.n_attributes and not shape.complete:
        rounds.append(LASTING_ATTRIBUTE_ROUND)
    in_cycle = len(ROUNDS) * n_targets
    cycles = min(TRAINING_EVENTS / in_cycle, most_cycles * max(CYCLE_EVENTS / in_cycle, 1))
    pilot = min(PILOT_EVENTS / in_cycle, 1)
    n_more = max(math.ceil(cycles - pilot), 0)
    shares = [pilot] + [(cycles - pilot) / max(n_more, 1)] * n_more
    planned = [Round(number, rates, share) for number, (share, rates) in enumerate(itertools.product(shares, rounds))]
    return planned[: len(rounds)], planned[len(rounds) :]


def _varied(held_out: Timelines, share: float, shape: Shape, random: np.random.Generator) -> Timelines:
    """As later input may come: from new users, cut short, or without times."""
    taken = np.flatnonzero(random.random(len(held_out)) < share + 1 / len(held_out))
    t = held_out.select(taken)
    t = t.replace(gaps=np.where(np.repeat(random.random(len(t)) < UNTIMED, t.lengths), np.float32(NO_GAP), t.gaps))
    if shape.complete:
        return t
    lost = (random.random(len(t)) < UNFINISHED) * random.integers(np.clip(t.count(t.is_target), 1, MOST_LOST))
    t = t.where(t.remaining >= np.repeat(lost, t.lengths))
    draws = random.random(len(t))
    known, short, long = (
        t.select(np.flatnonzero(mask))
        for mask in (draws >= NEWCOMERS, draws < NEWCOMERS / 2, (draws >= NEWCOMERS / 2) & (draws < NEWCOMERS))
    )
    return Timelines.concatenate([known, as_newcomers(short, SHORT_NEWCOMER), as_newcomers(long, LONG_NEWCOMER)])


def _pool(held_out: Timelines, late: bool, random: np.random.Generator) -> np.ndarray:
    targets = held_out.targets
    if late:  # recent actions, which their age does not give away
        return targets[held_out.positions[targets] + 1 >= LATE * held_out.lengths[held_out.owners[targets]]]
    # The ends of histories may lack whole kinds of action, such as the steps that open a case.
    return np.append(targets, random.integers(held_out.n_events, size=len(targets) // 2))


def _as_strangers(log: Planted, donors: Timelines, given_by: np.ndarray, vocabulary: Vocabulary) -> np.ndarray:
    """The codes, had training never seen the impostors: an action that only its donor took would be new."""
    stored = donors.history_index != NOT_IN_HISTORY
    pairs, counts = np.unique(donors.owners[stored] << 32 | donors.actions[stored], return_counts=True)
    codes = vocabulary.codes(log.ids)
    wanted = given_by << 32 | codes
    own = np.append(counts, 0)[np.searchsorted(pairs, wanted)] * np.isin(wanted, pairs)
    return np.where((own > 0) & (vocabulary.counts[codes] - own < 2), np.int32(vocabulary.pooled), codes)


def planted(
    timelines: Timelines,
    held_out: Timelines,
    rates: dict[str, float],
    vocabulary: Vocabulary,
    shape: Shape,
    random: np.random.Generator,
) -> Planted:
    planter = Planter(timelines, random, shape, held_out)
    for name, rate in rates.items():
        if name == "long run":
            given_by = planter.run(rate, *LONG_RUN_LENGTHS)
            planter.log.kinds[planter.log.kinds == RUN] = LONG_RUN
            return planter.log.replace(actions=_as_strangers(planter.log, held_out, given_by, vocabulary))
        elif name == "short run":
            # A day's job sees many sessions at the very end. The networks must not learn that none is planted there.
            planter.run(rate, *SHORT_RUN, overhangs=bool(shape.pause) and not shape.complete)
        elif name in ("late swap", "swap", "insert"):
            pool = _pool(held_out, name == "late swap" and not shape.complete, random)
            (planter.insert if name == "insert" else planter.swap)(rate, pool)
        else:
            planter.method_for(name)(rate)
    return planter.log.replace(actions=vocabulary.codes(planter.log.ids))


def _no_longer(log: Planted, before: Timelines, held_out: Timelines) -> Planted:
    """Where real lengths hardly vary, added events would show in the length, and a longer input would look planted.

    A user with no history may end where a case does, which is worth keeping unless the lengths are all but equal.
    """
    spread, has_history = np.log(held_out.lengths).std(), before.count(~before.is_target) > 0
    longest = np.where(
        spread < np.where(has_history, EVEN_WITH_HISTORY, EVEN_WITHOUT_HISTORY), before.lengths, log.lengths
    )
    return log.where(log.positions < np.repeat(longest, log.lengths))


def of_round(planned: Round, shared: tuple[NullModel, Tables, list[str], Timelines, int]) -> list[Examples]:
    """Without most of the real events."""
    (number, rates, share), (model, tables, names, held_out, seed) = planned, shared
    random, parts = np.random.default_rng([seed, number]), []
    timelines = _varied(held_out, share, tables.shape, random)
    if not timelines.is_target.any():
        return []
    log = planted(timelines, held_out, rates, model.vocabulary, tables.shape, random)
    log = log if tables.shape.complete else _no_longer(log, timelines, held_out)
    for batch in log.batches(BATCH_TARGETS, log.count(log.is_target)):
        kinds = batch.kinds[batch.targets]
        shares = np.where(kinds == REAL, KEPT_REAL, KEPT_IN_RUN if "long run" in rates else 1)
        kept = np.flatnonzero((kinds != UNSURE) & (random.random(len(kinds)) < shares))
        inputs = Batch(batch, model.surprise(batch, seed), model.vocabulary, tables, seed).matrix(names, kept)
        halves = training.halves(inputs.ravel()).view(np.float16).reshape(inputs.shape)
        parts.append(Examples(halves, kinds[kept], folds_of(batch, N_FOLDS, fold_run(held_out), seed)[kept]))
    return parts
