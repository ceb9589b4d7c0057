"""Every option, defined once for the config file, the command line and the Python API."""

from __future__ import annotations

import codecs
import dataclasses
import datetime
import difflib
import re
import typing
import zoneinfo
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from switchingflow.errors import UserError
from switchingflow.limits import MAX_ACTIONS

FORMATS = ("parquet", "orc", "csv", "tsv", "jsonl", "seq", "table")
INJECTIONS = ("swap", "uniform", "cluster", "insert", "run")
EXPERIMENTS = ("lastfm", "msnbc", "social", "timing")
PAPER_PRESET: dict[str, Any] = {"statistic": "rank", "calibration": "simulate", "refine": False, "min_count": 1}


def option(default: Any, group: str, text: str, **rules: Any) -> Any:
    """Rules: `choices`; `between` (inclusive bounds); `inside` (exclusive bounds)."""
    return dataclasses.field(default=default, metadata={"group": group, "help": text, **rules})


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A validated set of options. None means "decide from the data" or "not given"."""

    input: str | None = option(None, "paths", "the log to read: a file, folder, glob or catalog table")
    train: str | None = option(None, "paths", "the log to learn from (default: the input itself)")
    output: str | None = option(None, "paths", "the folder to write")
    model_dir: str | None = option(None, "paths", "the model folder")
    registry: str | None = option(None, "paths", "the folder of published model versions")
    as_of: str | None = option(None, "paths", "YYYY-MM-DD: the version to publish, or the day to pick a version for")
    overwrite: bool = option(False, "paths", "replace an output that switchingflow wrote before")

    format: str | None = option(None, "reading", "input format (default: from the file)", choices=FORMATS)
    user_col: str = option("user", "reading", "user column: a name, or a 0-based number if there is no header")
    action_col: str = option("action", "reading", "action column")
    time_col: str | None = option(None, "reading", "time column, or 'none' for file order (default: 'time' if present)")
    order_col: str | None = option(None, "reading", "column that orders tied times (default: file order)")
    train_where: str | None = option(None, "reading", "SQL condition that picks the rows to learn from")
    input_where: str | None = option(None, "reading", "SQL condition that picks the rows to score")
    context_where: str | None = option(None, "reading", "SQL condition that picks earlier input rows as context only")
    encoding: str | None = option(None, "reading", "text encoding (default: the BOM's, else UTF-8, else cp1252)")
    delimiter: str | None = option(None, "reading", "field separator (default: detected)")
    date_order: str | None = option(None, "reading", "how to read 01/02/2024", choices=("dmy", "mdy", "ymd"))
    time_format: str | None = option(None, "reading", "Spark datetime pattern, or 'number' for a plain counter")
    time_zone: str = option("UTC", "reading", "zone of times that name none")
    max_rejected: float = option(0.1, "reading", "stop if a larger share of rows is unusable", between=(0, 1))

    model: str = option("switchingflow", "model", "null model: a built-in name, or package.module:Class")
    preset: str = option("default", "model", "'paper' is the paper to the letter", choices=("default", "paper"))
    environments: int | None = option(
        None, "model", "environments or hidden states (default: tuned)", between=(1, 1024)
    )
    sweeps: int | None = option(
        None, "model", "Gibbs sweeps, EM steps or epochs (default: until flat)", between=(1, 10**5)
    )
    smoothing: float | None = option(
        None, "model", "k, the prior mass of a transition row (default: tuned)", inside=(0, 1e9)
    )
    jump_candidates: float | None = option(
        None, "model", "q, the share of jump candidates (default: tuned)", inside=(0, 1)
    )
    window: int | None = option(
        None, "model", "B: the context of tribeflow, ngram, skipgram, rnn and lstm", between=(1, 32)
    )
    min_count: int = option(2, "model", "actions seen less often are pooled as one", between=(1, 10**9))
    max_actions: int | None = option(
        None, "model", "keep the most frequent actions, pool the rest", between=(1, MAX_ACTIONS)
    )
    statistic: str | None = option(None, "model", "decide by this statistic, unrefined", choices=("lift", "rank"))
    refine: bool | None = option(None, "model", "train the refinement stage (default: for the default model)")
    cross_fit: bool | None = option(
        None, "model", "fit fold models to score the training log (default: without --train)"
    )
    samples: int = option(500, "model", "T, the candidate actions ranked per event", between=(2, MAX_ACTIONS + 1))
    calibration: str = option(
        "both", "model", "source of the null distribution", choices=("both", "simulate", "holdout")
    )
    seed: int = option(0, "model", "seed of every random choice", between=(0, 2**31 - 1))

    alpha: float = option(0.05, "decision", "false-positive rate to tolerate", inside=(0, 1))
    fdr: float | None = option(None, "decision", "flag by Benjamini-Hochberg at this rate, not by alpha", inside=(0, 1))
    fail_on_drift: bool = option(False, "decision", "exit with 3 after writing the output if drift is found")
    partition: str | None = option(None, "decision", "KEY=VALUE: write one partition of the tables in the output")

    master: str | None = option(None, "spark", "Spark master (default: spark-submit's, else local[*])")
    partitions: int | None = option(None, "spark", "partitions (default: by cores and events)", between=(1, 10**6))
    restart: bool = option(False, "spark", "discard the checkpoint of an unfinished fit")
    checkpoint_seconds: float = option(120.0, "spark", "time between checkpoints of a fit", between=(0, 10**9))

    models: str = option("switchingflow,ngram,hmm,bag", "evaluate", "models to compare, separated by commas")
    experiment: str | None = option(None, "evaluate", "rerun an experiment of the paper", choices=EXPERIMENTS)
    inject: str = option("swap", "evaluate", "kind of outlier to plant", choices=INJECTIONS)
    inject_rate: float = option(0.1, "evaluate", "share of events to plant", inside=(0, 1))
    labels: str | None = option(None, "evaluate", "your own table of user, time and label; nothing is planted")
    friends: str | None = option(None, "evaluate", "table of friend pairs, for the social-like tests")
    owner_col: str = option("owner", "evaluate", "column with the owner of the liked item")

    users: int = option(3000, "generate", "users to generate", between=(2, 10**10))
    social_rate: float = option(0.05, "generate", "share of likes that are planted social likes", between=(0, 1))

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))
        if self.refine and (self.statistic or self.calibration == "simulate"):
            raise UserError(
                "--refine decides by its own held-out statistic: drop --statistic and --calibration simulate"
            )
        if self.delimiter is not None and len(self.delimiter.replace("\\t", "\t")) != 1:
            raise UserError(f"--delimiter must be one character, not {self.delimiter!r}")
        if self.partition is not None and not re.fullmatch(r"[A-Za-z]\w*=[\w.+-]+", self.partition):
            raise UserError(f"--partition must be KEY=VALUE in letters, digits and . + - _, not {self.partition!r}")
        if self.as_of is not None and not re.fullmatch(r"\d{4}-\d\d-\d\d", self.as_of):
            raise UserError(f"--as-of must be a date such as 2026-01-31, not {self.as_of!r}")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise UserError(f"--encoding {self.encoding!r} is not a known encoding; try utf-8 or cp1252") from None
        try:
            zoneinfo.ZoneInfo(self.time_zone)
        except (KeyError, ValueError, OSError):
            raise UserError(f"--time-zone {self.time_zone!r} is not a known zone; try Europe/Paris") from None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Settings:
        """Settings from options as a user writes them; the preset fills in what is not given."""
        values = normalised(given)
        return cls(**(PAPER_PRESET if values.get("preset") == "paper" else {}) | values)

    def group(self, *groups: str) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.metadata["group"] in groups}

    def changed(self, **values: Any) -> Settings:
        return dataclasses.replace(self, **values)

    def required(self, name: str) -> str:
        value = getattr(self, name)
        if not value:
            raise UserError(f"{flag(name)} is required")
        return value


OPTION_TYPES: dict[str, type] = {
    name: (typing.get_args(hint) or (hint,))[0] for name, hint in typing.get_type_hints(Settings).items()
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def normalised(given: Mapping[str, Any]) -> dict[str, Any]:
    """Options under their Python names, without the unset ones; an unknown key is an error."""
    values = {}
    for key, value in given.items():
        name = str(key).replace("-", "_")
        if name not in OPTION_TYPES:
            close = difflib.get_close_matches(name, OPTION_TYPES, n=1)
            raise UserError(f"unknown option {key!r}" + (f"; did you mean {close[0]!r}?" if close else ""))
        if value is not None:
            values[name] = value
    return values


def _checked(field: dataclasses.Field, value: Any) -> Any:
    if value is None and field.default is None:
        return None
    name, kind, rules = flag(field.name), OPTION_TYPES[field.name], field.metadata
    if hasattr(value, "__fspath__") or (kind is str and type(value) in (int, datetime.date)):
        value = str(value)
    elif hasattr(value, "item"):
        value = value.item()
    if kind is float and type(value) in (int, str):
        try:  # YAML reads 1e-3 as text
            value = float(value)
        except ValueError:
            raise UserError(f"{name} must be a number, not {value!r}") from None
    if type(value) is not kind:
        wanted = {str: "text", int: "a whole number", float: "a number", bool: "true or false"}[kind]
        raise UserError(f"{name} must be {wanted}, not {value!r}")
    if "choices" in rules and value not in rules["choices"]:
        raise UserError(f"{name} must be one of {', '.join(rules['choices'])}, not {value!r}")
    if "between" in rules and not rules["between"][0] <= value <= rules["between"][1]:
        raise UserError(f"{name} must be from {rules['between'][0]} to {rules['between'][1]:,}, not {value}")
    if "inside" in rules and not rules["inside"][0] < value < rules["inside"][1]:
        raise UserError(f"{name} must be above {rules['inside'][0]} and below {rules['inside'][1]:g}, not {value}")
    return value
