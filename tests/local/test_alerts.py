"""Alerts through the commands: a week of days, fits that leave the intruder out, verdicts, and delivery."""

import http.server
import json
import shutil
import threading

import pandas as pd
import pytest

import logs
from switchingflow import Detector, Results, UserError
from switchingflow.alerts import delivery
from switchingflow.cli import main
from switchingflow.phases.detect import detecting

VICTIM, VISITED = "u0005", "u0010"
DAYS = [str(each.date()) for each in pd.date_range("2026-03-29", periods=7)]
LOG = logs.taken_over(logs.taken_over(logs.office_log(), VICTIM, DAYS[1]), VISITED, DAYS[0], DAYS[1])
QUICK = "--environments", 6, "--sweeps", 4


def day_of(home, day, output, model="model", log="log.parquet"):
    return (
        *("detect", "--input", home / log, "--model-dir", home / model, "--output", output, "--alpha", 0.01),
        *("--input-where", f"__sf_day = date'{day}'", "--context-where", f"__sf_day < date'{day}'"),
        *("--partition", f"day={day}", "--overwrite", "--carry-cols", "desk"),
    )


def fit_of(home, before, model):
    return (
        "fit",
        "--input",
        home / "log.parquet",
        "--train-where",
        f"__sf_day < date'{before}'",
        "--model-dir",
        model,
        *QUICK,
    )


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alerts")
    logs.written(LOG, folder / "log.parquet")
    jobs = [fit_of(folder, DAYS[0], folder / "model"), ("calibrate", "--model-dir", folder / "model")]
    for job in [*jobs, *(day_of(folder, day, folder / "week") for day in DAYS)]:
        assert main([*map(str, job), "--engine", "local"]) == 0
    return folder


def alerts_in(folder):
    return pd.read_parquet(folder / "alerts").astype({"day": str})


def id_of(home, user):
    return alerts_in(home / "week").query("user == @user").id.iloc[0]


def stored_events(model, user):
    return len(pd.read_parquet(model / "history").set_index("user").actions[user]) // 8


def test_a_visit_is_one_alert_that_closes(cli, home, tmp_path):
    """Ordinary days often add a little by chance, so three quiet ones in a row can take more than a week to come."""
    later = logs.office_log(days=49, seed=1)
    logs.written(pd.concat([LOG, later[later.time > LOG.time.max().ceil("D")]]), log := tmp_path / "log.parquet")
    shutil.copytree(home / "week", out := tmp_path / "out")
    for day in pd.date_range(DAYS[-1], periods=15)[1:]:
        cli(*day_of(home, day.date(), out, log=log))
    visit = alerts_in(out).query("id == @visit", local_dict={"visit": id_of(home, VISITED)})
    assert visit.state.iloc[[0, -1]].tolist() == ["new", "closed"] and "ordinary" in visit.reason.iloc[-1]


def test_a_takeover_is_one_alert_that_lasts(home):
    alerts = alerts_in(home / "week")
    own = alerts[alerts.user == VICTIM]
    assert own.state.tolist() == ["new", *["continuing"] * (len(own) - 1)] and own.day.iloc[-1] == DAYS[-1]
    assert own.id.nunique() == 1 and set(own.since.astype(str)) == {DAYS[1]} and set(own.desk) == {f"desk of {VICTIM}"}
    assert (alerts.state == "new").sum() <= 2 + 0.5 * len(DAYS)
    lines = [json.loads(line) for file in sorted(home.glob("week/new_alerts/*/*.jsonl")) for line in file.open()]
    assert [each["id"] for each in lines] == alerts.id[alerts.state == "new"].tolist()
    incidents = pd.read_parquet(home / "week/incidents")
    assert (incidents.desk == "desk of " + incidents.user).all()


