"""Neighbouring flags as one row that a person can act on."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.data.histories import EARLIEST_DATE
from switchingflow.kinds import IN_BULK
from switchingflow.phases.detect.reach import LONGEST_BULK_PAUSE, LONGEST_BULK_STEP, LONGEST_PAUSE, LONGEST_STEP

PENALTY = 2.0  # normal events average -log p = 1, so only a p-value below exp(-2) adds to the severity
CARRIED = "carried"  # a column of the flags that holds those of --carry-cols
INCIDENT_COLUMNS = {
    "user": pa.string(),
    "first_time": pa.string(),  # both times have the type of the input's own column, if there is just one
    "last_time": pa.string(),
    "kind": pa.string(),
    "events": pa.int64(),
    "p_value": pa.float64(),
    "action": pa.string(),
    "reason": pa.string(),
    "severity": pa.float64(),
    "score": pa.float64(),
    "position": pa.int64(),
    "first_position": pa.int64(),
    "last_position": pa.int64(),
    "began_in_context": pa.bool_(),
    "change": pa.string(),
    "span": pa.string(),
}
MOST_SERIOUS_FIRST = [
    ("severity", "descending"),
    ("score", "descending"),
    ("user", "ascending"),
    ("position", "ascending"),
]


def incident_schema(time_type: pa.DataType, carried: Iterable[str]) -> pa.Schema:
    times = dict.fromkeys(("first_time", "last_time"), time_type)
    return pa.schema(INCIDENT_COLUMNS | times | dict.fromkeys(carried, pa.string()))


def _numbered(flags: pa.Table, longest_step: int, longest_pause: int) -> np.ndarray:
    """Returns the number of each flag's incident."""
    users, positions, micros = (
        pc.dictionary_encode(flags["user"].combine_chunks()).indices.to_numpy(),
        flags["position"].to_numpy(),
        flags["micros"].to_numpy(),
    )
    is_late = (np.diff(micros, prepend=0) > longest_pause) & (np.roll(micros, 1) >= EARLIEST_DATE)
    return np.cumsum((np.diff(users, prepend=-1) != 0) | (np.diff(positions, prepend=0) > longest_step) | is_late)


def _firsts(incident: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """Returns each incident's flag with the smallest keys."""
    order = np.lexsort((*reversed(keys), incident))
    return order[np.flatnonzero(np.diff(incident[order], prepend=-1))]


def incidents_of(flags: pa.Table, has_times: bool) -> pa.Table:
    """Makes them from the flags of whole users, each user's together and in order.

    They have a user, position, time, micros (the parsed time), action, kind, p_value, score, reason and change. Flags
    of the context have negative positions, and only show that an incident began there. What comes in bulk is an
    incident of its own, so the odd events in and around it stay visible.
    """
    is_bulk, is_context = pc.is_in(flags["kind"], pa.array(IN_BULK)), flags["kind"].is_null()
    bulks, others = flags.filter(pc.or_(is_bulk, is_context)), flags.filter(pc.invert(is_bulk))
    return pa.concat_tables(
        [
            _incidents(bulks, LONGEST_BULK_STEP, LONGEST_BULK_PAUSE, has_times),
            _incidents(others, LONGEST_STEP, LONGEST_PAUSE, has_times),
        ]
    )


def _incidents(flags: pa.Table, longest_step: int, longest_pause: int, has_times: bool) -> pa.Table:
    """The kind with the most severity speaks for an incident, through its strongest event."""
    numbers, is_input = _numbered(flags, longest_step, longest_pause), flags["position"].to_numpy() >= 0
    flags = flags.filter(pa.array(is_input, pa.bool_()))
    present, incident = np.unique(numbers[is_input], return_inverse=True)
    positions, p_values, scores = (flags[name].to_numpy() for name in ("position", "p_value", "score"))
    # P-values stop at the highest normal score, and the order must go on beyond it. The square lets one glaring
    # event outweigh a session of doubtful ones, which are all one piece of evidence.
    beyond = flags["beyond"].to_numpy() ** 2 if "beyond" in flags.column_names else 0
    severity = np.floor(1000 * (np.maximum(-np.log(p_values) - PENALTY, 0) + beyond) + 0.5)  # adds up in any order
    kinds = pc.dictionary_encode(flags["kind"].fill_null("").combine_chunks())
    _, of_kind = np.unique(incident * len(kinds.dictionary) + kinds.indices.to_numpy(), return_inverse=True)
    first, last = _firsts(incident, positions), _firsts(incident, -positions)
    strongest = _firsts(incident, p_values, -scores, positions)
    main = _firsts(incident, -np.bincount(of_kind, severity)[of_kind], p_values, -scores, positions)
    ends = (flags["micros" if has_times else "position"].take(end).cast(pa.string()) for end in (first, last))
    span = pc.binary_join_element_wise("t" if has_times else "p", pc.binary_join_element_wise(*ends, "_"), "")
    carried = flags[CARRIED].take(main) if CARRIED in flags.column_names else None
    return pa.table(
        {
            "user": flags["user"].take(first),
            "first_time": flags["time"].take(first),
            "last_time": flags["time"].take(last),
            "kind": flags["kind"].take(main),
            "events": np.bincount(incident),
            "p_value": p_values[strongest],
            "action": flags["action"].take(main),
            "reason": flags["reason"].take(main),
            "severity": np.bincount(incident, severity) / 1000,
            "score": scores[strongest],
            "position": positions[main],
            "first_position": positions[first],
            "last_position": positions[last],
            "began_in_context": np.isin(present, numbers[~is_input]),
            "change": flags["change"].take(main),
            "span": span,
            **({} if carried is None else dict(zip((each.name for each in carried.type), carried.flatten()))),
        }
    )
