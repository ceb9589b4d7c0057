import io
import shlex

import pandas as pd

from switchingflow.report import spreadsheet, wording


def test_a_spreadsheet_neither_runs_nor_rewrites_users_text():
    risky = ["=1+1", " @SUM(A1)", "-2+3", "\tx", "007", "1e5", "3/4", "12345678901234567"]
    safe = ["ann", "12", 'a "b", c\nd', "Bj\u00f6rk"]
    content = spreadsheet.to_csv(pd.DataFrame({"user": risky + safe, "score": -1.5}))
    table = pd.read_csv(io.BytesIO(content), encoding="utf-8-sig", dtype={"user": str})
    assert table.user.tolist() == ["'" + text for text in risky] + safe and set(table.score) == {-1.5}


def test_an_id_can_neither_forge_a_line_nor_break_out_of_the_suggested_command():
    line = wording.user_line({"user": "a\n\x1b[2Jb", "p_value": 0.5, "flags": 1, "events": 2})
    assert line.isprintable() and line.startswith("a\\n\\x1b[2Jb")
    assert shlex.split(wording.explain_command("my out", None, "x'; rm $y"))[3:] == ["my out", "--user", "x'; rm $y"]
