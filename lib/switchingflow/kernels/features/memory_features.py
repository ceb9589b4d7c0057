"""What a user's own other events say about each target. Actions are compared by id, so new ones count too."""

import numpy as np

from switchingflow.data.sequences import MEMORY, TARGET
from switchingflow.kernels.support.hashing import slot_of, slots_for
from switchingflow.kernels.support.jit import inline, kernel, positions
from switchingflow.kernels.support.rng import lower_bound

RINGS = (2, 4, 8, 32, 128)
RECALLED = 16
FAR = 4096
NAMES = (
    "others",  # events of this user, apart from the target
    "own",  # those with the target's action
    "own_before_input",
    "before_input",
    "room_before",
    "room_after",
    "since_last",
    "until_next",
    *(f"own_within_{ring}" for ring in RINGS),
    *(f"events_within_{ring}" for ring in RINGS[-2:]),
    "same_as_previous",
    "same_as_next",
    "neighbours_same",
    "run_before",
    "run_after",
    "own_previous",
    "own_next",
    "recalled",  # nearby occurrences of the action; the next six count what their neighbours share with this one's
    "recalled_previous",
    "recalled_next",
    "recalled_both",
    "recalled_reversed",
    "recalled_company",
    "recalled_repeats",
    "distinct",
    "singletons",
    "repeats",
)
AT = positions(NAMES)


@inline
def occurrences(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Numbers the distinct ids; places[starts[k]:starts[k + 1]] are the ascending places of number k."""
    slots, numbers = np.full(slots_for(len(ids)), -1, np.int32), np.empty(len(ids), np.int32)
    starts, n_distinct = np.zeros(len(ids) + 2, np.int32), 0
    for t in range(len(ids)):
        slot = slot_of(ids[t], len(slots))
        while slots[slot] >= 0 and ids[slots[slot]] != ids[t]:
            slot = (slot + 1) & (len(slots) - 1)
        if slots[slot] < 0:
            slots[slot], numbers[t] = t, n_distinct
            n_distinct += 1
        else:
            numbers[t] = numbers[slots[slot]]
        starts[numbers[t] + 2] += 1
    for k in range(n_distinct):
        starts[k + 2] += starts[k + 1]
    places = np.empty(len(ids), np.int32)
    for t in range(len(ids)):
        places[starts[numbers[t] + 1]] = t
        starts[numbers[t] + 1] += 1
    return numbers, starts[: n_distinct + 1], places


@inline
def _recall(numbers: np.ndarray, places: np.ndarray, at: int, floor: int, near: np.ndarray, out: np.ndarray) -> None:
    """Compares the surroundings of places[at] with those of the action's other occurrences."""
    t, n = places[at], len(numbers)
    x, previous, following = numbers[t], numbers[t - 1] if t > floor else -1, numbers[t + 1] if t + 1 < n else -1
    for s in range(max(t - 3, floor), min(t + 4, n)):
        near[numbers[s]] = t
    for other in range(max(at - RECALLED, 0), min(at + RECALLED + 1, len(places))):
        s = places[other]
        if abs(s - t) > 1:
            before, after = numbers[s - 1] if s else -2, numbers[s + 1] if s + 1 < n else -2
            out[AT.recalled] += 1
            out[AT.recalled_previous] += before == previous
            out[AT.recalled_next] += after == following
            out[AT.recalled_both] += before == previous and after == following
            out[AT.recalled_reversed] += (before == following) + (after == previous)
            out[AT.recalled_repeats] += (before == x) + (after == x)
            if abs(s - t) > 6:
                for r in range(max(s - 3, 0), min(s + 4, n)):
                    out[AT.recalled_company] += (near[numbers[r]] == t) & (numbers[r] != x)


@kernel
def memory_counts(offsets: np.ndarray, ids: np.ndarray, roles: np.ndarray) -> np.ndarray:
    """[targets, NAMES], all of them counts."""
    out = np.zeros((np.count_nonzero(roles == TARGET), len(NAMES)), np.float32)
    done = 0
    for user in range(len(offsets) - 1):
        start, n = offsets[user], offsets[user + 1] - offsets[user]
        numbers, starts, all_places = occurrences(ids[start : start + n])
        floor = first = singletons = repeats = 0
        while first < n and roles[start + first] != TARGET:
            floor += roles[start + first] == MEMORY
            first += 1
        for t in range(n):
            singletons += starts[numbers[t] + 1] - starts[numbers[t]] == 1
            repeats += t > 0 and numbers[t] == numbers[t - 1]
        near = np.full(len(starts), -1, np.int32)
        for t in range(first, n):
            if roles[start + t] != TARGET:
                continue
            row, x = out[done], numbers[t]
            places = all_places[starts[x] : starts[x + 1]]
            total, at = len(places), lower_bound(places, 0, len(places), t)
            row[AT.others], row[AT.own] = n - 1, total - 1
            row[AT.own_before_input], row[AT.before_input] = lower_bound(places, 0, at, first), first
            row[AT.room_before], row[AT.room_after] = min(t - floor, 8), min(n - 1 - t, 8)
            row[AT.since_last] = min(t - places[at - 1], FAR) if at else FAR
            row[AT.until_next] = min(places[at + 1] - t, FAR) if at + 1 < total else FAR
            for i, ring in enumerate(RINGS):
                high = lower_bound(places, at, min(at + ring + 1, total), t + ring + 1)
                row[AT.own_within_2 + i] = high - lower_bound(places, max(at - ring, 0), at, t - ring) - 1
                if i >= 3:
                    row[AT.events_within_32 + i - 3] = min(t, ring) + min(n - 1 - t, ring)
            for side in range(2):
                step, room = 2 * side - 1, n - 1 - t if side else t - floor
                if room:
                    neighbour, run = numbers[t + step], 1
                    while run < min(room, 16) and numbers[t + step * (run + 1)] == neighbour:
                        run += 1
                    row[AT.same_as_previous + side], row[AT.run_before + side] = neighbour == x, run
                    row[AT.own_previous + side] = starts[neighbour + 1] - starts[neighbour] - (neighbour == x)
            row[AT.neighbours_same] = floor < t < n - 1 and numbers[t - 1] == numbers[t + 1]
            _recall(numbers, places, at, floor, near, row)
            row[AT.distinct], row[AT.singletons] = len(starts) - 1 - (total == 1), singletons - (total == 1)
            row[AT.repeats] = repeats
            done += 1
    return out
