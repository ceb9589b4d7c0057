"""The commands on the local engine, including what they do when things go wrong."""

import json
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.stats

import logs
from listeners import FITTING, HISTORY, INPUT, LATER, UNTOUCHED, with_outliers
from logs import QUICK, flags_in, snapshot, summary_in, written
from switchingflow import Results
from switchingflow.cli import main
from switchingflow.data import holdout
from switchingflow.evaluation.injection import inject
from switchingflow.io.files.locations import LocalLocation
from switchingflow.stats.metrics import auc
from switchingflow.store import model_folder


def run_in(folder, history, log):
    """A default run in one partition: history.parquet, input.parquet and out/."""
    paths = ["--train", written(history, folder / "history.parquet"), "--input", written(log, folder / "input.parquet")]
    assert main(["run", *map(str, paths), "--output", str(folder / "out"), "--engine", "local", *FITTING]) == 0
    return folder


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    return run_in(tmp_path_factory.mktemp("run"), HISTORY, INPUT)


@pytest.fixture
def detect(cli, done, tmp_path):
    def run(*extra, model=done / "out/model", source=done / "input.parquet", output=tmp_path / "out", status=0):
        return cli("detect", "--model-dir", model, "--input", source, "--output", output, *extra, status=status)

    return run


def test_every_row_comes_back_with_its_columns(done):
    flags, given = pq.read_table(done / "out/flags"), pq.read_table(done / "input.parquet")
    added = [
        "position",
        "score",
        "rank_p_value",
        "p_value",
        "is_outlier",
        "environment",
        "expected",
        "reason",
        "new_user",
        "new_action",
        "kind",
    ]
    assert flags.column_names[given.num_columns :] == added
    parts = flags.drop_columns(added), pq.read_table(done / "out/rejected").drop_columns(["reason", "raw"])
    kept = pa.concat_tables([part.rename_columns(given.column_names) for part in parts])
    order = [("user", "ascending"), ("time", "ascending")]
    assert kept.sort_by(order).equals(given.sort_by(order))


def test_flags_find_the_planted_events_and_mark_the_new(done):
    flags, summary = flags_in(done / "out"), summary_in(done / "out")
    assert auc(flags.label.to_numpy(), flags.score.to_numpy()) > 0.9
    assert (flags.is_outlier == (flags.p_value <= 0.05)).all() and (flags.reason.notna() == flags.is_outlier).all()
    alike = flags[flags.user.isin(UNTOUCHED) & (flags.position < 9)]  # known users, and an event follows
    assert alike.sort_values("score").p_value.is_monotonic_decreasing
    assert (flags.kind.notna() == flags.is_outlier).all() and summary[
        "flagged_by_kind"
    ] == flags.kind.value_counts().to_dict()
    assert (flags.position == flags.groupby("user").time.rank() - 1).all()
    assert (flags.user[flags.new_user].tolist(), flags.action[flags.new_action].tolist()) == (["new"], ["unseen"])
    hits = flags[flags.is_outlier & flags.label].merge(LATER, on=["user", "time"])
    assert np.mean([real in expected for real, expected in zip(hits.action_y, hits.expected)]) > 0.7
    assert (summary["input_rows"], summary["rejected"], summary["flagged"]) == (len(INPUT), 1, flags.is_outlier.sum())
    assert summary["statistic"] == "refined" and 0.02 < summary["held_out_false_positive_rate"] < 0.08
    assert set(summary["seconds"]) == {"read", "fit", "calibrate", "detect"}
    assert len(json.loads((done / "out/model/model.json").read_text())["facts"]["trace"]) == 8


@pytest.fixture(scope="module")
def takeover(tmp_path_factory):
    """A run on enough data that a takeover stands out from a few swaps in a row under any seed."""
    folder = tmp_path_factory.mktemp("takeover")
    history, later = logs.split(logs.genre_log(n_users=400, length=120), 90)
    planted = with_outliers(later)
    return run_in(folder, history, planted), (planted.action != later.action).sum()


