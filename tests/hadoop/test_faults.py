"""Kills, outages and second writers on S3, where a rename is a copy."""

import itertools
import os
import signal
import subprocess
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

import daily
from daily import DAYS, assert_same_tables, copy
from servers import jars
from switchingflow import Results
from switchingflow.io.files.locations import LocalLocation
from switchingflow.store import leases, publishing
from switchingflow.store.committed import Committed

DAY, TABLES = f"day={DAYS[1]}", ("flags", "users")
FEWER = ("--input-where", f"day = date'{DAYS[1]}' and user < 'u200'")


def write(output, run, partition="day=1", meanwhile=lambda: None):
    with (
        publishing.publishing_partition(output, partition, True, [], TABLES)
        if partition
        else publishing.publishing(output, True, []) as space
    ):
        meanwhile()
        for name in TABLES:
            for file in (f"part-0-{run}", f"part-1-{run}", "_SUCCESS"):
                (space.staging / name / file).write(b"rows")
        (space.staging / "summary.json").write_json({"run": run})


def run_in(output, partition="day=1"):
    found = Committed(output, partition)
    for name in TABLES:
        assert [file.name for file in found.table(name).files] == [f"part-{n}-{found.summary['run']}" for n in "01"]
    return found.summary["run"]


@pytest.mark.parametrize("partition", ["day=1", None])
def test_before_every_request_of_a_commit_a_reader_gets_the_old_run_or_the_new(gate, at, partition):
    """That is each state in which a kill can leave the store."""
    output, seen = at(f"s3a://lake/{uuid.uuid4().hex}/out"), []
    write(output, "old", partition)

    def look(request):
        if ".work/" not in request:  # where no reader looks
            seen.append(run_in(output, partition))

    with gate.watching(look):
        write(output, "new", partition)
    assert [run for run, _ in itertools.groupby(seen)] == ["old", "new"] and len(seen) > 20


@pytest.mark.parametrize("store", ["hdfs", "s3a"])
def test_of_two_writers_that_start_together_one_commits_and_one_is_refused(servers, at, store, monkeypatch):
    monkeypatch.setattr(leases, "HEARTBEAT_SECONDS", 1.0)
    output = at(f"{servers.hdfs if store == 'hdfs' else 's3a://lake'}/{uuid.uuid4().hex}/out")
    start, refused = threading.Barrier(2), threading.Event()

    def attempt(run):
        start.wait()
        try:
            write(output, run, meanwhile=lambda: refused.wait(300))
        except leases.Busy:
            return refused.set()
        return run

    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(attempt, ["one", "two"])) == {run_in(output), None}


@pytest.fixture
def scheduled(at, local):
    """Puts the log, the registry and both days' results in a bucket, with a file of the user's among them."""

    def put(bucket):
        root = f"s3a://{bucket}/{uuid.uuid4().hex}"
        for name in ("log", "models", "results"):
            copy(LocalLocation(local / name), at(root) / name)
        (at(root) / "results" / "notes" / DAY / "mine.txt").write(b"mine")
        return root

    return put


def events_in(root):
    results = Results(f"{root}/results", partition=DAY, tables="pandas")
    assert len(results.flags) == results.users.events.sum() == results.summary["events"]
    return results.summary["events"]


def assert_mended(root, at, local, tmp_path):
    copy(at(root) / "results", LocalLocation(tmp_path))
    for day in DAYS:
        assert_same_tables(local / "results", tmp_path, f"day={day}")
    assert (tmp_path / "notes" / DAY / "mine.txt").exists() and not list(tmp_path.rglob(".*"))


def is_halfway(request):
    """The old tables have left, and the new ones are arriving."""
    return request.startswith("PUT") and f"/results/incidents/{DAY}/part-" in request


def test_a_driver_that_is_killed_in_its_commit(scheduled, gate, at, local, spark_cli, tmp_path, monkeypatch):
    before = events_in(root := scheduled("lake"))
    submit = ("spark-submit", "--master", "local[2]", "--driver-class-path", jars("s3"), daily.JOBS / "detect.py")
    with (tmp_path / "printed").open("w") as printed:
        command = [*submit, *daily.detect(root, DAYS[1])[1:], *FEWER]
        driver = subprocess.Popen(command, stdout=printed, stderr=printed, start_new_session=True)

    def kill(request):
        if is_halfway(request) and driver.returncode is None:
            os.killpg(driver.pid, signal.SIGKILL)

    with gate.watching(kill):
        assert driver.wait() == -signal.SIGKILL, (tmp_path / "printed").read_text()[-5000:]
    assert not (at(root) / "results" / "summary" / DAY / "summary.json").exists() and events_in(root) == before

    monkeypatch.setattr(leases, "LEASE_SECONDS", 1.0)  # the two minutes are not worth a test's time
    spark_cli(*daily.detect(root, DAYS[1]))
    assert_mended(root, at, local, tmp_path / "results")


def test_a_commit_outlasts_a_short_outage(gate, at):
    output, outages = at(f"s3a://lake/{uuid.uuid4().hex}/out"), []
    write(output, "old")

    def shut(request):
        if "/out/users/day=1/part-" in request and request.startswith("PUT") and not outages:
            gate.is_shut = True
            outages.append(threading.Timer(5, setattr, [gate, "is_shut", False]))
            outages[0].start()

    with gate.watching(shut):
        write(output, "new")
    assert outages and run_in(output) == "new"


def test_a_long_outage_ends_the_job_with_one_line(scheduled, gate, at, local, spark_cli, tmp_path, monkeypatch):
    before = events_in(root := scheduled("brief"))

    def shut(request):
        gate.is_shut = is_halfway(request)

    with gate.watching(shut):
        assert "what was there is kept" in spark_cli(*daily.detect(root, DAYS[1]), *FEWER, status=2).splitlines()[-1]
        assert "cannot read or write" in spark_cli(*daily.detect(root, DAYS[1]), status=2).splitlines()[-1]
    assert events_in(root) == before

    monkeypatch.setattr(leases, "LEASE_SECONDS", 1.0)
    spark_cli(*daily.detect(root, DAYS[1]))
    assert_mended(root, at, local, tmp_path)
