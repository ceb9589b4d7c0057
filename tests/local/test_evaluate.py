import pandas as pd
import pytest

import logs
from logs import QUICK, written
from switchingflow import social_tests
from switchingflow.evaluation import experiments
from switchingflow.evaluation.injection import inject

LOG = logs.genre_log()


def test_models_are_compared_on_a_users_log(cli, tmp_path):
    cli(
        "evaluate",
        "--input",
        written(LOG, tmp_path / "log.parquet"),
        "--output",
        tmp_path / "out",
        "--models",
        "ngram,bag",
        "--window",
        1,
    )
    table = pd.read_csv(tmp_path / "out/metrics.csv").query("alpha == 0.05").set_index("model")
    assert table.auc["ngram"] > 0.9 > 0.6 > table.auc["bag"] and table.f1["ngram"] > table.f1["bag"]
    assert (tmp_path / "out/metrics.png").read_bytes().startswith(b"\x89PNG")


def test_a_users_own_labels(cli, tmp_path):
    planted = inject(LOG, "swap", 0.02, 0)
    planted[planted.label][["time", "user", "label"]].to_csv(tmp_path / "labels.csv", index=False)
    source = written(planted.drop(columns="label"), tmp_path / "log.parquet")
    cli(
        "evaluate",
        "--input",
        source,
        "--labels",
        tmp_path / "labels.csv",
        "--output",
        tmp_path / "out",
        "--models",
        "switchingflow",
        *QUICK,
    )
    assert pd.read_csv(tmp_path / "out/metrics.csv").auc[0] > 0.9


def test_the_two_by_two_table_counts_friends_either_way_round_and_once(cli, tmp_path):
    rows = [
        ("a", "b", 0.01),
        ("b", "a", 0.01),
        ("a", "c", 0.01),
        ("a", "b", 0.9),
        ("c", "a", 0.9),
        ("c", "b", 0.9),
        ("c", None, 0.01),
    ]
    flags, friends = (
        pd.DataFrame(rows, columns=["user", "owner", "p_value"]),
        pd.DataFrame({"user": ["a", "a"], "friend": ["b", "b"]}),
    )
    assert social_tests(flags, friends, alphas=[0.05]).iloc[0].tolist()[:6] == [
        0.05,
        2,
        1,
        1,
        2,
        4,
    ]
    source = written(flags.assign(action="x", is_outlier=False), tmp_path / "flags.parquet")
    friends.to_csv(tmp_path / "friends.csv", index=False)
    cli("evaluate", "--input", source, "--friends", tmp_path / "friends.csv", "--output", tmp_path / "out")
    assert pd.read_csv(tmp_path / "out/social.csv").query("alpha == 0.05").odds_ratio.item() == 4


def test_social_likes_are_found_only_where_they_were_planted(cli, tmp_path):
    cli("evaluate", "--experiment", "social", "--models", "hmm", "--sweeps", 8, "--output", tmp_path / "out")
    planted, none = (
        pd.read_csv(tmp_path / f"out/figure-6-{name}.csv").query("alpha == 0.05").iloc[0]
        for name in ("planted", "none-planted")
    )
    assert planted.odds_ratio > 2 and max(planted.fisher_p, planted.bayesian_p) < 1e-6
    assert min(none.fisher_p, none.bayesian_p) > 0.01


@pytest.mark.parametrize(("name", "figure"), [("lastfm", "figure-3b-sampled"), ("msnbc", "figure-4")])
def test_the_papers_injection_experiments_run_on_any_log(cli, tmp_path, name, figure, monkeypatch):
    monkeypatch.setattr(experiments, "LASTFM_USERS", 60)
    source = written(logs.genre_log(n_genres=3), tmp_path / "log.parquet")
    cli(
        "evaluate",
        "--experiment",
        name,
        "--input",
        source,
        "--models",
        "ngram,popular",
        "--sweeps",
        5,
        "--output",
        tmp_path / "out",
    )
    table = pd.read_csv(tmp_path / f"out/{figure}.csv").groupby("model").auc.first()
    assert table["ngram"] > 0.85 > table["popular"]


def test_the_timing_experiment_covers_both_modes(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(experiments, "VOCABULARY_SIZES", (50, 600))
    cli("evaluate", "--experiment", "timing", "--models", "hmm", "--output", tmp_path / "out")
    table = pd.read_csv(tmp_path / "out/figure-7.csv")
    assert table.drop(columns="milliseconds").to_numpy().tolist() == [
        ["hmm", size, sampled] for size in (50, 600) for sampled in (False, True)
    ]
    assert (table.milliseconds > 0).all() and (tmp_path / "out/figure-7.png").read_bytes().startswith(b"\x89PNG")
