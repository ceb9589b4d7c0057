"""Whole jobs against Spark alone: python benchmarks/jobs.py OUT [--engines local spark] [--only NAME ...].

Every job is a new process with the default memory settings. Nothing else should run meanwhile.
"""

import argparse
import contextlib
import functools
import json
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

from kernels import LENGTH, topical_codes
from switchingflow.evaluation import synthetic

ROOT = Path(__file__).parents[1]
PINTEREST_USERS = 372_000
TOOL = [sys.executable, "-m", "switchingflow"]
LIKES = ["--conf", ROOT / "conf/pinterest.yaml"]
PLAIN = ["--environments", 30, "--sweeps", 50, "--no-refine"]
NAMES = ("pinterest", "small", "day", "cold", "cores", "vocabulary", "cluster", "tenfold", "scaling")
DAY_USERS, DAY_EVENTS = 2000, 50_000
DAY_HISTORY = 20_000_000


class Cost(NamedTuple):
    seconds: float
    driver: float  # peak GiB of the Python driver
    jvm: float  # of all JVMs; in local mode, the driver's is the executor too
    total: float
    phases: dict[str, float] | None = None

    def __str__(self) -> str:
        phases = self.phases and self.phases | {"start and stop": self.seconds - sum(self.phases.values())}
        by_phase = "".join(f", {name} {seconds:.1f}" for name, seconds in (phases or {}).items())
        memory = f"Python driver {self.driver:.2f}, JVM {self.jvm:.2f}, all {self.total:.2f}"
        return f"{self.seconds:.1f} s{by_phase}; GiB: {memory}"


def measured(out: Path, name: str, *command: object) -> Cost:
    """Memory is the proportional set size, which counts once the pages that forked workers share."""
    started, peaks, path = time.monotonic(), np.zeros(3), out / f"{name}.log"
    with path.open("w") as log:
        process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                # Every process that this one started, which includes a cluster's.
                others = [each for each in psutil.Process().children(recursive=True) if each.pid != process.pid]
                sizes = [(each.name(), each.memory_full_info().pss) for each in (process, *others)]
                now = [sizes[0][1], sum(size for kind, size in sizes if kind == "java"), sum(size for _, size in sizes)]
                peaks = np.maximum(peaks, now)
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(1)  # reading the sizes takes processor time from the job
    if process.returncode:
        sys.exit(f"{name} failed; see {path}")
    return Cost(time.monotonic() - started, *peaks / 2**30)


