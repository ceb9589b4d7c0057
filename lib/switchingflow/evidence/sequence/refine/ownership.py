"""How the owner features tell a user from an impostor. It is stored with the tables that the features read."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from switchingflow.storing import stored


@stored(
    "fewest_stored near burst repeat_weight temper long_chain short_chain timed_damping reach visit_pause "
    "shortest_visit clock_slack"
)
@dataclass(frozen=True)
class Ownership:
    fewest_stored: int = 8  # events; fewer show no habits, so the user is compared with their own input
    near: int = 32  # events on each side that may be the same impostor's, and so cannot vouch
    burst: int = 16  # an action that comes again within this many events is one choice, not two
    repeat_weight: float = 0.2  # an action that has just occurred says little more
    temper: float = 0.5  # events are not independent, as the chain takes them to be
    # The chance that an impostor comes or goes: within a session, and at its start.
    long_chain: np.ndarray = field(default_factory=lambda: np.array([[5e-4, 2e-3], [5e-3, 2e-2]]))
    short_chain: np.ndarray = field(default_factory=lambda: np.array([[5e-3, 5e-2], [0.1, 0.5]]))
    timed_damping: float = 0.1  # where sessions are known, an impostor rarely comes in the middle of one
    reach: int = 100  # events over which the long chain's odds are steadied
    # Where times are real, a visit speaks for itself, so that an intruder's evenings do not taint the owner's days.
    visit_pause: float = 1800.0  # it ends with a session, and at least so many seconds, the usual time-out on the web
    shortest_visit: int = 5  # events; a shorter one says too little, and is judged with its neighbours
    clock_slack: int = 1  # hours by which a habit may move, as it does when a local clock changes
