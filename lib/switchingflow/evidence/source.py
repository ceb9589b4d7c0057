"""What every source of evidence does. The rest of the product knows floods, values and the others only as this."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from switchingflow.data.sequences import Timelines
from switchingflow.evidence.training_log import TrainingLog
from switchingflow.storing import flattened, rebuilt, stored

NO_EVIDENCE = -100.0  # below any log ratio


class Judgement(NamedTuple):
    """What a source says of the targets of some timelines, with one element for each.

    Attributes
    ----------
    log_ratio : numpy.ndarray
        How much likelier the event is as an outlier than as a normal one. `Source.log_ratio` makes it of a surprise.
    is_clear : numpy.ndarray or None
        Marks events that are so plainly not the user's habit that the model of the sequence should not see them.

    Examples
    --------
    >>> import numpy as np
    >>> Judgement(np.array([-3.0, 8.0])).is_clear is None
    True
    """

    log_ratio: np.ndarray
    is_clear: np.ndarray | None = None


class Texts(NamedTuple):
    """What a reason may name, since timelines hold only numbers and hashes.

    Attributes
    ----------
    action : callable
        From an action's id to its text, or None if it is rare or new.
    values : sequence of str
        The names of the value columns.
    attributes : mapping
        By the name of each attribute column, its text at each of the events that are asked about.

    Examples
    --------
    >>> Texts({7: "pay"}.get, ["amount"], {}).action(7)
    'pay'
    """

    action: Callable[[int], str | None]
    values: Sequence[str]
    attributes: Mapping[str, Sequence[str | None]]


@stored("even taper plain")
@dataclass(frozen=True)
class Source(ABC):
    """One way of finding an event or a user odd. docs/models.md has an example.

    A source is a frozen dataclass, and its fields are what is stored. So a constant that scoring reads is a field
    with a default, and a stored model keeps the value that it was fitted with.

    Attributes
    ----------
    kind : str
        What the flags table calls the events that this source explains best: "custom", or a kind of docs/output.md.
    label : str
        What `explain` calls its part of a score.
    looks_ahead : bool
        Whether an event's evidence depends on later events, so that it may differ when judged a day at a time.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class Long(Source):
    ...     usual: float
    ...
    ...     @classmethod
    ...     def fit(cls, log):
    ...         return cls(float(log.sample.lengths.mean()))
    ...
    ...     def judge(self, timelines):
    ...         return Judgement(self.log_ratio(timelines.positions[timelines.targets] / self.usual))
    ...
    ...     def reasons(self, timelines, events, texts):
    ...         return [f"most users stop after {self.usual:.0f} events"] * len(events)
    >>> Long.load(Long(12.0).save()).usual
    12.0
    """

    kind: ClassVar[str] = "custom"
    label: ClassVar[str] = "a source of your own"
    looks_ahead: ClassVar[bool] = False
    # Such a source is fitted before the others, and its clear events are left out of all that they learn from.
    screens: ClassVar[bool] = False

    # A surprise s becomes the log ratio 2 (s - even), which is even where about one event in twelve lies, and is 4 near
    # one in a hundred. That is how the sequence's scores fall among real events. Past `taper` it rises only as s does.
    even: float = field(default=2.5, kw_only=True)
    taper: float = field(default=7.0, kw_only=True)
    # From this log ratio on, an event is of this source's kind whatever else is odd about it.
    plain: float = field(default=np.inf, kw_only=True)

    @classmethod
    @abstractmethod
    def fit(cls, log: TrainingLog) -> Self | None:
        """Learn what is normal. It is called twice: without the held-out events, and with all.

        Parameters
        ----------
        log : TrainingLog
            The events.

        Returns
        -------
        Source or None
            None if this source has nothing to say on such a log.
        """

    @abstractmethod
    def judge(self, timelines: Timelines) -> Judgement:
        """Give each target its evidence, from its own user's timeline alone.

        Parameters
        ----------
        timelines : Timelines
            Whole users: the stored history, the context and the input. `is_known` marks what shows their habits.

        Returns
        -------
        Judgement
        """

    @abstractmethod
    def reasons(self, timelines: Timelines, events: np.ndarray, texts: Texts) -> list[str]:
        """Say in a few words why each of some targets is odd.

        Parameters
        ----------
        timelines : Timelines
            As `judge` had them, but only of users who have such an event.
        events : numpy.ndarray
            The indices of those events, ascending.
        texts : Texts
            Names for the words.

        Returns
        -------
        list of str
        """

    def window(self, timelines: Timelines, event: int) -> tuple[int, int] | None:
        """Say which events were counted to judge one, for `explain`.

        Parameters
        ----------
        timelines : Timelines
            As `judge` had them.
        event : int
            The index of a target.

        Returns
        -------
        tuple of int or None
            The indices of the first and the last, or None from a source that counts none.
        """
        return None

    def judge_users(self, timelines: Timelines) -> np.ndarray | None:
        """Give each user a log ratio for what is odd about their targets as a whole, though no one of them is.

        Parameters
        ----------
        timelines : Timelines
            Whole users.

        Returns
        -------
        numpy.ndarray or None
            One element per user, or None from a source that judges only events.
        """
        return None

    def user_reasons(self, timelines: Timelines, texts: Texts) -> list[str]:
        """Say in a few words what `judge_users` found of each user.

        Parameters
        ----------
        timelines : Timelines
            Whole users.
        texts : Texts
            Names for the words, with no attributes.

        Returns
        -------
        list of str
        """
        return [f"unusual as a whole, by {self.label}"] * len(timelines)

    def log_ratio(self, surprise: np.ndarray) -> np.ndarray:
        """Put evidence on the scale that all sources share.

        Parameters
        ----------
        surprise : numpy.ndarray
            Minus the log of the share of normal events that are as odd; 0 or NaN where there is nothing to say.

        Returns
        -------
        numpy.ndarray
        """
        return np.where(surprise > 0, surprise - self.even + np.minimum(surprise, self.taper) - self.even, NO_EVIDENCE)

    @property
    def needs_times(self) -> bool:
        """Whether to leave this source out where an input has no times."""
        return False

    def save(self) -> dict[str, Any]:
        """Give all that `load` needs.

        Returns
        -------
        dict
            Named numeric arrays: by default, the fields.
        """
        return flattened(self)

    @classmethod
    def load(cls, arrays: dict[str, Any]) -> Self:
        """Make the source again.

        Parameters
        ----------
        arrays : dict
            What `save` gave.

        Returns
        -------
        Source
        """
        return rebuilt(cls, arrays)
