import os
import shutil

import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import Select, WebDriverWait

import logs
from switchingflow import Results, UserError
from switchingflow.cli import main

NASTY_USER, NASTY_ACTION = "<script>document.title='x'</script>", "<img src=x onerror=\"document.title='x'\">{{7*7}}"


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    folder, log = tmp_path_factory.mktemp("report"), logs.genre_log()
    log.loc[[20, 22, 24], "action"] = "g2-1"
    log = log.replace({"u0000": NASTY_USER, "g2-1": NASTY_ACTION})
    arguments = ["run", "--input", logs.written(log, folder / "log.parquet"), "--output", folder / "out", *logs.QUICK]
    assert main([*map(str, arguments), "--engine", "local"]) == 0
    return folder / "out"


@pytest.fixture
def browser(tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location = (
        shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome") or ""
    )
    assert options.binary_location and shutil.which("chromedriver"), "install chromium and chromium-driver"
    quiet = (
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
    )
    for name in (*quiet, f"user-data-dir={tmp_path / 'profile'}", *(["no-sandbox"] if os.geteuid() == 0 else [])):
        options.add_argument(f"--{name}")
    options.add_experimental_option("prefs", {"download.default_directory": str(tmp_path)})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


def test_the_page_is_self_contained_searchable_and_shows_text_as_text(cli, output, browser):
    cli("report", "--input", output)
    browser.get((output / "report.html").as_uri())
    assert browser.title == "switchingflow report" and browser.get_log("browser") == []
    assert browser.find_element(By.ID, "flagged").text == str(logs.summary_in(output)["flagged"])
    images = browser.find_elements(By.TAG_NAME, "img")
    assert [image.get_attribute("src")[:5] for image in images if image.get_property("naturalWidth")] == [
        "data:"
    ] * 2 and len(images) == 2
    first = browser.find_element(By.CSS_SELECTOR, "details.user")
    assert (
        NASTY_USER in first.text
        and NASTY_ACTION in first.find_element(By.CSS_SELECTOR, "tr.flagged").text
        and "Expected: g0-" in first.text
    )
    assert NASTY_ACTION in browser.find_element(By.CLASS_NAME, "environments").text

    browser.find_element(By.ID, "search").send_keys("<SCRIPT>")
    assert [user for user in browser.find_elements(By.CSS_SELECTOR, "details.user") if user.is_displayed()] == [first]
    browser.set_window_size(420, 800)
    assert browser.execute_script("return document.documentElement.scrollWidth <= window.innerWidth")


def test_incidents_come_first_can_be_filtered_and_go_to_a_spreadsheet(cli, output, browser):
    cli("report", "--input", output, "--csv")
    incidents, table = pd.read_parquet(output / "incidents"), pd.read_csv(output / "incidents.csv")
    assert table.user.tolist() == incidents.user.tolist()
    browser.get((output / "report.html").as_uri())
    assert browser.find_element(By.TAG_NAME, "h2").text == "Incidents" and browser.find_element(By.ID, "answer").text
    Select(browser.find_element(By.ID, "level")).select_by_value("0.01")
    Select(browser.find_element(By.ID, "kind")).select_by_value("swap")
    shown = browser.find_elements(By.CSS_SELECTOR, "#incidents tbody tr:not([hidden])")
    assert 0 < len(shown) == len(incidents.query("p_value <= 0.01 and kind == 'swap'")) < len(incidents)


def test_every_incident_opens_and_its_verdict_reaches_the_next_run(cli, browser, tmp_path):
    log = logs.with_flood(logs.shop_log(40), "u003", "2026-03-29", 300, 60).replace({"u003": '=1+1,"x"'})
    log["action"] = log.action.mask((log.action == "cart") & (log.time >= "2026-03-27"), NASTY_ACTION)
    is_later = log.time >= "2026-03-25"
    paths = ["--input", logs.written(log[is_later], tmp_path / "later.parquet"), "--sweeps", 4]
    cli("run", *paths, "--train", logs.written(log[~is_later], tmp_path / "past.parquet"), "--output", tmp_path / "out")
    cli("report", "--input", tmp_path / "out")
    browser.get((tmp_path / "out/report.html").as_uri())
    assert browser.find_elements(By.CSS_SELECTOR, "#overall .bars.flags div")
    change = browser.find_element(By.CSS_SELECTOR, "details.change")
    assert NASTY_ACTION in change.text and change.find_elements(By.CSS_SELECTOR, "tr[data-number]")

    rows = browser.find_elements(By.CSS_SELECTOR, "#incidents tr[data-number]")
    browser.execute_script("for (const each of document.querySelectorAll('#incidents .open')) each.click()")
    for opened in (".chart", "tr.flagged"):
        assert len(browser.find_elements(By.CSS_SELECTOR, f"#incidents tr.detail:has({opened})")) == len(rows) > 5
    for row, verdict in zip(rows, ["real", "fine", "fine"]):
        row.find_element(By.CLASS_NAME, verdict).click()
    browser.find_element(By.ID, "save").click()
    WebDriverWait(browser, 30).until(lambda _: (tmp_path / "verdicts.csv").exists())
    assert browser.title == "switchingflow report" and browser.get_log("browser") == []

    source = logs.written(log, tmp_path / "all.parquet")
    cli("run", "--input", source, "--verdicts", tmp_path / "verdicts.csv", "--sweeps", 4, "--output", tmp_path / "next")
    summary = logs.summary_in(tmp_path / "next")
    assert summary["model"]["left_out"]["confirmed"] == 300
    assert [summary["verdicts"][name] for name in ("given", "unmatched", "contradictory")] == [3, 0, 0]


def test_an_output_by_day_is_plotted_over_the_days(cli, output, browser, tmp_path):
    later = logs.genre_log(seed=1).replace({"g2-1": NASTY_ACTION}).assign(time=lambda log: log.time + 40)
    for day, log in ((9, later), (10, later.assign(action=later.action.mask(later.time % 2 == 0, "new")))):
        paths = ("--input", logs.written(log, tmp_path / f"{day}.parquet"), "--output", tmp_path / "days")
        cli("detect", "--model-dir", output / "model", *paths, "--partition", f"day={day}")
    cli("report", "--input", tmp_path / "days")
    browser.get((tmp_path / "days/report.html").as_uri())
    days = browser.find_element(By.ID, "days")
    assert days.find_element(By.TAG_NAME, "img").get_property("naturalWidth") and "found in day=10." in days.text


def test_a_report_replaces_no_other_file(cli, output, tmp_path):
    (tmp_path / "mine.html").write_text("mine")
    assert "did not write it" in cli("report", "--input", output, "--output", tmp_path / "mine.html", status=2)
    assert "output of run or detect" in cli("report", "--input", tmp_path, status=2)


def test_results_in_a_notebook(output):
    results = Results(output, tables="pandas")
    timeline = results.timeline(NASTY_USER)
    assert {20, 22, 24} <= set(timeline.events.query("is_outlier").position) and "<img" not in timeline._repr_html_()
    assert results.at_alpha(0.2).is_outlier.sum() == (logs.flags_in(output).p_value <= 0.2).sum()
    with pytest.raises(UserError, match="not in these results"):
        results.timeline("' or 1=1 --")
