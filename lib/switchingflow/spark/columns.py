"""The names of the working columns, and of those that the output adds."""

from collections.abc import Iterable

from pyspark.sql import Column
from pyspark.sql import functions as F

PREFIX = "__sf_"
USER, KEY, ACTION, ID, TIME, ROLE = (PREFIX + name for name in ("user", "key", "action", "id", "time", "role"))
DAY = PREFIX + "day"  # the date of the parsed time in --time-zone, which conditions may name
# File order: the file, the start of the split in it, and the row in that split.
FILE, SPLIT, ROW = (PREFIX + name for name in ("file", "split", "row"))

FLAG_COLUMNS = {
    "position": "long",
    "score": "double",
    "rank_p_value": "double",
    "p_value": "double",
    "is_outlier": "boolean",
    "environment": "int",
    "expected": "array<string>",
    "reason": "string",
    "new_user": "boolean",
    "new_action": "boolean",
}


def column(name: str) -> Column:
    """A column by its literal name, which may hold dots or backticks."""
    return F.col("`" + name.replace("`", "``") + "`")


def kept_names(names: list[str], taken: Iterable[str]) -> dict[str, str]:
    """What each input column is called in an output: one whose name is taken gains 'input_' until it is free."""
    reserved = {name.casefold() for name in taken}
    used, kept = reserved | {name.casefold() for name in names}, {}
    for name in names:
        kept[name] = name
        while name.casefold() in reserved and kept[name].casefold() in used:
            kept[name] = "input_" + kept[name]
        used.add(kept[name].casefold())
    return kept
