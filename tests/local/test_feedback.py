"""Verdicts and rules."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import average_precision_score

from logs import flags_in, shop_log, summary_in, with_flood, written
from switchingflow import Detector, SwitchingflowWarning, UserError
from switchingflow.evidence import weights

pytestmark = pytest.mark.filterwarnings("ignore::switchingflow.SwitchingflowWarning")
OPTIONS = {"environments": 4, "sweeps": 4, "attribute_cols": "country", "value_cols": "amount"}
LOG = shop_log(500, 30)
HISTORY, CLEAN = LOG[LOG.day < 22], LOG[LOG.day >= 22].reset_index(drop=True)
DRAWS = np.random.default_rng(0).random(len(CLEAN))
# Strange countries matter to this team, and odd amounts do not.
LATER = CLEAN.assign(
    country=CLEAN.country.mask(DRAWS < 0.01, CLEAN.country.map({"NL": "DE", "DE": "FR", "FR": "ES", "ES": "NL"})),
    amount=CLEAN.amount.mask(DRAWS > 0.98, CLEAN.amount * 8),
    label=DRAWS < 0.01,
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    Detector(**OPTIONS).fit(HISTORY).save(path := tmp_path_factory.mktemp("feedback") / "model")
    return path


def test_verdicts_on_some_users_help_the_others_and_alpha_holds(folder):
    detector, is_seen = Detector.load(folder), LATER.user < "u250"
    before = detector.detect(LATER).flags
    verdicts = before[is_seen & before.is_outlier][["user", "time", "label"]]
    results = detector.calibrate(LATER, verdicts=verdicts).detect(LATER)
    old, new = (average_precision_score(each.label[~is_seen], each.score[~is_seen]) for each in (before, results.flags))
    assert new > old + 0.2 and "less of value" in results.summary["verdicts"]["learned"]
    assert 0.025 < detector.detect(CLEAN).summary["flagged_share"] < 0.06


def test_random_verdicts_seldom_teach_anything():
    def learns(seed):
        random = np.random.default_rng(seed)
        evidence, labels, users = random.normal(0, 3, (200, 4)), random.random(200) < 0.3, np.arange(200) % 50
        return weights.learn(
            weights.Weights.unchanged(["swap", "run"], ["flood", "value"]), evidence[:, 0], evidence, labels, users, 0
        )[0]

    assert sum(learns(seed) is not None for seed in range(20)) <= 4


def test_calibrate_learns_from_a_spreadsheets_incidents_and_counts_what_it_cannot_use(folder, cli, tmp_path):
    Detector.load(folder).save(model := tmp_path / "model")
    paths = ["--model-dir", model, "--input", written(LATER.drop(columns="label"), tmp_path / "later.parquet")]
    cli("detect", *paths, "--output", tmp_path / "before")
    cli("report", "--input", tmp_path / "before", "--csv")
    sheet = pd.read_csv(tmp_path / "before/incidents.csv").head(200)
    sheet["label"] = np.where(sheet.kind == "attribute", "WAHR", "FALSCH")
    sheet["first_time"] = sheet["last_time"] = "###"
    odd = [sheet.head(1).assign(user="nobody"), sheet[sheet.label == "WAHR"].head(1).assign(label="FALSCH")]
    pd.concat([sheet, *odd]).to_csv(tmp_path / "verdicts.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    printed = cli("calibrate", *paths, "--verdicts", tmp_path / "verdicts.csv")
    assert "1 of 202 verdicts match no event" in printed and "2 of 202 verdicts contradict" in printed
    cli("detect", *paths, "--output", tmp_path / "after")
    assert summary_in(tmp_path / "after")["verdicts"]["weights"]["value"] < 0
    n_values = [
        summary_in(tmp_path / name)["findings"] and flags_in(tmp_path / name).nlargest(80, "score")
        for name in ("before", "after")
    ]
    assert (n_values[1].kind == "attribute").sum() > (n_values[0].kind == "attribute").sum() + 20


def test_a_fit_leaves_out_confirmed_outliers_and_keeps_a_flood_that_is_fine(cli, tmp_path):
    log = with_flood(shop_log(40), "u003", "2026-03-09", 300, 60)
    stolen = (log.user == "u004") & (log.day >= 20)
    log.loc[stolen, "action"] = "export"
    said = log[stolen | log.is_flood].assign(label=stolen)[["user", "time", "label"]]
    paths = ["--input", written(log, tmp_path / "log.parquet"), "--verdicts", written(said, tmp_path / "said.parquet")]
    printed = cli("fit", *paths, "--model-dir", tmp_path / "model", "--sweeps", 4)
    assert f"without {stolen.sum()} events that verdicts" in printed and "clear floods" not in printed
    assert "learned nothing" in printed
    cli("calibrate", "--model-dir", tmp_path / "model")
    again = log[stolen].assign(time=log.time + pd.Timedelta(days=20))
    flags = Detector.load(tmp_path / "model").detect(again).flags
    assert flags.new_action.all() and flags.is_outlier.mean() > 0.5


def test_a_label_that_is_neither_true_nor_false_is_refused(folder):
    with pytest.raises(UserError, match="not 'maybe'"):
        Detector.load(folder).calibrate(LATER, verdicts=pd.DataFrame({"user": ["u001"], "label": ["maybe"]}))


def test_rules_of_which_none_fits_hide_nothing(folder):
    with pytest.warns(SwitchingflowWarning, match="'outdated' cannot be applied"):
        flags = (
            Detector.load(folder).detect(LATER[:2000], ignore=[{"note": "outdated", "where": "region = 'EU'"}]).flags
        )
    assert flags.is_outlier.any() and flags.ignored_by.isna().all()


RULES = """
- {note: the deploy account, where: user = 'u007'}
- {note: the sale, kind: value, from: 2026-03-24, until: 2026-03-25}
- {note: travellers, where: kind = 'attribute' and country = 'NL'}
- {note: outdated, where: region = 'EU'}
"""


@pytest.mark.parametrize("decision", [("--alpha", 0.05), ("--fdr", 0.2)])
def test_rules_hide_flags_and_change_no_score(folder, cli, tmp_path, decision):
    (tmp_path / "rules.yaml").write_text(RULES)
    source = written(with_flood(LATER, "u007", "2026-03-28", 100, 60), tmp_path / "later.parquet")
    detect = ["detect", "--model-dir", folder, "--input", source]
    cli(*detect, "--output", tmp_path / "all")
    printed = cli(*detect, *decision, "--output", tmp_path / "rest", "--ignore", tmp_path / "rules.yaml")
    before, after, summary = flags_in(tmp_path / "all"), flags_in(tmp_path / "rest"), summary_in(tmp_path / "rest")
    pd.testing.assert_frame_equal(before[["score", "p_value"]], after[["score", "p_value"]])
    within = before.p_value <= summary["p_value_cutoff"]
    hidden = {
        "the deploy account": before.user == "u007",
        "the sale": (before.user != "u007") & (before.kind == "value") & before.day.isin([23, 24]),
        "travellers": (before.user != "u007") & (before.kind == "attribute") & (before.country == "NL"),
    }
    assert summary["ignored"] == {note: (mask & within).sum() for note, mask in hidden.items()}
    assert all(summary["ignored"].values()) and "'outdated' cannot be applied" in printed
    assert all((after.ignored_by[mask & within] == note).all() for note, mask in hidden.items())
    assert after.is_outlier.equals(within & after.ignored_by.isna()) and summary["flagged"] == after.is_outlier.sum()
    incidents = pd.read_parquet(tmp_path / "rest/incidents")
    assert incidents.events.sum() == summary["flagged"] and "u007" not in set(incidents.user)
    firsts = [
        [user["user"] for user in summary_in(tmp_path / name)["findings"]["first_users"]] for name in ("all", "rest")
    ]
    assert "u007" in firsts[0] and "u007" not in firsts[1]


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ({"note": "all"}, "would hide every flag"),
        ({"kind": "floods"}, "not one of the kinds"),
        ({"wher": "user = 'a'"}, "'wher' is not one of"),
        ({"from": "03/04/2026"}, "is not a date"),
        ({"from": "2026-03-04", "until": "2026-03-01"}, "ends before it begins"),
    ],
)
def test_a_mistaken_rule_is_refused(folder, rule, words):
    with pytest.raises(UserError, match=words):
        Detector.load(folder).detect(LATER, ignore=[rule])
