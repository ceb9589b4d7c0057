import gzip

import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest

from switchingflow import cgroups, limits
from switchingflow.engines.local import memory

MIB = 2**20
VERSION_2 = {
    "self": "0::/jobs/42/step\n",
    "memory.max": "max",
    "jobs/42/memory.max": str(64 * MIB),
    "jobs/42/memory.stat": f"anon {4 * MIB}\nfile {50 * MIB}",
    "jobs/42/step/memory.max": "max",
    "jobs/cpu.max": "50000 100000",
    "jobs/42/step/cpu.max": "max 100000",
}
VERSION_1 = {
    "self": "4:memory:/yarn/c1\n2:cpu,cpuacct:/yarn/c1\n1:name=systemd:/\n",
    "memory/memory.limit_in_bytes": str(2**63 - 4096),
    "memory/yarn/c1/memory.limit_in_bytes": str(64 * MIB),
    "memory/yarn/c1/memory.stat": f"rss 1\ntotal_rss {4 * MIB}",
    "cpu/cpu.cfs_quota_us": "-1",
    "cpu/cpu.cfs_period_us": "100000",
    "cpu/yarn/c1/cpu.cfs_quota_us": "50000",
    "cpu/yarn/c1/cpu.cfs_period_us": "100000",
}
CONTAINER = {"self": "0::/docker/abc\n", "memory.max": str(60 * MIB), "cpu.max": "50000 100000"}


@pytest.mark.parametrize("files", [VERSION_2, VERSION_1, CONTAINER], ids=["v2", "v1", "container"])
def test_the_tightest_limit_above_the_process_counts(files, tmp_path, monkeypatch):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "self")
    assert (memory.available(), cgroups.cores(), limits.n_cores()) == (60 * MIB, 0.5, 1)


@pytest.mark.parametrize("name", ["log.parquet", "log.orc", "log.csv.gz"])
def test_long_text_that_packs_well_counts_at_its_full_size(name, tmp_path):
    texts, path = [letter * 10_000 for letter in "ab"] * 1000, tmp_path / name
    if name.endswith(".gz"):
        path.write_bytes(gzip.compress("\n".join(texts).encode()))
    else:
        (pyarrow.orc if name.endswith(".orc") else pq).write_table(pa.table({"text": texts}), path, compression="zstd")
    assert 2 * 20e6 < memory.needed([str(path)]) - memory.BASE_BYTES < 10 * 20e6
