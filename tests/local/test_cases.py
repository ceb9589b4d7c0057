"""Finished cases with attributes and real times, through the commands."""

import pandas as pd
import pytest

import logs
from logs import flags_in, summary_in, written
from switchingflow.cli import main
from switchingflow.evaluation.injection import inject

LOG = inject(logs.process_log(500), "attribute", 0.01, 0, attributes=["resource"]).assign(kind="purchase")
LOG.loc[::97, "resource"] = None


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cases")
    (folder / "job.yaml").write_text("complete: true\nattribute_cols: [resource]\nenvironments: 4\nsweeps: 4\n")
    arguments = [
        "--conf",
        folder / "job.yaml",
        "--input",
        written(LOG, folder / "log.parquet"),
        "--output",
        folder / "out",
    ]
    assert main(["run", *map(str, arguments), "--engine", "local"]) == 0
    return folder


def test_wrong_resources_are_flagged_and_the_logs_own_kind_column_stays(done):
    flags, users = flags_in(done / "out"), pd.read_parquet(done / "out/users")
    found = flags[flags.label & flags.is_outlier & flags.resource.notna()]
    assert len(found) > 0.8 * LOG.label.sum() and (found.outlier_kind == "attribute").mean() > 0.8
    assert pd.Series([f"resource {row.resource} " in row.reason for row in found.itertuples()]).mean() > 0.8
    assert set(flags.kind) == {"purchase"} and summary_in(done / "out")["columns"]["kind"] == "outlier_kind"
    assert (
        users.sort_values(["p_value", "score"], ascending=[True, False]).user[:20].isin(LOG.user[LOG.label]).mean()
        > 0.8
    )


def test_the_stored_model_gives_the_same_tables_in_other_blocks(cli, done, tmp_path, monkeypatch):
    monkeypatch.setattr("switchingflow.engines.local.scoring.MOST_IN_BLOCK", 900)
    shuffled = written(LOG.sample(frac=1, random_state=0), tmp_path / "log.parquet")
    detect = ("detect", "--model-dir", done / "out/model", "--input", shuffled, "--output", tmp_path / "out")
    assert "fitted with --attribute-cols resource" in cli(*detect, "--attribute-cols", "resource,kind", status=2)
    cli(*detect)
    pd.testing.assert_frame_equal(flags_in(tmp_path / "out"), flags_in(done / "out"), check_exact=True)
    users = (pd.read_parquet(each / "out/users").sort_values("user", ignore_index=True) for each in (tmp_path, done))
    pd.testing.assert_frame_equal(*users, check_exact=True)


def test_evaluate_takes_labels_per_case(cli, done, tmp_path):
    LOG.groupby("user").label.any().to_csv(tmp_path / "labels.csv")
    paths = ("--input", done / "log.parquet", "--labels", tmp_path / "labels.csv", "--output", tmp_path / "out")
    cli("evaluate", "--conf", done / "job.yaml", "--models", "switchingflow", *paths)
    assert pd.read_csv(tmp_path / "out/metrics.csv").average_precision[0] > 0.8


@pytest.mark.parametrize("kind", ["skip", "timing"])
def test_evaluate_plants_other_kinds(cli, done, tmp_path, kind):
    later = written(logs.process_log(100, seed=1), tmp_path / "later.parquet")
    paths = ("--train", done / "log.parquet", "--input", later, "--output", tmp_path / "out")
    cli("evaluate", *paths, "--inject", kind, "--models", "ngram", "--window", 1)
    assert (pd.read_csv(tmp_path / "out/metrics.csv").auc[0] > 0.8) == (kind == "skip")  # an n-gram knows no time
