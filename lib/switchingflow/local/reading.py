"""A pandas table as events, by the rules of `spark/read`. A table that needs the rarer of those is left to Spark."""

from __future__ import annotations

import importlib.util
import os
import re
import shutil
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import xxhash

from switchingflow.data.histories import SECOND, Histories
from switchingflow.data.sequences import NO_VALUE
from switchingflow.errors import UserError
from switchingflow.io import clock
from switchingflow.io.dialect import folded
from switchingflow.io.direction import steps_of
from switchingflow.io.ids import WHOLE_FLOAT
from switchingflow.io.xes import STANDARD_COLUMNS
from switchingflow.limits import MAX_USER_EVENTS
from switchingflow.options import ReadSettings, flag

SPARK_SEED = 42
NAME = "the DataFrame"
ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d{1,6})?"
OFFSET = r"(Z|[+-]\d\d:\d\d)"


class NeedsSpark(Exception):
    """Names what only Spark's reader can do."""

    def check_spark(self) -> None:
        if not importlib.util.find_spec("pyspark") or not (shutil.which("java") or "JAVA_HOME" in os.environ):
            raise UserError(f"{self} need Spark and Java; install them, or prepare the table in pandas") from None


@dataclass(frozen=True)
class Events:
    """The usable rows in each user's order, as `user`, `time` in microseconds, `action`, the attributes, and `row`."""

    rows: pd.DataFrame
    attributes: list[str]  # what the input calls them
    action: str
    timed: bool
    problems: pd.Series  # by the number of each unusable row
    warnings: list[str]
    settings: ReadSettings

    @property
    def attribute_columns(self) -> list[str]:
        return [f"attribute {i}" for i in range(len(self.attributes))]

    def histories(self) -> Histories:
        firsts = np.flatnonzero(self.rows.user.ne(self.rows.user.shift()).to_numpy(bool, na_value=True))
        users, values = self.rows.user.iloc[firsts], [hashed(self.rows[name]) for name in self.attribute_columns]
        return Histories(
            pa.array(users, pa.string()),
            hashed(users).view(np.uint64),
            np.append(firsts, len(self.rows)),
            hashed(self.rows.action),
            self.rows.time.to_numpy(np.int64, copy=True),
            np.zeros((len(self.rows), 0), np.uint16),
            np.column_stack(values) if values else np.zeros((len(self.rows), 0), np.int64),
        )


def hashed(texts: pd.Series) -> np.ndarray:
    """Spark's xxhash64, or NO_VALUE."""
    codes, distinct = pd.factorize(texts)
    hashes = [xxhash.xxh64_intdigest(text.encode(), SPARK_SEED) for text in distinct]
    return np.array([*hashes, NO_VALUE], np.uint64).view(np.int64)[codes]


