"""The make-up of finished cases: their shares of each action and step, and how far a case is from the nearest ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from switchingflow.data.sequences import NOT_IN_HISTORY, Timelines
from switchingflow.kernels.features import lookup, neighbours
from switchingflow.storing import stored

N_TERMS = 2**18  # hash buckets: so many that the steps of a process hardly ever share one
MOST_VARIANTS = 4000  # each case is compared with all of them


def _vectors(cases: Timelines) -> csr_array:
    """The roots of the shares, so that Euclidean distance is Hellinger's."""
    singles, inner = lookup.extended(cases.ids, np.full_like(cases.ids, -1)), np.flatnonzero(cases.positions > 0)
    terms = np.append(singles, lookup.extended(cases.ids[inner - 1], cases.ids[inner])) % N_TERMS
    rows = np.append(cases.owners, cases.owners[inner])
    vectors = csr_array((1 / (2 * cases.lengths[rows] - 1), (rows, terms)), (len(cases), N_TERMS))
    vectors.sum_duplicates()
    return vectors.sqrt()


def _signatures(vectors: csr_array) -> np.ndarray:
    """Equal for equal rows."""
    entries = lookup.extended(vectors.indices.astype(np.int64), np.rint(vectors.data * 2**30).astype(np.int64))
    return np.diff(np.append(0, np.cumsum(entries))[vectors.indptr])


@stored("term_starts holders values copies keys n_neighbours")
@dataclass(frozen=True)
class Variants:
    """Distinct make-ups, as the columns of a sparse matrix."""

    term_starts: np.ndarray
    holders: np.ndarray
    values: np.ndarray
    copies: np.ndarray  # how many cases have each
    keys: np.ndarray  # of those cases
    n_neighbours: int = 3  # so that one odd case in the history does not vouch for another

    @classmethod
    def learn(cls, sample: Timelines) -> Variants:
        """From the first cases of the sample, whose order is random."""
        sample = sample.select(np.flatnonzero(sample.lengths))
        vectors = _vectors(sample)
        _, firsts, groups = np.unique(_signatures(vectors), return_index=True, return_inverse=True)
        n_cases = np.append(np.sort(firsts), len(sample))[: MOST_VARIANTS + 1][-1]
        columns = vectors[firsts[firsts < n_cases]].tocsc()
        copies = np.bincount(groups[:n_cases], minlength=len(firsts))[firsts < n_cases]
        return cls(
            columns.indptr.astype(np.int64),
            columns.indices.astype(np.int64),
            columns.data,
            copies,
            sample.keys[:n_cases],
        )

    def distances(self, cases: Timelines) -> np.ndarray:
        """For each case; one that is among the references is not its own neighbour."""
        vectors = _vectors(cases)
        is_own = np.isin(cases.keys, self.keys) & (cases.count(cases.history_index != NOT_IN_HISTORY) == cases.lengths)
        _, firsts, groups = np.unique(_signatures(vectors) + is_own, return_index=True, return_inverse=True)
        asked = vectors[firsts]
        queries = asked.indptr.astype(np.int64), asked.indices.astype(np.int64), asked.data
        references = self.term_starts, self.holders, self.values, self.copies
        return neighbours.mean_distances(*queries, *references, is_own[firsts].astype(np.int64), self.n_neighbours)[
            groups
        ]