def pinterest(out: Path, n_users: int) -> Path:
    """The events of `switchingflow generate`, written directly."""
    folder = out / f"pinterest-{n_users}"
    if not (folder / "_SUCCESS").exists():
        folder.mkdir(exist_ok=True)
        for part, users in enumerate(np.array_split(np.arange(n_users), 4 * n_users // PINTEREST_USERS)):
            events = synthetic.events(users, n_users, 0.05, 0).drop_columns("label")
            pq.write_table(pa.table(events), folder / f"part-{part:03}.parquet")
        (folder / "_SUCCESS").touch()
    return folder


def topical(out: Path, n_events: int, n_actions: int) -> Path:
    path, events = out / f"topical-{n_events}-{n_actions}.parquet", np.arange(n_events)
    if not path.exists():
        actions = topical_codes(n_events, n_actions, 0)
        log = pd.DataFrame({"user": events // LENGTH, "time": events % LENGTH, "action": actions})
        log.to_parquet(path, row_group_size=1_000_000)
    return path


def next_day(out: Path, n_history: int) -> Path:
    """More events of some of the users of a `topical` log."""
    path, events = out / f"day-{n_history}.parquet", np.arange(DAY_EVENTS)
    users = np.random.default_rng(0).choice(n_history // LENGTH, DAY_USERS, replace=False)
    columns = {"user": users[events // LENGTH], "time": LENGTH + events % LENGTH}
    pd.DataFrame(columns | {"action": topical_codes(DAY_EVENTS, 1700, 1)}).to_parquet(path)
    return path


class Bench:
    def __init__(self, out: Path, engines: list[str]) -> None:
        self.out, self.engines = out, engines
        self.log, self.small_log = pinterest(out, PINTEREST_USERS), topical(out, 100_000, 1700)

    def beside_spark(self, log: Path, jobs: dict[str, Callable[[], Cost]]) -> None:
        """A machine's speed drifts, so the yardstick is the mean of a run before the jobs and one after them."""
        alone = [sys.executable, ROOT / "benchmarks/spark_alone.py", log, self.out / "alone"]
        before = measured(self.out, "alone", *alone)
        costs = {text: job() for text, job in jobs.items()}
        after = measured(self.out, "alone", *alone)
        print(f"Spark alone on {log.name}: {before.seconds:.1f} s and {after.seconds:.1f} s", flush=True)
        for text, cost in costs.items():
            self.against(before._replace(seconds=(before.seconds + after.seconds) / 2), text, cost)

    def job(self, name: str, engine: str, *options: object, environment: tuple[str, ...] = ()) -> Cost:
        shutil.rmtree(self.out / name, ignore_errors=True)
        command = [*environment, *TOOL, *options, "--engine", engine, "--output", self.out / name]
        cost = measured(self.out, name, "env", *command)
        return cost._replace(phases=json.loads((self.out / name / "summary.json").read_text())["seconds"])

    def on_each_engine(self, text: str, name: str, *options: object) -> dict[str, Callable[[], Cost]]:
        return {f"{text}, {engine}": functools.partial(self.job, name, engine, *options) for engine in self.engines}

    @functools.cached_property
    def plain_on_spark(self) -> Cost:
        return self.job("plain", "spark", "run", "--input", self.log, *LIKES, *PLAIN)

    def against(self, yardstick: Cost, text: str, cost: Cost) -> None:
        print(f"{text}: {cost.seconds / yardstick.seconds:.2f}x ({cost})", flush=True)

    def pinterest(self) -> None:
        run = ("run", "--input", self.log, *LIKES)
        jobs = self.on_each_engine("Pinterest size, plain", "plain", *run, *PLAIN)
        if "spark" in self.engines:
            jobs["Pinterest size, plain, spark"] = lambda: self.plain_on_spark
        self.beside_spark(self.log, jobs | self.on_each_engine("Pinterest size, default", "default", *run))

    def small(self) -> None:
        pd.read_parquet(self.small_log).to_csv(text := self.out / "small.csv", index=False)
        jobs = {
            "a CSV of 100,000 rows and 1,700 actions, local": lambda: self.job("small", "local", "run", "--input", text)
        }
        for command in (["explain", "--user", 7], ["report"]):
            viewing = (*TOOL, *command, "--input", self.out / "small")
            jobs[f"{command[0]} on its output, local"] = functools.partial(measured, self.out, "viewing", *viewing)
        self.beside_spark(self.small_log, jobs)

    def day(self) -> None:
        model, day = self.out / "day-model", next_day(self.out, DAY_HISTORY)
        if not (model / "calibration").exists():
            fit = ["fit", "--input", topical(self.out, DAY_HISTORY, 1700), "--environments", 30, "--sweeps", 10]
            for command in (fit, ["calibrate"]):
                measured(self.out, "day-model", *TOOL, *command, "--model-dir", model, "--overwrite")
        text = f"detect on {DAY_EVENTS:,} events after {DAY_HISTORY:,}"
        self.beside_spark(day, self.on_each_engine(text, "day", "detect", "--model-dir", model, "--input", day))

    def cold(self) -> None:
        with tempfile.TemporaryDirectory() as cache:
            run, where = ("run", "--input", self.small_log), (f"NUMBA_CACHE_DIR={cache}",)
            cold, warm = (self.job("cold", "local", *run, environment=where) for _ in range(2))
        print(f"compiling adds {cold.seconds - warm.seconds:.0f} s to a run of {warm.seconds:.0f} s", flush=True)

    def cluster(self) -> None:
        sys.path.append(str(ROOT / "tests/support"))
        from standalone import standalone_cluster

        os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
        with standalone_cluster(self.out) as cluster:
            cost = self.job("cluster", "spark", "run", "--input", self.log, *LIKES, *PLAIN, "--master", cluster.url)
        self.against(self.plain_on_spark, "on two standalone workers, against the plain job", cost)

    def tenfold(self) -> None:
        cost = self.job("tenfold", "spark", "run", "--input", pinterest(self.out, 10 * PINTEREST_USERS), *LIKES, *PLAIN)
        self.against(self.plain_on_spark, "ten times the users, against the plain job", cost)

    def cores(self) -> None:
        fit = [*TOOL, "fit", "--input", self.log, *LIKES, *PLAIN, "--model-dir", self.out / "model", "--overwrite"]
        one, two = (
            measured(self.out, f"cores-{n}", "taskset", "-c", f"0-{n - 1}", *fit, "--master", f"local[{n}]")
            for n in (1, 2)
        )
        self.against(two, "the plain fit on one core, against two", one)

    def scaling(self) -> None:
        for n_executors in (1, 2):
            measured(self.out, "scaling", sys.executable, ROOT / "benchmarks/scaling.py", self.log, n_executors)
            print((self.out / "scaling.log").read_text().splitlines()[-1], flush=True)

    def vocabulary(self) -> None:
        options = ["run", "--input", topical(self.out, 10_000_000, 100_000), "--environments", 30]
        for text, job in self.on_each_engine("100,000 actions and 10M events, refined", "wide", *options).items():
            print(f"{text}: {job()}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("out", type=Path)
    parser.add_argument("--engines", nargs="+", default=["local", "spark"], choices=["local", "spark"])
    parser.add_argument("--only", nargs="*", default=NAMES, choices=NAMES)
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    bench = Bench(given.out.resolve(), given.engines)
    measured(bench.out, "compiling", sys.executable, "-m", "switchingflow.local.compiling", "refine")
    bench.job("compiling", "local", "run", "--input", bench.small_log)
    for name in given.only:
        getattr(bench, name)()


if __name__ == "__main__":
    main()
