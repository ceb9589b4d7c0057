"""Lists of codes as the array types that models take."""

import numpy as np

from switchingflow import Timelines, Training, Vocabulary
from switchingflow.data.corpus import LocalCorpus
from switchingflow.data.sequences import NO_STATE, offsets_of
from switchingflow.engines.frames import as_table
from switchingflow.engines.local.engine import LocalEngine
from switchingflow.options import ReadSettings, Settings
from switchingflow.reading.order import histories_in_order


def timelines_of(sequences, n_states=0):
    codes = np.concatenate(sequences).astype(np.int64)
    new = Timelines.of(offsets_of([len(each) for each in sequences]), np.arange(len(sequences), dtype=np.uint64), codes)
    return new.replace(actions=codes.astype(np.int32), states=np.full((len(codes), n_states), NO_STATE, np.uint16))


def training_on(sequences, size, n_blocks=1, **options):
    """The vocabulary has `size` actions and the pooled code."""
    log = timelines_of(sequences)
    vocabulary = Vocabulary(
        np.arange(size), np.arange(size).astype(str).astype(object), np.bincount(log.actions, None, size + 1)
    )
    blocks = [log.select(np.arange(i, len(log), n_blocks)).for_fitting() for i in range(n_blocks)]
    return Training(LocalCorpus(blocks), vocabulary, Settings.of(options).fitting)


def packed(log):
    events = LocalEngine().events_of(as_table(log), ReadSettings())
    return histories_in_order(events.to_fit().collect(lambda table: table), events.order)


def sticky_sequences(n, length, size, seed=0):
    """Each sequence keeps mostly to a third of the actions, with some repeats."""
    random = np.random.default_rng(seed)
    codes = (random.integers(3, size=(n, 1)) * (size // 3) + random.zipf(1.6, (n, length)) - 1) % size
    return list(np.where(random.random((n, length)) < 0.2, np.roll(codes, 1, axis=1), codes))
