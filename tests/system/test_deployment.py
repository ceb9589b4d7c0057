"""Separate processes: spark-submit on a cluster, killed executors and drivers, and installs outside the checkout."""

import json
import os
import shutil
import signal
import subprocess
import sys
import tarfile
from pathlib import Path

import nbclient
import nbformat
import pandas as pd
import pytest

import logs
from standalone import standalone_cluster
from switchingflow.cli import main

ROOT = Path(__file__).parents[2]
FITTING = ["--environments", "6", "--sweeps", "10", "--no-refine", "--partitions", "2", "--verbose"]
ISOLATED = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "PYSPARK_PYTHON")}


@pytest.fixture(scope="module")
def dist():
    subprocess.run(["make", "--silent", "dist"], cwd=ROOT, check=True)
    return ROOT / "dist"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    logs.written(logs.genre_log(), folder / "log.parquet")
    assert (
        main(
            [
                "run",
                "--input",
                str(folder / "log.parquet"),
                "--output",
                str(folder / "out"),
                *FITTING,
                "--engine",
                "local",
            ]
        )
        == 0
    )
    return folder


def started(command, until, **options):
    """Runs a command until it has printed the given text."""
    process = subprocess.Popen(
        list(map(str, command)),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        **options,
    )
    printed = []
    for line in process.stdout:
        printed.append(line)
        if until in line:
            return process
    pytest.fail("".join(printed[-60:]))


@pytest.mark.parametrize("engine", ["local", "spark"])
def test_a_killed_driver_resumes_and_other_runs_refuse_its_checkpoint(request, engine, unbroken, tmp_path):
    cli = request.getfixturevalue("cli" if engine == "local" else "spark_cli")
    command = ["run", "--input", unbroken / "log.parquet", "--output", tmp_path / "out", *FITTING]
    process = started(
        ["switchingflow", *command, "--checkpoint-seconds", 0, "--engine", engine],
        until="held-out fit, sweep 3",
        env=ISOLATED | {"TZ": "Asia/Tokyo"},
    )
    os.killpg(process.pid, signal.SIGSTOP)  # or it would sweep on meanwhile
    assert "another run" in cli(*command, status=2)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    assert not (tmp_path / "out").exists()
    assert "other settings (seed)" in cli(*command, "--seed", 1, status=2)
    assert "other data" in cli(*command, "--train-where", "time != 7", "--cross-fit", status=2)
    printed = cli(*command, "--partitions", 3)
    assert "held-out fit, sweep 2" not in printed and "held-out fit, sweep 5" in printed
    pd.testing.assert_frame_equal(logs.flags_in(tmp_path / "out"), logs.flags_in(unbroken / "out"), check_exact=True)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_spark_submit_to_workers_without_the_checkout_survives_a_killed_executor(dist, unbroken, tmp_path):
    """Executors run the packed environment, in which the package is read-only, and one machine dies mid-fit.

    No executor takes its place, so the other replays the lost sweeps with broadcasts that it has used before.
    """
    environment = tmp_path / "environment"
    with tarfile.open(dist / "environment.tar.gz") as archive:
        archive.extractall(environment, filter="fully_trusted")
    [package] = environment.glob("lib/*/site-packages/switchingflow")
    subprocess.run(["chmod", "-R", "a-w", package], check=True)
    # Root ignores permissions, so there the workers get mounts of their own: the checkout's code is gone from them.
    mounts = 'mount -t tmpfs none "$1" && mount --bind -o ro "$2" "$2" && shift 2 && exec "$@"'
    can_mount = shutil.which("unshare") and not subprocess.run(["unshare", "--mount", "true"]).returncode
    prefix = ["unshare", "--mount", "sh", "-c", mounts, "sh", ROOT / "lib", package] if can_mount else []
    with standalone_cluster(tmp_path, prefix) as cluster:
        settings = ["--master", cluster.url, "--name", "named-by-submit", "--conf", "spark.ui.enabled=false"]
        arguments = ["--input", unbroken / "log.parquet", "--output", tmp_path / "out", *FITTING]
        pythons = {"PYSPARK_PYTHON": str(environment / "bin/python"), "PYSPARK_DRIVER_PYTHON": sys.executable}
        process = started(
            ["spark-submit", *settings, ROOT / "jobs/run.py", *arguments],
            "held-out fit, sweep 3",
            env=ISOLATED | pythons,
            cwd=tmp_path,
        )
        os.killpg(cluster.workers[0].pid, signal.SIGKILL)
        printed = process.communicate()[0]
    assert process.returncode == 0 and "Lost executor" in printed, printed
    assert "Registering app named-by-submit" in (tmp_path / "master.log").read_text()
    pd.testing.assert_frame_equal(logs.flags_in(tmp_path / "out"), logs.flags_in(unbroken / "out"), check_exact=True)
    if not can_mount:
        pytest.skip("the job survived, but without unshare the workers' install could not be made read-only")
    assert not list(package.rglob("*.nbi"))


