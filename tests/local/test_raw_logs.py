"""The recipes of docs/raw-logs.md as they are written there, and templates through each way in."""

import re
import shlex
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

import raw_logs
from logs import flags_in, summary_in
from switchingflow import Detector, UserError

PAGE = (Path(__file__).parents[2] / "docs/raw-logs.md").read_text()
COMMANDS = [
    shlex.split(each.replace("\\\n", ""))[1:] for each in re.findall(r"```sh\n(switchingflow .*?)```", PAGE, re.S)
]
RECIPES = {command[-1]: command for command in COMMANDS}
QUICK = {"refine": False, "sweeps": 2, "environments": 2}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def orders(first, names=("ann", "bo", "cy")):
    steps = ["/cart", "order {0} was placed by {1} today", "/orders/{0}/pay"]
    cases = range(first, first + 150)
    rows = [(f"c{n}", 9 * n + i, step.format(n, names[n % len(names)])) for n in cases for i, step in enumerate(steps)]
    return pd.DataFrame(rows, columns=["user", "time", "action"])


def test_the_web_recipe_puts_probes_first(cli):
    Path("access.log").write_text(raw_logs.access_log())
    cli(*RECIPES["web"])
    flags, first = pd.read_parquet("web/flags"), pd.read_parquet("web/incidents").user[:40]
    assert flags.is_outlier[flags.path.isin(raw_logs.PROBES)].mean() > 0.9
    assert first.str.startswith("10.9.9.").mean() > 0.5


def test_the_auth_recipes_put_the_attack_first(cli):
    Path("auth.log.1").write_text(raw_logs.auth_log(0))
    Path("auth.log").write_text(raw_logs.auth_log(1, attacked="web3"))
    for output, user in ("auth", "web3"), ("accounts", "admin"):
        cli(*RECIPES[output])
        first = pd.read_parquet(f"{output}/incidents").iloc[0]
        assert (first.user, first.action) == (user, "Failed password for invalid user admin from <*> port <*>")
        assert pd.read_parquet(f"{output}/flags").template.nunique() == 5
        assert "invalid user" in cli("explain", "--input", output, "--user", user)


def test_the_hdfs_example_reads_blocks_and_detect_needs_no_option_again(cli):
    steps = ["Receiving block blk_{} src: /10.0.0.1:5", "Deleting block blk_{} file /a/b"]
    lines = [
        f"081109 2036{i}5 14 INFO dfs.Node: {step.format(n)}" for n in range(-30, 30) for i, step in enumerate(steps)
    ]
    Path("hdfs.log").write_text("\n".join(lines))
    cli(*RECIPES["blocks"], "--no-refine", "--template-mask", "src", "--template-mask", "file")
    cli("detect", "--input", "hdfs.log", "--model-dir", "blocks/model", "--output", "again")
    flags = flags_in(Path("again"))
    assert flags.user.nunique() == 60 and set(flags.template) == {"Receiving block <*>", "Deleting block <*>"}


def test_text_with_ids_gets_a_warning_that_names_the_option(cli):
    orders(0).to_parquet("log.parquet")
    for more in (), ("--templates",):
        cli("run", "--input", "log.parquet", "--no-refine", "--sweeps", 2, "--output", "out", "--overwrite", *more)
        assert any("--templates" in each for each in summary_in(Path("out"))["warnings"]) != bool(more)


@pytest.mark.filterwarnings("ignore")
def test_a_saved_detector_matches_later_text_against_what_it_learned():
    Detector(templates=True, **QUICK).fit(orders(0)).save("saved")
    later = orders(500, ["zed"]).assign(template="mine")
    later.loc[0, "action"], later.loc[3, "action"] = "refund 12 sent", None
    flags = Detector.load("saved").detect(later).flags
    assert flags.action.equals(later.action) and set(flags.template) == {"mine"}
    assert list(flags.action_template[:3]) == [
        "refund <*> sent",
        "order <*> was placed by <*> today",
        "/orders/<*>/pay",
    ]
    assert list(flags.index[flags.new_action.eq(True)]) == [0]
    assert "action_template" in Detector.load("saved").detect(pl.from_pandas(later)).flags.columns
    with pytest.raises(UserError, match="another --template-mask"):
        Detector.load("saved").detect(later, template_mask="x")
    with pytest.raises(UserError, match="no --templates"):
        Detector(**QUICK).fit(orders(0)).detect(later, templates=True)


def test_evaluate_and_verdicts_see_templates(cli):
    log = orders(0)
    log.to_parquet("log.parquet")
    log[:4].assign(label=False).drop(columns="action").to_parquet("verdicts.parquet")
    quick = ["--input", "log.parquet", "--templates", "--sweeps", 2]
    cli("evaluate", *quick, "--complete", "--models", "ngram", "--output", "measured")
    assert pd.read_csv("measured/metrics.csv").auc.min() > 0.8
    cli("run", *quick, "--verdicts", "verdicts.parquet", "--output", "out")
    assert summary_in(Path("out"))["verdicts"]["unmatched"] == 0