def test_days_out_of_order_say_what_to_run_again_and_then_leave_the_same_alerts(cli, home, tmp_path):
    assert not any("run again" in cli(*day_of(home, day, tmp_path)) for day in (DAYS[0], DAYS[2], DAYS[3]))
    assert Results(tmp_path).health.missing.tolist() == [False, True, False, False]
    assert f"run again in order: day={DAYS[2]}, day={DAYS[3]}" in cli(*day_of(home, DAYS[1], tmp_path))
    assert Results(tmp_path).health.stale.tolist() == [False, False, True, True]
    for day in DAYS[2:4]:
        cli(*day_of(home, day, tmp_path))
    assert "run again" not in cli(*day_of(home, DAYS[1], tmp_path))
    pd.testing.assert_frame_equal(alerts_in(tmp_path), alerts_in(home / "week").query("day <= @DAYS[3]"))


def test_an_output_of_an_earlier_release_and_a_damaged_day_are_appended_to(cli, home, tmp_path):
    out = shutil.copytree(home / "week", tmp_path / "out")
    (out / f"alerts/day={DAYS[5]}/_memory").write_bytes(b"cut")
    assert "lost their _memory" in cli(*day_of(home, DAYS[6], out))
    assert alerts_in(out).query("day == @DAYS[6] and user == @VICTIM").id.item() == id_of(home, VICTIM)
    for name in ("alerts", "new_alerts"):
        shutil.rmtree(out / name)
    for file in out.glob("summary/*/summary.json"):
        file.write_text(
            json.dumps({key: value for key, value in json.loads(file.read_text()).items() if key != "alerts"})
        )
    cli(*day_of(home, DAYS[6], out))
    assert Results(out, tables="pandas").alerts.query("user == @VICTIM").state.tolist() == ["new"]


def test_a_fit_leaves_the_alerts_events_out_and_still_flags_the_intruder(cli, home, tmp_path):
    printed = cli(*fit_of(home, DAYS[5], tmp_path / "new"), "--results", home / "week")
    assert f"{id_of(home, VICTIM)}, {VICTIM}: 32 events, until 2026-04-" in printed and "warning" not in printed
    assert stored_events(tmp_path / "new", VICTIM) == 29 * 8
    cli("calibrate", "--model-dir", tmp_path / "new")
    cli(*day_of(home, DAYS[5], tmp_path / "out", tmp_path / "new"))
    before, after = (
        logs.flags_in(each).query("is_foreign").is_outlier.mean() for each in (home / "week", tmp_path / "out")
    )
    assert after >= 0.7 * before > 0
    summary = logs.summary_in(tmp_path / f"out/summary/day={DAYS[5]}")
    assert {VICTIM, VISITED} <= {each["user"] for each in summary["model"]["left_out_alerts"]}


def test_an_unanswered_alert_is_learned_after_a_warning_and_a_confirmed_one_never(cli, home, tmp_path):
    def fit(*options):
        return cli(
            *fit_of(home, "2026-04-05", tmp_path / "new"),
            "--results",
            home / "week",
            "--overwrite",
            "--no-refine",
            *options,
        )

    assert "unanswered alert" in (printed := fit("--learn-after-days", 10)) and f"of '{VICTIM}'" in printed
    assert stored_events(tmp_path / "new", VICTIM) == 29 * 8
    (tmp_path / "said.csv").write_text(f"id,label\n{id_of(home, VISITED)},real\n20200101-0123456789,real\n")
    assert "1 verdict name" in fit("--learn-after-days", 2, "--verdicts", tmp_path / "said.csv")
    assert stored_events(tmp_path / "new", VICTIM) == 35 * 8 > stored_events(tmp_path / "new", VISITED)


@pytest.mark.parametrize("given_to", ["fit", "detect"])
def test_fine_closes_an_alert_and_lets_it_be_learned(cli, home, tmp_path, given_to):
    out = shutil.copytree(home / "week", tmp_path / "out")
    cli("report", "--input", out, "--days", "all", "--csv")
    table = pd.read_csv(out / "alerts.csv")
    table.assign(label=table.user.map({VICTIM: "fine"})).to_csv(tmp_path / "said.csv", index=False)
    said, model = ("--verdicts", tmp_path / "said.csv"), home / "model"
    if given_to == "fit":
        cli(*fit_of(home, DAYS[6], model := tmp_path / "new"), "--results", out, *said)
        assert "warning" not in cli("calibrate", "--model-dir", model, *said) and stored_events(model, VICTIM) == 34 * 8
    cli(*day_of(home, DAYS[6], out, model), *said * (given_to == "detect"))
    last = alerts_in(out).query("day == @DAYS[6] and user == @VICTIM")
    assert last[["state", "verdict"]].to_numpy().tolist() == [["closed", "fine"]]


