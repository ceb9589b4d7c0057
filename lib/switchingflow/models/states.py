"""Fetches the hidden states of the events of a sample."""

import numpy as np
import pandas as pd

from switchingflow.data.corpus import Corpus
from switchingflow.data.sequences import MAX_PIECE, NO_STATE, NOT_IN_HISTORY, Sequences, Timelines


def collect_states(corpus: Corpus, sample: Timelines) -> Timelines:
    """The timelines with the states that the corpus now holds on their in-sample events."""
    in_sample = sample.history_index != NOT_IN_HISTORY
    keys, places = sample.keys[sample.owners[in_sample]], sample.history_index[in_sample]

    def found(block: Sequences, wanted: tuple[np.ndarray, np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        pieces, within = np.divmod(wanted[1], MAX_PIECE)
        owners = pd.Index(block.keys).get_indexer(wanted[0] + pieces.astype(np.uint64))
        here = np.flatnonzero(owners >= 0)
        return [(here, block.states[block.offsets[owners[here]] + within[here]])]

    events, states = map(np.concatenate, zip(*corpus.total(found, (keys, places))))
    placed = np.full((sample.n_events, states.shape[1]), NO_STATE, np.uint16)
    placed[np.flatnonzero(in_sample)[events]] = states
    return sample.replace(states=placed)
