"""Whole jobs against Spark alone: python benchmarks/jobs.py OUT [--data DATA] [--only NAME ...].

Every job is a new process with the default memory settings. Nothing else should run meanwhile.
"""

import argparse
import contextlib
import os
import sys
import time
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
LIKES = ["--conf", ROOT / "conf/pinterest.yaml"]
PLAIN = ["--environments", 30, "--sweeps", 50, "--no-refine"]
NAMES = ("plain", "default", "lastfm", "cores", "vocabulary", "cluster", "tenfold")


class Cost(NamedTuple):
    seconds: float
    driver: float  # peak GiB of the Python driver
    jvm: float  # of all JVMs; in local mode, the driver's is the executor too
    total: float
    fitting: float  # the seconds from the first line of progress, which follows Spark's start and a count of the log

    def __str__(self) -> str:
        return f"{self.seconds:.0f} s; GiB: Python driver {self.driver:.2f}, JVM {self.jvm:.2f}, all {self.total:.2f}"


def measured(out: Path, name: str, *command: object) -> Cost:
    """Memory is the proportional set size, which counts once the pages that forked workers share."""
    started, peaks, path = time.monotonic(), np.zeros(3), out / f"{name}.log"
    fit_started = started
    with path.open("w") as log:
        process = psutil.Popen(list(map(str, command)), stdout=log, stderr=log)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                # Every process that this one started, which includes a cluster's.
                others = [each for each in psutil.Process().children(recursive=True) if each.pid != process.pid]
                sizes = [(each.name(), each.memory_full_info().pss) for each in (process, *others)]
                now = [sizes[0][1], sum(size for kind, size in sizes if kind == "java"), sum(size for _, size in sizes)]
                peaks = np.maximum(peaks, now)
            if " fitting " not in path.read_text():
                fit_started = time.monotonic()
            time.sleep(0.25)
    if process.returncode:
        sys.exit(f"{name} failed; see {path}")
    return Cost(time.monotonic() - started, *peaks / 2**30, time.monotonic() - fit_started)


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


def wide_vocabulary(out: Path) -> Path:
    path, events = out / "wide.parquet", np.arange(10_000_000)
    if not path.exists():
        log = pd.DataFrame(
            {"user": events // LENGTH, "time": events % LENGTH, "action": topical_codes(len(events), 100_000, 0)}
        )
        log.to_parquet(path, row_group_size=1_000_000)
    return path


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("out", type=Path)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="*", default=NAMES, choices=NAMES)
    given = parser.parse_args()
    out, wanted = given.out.resolve(), set(given.only)
    out.mkdir(parents=True, exist_ok=True)
    log, tool = pinterest(out, PINTEREST_USERS), [sys.executable, "-m", "switchingflow"]

    def run(name: str, *options: object) -> Cost:
        return measured(out, name, *tool, "run", "--output", out / name, "--overwrite", "--restart", *options)

    def show(text: str) -> None:
        print(text, flush=True)

    if wanted & {"plain", "default", "lastfm", "cluster", "tenfold"}:
        alone = measured(out, "alone", sys.executable, ROOT / "benchmarks/spark_alone.py", log, out / "alone")
        show(f"Spark alone: {alone}")
    if wanted & {"plain", "tenfold"}:
        plain = run("plain", "--input", log, *LIKES, *PLAIN)
        show(f"Pinterest size, 30 environments, 50 sweeps, unrefined: {plain.seconds / alone.seconds:.1f}x ({plain})")
    if "default" in wanted:
        cost = run("default", "--input", log, *LIKES)
        show(f"Pinterest size, default settings: {cost.seconds / alone.seconds:.1f}x ({cost})")
    if "lastfm" in wanted and given.data:
        task = given.data / "tasks/lastfm"
        cost = run("lastfm", "--train", task / "history.parquet", "--input", task / "swapped.parquet")
        show(f"lastfm task, default settings: {cost.seconds / alone.seconds:.1f}x ({cost})")
    if "cluster" in wanted:
        sys.path.append(str(ROOT / "tests/support"))
        from standalone import standalone_cluster

        os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
        with standalone_cluster(out) as cluster:
            cost = run("cluster", "--input", log, *LIKES, *PLAIN, "--master", cluster.url)
        show(f"Pinterest size, unrefined, on two standalone workers: {cost.seconds / alone.seconds:.1f}x ({cost})")
    if "tenfold" in wanted:
        cost = run("tenfold", "--input", pinterest(out, 10 * PINTEREST_USERS), *LIKES, *PLAIN)
        ratios = f"time {cost.seconds / plain.seconds:.1f}x, Python driver {cost.driver / plain.driver:.2f}x"
        show(f"ten times the users: {ratios}, JVM {cost.jvm / plain.jvm:.2f}x ({cost})")
    if "cores" in wanted:
        fit = [*tool, "fit", "--input", log, *LIKES, *PLAIN, "--model-dir", out / "model", "--overwrite", "--restart"]
        costs = [
            measured(out, f"cores-{n}", "taskset", "-c", f"0-{n - 1}", *fit, "--master", f"local[{n}]")
            for n in (1, 2, 1, 2)
        ]
        for part, field in (("the whole process", "seconds"), ("from its first line of progress", "fitting")):
            one, two = (np.mean([getattr(cost, field) for cost in costs[first::2]]) for first in (0, 1))
            show(f"the fit on two cores against one, {part}: {one / two:.2f}x ({one:.0f} and {two:.0f} s)")
    if "vocabulary" in wanted:
        cost = run("wide", "--input", wide_vocabulary(out), "--environments", 30)
        show(f"100,000 actions and 10M events, all phases, refined: {cost}")


if __name__ == "__main__":
    main()
