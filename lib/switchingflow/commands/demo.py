"""Generates two small logs, and prints some odd likes, a takeover and a broken case from what is flagged."""

from __future__ import annotations

import pandas as pd

from switchingflow.commands import Outcome, generate, run
from switchingflow.engines.base import Engine
from switchingflow.evaluation import synthetic
from switchingflow.io.files.locations import Location
from switchingflow.io.tables.table import ArrowTable, to_parquet
from switchingflow.options import Settings
from switchingflow.report import wording
from switchingflow.report.results import Results
from switchingflow.store import publishing

N_EXAMPLES, N_CASES, AROUND = 2, 600, 3
# Fixed sizes keep the first run, which also compiles the kernels, short.
LIKES = {"environments": 48, "sweeps": 20, "train_where": "kind != 'like'", "input_where": "kind = 'like'"}
CASES = {"environments": 4, "sweeps": 4, "train_where": "not new", "input_where": "new"}


def demo(engine: Engine, settings: Settings) -> Outcome:
    root = (settings.output or "out/demo").rstrip("/")
    log, settings = f"{root}/log", settings.replace(overwrite=True)
    _write_logs(engine, engine.location(log), settings)
    outcome = run.run(engine, settings.replace(input=f"{log}/events", output=f"{root}/results", **LIKES))
    run.run(engine, settings.replace(input=f"{log}/cases", output=f"{root}/cases", complete=True, **CASES))

    likes, cases = (Results._on(engine, f"{root}/{name}", settings) for name in ("results", "cases"))
    incidents = likes.first_incidents(1000)
    lone = incidents[(incidents.events == 1) & (incidents.position >= AROUND)].drop_duplicates("user")
    lines = []
    for title, results, chosen in (
        ("Likes of {}", likes, lone.head(N_EXAMPLES)),
        ("A takeover of {}", likes, incidents[incidents.kind == "run"].head(1)),
        ("A broken case in a purchasing process: {}", cases, cases.first_incidents(1)),
    ):
        for _, incident in chosen.iterrows():
            lines += ["", title.format(incident.user), *_example(results, incident)]
    lines += ["", "Among the likes: " + " ".join(wording.answer(likes.summary)[:2])]
    lines.append(f"To see the results in a browser: switchingflow report --input {root}/results")
    return Outcome("\n".join(lines), outcome.warnings)


def _write_logs(engine: Engine, folder: Location, settings: Settings) -> None:
    with publishing.publishing(folder, True, []) as space:
        generate.write_log(engine, space.staging, settings)
        for name, table in generate.as_stored(synthetic.takeover(settings.users, settings.seed)).items():
            (space.staging / name / "takeover.parquet").write(to_parquet(table))
        ArrowTable.of(synthetic.purchases(N_CASES, settings.seed)).write(space.staging / "cases")


def _example(results: Results, incident: pd.Series) -> list[str]:
    first, last = incident.first_position, min(incident.last_position, incident.first_position + AROUND)
    events = results.timeline(incident.user, first).events
    lines = wording.timeline_lines(events[events.position.between(first - AROUND, last + AROUND)].assign(time=None))
    if incident.last_position > last + AROUND:
        return [*lines, f"  and so on: {incident.events} flags from {incident.first_time} to {incident.last_time}"]
    expected = events.expected[events.position == incident.position].item()
    return [*lines, f"  expected instead of {incident.action}: {', '.join(expected)}"]
