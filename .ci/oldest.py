"""Prints the requirements of the oldest supported environment: each lower bound in pyproject.toml, as a pin."""

import re
import tomllib
from pathlib import Path

FOR_TESTS = ["pytest", "chispa", "hypothesis", "openpyxl", "polars", "setuptools"]

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["spark"], *extras["delta"]]:
    if bound := re.match(r"([\w-]+)>=(\d+)(\.\d+)?", requirement):
        print(f"{bound[1]}=={bound[2]}{bound[3] or '.0'}.*")
print(*FOR_TESTS, sep="\n")
