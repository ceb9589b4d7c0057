import os
import subprocess
import sys


def test_editing_an_inlined_helper_recompiles_its_callers(tmp_path):
    (tmp_path / "own").mkdir()
    header = "from switchingflow.kernels.support.jit import inline, kernel\n"
    (tmp_path / "own/__init__.py").touch()
    (tmp_path / "own/caller.py").write_text(
        f"{header}from own.helper import inner\n@kernel\ndef outer(): return inner()"
    )
    program = "from own.caller import outer; print(outer(), len(outer.stats.cache_hits))"

    def result_and_hits(constant):
        (tmp_path / "own/helper.py").write_text(f"{header}@inline\ndef inner(): return {constant}")
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output(
            [sys.executable, "-c", program], cwd=tmp_path, env=environment, text=True
        ).split()

    assert [result_and_hits(constant) for constant in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
