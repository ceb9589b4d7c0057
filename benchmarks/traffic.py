"""The bytes that one sweep moves: python benchmarks/traffic.py OUT. It reads the logs of jobs.py."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.dataset as ds

from jobs import PINTEREST_USERS, pinterest, topical
from switchingflow.data.corpus import LocalCorpus
from switchingflow.data.sequences import Sequences, offsets_of
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.engines.spark.rows import BLOCK_EVENTS
from switchingflow.engines.spark.runtime.pickling import narrowed
from switchingflow.models.base import Training
from switchingflow.models.flow.model import SwitchingFlow
from switchingflow.options import Settings

ROW_MB = 4 * 32 / 1e6


def megabytes(value: object) -> float:
    return len(pickle.dumps(value, pickle.HIGHEST_PROTOCOL)) / 1e6


def sent(value: object) -> float:
    return len(narrowed(value).content) / 1e6


class Watched(LocalCorpus):
    """Keeps the function and the broadcast of its latest pass."""

    def map(self, function, shared=None):
        return Watched(super().map(function, shared).blocks)

    def advance(self, function, shared=None):
        self.latest = function, shared
        return super().advance(function, shared)


def weigh(name: str, path: Path, keep: ds.Expression | None = None) -> None:
    table = ds.dataset(path).to_table(["user", "action"], keep)  # rows are in order already
    users, codes = (pd.factorize(table[column].to_pandas(types_mapper=pd.ArrowDtype))[0] for column in (0, 1))
    size, lengths = codes.max() + 1, np.bincount(users)
    keys, states = np.arange(len(lengths), dtype=np.uint64), np.zeros((len(codes), 0), np.uint16)
    log = Sequences(offsets_of(lengths), keys, codes.astype(np.int32), states)
    vocabulary = Vocabulary(np.arange(size), np.arange(size).astype(object), np.bincount(codes, None, size + 1))
    training = Training(Watched(list(log.batches(BLOCK_EVENTS))), vocabulary, Settings(environments=30, sweeps=12))
    model = SwitchingFlow.fit(training)
    (sweep, shared), block = training.corpus.latest, training.corpus.blocks[0]
    print(
        f"{name}, {len(codes):,} events, MB: broadcast {sent(shared):.1f}, "
        f"returned by a block {sent(sweep(block, shared)[1]):.1f}, "
        f"whole table {shared[0].transitions.shape[0] * ROW_MB:.0f}, "
        f"rows that a block unpacks {len(block.table_rows) * ROW_MB:.0f}, "
        f"block with states {sent(block):.0f}, fitted model {megabytes(model):.0f}"
    )


if __name__ == "__main__":
    out = Path(sys.argv[1])
    for factor in (1, 10):
        weigh(f"Pinterest size x{factor}", pinterest(out, factor * PINTEREST_USERS), ds.field("kind") != "like")
    weigh("100,000 actions", topical(out, 10_000_000, 100_000))
