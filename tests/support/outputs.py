"""Compares what two engines wrote."""

import pandas as pd
import pyarrow.parquet as pq

from logs import summary_in


def assert_same_output(one, other):
    for name, keys in (
        ("flags", ["user", "position"]),
        ("users", ["user"]),
        ("incidents", []),
        ("changes", []),
        ("rejected", []),
    ):
        tables = [pq.read_table(folder / name) for folder in (one, other)]
        assert [each.type for each in tables[0].schema] == [each.type for each in tables[1].schema], name
        frames = (table.to_pandas().sort_values(keys, ignore_index=True) for table in tables)
        pd.testing.assert_frame_equal(*frames, check_exact=True)
    summaries = [summary_in(folder) for folder in (one, other)]
    for summary in summaries:
        del summary["engine"], summary["settings"], summary["seconds"], summary["model"]["id"]
    assert summaries[0] == summaries[1]
