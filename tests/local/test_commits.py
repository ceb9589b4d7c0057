"""Kills at every step of each commit. Readers get the old output or the new one, and the next run mends the rest."""

import itertools
import json
import os
import shutil
import signal

import pyarrow as pa
import pytest

import logs
from killing import before_each_step, rename_by_copying, restore, state_of, states_during
from switchingflow import Results, UserError
from switchingflow.cli import main
from switchingflow.io.files.locations import LocalLocation
from switchingflow.io.tables.table import ArrowTable
from switchingflow.store import model_folder, publishing, registry
from switchingflow.store.committed import Committed, partitions

TABLES = {"old": ("flags", "dropped"), "new": ("flags", "added"), "last": ("flags", "added")}


@pytest.fixture(params=["disk", "object store"])
def root(request, tmp_path, monkeypatch):
    if request.param == "object store":
        rename_by_copying(monkeypatch)
    (tmp_path / "root").mkdir()
    return tmp_path / "root"


def write(root, run, partition):
    output = LocalLocation(root / "out")
    with (
        publishing.publishing_partition(output, partition, True, [], ["flags", "dropped"])
        if partition
        else publishing.publishing(output, True, []) as space
    ):
        for name in TABLES[run]:
            ArrowTable.of(*[pa.table({"run": [run]})] * 2).write(space.staging / name)
        (space.staging / "summary.json").write_json({"run": run})


def as_we_read(root, partition):
    found = Committed(LocalLocation(root / "out"), partition)
    if not found.summary:
        return None
    run, tables = found.summary["run"], {name: found.table(name) for name in ("flags", "dropped", "added")}
    rows = {name: table.collect()["run"].to_pylist() for name, table in tables.items() if table}
    assert rows == {name: [run, run] for name in TABLES[run]}
    return run


def as_others_read(root, partition):
    """The run that the folders hold, if a summary calls them whole. They never hold two."""
    folders = {name: root / "out" / name / (partition or "") for name in ("flags", "dropped", "added")}
    runs = {
        name: [pa.parquet.read_table(file)["run"][0].as_py() for file in folder.glob("*.parquet")]
        for name, folder in folders.items()
    }
    assert len(set(itertools.chain(*runs.values()))) <= 1
    if not (summary := root / "out" / (f"summary/{partition}" if partition else "") / "summary.json").exists():
        return None
    run = json.loads(summary.read_text())["run"]
    assert {name: found for name, found in runs.items() if found} == {name: [run, run] for name in TABLES[run]}
    return run


def hidden(root):
    return [path.name for path in root.rglob(".*")]


@pytest.mark.parametrize("partition", [None, "day=2"])
@pytest.mark.parametrize("before", ["old", None])
def test_a_kill_at_any_step_leaves_the_old_run_or_the_new_and_a_rerun_mends_it(root, partition, before):
    if partition:
        write(root, "old", "day=1")
    others = {path: content for path, content in state_of(root).items() if content}
    if before:
        write(root, before, partition)
    seen = []
    for state in states_during(root, lambda: write(root, "new", partition)):
        restore(root, state)
        seen.append(as_we_read(root, partition))
        assert as_others_read(root, partition) in (seen[-1], None)
        if partition and seen[-1]:
            assert partitions(LocalLocation(root / "out")) == ["day=1", "day=2"]
        write(root, "last", partition)
        assert as_we_read(root, partition) == as_others_read(root, partition) == "last" and not hidden(root)
        assert others.items() <= state_of(root).items()
    assert [run for run, _ in itertools.groupby(seen)] == [before, "new"] and len(seen) > 20


@pytest.mark.parametrize("partition", [None, "day=2"])
def test_a_second_kill_while_the_first_is_undone_loses_nothing(root, partition):
    write(root, "old", partition)
    states = states_during(root, lambda: write(root, "new", partition))
    worst = [state for state in states if not any(path.name == "arrived" for path in state)]
    restore(root, next(each for each in reversed(worst) if any(path.name == "set-aside.json" for path in each)))
    for state in states_during(root, lambda: write(root, "last", partition)):
        restore(root, state)
        assert as_we_read(root, partition) and as_others_read(root, partition) in (as_we_read(root, partition), None)


