"""What a file is, by its name and its first bytes."""

from __future__ import annotations

import re
from pathlib import Path

from switchingflow.io.files import compression
from switchingflow.io.text.decoding import encoding_of, sample_of
from switchingflow.options import ReadSettings
from switchingflow.options.reading import TABLE_NAME

EXTENSIONS = {
    "parquet": "parquet",
    "orc": "orc",
    "xes": "xes",
    "seq": "seq",
    **dict.fromkeys(("csv", "tsv"), "csv"),
    **dict.fromkeys(("jsonl", "ndjson", "json"), "jsonl"),
    **dict.fromkeys(("xlsx", "xlsm", "xlsb", "xls", "ods"), "xlsx"),
}
# What Spark, Hadoop, editors and desktops leave beside data, and switchingflow's own work folders.
BOOKKEEPING = re.compile(
    r"_SUCCESS|_(common_|spark_)?metadata|_(committed|started)_.*|_switchingflow|.*\.crc|.*_\$folder\$|\.DS_Store|\._.*"
    r"|__MACOSX|Thumbs\.db|desktop\.ini|~\$.*|\.~lock\..*|\.git.*|\.ipynb_checkpoints|\..*\.(work|lock|replaced|swap)"
)


def format_by_name(name: str) -> str | None:
    return EXTENSIONS.get(compression.ENDING.sub("", name).lower().rpartition(".")[2]) if "." in name else None


def format_by_content(head: bytes) -> str:
    if re.match(rb"PAR1|ORC[\x00-\x1f\x80-\xff]", head):
        return "parquet" if head.startswith(b"PAR1") else "orc"
    text = head.decode(encoding_of(sample_of(head)), "replace").lstrip("\ufeff \t\r\n")
    if re.match(r"\{|\[\s*[{\]]", text):
        return "jsonl"
    if re.match(r"<(\?xml|!--|(\w+:)?log\b)", text):
        return "xes"
    return "seq" if text.startswith("%") else "csv"


def is_hidden(name: str) -> bool:
    """Says whether Spark passes over a file or folder of this name."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name) or name.endswith("._COPYING_")


def is_table(path: str, settings: ReadSettings) -> bool:
    """A missing file such as log.csv is spelled like a table, so a known ending rules that out."""
    is_name = TABLE_NAME.fullmatch(path) and not Path(path).exists() and not format_by_name(path)
    return settings.format == "table" or bool(is_name)
