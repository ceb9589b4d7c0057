"""Tables as CSV that a spreadsheet opens without running or rewriting anyone's text."""

from __future__ import annotations

import csv
import re

import pandas as pd

FORMULA = r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n]"
# Such as 007, 1e5, 3/4, or more digits than a spreadsheet keeps. A short whole number comes through as it is.
NUMBER_LIKE = r"(?!(0|[1-9]\d{0,10})$)[.(]?\d[\d.,:/eE%+\-() ]*$"
CSV_ROWS = 10_000
GUARDED = f"{FORMULA}|{NUMBER_LIKE}"
OWN_TEXT = ("id", "first_time", "last_time", "day")  # which a spreadsheet may take for what they are


def _guarded(texts: pd.Series, pattern: str) -> pd.Series:
    return texts.map(lambda text: "'" + text if isinstance(text, str) and re.match(pattern, text) else text)


def to_csv(table: pd.DataFrame) -> bytes:
    """The byte order mark tells Excel that this is UTF-8. The empty `label` is for verdicts."""
    guarded = {name: _guarded(values, FORMULA if name in OWN_TEXT else GUARDED) for name, values in table.items()}
    return pd.DataFrame(guarded).assign(label="").to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC).encode("utf-8-sig")
