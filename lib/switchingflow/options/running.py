"""The options of one job: where it reads and writes, what it flags, and where it runs."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass

from switchingflow.errors import UserError
from switchingflow.options.declaring import Options, option

INJECTIONS = (
    "swap",
    "uniform",
    "cluster",
    "insert",
    "run",
    "novel",
    "detour",
    "skip",
    "order",
    "repeat",
    "start",
    "end",
    "make_up",
    "attribute",
    "timing",
    "flood",
    "value",
)
EXPERIMENTS = ("lastfm", "msnbc", "social", "timing")


def _is_date(text: str) -> bool:
    try:
        return str(datetime.date.fromisoformat(text)) == text
    except ValueError:
        return False


@dataclass(frozen=True, kw_only=True)
class PathSettings(Options):
    input: str | None = option(None, "paths", "the log to read: a file, folder, glob or catalog table")
    train: str | None = option(None, "paths", "the log to learn from (default: the input itself)")
    output: str | None = option(None, "paths", "the folder to write")
    model_dir: str | None = option(None, "paths", "the model folder")
    registry: str | None = option(None, "paths", "the folder of published model versions")
    as_of: str | None = option(None, "paths", "YYYY-MM-DD: the version to publish, or the day to pick a version for")
    verdicts: str | None = option(None, "paths", "a table of flags that people marked as real or fine, to learn from")
    results: str | None = option(None, "paths", "the output of earlier days, whose alerts' events the fit leaves out")
    learn_after_days: int = option(
        28, "withholding", "days after which --results lets an alert without a verdict be learned", between=(0, 10**5)
    )
    overwrite: bool = option(False, "paths", "replace an output that switchingflow wrote before")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.as_of is not None and not _is_date(self.as_of):
            raise UserError(f"--as-of must be a date such as 2026-01-31, not {self.as_of!r}")


@dataclass(frozen=True, kw_only=True)
class DecisionSettings(Options):
    alpha: float = option(0.05, "decision", "false-positive rate to tolerate", inside=(0, 1))
    fdr: float | None = option(None, "decision", "flag at this false discovery rate, not by alpha", inside=(0, 1))
    fail_on_drift: bool = option(False, "decision", "exit with 3 after writing the output if drift is found")
    partition: str | None = option(None, "decision", "KEY=VALUE: write one partition of the tables in the output")
    ignore: str | None = option(None, "decision", "a YAML file of rules for flags that are known to be harmless")
    allow_empty: bool = option(False, "decision", "let an input with no events replace results that have some")
    alerts_per_day: float | None = option(
        None, "decision", "false alerts a day to tolerate (default: 0.5)", inside=(0, 10**6)
    )
    carry_cols: str | None = option(
        None, "decision", "input columns for incidents and alerts to carry, separated by commas"
    )

    def __post_init__(self) -> None:
        if isinstance(names := getattr(self, "carry_cols"), list | tuple):  # noqa: B009 (a caller may give a list)
            object.__setattr__(self, "carry_cols", ",".join(map(str, names)) or None)
        super().__post_init__()
        if self.partition is not None and not re.fullmatch(r"[A-Za-z]\w*=[\w.+-]+", self.partition):
            raise UserError(f"--partition must be KEY=VALUE in letters, digits and . + - _, not {self.partition!r}")


@dataclass(frozen=True, kw_only=True)
class DeliverySettings(Options):
    """No summary records these, since the URL is a secret."""

    webhook: str | None = option(None, "delivery", "a URL to post new alerts to (default: SWITCHINGFLOW_WEBHOOK)")
    webhook_format: str = option("json", "delivery", "the form of the posts", choices=("json", "slack"))


@dataclass(frozen=True, kw_only=True)
class StreamSettings(Options):
    every_seconds: int = option(300, "stream", "time between looks for new files", between=(1, 10**6))
    until_idle: bool = option(False, "stream", "stop once all files that are there have been scored")
    context_days: int = option(14, "stream", "days of earlier events to keep as context", between=(0, 10**4))


@dataclass(frozen=True, kw_only=True)
class PublishSettings(Options):
    min_power: float = option(
        0.2, "publish", "least share of planted outliers that alpha 0.05 must flag", between=(0, 1)
    )
    max_power_drop: float = option(
        0.25, "publish", "largest relative fall of that share from the version in use", between=(0, 1)
    )
    keep: int | None = option(
        None, "publish", "delete all but this many versions, and older candidates (default: none)", between=(1, 10**6)
    )


@dataclass(frozen=True, kw_only=True)
class ViewSettings(Options):
    csv: bool = option(
        False, "report", "also write the alerts and the first 10,000 incidents beside the page, for a spreadsheet"
    )
    days: str | None = option(None, "days", "partitions to open: FIRST..LAST, a number of latest days, or all")
    user: str | None = option(None, "explain", "the user to show")
    position: int | None = option(
        None, "explain", "the event to explain (default: the user's most suspicious)", between=(0, 10**9)
    )


@dataclass(frozen=True, kw_only=True)
class SparkSettings(Options):
    engine: str = option(
        "auto", "spark", "where the job runs: in this process, or on Spark", choices=("auto", "local", "spark")
    )
    master: str | None = option(None, "spark", "Spark master (default: spark-submit's, else local[*])")
    # In a group of its own, which no summary records, since it may hold a token.
    remote: str | None = option(None, "connect", "Spark Connect server, as sc://HOST:PORT (default: SPARK_REMOTE)")
    partitions: int | None = option(None, "spark", "partitions (default: by cores and events)", between=(1, 10**6))
    verbose: bool = option(False, "spark", "log every sweep, in place of the progress bars")
    restart: bool = option(False, "spark", "discard the checkpoint of an unfinished fit")
    checkpoint_seconds: float = option(120.0, "spark", "time between checkpoints of a fit", between=(0, 10**9))

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.master or "").startswith("sc://"):
            raise UserError("sc:// names a Spark Connect server; give it as --remote, not --master")
        if self.remote is not None and not self.remote.startswith("sc://"):
            raise UserError("--remote must be like sc://HOST:15002; for a Spark master, use --master")


@dataclass(frozen=True, kw_only=True)
class EvaluationSettings(Options):
    models: str = option("switchingflow,ngram,hmm,bag", "evaluate", "models to compare, separated by commas")
    experiment: str | None = option(None, "evaluate", "rerun an experiment of the paper", choices=EXPERIMENTS)
    inject: str = option("swap", "evaluate", "kind of outlier to plant", choices=INJECTIONS)
    inject_rate: float = option(0.1, "evaluate", "share of events to plant", inside=(0, 1))
    labels: str | None = option(None, "evaluate", "your own table of user, label and perhaps time; nothing is planted")
    friends: str | None = option(None, "evaluate", "table of friend pairs, for the social-like tests")
    owner_col: str = option("owner", "evaluate", "column with the owner of the liked item")

    users: int = option(3000, "generate", "users to generate", between=(2, 10**10))
    social_rate: float = option(0.05, "generate", "share of likes that are planted social likes", between=(0, 1))
