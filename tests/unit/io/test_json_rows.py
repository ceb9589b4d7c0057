import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from switchingflow.errors import UserError
from switchingflow.io.text import documents, json_rows
from switchingflow.options import ReadSettings


def table_of(records):
    texts = [each if isinstance(each, str) else json.dumps(each) for each in records]
    lines = pa.array(texts)
    return json_rows.parsed(lines, json_rows.layout_of(lambda look: [look(lines)], lambda n: texts[:n], ReadSettings()))


@pytest.mark.parametrize("wrap", [lambda each: {"a": each}, lambda each: [each]], ids=["objects", "lists"])
def test_what_lies_too_deep_for_a_column_stays_text_and_can_be_stored(wrap, tmp_path):
    value = "end"
    for _ in range(70):
        value = wrap(value)
    pq.write_table(table_of([{"x": value}]), tmp_path / "rows.parquet")
    [found] = pq.read_table(tmp_path / "rows.parquet")["x"].to_pylist()
    while not isinstance(found, str):
        [found] = found.values() if isinstance(found, dict) else found
    assert found.count("{") + found.count("[") == 70 - json_rows.MOST_LEVELS and '"end"' in found


def test_a_document_that_is_too_deep_is_refused():
    text = "[" * 100_000 + "]" * 100_000
    assert documents.is_document(text, True, "action")
    with pytest.raises(UserError, match="nested too deeply"):
        list(documents.json_lines(text, "action", "log.json"))


@pytest.mark.parametrize(
    "record",
    [
        lambda i: {f"k{i}": i},
        lambda i: {"in": {f"k{i}": i}},
        lambda i: {"in": [{f"k{i}": i}]},
        lambda i: {"in": {f"k{i % 100}": {f"k{i // 100}": i}}},
    ],
    ids=["top", "object", "list", "two levels"],
)
def test_ever_new_keys_take_no_more_room_than_their_text(record):
    records = [{"user": "u"} | record(i) for i in range(3000)]
    table = table_of(records)
    assert table.nbytes < 2 * len(json.dumps(records)) and "2999" in str(table.slice(2999).to_pylist())


def test_half_a_surrogate_pair_in_a_key_is_replaced():
    [row] = table_of([{"a\ud800": {"\udfff": 1}}]).to_pylist()
    assert row["a?"] == {"?": 1}
