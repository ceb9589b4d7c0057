"""The kinds of outlier. docs/output.md describes each."""

KINDS = (
    "swap",
    "insert",
    "novel",
    "detour",
    "skip",
    "order",
    "repeat",
    "run",
    "start",
    "end",
    "make_up",
    "attribute",
    "timing",
)
REAL, SWAP, INSERT, NOVEL, DETOUR, SKIP, ORDER, REPEAT, RUN, START, END, MAKE_UP, ATTRIBUTE, TIMING = range(
    len(KINDS) + 1
)
COMPLETE_ONLY = ("start", "end", "make_up")


def number_of(kind: str) -> int:
    return KINDS.index(kind) + 1
