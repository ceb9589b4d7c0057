"""Joins each user's input to their training history."""

import numpy as np

from switchingflow.data.sequences import CONTEXT, MEMORY, NOT_IN_HISTORY
from switchingflow.kernels.support.jit import inline, kernel

# How many stored events of the same time are searched for a match, which keeps a day-long tie from costing its square.
TIE_LOOKAHEAD = 256
# Of the input events whose time is in the history. A counter that starts again matches only here and there, by chance.
LEAST_MATCHED = 0.75


@inline
def _match(old_times: np.ndarray, old_ids: np.ndarray, times: np.ndarray, ids: np.ndarray, timed: bool) -> np.ndarray:
    """For each input event, its place in the history or NOT_IN_HISTORY."""
    history_index, used = np.full(len(ids), NOT_IN_HISTORY, np.int32), np.zeros(len(old_ids), np.bool_)
    at = overlapping = matched = 0
    for t in range(len(ids)):
        if timed:
            while at < len(old_ids) and (old_times[at] < times[t] or used[at]):
                at += 1
            overlapping += at < len(old_ids) and old_times[at] == times[t]
            for s in range(at, min(at + TIE_LOOKAHEAD, len(old_ids))):
                if old_times[s] != times[t]:
                    break
                if old_ids[s] == ids[t] and not used[s]:
                    history_index[t], used[s] = s, True
                    break
        elif at < len(old_ids) and t == at - min(old_times[at], 0):  # see Histories.times
            overlapping += 1
            if old_ids[at] == ids[t]:
                history_index[t] = at
            at += 1
        matched += history_index[t] != NOT_IN_HISTORY
    if matched < (LEAST_MATCHED * overlapping if timed else overlapping):
        history_index[:] = NOT_IN_HISTORY
    return history_index


@kernel
def align(
    old_offsets: np.ndarray,
    old_times: np.ndarray,
    old_ids: np.ndarray,
    offsets: np.ndarray,
    times: np.ndarray,
    ids: np.ndarray,
    roles: np.ndarray,
    timed: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Timelines of the history events that are not in the input, followed by the input.

    Returns offsets, and for each event its index in history-then-input, its index and its role.
    """
    size = len(old_ids) + len(ids)
    new_offsets, sources = np.zeros(len(offsets), np.int64), np.empty(size, np.int64)
    history_index, new_roles = np.empty(size, np.int32), np.empty(size, np.uint8)
    n = 0
    for user in range(len(offsets) - 1):
        old, old_end, start, end = old_offsets[user], old_offsets[user + 1], offsets[user], offsets[user + 1]
        found = _match(old_times[old:old_end], old_ids[old:old_end], times[start:end], ids[start:end], timed)
        in_input = np.zeros(old_end - old, np.bool_)
        for index in found:
            if index != NOT_IN_HISTORY:
                in_input[index] = True
        first, continues = n, True
        for s in range(old, old_end):
            if not in_input[s - old]:
                sources[n], history_index[n], n = s, s - old, n + 1
                continues = not timed or old_times[s] <= times[start]
        new_roles[first:n] = CONTEXT if continues else MEMORY
        for t in range(start, end):
            sources[n], history_index[n], new_roles[n], n = len(old_ids) + t, found[t - start], roles[t], n + 1
        new_offsets[user + 1] = n
    return new_offsets, sources[:n], history_index[:n], new_roles[:n]