def test_many_users_with_one_cause_are_one_alert(cli, home, tmp_path):
    log = logs.office_log()
    is_renamed = (log.time >= DAYS[0]) & log.action.isin(["g0-1", "g1-1", "g2-1", "g3-1"])
    logs.written(log.assign(action=log.action.mask(is_renamed, "renamed")), tmp_path / "log.parquet")
    for day in DAYS[:3]:
        cli(*day_of(home, day, tmp_path / "out", log=tmp_path / "log.parquet"))
    alerts = alerts_in(tmp_path / "out")
    shared = alerts[alerts.user.isna()]
    assert shared.state.tolist() == ["new", "continuing", "continuing"] and set(shared.change) == {
        "more action 'renamed'"
    }
    assert alerts.user.nunique() <= 2


def test_a_budget_finer_than_the_log_is_said_to_be(cli, home, tmp_path):
    assert "finer than the log can resolve" in cli(*day_of(home, DAYS[0], tmp_path), "--alerts-per-day", 0.001)
    assert "resolve" not in cli(*day_of(home, DAYS[0], tmp_path), "--alerts-per-day", 5)


def test_a_range_of_days_opens_as_one(cli, home):
    results = Results(home / "week", days=(DAYS[1], DAYS[3]), tables="pandas")
    assert sorted(set(results.flags.day)) == DAYS[1:4] and len(results.flags) == results.summary["events"] == 3 * 480
    assert results.health.model_age_days.tolist() == [1, 2, 3] and id_of(home, VICTIM) in repr(results)
    assert Results(home / "week", days=2).health.day.tolist() == DAYS[-2:]
    assert results.suspicious_users(5).user.is_unique and results.explain(VICTIM).event.is_outlier
    assert len(results.partition(DAYS[2]).flags) == 480
    wider = results.at_alpha(0.2)
    assert (
        wider.reason[wider.is_outlier].notna().all() and wider.is_outlier.sum() == (results.flags.p_value <= 0.2).sum()
    )
    printed = cli("explain", "--input", home / "week", "--days", f"{DAYS[1]}..", "--user", VICTIM)
    assert id_of(home, VICTIM) in printed and DAYS[-1] in printed and f"day={DAYS[0]}" not in printed
    with pytest.raises(UserError, match=f"it has {DAYS[0]} to {DAYS[-1]}"):
        Results(home / "week", days="2027-01-01..")


def test_python_takes_a_registry_and_a_context_and_saves_what_it_shows(cli, home, tmp_path):
    shutil.copytree(home / "model", tmp_path / "models" / f"as_of={DAYS[0]}")
    detector, today = (
        Detector.load(tmp_path / "models", alpha=0.01),
        LOG[LOG.time.dt.date.astype(str) == DAYS[2]].copy(),
    )
    results, index = detector.detect(today, context=LOG[LOG.time < DAYS[2]]), today.index
    today.sort_values("action", inplace=True)
    today.loc[:, "desk"] = "changed"
    expected = pd.read_parquet(home / f"week/flags/day={DAYS[2]}").sort_values(["user", "position"]).set_index(index)
    shared = ["user", "action", "desk", "score"]
    pd.testing.assert_frame_equal(results.flags[shared], expected[shared], check_dtype=False)
    assert list(results.flags) == list(expected) and results.environments.groupby("environment").size().max() == 10
    assert "Alerts: " in repr(results) and "Alerts: " in results._repr_html_()
    results.save(tmp_path / "saved")
    again = Results(tmp_path / "saved", tables="pandas")
    assert repr(again) == repr(results) and again.alerts.equals(results.alerts) and list(again.flags) == list(expected)
    with pytest.raises(UserError, match="has no model from 2026-01-01"):
        Detector.load(tmp_path / "models", as_of="2026-01-01")


