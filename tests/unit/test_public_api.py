import subprocess
import sys
import typing

import switchingflow
from switchingflow.options import OPTION_TYPES, Settings
from switchingflow.options.keywords import ComparisonOptions, DetectorOptions


def test_the_public_names_are_listed_and_import():
    assert set(dir(switchingflow)) == {*switchingflow._HOMES, "__version__"}
    assert all(getattr(switchingflow, name).__name__ == name for name in switchingflow.__all__)


def test_the_keywords_are_the_options_with_their_types_and_choices():
    files_only = {"format", "encoding", "delimiter", "line_pattern"}
    assert set(Settings().group("reading", "model")) - files_only < DetectorOptions.__optional_keys__
    for name, hint in typing.get_type_hints(ComparisonOptions).items():
        parts = [hint] if typing.get_origin(hint) is typing.Literal else typing.get_args(hint) or [hint]
        choices = Settings.__dataclass_fields__[name].metadata.get("choices")
        assert typing.get_args(parts[0]) == choices if choices else OPTION_TYPES[name] in parts, name


def test_help_loads_nothing_heavy():
    printed = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "switchingflow", "run", "--help"], capture_output=True, text=True
    )
    loaded = {line.rpartition("|")[2].strip() for line in printed.stderr.splitlines()}
    assert "--alpha" in printed.stdout and "argparse" in loaded and not loaded & {"pyspark", "numpy", "numba", "pandas"}
