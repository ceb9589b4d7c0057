"""Which errors are the user's to mend, and their one line. Any other is a fault of ours, and keeps its traceback."""

from __future__ import annotations

import os
import re

from switchingflow.errors import user_message

# Spark's errors for an unreadable file, and for a condition that fails on the data.
READING = (
    r"\[(?:FAILED_READ_FILE|CAST_INVALID_INPUT|PARQUET_TYPE_ILLEGAL|CANNOT_READ_FILE_FOOTER)[\w.]*\] "
    r"(.*?)(?: SQLSTATE|$)",
    r"(Encountered error while reading file .*?)\. Details",  # Spark 3.5
)
# Java's errors for a store that is full, forbidden or away.
STORING = re.compile(
    r"\b(?:java\.(?:io|net|nio\.file)|org\.apache\.hadoop\.(?:fs|hdfs|ipc|net|security))(?:\.\w+)*"
    r"\.(\w+(?:Exception|Error))(?:\([\w.]+\))?: (.+)"
)


def one_line(error: Exception) -> str | None:
    if message := user_message(error):
        return message
    if isinstance(error, OSError) and error.errno:
        cause = os.strerror(error.errno)
        return f"{os.fsdecode(error.filename)}: {cause}" if isinstance(error.filename, str | bytes) else cause
    text = str(error)
    for pattern in READING:
        if found := re.search(pattern, text, re.MULTILINE):
            return found[1].strip()
    # A Python worker that dies also breaks a socket, which is no fault of a store's.
    if (found := STORING.search(text)) and not re.search("PythonException|Python worker", text):
        return f"cannot read or write: {found[1]}: {found[2].strip()[:500]}"
    return None
