"""A small shop's schedule, as commands that any engine can run under any root."""

import json
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq

import logs
from switchingflow.cli import main

JOBS = Path(__file__).parents[2] / "jobs"
DAYS = ("2026-03-09", "2026-03-10")
OPTIONS = {"environments": 6, "sweeps": 8, "refine": False, "partitions": 2}
BEFORE = f"day < date'{DAYS[0]}'"


def weekly(root, conf):
    model = ("--conf", conf, "--model-dir", f"{root}/candidates/{DAYS[0]}")
    return [
        ("fit", *model, "--input", f"{root}/log", "--train-where", BEFORE),
        ("calibrate", *model),
        ("publish", *model, "--registry", f"{root}/models", "--as-of", DAYS[0]),
    ]


def detect(root, day, results="results"):
    """As the DAG calls it."""
    context = f"day >= date_sub(date'{day}', 2) and day < date'{day}'"
    return (
        *("detect", "--input", f"{root}/log", "--registry", f"{root}/models", "--as-of", day),
        *("--input-where", f"day = date'{day}'", "--context-where", context),
        *("--output", f"{root}/{results}", "--partition", f"day={day}", "--overwrite"),
    )


def run(root, output="run"):
    split = ("--train-where", BEFORE, "--input-where", f"day >= date'{DAYS[0]}'")
    return ("run", "--input", f"{root}/log", *split, "--output", f"{root}/{output}")


def answers(folder):
    return ("--ignore", folder / "rules.yaml", "--verdicts", folder / "verdicts.csv")


def on_local_engine(folder):
    log = logs.shop_log(n_users=300, days=10).drop(columns="day")
    intruded = (log.user == "u007") & (log.time >= DAYS[0])
    log.loc[intruded, "action"] = "review"
    for day, rows in log.groupby(log.time.dt.date):
        logs.written(rows.astype({"time": "datetime64[us]"}), folder / f"log/day={day}/part.parquet")
    (conf := folder / "job.yaml").write_text(json.dumps(OPTIONS))
    (folder / "rules.yaml").write_text("- note: the tester\n  where: user = 'u001'\n")
    verdicts = pd.concat([log[intruded].assign(label="real"), log[log.user == "u002"].assign(label="fine")])
    verdicts[["user", "time", "label"]].to_csv(folder / "verdicts.csv", index=False)
    runs = [(*run(folder), "--conf", conf), (*run(folder, "answered"), "--conf", conf, *answers(folder))]
    for command in (*runs, *weekly(folder, conf), *(detect(folder, day) for day in DAYS)):
        assert main([*map(str, command), "--engine", "local"]) == 0
    return folder


def copy(source, target):
    """Between any two locations."""
    for entry in source.entries():
        there = target / entry.location.name
        copy(entry.location, there) if entry.is_folder else there.write(entry.location.read())


def assert_same_tables(one, other, partition=""):
    """Every table of the first output, which is on a local disk as the second is."""
    names = {file.relative_to(one).parts[0] for file in one.rglob("part-*.parquet")} - {"model"}
    assert {"flags", "incidents", "users", "alerts"} <= names
    for name in names:
        tables = (
            pq.read_table(sorted((each / name / partition).glob("*.parquet")), partitioning=None)
            for each in (one, other)
        )
        frames = [table.to_pandas() for table in tables]
        keys = [key for key in ("user", "position", "column", "value") if key in frames[0]]
        pd.testing.assert_frame_equal(*(each.sort_values(keys, ignore_index=True) for each in frames), obj=name)
