"""Fetches what a model noted about the events of a sample."""

import numpy as np
import pandas as pd

from switchingflow.corpus import Corpus
from switchingflow.sequences import MAX_PIECE, NO_NOTE, NOT_COUNTED, Sequences, Timelines


def collect_notes(corpus: Corpus, sample: Timelines) -> Timelines:
    """The timelines with the notes that the corpus now holds on their counted events."""
    counted = sample.origins != NOT_COUNTED
    keys, places = sample.keys[sample.owners[counted]], sample.origins[counted]

    def found(block: Sequences, wanted: tuple[np.ndarray, np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        pieces, within = np.divmod(wanted[1], MAX_PIECE)
        owners = pd.Index(block.keys).get_indexer(wanted[0] + pieces.astype(np.uint64))
        here = np.flatnonzero(owners >= 0)
        return [(here, block.notes[block.offsets[owners[here]] + within[here]])]

    events, notes = map(np.concatenate, zip(*corpus.total(found, (keys, places))))
    placed = np.full((sample.n_events, notes.shape[1]), NO_NOTE, np.uint16)
    placed[np.flatnonzero(counted)[events]] = notes
    return sample.changed(notes=placed)