def events_of(frame: pd.DataFrame, given: ReadSettings) -> Events:
    if given.train_where or given.input_where or given.context_where or given.time_format not in (None, "number"):
        raise NeedsSpark("SQL conditions and time patterns")
    frame, warnings = frame.rename(columns=str).reset_index(drop=True), []
    if STANDARD_COLUMNS["user_col"] in frame:
        defaults = ReadSettings()
        unset = [option for option in STANDARD_COLUMNS if getattr(given, option) == getattr(defaults, option)]
        named = {
            option: STANDARD_COLUMNS[option] for option in unset if not _matching(frame, option.removesuffix("_col"))
        }
        settings = given.replace(**{option: name for option, name in named.items() if name in frame})
    else:
        settings = given
    user, action = (_column(frame, getattr(settings, option), option) for option in ("user_col", "action_col"))
    attributes = [_column(frame, name, "attribute_cols") for name in settings.attributes]
    time = None
    if settings.time_col != "none" and (settings.time_col or _matching(frame, "time")):
        time = _column(frame, settings.time_col or "time", "time_col")
    elif settings.time_col is None and not settings.order_col:
        warnings.append(f"{NAME} has no 'time' column, so events are in file order; name one with --time-col")
    if len(set(attributes) - {user, action, time}) < len(attributes):
        raise UserError("--attribute-cols must name each column once, and not the user, action or time")

    micros, ties = _times(frame, time, settings) if time else (pd.Series(0, frame.index, "Int64"), [])
    ids = {"user": user, "action": action} | {f"attribute {i}": name for i, name in enumerate(attributes)}
    texts = {part: _ids(frame[name], settings.exact_ids, warnings) for part, name in ids.items()}
    rows = pd.DataFrame(texts | {"time": micros, "row": frame.index})
    missing = {"no user": rows.user.isna(), "no action": rows.action.isna(), "no usable time": rows.time.isna()}
    problems = pd.Series(np.select(list(missing.values()), list(missing), ""), dtype=object)
    usable, problems = problems == "", problems[problems != ""]
    if len(problems) > settings.max_rejected * len(frame):
        causes = ", ".join(f"{problem}: {n:,}" for problem, n in sorted(problems.value_counts().items()))
        raise UserError(
            f"{len(problems):,} of {len(frame):,} rows of {NAME} are unusable ({causes}), such as "
            f"{frame.loc[problems.index[0], [name for name in (user, action, time) if name]].to_dict()}; check the "
            f"column and time options, or raise --max-rejected above {settings.max_rejected:g}"
        )

    rows = rows[usable].astype({"time": np.int64})
    if settings.order_col:
        ties += _order(frame[_column(frame, settings.order_col, "order_col")])
    direction = _direction(rows, warnings) if time and not settings.order_col else 1
    keys = pd.concat(
        [rows.user, rows.time, *(each[usable] for each in ties), direction * rows.row], axis=1, ignore_index=True
    )
    rows = rows.loc[keys.sort_values(list(keys), na_position="first").index].reset_index(drop=True)
    if len(rows) > MAX_USER_EVENTS and (sizes := rows.user.value_counts()).iloc[0] > MAX_USER_EVENTS:
        raise UserError(f"user {sizes.index[0]!r} has more than {MAX_USER_EVENTS:,} events, the limit for one user")
    return Events(
        rows[["user", "time", "action", *list(ids)[2:], "row"]],
        attributes,
        action,
        time is not None,
        problems,
        warnings,
        given,
    )


def _matching(frame: pd.DataFrame, wanted: str) -> list[str]:
    names = list(frame.columns)
    if wanted.isdecimal() and wanted not in names:
        return names[int(wanted) : int(wanted) + 1]
    return [name for name in names if name == wanted] or [name for name in names if folded(name) == folded(wanted)]


def _column(frame: pd.DataFrame, wanted: str, option: str) -> str:
    matches = _matching(frame, wanted)
    if not matches and re.search("[.,]", wanted):
        raise NeedsSpark("nested fields and times in two columns")
    if len(matches) != 1:
        cause = "no column" if not matches else "several columns match"
        raise UserError(f"{cause} {wanted!r} (set {flag(option)}); the columns found are: {', '.join(frame.columns)}")
    return matches[0]


def _ids(values: pd.Series, exact: bool, warnings: list[str]) -> pd.Series:
    """As text, or None."""
    if values.dtype == object:  # 1 and True are equal, but not as text
        if pd.api.types.infer_dtype(values) == "mixed":
            raise NeedsSpark("ids that are neither text nor numbers")
        values = values.astype("string")
    codes, found = pd.factorize(values)
    distinct = pd.Series(found)
    if values.dtype.kind == "f" and ((distinct % 1 == 0) & (distinct.abs() < 2**53)).all():
        distinct = distinct.astype(np.int64)
    if distinct.dtype.kind in "iub":
        texts = distinct.astype(str).str.lower()
    elif isinstance(values.dtype, pd.StringDtype | pd.CategoricalDtype) or pd.api.types.is_string_dtype(values):
        texts = distinct.astype("string").str.strip(" ")
        texts = _respelled(texts.mask(texts == ""), str(values.name), exact, warnings)
    else:
        raise NeedsSpark("ids that are neither text nor whole numbers")
    return pd.Series(np.append(texts.to_numpy(object, na_value=None), np.array([None]))[codes], dtype=object)


def _respelled(texts: pd.Series, name: str, exact: bool, warnings: list[str]) -> pd.Series:
    plain = texts.str.replace(WHOLE_FLOAT, r"\1", regex=True)
    alike = texts[plain.str.lower().duplicated(keep=False)].groupby(plain.str.lower()).agg(["min", "max"])
    pairs = sorted((one, other) for one, other in alike.itertuples(index=False) if one != other)
    floats = [pair for pair in pairs if re.match(WHOLE_FLOAT, pair[1])]
    for one, other in floats[:1]:
        taken = "two ids" if exact else "one id; --exact-ids keeps them apart"
        warnings.append(f"{name!r} has both {one} and {other}, read as {taken}")
    for one, other in sorted(set(pairs) - set(floats))[:1]:
        warnings.append(
            f"{name!r} has ids that differ only in case, such as {one!r} and {other!r}; they are kept apart"
        )
    return texts if exact else plain.str.normalize("NFC")


