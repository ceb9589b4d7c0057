import json
import os
import subprocess
import sys


def test_freshly_compiled_and_cached_kernels_round_alike(tmp_path):
    program = (
        "import logs; from switchingflow.evaluation.open_fit import OpenFit; log = logs.genre_log(); "
        "found = OpenFit.fit(log, environments=6, sweeps=4, refine=False); "
        "print(found.fitted.scorer.score(found.timelines(log)).statistic.tolist())"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    fresh, cached = (subprocess.check_output([sys.executable, "-c", program], env=environment) for _ in range(2))
    assert list(tmp_path.rglob("*.nbi")) and json.loads(fresh) == json.loads(cached)
