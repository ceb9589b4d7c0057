import io
import json

import pytest

from switchingflow import UserError
from switchingflow.io.files import compression
from switchingflow.io.text import documents, xes

A, B = {"user": 1, "action": "a"}, {"user": 1, "action": "b"}


@pytest.mark.parametrize(
    "text",
    [
        json.dumps([A, B]),
        json.dumps({"Records": [A, B]}, indent=1),
        json.dumps({"hits": {"total": 2, "hits": [A, B]}, "errors": [{"code": 1}]}),
        json.dumps({"user": 1, "events": [{"action": "a"}, {"action": "b"}]}),
        json.dumps(A, indent=1) + json.dumps(B, indent=1),
        json.dumps(A) + json.dumps(B),
        json.dumps({"Records": [A]}) + "\n" + json.dumps({"Records": [B]}),
    ],
)
def test_documents_give_their_events(text):
    assert documents.is_document(text, True, "action") and documents.is_document(text[:15], False, "action")
    assert list(map(json.loads, documents.json_lines(text, "action", "file"))) == [A, B]


@pytest.mark.parametrize("first", [json.dumps(A | {"tags": [{"action": "x"}]}), '{"user": ', "garbage", '{"user": 1}'])
def test_json_lines_are_no_document_even_if_the_first_is_broken(first):
    assert not documents.is_document("\n".join([first, json.dumps(A), json.dumps(B)]), True, "action")


@pytest.mark.parametrize(
    ("text", "message"),
    [(json.dumps([A, B])[:-5], "not valid JSON.*line 1"), (json.dumps({"x": [A], "y": [B]}), "both 'x' and 'y'")],
)
def test_a_document_that_is_cut_or_ambiguous_is_refused(text, message):
    with pytest.raises(UserError, match=message):
        list(documents.json_lines(text, "action", "file"))


def test_xes_takes_only_an_events_own_attributes_and_its_traces():
    log = b"""<log><global scope="event"><string key="a" value="default"/></global><string key="b" value="log"/>
    <trace><int key="n" value="1"/><event><string key="a" value="x"><string key="a" value="nested"/></string></event>
    </trace><trace><event/></trace></log>"""
    assert list(xes.events(io.BytesIO(log), "file")) == [{"a": "x", "case:n": "1"}, {}]
    with pytest.raises(UserError, match="not valid XES"):
        list(xes.events(io.BytesIO(log[:-3]), "file"))


def test_xes_never_resolves_an_entity():
    log = b'<!DOCTYPE log [<!ENTITY a "text">]><log><trace><event><string key="a" value="&a;"/></event></trace></log>'
    with pytest.raises(UserError, match="DOCTYPE"):
        list(xes.events(io.BytesIO(log), "file"))


def test_the_size_limit_counts_unpacked_bytes_and_a_cut_archive_is_refused():
    packed = compression.pa.compress(b"x" * 10**6, "zstd", asbytes=True)
    compression.check_size(io.BytesIO(packed), "file", 10**6, "")
    with pytest.raises(UserError, match="the limit"):
        compression.check_size(io.BytesIO(packed), "file", 10**6 - 1, "")
    with pytest.raises(UserError, match="cannot read file"):
        compression.check_size(io.BytesIO(packed[:-4]), "file", 10**6, "")
