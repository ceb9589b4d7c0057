"""Where the memory of alerts lies in an output, and whether each partition still follows on from the one before."""

from __future__ import annotations

import hashlib
import itertools
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from switchingflow.alerts.memory import Memory
from switchingflow.errors import UserError
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.table import ArrowTable
from switchingflow.store.committed import Committed, natural, partitions

MEMORY = "_memory"  # in the folder of the alerts table, whose readers pass over names that start so
NEW_ALERTS = "alerts.jsonl"
N_NAMED = 10
FIRST = {"follows": None, "follows_memory": None}


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def new_alerts(table: pa.Table) -> list[dict[str, Any]]:
    """Returns an output's new alerts, with values that JSON can hold."""
    rows = table.filter(pc.field("state") == "new").to_pylist()
    return [row | {name: row[name] and str(row[name]) for name in ("on_day", "since")} for row in rows]


def write(folder: Location, table: pa.Table, memory: Memory) -> str:
    """Writes into the staging folder of an output, and returns the memory's digest."""
    ArrowTable.of(table).write(folder / "alerts")
    (folder / "alerts" / MEMORY).write(content := memory.to_bytes())
    (folder / "new_alerts").make_folder()
    lines = (json.dumps(row, ensure_ascii=False) + "\n" for row in new_alerts(table))
    (folder / "new_alerts" / NEW_ALERTS).write("".join(lines).encode())
    return digest_of(content)


def _with_alerts(output: Location, names: Iterable[str | None]) -> Iterator[Committed]:
    for name in names:
        try:
            run = Committed(output, name)
        except UserError:  # its summary is damaged
            continue
        if run.summary and run.summary.get("alerts"):
            yield run


def read(run: Committed) -> Memory:
    assert run.summary
    for file in (place / MEMORY for place in run.places("alerts")):
        if file.exists() and digest_of(content := file.read()) == run.summary["alerts"]["memory"]:
            return Memory.from_bytes(content)
    where = " ".join(each for each in (run.partition, f"in {run.output}") if each)
    raise UserError(f"the alerts of the results {where} have lost their {MEMORY} file; run that job again")


def _key(partition: str) -> str:
    return partition.partition("=")[0]


def newest_first(output: Location, before: str | None = None) -> Iterator[Committed]:
    """Returns the finished runs that have alerts: all of them, or those before a partition that have its key."""
    names = [
        name for name in partitions(output, before) if not before or (name != before and _key(name) == _key(before))
    ]
    return _with_alerts(output, reversed(names) if names or before else [None])


def before(output: Location, partition: str) -> tuple[Memory, dict[str, Any], list[str]]:
    """Returns the memory that a partition follows on from, what its summary says of that, and warnings."""
    warnings = list[str]()
    for run in newest_first(output, partition):
        assert run.summary
        try:
            return read(run), {"follows": run.partition, "follows_memory": run.summary["alerts"]["memory"]}, warnings
        except UserError as error:  # one damaged day must not stop the schedule
            warnings = warnings or [f"{error}, and then the later ones"]
    return Memory(), dict(FIRST), warnings


def to_run_again(output: Location, partition: str, digest: str) -> list[str]:
    """Returns a warning that names the later partitions, if they do not follow on from this memory."""
    later = [
        name for name in partitions(output) if natural(name) > natural(partition) and _key(name) == _key(partition)
    ]
    following = next(_with_alerts(output, later), None)
    if not (following and following.summary) or following.summary["alerts"]["follows_memory"] == digest:
        return []
    later = later[later.index(str(following.partition)) :]
    named = ", ".join(later) if len(later) <= N_NAMED else f"all {len(later):,} from {later[0]} to {later[-1]}"
    return [
        f"later partitions were made without what {partition} now holds; for their alerts, run again in order: {named}"
    ]


def stale(summaries: Mapping[str, Mapping[str, Any]]) -> set[str]:
    """Returns the partitions, from the first that does not follow on from the one before it."""
    told = [(name, summary["alerts"]) for name, summary in summaries.items() if summary.get("alerts")]
    for number, ((_, before), (_, own)) in enumerate(itertools.pairwise(told), 1):
        if own["follows_memory"] != before["memory"]:
            return {name for name, _ in told[number:]}
    return set()
