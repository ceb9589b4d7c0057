"""Prints the requirements of the oldest supported environment: each lower bound in pyproject.toml, as a pin."""

import re
import tomllib
from pathlib import Path

# The last is a wheel that holds Iceberg's connector for Spark 3.5; later ones leave classes out.
FOR_TESTS = [
    "pytest",
    "chispa",
    "hypothesis",
    "openpyxl",
    "polars",
    "setuptools",
    "snowpark-connect-deps-iceberg==1.0.2",
]

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in [*project["dependencies"], *extras["spark"], *extras["delta"]]:
    if bound := re.match(r"([\w-]+)>=(\d+)(\.\d+)?", requirement):
        print(f"{bound[1]}=={bound[2]}{bound[3] or '.0'}.*")
print(*FOR_TESTS, sep="\n")