def test_the_users_table_puts_the_taken_over_account_first(takeover):
    out = takeover[0] / "out"
    users, flags = pd.read_parquet(out / "users").set_index("user").sort_index(), flags_in(out)
    assert (
        users[["events", "flags"]].to_numpy().tolist()
        == flags.groupby("user").is_outlier.agg(["size", "sum"]).to_numpy().tolist()
    )
    assert (
        users.score.idxmax() == "u0007"
        and users.p_value["u0007"] == users.p_value.min()
        and users.stretch_end["u0007"] - users.stretch_start["u0007"] >= 7
    )


def test_the_answer_comes_first_and_leads_to_the_takeover(detect, takeover, tmp_path):
    folder, n_planted = takeover
    printed = detect(model=folder / "out/model", source=folder / "input.parquet")
    findings, incidents = summary_in(tmp_path / "out")["findings"], pd.read_parquet(tmp_path / "out/incidents")
    assert printed.startswith("About ") and "chance alone would flag up to about 600" in printed
    assert 0.5 < findings["real_outliers"] / n_planted < 2
    assert "u0007" in [each["user"] for each in findings["first_users"]] and "  u0007: p = " in printed
    assert incidents.user[0] == "u0007" and incidents.events.sum() == flags_in(tmp_path / "out").is_outlier.sum()


def test_the_answer_on_a_clean_log_is_that_nothing_shows(detect, tmp_path):
    assert detect(source=written(LATER, tmp_path / "clean.parquet")).startswith("No evidence")


def test_explain_shows_any_user_and_evidence_that_adds_up_to_the_score(cli, done):
    printed = cli("explain", "--input", done / "out", "--user", "u0007")
    assert "in training: g3-" in printed and ">>" in printed and "owner or guest" in printed
    explanation = Results(done / "out", tables="pandas").explain("u0100", position=3)
    assert explanation.evidence.sum() == pytest.approx(explanation.event.score, abs=1e-3)
    assert len(explanation.evidence) > 3 and "data:image/svg" in explanation._repr_html_()
    assert "not in these results" in cli("explain", "--input", done / "out", "--user", "nobody", status=2)


def test_separate_phases_on_7_blocks_of_shuffled_rows_give_the_same_flags(cli, detect, done, tmp_path, monkeypatch):
    history, shuffled = (
        written(log.sample(frac=1, random_state=0), tmp_path / f"{i}.parquet") for i, log in enumerate((HISTORY, INPUT))
    )
    monkeypatch.setattr("switchingflow.engines.local.scoring.MOST_IN_BLOCK", 200)
    monkeypatch.setattr("switchingflow.store.history.TABLE_EVENTS", 300)
    fit = ("fit", "--input", history, "--model-dir", tmp_path / "model", "--partitions", 7, *FITTING)
    assert "final fit, sweep 4: log-likelihood" in cli(*fit)
    assert "switchingflow calibrate" in detect(model=tmp_path / "model", status=2)
    assert "finer than the data" in cli("calibrate", "--model-dir", tmp_path / "model", "--alpha", 0.0001)
    detect(model=tmp_path / "model", source=shuffled)
    pd.testing.assert_frame_equal(flags_in(tmp_path / "out"), flags_in(done / "out"), check_exact=True)


def test_a_users_flags_depend_on_neither_the_batch_nor_the_file_format(detect, done, tmp_path):
    some = INPUT[INPUT.user.isin(["u0005", "u0050"])][["action", "time", "user"]]
    some.to_csv(tmp_path / "some.csv", sep=";", encoding="utf-16", index=False)
    detect(source=tmp_path / "some.csv")
    assert (
        flags_in(tmp_path / "out").score.tolist() == flags_in(done / "out").query("user in @some.user").score.tolist()
    )


def test_fdr_is_benjamini_hochberg_on_the_p_values(detect, tmp_path):
    detect("--fdr", 0.2)
    flags = flags_in(tmp_path / "out")
    assert (
        flags.is_outlier.any()
        and (flags.is_outlier == (scipy.stats.false_discovery_control(flags.p_value) <= 0.2)).all()
    )
    assert (flags.reason.notna() == flags.is_outlier).all()


