"""What both SwitchingFlow samplers share: numbered transitions, first assignments, and the averaged counts."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from switchingflow.data.corpus import Corpus
from switchingflow.data.counts import SparseCounts
from switchingflow.data.sequences import Sequences
from switchingflow.kernels.support import rng
from switchingflow.storing import stored

KEPT_SWEEPS = 6


@stored("cells counts jump_targets rho q shares smoothing base_mass", preference_mass="taste_mass")
class Parameters(NamedTuple):
    cells: np.ndarray  # (source * actions + target) * environments + environment, ascending
    counts: np.ndarray  # float32: each cell's steps, averaged over the kept sweeps
    jump_targets: np.ndarray  # float32 [actions, environments], averaged likewise
    rho: np.ndarray
    q: float
    shares: np.ndarray  # the mean of the prior on P_u
    preference_mass: float  # its weight, in jumps
    smoothing: float  # k; the paper's N * a
    base_mass: float  # the weight of gamma in B; 0 for the paper's 1 / N

    @property
    def n_environments(self) -> int:
        return len(self.rho)


@dataclass(frozen=True)
class Steps(Sequences):
    rows: np.ndarray  # int32: the transition into each event, as an index of `table_rows`; 0 if it has none
    table_rows: np.ndarray  # ascending from 0: the numbers of the transitions that this block has


def pair_keys(block: Sequences, size: int) -> np.ndarray:
    """source * size + target of the step into each event; -1 for the first of a sequence."""
    keys = np.roll(block.actions, 1).astype(np.int64) * size + block.actions
    keys[block.offsets[:-1]] = -1
    return keys


def number_transitions(corpus: Corpus, size: int, min_count: int) -> tuple[Corpus, np.ndarray]:
    """The corpus as Steps, and the keys of the numbered transitions: row r has key r - 1."""
    steps = corpus.total(lambda block, _: SparseCounts.of(pair_keys(block, size)))
    pairs = steps.keys[(steps.counts >= min_count) & (steps.keys >= 0)]

    def numbered(block: Sequences, pairs: np.ndarray) -> Steps:
        numbers = pd.Index(pairs).get_indexer(pair_keys(block, size)) + 1
        used = np.bincount(np.append(numbers, 0)) > 0
        rows, table_rows = (np.cumsum(used) - 1)[numbers].astype(np.int32), np.flatnonzero(used).astype(np.int32)
        return Steps(block.offsets, block.keys, block.actions, block.states, rows, table_rows)

    return corpus.map(numbered, pairs), pairs


def first_states(block: Sequences, n_environments: int, seed: int) -> np.ndarray:
    """Each user starts in one environment, drawn at random."""
    environments = (rng.per_key(block.keys, rng.salt(seed, "start")) * n_environments).astype(np.uint16)
    states = np.repeat(2 * environments, block.lengths)
    states[block.offsets[:-1]] += 1
    return states


def pushed(states: np.ndarray, newest: np.ndarray, n_older: int) -> np.ndarray:
    """States with the newest sweep first, and the given number of earlier ones after it."""
    return np.column_stack([newest, states[:, :n_older]]) if n_older else newest[:, None]


def averaged_counts(corpus: Corpus, size: int, n_environments: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cells, counts and jump targets over all the sweeps that the states hold."""

    def count(block: Sequences, _: None) -> tuple[SparseCounts, np.ndarray, list[int]]:
        pairs, steps = pair_keys(block, size) * n_environments, SparseCounts.of(np.empty(0, np.int64))
        jumps = np.zeros(size * n_environments, np.int64)
        for states in block.states.T:
            jumped, environments = (states & 1).astype(bool), states >> 1
            steps += SparseCounts.of((pairs + environments)[~jumped])
            jumps += np.bincount(
                block.actions[jumped].astype(np.int64) * n_environments + environments[jumped], minlength=len(jumps)
            )
        return steps, jumps, [block.states.shape[1]]

    steps, jumps, [n_sweeps, *_] = corpus.total(count)
    return (
        steps.keys,
        (steps.counts / n_sweeps).astype(np.float32),
        (jumps.reshape(size, n_environments) / n_sweeps).astype(np.float32),
    )
