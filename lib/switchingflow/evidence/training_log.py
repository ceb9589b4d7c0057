"""What a source of evidence learns from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from switchingflow.data.corpus import Corpus
from switchingflow.data.histories import Histories
from switchingflow.data.sequences import MAX_PIECE, Timelines
from switchingflow.data.survey import Survey
from switchingflow.data.vocabulary import Vocabulary
from switchingflow.kernels.support import rng
from switchingflow.options import FitSettings

SAMPLE_EVENTS = 200_000  # of the training log; the model folder keeps them, as the log's own reference


def piece_draws(keys: np.ndarray, history_index: np.ndarray, seed: int) -> np.ndarray:
    """One number per piece of a user's history; the piece is in a sample if it is below the sample's rate."""
    return rng.uniforms(keys, history_index // MAX_PIECE, rng.salt(seed, "associations"))


def in_key_order(parts: list[Timelines]) -> Timelines:
    """One order whatever the partitioning."""
    joined = Timelines.concatenate(parts)
    return joined.select(np.argsort(joined.keys, kind="stable"))


@dataclass
class TrainingLog:
    """The log that a source learns from, wherever it lies.

    Attributes
    ----------
    sample : Timelines
        Whole users, about 200,000 events of them, in one order whatever the partitioning.
    vocabulary : Vocabulary
        The actions' ids, names and counts.
    settings : FitSettings
        The model options, such as `seed` and `complete`.

    Examples
    --------
    >>> def count_users(log: TrainingLog) -> int:
    ...     return log.total(lambda timelines, _: len(timelines))
    """

    histories: Corpus
    survey: Survey
    vocabulary: Vocabulary
    settings: FitSettings
    is_hidden: Callable[[Timelines], np.ndarray] | None = None  # marks the events that are held out of this fit
    drawn: Timelines | None = None  # the sample with those events, if a pass has taken it already

    @property
    def sample(self) -> Timelines:
        if self.drawn is None:
            rate, seed = SAMPLE_EVENTS / self.survey.n_events, self.settings.seed

            def take(block: Histories, _: None) -> list[Timelines]:
                t = block.timelines()
                return [t.where(piece_draws(t.keys[t.owners], t.positions, seed) < rate).cut()]

            self.drawn = in_key_order(self.histories.total(take))
        return _shown(self.drawn, self.is_hidden)

    def users(self, share: float) -> Timelines:
        """Draw a sample of another size.

        Parameters
        ----------
        share : float
            Of the users. Their events are brought to the driver.

        Returns
        -------
        Timelines
        """
        return in_key_order(self.total(lambda timelines, _: [timelines], None, share))

    def total(self, function: Callable[[Timelines, Any], Any], shared: Any = None, share: float = 1.0) -> Any:
        """Add up function(timelines, shared) over the blocks of whole users, where the log is.

        Parameters
        ----------
        function : callable
            Returns integers, integer arrays, lists, which are joined in any order, or a tuple of those.
        shared : object
            Reaches each worker once.
        share : float
            Take only this share of the users, the same ones on any partitioning.

        Returns
        -------
        object
            The sum.
        """
        is_hidden, salt = self.is_hidden, rng.salt(self.settings.seed, "magnitudes")

        def of_block(block: Histories, shared: Any) -> Any:
            some = block if share >= 1 else block.select(np.flatnonzero(rng.per_key(block.keys, salt) < share))
            return function(_shown(some.timelines(), is_hidden), shared)

        return self.histories.total(of_block, shared)


def _shown(timelines: Timelines, is_hidden: Callable[[Timelines], np.ndarray] | None) -> Timelines:
    """With every event a target."""
    timelines = timelines.where(~is_hidden(timelines)) if is_hidden else timelines
    return timelines.aimed_at(np.arange(timelines.n_events))