def test_drift_warns_and_can_fail_the_job(detect, tmp_path):
    changed = inject(LATER, "swap", 0.5, 0)
    changed.loc[::3, "action"] = "brand new"
    printed = detect("--fail-on-drift", source=written(changed, tmp_path / "changed.parquet"), status=3)
    assert (
        "p-value within alpha" in printed and "new or rare action" in printed and summary_in(tmp_path / "out")["drift"]
    )


def test_days_are_partitions_with_earlier_days_as_context(detect, done, tmp_path):
    source = written(LATER.assign(day=np.where(LATER.time < 35, 1, 2)), tmp_path / "days.parquet")
    detect("--input-where", "day = 2", "--context-where", "day = 1", "--partition", "day=2", source=source)
    before = snapshot(tmp_path / "out")
    detect("--input-where", "day = 3", "--partition", "day=3", source=source)
    assert before.items() < snapshot(tmp_path / "out").items()
    assert summary_in(tmp_path / "out/summary/day=3")["events"] == 0
    flags = pd.read_parquet(tmp_path / "out/flags")
    assert len(flags) == 600 and set(flags.day) == set(flags.input_day) == {2}
    # With day 1 as context, the model sees what it sees when both days are scored at once.
    both = flags.merge(flags_in(done / "out"), on=["user", "time"]).query("user in @UNTOUCHED")
    assert len(both) > 200 and (both.rank_p_value_x == both.rank_p_value_y).all()


def test_an_empty_input_succeeds(cli, tmp_path):
    (tmp_path / "empty.csv").write_text("user,time,action\n")
    cli("run", "--input", tmp_path / "empty.csv", "--output", tmp_path / "out")
    assert flags_in(tmp_path / "out").empty and "is_outlier" in flags_in(tmp_path / "out")


def test_outputs_are_never_replaced_by_accident(cli, detect, done, tmp_path):
    shutil.copytree(done / "out", tmp_path / "out")
    written(LATER, tmp_path / "mine/log.parquet")
    before = snapshot(tmp_path)
    assert "--overwrite" in detect(status=2)
    assert "fit again" in detect("--statistic", "rank", status=2)
    assert "did not write it" in detect("--overwrite", output=tmp_path / "mine", status=2)
    assert "which this job reads" in detect("--overwrite", model=tmp_path / "out/model", status=2)
    assert "which this job reads" in detect("--overwrite", source=tmp_path / "out/flags", status=2)
    written(LATER, tmp_path / "mine/out/flags.parquet")
    assert "read as part of it" in detect(source=tmp_path / "mine", output=tmp_path / "mine/out", status=2)
    shutil.rmtree(tmp_path / "mine/out")
    rerun = ("run", "--input", done / "input.parquet", "--output", tmp_path / "out", "--overwrite")
    assert "no events to learn from" in cli(*rerun, "--train-where", "time < 0", status=2)
    assert "is not a condition" in cli(*rerun, "--train-where", "tiem < 0", status=2)
    assert snapshot(tmp_path) == before
    (tmp_path / "out/notes.txt").touch()
    assert "notes.txt" in detect("--overwrite", status=2)


def edit(path, old, new):
    path.write_bytes(path.read_bytes().replace(old, new, 1))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda model: (model / "model.json").unlink(), "model.json is missing"),
        (lambda model: (model / "model.json").write_text("{"), "model.json cannot be read"),
        (lambda model: edit(model / "model.json", b'"format": 5', b'"format": 6'), "upgrade switchingflow"),
        (
            lambda model: edit(model / "model.json", b'"model": "switchingflow"', b'"model": "os:abort"'),
            "not as it was written",
        ),
        (
            lambda model: edit(model / "parameters.parquet", b"PAR1", b"PAR2"),
            "parameters.parquet is not as it was written",
        ),
        (lambda model: next((model / "history").glob("part*")).unlink(), "history/"),
        (lambda model: (model / "calibration/nulls.parquet").unlink(), "nulls.parquet is missing"),
        (shutil.rmtree, "does not exist"),
    ],
)
def test_a_damaged_model_gets_a_clear_message(detect, done, tmp_path, damage, message):
    shutil.copytree(done / "out/model", tmp_path / "model")
    damage(tmp_path / "model")
    assert message in detect(model=tmp_path / "model", status=2)


