"""The commands with the log, the registry and the results on HDFS and on S3, against the local engine."""

import uuid
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta

import pandas as pd
import pytest

import daily
import logs
from daily import DAYS, assert_same_tables, copy
from switchingflow import Results
from switchingflow.cli import main
from switchingflow.engines.spark.runtime import storage
from switchingflow.io.files.locations import LocalLocation
from switchingflow.store import checksums


@pytest.fixture(params=["hdfs", "s3a"])
def root(request, servers, at, local):
    """The address on HDFS has an @ in it, as Azure's have."""
    base = servers.hdfs.replace("//", "//etl@") if request.param == "hdfs" else "s3a://lake"
    copy(LocalLocation(local / "log"), at(url := f"{base}/{uuid.uuid4().hex}/a shop") / "log")
    return url


def test_the_schedule_gives_the_tables_of_the_local_engine(root, at, local, spark_cli, cli, tmp_path):
    for command in (*daily.weekly(root, local / "job.yaml"), *(daily.detect(root, day) for day in DAYS)):
        spark_cli(*command)
    assert "published" in spark_cli(*daily.weekly(root, local / "job.yaml")[-1])
    copy(at(root), LocalLocation(tmp_path))
    for day in DAYS:
        assert_same_tables(local / "results", tmp_path / "results", f"day={day}")
    assert not [each.name for each in tmp_path.rglob(".*") if not each.name.endswith(".published")]
    settings = logs.summary_in(tmp_path / f"results/summary/day={DAYS[1]}")["settings"]
    assert (settings["input_path"], settings["model_dir"]) == (f"{root}/log", f"{root}/models/as_of={DAYS[0]}")

    asked = ("--partition", f"day={DAYS[1]}", "--user", "u007")
    explained = spark_cli("explain", "--input", f"{root}/results", *asked)
    assert "Event" in explained and explained == cli("explain", "--input", local / "results", *asked)
    spark_cli("report", "--input", f"{root}/results", "--csv")
    assert b"u007" in (at(root) / "results" / "report.html").read()
    results = Results(f"{root}/results", partition=f"day={DAYS[1]}", tables="pandas")
    assert results.flags.is_outlier.sum() == results.summary["flagged"] > 0


on_s3 = pytest.mark.parametrize("root", ["s3a"], indirect=True)


@on_s3  # test_yarn.py has a run on HDFS
def test_a_run_keeps_its_checkpoints_there_and_replaces_its_output(root, at, local, spark_cli, tmp_path):
    copy(LocalLocation(local / "answered"), at(root) / "run")
    spark_cli(*daily.run(root), "--conf", local / "job.yaml", "--overwrite", "--checkpoint-seconds", 3)
    copy(at(root), LocalLocation(tmp_path))
    assert_same_tables(local / "run", tmp_path / "run")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["log", "run"]


@on_s3
def test_executors_find_a_changed_byte_in_a_large_history(root, at, local, monkeypatch):
    monkeypatch.setattr(storage, "MOST_READ_AT_DRIVER", 0)
    monkeypatch.setattr(storage.Location, "crc32_of", lambda _, files: [pytest.fail("read here") for _ in files])
    copy(LocalLocation(local / "run/model/history"), (model := at(root) / "model") / "history")
    assert not checksums.fault_in_tables(model)
    file, _ = next((model / "history").data_files())
    content = bytearray(file.read())
    content[len(content) // 3] ^= 0x10
    file.write(bytes(content))
    assert file.name in checksums.fault_in_tables(model)


@pytest.fixture(scope="module")
def requests(servers, gate, local, spark):
    """Those of a daily job after a week and after a year of log partitions, results and versions."""

    def requests_after(n_earlier):
        root, last = f"lake/{n_earlier}-days", f"day={DAYS[0]}"
        files = {
            str(file.relative_to(local)): file for name in ("log", "models") for file in local.glob(f"{name}/**/*")
        }
        for day in (date.fromisoformat(DAYS[0]) - timedelta(back) for back in range(n_earlier)):
            for file in local.glob(f"results/*/{last}/*"):
                if file.name not in ("_SUCCESS", "_switchingflow"):  # which only a rerun of that day looks at
                    files[str(file.relative_to(local)).replace(last, f"day={day}")] = file
            files[f"models/as_of={day}/model.json"] = local / f"models/as_of={DAYS[0]}/model.json"
            files.setdefault(f"log/day={day}/part.parquet", local / f"log/{last}/part.parquet")
        contents = {f"{root}/{name}": file.read_bytes() for name, file in files.items() if file.is_file()}
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(servers.put, contents, contents.values()))
        gate.requests.clear()
        assert main([*daily.detect(f"s3a://{root}", DAYS[1]), "--engine", "spark"]) == 0
        # Renewals of the lease go by the clock, and so by how busy the machine is.
        return [request for request in gate.requests if ".lease/" not in request]

    return requests_after(7), requests_after(365)


def test_a_daily_job_makes_hardly_more_requests_after_a_year(requests):
    week, year = map(len, requests)
    print(f"requests after a week: {week}; after a year: {year}")
    assert year <= 1.05 * week


@on_s3
def test_a_day_has_the_columns_of_the_oldest_and_the_newest_file(root, at, local, spark_cli, tmp_path):
    for day, column in (("2026-01-01", "dropped"), ("2026-12-31", "added")):
        rows = pd.read_parquet(local / f"log/day={DAYS[0]}/part.parquet").assign(**{column: 1})
        (at(root) / "log" / f"day={day}" / "part.parquet").write(rows.to_parquet())
    copy(LocalLocation(local / "models"), at(root) / "models")
    spark_cli(*daily.detect(root, DAYS[0]))
    flags = Results(f"{root}/results", partition=f"day={DAYS[0]}", tables="pandas").flags
    assert len(flags) and flags[["dropped", "added"]].isna().all(axis=None)
