import subprocess
import sys
from pathlib import Path

PROGRAM = """
import switchingflow
from pyspark.sql import DataFrame

def use(events: DataFrame) -> None:
    reveal_type(switchingflow.find_outliers(events, alpha=0.01))
    switchingflow.OutlierDetector(alpah=0.01)
    switchingflow.find_outlier
"""


def test_a_type_checker_sees_the_names_the_options_and_the_results(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", tmp_path / "program.py"]
    printed = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True).stdout
    assert 'Revealed type is "pyspark.sql.dataframe.DataFrame"' in printed and "Found 2 errors" in printed
    assert 'did you mean "alpha"' in printed and 'has no attribute "find_outlier"' in printed