def test_only_a_whole_and_sane_model_is_published_and_no_day_gets_a_later_one(cli, done, tmp_path):
    shutil.copytree(done / "out/model", tmp_path / "candidate")
    publish = (
        "publish",
        "--model-dir",
        tmp_path / "candidate",
        "--registry",
        tmp_path / "models",
        "--as-of",
        "2026-03-02",
    )
    assert "not published" in cli(*publish, "--alpha", 0.001, status=2)
    assert not (tmp_path / "models/as_of=2026-03-02").exists()
    assert cli(*publish) == cli(*publish)
    earlier = (
        "--registry",
        tmp_path / "models",
        "--as-of",
        "2026-03-01",
        "--input",
        done / "input.parquet",
        "--output",
        tmp_path / "out",
    )
    assert "no model from 2026-03-01 or earlier" in cli("detect", *earlier, status=2)


def test_a_model_of_a_spoiled_log_is_not_published(cli, done, tmp_path):
    spoiled = written(inject(HISTORY.sort_values(["user", "time"]), "swap", 0.4, 0), tmp_path / "spoiled.parquet")
    cli("run", "--input", spoiled, "--output", tmp_path / "out", *QUICK)
    publish = (
        "publish",
        "--model-dir",
        tmp_path / "out/model",
        "--registry",
        tmp_path / "models",
        "--as-of",
        "2026-03-09",
    )
    assert "below --min-power" in cli(*publish, status=2)
    shutil.copytree(done / "out/model", tmp_path / "models/as_of=2026-03-02")
    assert "the version in use" in cli(*publish, "--min-power", 0, status=2)


def test_a_small_alpha_scores_more_held_out_events(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(holdout, "SAMPLE_EVENTS", 1000)
    source = written(logs.genre_log(n_users=1000), tmp_path / "log.parquet")
    cli(
        "fit",
        "--input",
        source,
        "--model-dir",
        tmp_path / "model",
        "--partitions",
        3,
        "--calibration",
        "holdout",
        *QUICK,
    )
    assert "finer than" not in cli("calibrate", "--model-dir", tmp_path / "model", "--alpha", 0.002)
    stored = json.loads((tmp_path / "model/model.json").read_text())["facts"]["held_out_events"]
    calibration = model_folder.load(LocalLocation(tmp_path / "model"), ()).calibration
    assert calibration.n_normal_events() == stored > 3 * len(calibration.checks["p"])


def test_a_model_of_ones_own_runs_but_is_never_imported_unasked(cli, detect, done, tmp_path):
    cli(
        "run",
        "--train",
        done / "history.parquet",
        "--input",
        done / "input.parquet",
        "--output",
        tmp_path / "own",
        "--model",
        "own_model:Bigram",
    )
    flags = flags_in(tmp_path / "own")
    assert auc(flags.label.to_numpy(), flags.score.to_numpy()) > 0.9 and flags.environment.isna().all()
    assert "if you trust that code" in detect(model=tmp_path / "own/model", status=2)


@pytest.mark.parametrize("model", ["tribeflow", "hmm"])
def test_checkpointing_every_sweep_changes_nothing(cli, done, tmp_path, model):
    for name, seconds in (("plain", 1000), ("checkpointed", 0)):
        cli(
            "fit",
            "--input",
            done / "history.parquet",
            "--model-dir",
            tmp_path / name,
            "--model",
            model,
            "--window",
            2,
            "--no-cross-fit",
            "--checkpoint-seconds",
            seconds,
            *QUICK,
        )
    assert (tmp_path / "plain/parameters.parquet").read_bytes() == (
        tmp_path / "checkpointed/parameters.parquet"
    ).read_bytes()