def test_whole_jobs_through_py_files_and_archives_where_home_is_unusable(dist, unbroken, tmp_path):
    """As on YARN. The first job's workers have the libraries but not the package, and the second's have neither.

    Spark encrypts what it stores, so broadcasts reach the workers through a socket.
    """
    libraries = tmp_path / "libraries"
    with tarfile.open(dist / "environment.tar.gz") as archive:
        archive.extractall(libraries, filter="fully_trusted")
    shutil.rmtree(next(libraries.glob("lib/*/site-packages/switchingflow")))
    ways = {
        "py-files": (dist / "switchingflow.zip", libraries / "bin/python"),
        "archives": (f"{dist / 'environment.tar.gz'}#environment", "./environment/bin/python"),
    }
    variables = {"HOME": os.devnull, "NUMBA_CACHE_DIR": tmp_path / "kernels"}
    settings = [f"spark.executorEnv.{name}={value}" for name, value in variables.items()]
    settings += ["spark.ui.enabled=false", "spark.cores.max=1", "spark.io.encryption.enabled=true"]
    with standalone_cluster(tmp_path) as cluster:
        for way, (shipped, python) in ways.items():
            command = ["spark-submit", "--master", cluster.url, f"--{way}", shipped]
            command += [part for each in settings for part in ("--conf", each)]
            command += [ROOT / "jobs/run.py", "--input", unbroken / "log.parquet", "--output", tmp_path / way, *FITTING]
            pythons = {"PYSPARK_PYTHON": str(python), "PYSPARK_DRIVER_PYTHON": sys.executable}
            done = subprocess.run(command, env=ISOLATED | pythons, cwd=tmp_path, capture_output=True, text=True)
            assert done.returncode == 0, (done.stdout + done.stderr)[-5000:]
            found = logs.flags_in(tmp_path / way)
            pd.testing.assert_frame_equal(found, logs.flags_in(unbroken / "out"), check_exact=True)
            assert list((tmp_path / "kernels").rglob("*.nbi"))


