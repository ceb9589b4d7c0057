import pytest

from reading import in_order, instants, own_columns, read

ZEEK = """#separator \\x09
#unset_field\t-
#fields\tts\tid.orig_h\tusername\turi\treferrer
#types\ttime\taddr\tstring\tstring\tstring
1720872001.5\t10.0.0.1\tann\t/search#top\t-
1720872000.0\t10.0.0.1\tann\t"quoted\t(empty)
1720872002.0\t10.0.0.2\t-\t/b\tx"
#close\t2024-07-13-13-00-00
"""
COMBINED = r"""10.0.0.1 - ann [13/Jul/2024:14:00:01 +0200] "GET /a?q=1,2 HTTP/1.1" 200 5 "-" "Browser (X11; a, b) \"x\""
::1 - - [13/Jul/2024:12:00:02 +0000] "\x16\x03" 400 -
shop.example:443 10.0.0.1 - Ann Lee [13/Jul/2024:07:00:00 -0500] "POST /b HTTP/2.0" 302 0 "https://x.example/" "-" 0.2
10.0.0.1 - - [13/Jul/2024:12:00:0
"""


def test_zeek_is_read_by_its_own_names(tmp_path):
    (tmp_path / "http.log").write_text(ZEEK)
    events = read(tmp_path, user_col="username", action_col="uri", time_col="ts")
    assert in_order(events) == [("ann", '"quoted'), ("ann", "/search#top")] and events.rejections == {"no user": 1}
    assert own_columns(events)["referrer"].to_pylist() == [None, None]
    assert events.rejected_rows().collect()["referrer"].to_pylist() == ['x"']


@pytest.mark.parametrize(("between_names", "between_values"), [(" ", " "), (" ", "\t"), (",", ",")])
def test_w3c_with_any_separator(tmp_path, between_names, between_values):
    rows = [["2024-07-13", "12:00:00", "ann", "/a", "Browser+(a;+b)"], ["2024-07-13", "12:00:01", "ann", "/b", "-"]]
    head = "#Version: 1.0\n#Fields: " + between_names.join(["date", "time", "cs-username", "cs-uri-stem", "cs(Agent)"])
    (tmp_path / "u_ex.log").write_text("".join(f"{head}\n{between_values.join(row)}\n" for row in rows))
    events = read(tmp_path, user_col="cs-username", action_col="cs-uri-stem")
    assert in_order(events) == [("ann", "/a"), ("ann", "/b")] and not events.rejections
    assert instants(events)[1] == "2024-07-13 12:00:01"


def test_the_common_and_combined_formats(tmp_path):
    (tmp_path / "access.log.1").write_text(COMBINED)
    events = read(tmp_path, user_col="host", action_col="path")
    assert in_order(events) == [("10.0.0.1", "/b"), ("10.0.0.1", "/a"), ("::1", r"\x16\x03")]
    assert instants(events) == [f"2024-07-13 12:00:0{i}" for i in range(3)]
    assert events.rejections == {"not a line of an access log": 1}
    assert own_columns(events)["user"].to_pylist() == ["ann", None, "Ann Lee"]
    assert own_columns(events)["query"][0].as_py() == "q=1,2"
    numbered = read(tmp_path, user_col="0", time_col="3", action_col="5")
    assert in_order(numbered)[0] == ("10.0.0.1", "POST /b HTTP/2.0")