@pytest.fixture
def receiver(monkeypatch):
    """Answers with its `statuses` in turn, and then with 200."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.posts.append((status := next(server.statuses, 200), self.headers["Idempotency-Key"], body))
            self.send_response(status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()

        def log_message(self, *arguments):
            pass

    monkeypatch.setattr(delivery, "PAUSES", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.posts, server.statuses, server.url = [], iter(()), f"http://127.0.0.1:{server.server_port}/s3cret"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(("status", "tries"), [(503, 3), (302, 1)])
def test_a_failed_post_waits_for_the_next_job_and_the_url_stays_secret(cli, home, tmp_path, receiver, status, tries):
    def day(number):
        return cli(*day_of(home, DAYS[number], tmp_path), "--webhook", receiver.url)

    receiver.statuses = iter([status] * 100)
    printed = day(0)
    assert f"the webhook failed (status {status})" in printed
    assert [key for _, key, _ in receiver.posts].count(receiver.posts[0][1]) == tries
    receiver.statuses = iter([500])
    printed += day(1) + day(2) + day(1)
    sent = [body["id"] for code, key, body in receiver.posts if code == 200 and key == body["id"]]
    assert sorted(sent) == sorted(alerts_in(tmp_path).query("state == 'new'").id) and len(sent) >= 2
    assert "s3cret" not in printed and not any(b"s3cret" in each for each in logs.snapshot(tmp_path).values())


def test_slack_gets_text_that_mentions_nobody(cli, home, tmp_path, receiver, monkeypatch):
    monkeypatch.setenv(delivery.VARIABLE, receiver.url)
    cli(*day_of(home, DAYS[0], tmp_path), "--webhook-format", "slack")
    assert any(id_of(home, VISITED) in body["text"] for _, _, body in receiver.posts)
    assert "<" not in json.dumps(delivery.for_slack({"id": "a", "user": "<!channel>", "reason": "", "by_chance": 1}))
    refusal = cli(*day_of(home, DAYS[0], tmp_path), "--webhook", "s3cret", status=2)
    assert "must be a URL" in refusal and "s3cret" not in refusal


def test_explain_gives_a_floods_window_and_the_reasons_of_a_night_name_the_hour(cli, home, tmp_path):
    log = logs.office_log()
    log = logs.with_flood(log[log.time >= DAYS[6]], "u0003", f"{DAYS[6]} 12:00", 300, 299, ["g3-1"])
    night = log.user == "u0004"
    log.loc[night, "time"] -= pd.Timedelta(hours=3)
    results = Detector.load(home / "model", alpha=0.05).detect(logs.taken_over(log, "u0004", DAYS[6]))
    reasons = results.flags[night].query("is_outlier").reason
    assert len(reasons) >= 4 and reasons.str.contains("at 06:").all()
    found = results.explain("u0003")
    assert found.window == f"The flood was counted from event 8 ({DAYS[6]} 12:00:00) to event 307 ({DAYS[6]} 12:04:59)."
    assert "300 of this action" in found.words["the size of the flood"] and found.window in found._repr_html_()


def test_the_context_that_no_incident_can_reach_is_not_judged_and_nothing_changes(home, monkeypatch):
    detector, given = (
        Detector.load(home / "model"),
        {"events": LOG[LOG.time >= DAYS[6]], "context": LOG[LOG.time < DAYS[6]]},
    )
    sparing = detector.detect(**given)
    monkeypatch.setattr(detecting, "_wanted", lambda judged, asked: None)
    whole = detector.detect(**given)
    assert sparing.flags.equals(whole.flags) and sparing.incidents.equals(whole.incidents)
    assert sparing.incidents.began_in_context.any()
