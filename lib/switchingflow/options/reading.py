"""The options that turn files and tables into events."""

from __future__ import annotations

import codecs
import re
import zoneinfo
from dataclasses import dataclass

from switchingflow.errors import UserError
from switchingflow.limits import MAX_ATTRIBUTES
from switchingflow.options.declaring import Options, flag, option

FORMATS = ("parquet", "orc", "csv", "tsv", "jsonl", "seq", "xes", "xlsx", "syslog", "logfmt", "table")
TABLE_NAME = re.compile(r"[A-Za-z_]\w*(\.[A-Za-z_]\w*){0,3}")


@dataclass(frozen=True, kw_only=True)
class ReadSettings(Options):
    format: str | None = option(None, "reading", "input format (default: from the file)", choices=FORMATS)
    user_col: str = option("user", "reading", "user column: a name, or a 0-based number if there is no header")
    action_col: str = option("action", "reading", "action column")
    time_col: str | None = option(
        None, "reading", "time column, or 'DATE,TIME', or 'none' for file order (default: 'time')"
    )
    order_col: str | None = option(None, "reading", "column that orders tied times (default: file order)")
    attribute_cols: str | None = option(None, "reading", "categorical columns to judge too, separated by commas")
    value_cols: str | None = option(None, "reading", "numeric columns to judge too, separated by commas")
    templates: bool = option(False, "reading", "the actions are free text: learn templates, and use those")
    template_mask: str | None = option(None, "reading", "regular expression for more text to mask", repeated=True)
    user_pattern: str | None = option(None, "reading", "regular expression that finds the user in the user column")
    line_pattern: str | None = option(None, "reading", "regular expression for a line, with a named group a column")
    decimal: str | None = option(None, "reading", "decimal mark in value columns of text", choices=("point", "comma"))
    drop_copies: str | None = option(None, "reading", "score an event once if it came twice: 'row', or its id column")
    exact_ids: bool = option(False, "reading", "keep 12 and 12.0 apart, and Unicode's two forms of an accent")
    train_where: str | None = option(None, "reading", "SQL condition that picks the rows to learn from")
    input_where: str | None = option(None, "reading", "SQL condition that picks the rows to score")
    context_where: str | None = option(None, "reading", "SQL condition that picks earlier input rows as context only")
    encoding: str | None = option(None, "reading", "text encoding (default: the BOM's, else UTF-8, else detected)")
    delimiter: str | None = option(None, "reading", "field separator (default: detected)")
    date_order: str | None = option(None, "reading", "how to read 01/02/2024", choices=("dmy", "mdy", "ymd"))
    time_format: str | None = option(
        None, "reading", "Spark datetime pattern, 'number' for a counter, or 'spreadsheet'"
    )
    time_zone: str = option("UTC", "reading", "zone of times that name none")
    year: int | None = option(None, "reading", "the first event's year, for times that have none", between=(1900, 2200))
    max_rejected: float = option(0.1, "reading", "stop if a larger share of rows is unusable", between=(0, 1))

    def __post_init__(self) -> None:
        for name in ("attribute_cols", "value_cols"):
            if isinstance(names := getattr(self, name), list | tuple):
                object.__setattr__(self, name, ",".join(map(str, names)) or None)
        if isinstance(masks := self.template_mask, list | tuple):
            object.__setattr__(self, "template_mask", "|".join(f"(?:{each})" for each in masks) or None)
        super().__post_init__()
        for name, names in (("attribute_cols", self.attributes), ("value_cols", self.values)):
            if len(names) > MAX_ATTRIBUTES or not all(names):
                raise UserError(f"{flag(name)} must name 1 to {MAX_ATTRIBUTES} columns, not {getattr(self, name)!r}")
        if self.delimiter is not None and not re.fullmatch(r'[^"\r\n]{1,4}', str(self.separator)):
            raise UserError(f"--delimiter must be 1 to 4 characters and no quote, not {self.delimiter!r}")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise UserError(f"--encoding {self.encoding!r} is not a known encoding; try utf-8 or cp1252") from None
        try:
            zoneinfo.ZoneInfo(self.time_zone)
        except (KeyError, ValueError, OSError):
            raise UserError(f"--time-zone {self.time_zone!r} is not a known zone; try Europe/Paris") from None

    @property
    def file_format(self) -> str | None:
        """For a listing, to which all logs of lines are one format: each file's plan tells them apart."""
        return (
            "lines" if self.format in ("syslog", "logfmt") or (self.line_pattern and not self.format) else self.format
        )

    @property
    def separator(self) -> str | None:
        return self.delimiter and self.delimiter.replace("\\t", "\t")

    @property
    def attributes(self) -> list[str]:
        return _names(self.attribute_cols)

    @property
    def values(self) -> list[str]:
        return _names(self.value_cols)

    @property
    def copy_columns(self) -> list[str]:
        """The columns that tell a user's events apart under --drop-copies; none if the whole row does."""
        return [] if self.drop_copies == "row" else _names(self.drop_copies)


def _names(text: str | None) -> list[str]:
    return [name.strip() for name in text.split(",")] if text else []
