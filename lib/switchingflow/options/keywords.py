"""The options as keyword arguments, for editors and type checkers. A test holds them to `Settings`."""

from collections.abc import Iterable
from typing import Any, Literal, TypedDict

from switchingflow.errors import UserError


class DetectorOptions(TypedDict, total=False):
    user_col: str | int
    action_col: str | int
    time_col: str | int | None
    order_col: str | int | None
    attribute_cols: str | list[str] | None
    value_cols: str | list[str] | None
    templates: bool
    template_mask: str | list[str] | None
    user_pattern: str | None
    decimal: Literal["point", "comma"] | None
    drop_copies: str | None
    exact_ids: bool
    train_where: str | None
    input_where: str | None
    context_where: str | None
    date_order: Literal["dmy", "mdy", "ymd"] | None
    time_format: str | None
    time_zone: str
    year: int | None
    max_rejected: float
    model: str
    preset: Literal["default", "paper"]
    environments: int | None
    sweeps: int | None
    smoothing: float | None
    jump_candidates: float | None
    window: int | None
    min_count: int
    max_actions: int | None
    statistic: Literal["lift", "rank"] | None
    complete: bool
    look_for: str | list[str] | None
    sources: str | list[str] | None
    refine: bool | None
    cross_fit: bool | None
    samples: int
    calibration: Literal["both", "simulate", "holdout"]
    seed: int
    alpha: float
    fdr: float | None
    alerts_per_day: float | None
    carry_cols: str | list[str] | None
    partitions: int | None
    verdicts: str | Any  # a path, or a table
    ignore: str | list[dict[str, Any]] | None


class ComparisonOptions(DetectorOptions, total=False):
    master: str | None
    inject: Literal[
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
    ]
    inject_rate: float


def check_keywords(names: Iterable[str]) -> None:
    for name in names:
        if name not in DetectorOptions.__optional_keys__:
            raise UserError(f"{name!r} is an option of the command line only")
