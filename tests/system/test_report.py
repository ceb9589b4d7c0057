import importlib.util
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

import logs
from switchingflow import Results, UserError
from switchingflow.cli import main
from switchingflow.report import page_data

NASTY_USER, NASTY_ACTION = "<script>document.title='x'</script>", "<img src=x onerror=\"document.title='x'\">{{7*7}}"
FORMULA, DAYS, ZONE = '=1+1,"x"', ["2026-03-29", "2026-03-30", "2026-03-31"], "Asia/Tokyo"


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    folder, log = tmp_path_factory.mktemp("report"), logs.genre_log()
    log.loc[[20, 22, 24], "action"] = "g2-1"
    log = log.replace({"u0000": NASTY_USER, "g2-1": NASTY_ACTION})
    arguments = ["run", "--input", logs.written(log, folder / "log.parquet"), "--output", folder / "out", *logs.QUICK]
    assert main([*map(str, arguments), "--engine", "local"]) == 0
    return folder / "out"


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    return tmp_path_factory.mktemp("downloads")


@pytest.fixture(scope="module")
def browser(downloads):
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
    for name in (*quiet, f"user-data-dir={downloads / 'profile'}", *(["no-sandbox"] if os.geteuid() == 0 else [])):
        options.add_argument(f"--{name}")
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.fixture(scope="module")
def week(tmp_path_factory):
    """Three days with a takeover, a flood of a user whose name is a formula, and a renamed action."""
    folder, log = tmp_path_factory.mktemp("week"), logs.taken_over(logs.office_log(days=31), "u0005", DAYS[0])
    log["action"] = log.action.mask((log.action == "g2-1") & (log.time >= DAYS[2]), NASTY_ACTION)
    log = logs.with_flood(log, "u0003", f"{DAYS[1]} 20:00", 300, 60, ["g3-1"]).replace({"u0003": FORMULA})
    source = "--input", logs.written(log.assign(time=log.time.dt.tz_localize(ZONE)), folder / "log.parquet")
    model = "--model-dir", folder / "model"
    jobs = [
        ("fit", *source, *model, "--train-where", f"__sf_day < date'{DAYS[0]}'", "--sweeps", 4, "--time-zone", ZONE)
    ]
    jobs += [("calibrate", *model)]
    for day in DAYS:
        chosen = "--input-where", f"__sf_day = date'{day}'", "--partition", f"day={day}"
        jobs += [("detect", *source, *model, *chosen, "--output", folder / "out", "--carry-cols", "desk")]
    jobs += [("report", "--input", folder / "out", "--days", "all", "--csv")]
    jobs += [("report", "--input", folder / "out", "--partition", f"day={day}") for day in DAYS[:2]]
    for job in jobs:
        assert main([*map(str, job), "--engine", "local"]) == 0
    return folder / "out"


@pytest.fixture
def page(browser):
    def visit(file, view=""):
        browser.get("about:blank")
        browser.get(f"{file.as_uri()}#/{view}")
        return browser

    browser.set_window_size(1280, 900)
    yield visit
    assert browser.get_log("browser") == []
    browser.execute_script("localStorage.clear()")


def each(browser, selector):
    return browser.find_elements(By.CSS_SELECTOR, selector)


def one(browser, selector):
    return browser.find_element(By.CSS_SELECTOR, selector)


def arrived(browser, heading):
    WebDriverWait(browser, 30).until(lambda _: browser.title.startswith(heading))


def incidents_in(folder):
    return pd.read_parquet(folder / "incidents").astype({"day": str})


def test_the_page_is_self_contained_and_shows_text_as_text(cli, output, page):
    cli("report", "--input", output, "--csv")
    assert pd.read_csv(output / "incidents.csv").user.tolist() == pd.read_parquet(output / "incidents").user.tolist()
    browser = page(output / "report.html")
    assert one(browser, "#flagged").text == str(logs.summary_in(output)["flagged"]) and one(browser, "#answer").text
    assert [image.get_attribute("src")[:5] for image in each(browser, "img") if image.get_property("naturalWidth")] == [
        "data:"
    ] * 2
    page(output / "report.html", "incidents")
    one(browser, "#q").send_keys("<SCRIPT>")
    assert {link.text for link in each(browser, "#incidents .who a")} == {NASTY_USER}
    one(browser, "#incidents .who a").click()
    arrived(browser, f"User {NASTY_USER}")
    assert NASTY_ACTION in one(browser, "tr.flagged").text and "Expected: g0-" in one(browser, "tr.flagged").text
    assert NASTY_ACTION in one(page(output / "report.html", "environments"), ".environments").text


def test_it_opens_on_the_alerts_and_a_user_has_one_view_with_true_counts(week, page):
    browser, alerts = page(week / "report.html"), pd.read_parquet(week / "alerts")
    assert len(each(browser, "#alerts tbody tr")) == alerts.id.nunique() == len(pd.read_csv(week / "alerts.csv"))
    assert [tick.text for tick in each(browser, "#overall .ticks span")] == [DAYS[0], DAYS[-1]]
    browser.find_element(By.LINK_TEXT, "u0005").click()
    arrived(browser, "User u0005")
    own, text = incidents_in(week).query("user == 'u0005'"), one(browser, "#view").text
    assert alerts.query("user == 'u0005'").id.iloc[0] in text and "desk: desk of u0005" in text
    assert len(each(browser, "[aria-label=Incidents] tbody tr")) == len(own) and own.day.nunique() == 3
    flags = pd.read_parquet(week / "flags").query("user == 'u0005' and is_outlier")
    bars = dict(
        bar.get_attribute("title").removesuffix(" flags").split(": ") for bar in each(browser, "#view .bars.flags div")
    )
    by_hours = flags.time.dt.tz_convert(ZONE).dt.floor("3h").dt.strftime("%Y-%m-%d %H:%M").value_counts()
    assert {start: int(n) for start, n in bars.items() if n != "0"} == by_hours.to_dict()


