import logging
import sys

from switchingflow import progress


def work():
    with progress.shown():
        progress.begin("reading")
        for number in range(1, 21):
            progress.sweep("fit", number, 20, -1.0)


def test_a_terminal_gets_a_bar_with_the_time_left(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    work()
    shown = capsys.readouterr().err
    assert " 50%|" in shown and " left" in shown and shown.count("done in") == 2


def test_a_log_file_gets_a_few_plain_lines(capsys, caplog):
    with caplog.at_level(logging.INFO, "switchingflow"):
        work()
    assert caplog.messages == ["reading", "fit, sweep 20: log-likelihood -1.0000 per event"]
    assert not capsys.readouterr().err
