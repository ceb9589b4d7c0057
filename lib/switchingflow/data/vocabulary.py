"""Actions as codes, and their popularity."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from switchingflow import limits
from switchingflow.data.sequences import Timelines

POOLED_NAME = "(rare or new)"
LAPLACE = 1.0


@dataclass(frozen=True)
class Vocabulary:
    """Actions as codes, in the order of their hashes. The last code pools the rare and new actions.

    Attributes
    ----------
    size : int
        The number of codes.
    gamma : numpy.ndarray
        [size]: the smoothed popularity of each code.

    Examples
    --------
    >>> import numpy as np
    >>> vocabulary = Vocabulary(np.array([10, 20]), np.array(["a", "b"]), np.array([6, 1, 0]))
    >>> vocabulary.size, vocabulary.gamma.tolist()
    (3, [0.7, 0.2, 0.1])
    """

    ids: np.ndarray  # int64 [size - 1], ascending
    names: np.ndarray  # object [size - 1]
    counts: np.ndarray  # int64 [size]

    @classmethod
    def of(
        cls,
        ids: np.ndarray,
        names: np.ndarray,
        counts: np.ndarray,
        n_events: int,
        min_count: int,
        max_actions: int | None,
    ) -> Vocabulary:
        """From the counts of a log's actions; those that are left out are pooled."""
        ranked = np.lexsort((ids, -counts))[: min((counts >= min_count).sum(), max_actions or limits.MAX_ACTIONS)]
        kept = ranked[np.argsort(ids[ranked])]
        return cls(ids[kept], names[kept], np.append(counts[kept], n_events - counts[kept].sum()))

    @property
    def size(self) -> int:
        return len(self.counts)

    @property
    def pooled(self) -> int:
        return self.size - 1

    @property
    def n_candidates(self) -> int:
        """The paper's |Omega|: the pooled code is a candidate only if it occurred."""
        return self.size if self.counts[-1] else self.size - 1

    @cached_property
    def gamma(self) -> np.ndarray:
        return (self.counts + LAPLACE) / (self.counts.sum() + LAPLACE * self.size)

    @cached_property
    def by_popularity(self) -> np.ndarray:
        """The codes of the named actions, most frequent first."""
        return np.argsort(-self.counts[:-1], kind="stable").astype(np.int32)

    @cached_property
    def labels(self) -> np.ndarray:
        return np.append(self.names, POOLED_NAME)

    def codes(self, ids: np.ndarray) -> np.ndarray:
        return (pd.Index(self.ids).get_indexer(ids) % self.size).astype(np.int32)

    def name_of(self, action_id: int) -> str | None:
        """None for a rare or new action."""
        code = np.searchsorted(self.ids, action_id)
        return str(self.names[code]) if code < len(self.ids) and self.ids[code] == action_id else None

    def encode(self, timelines: Timelines) -> Timelines:
        return timelines.replace(actions=self.codes(timelines.ids))

    def recounted(self, counts: np.ndarray, min_count: int) -> Vocabulary:
        """The vocabulary that a part of the log with these counts would have had."""
        kept = counts[:-1] >= min_count
        named = counts[:-1][kept]
        return Vocabulary(self.ids[kept], self.names[kept], np.append(named, counts.sum() - named.sum()))
