from switchingflow.phases.detect.outputs import Names


def test_a_logs_own_kind_column_keeps_its_name():
    names = Names.of(["user", "Kind", "score"])
    assert list(names.carried.values()) == ["user", "Kind", "input_score"] and names.added["kind"] == "outlier_kind"
    assert Names.of(["user"]).added["kind"] == "kind"
