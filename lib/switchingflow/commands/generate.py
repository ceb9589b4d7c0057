"""switchingflow generate."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.commands import Outcome
from switchingflow.engines.base import Engine
from switchingflow.evaluation import synthetic
from switchingflow.io.files.locations import Location
from switchingflow.options import Settings
from switchingflow.store import publishing

USERS_AT_ONCE = 10_000


def as_stored(events: pa.Table) -> dict[str, pa.Table]:
    """The log without its labels, and which likes were planted."""
    truth = events.filter(pc.field("kind") == "like").select(["user", "time", "label"])
    return {"events": events.drop_columns("label"), "truth": truth}


def write_log(engine: Engine, folder: Location, settings: Settings) -> None:
    n_users, rate, seed = settings.users, settings.social_rate, settings.seed

    def write(name: str, make: Callable[[np.ndarray], pa.Table]) -> None:
        def part(number: int) -> pa.Table:
            return make(np.arange(number * USERS_AT_ONCE, min((number + 1) * USERS_AT_ONCE, n_users)))

        engine.generated(part, -(-n_users // USERS_AT_ONCE), settings.partitions).write(folder / name)

    write("events", lambda users: as_stored(pa.table(synthetic.events(users, n_users, rate, seed)))["events"])
    write("truth", lambda users: as_stored(pa.table(synthetic.events(users, n_users, rate, seed)))["truth"])
    write("friends", lambda users: pa.table(synthetic.friends(users, n_users)))


def generate(engine: Engine, settings: Settings) -> Outcome:
    with publishing.publishing(engine.location(settings.required("output")), settings.overwrite, []) as space:
        write_log(engine, space.staging, settings)
    return Outcome(f"wrote events, friends and truth for {settings.users:,} users to {settings.output}")