@pytest.mark.parametrize("partition", [None, "day=2"])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_during_the_swap_puts_the_old_run_back(root, partition, number):
    write(root, "old", partition)
    start, seen = state_of(root), set()
    for last_step in itertools.count():
        restore(root, start)
        steps = itertools.count()

        def interrupt(steps=steps, last_step=last_step):
            is_swapping = signal.getsignal(signal.SIGTERM) != signal.SIG_DFL
            if is_swapping and next(steps) == last_step:
                signal.raise_signal(number)

        usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
        try:
            with before_each_step(interrupt):
                write(root, "new", partition)
            break
        except (KeyboardInterrupt, SystemExit):
            seen.add(as_others_read(root, partition))
            assert not hidden(root)
        finally:
            signal.signal(signal.SIGINT, usual)
    assert "old" in seen and None not in seen and last_step > 5


def test_on_an_object_store_a_table_says_success_only_once_its_files_are_there(tmp_path, monkeypatch):
    rename_by_copying(monkeypatch)
    for state in states_during(tmp_path, lambda: write(tmp_path, "new", "day=1")):
        names = [path.name for path in state if path.parent == tmp_path / "out/flags/day=1"]
        assert "_SUCCESS" not in names or sum(name.endswith(".parquet") for name in names) == 2


def test_a_reader_never_joins_one_runs_summary_to_anothers_table(root):
    write(root, "old", "day=1")
    opened = Committed(LocalLocation(root / "out"), "day=1")
    write(root, "new", "day=1")
    with pytest.raises(UserError, match="replaced after they were opened"):
        opened.table("flags")


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    source = logs.written(logs.genre_log(400, 30), folder / "log.parquet")
    for name, seed in (("old", 0), ("new", 1)):
        for command in (["fit", "--input", source, *logs.QUICK, "--seed", seed], ["calibrate"]):
            assert main([*map(str, command), "--model-dir", str(folder / name), "--engine", "local"]) == 0
    return folder


def test_results_open_whole_after_a_kill_of_detect_at_any_step(cli, made, tmp_path):
    paths = ("--model-dir", made / "old", "--input", made / "log.parquet", "--output", tmp_path / "out")

    def detect(n_times):
        cli("detect", *paths, "--partition", "day=1", "--input-where", f"time < {n_times}", "--overwrite")

    detect(1)
    seen = set()
    for state in states_during(tmp_path, lambda: detect(2)):
        if any(path.name.endswith(".swap") for path in state):
            restore(tmp_path, state)
            results = Results(str(tmp_path / "out"), partition="day=1", tables="pandas")
            seen.add((results.summary["events"], len(results.flags), results.users.events.sum()))
    assert seen == {(400,) * 3, (800,) * 3}


def test_a_killed_publish_loses_neither_model(cli, made, root):
    def publish():
        paths = ("--model-dir", root / "candidate", "--registry", root / "models")
        cli("publish", *paths, "--as-of", "2026-03-02", "--overwrite")

    def in_use():
        try:
            version = registry.version_for(LocalLocation(root / "models"), "2026-03-02", [])
        except registry.InTransit:  # for which detect waits
            assert LocalLocation.is_object_store
            return None
        return ids[model_folder.read_metadata(version)[0].id]

    ids = {model_folder.read_metadata(LocalLocation(made / name))[0].id: name for name in ("old", "new")}
    shutil.copytree(made / "old", root / "models/as_of=2026-03-02")
    shutil.copytree(made / "new", root / "candidate")
    seen = []
    for number, state in enumerate(states_during(root, publish)):
        restore(root, state)
        seen.append(in_use())
        if number % 4 == 0 or not LocalLocation.is_object_store:  # there, most steps differ by one more file
            publish()
            assert in_use() == "new" and os.listdir(root / "models") == ["as_of=2026-03-02"]
    assert [name for name, _ in itertools.groupby(filter(None, seen))] == ["old", "new"]


def test_a_killed_calibrate_is_mended_by_the_next(cli, made, tmp_path):
    shutil.copytree(made / "old", tmp_path / "model")
    states = states_during(tmp_path, lambda: cli("calibrate", "--model-dir", tmp_path / "model"))
    for state in (each for each in states if tmp_path / "model/calibration" not in each):
        restore(tmp_path, state)
        paths = ("--model-dir", tmp_path / "model", "--input", made / "log.parquet", "--output", tmp_path / "out")
        assert "not calibrated" in cli("detect", *paths, status=2)
    cli("calibrate", "--model-dir", tmp_path / "model")
    assert registry.is_intact(LocalLocation(tmp_path / "model")) and not hidden(tmp_path)
