"""Sizes past which a job refuses to run instead of running out of memory."""

import math
import os

from switchingflow import cgroups
from switchingflow.errors import UserError

MAX_ACTIONS = 1_000_000
MAX_ATTRIBUTES = 8
MAX_USER_EVENTS = 20_000_000
MAX_MODEL_BYTES = 2 * 2**30
UNIQUE_SHARE, FEWEST_TO_CHECK = 0.95, 10_000
REMEDY = "group the actions into categories, or free text with --templates, or pool the rare ones with --max-actions"


def n_cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(usable, cgroups.cores()))


def check_action_count(column: str, n_distinct: int, n_frequent: int, min_count: int) -> None:
    if (n_frequent if min_count > 2 else n_distinct) > MAX_ACTIONS:
        raise UserError(
            f"{column!r} has {n_distinct:,} distinct values and the limit is {MAX_ACTIONS:,}; {REMEDY} "
            "or a --min-count above 2"
        )


def check_actions_recur(column: str, n_distinct: int, n_events: int) -> None:
    if n_distinct > max(UNIQUE_SHARE * n_events, FEWEST_TO_CHECK):
        raise UserError(
            f"nearly every value of {column!r} is unique ({n_distinct:,} in {n_events:,} events), "
            f"so there is nothing to learn; {REMEDY}"
        )


def check_model_size(n_bytes: int) -> None:
    if n_bytes > MAX_MODEL_BYTES:
        raise UserError(
            f"the model would need a table of {n_bytes / 2**30:.1f} GiB and the limit is "
            f"{MAX_MODEL_BYTES / 2**30:.0f} GiB; lower --environments, lower --max-actions or raise --min-count"
        )


def check_user_size(user: str, n_events: int) -> None:
    if n_events > MAX_USER_EVENTS:
        raise UserError(
            f"user {user!r} has more than {MAX_USER_EVENTS:,} events, the limit for one user; "
            "filter it out with --train-where and --input-where, or split it into sessions"
        )
