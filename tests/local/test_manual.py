"""The manual against the code: every option's row, and the guide's commands as they are written."""

import dataclasses
import re
import shlex
from pathlib import Path

import pandas as pd

import logs
from switchingflow import Results
from switchingflow.cli import parse
from switchingflow.commands.table import COMMANDS
from switchingflow.options import Settings, flag

DOCS = Path(__file__).parents[2] / "docs"
OPTIONS = (DOCS / "options.md").read_text()


def test_the_options_page_has_every_command_and_option_and_no_other():
    assert re.findall(r"^\| `([a-z]+)` \| ([^|]*) \|$", OPTIONS, re.MULTILINE) == [
        (name, command.help) for name, command in COMMANDS.items()
    ]
    listed = re.findall(r"^\| `(--[\w-]+)` \|", OPTIONS, re.MULTILINE)
    assert sorted(listed) == sorted(flag(each.name) for each in dataclasses.fields(Settings))


def test_the_options_page_gives_the_defaults_and_the_choices():
    rows = {name: rest for name, *rest in re.findall(r"^\| `(--[\w-]+)` \|(.*?)\|(.*)\|$", OPTIONS, re.MULTILINE)}
    for field in dataclasses.fields(Settings):
        default, meaning = rows[flag(field.name)]
        is_unset = field.default is None or field.default is False
        assert re.findall("`(.*?)`", default) == [str(field.default)] * (not is_unset), field.name
        if field.name != "inject":  # its choices are the kinds, to which it links
            assert all(re.search(rf"\b{each}\b", meaning) for each in field.metadata.get("choices", ())), field.name


def test_every_flag_that_the_manual_gives_to_a_command_is_one_of_its_options():
    commands = [words for page in sorted(DOCS.glob("*.md")) for words in commands_in(page)]
    assert len(commands) > 5
    for words in (words for words in commands if "--conf" not in words and "..." not in words):
        parse(words)


def commands_in(page):
    blocks = "\n".join(re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)).replace("\\\n", " ")
    return [shlex.split(line, comments=True)[1:] for line in blocks.splitlines() if line.startswith("switchingflow ")]


def test_the_guides_commands_run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = logs.office_log(n_users=200, days=24)
    log = logs.taken_over(log.assign(time=log.time - pd.Timedelta(days=14)), "u0005", "2026-03-10")
    logs.written(log, tmp_path / "logs" / "part.parquet")
    commands = commands_in(DOCS / "guide.md")
    assert [words[0] for words in commands] == ["fit", "calibrate", "publish", "detect", "report"]
    for words in commands:
        cli(*words)
    assert "u0005" in Results(tmp_path / "results", tables="pandas").alerts.user.tolist()
    for line in re.findall(r"`switchingflow ([^`]*DIR[^`]*)`", (DOCS / "guide.md").read_text()):
        cli(*shlex.split(re.sub(r"--user \S+", "--user u0005", line.replace("DIR", "results"))))
