"""The names of the working columns."""

from collections.abc import Iterable

PREFIX = "__sf_"
USER, KEY, ACTION, ID, TIME, ROLE = (PREFIX + name for name in ("user", "key", "action", "id", "time", "role"))
DAY = PREFIX + "day"  # the date of the parsed time in --time-zone, which conditions may name
# File order: the file, the start of the split in it, and the row in that split.
FILE, SPLIT, ROW = (PREFIX + name for name in ("file", "split", "row"))
# Why a row cannot be used, and its text if it could not be parsed.
PROBLEM, RAW = PREFIX + "problem", PREFIX + "raw"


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


def free_name(name: str, prefix: str, taken: Iterable[str]) -> str:
    """For a column that is added to the input's: it gains the prefix until it is none of theirs."""
    used = {each.casefold() for each in taken}
    while name in used:
        name = prefix + name
    return name
