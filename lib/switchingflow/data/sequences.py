"""Many users' events as flat arrays plus offsets."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from switchingflow.storing import stored

NO_STATE = 0xFFFF
NOT_IN_HISTORY = -1
NO_GAP, NO_VALUE = -1.0, 0
# What an event of a timeline is for: evidence of the user's preferences only, a neighbour as well, or to be scored.
MEMORY, CONTEXT, TARGET = 0, 1, 2
# Longer sequences are cut, which bounds every kernel's working memory.
MAX_PIECE = 50_000


def offsets_of(lengths: Any) -> np.ndarray:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    offsets[1:] = lengths
    return np.cumsum(offsets, out=offsets)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The concatenation of arange(start, start + length)."""
    offsets = offsets_of(lengths)
    return np.repeat(starts - offsets[:-1], lengths) + np.arange(offsets[-1])


def _rows(values: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """Indexing a matrix by an array is several times slower than `take`."""
    return values[rows] if isinstance(rows, slice) else values.take(rows, axis=0)


@stored("offsets keys actions", states="notes")
@dataclass(frozen=True)
class Sequences:
    """Many users' events as flat arrays; sequence i is events offsets[i]:offsets[i + 1].

    Attributes
    ----------
    offsets : numpy.ndarray
        int64 [sequences + 1].
    keys : numpy.ndarray
        uint64 [sequences]: a hash of the user, which keys random numbers.
    actions : numpy.ndarray
        int32 [events]: codes of a `Vocabulary`.
    states : numpy.ndarray
        uint16 [events, kept sweeps]: a sampler's hidden state of each training event.

    Examples
    --------
    >>> import numpy as np
    >>> block = Sequences(np.array([0, 2, 3]), np.array([7, 8]), np.array([4, 5, 4]), np.zeros((3, 0)))
    >>> block.lengths.tolist(), block.positions.tolist()
    ([2, 1], [0, 1, 0])
    """

    offsets: np.ndarray
    keys: np.ndarray
    actions: np.ndarray
    states: np.ndarray

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def n_events(self) -> int:
        return int(self.offsets[-1])

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    @property
    def owners(self) -> np.ndarray:
        """For each event, the index of its sequence."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def positions(self) -> np.ndarray:
        return np.arange(self.n_events) - np.repeat(self.offsets[:-1], self.lengths)

    @property
    def remaining(self) -> np.ndarray:
        """For each event, how many follow it in its sequence."""
        return np.repeat(self.offsets[1:], self.lengths) - 1 - np.arange(self.n_events)

    def count(self, mask: np.ndarray) -> np.ndarray:
        """For each sequence, its events under the mask."""
        return np.diff(offsets_of(mask)[self.offsets])

    def replace(self, **values: Any) -> Self:
        return dataclasses.replace(self, **values)

    def gather(self, events: np.ndarray | slice, lengths: np.ndarray, keys: np.ndarray) -> Self:
        """New sequences of the given lengths and keys, made of the indexed events."""
        columns = {field.name: _rows(getattr(self, field.name), events) for field in dataclasses.fields(self)[2:]}
        return self.replace(offsets=offsets_of(lengths), keys=keys, **columns)

    def select(self, chosen: np.ndarray) -> Self:
        lengths = self.lengths[chosen]
        return self.gather(ranges(self.offsets[:-1][chosen], lengths), lengths, self.keys[chosen])

    def where(self, mask: np.ndarray) -> Self:
        """The events under the mask; sequences that become empty stay."""
        return self.gather(np.flatnonzero(mask), self.count(mask), self.keys)

    def pieces(self, longest: int = MAX_PIECE) -> Self:
        """The same events with no empty sequence, and long ones cut into pieces with keys of their own."""
        counts = -(-self.lengths // longest)
        number = ranges(np.zeros(len(self), np.int64), counts)
        starts = np.repeat(self.offsets[:-1], counts) + number * longest
        keys = np.repeat(self.keys, counts) + number.astype(np.uint64)
        return self.replace(offsets=np.append(starts, self.n_events), keys=keys)

    def cut(self, longest: int = MAX_PIECE) -> Self:
        """Like `pieces`, but each keeps its user's key."""
        pieces = self.pieces(longest)
        return pieces.replace(keys=self.keys[self.owners[pieces.offsets[:-1]]])

    def batches(self, budget: int, weights: np.ndarray | None = None) -> Iterator[Self]:
        """Runs of whole sequences whose weights (by default, events) add up to about `budget`."""
        before = self.offsets if weights is None else offsets_of(weights)
        cuts = np.append(np.unique(before[:-1] // budget, return_index=True)[1], len(self))
        for first, last in itertools.pairwise(cuts):
            offsets = self.offsets[first : last + 1]
            yield self.gather(slice(offsets[0], offsets[-1]), np.diff(offsets), self.keys[first:last])

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        names = [field.name for field in dataclasses.fields(cls)[1:]]
        columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        return cls(offsets=offsets_of(np.concatenate([part.lengths for part in parts])), **columns)


@stored("ids roles gaps times attributes values", history_index="origins")
@dataclass(frozen=True)
class Timelines(Sequences):
    """Sequences to score, each with what is known of its user. MEMORY events come first.

    Attributes
    ----------
    ids : numpy.ndarray
        int64 [events]: a hash of the action's text, which tells apart actions that share the pooled code.
    history_index : numpy.ndarray
        int32 [events]: the place in the user's training history, or NOT_IN_HISTORY.
    roles : numpy.ndarray
        uint8 [events]: MEMORY, CONTEXT or TARGET.
    gaps : numpy.ndarray
        float32 [events]: seconds since the event before, or NO_GAP.
    times : numpy.ndarray
        int64 [events]: microseconds.
    attributes : numpy.ndarray
        int64 [events, columns]: a hash of each attribute's value, or NO_VALUE.
    values : numpy.ndarray
        float64 [events, columns]: the numbers of --value-cols, or NaN.
    targets : numpy.ndarray
        The indices of the events to score.

    Examples
    --------
    >>> import numpy as np
    >>> timelines = Timelines.of(np.array([0, 5]), np.array([7]), np.arange(5)).aimed_at(np.array([3, 4]))
    >>> chains = timelines.chains(lead=1)
    >>> chains.ids.tolist(), chains.targets.tolist()
    ([2, 3, 4], [1, 2])
    """

    ids: np.ndarray
    history_index: np.ndarray
    roles: np.ndarray
    gaps: np.ndarray
    times: np.ndarray
    attributes: np.ndarray
    values: np.ndarray = dataclasses.field(default=None, kw_only=True)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        if self.values is None:
            object.__setattr__(self, "values", np.zeros((len(self.ids), 0)))

    @classmethod
    def of(cls, offsets: np.ndarray, keys: np.ndarray, ids: np.ndarray) -> Timelines:
        """Timelines in which every event is new and to be scored; a vocabulary fills in `actions`."""
        n = len(ids)
        return cls(
            offsets=offsets,
            keys=keys,
            actions=np.zeros(n, np.int32),
            states=np.zeros((n, 0), np.uint16),
            ids=ids,
            history_index=np.full(n, NOT_IN_HISTORY, np.int32),
            roles=np.full(n, TARGET, np.uint8),
            gaps=np.full(n, NO_GAP, np.float32),
            times=np.zeros(n, np.int64),
            attributes=np.zeros((n, 0), np.int64),
        )

    @property
    def is_target(self) -> np.ndarray:
        return self.roles == TARGET

    @property
    def targets(self) -> np.ndarray:
        return np.flatnonzero(self.is_target)

    @property
    def is_known(self) -> np.ndarray:
        """The events that show a user's habits: those of the stored history, or for a new user all."""
        is_stored = self.history_index != NOT_IN_HISTORY
        return is_stored | np.repeat(self.count(is_stored) == 0, self.lengths)

    @property
    def is_whole(self) -> np.ndarray:
        """For each user: whether all their events are judged, as a new user's are, or those of the training log."""
        return (self.count((self.history_index != NOT_IN_HISTORY) & ~self.is_target) == 0) & (self.lengths > 0)

    def for_fitting(self) -> Sequences:
        return Sequences(self.offsets, self.keys, self.actions, self.states).pieces()

    def aimed_at(self, events: np.ndarray) -> Self:
        """The same timelines with only these events to be scored."""
        roles = np.minimum(self.roles, CONTEXT)
        roles[events] = TARGET
        return self.replace(roles=roles)

    def without_targets(self, mask: np.ndarray) -> Self:
        """The mask has one element per target."""
        return self.where(np.bincount(self.targets[mask], minlength=self.n_events) == 0)

    def narrowed_to(self, events: np.ndarray) -> tuple[Self, np.ndarray]:
        """The timelines that hold these events, and the events' indices in those."""
        users, owners = np.unique(self.owners[events], return_inverse=True)
        theirs = self.select(users)
        return theirs, theirs.offsets[owners] + events - self.offsets[users][owners]

    def thinned(self, budget: float) -> Timelines:
        """About `budget` targets at most: fewer users if there are many, then fewer targets from the end of each."""
        n_targets = self.count(self.is_target)
        if n_targets.sum() <= budget:
            return self
        stride = min(int(np.ceil(n_targets.sum() / budget)), max(len(self) // 200, 1))
        some, n_targets = self.select(np.arange(0, len(self), stride)), n_targets[::stride]
        kept = np.ceil(n_targets * min(budget / n_targets.sum(), 1)).astype(np.int64)
        return some.where(some.positions < np.repeat(some.lengths - n_targets + kept, some.lengths))

    def chains(self, lead: int) -> Timelines:
        """Each timeline from `lead` adjacent events before its first target: what a sequence model reads."""
        targets = np.append(self.targets, self.n_events)
        first = np.minimum(targets[np.searchsorted(targets, self.offsets[:-1])], self.offsets[1:])
        starts = np.maximum(first - lead, self.offsets[:-1] + self.count(self.roles == MEMORY))
        lengths = self.offsets[1:] - starts
        return self.gather(ranges(starts, lengths), lengths, self.keys)

    def windows(self, margin: int = 5_000) -> Timelines:
        """The same targets in timelines of bounded length; timelines with no target are dropped."""
        if self.lengths.max(initial=0) <= margin:  # then none is cut
            n_targets = self.count(self.is_target)
            return self if n_targets.all() else self.select(np.flatnonzero(n_targets))
        is_target, positions = self.is_target, self.positions
        targets = np.flatnonzero(is_target)
        owners = self.owners[targets]
        opens = np.flatnonzero(
            (np.diff(owners, prepend=-1) != 0) | (np.diff(positions[targets] // MAX_PIECE, prepend=0) != 0)
        )
        first, last = targets[opens], targets[np.append(opens, len(targets))[1:] - 1]
        owner = owners[opens]
        starts = np.maximum(np.minimum(first - margin, last - MAX_PIECE), self.offsets[owner])
        lengths = np.minimum(last + 1 + margin, self.offsets[owner + 1]) - starts
        events = ranges(starts, lengths)
        cut = self.gather(events, lengths, self.keys[owner])
        own = (events >= np.repeat(first, lengths)) & (events <= np.repeat(last, lengths))
        return cut.aimed_at(own & is_target[events])
