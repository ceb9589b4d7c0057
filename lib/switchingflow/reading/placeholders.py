"""One user who stands for many, such as a proxy's address or 'Not Available'."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa

from switchingflow.io.tables.columns import ID, KEY, USER

# A user with a smaller share of the events does little harm.
LEAST_SHARE = 0.01
# Users are compared with the one of this rank by activity, since a log may have several placeholders.
ORDINARY_RANK = 5
# With fewer users, nobody is ordinary.
FEWEST_USERS = 10
# How many times as busy as that a user must be. By Zipf's law, the busiest of a log would just be.
BUSIER = 5
# A name that stands for nobody is most of the evidence, but 0 or 'guest' may also be one user's.
BUSIER_IF_NAMELESS = 2
# Many users together do most of what the others do, which one busy program does not.
LEAST_COVERAGE = 0.5
NOBODY = re.compile(
    r"(?i)\W*(not?[ _-]?(available|applicable|set|found|provided|user)|n/?a|nan|nil|null|none|unknown|undefined|unset"
    r"|anon(ymous)?([ _-]?(user|logon))?|guest|nobody|default|deleted|missing|redacted|empty|system|[0.-]*|-1)\W*"
)


def placeholder_warnings(sample: pa.Table, name: str) -> list[str]:
    keys, actions = sample[KEY].to_numpy(), sample[ID].to_numpy()
    return [_placeholder(sample, keys, key, name) for key in _like_many(sample, keys, actions)]


def _name_of(sample: pa.Table, keys: np.ndarray, key: int) -> str:
    return sample[USER][int((keys == key).argmax())].as_py()


def _like_many(sample: pa.Table, keys: np.ndarray, actions: np.ndarray) -> list[int]:
    users, counts = np.unique(keys, return_counts=True)
    if len(users) < FEWEST_USERS:
        return []
    *busiest, ordinary = np.argsort(-counts, kind="stable")[:ORDINARY_RANK]
    found = []
    for user in busiest:
        ratio, is_own = counts[user] / counts[ordinary], keys == users[user]
        if counts[user] < LEAST_SHARE * len(keys) or ratio < BUSIER_IF_NAMELESS:
            break
        is_nameless = NOBODY.fullmatch(_name_of(sample, keys, users[user]))
        if is_nameless or (ratio >= BUSIER and np.isin(actions[~is_own], actions[is_own]).mean() >= LEAST_COVERAGE):
            found.append(users[user])
    return found


def _placeholder(sample: pa.Table, keys: np.ndarray, key: int, name: str) -> str:
    return (
        f"the user {_name_of(sample, keys, key)!r} has {np.mean(keys == key):.0%} of the events of {name} and looks "
        "like many users under one name, which can cause false drift and hide real outliers; if so, and it is no "
        "flood, leave those rows out with --train-where and --input-where"
    )