def test_filters_and_sorting_have_addresses_and_back_restores_them(week, page):
    browser, incidents = page(week / "report.html", "incidents"), incidents_in(week)
    is_folded = incidents.change.notna() & (incidents.kind != "flood")
    assert one(browser, "#shown").text.startswith(
        f"{(~is_folded).sum()} of {len(incidents)} incidents shown. {is_folded.sum()} more"
    )
    page(week / "report.html", f"incidents?from={DAYS[1]}&to={DAYS[1]}")
    Select(one(browser, "#level")).select_by_value("0.01")
    for _ in range(2):
        browser.find_element(By.XPATH, "//th/button[.='Flags']").click()
    wanted = incidents[~is_folded].query("day == @DAYS[1] and p_value <= 0.01").events.sort_values(ascending=False)

    def shown():
        return [int(cell.text) for cell in each(browser, "#incidents td[data-title=Flags]")]

    assert shown() == wanted.tolist() and wanted.iloc[0] == 300
    one(browser, "td[data-title=When] a").send_keys(Keys.ENTER)
    arrived(browser, "An incident")
    assert (
        browser.switch_to.active_element.tag_name == "h2" and each(browser, "tr.strongest") and each(browser, "tr.gap")
    )
    one(browser, "#full").send_keys(Keys.ENTER)
    WebDriverWait(browser, 30).until(lambda _: len(each(browser, "tr.flagged")) >= 300)
    browser.back()
    browser.back()
    arrived(browser, "Incidents")
    assert shown() == wanted.tolist() and browser.switch_to.active_element == one(browser, "td[data-title=When] a")


def test_a_cap_says_what_it_leaves_out(week, page, tmp_path, monkeypatch):
    monkeypatch.setattr(page_data, "N_INCIDENTS", 2)
    monkeypatch.setattr(page_data, "MOST_SHOWN", 0)
    Results(week).report(tmp_path / "short.html")
    browser = page(tmp_path / "short.html", "incidents?kind=flood")
    assert f"lists 4 of all {len(incidents_in(week))}" in one(browser, "#shown").text
    one(browser, "td[data-title=When] a").click()
    arrived(browser, "An incident")
    assert "The page holds" in one(browser, ".timeline").text and each(browser, "tr.strongest")


def test_marks_outlast_a_second_tab_and_stay_with_their_own_events(week, page):
    browser = page(week / f"day={DAYS[1]}.html", "incidents")
    first = browser.current_window_handle
    browser.switch_to.new_window("tab")
    each(page(week / f"day={DAYS[1]}.html", "incidents"), "button.real")[0].click()
    browser.close()
    browser.switch_to.window(first)
    each(browser, "button.fine")[1].send_keys(Keys.SPACE)
    for name, marks in ((f"day={DAYS[1]}", 2), (f"day={DAYS[0]}", 0), ("report", 2)):
        page(week / f"{name}.html", "incidents")
        assert len(each(browser, "[aria-pressed=true]")) == marks
        assert one(browser, "#save").text == ("Save 2 verdicts" if marks else "Save verdicts")
    Select(one(browser, "#verdict")).select_by_value("real")
    assert len(each(browser, "#incidents tbody tr")) == 1


def test_marks_on_an_alert_an_incident_an_event_and_a_user_reach_the_next_fit(cli, week, page, downloads, tmp_path):
    browser = page(week / "report.html", "alerts?q=u0005")
    one(browser, "button.fine").click()
    one(page(week / "report.html", "users"), "tbody tr:last-child button.fine").click()
    one(page(week / "report.html", "incidents?kind=flood&sort=-Flags"), "button.real").click()
    one(browser, "td[data-title=When] a").click()
    arrived(browser, f"An incident of {FORMULA}")
    one(browser, "tr.flagged button.fine").click()
    one(browser, "#save").click()
    WebDriverWait(browser, 30).until(lambda _: (downloads / "verdicts.csv").exists())
    paths = "--input", week.parent / "log.parquet", "--model-dir", tmp_path / "next", "--results", week
    printed = cli("fit", *paths, "--verdicts", downloads / "verdicts.csv", *logs.QUICK, "--time-zone", ZONE)
    assert "without 299 events that verdicts call real" in printed and "From 3 verdicts" in printed
    assert "warning" not in printed and "u0005" not in printed


@pytest.mark.parametrize("width", [1280, 390])
def test_every_view_passes_axe_and_fits_the_screen(week, page, width):
    axe = (Path(importlib.util.find_spec("axe_playwright_python").origin).parent / "axe.min.js").read_text()
    browser = page(week / "report.html", "incidents?user=u0005")
    size = {"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    views = [link.get_property("hash") for link in (*each(browser, "nav a"), *each(browser, "tbody a")[:2])]
    assert len(views) == 10
    browser.execute_script(axe)
    for view in views:
        browser.execute_async_script(
            "addEventListener('hashchange', () => arguments[1](), {once: true}); location.hash = arguments[0]", view
        )
        found = browser.execute_async_script(
            "axe.run({resultTypes: ['violations']}).then((each) => arguments[0](each.violations))"
        )
        assert [(each["id"], each["nodes"][0]["html"]) for each in found] == [], view
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width, view
        edges = browser.execute_script(
            "return [...document.querySelectorAll('td.why')].map((td) => td.getBoundingClientRect().right)"
        )
        assert max(edges, default=0) <= width
    browser.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})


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