def test_dynamic_allocation_and_speculation_change_no_flag(unbroken, tmp_path):
    """Spark runs a task's copy only on another host, so the workers have two addresses. The input is text, whose
    reader counts through an accumulator.
    """
    pd.read_parquet(unbroken / "log.parquet").to_csv(tmp_path / "log.csv", index=False)
    ways = {
        "dynamicAllocation": "enabled=true shuffleTracking.enabled=true schedulerBacklogTimeout=1s",
        "speculation": "multiplier=0 quantile=0.1 interval=10ms minTaskRuntime=1ms efficiency.enabled=false",
    }
    (events := tmp_path / "events").mkdir()
    settings = [f"{way}.{each}" for way, own in ways.items() for each in own.split()]
    settings += ["speculation=true", "eventLog.enabled=true", f"eventLog.dir={events}", "eventLog.compress=false"]
    settings += ["ui.enabled=false", "locality.wait=0", "sql.shuffle.partitions=2"]
    expected = logs.flags_in(unbroken / "out").drop(columns="time")
    with standalone_cluster(tmp_path, hosts=("127.0.0.1", "127.0.0.2")) as cluster:
        # Whether a task is ever copied depends on timing. Where none was, the job runs again with both executors.
        for attempt, n_executors in enumerate((0, 2, 2)):
            own, out = [*settings, f"dynamicAllocation.minExecutors={n_executors}"], tmp_path / f"out-{attempt}"
            command = ["spark-submit", "--master", cluster.url, *(f"--conf=spark.{each}" for each in own)]
            command += [ROOT / "jobs/run.py", "--input", tmp_path / "log.csv", "--output", out, *FITTING]
            variables = ISOLATED | {"PYSPARK_PYTHON": sys.executable}
            done = subprocess.run(command, env=variables, cwd=tmp_path, capture_output=True, text=True)
            assert done.returncode == 0, (done.stdout + done.stderr)[-5000:]
            pd.testing.assert_frame_equal(logs.flags_in(out).drop(columns="time"), expected, check_exact=True)
            files = (file for file in events.rglob("*app-*") if file.suffix != ".crc" and file.is_file())
            if '"Speculative":true' in (logged := "".join(file.read_text() for file in files)):
                break
    assert '"spark.dynamicAllocation.enabled":"true"' in logged and '"Speculative":true' in logged


def installed(source, folder):
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", folder, source], check=True
    )
    return {
        path.relative_to(folder): path.read_bytes()
        for path in (folder / "switchingflow").rglob("*")
        if path.suffix in (".py", ".html")
    }


@pytest.fixture(scope="module")
def demo(dist, tmp_path_factory):
    """The demo, run away from the checkout by an install of the wheel."""
    folder = tmp_path_factory.mktemp("demo")
    files = installed(next(dist.glob("*.whl")), folder / "site")
    done = subprocess.run(
        [folder / "site/bin/switchingflow", "demo"],
        env=ISOLATED | {"PYTHONPATH": str(folder / "site")},
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return folder, files, done.stdout


def test_the_demo_runs_from_the_wheel_and_a_git_url_installs_the_same_files(demo, tmp_path):
    folder, files, printed = demo
    assert printed.count("Likes of u") == 2 and "process: case-599" in printed
    assert ">>" in printed and list((folder / "site").rglob("*.nbi"))
    truth = logs.flags_in(folder / "out/demo/results").merge(
        pd.read_parquet(folder / "out/demo/log/truth"), on=["user", "time"]
    )
    assert truth.is_outlier[truth.label].mean() > 5 * truth.is_outlier[~truth.label].mean()
    assert f"A takeover of {truth.groupby('user').label.sum().idxmax()}\n" in printed
    shutil.copytree(
        ROOT,
        tmp_path / "repo",
        ignore=shutil.ignore_patterns(".*", "out", "dist", "build", "__pycache__", "*.egg-info"),
    )
    for command in (
        ["init", "--quiet"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "--quiet", "-m", "test"],
    ):
        subprocess.run(["git", *command], cwd=tmp_path / "repo", check=True)
    assert installed(f"git+{(tmp_path / 'repo').as_uri()}", tmp_path / "site") == files


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("explore_flagged_likes", "What each family of evidence"),
        ("takeovers_and_broken_cases", "less likely after"),
        ("a_week_of_alerts", "events, confirmed"),
        ("choose_a_model", "image/png"),
    ],
)
def test_the_notebooks_run_on_the_demo_data(demo, name, shown):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    (demo[0] / "notebooks").mkdir(exist_ok=True)
    nbclient.NotebookClient(notebook, timeout=400, resources={"metadata": {"path": demo[0] / "notebooks"}}).execute()
    assert shown in json.dumps([cell.get("outputs") for cell in notebook.cells])