def _times(frame: pd.DataFrame, name: str, settings: ReadSettings) -> tuple[pd.Series, list[pd.Series]]:
    """Microseconds, and what orders times that are closer than that."""
    values, others = frame[name], [each for each in frame.columns if each != name]
    if not settings.time_format and (
        clock.partners(name, others, "time", "date") or clock.partners(name, others, "date", "time")
    ):
        sample = values.dropna().head(500)
        is_whole = values.dtype.kind == "M" and (sample.dt.normalize() != sample).any() and sample.dt.year.min() > 1970
        if not is_whole:
            raise NeedsSpark("times in two columns")
    if values.dtype.kind in "iuf":
        return _from_numbers(values, settings.time_format == "number")
    if values.dtype.kind != "M":
        values = _from_text(values)
    if values.dt.tz is None:  # as Java: the earlier of two readings, and a skipped one by the offset before
        shifted, earlier = pd.Timedelta(hours=1), np.ones(len(values), bool)
        values = values.dt.tz_localize(settings.time_zone, ambiguous=earlier, nonexistent=shifted)
    moments = pa.array(values).cast(pa.timestamp("us", "UTC"), safe=False).cast(pa.int64())
    return pd.Series(moments.fill_null(0).to_numpy(), dtype="Int64").mask(values.isna()), []


def _from_text(values: pd.Series) -> pd.Series:
    texts = values.astype("string").str.strip(" ")
    texts = texts.mask(texts == "")
    for pattern, zoned in ((ISO, False), (ISO + OFFSET, True)):
        if texts.dropna().str.fullmatch(pattern).all():
            moments = pd.to_datetime(texts, format="ISO8601", utc=zoned, errors="coerce")
            if moments.isna().equals(texts.isna()) and not (moments.dt.year <= 1970).any():
                return moments
    raise NeedsSpark("times that are neither timestamps, numbers nor ISO 8601")


def _from_numbers(values: pd.Series, is_counter: bool) -> tuple[pd.Series, list[pd.Series]]:
    """Epochs are scaled one by one, so units may be mixed; a counter is scaled as a whole."""
    numbers = values[np.isfinite(values.to_numpy(float, na_value=np.nan))]
    sizes = np.abs(numbers.to_numpy(float))
    digits = np.floor(np.log10(np.maximum(sizes, 0.1)))
    if is_counter or not ((digits >= 8) & (digits <= 18) & (digits % 3 != 1)).all():
        sizes = np.full(len(sizes), sizes.max(initial=0))
    if (sizes >= 2**63).any():
        raise NeedsSpark("times past 2^63")
    factors = np.select([sizes < 1e11, sizes < 1e14], [SECOND, 1000], 1)
    if (numbers % 1 == 0).all():
        micros = numbers.to_numpy(np.int64) * factors
    else:
        micros = np.array(
            [int(Decimal(repr(number)) * factor) for number, factor in zip(numbers.tolist(), factors.tolist())]
        )
    micros = np.where(sizes >= 1e17, micros // 1000, micros)
    return pd.Series(micros, numbers.index, "Int64").reindex(values.index), [values]


def _order(values: pd.Series) -> list[pd.Series]:
    if values.dtype.kind in "iufbMm":
        return [values]
    texts = values.astype("string")
    return [pd.to_numeric(texts.str.strip(" ").str.replace(",", "."), errors="coerce"), texts]


def _direction(rows: pd.DataFrame, warnings: list[str]) -> int:
    """-1 if the table lists its newest events first, so that those which share a time go from the bottom up."""
    if not steps_of(pd.factorize(rows.user)[0], pd.factorize(rows.action)[0], rows.time.to_numpy()).newest_first:
        return 1
    before = rows.groupby("user")[["time", "action"]].shift()
    n_tied = int(((before.time == rows.time) & (before.action != rows.action)).sum())
    if n_tied:
        warnings.append(
            f"{NAME} lists its newest events first, so {n_tied:,} that share a time with another were taken from the "
            "bottom up; if that is wrong, name a column that orders them with --order-col"
        )
    return -1 if n_tied else 1
