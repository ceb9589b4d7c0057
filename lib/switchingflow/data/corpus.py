"""A log in blocks of whole users, and the few distributed operations that a model needs."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from switchingflow.data.counts import add

Progress = dict[str, Any]


class Workers(Protocol):
    def each(self, function: Callable[[Any, Any], Any], items: Sequence[Any], shared: Any = None) -> list[Any]:
        """function(item, shared) for each item, as independent tasks."""


class Corpus(Workers, Protocol):
    """Blocks are Sequences. `shared` reaches each worker once per call. Results are combined by `counts.add`."""

    def map(self, function: Callable[[Any, Any], Any], shared: Any = None) -> Corpus:
        """A corpus of function(block, shared), kept on the workers."""

    def total(self, function: Callable[[Any, Any], Any], shared: Any = None) -> Any:
        """The sum of function(block, shared)."""

    def advance(self, function: Callable[[Any, Any], tuple[np.ndarray, Any]], shared: Any = None) -> Any:
        """Like `total`, but the function returns (states, result), and the block keeps the new states."""

    def with_states_of(self, other: Corpus, place: Callable[[Any, np.ndarray], np.ndarray]) -> Corpus:
        """These blocks with the states place(block, states of the block of `other` that was mapped from it)."""

    def train_in_parallel(self, rows: Callable[[Any, Any], np.ndarray], train: Callable[..., Any], shared: Any) -> Any:
        """Runs train(stream, shared) in a torch process group and returns the first process's result.

        rows(block, shared) makes an int32 matrix; stream() yields this process's rows once, in chunks.
        """

    def staged(self, name: str) -> Corpus:
        """This corpus; its checkpoints, and those of corpora mapped from it, are kept under this name."""

    def checkpoint(self, progress: Progress) -> None:
        """Saves the states and `progress` (JSON values and arrays), if a checkpoint is due."""

    def resume(self) -> Progress | None:
        """Restores the states of the latest checkpoint of this stage, and returns its progress."""


class LocalCorpus:
    """A corpus in this process: for bounded samples, and for trying a model without Spark."""

    def __init__(self, blocks: Sequence[Any]) -> None:
        self.blocks = list(blocks)

    def _of(self, blocks: list[Any]) -> Corpus:
        other = copy.copy(self)
        other.blocks = blocks
        return other

    def map(self, function: Callable[[Any, Any], Any], shared: Any = None) -> Corpus:
        return self._of(self.each(function, self.blocks, shared))

    def total(self, function: Callable[[Any, Any], Any], shared: Any = None) -> Any:
        return functools.reduce(add, self.each(function, self.blocks, shared))

    def advance(self, function: Callable[[Any, Any], tuple[np.ndarray, Any]], shared: Any = None) -> Any:
        states, results = zip(*self.each(function, self.blocks, shared))
        self.blocks = [block.replace(states=new) for block, new in zip(self.blocks, states)]
        return functools.reduce(add, results)

    def with_states_of(self, other: Corpus, place: Callable[[Any, np.ndarray], np.ndarray]) -> Corpus:
        assert isinstance(other, LocalCorpus)
        pairs = zip(self.blocks, other.blocks)
        return self._of([block.replace(states=place(block, source.states)) for block, source in pairs])

    def each(self, function: Callable[[Any, Any], Any], items: Sequence[Any], shared: Any = None) -> list[Any]:
        return [function(item, shared) for item in items]

    def train_in_parallel(self, rows: Callable[[Any, Any], np.ndarray], train: Callable[..., Any], shared: Any) -> Any:
        def stream() -> Iterator[np.ndarray]:
            return (rows(block, shared) for block in self.blocks)

        return train(stream, shared)

    def staged(self, name: str) -> Corpus:
        return self

    def checkpoint(self, progress: Progress) -> None:
        """Nothing outlives this process, so there is nothing to save."""

    def resume(self) -> Progress | None:
        return None
