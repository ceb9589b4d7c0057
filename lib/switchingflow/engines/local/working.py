"""The working columns of events in memory."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from switchingflow import limits
from switchingflow.data.rows import HASHED, user_offsets
from switchingflow.engines.local.read.events import Events
from switchingflow.io.tables.columns import USER
from switchingflow.io.tables.ids import hashed


def with_hashes(events: Events) -> pa.Table:
    """The usable rows, as `histories_of` takes them."""
    rows = events.rows
    if len(rows) > limits.MAX_USER_EVENTS:
        offsets = user_offsets(rows[USER].combine_chunks())
        longest = np.diff(offsets).argmax()
        limits.check_user_size(rows[USER][offsets[longest]].as_py(), np.diff(offsets)[longest])
    for number, name in enumerate(events.attributes.values()):
        rows = rows.append_column(f"{HASHED}{number}", pa.array(hashed(rows[name])))
    return rows
